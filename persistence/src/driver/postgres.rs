//! PostgreSQL. Values are encoded and decoded here, in the binary format, so sqlx needs none of its type features.

pub(super) mod catalog;
mod decode;
mod encode;

use sqlx::postgres::{PgArguments, PgConnectOptions, PgDatabaseError};
use sqlx::{Arguments, AssertSqlSafe, Executor, PgConnection, PgPool};

use super::connection::drain;
use super::pool::{self, Address, AdoptablePool, Engines, Pool};
use super::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Statement;

/// Seconds from 1970 to 2000, from which PostgreSQL counts.
const EPOCH: i64 = 946_684_800;

pub(super) async fn open(url: &str) -> Result<Pool> {
    let options: PgConnectOptions = pool::parse(url)?;
    let first =
        pool::connect(&options, &format!("PostgreSQL at {}:{}", options.get_host(), options.get_port())).await?;
    sqlx::Connection::close(first).await.map_err(super::errors::of_sqlx)?;
    Ok(pool::options::<sqlx::Postgres>().connect_lazy_with(options).adopt())
}

impl AdoptablePool for PgPool {
    fn adopt(self) -> Pool {
        let options = self.connect_options();
        let (host, database) = (options.get_host().to_owned(), options.get_database().map(str::to_owned));
        Pool::new(Engines::Postgres(self), Address { host: Some(host), port: Some(options.get_port()), database })
    }
}

pub(super) async fn run(
    connection: &mut PgConnection,
    statement: Statement,
    sink: &mut Option<Box<dyn Sink>>,
) -> Result<Done> {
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
    drain(
        results,
        sink,
        |outcome, done| done.affected += outcome.rows_affected(),
        |row, sink| sink.row(&mut decoder.cells(row)),
    )
    .await
}

#[cfg(feature = "subset")]
pub(super) async fn copy_out(
    connection: &mut PgConnection,
    text: &str,
    mut deliver: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    use futures_util::TryStreamExt;
    let mut rows = connection.copy_out_raw(text).await.map_err(super::errors::of_sqlx)?;
    while let Some(row) = rows.try_next().await.map_err(super::errors::of_sqlx)? {
        deliver(&row)?;
    }
    Ok(())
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
