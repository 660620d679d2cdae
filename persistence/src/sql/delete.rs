//! A short cut for deletes, which need no join: rows that were added together tend to have consecutive keys.

use std::ops::RangeInclusive;

use super::rows::List;
use super::values::Values;
use super::{Engine, Sql, Statement, Write};
use crate::model::Kind;
use crate::value::Value;

/// A delete names ranges of keys if there are few, and they are this long on average.
const MOST_RANGES: usize = 8;
const LONG_RANGE: usize = 64;

impl Write<'_> {
    pub(super) fn delete_by_keys(&self, engine: Engine) -> Option<Statement> {
        let is_plain = self.kind == Kind::Delete && self.packs && self.rows.len() > 1;
        let key = self.single_key().filter(|_| is_plain)?;
        let parents = if self.guard.is_empty() { None } else { Some(self.parent_condition(engine)?) };
        let storage = &self.table.columns[key].storage;
        // Any column of SQLite's but a row's number may hold 1.5.
        let is_integer = storage.ty.is_integer() && (engine != Engine::Sqlite || storage.counts);
        let most =
            if is_integer && engine.spec().deletes_ranges { MOST_RANGES.min(self.rows.len() / LONG_RANGE) } else { 0 };
        let mut sql = Sql::new(engine);
        if let Some(ranges) = ranges(self.rows.iter().map(|row| row[0].as_deref()), most) {
            self.within(sql.push("DELETE FROM ").table(self.table).push(" AS t WHERE "), key, "", ranges);
        } else if engine == Engine::Postgres {
            let subject = Sql::new(engine).column("t", self.table, key).clone();
            sql.push("DELETE FROM ").table(self.table).push(" AS t WHERE ");
            sql.is_in(&[subject], vec![Values::new(self, true).keys()]);
        } else if engine.is_mysql() && parents.is_some() {
            self.write(&mut sql, &mut Values::of_keys(self), "");
        } else {
            return None;
        }
        if let Some(parents) = parents {
            sql.push(" AND ").absorb(parents);
        }
        Some(sql.finish(Some(self.table)))
    }

    /// The condition that a row's parent is that of one of the rows, if that is all its guard asks.
    fn parent_condition(&self, engine: Engine) -> Option<Sql> {
        let column = self.guard.first().copied().filter(|_| self.takes_any_parent())?;
        let storage = &self.table.columns[column].storage;
        let number = |row: &[super::Entry<'_>]| match row.last()?.as_deref() {
            Some(&Value::Int(parent)) if storage.ty.is_integer() => Some(parent),
            _ => None,
        };
        let mut parents: Vec<i64> = self.rows.iter().map(number).collect::<Option<_>>()?;
        parents.dedup();
        parents.sort_unstable();
        parents.dedup();
        let parents: Vec<Value> = parents.into_iter().map(Value::Int).collect();
        let mut sql = Sql::new(engine);
        match ranges(parents.iter().map(Some), MOST_RANGES) {
            // The sum keeps the engine from going through the column's index, in another order than the keys'.
            Some(ranges) => self.within(&mut sql, column, " + 0", ranges),
            None if engine == Engine::Postgres => {
                let subject = Sql::new(engine).column("t", self.table, column).clone();
                sql.is_in(&[subject], vec![List { storage, values: parents.into_iter().collect(), collated: false }]);
            }
            None => return None,
        }
        Some(sql)
    }

    fn within(&self, sql: &mut Sql, column: usize, suffix: &str, ranges: Vec<RangeInclusive<i64>>) {
        let storage = &self.table.columns[column].storage;
        sql.push("(");
        for (index, range) in ranges.into_iter().enumerate() {
            sql.separate(index, " OR ").column("t", self.table, column).push(suffix).push(" BETWEEN ");
            sql.value(Value::Int(*range.start()), storage).push(" AND ").value(Value::Int(*range.end()), storage);
        }
        sql.push(")");
    }
}

/// The runs of consecutive numbers, if the values are numbers and make at most this many.
fn ranges<'v>(values: impl Iterator<Item = Option<&'v Value>>, most: usize) -> Option<Vec<RangeInclusive<i64>>> {
    let mut ranges: Vec<RangeInclusive<i64>> = Vec::new();
    for value in values {
        let &Value::Int(number) = value? else { return None };
        match ranges.last_mut() {
            Some(last) if last.end().checked_add(1) == Some(number) => *last = *last.start()..=number,
            _ => ranges.push(number..=number),
        }
        if ranges.len() > most {
            return None;
        }
    }
    Some(ranges)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consecutive_numbers_make_one_range() {
        let values = [1, 2, 3, 7, i64::MAX].map(Value::Int);
        assert_eq!(ranges(values.iter().map(Some), 3), Some(vec![1..=3, 7..=7, i64::MAX..=i64::MAX]));
        assert_eq!(ranges(values.iter().map(Some), 2), None);
    }
}
