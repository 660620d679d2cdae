//! Works out what follows from the removals: cascades, orphans, and the database's own actions.
//!
//! It runs at each flush, not at `remove`, so a child that is moved after its parent's removal survives. Where the
//! answer depends on rows that are not loaded, it names them and is called again once they are.

use foldhash::HashMap;
use indexmap::{IndexMap, IndexSet};

use super::references::Target;
use super::{Collection, Removal, Slot, Tracker};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Content, Datum, EntityId, ForeignKeyId, Mapping, OnDelete, PRIMARY, RawRef, Schema};
use crate::value::Key;

pub(crate) enum Need {
    Members(Collection, Vec<Slot>),
    /// The rows with these values in one unique key.
    Rows(EntityId, u16, Vec<Key>),
    Stubs(EntityId, Vec<Slot>),
}

/// The progress of one flush.
#[derive(Default)]
pub(crate) struct Consequences {
    /// Load every row that the database's cascades would take, and every stub.
    pub(crate) exhaustive: bool,
    /// How much of the tracker's list of removals is dealt with, apart from `waiting`.
    done: usize,
    waiting: Vec<Slot>,
    /// The references that lead to a removed entity and do not take their holder with them.
    dangling: IndexSet<(Slot, ForeignKeyId, Slot)>,
    /// The references that the database is going to clear.
    pub(super) cleared: Vec<(Slot, ForeignKeyId)>,
    /// Who is going to hold each value of a referenced unique key, among the touched entities.
    holders: HashMap<(EntityId, usize, Key), Slot>,
    members: IndexMap<Collection, Vec<Slot>>,
    rows: IndexMap<(EntityId, u16), IndexSet<Key>>,
    stubs: IndexMap<EntityId, Vec<Slot>>,
}

impl Consequences {
    /// Goes over every removal again, after more entities have arrived.
    pub(crate) fn restart(&mut self) {
        (self.done, self.waiting, self.cleared) = (0, Vec::new(), Vec::new());
    }

    fn take_needs(&mut self) -> Vec<Need> {
        let stubs = self.stubs.drain(..).map(|(entity, slots)| Need::Stubs(entity, slots));
        let members = self.members.drain(..).map(|(collection, owners)| Need::Members(collection, owners));
        let rows = self.rows.drain(..).map(|((entity, via), keys)| Need::Rows(entity, via, keys.into_iter().collect()));
        stubs.chain(members).chain(rows).collect()
    }
}

impl Tracker {
    /// Removes what has to go with what is known. Returns what has to be loaded first, and nothing when it is done.
    pub(crate) fn imply(&mut self, schema: &Schema, state: &mut Consequences) -> Result<Vec<Need>> {
        self.settle();
        if state.done == 0 {
            self.remove_orphans(state)?;
            self.follow_unique_keys(state)?;
        }
        let incomplete = !state.members.is_empty() || !state.rows.is_empty();
        let (mapping, mut open) = (self.mapping.clone(), std::mem::take(&mut state.waiting));
        while let Some(slot) = open.pop().or_else(|| self.removed.get(state.done).copied().inspect(|_| state.done += 1))
        {
            if !self.cascade(&mapping, schema, slot, state)? {
                state.waiting.push(slot);
            }
        }
        if state.waiting.is_empty() {
            self.find_unseen_parents(state);
        }
        let needs = state.take_needs();
        match (needs.is_empty(), state.waiting.is_empty()) {
            (true, _) => self.settle_dangling(state)?,
            (false, finished) if finished || incomplete => state.restart(),
            _ => {}
        }
        Ok(needs)
    }

    fn remove_orphans(&mut self, state: &mut Consequences) -> Result<()> {
        // A listener's edit may have been taken back since.
        let cleared = self.intents.orphans.iter().filter(|&&(slot, id)| self.target_of(slot, id).is_none());
        let mut orphans: Vec<Slot> = cleared.map(|&(slot, _)| slot).collect();
        orphans.sort_unstable();
        orphans.into_iter().for_each(|slot| self.remove(slot, Removal::Implied));
        for (foreign_key, former) in self.intents.abandoned.clone() {
            self.index_children(foreign_key);
            if let Some(slot) = self.fetched(self.mapping.relation(foreign_key).parent, &former, state)?.flatten()
                && self.children_of(slot, foreign_key).is_empty()
            {
                self.remove(slot, Removal::Implied);
            }
        }
        Ok(())
    }

    /// The target of a reference, or `Some(None)` if there is none. `None` means that it has to be loaded.
    fn fetched(&self, entity: EntityId, reference: &RawRef, state: &mut Consequences) -> Result<Option<Option<Slot>>> {
        Ok(match (self.resolve(entity, reference)?, &reference.key) {
            (None, Some(key)) if !self.is_missing(entity, reference.via, key) => {
                state.rows.entry((entity, reference.via)).or_default().insert(key.clone());
                None
            }
            (found, _) => Some(found),
        })
    }

    /// Whether the members are all here. If not, they are asked for.
    fn require(&self, owner: Slot, collection: Collection, state: &mut Consequences) -> bool {
        let complete = !self.envelope(owner).stored || self.is_complete(owner, collection);
        if !complete {
            state.members.entry(collection).or_default().push(owner);
        }
        complete
    }

    /// A reference to a unique key that is not the primary one follows its target when that key changes.
    fn follow_unique_keys(&mut self, state: &mut Consequences) -> Result<()> {
        let mapping = self.mapping.clone();
        let is_natural = |id: &ForeignKeyId| mapping.schema.foreign_keys[*id].key != PRIMARY;
        if !(0..mapping.schema.foreign_keys.len()).any(|id| is_natural(&id)) {
            return Ok(());
        }
        for slot in self.dirty.clone() {
            if !self.envelope(slot).is_live() {
                continue;
            }
            let (entity, map) = (self.envelope(slot).entity(), &mapping.entities[self.envelope(slot).entity()]);
            for id in map.referrers.iter().copied().filter(is_natural) {
                let key = mapping.schema.foreign_keys[id].key;
                let current = self.current_key(slot, key);
                if self.envelope(slot).stored
                    && current != self.stored_key(slot, key)
                    && self.require(slot, Collection::Inverse(id), state)
                {
                    self.index_children(id);
                    self.children_of(slot, id).into_iter().for_each(|child| self.touch(child));
                }
                state.holders.extend(current.map(|value| ((entity, key, value), slot)));
            }
            // A reference that was made from a primary key needs its target's row, to learn the other key.
            for id in map.references.iter().copied().filter(is_natural) {
                let (relation, key) = (mapping.relation(id), mapping.schema.foreign_keys[id].key);
                if let Some(reference) =
                    self.leaf(slot, relation.leaf).reference().filter(|reference| usize::from(reference.via) != key)
                {
                    self.fetched(relation.parent, reference, state)
                        .map_err(|error| error.context(self.describe(slot)))?;
                }
            }
        }
        Ok(())
    }

    /// The entity that takes over a removed one's value of a unique key.
    fn heir(&self, slot: Slot, key: usize, state: &Consequences) -> Option<Slot> {
        match self.envelope(slot) {
            envelope if !envelope.stored => None,
            _ if key == PRIMARY => self.successor(slot),
            envelope => state
                .holders
                .get(&(envelope.entity(), key, self.stored_key(slot, key)?))
                .copied()
                .filter(|&heir| self.envelope(heir).is_live()),
        }
    }

    /// Draws the consequences of one removal. Returns whether all that it needed was here.
    fn cascade(&mut self, mapping: &Mapping, schema: &Schema, slot: Slot, state: &mut Consequences) -> Result<bool> {
        let entity = self.envelope(slot).entity();
        let map = &mapping.entities[entity];
        let owned = || map.references.iter().map(|&id| mapping.relation(id)).filter(|relation| relation.removes_parent);
        // No row of its class has the key, though one of another class may.
        if self.envelope(slot).stub && !self.envelope(slot).stored && map.discriminator.is_some() {
            return Ok(true);
        }
        let replaced = self.envelope(slot).stored && self.successor(slot).is_some();
        if self.envelope(slot).stub && self.envelope(slot).stored {
            let by_key_alone = map.discriminator.is_none()
                && owned().next().is_none()
                && self.natural_keys(entity).next().is_none()
                && !schema.tables[entity].is_inexact(PRIMARY);
            if state.exhaustive || replaced || !by_key_alone {
                state.stubs.entry(entity).or_default().push(slot);
                return Ok(false);
            }
        }

        let mut complete = true;
        for &id in &map.referrers {
            let (relation, foreign_key) = (mapping.relation(id), &mapping.schema.foreign_keys[id]);
            if !self.envelope(slot).stub && !self.is_a(slot, mapping.targets[id]) {
                continue;
            }
            let action = foreign_key.action();
            let inherited = foreign_key.key != PRIMARY && self.heir(slot, foreign_key.key, state).is_some();
            // A row that is replaced is never deleted, so the database will not act for it.
            let by_hand = relation.removes_children
                || foreign_key.emulated
                || inherited
                || replaced && action != OnDelete::NoAction;
            if by_hand || state.exhaustive && action == OnDelete::Cascade {
                complete &= self.require(slot, Collection::Inverse(id), state);
            }
            if self.counts[relation.child] == 0 {
                continue;
            }
            self.index_children(id);
            for child in self.children_of(slot, id) {
                match action {
                    _ if self.intents.late.contains(&(child, id)) => _ = state.dangling.insert((child, id, slot)),
                    _ if relation.removes_children => self.remove(child, Removal::Implied),
                    OnDelete::Cascade => self.remove(child, Removal::ByDatabase),
                    _ => _ = state.dangling.insert((child, id, slot)),
                }
            }
        }
        for &(link, side) in map.links.iter().filter(|&&(link, side)| mapping.links[link].cascades[side]) {
            complete &= self.require(slot, Collection::Linked(link, side), state);
            self.members(slot, Collection::Linked(link, side))
                .into_iter()
                .for_each(|member| self.remove(member, Removal::Implied));
        }
        for relation in owned() {
            let Datum::Reference(reference) = self.leaf(slot, relation.leaf) else { continue };
            match self.fetched(relation.parent, &reference, state)? {
                Some(target) => target.into_iter().for_each(|target| self.remove(target, Removal::Implied)),
                None => complete = false,
            }
        }
        Ok(complete)
    }

    /// The database's cascade may reach a tracked entity through rows that are not. Asks for the next of those rows,
    /// going up from the tracked entities, which bounds the work by what is loaded and not by what is deleted.
    fn find_unseen_parents(&mut self, state: &mut Consequences) {
        let mapping = self.mapping.clone();
        let mut deleted: Vec<EntityId> = Vec::new();
        for envelope in self.removed.iter().map(|&slot| self.envelope(slot)).filter(|envelope| envelope.stored) {
            if !deleted.contains(&envelope.entity()) {
                deleted.push(envelope.entity());
            }
        }
        let victims: std::collections::BTreeSet<EntityId> =
            deleted.into_iter().flat_map(|table| mapping.schema.cascades_from(table)).collect();
        for (parent, map) in victims.into_iter().filter_map(|victim| Some((victim, mapping.entities.get(victim)?))) {
            for &id in map.referrers.iter().filter(|&&id| mapping.schema.foreign_keys[id].constrained) {
                let relation = mapping.relation(id);
                if self.counts[relation.child] == 0 {
                    continue;
                }
                self.index_children(id);
                let acts = mapping.schema.foreign_keys[id].on_delete != OnDelete::NoAction;
                let current = self.children[id].iter().flat_map(HashMap::keys).filter(|_| acts).cloned();
                let touched = self.touched().filter(|&slot| self.envelope(slot).entity() == relation.child);
                let former = touched.filter_map(|slot| match self.envelope(slot).base() {
                    Some(base) => self.target(base[relation.leaf].reference()?),
                    None => self.target_of(slot, id),
                });
                // A new entity may have the key of a stored row that is not loaded.
                let unseen = |target: &Target| {
                    self.locate(parent, target).is_none_or(|slot| {
                        matches!(target, Target::Key { stored: true, .. }) && !self.envelope(slot).stored
                    })
                };
                for target in current.chain(former).filter(unseen) {
                    if let Target::Key { via, key, .. } = target
                        && !self.is_missing(parent, via, &key)
                    {
                        state.rows.entry((parent, via)).or_default().insert(key);
                    }
                }
            }
        }
    }

    /// Clears, passes on or refuses each reference of a surviving entity to a removed one.
    fn settle_dangling(&mut self, state: &mut Consequences) -> Result<()> {
        for (child, id, parent) in std::mem::take(&mut state.dangling) {
            let (foreign_key, leaf) = (self.mapping.schema.foreign_keys[id].clone(), self.mapping.relation(id).leaf);
            let (late, moved) = (self.intents.late.contains(&(child, id)), self.has_moved(child, id));
            match (foreign_key.action(), self.heir(parent, foreign_key.key, state)) {
                _ if !self.envelope(child).is_live() => {}
                (OnDelete::SetNull, heir) if !late => {
                    let is_left_to_database =
                        !foreign_key.emulated && heir.is_none() && self.successor(parent).is_none();
                    if is_left_to_database && !self.envelope(child).touched {
                        state.cleared.push((child, id));
                    } else {
                        self.derive(child, leaf, Datum::NULL)?;
                    }
                }
                (_, Some(heir)) if !moved => {
                    self.derive(child, leaf, Datum::Reference(RawRef::to_handle(self.handle(heir))))?
                }
                _ if !moved && !foreign_key.constrained => {}
                _ => {
                    let name = &self.map(child).leaves[leaf].name;
                    let (child, parent) = (self.describe(child), self.describe(parent));
                    let message = format!(
                        "{child}: `{name}` refers to {parent}, which was removed. Point it elsewhere, or remove this entity too."
                    );
                    return Err(Error::new(ErrorKind::ForeignKeyViolation, message));
                }
            }
        }
        Ok(())
    }

    /// Whether two leaves mean the same, however their references were made.
    pub(crate) fn same(&self, content: Content, left: &Datum, right: &Datum) -> bool {
        let (Content::Reference(id), Some(one), Some(other)) = (content, left.reference(), right.reference()) else {
            return left == right;
        };
        let target =
            |reference: &RawRef| self.resolve(self.mapping.schema.foreign_keys[id].target, reference).ok().flatten();
        match (one.stored && other.stored, &one.key) {
            (true, Some(_)) => one.key == other.key,
            _ => one == other || target(one).is_some_and(|slot| target(other) == Some(slot)),
        }
    }
}
