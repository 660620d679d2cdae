//! From edits to a plan. It reads what it has to, and writes nothing.

use std::sync::Arc;

use foldhash::HashMap;

use super::Flusher;
use super::parts::Divided;
use crate::driver::Catalog;
use crate::error::Result;
use crate::load::Loader;
use crate::model::{Cell, Change, Mapping, TableId};
use crate::plan::{self, Capabilities, Knowledge, Outcome, Plan, Problem, Question};
use crate::query::Defaults;
use crate::session::Session;
use crate::track::{ChangeSet, Conflicts, Consequences, Need, Slot};
use crate::value::{Key, Value};

/// A flush that is ready to be written.
pub(super) struct Prepared {
    pub(super) catalog: Arc<Catalog>,
    pub(super) mapping: Arc<Mapping>,
    pub(super) set: ChangeSet,
    /// The changes as the stored tables get them, where that differs.
    pub(super) divided: Option<Divided>,
    pub(super) plan: Box<Plan>,
    engine: Capabilities,
    knowledge: Knowledge,
    pub(super) consequences: Consequences,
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

    pub(super) fn changes(&self) -> &[Change] {
        self.divided.as_ref().map_or(&self.set.changes, |divided| &divided.changes)
    }
}

impl Flusher<'_> {
    pub(super) async fn prepare(&mut self) -> Result<Prepared> {
        let catalog = self.session.catalog().await?;
        let mut consequences = Consequences::default();
        let mut knowledge = Knowledge::default();
        loop {
            self.draw_consequences(&catalog, &mut consequences).await?;
            let set = self.tracker.changes(&catalog.schema)?;
            if let Some(prepared) = self.plan(&catalog, set, &mut knowledge).await? {
                return Ok(Prepared { consequences, ..prepared });
            }
            consequences.load_everything();
        }
    }

    /// `None` if the order depends on rows that are not loaded.
    pub(super) async fn plan(
        &mut self,
        catalog: &Arc<Catalog>,
        set: ChangeSet,
        knowledge: &mut Knowledge,
    ) -> Result<Option<Prepared>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let engine = catalog.dialect.planning;
        let divided = Divided::of(&mapping, &catalog.stored, &set.changes);
        let changes = divided.as_ref().map_or(&set.changes, |divided| &divided.changes);
        loop {
            match plan::plan(Problem { schema: &catalog.stored, changes, engine: &engine, knowledge })? {
                Outcome::Ready(plan) => {
                    let catalog = Arc::clone(catalog);
                    let knowledge = std::mem::take(knowledge);
                    let consequences = Consequences::default();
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

    pub(crate) async fn draw_consequences(&mut self, catalog: &Catalog, consequences: &mut Consequences) -> Result<()> {
        let reads_stubs = self.has_listeners;
        let mut conflicts = Conflicts::default();
        let mut loader = Loader { conflicts: &mut conflicts, ..self.loader() };
        let unconfirmed = loader.tracker.unconfirmed();
        if !unconfirmed.is_empty() {
            Box::pin(loader.reload_all(unconfirmed)).await?;
            loader.report_conflicts().await?;
        }
        loader.verify_removals(reads_stubs).await?;
        loop {
            loader.tracker.keep_structural(loader.conflicts);
            loader.report_conflicts().await?;
            let needs = loader.tracker.imply(&catalog.schema, consequences)?;
            if needs.is_empty() {
                return Ok(());
            }
            for need in needs {
                match need {
                    Need::Entities(entity, slots) => loader.refetch(entity, &slots, &[]).await?,
                    Need::Rows(entity, via, keys) => loader.load_rows(entity, via, &keys).await?,
                    Need::Members(collection, owners) => loader.reload_members(collection, &owners).await?,
                }
            }
        }
    }
}

impl Loader<'_> {
    /// Reads the rows that were removed by key, where a filter may hide them or a listener is going to look at them.
    async fn verify_removals(&mut self, reads_stubs: bool) -> Result<()> {
        let mut removals = self.tracker.unverified_removals(reads_stubs);
        let mut unseen = Vec::new();
        while let Some((first, _, calls)) = removals.first().cloned() {
            let entity = self.tracker.envelope(first).entity();
            let defaults = &calls[0];
            let alike = |(slot, _, own): &mut (Slot, Key, Vec<Defaults>)| {
                self.tracker.envelope(*slot).entity() == entity && own[0] == *defaults
            };
            let asked: Vec<(Slot, Key, Vec<Defaults>)> = removals.extract_if(.., alike).collect();
            let keys: Vec<Key> = asked.iter().map(|(_, key, _)| key.clone()).collect();
            let answers = self.fetch_visible(entity, 0, &keys, &[], defaults).await?;
            for ((slot, key, calls), found) in asked.into_iter().zip(answers) {
                match found {
                    None if calls.len() > 1 => removals.push((slot, key, calls[1..].to_vec())),
                    None if !self.tracker.envelope(slot).is_stub() => unseen.push(slot),
                    _ => self.settle_refetch(slot, found),
                }
            }
        }
        // A row that is hidden stays. One that another user has deleted does not come back.
        for (slot, row) in self.their_rows(unseen).await? {
            match row {
                Some(_) => self.tracker.undelete(slot),
                None => self.settle_refetch(slot, None),
            }
        }
        Ok(())
    }
}

impl Session {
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
