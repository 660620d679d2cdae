//! Pools, connections and transactions, on sqlx.
//!
//! Transactions are begun and ended with plain statements. A connection that is dropped inside one, or in the middle
//! of a statement, is closed instead of returned, so no cancelled future can leave a transaction open in the pool.
//!
//! sqlx's futures are boxed here. The compiler limits how deeply futures nest, and would count them against the
//! application's.

mod catalog;
mod cluster;
mod connection;
mod errors;
mod joined;
mod lease;
mod link;
#[cfg(feature = "mysql")]
mod mysql;
mod pool;
#[cfg(feature = "postgres")]
mod postgres;
mod settings;
mod spellings;
#[cfg(feature = "sqlite")]
mod sqlite;
mod target;

use std::any::Any;

use futures_util::future::BoxFuture;

pub(crate) use catalog::Catalog;
pub(crate) use cluster::Cluster;
pub use cluster::Position;
pub(crate) use connection::{Connection, Sent};
pub use joined::AdoptableTransaction;
pub use pool::AdoptablePool;
pub(crate) use pool::Pool;
pub(crate) use settings::Settings;
pub use settings::Tls;

use crate::error::Result;
use crate::model::Row;

/// Receives the rows of a statement. It is owned, because SQLite's rows are decoded on another thread.
pub(crate) trait Sink: Any + Send {
    fn row(&mut self, row: &mut dyn Row) -> Result<()>;

    /// Whether the application decides how fast the rows are read.
    fn is_stream(&self) -> bool {
        false
    }

    /// Something that a stream has to wait for before the next row. If it fails, the statement is abandoned.
    fn pause(&mut self) -> Option<BoxFuture<'_, Result<()>>> {
        None
    }
}

/// What a statement did.
#[derive(Debug, Default)]
pub(crate) struct Done {
    /// The rows that it found, whether or not they changed.
    pub(crate) affected: u64,
    /// SQLite's key for each run of an insert, or MySQL's for its first row.
    pub(crate) keys: Vec<i64>,
}
