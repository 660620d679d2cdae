use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(commits_and_statements_have_spans_without_values);

async fn commits_and_statements_have_spans_without_values(t: TestDb) {
    let spans = Spans::record();
    let mut uow = library::empty(&t).await.unit_of_work();
    ["s3cret one", "s3cret two"].into_iter().for_each(|name| _ = uow.add(new!(Author { name: name })));
    uow.commit().await.unwrap();
    uow.query::<Author>().filter(Author::NAME.eq("s3cret one")).all().await.unwrap();
    uow.add(new!(Author { name: "s3cret one" }));
    uow.commit().await.unwrap_err();

    let all = spans.all();
    let commits: Vec<_> = all.iter().filter(|span| span["name"] == "commit").collect();
    assert_eq!(
        (&*commits[0]["inserted"], &*commits[0]["statements"], &*commits[1]["error.type"]),
        ("2", "1", "UniqueViolation")
    );
    let inserts: Vec<_> =
        all.iter().filter(|span| span.get("db.operation.name").is_some_and(|name| name == "INSERT")).collect();
    for (field, expected) in [
        ("parent", "commit"),
        ("db.collection.name", "author"),
        ("db.operation.batch.size", "2"),
        ("otel.name", "INSERT author"),
    ] {
        assert_eq!(inserts[0][field], expected);
    }
    assert!(t.pick(&["sqlite"][..], &["postgresql"], &["mariadb", "mysql"]).contains(&&*inserts[0]["db.system.name"]));
    assert_eq!(inserts[1]["db.response.status_code"], t.pick("2067", "23505", "1062"));
    assert!(!format!("{all:?}").contains("s3cret"));
}
