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
//!
//! | To | Start at |
//! |---|---|
//! | Map structs | [`#[entity]`](macro@entity), [`Ref`], [`Many`], [`Lazy`], [`ColumnType`](trait@ColumnType) |
//! | Connect | [`Database`], [`DatabaseBuilder`] |
//! | Read and write | [`UnitOfWork`], [`Query`], [`Filter`] |
//! | Serve requests | [`Graph`], [`Detached`], [`Passivated`], [`Listener`] |
//! | Check and migrate tables | [`schema`] |
//!
//! # What stays stable
//!
//! Whatever is documented here keeps working in later releases. An application implements only
//! [`ColumnType`](trait@ColumnType), [`Scalar`], [`Numeric`], [`Text`] and [`Listener`]. The other traits are for bounds, and may gain
//! items. Messages and the text of the SQL may change.

#![warn(missing_docs)]
#![cfg_attr(
    not(any(feature = "sqlite", feature = "postgres", feature = "mysql")),
    expect(unused, reason = "a crate that only declares entities needs no engine")
)]

// The macros name the crate, and the unit tests use them.
#[cfg(test)]
extern crate self as envelope_orm;

// Each module uses only those before it.
mod error;

mod value;

mod model;

mod query;

mod graph;

mod track;

mod plan;

mod sql;

mod driver;

mod session;

mod load;

mod detached;
mod flush;

pub mod schema;
#[cfg(feature = "subset")]
pub mod subset;

mod database;
mod unit_of_work;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

/// The attribute that an implementation of [`Listener`] needs.
pub use async_trait::async_trait;
///
/// ```
/// use envelope_orm::prelude::*;
///
/// #[entity(table = "orders", unique(customer, number))]
/// struct Order {
///     #[id(generated)]
///     id: i64,
///     #[column(length = 80)]
///     customer: String,
///     number: i32,
///     #[version]
///     version: i32,
///     #[many_to_one(on_delete = set_null)]
///     replaces: Option<Ref<Order>>,
/// }
///
/// let large: Filter<Order> = Order::NUMBER.gt(100);
/// ```
pub use envelope_orm_derive::entity;
pub use envelope_orm_derive::{ColumnType, embeddable, graph};
/// The version of sea-query whose expressions [`Filter::raw`] and [`Expr::raw`] take.
pub use sea_query;
/// The version of sqlx whose pools [`Database::from_pool`] adopts.
pub use sqlx;

pub use database::{Database, DatabaseBuilder, Retry};
pub use detached::{Detachable, DetachableElements, Detached};
pub use driver::{AdoptablePool, AdoptableTransaction, Position, Tls};
pub use error::{AttributeConflict, Conflict, Difference, DifferenceKind, Error, ErrorKind, Result};
pub use flush::{CommitReport, ExplainedBatch, Explanation};
pub use graph::{Graph, KeySubgraph, Subgraph};
pub use model::{
    Association, Attribute, Consistency, Embeddable, Entity, Handle, Is, Lazy, Loadable, Many, Model, Naming, One, Ref,
    Related,
};
pub use query::{
    Comparable, Cursor, Expr, Filter, FromRow, Lock, Nested, Numeric, Operand, Order, Page, Parameter, Projection,
    Selectable, Subquery, Text,
};
pub use sql::Isolation;
pub use track::{AttributeChange, Change, ChangeKind, Changes, LinkChange, Passivated, Resolution};
pub use unit_of_work::{
    CommitOutcome, Find, Listener, NamedQuery, Query, RawSql, Savepoint, UnitOfWork, Upsert, source,
};
#[cfg(feature = "json")]
pub use value::Json;
pub use value::{Argument, ColumnType, KeyType, Scalar, SqlType, Value, ValueRef};

/// What most programs need: `use envelope_orm::prelude::*;`.
pub mod prelude {
    #[doc(no_inline)]
    pub use crate::{
        ColumnType, CommitReport, Database, Detached, Entity, ErrorKind, Filter, Graph, Handle, Lazy, Lock, Many,
        Model, One, Passivated, Ref, UnitOfWork, embeddable, entity, graph, match_class, model,
    };
}
