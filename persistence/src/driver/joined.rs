//! An application's sqlx transaction, as a connection for the time of one commit.
//!
//! It is taken by value, so a future that is dropped halfway rolls it back and cannot leave half a commit in it.

use futures_util::future::BoxFuture;
use sqlx::Transaction;

use super::connection::Hold;
use super::lease::{self, Lease};
use super::link::Link;
use super::{Connection, Pool};
use crate::error::{Error, Result};
use crate::sql::Engine;

/// A sqlx transaction that was begun on a pool, of an engine whose feature is on.
pub trait AdoptableTransaction: Sized + Send + 'static {
    #[doc(hidden)]
    fn lend(self) -> BoxFuture<'static, Result<Joined>>;

    #[doc(hidden)]
    fn take_back(joined: Joined) -> Option<Self>;
}

pub struct Joined(Engine, Link);

macro_rules! transactions {
    ($($feature:literal $engine:ident, |$lease:ident| $link:expr;)*) => {$(
        #[cfg(feature = $feature)]
        impl AdoptableTransaction for Transaction<'static, sqlx::$engine> {
            fn lend(self) -> BoxFuture<'static, Result<Joined>> {
                let $lease = Lease::join(self);
                Box::pin(async { Ok(Joined(Engine::$engine, Link::$engine($link))) })
            }

            #[allow(irrefutable_let_patterns, reason = "there may be just one engine")]
            fn take_back(joined: Joined) -> Option<Self> {
                if let Link::$engine(link) = joined.1 { link.into_lease()?.into_transaction() } else { None }
            }
        }
    )*};
}

transactions! {
    "sqlite" Sqlite, |lease| super::sqlite::Link::new(lease).await?;
    "postgres" Postgres, |lease| super::postgres::Link::new(lease);
    "mysql" MySql, |lease| super::mysql::Link::new(lease);
}

impl Pool {
    pub(super) fn join(&self, Joined(given, mut link): Joined, engine: Option<Engine>) -> Result<Connection> {
        if given != self.engine() {
            let (given, own) = (given.spec().system_name, self.engine().spec().system_name);
            return Err(Error::invalid_operation(format!(
                "The transaction is one of {given}, and this database is {own}. Begin it on the same database."
            )));
        }
        self.route.get().into_iter().for_each(|&route| link.follow(route));
        Ok(self.connection(Hold::Joined(link), engine))
    }
}

impl Connection {
    pub(crate) fn into_transaction<X: AdoptableTransaction>(self) -> Result<X> {
        let engine = self.engine;
        self.into_joined().and_then(|link| X::take_back(Joined(engine, link))).ok_or_else(lease::lost)
    }
}
