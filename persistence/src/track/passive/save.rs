//! Writes the pending changes down.
//!
//! An entity is an object with its `entity` name, and with its `key` if it is stored. `ours` has the edited leaves,
//! `read` the old values that guard them and the other short ones, and `digests` the long ones that the consistency check
//! compares. A reference is `{"at": n}` for a listed entity, `{"key": […]}` for a primary key, or `{"stored": […]}` for
//! the values of its columns. The other members are the entity's marks.

use indexmap::IndexSet;
use serde_json::{Map, Value as Json, json};

use super::{POLICIES, Passivated, digest};
use crate::error::{Error, Result};
use crate::model::{Consistency, Content, Datum, ForeignKeyId, Leaf, PRIMARY, TableId};
use crate::track::marks::ReferenceMark;
use crate::track::{Removal, Slot, Tracker};
use crate::value::{Key, Value, decimal};

/// A value with more JSON than this is kept as a digest, unless it is edited.
const LONG: usize = 40;

pub(super) struct Saver<'a> {
    pub(super) tracker: &'a Tracker,
    /// The entities that are written, which grows as references lead to others.
    pub(super) listed: IndexSet<Slot>,
}

impl Tracker {
    pub(crate) fn passivate(&self) -> Result<Passivated> {
        self.check_movable()?;
        let listed = self.touched().iter().copied().filter(|&slot| self.is_pending(slot)).collect();
        let mut saver = Saver { tracker: self, listed };
        let mut links = Vec::new();
        for (link, pair, pending) in self.relationships.pending_links() {
            // A cascade follows the links of a removed entity, and a resolution may bring it back.
            let cascades = self.mapping.links[link].cascades.contains(&true);
            let matters = |&end: &Slot| !self.envelope(end).is_gone() || cascades && saver.listed.contains(&end);
            if pair.iter().all(matters) {
                let label = &self.mapping.schema.tables[self.mapping.links[link].table].label;
                links.push(json!([label, saver.place(pair[0]), saver.place(pair[1]), pending.wanted]));
            }
        }
        let marked = self.bookmarks.iter().filter_map(|(name, &handle)| {
            Some((
                name,
                self.slot(handle)
                    .ok()
                    .filter(|&slot| self.envelope(slot).is_mapped() && !self.envelope(slot).is_gone())?,
            ))
        });
        let bookmarks: Map<String, Json> =
            marked.map(|(name, slot)| (name.clone(), saver.place(slot).into())).collect();
        let mut entities = Vec::new();
        while let Some(&slot) = saver.listed.get_index(entities.len()) {
            entities.push(saver.entity(slot).map_err(|error| error.context(self.describe(slot)))?);
        }
        let consistency = POLICIES.iter().find(|(policy, _)| Some(*policy) == self.consistency).map(|(_, name)| name);
        Ok(Passivated(compact(
            json!({ "entities": entities, "links": links, "bookmarks": bookmarks, "consistency": consistency }),
        )))
    }

    /// Refuses what only this process can finish.
    fn check_movable(&self) -> Result<()> {
        if let Some((slot, ..)) = self.unverified_removals(false).first() {
            return Err(Error::invalid_operation(format!(
                "{} was removed by its key under a default filter, which passivated state cannot hold. `find` it, and `remove` that.",
                self.describe(*slot)
            )));
        }
        match self.unconfirmed().first() {
            None => Ok(()),
            Some(&slot) => Err(Error::invalid_operation(format!(
                "{} was edited after a read in a transaction that has been rolled back. Call `restart`, which reads it again.",
                self.describe(slot)
            ))),
        }
    }

    fn is_pending(&self, slot: Slot) -> bool {
        let envelope = self.envelope(slot);
        if !envelope.is_gone() {
            let is_contested = self.map(slot).references.iter().any(|&id| self.contested_claim(slot, id).is_some());
            return !envelope.is_stored() || !envelope.is_live() || self.has_edits(slot) || is_contested;
        }
        // An entity that was added and removed still takes others with it.
        let map = self.map(slot);
        let owns = |&id: &ForeignKeyId| self.mapping.relation(id).removes_parent && self.target_of(slot, id).is_some();
        let cascades = map.references.iter().any(owns)
            || map.links.iter().any(|&(link, side)| self.mapping.links[link].cascades[side]);
        envelope.removal() == Removal::Asked && !envelope.is_stub() && cascades
    }

    /// The number of an entity's claim to a parent, if another entity has one too. It is 0 for a child that is
    /// inserted again and claims nothing, since activation would take it for the last to come.
    fn contested_claim(&self, slot: Slot, id: ForeignKeyId) -> Option<u64> {
        let claim = |slot: Slot| self.envelope(slot).marks()?.claim(id);
        let relation = self.mapping.relation(id);
        let is_new_child =
            !self.envelope(slot).is_stored() && self.envelope(slot).is_live() && self.target_of(slot, id).is_some();
        if is_new_child && relation.has_one_child && relation.removes_orphans && claim(slot).is_none() {
            return Some(0);
        }
        let own = claim(slot)?;
        let leaf = self.mapping.relation(id).leaf;
        let is_rival = |other: Slot| self.same(Content::Reference(id), &self.leaf(slot, leaf), &self.leaf(other, leaf));
        self.touched().iter().any(|&other| other != slot && claim(other).is_some() && is_rival(other)).then_some(own)
    }
}

/// Without the members that are empty.
fn compact(mut object: Json) -> Json {
    let empty = |member: &Json| {
        member.is_null()
            || *member == false
            || member.as_array().is_some_and(Vec::is_empty)
            || member.as_object().is_some_and(Map::is_empty)
    };
    object.as_object_mut().into_iter().for_each(|members| members.retain(|_, member| !empty(member)));
    object
}

impl Saver<'_> {
    fn place(&mut self, slot: Slot) -> usize {
        self.listed.insert_full(slot).0
    }

    fn entity(&mut self, slot: Slot) -> Result<Json> {
        let tracker = self.tracker;
        let envelope = self.tracker.envelope(slot);
        let map = self.tracker.map(slot);
        let mut read = Map::new();
        let mut digests = Map::new();
        let mut ours = Map::new();
        let sides = tracker.sides(slot, tracker.data(slot));
        let checked = envelope.is_stored() && (!envelope.is_live() || tracker.has_edits(slot));
        let compares_all = match tracker.policy(slot) {
            Consistency::AllAttributes => true,
            Consistency::Overlapping => !envelope.is_live(),
            _ => false,
        };
        // If another user deletes the row, `Ours` needs these values to insert it again.
        let may_be_inserted = envelope.is_stored() && envelope.is_live() && (checked || tracker.has_new_links(slot));
        let is_final =
            |slot: Slot| tracker.envelope(slot).is_gone() && tracker.envelope(slot).removal() != Removal::Asked;
        let unknown = tracker.unknown_leaves(slot);
        for (index, leaf) in map.leaves.iter().enumerate().filter(|(_, leaf)| tracker.inherits(slot, leaf.subclass)) {
            // An entity that is gone for good is only the target of a broken reference, and takes nothing with it.
            if unknown.contains(&index) || is_final(slot) && !matches!(leaf.content, Content::Column(_)) {
                continue;
            }
            let edited = !envelope.is_stored() || sides.edited[index];
            if edited && !sides.ours[index].is_absent() {
                ours.insert(leaf.name.clone(), self.datum(envelope.entity().table(), leaf, &sides.ours[index])?);
            }
            let guards = edited || tracker.is_indicator(slot, index);
            let compared =
                compares_all && !map.key_leaves.contains(&index) && !matches!(leaf.content, Content::Elements(_));
            if checked && (guards || compared) && !sides.read[index].is_absent() {
                match self.datum(envelope.entity().table(), leaf, &sides.read[index])? {
                    long if !guards && long.to_string().len() > LONG => {
                        digests.insert(leaf.name.clone(), digest(&long))
                    }
                    value => read.insert(leaf.name.clone(), value),
                };
            } else if may_be_inserted && leaf.lazy.is_none() && !map.key_leaves.contains(&index) {
                let value = self.datum(envelope.entity().table(), leaf, &sides.read[index])?;
                read.extend((value.to_string().len() <= LONG).then(|| (leaf.name.clone(), value)));
            }
        }
        let name = |id: ForeignKeyId| map.leaves[tracker.mapping.relation(id).leaf].name.clone();
        let marked = |kind: ReferenceMark| {
            let marks = envelope.marks().into_iter().flat_map(|marks| marks.references());
            marks.filter(move |&(_, mark)| mark == kind).map(|(id, _)| id)
        };
        let is_orphan = |&id: &ForeignKeyId| {
            let relation = tracker.mapping.relation(id);
            relation.removes_orphans && sides.edited[relation.leaf] && sides.ours[relation.leaf].is_null()
        };
        let orphaned = map.references.iter().copied().filter(is_orphan).chain(marked(ReferenceMark::LeftParent));
        let is_late = |&id: &ForeignKeyId| {
            let is_broken = tracker.has_moved(slot, id) && tracker.parent_of(slot, id).is_some_and(is_final);
            is_broken || tracker.has_mark(slot, id, ReferenceMark::Late)
        };
        let disowned = marked(ReferenceMark::LostOwner).map(|id| &tracker.mapping.schema.foreign_keys[id].label);
        let claim = |&id: &ForeignKeyId| Some((name(id), tracker.contested_claim(slot, id)?.into()));
        Ok(compact(json!({
            "entity": tracker.class(slot).name,
            "key": envelope.key().filter(|_| envelope.is_stored()).map(|key| self.key(envelope.entity().table(), PRIMARY, key)),
            "removed": !envelope.is_live(),
            "unread": envelope.is_stub(),
            "raised": tracker.is_raised(slot),
            "orphaned": Vec::from_iter(orphaned.map(name)),
            "late": Vec::from_iter(map.references.iter().copied().filter(is_late).map(name)),
            "disowned": Vec::from_iter(disowned),
            "claims": Map::from_iter(map.references.iter().filter_map(claim)),
            "read": read,
            "digests": digests,
            "ours": ours,
        })))
    }

    fn key(&self, table: TableId, key: usize, value: &Key) -> Json {
        let table = &self.tracker.mapping.schema.tables[table];
        table.keys[key]
            .iter()
            .zip(value.values())
            .map(|(&column, value)| value.to_json(table.columns[column].ty))
            .collect()
    }

    pub(super) fn datum(&mut self, table: TableId, leaf: &Leaf, datum: &Datum) -> Result<Json> {
        let tracker = self.tracker;
        let schema = &self.tracker.mapping.schema;
        Ok(match (leaf.content, datum) {
            // As text, a document's own `null` differs from NULL.
            (_, Datum::Value(Value::Json(document))) => document.as_str().into(),
            (_, Datum::Value(Value::Decimal(digits))) if digits.len() > LONG / 2 && digits.contains('.') => {
                decimal::trim(digits).into()
            }
            (Content::Column(column), Datum::Value(value)) => value.to_json(schema.tables[table].columns[column].ty),
            (Content::Reference(id), Datum::Reference(reference)) => {
                let target = schema.foreign_keys[id].target;
                let in_element = tracker.mapping.relations[id].is_none();
                let handle = reference.handle.and_then(|handle| tracker.slot(handle).ok());
                match (handle, &reference.key) {
                    (None, Some(key)) if !reference.stored => json!({ "key": self.key(target, PRIMARY, key) }),
                    (_, Some(key)) if reference.stored && !(in_element && handle.is_some()) => {
                        json!({ "stored": self.key(target, reference.via.into(), key) })
                    }
                    _ => json!({ "at": tracker.resolve(target.entity(), reference)?.map(|slot| self.place(slot)) }),
                }
            }
            (Content::Elements(id), Datum::Elements(rows)) => {
                let map = &tracker.mapping.elements[id];
                let mut element = |row: &Vec<Datum>| -> Result<Json> {
                    map.leaves
                        .iter()
                        .zip(row)
                        .map(|(leaf, datum)| Ok((leaf.name.clone(), self.datum(map.table, leaf, datum)?)))
                        .collect()
                };
                rows.iter().map(&mut element).collect::<Result<Json>>()?
            }
            _ => Json::Null,
        })
    }
}
