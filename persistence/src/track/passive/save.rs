//! Writes the pending changes down.
//!
//! An entity is an object with its `entity` name, and with its `key` if it is stored. `ours` has the edited leaves,
//! `read` the old values that guard them or that the consistency check compares, and `digests` the long ones among the
//! latter. A reference is `{"at": n}` for a listed entity, `{"key": […]}` for a primary key, or `{"stored": […]}` for
//! the values of its columns.

use indexmap::IndexSet;
use serde_json::{Map, Value as Json, json};

use super::{POLICIES, Passivated, digest};
use crate::error::Result;
use crate::model::{Consistency, Content, Datum, ForeignKeyId, Leaf, PRIMARY, TableId};
use crate::track::{Slot, Tracker};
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
        let pending = |&slot: &Slot| {
            let envelope = self.envelope(slot);
            !envelope.is_gone()
                && (!envelope.stored || !envelope.is_live() || self.is_edited(slot, &self.sides(slot, self.data(slot))))
        };
        let mut saver = Saver { tracker: self, listed: self.dirty.iter().copied().filter(pending).collect() };
        let mut links = Vec::new();
        for (table, map) in self.links.iter().zip(&self.mapping.links) {
            for (pair, intent) in
                table.pending.iter().filter(|(pair, _)| pair.iter().all(|&end| self.envelope(end).is_live()))
            {
                links.push(json!([
                    self.mapping.schema.tables[map.table].label,
                    saver.place(pair[0]),
                    saver.place(pair[1]),
                    intent.wanted
                ]));
            }
        }
        let marked = self.bookmarks.iter().filter_map(|(name, &handle)| {
            Some((name, self.slot(handle).ok().filter(|&slot| self.envelope(slot).is_mapped())?))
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
        let (tracker, envelope, map) = (self.tracker, self.tracker.envelope(slot), self.tracker.map(slot));
        let (mut read, mut digests, mut ours) = (Map::new(), Map::new(), Map::new());
        let sides = tracker.sides(slot, tracker.data(slot));
        let checked = envelope.stored && (!envelope.is_live() || tracker.is_edited(slot, &sides));
        let compares_all = match tracker.policy(slot) {
            Consistency::AllAttributes => true,
            Consistency::Overlapping => !envelope.is_live(),
            _ => false,
        };
        for (index, leaf) in map.leaves.iter().enumerate().filter(|(_, leaf)| tracker.inherits(slot, leaf.subclass)) {
            let edited = !envelope.stored || sides.edited[index];
            if edited && !sides.ours[index].is_absent() {
                ours.insert(leaf.name.clone(), self.datum(envelope.entity(), leaf, &sides.ours[index])?);
            }
            let guards = edited || tracker.is_indicator(slot, index);
            let compared =
                compares_all && !map.key_leaves.contains(&index) && !matches!(leaf.content, Content::Elements(_));
            if checked && (guards || compared) && !sides.base[index].is_absent() {
                match self.datum(envelope.entity(), leaf, &sides.base[index])? {
                    long if !guards && long.to_string().len() > LONG => {
                        digests.insert(leaf.name.clone(), digest(&long))
                    }
                    value => read.insert(leaf.name.clone(), value),
                };
            }
        }
        let flagged = |set: &foldhash::HashSet<(Slot, ForeignKeyId)>| -> Vec<&str> {
            let references = map.references.iter().filter(|&&id| set.contains(&(slot, id)));
            references.map(|&id| map.leaves[tracker.mapping.relation(id).leaf].name.as_str()).collect()
        };
        Ok(compact(json!({
            "entity": tracker.class(slot).name,
            "key": envelope.key.as_ref().filter(|_| envelope.stored).map(|key| self.key(envelope.entity(), PRIMARY, key)),
            "removed": !envelope.is_live(),
            "unread": envelope.stub,
            "raised": tracker.intents.raised.contains(&slot),
            "orphaned": flagged(&tracker.intents.orphans),
            "late": flagged(&tracker.intents.late),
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
        let (tracker, schema) = (self.tracker, &self.tracker.mapping.schema);
        Ok(match (leaf.content, datum) {
            // As text, a document's own `null` differs from NULL.
            (_, Datum::Value(Value::Json(document))) => document.as_str().into(),
            (_, Datum::Value(Value::Decimal(digits))) if digits.len() > LONG / 2 && digits.contains('.') => {
                decimal::trim(digits).into()
            }
            (Content::Column(column), Datum::Value(value)) => value.to_json(schema.tables[table].columns[column].ty),
            (Content::Reference(id), Datum::Reference(reference)) => {
                let (target, in_element) = (schema.foreign_keys[id].target, tracker.mapping.relations[id].is_none());
                let handle = reference.handle.and_then(|handle| tracker.slot(handle).ok());
                match (handle, &reference.key) {
                    (None, Some(key)) if !reference.stored => json!({ "key": self.key(target, PRIMARY, key) }),
                    (_, Some(key)) if reference.stored && !(in_element && handle.is_some()) => {
                        json!({ "stored": self.key(target, reference.via.into(), key) })
                    }
                    _ => json!({ "at": tracker.resolve(target, reference)?.map(|slot| self.place(slot)) }),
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
