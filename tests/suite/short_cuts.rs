//! The faster ways that large or lone statements take have to end where the ordinary ones do.

use futures_util::StreamExt;

use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(
    a_lone_edit_needs_no_transaction,
    a_lone_edit_that_fails_stays_pending,
    each_row_of_a_large_insert_gets_its_own_key,
    consecutive_keys_are_deleted_as_ranges_where_that_locks_no_more,
    a_large_update_keeps_its_guards,
    a_graph_of_whole_tables_lists_no_keys,
    a_repeated_large_read_gives_the_same_rows,
    a_removed_entity_that_is_edited_later_rolls_back_whole,
    a_read_and_its_commit_share_one_connection,
);
engine_tests!([sqlite] all() => a_trigger_that_adds_rows_confuses_no_keys, a_trigger_that_fails_late_leaves_nothing);
engine_tests!([postgres] all() => a_large_read_notices_a_changed_type);
engine_tests!([postgres mariadb mysql] all() => a_dropped_stream_closes_only_its_own_connection);

async fn with_books(t: &TestDb, count: i32) -> Database {
    let db = library::empty(t).await;
    let mut uow = db.unit_of_work();
    let author = uow.add(new!(Author { name: "Austen" }));
    for number in 1..=count {
        uow.add(new!(Book {
            title: format!("book {number}"),
            pages: (number % 3 > 0).then_some(number),
            author: author
        }));
    }
    uow.commit().await.unwrap();
    db
}

async fn a_lone_edit_needs_no_transaction(t: TestDb) {
    let t = t.with_short_cuts();
    let mut uow = library::filled(&t).await.unit_of_work();
    let author = found::<Author>(&mut uow, 1).await;
    let spans = Spans::record();
    uow[author].name = "Jane Austen".into();
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert_eq!(spans.sql("").len(), 1, "{:?}", spans.sql(""));
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id = 1").await, ["Jane Austen|1"]);
    assert_eq!(uow[author].version, 1);
}

async fn a_lone_edit_that_fails_stays_pending(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let author = found::<Author>(&mut uow, 1).await;
    uow[author].name = "Carroll".into();
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Cannot update Author 1"]);
    assert_eq!(uow[author].version, 0);
    t.execute("DELETE FROM author WHERE id = 3").await;
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
}

async fn each_row_of_a_large_insert_gets_its_own_key(t: TestDb) {
    let db = with_books(&t, 3).await;
    for size in [129, 130, 131, 700, 700] {
        let mut uow = db.unit_of_work();
        let add = |number| uow.add(new!(Book { title: format!("{number}"), pages: size, author: Ref::from_key(1) }));
        let books: Vec<_> = (0..size).map(add).collect();
        assert_eq!(commit(&mut uow).await, [size as u64, 0, 0, 1]);
        let expected: Vec<_> = books.iter().map(|&book| format!("{}|{}", uow[book].id, uow[book].title)).collect();
        assert_eq!(t.rows("SELECT id, title FROM book WHERE pages > 3 ORDER BY id").await, expected);
        t.execute("DELETE FROM book WHERE pages > 3").await;
    }
}

async fn a_trigger_that_adds_rows_confuses_no_keys(t: TestDb) {
    let t = t.with_short_cuts();
    let mut uow = with_books(&t, 1).await.unit_of_work();
    t.execute(
        "CREATE TRIGGER sequel AFTER INSERT ON book WHEN new.pages = 50 \
         BEGIN INSERT INTO book (title, author_id) VALUES ('sequel', 1); END",
    )
    .await;
    let books: Vec<_> = (0..300).map(|pages| uow.add(new!(Book { pages: pages, author: Ref::from_key(1) }))).collect();
    assert_fails(uow.commit().await, ErrorKind::Database, &["Commit again"]);
    uow.commit().await.unwrap();
    assert_eq!(t.rows(&format!("SELECT pages FROM book WHERE id = {}", uow[books[299]].id)).await, ["299"]);
    assert_eq!(t.count("book").await, 302);
}

async fn a_trigger_that_fails_late_leaves_nothing(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    t.execute("CREATE TRIGGER late AFTER UPDATE ON book BEGIN SELECT RAISE(FAIL, 'no'); END").await;
    let book = found::<Book>(&mut uow, 1).await;
    uow[book].title.clear();
    uow.commit().await.unwrap_err();
    assert_eq!(t.rows("SELECT title FROM book WHERE id = 1").await, ["Emma"]);
}

async fn consecutive_keys_are_deleted_as_ranges_where_that_locks_no_more(t: TestDb) {
    let t = t.with_short_cuts();
    let mut uow = with_books(&t, 400).await.unit_of_work();
    let (books, spans) = (uow.query::<Book>().order_by(Book::ID.asc()).all().await.unwrap(), Spans::record());
    books[1..150].iter().chain(&books[151..399]).for_each(|&book| uow.remove(book));
    assert_eq!(uow.commit().await.unwrap().deleted, 397);
    assert_eq!(spans.sql("DELETE").last().unwrap().matches("BETWEEN").count(), t.pick(2, 2, 0));
    assert_eq!(t.rows("SELECT id FROM book ORDER BY id").await, ["1", "151", "400"]);
}

async fn a_large_update_keeps_its_guards(t: TestDb) {
    let mut uow = with_books(&t, 400).await.unit_of_work();
    for book in uow.query::<Book>().all().await.unwrap() {
        uow[book].title.push('!');
    }
    t.execute("UPDATE book SET title = 'Book 77' WHERE id = 77").await;
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["Book 77"]);
    t.execute("UPDATE book SET title = 'book 77' WHERE id = 77").await;
    assert_eq!(commit(&mut uow).await, [0, 400, 0, 1]);
    assert_eq!(t.count("book WHERE title LIKE '%!'").await, 400);
}

async fn a_graph_of_whole_tables_lists_no_keys(t: TestDb) {
    let t = t.with_short_cuts();
    let db = library::filled(&t).await;
    let (mut uow, spans) = (db.unit_of_work(), Spans::record());
    uow.remove_by_key::<Author>(2);
    let authors =
        uow.query::<Author>().order_by(Author::ID.asc()).load_graph(graph!(Author { books })).all().await.unwrap();
    assert!(!spans.sql("SELECT").last().unwrap().contains("WHERE"));
    let books = uow.related(authors[0], Author::BOOKS).unwrap();
    assert_eq!(titles(&uow, books.clone()), ["Emma", "Persuasion"]);
    assert_eq!(uow.tracked::<Book>().len(), 2);
    uow[books[0]].author = authors[1].into();
    assert_eq!(titles(&uow, uow.related(authors[0], Author::BOOKS).unwrap()), ["Persuasion"]);
    assert_eq!(titles(&uow, uow.related(authors[1], Author::BOOKS).unwrap()), ["Emma"]);
}

async fn a_repeated_large_read_gives_the_same_rows(t: TestDb) {
    let db = with_books(&t, 1200).await;
    let read = async || format!("{:?}", db.query::<Book>().order_by(Book::ID.desc()).all().await.unwrap());
    assert_eq!(read().await, read().await);
    t.execute("DELETE FROM book").await;
    assert_eq!([read().await, read().await], ["[]", "[]"]);
}

async fn a_large_read_notices_a_changed_type(t: TestDb) {
    let t = t.with_short_cuts();
    let db = with_books(&t, 1200).await;
    let first =
        async || Ok::<_, envelope_orm::Error>(db.query::<Book>().order_by(Book::ID.asc()).all().await?[0].pages);
    t.execute("CREATE DOMAIN count AS int4; ALTER TABLE book ALTER pages TYPE count").await;
    assert_eq!([first().await.unwrap(), first().await.unwrap()], [Some(1); 2]);
    t.execute("ALTER TABLE book ALTER pages TYPE float4").await;

    assert_eq!(first().await.unwrap_err().code(), Some("42883"));

    assert_eq!(first().await.unwrap(), Some(1));
}

async fn a_removed_entity_that_is_edited_later_rolls_back_whole(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books = [found::<Book>(&mut uow, 1).await, found::<Book>(&mut uow, 2).await, found::<Book>(&mut uow, 3).await];
    books.into_iter().for_each(|book| uow.remove(book));
    uow[books[0]].title.clear();
    uow.flush().await.unwrap();
    uow[books[1]].title.clear();
    uow.savepoint().await.unwrap();
    uow[books[2]].title.clear();
    uow.rollback().await.unwrap();
    assert_eq!(titles(&uow, books.to_vec()), ["Emma", "Persuasion", "Villette"]);
}

async fn a_read_and_its_commit_share_one_connection(t: TestDb) {
    let db = library::filled(&t).await;
    let identify = t.pick("SELECT total_changes() > 0", "SELECT pg_backend_pid()", "SELECT connection_id()");
    let mut seen = std::collections::BTreeSet::new();
    for pages in 0..5 {
        let mut uow = db.unit_of_work();
        let book = found::<Book>(&mut uow, 1).await;
        uow[book].pages = Some(pages);
        uow.commit().await.unwrap();
        seen.extend(uow.sql(identify).rows::<i64>().await.unwrap());
    }
    assert!(seen.len() == 1 && !seen.contains(&0), "{seen:?}");
}

async fn a_dropped_stream_closes_only_its_own_connection(t: TestDb) {
    let db = with_books(&t, 2000).await;
    let identify = t.pick("", "SELECT pg_backend_pid()", "SELECT connection_id()");
    let connection = async || db.unit_of_work().sql(identify).rows::<i64>().await.unwrap();
    // The stream's decoder holds a share of this until its task ends.
    let (share, ended) = tokio::sync::oneshot::channel::<()>();
    let mut ids = db.query::<Book>().select(Book::ID).map(move |_| share.is_closed()).stream();
    ids.next().await.unwrap().unwrap();
    let idle = connection().await;
    drop(ids);
    ended.await.unwrap_err();
    assert_eq!(connection().await, idle);
}
