//! From edits to a plan, and from a failed guard to the conflicts behind it.

mod atomicity;
mod culprit;
mod execute;
mod keys;
mod lone;
mod parking;
mod parts;
mod siblings;
mod spellings;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;

use self::parts::Divided;
use super::UnitOfWork;
use super::layout::Layout;
use super::session::Session;
use crate::driver::Catalog;
use crate::error::{Conflict, Error, Result};
use crate::model::{Cell, Change, Content, EntityId, Mapping, Row, Table, TableId};
use crate::plan::{self, Capabilities, Knowledge, Outcome, Plan, Problem, Question};
use crate::query::{Lock, Select};
use crate::sql::{self, Via, probe};
use crate::track::{ChangeSet, Consequences, Need, Slot};
use crate::value::{ColumnType, Key, Value};

/// A flush that is ready to be written.
pub(super) struct Prepared {
    pub(super) catalog: Arc<Catalog>,
    mapping: Arc<Mapping>,
    set: ChangeSet,
    /// The changes as the stored tables get them, where that differs.
    divided: Option<Divided>,
    pub(super) plan: Box<Plan>,
    engine: Capabilities,
    knowledge: Knowledge,
    consequences: Consequences,
}

impl Prepared {
    pub(super) fn problem(&self) -> Problem<'_> {
        Problem {
            schema: &self.catalog.stored,
            changes: self.changes(),
            engine: &self.engine,
            knowledge: &self.knowledge,
        }
    }

    fn changes(&self) -> &[Change] {
        self.divided.as_ref().map_or(&self.set.changes, |divided| &divided.changes)
    }
}

impl UnitOfWork {
    /// If it `may_commit`, it does so where that saves a transaction.
    pub(super) async fn write_changes(&mut self, may_commit: bool) -> Result<()> {
        if !self.tracker.is_touched() {
            return Ok(());
        }
        self.session.shield().await?;
        let mut prepared = Box::pin(self.prepare()).await?;
        if may_commit && let Some(write) = self.lone_write(&prepared)? {
            if self.commit_alone(&write, &prepared).await? {
                return Ok(());
            }
            self.tracker.revert();
            prepared = Box::pin(self.prepare()).await?;
        }
        let pending = (!self.session.database.listeners().is_empty()).then(|| self.tracker.pending());
        if !prepared.plan.batches.is_empty() {
            self.session.check_writable()?;
            let is_final = prepared.check_atomic(may_commit && !self.session.in_transaction())?;
            self.session.begin().await?;
            self.check_lists(&prepared).await?;
            self.session.irreplaceable |= is_final;
            let written = Box::pin(execute::run(&mut self.session, &prepared)).await;
            let written = match written.map_err(|failure| self.explain_failure(failure, &prepared)) {
                Err(error) if is_final && !atomicity::wrote_nothing(&error) => {
                    return Err(
                        error.advice("The table cannot roll back, so look for the row before you write it again.")
                    );
                }
                written => written.inspect_err(|_| self.session.irreplaceable &= !is_final)?,
            };
            self.progress.absent += written.absent;
            match &mut prepared.divided {
                Some(divided) => {
                    written.complete(&mut divided.changes);
                    divided.reunite(&prepared.mapping, &mut prepared.set.changes);
                }
                None => written.complete(&mut prepared.set.changes),
            }
        }
        self.session.unshield().await?;
        self.tracker.flushed(&prepared.set, &prepared.consequences)?;
        self.reread_rewritten_elements(&prepared).await?;
        self.progress
            .written
            .extend(pending.map(|pending| self.tracker.report(pending)).filter(|changes| !changes.is_empty()));
        self.progress.spent = may_commit.then_some(prepared.set);
        Ok(())
    }

    /// Gives the owners of element collections what the engine has made of the values that only it can judge.
    async fn reread_rewritten_elements(&mut self, Prepared { catalog, mapping, set, .. }: &Prepared) -> Result<()> {
        for (id, map) in mapping.elements.iter().enumerate() {
            let columns = &catalog.schema.tables[map.table].columns;
            let is_rewritten = |change: &Change| {
                let mut cells = columns.iter().zip(change.new.iter().flatten());
                change.table == map.table
                    && cells.any(|(column, cell)| cell.value().is_some_and(|value| column.storage.may_rewrite(value)))
            };
            let owners = set.changes.iter().zip(&set.owners).filter(|(change, _)| is_rewritten(change));
            let owners = Vec::from_iter(owners.filter_map(|(_, owner)| *owner).collect::<IndexSet<Slot>>());
            let Some(&first) = owners.first() else { continue };
            let leaves = self.tracker.map(first).leaves.iter().position(|leaf| leaf.content == Content::Elements(id));
            Box::pin(self.load_lazies(self.tracker.envelope(first).entity(), &owners, leaves.as_slice(), true)).await?;
        }
        Ok(())
    }

    /// Plans the flush. It reads what it has to, and writes nothing.
    pub(super) async fn prepare(&mut self) -> Result<Prepared> {
        let catalog = self.session.catalog().await?;
        let (mut consequences, mut knowledge) = (Consequences::default(), Knowledge::default());
        loop {
            self.draw_consequences(&catalog, &mut consequences).await?;
            let set = self.tracker.changes(&catalog.schema)?;
            if let Some(prepared) = self.plan(&catalog, set, &mut knowledge).await? {
                return Ok(Prepared { consequences, ..prepared });
            }
            consequences.exhaustive = true;
            consequences.restart();
        }
    }

    /// `None` if the order depends on rows that are not loaded.
    async fn plan(
        &mut self,
        catalog: &Arc<Catalog>,
        set: ChangeSet,
        knowledge: &mut Knowledge,
    ) -> Result<Option<Prepared>> {
        let (mapping, engine) = (Arc::clone(&self.tracker.mapping), catalog.dialect.planning);
        let divided = Divided::of(&mapping, &catalog.stored, &set.changes);
        let changes = divided.as_ref().map_or(&set.changes, |divided| &divided.changes);
        loop {
            match plan::plan(Problem { schema: &catalog.stored, changes, engine: &engine, knowledge })? {
                Outcome::Ready(plan) => {
                    let (catalog, knowledge, consequences) =
                        (Arc::clone(catalog), std::mem::take(knowledge), Consequences::default());
                    return Ok(Some(Prepared {
                        catalog,
                        mapping,
                        set,
                        divided,
                        plan,
                        engine,
                        knowledge,
                        consequences,
                    }));
                }
                Outcome::Ask(Question::Rows) => {
                    knowledge.rows = true;
                    return Ok(None);
                }
                Outcome::Ask(Question::Holders(table, key)) => {
                    knowledge.holders.insert((table, key), self.session.holders(catalog, table, key, changes).await?);
                }
            }
        }
    }

    /// Writes updates that no tracked entity stands behind, in the open transaction.
    pub(super) async fn write_rows(&mut self, changes: Vec<Change>) -> Result<()> {
        let (catalog, mut set) = (self.session.catalog().await?, ChangeSet::default());
        (set.owners, set.changes) = (vec![None; changes.len()], changes);
        let Some(prepared) = self.plan(&catalog, set, &mut Knowledge { rows: true, ..Knowledge::default() }).await?
        else {
            return Err(Error::invalid_operation(
                "The rows cannot be ordered. Load the entities and edit them instead.",
            ));
        };
        prepared.check_atomic(false)?;
        let written = execute::run(&mut self.session, &prepared).await;
        // Whatever failed, the batches before it have to be taken back.
        self.session.failed |= written.is_err();
        written.map(drop).map_err(|failure| self.explain_failure(failure, &prepared))
    }

    pub(super) async fn draw_consequences(&mut self, catalog: &Catalog, consequences: &mut Consequences) -> Result<()> {
        self.verify_removals().await?;
        loop {
            let needs = self.tracker.imply(&catalog.schema, consequences)?;
            if needs.is_empty() {
                return Ok(());
            }
            for need in needs {
                match need {
                    Need::Stubs(entity, stubs) => self.refetch(entity, &stubs, &[]).await?,
                    Need::Rows(entity, via, keys) => self.load_rows(entity, via, &keys).await?,
                    Need::Members(collection, owners) => {
                        self.reload_members(collection, &owners).await?;
                    }
                }
            }
            // These reads are not the application's. Whatever they clash with is left to the guards.
            self.conflicts.clear();
        }
    }

    fn explain_failure(&self, failure: execute::Failure, Prepared { set, divided, .. }: &Prepared) -> Error {
        let changes = match failure {
            execute::Failure::Error(error) => return error,
            execute::Failure::Stale(changes) => changes,
        };
        let origin = |change: u32| divided.as_ref().map_or(change as usize, |divided| divided.origins[change as usize]);
        self.stale(changes.into_iter().filter_map(|change| set.owners[origin(change)]).collect())
    }

    /// A list's rows guard themselves, but only their number shows that someone else has appended or removed one.
    async fn check_lists(&mut self, Prepared { catalog, mapping, set, .. }: &Prepared) -> Result<()> {
        for (&id, lists) in &set.lists {
            let (foreign_key, tables) = (&catalog.schema.foreign_keys[id], &catalog.stored.tables);
            let key = |&(owner, _): &(Slot, usize)| self.tracker.envelope(owner).key.as_ref().map(Key::values);
            let keys: Vec<Vec<Value>> = lists.iter().filter_map(key).collect();
            for owners in
                mapping.stored_keys[id].iter().map(|&stored| &tables[catalog.stored.foreign_keys[stored].target])
            {
                self.session.look_up(owners, owners.primary_key(), keys.clone(), &[], true).await?;
            }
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
            entity: self.tracker.class(slot).name,
            key: self.tracker.envelope(slot).key.as_ref().map(Key::values).unwrap_or_default(),
            deleted: false,
            attributes: Vec::new(),
        };
        Error::of_conflicts(owners.into_iter().map(conflict).collect())
    }

    /// After the rollback, compares every edited entity with its row, so that the error lists all conflicts and their
    /// values. If that finds none, `error` stands. `implied` has the removals that the rollback has taken back.
    pub(super) async fn diagnose(&mut self, error: Error, implied: &HashSet<Slot>) -> Error {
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
            let Ok((positions, rows)) = self.read_matching(layout, &select, matching, Layout::decode_into).await else {
                return error;
            };
            let mut rows: HashMap<usize, _> = positions.into_iter().zip(rows).collect();
            for (position, &slot) in slots.iter().enumerate() {
                let theirs = rows.remove(&position).map(|arrival| self.tracker.leaves_of(entity, arrival));
                conflicts.extend(self.tracker.failed_guard(slot, theirs, implied.contains(&slot)));
            }
        }
        if conflicts.is_empty() { error } else { Error::of_conflicts(conflicts) }
    }
}

/// Decodes `columns` from the cells that start at `first`, as their fields would hold them.
pub(super) fn values_of(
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
        let described = &catalog.stored.tables[table];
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
