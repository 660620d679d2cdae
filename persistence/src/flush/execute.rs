//! Writes a plan, batch by batch.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::culprit::Culprit;
use super::guards::has_spellings;
use super::{Prepared, Session, keys, parking, siblings, spellings, values_of};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Cell, Change, Kind, Table, TableId};
use crate::plan::{Batch, Stage};
use crate::sql::{self, Engine, Write};
use crate::value::Value;

pub(super) enum Failure {
    Error(Error),
    /// Someone else changed the rows of these changes.
    Stale(Vec<u32>),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The values that the plan had only placeholders for.
#[derive(Default)]
pub(super) struct Written {
    pub(super) keys: keys::Keys,
    parked: Vec<Value>,
    /// A change, a column, and the value that the database gave it.
    supplied: Vec<(u32, usize, Value)>,
    /// The deletes of entities that found no row.
    pub(super) absent: u64,
}

pub(super) struct Execution<'a> {
    pub(super) session: &'a mut Session,
    prepared: &'a Prepared,
    pub(super) engine: Engine,
    written: Written,
    /// The changes whose supplied columns no statement has returned, and those columns.
    unread: BTreeMap<TableId, (Vec<u32>, Vec<usize>)>,
}

pub(super) async fn run(session: &mut Session, prepared: &Prepared) -> Result<Written, Failure> {
    let plan = &prepared.plan;
    let engine = prepared.catalog.dialect.engine;
    let parked = parking::choose(session, prepared).await?;
    let mut written = Written { keys: keys::reserve(session, prepared).await?, parked, ..Written::default() };
    siblings::reserve(session, prepared, &mut written.keys).await?;
    if plan.defers {
        session.control(engine.spec().defer_checks).await?;
    }
    let mut execution = Execution { session, prepared, engine, written, unread: BTreeMap::new() };
    for batches in plan.batches.chunk_by(|one, next| one.knot.is_some() && one.knot == next.knot) {
        match batches {
            [batch] if batch.knot.is_none() => execution.batch(batch).await?,
            _ => execution.knot(batches).await?,
        }
    }
    siblings::check(execution.session, prepared).await?;
    execution.read_back().await?;
    Ok(execution.written)
}

impl Written {
    fn resolve(&self, cell: &Cell) -> Option<Value> {
        match cell {
            Cell::Value(value) => Some(value.clone()),
            Cell::Pending { row, .. } => match self.keys.get(row) {
                Some(&Value::Int(key)) => Some(Value::Int(key)),
                other => other.cloned(),
            },
            Cell::Parked(number) => self.parked.get(*number as usize).cloned(),
            Cell::Unknown | Cell::Default => None,
        }
    }

    fn key_of(&self, table: &Table, change: &Change) -> Vec<Value> {
        table.primary_key().iter().map(|&column| self.resolve(&change.row()[column]).unwrap_or_default()).collect()
    }

    /// Gives each change its final row.
    pub(super) fn complete(self, changes: &mut [Change]) {
        for row in changes.iter_mut().filter_map(|change| change.new.as_mut()).filter(|_| !self.keys.is_empty()) {
            for cell in row.iter_mut().filter(|cell| cell.is_pending()) {
                match if let Cell::Pending { row, .. } = cell { self.keys.get(row) } else { None } {
                    Some(&Value::Int(key)) => *cell = Cell::Value(Value::Int(key)),
                    key => *cell = key.cloned().map_or(Cell::Unknown, Cell::Value),
                }
            }
        }
        for (change, column, value) in self.supplied {
            changes[change as usize].new.iter_mut().for_each(|row| row[column] = Cell::Value(value.clone()));
        }
    }
}

impl<'a> Execution<'a> {
    pub(super) fn writes(&self, batch: &Batch) -> Result<Vec<Write<'a>>> {
        let prepared = self.prepared;
        sql::writes(&prepared.catalog.dialect, prepared.problem(), &prepared.plan, batch, &|cell| {
            self.written.resolve(cell)
        })
    }

    fn change(&self, write: &Write<'_>, row: usize) -> &'a Change {
        &self.prepared.changes()[write.steps[row].change as usize]
    }

    async fn batch(&mut self, batch: &Batch) -> Result<(), Failure> {
        let writes = self.writes(batch)?;
        // A row that its guard passes over would break the chain for the rows after it.
        if batch.ordered && writes.iter().any(|write| write.guard.iter().any(|&column| has_spellings(write, column))) {
            return self.knot(std::slice::from_ref(batch)).await;
        }
        for mut write in writes {
            let twins = self.session.stored_twins(self.engine, &write).await;
            let twins = twins.map_err(|error| self.blame(error, batch, &write, None))?;
            if !twins.is_empty() {
                write = write.unguarded(|row| !twins.contains(&row));
            }
            let affected = if write.rows.len() == 0 { 0 } else { self.write_or_blame(batch, &write).await? };
            let missed = (write.rows.len() as u64).saturating_sub(affected);
            if missed > 0 && spellings::may_be_misspelled(self.engine, &write) {
                self.session.check_missed_rows(&write).await?;
            }
            let absent =
                if missed > 0 && write.is_strict() { self.second_look(batch, &write, missed).await? } else { missed };
            if batch.kind == Kind::Delete && write.table.principal {
                self.written.absent += absent;
            }
        }
        Ok(())
    }

    pub(super) async fn write_or_blame(&mut self, batch: &Batch, write: &Write<'_>) -> Result<u64> {
        match self.write(batch, write).await {
            Ok(affected) => Ok(affected),
            Err(error) => {
                let Culprit { row, error } = Box::pin(self.session.find_culprit(self.engine, write, error)).await;
                Err(self.blame(error, batch, write, row))
            }
        }
    }

    /// Returns how many rows it found.
    async fn write(&mut self, batch: &Batch, write: &Write<'_>) -> Result<u64> {
        let table = write.table;
        let engine = self.engine;
        let generated = write.generated_key();
        let counts = generated.is_some_and(|key| table.columns[key].storage.counts);
        if generated.is_some() && !counts && engine == Engine::MySql {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "MySQL reports only keys that are AUTO_INCREMENT. Assign the key instead.",
            ));
        }
        if !write.can_return(engine) {
            self.read_later(batch, write);
        }
        // A connection that knows its step can count MariaDB's keys too, unless a trigger may assign them.
        let knows_step =
            self.session.connection().await?.key_step().is_some() && self.prepared.catalog.dialect.short_cuts;
        let is_counted = counts && knows_step && table.unchecked && write.rows.len() > 1 && write.supplied().is_empty();
        let returning = if is_counted { Vec::new() } else { write.returning(engine) };
        let statement = write.statement(engine, &returning);
        let supplied = returning.get(table.primary_key().len()..).unwrap_or_default();
        let (done, rows, mut keys) = match generated {
            _ if returning.is_empty() => (self.session.execute(statement).await?, Vec::new(), Vec::new()),
            Some(key) if supplied.is_empty() => {
                let column = table.columns[key].clone();
                let (done, keys) = self.session.collect(statement, move |row| column.read(row.get(0)?)).await?;
                (done, Vec::new(), keys)
            }
            _ => {
                let (done, rows) = self.session.collect(statement, values_of(table, &returning, 0)).await?;
                let keys = rows.iter().filter(|_| generated.is_some()).map(|row| row[0].clone()).collect();
                (done, rows, keys)
            }
        };
        if let Some(key) = generated {
            match (engine, done.keys.first()) {
                (Engine::Sqlite, _) if returning.is_empty() => keys.extend(done.keys.iter().copied().map(Value::Int)),
                (_, Some(&first)) if returning.is_empty() => {
                    let step = if done.affected > 1 { self.session.key_step().await? } else { 1 };
                    keys.extend((0..done.affected.cast_signed()).map(|row| Value::Int(first + row * step)));
                }
                // `RETURNING` promises no order, but the rows were numbered in the order in which they were sent.
                _ if counts && engine != Engine::Sqlite => keys.sort_by(Value::order),
                _ => {}
            }
            self.take_keys(write, key, keys)?;
        }
        if !supplied.is_empty() {
            let changes: HashMap<Vec<Value>, u32> = (0..write.rows.len())
                .map(|row| (self.written.key_of(table, self.change(write, row)), write.steps[row].change))
                .collect();
            for mut row in rows {
                let values = row.split_off(table.primary_key().len());
                changes.get(&row).into_iter().for_each(|&change| self.supply(table, change, supplied, values.clone()));
            }
        }
        Ok(done.affected)
    }

    fn take_keys(&mut self, write: &Write<'_>, key: usize, keys: Vec<Value>) -> Result<()> {
        if keys.len() != write.rows.len() || keys.iter().any(Value::is_null) {
            let message = "the database generated no key. Make the column generate one, or drop `generated`.";
            return Err(Error::new(ErrorKind::Database, message));
        }
        self.written.keys.reserve(keys.len());
        for (number, value) in write.numbers.iter().zip(keys) {
            write.table.columns[key].read(value.as_ref())?;
            if let Some(number) = number {
                self.written.keys.insert(*number, value);
            }
        }
        Ok(())
    }

    pub(super) fn read_later(&mut self, batch: &Batch, write: &Write<'_>) {
        let supplied = write.supplied();
        if !supplied.is_empty() {
            let (changes, columns) = self.unread.entry(batch.table).or_default();
            changes.extend(write.steps.iter().map(|step| step.change));
            columns.extend(supplied.into_iter().filter(|column| !columns.contains(column)).collect::<Vec<usize>>());
        }
    }

    /// A statement returns the same columns for all its rows, but a row takes only those whose values it left to the engine.
    fn supply(&mut self, table: &Table, change: u32, columns: &[usize], values: Vec<Value>) {
        let Change { old, new, .. } = &self.prepared.changes()[change as usize];
        let is_open = |column: usize| match (old, new.as_ref().map(|new| &new[column])) {
            _ if table.columns[column].read_only => true,
            (Some(old), Some(cell)) if old[column] == *cell => false,
            (_, Some(Cell::Value(value))) => table.columns[column].storage.may_rewrite(value),
            _ => true,
        };
        let open = columns.iter().zip(values).filter(|&(&column, _)| is_open(column));
        self.written.supplied.extend(open.map(|(&column, value)| (change, column, value)));
    }

    async fn read_back(&mut self) -> Result<()> {
        for (table, (changes, columns)) in std::mem::take(&mut self.unread) {
            let table = &self.prepared.catalog.stored.tables[table];
            let keys = changes
                .iter()
                .map(|&change| self.written.key_of(table, &self.prepared.changes()[change as usize]))
                .collect();
            let mut is_found = vec![false; changes.len()];
            for (position, values) in self.session.look_up(table, table.primary_key(), keys, &columns, false).await? {
                is_found[position] = true;
                self.supply(table, changes[position], &columns, values);
            }
            let rewritten = table
                .primary_key()
                .iter()
                .find(|column| columns.contains(column) && !table.columns[**column].read_only);
            if let Some((&column, lost)) = rewritten.zip(is_found.iter().position(|found| !found)) {
                return Err(Error::invalid_value(format!(
                    "{}: the database stores `{}` in another form, by which the row cannot be found. Give the key that form.",
                    self.prepared.changes()[changes[lost] as usize].describe(&self.prepared.catalog.stored),
                    table.columns[column].attribute
                )));
            }
        }
        Ok(())
    }

    /// Says which rows an error of the database is about.
    pub(super) fn blame(&self, error: Error, batch: &Batch, write: &Write<'_>, row: Option<usize>) -> Error {
        let rows = match row.or((write.rows.len() == 1).then_some(0)) {
            Some(row) => self.change(write, row).describe(&self.prepared.catalog.stored),
            None => format!("one of {} rows of {}", write.rows.len(), write.table.label),
        };
        let error = error.context(format!("Cannot {} {rows}", batch.kind.verb()));
        let columns = write.table.column_names(&write.set);
        match (error.kind(), batch.stage) {
            (ErrorKind::CheckViolation | ErrorKind::InvalidValue, Stage::Park) => error.advice(format!(
                "The rejected value is a temporary one, which {columns} needs while unique values change places. Declare one that \
                 passes with `#[column(park = \"…\")]`."
            )),
            (ErrorKind::CheckViolation, Stage::Release) => error.advice(format!(
                "The rejected value is a temporary NULL, which {columns} needs to break a cycle. For a unique column, declare a \
                 value that passes with `#[column(park = \"…\")]`."
            )),
            _ => error,
        }
    }
}
