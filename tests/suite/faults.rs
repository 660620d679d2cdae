//! Whatever goes wrong, a commit is whole or absent, no edit is lost, and the pool recovers.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use envelope_orm::{Changes, CommitOutcome, DatabaseBuilder, Listener, Result, async_trait};

use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_servers!(
    a_commit_survives_a_cut_at_each_request,
    a_lone_edit_survives_a_cut_at_each_request,
    a_silent_server_counts_as_lost,
    a_primary_that_never_answers_is_passed_over,
    a_dropped_stream_frees_its_connection_while_it_waits,
);
on_every_engine!(
    a_killed_process_leaves_whole_commits,
    an_exhausted_pool_times_out_and_recovers,
    a_lock_times_out,
    a_statement_times_out,
    a_dropped_edit_is_never_written_twice,
);
engine_tests!([sqlite] all() => a_read_only_file_keeps_the_edits_pending, a_full_file_keeps_the_edits_pending);
engine_tests!([sqlite] all() => an_edit_that_times_out_is_not_written, a_dropped_write_lets_go_of_its_lock);
engine_tests!([sqlite postgres] all() => a_deferred_check_fails_a_lone_edit);

const BRIEFLY: Duration = Duration::from_millis(100);
const STATE: &str = "SELECT (SELECT count(*) FROM author), (SELECT count(*) FROM book), (SELECT count(*) FROM book_tag), \
                     (SELECT max(version) FROM author), (SELECT count(*) FROM book WHERE title = 'Persuasion')";
const BEFORE: &str = "3|3|1|0|1";
const AFTER: &str = "4|4|2|1|0";

fn builder() -> DatabaseBuilder {
    Database::builder(library::model())
}

/// An insert, an update and a delete, over three tables.
async fn edit(db: &Database) -> UnitOfWork {
    let mut uow = db.unit_of_work();
    let (austen, persuasion, gothic) =
        (found::<Author>(&mut uow, 1).await, found::<Book>(&mut uow, 2).await, found::<Tag>(&mut uow, "gothic").await);
    let shelley = uow.add(new!(Author { name: "Shelley" }));
    let books = ["Frankenstein", "Mathilda"].map(|title| uow.add(new!(Book { title: title, author: shelley })));
    uow.link(books[0], Book::TAGS, gothic).unwrap();
    uow[austen].name = "Jane Austen".into();
    uow.remove(persuasion);
    uow
}

async fn state(t: &TestDb) -> String {
    t.rows(STATE).await.remove(0)
}

async fn reset(t: &TestDb) {
    t.execute(
        "DELETE FROM book_tag WHERE book_id > 3; DELETE FROM book WHERE id = 2 OR id > 3; DELETE FROM author WHERE id > 3;
         UPDATE author SET name = 'Austen', version = 0 WHERE id = 1; INSERT INTO book (id, title, author_id) VALUES (2, 'Persuasion', 1)",
    )
    .await;
}

/// Cuts a commit at its first request, then at its second, and so on. Returns the kinds of the failures.
async fn sweep(t: &TestDb, after: &str, edit: impl AsyncFn(&Database) -> UnitOfWork) -> Vec<ErrorKind> {
    library::filled(t).await;
    let proxy = Proxy::start(t).await;
    let (db, mut kinds) = (builder().max_connections(1).connect(&proxy.url).await.unwrap(), Vec::new());
    for cut in [Cut::Request, Cut::Answer] {
        for passing in 0.. {
            // Each round starts on a new connection, so that each prepares the same statements.
            proxy.cut_after(0, Cut::Request);
            db.query::<Tag>().count().await.unwrap_err();
            let mut uow = edit(&db).await;
            proxy.cut_after(passing, cut);
            let (outcome, was_spared) = (uow.commit().await, proxy.disarm());
            if let Err(error) = outcome {
                let stored = state(t).await;
                if error.kind() == ErrorKind::CommitOutcomeUnknown {
                    assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &[]);
                    assert!(stored == BEFORE || stored == after, "{stored} after {cut:?} {passing}");
                    uow.resolve_commit(if stored == after {
                        CommitOutcome::Committed
                    } else {
                        CommitOutcome::RolledBack
                    })
                    .await
                    .unwrap();
                } else {
                    assert_eq!((error.kind(), stored.as_str()), (ErrorKind::Connection, BEFORE), "{error}");
                }
                kinds.push(error.kind());
                uow.commit().await.unwrap();
            }
            assert_eq!(state(t).await, after, "{cut:?} {passing}");
            reset(t).await;
            if was_spared {
                break;
            }
        }
    }
    kinds
}

async fn a_commit_survives_a_cut_at_each_request(t: TestDb) {
    let kinds = sweep(&t, AFTER, edit).await;
    let unknown = kinds.iter().filter(|&&kind| kind == ErrorKind::CommitOutcomeUnknown).count();
    assert!(unknown == 2 && kinds.len() >= 14, "only the COMMIT leaves doubt: {kinds:?}");
}

async fn rename(db: &Database) -> UnitOfWork {
    let mut uow = db.unit_of_work();
    let austen = found::<Author>(&mut uow, 1).await;
    uow[austen].name.push('!');
    uow
}

async fn a_lone_edit_survives_a_cut_at_each_request(t: TestDb) {
    assert!(sweep(&t, "3|3|1|1|1", rename).await.contains(&ErrorKind::CommitOutcomeUnknown));
}

async fn a_silent_server_counts_as_lost(t: TestDb) {
    library::filled(&t).await;
    let proxy = Proxy::start(&t).await;
    let mut uow = edit(&builder().statement_timeout(Duration::from_secs(1)).connect(&proxy.url).await.unwrap()).await;
    proxy.cut("Mathilda", Cut::Silence);
    assert_fails(uow.commit().await, ErrorKind::Connection, &["no answer"]);
    uow.commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

async fn a_primary_that_never_answers_is_passed_over(t: TestDb) {
    library::filled(&t).await;
    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("{}://user@{}/db", t.pick("", "postgres", "mysql"), mute.local_addr().unwrap());
    assert_fails(builder().connect_timeout(BRIEFLY).connect(&url).await, ErrorKind::Connection, &["did not answer"]);
    let db = builder().acquire_timeout(Duration::from_secs(4)).replica(&t.url).connect(&url).await.unwrap();
    edit(&db).await.commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

async fn a_dropped_stream_frees_its_connection_while_it_waits(t: TestDb) {
    library::filled(&t).await;
    let proxy = Proxy::start(&t).await;
    let db = builder().max_connections(1).acquire_timeout(Duration::from_secs(5)).connect(&proxy.url).await.unwrap();
    db.query::<Tag>().count().await.unwrap();
    proxy.cut("pages", Cut::Silence);
    let mut books = db.query::<Book>().stream();
    while proxy.is_armed() {
        tokio::time::timeout(BRIEFLY, futures_util::StreamExt::next(&mut books)).await.unwrap_err();
    }
    drop(books);
    assert_eq!(db.query::<Tag>().count().await.unwrap(), 2);
}

/// SQLite looks at the clock every so many steps, and once more after a lone statement has committed.
async fn an_edit_that_times_out_is_not_written(t: TestDb) {
    library::filled(&t).await;
    let db = builder().statement_timeout(Duration::ZERO).max_connections(1).connect(&t.url).await.unwrap();
    let (mut uow, mut failures) = (db.unit_of_work(), 0);
    let emma = found::<Book>(&mut uow, 1).await;
    for pages in 0..1500 {
        uow[emma].pages = Some(pages);
        if let Err(error) = uow.commit().await {
            assert_eq!(error.kind(), ErrorKind::Timeout);
            assert_ne!(t.rows("SELECT pages FROM book WHERE id = 1").await, [pages.to_string()]);
            failures += 1;
        }
    }
    assert!(failures > 0);
}

/// The statement may still run after its future is dropped, so even a wrong guess must not double it.
async fn a_dropped_edit_is_never_written_twice(t: TestDb) {
    let t = t.with_short_cuts();
    let db = library::filled(&t).await;
    let (mut uow, mut rival) = (rename(&db).await, db.unit_of_work());
    rival.find::<Author>(1).lock(Lock::EXCLUSIVE).await.unwrap();
    tokio::time::timeout(BRIEFLY, uow.commit()).await.unwrap_err();
    assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &[]);
    rival.rollback().await.unwrap();
    uow.resolve_commit(CommitOutcome::RolledBack).await.unwrap();
    assert!(uow.commit().await.err().is_none_or(|error| error.kind() == ErrorKind::Conflict));
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id = 1").await, ["Austen!|1"]);
}

/// Reports each flush, and never lets the one with the number in `STALL` commit.
struct Stall(i32);

#[async_trait]
impl Listener for Stall {
    async fn after_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        println!("flushed");
        if changes.updated::<Author>().any(|author| uow[author].version == self.0) {
            std::future::pending::<()>().await;
        }
        Ok(())
    }
}

async fn write_for_ever(url: &str, stall: i32) {
    let mut uow = builder().listener(Stall(stall)).connect(url).await.unwrap().unit_of_work();
    let austen = found::<Author>(&mut uow, 1).await;
    loop {
        (0..200).for_each(|_| _ = uow.add(new!(Book { title: "Sequel", author: austen })));
        uow.raise_version(austen).unwrap();
        uow.commit().await.unwrap();
    }
}

async fn a_killed_process_leaves_whole_commits(t: TestDb) {
    if let (Ok(url), Ok(stall)) = (std::env::var("WRITER_URL"), std::env::var("WRITER_STALL")) {
        return write_for_ever(&url, stall.parse().unwrap()).await;
    }
    let (db, folder, mut delays) =
        (library::filled(&t).await, tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(7));
    for round in 0..6 {
        let mut writer = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "faults::a_killed_process_leaves_whole_commits::sqlite", "--nocapture"])
            .envs([("WRITER_URL", t.url.as_str()), ("WRITER_STALL", if round == 0 { "2" } else { "0" })])
            .env("TMPDIR", folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        assert_eq!(lines.by_ref().flatten().filter(|line| line.ends_with("flushed")).take(2).count(), 2);
        std::thread::sleep(Duration::from_micros(delays.u64(..20_000)));
        writer.kill().unwrap();
        writer.wait().unwrap();

        // The lock waits until the server has ended the dead process's transaction.
        let mut uow = db.unit_of_work();
        let austen = uow.find::<Author>(1).lock(Lock::EXCLUSIVE).await.unwrap().unwrap();
        let commits = uow[austen].version;
        assert_eq!(t.count("book").await, 3 + 200 * commits as usize);
        assert!(if round == 0 { commits == 1 } else { commits > round }, "{commits} commits in round {round}");
        uow.rollback().await.unwrap();
    }
}

async fn an_exhausted_pool_times_out_and_recovers(t: TestDb) {
    library::filled(&t).await;
    let db = builder().max_connections(1).acquire_timeout(Duration::from_secs(1)).connect(&t.url).await.unwrap();
    let (mut uow, mut hog) = (edit(&db).await, db.unit_of_work());
    hog.savepoint().await.unwrap();
    let error = assert_fails(uow.commit().await, ErrorKind::Timeout, &["max_connections"]);
    assert!(!error.is_retryable());
    drop(hog);
    uow.commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

/// Commits `edit` and `rename` while a rival holds the lock that they need, and again after that.
async fn wait_in_vain(t: &TestDb, builder: DatabaseBuilder, is_retryable: bool) {
    let mut rival = library::filled(t).await.unit_of_work();
    let db = builder.connect(&t.url).await.unwrap();
    let (mut uow, lone) = (edit(&db).await, rename(&db).await);
    rival.find::<Author>(1).lock(Lock::EXCLUSIVE).await.unwrap();
    for uow in [&mut uow, &mut { lone }] {
        assert_eq!(assert_fails(uow.commit().await, ErrorKind::Timeout, &[]).is_retryable(), is_retryable);
    }
    rival.rollback().await.unwrap();
    assert_eq!(state(t).await, BEFORE);
    uow.commit().await.unwrap();
    assert_eq!(state(t).await, AFTER);
}

async fn a_lock_times_out(t: TestDb) {
    wait_in_vain(&t, builder().lock_timeout(BRIEFLY), true).await;
}

async fn a_statement_times_out(t: TestDb) {
    let builder = builder().statement_timeout(Duration::from_secs(1));
    if t.engine != Engine::Sqlite {
        return wait_in_vain(&t, builder, false).await;
    }
    library::filled(&t).await;
    let mut uow = edit(&builder.connect(&t.url).await.unwrap()).await;
    t.execute(
        "CREATE VIEW endless AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n;
         CREATE TRIGGER slow AFTER INSERT ON book BEGIN SELECT * FROM endless; END",
    )
    .await;
    assert!(!assert_fails(uow.commit().await, ErrorKind::Timeout, &["statement_timeout"]).is_retryable());
    assert_eq!(state(&t).await, BEFORE);
    t.execute("DROP TRIGGER slow").await;
    uow.commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

async fn a_dropped_write_lets_go_of_its_lock(t: TestDb) {
    let own = library::filled(&t).await;
    let adopted =
        Database::from_pool(sqlx::SqlitePool::connect(&t.url).await.unwrap(), library::model()).await.unwrap();
    let endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) UPDATE book SET pages = (SELECT count(*) FROM n)";
    for db in [own, adopted] {
        let mut uow = db.unit_of_work();
        tokio::time::timeout(Duration::from_millis(300), uow.sql(endless).execute()).await.unwrap_err();
        assert_eq!(db.query::<Book>().set(Book::PAGES, 1).update_all().await.unwrap(), 3);
    }
}

async fn a_read_only_file_keeps_the_edits_pending(t: TestDb) {
    let writable = library::filled(&t).await;
    let mut uow = edit(&builder().connect(format!("{}?mode=ro", t.url)).await.unwrap()).await;
    assert_fails(uow.commit().await, ErrorKind::Database, &["readonly", "`mode`"]);
    assert!(uow.find::<Author>(2).await.unwrap().is_some());
    writable.activate(uow.passivate().unwrap()).await.unwrap().commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

async fn a_full_file_keeps_the_edits_pending(t: TestDb) {
    library::filled(&t).await;
    let db = builder().max_connections(1).connect(&t.url).await.unwrap();
    let limit = async |pages: u32| {
        let mut uow = db.unit_of_work();
        uow.sql(format!("PRAGMA max_page_count = {pages}")).execute().await.unwrap();
        uow.commit().await.unwrap();
    };
    let mut uow = edit(&db).await;
    let austen = found::<Author>(&mut uow, 1).await;
    uow[austen].biography.set(Some("long".repeat(100_000)));
    limit(1).await;
    assert_fails(uow.commit().await, ErrorKind::Database, &["full", "Make room"]);
    assert_eq!((state(&t).await.as_str(), uow[austen].version), (BEFORE, 0));
    limit(1_000_000).await;
    uow.commit().await.unwrap();
    assert_eq!(state(&t).await, AFTER);
}

#[entity]
struct Chapter {
    #[id]
    id: i64,
    #[many_to_one(deferrable)]
    next: Option<Ref<Chapter>>,
}

/// The engine reports the row as written before it checks the key.
async fn a_deferred_check_fails_a_lone_edit(t: TestDb) {
    let mut uow = t.create_with(model![Chapter], "").await.unit_of_work();
    let chapter = uow.add(Chapter { id: 1, next: Some(Ref::from_key(2)) });
    assert_fails(uow.commit().await, ErrorKind::ForeignKeyViolation, &[]);
    assert_eq!(t.count("chapter").await, 0);
    uow[chapter].next = None;
    assert_eq!(commit(&mut uow).await, [1, 0, 0, 1]);
}
