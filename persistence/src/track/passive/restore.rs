//! Brings passivated changes back, onto rows that were just read.
//!
//! Each entity is first set back to the values that it was read with, then edited, and then merged with its fresh row.
//! Activation thus makes the very check that a query does.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::save::Saver;
use super::{POLICIES, Passivated, digest};
use crate::error::{AttributeConflict, Conflict, Error, Result};
use crate::model::{Content, Datum, Descriptor, EntityId, Leaf, PRIMARY, RawRef, TableId};
use crate::track::marks::ReferenceMark;
use crate::track::{Arrival, Conflicts, Removal, Slot, Tracker};
use crate::value::{Key, SqlType, Value};

/// For each entity, the keys to read and the lazy leaves to read with them.
pub(crate) type Wanted = BTreeMap<EntityId, (Vec<Key>, Vec<usize>)>;

struct Restorer<'a> {
    tracker: &'a mut Tracker,
    entries: &'a [Json],
    slots: Vec<Slot>,
    /// The stored entities whose rows are gone.
    vanished: Vec<Slot>,
}

fn incompatible(problem: impl std::fmt::Display) -> Error {
    Error::invalid_input(format!(
        "The passivated state does not fit this model: {problem}. Activate it with the model that wrote it."
    ))
}

fn list(json: &Json) -> &[Json] {
    json.as_array().map_or(&[], Vec::as_slice)
}

fn members(json: &Json) -> impl Iterator<Item = (&String, &Json)> {
    json.as_object().into_iter().flatten()
}

impl Tracker {
    fn entity_in(&self, entry: &Json) -> Result<(EntityId, &'static Descriptor)> {
        let name = entry["entity"].as_str().unwrap_or_default();
        self.mapping.class_named(name).ok_or_else(|| incompatible(format!("there is no entity `{name}`")))
    }

    fn key_in(&self, json: &Json, table: TableId, key: usize) -> Result<Key> {
        let table = &self.mapping.schema.tables[table];
        let parts = table.keys[key]
            .iter()
            .zip(list(json))
            .map(|(&column, part)| Value::from_json(part, table.columns[column].ty));
        let parts = parts.collect::<Option<Vec<Value>>>().filter(|_| list(json).len() == table.keys[key].len());
        parts.map(Key::new).ok_or_else(|| incompatible(format!("{json} is no key of `{}`", table.label)))
    }

    pub(crate) fn wanted_for(&self, state: &Passivated) -> Result<Wanted> {
        let mut wanted = Wanted::new();
        for entry in
            list(&state.0["entities"]).iter().filter(|entry| !entry["key"].is_null() && entry["unread"] != true)
        {
            let (entity, class) = self.entity_in(entry)?;
            let map = &self.mapping.entities[entity];
            let (keys, lazies) = wanted.entry(entity).or_default();
            keys.push(self.key_in(&entry["key"], entity.table(), PRIMARY)?);
            let named = |&leaf: &usize| {
                map.leaves[leaf].lazy.is_some()
                    && class.inherits(map.leaves[leaf].subclass)
                    && ["read", "digests"].iter().any(|part| entry[part].get(&map.leaves[leaf].name).is_some())
            };
            lazies.extend(
                (0..map.leaves.len()).filter(|leaf| named(leaf) && !lazies.contains(leaf)).collect::<Vec<usize>>(),
            );
        }

        Ok(wanted)
    }

    /// The rows of [`wanted_for`](Self::wanted_for) must have arrived.
    pub(crate) fn activate(&mut self, Passivated(state): &Passivated) -> Result<Vec<Conflict>> {
        self.consistency = POLICIES.iter().find(|(_, name)| state["consistency"] == *name).map(|(policy, _)| *policy);
        let mut restorer =
            Restorer { tracker: self, entries: list(&state["entities"]), slots: Vec::new(), vanished: Vec::new() };
        restorer.entries.iter().try_for_each(|entry| restorer.place(entry))?;
        let fresh = restorer.apply()?;
        list(&state["links"]).iter().try_for_each(|link| restorer.link(link))?;
        for (name, place) in members(&state["bookmarks"]) {
            let handle = restorer.tracker.handle(restorer.at(place)?);
            restorer.tracker.bookmarks.insert(name.clone(), handle);
        }
        restorer.check(fresh)
    }
}

impl Restorer<'_> {
    fn at(&self, place: &Json) -> Result<Slot> {
        place
            .as_u64()
            .and_then(|place| self.slots.get(place as usize).copied())
            .ok_or_else(|| incompatible("a reference leads nowhere"))
    }

    /// Finds or makes the entity of an entry.
    fn place(&mut self, entry: &Json) -> Result<()> {
        let (entity, class) = self.tracker.entity_in(entry)?;
        let key = Some(&entry["key"])
            .filter(|key| !key.is_null())
            .map(|key| self.tracker.key_in(key, entity.table(), PRIMARY))
            .transpose()?;
        let stored = |tracker: &Tracker, key: &Key| {
            tracker.lookup(entity, 0, key, true).filter(|&slot| tracker.envelope(slot).is_stored())
        };
        let slot = match key.as_ref().and_then(|key| stored(self.tracker, key)) {
            Some(slot) if !self.tracker.is_a(slot, class) => {
                return Err(incompatible(format!("it takes {} for a {}", self.tracker.describe(slot), class.name)));
            }
            Some(slot) => slot,
            None if entry["unread"] == true => {
                let key = key.ok_or_else(|| incompatible("a removal has no key"))?;
                self.tracker.admit_stub(entity, class, key)
            }
            None => {
                let mapping = self.tracker.mapping.clone();
                let mut values = self.leaves(class, &entry["read"], false, true)?;
                values.extend(self.leaves(class, &entry["ours"], true, true)?.into_iter().filter(|_| key.is_none()));
                let map = &mapping.entities[entity];
                let primary = mapping.schema.tables[entity.table()].primary_key();
                for (&leaf, key) in map.key_leaves.iter().flat_map(|leaf| Some(leaf).zip(key.as_ref())) {
                    let part =
                        |column: &usize| key.part(primary.iter().position(|known| known == column).unwrap_or_default());
                    let parts = Key::new(mapping.columns(&map.leaves[leaf]).iter().map(part).collect());
                    values.push((
                        leaf,
                        match map.leaves[leaf].content {
                            Content::Reference(id) => Datum::Reference(RawRef {
                                via: mapping.schema.foreign_keys[id].key as u16,
                                stored: true,
                                ..RawRef::to_key(parts)
                            }),
                            _ => Datum::Value(parts.part(0)),
                        },
                    ));
                }
                let object = mapping.instantiate(class, &values).map_err(incompatible)?;
                let Some(key) = key else {
                    self.slots.push(self.tracker.add(class, object));
                    return Ok(());
                };
                let slot = self.tracker.arrive(
                    entity,
                    vec![Arrival { key, object, hidden: None }],
                    &mut Conflicts::default(),
                )?[0];
                self.vanished.push(slot);
                slot
            }
        };
        self.slots.push(slot);
        Ok(())
    }

    /// The leaves that an object names, in ascending order. A name that the model lacks matters only if it is an `edit`.
    fn leaves(&self, class: &Descriptor, json: &Json, edit: bool, only_values: bool) -> Result<Vec<(usize, Datum)>> {
        let entity = self.tracker.mapping.entity_of(class)?;
        let map = &self.tracker.mapping.entities[entity];
        let mut leaves = Vec::new();
        for (name, value) in members(json) {
            match map.leaf_named(class, name) {
                Some(leaf) if only_values && !matches!(map.leaves[leaf].content, Content::Column(_)) => {}
                Some(leaf) => match self.datum(entity.table(), &map.leaves[leaf], value) {
                    // No check needs it, so its type may have changed.
                    Err(_) if !edit && map.version.is_some_and(|version| version != leaf) => {}
                    datum => leaves.push((leaf, datum?)),
                },
                None if edit => {
                    return Err(incompatible(format!("it edits `{}.{name}`, which does not exist", class.name)));
                }
                None => {}
            }
        }
        leaves.sort_by_key(|(leaf, _)| *leaf);
        Ok(leaves)
    }

    fn datum(&self, table: TableId, leaf: &Leaf, json: &Json) -> Result<Datum> {
        let mapping = &self.tracker.mapping;
        let schema = &self.tracker.mapping.schema;
        let misfit = || incompatible(format!("`{}` of `{}` has another type", leaf.name, schema.tables[table].label));
        Ok(match leaf.content {
            Content::Column(_) | Content::Reference(_) if json.is_null() => Datum::NULL,
            Content::Column(column) => {
                let column = &schema.tables[table].columns[column];
                let value = Value::from_json(json, if column.ty == SqlType::Json { SqlType::Text } else { column.ty });
                Datum::Value(value.and_then(|value| column.read(value.as_ref()).ok()).ok_or_else(misfit)?)
            }
            Content::Reference(id) => {
                let target = schema.foreign_keys[id].target;
                let via = schema.foreign_keys[id].key;
                Datum::Reference(match members(json).next().map(|(form, value)| (form.as_str(), value)) {
                    Some(("key", key)) => RawRef::to_key(self.tracker.key_in(key, target, PRIMARY)?),
                    Some(("stored", key)) => RawRef {
                        via: via as u16,
                        stored: true,
                        ..RawRef::to_key(self.tracker.key_in(key, target, via)?)
                    },
                    Some(("at", place)) if self.tracker.is_a(self.at(place)?, mapping.targets[id]) => {
                        // An element's reference may be an old value, which has to outlast its target's eviction.
                        let key = self
                            .tracker
                            .stored_key(self.at(place)?, PRIMARY)
                            .filter(|_| mapping.relations[id].is_none());
                        RawRef { key, ..RawRef::to_handle(self.tracker.handle(self.at(place)?)) }
                    }
                    _ => return Err(misfit()),
                })
            }
            Content::Elements(id) => {
                let map = &mapping.elements[id];
                let element = |json: &Json| -> Result<Vec<Datum>> {
                    if let Some((name, _)) =
                        members(json).find(|(name, _)| map.leaves.iter().all(|leaf| leaf.name != **name))
                    {
                        return Err(incompatible(format!("the elements of `{}` have no `{name}`", leaf.name)));
                    }
                    let read = |leaf: &Leaf| {
                        json.get(&leaf.name).map_or_else(
                            || Ok(mapping.blank(map.table, leaf)),
                            |json| self.datum(map.table, leaf, json),
                        )
                    };
                    map.leaves.iter().map(read).collect()
                };
                let mut rows: Vec<Vec<Datum>> =
                    json.as_array().ok_or_else(misfit)?.iter().map(element).collect::<Result<_>>()?;
                if map.position.is_none() {
                    Datum::sort(&mut rows);
                }
                Datum::Elements(rows)
            }
        })
    }

    /// Sets each entity back, and makes its edits. Returns the leaves that each had before.
    fn apply(&mut self) -> Result<Vec<Vec<Datum>>> {
        self.tracker.fix_up();
        let fresh: Vec<Vec<Datum>> = self.slots.iter().map(|&slot| self.tracker.data(slot)).collect();
        for (entry, slot) in self.entries.iter().zip(self.slots.clone()) {
            let class = self.tracker.class(slot);
            let read = self.leaves(class, &entry["read"], false, false)?;
            let ours = self.leaves(class, &entry["ours"], true, false)?;
            if !self.tracker.envelope(slot).is_stub() {
                self.tracker.replace(slot, read).and_then(|()| self.tracker.edit(slot, ours)).map_err(incompatible)?;
            }
        }
        for (entry, slot) in self.entries.iter().zip(self.slots.clone()) {
            self.mark(slot, entry);
            if entry["raised"] == true {
                self.tracker.raise_version(slot);
            }
            if entry["removed"] == true {
                self.tracker.remove(slot, Removal::Asked);
            }
        }
        Ok(fresh)
    }

    fn mark(&mut self, slot: Slot, entry: &Json) {
        let mapping = self.tracker.mapping.clone();
        let map = &mapping.entities[self.tracker.envelope(slot).entity()];
        let is_new = !self.tracker.envelope(slot).is_stored();
        let names = |member: &str, name: &str| list(&entry[member]).iter().any(|listed| listed == name);
        let mut marks = Vec::new();
        for &id in &map.references {
            let name = &map.leaves[mapping.relation(id).leaf].name;
            marks.extend((is_new && names("orphaned", name)).then_some((id, ReferenceMark::LeftParent)));
            marks.extend(names("late", name).then_some((id, ReferenceMark::Late)));
            match entry["claims"][name].as_u64() {
                Some(0) => self.tracker.store.marks_mut(slot).forget_target(id),
                Some(number) => {
                    marks.push((id, ReferenceMark::Claim(number)));
                    self.tracker.relationships.skip_claims(number);
                }
                None => {}
            }
        }
        let disowning = map.referrers.iter().filter(|&&id| names("disowned", &mapping.schema.foreign_keys[id].label));
        marks.extend(disowning.map(|&id| (id, ReferenceMark::LostOwner)));
        for (id, mark) in marks {
            self.tracker.store.marks_mut(slot).set(id, mark);
        }
    }

    fn link(&mut self, link: &Json) -> Result<()> {
        let mapping = &self.tracker.mapping;
        let ends = [self.at(&link[1])?, self.at(&link[2])?];
        let fits = |map: &crate::model::LinkMap| {
            link[0] == mapping.schema.tables[map.table].label
                && map.entities == ends.map(|end| self.tracker.envelope(end).entity())
        };
        let table = mapping
            .links
            .position(fits)
            .ok_or_else(|| incompatible(format!("there is no many-to-many {}", link[0])))?;
        self.tracker.relationships.links_mut(table).set(ends, link[3] == true, false);
        Ok(())
    }

    fn check(&mut self, fresh: Vec<Vec<Datum>>) -> Result<Vec<Conflict>> {
        let mut reported = Vec::new();
        for ((entry, slot), fresh) in self.entries.iter().zip(self.slots.clone()).zip(fresh) {
            let mut conflicts = Conflicts::default();
            let mut unrecognized = Vec::new();
            if self.vanished.contains(&slot) {
                self.mark_stand_ins(slot, entry)?;
                self.tracker.vanish(slot, &mut conflicts);
            } else if self.tracker.envelope(slot).is_stored() && !self.tracker.envelope(slot).is_stub() {
                unrecognized = self.unrecognized(slot, &entry["digests"], &fresh)?;
                match unrecognized.is_empty() {
                    true => self.tracker.merge(slot, fresh, &mut conflicts)?,
                    false => conflicts.insert(slot, Some(fresh)),
                }
            }
            if let Some(mut conflict) = self.tracker.report_conflicts(conflicts).pop() {
                conflict.attributes.extend(unrecognized);
                reported.push(conflict);
            }
        }
        Ok(reported)
    }

    /// The entity of a deleted row has only the values that the state holds. Its other lazy ones are not loaded.
    fn mark_stand_ins(&mut self, slot: Slot, entry: &Json) -> Result<()> {
        let map = self.tracker.map(slot);
        let is_unsaved = |&index: &usize| {
            let leaf = &map.leaves[index];
            let is_saved = ["read", "ours"].iter().any(|part| entry[part].get(&leaf.name).is_some());
            !is_saved && !map.key_leaves.contains(&index) && self.tracker.inherits(slot, leaf.subclass)
        };
        let unsaved = (0..map.leaves.len()).filter(is_unsaved);
        let (lazy, eager): (Vec<usize>, Vec<usize>) = unsaved.partition(|&leaf| map.leaves[leaf].lazy.is_some());
        self.tracker.replace(slot, lazy.iter().map(|&leaf| (leaf, Datum::Absent)))?;
        lazy.into_iter().for_each(|leaf| self.tracker.store.set_snapshot_leaf(slot, leaf, Datum::Absent));
        let stand_ins = eager.into_iter().map(|leaf| (leaf, self.tracker.leaf(slot, leaf))).collect();
        self.tracker.store.marks_mut(slot).stand_ins = stand_ins;
        Ok(())
    }

    /// The leaves that no longer match their digests. The values that were read are not known, and show as NULL.
    fn unrecognized(&self, slot: Slot, digests: &Json, fresh: &[Datum]) -> Result<Vec<AttributeConflict>> {
        let mut saver = Saver { tracker: self.tracker, listed: indexmap::IndexSet::new() };
        let mut changed = Vec::new();
        for (leaf, datum) in self.tracker.map(slot).leaves.iter().zip(fresh) {
            if let Some(expected) = digests.get(&leaf.name).filter(|_| self.tracker.inherits(slot, leaf.subclass))
                && digest(&saver.datum(self.tracker.envelope(slot).entity().table(), leaf, datum)?) != *expected
            {
                let theirs = if let Datum::Value(value) = datum { value.clone() } else { Value::Null };
                changed.push(AttributeConflict {
                    name: leaf.name.clone(),
                    read: Value::Null,
                    ours: Value::Null,
                    theirs,
                });
            }
        }
        Ok(changed)
    }
}
