//! The values of a write in its text: parameters for one row, or the cells of a list for many.
//!
//! Rows that change different columns still share a statement: a flag beside the value says whether it applies, and
//! the column keeps what it holds otherwise.

use super::parameter_rows::Entry;
use super::rows::List;
use super::spelling::StoredSpelling;
use super::{Engine, Parameter, Sql, Write};
use crate::value::{Packed, SqlType, Storage, Value};

/// Writes the references to a write's values, which are parameters or the cells of a list.
pub(super) struct Values<'w> {
    write: &'w Write<'w>,
    columns: Vec<usize>,
    /// For each value that only some rows have, the number of its flag among all flags.
    flags: Vec<Option<usize>>,
    pub(super) listed: bool,
    /// What each parameter is, in the order of the text: a position in the row, and whether it is the flag.
    parameters: Vec<(usize, bool)>,
}

impl<'w> Values<'w> {
    pub(super) fn new(write: &'w Write<'w>, listed: bool) -> Self {
        let columns = [write.key.as_slice(), &write.set, &write.guard].concat();
        let mut numbers = 0..;
        let partial = |at: usize| write.is_mixed && write.rows.iter().any(|row| row[at].is_none());
        let flags = (0..columns.len()).map(|at| partial(at).then(|| numbers.next()).flatten()).collect();
        Self { write, columns, flags, listed, parameters: Vec::new() }
    }

    /// A list of the keys alone, for a write that sets nothing and whose guards are left out.
    pub(super) fn of_keys(write: &'w Write<'w>) -> Self {
        Self {
            write,
            columns: write.key.clone(),
            flags: vec![None; write.key.len()],
            listed: true,
            parameters: Vec::new(),
        }
    }

    fn storage(&self, at: usize) -> &'w Storage {
        &self.write.table.columns[self.columns[at]].storage
    }

    pub(super) fn value(&mut self, sql: &mut Sql, at: usize) {
        let storage = self.storage(at);
        if self.listed {
            sql.cell(at, storage);
        } else {
            self.parameters.push((at, false));
            sql.typed(storage, |sql| _ = sql.parameter(Parameter::Value(Value::Null, storage.ty)));
        }
    }

    /// Where another row says how the column at this place in `set` has to spell its value.
    fn stored_spelling(&self, engine: Engine, index: usize) -> Option<StoredSpelling<'w>> {
        let Write { schema, table, set, upsert, .. } = self.write;
        StoredSpelling::of_target(engine, schema, table, set, index)
            .or_else(|| StoredSpelling::of_equal_key(engine, table, set, index, *upsert))
    }

    pub(super) fn looks_up_spellings(&self) -> bool {
        (0..self.write.set.len()).any(|index| self.stored_spelling(Engine::Sqlite, index).is_some())
    }

    /// The new value of the column at this place in `set`.
    pub(super) fn new_value(&mut self, sql: &mut Sql, index: usize) {
        let first = self.write.key.len();
        match self.stored_spelling(sql.engine, index) {
            Some(stored) => stored.or_given(sql, index, &mut |sql, index| self.value(sql, first + index)),
            None => self.value(sql, first + index),
        }
    }

    fn flag(&mut self, sql: &mut Sql, at: usize) {
        match self.flags[at] {
            Some(flag) if self.listed => _ = sql.push(&format!("v.c{}", self.columns.len() + flag)),
            _ => {
                self.parameters.push((at, true));
                sql.literal(Value::Bool(true));
            }
        }
    }

    /// A key or guard that its column cannot hold matches no row.
    fn encoded(storage: &Storage, entry: &Entry<'_>) -> Value {
        entry.as_deref().and_then(|value| storage.sought(value.clone())).unwrap_or_default()
    }

    #[inline]
    fn pack(storage: &Storage, entry: &Entry<'_>, packed: &mut Packed) {
        match entry.as_deref() {
            Some(value) if storage.is_encoded(value) && storage.limits.repertoire.is_none() => packed.push(value),
            _ => packed.push_owned(Self::encoded(storage, entry)),
        }
    }

    /// PostgreSQL: one value of each row, as a set.
    pub(super) fn unnest(&self, sql: &mut Sql, at: usize) {
        let List { storage, values, .. } = self.column(at);
        sql.push("unnest(").parameter(Parameter::Array(values, storage.ty)).push(")").cast(storage, "");
    }

    /// The first value of each row.
    pub(super) fn keys(&self) -> List<'w> {
        self.column(0)
    }

    fn column(&self, at: usize) -> List<'w> {
        let (storage, mut values) = (self.storage(at), Packed::with_capacity(self.write.rows.len()));
        self.write.rows.iter().for_each(|row| Self::pack(storage, &row[at], &mut values));
        List { storage, values, collated: at < self.write.key.len() }
    }

    pub(super) fn list(&self, sql: &mut Sql) {
        let (rows, flag) = (&self.write.rows, Storage::new(SqlType::Bool));
        let values = (0..self.columns.len()).map(|at| self.column(at));
        let flags = (0..self.columns.len()).filter(|&at| self.flags[at].is_some()).map(|at| List {
            storage: &flag,
            values: rows.iter().map(|row| Value::Bool(row[at].is_some())).collect(),
            collated: false,
        });
        sql.rows(values.chain(flags).collect());
    }

    pub(super) fn of_one_row(&self) -> Vec<Parameter> {
        let parameter = |&(at, flag): &(usize, bool)| match (flag, &self.write.rows[0][at], self.storage(at)) {
            (true, entry, _) => Parameter::Value(Value::Bool(entry.is_some()), SqlType::Bool),
            (false, entry, storage) => Parameter::Value(Self::encoded(storage, entry), storage.ty),
        };
        self.parameters.iter().map(parameter).collect()
    }

    /// The parameters of every row, if the text has places for those of one.
    pub(super) fn of_all_rows(&self) -> Packed {
        let places: Vec<(usize, bool, &Storage)> =
            self.parameters.iter().map(|&(at, flag)| (at, flag, self.storage(at))).collect();
        let mut packed = Packed::with_capacity(self.write.rows.len() * places.len());
        for row in self.write.rows.iter() {
            for &(at, flag, storage) in &places {
                if flag {
                    packed.push(&Value::Bool(row[at].is_some()))
                } else {
                    Self::pack(storage, &row[at], &mut packed)
                }
            }
        }
        packed
    }

    pub(super) fn matches_key(&mut self, sql: &mut Sql, alias: &str) {
        let Write { table, key, .. } = self.write;
        if let Some(stored) = StoredSpelling::of_own_key(sql.engine, table, key) {
            sql.push("(").columns(alias, table, key).push(") = ");
            return stored.subquery(sql, key, &mut |sql, at| self.value(sql, at));
        }
        for (at, &column) in key.iter().enumerate() {
            let storage = self.storage(at);
            let operator = if table.columns[column].nullable { sql.engine.spec().null_safe_equals } else { " = " };
            sql.separate(at, " AND ").canonical(storage, &mut |sql| _ = sql.column(alias, table, column));
            sql.push(operator).canonical(storage, &mut |sql| self.value(sql, at));
        }
    }

    pub(super) fn assignments(&mut self, sql: &mut Sql) {
        let Write { table, key, set, reset, .. } = self.write;
        let target = if sql.engine.is_mysql() { "t" } else { "" };
        for (index, &column) in set.iter().enumerate() {
            let at = key.len() + index;
            sql.separate(index, ", ").column(target, table, column).push(" = ");
            if self.flags[at].is_none() {
                self.new_value(sql, index);
                continue;
            }
            self.flag(sql.push("CASE WHEN "), at);
            self.new_value(sql.push(" THEN "), index);
            sql.push(" ELSE ").column("t", table, column).push(" END");
        }
        for (index, &column) in reset.iter().enumerate() {
            let spelled_out = table.columns[column].storage.default.as_deref().unwrap_or("NULL");
            let default = if sql.engine == Engine::Sqlite { spelled_out } else { "DEFAULT" };
            sql.separate(set.len() + index, ", ").column(target, table, column).push(" = ").push(default);
        }
    }

    /// Old values are compared as they are stored, never by a collation.
    pub(super) fn guards(&mut self, sql: &mut Sql) {
        let Write { table, key, set, guard, .. } = self.write;
        let guards = self.columns.len() - key.len() - set.len();
        for (index, &column) in guard[..guards].iter().enumerate() {
            let (at, described) = (key.len() + set.len() + index, &table.columns[column]);
            let (before, after) = (sql.engine.spec().compared_exactly)(described.storage.ty);
            sql.push(" AND ");
            if self.flags[at].is_some() {
                self.flag(sql.push("(NOT "), at);
                sql.push(" OR ");
            }
            let operator = if described.nullable { sql.engine.spec().null_safe_equals } else { " = " };
            self.value(sql.push(before).column("t", table, column).push(after).push(operator).push(before), at);
            sql.push(after).push(if self.flags[at].is_some() { ")" } else { "" });
        }
    }
}
