//! The reads that a commit makes for its own sake.

use super::rows::List;
use super::{Engine, Sql, Statement};
use crate::model::Table;
use crate::value::{Storage, Value};

impl Sql {
    /// Joins a list of values for `columns` with the rows of `table` that the engine holds equal to them. `source`
    /// names the table, and gives it the `alias`.
    pub(super) fn join_list(
        &mut self,
        (table, source): (&Table, Self),
        alias: &str,
        columns: &[usize],
        rows: Vec<Vec<Value>>,
    ) -> &mut Self {
        let stored = || columns.iter().map(|&column| &table.columns[column].storage);
        let storages: Vec<Storage> = stored().map(Storage::of_canonical).collect();
        let lists = List::of(&storages.iter().collect::<Vec<&Storage>>(), rows.into_iter());
        if stored().any(|storage| storage.spelling.as_ref().is_some_and(|spelling| !spelling.searchable)) {
            self.indexed_rows(lists).push(" JOIN ");
        } else {
            self.rows(lists);
            self.push(self.engine.spec().list_join);
        }
        self.absorb(source).push(" ON ");
        for (index, (&column, storage)) in columns.iter().zip(&storages).enumerate() {
            self.separate(index, " AND ").is_spelling_of(
                &table.columns[column].storage,
                &mut |sql| _ = sql.column(alias, table, column),
                &mut |sql| _ = sql.cell(index, storage),
            );
            // SQLite's unique index may have a collation that its column lacks.
            if let (Engine::Sqlite, Some(collation)) = (self.engine, &storage.collation) {
                self.push(" ").push(collation);
            }
        }
        self
    }
}

/// For each of `rows` that `columns` hold somewhere: its number, counted from 1, and the `wanted` columns.
pub(crate) fn lookup(
    engine: Engine,
    table: &Table,
    columns: &[usize],
    rows: Vec<Vec<Value>>,
    wanted: &[usize],
    lock: bool,
) -> Statement {
    let mut sql = Sql::new(engine);
    sql.push("SELECT v.n").push(if wanted.is_empty() { "" } else { ", " }).outputs("t", table, wanted);
    sql.push(" FROM ").join_list((table, Sql::new(engine).table(table).push(" AS t").clone()), "t", columns, rows);
    if lock {
        let spec = engine.spec();
        sql.push(if spec.locks_in_plan_order { " ORDER BY v.n" } else { "" }).push(spec.exclusive_lock);
    }
    sql.finish(Some(table))
}

/// PostgreSQL: `count` fresh values of `sequence`, all above `floor`.
pub(crate) fn draw_keys(table: &Table, sequence: &str, count: usize, floor: Option<i64>) -> Statement {
    let mut sql = Sql::new(Engine::Postgres);
    sql.push("SELECT nextval(")
        .string(sequence)
        .push("::regclass) FROM generate_series(1, ")
        .number(count as u64)
        .push(")");
    if let Some(floor) = floor {
        sql.push(" WHERE (SELECT CASE WHEN k >= nextval(s) THEN setval(s, k) ELSE 0 END FROM (SELECT ")
            .string(sequence);
        sql.push("::regclass AS s, ").literal(Value::Int(floor)).push(" AS k) AS given) IS NOT NULL");
    }
    sql.finish(Some(table))
}

/// The other engines: the largest key that the table has, or has had if SQLite remembers.
pub(crate) fn largest_key(engine: Engine, table: &Table, key: usize) -> Statement {
    let mut sql = Sql::new(engine);
    sql.push("SELECT max(").column("", table, key).push(") FROM ").table(table);
    match (engine, &table.columns[key].storage.sequence) {
        (Engine::Sqlite, Some(counters)) => sql
            .push(" UNION ALL SELECT seq FROM ")
            .push(counters)
            .push(" WHERE name = ")
            .string(&table.name)
            .push(" COLLATE NOCASE"),
        (Engine::Sqlite, None) => &mut sql,
        _ => sql.push(" FOR UPDATE"),
    };
    sql.finish(Some(table))
}

/// The largest key of each of `tables`, whose primary keys are one column.
pub(crate) fn largest_keys(engine: Engine, tables: &[&Table]) -> Statement {
    let mut sql = Sql::new(engine);
    for (index, table) in tables.iter().enumerate() {
        sql.separate(index, " UNION ALL ").push("SELECT max(").columns("", table, table.primary_key());
        sql.push(") FROM ").table(table);
    }
    sql.finish(tables.first().copied())
}

/// Moves a hierarchy's counter `count` keys beyond itself and `floor`, and then reads it. Its one row stays locked.
pub(crate) fn advance_counter(engine: Engine, counter: &Table, floor: i64, count: i64) -> [Statement; 2] {
    let (mut advance, mut read) = (Sql::new(engine), Sql::new(engine));
    advance.push("INSERT INTO ").table(counter).push(if engine == Engine::Postgres { " AS t (" } else { " (" });
    advance.columns("", counter, &[0, 1]).push(") VALUES (1, ").literal(Value::Int(floor + count)).push(") ON ");
    match engine.is_mysql() {
        true => advance.push("DUPLICATE KEY UPDATE "),
        false => advance.push("CONFLICT (").column("", counter, 0).push(") DO UPDATE SET "),
    };
    advance.column("", counter, 1).push(if engine == Engine::Sqlite { " = max(" } else { " = greatest(" });
    advance.column(if engine == Engine::Postgres { "t" } else { "" }, counter, 1).push(", ").literal(Value::Int(floor));
    advance.push(") + ").literal(Value::Int(count));
    read.push("SELECT ").column("", counter, 1).push(" FROM ").table(counter);
    [advance, read].map(|mut sql| sql.finish(Some(counter)))
}
