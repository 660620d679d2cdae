//! Beside existing code: the application's own pool and transaction, and the options of Envelope's pool.

use std::time::Duration;

use envelope_orm::CommitOutcome;

use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(
    a_commit_shares_the_fate_of_the_applications_transaction,
    a_slow_statement_gets_a_warning,
    options_that_cannot_hold_are_refused,
    a_closed_database_refuses_work,
    without_replicas_the_primary_takes_read_only_work,
);
on_servers!(old_and_idle_connections_are_replaced);
engine_tests!([postgres] all() => an_aborted_transaction_is_never_reported_as_written);

async fn a_commit_shares_the_fate_of_the_applications_transaction(t: TestDb) {
    library::filled(&t).await;
    macro_rules! with {
        ($engine:ty) => {{
            let pool = sqlx::pool::PoolOptions::<$engine>::new().max_connections(1).connect(&t.url).await.unwrap();
            let begin = async || {
                let mut transaction = pool.begin().await.unwrap();
                let insert = sqlx::query("INSERT INTO author (id, name, version) VALUES (9, 'Eliot', 0)");
                insert.execute(&mut *transaction).await.unwrap();
                transaction
            };
            let mut uow = Database::from_pool(pool.clone(), library::model()).await.unwrap().unit_of_work();
            let emma = found::<Book>(&mut uow, 1).await;
            let book = uow.add(new!(Book { title: "Romola", author: Ref::from_key(9) }));
            uow[emma].pages = Some(1);

            t.execute("UPDATE book SET pages = 2 WHERE id = 1").await;
            assert_fails(uow.commit_in(begin().await).await.map(drop), ErrorKind::Conflict, &["Book 1"]);
            assert_eq!(t.count("author").await, 3);
            uow.resolve_all(envelope_orm::Resolution::Ours).unwrap();

            let (transaction, report) = uow.commit_in(begin().await).await.unwrap();
            assert_eq!((report.inserted, report.updated, t.count("book").await), (1, 1, 3));
            assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &["resolve_commit"]);
            transaction.rollback().await.unwrap();
            uow.resolve_commit(CommitOutcome::RolledBack).await.unwrap();
            assert_eq!((uow[book].id, t.count("author").await), (0, 3));

            // One poll sends the first statement, and seldom more.
            match futures_util::FutureExt::now_or_never(uow.commit_in(begin().await)) {
                None => assert_eq!(uow[book].id, 0),
                Some(finished) => {
                    finished.unwrap().0.rollback().await.unwrap();
                    uow.resolve_commit(CommitOutcome::RolledBack).await.unwrap();
                }
            }
            uow.commit_in(begin().await).await.unwrap().0.commit().await.unwrap();
            uow.resolve_commit(CommitOutcome::Committed).await.unwrap();
            assert_eq!(t.rows("SELECT id FROM book WHERE author_id = 9").await, [uow[book].id.to_string()]);
            assert_eq!(commit(&mut uow).await, [0; 4]);
        }};
    }
    match t.engine {
        Engine::Sqlite => with!(sqlx::Sqlite),
        Engine::Postgres => with!(sqlx::Postgres),
        Engine::MariaDb | Engine::MySql => with!(sqlx::MySql),
    }
}

/// sqlx would commit it with `Ok`.
async fn an_aborted_transaction_is_never_reported_as_written(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let mut transaction = sqlx::PgPool::connect(&t.url).await.unwrap().begin().await.unwrap();
    sqlx::query("SELECT 1 / 0").execute(&mut *transaction).await.unwrap_err();
    uow.add(new!(Tag { name: "new" }));
    assert_fails(uow.commit_in(transaction).await.map(drop), ErrorKind::Database, &["aborted"]);
    let foreign = sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap().begin().await.unwrap();
    assert_fails(uow.commit_in(foreign).await.map(drop), ErrorKind::InvalidOperation, &["sqlite"]);
    assert_eq!(commit(&mut uow).await[0], 1);
}

async fn a_slow_statement_gets_a_warning(t: TestDb) {
    library::filled(&t).await;
    for (threshold, expected) in [(Duration::MAX, 0), (Duration::ZERO, 1)] {
        let db = Database::builder(library::model()).slow_statement(threshold).connect(&t.url).await.unwrap();
        db.query::<Tag>().count().await.unwrap();
        let spans = Spans::record();
        db.query::<Author>().filter(Author::NAME.eq("s3cret")).all().await.unwrap();
        let warnings: Vec<_> = spans
            .all()
            .into_iter()
            .filter(|event| event.get("message").is_some_and(|text| text == "slow statement"))
            .collect();
        let is_ours = |warning: &&spans::Fields| {
            warning["db.query.text"].contains("author") && warning.contains_key("elapsed_ms")
        };
        assert_eq!(warnings.iter().filter(is_ours).count(), expected);
        assert!(!format!("{warnings:?}").contains("s3cret"));
    }
}

async fn options_that_cannot_hold_are_refused(t: TestDb) {
    let builder = || Database::builder(library::model());
    assert_fails(builder().max_connections(0).connect(&t.url).await, ErrorKind::Configuration, &["max_connections"]);
    assert_fails(builder().replica("sqlite::memory:").connect(&t.url).await, ErrorKind::Configuration, &["replica"]);
    let pool = sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap();
    assert_fails(builder().max_connections(2).adopt(pool).await, ErrorKind::Configuration, &["adopted pool"]);
}

async fn a_closed_database_refuses_work(t: TestDb) {
    let db = library::filled(&t).await;
    let mut uow = db.unit_of_work();
    uow.add(new!(Tag { name: "new" }));
    uow.flush().await.unwrap();
    let (_, committed) = tokio::join!(db.close(), uow.commit());
    assert_eq!(committed.unwrap().inserted, 1);
    assert_fails(db.query::<Tag>().count().await, ErrorKind::Connection, &["closed"]);
}

async fn without_replicas_the_primary_takes_read_only_work(t: TestDb) {
    let db = library::filled(&t).await;
    let reader = db.read_only_after(db.position().await.unwrap().to_string().parse().unwrap());
    assert_eq!(reader.query::<Tag>().count().await.unwrap(), 2);
    assert_fails(reader.query::<Tag>().delete_all().await, ErrorKind::InvalidOperation, &["read-only"]);
    assert_fails("0/16".parse::<envelope_orm::Position>(), ErrorKind::InvalidInput, &["Position"]);
}

async fn old_and_idle_connections_are_replaced(t: TestDb) {
    let (builder, brief) = (|| Database::builder(model![]), Duration::from_millis(20));
    for (builder, is_kept) in
        [(builder(), true), (builder().max_lifetime(brief), false), (builder().idle_timeout(brief), false)]
    {
        let mut uow = builder.connect(&t.url).await.unwrap().unit_of_work();
        let identify = t.pick("", "SELECT pg_backend_pid()", "SELECT connection_id()");
        let first = uow.sql(identify).rows::<i64>().await.unwrap();
        tokio::time::sleep(10 * brief).await;
        assert_eq!(uow.sql(identify).rows::<i64>().await.unwrap() == first, is_kept);
    }
}
