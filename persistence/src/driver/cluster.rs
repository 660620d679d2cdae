//! The servers of one database: a primary that takes the writes, and replicas that take read-only work.
//!
//! Envelope promotes nothing. When the primary is gone or refuses writes, it asks the others which of them takes writes
//! now. A server changes its role only by breaking or refusing, so only a fresh connection is asked.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::joined::Joined;
use super::{Connection, Pool};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Engine, Sql, Statement};
use crate::value::ColumnType;

/// How long a replica that failed is left alone.
const REST: Duration = Duration::from_secs(2);

const MYSQL_TAKES_WRITES: &str = "SELECT NOT @@read_only";

/// A point in the primary's history, from [`Database::position`](crate::Database::position).
///
/// It prints as a short text and parses from that, so it can travel in a cookie or a header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(u64);

impl Position {
    /// Every replica has reached it.
    pub(crate) const START: Self = Self(0);
    /// No replica is known to have reached it.
    const END: Self = Self(i64::MAX.unsigned_abs());
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |_| Error::invalid_input("This is not the text of a `Position`. Pass it on as it was printed.");
        u64::from_str_radix(text, 16).map(Self).map_err(refuse)
    }
}

struct Server {
    pool: Pool,
    failed: Mutex<Option<Instant>>,
}

pub(crate) struct Cluster {
    servers: Vec<Server>,
    primary: AtomicUsize,
    turn: AtomicUsize,
}

impl Cluster {
    pub(crate) fn new(primary: Pool, replicas: Vec<Pool>) -> Result<Self> {
        if replicas.iter().any(|replica| replica.engine() != primary.engine() || replica.engine() == Engine::Sqlite) {
            let message = "A replica has to be a server of the primary's engine. Correct its URL, or leave it out.";
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        let servers = [primary].into_iter().chain(replicas).map(|pool| Server { pool, failed: Mutex::new(None) });
        Ok(Self { servers: servers.collect(), primary: AtomicUsize::new(0), turn: AtomicUsize::new(0) })
    }

    pub(crate) fn engine(&self) -> Engine {
        self.servers[0].pool.engine()
    }

    pub(crate) fn has_statement_timeout(&self) -> bool {
        self.servers[0].pool.has_statement_timeout()
    }

    pub(crate) fn join(&self, transaction: Joined, engine: Option<Engine>) -> Result<Connection> {
        self.servers[self.primary.load(Ordering::Relaxed)].pool.join(transaction, engine)
    }

    pub(crate) async fn primary(&self, engine: Option<Engine>) -> Result<Connection> {
        match self.servers.as_slice() {
            [only] => only.pool.acquire(engine).await,
            _ => Box::pin(self.find_primary(engine)).await,
        }
    }

    async fn find_primary(&self, engine: Option<Engine>) -> Result<Connection> {
        let known = self.primary.load(Ordering::Relaxed);
        let failure = match self.servers[known].for_writes(engine, true).await {
            Err(error) if error.kind() == ErrorKind::Connection => error,
            outcome => return outcome,
        };
        for other in (1..self.servers.len()).map(|step| (known + step) % self.servers.len()) {
            if let Ok(connection) = self.servers[other].for_writes(engine, false).await {
                if self.primary.swap(other, Ordering::Relaxed) != other {
                    tracing::warn!(server = other, "another server has become the primary");
                }
                return Ok(connection);
            }
        }
        Err(failure.advice("No other server takes writes. Bring it back, or promote a replica."))
    }

    /// A replica that has reached `position`, or else the primary.
    pub(crate) async fn replica(&self, engine: Option<Engine>, position: Position) -> Result<Connection> {
        let (primary, count) = (self.primary.load(Ordering::Relaxed), self.servers.len() - 1);
        let turn = self.turn.fetch_add(1, Ordering::Relaxed) % count.max(1);
        for step in (0..count).filter(|_| position < Position::END) {
            let server = &self.servers[(primary + 1 + (turn + step) % count) % self.servers.len()];
            let failed = || server.failed.lock().unwrap_or_else(PoisonError::into_inner);
            if failed().is_some_and(|failed| failed.elapsed() < REST) {
                continue;
            }
            match Box::pin(server.for_reads(engine, position)).await {
                Ok(Some(connection)) => return Ok(connection),
                Ok(None) => {}
                Err(_) => *failed() = Some(Instant::now()),
            }
        }
        self.primary(engine).await
    }

    pub(crate) async fn position(&self) -> Result<Position> {
        if self.servers.len() == 1 || self.engine() != Engine::Postgres {
            return Ok(Position::END);
        }
        let statement = Statement::plain("SELECT (pg_current_wal_insert_lsn() - '0/0')::int8");
        self.primary(None).await?.ask(statement).await.map(Position)
    }

    pub(crate) async fn close(&self) {
        for server in &self.servers {
            server.pool.close().await;
        }
    }
}

impl Server {
    async fn for_writes(&self, engine: Option<Engine>, is_trusted: bool) -> Result<Connection> {
        let mut connection = self.pool.acquire(engine).await?;
        let question = if connection.engine.is_mysql() { MYSQL_TAKES_WRITES } else { "SELECT NOT pg_is_in_recovery()" };
        if is_trusted && !connection.is_fresh() {
            return Ok(connection);
        }
        if connection.engine.is_mysql() {
            // A Galera node without a quorum refuses this, though it would answer the question.
            connection.control("DO 0").await?;
        }
        if connection.ask(Statement::plain(question)).await? {
            return Ok(connection);
        }
        connection.discard();
        Err(Error::new(ErrorKind::Connection, "The primary is read-only."))
    }

    /// `None` if it lags. A PostgreSQL server that is not in recovery follows no one, and may be a former primary.
    async fn for_reads(&self, engine: Option<Engine>, position: Position) -> Result<Option<Connection>> {
        let mut connection = self.pool.acquire(engine).await?;
        if connection.engine != Engine::Postgres {
            return Ok((position == Position::START).then_some(connection));
        }
        if position == Position::START && !connection.is_fresh() {
            return Ok(Some(connection));
        }
        let mut sql = Sql::new(Engine::Postgres);
        sql.push("SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() - '0/0' >= ").number(position.0);
        match connection.ask::<Option<bool>>(sql.push(" END").finish(None)).await? {
            Some(has_reached) => Ok(has_reached.then_some(connection)),
            None => {
                connection.discard();
                Err(Error::new(ErrorKind::Connection, "The server is no replica."))
            }
        }
    }
}

impl Connection {
    pub(super) async fn ask<T: ColumnType>(&mut self, statement: Statement) -> Result<T> {
        let (_, mut answers) = self.collect(statement, |row| T::from_value(row.get(0)?)).await?;
        answers.pop().ok_or_else(super::lease::lost)
    }
}
