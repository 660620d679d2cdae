use envelope_orm::{Resolution, Value};

use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    a_conflict_lists_three_values_and_can_be_settled_each_way,
    a_change_after_the_error_is_a_new_conflict,
    conflicts_with_a_removal_can_be_settled,
    an_owners_version_can_be_raised_for_its_children,
    a_conflict_on_a_cascaded_child_can_be_settled,
);

async fn a_conflict_lists_three_values_and_can_be_settled_each_way(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books = uow.query::<Book>().order_by(Book::ID.asc()).all().await.unwrap();
    books.iter().for_each(|&book| (uow[book].title, uow[book].pages) = ("Ours".into(), Some(1)));
    t.execute("UPDATE book SET title = 'Theirs', author_id = 3; UPDATE book SET pages = 2 WHERE id = 3").await;

    let error = assert_fails(uow.commit().await, ErrorKind::Conflict, &[]);
    let (first, text) = (&error.conflicts()[0], |text: &str| Value::Text(text.into()));
    assert_eq!((error.conflicts().len(), first.entity, &first.key[..]), (3, "Book", &[Value::Int(1)][..]));
    let listed: Vec<_> = first
        .attributes
        .iter()
        .map(|attribute| {
            (attribute.name.as_str(), [&attribute.read, &attribute.ours, &attribute.theirs].map(Clone::clone))
        })
        .collect();
    assert_eq!(listed, [("title", ["Emma", "Ours", "Theirs"].map(text)), ("author", [1, 1, 3].map(Value::Int))]);
    assert_eq!(uow.conflicted::<Book>(), books);

    uow.resolve(books[0], Resolution::Ours).unwrap();
    uow.resolve(books[1], Resolution::Theirs).unwrap();
    uow.take_theirs(books[2], Book::PAGES).unwrap();
    uow[books[2]].title = "Both".into();
    uow.resolve_all(Resolution::Ours).unwrap();
    assert_fails(uow.resolve(books[0], Resolution::Ours), ErrorKind::InvalidOperation, &["no known conflict"]);
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT title, pages, author_id FROM book ORDER BY id").await,
        ["Ours|1|3", "Theirs|1|3", "Both|2|3"]
    );
}

async fn a_change_after_the_error_is_a_new_conflict(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let carroll = found::<Author>(&mut uow, 3).await;
    uow[carroll].name = "Ours".into();
    for theirs in ["First", "Second"] {
        t.execute(&format!("UPDATE author SET name = '{theirs}', version = version + 1 WHERE id = 3")).await;
        uow.resolve_all(Resolution::Ours).unwrap();
        assert_fails(uow.commit().await, ErrorKind::Conflict, &["Author 3"]);
    }
    uow.resolve(carroll, Resolution::Ours).unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id = 3").await, ["Ours|3"]);
}

async fn conflicts_with_a_removal_can_be_settled(t: TestDb) {
    let db = library::filled(&t).await;
    for (resolution, authors, books) in [(Resolution::Theirs, 3, 2), (Resolution::Ours, 2, 2)] {
        let mut uow = db.unit_of_work();
        let (carroll, book) = (
            found::<Author>(&mut uow, 3).await,
            uow.query::<Book>().order_by(Book::ID.desc()).first().await.unwrap().unwrap(),
        );
        uow.remove(carroll);
        uow[book].title = "Ours".into();
        t.execute(&format!("UPDATE author SET version = version + 1; DELETE FROM book WHERE id = {}", uow[book].id))
            .await;
        assert_eq!(assert_fails(uow.commit().await, ErrorKind::Conflict, &[]).conflicts().len(), 2);
        uow.resolve_all(resolution).unwrap();
        uow.commit().await.unwrap();
        assert_eq!((t.count("author").await, t.count("book").await), (authors, books));
        assert_eq!(
            (uow.get(carroll).is_some(), uow.get(book).is_some()),
            (resolution == Resolution::Theirs, resolution == Resolution::Ours)
        );
    }
}

async fn an_owners_version_can_be_raised_for_its_children(t: TestDb) {
    let db = library::filled(&t).await;
    let (mut first, mut second) = (db.unit_of_work(), db.unit_of_work());
    for uow in [&mut first, &mut second] {
        let carroll = found::<Author>(uow, 3).await;
        uow.add(new!(Book { author: carroll }));
        uow.raise_version(carroll).unwrap();
    }
    first.flush().await.unwrap();
    assert_eq!(commit(&mut first).await[..3], [1, 1, 0]);
    assert_fails(second.commit().await, ErrorKind::Conflict, &["Author 3", "`version`"]);
    assert_eq!(
        t.rows("SELECT version FROM author JOIN book ON author_id = author.id WHERE author.id = 3").await,
        ["1"]
    );
    let emma = found::<Book>(&mut first, 1).await;
    assert_fails(first.raise_version(emma), ErrorKind::InvalidOperation, &["no `#[version]`"]);
}

#[entity]
struct Report {
    #[id]
    id: i64,
    #[one_to_many(mapped_by = report, cascade)]
    sheets: Many<Sheet>,
}

#[entity]
struct Sheet {
    #[id]
    id: i64,
    #[version]
    version: i32,
    #[many_to_one]
    report: Ref<Report>,
    text: Lazy<Option<String>>,
}

async fn a_conflict_on_a_cascaded_child_can_be_settled(t: TestDb) {
    let db = t.create_with(model![Report, Sheet], "").await;
    for (resolution, is_shielded) in
        [(Resolution::Ours, false), (Resolution::Theirs, false), (Resolution::Theirs, true)]
    {
        t.execute(
            "DELETE FROM sheet; DELETE FROM report; INSERT INTO report (id) VALUES (1), (2);
             INSERT INTO sheet (id, version, report_id, text) VALUES (1, 0, 1, 'a'), (2, 0, 1, 'b'), (3, 0, 1, 'c'), (4, 0, 1, 'd')",
        )
        .await;
        let mut uow = db.unit_of_work();
        let report = found::<Report>(&mut uow, 1).await;
        let sheets = uow.load(report, Report::SHEETS).await.unwrap();
        t.execute(
            "UPDATE sheet SET version = 1 WHERE id < 3; UPDATE sheet SET report_id = 2 WHERE id = 2; DELETE FROM sheet WHERE id = 3",
        )
        .await;
        if is_shielded {
            uow.savepoint().await.unwrap();
        }
        uow.remove(report);
        let error = assert_fails(uow.commit().await, ErrorKind::Conflict, &["Sheet 3 was deleted"]);
        assert_eq!((error.conflicts().len(), uow.conflicted::<Sheet>()), (3, sheets[..3].to_vec()));
        uow.resolve_all(resolution).unwrap();
        uow.commit().await.unwrap();
        assert_eq!(t.rows("SELECT id, version, report_id, text FROM sheet").await, ["2|1|2|b"]);
    }
}
