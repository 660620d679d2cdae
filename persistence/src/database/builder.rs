//! The options of a database.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Database;
use crate::driver::{AdoptablePool, Cluster, Pool, Settings, Tls};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Mapping, Model};
use crate::schema;
use crate::session::Backend;
use crate::unit_of_work::Listener;

/// A model with options, which becomes a [`Database`] when it connects.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # use std::time::Duration;
/// # #[entity] struct Note { #[id] id: i64 }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// let db = Database::builder(model![Note])
///     .max_connections(20)
///     .statement_timeout(Duration::from_secs(5))
///     .connect("sqlite::memory:")
///     .await?;
/// # Ok(()) }
/// ```
#[must_use = "a builder does nothing until it connects"]
pub struct DatabaseBuilder {
    model: Model,
    settings: Settings,
    replicas: Vec<String>,
    listeners: Vec<Box<dyn Listener>>,
}

impl Database {
    /// Starts a database with other options than those of [`connect`](Self::connect).
    pub fn builder(model: Model) -> DatabaseBuilder {
        DatabaseBuilder { model, settings: Settings::default(), replicas: Vec::new(), listeners: Vec::new() }
    }
}

impl DatabaseBuilder {
    /// The most connections to each server. 10 by default. Keep the sum over all processes below the server's limit.
    pub fn max_connections(mut self, count: u32) -> Self {
        self.settings.max_connections = count;
        self
    }

    /// How long a call waits for a connection before it fails with [`Timeout`](ErrorKind::Timeout). 30 seconds by default.
    /// Lower it to shed load sooner.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.settings.acquire_timeout = timeout;
        self
    }

    /// How long a server may take to accept a connection. 10 seconds by default. Lower it to reach a promoted replica sooner.
    /// With replicas it is at most half of [`acquire_timeout`](Self::acquire_timeout).
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.settings.connect_timeout = timeout;
        self
    }

    /// When a connection that nobody uses is closed. After 10 minutes by default. Keep it below that of any proxy.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = timeout;
        self
    }

    /// The age at which a connection is replaced. 30 minutes by default.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.max_lifetime = lifetime;
        self
    }

    /// Makes the engine end a statement that runs longer, with [`Timeout`](ErrorKind::Timeout). By default the server's own
    /// setting holds. A server that is silent for twice as long and a second more counts as lost.
    pub fn statement_timeout(mut self, timeout: Duration) -> Self {
        self.settings.statement_timeout = Some(timeout);
        self
    }

    /// How long a statement waits for a lock. By default that is the server's own setting, and 5 seconds on SQLite. MySQL
    /// rounds it up to seconds.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.settings.lock_timeout = Some(timeout);
        self
    }

    /// Overrides the URL's `sslmode`, whose default is [`Preferred`](Tls::Preferred). Across a network, use
    /// [`Verified`](Tls::Verified).
    pub fn tls(mut self, tls: Tls) -> Self {
        self.settings.tls = Some(tls);
        self
    }

    /// A PEM file with an authority to trust, besides the public ones.
    pub fn tls_root_certificate(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.root_certificate = Some(path.into());
        self
    }

    /// A statement that takes this long gets a warning in the trace. 1 second by default, and `Duration::MAX` for never.
    pub fn slow_statement(mut self, threshold: Duration) -> Self {
        self.settings.slow_statement = threshold;
        self
    }

    /// Adds another server of the same database. It takes [read-only](Database::read_only) work. If the primary is gone or
    /// read-only and this one is not, it takes the writes too, so set `read_only` on MySQL's asynchronous replicas.
    pub fn replica(mut self, url: impl Into<String>) -> Self {
        self.replicas.push(url.into());
        self
    }

    /// Adds a listener to every unit of work. Listeners are called in the order in which they were added.
    pub fn listener(mut self, listener: impl Listener) -> Self {
        self.listeners.push(Box::new(listener));
        self
    }

    /// Makes every read and write take the general path, so that tests can compare the two.
    #[cfg(feature = "_testing")]
    #[doc(hidden)]
    pub fn without_short_cuts(mut self) -> Self {
        self.settings.short_cuts = false;
        self
    }

    /// Checks the model, and connects as [`Database::connect`] does.
    pub async fn connect(mut self, url: impl AsRef<str>) -> Result<Database> {
        let (mapping, url) = (Mapping::new(&self.model)?, url.as_ref().to_owned());
        if self.settings.max_connections == 0 {
            return Err(Error::new(ErrorKind::Configuration, "`max_connections` has to be at least 1."));
        }
        if !self.replicas.is_empty() {
            // A silent server has to fail as one, before the wait for a connection ends as if the pool were exhausted.
            self.settings.connect_timeout = self.settings.connect_timeout.min(self.settings.acquire_timeout / 2);
        }
        let primary = Pool::open(&url, &self.settings).await?;
        self.build(primary, mapping).await
    }

    /// Checks the model, and uses a pool that the application has made. That has its own options, so only
    /// [`slow_statement`](Self::slow_statement) and [`listener`](Self::listener) can go with it.
    pub async fn adopt(self, pool: impl AdoptablePool) -> Result<Database> {
        let (mut pool, slow_statement) = (pool.adopt(), self.settings.slow_statement);
        if self.settings != (Settings { slow_statement, ..Settings::default() }) || !self.replicas.is_empty() {
            let message = "An adopted pool keeps its own size, timeouts and TLS, and has no replicas. Set those on the pool, \
                           or use `connect`.";
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        pool.slow_statement = slow_statement;
        let mapping = Mapping::new(&self.model)?;
        self.build(pool, mapping).await
    }

    async fn build(self, primary: Pool, mut mapping: Mapping) -> Result<Database> {
        let mut replicas = Vec::new();
        for url in &self.replicas {
            replicas.push(Pool::open(url, &self.settings).await?);
        }
        let cluster = Cluster::new(primary, replicas)?;
        let mut connection = cluster.primary(None).await?;
        if self.model.adopts_constraints {
            let inspection = Box::pin(schema::inspect_for(&mut connection, &mapping)).await?;
            mapping = Mapping::adopting(&self.model, &schema::adopt(&schema::Comparison::new(&mapping, &inspection)))?;
        }
        mapping.avoids_short_cuts = !self.settings.short_cuts;
        Ok(Database {
            backend: Arc::new(Backend::new(cluster, mapping)),
            listeners: self.listeners.into(),
            reads_after: None,
        })
    }
}

/// The replicas' URLs stay out, since they may hold passwords.
impl fmt::Debug for DatabaseBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DatabaseBuilder")
            .field("model", &self.model)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
