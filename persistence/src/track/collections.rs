//! The members of associations, as the application sees them.

use std::cmp::Ordering;

use foldhash::HashSet;
use indexmap::IndexSet;

use super::relationships::{Children, Target};
use super::view::View;
use super::{Collection, Reading, Slot, Tracker};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Datum, EntityId, ForeignKeyId, Member, RawRef, Role};
use crate::value::{Key, SqlType, Value, decimal};

impl Tracker {
    /// Whether every member is tracked.
    pub(crate) fn is_complete(&self, slot: Slot, collection: Collection) -> bool {
        self.envelope(slot).was_added() || self.envelope(slot).view(collection).is_some_and(|view| !view.partial)
    }

    /// The collection has to be read again before it is shown.
    pub(crate) fn unload(&mut self, owner: Slot, collection: Collection) {
        if self.envelope(owner).was_added() {
            self.store.forget_addition(owner);
            for other in self.collections_of(self.envelope(owner).entity()) {
                if self.envelope(owner).view(other).is_none() {
                    self.store.set_view(owner, other, View::default());
                }
            }
        }
        self.store.take_view(owner, collection);
    }

    /// The collection is still shown, but no write relies on it to have every member.
    pub(super) fn mark_partial(&mut self, owner: Slot, collection: Collection) {
        let envelope = self.envelope(owner);
        let view = envelope.view(collection).cloned().or_else(|| envelope.was_added().then(View::default));
        if let Some(view) = view {
            self.unload(owner, collection);
            self.store.set_view(owner, collection, View { partial: true, ..view });
        }
    }

    /// The collections that an entity has a field for.
    pub(crate) fn collections_of(&self, entity: EntityId) -> Vec<Collection> {
        self.mapping.entities[entity].attributes.iter().filter_map(|member| Collection::of(&member.role)).collect()
    }

    /// Every tracked member that is not removed.
    pub(crate) fn members(&self, slot: Slot, collection: Collection) -> Vec<Slot> {
        match collection {
            Collection::Inverse(foreign_key) => self.children_of(slot, foreign_key),
            Collection::Linked(link, side) => self
                .relationships
                .links(link)
                .members(side, slot)
                .filter(|&member| self.envelope(member).is_live())
                .collect(),
        }
    }

    #[inline]
    pub(super) fn show(&mut self, owner: Slot, collection: Collection, member: Slot) {
        if let Some(shown) = self.store.view_mut(owner, collection).and_then(|view| view.shown.as_mut()) {
            shown.insert(member);
        }
    }

    /// Takes in the members that the database has. Returns the tracked ones that it should have had and did not.
    pub(crate) fn fill(&mut self, owner: Slot, collection: Collection, stored: &[Slot], reading: Reading) -> Vec<Slot> {
        let filtered = reading.narrowed || reading.screened;
        let (newcomers, strays) = match collection {
            Collection::Linked(link, side) => {
                let links = self.relationships.links_mut(link);
                // A rollback may bring back the partners that the transaction has deleted, with their links.
                let is_deleted = |partner: Slot| {
                    self.store.envelope(partner).is_gone() && self.store.envelope(partner).record().is_some()
                };
                links.fill(side, owner, stored, |partner| !filtered && !is_deleted(partner));
                (links.added(side, owner).collect(), Vec::new())
            }
            Collection::Inverse(foreign_key) => self.children_besides(owner, foreign_key, stored),
        };
        self.undo.note_collection_read(&self.store, owner, collection);
        let view = match self.store.take_view(owner, collection) {
            Some(earlier) if reading.unseen => View { partial: false, ..earlier },
            _ => View {
                shown: (filtered || reading.ordered)
                    .then(|| Box::new(IndexSet::from_iter([stored, &newcomers].concat()))),
                filtered,
                screened: (reading.screened && !reading.narrowed && !reading.lifted).then_some(self.visibility.epoch()),
                ordered: reading.ordered || reading.narrowed,
                partial: filtered,
                unseen: reading.unseen,
            },
        };
        self.store.set_view(owner, collection, view);
        if filtered { Vec::new() } else { strays }
    }

    /// The tracked children that are not among the `stored` ones: those that this side has moved here, and the others.
    fn children_besides(&mut self, owner: Slot, foreign_key: ForeignKeyId, stored: &[Slot]) -> (Vec<Slot>, Vec<Slot>) {
        self.index_children(foreign_key);
        self.note_spellings(owner, foreign_key, stored);
        let mut children = self.children_of(owner, foreign_key);
        let is_clean = |&child: &Slot| !self.envelope(child).is_touched() && self.envelope(child).is_live();
        if children.len() == stored.len() && stored.iter().all(is_clean) {
            return (Vec::new(), Vec::new());
        }
        let stored: HashSet<Slot> = stored.iter().copied().collect();
        children.retain(|child| !stored.contains(child));
        children.sort_unstable();
        children.into_iter().partition(|&child| self.has_moved(child, foreign_key))
    }

    /// A short cut of [`fill`](Self::fill) for children that are the first of their type: the index is then what the
    /// database said, and no entity has to be looked at. Each child comes with the position of its owner and its key.
    pub(crate) fn fill_first(
        &mut self,
        id: ForeignKeyId,
        owners: &[Slot],
        keys: Vec<Key>,
        children: &mut [(usize, Slot)],
    ) -> bool {
        let foreign_key = &self.mapping.schema.foreign_keys[id];
        let map = &self.mapping.entities[self.mapping.relation(id).child];
        let is_text =
            |&column: &usize| self.mapping.schema.tables[foreign_key.table].columns[column].ty == SqlType::Text;
        let is_plain = map.discriminator.is_none() && !foreign_key.columns.iter().any(is_text);
        if self.relationships.children(id).is_some() || !is_plain || self.mapping.avoids_short_cuts {
            return false;
        }
        children.sort_by_key(|&(owner, _)| owner);
        let mut index = Children::default();
        let via = foreign_key.key as u16;
        index.reserve(owners.len().min(children.len()));
        for siblings in children.chunk_by(|one, next| one.0 == next.0) {
            let target = Target::Key { via, key: keys[siblings[0].0].clone(), stored: true };
            index.insert(target, siblings.iter().map(|&(_, child)| child).collect());
        }
        self.relationships.set_children(id, index);
        for &owner in owners {
            self.undo.note_collection_read(&self.store, owner, Collection::Inverse(id));
            self.store.set_view(owner, Collection::Inverse(id), View::default());
        }
        true
    }

    /// Under a collation, a child may spell its parent's key differently.
    fn note_spellings(&mut self, owner: Slot, foreign_key: ForeignKeyId, children: &[Slot]) {
        let relation = self.mapping.relation(foreign_key).clone();
        let schema = &self.mapping.schema;
        let is_text = |&column: &usize| schema.tables[relation.child.table()].columns[column].ty == SqlType::Text;
        if !schema.foreign_keys[foreign_key].columns.iter().any(is_text) {
            return;
        }
        for &child in children.iter().filter(|&&child| !self.envelope(child).is_touched()).collect::<Vec<&Slot>>() {
            if let Datum::Reference(RawRef { key: Some(key), via, .. }) = self.leaf(child, relation.leaf) {
                self.note_answer(relation.parent, via, &key, Some(owner));
            }
        }
    }

    /// What [`related`](Self::related) gives for a collection, in any order.
    pub(crate) fn reached(&self, slot: Slot, member: &Member, collection: Collection) -> Vec<Slot> {
        match self.is_loaded(slot, collection, false)
            && member.target.is_none_or(|class| class.heritage.parent.is_none())
        {
            true => self.members(slot, collection),
            false => self.related(slot, member).unwrap_or_default(),
        }
    }

    /// The entities that an association leads to, or `NotLoaded`.
    pub(crate) fn related(&self, slot: Slot, member: &Member) -> Result<Vec<Slot>> {
        match Collection::of(&member.role) {
            Some(collection) => self.shown_members(slot, member, collection),
            None => self.shown_target(slot, member).map(Vec::from_iter),
        }
    }

    fn shown_target(&self, slot: Slot, member: &Member) -> Result<Option<Slot>> {
        let Some(entity) = self.mapping.target(&member.role) else { return Ok(None) };
        let Datum::Reference(reference) = self.leaf(slot, member.leaves.start) else { return Ok(None) };
        match (self.resolve(entity, &reference)?, &reference.key) {
            _ if self.is_hidden(entity, &reference) => Ok(None),
            (Some(found), _) if !self.envelope(found).is_stub() && self.inherits(found, member.target) => {
                Ok(Some(found))
            }
            (None, Some(key)) if !self.identity.is_missing(entity, reference.via, key) => {
                Err(member.descriptor.not_loaded(self.describe(slot)))
            }
            (_, key) => {
                let message = format!(
                    "{}: `{}` refers to {} {}, which does not exist.",
                    self.describe(slot),
                    member.descriptor.name,
                    member.target.unwrap_or(self.mapping.entities[entity].descriptor).name,
                    key.as_ref().map(ToString::to_string).unwrap_or_default()
                );
                Err(Error::new(ErrorKind::NotFound, message))
            }
        }
    }

    fn shown_members(&self, slot: Slot, member: &Member, collection: Collection) -> Result<Vec<Slot>> {
        let view = self.envelope(slot).view(collection);
        if view.is_none_or(|view| view.unseen) && !self.envelope(slot).was_added() {
            return Err(member.descriptor.not_loaded(self.describe(slot)));
        }
        let mut members = self.members(slot, collection);
        if member.target.is_some_and(|class| class.heritage.parent.is_some()) {
            members.retain(|&other| self.inherits(other, member.target));
        }
        // The entity that is lent has not been filed yet.
        let has_just_moved = |other: Slot| {
            self.relationships.lent() == Some(other)
                && matches!(collection, Collection::Inverse(id) if self.has_moved(other, id))
        };
        let shown = view.and_then(|view| view.shown.as_deref());
        if let Some(shown) = shown.filter(|_| view.is_some_and(|view| view.filtered)) {
            members.retain(|other| shown.contains(other) || has_just_moved(*other));
        }
        match shown.filter(|_| view.is_some_and(|view| view.ordered)) {
            Some(shown) => members.sort_by_key(|other| (shown.get_index_of(other).unwrap_or(usize::MAX), *other)),
            None => self.arrange(&mut members, member),
        }
        if let Role::Inverse { foreign_key, many: false } = member.role {
            // Until a flush sorts it out several may claim the place, and the last to come is the one that was meant.
            members.sort_by_key(|&child| {
                std::cmp::Reverse((self.is_unfiled(child, foreign_key), self.claim_rank(child, foreign_key)))
            });
        }
        Ok(members)
    }

    /// By the mapping's `order_by` if it has one, then the stored members by key, then the new ones as they were added.
    fn arrange(&self, members: &mut [Slot], member: &Member) {
        let place = |&slot: &Slot| {
            (
                !self.envelope(slot).is_stored(),
                self.envelope(slot).key().filter(|_| self.envelope(slot).is_stored()),
                slot,
            )
        };
        if !members.iter().map(place).is_sorted() {
            members.sort_by(|left, right| place(left).cmp(&place(right)));
        }
        let leaf_named = |name: &str| self.map(*members.first()?).leaf_named(member.target?, name);
        let Some(leaf) = member.descriptor.order_by.and_then(leaf_named) else { return };
        let mut keyed: Vec<(Datum, Slot)> = members.iter().map(|&slot| (self.leaf(slot, leaf), slot)).collect();
        keyed.sort_by(
            |(left, _), (right, _)| {
                if member.descriptor.descending { by_value(right, left) } else { by_value(left, right) }
            },
        );
        members.iter_mut().zip(keyed).for_each(|(place, (_, slot))| *place = slot);
    }
}

fn by_value(left: &Datum, right: &Datum) -> Ordering {
    let number = |value: &Value| match value {
        Value::Decimal(text) => decimal::trim(text).parse().ok(),
        other => other.as_ref().to_float().filter(|_| matches!(other, Value::Float(_))),
    };
    match (left, right) {
        (Datum::Value(left), Datum::Value(right)) => number(left)
            .zip(number(right))
            .map_or_else(|| left.order(right), |(left, right): (f64, f64)| left.total_cmp(&right)),
        _ => Ordering::Equal,
    }
}
