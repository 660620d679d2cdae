//! From edits to a plan, and from a failed guard to the conflicts behind it.

mod execute;
mod keys;
mod parking;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::UnitOfWork;
use super::fetch::Layout;
use super::session::Session;
use crate::driver::Catalog;
use crate::error::{Conflict, Error, Result};
use crate::model::{EntityId, Row, Table, TableId};
use crate::plan::{self, Capabilities, Cell, Change, Knowledge, Outcome, Plan, Problem, Question};
use crate::query::{Lock, Select};
use crate::sql::{self, Via, probe};
use crate::track::{ChangeSet, Consequences, Need, Slot};
use crate::value::{ColumnType, Key, Value};

/// A flush that is ready to be written.
pub(super) struct Prepared {
    pub(super) catalog: Arc<Catalog>,
    pub(super) set: ChangeSet,
    pub(super) plan: Box<Plan>,
    entities: usize,
    engine: Capabilities,
    knowledge: Knowledge,
    consequences: Consequences,
}

impl Prepared {
    pub(super) fn problem(&self) -> Problem<'_> {
        Problem {
            schema: &self.catalog.schema,
            changes: &self.set.changes,
            engine: &self.engine,
            knowledge: &self.knowledge,
        }
    }
}

impl UnitOfWork {
    pub(super) async fn write_changes(&mut self) -> Result<()> {
        if !self.tracker.is_touched() {
            return Ok(());
        }
        self.session.shield().await?;
        let mut prepared = self.prepare().await?;
        if !prepared.plan.batches.is_empty() {
            self.session.check_writable()?;
            self.session.begin().await?;
            self.check_lists(&prepared).await?;
            let written = execute::run(&mut self.session, &prepared).await;
            let written = written.map_err(|failure| self.explain_failure(failure, &prepared.set))?;
            self.progress.absent += written.absent;
            written.complete(&mut prepared.set.changes);
        }
        self.session.unshield().await?;
        self.tracker.flushed(&prepared.set, &prepared.consequences)
    }

    /// Plans the flush. It reads what it has to, and writes nothing.
    pub(super) async fn prepare(&mut self) -> Result<Prepared> {
        let catalog = self.session.catalog().await?;
        let (schema, engine) = (&catalog.schema, catalog.dialect.engine.capabilities());
        let (mut consequences, mut knowledge) = (Consequences::default(), Knowledge::default());
        loop {
            self.draw_consequences(&catalog, &mut consequences).await?;
            let set = self.tracker.changes(schema)?;
            match plan::plan(Problem { schema, changes: &set.changes, engine: &engine, knowledge: &knowledge })? {
                Outcome::Ready(plan) => {
                    return Ok(Prepared {
                        catalog,
                        set,
                        plan,
                        entities: self.tracker.mapping.entities.len(),
                        engine,
                        knowledge,
                        consequences,
                    });
                }
                Outcome::Ask(Question::Rows) => {
                    (knowledge.rows, consequences.exhaustive) = (true, true);
                    consequences.restart();
                }
                Outcome::Ask(Question::Holders(table, key)) => {
                    knowledge
                        .holders
                        .insert((table, key), self.session.holders(&catalog, table, key, &set.changes).await?);
                }
            }
        }
    }

    async fn draw_consequences(&mut self, catalog: &Catalog, consequences: &mut Consequences) -> Result<()> {
        loop {
            let needs = self.tracker.imply(&catalog.schema, consequences)?;
            if needs.is_empty() {
                return Ok(());
            }
            for need in needs {
                match need {
                    Need::Stubs(entity, stubs) => self.refetch(entity, &stubs, &[]).await?,
                    Need::Rows(entity, via, keys) => self.load_rows(entity, via, &keys, &[]).await?,
                    Need::Members(collection, owners) => {
                        self.reload_members(collection, &owners).await?;
                    }
                }
            }
            // These reads are not the application's. Whatever they clash with is left to the guards.
            self.conflicts.clear();
        }
    }

    fn explain_failure(&self, failure: execute::Failure, set: &ChangeSet) -> Error {
        let changes = match failure {
            execute::Failure::Error(error) => return error,
            execute::Failure::Stale(changes) => changes,
        };
        self.stale(changes.into_iter().filter_map(|change| set.owners[change as usize]).collect())
    }

    /// A list's rows guard themselves, but only their number shows that someone else has appended or removed one.
    async fn check_lists(&mut self, Prepared { catalog, set, .. }: &Prepared) -> Result<()> {
        for (&id, lists) in &set.lists {
            let (foreign_key, tables) = (&catalog.schema.foreign_keys[id], &catalog.schema.tables);
            let key = |&(owner, _): &(Slot, usize)| self.tracker.envelope(owner).key.as_ref().map(Key::values);
            let (keys, owners): (Vec<Vec<Value>>, _) =
                (lists.iter().filter_map(key).collect(), &tables[foreign_key.target]);
            self.session.look_up(owners, owners.primary_key(), keys.clone(), &[], true).await?;
            let mut lengths = vec![0; lists.len()];
            let rows = self.session.look_up(&tables[foreign_key.table], &foreign_key.columns, keys, &[], true).await?;
            rows.into_iter().for_each(|(list, _)| lengths[list] += 1);
            let changed = lists.iter().zip(lengths).filter(|((_, read), stored)| read != stored);
            let changed: IndexSet<Slot> = changed.map(|(&(owner, _), _)| owner).collect();
            if !changed.is_empty() {
                return Err(self.stale(changed));
            }
        }
        Ok(())
    }

    fn stale(&self, owners: IndexSet<Slot>) -> Error {
        let conflict = |slot: Slot| Conflict {
            entity: self.tracker.map(slot).name(),
            key: self.tracker.envelope(slot).key.as_ref().map(Key::values).unwrap_or_default(),
            deleted: false,
            attributes: Vec::new(),
        };
        Error::of_conflicts(owners.into_iter().map(conflict).collect())
    }

    /// After the rollback, compares every edited entity with its row, so that the error lists all conflicts and their
    /// values. If that finds none, `error` stands.
    pub(super) async fn diagnose(&mut self, error: Error) -> Error {
        let mut touched: BTreeMap<EntityId, Vec<Slot>> = BTreeMap::new();
        self.tracker
            .touched()
            .for_each(|slot| touched.entry(self.tracker.envelope(slot).entity()).or_default().push(slot));
        let (mapping, mut conflicts) = (Arc::clone(&self.tracker.mapping), Vec::new());
        for (entity, slots) in touched {
            let map = &mapping.entities[entity];
            let was_read = |&leaf: &usize| {
                slots.iter().any(|&slot| self.tracker.envelope(slot).base().is_some_and(|base| !base[leaf].is_absent()))
            };
            let layout =
                Layout::of_entity(&mapping, entity, &(0..map.leaves.len()).filter(was_read).collect::<Vec<usize>>());
            let keys: Vec<Key> = slots.iter().filter_map(|&slot| self.tracker.envelope(slot).key.clone()).collect();
            let matching = (Via::Columns(mapping.schema.tables[entity].primary_key()), keys.as_slice());
            // Inside a transaction, only a locking read sees past MySQL's snapshot.
            let select =
                Select { lock: self.session.in_transaction().then_some(Lock::SHARED), ..Select::new(map.descriptor) };
            let Ok(rows) = self.read_matching(layout, &select, matching, Layout::decode).await else {
                return error;
            };
            let mut rows: HashMap<usize, _> = rows.into_iter().collect();
            for (position, &slot) in slots.iter().enumerate() {
                let theirs = rows.remove(&position).map(|arrival| self.tracker.leaves_of(entity, arrival));
                conflicts.extend(self.tracker.failed_guard(slot, theirs));
            }
        }
        if conflicts.is_empty() { error } else { Error::of_conflicts(conflicts) }
    }
}

/// Decodes `columns` from the cells that start at `first`, as their fields would hold them.
fn values_of(
    table: &Table,
    columns: &[usize],
    first: usize,
) -> impl Fn(&mut dyn Row) -> Result<Vec<Value>> + Send + use<> {
    let (label, columns): (String, Vec<_>) =
        (table.label.clone(), columns.iter().map(|&column| table.columns[column].clone()).collect());
    move |row| {
        let read = columns.iter().zip(first..).map(|(column, cell)| {
            row.get(cell)
                .and_then(|value| column.read(value))
                .map_err(|error| error.context(format!("{label}: the column `{}` cannot be read", column.name)))
        });
        read.collect()
    }
}

impl Session {
    /// The `wanted` columns of each stored row whose `columns` equal one of `rows`, with that one's position.
    async fn look_up(
        &mut self,
        table: &Table,
        columns: &[usize],
        rows: Vec<Vec<Value>>,
        wanted: &[usize],
        lock: bool,
    ) -> Result<Vec<(usize, Vec<Value>)>> {
        let (dialect, mut found, mut start) = (self.catalog().await?.dialect, Vec::new(), 0);
        for chunk in sql::chunks(rows, dialect.batch_bytes, usize::MAX, |row| row.iter().map(Value::wire_size).sum()) {
            let (length, values) = (chunk.len(), values_of(table, wanted, 1));
            let decode =
                move |row: &mut dyn Row| Ok((start + u32::from_value(row.get(0)?)? as usize - 1, values(row)?));
            found.append(
                &mut self.collect(probe::lookup(dialect.engine, table, columns, chunk, wanted, lock), decode).await?.1,
            );
            start += length;
        }
        Ok(found)
    }

    /// For each value that `changes` take in a unique key, the primary key of the row that the engine says holds it.
    async fn holders(
        &mut self,
        catalog: &Catalog,
        table: TableId,
        key: usize,
        changes: &[Change],
    ) -> Result<HashMap<Vec<Cell>, Vec<Cell>>> {
        let described = &catalog.schema.tables[table];
        let project = |row: &Vec<Cell>| {
            described.keys[key].iter().map(|&column| row[column].value().cloned()).collect::<Option<Vec<Value>>>()
        };
        let takes = |change: &Change| {
            project(change.new.as_ref()?).filter(|new| change.old.as_ref().and_then(project).as_ref() != Some(new))
        };
        let taken: Vec<Vec<Value>> = changes.iter().filter(|change| change.table == table).filter_map(takes).collect();
        let held = self.look_up(described, &described.keys[key], taken.clone(), described.primary_key(), false).await?;
        let cells = |values: Vec<Value>| values.into_iter().map(Cell::Value).collect();
        Ok(held.into_iter().map(|(position, holder)| (cells(taken[position].clone()), cells(holder))).collect())
    }
}
