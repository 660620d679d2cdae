//! A pool of connections together with a model.

mod builder;
mod replicas;
mod structure;
#[cfg(feature = "subset")]
mod subsets;
mod transact;

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

pub use builder::DatabaseBuilder;
pub use transact::Retry;

use crate::driver::{AdoptablePool, AdoptableTransaction, Catalog, Cluster, Connection, Position};
use crate::error::Result;
use crate::model::{Mapping, Model};
use crate::sql::Engine;
use crate::sql::effects::Name;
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
    shared: Arc<Shared>,
    /// Makes its units of work read-only, on a replica that has come this far.
    pub(crate) reads_after: Option<Position>,
}

struct Shared {
    cluster: Cluster,
    listeners: Vec<Box<dyn Listener>>,
    mapping: Arc<Mapping>,
    /// Read at first use, so that tables may be created or migrated after `connect`.
    catalog: RwLock<Option<Arc<Catalog>>>,
    /// Names from raw SQL that stand for no function, view or policy.
    plain_names: RwLock<HashSet<Name>>,
}

/// How many plain names are remembered. SQL with values in its text has new ones without end.
const MOST_PLAIN_NAMES: usize = 10_000;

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
        self.shared.cluster.close().await;
    }

    pub(crate) fn mapping(&self) -> &Arc<Mapping> {
        &self.shared.mapping
    }

    pub(crate) fn listeners(&self) -> &[Box<dyn Listener>] {
        &self.shared.listeners
    }

    /// Whether a statement may be reported as interrupted though it has committed by itself.
    pub(crate) fn interrupts(&self, engine: Engine) -> bool {
        self.shared.cluster.has_statement_timeout() && !engine.spec().times_out_writes
    }

    fn known_engine(&self) -> Option<Engine> {
        self.known_catalog().map(|catalog| catalog.dialect.engine)
    }

    pub(crate) fn system_name(&self) -> &'static str {
        self.known_engine().unwrap_or(self.shared.cluster.engine()).spec().system_name
    }

    pub(crate) async fn acquire(&self) -> Result<Connection> {
        self.shared.cluster.primary(self.known_engine()).await
    }

    pub(crate) async fn acquire_for_reads(&self) -> Result<Connection> {
        self.shared.cluster.replica(self.known_engine(), self.reads_after.unwrap_or(Position::START)).await
    }

    pub(crate) async fn join(&self, transaction: impl AdoptableTransaction) -> Result<Connection> {
        self.shared.cluster.join(transaction.lend().await?, self.known_engine())
    }

    /// A catalog from which a table was missing is not kept, since the table may be created at any time.
    pub(crate) fn known_catalog(&self) -> Option<Arc<Catalog>> {
        self.shared.catalog.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) async fn read_catalog(&self, connection: &mut Connection) -> Result<Arc<Catalog>> {
        let catalog = Arc::new(Catalog::read(connection, &self.shared.mapping).await?);
        *self.shared.catalog.write().unwrap_or_else(PoisonError::into_inner) =
            catalog.missing.is_empty().then(|| Arc::clone(&catalog));
        Ok(catalog)
    }

    pub(crate) fn forget_catalog(&self) {
        *self.shared.catalog.write().unwrap_or_else(PoisonError::into_inner) = None;
        self.shared.plain_names.write().unwrap_or_else(PoisonError::into_inner).clear();
    }

    pub(crate) fn is_plain_name(&self, name: &Name) -> bool {
        self.shared.plain_names.read().unwrap_or_else(PoisonError::into_inner).contains(name)
    }

    pub(crate) fn add_plain_names(&self, names: impl Iterator<Item = Name>) {
        let mut known = self.shared.plain_names.write().unwrap_or_else(PoisonError::into_inner);
        if known.len() > MOST_PLAIN_NAMES {
            known.clear();
        }
        known.extend(names);
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entities: Vec<&str> = self.shared.mapping.entities.iter().map(|entity| entity.name()).collect();
        f.debug_struct("Database").field("entities", &entities).finish_non_exhaustive()
    }
}
