//! Collations under which the spellings of one value are equal, and sort as their values do.
//!
//! Text that is no such value comes last, in the order of its bytes.

use std::cmp::Ordering;
use std::ffi::CStr;

use crate::value::{ValueRef, decimal};

pub(super) type Collation = fn(&[u8], &[u8]) -> Ordering;

/// What the name of each starts with.
pub(super) const PREFIX: &str = "envelope_";

pub(super) static ALL: [(&CStr, Collation); 4] = [
    (c"envelope_date", |left, right| by(left, right, ValueRef::to_date, Ord::cmp)),
    (c"envelope_instant", |left, right| by(left, right, ValueRef::to_instant, Ord::cmp)),
    (c"envelope_time", |left, right| by(left, right, ValueRef::to_time, Ord::cmp)),
    (c"envelope_decimal", |left, right| {
        by(left, right, ValueRef::to_decimal, |left, right| decimal::compare(left, right))
    }),
];

fn by<'a, T>(
    left: &'a [u8],
    right: &'a [u8],
    read: fn(ValueRef<'a>) -> Option<T>,
    compare: fn(&T, &T) -> Ordering,
) -> Ordering {
    match (read(ValueRef::Bytes(left)), read(ValueRef::Bytes(right))) {
        (Some(left), Some(right)) => compare(&left, &right),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
        (None, None) => left.cmp(right),
    }
}
