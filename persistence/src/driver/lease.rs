//! A connection of sqlx's. One from an application's pool goes back only when it is clean.

use sqlx::pool::PoolConnection;
use sqlx::{Connection as _, Database, Pool, Transaction};

use super::errors;
use crate::error::{Error, ErrorKind, Result};

enum Held<D: Database> {
    Own(D::Connection),
    Pooled(PoolConnection<D>),
    /// sqlx rolls it back when it is dropped.
    Joined(Transaction<'static, D>),
}

pub(super) struct Lease<D: Database> {
    held: Option<Held<D>>,
    /// It is inside a transaction or a statement.
    pub(super) dirty: bool,
}

impl<D: Database> Lease<D> {
    pub(super) fn own(connection: D::Connection) -> Self {
        Self { held: Some(Held::Own(connection)), dirty: false }
    }

    pub(super) async fn acquire(pool: &Pool<D>) -> Result<Self> {
        Ok(Self { held: Some(Held::Pooled(pool.acquire().await.map_err(errors::of_sqlx)?)), dirty: false })
    }

    pub(super) fn join(transaction: Transaction<'static, D>) -> Self {
        Self { held: Some(Held::Joined(transaction)), dirty: false }
    }

    pub(super) fn into_transaction(mut self) -> Option<Transaction<'static, D>> {
        if let Held::Joined(transaction) = self.held.take()? { Some(transaction) } else { None }
    }

    pub(super) fn get(&mut self) -> Result<&mut D::Connection> {
        match self.held.as_mut().ok_or_else(lost)? {
            Held::Own(connection) => Ok(connection),
            Held::Pooled(connection) => Ok(connection),
            Held::Joined(transaction) => Ok(transaction),
        }
    }

    /// Closes the connection at once.
    #[cfg(feature = "postgres")]
    pub(super) fn abandon(&mut self) {
        drop(std::mem::replace(self, Self { held: None, dirty: true }));
    }

    /// Says goodbye to the server, waits until SQLite has closed its file, or rolls the application's transaction back.
    pub(super) async fn close(mut self) {
        let _ = match self.held.take() {
            Some(Held::Own(connection)) => connection.close().await,
            Some(Held::Joined(transaction)) => transaction.rollback().await,
            _ => Ok(()),
        };
    }
}

pub(super) fn lost() -> Error {
    Error::new(ErrorKind::Connection, "The connection was given up in the middle of a statement.")
}

impl<D: Database> Drop for Lease<D> {
    /// Closing rolls back. It also needs no runtime, which handing a connection back does.
    fn drop(&mut self) {
        if let Some(Held::Pooled(connection)) = self.held.take()
            && (self.dirty || tokio::runtime::Handle::try_current().is_err())
        {
            drop(connection.detach());
        }
    }
}
