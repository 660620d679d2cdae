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
    pub(super) async fn run(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        on_any!(self, link => link.run(statement, sink).await)
    }

    pub(super) async fn is_alive(&mut self) -> bool {
        self.run(Statement::plain("SELECT 1"), &mut None).await.is_ok()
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
