//! The values of a write, row after row in one allocation. Text and bytes are borrowed from the changes.

use std::borrow::Cow;
use std::ops::{Index, Range};

use crate::value::{Value, push_with};

/// `None` where a column does not apply to the row.
pub(crate) type Entry<'a> = Option<Cow<'a, Value>>;

#[derive(Debug, Clone, Default)]
pub(crate) struct ParameterRows<'a> {
    width: usize,
    length: usize,
    entries: Vec<Entry<'a>>,
    /// No statement takes more bytes for the values that were pushed.
    bound: usize,
}

impl<'a> ParameterRows<'a> {
    /// The caller pushes the entries of that many rows.
    pub(super) fn with_capacity(width: usize, length: usize) -> Self {
        Self { width, length, entries: Vec::with_capacity(width * length), bound: 0 }
    }

    #[inline]
    pub(super) fn push(&mut self, entry: Entry<'a>) {
        self.bound += entry.as_deref().map_or(8, Value::largest_wire_size);
        self.entries.push(entry);
    }

    #[inline]
    pub(super) fn borrow(&mut self, value: &'a Value) {
        self.bound += value.largest_wire_size();
        push_with(&mut self.entries, || Some(Cow::Borrowed(value)));
    }

    #[inline]
    pub(super) fn number(&mut self, number: i64) {
        self.bound += Value::Int(number).largest_wire_size();
        push_with(&mut self.entries, || Some(Cow::Owned(Value::Int(number))));
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &[Entry<'a>]> {
        (0..self.length).map(|row| &self[row])
    }

    /// The first `width` columns of `rows`.
    pub(super) fn part(&self, rows: impl Iterator<Item = usize>, width: usize) -> Self {
        let (mut entries, mut length) = (Vec::new(), 0);
        for row in rows {
            entries.extend_from_slice(&self[row][..width]);
            length += 1;
        }
        Self { width, length, entries, bound: self.bound }
    }

    /// Splits it into runs of at most `bytes` and `count` rows, each with the numbers of its rows.
    pub(super) fn chunks(mut self, bytes: usize, count: usize) -> Vec<(Range<usize>, Self)> {
        if self.length <= count && self.bound <= bytes {
            return vec![(0..self.length, self)];
        }
        let size = |&row: &usize| self[row].iter().map(|entry| entry.as_deref().map_or(8, Value::wire_size)).sum();
        let runs = super::chunks((0..self.length).collect(), bytes, count, size);
        let take_last = |rows: &Vec<usize>| {
            let entries = self.entries.split_off(rows[0] * self.width);
            (rows[0]..rows[0] + rows.len(), Self { length: rows.len(), entries, ..self })
        };
        let mut chunks: Vec<(Range<usize>, Self)> = runs.iter().rev().map(take_last).collect();
        chunks.reverse();
        chunks
    }
}

impl<'a> Index<usize> for ParameterRows<'a> {
    type Output = [Entry<'a>];

    #[inline]
    fn index(&self, row: usize) -> &[Entry<'a>] {
        &self.entries[row * self.width..][..self.width]
    }
}
