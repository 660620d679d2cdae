//! The connection of a unit of work, which it holds only during a call or a transaction.
//!
//! The state of the transaction is one [`Transaction`], which nothing outside this module can set.

mod backend;
mod control;
mod effects;
mod lookup;
mod transaction;

use std::sync::Arc;

pub(crate) use backend::Backend;
pub(crate) use lookup::values_of;
use transaction::Transaction;

use crate::driver::{Catalog, Connection, Done, Position, Sent, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Row;
use crate::sql::{Isolation, Statement};
use crate::value::Value;

pub(crate) struct Session {
    backend: Arc<Backend>,
    /// It reads from a replica that has come this far.
    reads_after: Option<Position>,
    isolation: Option<Isolation>,
    read_only: bool,
    connection: Option<Connection>,
    /// The catalog that the running call uses.
    catalog: Option<Arc<Catalog>>,
    transaction: Transaction,
    snapshot: Snapshot,
    statements: u64,
}

/// Outside a transaction, the statements of one graph share a read-only one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Snapshot {
    None,
    Wanted,
    Open,
}

impl Session {
    pub(crate) fn new(backend: Arc<Backend>, reads_after: Option<Position>) -> Self {
        Self {
            backend,
            reads_after,
            isolation: None,
            read_only: reads_after.is_some(),
            connection: None,
            catalog: None,
            transaction: Transaction::Idle,
            snapshot: Snapshot::None,
            statements: 0,
        }
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.backend
    }

    /// The data statements sent so far.
    pub(crate) fn statements(&self) -> u64 {
        self.statements
    }

    pub(crate) fn set_isolation(&mut self, isolation: Isolation) {
        self.isolation = Some(isolation);
    }

    pub(crate) fn set_read_only(&mut self, read_only: bool) {
        self.read_only = read_only;
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.read_only {
            true => Err(Error::invalid_operation(
                "This unit of work is read-only. Roll back, or do the work in one that is not.",
            )),
            false => Ok(()),
        }
    }

    pub(crate) async fn connection(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None if self.read_only => self.backend.acquire_for_reads(self.reads_after).await?,
            None => self.backend.acquire().await?,
        };
        Ok(self.connection.insert(connection))
    }

    pub(crate) async fn catalog(&mut self) -> Result<Arc<Catalog>> {
        let catalog = match self.catalog.clone().or_else(|| self.backend.known_catalog()) {
            Some(catalog) => catalog,
            None => {
                let backend = Arc::clone(&self.backend);
                let read = Box::pin(backend.read_catalog(self.connection().await?)).await;
                self.check(read)?
            }
        };
        Ok(self.catalog.insert(catalog).clone())
    }

    /// Whether `error` came from a catalog that has changed since it was read. If so, the new one is in use from here on.
    pub(crate) async fn outdates(&mut self, error: &Error) -> bool {
        let old = self.catalog.clone().or_else(|| self.backend.known_catalog());
        let Some(old) = old.filter(|_| error.is_from_catalog() && !self.has_failed()) else { return false };
        self.catalog = None;
        self.backend.forget_catalog();
        self.catalog().await.is_ok_and(|new| !new.agrees_with(&old))
    }

    pub(crate) async fn control(&mut self, text: &str) -> Result<()> {
        let sent = self.connection().await?.control(text).await;
        self.check(sent)
    }

    pub(crate) async fn execute(&mut self, statement: Statement) -> Result<Done> {
        Ok(self.collect(statement, |_| Ok(())).await?.0)
    }

    pub(crate) async fn collect<T, F>(&mut self, statement: Statement, decode: F) -> Result<(Done, Vec<T>)>
    where
        T: Send + 'static,
        F: FnMut(&mut dyn Row) -> Result<T> + Send + 'static,
    {
        self.before_statement().await?;
        let collected = self.connection().await?.collect(statement, decode).await;
        self.check(collected)
    }

    pub(crate) async fn gather<S, F>(&mut self, statement: Statement, store: S, take: F) -> Result<S>
    where
        S: Default + Send + 'static,
        F: FnMut(&mut dyn Row, &mut S) -> Result<()> + Send + 'static,
    {
        self.before_statement().await?;
        let gathered = self.connection().await?.gather(statement, store, take).await;
        Ok(self.check(gathered)?.1)
    }

    pub(crate) async fn send(&mut self, statement: Statement, sink: Box<dyn Sink>) -> Result<Sent> {
        self.before_statement().await?;
        let sent = self.connection().await?.send(statement, Some(sink)).await;
        self.check(sent)
    }

    /// Runs a statement that is for Envelope's own information, and does not count.
    pub(crate) async fn ask(&mut self, statement: Statement) -> Result<Vec<Vec<Value>>> {
        let answer = self.connection().await?.rows(statement).await;
        Ok(self.check(answer)?.1)
    }

    /// MySQL's distance between two generated keys.
    pub(crate) async fn key_step(&mut self) -> Result<i64> {
        let step = self.connection().await?.current_key_step().await;
        self.check(step)
    }

    async fn before_statement(&mut self) -> Result<()> {
        self.check_listener()?;
        match self.snapshot {
            _ if self.isolation.is_some() && self.check_outcome().is_ok() => self.begin().await?,
            Snapshot::Wanted if !self.in_transaction() => {
                self.snapshot = Snapshot::Open;
                self.open(Some(Isolation::RepeatableRead), true).await?;
            }
            _ => _ = self.connection().await?,
        }
        self.statements += 1;
        Ok(())
    }

    fn check<T>(&mut self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error: &Error| {
            if error.code().is_some() || error.kind() == ErrorKind::Connection {
                self.fail_step();
            }
            // These are what a table that was altered since the catalog was read leads to.
            if error.code().is_some()
                && matches!(error.kind(), ErrorKind::Database | ErrorKind::InvalidValue | ErrorKind::CheckViolation)
            {
                self.backend.forget_catalog();
            }
        })
    }
}
