//! Prepares a plan, sends it, and finds out why it failed.
//!
//! Nothing changes an entity while the plan runs. The tracker hears of the results at the end, so a failure leaves only
//! earlier flushes to undo.

mod atomicity;
mod autocommit;
mod bulk;
mod culprit;
mod execute;
mod explain;
mod guards;
mod keys;
mod parking;
mod parts;
mod prepare;
mod progress;
mod recovery;
mod siblings;
mod spellings;
mod upsert;

pub(crate) use bulk::stands_alone;
pub use explain::{ExplainedBatch, Explanation};
use indexmap::IndexSet;
use prepare::Prepared;
pub use progress::CommitReport;
pub(crate) use progress::Progress;

use crate::error::{Error, Result};
use crate::load::Loader;
use crate::model::{Change, Content};
use crate::plan::Knowledge;
use crate::query::Defaults;
use crate::session::{Session, values_of};
use crate::track::{ChangeSet, Conflicts, Slot, Tracker};
use crate::value::{Key, Value};

/// The parts of a unit of work that a write uses.
pub(crate) struct Flusher<'a> {
    pub(crate) tracker: &'a mut Tracker,
    pub(crate) session: &'a mut Session,
    pub(crate) progress: &'a mut Progress,
    pub(crate) conflicts: &'a mut Conflicts,
    pub(crate) defaults: &'a Defaults,
    pub(crate) has_listeners: bool,
}

impl Flusher<'_> {
    fn loader(&mut self) -> Loader<'_> {
        Loader { tracker: self.tracker, session: self.session, conflicts: self.conflicts, defaults: self.defaults }
    }

    /// Writes what is pending. If it `may_commit`, it does so where that saves a transaction.
    pub(crate) async fn write_changes(&mut self, may_commit: bool) -> Result<()> {
        if !self.tracker.is_touched() {
            return Ok(());
        }
        self.session.begin_step().await?;
        let mut prepared = Box::pin(self.prepare()).await?;
        if may_commit && let Some(write) = self.autocommitted_write(&prepared)? {
            if self.autocommit(&write, &prepared).await? {
                return Ok(());
            }
            self.tracker.revert();
            prepared = Box::pin(self.prepare()).await?;
        }
        let pending = self.has_listeners.then(|| self.tracker.pending());
        if !prepared.plan.batches.is_empty() {
            self.send(&mut prepared, may_commit).await?;
        }
        let displaced = self.tracker.displaced_by(&prepared.set)?;
        self.session.end_step().await?;
        self.tracker.flushed(&prepared.set, &prepared.consequences, &displaced)?;
        self.reread_rewritten_elements(&prepared).await?;
        if let Some(pending) = pending {
            self.progress.add_changes(self.tracker.report(pending));
        }
        self.progress.spent = may_commit.then_some(prepared.set);
        Ok(())
    }

    /// Runs the plan in the transaction, and gives each change its final row.
    async fn send(&mut self, prepared: &mut Prepared, may_commit: bool) -> Result<()> {
        self.session.check_writable()?;
        let is_final = prepared.check_atomic(may_commit && !self.session.in_transaction())?;
        self.session.begin().await?;
        self.check_lists(prepared).await?;
        if is_final {
            self.session.make_irreplaceable();
        }
        let written = Box::pin(execute::run(self.session, prepared)).await;
        let written = match written.map_err(|failure| self.explain_failure(failure, prepared)) {
            Err(error) if is_final && atomicity::wrote_nothing(&error) => {
                self.session.make_replaceable();
                return Err(error);
            }
            Err(error) if is_final => {
                return Err(error.advice("The table cannot roll back, so look for the row before you write it again."));
            }
            written => written?,
        };
        self.progress.absent += written.absent;
        match &mut prepared.divided {
            Some(divided) => {
                written.complete(&mut divided.changes);
                divided.reunite(&prepared.mapping, &mut prepared.set.changes);
            }
            None => written.complete(&mut prepared.set.changes),
        }
        Ok(())
    }

    /// A list that no version guards is compared whole, under a lock on its owner.
    async fn check_lists(&mut self, Prepared { catalog, mapping, set, .. }: &Prepared) -> Result<()> {
        for (&id, owners) in &set.lists {
            let keys: Vec<Vec<Value>> =
                owners.iter().filter_map(|&owner| self.tracker.envelope(owner).key().map(Key::values)).collect();
            for &stored in &mapping.stored_keys[mapping.elements[id].owner] {
                let table = &catalog.stored.tables[catalog.stored.foreign_keys[stored].target];
                self.session.look_up(table, table.primary_key(), keys.clone(), &[], true).await?;
            }
            let mut stale = IndexSet::new();
            for (&owner, list) in owners.iter().zip(self.loader().lock_elements(id, owners).await?) {
                if !self.tracker.is_list_unchanged(owner, id, &list.positions, list.rows) {
                    stale.insert(owner);
                }
            }
            if !stale.is_empty() {
                return Err(self.stale(stale));
            }
        }
        Ok(())
    }

    /// Gives the owners of element collections what the engine has made of the values that only it can judge.
    async fn reread_rewritten_elements(&mut self, Prepared { catalog, mapping, set, .. }: &Prepared) -> Result<()> {
        for (id, map) in mapping.elements.iter_enumerated() {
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
            let entity = self.tracker.envelope(first).entity();
            self.tracker.note_unplanned_write();
            Box::pin(self.loader().load_lazies(entity, &owners, leaves.as_slice(), true)).await?;
        }
        Ok(())
    }

    /// Writes updates that no tracked entity stands behind, in the open transaction.
    async fn write_rows(&mut self, changes: Vec<Change>) -> Result<()> {
        let catalog = self.session.catalog().await?;
        let mut set = ChangeSet::default();
        (set.owners, set.changes) = (vec![None; changes.len()], changes);
        let Some(prepared) = self.plan(&catalog, set, &mut Knowledge { rows: true, ..Knowledge::default() }).await?
        else {
            return Err(Error::invalid_operation(
                "The rows cannot be ordered. Load the entities and edit them instead.",
            ));
        };
        prepared.check_atomic(false)?;
        let written = execute::run(self.session, &prepared).await;
        written.map(drop).map_err(|failure| self.explain_failure(failure, &prepared))
    }

    fn explain_failure(&self, failure: execute::Failure, Prepared { set, divided, .. }: &Prepared) -> Error {
        let changes = match failure {
            execute::Failure::Error(error) => return error,
            execute::Failure::Stale(changes) => changes,
        };
        let origin = |change: u32| divided.as_ref().map_or(change as usize, |divided| divided.origins[change as usize]);
        self.stale(changes.into_iter().filter_map(|change| set.owners[origin(change)]).collect())
    }

    fn stale(&self, owners: IndexSet<Slot>) -> Error {
        Error::of_conflicts(owners.into_iter().map(|slot| self.tracker.bare_conflict(slot)).collect())
    }
}
