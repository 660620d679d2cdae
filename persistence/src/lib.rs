//! A unit-of-work ORM for SQLite, PostgreSQL and MySQL.
//!
//! Mark structs [`#[entity]`](macro@entity), edit them through a [`UnitOfWork`] in any order, and call
//! [`commit`](UnitOfWork::commit). Envelope finds what changed, orders it so that no constraint is violated, and writes
//! it in batches.
//!
//! ```
//! use envelope_orm::prelude::*;
//!
//! #[entity]
//! #[derive(Default)]
//! struct Note {
//!     #[id(generated)]
//!     id: i64,
//!     text: String,
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> envelope_orm::Result<()> {
//! let db = Database::connect("sqlite::memory:", model![Note]).await?;
//! db.create_schema().await?;
//!
//! let mut uow = db.unit_of_work();
//! let note = uow.add(Note { text: "Buy milk".into(), ..Default::default() });
//! uow.commit().await?;
//!
//! uow[note].text.push_str(" and bread");
//! assert_eq!(uow.commit().await?.updated, 1);
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

#[cfg(not(any(feature = "sqlite", feature = "postgres", feature = "mysql")))]
compile_error!("envelope-orm needs an engine: turn on the feature `sqlite`, `postgres` or `mysql`");

// Each module uses only those before it.
mod error;

mod value;

mod model;

mod query;

mod track;

mod plan;

mod sql;

mod driver;

mod schema;

mod database;
mod unit_of_work;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use envelope_orm_derive::{ColumnType, embeddable, entity};
/// The version of sqlx whose pools [`Database::from_pool`] adopts.
pub use sqlx;

pub use database::Database;
pub use driver::AdoptablePool;
pub use error::{AttributeConflict, Conflict, Error, ErrorKind, Result};
pub use model::{Association, Attribute, Embeddable, Entity, Handle, Lazy, Loadable, Many, Model, Naming, One, Ref};
pub use query::{Comparable, Expr, Filter, Nested, Operand, Order, Text};
pub use track::Consistency;
pub use unit_of_work::{CommitOutcome, CommitReport, ExplainedBatch, Explanation, Find, Query, UnitOfWork};
#[cfg(feature = "json")]
pub use value::Json;
pub use value::{Argument, ColumnType, KeyType, SqlType, Value, ValueRef};

/// What most programs need: `use envelope_orm::prelude::*;`.
pub mod prelude {
    pub use crate::{
        ColumnType, CommitReport, Database, Entity, ErrorKind, Filter, Handle, Lazy, Many, Model, One, Ref, UnitOfWork,
        embeddable, entity, model,
    };
}
