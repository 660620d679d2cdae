//! Turns plans and queries into statements. Engines differ here, and nowhere above.
//!
//! A list of rows travels as one parameter for each column on PostgreSQL (`unnest`), and as one JSON parameter on
//! MySQL (`JSON_TABLE`) and SQLite (`json_each`). One statement therefore serves every size of batch, and no limit on
//! the number of parameters applies.

mod batch;
mod bulk;
mod comparison;
mod computed;
mod condition;
mod constant;
pub(crate) mod control;
mod delete;
mod dialect;
pub(crate) mod effects;
pub(crate) mod escapes;
mod insert;
mod order;
mod parameter_rows;
pub(crate) mod probe;
mod rows;
mod scope;
mod select;
mod source;
mod spelling;
mod text;
pub(crate) mod tokens;
mod values;
mod write;

pub(crate) use batch::{upserts, writes};
pub use dialect::Isolation;
#[cfg(feature = "mysql")]
pub(crate) use dialect::version_numbers;
pub(crate) use dialect::{Dialect, Engine};
pub(crate) use parameter_rows::Entry;
pub(crate) use rows::chunks;
pub(crate) use scope::Context;
pub(crate) use select::{Matching, Via};
pub(crate) use text::{Parameter, Sql, Statement};
pub(crate) use write::{Write, fuse};
