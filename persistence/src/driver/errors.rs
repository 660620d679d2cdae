//! Sorts the errors of sqlx into kinds.

use sqlx::error::DatabaseError;

use crate::error::{Error, ErrorKind};

pub(super) fn of_sqlx(error: sqlx::Error) -> Error {
    let described = match &error {
        sqlx::Error::Database(error) => of_database(&**error),
        sqlx::Error::Configuration(cause) => {
            Error::new(ErrorKind::Configuration, format!("The database URL is invalid: {cause}"))
        }
        sqlx::Error::PoolTimedOut => Error::new(
            ErrorKind::Timeout,
            "No connection became free in time. Commit or drop units of work sooner, or raise `max_connections`.",
        ),
        sqlx::Error::Encode(cause) | sqlx::Error::Decode(cause) => Error::invalid_value(cause),
        other => Error::new(ErrorKind::Connection, format!("The connection to the database failed: {other}")),
    };
    described.with_source(error)
}

fn of_database(error: &dyn DatabaseError) -> Error {
    #[cfg(feature = "postgres")]
    if let Some(error) = error.try_downcast_ref() {
        return super::postgres::classify(error);
    }
    #[cfg(feature = "mysql")]
    if let Some(error) = error.try_downcast_ref() {
        return super::mysql::classify(error);
    }
    #[cfg(feature = "sqlite")]
    if let Some(code) = error.code().and_then(|code| code.parse().ok()) {
        return super::sqlite::classify(code, error.message());
    }
    Error::new(ErrorKind::Database, error.message())
}
