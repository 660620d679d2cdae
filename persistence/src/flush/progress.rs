//! What the open transaction has written.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::track::{ChangeSet, Changes, Tally};

/// What a commit wrote, together with the flushes before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitReport {
    /// The entities that were added.
    pub inserted: u64,
    /// The entities whose rows were changed. Links do not count.
    pub updated: u64,
    /// The entities that were removed, by the application or by a cascade among the tracked ones.
    pub deleted: u64,
    /// The data statements that writing them took.
    pub statements: u64,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) statements: u64,
    /// The deletes that found no row.
    pub(super) absent: u64,
    /// What each flush wrote, if there are listeners.
    written: Vec<Changes>,
    /// The changes of the last flush, which are freed while the database commits.
    pub(crate) spent: Option<ChangeSet>,
    /// The last failure has shown that removed entities may have other parents or children than were read.
    pub(super) may_retry: bool,
    savepoints: Vec<Mark>,
}

/// The progress at a savepoint.
struct Mark {
    /// No other savepoint of this process has it.
    number: u64,
    absent: u64,
    flushes: usize,
}

impl Progress {
    pub(crate) fn report(&self, Tally { inserted, updated, deleted }: Tally) -> CommitReport {
        CommitReport { inserted, updated, deleted: deleted.saturating_sub(self.absent), statements: self.statements }
    }

    pub(super) fn add_changes(&mut self, changes: Changes) {
        if !changes.is_empty() {
            self.written.push(changes);
        }
    }

    /// What each flush wrote, if there are listeners.
    pub(crate) fn written(&self) -> &[Changes] {
        &self.written
    }

    pub(crate) fn into_changes(self) -> Option<Changes> {
        self.written.into_iter().reduce(Changes::followed_by)
    }

    pub(crate) fn savepoint_count(&self) -> usize {
        self.savepoints.len()
    }

    /// Returns the savepoint's number.
    pub(crate) fn add_savepoint(&mut self) -> u64 {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let number = NUMBERS.fetch_add(1, Ordering::Relaxed);
        self.savepoints.push(Mark { number, absent: self.absent, flushes: self.written.len() });
        number
    }

    /// How many savepoints stand before the one with this number.
    pub(crate) fn savepoint_depth(&self, number: u64) -> Option<usize> {
        self.savepoints.iter().position(|mark| mark.number == number)
    }

    pub(crate) fn roll_back_to(&mut self, depth: usize) {
        self.absent = self.savepoints[depth].absent;
        self.written.truncate(self.savepoints[depth].flushes);
        self.savepoints.truncate(depth + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollback_to_a_savepoint_ends_the_later_ones_and_their_counts() {
        let mut progress = Progress { absent: 1, ..Progress::default() };
        let first = progress.add_savepoint();
        progress.absent = 3;
        let second = progress.add_savepoint();
        progress.roll_back_to(0);
        assert_eq!([first, second].map(|number| progress.savepoint_depth(number)), [Some(0), None]);
        assert_eq!(progress.report(Tally { deleted: 5, ..Tally::default() }).deleted, 4);
    }
}
