//! Orders pending changes so that no constraint is violated, and groups them into batches.
//!
//! The planner sees rows and nothing else. To break a cycle it splits a change into steps, such as "insert with NULL"
//! and "set the reference", and derives the edges afresh. A helper step is thus ordered by the same rules as any other.

mod cycles;
mod digraph;
mod edges;
#[cfg(feature = "subset")]
mod groups;
mod hubs;
mod remedy;
#[cfg(any(test, feature = "_planning-benchmark"))]
pub(crate) mod scenarios;
mod schedule;
mod steps;
#[cfg(test)]
mod tests;

use std::ops::Range;

use foldhash::HashMap;

use cycles::Verdict;
pub(crate) use edges::{DependencyGraph, Edge, Reason};
#[cfg(feature = "subset")]
pub(crate) use groups::groups;
pub(crate) use remedy::Remedy;
pub(crate) use steps::{Splits, Stage, Step};

use crate::error::Result;
use crate::model::{Cell, Change, Kind, Schema, TableId};

/// What an engine can do about a cycle.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Capabilities {
    /// Any foreign key check can wait for the commit.
    pub(crate) defers_any: bool,
    /// The check of a key that is declared deferrable can.
    pub(crate) defers_declared: bool,
    /// Writes to several tables can share a statement, whose references are checked at its end.
    pub(crate) fuses: bool,
    /// A generated key can be reserved before its row is written.
    pub(crate) draws_keys: bool,
    /// A row's reference to itself keeps it from being deleted.
    pub(crate) checks_self_reference: bool,
    /// An update's references are checked before its row is written, so none can lead to a value that it gives that row.
    pub(crate) checks_before_update: bool,
    /// The rows of a batch are written one by one, in order.
    pub(crate) ordered_batches: bool,
    /// How deep `ON DELETE CASCADE` goes.
    pub(crate) cascade_depth: usize,
}

impl Capabilities {
    pub(crate) const NONE: Self = Self {
        defers_any: false,
        defers_declared: false,
        fuses: false,
        draws_keys: false,
        checks_self_reference: false,
        checks_before_update: false,
        ordered_batches: false,
        cascade_depth: 0,
    };
}

/// What the database has been asked.
#[derive(Debug, Default)]
pub(crate) struct Knowledge {
    /// The changes include every row that a delete takes with it, with its old values.
    pub(crate) rows: bool,
    /// For a key under a collation: each value that is taken, and the primary key of the row that holds an equal one.
    pub(crate) holders: HashMap<(TableId, usize), HashMap<Vec<Cell>, Vec<Cell>>>,
}

/// What the order depends on, and only the database knows.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Question {
    /// Which rows the deletes remove, and what those hold.
    Rows,
    /// Which rows hold the values that are taken in this key of this table.
    Holders(TableId, usize),
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Ready(Box<Plan>),
    Ask(Question),
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) graph: DependencyGraph,
    pub(crate) splits: Splits,
    /// The vertices of the graph, batch after batch.
    pub(crate) order: Vec<u32>,
    pub(crate) batches: Vec<Batch>,
    /// Foreign key checks have to wait for the commit.
    pub(crate) defers: bool,
    /// The tables whose generated keys have to be known before the first write.
    pub(crate) drawn: Vec<TableId>,
}

/// Steps of one kind on one table that do not depend on each other.
#[derive(Debug, Clone)]
pub(crate) struct Batch {
    pub(crate) table: TableId,
    pub(crate) kind: Kind,
    pub(crate) stage: Stage,
    pub(crate) steps: Range<usize>,
    /// The steps do depend on each other, and the engine writes them in this order.
    pub(crate) ordered: bool,
    /// The edge that it waited for last.
    pub(crate) cause: Option<usize>,
    /// Neighbouring batches with the same number close a cycle together: in one statement, or by a cascade.
    pub(crate) knot: Option<usize>,
}

/// The inputs of planning, which every part of it reads.
#[derive(Clone, Copy)]
pub(crate) struct Problem<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) changes: &'a [Change],
    pub(crate) engine: &'a Capabilities,
    pub(crate) knowledge: &'a Knowledge,
}

pub(crate) fn plan(problem: Problem<'_>) -> Result<Outcome> {
    let mut splits = Splits::default();
    loop {
        let mut graph = DependencyGraph::of(problem, &splits);
        let knots = match cycles::break_cycles(problem, &mut graph, &mut splits)? {
            Verdict::Ask(question) => return Ok(Outcome::Ask(question)),
            Verdict::Split => continue,
            Verdict::Acyclic(knots) => knots,
        };
        let (order, batches) = schedule::into_batches(problem, &graph, &splits, knots.as_deref());
        if remedy::shorten_chains(problem, &graph, &batches, &mut splits) {
            continue;
        }
        let (defers, drawn) = remedy::preparations(problem, &graph, &splits, &order, &batches)?;
        return Ok(Outcome::Ready(Box::new(Plan { graph, splits, order, batches, defers, drawn })));
    }
}

impl Plan {
    pub(crate) fn steps(&self, batch: &Batch) -> impl Iterator<Item = Step> {
        self.order[batch.steps.clone()].iter().map(|&vertex| self.graph.steps[vertex as usize])
    }
}
