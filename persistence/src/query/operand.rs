//! Which types can be compared, and with what.

use std::fmt;
use std::marker::PhantomData;

use super::{Filter, Node, Projection, Select, Term};
use crate::model::{Attribute, Entity, Handle, Is, Lazy, One, RawRef, Ref};
use crate::value::{Argument, ColumnType, Value};

/// A value of type `T` that the database computes for the entity `E`.
pub struct Expr<E, T> {
    pub(crate) node: Node,
    types: PhantomData<fn(E) -> T>,
}

impl<E, T> Expr<E, T> {
    pub(crate) fn new(node: Node) -> Self {
        Self { node, types: PhantomData }
    }
}

impl<E, T: ColumnType> Expr<E, T> {
    /// Any expression that sea-query can write. The entity's table goes by the alias `t`.
    pub fn raw(expression: impl Into<sea_query::Expr>) -> Self {
        Self::new(Node::Raw(Box::new(expression.into()), T::SQL_TYPE))
    }
}

/// Stands for a `V` in a [`NamedQuery`](crate::NamedQuery), until [`bind`](crate::Query::bind) gives it one.
pub struct Parameter<V> {
    pub(crate) name: &'static str,
    value: PhantomData<fn() -> V>,
}

impl<V> Parameter<V> {
    /// Parameters with the same name are the same.
    pub const fn new(name: &'static str) -> Self {
        Self { name, value: PhantomData }
    }
}

impl<V> Clone for Parameter<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Parameter<V> {}

impl<V> fmt::Debug for Parameter<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Parameter").field(&self.name).finish()
    }
}

/// Values of type `V` from another query. Test for one of them with `in_subquery`, or compare with the only one.
pub struct Subquery<V> {
    pub(super) select: Box<Select>,
    value: PhantomData<fn() -> V>,
}

impl<V> Subquery<V> {
    /// The `output` of each entity that satisfies `filter`, or of them all if it is an aggregate.
    pub fn new<E: Entity>(output: impl Projection<E, Output = V, Class = E>, filter: impl Into<Filter<E>>) -> Self {
        let mut select = Select::new(E::descriptor());
        output.terms(&mut |term| select.outputs.push(term.0));
        select.restrict(filter.into().condition);
        Self { select: Box::new(select), value: PhantomData }
    }
}

impl<V> Clone for Subquery<V> {
    fn clone(&self) -> Self {
        Self { select: self.select.clone(), value: PhantomData }
    }
}

impl<V> fmt::Debug for Subquery<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subquery").field(&self.select.entity.name).finish()
    }
}

impl<E, T> Clone for Expr<E, T> {
    fn clone(&self) -> Self {
        Self::new(self.node.clone())
    }
}

impl<E, T> fmt::Debug for Expr<E, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt(f)
    }
}

/// The type of a field that a query can compare and order by.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` cannot be compared",
    note = "go into an embeddable with `then`, and test a collection with `any` or `none`"
)]
pub trait Comparable {
    /// The type of the values that it is compared with.
    type Value;
}

impl<T: ColumnType> Comparable for T {
    type Value = T;
}

impl<T: ColumnType> Comparable for Lazy<T> {
    type Value = T;
}

impl<T: Entity> Comparable for Ref<T> {
    type Value = Self;
}

impl<T: Entity> Comparable for Option<Ref<T>> {
    type Value = Ref<T>;
}

impl<T: Entity> Comparable for One<T> {
    type Value = Ref<T>;
}

/// The types that text patterns apply to.
#[diagnostic::on_unimplemented(message = "`{Self}` is not text", label = "patterns apply to `String` fields")]
pub trait Text {}

impl Text for String {}

impl Text for Option<String> {}

/// The type of a field that leads to one entity or embeddable, whose attributes a path can go on to.
#[diagnostic::on_unimplemented(
    message = "a path cannot go on from a field of type `{Self}`",
    note = "`then` follows a reference or an embeddable; test a collection with `any` or `none`"
)]
pub trait Nested {
    /// The entity or embeddable.
    type Inner;
}

impl<T> Nested for Ref<T> {
    type Inner = T;
}

impl<T> Nested for One<T> {
    type Inner = T;
}

impl<T: Nested> Nested for Option<T> {
    type Inner = T::Inner;
}

impl<T: Nested> Nested for Lazy<T> {
    type Inner = T::Inner;
}

/// What a `V` of the entity `E` can be compared with: a value, another attribute or an expression. For a reference
/// it is a handle, a `Ref` or the target's key.
///
/// `How` only keeps the implementations apart, and is always inferred.
#[diagnostic::on_unimplemented(message = "cannot compare a `{V}` with a `{Self}`", label = "expected a `{V}`")]
pub trait Operand<E, V, How> {
    #[doc(hidden)]
    fn into_term(self) -> Term;
}

pub struct Literal;
pub struct TargetKey;
pub struct Symbol;
pub struct Nullable;

fn values<T>(argument: impl Argument<T>) -> Node {
    let mut values = Vec::new();
    argument.push_values(&mut values);
    Node::Values(values)
}

macro_rules! operands {
    ($([$($generics:tt)*] $given:ty => $value:ty, $how:ty, |$this:ident| $node:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<E, $($generics)*> Operand<E, $value, $how> for $given {
            fn into_term(self) -> Term {
                let $this = self;
                Term($node)
            }
        }
    )*};
}

operands! {
    [V: ColumnType, A: Argument<V>] A => V, Literal, |this| values(this);
    [T: Entity, A: Argument<T::Key>] A => Ref<T>, TargetKey, |this| values(this);
    [T, S: Is<T>] Handle<S> => Ref<T>, Symbol, |this| Node::Entity(RawRef::to_handle(this.raw));
    [T, S: Is<T>] &Handle<S> => Ref<T>, Symbol, |this| Node::Entity(RawRef::to_handle(this.raw));
    [T] Ref<T> => Ref<T>, Symbol, |this| Node::Entity(this.raw);
    [T] &Ref<T> => Ref<T>, Symbol, |this| Node::Entity(this.raw.clone());
    [F: Comparable] Attribute<E, F> => F::Value, Symbol, |this| Node::Path(this.path());
    [F: Comparable] Attribute<E, F> => Option<F::Value>, Option<Symbol>, |this| Node::Path(this.path());
    [V] Expr<E, V> => V, Symbol, |this| this.node;
    [V] Expr<E, V> => Option<V>, Option<Symbol>, |this| this.node;
    [V] Parameter<V> => V, Symbol, |this| Node::Parameter(this.name);
    [V] Parameter<V> => Option<V>, Option<Symbol>, |this| Node::Parameter(this.name);
    [V] Subquery<V> => V, Symbol, |this| Node::Subquery(this.select);
    [V] Subquery<V> => Option<V>, Option<Symbol>, |this| Node::Subquery(this.select);
    [V] Subquery<Option<V>> => V, Nullable, |this| Node::Subquery(this.select);
    [T: Entity] Subquery<T::Key> => Ref<T>, (Symbol, TargetKey), |this| Node::Subquery(this.select);
    [T] Option<Handle<T>> => Ref<T>, Nullable, |this| this.map_or(Node::Values(vec![Value::Null]), |handle| Node::Entity(RawRef::to_handle(handle.raw)));
}
