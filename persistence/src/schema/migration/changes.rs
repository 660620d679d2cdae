//! What has to change in each table, whatever the engine, and which of that is refused.
//!
//! Plain indexes, checks, triggers and defaults that the model does not mention are left alone, since it has no way to
//! say that they are wanted.

use super::MigrationOptions;
use super::columns::{self, Addition, Alteration};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{self, ForeignKeyId, PRIMARY, TableId};
use crate::schema::compare::Pair;
use crate::schema::{Comparison, ForeignKey, Index, Name, choose, ddl, same_columns};
use crate::sql::Engine;

pub(super) struct Changes<'a> {
    pub(super) comparison: &'a Comparison<'a>,
    pub(super) created: Vec<TableId>,
    /// Positions in the inspection.
    pub(super) dropped: Vec<usize>,
    pub(super) tables: Vec<TableChange<'a>>,
    /// Gives each entity its row in a new secondary table.
    pub(super) seeds: Vec<String>,
}

pub(super) struct TableChange<'a> {
    pub(super) pair: &'a Pair<'a>,
    pub(super) table: &'a model::Table,
    pub(super) added: Vec<Addition>,
    pub(super) altered: Vec<Alteration<'a>>,
    pub(super) dropped: Vec<usize>,
    pub(super) dropped_indexes: Vec<&'a Index>,
    pub(super) adds_primary_key: bool,
    /// The columns of each new index, and whether it is unique.
    pub(super) added_indexes: Vec<(Vec<usize>, bool)>,
    pub(super) dropped_references: Vec<&'a ForeignKey>,
    pub(super) added_references: Vec<ForeignKeyId>,
}

/// The options, and the steps that they do not allow.
pub(super) struct Judge<'a> {
    options: &'a MigrationOptions,
    losses: Vec<String>,
    problems: Vec<String>,
}

impl<'a> Changes<'a> {
    pub(super) fn of(comparison: &'a Comparison<'a>, options: &MigrationOptions) -> Result<Self> {
        check_fills(comparison, options)?;
        let mut judge = Judge { options, losses: Vec::new(), problems: Vec::new() };
        let (created, dropped) = (comparison.missing_tables(), dropped_tables(comparison, &mut judge));
        let changeable = comparison.pairs.iter().flatten().filter(|pair| pair.has_constraints());
        let changeable: Vec<&Pair<'a>> = changeable.filter(|pair| !judge.keeps(&pair.actual.name, None)).collect();
        let tables =
            changeable.into_iter().map(|pair| TableChange::of(comparison, pair, &dropped, &mut judge)).collect();
        let seeds = created.iter().filter_map(|&id| columns::seed(comparison, id, &mut judge)).collect();
        let changes = Self { comparison, created, dropped, tables, seeds };
        changes.check_references(&mut judge);
        judge.verdict().map(|()| changes)
    }

    pub(super) fn engine(&self) -> Engine {
        self.comparison.engine()
    }

    pub(super) fn change_of(&self, position: usize) -> Option<&TableChange<'a>> {
        self.tables.iter().find(|change| change.pair.position == position)
    }

    /// The foreign keys that stay, each with the position of its table.
    pub(super) fn surviving_references(&self) -> impl Iterator<Item = (usize, &'a ForeignKey)> {
        let tables = self.comparison.inspection.tables.iter().enumerate().filter(|(at, _)| !self.dropped.contains(at));
        tables.flat_map(|(position, table)| {
            let dropped = self.change_of(position).map_or(&[][..], |change| &change.dropped_references);
            let stays = |key: &&ForeignKey| !dropped.iter().any(|dropped| std::ptr::eq(*dropped, *key));
            table.foreign_keys.iter().filter(stays).map(move |key| (position, key))
        })
    }

    fn check_references(&self, judge: &mut Judge<'_>) {
        let tables = &self.comparison.inspection.tables;
        for (position, key) in self.surviving_references() {
            let loses =
                |change: &TableChange<'_>| key.target_columns.iter().any(|column| change.dropped.contains(column));
            if self.dropped.contains(&key.target) || self.change_of(key.target).is_some_and(loses) {
                let (table, target) = (&tables[position], &tables[key.target]);
                let (columns, targets) = (table.column_names(&key.columns), target.column_names(&key.target_columns));
                judge.refuse(format!(
                    "{columns} of `{}` stays and references {targets} of `{}`, which would go. Keep that too, or drop the \
                     foreign key first.",
                    table.name, target.name
                ));
            }
        }
    }
}

fn check_fills(comparison: &Comparison<'_>, options: &MigrationOptions) -> Result<()> {
    let tables = comparison.stored.tables.iter_enumerated();
    let columns =
        tables.flat_map(|(id, table)| table.columns.iter().map(move |column| (comparison.name(id), &column.name)));
    let names: Vec<String> = columns.map(|(table, column)| format!("{table}.{column}")).collect();
    options.fills.iter().try_for_each(|(name, _)| choose(&names, name, "`fill`: the model has no column").map(drop))
}

/// The tables that the model lacks, in the schemas that it uses.
fn dropped_tables(comparison: &Comparison<'_>, judge: &mut Judge<'_>) -> Vec<usize> {
    let inspection = comparison.inspection;
    let home = |table: &model::Table| table.schema.as_ref().and_then(|schema| inspection.name(schema, "").schema);
    let homes: Vec<Option<String>> = comparison.stored.tables.iter().map(home).collect();
    let mut dropped = Vec::new();
    for (position, table) in inspection.tables.iter().enumerate() {
        let is_stray = table.holds_data() && table.parents.is_empty() && !comparison.mapped.contains_key(&position);
        if is_stray && homes.contains(&table.name.schema) && !judge.keeps(&table.name, None) {
            judge.lose(&table.name, None, "would be dropped");
            dropped.push(position);
        }
    }
    dropped
}

impl<'a> TableChange<'a> {
    fn of(comparison: &'a Comparison<'a>, pair: &'a Pair<'a>, dropped_tables: &[usize], judge: &mut Judge<'_>) -> Self {
        let (table, actual) = (&comparison.stored.tables[pair.id], pair.actual);
        let dropped = columns::dropped(pair, judge);
        let undeclared = comparison.undeclared_references(pair);
        let goes = |key: &&ForeignKey| {
            key.columns.iter().any(|column| dropped.contains(column))
                || undeclared.iter().any(|(other, _)| std::ptr::eq(*other, *key))
                || pair.model_columns(&key.columns).is_some() && is_losing(comparison, key, dropped_tables, judge)
        };
        let dropped_references: Vec<&ForeignKey> = actual.foreign_keys.iter().filter(goes).collect();
        let mut added_references = comparison.missing_references(pair);
        added_references.extend(
            undeclared.iter().filter_map(|(_, id)| id.filter(|&id| comparison.stored.foreign_keys[id].constrained)),
        );
        added_references.dedup();

        let (dropped_indexes, surviving) = sort_indexes(comparison, pair, &dropped, dropped_tables);
        let missing = comparison.missing_keys(pair, &surviving);
        let adds_primary_key = missing.contains(&PRIMARY);
        let mut added_indexes: Vec<(Vec<usize>, bool)> =
            missing.into_iter().filter(|&key| key != PRIMARY).map(|key| (table.keys[key].clone(), true)).collect();
        let is_served = |columns: &Vec<usize>| {
            let serves = |index: &&Index, columns: &[usize]| {
                index.is_plain() && index.columns.get(..columns.len()).is_some_and(|start| same_columns(start, columns))
            };
            pair.actual_columns(columns).is_some_and(|columns| surviving.iter().any(|index| serves(index, &columns)))
        };
        let indexes = ddl::indexes(&comparison.stored, table).into_iter().filter(|columns| !is_served(columns));
        added_indexes.extend(indexes.map(|columns| (columns, false)));

        let (added, altered) = columns::changed(comparison, pair, &surviving, judge);
        Self {
            pair,
            table,
            added,
            altered,
            dropped,
            dropped_indexes,
            adds_primary_key,
            added_indexes,
            dropped_references,
            added_references,
        }
    }
}

/// Whether the table or a column that a foreign key references is dropped.
fn is_losing(comparison: &Comparison<'_>, key: &ForeignKey, dropped_tables: &[usize], judge: &Judge<'_>) -> bool {
    let target = comparison.mapped.get(&key.target).and_then(|&id| comparison.pairs[id].as_ref());
    let goes = |pair: &Pair<'_>| {
        let is_kept = |column: usize| judge.keeps(&pair.actual.name, Some(&pair.actual.columns[column].name));
        pair.unmapped_columns().any(|column| key.target_columns.contains(&column) && !is_kept(column))
    };
    dropped_tables.contains(&key.target) || target.is_some_and(goes)
}

/// The indexes that go, and those that stay.
fn sort_indexes<'a>(
    comparison: &Comparison<'a>,
    pair: &Pair<'a>,
    dropped: &[usize],
    dropped_tables: &[usize],
) -> (Vec<&'a Index>, Vec<&'a Index>) {
    let all: Vec<&Index> = pair.actual.indexes.iter().collect();
    let table = &comparison.stored.tables[pair.id];
    // SQLite numbers only the primary key.
    let is_primary =
        |column: usize| pair.actual.primary_key().is_some_and(|key| pair.columns[column].as_slice() == key.columns);
    let moves = table
        .generated_key()
        .is_some_and(|key| ddl::is_row_id(comparison.engine(), &table.columns[key]) && !is_primary(key));
    let replaces_primary = moves || comparison.missing_keys(pair, &all).contains(&PRIMARY);
    let undeclared = comparison.undeclared_keys(pair);
    let is_needed = |index: &Index| {
        let others = comparison.inspection.tables.iter().enumerate();
        let others = others.filter(|(at, _)| !comparison.mapped.contains_key(at) && !dropped_tables.contains(at));
        let mut keys = others.flat_map(|(_, other)| &other.foreign_keys);
        keys.any(|key| key.target == pair.position && same_columns(&key.target_columns, &index.columns))
    };
    let mentions = |index: &Index, column: usize| {
        let in_text = |sql: &String| crate::sql::tokens::mentions(sql, &pair.actual.columns[column].name);
        index.columns.contains(&column) || !index.is_plain() && index.sql.as_ref().is_some_and(in_text)
    };
    all.into_iter().partition(|index| {
        let is_stray =
            undeclared.iter().any(|other| std::ptr::eq(*other, *index)) && pair.model_columns(&index.columns).is_some();
        dropped.iter().any(|&column| mentions(index, column))
            || index.primary && replaces_primary
            || is_stray && !is_needed(index)
    })
}

fn full_name(table: &Name, column: Option<&str>) -> String {
    column.map_or_else(|| table.to_string(), |column| format!("{table}.{column}"))
}

impl Judge<'_> {
    fn is_named(given: &str, table: &Name, column: Option<&str>) -> bool {
        given.eq_ignore_ascii_case(&full_name(table, column))
    }

    pub(super) fn keeps(&self, table: &Name, column: Option<&str>) -> bool {
        self.options.kept.iter().any(|given| Self::is_named(given, table, column) || Self::is_named(given, table, None))
    }

    pub(super) fn fill(&self, table: &Name, column: &str) -> Option<String> {
        self.options
            .fills
            .iter()
            .rfind(|(given, _)| Self::is_named(given, table, Some(column)))
            .map(|(_, sql)| sql.clone())
    }

    pub(super) fn lose(&mut self, table: &Name, column: Option<&str>, how: &str) {
        if !self.options.allows_loss && !self.options.discarded.iter().any(|given| Self::is_named(given, table, column))
        {
            let kind = if column.is_some() { "column" } else { "table" };
            self.losses.push(format!("the {kind} `{}` {how}", full_name(table, column)));
        }
    }

    pub(super) fn refuse(&mut self, problem: String) {
        self.problems.push(problem);
    }

    fn verdict(self) -> Result<()> {
        let list = |lines: &[String]| lines.iter().map(|line| format!("\n- {line}")).collect::<String>();
        if !self.losses.is_empty() {
            let advice =
                "For each, declare a rename with `rename_table` or `rename_column`, or call `keep` or `allow_loss_of`.";
            return Err(Error::new(
                ErrorKind::DataLoss,
                format!("The migration would lose data:{}\n{advice}", list(&self.losses)),
            ));
        }
        match self.problems.is_empty() {
            true => Ok(()),
            false => Err(Error::invalid_input(format!("The migration cannot be written:{}", list(&self.problems)))),
        }
    }
}
