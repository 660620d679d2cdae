//! What a query can read in place of entities, and how its rows are decoded.

use super::{Expr, Term};
use crate::error::Result;
use crate::model::{Attribute, Entity, Is, Lazy, RawRef, Ref, Row};
use crate::value::{ColumnType, SqlType};

/// The cells of a row, output by output.
pub struct Cells<'a> {
    row: &'a mut dyn Row,
    /// The types of each output's cells. Raw SQL has none, and an output is then one cell.
    outputs: std::slice::Iter<'a, Vec<SqlType>>,
    next: usize,
}

impl<'a> Cells<'a> {
    pub(crate) fn new(row: &'a mut dyn Row, outputs: &'a [Vec<SqlType>]) -> Self {
        Self { row, outputs: outputs.iter(), next: 0 }
    }

    fn value<T: ColumnType>(&mut self) -> Result<T> {
        self.outputs.next();
        self.next += 1;
        self.row
            .get(self.next - 1)
            .and_then(T::from_value)
            .map_err(|error| error.context(format!("Column {} of the result", self.next)))
    }

    fn reference<T>(&mut self) -> Result<Option<Ref<T>>> {
        let cells: Vec<(usize, SqlType)> =
            (self.next..).zip(self.outputs.next().into_iter().flatten().copied()).collect();
        self.next += cells.len();
        Ok(self.row.key(&cells)?.map(|key| Ref::new(RawRef::to_key(key))))
    }
}

/// The type of a field or expression that a projection can read.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` cannot be selected",
    note = "select the attributes inside it, with `then`"
)]
pub trait Selectable {
    /// What is read.
    type Output: Send + 'static;

    #[doc(hidden)]
    fn read(cells: &mut Cells<'_>) -> Result<Self::Output>;
}

macro_rules! selectable {
    ($([$($generics:tt)*] $field:ty => $output:ty, |$cells:ident| $read:expr;)*) => {$(
        impl<$($generics)*> Selectable for $field {
            type Output = $output;

            fn read($cells: &mut Cells<'_>) -> Result<$output> {
                $read
            }
        }
    )*};
}

selectable! {
    [T: ColumnType] T => T, |cells| cells.value();
    [T: ColumnType] Lazy<T> => T, |cells| cells.value();
    [T: Entity] Ref<T> => Self, |cells| Ok(cells.reference()?.unwrap_or_default());
    [T: Entity] Option<Ref<T>> => Self, |cells| cells.reference();
}

/// What [`select`](crate::Query::select) and [`group_by`](crate::Query::group_by) take: an attribute of `E`, an
/// expression, or a tuple of those.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be selected from `{E}`",
    label = "expected attributes or expressions of `{E}`"
)]
pub trait Projection<E> {
    /// One row.
    type Output: Send + 'static;
    /// The class whose constants it is made of.
    #[doc(hidden)]
    type Class;

    #[doc(hidden)]
    fn terms(self, add: &mut dyn FnMut(Term));
    #[doc(hidden)]
    fn read(cells: &mut Cells<'_>) -> Result<Self::Output>;
}

/// A row of raw SQL: a column type, or a tuple of them.
pub trait FromRow: Sized + Send + 'static {
    #[doc(hidden)]
    fn read(cells: &mut Cells<'_>) -> Result<Self>;
}

impl<T: ColumnType> FromRow for T {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        cells.value()
    }
}

macro_rules! single {
    ($($subject:ident)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<E: Is<P>, P, F: Selectable> Projection<E> for $subject<P, F> {
            type Output = F::Output;
            type Class = P;

            fn terms(self, add: &mut dyn FnMut(Term)) {
                add(Term(self.node()));
            }

            fn read(cells: &mut Cells<'_>) -> Result<F::Output> {
                F::read(cells)
            }
        }
    )*};
}

single!(Attribute Expr);

macro_rules! tuples {
    ([$($part:ident $index:tt)*]) => {};
    ([$($part:ident $index:tt)*] $next:ident $next_index:tt $($rest:tt)*) => {
        #[diagnostic::do_not_recommend]
        impl<Root, $($part: Projection<Root>,)* $next: Projection<Root>> Projection<Root> for ($($part,)* $next,) {
            type Output = ($($part::Output,)* $next::Output,);
            type Class = $next::Class;

            fn terms(self, add: &mut dyn FnMut(Term)) {
                $(self.$index.terms(add);)*
                self.$next_index.terms(add);
            }

            fn read(cells: &mut Cells<'_>) -> Result<Self::Output> {
                Ok(($($part::read(cells)?,)* $next::read(cells)?,))
            }
        }

        impl<$($part: FromRow,)* $next: FromRow> FromRow for ($($part,)* $next,) {
            fn read(cells: &mut Cells<'_>) -> Result<Self> {
                Ok(($($part::read(cells)?,)* $next::read(cells)?,))
            }
        }

        tuples!([$($part $index)* $next $next_index] $($rest)*);
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11);
