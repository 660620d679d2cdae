//! Flushes, commits, savepoints and rollbacks.

use std::collections::{BTreeMap, BTreeSet};

use envelope_orm::{Error, Resolution, Result, Savepoint};

use super::calls::Call;
use super::checks::Expect;
use super::client::HIDDEN;
use super::intents::Intents;
use super::outcomes::{Flush, Refusal};
use super::run::{Check, Run};
use super::world::{Field, Kind, Name, Value, World};
use crate::support::*;

#[derive(Clone, Default)]
pub struct Transaction {
    pub flushed: Intents,
    /// It holds a lock, a savepoint or a bulk write.
    pub is_irreplaceable: bool,
    /// The rows that it has changed at some time.
    pub written: BTreeSet<Name>,
    /// What the entities showed before it first changed their fields.
    pub earliest_values: BTreeMap<(Name, Field), Value>,
    /// The rows that an upsert has inserted.
    pub upserted: BTreeSet<Name>,
    /// The last transaction ended in a failure, after which nothing was read again.
    pub was_lost_to_a_failure: bool,
}

pub struct SavedState {
    savepoint: Savepoint,
    flushed: Intents,
    /// `None` once another user has written.
    pub visible: Option<World>,
}

impl Run<'_> {
    pub fn outcomes(&self, before: &World, intents: &Intents) -> Vec<Result<World, Refusal>> {
        let Self { site, has_listener, stale, stale_links, .. } = self;
        Flush { shop: site.shop, has_listener: *has_listener, before, intents, stale, stale_links }.outcomes()
    }

    /// All that was asked for since the last commit.
    fn all_intents(&self) -> Intents {
        let mut intents = self.transaction.flushed.clone();
        intents.append(self.pending.clone());
        for (&name, intent) in &mut intents.entities {
            for (&field, edit) in &mut intent.edits {
                // The edit may have replaced a value that only the transaction had.
                if let (Some(read), Some(earliest)) =
                    (&mut edit.read, self.transaction.earliest_values.get(&(name, field)))
                {
                    read.clone_from(earliest);
                }
            }
            intent.drop_idle_edits();
        }
        intents
    }

    /// What a flush may leave. One that fails at first may start over from the last commit.
    pub fn possible_outcomes(&self) -> Vec<Result<World, Refusal>> {
        let mut outcomes = self.outcomes(&self.visible, &self.pending);
        let may_fail = !self.stale.is_empty() || outcomes.iter().any(Result::is_err);
        if may_fail && !self.transaction.is_irreplaceable && !self.transaction.written.is_empty() {
            outcomes.extend(self.outcomes(&self.committed, &self.all_intents()));
        }
        outcomes
    }

    pub async fn read_visible(&mut self) -> Result<World, String> {
        if !self.in_transaction() {
            return self.site.read().await;
        }
        World::parse(self.client.uow().sql(&self.site.query).rows().await.map_err(|error| error.to_string())?)
    }

    pub async fn flush(&mut self) -> Result<bool, String> {
        self.log.push("flush".into());
        let result = self.client.uow().flush().await;
        self.after_flush(result).await
    }

    pub async fn commit(&mut self) -> Result<bool, String> {
        self.log.push("commit".into());
        let result = self.client.uow().commit().await;
        if !self.after_flush(result.map(drop)).await? {
            return Ok(false);
        }
        self.note_commit(self.site.read().await?);
        self.lasting_handles.retain(|name, _| self.shown.contains_key(name));
        self.transaction = Transaction::default();
        self.savepoints.clear();
        Ok(true)
    }

    /// Returns whether the flush has succeeded.
    pub async fn after_flush(&mut self, result: Result<()>) -> Result<bool, String> {
        let outcomes = self.possible_outcomes();
        if let Err(error) = result {
            let refusal = outcomes.iter().find_map(|outcome| outcome.as_ref().err()).copied();
            return self.after_failure(error, refusal).await.map(|()| false);
        }
        let world = self.read_visible().await?;
        expect_one_of(&world, outcomes)?;
        self.check_guards(&world)?;
        self.pass_over_hidden_rows();
        self.transaction.flushed.append(std::mem::take(&mut self.pending));
        self.conflicts.clear();
        self.note_write(world);
        self.check(Expect::AnyRead)?;
        if !self.in_transaction() && self.visible == self.committed {
            self.transaction.flushed.entities.retain(|_, intent| intent.is_removed || intent.is_new);
        }
        Ok(true)
    }

    pub fn note_write(&mut self, world: World) {
        for name in world.differing(&self.visible) {
            let changed = name
                .kind()
                .fields()
                .iter()
                .filter(|&&field| world.field(name, field) != self.visible.field(name, field));
            for &field in changed {
                let edit = self.transaction.flushed.edit(name, field);
                let shown = edit.map_or_else(
                    || self.shown.get(&name).and_then(|_| self.value(name, field)),
                    |edit| edit.read.clone(),
                );
                if let Some(shown) = shown {
                    self.transaction.earliest_values.entry((name, field)).or_insert(shown);
                }
            }
            self.transaction.written.insert(name);
        }
        self.note_visible(world);
    }

    /// No edit overwrites a change that it has not seen, and each raises the version.
    fn check_guards(&self, after: &World) -> Check {
        for (&name, intent) in self.pending.entities.iter().filter(|(_, intent)| !intent.is_new && !intent.is_removed) {
            let Some(row) = self.visible.rows.get(&name) else {
                let may_be_taken = matches!(name.kind(), Kind::Cart | Kind::Tag | Kind::Picture)
                    && self.pending.entities.len() > 1
                    || intent.edits.contains_key(&Field::Cart)
                    || self.pending.entities.values().any(|other| other.is_removed || other.claim.is_some());
                if intent.is_idle() || may_be_taken {
                    continue;
                } else {
                    return Err(format!("the edit of {name:?} is lost"));
                }
            };
            for (field, edit) in intent.edits.iter().filter(|(field, _)| after.has(name) || **field == Field::Cart) {
                let stored = &row.fields[field];
                // The database's own `set_null` raises no version.
                let is_guarded =
                    !(self.site.shop.is_versioned() && stored.is_empty() && self.shown[&name].version == row.version);
                // Their reference may lead to a row that this flush has deleted, which has cleared it.
                let is_cleared =
                    field.target().is_some() && stored.first().is_some_and(|&target| !after.has(Name(target)));
                let is_written = after.field(name, *field).is_none_or(|now| *now == edit.value && !is_cleared);
                if is_guarded
                    && is_written
                    && edit.read.as_ref().is_some_and(|read| read != stored)
                    && edit.value != *stored
                {
                    return Err(format!("{name:?}.{field:?} held {stored:?}, which {edit:?} has overwritten"));
                }
            }
            let Some(now) = after.rows.get(&name).filter(|_| self.site.shop.is_versioned()) else { continue };
            let is_changed = intent
                .edits
                .iter()
                .any(|(field, edit)| now.fields[field] != row.fields[field] && now.fields[field] == edit.value);
            let is_raised = intent.is_raised && !self.transaction.written.contains(&name);
            // A flush that has started over raises the committed version only once.
            let earlier = self.committed.rows.get(&name).map_or(-1, |committed| committed.version.min(row.version));
            if (is_changed || is_raised) && (now.version <= earlier || self.shown[&name].version != row.version) {
                return Err(format!(
                    "{name:?} showed version {}, and went from {row:?} to {now:?}",
                    self.shown[&name].version
                ));
            }
        }
        Ok(())
    }

    /// The first flush decides whether the filter lets a removal by key through.
    pub fn pass_over_hidden_rows(&mut self) {
        for (&name, intent) in self.pending.entities.iter_mut().filter(|(_, intent)| intent.stays_if_hidden) {
            if name.kind() == Kind::Item && self.visible.field(name, Field::Number) == Some(&vec![HIDDEN]) {
                intent.is_removed = false;
                intent.stays_if_hidden = false;
            }
        }
    }

    pub async fn after_failure(&mut self, error: Error, refusal: Option<Refusal>) -> Check {
        self.log.push(format!("  {:?}", error.kind()));
        match error.kind() {
            ErrorKind::Conflict if !error.conflicts().is_empty() => {}
            ErrorKind::UniqueViolation | ErrorKind::ForeignKeyViolation if refusal.is_some() => self.refusal = refusal,
            _ => return Err(error.to_string()),
        }
        self.pass_over_hidden_rows();
        if !self.in_transaction() {
            if self.transaction.is_irreplaceable {
                return Err(format!("the transaction has ended: {error}"));
            }
            self.note_lost_transaction();
        }
        expect_one_of(&self.read_visible().await?, vec![Ok(self.visible.clone())])?;
        self.check(Expect::Earlier)?;
        self.note_conflicts(error.conflicts())
    }

    pub fn note_lost_transaction(&mut self) {
        // Nothing is read again, so what was first read in the transaction may still show what that had written.
        let written = self.transaction.written.iter().filter(|name| !self.lasting_handles.contains_key(name));
        let unsure = Vec::from_iter(written.copied().filter(|&name| self.committed.has(name)));
        self.note_rollback();
        self.stale.extend(unsure);
        self.transaction.was_lost_to_a_failure = true;
    }

    /// Everything since the last commit is pending again.
    pub fn note_rollback(&mut self) {
        self.pending = self.all_intents();
        self.visible = self.committed.clone();
        self.transaction = Transaction::default();
        self.savepoints.clear();
    }

    pub async fn rollback(&mut self) -> Check {
        self.log.push("rollback".into());
        self.client.uow().rollback().await.map_err(|error| error.to_string())?;
        self.note_rollback();
        self.pending = Intents::default();
        self.conflicts.clear();
        self.shown.clear();
        let lasting = self.lasting_handles.clone();
        self.check(Expect::Earlier)?;
        let is_lost = |&(name, handle): &(&Name, &u64)| {
            self.committed.has(*name) && self.shown.get(name).is_none_or(|shown| shown.handle != *handle)
        };
        lasting.iter().find(is_lost).map_or(Ok(()), |(name, _)| Err(format!("{name:?} has lost its handle")))
    }

    pub async fn restart(&mut self) -> Check {
        // The manual does not say what becomes of the edits of a row that only an upsert had made.
        if self.names_upserted_row() {
            return self.rollback().await;
        }
        self.log.push("restart".into());
        let result = self.client.uow().restart().await;
        let upserted = self.transaction.upserted.clone();
        self.shown.retain(|name, _| !upserted.contains(name));
        // An edit of what a bulk write has left rests on a value that was never committed.
        let intents = self.all_intents();
        let edited = self.transaction.written.iter().filter(|name| intents.entities.contains_key(name));
        let unsure = Vec::from_iter(edited.copied().filter(|_| self.transaction.is_irreplaceable));
        self.note_rollback();
        self.stale.extend(unsure);
        self.after_read(result, Expect::Earlier).map(drop)
    }

    fn names_upserted_row(&self) -> bool {
        let intents = self.all_intents();
        self.transaction.upserted.iter().any(|&name| {
            let refers = |other: &super::intents::Intent| other.edits.values().any(|edit| edit.value.contains(&name.0));
            intents.is(name, |intent| !intent.edits.is_empty() || intent.is_raised)
                || intents.entities.values().any(refers)
                || intents.links.keys().any(|pair| pair.1 == name)
        })
    }

    pub async fn savepoint(&mut self) -> Check {
        self.log.push("savepoint".into());
        let (savepoint, result) = match self.client.uow().savepoint().await {
            Ok(savepoint) => (Some(savepoint), Ok(())),
            Err(error) => (None, Err(error)),
        };
        self.after_flush(result).await?;
        let Some(savepoint) = savepoint else { return Ok(()) };
        self.transaction.is_irreplaceable = true;
        self.savepoints.push(SavedState {
            savepoint,
            flushed: self.transaction.flushed.clone(),
            visible: Some(self.visible.clone()),
        });
        Ok(())
    }

    pub async fn rollback_to(&mut self, call: &Call) -> Check {
        let Some(depth) = call.choose(0, 0..self.savepoints.len()) else { return Ok(()) };
        self.log.push(format!("rollback_to {depth}"));
        self.savepoints.truncate(depth + 1);
        let SavedState { savepoint, flushed, visible } = &self.savepoints[depth];
        self.client.uow().rollback_to(*savepoint).await.map_err(|error| error.to_string())?;
        self.transaction.flushed = flushed.clone();
        let expected = visible.clone();
        self.pending = Intents::default();
        self.conflicts.clear();
        let world = self.read_visible().await?;
        expected.into_iter().try_for_each(|expected| expect_one_of(&world, vec![Ok(expected)]))?;
        self.note_visible(world);
        self.check(Expect::Earlier)
    }

    /// Every conflict can be resolved, and a commit then leaves nothing to write.
    pub async fn finish(&mut self) -> Check {
        let resolution = if self.counter % 2 == 0 { Resolution::Ours } else { Resolution::Theirs };
        for _ in 0..8 {
            if self.commit().await? {
                let report = self.client.uow().commit().await.map_err(|error| error.to_string())?;
                return if report.statements == 0 { Ok(()) } else { Err(format!("a second commit gives {report:?}")) };
            }
            match self.conflicts.is_empty() {
                true => self.rollback().await?,
                false => self.resolve_all(resolution)?,
            }
        }
        Err("the conflicts never end".into())
    }
}

pub fn expect_one_of(world: &World, outcomes: Vec<Result<World, Refusal>>) -> Check {
    let differences = outcomes.iter().flatten().map(|expected| world.differences(expected)).min_by_key(Vec::len);
    match differences {
        Some(differences) if differences.is_empty() => Ok(()),
        Some(differences) => Err(differences.join("; ")),
        None => Err(format!("it should have failed: {:?}", outcomes[0])),
    }
}
