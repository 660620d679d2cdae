//! The ways to give up one edge of a cycle, and which of them an edge allows.

use super::{Batch, Cell, DependencyGraph, Edge, Kind, Problem, Reason, Splits, Stage, Step};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Column, ForeignKey, ForeignKeyId, OnDelete, Table, TableId};
use crate::value::SqlType;

/// A chain of unique values that takes more statements than this is parked as a whole, in two.
const LONGEST_CHAIN: usize = 8;

/// From the cheapest to the dearest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Remedy {
    /// Not a cost: the edge is inside a knot already, and is left out of the search for cheaper remedies.
    Tied,
    /// Drop a possible reference that has no constraint.
    Guess,
    /// Drop a known reference that has no constraint.
    Ignore,
    /// Drop a constrained edge that may not exist, and that no question to the database would settle.
    Doubt,
    /// Write NULL first, or the reference later.
    Null,
    /// Reserve the generated key, which is all that the reference waits for.
    Draw,
    /// Check the foreign key at the commit.
    Defer,
    /// Write the whole cycle in one statement.
    Fuse,
    /// Move the value to a temporary one.
    Park,
    /// The same, in a column that is a reference or is referenced.
    ParkLinked,
    /// Delete one row, and let the database's cascade take the rest of the cycle.
    Cascade,
    None,
}

impl Remedy {
    /// Whether the edge's cycle stays, to be written as one.
    pub(super) fn ties_knot(self) -> bool {
        matches!(self, Self::Fuse | Self::Cascade)
    }

    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Draw => "key reserved",
            Self::Defer => "check deferred",
            Self::Fuse => "one statement",
            Self::Cascade => "left to the cascade",
            _ => "given up",
        }
    }
}

/// A step with its surroundings.
struct Site<'a> {
    problem: Problem<'a>,
    step: Step,
    table: &'a Table,
    before: Option<&'a [Cell]>,
    after: Option<&'a [Cell]>,
}

impl<'a> Site<'a> {
    fn new(problem: Problem<'a>, graph: &DependencyGraph, splits: &'a Splits, vertex: u32) -> Self {
        let step = graph.steps[vertex as usize];
        let (before, after) = splits.rows(problem.changes, step);
        Self {
            problem,
            step,
            table: &problem.schema.tables[problem.changes[step.change as usize].table],
            before,
            after,
        }
    }

    fn references(&self, column: usize) -> impl Iterator<Item = &'a ForeignKey> {
        let keys = &self.problem.schema.foreign_keys;
        self.table.foreign_keys.iter().map(|&id| &keys[id]).filter(move |key| key.columns.contains(&column))
    }

    fn is_referenced(&self, column: usize) -> bool {
        let schema = self.problem.schema;
        self.table.referenced_by.iter().any(|&id| schema.target_columns(&schema.foreign_keys[id]).contains(&column))
    }

    /// Whether a helper step may write the column at all.
    fn is_movable(&self, column: usize) -> bool {
        self.step.stage == Stage::Main
            && !self.table.primary_key().contains(&column)
            && !self.table.columns[column].read_only
    }

    /// The columns that clear a reference without touching another attribute.
    fn clearable(&self, foreign_key: &ForeignKey) -> Vec<usize> {
        let free = |&column: &usize| {
            let Column { nullable, shared, .. } = self.table.columns[column];
            nullable && !shared && self.is_movable(column)
        };
        foreign_key.columns.iter().copied().filter(free).collect()
    }

    /// Without a constraint, a required reference can hold a temporary value until its target has a key.
    fn placeholders(&self, foreign_key: &ForeignKey) -> Option<Vec<usize>> {
        let after = self.after?;
        let pending: Vec<usize> =
            foreign_key.columns.iter().copied().filter(|&column| after[column].is_pending()).collect();
        let free = |&column: &usize| {
            self.is_movable(column) && !self.table.columns[column].shared && !self.is_referenced(column)
        };
        (!foreign_key.constrained && pending.iter().all(free)).then_some(pending)
    }

    /// The column of a unique key that is cheapest to vacate.
    fn vacancy(&self, key: usize) -> Option<(Remedy, usize)> {
        let cost = |column: usize| {
            let described = &self.table.columns[column];
            let leaves = self.before.zip(self.after).is_none_or(|(before, after)| before[column] != after[column]);
            let mut constraints = self.references(column).filter(|key| key.constrained).peekable();
            let (referenced, references) = (self.is_referenced(column), constraints.peek().is_some());
            // Rows that stay may reference a value that stays.
            if !self.is_movable(column) || referenced && !leaves {
                None
            } else if described.nullable && !referenced && described.park.is_none() {
                Some(Remedy::Null)
            } else if described.ty == SqlType::Bool || !constraints.all(|key| defers(self.problem, key)) {
                None
            } else if referenced || references {
                Some(Remedy::ParkLinked)
            } else {
                Some(Remedy::Park)
            }
        };
        let preference = |&(remedy, column): &(Remedy, usize)| {
            let column = &self.table.columns[column];
            (column.park.is_none(), remedy, !is_roomy(column))
        };
        self.table.keys[key].iter().filter_map(|&column| Some((cost(column)?, column))).min_by_key(preference)
    }
}

fn defers(problem: Problem<'_>, foreign_key: &ForeignKey) -> bool {
    problem.engine.defers_any || problem.engine.defers_declared && foreign_key.deferrable
}

fn draws(problem: Problem<'_>, table: TableId) -> bool {
    let table = &problem.schema.tables[table];
    let drawable = |column: &Column| column.ty == SqlType::Uuid || column.storage.counts && problem.engine.draws_keys;
    table.placeholder || table.generated_key().is_some_and(|column| drawable(&table.columns[column]))
}

/// Whether the column has room for any number of temporary values.
fn is_roomy(column: &Column) -> bool {
    let storage = &column.storage;
    match storage.ty {
        SqlType::Text | SqlType::Bytes => {
            storage.cast.is_none() && storage.labels.is_empty() && storage.length.is_none_or(|length| length >= 8)
        }
        ty => ty == SqlType::Uuid || ty.is_integer() && storage.largest >= i32::MAX.into(),
    }
}

fn pending_tables<'a>(cells: impl Iterator<Item = &'a Cell>) -> impl Iterator<Item = TableId> {
    cells.filter_map(|cell| if let Cell::Pending { table, .. } = cell { Some(*table) } else { None })
}

pub(super) fn choose(problem: Problem<'_>, graph: &DependencyGraph, splits: &Splits, edge: &Edge) -> Remedy {
    let site = |vertex: u32| Site::new(problem, graph, splits, vertex);
    match edge.reason {
        Reason::Possible if edge.weight == 1 => Remedy::Guess,
        Reason::Possible => Remedy::Doubt,
        Reason::Sequence => Remedy::None,
        Reason::Frees(key) => site(edge.from).vacancy(key as usize).map_or(Remedy::None, |(remedy, _)| remedy),
        Reason::Needs(id) | Reason::NeedsReplacement(id) => {
            for_need(&site(edge.to), &problem.schema.foreign_keys[id], edge)
        }
        Reason::Releases(id) => for_release(&site(edge.from), id, site(edge.to).after.is_none()),
    }
}

fn for_need(child: &Site<'_>, foreign_key: &ForeignKey, edge: &Edge) -> Remedy {
    let (problem, row) = (child.problem, child.after.unwrap_or_default());
    let pending = || pending_tables(foreign_key.columns.iter().map(|&column| &row[column]));
    if foreign_key.advisory || !foreign_key.constrained && pending().next().is_none() {
        Remedy::Ignore
    } else if !child.clearable(foreign_key).is_empty() {
        Remedy::Null
    } else if !pending().all(|table| draws(problem, table)) {
        child.placeholders(foreign_key).map_or(Remedy::None, |_| Remedy::Park)
    } else if !foreign_key.constrained || edge.from == edge.to && pending().next().is_some() {
        Remedy::Draw
    } else if matches!(edge.reason, Reason::NeedsReplacement(_)) {
        Remedy::None
    } else if defers(problem, foreign_key) {
        Remedy::Defer
    } else if problem.engine.fuses {
        Remedy::Fuse
    } else {
        Remedy::None
    }
}

fn for_release(child: &Site<'_>, id: ForeignKeyId, target_is_deleted: bool) -> Remedy {
    let (problem, foreign_key) = (child.problem, &child.problem.schema.foreign_keys[id]);
    // A referential action fires at once, even where the check waits.
    let acts = target_is_deleted && foreign_key.action() != OnDelete::NoAction;
    let keeps_value = problem.changes[child.step.change as usize].rebound.contains(&id);
    if !foreign_key.constrained {
        Remedy::Ignore
    } else if !child.clearable(foreign_key).is_empty() {
        Remedy::Null
    } else if !acts && defers(problem, foreign_key) {
        Remedy::Defer
    } else if problem.engine.fuses && !(acts && keeps_value) {
        Remedy::Fuse
    } else if acts && child.after.is_none() && !problem.engine.fuses {
        Remedy::Cascade
    } else {
        Remedy::None
    }
}

/// Splits a change if the remedy calls for it, and returns whether it does.
pub(super) fn apply(
    problem: Problem<'_>,
    graph: &DependencyGraph,
    splits: &mut Splits,
    edge: &Edge,
    remedy: Remedy,
) -> bool {
    if !matches!(remedy, Remedy::Null | Remedy::Park | Remedy::ParkLinked) {
        return false;
    }
    let park = remedy != Remedy::Null;
    let needs = matches!(edge.reason, Reason::Needs(_) | Reason::NeedsReplacement(_));
    let site = Site::new(problem, graph, splits, if needs { edge.to } else { edge.from });
    let columns: Vec<usize> = match edge.reason {
        Reason::Needs(id) | Reason::NeedsReplacement(id) | Reason::Releases(id) => {
            let foreign_key = &problem.schema.foreign_keys[id];
            if park { site.placeholders(foreign_key).unwrap_or_default() } else { site.clearable(foreign_key) }
        }
        Reason::Frees(key) => site.vacancy(key as usize).map(|(_, column)| column).into_iter().collect(),
        Reason::Possible | Reason::Sequence => Vec::new(),
    };
    let stage = match (needs, park) {
        (true, _) => Stage::Main,
        (false, true) => Stage::Park,
        (false, false) => Stage::Release,
    };
    let dangles = park && columns.iter().any(|&column| site.references(column).any(|key| key.constrained));
    let change = site.step.change;
    splits.parks_reference |= dangles;
    for column in columns {
        splits.vacate(problem.changes, change, stage, column, park);
    }
    true
}

/// Parks the links of long chains, such as positions that all move up by one. Returns whether it did.
pub(super) fn shorten_chains(
    problem: Problem<'_>,
    graph: &DependencyGraph,
    batches: &[Batch],
    splits: &mut Splits,
) -> bool {
    let mut lengths = problem.schema.for_each_table(0_usize);
    let in_chain =
        |batch: &&Batch| batch.cause.is_some_and(|edge| matches!(graph.edges[edge].reason, Reason::Frees(_)));
    batches.iter().filter(in_chain).for_each(|batch| lengths[batch.table] += 1);
    let long = |table: &TableId| lengths[*table] > LONGEST_CHAIN && problem.schema.tables[*table].unchecked;
    let tables: Vec<TableId> =
        lengths.keys().filter(|table| long(table) && !splits.shortened.contains(table)).collect();
    if tables.is_empty() {
        return false;
    }
    splits.shortened.extend(&tables);
    let mut split = false;
    for edge in &graph.edges {
        let Reason::Frees(key) = edge.reason else { continue };
        let site = Site::new(problem, graph, splits, edge.from);
        let chained = site.after.is_some() && tables.contains(&problem.changes[site.step.change as usize].table);
        let safe = |&(remedy, column): &(Remedy, usize)| {
            remedy == Remedy::Null || remedy == Remedy::Park && is_roomy(&site.table.columns[column])
        };
        if let Some((remedy, _)) = site.vacancy(key as usize).filter(|vacancy| chained && safe(vacancy)) {
            split |= apply(problem, graph, splits, edge, remedy);
        }
    }
    split
}

/// Whether checks have to be deferred, and the tables whose keys have to be reserved.
pub(super) fn preparations(
    problem: Problem<'_>,
    graph: &DependencyGraph,
    splits: &Splits,
    order: &[u32],
    batches: &[Batch],
) -> Result<(bool, Vec<TableId>)> {
    let row = |vertex: u32| splits.rows(problem.changes, graph.steps[vertex as usize]).1.unwrap_or_default();
    let mut drawn = std::collections::BTreeSet::new();
    let mut defers = splits.parks_reference;
    for edge in graph.edges.iter().filter(|edge| edge.broken.is_some()) {
        defers |= edge.broken == Some(Remedy::Defer);
        if let Reason::Needs(id) = edge.reason {
            drawn.extend(pending_tables(
                problem.schema.foreign_keys[id].columns.iter().map(|&column| &row(edge.to)[column]),
            ));
        }
    }
    // The parts of one statement cannot hand keys to each other.
    for batch in batches.iter().filter(|batch| batch.knot.is_some() && batch.kind == Kind::Insert) {
        let Some(key) = problem.schema.tables[batch.table].generated_key() else { continue };
        if let Some(&vertex) = order[batch.steps.clone()].iter().find(|&&vertex| row(vertex)[key].is_pending()) {
            if !draws(problem, batch.table) {
                let message = format!(
                    "To {} is part of a cycle, which needs its key in advance. Nothing was written. Give the entity a \
                     key, or generate its keys with a sequence.",
                    graph.describe(problem, vertex)
                );
                return Err(Error::new(ErrorKind::Unorderable, message));
            }
            drawn.insert(batch.table);
        }
    }
    Ok((defers, drawn.into_iter().collect()))
}

/// The change of schema that would let an edge be given up.
pub(super) fn advice(problem: Problem<'_>, graph: &DependencyGraph, edge: &Edge) -> Option<String> {
    let deferrable = if problem.engine.defers_declared { " or `deferrable`" } else { "" };
    match edge.reason {
        Reason::Needs(id) | Reason::NeedsReplacement(id) | Reason::Releases(id) => {
            let foreign_key = &problem.schema.foreign_keys[id];
            let deferrable = if foreign_key.action() == OnDelete::NoAction { deferrable } else { "" };
            Some(format!("make `{}` nullable (`Option<Ref<_>>`){deferrable}", foreign_key.label))
        }
        Reason::Frees(key) => {
            let table = &problem.schema.tables[problem.changes[graph.steps[edge.from as usize].change as usize].table];
            let columns = &table.keys[key as usize];
            let is_reference = |&id: &ForeignKeyId| {
                problem.schema.foreign_keys[id].columns.iter().any(|column| columns.contains(column))
            };
            let deferrable = if table.foreign_keys.iter().any(is_reference) { deferrable } else { "" };
            Some(format!("make {} of {} nullable{deferrable}", table.column_names(columns), table.label))
        }
        Reason::Possible | Reason::Sequence => None,
    }
}
