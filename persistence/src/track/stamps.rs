//! Fills the `#[created_at]` and `#[updated_at]` columns of a row that is about to be written.
//!
//! The entity gets them with the rest of what its row holds, so a failed commit leaves no trace of them.

use std::time::SystemTime;

use super::{Slot, Tracker};
use crate::model::{Cell, Column, Content, Stamp, Table};
use crate::value::{ColumnType, Value};

impl Column {
    /// `time` as the column keeps it, and to the microsecond on every engine.
    pub(crate) fn stamp_at(&self, time: SystemTime) -> Value {
        let (seconds, nanos) = time.to_value().as_ref().to_instant().unwrap_or_default();
        let value = Value::Timestamp(seconds, nanos - nanos % 1000).as_ref().convert(self.ty).unwrap_or_default();
        self.storage.round(&value).unwrap_or(value)
    }
}

impl Tracker {
    /// `old` is `None` for a new entity. A time that the application has set is kept. Returns whether it set any.
    pub(super) fn stamp(
        &self,
        slot: Slot,
        table: &Table,
        mut old: Option<&mut [Cell]>,
        new: &mut [Cell],
        now: SystemTime,
    ) -> bool {
        let mut stamped = false;
        for leaf in &self.map(slot).leaves {
            let Content::Column(at) = leaf.content else { continue };
            let column = &table.columns[at];
            let is_due = match (column.stamp, &old) {
                (None, _) => false,
                (Some(_), None) => new[at].is_null() || new[at].value() == Some(&column.zero()),
                (Some(stamp), Some(old)) => stamp == Stamp::Updated && old[at] == new[at],
            };
            if is_due && self.inherits(slot, leaf.subclass) {
                (new[at], stamped) = (Cell::Value(column.stamp_at(now)), true);
                // As a guard it would make edits of different columns collide.
                if let Some(old) = old.as_deref_mut().filter(|_| !table.indicators.contains(&at)) {
                    old[at] = Cell::Unknown;
                }
            }
        }
        stamped
    }
}
