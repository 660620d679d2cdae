//! The text that writes and deletes rows of one table of the destination.

use super::source::{exact, only};
use crate::schema::{Column, Form, Identity, Table};
use crate::sql::Engine;
use crate::value::{Value, ValueRef};

/// How many rows one statement has. The page that they come from bounds its size.
pub(super) const ROWS: usize = 500;

pub(super) struct Destination {
    pub(super) engine: Engine,
    pub(super) table: Table,
    /// Each column that is written: its position in the source's table, and in this one.
    pub(super) columns: Vec<(usize, usize)>,
    /// Rows that equal those of the subset need not belong to it.
    is_sampled: bool,
}

impl Destination {
    /// `columns` has the position in `table` for each column of the source.
    pub(super) fn new(
        engine: Engine,
        table: Table,
        columns: impl Iterator<Item = Option<usize>>,
        is_sampled: bool,
    ) -> Self {
        let columns = columns
            .enumerate()
            .filter_map(|(from, to)| Some((from, to?)))
            .filter(|&(_, to)| table.columns[to].generated.is_none());
        Self { engine, columns: columns.collect(), table, is_sampled }
    }

    fn column(&self, (_, to): (usize, usize)) -> &Column {
        &self.table.columns[to]
    }

    fn name(&self, column: (usize, usize)) -> String {
        self.engine.quote(&self.column(column).name)
    }

    pub(super) fn names(&self) -> String {
        self.table.quoted(self.engine, &self.columns.iter().map(|&(_, to)| to).collect::<Vec<usize>>())
    }

    /// The written columns that find a row, if they include a key without NULL. SQLite's primary key may hold NULL.
    pub(super) fn key(&self) -> Option<Vec<(usize, usize)>> {
        let written = |&part: &usize| self.columns.iter().copied().find(|&(_, to)| to == part);
        self.table.row_key()?.iter().map(written).collect()
    }

    fn tuple(&self, row: &[Value], columns: &[(usize, usize)], out: &mut String) {
        for (index, &(from, _)) in columns.iter().enumerate() {
            out.push_str(if index == 0 { "(" } else { ", " });
            self.engine.push_constant(row[from].as_ref(), out);
        }
        out.push(')');
    }

    pub(super) fn insert<'r>(&self, rows: impl Iterator<Item = &'r Vec<Value>>, upserts: bool) -> String {
        let is_always = |&column: &(usize, usize)| self.column(column).identity == Some(Identity::Always);
        let overriding = if self.columns.iter().any(is_always) { " OVERRIDING SYSTEM VALUE" } else { "" };
        let mut text =
            format!("INSERT INTO {} ({}){overriding} VALUES", self.table.name.quoted(self.engine), self.names());
        for (index, row) in rows.enumerate() {
            text.push_str(if index == 0 { "\n" } else { ",\n" });
            self.tuple(row, &self.columns, &mut text);
        }
        let Some(key) = self.key().filter(|_| upserts) else { return text };
        let others = self
            .columns
            .iter()
            .filter(|column| !key.contains(column) && !is_always(column))
            .map(|&column| self.name(column));
        let key: Vec<String> = key.iter().map(|&column| self.name(column)).collect();
        if self.engine.is_mysql() {
            // MySQL takes any unique key for the conflict. The NULL makes it refuse to overwrite a row with another key.
            let guards = key.iter().map(|name| format!("{name} = IF({name} = VALUES({name}), {name}, NULL)"));
            let assignments: Vec<String> =
                guards.chain(others.map(|name| format!("{name} = VALUES({name})"))).collect();
            return format!("{text}\nON DUPLICATE KEY UPDATE {}", assignments.join(", "));
        }
        let assignments: Vec<String> = others.map(|name| format!("{name} = excluded.{name}")).collect();
        let first = || format!("UPDATE SET {0} = excluded.{0}", key[0]);
        let action = match (assignments.is_empty(), self.engine) {
            (false, _) => format!("UPDATE SET {}", assignments.join(", ")),
            // SQLite's script counts the rows that it wrote.
            (true, Engine::Sqlite) => first(),
            (true, _) => "NOTHING".to_owned(),
        };
        format!("{text}\nON CONFLICT ({}) DO {action}", key.join(", "))
    }

    /// Sets some of the source's columns to their values in `row`.
    pub(super) fn update(&self, row: &[Value], columns: &[usize]) -> String {
        // MySQL would give these the time of the load.
        let is_set = |&&column: &&(usize, usize)| {
            columns.contains(&column.0) || self.column(column).clauses.starts_with(" ON UPDATE")
        };
        let set = self
            .columns
            .iter()
            .filter(is_set)
            .map(|&column| format!("{} = {}", self.name(column), self.engine.constant(row[column.0].as_ref())));
        format!(
            "UPDATE {} SET {} WHERE {}",
            only(self.engine, &self.table),
            set.collect::<Vec<String>>().join(", "),
            self.is_one_of(&[row])
        )
    }

    pub(super) fn delete(&self, rows: &[&[Value]]) -> Vec<String> {
        let table = only(self.engine, &self.table);
        let one = |row: &&[Value]| match (self.is_one_of(&[row]), self.engine) {
            (equal, Engine::MySql | Engine::MariaDb) => format!("DELETE FROM {table} WHERE {equal} LIMIT 1"),
            (equal, engine) => {
                let place = if engine == Engine::Sqlite { "_rowid_" } else { "tableoid, ctid" };
                format!("DELETE FROM {table} WHERE ({place}) = (SELECT {place} FROM {table} WHERE {equal} LIMIT 1)")
            }
        };
        match self.is_sampled && self.key().is_none() {
            true => rows.iter().map(one).collect(),
            false => vec![format!("DELETE FROM {table} WHERE {}", self.is_one_of(rows))],
        }
    }

    fn is_one_of(&self, rows: &[&[Value]]) -> String {
        let is_definite =
            |key: &Vec<(usize, usize)>| rows.iter().all(|row| key.iter().all(|&(from, _)| !row[from].is_null()));
        let Some(key) = self.key().filter(is_definite) else {
            let equals = |row: &&[Value]| {
                self.columns
                    .iter()
                    .map(|&column| self.equals(column, row[column.0].as_ref()))
                    .collect::<Vec<String>>()
                    .join(" AND ")
            };
            return rows.iter().map(equals).collect::<Vec<String>>().join("\n  OR ");
        };
        let mut list = String::new();
        for (index, row) in rows.iter().enumerate() {
            list.push_str(if index == 0 { "" } else { ", " });
            match key.as_slice() {
                [(from, _)] => self.engine.push_constant(row[*from].as_ref(), &mut list),
                _ => self.tuple(row, &key, &mut list),
            }
        }
        let names = key.iter().map(|&column| self.name(column)).collect::<Vec<String>>().join(", ");
        match key.len() {
            1 => format!("{names} IN ({list})"),
            _ => format!("({names}) IN ({}{list})", if self.engine == Engine::Sqlite { "VALUES " } else { "" }),
        }
    }

    /// Compares exactly, whatever the column's collation, and though its type may have no `=`.
    fn equals(&self, column: (usize, usize), value: ValueRef<'_>) -> String {
        let (name, constant, described) = (self.name(column), self.engine.constant(value), self.column(column));
        match (self.engine, &described.form) {
            (Engine::Sqlite, _) => format!("{name} IS {constant} COLLATE BINARY"),
            (Engine::Postgres, Form::Json | Form::Other(_) | Form::Text(_)) => {
                let ty = described.base_type.as_ref().unwrap_or(&described.sql_type);
                format!("{name}::text COLLATE \"C\" IS NOT DISTINCT FROM {constant}::{ty}::text")
            }
            _ if value.is_null() => format!("{name} IS NULL"),
            (Engine::Postgres, _) => format!("{name} = {constant}"),
            (_, Form::Text(_) | Form::Json) => {
                format!("CAST(CONVERT({name} USING utf8mb4) AS BINARY) = CAST({constant} AS BINARY)")
            }
            (_, Form::Float { wide: false }) => {
                format!("{} = CAST({constant} AS FLOAT)", exact(self.engine, described, &name))
            }
            _ => format!("{name} = {constant}"),
        }
    }

    /// Moves each sequence past the values that were written. `AUTO_INCREMENT` and SQLite do that by themselves.
    pub(super) fn advance_generators(&self) -> Vec<String> {
        let (engine, table) = (self.engine, self.table.name.quoted(self.engine));
        let text = |text: &str| engine.constant(ValueRef::Text(text));
        let advance = |column: &Column| {
            let (sequence, name) = (
                column.sequence.as_ref().filter(|_| matches!(column.form, Form::Integer { .. }))?,
                engine.quote(&column.name),
            );
            Some(match engine {
                Engine::Postgres => format!(
                    "SELECT setval(s, k) FROM (SELECT coalesce(pg_get_serial_sequence({}, {}), {})::regclass AS s, max({name}) AS k FROM {table}) AS t\n\
                     JOIN pg_sequence ON seqrelid = s WHERE seqincrement > 0 AND k >= coalesce(pg_sequence_last_value(s), seqstart)",
                    text(&table),
                    text(&column.name),
                    text(sequence)
                ),
                // The catalog names the source's database, where the copy's own is meant.
                _ => {
                    let own = sequence
                        .split_once("`.")
                        .filter(|_| self.table.name.schema.is_none())
                        .map_or(sequence.as_str(), |(_, own)| own);
                    format!(
                        "SET @envelope = (SELECT CONCAT({}, coalesce(max({name}), 0), ')') FROM {table});\nEXECUTE IMMEDIATE @envelope",
                        text(&format!("DO SETVAL({own}, "))
                    )
                }
            })
        };
        self.columns.iter().filter_map(|&column| advance(self.column(column))).collect()
    }
}
