//! PostgreSQL. Values are encoded and decoded here, in the binary format, so sqlx needs none of its type features.

pub(super) mod catalog;
mod copy;
mod decode;
mod encode;
mod pooler;

use std::time::Duration;

use sqlx::postgres::{PgArguments, PgConnectOptions, PgDatabaseError, PgQueryResult, PgSslMode};
use sqlx::{Arguments, AssertSqlSafe, Executor, PgPool, Postgres, Row};

use super::connection::drain;
use super::lease::Lease;
use super::link::Route;
use super::pool::{AdoptablePool, Pool, Source};
use super::settings::millis;
use super::target::{self, Address};
use super::{Done, Settings, Sink, Tls, errors};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Engine, Statement};

/// Seconds from 1970 to 2000, from which PostgreSQL counts.
const EPOCH: i64 = 946_684_800;

pub(super) struct Link {
    lease: Lease<Postgres>,
    /// `None` where the connection is only lent, or the server merely speaks PostgreSQL's protocol.
    copies: Option<copy::Copies>,
    pub(super) route: Route,
    /// Behind a pooler, the timeouts as statements that follow each `BEGIN`. Those of the session would reach other clients.
    pub(super) local_settings: String,
}

pub(super) fn secure(mut options: PgConnectOptions, settings: &Settings) -> PgConnectOptions {
    if let Some(path) = &settings.root_certificate {
        options = options.ssl_root_cert(path);
    }
    match settings.tls {
        None => options,
        Some(Tls::Disabled) => options.ssl_mode(PgSslMode::Disable),
        Some(Tls::Preferred) => options.ssl_mode(PgSslMode::Prefer),
        Some(Tls::Required) => options.ssl_mode(PgSslMode::Require),
        Some(Tls::Verified) => options.ssl_mode(PgSslMode::VerifyFull),
    }
}

pub(super) async fn connect(options: &PgConnectOptions, settings: &Settings) -> Result<Link> {
    let target = format!("PostgreSQL at {}:{}", options.get_host(), options.get_port());
    let connection = match target::connect(options, &target).await {
        // PgBouncer refuses a parameter that it does not know. The server's default prints floats exactly too.
        Err(error) if error.to_string().contains("extra_float_digits") => {
            target::connect(&options.clone().extra_float_digits(None), &target).await?
        }
        connection => connection?,
    };
    let mut link = Link::new(Lease::own(connection));
    let is_genuine = link.greet().await?;
    link.copies = (is_genuine && settings.short_cuts).then(copy::Copies::default);
    let scope = if link.route == Route::Direct { "SESSION" } else { "LOCAL" };
    let timeouts = [("statement_timeout", settings.statement_timeout), ("lock_timeout", settings.lock_timeout)];
    let set = |(name, timeout): (&str, Option<Duration>)| Some(format!("; SET {scope} {name} = {}", millis(timeout?)));
    let timeouts: String = timeouts.into_iter().filter_map(set).collect();
    if link.route != Route::Direct {
        link.local_settings = timeouts;
    } else if !timeouts.is_empty() {
        link.control(timeouts).await?;
    }
    Ok(link)
}

pub(super) fn address(options: &PgConnectOptions) -> Address {
    let (host, database) = (Some(options.get_host().to_owned()), options.get_database().map(str::to_owned));
    Address { engine: Engine::Postgres, host, port: Some(options.get_port()), database }
}

impl AdoptablePool for PgPool {
    fn adopt(self) -> Pool {
        let address = address(&self.connect_options());
        Pool::new(Source::Postgres(self), address)
    }
}

impl Link {
    pub(super) fn new(lease: Lease<Postgres>) -> Self {
        Self { lease, copies: None, route: Route::Direct, local_settings: String::new() }
    }

    pub(super) async fn examine(&mut self) -> Result<Route> {
        self.greet().await.map(|_| self.route)
    }

    /// Checks the version and finds the route. Returns whether the server is PostgreSQL itself.
    async fn greet(&mut self) -> Result<bool> {
        let connection = self.lease.get()?;
        let text = format!("SELECT version(), current_setting('server_version'), {}", pooler::IS_DIRECT);
        let row = connection.fetch_one(sqlx::raw_sql(AssertSqlSafe(text))).await.map_err(errors::of_sqlx)?;
        let text = |cell: usize| row.try_get_unchecked::<&str, _>(cell).unwrap_or_default();
        Engine::Postgres.check_version(text(1))?;
        let is_genuine = text(0).starts_with("PostgreSQL");
        if is_genuine && text(2) != "t" {
            self.route = pooler::examine(connection).await?;
        }
        Ok(is_genuine)
    }

    async fn control(&mut self, text: impl Into<String>) -> Result<()> {
        self.send(Statement::plain(text), &mut None).await.map(drop)
    }

    pub(super) fn is_lost(&mut self) -> bool {
        self.lease.get().is_err()
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        self.lease.dirty = dirty;
    }

    pub(super) fn into_lease(self) -> Option<Lease<Postgres>> {
        Some(self.lease)
    }

    pub(super) async fn run(
        &mut self,
        mut statement: Statement,
        sink: &mut Option<Box<dyn Sink>>,
        in_transaction: bool,
    ) -> Result<Done> {
        let Route::Pooled { keeps_statements } = self.route else { return self.send(statement, sink).await };
        statement.cached &= keeps_statements;
        // Text without a result is sent in one message, which no pooler can divide.
        let is_safe = in_transaction || sink.is_none() || statement.cached && self.local_settings.is_empty();
        if is_safe { Box::pin(self.send(statement, sink)).await } else { Box::pin(self.enclose(statement, sink)).await }
    }

    /// Runs a statement in a transaction of its own, which keeps a pooler from changing the session under it.
    async fn enclose(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        self.control(format!("BEGIN{}", self.local_settings)).await.inspect_err(|_| self.lease.abandon())?;
        match self.send(statement, sink).await {
            Ok(done) => self.control("COMMIT").await.map(|()| done),
            Err(error) => {
                if error.kind() == ErrorKind::Connection || self.control("ROLLBACK").await.is_err() {
                    self.lease.abandon();
                }
                Err(error)
            }
        }
    }

    async fn send(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        let (connection, copies) = (self.lease.get()?, self.copies.as_mut().filter(|_| copy::suits(&statement)));
        let candidate = copies.is_some().then(|| statement.text.clone());
        if let Some((copies, sink)) = copies.zip(sink.as_deref_mut())
            && let Some(done) = copies.read(connection, &statement.text, sink).await
        {
            // After a COPY that the server refused, sqlx would take each answer for that of the next statement.
            return done.inspect_err(|error| error.code().into_iter().for_each(|_| self.lease.abandon()));
        }
        let text = AssertSqlSafe(statement.text);
        let results = if sink.is_none() {
            connection.fetch_many(sqlx::raw_sql(text))
        } else {
            let mut arguments = PgArguments::default();
            for parameter in &statement.parameters {
                arguments.add(parameter).map_err(Error::invalid_value)?;
            }
            connection.fetch_many(sqlx::query_with(text, arguments).persistent(statement.cached))
        };
        let mut decoder = decode::Decoder::default();
        let finished = |outcome: PgQueryResult, done: &mut Done| done.affected += outcome.rows_affected();
        let done = drain(results, sink, finished, |row, sink| sink.row(&mut decoder.cells(row))).await?;
        if let Some((copies, text)) = self.copies.as_mut().zip(candidate) {
            copies.note(text, done.affected, decoder.types);
        }
        Ok(done)
    }

    #[cfg(feature = "subset")]
    pub(super) async fn copy_out(&mut self, text: &str, mut deliver: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        use futures_util::TryStreamExt;

        let mut rows = self.lease.get()?.copy_out_raw(text).await.map_err(errors::of_sqlx)?;
        while let Some(row) = rows.try_next().await.map_err(errors::of_sqlx)? {
            deliver(&row)?;
        }
        Ok(())
    }
}

pub(super) fn classify(error: &PgDatabaseError) -> Error {
    let kind = match error.code() {
        "23505" => ErrorKind::UniqueViolation,
        "23503" | "23001" => ErrorKind::ForeignKeyViolation,
        "23502" => ErrorKind::NotNullViolation,
        "23514" => ErrorKind::CheckViolation,
        "40P01" => ErrorKind::Deadlock,
        "40001" => ErrorKind::SerializationFailure,
        "55P03" | "57014" => ErrorKind::Timeout,
        "0A000" => ErrorKind::Unsupported,
        code if code.starts_with("22") => ErrorKind::InvalidValue,
        // After 40003 the server itself does not know whether the statement took effect.
        code if code.starts_with("08") || code.starts_with("57P") || matches!(code, "40003" | "25P03") => {
            ErrorKind::Connection
        }
        _ => ErrorKind::Database,
    };
    let detail =
        error.detail().filter(|_| kind != ErrorKind::Deadlock).map(|detail| format!(". {detail}")).unwrap_or_default();
    Error::new(kind, format!("{}{detail}", error.message())).with_code(error.code())
}
