//! MySQL and MariaDB. Decimals, dates and times are sent as text, and sessions run in UTC and in strict mode.

pub(super) mod catalog;
mod column;
mod decode;
mod timeout;

use std::sync::Arc;

use sqlx::mysql::{MySqlArguments, MySqlConnectOptions, MySqlDatabaseError, MySqlQueryResult, MySqlSslMode};
use sqlx::{Arguments, AssertSqlSafe, Connection as _, Executor, MySql, MySqlPool, Row};

use self::timeout::Timeout;
use super::connection::drain;
use super::lease::Lease;
use super::pool::{AdoptablePool, Pool, Source};
use super::settings::millis;
use super::target::{self, Address};
use super::{Done, Settings, Sink, Tls, errors};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Engine, Parameter, Statement};
use crate::value::ValueRef;

/// Outside strict mode, the server cuts a value to fit its column and only warns. The zero date has to be allowed where rows
/// have it already, and Envelope writes it nowhere else. `TRADITIONAL` would forbid it again.
const SESSION: &str = "SET sql_mode = CONCAT(REPLACE(REPLACE(@@sql_mode, 'NO_ZERO_DATE', ''), 'TRADITIONAL', ''), \
                       ',STRICT_ALL_TABLES'), autocommit = 1";
const VARIABLES: &str = "SHOW VARIABLES WHERE Variable_name IN ('auto_increment_increment', 'wsrep_on', 'version', 'pseudo_thread_id', 'server_uuid')";

const CANNOT_PREPARE: &str = "1295";

/// How many parameters the large statements that a connection keeps prepared may have together.
const MOST_KEPT: usize = 1 << 16;

pub(super) struct Link {
    lease: Lease<MySql>,
    /// Galera changes it when a node comes or goes.
    pub(super) key_step: Option<i64>,
    /// The text and the number of parameters of each large insert that is kept. `None` if the connection is only lent.
    kept: Option<Vec<(String, usize)>>,
    /// MySQL's own timeout ends only reads.
    timeout: Option<Arc<Timeout>>,
}

pub(super) fn secure(mut options: MySqlConnectOptions, settings: &Settings) -> MySqlConnectOptions {
    if let Some(path) = &settings.root_certificate {
        options = options.ssl_ca(path);
    }
    match settings.tls {
        None => options,
        Some(Tls::Disabled) => options.ssl_mode(MySqlSslMode::Disabled),
        Some(Tls::Preferred) => options.ssl_mode(MySqlSslMode::Preferred),
        Some(Tls::Required) => options.ssl_mode(MySqlSslMode::Required),
        Some(Tls::Verified) => options.ssl_mode(MySqlSslMode::VerifyIdentity),
    }
}

/// Further assignments for `SET`. MariaDB and MySQL each pass over the other's comment.
fn timeouts(settings: &Settings) -> String {
    let lock = settings.lock_timeout.map(|timeout| millis(timeout).div_ceil(1000));
    let lock = lock.map(|seconds| format!(", innodb_lock_wait_timeout = {seconds}, lock_wait_timeout = {seconds}"));
    let statement = settings.statement_timeout.map(millis).map(|millis| {
        format!(
            " /*M! , max_statement_time = {} */ /*!50708 , max_execution_time = {millis} */",
            f64::from(millis) / 1000.0
        )
    });
    lock.into_iter().chain(statement).collect()
}

pub(super) async fn connect(options: &MySqlConnectOptions, settings: &Settings) -> Result<Link> {
    let target = format!("MySQL at {}:{}", options.get_host(), options.get_port());
    let mut connection = target::connect(options, &target).await?;
    let text = format!("{SESSION}{}; {VARIABLES}", timeouts(settings));
    let rows = connection.fetch_all(AssertSqlSafe(text)).await.map_err(errors::of_sqlx)?;
    let variable = |name: &str| -> Option<String> {
        let row = rows.iter().find(|row| row.try_get_unchecked(0).is_ok_and(|own: &str| own == name))?;
        row.try_get_unchecked(1).ok()
    };
    let version = variable("version").unwrap_or_default();
    let engine = engine_of(&version);
    engine.check_version(&version)?;
    let is_clustered = variable("wsrep_on").is_some_and(|value| value == "ON");
    let timeout = settings.statement_timeout.filter(|_| !engine.spec().times_out_writes).and_then(|limit| {
        let (session, server) = (variable("pseudo_thread_id")?.parse().ok()?, variable("server_uuid")?);
        Some(Arc::new(Timeout { limit, options: options.clone(), session, server }))
    });
    Ok(Link {
        lease: Lease::own(connection),
        key_step: variable("auto_increment_increment").and_then(|step| step.parse().ok()).filter(|_| !is_clustered),
        kept: settings.short_cuts.then(Vec::new),
        timeout,
    })
}

fn engine_of(version: &str) -> Engine {
    if version.contains("MariaDB") { Engine::MariaDb } else { Engine::MySql }
}

pub(super) fn address(options: &MySqlConnectOptions) -> Address {
    let (host, database) = (Some(options.get_host().to_owned()), options.get_database().map(str::to_owned));
    Address { engine: Engine::MySql, host, port: Some(options.get_port()), database }
}

impl AdoptablePool for MySqlPool {
    fn adopt(self) -> Pool {
        let address = address(&self.connect_options());
        Pool::new(Source::MySql(self), address)
    }
}

impl Link {
    pub(super) fn new(lease: Lease<MySql>) -> Self {
        Self { lease, key_step: None, kept: None, timeout: None }
    }

    pub(super) async fn check_version(&mut self) -> Result<()> {
        let row = self.lease.get()?.fetch_one("SELECT VERSION()").await.map_err(errors::of_sqlx)?;
        let version: &str = row.try_get_unchecked(0).unwrap_or_default();
        engine_of(version).check_version(version)
    }

    pub(super) fn is_lost(&mut self) -> bool {
        self.lease.get().is_err()
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        self.lease.dirty = dirty;
    }

    pub(super) fn into_lease(self) -> Option<Lease<MySql>> {
        Some(self.lease)
    }

    pub(super) async fn run(
        &mut self,
        statement: Statement,
        sink: &mut Option<Box<dyn Sink>>,
        in_transaction: bool,
    ) -> Result<Done> {
        // Raw SQL may change the step.
        if statement.table.is_none() && sink.is_some() && !statement.operation().eq_ignore_ascii_case("SELECT") {
            self.key_step = None;
        }
        // What a transaction has not committed can be taken back, even if it was stopped too late.
        match self.timeout.clone().filter(|_| in_transaction && sink.as_ref().is_some_and(|sink| !sink.is_stream())) {
            Some(timeout) => Box::pin(timeout.watch(self.send(statement, sink))).await,
            None => self.send(statement, sink).await,
        }
    }

    async fn send(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        let is_bare = statement.table.is_none() && sink.is_some() && statement.parameter_count() == 0;
        let text = is_bare.then(|| statement.text.clone());
        match (self.send_as_it_is(statement, sink).await, text) {
            // MySQL cannot prepare some statements, such as `CREATE TRIGGER`. Rows in its text format are not decoded.
            (Err(error), Some(text)) if error.code() == Some(CANNOT_PREPARE) => {
                let results = self.lease.get()?.fetch_many(sqlx::raw_sql(AssertSqlSafe(text)));
                let refuse = |_: &_, _: &mut dyn Sink| Err(Error::new(ErrorKind::Unsupported, error.to_string()));
                drain(results, sink, note_outcome, refuse).await
            }
            (sent, _) => sent,
        }
    }

    async fn send_as_it_is(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        let (cached, connection) = (statement.cached || self.keeps(&statement).await?, self.lease.get()?);
        let (count, text) = (statement.parameter_count(), AssertSqlSafe(statement.text));
        let results = if sink.is_none() {
            connection.fetch_many(sqlx::raw_sql(text))
        } else {
            let mut arguments = MySqlArguments::default();
            arguments.reserve(count, 8 * count);
            for parameter in &statement.parameters {
                bind(&mut arguments, parameter).map_err(Error::invalid_value)?;
            }
            statement
                .packed
                .iter()
                .try_for_each(|value| bind_value(&mut arguments, value))
                .map_err(Error::invalid_value)?;
            connection.fetch_many(sqlx::query_with(text, arguments).persistent(cached))
        };
        let mut decoder = decode::Decoder::default();
        drain(results, sink, note_outcome, |row, sink| sink.row(&mut decoder.cells(row))).await
    }

    /// An import repeats one size of batch, and preparing that costs half as much as running it. But it takes the
    /// server's memory, so only few are kept.
    async fn keeps(&mut self, statement: &Statement) -> Result<bool> {
        let Some(kept) = self.kept.as_mut().filter(|_| statement.rows > 1) else { return Ok(false) };
        if kept.iter().all(|(text, _)| *text != statement.text) {
            if kept.iter().map(|(_, size)| size).sum::<usize>() + statement.parameter_count() > MOST_KEPT {
                kept.clear();
                self.lease.get()?.clear_cached_statements().await.map_err(errors::of_sqlx)?;
            }
            kept.push((statement.text.clone(), statement.parameter_count()));
        }
        Ok(true)
    }
}

fn note_outcome(outcome: MySqlQueryResult, done: &mut Done) {
    done.affected += outcome.rows_affected();
    done.keys.push(outcome.last_insert_id().cast_signed());
}

fn bind(arguments: &mut MySqlArguments, parameter: &Parameter) -> Result<(), sqlx::error::BoxDynError> {
    match parameter {
        Parameter::Value(value, _) => bind_value(arguments, value.as_ref()),
        Parameter::Array(..) => Err("MySQL has no arrays".into()),
    }
}

#[inline]
fn bind_value(arguments: &mut MySqlArguments, value: ValueRef<'_>) -> Result<(), sqlx::error::BoxDynError> {
    match value {
        ValueRef::Bool(value) => arguments.add(value),
        ValueRef::Int(value) => arguments.add(value),
        ValueRef::Float(value) => arguments.add(value),
        ValueRef::Text(text) => arguments.add(text),
        ValueRef::Bytes(bytes) => arguments.add(bytes),
        ValueRef::Uuid(bytes) => arguments.add(bytes.as_slice()),
        // Compared with text, an integer column would be rounded to a float, and `BIT` would take its bytes.
        ValueRef::Decimal(text) => match text.parse::<u64>() {
            Ok(number) if number > i64::MAX.unsigned_abs() => arguments.add(number),
            _ => arguments.add(text),
        },
        other => arguments.add(other.to_text().as_deref()),
    }
}

pub(super) fn classify(error: &MySqlDatabaseError) -> Error {
    let kind = match error.number() {
        1022 | 1062 | 1586 | 1761 | 1762 => ErrorKind::UniqueViolation,
        1216 | 1217 | 1451 | 1452 => ErrorKind::ForeignKeyViolation,
        1048 | 1364 => ErrorKind::NotNullViolation,
        3819 | 4025 => ErrorKind::CheckViolation,
        1213 => ErrorKind::Deadlock,
        // MariaDB's snapshot isolation, and TiDB's write conflict.
        1020 | 9007 => ErrorKind::SerializationFailure,
        1205 | 1969 | 3024 | 3572 => ErrorKind::Timeout,
        1264 | 1265 | 1292 | 1366 | 1406 | 1416 | 1690 | 3140 | 3141 | 3157 | 3988 => ErrorKind::InvalidValue,
        // After 1180, Galera may have passed the commit on.
        1047 | 1053 | 1153 | 1180 | 1927 | 2006 | 2013 | 4031 => ErrorKind::Connection,
        _ => ErrorKind::Database,
    };
    Error::new(kind, error.message()).with_code(error.number().to_string())
}
