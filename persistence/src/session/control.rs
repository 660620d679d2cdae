//! Begins and ends a session's transaction, and the steps inside it.

use super::transaction::{Recovery, Transaction};
use super::{Session, Snapshot};
use crate::driver::{AdoptableTransaction, Connection, Done};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::control::{self, SavepointName};
use crate::sql::{Isolation, Statement};

// What the state is.
impl Session {
    pub(crate) fn in_transaction(&self) -> bool {
        self.transaction.recovery().is_some()
    }

    /// Whether the transaction holds something that writing the entities again would not bring back.
    pub(crate) fn is_irreplaceable(&self) -> bool {
        self.transaction.recovery().is_some_and(|recovery| recovery != Recovery::Replay)
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.transaction.is_listening()
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.transaction == Transaction::Lost
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.transaction == Transaction::InDoubt
    }

    /// Whether the next statement would commit by itself.
    pub(crate) fn autocommits(&self) -> bool {
        self.isolation.is_none() && self.snapshot == Snapshot::None && self.transaction == Transaction::Idle
    }

    /// Refuses to go on after a transaction that was lost, or whose outcome is unknown.
    pub(crate) fn check_outcome(&self) -> Result<()> {
        self.transaction.check_outcome()
    }

    pub(crate) fn check_listener(&self) -> Result<()> {
        match self.transaction {
            Transaction::ListenerFailed(_) => Err(Error::invalid_operation(
                "A listener went on after one of its statements had failed or was dropped. Return that error instead.",
            )),
            _ => Ok(()),
        }
    }
}

// The transaction.
impl Session {
    pub(crate) async fn begin(&mut self) -> Result<()> {
        self.check_outcome()?;
        if self.in_transaction() {
            return Ok(());
        }
        self.connection().await?;
        self.transaction = Transaction::Open(Recovery::Replay);
        self.open(self.isolation, self.read_only).await
    }

    pub(super) async fn open(&mut self, isolation: Option<Isolation>, read_only: bool) -> Result<()> {
        let connection = self.connection().await?;
        let begun = connection.begin(&connection.engine.begin_with(isolation, read_only)).await;
        self.check(begun)
    }

    /// The transaction holds a lock, raw SQL, or something else that no flush would write again.
    pub(crate) fn make_irreplaceable(&mut self) {
        if self.transaction.recovery() == Some(Recovery::Replay) {
            self.transaction = self.transaction.with_recovery(Recovery::None);
        }
    }

    /// Nothing is lost if the transaction ends now, or if it has.
    pub(crate) fn make_replaceable(&mut self) {
        self.transaction =
            if self.is_lost() { Transaction::Idle } else { self.transaction.with_recovery(Recovery::Replay) };
    }

    pub(crate) fn set_listening(&mut self, is_listening: bool) {
        self.transaction = self.transaction.listening(is_listening);
    }

    /// If the connection is lost, or the future is dropped, the session stays in doubt.
    pub(crate) async fn commit(&mut self) -> Result<()> {
        let open = self.transaction;
        let Some(connection) = self.connection.as_mut().filter(|_| open.recovery().is_some()) else { return Ok(()) };
        if !self.read_only {
            self.transaction = Transaction::InDoubt;
        }
        match connection.end(control::COMMIT).await {
            Ok(()) => {
                self.transaction = Transaction::Idle;
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::Connection && self.is_in_doubt() => {
                self.disconnect();
                Err(outcome_unknown(error))
            }
            Err(error) => {
                self.transaction = open.failed();
                Err(error.context("Cannot commit"))
            }
        }
    }

    /// Runs a write that commits by itself. If it is not answered, or the future is dropped, the session stays in doubt.
    pub(crate) async fn autocommit(&mut self, statement: Statement) -> Result<Done> {
        let engine = self.connection().await?.engine;
        self.transaction = Transaction::InDoubt;
        let sent = self.execute(statement).await;
        let is_unknown = |error: &Error| {
            error.kind() == ErrorKind::Connection
                || error.code().is_some() && error.code() == engine.spec().late_interrupt
        };
        match sent {
            Err(error) if is_unknown(&error) => Err(outcome_unknown(error)),
            answered => {
                self.transaction = Transaction::Idle;
                answered
            }
        }
    }

    /// The application has said which way the last commit went.
    pub(crate) fn end_doubt(&mut self) {
        self.transaction = Transaction::Idle;
    }

    pub(crate) async fn roll_back(&mut self) {
        if let Some(connection) = self.disconnect().filter(Connection::in_transaction) {
            connection.roll_back().await;
        }
    }

    /// Takes the connection away, which ends the transaction unless the caller keeps it.
    pub(crate) fn disconnect(&mut self) -> Option<Connection> {
        self.transaction = self.transaction.ended();
        self.catalog = None;
        self.snapshot = Snapshot::None;
        self.connection.take()
    }

    /// Ends a call. It gives the connection back, unless a transaction needs it.
    pub(crate) async fn release(&mut self) {
        if !self.in_transaction() {
            return self.roll_back().await;
        }
        self.catalog = None;
        self.snapshot = Snapshot::None;
        if self.isolation.is_some() {
            self.make_irreplaceable();
        }
    }

    /// Makes the remaining reads of the running call see one state of the database.
    pub(crate) fn share_snapshot(&mut self) {
        if self.snapshot == Snapshot::None && !self.in_transaction() {
            self.snapshot = Snapshot::Wanted;
        }
    }
}

// Steps and savepoints.
impl Session {
    /// Starts a step whose failure must not cost an irreplaceable transaction.
    pub(crate) async fn begin_step(&mut self) -> Result<()> {
        if self.transaction == Transaction::Open(Recovery::None) {
            self.control(&SavepointName::Step.create()).await?;
            self.transaction = Transaction::Open(Recovery::Savepoint);
        }
        Ok(())
    }

    pub(crate) async fn end_step(&mut self) -> Result<()> {
        if self.transaction == Transaction::Open(Recovery::Savepoint) {
            self.transaction = Transaction::Open(Recovery::None);
            self.control(&SavepointName::Step.release()).await?;
        }
        Ok(())
    }

    /// What the running step has written has to be taken back, though the database has refused nothing.
    pub(crate) fn fail_step(&mut self) {
        self.transaction = self.transaction.failed();
    }

    /// The running step's failure has to end the whole transaction.
    pub(crate) fn forget_step(&mut self) {
        if self.transaction.recovery() == Some(Recovery::Savepoint) {
            self.transaction = self.transaction.with_recovery(Recovery::None);
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.transaction.has_failed()
    }

    /// Takes back the running step. Returns whether the transaction goes on.
    pub(crate) async fn recover(&mut self) -> bool {
        if self.transaction.recovery() != Some(Recovery::Savepoint) {
            return false;
        }
        self.transaction = Transaction::Open(Recovery::Savepoint);
        self.control(&SavepointName::Step.roll_back()).await.is_ok() && self.end_step().await.is_ok()
    }

    /// The statement that makes a transaction usable again inside a step that is going to be taken back.
    pub(crate) fn step_reset(&self) -> String {
        match self.transaction.recovery() {
            Some(Recovery::Savepoint) => SavepointName::Step.roll_back(),
            _ => control::ROLL_BACK_AND_CHAIN.to_owned(),
        }
    }

    /// Sets the application's savepoint that has this many others before it.
    pub(crate) async fn add_savepoint(&mut self, depth: usize) -> Result<()> {
        self.begin().await?;
        self.control(&SavepointName::Application(depth).create()).await?;
        self.make_irreplaceable();
        Ok(())
    }

    pub(crate) async fn roll_back_to(&mut self, depth: usize) -> Result<()> {
        self.control(&SavepointName::Application(depth).roll_back()).await
    }
}

// A transaction of the application's.
impl Session {
    pub(crate) async fn join(&mut self, transaction: impl AdoptableTransaction) -> Result<()> {
        self.connection = Some(self.backend.join(transaction).await?);
        self.transaction = Transaction::Open(Recovery::Replay);
        Ok(())
    }

    /// Refuses a transaction that cannot take the writes as they are meant.
    pub(crate) async fn check_joined(&mut self) -> Result<()> {
        // sqlx does not always notice that a server has ended a transaction, after which each statement would commit by itself.
        if self.connection().await?.engine.spec().is_server {
            let probe = format!("{}; {}", SavepointName::Joined.create(), SavepointName::Joined.release());
            self.control(&probe).await.map_err(|error| error.context("The application's transaction cannot go on"))?;
        }
        // Reads on another session would not undo a shift of MySQL's `TIMESTAMP`s.
        let catalog = self.catalog().await?;
        let Some(own) = catalog.time_zone.as_ref() else { return Ok(()) };
        let zone = self.connection().await?.time_zone().await;
        let zone = self.check(zone)?;
        if zone == *own {
            return Ok(());
        }
        self.fail_step();
        Err(Error::invalid_operation(format!(
            "The transaction has the time zone {zone}, and the database's other connections have {own}, so a `TIMESTAMP` \
             would be shifted. Give them the same `time_zone`."
        )))
    }

    /// Gives the transaction back. The session is in doubt until the application says what became of it.
    pub(crate) fn hand_back<X: AdoptableTransaction>(&mut self) -> Result<X> {
        self.make_replaceable();
        let ended = || Error::new(ErrorKind::TransactionLost, "The transaction ended during the flush.");
        let transaction = self.disconnect().ok_or_else(ended)?.into_transaction()?;
        self.transaction = Transaction::InDoubt;
        Ok(transaction)
    }
}

fn outcome_unknown(cause: Error) -> Error {
    let message = "The commit was sent but not answered, so it may or may not have happened. Look for its changes in another \
                   unit of work, then call `resolve_commit`.";
    Error::new(ErrorKind::CommitOutcomeUnknown, message).with_source(cause)
}
