//! The edits between two states, made in a random order and by random means.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

use envelope_orm::__private::{Datum, OnDelete};
use envelope_orm::{Attribute, Value};
use fastrand::Rng;

use super::dynamic::{AnyKey, CODE, NAME, REFERENCES, UID, leaf, with_entity};
use super::schema::{KeyKind, Schema};
use super::state::{Row, State, Uid};
use crate::support::*;

#[derive(Debug, Clone, Copy)]
pub enum Edit {
    Add(Uid),
    Set(Uid, usize),
    Remove(Uid),
    RemoveByKey(Uid),
    Link(Uid, Uid, bool),
}

pub struct Session<'a> {
    pub uow: UnitOfWork,
    pub schema: &'a Schema,
    pub start: &'a State,
    pub end: &'a State,
    pub log: Vec<String>,
    rng: Rng,
    handles: BTreeMap<Uid, Box<dyn Any>>,
}

/// A row that exists only to be invalid.
const INTRUDER: Uid = 99;

fn table_of(uid: Uid) -> usize {
    uid as usize / 100
}

impl<'a> Session<'a> {
    pub fn new(uow: UnitOfWork, schema: &'a Schema, start: &'a State, end: &'a State, rng: Rng) -> Self {
        Self { uow, schema, start, end, log: Vec::new(), rng, handles: BTreeMap::new() }
    }

    fn old(&self, uid: Uid) -> Option<&'a Row> {
        self.start.0[table_of(uid)].get(&uid)
    }

    fn new_row(&self, uid: Uid) -> Option<&'a Row> {
        self.end.0[table_of(uid)].get(&uid)
    }

    fn key(&self, uid: Uid) -> Option<AnyKey> {
        self.new_row(uid).or(self.old(uid))?.key_values(&self.schema.0[table_of(uid)]).map(AnyKey)
    }

    fn handle<T: 'static>(&self, uid: Uid) -> Handle<T> {
        *self.handles[&uid].downcast_ref().unwrap()
    }

    /// The removals, apart from some that a cascade makes anyway.
    fn removals(&mut self) -> Vec<Edit> {
        let (mut edits, mut gone) = (Vec::new(), BTreeSet::new());
        for (table, rows) in self.schema.0.iter().zip(&self.start.0) {
            for (&uid, row) in rows.iter().filter(|(uid, _)| !self.end.0[table_of(**uid)].contains_key(uid)) {
                let mut references = table.references.iter().zip(&row.references);
                let cascades = references.any(|(reference, target)| {
                    reference.on_delete == OnDelete::Cascade && target.is_some_and(|uid| gone.contains(&uid))
                });
                let reused = self.end.0[table_of(uid)].values().any(|other| other.key == row.key);
                gone.insert(uid);
                if !cascades || self.rng.bool() {
                    edits.push(if reused || self.rng.bool() { Edit::Remove(uid) } else { Edit::RemoveByKey(uid) });
                }
            }
        }
        edits
    }

    fn differences(&mut self, uid: Uid, new: &Row) -> Vec<Edit> {
        let (old, table) = (self.old(uid), &self.schema.0[table_of(uid)]);
        let mut edits = Vec::from_iter(old.is_none().then_some(Edit::Add(uid)));
        edits.extend(old.is_none_or(|old| old.code != new.code).then_some(Edit::Set(uid, CODE)));
        edits.extend(old.is_none_or(|old| old.name != new.name).then_some(Edit::Set(uid, NAME)));
        for (at, reference) in table.references.iter().enumerate() {
            let (before, after) = (old.and_then(|old| old.references[at]), new.references[at]);
            let cleared = reference.on_delete == OnDelete::SetNull
                && after.is_none()
                && before.is_some_and(|target| self.new_row(target).is_none());
            edits.extend((before != after && !(cleared && self.rng.bool())).then_some(Edit::Set(uid, REFERENCES + at)));
        }
        let before = old.map(|old| old.links.clone()).unwrap_or_default();
        let changed = before.symmetric_difference(&new.links).filter(|&&other| self.new_row(other).is_some());
        edits.extend(changed.map(|&other| Edit::Link(uid, other, new.links.contains(&other))));
        edits
    }

    pub async fn make_edits(&mut self) {
        let mut edits = self.removals();
        for (&uid, row) in self.end.0.iter().flatten() {
            edits.extend(self.differences(uid, row));
        }
        self.rng.shuffle(&mut edits);
        let mentioned = |uid: Uid| {
            edits.iter().any(|edit| {
                matches!(*edit, Edit::Set(one, _) | Edit::Remove(one) | Edit::Link(one, ..) if one == uid)
                    || matches!(*edit, Edit::Link(_, other, _) if other == uid)
            })
        };
        for &uid in self.start.0.iter().flat_map(BTreeMap::keys) {
            if mentioned(uid) || self.rng.u8(..3) == 0 {
                self.log.push(format!("Load({uid})"));
                let key = self.key(uid).unwrap();
                self.handles.insert(
                    uid,
                    with_entity!(table_of(uid), T => Box::new(found::<T>(&mut self.uow, key).await) as Box<dyn Any>),
                );
            }
        }
        edits.into_iter().for_each(|edit| self.apply(edit));
    }

    /// Adds a new row with nothing but its key, when it is first mentioned.
    fn ensure_added(&mut self, uid: Uid) {
        if self.handles.contains_key(&uid) {
            return;
        }
        let table = &self.schema.0[table_of(uid)];
        let mut values = vec![Value::Int(uid), Value::Null, Value::Null, Value::Int(0)];
        values.resize(REFERENCES + table.references.len(), Value::Null);
        let blank = || {
            vec![
                if table.key == KeyKind::Text { Value::Text("?".into()) } else { Value::Int(0) };
                self.schema.key_columns(table_of(uid)).len()
            ]
        };
        values.extend(self.key(uid).map_or_else(blank, |key| key.0));
        let data: Vec<Datum> = values.into_iter().map(Datum::Value).collect();
        self.handles
            .insert(uid, with_entity!(table_of(uid), T => Box::new(self.uow.add(T { 0: data })) as Box<dyn Any>));
    }

    fn reference_to(&mut self, target: Uid) -> Datum {
        let needs_handle = self.key(target).is_none();
        if needs_handle || (self.handles.contains_key(&target) || self.old(target).is_none()) && self.rng.bool() {
            self.ensure_added(target);
            return with_entity!(table_of(target), T => leaf::<T>(self.handle::<T>(target).into()));
        }
        with_entity!(table_of(target), T => leaf::<T>(Ref::from_key(self.key(target).unwrap())))
    }

    fn put(&mut self, uid: Uid, at: usize, datum: Datum) {
        self.ensure_added(uid);
        with_entity!(table_of(uid), T => {
            let handle = self.handle::<T>(uid);
            self.uow[handle].0[at] = datum;
        });
    }

    pub fn apply(&mut self, edit: Edit) {
        self.log.push(format!("{edit:?}"));
        match edit {
            Edit::Add(uid) => self.ensure_added(uid),
            Edit::Remove(uid) => with_entity!(table_of(uid), T => self.uow.remove(self.handle::<T>(uid))),
            Edit::RemoveByKey(uid) => {
                with_entity!(table_of(uid), T => self.uow.remove_by_key::<T>(self.key(uid).unwrap()))
            }
            Edit::Set(uid, at) => {
                let row = self.new_row(uid).unwrap();
                let datum = match at {
                    CODE => Datum::Value(row.code_value()),
                    NAME => Datum::Value(row.name_value()),
                    _ => row.references[at - REFERENCES]
                        .map_or(Datum::Value(Value::Null), |target| self.reference_to(target)),
                };
                self.put(uid, at, datum);
            }
            Edit::Link(uid, other, wanted) => {
                [uid, other].into_iter().for_each(|end| self.ensure_added(end));
                let at = REFERENCES
                    + self.schema.0[table_of(uid)].references.len()
                    + self.schema.key_columns(table_of(uid)).len();
                with_entity!(table_of(uid), A => with_entity!(table_of(other), B => {
                    let (owner, links, other) = (self.handle::<A>(uid), Attribute::<A, Many<B>>::__new(at, None), self.handle::<B>(other));
                    if wanted { self.uow.link(owner, links, other) } else { self.uow.unlink(owner, links, other) }.unwrap();
                }));
            }
        }
    }

    /// Duplicates a unique value or points a reference at nothing, where the schema allows. Otherwise it adds a row
    /// that lacks a required value. Returns the edit that corrects it.
    pub fn corrupt(&mut self) -> Edit {
        let mut options: Vec<(Uid, usize, Datum)> = Vec::new();
        for (&uid, _) in self.end.0.iter().flatten().filter(|(uid, _)| self.handles.contains_key(uid)) {
            let table = &self.schema.0[table_of(uid)];
            for (_, other) in self.end.0[table_of(uid)].iter().filter(|(other, _)| **other != uid) {
                options.extend(table.unique_name.then(|| (uid, NAME, Datum::Value(other.name_value()))));
                options.extend(
                    (table.unique_code && other.code.is_some()).then(|| (uid, CODE, Datum::Value(other.code_value()))),
                );
            }
            for (at, reference) in table.references.iter().enumerate().filter(|(_, reference)| reference.constrained) {
                let nowhere = Row { key: Some(999_999), ..self.end.0[table_of(uid)][&uid].clone() }
                    .key_values(&self.schema.0[reference.target])
                    .unwrap();
                options.push((
                    uid,
                    REFERENCES + at,
                    with_entity!(reference.target, T => leaf::<T>(Ref::from_key(AnyKey(nowhere)))),
                ));
            }
        }
        let (uid, at, datum) = self.rng.choice(options).unwrap_or((INTRUDER, NAME, Datum::Value(Value::Null)));
        self.log.push(format!("Corrupt({uid}, {at})"));
        self.put(uid, at, datum);
        if uid == INTRUDER { Edit::Remove(uid) } else { Edit::Set(uid, at) }
    }

    /// The entities agree with the end state too.
    pub fn check_entities(&self) {
        for &uid in self.handles.keys() {
            let data =
                with_entity!(table_of(uid), T => self.uow.get(self.handle::<T>(uid)).map(|entity| entity.0.clone()));
            assert_eq!(data.is_some(), self.new_row(uid).is_some(), "the existence of {uid}");
            let (Some(data), Some(row)) = (data, self.new_row(uid)) else { continue };
            assert_eq!(data[UID..=NAME], [Value::Int(uid), row.code_value(), row.name_value()].map(Datum::Value));
            for (at, target) in row.references.iter().enumerate() {
                assert_eq!(
                    data[REFERENCES + at] == Datum::Value(Value::Null),
                    target.is_none(),
                    "reference {at} of {uid}"
                );
            }
        }
    }
}
