//! Listeners, which take part in every flush.
//!
//! What a listener adds, edits or removes lasts only if the transaction does. A commit that is tried again therefore
//! calls it again on the application's own changes. But the application may build on what an earlier flush left, so
//! such a transaction is kept through a failure, like one with raw SQL.

use async_trait::async_trait;

use super::UnitOfWork;
use crate::error::{Error, Result};
use crate::track::{Changes, Consequences};

/// Code that runs around every flush and commit that changes something. Add one with
/// [`DatabaseBuilder::listener`](crate::DatabaseBuilder::listener).
///
/// In the first two methods `uow` is inside the transaction. They can use it to read, write and run raw SQL, but not to
/// flush or to end the transaction. An error from them fails the flush: return [`Error::application`] to veto it.
///
/// ```
/// use envelope_orm::prelude::*;
/// use envelope_orm::{Changes, Error, Listener, Result, async_trait};
///
/// #[entity]
/// struct Account {
///     #[id]
///     id: i64,
///     balance: i64,
/// }
///
/// struct NoDebt;
///
/// #[async_trait]
/// impl Listener for NoDebt {
///     async fn before_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
///         let accounts = changes.inserted::<Account>().chain(changes.updated());
///         match accounts.map(|account| &uow[account]).find(|account| account.balance < 0) {
///             Some(account) => Err(Error::application(format!("Account {} would be in debt.", account.id))),
///             None => Ok(()),
///         }
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<()> {
/// let db = Database::builder(model![Account]).listener(NoDebt).connect("sqlite::memory:").await?;
/// db.create_schema().await?;
/// let mut uow = db.unit_of_work();
/// uow.add(Account { id: 1, balance: -5 });
/// assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::Application);
/// # Ok(()) }
/// ```
#[async_trait]
#[expect(unused_variables, reason = "the names document the methods")]
pub trait Listener: Send + Sync + 'static {
    /// Sees what is about to be written, with the work of earlier listeners. What it changes is written with the rest.
    async fn before_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        Ok(())
    }

    /// Sees what was just written, with the generated keys. What it changes is written next, in the same transaction, and
    /// only [`after_commit`](Self::after_commit) hears of that.
    async fn after_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        Ok(())
    }

    /// Sees what all flushes of a committed transaction wrote. It does not run if the process dies or the commit's future is
    /// dropped first, so send what must not be lost through an outbox.
    async fn after_commit(&self, uow: &UnitOfWork, changes: &Changes) {}
}

impl UnitOfWork {
    /// `is_last` says that the commit follows.
    pub(super) async fn write_with_listeners(&mut self, is_last: bool) -> Result<()> {
        if !self.tracker.is_touched() {
            return Ok(());
        }
        let database = self.database.clone();
        let flushes = self.progress.written().len();
        let acts = self.tracker.listener_acts();
        self.session.begin_step().await?;
        for listener in database.listeners() {
            let catalog = self.session.catalog().await?;
            self.flusher().draw_consequences(&catalog, &mut Consequences::default()).await?;
            let changes = self.tracker.report(self.tracker.pending());
            if !changes.is_empty() {
                self.start_listening().await?;
                let heard = listener.before_flush(self, &changes).await;
                self.conclude(heard)?;
            }
        }
        self.flusher().write_changes(false).await?;
        let Some(changes) = self.progress.written().get(flushes).cloned() else { return Ok(()) };
        let followed = async {
            for listener in database.listeners() {
                self.start_listening().await?;
                let heard = listener.after_flush(self, &changes).await;
                self.conclude(heard)?;
            }
            self.flusher().write_changes(false).await
        };
        // The changes must not be committed without what follows from them, so no savepoint may keep them.
        followed.await.inspect_err(|_| self.session.forget_step())?;
        if !is_last && self.tracker.listener_acts() != acts {
            self.session.make_irreplaceable();
        }
        Ok(())
    }

    async fn start_listening(&mut self) -> Result<()> {
        self.session.check_writable()?;
        self.session.begin().await?;
        self.session.set_listening(true);
        self.tracker.start_listener();
        Ok(())
    }

    pub(super) fn stop_listening(&mut self) {
        self.session.set_listening(false);
        self.tracker.end_listener();
    }

    fn conclude(&mut self, heard: Result<()>) -> Result<()> {
        let result = heard.and_then(|()| self.session.check_listener());
        self.stop_listening();
        result
    }

    pub(super) async fn after_commit(&self, written: Option<Changes>) {
        let Some(changes) = written else { return };
        for listener in self.database.listeners() {
            listener.after_commit(self, &changes).await;
        }
    }

    pub(super) fn check_not_listening(&self) -> Result<()> {
        match self.session.is_listening() {
            true => Err(Error::invalid_operation(
                "A listener cannot flush, explain, passivate or end the transaction. The running flush writes its changes.",
            )),
            false => Ok(()),
        }
    }
}
