//! What a URL names, and how to connect to it.

use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use sqlx::ConnectOptions;
use tokio::time::timeout;

use super::link::Link;
use super::{Settings, errors};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Engine;

/// A connection that was used this recently is handed out without a test.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// Where the connections lead, as traces report it.
#[derive(Debug)]
pub(super) struct Address {
    /// Only the server can say that it is MariaDB.
    pub(super) engine: Engine,
    pub(super) host: Option<String>,
    pub(super) port: Option<u16>,
    pub(super) database: Option<String>,
}

enum Options {
    #[cfg(feature = "sqlite")]
    Sqlite(Box<super::sqlite::Target>),
    #[cfg(feature = "postgres")]
    Postgres(Box<sqlx::postgres::PgConnectOptions>),
    #[cfg(feature = "mysql")]
    MySql(Box<sqlx::mysql::MySqlConnectOptions>),
}

pub(super) struct Target {
    options: Options,
    pub(super) settings: Settings,
}

impl Target {
    pub(super) async fn of(url: &str, settings: Settings) -> Result<(Self, Address)> {
        let (options, address) = match feature(url)? {
            #[cfg(feature = "sqlite")]
            "sqlite" => {
                let target = super::sqlite::Target::of(url, &settings).await?;
                let address = super::sqlite::address(&target.options);
                (Options::Sqlite(Box::new(target)), address)
            }
            #[cfg(feature = "postgres")]
            "postgres" => {
                let options = super::postgres::secure(parse(url)?, &settings);
                let address = super::postgres::address(&options);
                (Options::Postgres(Box::new(options)), address)
            }
            #[cfg(feature = "mysql")]
            "mysql" => {
                let options = super::mysql::secure(parse(url)?, &settings);
                let address = super::mysql::address(&options);
                (Options::MySql(Box::new(options)), address)
            }
            feature => {
                let message = format!(
                    "This URL needs the `{feature}` feature of envelope-orm, which is off. Turn it on in Cargo.toml."
                );
                return Err(Error::new(ErrorKind::Configuration, message));
            }
        };
        Ok((Self { options, settings }, address))
    }

    /// Lets go of an in-memory database.
    pub(super) fn close(&self) {
        #[cfg(feature = "sqlite")]
        #[cfg_attr(not(any(feature = "mysql", feature = "postgres")), expect(irrefutable_let_patterns))]
        if let Options::Sqlite(target) = &self.options {
            target.close();
        }
    }
}

/// The feature that a URL needs. Only its scheme is ever quoted, since the rest may hold a password.
fn feature(url: &str) -> Result<&'static str> {
    let found = match url.split_once(':').map(|(scheme, _)| scheme) {
        Some("sqlite") => return Ok("sqlite"),
        Some("postgres" | "postgresql") => return Ok("postgres"),
        Some("mysql" | "mariadb") => return Ok("mysql"),
        Some(scheme) if scheme.chars().all(char::is_alphanumeric) => format!("has the unknown scheme `{scheme}`"),
        _ => "has no scheme".to_owned(),
    };
    let message = format!("The database URL {found}. Start it with `sqlite:`, `postgres://` or `mysql://`.");
    Err(Error::new(ErrorKind::Configuration, message))
}

impl Manager for Target {
    type Type = Link;
    type Error = Error;

    async fn create(&self) -> Result<Link> {
        let settings = &self.settings;
        let connect = async {
            Ok(match &self.options {
                #[cfg(feature = "sqlite")]
                Options::Sqlite(target) => Link::Sqlite(target.connect(settings).await?),
                #[cfg(feature = "postgres")]
                Options::Postgres(options) => Link::Postgres(super::postgres::connect(options, settings).await?),
                #[cfg(feature = "mysql")]
                Options::MySql(options) => Link::MySql(super::mysql::connect(options, settings).await?),
                #[cfg(not(any(feature = "sqlite", feature = "postgres", feature = "mysql")))]
                _ => unreachable!("without an engine there are no options"),
            })
        };
        timeout(settings.connect_timeout, Box::pin(connect)).await.unwrap_or_else(|_| {
            let message =
                format!("The database did not answer within {:?}. Check its address.", settings.connect_timeout);
            Err(Error::new(ErrorKind::Connection, message))
        })
    }

    async fn recycle(&self, link: &mut Link, metrics: &Metrics) -> RecycleResult<Error> {
        let is_young = metrics.age() < self.settings.max_lifetime;
        match is_young
            && (metrics.last_used() < TRUSTED_FOR
                || timeout(self.settings.connect_timeout, Box::pin(link.is_alive())).await == Ok(true))
        {
            true => Ok(()),
            false => Err(RecycleError::message("too old, or broken")),
        }
    }
}

/// Parses a URL. sqlx's own log of statements is turned off, because each has a span.
pub(super) fn parse<O: ConnectOptions>(url: &str) -> Result<O> {
    url.parse::<O>().map(O::disable_statement_logging).map_err(errors::of_sqlx)
}

pub(super) async fn connect<O: ConnectOptions<Connection: Sized>>(options: &O, target: &str) -> Result<O::Connection> {
    let refused = |error: sqlx::Error| {
        let lacks_tls = matches!(error, sqlx::Error::Tls(_)) && !cfg!(feature = "tls-rustls");
        let error = errors::of_sqlx(error).into_kind(ErrorKind::Connection).context(format!("Cannot open {target}"));
        if lacks_tls { error.advice("TLS needs the `tls-rustls` feature of envelope-orm.") } else { error }
    };
    options.connect().await.map_err(refused)
}

#[cfg(all(test, not(feature = "postgres")))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_engine_whose_feature_is_off_is_named() {
        let Err(error) = Target::of("postgres://me:s3cret@127.0.0.1/db", Settings::default()).await else {
            panic!("it was accepted")
        };
        assert_eq!(error.kind(), ErrorKind::Configuration);
        assert!(error.to_string().contains("the `postgres` feature") && !error.to_string().contains("s3cret"));
    }
}
