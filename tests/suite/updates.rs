use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(
    an_update_writes_only_what_changed,
    rows_that_change_different_columns_keep_the_others,
    old_values_guard_an_entity_without_a_version,
    old_values_are_compared_exactly_and_not_by_collation,
    a_version_guards_updates_and_deletes,
    one_stale_row_among_a_thousand_is_named,
);

async fn an_update_writes_only_what_changed(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let emma = found::<Book>(&mut uow, 1).await;
    t.execute("UPDATE book SET pages = 500 WHERE id = 1").await;
    uow[emma].title.push('!');
    let spans = Spans::record();
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert!(!spans.sql("UPDATE")[0].contains("pages"));
    assert_eq!(t.rows("SELECT title, pages FROM book WHERE id = 1").await, ["Emma!|500"]);
}

async fn rows_that_change_different_columns_keep_the_others(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books = uow.query::<Book>().order_by(Book::ID.asc()).all().await.unwrap();
    t.execute("UPDATE book SET pages = 1 WHERE id = 1; UPDATE book SET title = 'Theirs' WHERE id = 2").await;
    (uow[books[0]].title, uow[books[1]].pages, uow[books[2]].pages) = ("Ours".into(), Some(2), None);
    assert_eq!(commit(&mut uow).await, [0, 3, 0, t.pick(2, 1, 1)]);
    assert_eq!(t.rows("SELECT title, pages FROM book ORDER BY id").await, ["Ours|1", "Theirs|2", "Villette|NULL"]);
}

async fn old_values_guard_an_entity_without_a_version(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books = uow.query::<Book>().order_by(Book::ID.asc()).all().await.unwrap();
    t.execute("UPDATE book SET pages = 1 WHERE id = 2; DELETE FROM book WHERE id = 3").await;
    books.iter().for_each(|&book| uow[book].pages = Some(9));
    let error = assert_fails(
        uow.commit().await,
        ErrorKind::Conflict,
        &["Book 2 was changed by someone else: `pages`", "Book 3 was deleted"],
    );
    assert_eq!(error.conflicts().len(), 2);
    assert_eq!(t.rows("SELECT pages FROM book ORDER BY id").await, ["474", "1"]);
}

#[entity]
struct Guest {
    #[id]
    id: i32,
    name: String,
}

async fn old_values_are_compared_exactly_and_not_by_collation(t: TestDb) {
    t.execute(&format!(
        "CREATE TABLE guest (id INT PRIMARY KEY, name {}); INSERT INTO guest VALUES (1, 'jose'), (2, 'ann')",
        t.caseless_text().await
    ))
    .await;
    let db = t.connect(model![Guest]).await;
    for (theirs, limit) in [("Jose", 1), ("Jose ", 1), ("JOSE ", 2)] {
        let mut uow = db.unit_of_work();
        let guests = uow.query::<Guest>().limit(limit).all().await.unwrap();
        t.execute(&format!("UPDATE guest SET name = '{theirs}' WHERE id = 1")).await;
        guests.iter().for_each(|&guest| uow[guest].name.push('x'));
        assert_fails(uow.commit().await, ErrorKind::Conflict, &["Guest 1"]);
    }
}

async fn a_version_guards_updates_and_deletes(t: TestDb) {
    let db = library::filled(&t).await;
    let (mut winner, mut editor, mut remover) = (db.unit_of_work(), db.unit_of_work(), db.unit_of_work());
    let (won, edited, removed) = (
        found::<Author>(&mut winner, 3).await,
        found::<Author>(&mut editor, 3).await,
        found::<Author>(&mut remover, 3).await,
    );
    winner[won].biography.set(Some("Of Oxford".into()));
    winner.commit().await.unwrap();
    assert_eq!(winner[won].version, 1);

    editor[edited].name = "Dodgson".into();
    assert_fails(editor.commit().await, ErrorKind::Conflict, &["Author 3", "`version`"]);
    remover.remove(removed);
    assert_fails(remover.commit().await, ErrorKind::Conflict, &["Author 3"]);
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id = 3").await, ["Carroll|1"]);
}

async fn one_stale_row_among_a_thousand_is_named(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let authors: Vec<_> = (0..1000).map(|n| uow.add(new!(Author { name: n.to_string() }))).collect();
    uow.commit().await.unwrap();
    t.execute("UPDATE author SET version = 1 WHERE id = 617").await;
    authors.iter().for_each(|&author| uow[author].biography.set(Some("edited".into())));

    let error = assert_fails(uow.commit().await, ErrorKind::Conflict, &["Author 617"]);
    assert_eq!(error.conflicts().len(), 1);
    assert_eq!(t.count("author WHERE biography IS NOT NULL").await, 0);
    assert!(authors.iter().all(|&author| uow[author].version == 0));
}
