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
use crate::track::{Arrival, Removal, Slot, Tracker};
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
            let (map, (keys, lazies)) = (&self.mapping.entities[entity], wanted.entry(entity).or_default());
            keys.push(self.key_in(&entry["key"], entity, PRIMARY)?);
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
        restorer.check(fresh, &state["links"])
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
            .map(|key| self.tracker.key_in(key, entity, PRIMARY))
            .transpose()?;
        let stored = |tracker: &Tracker, key: &Key| {
            tracker.lookup(entity, 0, key, true).filter(|&slot| tracker.envelope(slot).stored)
        };
        let slot = match key.as_ref().and_then(|key| stored(self.tracker, key)) {
            Some(slot) if !self.tracker.is_a(slot, class) => {
                return Err(incompatible(format!("it takes {} for a {}", self.tracker.describe(slot), class.name)));
            }
            Some(slot) => slot,
            None if entry["unread"] == true => {
                let key = key.ok_or_else(|| incompatible("a removal has no key"))?;
                self.tracker.admit(|| crate::track::Envelope {
                    key: Some(key),
                    stored: true,
                    ..crate::track::Envelope::stub(entity, class)
                })
            }
            None => {
                let (mapping, mut values) =
                    (self.tracker.mapping.clone(), self.leaves(class, &entry["read"], false, true)?);
                values.extend(self.leaves(class, &entry["ours"], true, true)?.into_iter().filter(|_| key.is_none()));
                let (map, primary) = (&mapping.entities[entity], mapping.schema.tables[entity].primary_key());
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
                let slot =
                    self.tracker.arrive(entity, vec![Arrival { key, object, hidden: None }], &mut Vec::new())?[0];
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
                Some(leaf) => leaves.push((leaf, self.datum(entity, &map.leaves[leaf], value)?)),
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
        let (mapping, schema) = (&self.tracker.mapping, &self.tracker.mapping.schema);
        let misfit = || incompatible(format!("`{}` of `{}` has another type", leaf.name, schema.tables[table].label));
        Ok(match leaf.content {
            Content::Column(_) | Content::Reference(_) if json.is_null() => Datum::NULL,
            Content::Column(column) => {
                let column = &schema.tables[table].columns[column];
                let value = Value::from_json(json, if column.ty == SqlType::Json { SqlType::Text } else { column.ty });
                Datum::Value(value.and_then(|value| column.read(value.as_ref()).ok()).ok_or_else(misfit)?)
            }
            Content::Reference(id) => {
                let (target, via) = (schema.foreign_keys[id].target, schema.foreign_keys[id].key);
                Datum::Reference(match members(json).next().map(|(form, value)| (form.as_str(), value)) {
                    Some(("key", key)) => RawRef::to_key(self.tracker.key_in(key, target, PRIMARY)?),
                    Some(("stored", key)) => RawRef {
                        via: via as u16,
                        stored: true,
                        ..RawRef::to_key(self.tracker.key_in(key, target, via)?)
                    },
                    Some(("at", place)) if self.tracker.is_a(self.at(place)?, mapping.targets[id]) => {
                        RawRef::to_handle(self.tracker.handle(self.at(place)?))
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
        self.tracker.settle();
        let fresh: Vec<Vec<Datum>> = self.slots.iter().map(|&slot| self.tracker.data(slot)).collect();
        for (entry, slot) in self.entries.iter().zip(self.slots.clone()) {
            let class = self.tracker.class(slot);
            let (read, ours) =
                (self.leaves(class, &entry["read"], false, false)?, self.leaves(class, &entry["ours"], true, false)?);
            if !self.tracker.envelope(slot).stub {
                self.tracker.replace(slot, read).and_then(|()| self.tracker.edit(slot, ours)).map_err(incompatible)?;
            }
        }
        for (entry, &slot) in self.entries.iter().zip(&self.slots) {
            for id in self.tracker.map(slot).references.clone() {
                let name: Json =
                    self.tracker.map(slot).leaves[self.tracker.mapping.relation(id).leaf].name.as_str().into();
                self.tracker.intents.orphans.extend(list(&entry["orphaned"]).contains(&name).then_some((slot, id)));
                self.tracker.intents.late.extend(list(&entry["late"]).contains(&name).then_some((slot, id)));
            }
            if entry["raised"] == true {
                self.tracker.raise_version(slot);
            }
            if entry["removed"] == true {
                self.tracker.remove(slot, Removal::Asked);
            }
        }
        Ok(fresh)
    }

    fn link(&mut self, link: &Json) -> Result<()> {
        let (mapping, ends) = (&self.tracker.mapping, [self.at(&link[1])?, self.at(&link[2])?]);
        let fits = |map: &crate::model::LinkMap| {
            link[0] == mapping.schema.tables[map.table].label
                && map.entities == ends.map(|end| self.tracker.envelope(end).entity())
        };
        let table = mapping
            .links
            .iter()
            .position(fits)
            .ok_or_else(|| incompatible(format!("there is no many-to-many {}", link[0])))?;
        self.tracker.links[table].set(0, ends[0], ends[1], link[3] == true, false);
        Ok(())
    }

    fn check(&mut self, fresh: Vec<Vec<Datum>>, links: &Json) -> Result<Vec<Conflict>> {
        let linked: foldhash::HashSet<Slot> = list(links)
            .iter()
            .filter(|link| link[3] == true)
            .flat_map(|link| [&link[1], &link[2]])
            .filter_map(|end| self.at(end).ok())
            .collect();
        let mut conflicts = Vec::new();
        for ((entry, slot), fresh) in self.entries.iter().zip(self.slots.clone()).zip(fresh) {
            if self.vanished.contains(&slot) {
                conflicts.extend(if linked.contains(&slot) {
                    Some(self.tracker.conflict(slot, None))
                } else {
                    self.tracker.vanished(slot)
                });
            } else if self.tracker.envelope(slot).stored && !self.tracker.envelope(slot).stub {
                let unrecognized = self.unrecognized(slot, &entry["digests"], &fresh)?;
                let mut conflict = match unrecognized.is_empty() {
                    true => self.tracker.merge(slot, fresh)?,
                    false => Some(self.tracker.conflict(slot, Some(self.tracker.sides(slot, fresh)))),
                };
                conflict.iter_mut().for_each(|conflict| conflict.attributes.extend(unrecognized.clone()));
                conflicts.extend(conflict);
            }
        }
        Ok(conflicts)
    }

    /// The leaves that no longer match their digests. The values that were read are not known, and show as NULL.
    fn unrecognized(&self, slot: Slot, digests: &Json, fresh: &[Datum]) -> Result<Vec<AttributeConflict>> {
        let (mut saver, mut changed) = (Saver { tracker: self.tracker, listed: indexmap::IndexSet::new() }, Vec::new());
        for (leaf, datum) in self.tracker.map(slot).leaves.iter().zip(fresh) {
            if let Some(expected) = digests.get(&leaf.name).filter(|_| self.tracker.inherits(slot, leaf.subclass))
                && digest(&saver.datum(self.tracker.envelope(slot).entity(), leaf, datum)?) != *expected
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
