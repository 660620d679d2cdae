//! Random states that satisfy a schema, and how they are stored and read without Envelope.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use envelope_orm::__private::Strategy;
use envelope_orm::Value;
use fastrand::Rng;

use super::schema::{KeyKind, Schema, Table};
use crate::support::{Engine, TestDb};

/// Values come from so few that edits keep taking what others give up.
const VALUES: i64 = 7;

pub type Uid = i64;

#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    /// `None` where the database generates it.
    pub key: Option<i64>,
    pub code: Option<i64>,
    pub name: i64,
    pub references: Vec<Option<Uid>>,
    pub links: BTreeSet<Uid>,
}

pub struct State(pub Vec<BTreeMap<Uid, Row>>);

impl Row {
    pub fn key_values(&self, table: &Table) -> Option<Vec<Value>> {
        self.key.map(|key| match table.key {
            KeyKind::Composite => vec![Value::Int(key / 2), Value::Int(key % 2)],
            KeyKind::Text => vec![Value::Text(format!("k{key}"))],
            _ => vec![Value::Int(key)],
        })
    }

    pub fn code_value(&self) -> Value {
        self.code.map_or(Value::Null, Value::Int)
    }

    pub fn name_value(&self) -> Value {
        Value::Text(format!("n{}", self.name))
    }

    fn clashes(&self, other: &Self, table: &Table) -> bool {
        let same = |one: Option<i64>, other: Option<i64>| one.is_some() && one == other;
        let partner = |row: &Self| row.references.first().copied().unwrap_or(row.code);
        table.unique_code && same(self.code, other.code)
            || self.name == other.name
                && (table.unique_name || table.unique_pair && same(partner(self), partner(other)))
            || table
                .references
                .iter()
                .enumerate()
                .any(|(at, reference)| reference.one_to_one && same(self.references[at], other.references[at]))
    }
}

impl State {
    pub fn empty(schema: &Schema) -> Self {
        Self(vec![BTreeMap::new(); schema.0.len()])
    }

    /// A valid state in which some of the rows and values of `before` remain.
    pub fn generate(schema: &Schema, before: &Self, rng: &mut Rng) -> Self {
        std::iter::repeat_with(|| Self::attempt(schema, before, rng)).flatten().next().unwrap()
    }

    fn attempt(schema: &Schema, before: &Self, rng: &mut Rng) -> Option<Self> {
        let is_start = before.0.iter().all(BTreeMap::is_empty);
        let mut members: Vec<BTreeMap<Uid, Option<i64>>> = Vec::new();
        for (index, (table, rows)) in schema.0.iter().zip(&before.0).enumerate() {
            let mut kept: BTreeMap<_, _> =
                rows.iter().filter(|_| rng.u8(..4) > 0).map(|(&uid, row)| (uid, row.key)).collect();
            for number in 0..if is_start { rng.i64(1..=4) } else { rng.i64(0..=2) } {
                let key = Some(rng.i64(1..=VALUES))
                    .filter(|_| is_start || table.key != KeyKind::Generated || rng.u8(..5) == 0);
                if key.is_none() || kept.values().all(|&other| other != key) {
                    kept.insert(index as i64 * 100 + if is_start { 0 } else { 50 } + number, key);
                }
            }
            members.push(kept);
        }
        let mut state = Self::empty(schema);
        for (index, table) in schema.0.iter().enumerate() {
            for (&uid, &key) in &members[index] {
                let mut candidates =
                    std::iter::repeat_with(|| Self::row(table, key, before.0[index].get(&uid), &members, rng))
                        .take(30)
                        .flatten();
                let row = candidates.find(|row| state.0[index].values().all(|other| !row.clashes(other, table)))?;
                state.0[index].insert(uid, row);
            }
        }
        Some(state)
    }

    fn row(
        table: &Table,
        key: Option<i64>,
        old: Option<&Row>,
        members: &[BTreeMap<Uid, Option<i64>>],
        rng: &mut Rng,
    ) -> Option<Row> {
        let kept = |rng: &mut Rng| old.filter(|_| rng.bool());
        let mut references = Vec::new();
        for (at, reference) in table.references.iter().enumerate() {
            let targets = &members[reference.target];
            let old =
                kept(rng).map(|row| row.references[at]).map(|target| target.filter(|uid| targets.contains_key(uid)));
            let target = old.unwrap_or_else(|| {
                rng.choice(targets.keys().copied()).filter(|_| !reference.nullable || rng.u8(..4) > 0)
            });
            references.push(if reference.nullable { target } else { Some(target?) });
        }
        let linkable = table.link.into_iter().flat_map(|target| members[target].keys().copied());
        Some(Row {
            key,
            code: kept(rng)
                .map(|row| row.code)
                .unwrap_or_else(|| Some(rng.i64(1..=VALUES)).filter(|_| !table.nullable_code || rng.u8(..4) > 0)),
            name: kept(rng).map(|row| row.name).unwrap_or_else(|| rng.i64(1..=VALUES)),
            references,
            links: linkable
                .filter(|uid| kept(rng).map(|row| row.links.contains(uid)).unwrap_or_else(|| rng.u8(..3) == 0))
                .collect(),
        })
    }

    /// One line for each row and each link, with references as uids.
    pub fn facts(&self) -> BTreeSet<String> {
        let show = |number: Option<i64>| number.map_or("NULL".into(), |number| number.to_string());
        let lines = self.0.iter().flatten().flat_map(|(uid, row)| {
            let references: String = row.references.iter().map(|&target| format!("|{}", show(target))).collect();
            let links = row.links.iter().map(move |other| format!("link|{uid}|{other}"));
            links.chain([format!("{uid}|{}|n{}{references}", show(row.code), row.name)])
        });
        lines.collect()
    }

    /// What the database holds, in the form of [`facts`](Self::facts). A reference that leads nowhere shows as -1.
    pub async fn read(t: &TestDb, schema: &Schema) -> BTreeSet<String> {
        let uid = |target: usize, columns: &[&str], stem: &str| {
            let equal: Vec<String> = columns.iter().map(|column| format!("p.{column} = c.{stem}_{column}")).collect();
            format!(
                "CASE WHEN c.{stem}_{} IS NOT NULL THEN coalesce((SELECT uid FROM {} p WHERE {}), -1) END",
                columns[0],
                schema.relation(target),
                equal.join(" AND ")
            )
        };
        let mut selects = Vec::new();
        for (index, table) in schema.0.iter().enumerate() {
            let references = table
                .references
                .iter()
                .enumerate()
                .map(|(at, reference)| uid(reference.target, schema.referenced(reference), &format!("r{at}")));
            selects.push(format!(
                "SELECT {} FROM {} c",
                ["uid, code, name".to_owned()].into_iter().chain(references).collect::<Vec<_>>().join(", "),
                schema.relation(index)
            ));
            selects.extend(table.link.map(|target| {
                format!(
                    "SELECT 'link', {}, {} FROM l{index} c",
                    uid(index, schema.key_columns(index), "a"),
                    uid(target, schema.key_columns(target), "b")
                )
            }));
        }
        t.rows(&selects.join("; ")).await.into_iter().collect()
    }

    /// Replaces the database's rows with these. Only this set-up goes around the constraints.
    pub async fn store(&self, t: &TestDb, schema: &Schema) {
        let text = |values: Vec<Value>| {
            format!(
                "({})",
                values.iter().map(|value| value.to_string().replace('"', "'")).collect::<Vec<_>>().join(", ")
            )
        };
        let key = |table: usize, uid: Uid| self.0[table][&uid].key_values(&schema.0[table]).unwrap();
        let mut tables: Vec<(String, Vec<String>)> = Vec::new();
        for (index, (table, rows)) in schema.0.iter().zip(&self.0).enumerate() {
            let row = |(&uid, row): (&Uid, &Row)| {
                let references =
                    table.references.iter().zip(&row.references).flat_map(|(reference, target)| match *target {
                        Some(target) if reference.by_code => vec![self.0[reference.target][&target].code_value()],
                        Some(target) => key(reference.target, target),
                        None => vec![Value::Null; schema.referenced(reference).len()],
                    });
                let (key, references): (_, Vec<Value>) = (key(index, uid), references.collect());
                let own = vec![Value::Int(uid), row.code_value(), row.name_value(), Value::Int(0)];
                let (odd, class) =
                    (uid % 2 == 1, vec![Value::Text(format!("{}{index}", ["M", "U"][uid as usize % 2]))]);
                let parts = match table.strategy {
                    None => vec![("t", [own, references, key].concat())],
                    Some(Strategy::SingleTable) => vec![("t", [own, key, references, class].concat())],
                    Some(Strategy::TablePerClass) => {
                        vec![(if odd { "u" } else { "m" }, [own, key, references].concat())]
                    }
                    Some(Strategy::Joined) => {
                        let above =
                            [("t", [own, key.clone(), class].concat()), ("m", [key.clone(), references].concat())];
                        above.into_iter().chain(odd.then_some(("u", key))).collect()
                    }
                };
                parts.into_iter().map(|(name, values)| (name, text(values)))
            };
            let names: &[&str] = match table.strategy {
                Some(Strategy::TablePerClass) => &["m", "u"],
                Some(Strategy::Joined) => &["t", "m", "u"],
                _ => &["t"],
            };
            for name in names {
                let own = rows.iter().flat_map(row).filter(|(part, _)| part == name);
                tables.push((format!("{name}{index}"), own.map(|(_, values)| values).collect()));
            }
            if let Some(target) = table.link {
                let pairs = rows.iter().flat_map(|(&uid, row)| row.links.iter().map(move |&other| (uid, other)));
                tables.push((
                    format!("l{index}"),
                    pairs.map(|(uid, other)| text([key(index, uid), key(target, other)].concat())).collect(),
                ));
            }
        }
        let deletes: Vec<String> = tables.iter().map(|(name, _)| format!("DELETE FROM {name}")).collect();
        let inserts: Vec<String> = tables
            .iter()
            .filter(|(_, rows)| !rows.is_empty())
            .map(|(name, rows)| format!("INSERT INTO {name} VALUES {}", rows.join(", ")))
            .collect();
        let both = [deletes.join("; "), inserts.join("; ")].join("; ");
        let fused = |parts: &[String]| {
            format!(
                "WITH {} SELECT",
                parts.iter().enumerate().map(|(at, part)| format!("w{at} AS ({part})")).collect::<Vec<_>>().join(", ")
            )
        };
        let generated =
            schema.0.iter().enumerate().filter(|(_, table)| {
                table.key == KeyKind::Generated && table.strategy != Some(Strategy::TablePerClass)
            });
        let restarts: String =
            generated.map(|(index, _)| format!("; SELECT setval('t{index}_id_seq', max(id)) FROM t{index}")).collect();
        t.execute(&match t.engine {
            Engine::Sqlite => format!("PRAGMA foreign_keys = OFF; BEGIN; {both}; COMMIT"),
            Engine::Postgres => {
                format!("SET synchronous_commit = off; {}; {}{restarts}", fused(&deletes), fused(&inserts))
            }
            Engine::MariaDb | Engine::MySql => format!("SET foreign_key_checks = 0; BEGIN; {both}; COMMIT"),
        })
        .await;
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().flatten().try_for_each(|(uid, row)| writeln!(f, "  {uid}: {row:?}"))
    }
}
