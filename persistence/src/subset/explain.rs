//! Shows how a subset came about: its days, and the path to one row.

use std::fmt;

use super::closure::{Birth, Move};
use super::convert::typed;
use super::pages::Pages;
use super::scope::Condition;
use super::{Subset, TableRows};
use crate::error::{Error, ErrorKind, Result};
use crate::value::{Key, Value};

/// How many rows and dependencies a day names, and how many columns name a row that has no key.
const NAMED: usize = 8;
const KEYLESS_COLUMNS: usize = 3;

/// One day of the search. The last one finds nothing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Day {
    /// Its number, from 1.
    pub number: u32,
    /// The tables in which rows were born or became owned, with the number born.
    pub progression: Vec<TableRows>,
    /// The first few of those rows.
    pub rows: Vec<RowName>,
    /// How many references under a constraint lead from the rows born the day before to others of the subset.
    pub dependency_count: u64,
    /// The first few of those, each as the child and its parent.
    pub dependencies: Vec<(RowName, RowName)>,
}

/// A row, as `table key`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowName {
    /// Its table.
    pub table: String,
    /// The values of its key, or of its first columns if it has none. They are not masked.
    pub key: Vec<Value>,
}

/// One row of a path from a subject.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Step {
    /// The row.
    pub row: RowName,
    /// The association that leads here from the row before. A subject has none.
    pub association: Option<String>,
    /// Whether the row before references this one, and not the reverse.
    pub is_parent: bool,
}

impl Subset {
    /// The days of the search. This brings all keys into memory.
    pub async fn days(&mut self) -> Result<Vec<Day>> {
        let scope = &self.source.scope;
        let day = |(tables, number): (&Vec<(usize, u64)>, u32)| {
            let progression = tables
                .iter()
                .map(|&(table, rows)| TableRows { table: scope.table(table).name.to_string(), rows })
                .collect();
            Day { number, progression, rows: Vec::new(), dependency_count: 0, dependencies: Vec::new() }
        };
        let mut days: Vec<Day> = self.closure.days.iter().zip(1..).map(day).collect();
        for table in 0..self.closure.rows.len() {
            for key in self.closure.keys(&mut self.source, table, |_| true).await? {
                let day = self.birth(table, &key).await?.map_or(0, |birth| birth.day as usize - 1);
                if days[day].rows.len() < NAMED {
                    days[day].rows.push(self.name(table, key).await?);
                }
            }
        }
        for (at, association) in
            self.source.scope.associations.clone().into_iter().enumerate().filter(|(_, to)| to.constrained)
        {
            let keys = self.closure.keys(&mut self.source, association.child, |_| true).await?;
            let mut pairs = self.source.pairs(at, true, &keys, false).await?;
            pairs.sort_unstable();
            for (child, parent) in pairs {
                let (Some(birth), Some(_)) =
                    (self.birth(association.child, &child).await?, self.birth(association.parent, &parent).await?)
                else {
                    continue;
                };
                let day = &mut days[birth.day as usize];
                day.dependency_count += 1;
                if day.dependencies.len() < NAMED {
                    day.dependencies.push((
                        self.name(association.child, child).await?,
                        self.name(association.parent, parent).await?,
                    ));
                }
            }
        }
        Ok(days)
    }

    /// The path from a subject to a row of `table` that meets an SQL condition, or `None` if no such row is in the subset.
    /// Of several rows it takes the one that was born first.
    pub async fn why(&mut self, table: &str, condition: &str) -> Result<Option<Vec<Step>>> {
        let (condition, mut found) =
            (Condition { table: self.source.scope.data_table(table)?, sql: condition.to_owned() }, Vec::new());
        for at in self.source.scope.family(condition.table) {
            let (scope, (from, filter)) = (&self.source.scope, self.source.scope.filtered(at, Some(&condition)));
            let outputs = scope.outputs(at, &scope.identity(at, &scope.alias(at, Some(&condition))));
            // A condition that fails must not end PostgreSQL's transaction.
            self.source.connection.control("SAVEPOINT envelope_why").await?;
            let keys = self.source.keys(format!("SELECT {outputs} FROM {from} WHERE {filter}")).await;
            self.source.connection.control("ROLLBACK TO SAVEPOINT envelope_why").await?;
            let invalid = |error: Error| {
                error
                    .into_kind(ErrorKind::InvalidInput)
                    .context(format!("The condition `{}` on `{table}` is invalid", condition.sql))
            };
            for key in keys.map_err(invalid)? {
                found.extend(self.birth(at, &key).await?.map(|birth| (birth.day, at, key)));
            }
        }
        let Some((mut day, mut table, mut key)) = found.into_iter().min() else { return Ok(None) };
        let mut path = Vec::new();
        while let Some((at, is_parent, other)) = self.cause(table, &key, day).await? {
            let association = &self.source.scope.associations[at];
            let (label, next) = (
                self.source.scope.label(association.child, &association.columns),
                if is_parent { association.child } else { association.parent },
            );
            path.push(Step { row: self.name(table, key).await?, association: Some(label), is_parent });
            (day, table, key) = (day - 1, next, other);
        }
        path.push(Step { row: self.name(table, key).await?, association: None, is_parent: false });
        path.reverse();
        Ok(Some(path))
    }

    /// The association that brought a row on `day`, whether it came as the parent, and the row at the other end.
    async fn cause(&mut self, table: usize, key: &Key, day: u32) -> Result<Option<(usize, bool, Key)>> {
        let Some(birth) = self.birth(table, key).await?.filter(|_| day > 1) else { return Ok(None) };
        for Move { association: at, is_upward: is_parent, .. } in Move::all(self.source.scope.associations.len(), day) {
            let to = &self.source.scope.associations[at];
            let (applies, other) = match is_parent {
                true => (to.to_parents && to.parent == table && birth.day == day, to.child),
                false => (to.to_children && to.child == table && birth.owned == day, to.parent),
            };
            let keys = if applies { std::slice::from_ref(key) } else { &[] };
            for (child, parent) in self.source.pairs(at, !is_parent, keys, !is_parent).await? {
                let key = if is_parent { child } else { parent };
                if self
                    .birth(other, &key)
                    .await?
                    .is_some_and(|birth| if is_parent { birth.day } else { birth.owned } == day - 1)
                {
                    return Ok(Some((at, is_parent, key)));
                }
            }
        }
        Ok(None)
    }

    async fn birth(&mut self, table: usize, key: &Key) -> Result<Option<Birth>> {
        Ok(self.closure.load(&mut self.source, table).await?.get(key).copied())
    }

    async fn name(&mut self, at: usize, key: Key) -> Result<RowName> {
        let row = Pages::of(at, vec![key])
            .next(&mut self.source)
            .await?
            .into_iter()
            .flatten()
            .next()
            .map(|(_, row)| row)
            .unwrap_or_default();
        let table = self.source.scope.table(at);
        let columns =
            table.row_key().map_or_else(|| (0..table.columns.len().min(KEYLESS_COLUMNS)).collect(), <[usize]>::to_vec);
        let key = columns
            .into_iter()
            .filter_map(|column| Some(typed(row.get(column)?.clone(), &table.columns[column].form)))
            .collect();
        Ok(RowName { table: table.name.to_string(), key })
    }
}

impl fmt::Display for RowName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.table, Key::new(self.key.clone()))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.association {
            None => write!(f, "{} is a subject", self.row),
            Some(association) if self.is_parent => write!(f, "it references {}, by {association}", self.row),
            Some(association) => write!(f, "it is referenced by {}, by {association}", self.row),
        }
    }
}
