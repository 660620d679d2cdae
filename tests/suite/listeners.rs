use std::sync::{Arc, Mutex};

use envelope_orm::{Changes, CommitOutcome, Error, Listener, Result, async_trait};

use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_every_engine!(
    listeners_see_typed_changes_and_cascades,
    a_veto_writes_nothing_and_keeps_the_edits,
    a_second_try_doubles_nothing_that_a_listener_did,
    a_failed_step_under_a_savepoint_takes_back_the_listeners_work,
    changes_are_never_committed_without_what_follows_them,
    after_commit_hears_only_of_what_lasted,
    a_listener_cannot_end_the_transaction,
    a_commit_dropped_inside_a_listener_can_be_repeated,
    the_manuals_audit_log_and_outbox_work,
    what_was_built_on_a_listeners_work_survives_a_failure,
    a_listeners_unlink_is_taken_back,
    a_bulk_write_cannot_pass_pending_edits,
    a_removal_that_is_taken_back_writes_nothing,
    nothing_is_sent_after_a_listeners_statement_is_dropped,
);
on_servers!(after_commit_waits_for_an_unknown_outcome);

type Hook = Box<dyn Fn(&mut UnitOfWork, &Changes) -> Result<()> + Send + Sync>;

struct Before(Hook);
struct After(Hook);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

#[async_trait]
impl Listener for Before {
    async fn before_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        self.0(uow, changes)
    }
}

#[async_trait]
impl Listener for After {
    async fn after_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        self.0(uow, changes)
    }
}

#[async_trait]
impl Listener for Log {
    async fn after_commit(&self, _: &UnitOfWork, changes: &Changes) {
        let links = changes.links().iter().map(|link| format!("{} {} {:?}", link.attribute, link.linked, link.keys));
        self.0.lock().unwrap().extend(changes.iter().map(ToString::to_string).chain(links));
    }
}

impl Log {
    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

async fn listening(t: &TestDb, listener: impl Listener) -> (UnitOfWork, Log) {
    library::filled(t).await;
    let log = Log::default();
    let db =
        Database::builder(library::model()).listener(listener).listener(log.clone()).connect(&t.url).await.unwrap();
    (db.unit_of_work(), log)
}

/// Edits, adds and removes, reads, and runs raw SQL.
struct Busy;

#[async_trait]
impl Listener for Busy {
    async fn before_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        for author in changes.updated::<Author>() {
            for book in uow.load(author, Author::BOOKS).await? {
                uow[book].title.push('*');
            }
            uow.add(new!(Book { title: "Preface", author: author }));
            uow.remove_by_key::<Book>(3);
            uow.sql("INSERT INTO tag (name) VALUES ('raw')").execute().await?;
        }
        Ok(())
    }
}

async fn listeners_see_typed_changes_and_cascades(t: TestDb) {
    let check = Before(Box::new(|uow, changes| {
        assert_eq!(titles(uow, changes.deleted::<Book>().collect()), ["Villette"]);
        assert_eq!(changes.deleted::<Author>().map(|author| uow[author].name.clone()).collect::<Vec<_>>(), ["Brontë"]);
        let change = changes.iter().find(|change| change.handle::<Author>() == changes.updated().next()).unwrap();
        assert_eq!(change.old(Author::NAME).as_deref(), Some("Austen"));
        assert!(!change.touches(Author::BIOGRAPHY) && !change.touches(Book::TITLE));
        changes.inserted::<Book>().for_each(|book| uow[book].author = Ref::from_key(3));
        Ok(())
    }));
    let (mut uow, log) = listening(&t, check).await;
    let (austen, emma, gothic) =
        (found::<Author>(&mut uow, 1).await, found::<Book>(&mut uow, 1).await, found::<Tag>(&mut uow, "gothic").await);
    uow[austen].name = "Jane".into();
    uow[emma].title = "Emma".into();
    uow.add(new!(Book { title: "Alice" }));
    uow.remove_by_key::<Author>(2);
    uow.link(emma, Book::TAGS, gothic).unwrap();
    assert_eq!(commit(&mut uow).await[..3], [1, 1, 2]);
    let expected = [
        r#"update Author 1: name "Austen" → "Jane", version 0 → 1"#,
        r#"insert Book 4: id 4, title "Alice", pages NULL, author 3"#,
        r#"delete Author 2: id 2, name "Brontë", version 0"#,
        r#"delete Book 3: id 3, title "Villette", pages 657, author 2"#,
        r#"Book.tags true [[Int(1)], [Text("gothic")]]"#,
    ];
    assert_eq!(log.take(), expected);
}

async fn a_veto_writes_nothing_and_keeps_the_edits(t: TestDb) {
    let veto = Before(Box::new(|uow, changes| {
        uow.add(new!(Tag { name: "seen" }));
        changes
            .updated::<Book>()
            .find(|&book| uow[book].title.is_empty())
            .map_or(Ok(()), |_| Err(Error::application("untitled")))
    }));
    let (mut uow, log) = listening(&t, veto).await;
    let emma = found::<Book>(&mut uow, 1).await;
    (uow[emma].title, uow[emma].pages) = (String::new(), Some(1));
    assert_fails(uow.commit().await, ErrorKind::Application, &["untitled"]);
    assert!(uow.tracked::<Tag>().is_empty() && log.take().is_empty());
    uow[emma].title = "Emma".into();
    assert_eq!(commit(&mut uow).await[..3], [1, 1, 0]);
    assert_eq!(t.rows("SELECT pages FROM book WHERE id = 1").await, ["1"]);
}

async fn retry_busy(t: &TestDb, uow: &mut UnitOfWork) {
    let austen = found::<Author>(uow, 1).await;
    uow[austen].name = "Carroll".into();
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    assert_eq!(titles(uow, uow.related(austen, Author::BOOKS).unwrap()), ["Emma", "Persuasion"]);
    assert!(uow.find::<Book>(3).await.unwrap().is_some());
    uow[austen].name = "Jane".into();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT title FROM book ORDER BY id").await, ["Emma*", "Persuasion*", "Preface"]);
    assert_eq!(t.count("tag").await, 3);
}

async fn a_second_try_doubles_nothing_that_a_listener_did(t: TestDb) {
    let (mut uow, _) = listening(&t, Busy).await;
    let carroll = found::<Author>(&mut uow, 3).await;
    uow[carroll].name = "Dodgson".into();
    uow.flush().await.unwrap();
    uow.restart().await.unwrap();
    assert!(uow.related(carroll, Author::BOOKS).unwrap().is_empty());
    uow.rollback().await.unwrap();
    retry_busy(&t, &mut uow).await;
}

async fn a_failed_step_under_a_savepoint_takes_back_the_listeners_work(t: TestDb) {
    let (mut uow, _) = listening(&t, Busy).await;
    uow.savepoint().await.unwrap();
    retry_busy(&t, &mut uow).await;
}

async fn changes_are_never_committed_without_what_follows_them(t: TestDb) {
    let audit = After(Box::new(|uow, changes| {
        changes
            .inserted::<Book>()
            .for_each(|book| _ = uow.add(Tag { name: uow[book].title.clone(), ..Tag::default() }));
        assert!(changes.iter().all(|change| !change.key.is_empty()));
        Ok(())
    }));
    let (mut uow, log) = listening(&t, audit).await;
    uow.savepoint().await.unwrap();
    let book = uow.add(new!(Book { title: "gothic", author: Ref::from_key(1) }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Tag"]);
    assert_fails(uow.commit().await, ErrorKind::TransactionLost, &[]);
    uow.restart().await.unwrap();
    uow[book].title = "Sanditon".into();
    assert_eq!(commit(&mut uow).await, [2, 0, 0, 2]);
    assert_eq!(log.take().len(), 2);
    assert_eq!((t.count("book").await, t.count("tag").await), (4, 3));
}

async fn after_commit_hears_only_of_what_lasted(t: TestDb) {
    let (mut uow, log) = listening(&t, Log::default()).await;
    uow.add(new!(Tag { name: "first" }));
    let savepoint = uow.savepoint().await.unwrap();
    uow.add(new!(Tag { name: "undone" }));
    uow.flush().await.unwrap();
    uow.rollback_to(savepoint).await.unwrap();
    uow.add(new!(Tag { name: "last" }));
    assert!(log.take().is_empty());
    uow.commit().await.unwrap();
    uow.commit().await.unwrap();
    assert_eq!(log.take(), [r#"insert Tag "first": name "first""#, r#"insert Tag "last": name "last""#]);
}

struct Rogue;

#[async_trait]
impl Listener for Rogue {
    async fn before_flush(&self, uow: &mut UnitOfWork, _: &Changes) -> Result<()> {
        assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["listener"]);
        assert_fails(uow.flush().await, ErrorKind::InvalidOperation, &["listener"]);
        assert_fails(uow.rollback().await, ErrorKind::InvalidOperation, &["listener"]);
        uow.sql("SELECT * FROM nowhere").execute().await.unwrap_err();
        Ok(())
    }
}

async fn a_listener_cannot_end_the_transaction(t: TestDb) {
    let (mut uow, _) = listening(&t, Rogue).await;
    uow.add(new!(Tag { name: "new" }));
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["Return that error"]);
    assert_eq!(t.count("tag").await, 2);
}

/// Adds a tag, and the first time never returns.
#[derive(Default)]
struct Stuck(Arc<tokio::sync::Notify>, std::sync::OnceLock<()>);

#[async_trait]
impl Listener for Stuck {
    async fn before_flush(&self, uow: &mut UnitOfWork, _: &Changes) -> Result<()> {
        uow.add(new!(Tag { name: "once" }));
        if self.1.set(()).is_ok() {
            self.0.notify_one();
            std::future::pending::<()>().await;
        }
        Ok(())
    }
}

async fn a_commit_dropped_inside_a_listener_can_be_repeated(t: TestDb) {
    let stuck = Stuck::default();
    let entered = Arc::clone(&stuck.0);
    let (mut uow, _) = listening(&t, stuck).await;
    uow.add(new!(Tag { name: "new" }));
    tokio::select! {
        _ = uow.commit() => unreachable!(),
        () = entered.notified() => {}
    }
    assert_eq!(commit(&mut uow).await[0], 2);
}

async fn after_commit_waits_for_an_unknown_outcome(t: TestDb) {
    library::filled(&t).await;
    let (proxy, log) = (Proxy::start(&t).await, Log::default());
    let mut uow =
        Database::builder(library::model()).listener(log.clone()).connect(&proxy.url).await.unwrap().unit_of_work();
    uow.add(new!(Tag { name: "new" }));
    proxy.cut("COMMIT", Cut::Answer);
    assert_fails(uow.commit().await, ErrorKind::CommitOutcomeUnknown, &[]);
    assert!(log.take().is_empty());
    uow.resolve_commit(CommitOutcome::Committed).await.unwrap();
    assert_eq!(log.take().len(), 1);
}

async fn the_manuals_audit_log_and_outbox_work(t: TestDb) {
    use crate::manual::production::{Audit, Auditor, Message, Outbox, relay};

    let builder = Database::builder(library::model().with::<Audit>().with::<Message>());
    let db = builder.listener(Auditor).listener(Outbox).connect(&t.url).await.unwrap();
    db.create_schema().await.unwrap();
    let mut uow = db.unit_of_work();
    let author = uow.add(new!(Author { name: "Austen" }));
    let book = uow.add(new!(Book { title: "Ema", author: author }));
    uow.flush().await.unwrap();
    uow.restart().await.unwrap();
    uow.commit().await.unwrap();
    uow[book].title = "Emma".into();
    uow.commit().await.unwrap();

    let audits = db.query::<Audit>().order_by(Audit::ID.asc()).all().await.unwrap();
    assert!(audits.len() == 3 && audits.iter().all(|audit| audit.at.is_some()));
    assert_eq!(audits[2].line, format!(r#"update Book {}: title "Ema" → "Emma""#, uow[book].id));
    let mut sent = Vec::new();
    for _ in 0..2 {
        let send = async |body: &str| {
            sent.push(body.to_owned());
            Ok(())
        };
        relay(&db, send).await.unwrap();
    }
    assert_eq!(sent, [format!("published {}", uow[book].id)]);
}

async fn what_was_built_on_a_listeners_work_survives_a_failure(t: TestDb) {
    let debut = Before(Box::new(|uow, changes| {
        for author in changes.inserted::<Author>() {
            uow[author].name.push('*');
            uow.add(new!(Book { title: "Debut", author: author }));
        }
        Ok(())
    }));
    let (mut uow, _) = listening(&t, debut).await;
    let author = uow.add(new!(Author { name: "Eliot" }));
    uow.flush().await.unwrap();
    let book = uow.related(author, Author::BOOKS).unwrap()[0];
    uow[book].title = "Romola".into();
    uow[author].name.push('!');
    let twin = uow.add(new!(Tag { name: "gothic" }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    uow.remove(twin);
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT name, title FROM author JOIN book ON author_id = author.id WHERE book.id > 3").await,
        ["Eliot*!|Romola"]
    );
}

async fn a_listeners_unlink_is_taken_back(t: TestDb) {
    let strip = Before(Box::new(|uow, changes| {
        for book in changes.updated::<Book>().filter(|&book| uow[book].title.is_empty()).collect::<Vec<_>>() {
            uow.related(book, Book::TAGS)?.into_iter().try_for_each(|tag| uow.unlink(book, Book::TAGS, tag))?;
        }
        Ok(())
    }));
    let (mut uow, _) = listening(&t, strip).await;
    let emma = uow.find::<Book>(1).load_graph(graph!(Book { tags })).await.unwrap().unwrap();
    uow[emma].title.clear();
    uow.flush().await.unwrap();
    assert!(uow.related(emma, Book::TAGS).unwrap().is_empty());
    uow.restart().await.unwrap();
    let twin = uow.add(new!(Tag { name: "gothic" }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    uow.remove(twin);
    uow[emma].title.push('E');
    uow.commit().await.unwrap();
    assert_eq!((uow.related(emma, Book::TAGS).unwrap().len(), t.count("book_tag").await), (1, 1));
}

struct Sweeping;

#[async_trait]
impl Listener for Sweeping {
    async fn before_flush(&self, uow: &mut UnitOfWork, _: &Changes) -> Result<()> {
        uow.query::<Book>().set(Book::PAGES, 1).update_all().await.map(drop)
    }
}

async fn a_bulk_write_cannot_pass_pending_edits(t: TestDb) {
    let (mut uow, _) = listening(&t, Sweeping).await;
    uow.add(new!(Tag { name: "new" }));
    uow.commit().await.unwrap();
    assert_eq!(t.count("book WHERE pages = 1").await, 3);
    let emma = found::<Book>(&mut uow, 1).await;
    uow[emma].pages = None;
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["after_flush"]);
}

async fn a_removal_that_is_taken_back_writes_nothing(t: TestDb) {
    for vetoes in [true, false] {
        t.execute("DROP TABLE IF EXISTS book_tag; DROP TABLE IF EXISTS book; DROP TABLE IF EXISTS tag; DROP TABLE IF EXISTS author").await;
        let is_first = std::sync::atomic::AtomicBool::new(true);
        let remove_once = Before(Box::new(move |uow, _| {
            if !is_first.swap(false, std::sync::atomic::Ordering::Relaxed) {
                return Ok(());
            }
            uow.remove(uow.tracked::<Author>()[0]);
            uow.add(new!(Tag { name: "gothic" }));
            if vetoes { Err(Error::application("no")) } else { Ok(()) }
        }));
        let (mut uow, _) = listening(&t, remove_once).await;
        found::<Author>(&mut uow, 1).await;
        uow.add(new!(Tag { name: "new" }));
        uow.commit().await.unwrap_err();
        assert_eq!(commit(&mut uow).await[..3], [1, 0, 0]);
        assert_eq!(t.rows("SELECT version, biography FROM author WHERE id = 1").await, ["0|Of Steventon"]);
    }
}

/// Gives up a statement, which ends the transaction, and sends another.
struct Impatient;

#[async_trait]
impl Listener for Impatient {
    async fn after_flush(&self, uow: &mut UnitOfWork, _: &Changes) -> Result<()> {
        while futures_util::FutureExt::now_or_never(uow.sql("SELECT count(*) FROM tag").rows::<(i64,)>()).is_some() {}
        assert_fails(uow.sql("DELETE FROM book_tag").execute().await, ErrorKind::InvalidOperation, &["went on"]);
        Ok(())
    }
}

async fn nothing_is_sent_after_a_listeners_statement_is_dropped(t: TestDb) {
    let (mut uow, _) = listening(&t, Impatient).await;
    uow.add(new!(Tag { name: "new" }));
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["went on"]);
    assert_eq!((t.count("tag").await, t.count("book_tag").await), (2, 1));
}
