//! A pool of connections to whichever engine a URL names.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sqlx::pool::PoolOptions;
use sqlx::{ConnectOptions, Connection as _};

use super::connection::{Connection, Link};
use super::errors;
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Engine;

/// A connection that was used this recently is handed out without a ping.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// Where the connections lead, as traces report it.
#[derive(Debug, Default)]
pub(super) struct Address {
    pub(super) host: Option<String>,
    pub(super) port: Option<u16>,
    pub(super) database: Option<String>,
}

pub(super) enum Engines {
    #[cfg(feature = "sqlite")]
    Sqlite(super::sqlite::Pool),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgPool),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlPool),
}

pub struct Pool {
    engines: Engines,
    address: Arc<Address>,
}

/// A sqlx pool of an engine whose feature is on: `SqlitePool`, `PgPool` or `MySqlPool`.
pub trait AdoptablePool {
    #[doc(hidden)]
    fn adopt(self) -> Pool;
}

impl Pool {
    pub(super) fn new(engines: Engines, address: Address) -> Self {
        Self { engines, address: Arc::new(address) }
    }

    pub(crate) fn open(url: &str) -> BoxFuture<'_, Result<Self>> {
        Box::pin(Self::open_by_scheme(url))
    }

    async fn open_by_scheme(url: &str) -> Result<Self> {
        // Only the scheme is ever quoted, since the rest may hold a password.
        let scheme =
            url.split_once(':').map(|(scheme, _)| scheme).filter(|scheme| scheme.chars().all(char::is_alphanumeric));
        let feature = match scheme {
            Some("sqlite") => "sqlite",
            Some("postgres" | "postgresql") => "postgres",
            Some("mysql" | "mariadb") => "mysql",
            _ => {
                let found = scheme
                    .map_or_else(|| "has no scheme".to_owned(), |scheme| format!("has the unknown scheme `{scheme}`"));
                let message =
                    format!("The database URL {found}. Start it with `sqlite:`, `postgres://` or `mysql://`.");
                return Err(Error::new(ErrorKind::Configuration, message));
            }
        };
        match feature {
            #[cfg(feature = "sqlite")]
            "sqlite" => super::sqlite::open(url).await,
            #[cfg(feature = "postgres")]
            "postgres" => super::postgres::open(url).await,
            #[cfg(feature = "mysql")]
            "mysql" => super::mysql::open(url).await,
            _ => Err(Error::new(
                ErrorKind::Configuration,
                format!(
                    "This URL needs the `{feature}` feature of envelope-orm, which is off. Turn it on in Cargo.toml."
                ),
            )),
        }
    }

    /// The engine, as far as the URL tells. Only the server can say that it is MariaDB.
    pub(crate) fn engine(&self) -> Engine {
        match &self.engines {
            #[cfg(feature = "sqlite")]
            Engines::Sqlite(_) => Engine::Sqlite,
            #[cfg(feature = "postgres")]
            Engines::Postgres(_) => Engine::Postgres,
            #[cfg(feature = "mysql")]
            Engines::MySql(_) => Engine::MySql,
        }
    }

    pub(crate) fn acquire(&self, engine: Option<Engine>) -> BoxFuture<'_, Result<Connection>> {
        Box::pin(self.lease(engine))
    }

    async fn lease(&self, engine: Option<Engine>) -> Result<Connection> {
        let link = match &self.engines {
            #[cfg(feature = "sqlite")]
            Engines::Sqlite(pool) => Link::Sqlite(pool.acquire().await?),
            #[cfg(feature = "postgres")]
            Engines::Postgres(pool) => Link::Postgres(super::lease::Lease::acquire(pool).await?),
            #[cfg(feature = "mysql")]
            Engines::MySql(pool) => Link::MySql(super::lease::Lease::acquire(pool).await?),
        };
        Ok(Connection::new(link, engine.unwrap_or(self.engine()), Arc::clone(&self.address)))
    }

    pub(crate) async fn close(&self) {
        match &self.engines {
            #[cfg(feature = "sqlite")]
            Engines::Sqlite(pool) => pool.close().await,
            #[cfg(feature = "postgres")]
            Engines::Postgres(pool) => pool.close().await,
            #[cfg(feature = "mysql")]
            Engines::MySql(pool) => pool.close().await,
        }
    }
}

/// Parses a URL. sqlx's own log of statements is turned off, because each has a span.
pub(super) fn parse<O: ConnectOptions>(url: &str) -> Result<O> {
    url.parse::<O>().map(O::disable_statement_logging).map_err(errors::of_sqlx)
}

/// One connection, made outside the pool: a pool would retry a refusal until its timeout, and then hide the cause.
pub(super) async fn connect<O: ConnectOptions<Connection: Sized>>(options: &O, target: &str) -> Result<O::Connection> {
    let refused = |error: sqlx::Error| {
        errors::of_sqlx(error).into_kind(ErrorKind::Connection).context(format!("Cannot open {target}"))
    };
    options.connect().await.map_err(refused)
}

pub(super) fn options<D: sqlx::Database>() -> PoolOptions<D> {
    PoolOptions::<D>::new().test_before_acquire(false).before_acquire(|connection, age| {
        Box::pin(
            async move { if age.idle_for < TRUSTED_FOR { Ok(true) } else { connection.ping().await.map(|()| true) } },
        )
    })
}

#[cfg(all(test, not(feature = "postgres")))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_engine_whose_feature_is_off_is_named() {
        let Err(error) = Pool::open("postgres://me:s3cret@127.0.0.1/db").await else { panic!("it connected") };
        assert_eq!(error.kind(), ErrorKind::Configuration);
        assert!(error.to_string().contains("the `postgres` feature") && !error.to_string().contains("s3cret"));
    }
}
