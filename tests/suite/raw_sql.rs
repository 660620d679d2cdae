use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_every_engine!(
    raw_rows_become_tracked_entities,
    raw_sql_is_part_of_the_transaction,
    a_failed_step_keeps_the_raw_sql_before_it
);
on_servers!(a_transaction_with_raw_sql_is_never_replayed_without_it);

async fn raw_rows_become_tracked_entities(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (austen, place) = (found::<Author>(&mut uow, 1).await, t.pick("?", "$1", "?"));
    t.execute("UPDATE author SET name = 'Jane', version = 1 WHERE id = 1").await;
    let authors = uow
        .sql(format!("SELECT 0 AS extra, version, name, id FROM author WHERE id < {place} ORDER BY id"))
        .bind(3)
        .entities::<Author>()
        .await
        .unwrap();
    assert_eq!((authors[0], uow[austen].name.as_str(), uow[authors[1]].biography.is_loaded()), (austen, "Jane", false));
    assert_fails(
        uow.sql("SELECT id FROM author").entities::<Author>().await,
        ErrorKind::InvalidOperation,
        &["no column `name`"],
    );

    // The same text with another type must not be read with the first one's.
    let echo = format!("SELECT {place}");
    assert_eq!(uow.sql(&echo).bind(1).rows::<f64>().await.unwrap(), [1.0]);
    assert_eq!(uow.sql(&echo).bind(1.0).rows::<f64>().await.unwrap(), [1.0]);
    assert_eq!(
        uow.sql("SELECT title, pages FROM book WHERE id = 2").rows::<(String, Option<i32>)>().await.unwrap(),
        [("Persuasion".to_owned(), None)]
    );
}

async fn raw_sql_is_part_of_the_transaction(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    for commits in [false, true] {
        uow.add(new!(Tag { name: "pending" }));
        assert_eq!(uow.sql("DELETE FROM tag WHERE name <> 'classic'").execute().await.unwrap(), 2);
        assert_eq!(t.count("tag").await, 2);
        if commits { uow.commit().await.map(drop) } else { uow.rollback().await }.unwrap();
    }
    assert_eq!(t.count("tag").await, 1);
}

async fn a_failed_step_keeps_the_raw_sql_before_it(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    uow.sql("INSERT INTO tag VALUES ('raw')").execute().await.unwrap();
    assert_fails(uow.sql("INSERT INTO tag VALUES ('raw')").execute().await, ErrorKind::UniqueViolation, &[]);
    let (eliot, twin) = (uow.add(new!(Author { name: "Eliot" })), uow.add(new!(Tag { name: "gothic" })));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    assert_eq!((uow[eliot].id, t.count("tag").await), (0, 2));

    uow[twin].name = "other".into();
    assert_eq!(uow.commit().await.unwrap().inserted, 2);
    assert_eq!((t.count("tag").await, t.count("author").await), (4, 4));
}

async fn a_transaction_with_raw_sql_is_never_replayed_without_it(t: TestDb) {
    library::empty(&t).await;
    let proxy = Proxy::start(&t).await;
    let mut uow = Database::connect(&proxy.url, library::model()).await.unwrap().unit_of_work();
    uow.sql("INSERT INTO tag VALUES ('raw')").execute().await.unwrap();
    uow.add(new!(Author { name: "Eliot" }));
    proxy.cut("Eliot", Cut::Request);
    assert_fails(uow.commit().await, ErrorKind::Connection, &[]);
    assert_fails(uow.commit().await, ErrorKind::TransactionLost, &["`restart`"]);
    assert_eq!(t.count("author").await, 0);

    uow.restart().await.unwrap();
    uow.sql("INSERT INTO tag VALUES ('raw')").execute().await.unwrap();
    uow.commit().await.unwrap();
    assert_eq!((t.count("tag").await, t.count("author").await), (1, 1));
}
