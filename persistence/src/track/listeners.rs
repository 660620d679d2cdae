//! Logs the edits of a listener, so that a failure can take them back.

use super::Tracker;
use super::undo::{Entry, Overwrite};

impl Tracker {
    pub(crate) fn start_listener(&mut self) {
        self.fix_up();
        self.undo.set_listening(true);
    }

    /// Logs the edits so far. It runs before each read too, since what a read merges in is no edit.
    pub(crate) fn log_listener_edits(&mut self) {
        let Some(borrowed) = self.undo.take_borrowed() else { return };
        self.fix_up();
        for (slot, before) in borrowed {
            if !self.envelope(slot).is_mapped() {
                continue;
            }
            for (leaf, (before, after)) in (0..).zip(before.into_iter().zip(self.data(slot))) {
                if before != after {
                    self.undo.push(|| Entry::Overwrite { slot, leaf, values: Overwrite::new(before, after) });
                }
            }
        }
    }

    pub(crate) fn end_listener(&mut self) {
        self.log_listener_edits();
        self.undo.set_listening(false);
    }

    /// How often listeners have added, borrowed, removed or linked something.
    pub(crate) fn listener_acts(&self) -> u64 {
        self.undo.listener_acts()
    }
}
