//! The methods that make filters and orders out of attributes and expressions.

use super::{Comparable, Comparison, Condition, Expr, Filter, Nested, Node, Operand, Order, Pattern, Subquery, Text};
use crate::model::{Attribute, Is, Many};

macro_rules! comparisons {
    ($($(#[$doc:meta])* $name:ident $comparison:ident)*) => {$(
        $(#[$doc])*
        pub fn $name<How>(self, other: impl Operand<E, F::Value, How>) -> Filter<E> {
            Filter::new(Condition::Compare(self.node(), Comparison::$comparison, other.into_term().0))
        }
    )*};
}

macro_rules! patterns {
    ($($(#[$doc:meta])* $name:ident $pattern:ident)*) => {$(
        $(#[$doc])*
        pub fn $name<How>(self, text: impl Operand<E, String, How>) -> Filter<E>
        where
            F::Value: Text,
        {
            Filter::new(Condition::Matches(self.node(), Pattern::$pattern, text.into_term().0))
        }
    )*};
}

macro_rules! operators {
    ($subject:ident) => {
        impl<E, F: Comparable> $subject<E, F> {
            comparisons! {
                /// Equal to `other`. With `None`, it is [`is_null`](Self::is_null).
                eq Equal
                /// Different from `other`. With `None`, it is [`is_not_null`](Self::is_not_null).
                ne NotEqual
                /// Less than `other`.
                lt Less
                /// At most `other`.
                le AtMost
                /// Greater than `other`.
                gt Greater
                /// At least `other`.
                ge AtLeast
            }

            patterns! {
                /// Matches an SQL pattern: `%` is any text, `_` any character, and `\` escapes either.
                like Like
                /// Contains `text`, taken literally.
                contains Contains
                /// Starts with `text`, taken literally.
                starts_with StartsWith
                /// Ends with `text`, taken literally.
                ends_with EndsWith
            }

            /// From `low` to `high`, both included.
            pub fn between<How, O: Operand<E, F::Value, How>>(self, low: O, high: O) -> Filter<E> {
                Expr::<E, F>::new(self.node()).ge(low).and(self.le(high))
            }

            /// Equal to one of `values`. They travel as one parameter, however many there are.
            pub fn is_in<How>(self, values: impl IntoIterator<Item: Operand<E, F::Value, How>>) -> Filter<E> {
                Filter::new(Condition::In(self.node(), values.into_iter().map(|value| value.into_term().0).collect()))
            }

            /// Equal to none of `values`.
            pub fn not_in<How>(self, values: impl IntoIterator<Item: Operand<E, F::Value, How>>) -> Filter<E> {
                self.is_in(values).not()
            }

            /// Equal to one of the values of `subquery`.
            pub fn in_subquery<How, V>(self, subquery: Subquery<V>) -> Filter<E>
            where
                Subquery<V>: Operand<E, F::Value, How>,
            {
                Filter::new(Condition::InSubquery(self.node(), subquery.select))
            }

            /// NULL, or an empty reference.
            pub fn is_null(self) -> Filter<E> {
                Filter::new(Condition::IsNull(self.node()))
            }

            /// Not NULL.
            pub fn is_not_null(self) -> Filter<E> {
                self.is_null().not()
            }

            /// Smallest first.
            pub fn asc(self) -> Order<E> {
                Order::new(self.node(), false)
            }

            /// Largest first.
            pub fn desc(self) -> Order<E> {
                Order::new(self.node(), true)
            }
        }
    };
}

operators!(Attribute);
operators!(Expr);

impl<E, F> Expr<E, F> {
    pub(crate) fn node(&self) -> Node {
        self.node.clone()
    }
}

impl<E, F> Attribute<E, F> {
    pub(crate) fn node(&self) -> Node {
        Node::Path(self.path())
    }

    /// Goes on through a reference or into an embeddable: `Track::ALBUM.then(Album::TITLE)`.
    ///
    /// Where a reference on the way is empty, the attribute is NULL.
    pub fn then<P, G>(self, next: Attribute<P, G>) -> Attribute<E, G>
    where
        F: Nested,
        F::Inner: Is<P>,
    {
        Attribute::at(self.path().join(next.path()))
    }
}

impl<E, T> Attribute<E, Many<T>> {
    /// Goes on to a collection of each member, for a graph's `filter` and `order_by`. A query cannot follow this path.
    pub fn each<P, G>(self, next: Attribute<P, G>) -> Attribute<E, G>
    where
        T: Is<P>,
    {
        Attribute::at(self.path().join(next.path()))
    }

    /// At least one member satisfies `filter`.
    pub fn any<P>(self, filter: impl Into<Filter<P>>) -> Filter<E>
    where
        T: Is<P>,
    {
        Filter::new(Condition::Any(self.path(), Box::new(filter.into().condition)))
    }

    /// No member satisfies `filter`.
    pub fn none<P>(self, filter: impl Into<Filter<P>>) -> Filter<E>
    where
        T: Is<P>,
    {
        self.any(filter).not()
    }

    /// How many members satisfy `filter`.
    pub fn size<P>(self, filter: impl Into<Filter<P>>) -> Expr<E, i64>
    where
        T: Is<P>,
    {
        Expr::new(Node::Size(self.path(), Box::new(filter.into().condition)))
    }

    /// It has no members.
    pub fn is_empty(self) -> Filter<E> {
        self.none(None)
    }
}
