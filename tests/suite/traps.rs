//! Surprises of the engines and of sqlx that no other module meets.

use std::time::Duration;

use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_servers!(
    only_a_failure_that_is_sure_is_retryable,
    a_transaction_that_has_ended_is_not_written_to,
    batches_of_any_size_share_their_text
);
engine_tests!([postgres] all() => citext_compares_without_case);
engine_tests!([sqlite] all() => a_stale_snapshot_is_retryable, a_returned_row_may_still_fail_its_check);

async fn only_a_failure_that_is_sure_is_retryable(t: TestDb) {
    let mut uow = t.connect(model![]).await.unit_of_work();
    let postgres = [("40001", true), ("40P01", true), ("55P03", true), ("40003", false)];
    for (code, is_retryable) in
        t.pick(postgres, postgres, [("1213", true), ("1205", true), ("9007", true), ("1180", false)])
    {
        let raise = match t.engine {
            Engine::Postgres => format!("DO $$ BEGIN RAISE USING ERRCODE = '{code}'; END $$"),
            _ => format!("SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = {code}"),
        };
        let error = uow.sql(raise).execute().await.unwrap_err();
        assert_eq!((error.code(), error.is_retryable()), (Some(code), is_retryable));
    }
}

/// As after a nested `begin` that failed, or a deadlock on MySQL.
async fn a_transaction_that_has_ended_is_not_written_to(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    uow.add(new!(Tag { name: "new" }));
    macro_rules! with {
        ($pool:ty) => {{
            let mut transaction = <$pool>::connect(&t.url).await.unwrap().begin().await.unwrap();
            sqlx::raw_sql("ROLLBACK").execute(&mut *transaction).await.unwrap();
            uow.commit_in(transaction).await.map(drop)
        }};
    }
    let written = if t.engine == Engine::Postgres { with!(sqlx::PgPool) } else { with!(sqlx::MySqlPool) };
    assert_fails(written, ErrorKind::Database, &["cannot go on"]);
    assert_eq!((t.count("tag").await, commit(&mut uow).await[0]), (0, 1));
}

/// sqlx keeps only 100 prepared statements for each connection.
async fn batches_of_any_size_share_their_text(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books: Vec<_> = (0..40).map(|_| uow.add(new!(Book { author: Ref::from_key(1) }))).collect();
    uow.commit().await.unwrap();
    let spans = Spans::record();
    for size in 2..40 {
        books[..size].iter().for_each(|&book| uow[book].title.push('!'));
        uow.commit().await.unwrap();
    }
    assert_eq!(std::collections::BTreeSet::from_iter(spans.sql("UPDATE")).len(), 1);
}

async fn citext_compares_without_case(t: TestDb) {
    t.execute("CREATE EXTENSION citext; CREATE TABLE tag (name citext PRIMARY KEY); INSERT INTO tag VALUES ('Gothic')")
        .await;
    let mut uow = t.connect(library::model()).await.unit_of_work();
    let tag = found::<Tag>(&mut uow, "GOTHIC").await;
    assert_eq!(uow.query::<Tag>().filter(Tag::NAME.eq("gothic")).all().await.unwrap(), [tag]);
    assert_eq!(uow[tag].name, "Gothic");
}

async fn a_stale_snapshot_is_retryable(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let mut transaction = sqlx::SqlitePool::connect(&t.url).await.unwrap().begin().await.unwrap();
    sqlx::query("SELECT * FROM tag").fetch_all(&mut *transaction).await.unwrap();
    t.execute("INSERT INTO tag VALUES ('other')").await;
    uow.add(new!(Tag { name: "new" }));
    let error = uow.commit_in(transaction).await.map(drop).unwrap_err();
    assert_eq!((error.code(), error.is_retryable()), (Some("517"), true));
}

async fn a_returned_row_may_still_fail_its_check(t: TestDb) {
    t.execute("CREATE TABLE node (id INTEGER PRIMARY KEY, next REFERENCES node DEFERRABLE INITIALLY DEFERRED)").await;
    let mut uow = t.connect(model![]).await.unit_of_work();
    assert_eq!(uow.sql("INSERT INTO node VALUES (1, 2) RETURNING id").rows::<i64>().await.unwrap(), [1]);
    assert_fails(uow.commit().await, ErrorKind::ForeignKeyViolation, &[]);
    assert_eq!(t.count("node").await, 0);
}

#[tokio::test]
async fn a_new_file_is_in_wal_mode_and_memory_outlives_its_connections() {
    let folder = tempfile::tempdir().unwrap();
    let file = Database::connect(format!("sqlite://{}/new.db", folder.path().display()), model![]).await.unwrap();
    assert_eq!(file.unit_of_work().sql("SELECT * FROM pragma_journal_mode").rows::<String>().await.unwrap(), ["wal"]);

    let memory =
        Database::builder(library::model()).max_lifetime(Duration::ZERO).connect("sqlite::memory:").await.unwrap();
    memory.create_schema().await.unwrap();
    assert_eq!(memory.query::<Tag>().count().await.unwrap(), 0);
}
