//! A pool of connections together with a model.

mod structure;
#[cfg(feature = "subset")]
mod subsets;
mod transact;

use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

pub use transact::Retry;

use crate::driver::{AdoptablePool, Catalog, Connection, Pool, Settings};
use crate::error::Result;
use crate::model::{Mapping, Model};
use crate::schema;
use crate::unit_of_work::UnitOfWork;

/// A database and its entities. Clones are cheap, and share the pool.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    pool: Pool,
    mapping: Arc<Mapping>,
    /// Read at first use, so that tables may be created or migrated after `connect`.
    catalog: RwLock<Option<Arc<Catalog>>>,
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
        let (mapping, url) = (Mapping::new(&model)?, url.as_ref().to_owned());
        Self::new(Pool::open(&url, &Settings::default()).await?, &model, mapping).await
    }

    /// Checks the model, and uses a pool that the application has made.
    pub async fn from_pool(pool: impl AdoptablePool, model: Model) -> Result<Self> {
        let (pool, mapping) = (pool.adopt(), Mapping::new(&model)?);
        Self::new(pool, &model, mapping).await
    }

    async fn new(pool: Pool, model: &Model, mut mapping: Mapping) -> Result<Self> {
        let mut connection = pool.acquire(None).await?;
        if model.adopts_constraints {
            let inspection = schema::inspect_for(&mut connection, &mapping).await?;
            mapping = Mapping::adopting(model, &schema::adopt(&schema::Comparison::new(&mapping, &inspection)))?;
        }
        Ok(Self(Arc::new(Shared { pool, mapping: Arc::new(mapping), catalog: RwLock::new(None) })))
    }

    /// Starts a unit of work. It takes no connection until it needs one.
    pub fn unit_of_work(&self) -> UnitOfWork {
        UnitOfWork::new(self.clone())
    }

    /// Waits for the connections in use, and closes them all.
    pub async fn close(&self) {
        self.0.pool.close().await;
    }

    pub(crate) fn mapping(&self) -> &Arc<Mapping> {
        &self.0.mapping
    }

    pub(crate) fn system_name(&self) -> &'static str {
        self.known_catalog().map_or(self.0.pool.engine(), |catalog| catalog.dialect.engine).system_name()
    }

    pub(crate) async fn acquire(&self) -> Result<Connection> {
        self.0.pool.acquire(self.known_catalog().map(|catalog| catalog.dialect.engine)).await
    }

    /// A catalog from which a table was missing is not kept, since the table may be created at any time.
    pub(crate) fn known_catalog(&self) -> Option<Arc<Catalog>> {
        self.0.catalog.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) async fn read_catalog(&self, connection: &mut Connection) -> Result<Arc<Catalog>> {
        let catalog = Arc::new(Catalog::read(connection, &self.0.mapping).await?);
        *self.0.catalog.write().unwrap_or_else(PoisonError::into_inner) =
            catalog.missing.is_empty().then(|| Arc::clone(&catalog));
        Ok(catalog)
    }

    pub(crate) fn forget_catalog(&self) {
        *self.0.catalog.write().unwrap_or_else(PoisonError::into_inner) = None;
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entities: Vec<&str> = self.0.mapping.entities.iter().map(|entity| entity.name()).collect();
        f.debug_struct("Database").field("entities", &entities).finish_non_exhaustive()
    }
}
