//! What the open transaction has done to the entities, so that a failure can make it pending again.
//!
//! A record has an entity's row as it was before the transaction, or before a savepoint. An entry has one step that
//! Envelope or a listener took, such as writing a generated key into a struct. Restoring the records and undoing the entries
//! leaves exactly the application's edits. A savepoint is a position in both lists.

use std::num::NonZeroU32;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::relationships::{Pair, PairState, PendingLink};
use super::{Collection, Marks, Removal, Slot, Store};
use crate::model::{Datum, LinkId, RawHandle, RawRef};
use crate::value::{Value, push_with};

#[derive(Default)]
pub(super) struct UndoLog {
    records: Vec<Record>,
    entries: Vec<Entry>,
    /// How many entries belong to flushes that have succeeded.
    flushed: usize,
    savepoints: Vec<Position>,
    writes: Writes,
    /// What was read on top of writes to rows that are not tracked, and has to be read again after a rollback.
    stale_entities: Vec<RawHandle>,
    stale_collections: IndexSet<(Collection, RawHandle)>,
    /// While a listener runs: the entities that it has borrowed, as they were before.
    listener: Option<HashMap<Slot, Vec<Datum>>>,
    /// How often listeners have added, borrowed, removed or linked something.
    listener_acts: u64,
}

/// What the open transaction has written. Each kind includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Writes {
    #[default]
    None,
    /// The rows of tracked entities.
    Tracked,
    /// Deletes, which the database's actions may have carried to rows that are not tracked.
    Deletes,
    /// Statements that Envelope did not plan, so any value that is read may never be committed.
    Unplanned,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Position {
    records: usize,
    entries: usize,
}

/// The place of a record. It takes four bytes inside an `Option`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct RecordId(NonZeroU32);

pub(super) struct Record {
    pub(super) slot: Slot,
    /// `None` if it had no row, and empty while the struct itself still is that state.
    pub(super) row: Option<Box<[Datum]>>,
    /// The entity's record from before the last savepoint.
    pub(super) previous: Option<RecordId>,
    /// The transaction has inserted or updated the row.
    is_written: bool,
}

pub(super) enum Entry {
    /// Envelope or a listener has replaced a leaf.
    Overwrite {
        slot: Slot,
        leaf: u32,
        values: Overwrite,
    },
    /// The application had changed this leaf by now, so no earlier entry applies to it.
    Edit {
        slot: Slot,
        leaf: usize,
    },
    Read(Box<Read>),
    /// Another user has deleted the row.
    Deletion(Slot),
    /// A flush has used up these marks.
    Marks(Slot, Box<Marks>),
    /// The application has removed an entity that was gone for this reason already.
    Removal(Slot, Removal),
    /// A flush has written this change of a link.
    Link(LinkId, Pair, PendingLink),
    ListenerAddition(RawHandle),
    ListenerRaise(Slot),
    ListenerLink {
        link: LinkId,
        pair: Pair,
        wanted: bool,
        before: PairState,
    },
}

/// What a leaf held before and after. A flush leaves one or two for each new row, so the common kinds are small.
pub(super) enum Overwrite {
    /// As of a generated key or a version.
    Numbers(i64, i64),
    /// A reference that had only this handle has been given its target's key.
    Completed(RawHandle),
    Other(Box<[Datum; 2]>),
}

/// A value that came from the database.
pub(super) struct Read {
    pub(super) slot: Slot,
    pub(super) leaf: usize,
    pub(super) before: Datum,
    pub(super) after: Datum,
    /// The struct has kept an edit, so only the snapshot took the value.
    pub(super) is_edited: bool,
    /// It may come from the transaction's own unplanned writes.
    pub(super) may_be_ours: bool,
}

/// How many entities a transaction inserted, updated and deleted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) inserted: u64,
    pub(crate) updated: u64,
    pub(crate) deleted: u64,
}

impl RecordId {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl Overwrite {
    #[inline]
    pub(super) fn new(before: Datum, after: Datum) -> Self {
        match (&before, &after) {
            (&Datum::Value(Value::Int(before)), &Datum::Value(Value::Int(after))) => Self::Numbers(before, after),
            _ => Self::Other(Box::new([before, after])),
        }
    }

    pub(super) fn before_and_after(self) -> [Datum; 2] {
        match self {
            Self::Numbers(before, after) => [before, after].map(|number| Datum::Value(Value::Int(number))),
            // References with one handle are equal, whatever their keys.
            Self::Completed(handle) => [handle; 2].map(|handle| Datum::Reference(RawRef::to_handle(handle))),
            Self::Other(both) => *both,
        }
    }
}

impl Entry {
    /// The entities that undoing it needs.
    fn slots(&self) -> &[Slot] {
        match self {
            Self::Overwrite { slot, .. }
            | Self::Edit { slot, .. }
            | Self::Deletion(slot)
            | Self::Marks(slot, _)
            | Self::Removal(slot, _)
            | Self::ListenerRaise(slot) => std::slice::from_ref(slot),
            Self::Read(read) => std::slice::from_ref(&read.slot),
            Self::Link(_, pair, _) | Self::ListenerLink { pair, .. } => pair,
            Self::ListenerAddition(_) => &[],
        }
    }

    /// Whether it holds even if the flush that is being prepared fails.
    fn outlasts_flush(&self) -> bool {
        matches!(self, Self::Read(_) | Self::Deletion(_) | Self::Removal(..))
    }
}

// Records.
impl UndoLog {
    pub(super) fn reserve(&mut self, records: usize, entries: usize) {
        self.records.reserve(records);
        self.entries.reserve(entries);
    }

    /// Keeps an entity's row, unless there is a record of it since the last savepoint.
    #[inline]
    pub(super) fn record(&mut self, store: &mut Store, slot: Slot, row: impl FnOnce(&Store) -> Box<[Datum]>) {
        let previous = store.envelope(slot).record();
        let first = self.savepoints.last().map_or(0, |position| position.records);
        if previous.is_some_and(|previous| previous.index() >= first) {
            return;
        }
        let row = store.envelope(slot).is_stored().then(|| row(store));
        let is_written = self.is_written(store, slot);
        store.set_record(slot, Some(RecordId(NonZeroU32::MIN.saturating_add(self.records.len() as u32))));
        push_with(&mut self.records, || Record { slot, row, previous, is_written });
    }

    /// Keeps an entity's row as the transaction sees it now.
    pub(super) fn record_present(&mut self, store: &mut Store, slot: Slot) {
        self.record(store, slot, |store| store.read_state(slot).into());
    }

    /// Gives the record of a deleted entity the state that it had left in the struct, which is about to change.
    #[inline]
    pub(super) fn complete_record(&mut self, store: &Store, slot: Slot) {
        if let Some(id) = store.envelope(slot).record()
            && let Some(row) = self.records[id.index()].row.as_mut().filter(|row| row.is_empty())
        {
            *row = store.data(slot).into();
        }
    }

    /// The entity has to have a record.
    #[inline]
    pub(super) fn set_written(&mut self, store: &Store, slot: Slot) {
        if let Some(id) = store.envelope(slot).record() {
            self.records[id.index()].is_written = true;
        }
    }

    /// Whether the open transaction has inserted or updated the entity's row.
    #[inline]
    pub(super) fn is_written(&self, store: &Store, slot: Slot) -> bool {
        store.envelope(slot).record().is_some_and(|id| self.records[id.index()].is_written)
    }

    /// Whether the entity had no row before the open transaction.
    pub(super) fn is_new(&self, store: &Store, slot: Slot) -> bool {
        let chain = std::iter::successors(store.envelope(slot).record(), |id| self.records[id.index()].previous);
        chain.last().map_or(!store.envelope(slot).is_stored(), |id| self.records[id.index()].row.is_none())
    }

    /// Whether a rollback may have to undo what a read now does to the entity.
    pub(super) fn logs_reads(&self, store: &Store, slot: Slot) -> bool {
        self.writes == Writes::Unplanned || !self.savepoints.is_empty() || store.envelope(slot).record().is_some()
    }

    pub(super) fn tally(&self, store: &Store) -> Tally {
        let mut tally = Tally::default();
        for record in self.records.iter().filter(|record| record.previous.is_none()) {
            let envelope = store.envelope(record.slot);
            match (record.row.is_some(), envelope.is_stored()) {
                (false, true) => tally.inserted += 1,
                (true, false) if envelope.removal() == Removal::Vanished && self.writes < Writes::Unplanned => {}
                (true, false) => tally.deleted += 1,
                (true, true) => tally.updated += u64::from(self.is_written(store, record.slot)),
                (false, false) => {}
            }
        }
        tally
    }

    /// The entities that a rollback needs.
    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.records.iter().map(|record| record.slot).chain(self.entries.iter().flat_map(Entry::slots).copied())
    }

    #[cfg(any(test, feature = "_testing"))]
    pub(super) fn owner(&self, id: RecordId) -> Option<Slot> {
        self.records.get(id.index()).map(|record| record.slot)
    }
}

// Entries, and the ends of flushes and transactions.
impl UndoLog {
    #[inline]
    pub(super) fn push(&mut self, entry: impl FnOnce() -> Entry) {
        push_with(&mut self.entries, entry);
    }

    pub(super) fn writes(&self) -> Writes {
        self.writes
    }

    pub(super) fn note_writes(&mut self, writes: Writes) {
        self.writes = self.writes.max(writes);
    }

    pub(super) fn end_flush(&mut self) {
        self.flushed = self.entries.len();
    }

    /// Hands over the entries of the flush that is being prepared.
    pub(super) fn take_unflushed(&mut self) -> Vec<Entry> {
        self.entries.extract_if(self.flushed.., |entry| !entry.outlasts_flush()).collect()
    }

    pub(super) fn add_savepoint(&mut self) {
        self.savepoints.push(Position { records: self.records.len(), entries: self.entries.len() });
    }

    /// Hands over all that came after a savepoint, counted from 0. That savepoint stays.
    pub(super) fn take_since(&mut self, savepoint: usize) -> (Vec<Record>, Vec<Entry>) {
        let position = self.savepoints[savepoint];
        self.savepoints.truncate(savepoint + 1);
        self.flushed = position.entries;
        (self.records.split_off(position.records), self.entries.split_off(position.entries))
    }

    /// Hands over everything, at the end of the transaction.
    pub(super) fn take_all(&mut self) -> (Vec<Record>, Vec<Entry>) {
        self.savepoints.clear();
        self.flushed = 0;
        self.writes = Writes::None;
        (std::mem::take(&mut self.records), std::mem::take(&mut self.entries))
    }
}

// Reads that a rollback may outdate.
impl UndoLog {
    #[inline]
    pub(super) fn note_entity_read(&mut self, store: &Store, slot: Slot) {
        if self.writes >= Writes::Deletes {
            self.stale_entities.push(store.handle(slot));
        }
    }

    pub(super) fn note_collection_read(&mut self, store: &Store, owner: Slot, collection: Collection) {
        if self.writes >= Writes::Deletes {
            self.stale_collections.insert((collection, store.handle(owner)));
        }
    }

    pub(super) fn entities_read(&self) -> impl Iterator<Item = RawHandle> {
        self.stale_entities.iter().copied()
    }

    pub(super) fn collections_read(&self) -> impl Iterator<Item = (Collection, RawHandle)> {
        self.stale_collections.iter().copied()
    }

    pub(super) fn forget_reads(&mut self) {
        self.stale_entities = Vec::new();
        self.stale_collections = IndexSet::new();
    }
}

// Listeners.
impl UndoLog {
    pub(super) fn set_listening(&mut self, is_listening: bool) {
        self.listener = is_listening.then(HashMap::default);
    }

    /// Whether a listener is running, whose act it then counts.
    #[inline]
    pub(super) fn count_listener_act(&mut self) -> bool {
        self.listener_acts += u64::from(self.listener.is_some());
        self.listener.is_some()
    }

    pub(super) fn listener_acts(&self) -> u64 {
        self.listener_acts
    }

    /// Keeps the leaves of an entity that is about to be lent, if the borrower is a listener.
    #[inline]
    pub(super) fn before_loan(&mut self, store: &Store, slot: Slot) {
        if let Some(borrowed) = &mut self.listener {
            self.listener_acts += 1;
            borrowed.entry(slot).or_insert_with(|| store.data(slot));
        }
    }

    /// The entities that the running listener has borrowed since the last call, as they were before.
    pub(super) fn take_borrowed(&mut self) -> Option<HashMap<Slot, Vec<Datum>>> {
        self.listener.as_mut().map(std::mem::take)
    }
}
