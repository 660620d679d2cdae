//! What the sessions of one database share: its servers, its model, and what is known of its tables.

use std::collections::HashSet;
use std::sync::{Arc, PoisonError, RwLock};

use crate::driver::{AdoptableTransaction, Catalog, Cluster, Connection, Position};
use crate::error::Result;
use crate::model::Mapping;
use crate::sql::Engine;
use crate::sql::effects::Name;

/// How many plain names are remembered. SQL with values in its text has new ones without end.
const MOST_PLAIN_NAMES: usize = 10_000;

pub(crate) struct Backend {
    pub(crate) cluster: Cluster,
    pub(crate) mapping: Arc<Mapping>,
    /// Read at first use, so that tables may be created or migrated after `connect`.
    catalog: RwLock<Option<Arc<Catalog>>>,
    /// Names from raw SQL that stand for no function, view or policy.
    plain_names: RwLock<HashSet<Name>>,
}

impl Backend {
    pub(crate) fn new(cluster: Cluster, mapping: Mapping) -> Self {
        Self { cluster, mapping: Arc::new(mapping), catalog: RwLock::default(), plain_names: RwLock::default() }
    }

    /// Whether a statement may be reported as interrupted though it has committed by itself.
    pub(crate) fn interrupts(&self, engine: Engine) -> bool {
        self.cluster.has_statement_timeout() && !engine.spec().times_out_writes
    }

    fn known_engine(&self) -> Option<Engine> {
        self.known_catalog().map(|catalog| catalog.dialect.engine)
    }

    pub(crate) fn system_name(&self) -> &'static str {
        self.known_engine().unwrap_or(self.cluster.engine()).spec().system_name
    }

    pub(crate) async fn acquire(&self) -> Result<Connection> {
        self.cluster.primary(self.known_engine()).await
    }

    pub(crate) async fn acquire_for_reads(&self, after: Option<Position>) -> Result<Connection> {
        self.cluster.replica(self.known_engine(), after.unwrap_or(Position::START)).await
    }

    pub(crate) async fn join(&self, transaction: impl AdoptableTransaction) -> Result<Connection> {
        self.cluster.join(transaction.lend().await?, self.known_engine())
    }

    /// A catalog from which a table was missing is not kept, since the table may be created at any time.
    pub(crate) fn known_catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) async fn read_catalog(&self, connection: &mut Connection) -> Result<Arc<Catalog>> {
        let catalog = Arc::new(Catalog::read(connection, &self.mapping).await?);
        *self.catalog.write().unwrap_or_else(PoisonError::into_inner) =
            catalog.missing.is_empty().then(|| Arc::clone(&catalog));
        Ok(catalog)
    }

    pub(crate) fn forget_catalog(&self) {
        *self.catalog.write().unwrap_or_else(PoisonError::into_inner) = None;
        self.plain_names.write().unwrap_or_else(PoisonError::into_inner).clear();
    }

    pub(crate) fn is_plain_name(&self, name: &Name) -> bool {
        self.plain_names.read().unwrap_or_else(PoisonError::into_inner).contains(name)
    }

    pub(crate) fn add_plain_names(&self, names: impl Iterator<Item = Name>) {
        let mut known = self.plain_names.write().unwrap_or_else(PoisonError::into_inner);
        if known.len() > MOST_PLAIN_NAMES {
            known.clear();
        }
        known.extend(names);
    }
}
