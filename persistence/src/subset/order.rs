//! Orders a subset for writing or deleting.
//!
//! Tables are ordered as wholes, and streamed. Only the rows of tables that form a cycle are planned one by one, each as
//! its number and the numbers of its parents. The engine finds those pairs, so its collations have their say.

use foldhash::HashMap;
use indexmap::IndexSet;
use typed_index_collections::TiVec;

use super::Subset;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{self, Cell, Change, Schema};
use crate::plan::{self, Knowledge, Outcome, Problem, Stage};
use crate::sql::Engine;
use crate::value::{Key, SqlType, Value};

pub(super) enum Pass {
    Rows(Rows),
    /// Writes that share one statement, whose references are checked at its end.
    Knot(Vec<Rows>),
    Control(&'static str),
}

pub(super) struct Rows {
    pub(super) table: usize,
    pub(super) stage: Stage,
    /// `None` stands for all that the table has.
    pub(super) keys: Option<Vec<Key>>,
    /// The columns that hold NULL for a time, or that get their value after that.
    pub(super) vacant: HashMap<Key, Vec<usize>>,
}

/// What the destination needs.
pub(super) struct Ordering<'a> {
    pub(super) engine: Engine,
    /// The associations that have a constraint there, and whether it is deferrable.
    pub(super) constraints: Vec<(usize, bool)>,
    /// For each table, whether a row can be found again to be updated.
    pub(super) is_keyed: &'a (dyn Fn(usize) -> bool + Sync),
    /// For each table, whether all its rows go in one statement.
    pub(super) is_one_statement: &'a (dyn Fn(usize) -> bool + Sync),
    pub(super) may_skip_checks: bool,
    /// The rows to delete. Without them, the whole subset is inserted.
    pub(super) doomed: Option<&'a HashMap<usize, Vec<Key>>>,
}

/// The tables of a cycle as the planner gets them.
#[derive(Default)]
struct Cycle {
    tables: TiVec<model::TableId, usize>,
    keys: TiVec<model::TableId, IndexSet<Key>>,
    schema: Schema,
    /// For each table and each column after the first, the association that it stands for.
    associations: TiVec<model::TableId, Vec<usize>>,
    rows: TiVec<model::TableId, Vec<Vec<Cell>>>,
}

impl Subset {
    pub(super) async fn passes(&mut self, ordering: &Ordering<'_>) -> Result<Vec<Pass>> {
        let scope = &self.source.scope;
        let has_rows =
            |table: usize| ordering.doomed.map_or(self.closure.rows[table] > 0, |doomed| doomed.contains_key(&table));
        let ends = |&(at, _): &(usize, bool)| (scope.associations[at].parent, scope.associations[at].child);
        let arcs: Vec<(usize, usize)> =
            ordering.constraints.iter().map(ends).filter(|&(from, to)| has_rows(from) && has_rows(to)).collect();
        let mut groups = plan::groups(scope.inspection.tables.len(), &arcs);
        groups.retain(|group| has_rows(group[0]));
        if ordering.doomed.is_some() {
            groups.reverse();
        }
        let mut passes = Vec::new();
        for group in groups {
            let whole = group.iter().map(|&table| {
                let keys = ordering.doomed.and_then(|doomed| doomed.get(&table).cloned());
                Pass::Rows(Rows { table, stage: Stage::Main, keys, vacant: HashMap::default() })
            });
            let is_plain =
                matches!(*group, [table] if !arcs.contains(&(table, table)) || (ordering.is_one_statement)(table));
            // SQLite checks all references at the commit.
            if is_plain || ordering.engine == Engine::Sqlite {
                passes.extend(whole);
                continue;
            }
            match self.cycle(&group, ordering).await?.passes(self, ordering) {
                Err(error)
                    if error.kind() == ErrorKind::Unorderable
                        && ordering.may_skip_checks
                        && ordering.engine.is_mysql() =>
                {
                    passes.extend([Pass::Control("SET foreign_key_checks = 0")].into_iter().chain(whole));
                    passes.push(Pass::Control("SET foreign_key_checks = 1"));
                }
                planned => passes.extend(planned?),
            }
        }
        Ok(passes)
    }

    async fn cycle(&mut self, tables: &[usize], ordering: &Ordering<'_>) -> Result<Cycle> {
        let number = || model::Column::new(String::new(), SqlType::BigInt);
        let mut cycle = Cycle {
            tables: tables.to_vec().into(),
            associations: vec![Vec::new(); tables.len()].into(),
            ..Cycle::default()
        };
        for &table in tables {
            let keys = match ordering.doomed.and_then(|doomed| doomed.get(&table)) {
                Some(keys) => keys.clone(),
                None => self.closure.keys(&mut self.source, table, |_| true).await?,
            };
            cycle.rows.push((0..keys.len()).map(|row| vec![Cell::Value(Value::Int(row as i64))]).collect());
            cycle.keys.push(keys.into_iter().collect());
            cycle.schema.tables.push(model::Table {
                columns: vec![number()],
                keys: vec![vec![0]],
                ..model::Table::default()
            });
        }
        for &(at, deferrable) in &ordering.constraints {
            let association = &self.source.scope.associations[at];
            let place = |table: usize| tables.iter().position(|&member| member == table).map(model::TableId::from);
            let (Some(table), Some(target)) = (place(association.child), place(association.parent)) else { continue };
            // A helper update could trip a check or a trigger, so it is left to the engine that has no other way.
            let nullable = ordering.engine.is_mysql()
                && !association.clearable.is_empty()
                && (ordering.is_keyed)(association.child);
            let (column, label) = (
                cycle.schema.tables[table].columns.len(),
                self.source.scope.label(association.child, &association.columns),
            );
            cycle.schema.tables[table].columns.push(model::Column { nullable, ..number() });
            cycle.schema.add_foreign_key(model::ForeignKey {
                deferrable,
                ..model::ForeignKey::new(table, vec![column], target, label)
            });
            cycle.associations[table].push(at);
            cycle.rows[table].iter_mut().for_each(|row| row.push(Cell::NULL));
            for (child, parent) in
                self.source.pairs(at, true, &Vec::from_iter(cycle.keys[table].iter().cloned()), false).await?
            {
                if let (Some(child), Some(parent)) =
                    (cycle.keys[table].get_index_of(&child), cycle.keys[target].get_index_of(&parent))
                {
                    cycle.rows[table][child][column] = Cell::Value(Value::Int(parent as i64));
                }
            }
        }
        Ok(cycle)
    }
}

impl Cycle {
    fn passes(mut self, subset: &Subset, ordering: &Ordering<'_>) -> Result<Vec<Pass>> {
        let change = |table: model::TableId, row: Vec<Cell>| match ordering.doomed {
            Some(_) => Change::new(table, Some(row), None),
            None => Change::new(table, None, Some(row)),
        };
        let rows = std::mem::take(&mut self.rows).into_iter_enumerated();
        let changes: Vec<Change> =
            rows.flat_map(|(table, rows)| rows.into_iter().map(move |row| change(table, row))).collect();
        let (engine, knowledge) = (ordering.engine.spec().planning, Knowledge { rows: true, ..Knowledge::default() });
        let Ok(Outcome::Ready(plan)) =
            plan::plan(Problem { schema: &self.schema, changes: &changes, engine: &engine, knowledge: &knowledge })
        else {
            return Err(self.unorderable());
        };
        let rows = |batch: &plan::Batch| {
            let (mut keys, mut vacant) = (Vec::new(), HashMap::default());
            for step in plan.steps(batch) {
                let (whole, (before, after)) = (changes[step.change as usize].row(), plan.splits.rows(&changes, step));
                let number = whole[0].value().and_then(|number| number.as_ref().to_integer()).unwrap_or_default();
                let key = self.keys[batch.table][number as usize].clone();
                let partial = if step.stage == Stage::Complete { before } else { after }.unwrap_or(whole);
                let missing = self.associations[batch.table]
                    .iter()
                    .zip(1..)
                    .filter(|&(_, column)| partial[column] != whole[column]);
                let columns: Vec<usize> =
                    missing.flat_map(|(&at, _)| &subset.source.scope.associations[at].clearable).copied().collect();
                vacant.extend((!columns.is_empty()).then(|| (key.clone(), columns)));
                keys.push(key);
            }
            Rows { table: self.tables[batch.table], stage: batch.stage, keys: Some(keys), vacant }
        };
        let pass = |batches: &[plan::Batch]| match batches[0].knot {
            Some(_) => Pass::Knot(batches.iter().map(rows).collect()),
            None => Pass::Rows(rows(&batches[0])),
        };
        let deferral = plan.defers.then(|| Pass::Control(ordering.engine.spec().defer_checks));
        Ok(deferral
            .into_iter()
            .chain(plan.batches.chunk_by(|one, next| one.knot.is_some() && one.knot == next.knot).map(pass))
            .collect())
    }

    fn unorderable(&self) -> Error {
        let is_required = |key: &&model::ForeignKey| !self.schema.tables[key.table].columns[key.columns[0]].nullable;
        let labels: Vec<&str> =
            self.schema.foreign_keys.iter().filter(is_required).map(|key| key.label.as_str()).collect();
        let message = format!(
            "Rows require each other in a cycle through `{}`, which MySQL cannot write with its foreign key checks on. To \
             switch them off for these tables, pass `--allow-unchecked-cycles`, or call `allow_unchecked_cycles`.",
            labels.join("`, `")
        );
        Error::new(ErrorKind::Unorderable, message)
    }
}
