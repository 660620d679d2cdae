//! Aggregates and arithmetic.

use super::{Aggregate, Comparable, Expr, Node, Operand};
use crate::model::Attribute;
use crate::value::{ColumnType, Scalar};

/// A column type that can be added up.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a number")]
pub trait Numeric: Scalar {
    /// The type of a sum.
    type Sum: ColumnType;
    /// The type of an average.
    type Mean: ColumnType;
}

macro_rules! numbers {
    ($sum:ty, $mean:ty: $($number:ty),*) => {$(
        impl Numeric for $number {
            type Sum = $sum;
            type Mean = $mean;
        }
    )*};
}

numbers!(i64, f64: i8, i16, i32, i64, u8, u16, u32);
numbers!(u64, f64: u64);
numbers!(f64, f64: f32, f64);
#[cfg(feature = "rust_decimal")]
numbers!(Self, Self: rust_decimal::Decimal);

impl<T: Numeric> Numeric for Option<T> {
    type Sum = T::Sum;
    type Mean = T::Mean;
}

impl<E> Expr<E, i64> {
    /// The number of rows, or of those in the group.
    pub fn count_rows() -> Self {
        Self::new(Node::Aggregate(Aggregate::Count, None))
    }
}

macro_rules! aggregates {
    ($($(#[$doc:meta])* $name:ident $function:ident $bound:ident $output:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(self) -> Expr<E, $output>
        where
            F::Value: $bound,
        {
            Expr::new(Node::Aggregate(Aggregate::$function, Some(Box::new(self.node()))))
        }
    )*};
}

macro_rules! arithmetic {
    ($($(#[$doc:meta])* $name:ident $operator:literal)*) => {$(
        $(#[$doc])*
        pub fn $name<How>(self, other: impl Operand<E, F::Value, How>) -> Expr<E, F::Value>
        where
            F::Value: Numeric,
        {
            Expr::new(Node::Arithmetic(Box::new(self.node()), $operator, Box::new(other.into_term().0)))
        }
    )*};
}

macro_rules! computations {
    ($subject:ident) => {
        impl<E, F: Comparable> $subject<E, F> {
            aggregates! {
                /// How many values are not NULL.
                count Count Sized i64;
                /// How many different values there are.
                count_distinct CountDistinct Sized i64;
                /// The sum, or `None` of no values.
                sum Sum Numeric Option<<F::Value as Numeric>::Sum>;
                /// The average, or `None` of no values.
                avg Average Numeric Option<<F::Value as Numeric>::Mean>;
                /// The smallest value, or `None` of no values.
                min Minimum Scalar Option<<F::Value as Scalar>::Plain>;
                /// The largest value, or `None` of no values.
                max Maximum Scalar Option<<F::Value as Scalar>::Plain>;
            }

            arithmetic! {
                /// This plus `other`.
                plus " + "
                /// This minus `other`.
                minus " - "
                /// This times `other`.
                times " * "
            }

            /// The same value as an `Option`, to read it through a reference that may be empty.
            pub fn optional(self) -> Expr<E, Option<F::Value>> {
                Expr::new(self.node())
            }
        }
    };
}

computations!(Attribute);
computations!(Expr);
