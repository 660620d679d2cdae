//! A pool of connections together with a model.

mod builder;
mod replicas;
mod structure;
#[cfg(feature = "subset")]
mod subsets;
mod transact;

use std::fmt;
use std::sync::Arc;

pub use builder::DatabaseBuilder;
pub use transact::Retry;

use crate::driver::{AdoptablePool, Position};
use crate::error::Result;
use crate::model::{Mapping, Model};
use crate::session::Backend;
use crate::unit_of_work::{Listener, UnitOfWork};

/// A database and its entities. Clones are cheap, and share the pool.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] #[derive(Default)] struct Author { #[id] id: i64, name: String, biography: Lazy<String> }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// let db = Database::connect("sqlite::memory:", model![Author]).await?;
/// db.create_schema().await?;
/// assert_eq!(db.query::<Author>().count().await?, 0);
/// db.close().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Database {
    pub(crate) backend: Arc<Backend>,
    listeners: Arc<[Box<dyn Listener>]>,
    /// Makes its units of work read-only, on a replica that has come this far.
    pub(crate) reads_after: Option<Position>,
}

impl Database {
    /// Checks the model and connects. The URL picks the engine:
    ///
    /// | URL | Feature |
    /// |---|---|
    /// | `sqlite::memory:`, `sqlite://app.db` | `sqlite` |
    /// | `postgres://user:password@host/database` | `postgres` |
    /// | `mysql://user:password@host/database`, also `mariadb://` | `mysql` |
    ///
    /// A missing SQLite file is created, unless the URL ends in `?mode=rw` or `?mode=ro`.
    pub async fn connect(url: impl AsRef<str>, model: Model) -> Result<Self> {
        Self::builder(model).connect(url).await
    }

    /// Checks the model, and uses a pool that the application has made.
    pub async fn from_pool(pool: impl AdoptablePool, model: Model) -> Result<Self> {
        Self::builder(model).adopt(pool).await
    }

    /// Starts a unit of work. It takes no connection until it needs one.
    pub fn unit_of_work(&self) -> UnitOfWork {
        UnitOfWork::new(self.clone())
    }

    /// Waits for the connections in use, and closes them all.
    pub async fn close(&self) {
        self.backend.cluster.close().await;
    }

    pub(crate) fn mapping(&self) -> &Arc<Mapping> {
        &self.backend.mapping
    }

    pub(crate) fn listeners(&self) -> &[Box<dyn Listener>] {
        &self.listeners
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entities: Vec<&str> = self.backend.mapping.entities.iter().map(|entity| entity.name()).collect();
        f.debug_struct("Database").field("entities", &entities).finish_non_exhaustive()
    }
}
