//! The search, day by day, with the keys in the database's ledgers or in this process.
//!
//! A row brings its parents on the day after its birth, and its children on the day after it became owned. Those days
//! differ for a row that first came as a parent.

use std::collections::BTreeMap;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::scope::{Association, Condition};
use super::source::{LISTED, Source};
use super::{Follow, Progress};
use crate::error::Result;
use crate::schema::same_columns;
use crate::value::Key;

/// Rows by their identities.
pub(super) type Known = IndexMap<Key, Birth, foldhash::fast::RandomState>;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Birth {
    pub(super) day: u32,
    /// The day on which it became owned, or 0 if it is only a parent.
    pub(super) owned: u32,
}

/// Following one association in one direction.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Move {
    pub(super) association: usize,
    pub(super) is_upward: bool,
    pub(super) day: u32,
}

/// What one day did to one table.
#[derive(Default)]
struct Progression {
    born: u64,
    owned: u64,
    /// The steps that brought rows. A subject's rows have none.
    steps: Vec<Move>,
    /// Where the keys are in this process: those of the rows that were born, and of those that became owned.
    keys: [Vec<Key>; 2],
}

pub(super) struct Closure {
    /// For each table.
    pub(super) rows: Vec<u64>,
    unowned: Vec<u64>,
    /// For each day, the rows that were born in each table.
    pub(super) days: Vec<Vec<(usize, u64)>>,
    /// The keys that are in this process.
    known: HashMap<usize, Known>,
    today: BTreeMap<usize, Progression>,
}

impl Move {
    /// Children come first, so that a row which is both child and parent on one day is born owned.
    pub(super) fn all(associations: usize, day: u32) -> Vec<Self> {
        let each = |is_upward: bool| (0..associations).map(move |association| Self { association, is_upward, day });
        each(false).chain(each(true)).collect()
    }
}

impl Closure {
    pub(super) async fn find(source: &mut Source, warnings: &mut Vec<String>) -> Result<Self> {
        let none = vec![0; source.scope.inspection.tables.len()];
        let mut closure = Self {
            rows: none.clone(),
            unowned: none,
            days: Vec::new(),
            known: HashMap::default(),
            today: BTreeMap::new(),
        };
        for seed in 0..source.scope.seeds.len() {
            closure.sow(source, seed, warnings).await?;
        }
        for day in 2.. {
            let yesterday = std::mem::take(&mut closure.today);
            closure.days.push(yesterday.iter().map(|(&table, progression)| (table, progression.born)).collect());
            source.report(Progress::Found { day: day - 1, rows: closure.rows.iter().sum() });
            if yesterday.is_empty() {
                break;
            }

            for step in Move::all(source.scope.associations.len(), day) {
                closure.follow(source, step, &yesterday).await?;
            }
        }
        closure.count_duplicates(source).await?;
        Ok(closure)
    }

    async fn sow(&mut self, source: &mut Source, seed: usize, warnings: &mut Vec<String>) -> Result<()> {
        let seed = &source.scope.seeds[seed];
        let (tables, condition, mut left, mut matches) =
            (seed.tables.clone(), seed.condition.clone(), seed.limit, false);
        let (birth, subject) =
            (Birth { day: 1, owned: 1 }, format!("the subject `{}`", source.scope.table(tables[0]).name));
        for table in tables {
            let (scope, condition) = (&source.scope, condition.as_ref());
            let (alias, (from, filter)) = (scope.alias(table, condition), scope.filtered(table, condition));
            let identity = scope.identity(table, &alias);
            let order = scope
                .table(table)
                .row_key()
                .map_or(identity.clone(), |key| key.iter().map(|&part| scope.column(table, &alias, part)).collect());
            let select = format!("SELECT {} FROM {from} WHERE {filter}", scope.outputs(table, &identity));
            let failed = |error: crate::Error| error.context(format!("Cannot find {subject}"));
            if source.has_ledgers && left.is_none() {
                let born = source.enter(table, condition, "1 = 1", birth, self.rows[table]).await.map_err(failed)?;
                self.note(table, None, birth, born, 0);
                matches |=
                    born > 0 || self.rows[table] > 0 && !source.keys(format!("{select} LIMIT 1")).await?.is_empty();
                continue;
            }
            let limit =
                left.map(|left| format!(" ORDER BY {} LIMIT {}", order.join(", "), left.min(i64::MAX.cast_unsigned())));
            let keys = source.keys(select + &limit.unwrap_or_default()).await.map_err(failed)?;
            (left, matches) = (left.map(|left| left - keys.len() as u64), matches || !keys.is_empty());
            if !source.has_ledgers {
                self.remember(table, None, birth, keys);
                continue;
            }
            for keys in keys.chunks(LISTED) {
                let among = source.scope.is_among(&identity, keys);
                let born = source.enter(table, condition, &among, birth, self.rows[table]).await?;
                self.note(table, None, birth, born, 0);
            }
        }
        let detail = condition.map(|Condition { sql, .. }| format!(" where {sql}")).unwrap_or_default();
        warnings.extend((!matches).then(|| format!("no row matches {subject}{detail}")));
        Ok(())
    }

    async fn follow(
        &mut self,
        source: &mut Source,
        step: Move,
        yesterday: &BTreeMap<usize, Progression>,
    ) -> Result<()> {
        let (scope, association) = (&source.scope, &source.scope.associations[step.association]);
        let Association { child, parent, .. } = *association;
        let (from, to) = if step.is_upward { (child, parent) } else { (parent, child) };
        let Some(start) = yesterday.get(&from) else { return Ok(()) };
        // Children that all came from their parents have no others.
        let leads_back = || {
            let is_unique =
                scope.table(parent).keys().any(|key| same_columns(&key.columns, &association.parent_columns));
            is_unique && start.steps == [Move { is_upward: false, day: step.day - 1, ..step }]
        };
        let is_due = if step.is_upward {
            association.to_parents && start.born > 0 && !leads_back()
        } else {
            association.to_children && start.owned > 0
        };
        if !is_due {
            return Ok(());
        }
        let birth =
            Birth { day: step.day, owned: if step.is_upward && scope.follow != Follow::All { 0 } else { step.day } };
        let label = scope.label(child, &association.columns);
        let failed = |error: crate::Error| error.context(format!("Cannot follow `{label}`"));
        if !source.has_ledgers {
            for keys in start.keys[usize::from(!step.is_upward)].chunks(LISTED) {
                let pairs =
                    source.pairs(step.association, step.is_upward, keys, !step.is_upward).await.map_err(failed)?;
                self.remember(
                    to,
                    Some(step),
                    birth,
                    pairs.into_iter().map(|(child, parent)| if step.is_upward { parent } else { child }),
                );
            }
            return Ok(());
        }
        let condition = association.condition.clone().filter(|_| !step.is_upward);
        let (condition, known) = (condition.as_ref(), self.rows[to]);
        let filter = source.is_reached(step, &scope.alias(to, condition));
        let adopted = match birth.owned > 0 && self.unowned[to] > 0 {
            true => source.adopt(to, condition, &filter, step.day, known).await.map_err(failed)?,
            false => 0,
        };
        let born = source.enter(to, condition, &filter, birth, known).await.map_err(failed)?;
        self.note(to, Some(step), birth, born, adopted);
        Ok(())
    }

    fn remember(&mut self, table: usize, step: Option<Move>, birth: Birth, keys: impl IntoIterator<Item = Key>) {
        let (known, mut born, mut adopted) = (self.known.entry(table).or_default(), Vec::new(), Vec::new());
        for key in keys {
            match known.get_mut(&key) {
                Some(earlier) if earlier.owned == 0 && birth.owned > 0 => {
                    earlier.owned = birth.owned;
                    adopted.push(key);
                }
                Some(_) => {}
                None => {
                    known.insert(key.clone(), birth);
                    born.push(key);
                }
            }
        }
        self.note(table, step, birth, born.len() as u64, adopted.len() as u64);
        if let Some(Progression { keys: [all_born, all_owned], .. }) = self.today.get_mut(&table) {
            all_owned.extend(adopted.into_iter().chain(born.iter().filter(|_| birth.owned > 0).cloned()));
            all_born.append(&mut born);
        }
    }

    fn note(&mut self, table: usize, step: Option<Move>, birth: Birth, born: u64, adopted: u64) {
        if born + adopted == 0 {
            return;
        }
        let (today, owned) = (self.today.entry(table).or_default(), if birth.owned > 0 { born } else { 0 });
        (today.born, today.owned) = (today.born + born, today.owned + owned + adopted);
        today.steps.extend(step.filter(|step| born > 0 && !today.steps.contains(step)));
        self.rows[table] += born;
        self.unowned[table] = self.unowned[table] + born - owned - adopted;
    }

    /// Equal rows of a MySQL table without a key share one identity.
    async fn count_duplicates(&mut self, source: &mut Source) -> Result<()> {
        for (&table, known) in &self.known {
            self.rows[table] = source.count(table, &known.keys().cloned().collect::<Vec<Key>>()).await?;
        }
        Ok(())
    }

    /// Brings a table's keys into this process.
    pub(super) async fn load(&mut self, source: &mut Source, table: usize) -> Result<&Known> {
        if self.rows[table] > 0 && !self.known.contains_key(&table) {
            self.known.insert(table, source.read_ledger(table).await?);
        }
        Ok(self.known.entry(table).or_default())
    }

    /// The rows of a table that `wanted` accepts, in the order of their identities.
    pub(super) async fn keys(
        &mut self,
        source: &mut Source,
        table: usize,
        wanted: impl Fn(&Birth) -> bool,
    ) -> Result<Vec<Key>> {
        let mut keys: Vec<Key> = self
            .load(source, table)
            .await?
            .iter()
            .filter(|(_, birth)| wanted(birth))
            .map(|(key, _)| key.clone())
            .collect();
        keys.sort_unstable();
        Ok(keys)
    }
}
