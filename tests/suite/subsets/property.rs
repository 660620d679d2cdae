//! Generated schemas, rows and rules, against a closure that is worked out in memory.

use std::collections::BTreeSet;

use envelope_orm::subset::{Direction, Follow};
use fastrand::Rng;

use super::*;
use crate::property::numbered;

on_every_engine!(a_subset_equals_the_naive_closure_and_loads);

const ROWS: usize = 6;

/// A table and a row's number. The row's `id` is that number, and its other keys follow from it.
type Row = (usize, usize);

struct Reference {
    child: usize,
    parent: usize,
    /// The columns of the parent's key.
    key: &'static [&'static str],
    required: bool,
    declared: bool,
    /// For each row.
    targets: Vec<Option<usize>>,
    direction: Direction,
    only_even: bool,
}

struct Case {
    /// Whether each table has keys, and so can be referenced.
    keyed: Vec<bool>,
    references: Vec<Reference>,
}

fn key_value(column: &str, row: usize) -> String {
    match column {
        "code" => format!("'c''{row}'"),
        "low" => (row % 2).to_string(),
        "high" => (row / 2).to_string(),
        _ => row.to_string(),
    }
}

impl Reference {
    fn columns(&self, number: usize) -> String {
        self.key.iter().map(|part| format!("r{number}_{part}")).collect::<Vec<_>>().join(",")
    }

    fn edges(&self) -> impl Iterator<Item = (Row, Row)> {
        self.targets.iter().enumerate().filter_map(|(row, target)| Some(((self.child, row), (self.parent, (*target)?))))
    }
}

impl Case {
    fn new(rng: &mut Rng) -> Self {
        let keyed: Vec<bool> = (0..rng.usize(2..6)).map(|table| table == 0 || rng.u8(..4) > 0).collect();
        let reference = |_| {
            let (parent, required) = (rng.usize(..keyed.len()), rng.u8(..4) == 0);
            Reference {
                child: rng.usize(..keyed.len()),
                parent: if keyed[parent] { parent } else { 0 },
                key: rng.choice([&["id"][..], &["code"], &["low", "high"]]).unwrap(),
                required,
                declared: rng.u8(..5) > 0,
                targets: (0..ROWS).map(|_| (required || rng.bool()).then(|| rng.usize(..ROWS))).collect(),
                direction: Direction::Both,
                only_even: false,
            }
        };
        Self { references: (0..keyed.len() + 1).map(reference).collect(), keyed }
    }

    fn of(&self, table: usize) -> impl Iterator<Item = (usize, &Reference)> {
        self.references.iter().enumerate().filter(move |(_, reference)| reference.child == table)
    }

    fn tables(&self, engine: Engine) -> String {
        let (mut tables, mut later) = (String::new(), String::new());
        for (table, keyed) in self.keyed.iter().enumerate() {
            tables += &format!("CREATE TABLE t{table} (id INT NOT NULL, code VARCHAR(9), low INT, high INT");
            let mut constraints =
                if *keyed { ", PRIMARY KEY (id), UNIQUE (code), UNIQUE (low, high)" } else { "" }.to_owned();
            for (number, reference) in self.of(table) {
                for part in reference.key {
                    tables += &format!(
                        ", r{number}_{part} {}{}",
                        if *part == "code" { "VARCHAR(9)" } else { "INT" },
                        if reference.required { " NOT NULL" } else { "" }
                    );
                }
                let key = format!(
                    "FOREIGN KEY ({}) REFERENCES t{} ({})",
                    reference.columns(number),
                    reference.parent,
                    reference.key.join(",")
                );
                let key = key
                    + ["", " ON DELETE CASCADE", if engine == Engine::Postgres { " DEFERRABLE" } else { "" }]
                        [number % 3];
                match engine {
                    _ if !reference.declared => {}
                    Engine::Sqlite => constraints += &format!(", {key}"),
                    _ => later += &format!("ALTER TABLE t{table} ADD {key};"),
                }
            }
            tables += &format!("{constraints});");
        }
        tables + &later
    }

    fn inserts(&self) -> Vec<String> {
        let row = |table: usize, row: usize| {
            let own = ["id", "code", "low", "high"].map(|column| key_value(column, row));
            let references = self.of(table).flat_map(|(_, to)| {
                to.key.iter().map(move |part| to.targets[row].map_or("NULL".into(), |target| key_value(part, target)))
            });
            format!("({})", own.into_iter().chain(references).collect::<Vec<_>>().join(", "))
        };
        (0..self.keyed.len())
            .map(|table| {
                format!(
                    "INSERT INTO t{table} VALUES {}",
                    (0..ROWS).map(|at| row(table, at)).collect::<Vec<_>>().join(", ")
                )
            })
            .collect()
    }

    fn rules(&mut self, rng: &mut Rng, subject: Row, follow: Follow) -> Rules {
        let mut rules = from(&format!("t{}", subject.0), &format!("id = {}", subject.1)).follow(follow);
        for (number, to) in self.references.iter_mut().enumerate() {
            to.direction = if rng.u8(..4) > 0 {
                Direction::Both
            } else {
                rng.choice([Direction::Off, Direction::Parents, Direction::Children]).unwrap()
            };
            to.only_even = rng.u8(..6) == 0;
            let name = format!("t{}.{}", to.child, to.columns(number));
            rules = if to.declared {
                rules
            } else {
                rules.reference(&name, format!("t{}.{}", to.parent, to.key.join(",")))
            };
            rules =
                if to.only_even { rules.condition(&name, "id % 2 = 0") } else { rules }.direction(name, to.direction);
        }
        rules
    }

    /// Adds children, parents or both until nothing is left to add.
    fn grow(&self, mut rows: BTreeSet<Row>, down: bool, up: bool) -> BTreeSet<Row> {
        loop {
            let before = rows.len();
            for (to, (child, parent)) in self.references.iter().flat_map(|to| to.edges().map(move |edge| (to, edge))) {
                let descends = matches!(to.direction, Direction::Both | Direction::Children)
                    && (!to.only_even || child.1 % 2 == 0);
                let ascends = to.required || matches!(to.direction, Direction::Both | Direction::Parents);
                rows.extend((down && descends && rows.contains(&parent)).then_some(child));
                rows.extend((up && ascends && rows.contains(&child)).then_some(parent));
            }
            if rows.len() == before {
                return rows;
            }
        }
    }

    fn doomed(&self, mut rows: BTreeSet<Row>) -> BTreeSet<Row> {
        while let Some((_, parent)) = self
            .references
            .iter()
            .flat_map(Reference::edges)
            .find(|(child, parent)| rows.contains(parent) && !rows.contains(child))
        {
            rows.remove(&parent);
        }
        rows
    }

    /// Asserts that a database has exactly these rows, and their references to each other.
    async fn assert_holds(&self, t: &TestDb, rows: &BTreeSet<Row>) {
        for table in 0..self.keyed.len() {
            let ids: Vec<String> = rows.iter().filter(|row| row.0 == table).map(|row| row.1.to_string()).collect();
            assert_eq!(t.rows(&format!("SELECT id FROM t{table} ORDER BY id")).await, ids, "t{table}");
        }
        for (number, to) in self.references.iter().enumerate() {
            let on =
                to.key.iter().map(|part| format!("c.r{number}_{part} = p.{part}")).collect::<Vec<_>>().join(" AND ");
            let edges = to.edges().filter(|(child, parent)| rows.contains(child) && rows.contains(parent));
            let expected: Vec<String> = edges.map(|(child, parent)| format!("{}|{}", child.1, parent.1)).collect();
            assert_eq!(
                t.rows(&format!("SELECT c.id, p.id FROM t{} c JOIN t{} p ON {on} ORDER BY 1", to.child, to.parent))
                    .await,
                expected
            );
        }
    }

    async fn empty(&self, t: &TestDb) {
        let deletes: Vec<String> = (0..self.keyed.len()).map(|table| format!("DELETE FROM t{table}")).collect();
        insert_unchecked(t, &deletes).await;
    }
}

async fn a_subset_equals_the_naive_closure_and_loads(t: TestDb) {
    for seed in numbered(10) {
        TestDb::with(t.engine, async |source| {
            TestDb::with(t.engine, async |copy| run_case(seed, &source, &copy).await).await
        })
        .await;
    }
}

async fn run_case(seed: u64, t: &TestDb, copy: &TestDb) {
    let rng = &mut Rng::with_seed(seed);
    let mut case = Case::new(rng);
    t.execute(&case.tables(t.engine)).await;
    copy.execute(&case.tables(t.engine)).await;
    insert_unchecked(t, &case.inserts()).await;
    let (db, target, options) =
        (t.connect(model![]).await, copy.connect(model![]).await, WriteOptions::new().allow_unchecked_cycles());
    for follow in [Follow::Parents, Follow::All, Follow::Owned] {
        println!("case {seed}, {follow:?}");
        let subject = (rng.usize(..case.keyed.len()), rng.usize(..ROWS));
        let rules = case.rules(rng, subject, follow);
        let owned = case.grow([subject].into(), follow != Follow::Parents, false);
        let expected = case.grow(owned.clone(), follow == Follow::All, true);
        for (rules, is_script) in
            [(rules.clone().keys_in_client(), seed.is_multiple_of(2)), (rules.clone(), seed % 2 == 1)]
        {
            let mut subset = db.subset(&rules).await.unwrap();
            match is_script {
                true => load(copy, &script(&mut subset, options.clone()).await).await,
                false => _ = subset.copy_to(&target, &options).await.unwrap(),
            }
            case.assert_holds(copy, &expected).await;
            case.empty(copy).await;
            let (table, row) = rng.choice(&expected).unwrap();
            let path = subset.why(&format!("t{table}"), &format!("id = {row}")).await.unwrap().unwrap();
            assert_eq!(
                (&path[0].row.table, path[0].row.key[0].to_string()),
                (&format!("t{}", subject.0), subject.1.to_string())
            );
            subset.close().await.unwrap();
        }
        if follow == Follow::Owned {
            let (mut text, doomed) = (Vec::new(), case.doomed(owned));
            db.subset(&rules).await.unwrap().write_delete_sql(&mut text, &options).await.unwrap();
            load(t, &String::from_utf8(text).unwrap()).await;
            let all = (0..case.keyed.len()).flat_map(|table| (0..ROWS).map(move |row| (table, row)));
            case.assert_holds(t, &all.filter(|row| !doomed.contains(row)).collect()).await;
        }
    }
}
