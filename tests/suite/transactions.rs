use std::task::Poll;

use envelope_orm::CommitOutcome;

use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_every_engine!(
    a_failed_commit_can_be_corrected_and_repeated,
    a_failure_makes_earlier_flushes_pending_again,
    rollback_returns_to_the_last_committed_state,
    dropping_a_unit_of_work_rolls_back,
    a_commit_dropped_at_any_await_is_whole_or_absent,
    a_dropped_commit_leaves_no_transaction_in_an_adopted_pool,
    adding_and_removing_before_the_commit_writes_nothing,
    a_missing_or_removed_target_is_refused_before_any_write,
    an_error_in_a_flushed_transaction_is_never_committed_over,
);
on_servers!(a_lost_answer_to_commit_is_an_unknown_outcome, a_connection_lost_before_commit_leaves_the_edits_pending);

#[test]
fn the_unit_of_work_and_its_futures_can_move_between_threads() {
    fn sendable<T: Send + 'static>(_: &T) {}
    let task = async {
        let db = Database::connect("sqlite::memory:", library::model()).await?;
        db.create_schema().await?;
        let mut uow = db.clone().unit_of_work();
        let author = uow.add(Author::default());
        uow.flush().await?;
        uow.load(author, Author::BOOKS).await?;
        uow.find::<Book>(1).await?;
        uow.query::<Book>().all().await?;
        uow.explain().await?;
        uow.commit().await?;
        uow.rollback().await?;
        db.unit_of_work().query::<Author>().count().await
    };
    sendable(&task);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert_eq!(runtime.block_on(runtime.spawn(task)).unwrap().unwrap(), 1);
}

async fn a_failed_commit_can_be_corrected_and_repeated(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let carroll = found::<Author>(&mut uow, 3).await;
    uow[carroll].name = "Dodgson".into();
    let (eliot, twin) = (uow.add(new!(Author { name: "Eliot" })), uow.add(new!(Tag { name: "classic" })));
    let book = uow.add(new!(Book { title: "Romola", author: eliot }));
    uow.link(book, Book::TAGS, twin).unwrap();

    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Cannot insert Tag \"classic\""]);
    assert_eq!((uow[eliot].id, uow[book].id, uow[carroll].version, t.count("author").await), (0, 0, 0, 3));
    uow[twin].name = "historical".into();
    assert_eq!(commit(&mut uow).await[..3], [3, 1, 0]);
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id > 2 ORDER BY id").await, ["Dodgson|1", "Eliot|0"]);
    let stored = t.rows("SELECT id, author_id FROM book JOIN book_tag ON id = book_id AND tag_id = 'historical'").await;
    assert_eq!(stored, [format!("{}|{}", uow[book].id, uow[eliot].id)]);
}

async fn a_failure_makes_earlier_flushes_pending_again(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (carroll, villette, gothic) =
        (found::<Author>(&mut uow, 3).await, found::<Book>(&mut uow, 3).await, found::<Tag>(&mut uow, "gothic").await);
    let eliot = uow.add(new!(Author { name: "Eliot" }));
    uow[carroll].name = "Dodgson".into();
    uow.link(villette, Book::TAGS, gothic).unwrap();
    uow.remove_by_key::<Book>(2);
    uow.flush().await.unwrap();

    uow[villette].author = Ref::from_key(uow[eliot].id);
    uow[carroll].biography.set(Some("Of Oxford".into()));
    uow.flush().await.unwrap();
    let twin = uow.add(new!(Author { name: "Austen" }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    assert_eq!((uow[eliot].id, uow[carroll].version, t.count("book").await), (0, 0, 3));

    t.execute("INSERT INTO author (name, version) VALUES ('Intruder', 0)").await;
    uow.remove(twin);
    assert_eq!(commit(&mut uow).await[..3], [1, 2, 1]);
    assert_eq!(
        t.rows("SELECT title, name FROM book JOIN author ON author.id = author_id ORDER BY 1").await,
        ["Emma|Austen", "Villette|Eliot"]
    );
    assert_eq!(t.rows("SELECT name, version, biography FROM author WHERE id = 3").await, ["Dodgson|1|Of Oxford"]);
    assert_eq!(t.count("book_tag").await, 2);
}

async fn rollback_returns_to_the_last_committed_state(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (austen, carroll) = (found::<Author>(&mut uow, 1).await, found::<Author>(&mut uow, 3).await);
    let books = uow.load(austen, Author::BOOKS).await.unwrap();
    let tags = uow.load(books[0], Book::TAGS).await.unwrap();
    uow[austen].name = "Jane Austen".into();
    uow.commit().await.unwrap();

    for flushes in [false, true] {
        let added = uow.add(new!(Book { title: "Sanditon", author: austen }));
        uow[austen].name = "Anonymous".into();
        uow[books[0]].author = carroll.into();
        uow.unlink(books[0], Book::TAGS, tags[0]).unwrap();
        uow.remove(books[1]);
        if flushes {
            uow.flush().await.unwrap();
        }
        uow.rollback().await.unwrap();
        assert_eq!(
            (uow[austen].name.as_str(), uow[austen].version, uow.get(added).is_none()),
            ("Jane Austen", 1, true)
        );
        assert_eq!(
            (uow.related(austen, Author::BOOKS).unwrap(), uow.related(books[0], Book::TAGS).unwrap()),
            (books.clone(), tags.clone())
        );
        assert_eq!(commit(&mut uow).await, [0; 4]);
    }
    assert_eq!((t.count("book WHERE author_id = 1").await, t.count("book_tag").await), (2, 1));
}

async fn dropping_a_unit_of_work_rolls_back(t: TestDb) {
    let db = library::empty(&t).await;
    for round in 0..15 {
        let mut uow = db.unit_of_work();
        uow.add(new!(Author { name: "Austen" }));
        if round < 14 { uow.flush().await } else { uow.commit().await.map(drop) }.unwrap();
    }
    assert_eq!(t.count("author").await, 1);
}

async fn a_commit_dropped_at_any_await_is_whole_or_absent(t: TestDb) {
    drop_at_each_await(&t, library::empty(&t).await).await;
}

/// sqlx would hand out again a connection whose `BEGIN` was cancelled.
async fn a_dropped_commit_leaves_no_transaction_in_an_adopted_pool(t: TestDb) {
    library::empty(&t).await;
    let db = match t.engine {
        Engine::Sqlite => Database::from_pool(sqlx::SqlitePool::connect(&t.url).await.unwrap(), library::model()).await,
        Engine::Postgres => Database::from_pool(sqlx::PgPool::connect(&t.url).await.unwrap(), library::model()).await,
        Engine::MariaDb | Engine::MySql => {
            Database::from_pool(sqlx::MySqlPool::connect(&t.url).await.unwrap(), library::model()).await
        }
    };
    drop_at_each_await(&t, db.unwrap()).await;
}

async fn drop_at_each_await(t: &TestDb, db: Database) {
    let (mut finished, mut round, mut allowed) = (0, 0, 0);
    // How often a commit waits depends on how fast the server answers, so each sweep goes on until one finishes.
    while finished < 3 || round - finished < 6 {
        (round, allowed) = (round + 1, allowed + 1);
        assert!(round < 500, "the commits never waited");
        let mut uow = db.unit_of_work();
        let author = uow.add(new!(Author { name: round.to_string() }));
        uow.add(new!(Book { title: round.to_string(), author: author }));
        let (mut commit, mut polls) = (Box::pin(uow.commit()), 0);
        let cut_short = std::future::poll_fn(|context| {
            polls += 1;
            match commit.as_mut().poll(context) {
                Poll::Pending if polls < allowed => Poll::Pending,
                outcome => Poll::Ready(outcome.map(Result::unwrap).is_pending()),
            }
        });
        if !cut_short.await {
            (finished, allowed) = (finished + 1, 0);
        }
        drop(commit);

        if let Err(error) = uow.commit().await {
            assert_eq!(error.kind(), ErrorKind::CommitOutcomeUnknown, "{error}");
            // A rival insert waits for the abandoned transaction, and so learns how it ended.
            let mut rival = db.unit_of_work();
            rival.add(new!(Author { name: round.to_string() }));
            let committed = rival.flush().await.is_err();
            rival.rollback().await.unwrap();
            uow.resolve_commit(if committed { CommitOutcome::Committed } else { CommitOutcome::RolledBack })
                .await
                .unwrap();
            uow.commit().await.unwrap();
        }
        assert_eq!((t.count("author").await, t.count("book").await), (round, round));
    }
}

async fn a_lost_answer_to_commit_is_an_unknown_outcome(t: TestDb) {
    library::empty(&t).await;
    let proxy = Proxy::start(&t).await;
    let db = Database::connect(&proxy.url, library::model()).await.unwrap();
    for (cut, outcome, stored) in
        [(Cut::Request, CommitOutcome::RolledBack, 0), (Cut::Answer, CommitOutcome::Committed, 1)]
    {
        t.execute("DELETE FROM author").await;
        let mut uow = db.unit_of_work();
        let author = uow.add(new!(Author { name: "Austen" }));
        proxy.cut("COMMIT", cut);
        assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &["resolve_commit"]);
        assert_fails(uow.flush().await, ErrorKind::CommitOutcomeUnknown, &[]);
        assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &[]);
        assert_eq!(t.count("author").await, stored);

        uow.resolve_commit(outcome).await.unwrap();
        assert_eq!(uow.commit().await.unwrap().inserted as usize, 1 - stored);
        assert_eq!(t.rows("SELECT id FROM author").await, [uow[author].id.to_string()]);
    }
}

async fn a_connection_lost_before_commit_leaves_the_edits_pending(t: TestDb) {
    library::empty(&t).await;
    let proxy = Proxy::start(&t).await;
    let mut uow = Database::connect(&proxy.url, library::model()).await.unwrap().unit_of_work();
    let author = uow.add(new!(Author { name: "Austen" }));
    uow.flush().await.unwrap();
    uow.add(new!(Book { title: "Emma", author: author }));
    proxy.cut("Emma", Cut::Answer);
    assert_fails(uow.commit().await, ErrorKind::Connection, &[]);
    assert_eq!(commit(&mut uow).await, [2, 0, 0, 2]);
    assert_eq!((t.count("author").await, t.count("book").await), (1, 1));
}

async fn adding_and_removing_before_the_commit_writes_nothing(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let (author, tag) = (uow.add(Author::default()), uow.add(Tag::default()));
    let book = uow.add(new!(Book { author: author }));
    uow.link(book, Book::TAGS, tag).unwrap();
    uow.remove(author);
    uow.remove(tag);
    assert_eq!((commit(&mut uow).await, uow.statements()), ([0; 4], 0));
}

#[entity]
#[derive(Debug, Default)]
struct Review {
    #[id]
    id: i32,
    #[many_to_one]
    book: Ref<Book>,
}

async fn a_missing_or_removed_target_is_refused_before_any_write(t: TestDb) {
    library::filled(&t).await;
    let mut uow =
        t.create_with(library::model().with::<Review>(), "INSERT INTO review VALUES (1, 1)").await.unit_of_work();
    let (emma, carroll) = (found::<Book>(&mut uow, 1).await, found::<Author>(&mut uow, 3).await);
    found::<Review>(&mut uow, 1).await;
    let spans = spans::Spans::record();

    uow.add(new!(Review { id: 2 }));
    assert_fails(uow.commit().await, ErrorKind::NotNullViolation, &["Review 2", "`book` is not set"]);
    uow.rollback().await.unwrap();
    uow.remove(emma);
    assert_fails(
        uow.commit().await,
        ErrorKind::ForeignKeyViolation,
        &["Review 1", "`book`", "Book 1, which was removed"],
    );
    uow.rollback().await.unwrap();
    uow.remove(carroll);
    uow[emma].author = carroll.into();
    assert_fails(
        uow.commit().await,
        ErrorKind::ForeignKeyViolation,
        &["Book 1", "`author`", "Author 3, which was removed"],
    );
    assert!(spans.sql("BEGIN").is_empty());
}

async fn an_error_in_a_flushed_transaction_is_never_committed_over(t: TestDb) {
    library::empty(&t).await;
    let mut uow = t.connect(library::model().with::<Review>()).await.unit_of_work();
    uow.add(new!(Author { name: "Austen" }));
    uow.flush().await.unwrap();
    assert_fails(uow.query::<Review>().all().await, ErrorKind::Database, &["review"]);
    assert_eq!(uow.commit().await.unwrap().inserted, 1);
    assert_eq!(t.count("author").await, 1);
}
