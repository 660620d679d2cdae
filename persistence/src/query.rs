//! Typed filters, and the description of a query.
//!
//! The types check a query where it is written and are then erased, so a query of any shape has one type and a
//! mistake gives a short error.

mod description;
mod filter;
mod operand;
mod operators;

pub(crate) use description::*;
pub use filter::{Filter, Order};
pub use operand::{Comparable, Expr, Nested, Operand, Text};
