//! Feeds leaves to a struct's constructor, from a driver's row or from a snapshot.
//!
//! A row's cells go straight into the fields: the position of each was worked out once for the whole statement.

use super::{AttributeDescriptor, Datum, Entity, Leaf, RawRef};
use crate::error::{Error, Result};
use crate::value::{Key, SqlType, Value, ValueRef};

/// One row of a result.
pub(crate) trait Row {
    fn get(&mut self, index: usize) -> Result<ValueRef<'_>>;

    /// The names of the result's columns.
    fn names(&mut self) -> Vec<String>;

    /// The key in these cells, each as the type of its field. `None` if any is NULL.
    fn key(&mut self, cells: &[(usize, SqlType)]) -> Result<Option<Key>> {
        if let [(index, ty)] = *cells {
            return Ok(match self.get(index)? {
                ValueRef::Null => None,
                ValueRef::Int(number) if ty.is_integer() => Some(Key::Int(number)),
                other => Some(Key::single(other.conform(ty)?)),
            });
        }
        let parts: Vec<Value> = cells.iter().map(|&(index, ty)| self.get(index)?.conform(ty)).collect::<Result<_>>()?;
        Ok((!parts.iter().any(Value::is_null)).then(|| Key::new(parts)))
    }
}

/// Where a row holds one leaf.
#[derive(Debug, Clone)]
pub(crate) enum Place {
    Absent,
    Value(usize, SqlType),
    Reference { cells: Vec<(usize, SqlType)>, via: u16, is_number: bool },
}

enum Source<'a> {
    Row(&'a mut dyn Row, &'a [Place]),
    Data(&'a [Datum]),
}

#[doc(hidden)]
pub struct Reader<'a> {
    source: Source<'a>,
    leaves: &'a [Leaf],
    next: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn of_row(row: &'a mut dyn Row, places: &'a [Place], leaves: &'a [Leaf]) -> Self {
        Self { source: Source::Row(row, places), leaves, next: 0 }
    }

    pub(crate) fn over(data: &'a [Datum], leaves: &'a [Leaf]) -> Self {
        Self { source: Source::Data(data), leaves, next: 0 }
    }

    /// Reads a value that is made of plain columns, such as an embeddable key, from as many values as it has leaves.
    pub fn from_values<T>(
        values: &mut std::slice::Iter<'_, Value>,
        leaves: usize,
        read: fn(&mut Reader<'_>) -> Result<T>,
    ) -> Result<T> {
        let data: Vec<Datum> = values.take(leaves).cloned().map(Datum::Value).collect();
        read(&mut Reader::over(&data, &[]))
    }

    /// Reads the parent's struct, and passes over the leaves of other classes that lie between its and those of `Sub`.
    pub fn parent<Parent: Entity, Sub: Entity>(&mut self) -> Result<Parent> {
        let parent = Parent::read(self)?;
        self.seek(Sub::descriptor().offset());
        Ok(parent)
    }

    pub(crate) fn seek(&mut self, attribute: usize) {
        self.next = self.leaves.partition_point(|leaf| leaf.attribute < attribute);
    }

    /// The leaf that was read last, which is the culprit after an error.
    pub(crate) fn last_leaf(&self) -> Option<&'a Leaf> {
        self.leaves.get(self.next.checked_sub(1)?)
    }

    #[inline]
    fn advance(&mut self) -> usize {
        self.next += 1;
        self.next - 1
    }

    #[inline]
    pub(crate) fn value(&mut self) -> Result<ValueRef<'_>> {
        let at = self.advance();
        match &mut self.source {
            Source::Row(row, places) => match places.get(at) {
                Some(Place::Value(cell, _)) => row.get(*cell),
                _ => Ok(ValueRef::Null),
            },
            Source::Data(data) => match data.get(at) {
                Some(Datum::Value(value)) => Ok(value.as_ref()),
                _ => Ok(ValueRef::Null),
            },
        }
    }

    #[inline]
    pub(crate) fn reference(&mut self) -> Result<Option<RawRef>> {
        match self.numeric_reference() {
            Some((number, via)) => Ok(Some(RawRef::to_stored(Key::Int(number), via))),
            None => self.any_reference(),
        }
    }

    /// Reads the next leaf only if it is a reference whose key is one number. The result fits in registers.
    fn numeric_reference(&mut self) -> Option<(i64, u16)> {
        let Source::Row(row, places) = &mut self.source else { return None };
        let Some(Place::Reference { cells, via, is_number: true }) = places.get(self.next) else { return None };
        let Ok(ValueRef::Int(number)) = row.get(cells.first()?.0) else { return None };
        self.next += 1;
        Some((number, *via))
    }

    fn any_reference(&mut self) -> Result<Option<RawRef>> {
        if let Source::Row(row, places) = &mut self.source
            && let Some(Place::Reference { cells, via, .. }) = places.get(self.next)
        {
            self.next += 1;
            return Ok(row.key(cells)?.map(|key| RawRef::to_stored(key, *via)));
        }
        Ok(if let Some(Datum::Reference(reference)) = self.datum()? { Some(reference) } else { None })
    }

    /// A snapshot may hold an unset reference, but a row may not.
    #[inline(always)]
    pub(crate) fn required_reference(&mut self) -> Result<RawRef> {
        match self.numeric_reference() {
            Some((number, via)) => Ok(RawRef::to_stored(Key::Int(number), via)),
            None => self.any_required_reference(),
        }
    }

    fn any_required_reference(&mut self) -> Result<RawRef> {
        match (self.any_reference()?, &self.source) {
            (None, Source::Row(..)) => {
                Err(Error::invalid_value("NULL does not fit a `Ref` (an `Option` would take it)"))
            }
            (reference, _) => Ok(reference.unwrap_or_default()),
        }
    }

    /// The next leaf, whatever it is. `None` after the last.
    pub fn datum(&mut self) -> Result<Option<Datum>> {
        let at = self.advance();
        let (row, place) = match &mut self.source {
            Source::Data(data) => return Ok(data.get(at).cloned()),
            Source::Row(row, places) => (row, places.get(at)),
        };
        Ok(Some(match place {
            None => return Ok(None),
            Some(Place::Absent) => Datum::Absent,
            Some(Place::Value(cell, ty)) => Datum::Value(row.get(*cell)?.conform(*ty)?),
            Some(Place::Reference { cells, via, .. }) => match row.key(cells)? {
                Some(key) => Datum::Reference(RawRef::to_stored(key, *via)),
                None => Datum::NULL,
            },
        }))
    }

    pub(crate) fn elements(&mut self) -> &'a [Vec<Datum>] {
        let at = self.advance();
        match self.source {
            Source::Data(data) => match data.get(at) {
                Some(Datum::Elements(rows)) => rows,
                _ => &[],
            },
            Source::Row(..) => &[],
        }
    }

    /// Passes over a lazy attribute of `count` leaves and names it, if it was not fetched.
    pub(crate) fn skip_absent(&mut self, count: usize) -> Option<&'static AttributeDescriptor> {
        let absent = match &self.source {
            Source::Row(_, places) => matches!(places.get(self.next), Some(Place::Absent)),
            Source::Data(data) => data.get(self.next).is_some_and(Datum::is_absent),
        };
        let attribute = self.leaves.get(self.next).filter(|_| absent)?.lazy?;
        self.next += count;
        Some(attribute)
    }

    /// Passes over the next `count` leaves if all are NULL.
    pub(crate) fn skip_nulls(&mut self, count: usize) -> Result<bool> {
        let start = self.next;
        for _ in 0..count {
            if self.datum()?.is_some_and(|datum| !datum.is_null()) {
                self.next = start;
                return Ok(false);
            }
        }
        Ok(true)
    }
}
