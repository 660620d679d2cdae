//! The entities of one unit of work, and what has happened to them.
//!
//! An entity is clean until its first mutable borrow, which takes its snapshot. What the borrower then did to its key
//! and references is reconciled at the next call that may change anything. Only one borrow exists at a time, so at
//! most one entity awaits that, and readers look at that one directly.

mod cascade;
mod changes;
mod collections;
mod doubts;
mod envelope;
mod evict;
mod flushed;
mod identity;
mod journal;
mod leaves;
mod links;
mod merge;
mod overwritten;
mod passive;
mod references;
mod report;
mod resolve;
mod rows;
mod stamps;
mod tentative;
mod visibility;

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::{HashMap, HashSet};

pub(crate) use cascade::{Consequences, Need};
pub(crate) use changes::ChangeSet;
pub(crate) use collections::{Collection, Reading};
pub(crate) use envelope::{Envelope, Removal, Slot};
pub(crate) use journal::Tally;
pub(crate) use merge::Arrival;
pub use passive::Passivated;
pub use report::{AttributeChange, Change, ChangeKind, Changes, LinkChange};
pub use resolve::Resolution;

use crate::error::{Error, Result};
use crate::model::{
    Consistency, Datum, Descriptor, EntityId, EntityMap, ForeignKeyId, Mapping, Object, RawHandle, RawRef, TableId,
};
use crate::value::{Key, push_with};
use collections::View;
use doubts::Doubts;
use identity::Identity;
use journal::{Checkpoint, Journal};
use links::Links;
use references::{Children, Target};

pub(crate) struct Tracker {
    pub(crate) mapping: Arc<Mapping>,
    unit: NonZeroU32,
    envelopes: Vec<Envelope>,
    /// How many envelopes each entity has.
    counts: Vec<usize>,
    identity: Identity,
    /// For each foreign key, who points where. It is built when it is first needed.
    children: Vec<Option<Children>>,
    loaded: HashMap<(Slot, Collection), View>,
    links: Vec<Links>,
    /// The entities that are touched, and those of them that are removed.
    dirty: Vec<Slot>,
    removed: Vec<Slot>,
    /// The row that a touched entity was last found in conflict with, or `None` if that was deleted.
    rivals: HashMap<Slot, Option<Vec<Datum>>>,
    /// The entity that was last borrowed mutably, and where its references pointed before.
    awaiting: Option<Slot>,
    awaiting_targets: Vec<Option<Target>>,
    intents: Intents,
    /// What happened since the last savepoint, and before each savepoint.
    journal: Journal,
    checkpoints: Vec<Checkpoint>,
    doubts: Doubts,
    /// While a listener runs: the entities that it has borrowed, as they were before.
    tentative: Option<HashMap<Slot, Vec<Datum>>>,
    /// How often listeners have added, borrowed, removed or linked something.
    pub(crate) tentative_acts: u64,
    /// For the targets of references that were looked for under a default filter, whether that let them through.
    verdicts: HashMap<(EntityId, u16, Key), (bool, u32)>,
    /// Counts the writes and rollbacks. What a filter said holds for the count beside it.
    writes: u32,
    /// The stored positions of the lists that do not count 0, 1, 2.
    pub(crate) positions: HashMap<(Slot, TableId), Vec<i64>>,
    /// The slots of evicted entities.
    vacant: Vec<Slot>,
    pub(crate) bookmarks: BTreeMap<String, RawHandle>,
    pub(crate) consistency: Option<Consistency>,
    /// A mistake in a call that cannot fail, for the next flush to report.
    mistake: Option<Error>,
    /// The added structs that are not in the model. Every flush fails until they are removed.
    unmapped: Vec<(Slot, &'static Descriptor)>,
}

/// What the application has asked for since the last commit, beyond what the entities show.
#[derive(Clone, Default)]
struct Intents {
    /// The references that were cleared under `orphan_removal`, and the targets that such references left.
    orphans: HashSet<(Slot, ForeignKeyId)>,
    abandoned: Vec<(ForeignKeyId, RawRef)>,
    /// The references that were pointed at an entity after its removal. No cascade explains those away.
    late: HashSet<(Slot, ForeignKeyId)>,
    /// The entities whose version rises even if nothing else changes.
    raised: HashSet<Slot>,
}

impl Tracker {
    pub(crate) fn new(mapping: Arc<Mapping>) -> Self {
        static UNITS: AtomicU32 = AtomicU32::new(1);
        Self {
            unit: NonZeroU32::new(UNITS.fetch_add(1, Ordering::Relaxed)).unwrap_or(NonZeroU32::MAX),
            envelopes: Vec::new(),
            counts: vec![0; mapping.entities.len()],
            identity: Identity::default(),
            children: mapping.relations.iter().map(|_| None).collect(),
            loaded: HashMap::default(),
            links: mapping.links.iter().map(|_| Links::default()).collect(),
            dirty: Vec::new(),
            removed: Vec::new(),
            rivals: HashMap::default(),
            awaiting: None,
            awaiting_targets: Vec::new(),
            intents: Intents::default(),
            checkpoints: Vec::new(),
            doubts: Doubts::default(),
            tentative: None,
            tentative_acts: 0,
            verdicts: HashMap::default(),
            writes: 0,
            positions: HashMap::default(),
            vacant: Vec::new(),
            bookmarks: BTreeMap::new(),
            journal: Journal::default(),
            consistency: None,
            mistake: None,
            unmapped: Vec::new(),
            mapping,
        }
    }

    #[inline]
    pub(crate) fn envelope(&self, slot: Slot) -> &Envelope {
        &self.envelopes[slot as usize]
    }

    #[inline]
    pub(crate) fn envelope_mut(&mut self, slot: Slot) -> &mut Envelope {
        &mut self.envelopes[slot as usize]
    }

    #[inline]
    pub(crate) fn map(&self, slot: Slot) -> &EntityMap {
        &self.mapping.entities[self.envelope(slot).entity()]
    }

    #[inline]
    pub(crate) fn class(&self, slot: Slot) -> &'static Descriptor {
        self.envelope(slot).object.class().unwrap_or_else(|| self.map(slot).descriptor)
    }

    #[inline]
    pub(crate) fn is_a(&self, slot: Slot, class: &Descriptor) -> bool {
        self.envelope(slot).object.class().is_some_and(|own| own.is_a(class))
    }

    /// Whether the entity has what `subclass` declares.
    #[inline]
    pub(crate) fn inherits(&self, slot: Slot, subclass: Option<&Descriptor>) -> bool {
        subclass.is_none_or(|subclass| self.is_a(slot, subclass))
    }

    #[inline]
    pub(crate) fn handle(&self, slot: Slot) -> RawHandle {
        RawHandle { unit: self.unit, slot, generation: self.envelope(slot).generation }
    }

    #[inline]
    pub(crate) fn slot(&self, handle: RawHandle) -> Result<Slot> {
        match self.envelopes.get(handle.slot as usize) {
            Some(envelope) if handle.unit == self.unit && handle.generation == envelope.generation => Ok(handle.slot),
            _ => Err(self.unknown(handle)),
        }
    }

    #[cold]
    fn unknown(&self, handle: RawHandle) -> Error {
        let whose = if handle.unit == self.unit { "an entity that was evicted" } else { "another unit of work" };
        Error::invalid_operation(format!("The handle belongs to {whose}. Find the entity by its key in this one."))
    }

    /// The slot of an entity of the model.
    pub(crate) fn mapped_slot(&self, handle: RawHandle, descriptor: &Descriptor) -> Result<Slot> {
        let slot = self.slot(handle)?;
        if self.envelope(slot).is_mapped() { Ok(slot) } else { self.mapping.entity_of(descriptor).map(|_| slot) }
    }

    #[inline]
    pub(crate) fn object(&self, slot: Slot) -> &dyn Object {
        &*self.envelope(slot).object
    }

    /// Lends an entity to the application, which may do anything to it.
    pub(crate) fn lend(&mut self, slot: Slot) -> &mut dyn Object {
        if self.awaiting != Some(slot) && self.envelope(slot).is_mapped() {
            self.settle();
            self.touch(slot);
            self.before_tentative_edit(slot);
            self.await_changes(slot);
        }
        &mut *self.envelope_mut(slot).object
    }

    /// Takes the snapshot, unless there is one.
    pub(crate) fn touch(&mut self, slot: Slot) {
        self.complete_record(slot);
        if self.envelope(slot).stored && self.envelope(slot).base().is_none() {
            self.envelope_mut(slot).base = self.data(slot).into();
        }
        self.mark(slot);
    }

    /// Lists the entity for the next flush. Its snapshot can wait until it is about to change.
    fn mark(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.envelope_mut(slot).touched, true) {
            self.dirty.push(slot);
        }
    }

    /// Returns the snapshot of an entity that the caller takes off the list of touched ones.
    #[inline]
    fn unmark(&mut self, slot: Slot) -> Box<[Datum]> {
        if !self.rivals.is_empty() {
            self.rivals.remove(&slot);
        }
        let envelope = self.envelope_mut(slot);
        envelope.touched = false;
        std::mem::take(&mut envelope.base)
    }

    pub(crate) fn add(&mut self, descriptor: &'static Descriptor, object: Box<dyn Object>) -> Slot {
        self.settle();
        let Ok(entity) = self.mapping.entity_of(descriptor) else {
            self.unmapped.push((self.envelopes.len() as Slot, descriptor));
            self.envelopes.push(Envelope::unmapped(object));
            return self.envelopes.len() as Slot - 1;
        };
        // A new entity's collections count as loaded, so they have to be readable without further work.
        for index in 0..self.mapping.entities[entity].referrers.len() {
            let foreign_key = self.mapping.entities[entity].referrers[index];
            if self.mapping.relation(foreign_key).has_inverse {
                self.index_children(foreign_key);
            }
        }
        let slot = self.admit(|| Envelope { born: true, ..Envelope::new(entity, object) });
        self.mark(slot);
        if self.is_tentative_act() {
            self.journal.introducing.push(self.handle(slot));
        }
        self.awaiting_targets.clear();
        self.awaiting = Some(slot);
        slot
    }

    #[inline]
    fn admit(&mut self, make: impl FnOnce() -> Envelope) -> Slot {
        let slot = self.vacant.pop().unwrap_or(self.envelopes.len() as Slot);
        match self.envelopes.get_mut(slot as usize) {
            Some(vacant) => *vacant = Envelope { generation: vacant.generation, ..make() },
            None => push_with(&mut self.envelopes, make),
        }
        self.counts[self.envelopes[slot as usize].entity()] += 1;
        self.register(slot);
        slot
    }

    pub(crate) fn remove(&mut self, slot: Slot, removal: Removal) {
        self.settle();
        let envelope = self.envelope(slot);
        if envelope.is_mapped() && envelope.removal == Removal::No {
            if envelope.stub {
                self.touch(slot)
            } else {
                self.mark(slot)
            }
            self.removed.push(slot);
        }
        // A listener asks again at the next try.
        let removal = if self.is_tentative_act() { removal.min(Removal::Implied) } else { removal };
        let envelope = self.envelope_mut(slot);
        envelope.removal = envelope.removal.max(removal);
    }

    /// Removes the entity with this key. If it is not loaded, a stub stands for its row.
    pub(crate) fn remove_by_key(
        &mut self,
        entity: EntityId,
        class: &'static Descriptor,
        key: Key,
        removal: Removal,
    ) -> Slot {
        self.settle();
        let stub = |key: Key| Envelope { key: Some(key), stored: true, ..Envelope::stub(entity, class) };
        let slot = self.lookup(entity, 0, &key, false).unwrap_or_else(|| self.admit(|| stub(key)));
        if self.is_a(slot, class) {
            self.remove(slot, removal);
        } else if self.envelope(slot).stub {
            // The row was said to be of two classes, so it goes whichever it is.
            self.envelope_mut(slot).object = Envelope::stub(entity, class.root()).object;
        }
        slot
    }

    /// Takes back a removal.
    pub(crate) fn reprieve(&mut self, slot: Slot) {
        self.envelope_mut(slot).removal = Removal::No;
        // A removal takes no snapshot, and an entity that stays needs one.
        self.touch(slot);
        self.removed.retain(|&other| other != slot);
    }

    pub(crate) fn note_mistake(&mut self, error: Error) {
        self.mistake.get_or_insert(error);
    }

    /// The entities that the running flush removes by itself, each under its guard.
    pub(crate) fn implied_removals(&self) -> HashSet<Slot> {
        self.removed.iter().copied().filter(|&slot| self.envelope(slot).removal == Removal::Implied).collect()
    }

    /// The keys of the rows that are still stored, though their entities are removed.
    pub(crate) fn removed_keys(&self, entity: EntityId) -> Vec<Key> {
        let removed = self.removed.iter().map(|&slot| self.envelope(slot));
        removed
            .filter(|envelope| envelope.entity() == entity && envelope.stored)
            .filter_map(|envelope| envelope.key.clone())
            .collect()
    }

    pub(crate) fn raise_version(&mut self, slot: Slot) {
        self.settle();
        self.touch(slot);
        self.intents.raised.insert(slot);
    }

    /// The entities of one type that are not removed.
    pub(crate) fn slots_of(&self, entity: EntityId) -> impl Iterator<Item = Slot> {
        let of_type = (0..self.envelopes.len() as Slot).filter(move |&slot| self.envelope(slot).entity() == entity);
        of_type.take(self.counts[entity]).filter(|&slot| self.envelope(slot).is_live())
    }

    pub(crate) fn has_none(&self, entity: EntityId) -> bool {
        self.counts[entity] == 0
    }

    /// The stored entities that were touched since the last flush.
    pub(crate) fn touched(&self) -> impl Iterator<Item = Slot> {
        self.dirty.iter().copied().filter(|&slot| self.envelope(slot).stored && !self.envelope(slot).stub)
    }

    /// Replaces leaves as the application would: they are edits.
    pub(crate) fn edit(&mut self, slot: Slot, leaves: impl IntoIterator<Item = (usize, Datum)>) -> Result<()> {
        self.lend(slot);
        let result = self.overwrite(slot, leaves);
        self.settle();
        result
    }

    /// The entity as errors name it, such as `Author 7`.
    pub(crate) fn describe(&self, slot: Slot) -> String {
        match &self.envelope(slot).key {
            Some(key) => format!("{} {key}", self.class(slot).name),
            None => format!("{} (new #{slot})", self.class(slot).name),
        }
    }
}
