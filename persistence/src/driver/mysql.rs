//! MySQL and MariaDB. Decimals, dates and times are sent as text, and sessions run in UTC and in strict mode.

pub(super) mod catalog;
mod decode;

use sqlx::mysql::{MySqlArguments, MySqlConnectOptions, MySqlDatabaseError, MySqlQueryResult};
use sqlx::{Arguments, AssertSqlSafe, Executor, MySql, MySqlConnection, MySqlPool};

use super::connection::drain;
use super::pool::{self, Address, AdoptablePool, Engines, Pool};
use super::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Parameter, Statement};
use crate::value::{SqlType, Value};

/// Outside strict mode, the server cuts a value to fit its column and only warns.
const STRICT: &str = "SET sql_mode = CONCAT(@@sql_mode, ',STRICT_ALL_TABLES')";

pub(super) async fn open(url: &str) -> Result<Pool> {
    let options: MySqlConnectOptions = pool::parse(url)?;
    let first = pool::connect(&options, &format!("MySQL at {}:{}", options.get_host(), options.get_port())).await?;
    sqlx::Connection::close(first).await.map_err(super::errors::of_sqlx)?;
    let strict = pool::options::<MySql>()
        .after_connect(|connection, _| Box::pin(async move { connection.execute(STRICT).await.map(drop) }));
    Ok(strict.connect_lazy_with(options).adopt())
}

impl AdoptablePool for MySqlPool {
    fn adopt(self) -> Pool {
        let options = self.connect_options();
        let (host, database) = (options.get_host().to_owned(), options.get_database().map(str::to_owned));
        Pool::new(Engines::MySql(self), Address { host: Some(host), port: Some(options.get_port()), database })
    }
}

pub(super) async fn run(
    connection: &mut MySqlConnection,
    statement: Statement,
    sink: &mut Option<Box<dyn Sink>>,
) -> Result<Done> {
    let text = AssertSqlSafe(statement.text);
    let results = if sink.is_none() {
        connection.fetch_many(sqlx::raw_sql(text))
    } else {
        let mut arguments = MySqlArguments::default();
        statement
            .parameters
            .iter()
            .try_for_each(|parameter| bind(&mut arguments, parameter))
            .map_err(Error::invalid_value)?;
        connection.fetch_many(sqlx::query_with(text, arguments).persistent(statement.cached))
    };
    let finished = |outcome: MySqlQueryResult, done: &mut Done| {
        done.affected += outcome.rows_affected();
        done.keys.push(outcome.last_insert_id().cast_signed());
    };
    let mut decoder = decode::Decoder::default();
    drain(results, sink, finished, |row, sink| sink.row(&mut decoder.cells(row))).await
}

fn bind(arguments: &mut MySqlArguments, parameter: &Parameter) -> Result<(), sqlx::error::BoxDynError> {
    match parameter {
        Parameter::Value(Value::Bool(value), _) => arguments.add(value),
        Parameter::Value(Value::Int(value), _) => arguments.add(value),
        Parameter::Value(Value::Float(value), _) => arguments.add(value),
        Parameter::Value(Value::Bytes(bytes), _) => arguments.add(bytes),
        Parameter::Value(Value::Uuid(bytes), _) => arguments.add(bytes.as_slice()),
        Parameter::Value(Value::Decimal(text), SqlType::UnsignedBigInt) => arguments.add(text.parse::<u64>()?),
        Parameter::Value(other, _) => arguments.add(other.as_ref().to_text().as_deref()),
        Parameter::Array(..) => Err("MySQL has no arrays".into()),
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
        1264 | 1265 | 1292 | 1366 | 1406 | 1690 => ErrorKind::InvalidValue,
        1047 | 1053 | 1153 | 1927 | 2006 | 2013 | 4031 => ErrorKind::Connection,
        _ => ErrorKind::Database,
    };
    Error::new(kind, error.message()).with_code(error.number().to_string())
}
