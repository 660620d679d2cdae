//! The connection of a unit of work, which it holds only during a call or a transaction.

use std::sync::Arc;

use crate::database::Database;
use crate::driver::{Catalog, Connection, Done, Sent, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Row;
use crate::sql::{Engine, Isolation, Statement};
use crate::value::Value;

pub(super) struct Session {
    pub(super) database: Database,
    connection: Option<Connection>,
    /// The catalog that the running operation uses.
    catalog: Option<Arc<Catalog>>,
    pub(super) statements: u64,
    /// The database refused a statement. PostgreSQL then refuses the rest of the transaction too, so every engine
    /// rolls back.
    pub(super) failed: bool,
    pub(super) isolation: Option<Isolation>,
    pub(super) read_only: bool,
    /// The transaction holds something that writing the entities again would not bring back.
    pub(super) irreplaceable: bool,
    /// A savepoint keeps the running step's failure from ending the transaction.
    pub(super) shielded: bool,
    /// A listener is running. What it does belongs to the step that called it.
    pub(super) listening: bool,
    snapshot: Snapshot,
}

/// Outside a transaction, the statements of one graph share a read-only one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Snapshot {
    None,
    Wanted,
    Open,
}

impl Session {
    pub(super) fn new(database: Database) -> Self {
        Self {
            read_only: database.reads_after.is_some(),
            database,
            connection: None,
            catalog: None,
            statements: 0,
            failed: false,
            isolation: None,
            irreplaceable: false,
            listening: false,
            shielded: false,
            snapshot: Snapshot::None,
        }
    }

    pub(super) async fn connection(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None if self.read_only => self.database.acquire_for_reads().await?,
            None => self.database.acquire().await?,
        };
        Ok(self.connection.insert(connection))
    }

    pub(super) async fn catalog(&mut self) -> Result<Arc<Catalog>> {
        let catalog = match self.catalog.clone().or_else(|| self.database.known_catalog()) {
            Some(catalog) => catalog,
            None => {
                let database = self.database.clone();
                let read = Box::pin(database.read_catalog(self.connection().await?)).await;
                self.check(read)?
            }
        };
        Ok(self.catalog.insert(catalog).clone())
    }

    /// Whether `error` came from a catalog that has changed since it was read. If so, the new one is in use from here on.
    pub(super) async fn outdates(&mut self, error: &Error) -> bool {
        let old = self.catalog.clone().or_else(|| self.database.known_catalog());
        let Some(old) = old.filter(|_| error.is_from_catalog() && !self.failed) else { return false };
        self.catalog = None;
        self.database.forget_catalog();
        self.catalog().await.is_ok_and(|new| !new.agrees_with(&old))
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.snapshot != Snapshot::Open && self.connection.as_ref().is_some_and(Connection::in_transaction)
    }

    pub(super) async fn begin(&mut self) -> Result<()> {
        if self.in_transaction() { Ok(()) } else { self.open(self.isolation, self.read_only).await }
    }

    async fn open(&mut self, isolation: Option<Isolation>, read_only: bool) -> Result<()> {
        let connection = self.connection().await?;
        let begun = connection.begin(&connection.engine.begin_with(isolation, read_only)).await;
        self.check(begun)
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.read_only {
            true => Err(Error::invalid_operation(
                "This unit of work is read-only. Roll back, or do the work in one that is not.",
            )),
            false => Ok(()),
        }
    }

    /// Makes the remaining reads of the running operation see one state of the database.
    pub(super) fn share_snapshot(&mut self) {
        if self.snapshot == Snapshot::None && !self.in_transaction() {
            self.snapshot = Snapshot::Wanted;
        }
    }

    /// Starts a step whose failure must not cost an irreplaceable transaction.
    pub(super) async fn shield(&mut self) -> Result<()> {
        if self.irreplaceable && !self.shielded && !self.listening {
            self.control("SAVEPOINT envelope_step").await?;
            self.shielded = true;
        }
        Ok(())
    }

    pub(super) async fn unshield(&mut self) -> Result<()> {
        if !self.listening && std::mem::take(&mut self.shielded) {
            self.control("RELEASE SAVEPOINT envelope_step").await
        } else {
            Ok(())
        }
    }

    /// Takes back the running step. Returns whether the transaction goes on.
    pub(super) async fn recover(&mut self) -> bool {
        self.failed = !self.shielded
            || self.control("ROLLBACK TO SAVEPOINT envelope_step").await.is_err()
            || self.unshield().await.is_err();
        !self.failed
    }

    pub(super) async fn control(&mut self, text: &str) -> Result<()> {
        let sent = self.connection().await?.control(text).await;
        self.check(sent)
    }

    pub(super) async fn execute(&mut self, statement: Statement) -> Result<Done> {
        Ok(self.collect(statement, |_| Ok(())).await?.0)
    }

    pub(super) async fn collect<T, F>(&mut self, statement: Statement, decode: F) -> Result<(Done, Vec<T>)>
    where
        T: Send + 'static,
        F: FnMut(&mut dyn Row) -> Result<T> + Send + 'static,
    {
        self.before_statement().await?;
        let collected = self.connection().await?.collect(statement, decode).await;
        self.check(collected)
    }

    pub(super) async fn gather<S, F>(&mut self, statement: Statement, store: S, take: F) -> Result<S>
    where
        S: Default + Send + 'static,
        F: FnMut(&mut dyn Row, &mut S) -> Result<()> + Send + 'static,
    {
        self.before_statement().await?;
        let gathered = self.connection().await?.gather(statement, store, take).await;
        Ok(self.check(gathered)?.1)
    }

    pub(super) async fn send(&mut self, statement: Statement, sink: Box<dyn Sink>) -> Result<Sent> {
        self.before_statement().await?;
        let sent = self.connection().await?.send(statement, Some(sink)).await;
        self.check(sent)
    }

    /// Runs a statement that is for Envelope's own information, and does not count.
    pub(super) async fn ask(&mut self, statement: Statement) -> Result<Vec<Vec<Value>>> {
        let answer = self.connection().await?.rows(statement).await;
        Ok(self.check(answer)?.1)
    }

    /// MySQL's distance between two generated keys.
    pub(super) async fn key_step(&mut self) -> Result<i64> {
        let step = self.connection().await?.current_key_step().await;
        self.check(step)
    }

    /// After a failure the transaction may be over, so a listener's next statement would commit by itself.
    pub(super) fn check_listener(&self) -> Result<()> {
        match self.listening && self.failed {
            true => Err(Error::invalid_operation(
                "A listener went on after one of its statements had failed or was dropped. Return that error instead.",
            )),
            false => Ok(()),
        }
    }

    async fn before_statement(&mut self) -> Result<()> {
        self.check_listener()?;
        match self.snapshot {
            _ if self.isolation.is_some() => self.begin().await?,
            Snapshot::Wanted if !self.in_transaction() => {
                self.snapshot = Snapshot::Open;
                self.open(Some(Isolation::RepeatableRead), true).await?;
            }
            _ => _ = self.connection().await?,
        }
        self.statements += 1;
        Ok(())
    }

    /// Whether the next statement would commit by itself.
    pub(super) fn autocommits(&self) -> bool {
        self.isolation.is_none()
            && self.snapshot == Snapshot::None
            && !self.connection.as_ref().is_some_and(Connection::in_transaction)
    }

    fn check<T>(&mut self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error: &Error| {
            self.failed |= error.code().is_some() || error.kind() == ErrorKind::Connection;
            // These are what a table that was altered since the catalog was read leads to.
            if error.code().is_some()
                && matches!(error.kind(), ErrorKind::Database | ErrorKind::InvalidValue | ErrorKind::CheckViolation)
            {
                self.database.forget_catalog();
            }
        })
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        match &mut self.connection {
            Some(connection) if connection.in_transaction() => connection.end("COMMIT").await,
            _ => Ok(()),
        }
    }

    pub(super) async fn roll_back(&mut self) {
        if let Some(connection) = self.disconnect().filter(Connection::in_transaction) {
            connection.roll_back().await;
        }
    }

    /// Goes on in the application's transaction.
    pub(super) fn join(&mut self, connection: Connection) {
        self.connection = Some(connection);
    }

    /// sqlx does not always notice that a server has ended a transaction, after which each statement would commit by itself.
    pub(super) async fn check_joined(&mut self) -> Result<()> {
        if self.connection().await?.engine == Engine::Sqlite {
            return Ok(());
        }
        let checked = self.control("SAVEPOINT envelope_joined; RELEASE SAVEPOINT envelope_joined").await;
        checked.map_err(|error| error.context("The application's transaction cannot go on"))
    }

    /// Refuses the application's transaction if it would shift MySQL's `TIMESTAMP`s, which reads on another session would not undo.
    pub(super) async fn check_time_zone(&mut self) -> Result<()> {
        let catalog = self.catalog().await?;
        let Some(own) = catalog.time_zone.as_ref() else { return Ok(()) };
        let zone = self.connection().await?.time_zone().await;
        let zone = self.check(zone)?;
        self.failed |= zone != *own;
        match zone == *own {
            true => Ok(()),
            false => Err(Error::invalid_operation(format!(
                "The transaction has the time zone {zone}, and the database's other connections have {own}, so a `TIMESTAMP` \
                 would be shifted. Give them the same `time_zone`."
            ))),
        }
    }

    pub(super) fn disconnect(&mut self) -> Option<Connection> {
        (self.catalog, self.failed, self.irreplaceable, self.shielded, self.snapshot) =
            (None, false, false, false, Snapshot::None);
        self.connection.take()
    }

    /// Gives the connection back, unless a transaction needs it.
    pub(super) async fn release(&mut self) {
        if !self.in_transaction() {
            return self.roll_back().await;
        }
        (self.catalog, self.snapshot) = (None, Snapshot::None);
        self.irreplaceable |= self.isolation.is_some();
    }
}
