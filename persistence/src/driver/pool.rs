//! A pool of connections: Envelope's own, or an application's.
//!
//! sqlx's pool pings each connection that comes back, and hands out the one that has waited longest. Envelope's does
//! neither, so a read and the commit after it use one warm connection and no further round trip.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use deadpool::managed::{self, Object, PoolError, QueueMode, WeakPool};
use futures_util::future::BoxFuture;

use super::connection::{Connection, Hold, Watch};
use super::link::{Link, Route};
use super::target::{Address, Target};
use super::{Settings, errors};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Engine;

/// The servers' codes for "too many connections" and "starting up".
const PASSING: [&str; 4] = ["53300", "57P03", "1040", "1203"];
const PAUSE: Duration = Duration::from_millis(10);

pub(super) enum Source {
    Own(managed::Pool<Target>),
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::SqlitePool),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgPool),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlPool),
}

pub struct Pool {
    source: Source,
    address: Arc<Address>,
    /// What the first connection found. Envelope's own ones each find out for themselves.
    pub(super) route: OnceLock<Route>,
    pub(crate) slow_statement: Duration,
}

/// A sqlx pool of an engine whose feature is on: `SqlitePool`, `PgPool` or `MySqlPool`.
pub trait AdoptablePool {
    #[doc(hidden)]
    fn adopt(self) -> Pool;
}

impl Pool {
    pub(super) fn new(source: Source, address: Address) -> Self {
        Self {
            source,
            address: Arc::new(address),
            route: OnceLock::new(),
            slow_statement: Settings::default().slow_statement,
        }
    }

    /// Makes no connection to a server yet.
    pub(crate) fn open<'a>(url: &'a str, settings: &'a Settings) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async {
            let (target, address) = Target::of(url, settings.clone()).await?;
            let builder = managed::Pool::builder(target).max_size(settings.max_connections as usize);
            let pool = builder.queue_mode(QueueMode::Lifo).build();
            let pool = pool.map_err(|error| Error::new(ErrorKind::Configuration, error.to_string()))?;
            tokio::spawn(close_idle(pool.weak(), settings.idle_timeout));
            Ok(Self { slow_statement: settings.slow_statement, ..Self::new(Source::Own(pool), address) })
        })
    }

    /// The engine, as far as the URL tells.
    pub(crate) fn engine(&self) -> Engine {
        self.address.engine
    }

    pub(super) fn has_statement_timeout(&self) -> bool {
        matches!(&self.source, Source::Own(pool) if pool.manager().settings.statement_timeout.is_some())
    }

    pub(crate) fn acquire(&self, engine: Option<Engine>) -> BoxFuture<'_, Result<Connection>> {
        Box::pin(async move {
            let mut hold = self.hold().await?;
            match (&mut hold, self.route.get()) {
                (Hold::Lent(link), Some(&route)) => link.follow(route),
                (Hold::Lent(link), None) => {
                    link.set_dirty(true);
                    let route = Box::pin(link.examine()).await?;
                    link.set_dirty(false);
                    let _ = self.route.set(route);
                }
                (Hold::Own(link), None) => _ = self.route.set(link.route()),
                _ => {}
            }
            Ok(self.connection(hold, engine))
        })
    }

    pub(super) fn connection(&self, hold: Hold, engine: Option<Engine>) -> Connection {
        let timeout = match &self.source {
            Source::Own(pool) if self.engine() != Engine::Sqlite => pool.manager().settings.statement_timeout,
            _ => None,
        };
        let patience = timeout.map(|timeout| timeout.saturating_mul(2).saturating_add(Duration::from_secs(1)));
        let watch = Watch { slow: self.slow_statement, patience };
        Connection::new(hold, engine.unwrap_or(self.engine()), Arc::clone(&self.address), watch)
    }

    async fn hold(&self) -> Result<Hold> {
        Ok(Hold::Lent(match &self.source {
            Source::Own(pool) => {
                let got = tokio::time::timeout(pool.manager().settings.acquire_timeout, get(pool)).await;
                return got.unwrap_or_else(|_| Err(errors::of_sqlx(sqlx::Error::PoolTimedOut))).map(Hold::Own);
            }
            #[cfg(feature = "sqlite")]
            Source::Sqlite(pool) => {
                Link::Sqlite(super::sqlite::Link::new(super::lease::Lease::acquire(pool).await?).await?)
            }
            #[cfg(feature = "postgres")]
            Source::Postgres(pool) => {
                Link::Postgres(super::postgres::Link::new(super::lease::Lease::acquire(pool).await?))
            }
            #[cfg(feature = "mysql")]
            Source::MySql(pool) => Link::MySql(super::mysql::Link::new(super::lease::Lease::acquire(pool).await?)),
        }))
    }

    pub(crate) async fn close(&self) {
        match &self.source {
            Source::Own(pool) => loop {
                for link in pool.retain(|_, _| false).removed {
                    Box::pin(link.close()).await;
                }
                pool.close();
                if pool.status().size == 0 {
                    return pool.manager().close();
                }
                tokio::time::sleep(PAUSE).await;
            },
            #[cfg(feature = "sqlite")]
            Source::Sqlite(pool) => pool.close().await,
            #[cfg(feature = "postgres")]
            Source::Postgres(pool) => pool.close().await,
            #[cfg(feature = "mysql")]
            Source::MySql(pool) => pool.close().await,
        }
    }
}

async fn get(pool: &managed::Pool<Target>) -> Result<Object<Target>> {
    let mut pause = PAUSE;
    loop {
        match pool.get().await {
            Ok(object) => return Ok(object),
            Err(PoolError::Backend(error)) if error.code().is_some_and(|code| PASSING.contains(&code)) => {
                if pause * 4 > pool.manager().settings.acquire_timeout {
                    return Err(error);
                }
                tokio::time::sleep(pause).await;
                pause *= 2;
            }
            Err(PoolError::Backend(error)) => return Err(error),
            Err(_) => return Err(Error::new(ErrorKind::Connection, "The database was closed. Connect again.")),
        }
    }
}

async fn close_idle(pool: WeakPool<Target>, idle_timeout: Duration) {
    loop {
        tokio::time::sleep((idle_timeout / 2).clamp(PAUSE, Duration::from_secs(30))).await;
        let Some(pool) = pool.upgrade() else { return };
        for link in pool.retain(|_, metrics| metrics.last_used() < idle_timeout).removed {
            link.close().await;
        }
    }
}
