//! Typed filters, and the description of a query.
//!
//! The types check a query where it is written and are then erased, so a query of any shape has one type and a
//! mistake gives a short error.

mod aggregate;
mod cursor;
mod defaults;
mod description;
mod filter;
mod operand;
mod operators;
mod projection;

pub use aggregate::Numeric;
pub use cursor::{Cursor, Page};
pub(crate) use defaults::Defaults;
pub use description::Lock;
pub(crate) use description::*;
pub use filter::{Filter, Order};
pub use operand::{Comparable, Expr, Nested, Operand, Parameter, Subquery, Text};
pub(crate) use projection::Cells;
pub use projection::{FromRow, Projection, Selectable};
