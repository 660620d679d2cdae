//! The connection of whichever engine, with what its driver remembers between statements.

use super::{Done, Sink};
use crate::error::Result;
use crate::sql::Statement;

pub(super) enum Link {
    #[cfg(feature = "sqlite")]
    Sqlite(super::sqlite::Link),
    #[cfg(feature = "postgres")]
    Postgres(super::postgres::Link),
    #[cfg(feature = "mysql")]
    MySql(super::mysql::Link),
}

/// How statements reach the server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    /// Through a pooler, which may give each transaction another session.
    #[cfg(feature = "postgres")]
    Pooled {
        /// It prepares a named statement again in whichever session needs it.
        keeps_statements: bool,
    },
}

macro_rules! on_any {
    ($link:expr, $inner:ident => $body:expr) => {
        match $link {
            #[cfg(feature = "sqlite")]
            Link::Sqlite($inner) => $body,
            #[cfg(feature = "postgres")]
            Link::Postgres($inner) => $body,
            #[cfg(feature = "mysql")]
            Link::MySql($inner) => $body,
            #[cfg(not(any(feature = "sqlite", feature = "postgres", feature = "mysql")))]
            _ => unreachable!("without an engine there is no link"),
        }
    };
}

impl Link {
    pub(super) async fn run(
        &mut self,
        statement: Statement,
        sink: &mut Option<Box<dyn Sink>>,
        in_transaction: bool,
    ) -> Result<Done> {
        on_any!(self, link => link.run(statement, sink, in_transaction).await)
    }

    /// Refuses a server that is too old, and finds out how statements reach it.
    pub(super) async fn examine(&mut self) -> Result<Route> {
        match self {
            #[cfg(feature = "sqlite")]
            Self::Sqlite(_) => super::sqlite::check_version().map(|()| Route::Direct),
            #[cfg(feature = "postgres")]
            Self::Postgres(link) => link.examine().await,
            #[cfg(feature = "mysql")]
            Self::MySql(link) => link.check_version().await.map(|()| Route::Direct),
            #[cfg(not(any(feature = "sqlite", feature = "postgres", feature = "mysql")))]
            _ => Ok(Route::Direct),
        }
    }

    pub(super) fn route(&self) -> Route {
        match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(link) => link.route,
            #[cfg(any(feature = "sqlite", feature = "mysql", not(feature = "postgres")))]
            _ => Route::Direct,
        }
    }

    /// Tells a borrowed connection what is known of the others of its pool.
    pub(super) fn follow(&mut self, route: Route) {
        match (self, route) {
            #[cfg(feature = "postgres")]
            (Self::Postgres(link), route) => link.route = route,
            #[cfg(any(feature = "sqlite", feature = "mysql", not(feature = "postgres")))]
            _ => {}
        }
    }

    /// What has to follow each `BEGIN`.
    pub(super) fn local_settings(&self) -> &str {
        match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(link) => &link.local_settings,
            #[cfg(any(feature = "sqlite", feature = "mysql", not(feature = "postgres")))]
            _ => "",
        }
    }

    pub(super) async fn is_alive(&mut self) -> bool {
        self.run(Statement::plain("SELECT 1"), &mut None, false).await.is_ok()
    }

    pub(super) fn is_lost(&mut self) -> bool {
        on_any!(self, link => link.is_lost())
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        on_any!(self, link => link.set_dirty(dirty));
    }

    pub(super) async fn close(self) {
        on_any!(self, link => if let Some(lease) = link.into_lease() { lease.close().await });
    }

    /// MySQL's distance between two generated keys, if it is known and cannot change.
    pub(super) fn key_step(&self) -> Option<i64> {
        #[cfg(feature = "mysql")]
        #[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(irrefutable_let_patterns))]
        if let Self::MySql(link) = self {
            return link.key_step;
        }
        None
    }
}
