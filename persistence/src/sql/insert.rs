//! The text of inserts and upserts.

use super::values::Values;
use super::{Engine, Sql, Write};
use crate::model::Stamp;
use crate::value::Value;

impl Write<'_> {
    /// `rows` is how many rows of values the text has, unless they are listed.
    pub(super) fn insert(&self, sql: &mut Sql, values: &mut Values<'_>, rows: usize, also: &str) {
        let (table, engine) = (self.table, sql.engine);
        sql.push("INSERT INTO ").table(table).push(if engine == Engine::Postgres { " AS t" } else { "" });
        if self.set.is_empty() && !engine.is_mysql() {
            match values.listed {
                true => sql.push(" SELECT FROM generate_series(1, ").number(self.rows.len() as u64).push(")"),
                false => sql.push(" DEFAULT VALUES"),
            };
            return;
        }
        sql.push(" (").columns("", table, &self.set).push(")");
        let is_numbered = |&column: &usize| table.columns[column].storage.sequence.is_some();
        if engine == Engine::Postgres && (self.overrides_key() || self.set.iter().any(is_numbered)) {
            sql.push(" OVERRIDING SYSTEM VALUE");
        }
        // Arrays in the select list advance together, and unlike those of a FROM item are not copied to a store first.
        let in_step = values.listed && also.is_empty() && !self.overrides_key();
        sql.push(if values.listed { " SELECT " } else { " VALUES (" });
        for at in 0..self.set.len() {
            if in_step {
                values.unnest(sql.separate(at, ", "), at)
            } else {
                values.new_value(sql.separate(at, ", "), at)
            }
        }
        (1..rows).for_each(|_| _ = sql.push("), (").places(self.set.len()));
        if values.listed && !in_step {
            values.list(sql.push(" FROM "));
            self.advance_sequence(sql.push(" WHERE TRUE").push(also));
            sql.push(" ORDER BY v.n");
        } else if !values.listed {
            sql.push(")");
        }
        if let Some(key) = self.upsert {
            return self.on_conflict(sql, key);
        }
        match self.set.first().filter(|_| self.optional) {
            Some(&column) if engine.is_mysql() => {
                sql.push(" ON DUPLICATE KEY UPDATE ").column("", table, column).push(" = ").column("", table, column)
            }
            Some(_) => sql.push(" ON CONFLICT DO NOTHING"),
            None => sql,
        };
    }

    /// MySQL takes any unique key for the conflict, so each assignment checks that it was this one.
    fn on_conflict(&self, sql: &mut Sql, key: usize) {
        let (table, key, mysql) = (self.table, &self.table.keys[key], sql.engine.is_mysql());
        let changes = |column: &usize| {
            !key.contains(column)
                && !table.primary_key().contains(column)
                && table.version != Some(*column)
                && table.columns[*column].stamp != Some(Stamp::Created)
        };
        let mut columns: Vec<usize> = self.set.iter().copied().filter(changes).chain(table.version).collect();
        columns.extend(columns.is_empty().then_some(key[0]));
        match mysql {
            true => sql.push(" ON DUPLICATE KEY UPDATE "),
            false => sql.push(" ON CONFLICT (").columns("", table, key).push(") DO UPDATE SET "),
        };
        for (index, column) in columns.into_iter().enumerate() {
            sql.separate(index, ", ").column("", table, column).push(" = ");
            for (index, &part) in key.iter().enumerate().filter(|_| mysql) {
                sql.push(if index == 0 { "IF(" } else { " AND " })
                    .column("", table, part)
                    .push(" = VALUES(")
                    .column("", table, part)
                    .push(")");
            }
            sql.push(if mysql { ", " } else { "" });
            match (table.version == Some(column), mysql) {
                (true, _) => sql.next_version(if sql.engine == Engine::Postgres { "t" } else { "" }, table, column),
                (false, true) => sql.push("VALUES(").column("", table, column).push(")"),
                (false, false) => sql.column("excluded", table, column),
            };
            if mysql {
                sql.push(", ").column("", table, column).push(")");
            }
        }
    }

    /// The other engines continue after the largest key that was given. This makes PostgreSQL do the same.
    fn advance_sequence(&self, sql: &mut Sql) {
        let Some(at) = self.set.iter().position(|&column| self.table.columns[column].generated) else { return };
        let storage = &self.table.columns[self.set[at]].storage;
        let largest = self
            .rows
            .iter()
            .filter_map(|row| if let Some(&Value::Int(key)) = row[at].as_deref() { Some(key) } else { None })
            .max();
        if let (Some(sequence), Some(largest), true) = (&storage.sequence, largest, storage.counts) {
            sql.push(" AND (SELECT CASE WHEN NOT has_sequence_privilege(s, 'UPDATE') THEN 0");
            sql.push(" WHEN k > coalesce(pg_sequence_last_value(s), (SELECT last_value - 1 FROM ").push(sequence);
            sql.push(")) THEN setval(s, k) ELSE 0 END FROM (SELECT ").string(sequence).push("::regclass AS s, ");
            sql.literal(Value::Int(largest)).push(" AS k) AS given) IS NOT NULL");
        }
    }
}
