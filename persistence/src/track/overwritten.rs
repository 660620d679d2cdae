//! A leaf that Envelope itself has replaced. A flush leaves one or two for each new row, so the common kinds are small.

use super::{Slot, Tracker};
use crate::model::{Datum, RawHandle, RawRef};
use crate::value::Value;

pub(super) struct Overwritten {
    pub(super) slot: Slot,
    pub(super) leaf: u32,
    pub(super) values: Replacement,
}

/// What the leaf held before and after.
pub(super) enum Replacement {
    /// As of a generated key or a version.
    Numbers(i64, i64),
    /// A reference that had only this handle has been given its target's key.
    Completed(RawHandle),
    Other(Box<[Datum; 2]>),
}

impl Overwritten {
    #[inline]
    pub(super) fn new(slot: Slot, leaf: usize, before: Datum, after: Datum) -> Self {
        let values = match (&before, &after) {
            (&Datum::Value(Value::Int(before)), &Datum::Value(Value::Int(after))) => {
                Replacement::Numbers(before, after)
            }
            _ => Replacement::Other(Box::new([before, after])),
        };
        Self { slot, leaf: leaf as u32, values }
    }

    fn before_and_after(&self) -> [Datum; 2] {
        match &self.values {
            &Replacement::Numbers(before, after) => [before, after].map(|number| Datum::Value(Value::Int(number))),
            // References with one handle are equal, whatever their keys.
            &Replacement::Completed(handle) => [handle; 2].map(|handle| Datum::Reference(RawRef::to_handle(handle))),
            Replacement::Other(both) => (**both).clone(),
        }
    }
}

impl Tracker {
    /// Puts back what Envelope overwrote, unless the application has changed it since.
    pub(super) fn undo(&mut self, overwritten: Vec<Overwritten>) {
        for run in overwritten.chunk_by(|one, next| one.slot == next.slot && one.leaf < next.leaf).rev() {
            let former = |entry: &Overwritten| {
                let (leaf, [before, after]) = (entry.leaf as usize, entry.before_and_after());
                (self.leaf(entry.slot, leaf) == after).then_some((leaf, before))
            };
            let leaves: Vec<(usize, Datum)> = run.iter().filter_map(former).collect();
            // These leaves came out of the same fields, so they fit.
            let _ = self.replace(run[0].slot, leaves);
        }
    }
}
