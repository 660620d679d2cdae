//! A pooled connection that goes back to its pool only when it is clean.

use sqlx::pool::PoolConnection;
use sqlx::{Database, Pool};

use super::errors;
use crate::error::{Error, ErrorKind, Result};

pub(super) struct Lease<D: Database> {
    connection: Option<PoolConnection<D>>,
    /// It is inside a transaction or a statement.
    pub(super) dirty: bool,
}

impl<D: Database> Lease<D> {
    pub(super) async fn acquire(pool: &Pool<D>) -> Result<Self> {
        Ok(Self { connection: Some(pool.acquire().await.map_err(errors::of_sqlx)?), dirty: false })
    }

    pub(super) fn get(&mut self) -> Result<&mut D::Connection> {
        self.connection.as_deref_mut().ok_or_else(lost)
    }
}

pub(super) fn lost() -> Error {
    Error::new(ErrorKind::Connection, "The connection was given up in the middle of a statement.")
}

impl<D: Database> Drop for Lease<D> {
    /// Closing rolls back. It also needs no runtime, which handing a connection back does.
    fn drop(&mut self) {
        if self.dirty || tokio::runtime::Handle::try_current().is_err() {
            drop(self.connection.take().map(PoolConnection::detach));
        }
    }
}
