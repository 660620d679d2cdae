//! One value, every path: each pair of a field type and a column type, with ordinary and extreme values.
//!
//! A commit of one row is the reference. Every other path has to store and find what it does, or refuse what it refuses.
//! `ENVELOPE_PROPERTY_START` is the seed of the random values.

mod columns;
mod fields;
mod order;
mod samples;
mod spellings;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;

use envelope_orm::{DifferenceKind, Result, Value};
use fastrand::Rng;
use futures_util::FutureExt;

use crate::support::*;
use fields::{Field, Search};

on_every_engine!(every_path_treats_a_value_alike);

async fn every_path_treats_a_value_alike(t: TestDb) {
    let mut rng = Rng::with_seed(crate::property::numbered(1)[0]);
    let (mut pairs, mut failures) = (0, Vec::new());
    for (column, exact_fields) in columns::of(&t).await {
        let accepted = accepted_fields(&t, column).await;
        t.execute(&format!("DROP TABLE IF EXISTS cell; CREATE TABLE cell (id BIGINT PRIMARY KEY, held {column} NULL)"))
            .await;
        let keyed = format!(
            "DROP TABLE IF EXISTS keyed; CREATE TABLE keyed (held {column} NOT NULL PRIMARY KEY, note INT NOT NULL)"
        );
        let can_be_key = t.try_rows(&keyed).await.is_ok();
        for field in accepted {
            let values = samples::of(field, column, &mut rng);
            let is_exact = field.is_always_exact() || exact_fields.split(' ').any(|name| name == field.name());
            let mut outcomes = Vec::new();
            for short_cuts in [true, false] {
                let mut t = t.clone();
                t.short_cuts = short_cuts;
                let pair = Pair { db: t.connect(field.model()).await, t, field, is_exact, can_be_key };
                outcomes.push(AssertUnwindSafe(pair.run(&values)).catch_unwind().await.ok());
                pair.db.close().await;
                if outcomes[0].is_none() {
                    break;
                }
            }
            if outcomes[0].is_none() || outcomes[0] != outcomes[1] {
                eprintln!("That was `{}` in `{column}`.", field.name());
                failures.push((field.name(), column));
            }
            pairs += 1;
        }
    }
    println!("{:?}: {pairs} pairs", t.engine);
    assert!(failures.is_empty() && pairs > 80, "{failures:?} of {pairs} pairs");
}

/// The fields that `check_schema` accepts for this type. A `String` maps any column whose type it declares.
async fn accepted_fields(t: &TestDb, column: &str) -> Vec<&'static dyn Field> {
    let columns: Vec<String> = fields::ALL.iter().map(|field| format!("of_{} {column} NULL", field.name())).collect();
    t.execute(&format!(
        "DROP TABLE IF EXISTS probe; CREATE TABLE probe (id BIGINT PRIMARY KEY, {})",
        columns.join(", ")
    ))
    .await;
    let db = t.connect(model![fields::Probe]).await;
    let differences = db.check_schema().await.err().map(|error| error.differences().to_vec()).unwrap_or_default();
    db.close().await;
    assert!(differences.iter().all(|difference| difference.kind == DifferenceKind::Type), "{differences:?}");
    let is_refused = |name: &str| differences.iter().any(|difference| difference.columns == [format!("of_{name}")]);
    // A `YEAR` cannot hold `true`, which leaves nothing to compare.
    let is_useful = |name: &str| name == "string" || !is_refused(name) && (name, column) != ("bool", "year");
    fields::ALL.iter().copied().filter(|field| is_useful(field.name())).collect()
}

struct Pair {
    t: TestDb,
    db: Database,
    field: &'static dyn Field,
    is_exact: bool,
    can_be_key: bool,
}

/// A value that the column takes.
#[derive(Debug, Clone, PartialEq)]
struct Stored {
    given: Value,
    /// What the entity holds afterwards.
    held: Value,
    /// What another client reads.
    raw: String,
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, value: &Value, parts: &[&str]) {
    assert!(result.is_err(), "{value} was taken");
    assert_fails(result, ErrorKind::InvalidValue, parts);
}

impl Pair {
    /// Returns what was stored, and which rows each value finds.
    async fn run(&self, values: &[Value]) -> (Vec<Stored>, Vec<BTreeSet<i64>>) {
        self.t.execute(if self.can_be_key { "DELETE FROM cell; DELETE FROM keyed" } else { "DELETE FROM cell" }).await;
        let (stored, refused) = self.insert_each(values).await;
        assert!(stored.len() >= 2, "nearly all is refused");
        let equals = self.search(&stored, &refused).await;
        self.refuse_everywhere(&stored, &refused).await;
        self.write_in_batches(&stored).await;
        self.read_in_bulk(&stored).await;
        if self.can_be_key {
            let is_first_of_its_kind = |&(id, _): &(usize, &Stored)| equals[id].first() == Some(&(id as i64));
            self.use_as_keys(stored.iter().enumerate().filter(is_first_of_its_kind).map(|(_, key)| key).collect())
                .await;
        }
        (stored, equals)
    }

    async fn raw(&self) -> Vec<String> {
        self.t
            .rows(&format!("SELECT {} FROM cell ORDER BY id", self.t.pick("quote(held)", "held", "hex(concat(held))")))
            .await
    }

    /// Checks that the entities and their rows, from the key 0 on, have these values.
    async fn assert_holds(&self, uow: &UnitOfWork, expected: &[Stored], path: &str) {
        let held: BTreeMap<i64, Value> = (0..).zip(expected.iter().map(|stored| stored.held.clone())).collect();
        assert_eq!(self.field.tracked(uow), held, "the entities after {path}");
        assert_eq!(self.field.read(&self.db, false).await.unwrap(), held, "the rows after {path}");
        assert_eq!(self.raw().await, Vec::from_iter(expected.iter().map(|stored| stored.raw.clone())), "{path}");
    }

    async fn insert_each(&self, values: &[Value]) -> (Vec<Stored>, Vec<Value>) {
        let (mut stored, mut refused) = (Vec::new(), Vec::new());
        for given in values {
            let (mut uow, id) = (self.db.unit_of_work(), stored.len() as i64);
            self.field.add(&mut uow, id, given);
            match uow.commit().await {
                Ok(_) => {
                    let held = self.field.tracked(&uow)[&id].clone();
                    assert!(!self.is_exact || held == *given, "{given} has become {held}");
                    stored.push(Stored { given: given.clone(), held, raw: String::new() });
                }
                failed => {
                    assert_refused(failed, given, &[&format!("Cell {id}"), "`held`"]);
                    refused.push(given.clone());
                }
            }
        }
        stored.iter_mut().zip(self.raw().await).for_each(|(stored, raw)| stored.raw = raw);
        let read = self.field.read(&self.db, false).await.unwrap();
        assert_eq!(Vec::from_iter(read.values()), Vec::from_iter(stored.iter().map(|stored| &stored.held)), "one row");
        (stored, refused)
    }

    /// Returns the rows that the engine holds equal to each.
    async fn search(&self, stored: &[Stored], refused: &[Value]) -> Vec<BTreeSet<i64>> {
        let find = async |search: Search| self.field.search(&self.db, search).await;
        let all: BTreeSet<i64> = (0..stored.len() as i64).collect();
        let mut equals = Vec::new();
        for Stored { held, .. } in stored {
            let found = find(Search::Equal(held.clone())).await.unwrap();
            let same: BTreeSet<i64> = all.iter().copied().filter(|&id| stored[id as usize].held == *held).collect();
            // A collation may hold more text equal than Rust does, and JSON more numbers.
            let is_loose = matches!(held, Value::Text(_) | Value::Json(_));
            assert!(found == same || is_loose && found.is_superset(&same), "{held} finds {found:?}, not {same:?}");
            equals.push(found);
        }
        for (id, Stored { held, .. }) in stored.iter().enumerate() {
            let next = (id + 1) % stored.len();
            let (list, expected) = (vec![held.clone(), stored[next].held.clone()], &equals[id] | &equals[next]);
            assert_eq!(find(Search::Among(list.clone())).await.unwrap(), expected, "is_in {list:?}");
            assert_eq!(find(Search::Outside(list.clone())).await.unwrap(), &all - &expected, "not_in {list:?}");
        }
        for value in refused {
            let list = vec![value.clone(), stored[0].held.clone(), stored[1].held.clone()];
            let expected = match find(Search::Equal(value.clone())).await {
                Ok(found) => {
                    // The engine may take other text for the same value, as it would `1x` for 1.
                    assert!(found.is_empty() || matches!(value, Value::Text(_)), "{value} finds {found:?}");
                    Ok(&found | &(&equals[0] | &equals[1]))
                }
                Err(error) => Err(error.kind()),
            };
            let among = find(Search::Among(list.clone())).await.map_err(|error| error.kind());
            let outside = find(Search::Outside(list.clone())).await.map_err(|error| error.kind());
            assert!(
                expected.as_ref().err().is_none_or(|kind| *kind == ErrorKind::InvalidValue),
                "{value}: {expected:?}"
            );
            assert_eq!((among, outside.map(|outside| &all - &outside)), (expected.clone(), expected), "{list:?}");
        }
        equals
    }

    async fn refuse_everywhere(&self, stored: &[Stored], refused: &[Value]) {
        let good = &stored[0].given;
        for value in refused {
            let mut uow = self.db.unit_of_work();
            [(100, good), (101, value), (102, good)]
                .into_iter()
                .for_each(|(id, value)| self.field.add(&mut uow, id, value));
            assert_refused(uow.commit().await, value, &["Cell 101", "`held`"]);
            uow.rollback().await.unwrap();
            self.field.load(&mut uow).await;
            self.field.set(&mut uow, 1, value);
            assert_refused(uow.commit().await, value, &["Cell 1", "`held`"]);
            self.field.set(&mut uow, 0, &Value::Null);
            assert_refused(uow.commit().await, value, &["Cell 1", "`held`"]);
            uow.rollback().await.unwrap();
            let rows = vec![(100, good.clone()), (101, value.clone())];
            assert_refused(self.field.upsert(&mut uow, rows).await, value, &["Cell 101", "`held`"]);
            uow.rollback().await.unwrap();
            assert_refused(self.field.update_all(&self.db, 0, value.clone()).await, value, &["Cell", "`held`"]);
        }
        assert_eq!(self.raw().await, Vec::from_iter(stored.iter().map(|stored| stored.raw.clone())), "the refusals");
    }

    async fn write_in_batches(&self, stored: &[Stored]) {
        let given = |stored: &[Stored]| Vec::from_iter((0..).zip(stored.iter().map(|stored| stored.given.clone())));
        let mut stored = stored.to_vec();
        self.t.execute("DELETE FROM cell").await;
        let mut uow = self.db.unit_of_work();
        given(&stored).iter().for_each(|(id, value)| self.field.add(&mut uow, *id, value));
        uow.commit().await.unwrap();
        self.assert_holds(&uow, &stored, "a batch of inserts").await;

        stored.rotate_left(1);
        given(&stored).iter().for_each(|(id, value)| self.field.set(&mut uow, *id, value));
        uow.commit().await.unwrap();
        self.assert_holds(&uow, &stored, "a batch of updates").await;

        stored.rotate_left(1);
        for (id, value) in given(&stored) {
            self.field.set(&mut uow, id, &value);
            uow.commit().await.unwrap();
        }
        self.assert_holds(&uow, &stored, "single updates").await;

        stored.rotate_left(1);
        self.field.upsert(&mut uow, given(&stored)).await.unwrap();
        uow.commit().await.unwrap();
        self.assert_holds(&uow, &stored, "an upsert").await;

        // Someone else gives each row the next value, which its guard has to notice.
        let before = stored.clone();
        stored.rotate_left(1);
        for (id, value) in given(&stored) {
            self.field.update_all(&self.db, id, value).await.unwrap();
            self.field.set(&mut uow, id, &Value::Null);
        }
        let error = assert_fails(uow.commit().await, ErrorKind::Conflict, &[]);
        let changed =
            (0..stored.len()).filter(|&id| stored[id].held != before[id].held).map(|id| Value::Int(id as i64));
        let stale = error.conflicts().iter().map(|conflict| conflict.key[0].to_string());
        assert_eq!(BTreeSet::from_iter(stale), changed.map(|id| id.to_string()).collect(), "the guards");
        let mut uow = self.db.unit_of_work();
        self.field.load(&mut uow).await;
        self.assert_holds(&uow, &stored, "update_all").await;
    }

    /// PostgreSQL repeats a large read with `COPY`.
    async fn read_in_bulk(&self, stored: &[Stored]) {
        if self.t.engine == Engine::Postgres {
            let copies = 1000 / stored.len();
            self.t
                .execute(&format!(
                    "INSERT INTO cell SELECT id + 100 * n, held FROM cell, generate_series(1, {copies}) AS n"
                ))
                .await;
        }
        let first = self.field.read(&self.db, false).await.unwrap();
        for as_stream in [false, true, true] {
            assert_eq!(self.field.read(&self.db, as_stream).await.unwrap(), first, "as a stream: {as_stream}");
        }
    }

    /// A key is stricter than another column, since it is indexed and has to be found again.
    async fn use_as_keys(&self, candidates: Vec<&Stored>) {
        let mut keys = Vec::new();
        for key in candidates {
            let mut uow = self.db.unit_of_work();
            self.field.add_key(&mut uow, &key.given);
            match uow.flush().await {
                Ok(()) => keys.push(key),
                failed => assert_refused(failed, &key.given, &["Keyed", "`held`"]),
            }
            uow.rollback().await.unwrap();
        }
        let held = || keys.iter().map(|key| key.held.clone());
        let mut uow = self.db.unit_of_work();
        keys.iter().for_each(|key| self.field.add_key(&mut uow, &key.given));
        uow.commit().await.unwrap();
        assert_eq!(self.field.raise_notes(&mut uow), Vec::from_iter(held()), "the keys");
        uow.commit().await.unwrap();

        let mut uow = self.db.unit_of_work();
        for key in held() {
            assert_eq!(self.field.find_note(&mut uow, key.clone()).await, Some(1), "finding {key}");
        }
        self.field.upsert_keys(&mut uow, held().collect()).await.unwrap();
        uow.commit().await.unwrap();
        assert_eq!(self.t.rows("SELECT note FROM keyed").await, vec!["7"; keys.len()]);

        let mut uow = self.db.unit_of_work();
        self.field.remove_key(&mut uow, &keys[0].held);
        assert_eq!(uow.commit().await.unwrap().deleted, 1);
        held().skip(1).for_each(|key| self.field.remove_key(&mut uow, &key));
        uow.commit().await.unwrap();
        assert_eq!(self.t.count("keyed").await, 0);
    }
}
