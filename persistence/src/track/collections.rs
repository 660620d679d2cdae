//! The members of associations, and whether they are loaded.

use std::cmp::Ordering;

use indexmap::IndexSet;

use super::references::{Children, Target};
use super::{Slot, Tracker};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Content, Datum, EntityId, ForeignKeyId, LinkId, Mapping, Member, RawRef, Role};
use crate::value::{Key, SqlType, Value, decimal};

/// The side of an association that holds no foreign key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Collection {
    Inverse(ForeignKeyId),
    Linked(LinkId, usize),
}

/// How a collection was loaded.
#[derive(Debug, Clone, Default)]
pub(super) struct View {
    /// The members in the order that a graph asked for, then those that were linked since.
    shown: Option<Box<IndexSet<Slot>>>,
    /// A filter hid some members, so only those in `shown` are shown.
    pub(super) filtered: bool,
    /// The default filters did, all of them and nothing else, at this count of writes.
    pub(super) screened: Option<u32>,
    /// A graph has decided the order of `shown`.
    ordered: bool,
    /// Some members may not be tracked.
    partial: bool,
    /// Envelope loaded it for its own sake, past the default filters, so the application does not see it.
    pub(super) unseen: bool,
}

/// What a read of a collection was subject to.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    /// A graph's filter, a graph's order, and default filters.
    pub(crate) narrowed: bool,
    pub(crate) ordered: bool,
    pub(crate) screened: bool,
    /// It did without some default filter.
    pub(crate) lifted: bool,
    /// See [`View::unseen`].
    pub(crate) unseen: bool,
}

impl Collection {
    /// The entity of its members.
    pub(crate) fn target(self, mapping: &Mapping) -> EntityId {
        match self {
            Self::Inverse(foreign_key) => mapping.relation(foreign_key).child,
            Self::Linked(link, side) => mapping.links[link].entities[1 - side],
        }
    }
    pub(crate) fn of(role: &Role) -> Option<Self> {
        match *role {
            Role::Inverse { foreign_key, .. } => Some(Self::Inverse(foreign_key)),
            Role::Linked { link, side } => Some(Self::Linked(link, side)),
            _ => None,
        }
    }
}

impl Tracker {
    /// Whether every member is tracked.
    pub(crate) fn is_complete(&self, slot: Slot, collection: Collection) -> bool {
        self.envelope(slot).born || self.loaded.get(&(slot, collection)).is_some_and(|view| !view.partial)
    }

    pub(super) fn unload(&mut self, owner: Slot, collection: Collection) {
        self.loaded.remove(&(owner, collection));
        if std::mem::take(&mut self.envelope_mut(owner).born) {
            for other in
                self.collections_of(self.envelope(owner).entity()).into_iter().filter(|&other| other != collection)
            {
                self.loaded.entry((owner, other)).or_default();
            }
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
            Collection::Linked(link, side) => {
                self.links[link].members(side, slot).filter(|&member| self.envelope(member).is_live()).collect()
            }
        }
    }

    pub(super) fn show(&mut self, owner: Slot, collection: Collection, member: Slot) {
        if let Some(shown) = self.loaded.get_mut(&(owner, collection)).and_then(|view| view.shown.as_mut()) {
            shown.insert(member);
        }
    }

    /// Takes in the members that the database has. Returns the tracked ones that it should have had and did not.
    pub(crate) fn fill(&mut self, owner: Slot, collection: Collection, stored: &[Slot], reading: Reading) -> Vec<Slot> {
        let (filtered, ordered) = (reading.narrowed || reading.screened, reading.ordered);
        let mut strays = Vec::new();
        let mut shown = (filtered || ordered).then(|| Box::new(stored.iter().copied().collect::<IndexSet<Slot>>()));
        match collection {
            Collection::Linked(link, side) => {
                self.links[link].fill(side, owner, stored, !filtered);
                shown.iter_mut().for_each(|shown| shown.extend(self.links[link].added(side, owner)));
            }
            Collection::Inverse(foreign_key) => {
                self.index_children(foreign_key);
                self.note_spellings(owner, foreign_key, stored);
                let mut members = self.children_of(owner, foreign_key);
                if members.len() != stored.len()
                    || stored.iter().any(|&member| self.envelope(member).touched || !self.envelope(member).is_live())
                {
                    let found: foldhash::HashSet<Slot> = stored.iter().copied().collect();
                    members.retain(|member| !found.contains(member));
                    members.sort_unstable();
                    let moved_here;
                    (moved_here, strays) = members.into_iter().partition(|&member| self.has_moved(member, foreign_key));
                    shown.iter_mut().for_each(|shown| shown.extend(&moved_here));
                }
            }
        }
        self.doubt_collection(owner, collection);
        let view = match self.loaded.remove(&(owner, collection)) {
            Some(earlier) if reading.unseen => View { partial: false, ..earlier },
            _ => View {
                shown,
                filtered,
                screened: (reading.screened && !reading.narrowed && !reading.lifted).then_some(self.writes),
                ordered: ordered || reading.narrowed,
                partial: filtered,
                unseen: reading.unseen,
            },
        };
        self.loaded.insert((owner, collection), view);
        if filtered { Vec::new() } else { strays }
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
        let (foreign_key, map) =
            (&self.mapping.schema.foreign_keys[id], &self.mapping.entities[self.mapping.relation(id).child]);
        let is_text =
            |&column: &usize| self.mapping.schema.tables[foreign_key.table].columns[column].ty == SqlType::Text;
        let is_plain = map.discriminator.is_none() && !foreign_key.columns.iter().any(is_text);
        if self.children[id].is_some() || !is_plain || self.mapping.avoids_short_cuts {
            return false;
        }
        children.sort_by_key(|&(owner, _)| owner);
        let (mut index, via) = (Children::default(), foreign_key.key as u16);
        index.reserve(owners.len().min(children.len()));
        for siblings in children.chunk_by(|one, next| one.0 == next.0) {
            let target = Target::Key { via, key: keys[siblings[0].0].clone(), stored: true };
            index.insert(target, siblings.iter().map(|&(_, child)| child).collect());
        }
        self.children[id] = Some(index);
        self.loaded.reserve(owners.len());
        for &owner in owners {
            self.doubt_collection(owner, Collection::Inverse(id));
            self.loaded.insert((owner, Collection::Inverse(id)), View::default());
        }
        true
    }

    /// Under a collation, a child may spell its parent's key differently.
    fn note_spellings(&mut self, owner: Slot, foreign_key: ForeignKeyId, children: &[Slot]) {
        let (relation, schema) = (self.mapping.relation(foreign_key).clone(), &self.mapping.schema);
        let is_text = |&column: &usize| schema.tables[relation.child].columns[column].ty == SqlType::Text;
        if !schema.foreign_keys[foreign_key].columns.iter().any(is_text) {
            return;
        }
        for &child in children.iter().filter(|&&child| !self.envelope(child).touched).collect::<Vec<&Slot>>() {
            if let Datum::Reference(RawRef { key: Some(key), via, .. }) = self.leaf(child, relation.leaf) {
                self.note_answer(relation.parent, via, &key, Some(owner));
            }
        }
    }

    /// Whether the reference is not the stored one.
    pub(super) fn has_moved(&self, slot: Slot, foreign_key: ForeignKeyId) -> bool {
        let (envelope, leaf) = (self.envelope(slot), self.mapping.relation(foreign_key).leaf);
        !envelope.stored
            || envelope
                .base()
                .is_some_and(|base| !self.same(Content::Reference(foreign_key), &base[leaf], &self.leaf(slot, leaf)))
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
        let not_loaded = || member.descriptor.not_loaded(self.describe(slot));
        let Some(collection) = Collection::of(&member.role) else {
            let (Some(target), Datum::Reference(reference)) =
                (self.mapping.target(&member.role), self.leaf(slot, member.leaves.start))
            else {
                return Ok(Vec::new());
            };
            return match (self.resolve(target, &reference)?, &reference.key) {
                _ if self.is_hidden(target, &reference) => Ok(Vec::new()),
                (Some(found), _) if !self.envelope(found).stub && self.inherits(found, member.target) => {
                    Ok(vec![found])
                }
                (None, Some(key)) if !self.is_missing(target, reference.via, key) => Err(not_loaded()),
                _ => {
                    let (name, target) = (
                        member.descriptor.name,
                        member.target.unwrap_or(self.mapping.entities[target].descriptor).name,
                    );
                    let key = reference.key.as_ref().map(ToString::to_string).unwrap_or_default();
                    Err(Error::new(
                        ErrorKind::NotFound,
                        format!("{}: `{name}` refers to {target} {key}, which does not exist.", self.describe(slot)),
                    ))
                }
            };
        };
        let view = self.loaded.get(&(slot, collection));
        if view.is_none_or(|view| view.unseen) && !self.envelope(slot).born {
            return Err(not_loaded());
        }
        let mut members = self.members(slot, collection);
        if member.target.is_some_and(|class| class.heritage.parent.is_some()) {
            members.retain(|&other| self.inherits(other, member.target));
        }
        match view.and_then(|view| Some((view.shown.as_ref()?, view))) {
            Some((shown, &View { filtered, ordered, .. })) => {
                let just_moved = |member: Slot| {
                    self.awaiting == Some(member)
                        && matches!(collection, Collection::Inverse(id) if self.has_moved(member, id))
                };
                members.retain(|member| !filtered || shown.contains(member) || just_moved(*member));
                match ordered {
                    true => members.sort_by_key(|member| (shown.get_index_of(member).unwrap_or(usize::MAX), *member)),
                    false => self.arrange(&mut members, member),
                }
            }
            None => self.arrange(&mut members, member),
        }
        if let Role::Inverse { foreign_key, many: false } = member.role {
            // Until a flush sorts it out two may claim the place, and the newcomer is the one that was meant.
            members.sort_by_key(|&holder| !self.has_moved(holder, foreign_key));
        }
        Ok(members)
    }

    /// By the mapping's `order_by` if it has one, then the stored members by key, then the new ones as they were added.
    fn arrange(&self, members: &mut [Slot], member: &Member) {
        let place = |&slot: &Slot| {
            (!self.envelope(slot).stored, self.envelope(slot).key.as_ref().filter(|_| self.envelope(slot).stored), slot)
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

    /// Makes `other` a member of `owner`'s collection, or ends that.
    pub(crate) fn relate(&mut self, owner: Slot, member: &Member, other: Slot, wanted: bool) -> Result<()> {
        self.settle();
        if let Some(removed) = [owner, other].into_iter().find(|&slot| wanted && !self.envelope(slot).is_live()) {
            let (removed, name) = (self.describe(removed), member.descriptor.name);
            return Err(Error::invalid_operation(format!(
                "{removed} was removed, so it cannot be linked through `{name}`."
            )));
        }
        match Collection::of(&member.role) {
            Some(Collection::Linked(link, side)) => {
                let known = self.is_complete(owner, Collection::Linked(link, side))
                    || self.is_complete(other, Collection::Linked(link, 1 - side));
                if self.is_tentative_act() {
                    self.links[link].before_tentative(side, owner, other);
                }
                self.links[link].set(side, owner, other, wanted, known);
                if wanted {
                    self.show(owner, Collection::Linked(link, side), other);
                    self.show(other, Collection::Linked(link, 1 - side), owner);
                }
                Ok(())
            }
            Some(Collection::Inverse(foreign_key)) => {
                let relation = self.mapping.relation(foreign_key);
                let (leaf, parent) = (relation.leaf, relation.parent);
                let current =
                    self.leaf(other, leaf).reference().map(|reference| self.resolve(parent, reference)).transpose();
                if (current.unwrap_or_default().flatten() == Some(owner)) == wanted {
                    return Ok(());
                }
                let datum = if wanted { Datum::Reference(RawRef::to_handle(self.handle(owner))) } else { Datum::NULL };
                self.edit(other, [(leaf, datum)])
            }
            None => Err(Error::invalid_operation("Only a collection has links.")),
        }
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
