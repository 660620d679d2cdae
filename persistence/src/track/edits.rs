//! What the application does to entities: adding, lending, removing and linking them.

use super::relationships::pair;
use super::undo::{Entry, Overwrite, Writes};
use super::{Collection, Envelope, Removal, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Datum, Descriptor, EntityId, ForeignKeyId, LinkId, Member, Object, PRIMARY, RawRef};
use crate::query::Defaults;
use crate::value::Key;

impl Tracker {
    pub(crate) fn add(&mut self, descriptor: &'static Descriptor, object: Box<dyn Object>) -> Slot {
        self.fix_up();
        let Ok(entity) = self.mapping.entity_of(descriptor) else {
            let slot = self.store.insert_unmapped(object);
            self.mistakes.unmapped.push((slot, descriptor));
            return slot;
        };
        // A new entity's collections count as loaded, so they have to be readable without further work.
        for index in 0..self.mapping.entities[entity].referrers.len() {
            let foreign_key = self.mapping.entities[entity].referrers[index];
            if self.mapping.relation(foreign_key).has_inverse {
                self.index_children(foreign_key);
            }
        }
        let slot = self.store.insert(|| Envelope::added(entity, object));
        self.store.list(slot);
        if self.undo.count_listener_act() {
            self.undo.push(|| Entry::ListenerAddition(self.store.handle(slot)));
        }
        self.relationships.start_loan(slot, std::iter::empty());
        slot
    }

    /// Lends an entity to the application, which may do anything to it.
    pub(crate) fn lend(&mut self, slot: Slot) -> &mut dyn Object {
        // An association that ends makes an orphan even if the last borrower has only just begun it.
        let is_lent = self.relationships.lent() == Some(slot) && !self.may_make_orphans(slot);
        if !is_lent && self.envelope(slot).is_mapped() {
            self.fix_up();
            if self.envelope(slot).is_gone() {
                self.undo.complete_record(&self.store, slot);
            } else {
                self.store.touch(slot);
            }
            self.undo.before_loan(&self.store, slot);
            self.start_loan(slot);
        }
        self.store.object_mut(slot)
    }

    fn may_make_orphans(&self, slot: Slot) -> bool {
        let mut relations = self.map(slot).references.iter().map(|&id| self.mapping.relation(id));
        relations.any(|relation| relation.removes_orphans || relation.removes_former_parent)
    }

    /// Replaces leaves as the application would: they are edits.
    pub(crate) fn edit(&mut self, slot: Slot, leaves: impl IntoIterator<Item = (usize, Datum)>) -> Result<()> {
        self.lend(slot);
        let result = self.store.overwrite(slot, leaves);
        self.fix_up();
        result
    }

    /// Makes an edit that follows from others, and lasts only if the transaction does.
    pub(super) fn derive(&mut self, slot: Slot, leaf: usize, datum: Datum) -> Result<()> {
        self.store.touch(slot);
        let values = Overwrite::new(self.leaf(slot, leaf), datum.clone());
        self.undo.push(|| Entry::Overwrite { slot, leaf: leaf as u32, values });
        self.replace(slot, [(leaf, datum)])
    }

    pub(crate) fn remove(&mut self, slot: Slot, removal: Removal) {
        self.fix_up();
        // A listener asks again at the next try.
        let removal =
            if self.undo.count_listener_act() && removal == Removal::Asked { Removal::Implied } else { removal };
        let envelope = self.store.envelope(slot);
        if envelope.is_gone() && envelope.record().is_some() && removal > envelope.removal() {
            self.undo.push(|| Entry::Removal(slot, envelope.removal()));
        }
        self.store.remove(slot, removal, None);
        if let Some(marks) = self.store.existing_marks(slot) {
            marks.filters.clear();
        }
    }

    /// Removes the entity with this key, and returns it. If it is not loaded, a stub stands for its row.
    pub(crate) fn remove_by_key(
        &mut self,
        entity: EntityId,
        class: &'static Descriptor,
        key: Key,
        removal: Removal,
    ) -> Slot {
        self.fix_up();
        let slot = self.lookup(entity, 0, &key, false).unwrap_or_else(|| self.admit_stub(entity, class, key));
        if self.is_a(slot, class) {
            self.remove(slot, removal);
        } else if self.envelope(slot).is_stub() {
            // The row was said to be of two classes, so it goes whichever it is.
            self.store.set_stub_class(slot, class.root());
        }
        slot
    }

    /// Removes the entity with this key if the flush finds that `filters` let its row through.
    pub(crate) fn remove_if_visible(
        &mut self,
        entity: EntityId,
        class: &'static Descriptor,
        key: Key,
        filters: &Defaults,
    ) {
        self.fix_up();
        let removed = self.lookup(entity, 0, &key, false).filter(|&slot| !self.envelope(slot).is_live());
        let earlier =
            removed.map(|slot| self.envelope(slot).marks().map(|marks| marks.filters.clone()).unwrap_or_default());
        if !filters.apply_to(&self.mapping.entities[entity]) {
            // The transaction may have deleted an entity with this key, which a restart would bring back.
            let may_return = |slot: Slot| {
                let envelope = self.envelope(slot);
                envelope.is_gone() && envelope.record().is_some() && envelope.removal() < Removal::Asked
            };
            let deleted = self.identity.find(&self.store, entity, &key, may_return);
            if let Some(deleted) = deleted.filter(|&slot| self.is_a(slot, class)) {
                self.remove(deleted, Removal::Asked);
            }
        }
        let slot = self.remove_by_key(entity, class, key, Removal::Asked);
        let is_certain =
            !filters.apply_to(&self.mapping.entities[entity]) || earlier.as_ref().is_some_and(Vec::is_empty);
        if !is_certain && self.envelope(slot).is_stored() && !self.envelope(slot).is_live() {
            let mut all = earlier.unwrap_or_default();
            all.extend((!all.contains(filters)).then(|| filters.clone()));
            self.store.marks_mut(slot).filters = all;
        }
    }

    pub(super) fn admit_stub(&mut self, entity: EntityId, class: &'static Descriptor, key: Key) -> Slot {
        let slot = self.store.insert(|| Envelope::stub(entity, class, key));
        self.identity.register(&self.store, slot);
        slot
    }

    /// The removals by key that have to be read before they are written, each with the filters of the calls that asked.
    /// With `includes_stubs`, those are all of which only the key is known.
    pub(crate) fn unverified_removals(&self, includes_stubs: bool) -> Vec<(Slot, Key, Vec<Defaults>)> {
        let unverified = |&slot: &Slot| {
            let envelope = self.envelope(slot);
            let filters = match envelope.marks().filter(|marks| !marks.filters.is_empty()) {
                Some(marks) => marks.filters.clone(),
                None if includes_stubs && envelope.is_stub() => vec![Defaults::default()],
                None => return None,
            };
            Some((slot, self.stored_key(slot, PRIMARY)?, filters))
        };
        self.removed().iter().filter_map(unverified).collect()
    }

    /// Takes back a removal.
    pub(crate) fn undelete(&mut self, slot: Slot) {
        if !self.envelope(slot).is_live() {
            self.store.undelete(slot);
            self.store.marks_mut(slot).filters.clear();
            self.store.prune_lists();
        }
    }

    pub(crate) fn raise_version(&mut self, slot: Slot) {
        self.fix_up();
        if self.envelope(slot).is_gone() {
            return;
        }
        let was_raised = std::mem::replace(&mut self.store.marks_mut(slot).raised, true);
        if !was_raised && self.undo.count_listener_act() {
            self.undo.push(|| Entry::ListenerRaise(slot));
        }
    }

    /// Makes `other` a member of `owner`'s collection, or ends that.
    pub(crate) fn relate(&mut self, owner: Slot, member: &Member, other: Slot, wanted: bool) -> Result<()> {
        self.fix_up();
        if let Some(removed) = [owner, other].into_iter().find(|&slot| wanted && !self.envelope(slot).is_live()) {
            return Err(Error::invalid_operation(format!(
                "{} was removed, so it cannot be linked through `{}`.",
                self.describe(removed),
                member.descriptor.name
            )));
        }
        match Collection::of(&member.role) {
            Some(Collection::Linked(link, side)) => self.set_link(link, pair(side, owner, other), wanted),
            Some(Collection::Inverse(foreign_key)) => self.set_parent(other, foreign_key, owner, wanted)?,
            None => return Err(Error::invalid_operation("Only a collection has links.")),
        }
        Ok(())
    }

    fn set_link(&mut self, link: LinkId, pair: [Slot; 2], wanted: bool) {
        let is_complete = (0..2).any(|side| self.is_complete(pair[side], Collection::Linked(link, side)));
        if self.undo.count_listener_act() {
            let before = self.relationships.links(link).state(pair);
            self.undo.push(|| Entry::ListenerLink { link, pair, wanted, before });
        }
        self.relationships.links_mut(link).set(pair, wanted, is_complete);
        for side in (0..2).filter(|_| wanted) {
            self.show(pair[side], Collection::Linked(link, side), pair[1 - side]);
        }
    }

    fn set_parent(&mut self, child: Slot, foreign_key: ForeignKeyId, parent: Slot, wanted: bool) -> Result<()> {
        if (self.parent_of(child, foreign_key) == Some(parent)) == wanted {
            return Ok(());
        }
        let datum = if wanted { Datum::Reference(RawRef::to_handle(self.handle(parent))) } else { Datum::NULL };
        self.edit(child, [(self.mapping.relation(foreign_key).leaf, datum)])
    }

    pub(crate) fn note_mistake(&mut self, error: Error) {
        self.mistakes.first.get_or_insert(error);
    }

    /// Reports the mistakes of calls that cannot fail.
    pub(crate) fn check_mistakes(&mut self) -> Result<()> {
        self.fix_up();
        if let Some(mistake) = self.mistakes.first.take() {
            return Err(mistake);
        }
        for (_, descriptor) in self.mistakes.unmapped.iter().filter(|(slot, _)| self.envelope(*slot).is_live()) {
            self.mapping.entity_of(descriptor)?;
        }
        Ok(())
    }

    /// Whether a flush may have anything to do.
    pub(crate) fn is_touched(&self) -> bool {
        !self.touched().is_empty()
            || self.mistakes.first.is_some()
            || !self.mistakes.unmapped.is_empty()
            || self.relationships.pending_links().next().is_some()
    }

    /// Notes a write that Envelope did not plan. What is read from now on may never be committed.
    pub(crate) fn note_unplanned_write(&mut self) {
        self.visibility.note_write();
        self.undo.note_writes(Writes::Unplanned);
    }

    /// Whether the open transaction has written anything.
    pub(crate) fn has_writes(&self) -> bool {
        self.undo.writes() > Writes::None
    }
}
