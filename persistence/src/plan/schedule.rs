//! Turns an acyclic graph into as few batches as it can.
//!
//! Steps of one table and kind form a class. A class that is ready as a whole goes first, since waiting cannot make
//! its batch larger. Ties are settled by table and then by key, so like commits take their locks in the same order.

use std::collections::BTreeSet;

use super::digraph::Digraph;
use super::{Batch, Cell, DependencyGraph, Edge, Kind, Problem, Remedy, Splits, Stage};
use crate::model::TableId;

/// The class of a vertex that is no statement: a hub, or a member of a knot that another vertex stands for.
const SILENT: u32 = u32::MAX;

/// The phases in the order of preference. Deletes come early, because they free values.
const RELEASE: usize = 0;
const PARK: usize = 1;
const DELETE: usize = 2;
const UPDATE: usize = 3;
const KNOT: usize = 4;
const INSERT: usize = 5;
const COMPLETE: usize = 6;

/// Vertices of one class that became ready together.
struct Wave<'a> {
    class: u32,
    vertices: &'a [u32],
    cause: Option<usize>,
}

struct Scheduler<'a> {
    problem: Problem<'a>,
    graph: &'a DependencyGraph,
    splits: &'a Splits,
    order: Vec<u32>,
    batches: Vec<Batch>,
    /// Whether the last batch `is_complete`, once that has been asked.
    last_is_complete: Option<bool>,
}

pub(super) fn into_batches(
    problem: Problem<'_>,
    graph: &DependencyGraph,
    splits: &Splits,
    components: Option<&[u32]>,
) -> (Vec<u32>, Vec<Batch>) {
    let classes = classes(problem, graph, splits);
    let order = Vec::with_capacity(graph.steps.len());
    let mut scheduler = Scheduler { problem, graph, splits, order, batches: Vec::new(), last_is_complete: None };
    match components {
        Some(components) => scheduler.with_knots(components, &classes),
        None => {
            let holding = graph.edges.iter().enumerate().filter(|(_, edge)| edge.broken.is_none());
            let digraph = Digraph::new(graph.vertices(), holding.map(|(index, edge)| (edge.from, edge.to, index)));
            in_waves(&digraph, &classes, |wave| scheduler.push(wave.vertices, wave.cause, None));
        }
    }
    (scheduler.order, scheduler.batches)
}

fn classes(problem: Problem<'_>, graph: &DependencyGraph, splits: &Splits) -> Vec<u32> {
    let ranks = problem.schema.ranks();
    let mut classes = Vec::with_capacity(graph.vertices());
    classes.extend(graph.steps.iter().map(|&step| {
        let rank = ranks[problem.changes[step.change as usize].table];
        let (phase, rank) = match (step.stage, splits.kind(problem.changes, step)) {
            (Stage::Release, _) => (RELEASE, rank),
            (Stage::Park, _) => (PARK, rank),
            (Stage::Complete, _) => (COMPLETE, rank),
            (Stage::Main, Kind::Delete) => (DELETE, ranks.len() - 1 - rank),
            (Stage::Main, Kind::Update) => (UPDATE, rank),
            (Stage::Main, Kind::Insert) => (INSERT, rank),
        };
        (phase * ranks.len() + rank) as u32
    }));
    classes.resize(graph.vertices(), SILENT);
    classes
}

/// The vertices that wait for nothing, by class.
#[derive(Default)]
struct Ready {
    vertices: Vec<Vec<u32>>,
    causes: Vec<Option<usize>>,
    classes: BTreeSet<u32>,
    silent: Vec<u32>,
}

impl Ready {
    fn admit(&mut self, vertex: u32, class: u32, cause: Option<usize>) {
        let Some(vertices) = self.vertices.get_mut(class as usize) else { return self.silent.push(vertex) };
        if vertices.is_empty() {
            self.classes.insert(class);
        }
        vertices.push(vertex);
        self.causes[class as usize] = cause;
    }
}

fn in_waves(digraph: &Digraph, classes: &[u32], mut visit: impl FnMut(Wave<'_>)) {
    let spoken = || classes.iter().filter(|&&class| class != SILENT).map(|&class| class as usize);
    let count = spoken().max().map_or(0, |class| class + 1);
    let mut left = vec![0_usize; count];
    spoken().for_each(|class| left[class] += 1);
    let mut ready = Ready { vertices: vec![Vec::new(); count], causes: vec![None; count], ..Ready::default() };
    let mut waiting = digraph.in_degrees();
    (0..classes.len())
        .filter(|&root| waiting[root] == 0)
        .for_each(|root| ready.admit(root as u32, classes[root], None));

    let (mut wave, mut done) = (Vec::new(), 0);
    loop {
        while let Some(vertex) = ready.silent.pop().or_else(|| wave.get(done).copied().inspect(|_| done += 1)) {
            for &(to, edge) in digraph.leaving(vertex) {
                waiting[to as usize] -= 1;
                if waiting[to as usize] == 0 {
                    ready.admit(to, classes[to as usize], Some(edge as usize));
                }
            }
        }
        let whole = ready.classes.iter().find(|&&class| ready.vertices[class as usize].len() == left[class as usize]);
        let Some(&class) = whole.or(ready.classes.first()) else { return };
        ready.classes.remove(&class);
        wave.clear();
        std::mem::swap(&mut wave, &mut ready.vertices[class as usize]);
        (left[class as usize], done) = (left[class as usize] - wave.len(), 0);
        visit(Wave { class, vertices: &wave, cause: ready.causes[class as usize] });
    }
}

impl Scheduler<'_> {
    /// Schedules each knot as one vertex, then the members of the knots that became ready together among themselves.
    fn with_knots(&mut self, components: &[u32], classes: &[u32]) {
        let knot_class = (KNOT * self.problem.schema.tables.len()) as u32;
        let ends = |edge: &Edge| (components[edge.from as usize], components[edge.to as usize]);
        let edges = self.graph.edges.iter().enumerate();
        let crossing =
            edges.clone().filter(|(_, edge)| edge.broken.is_none_or(Remedy::ties_knot) && ends(edge).0 != ends(edge).1);
        let inner = edges.filter(|(_, edge)| edge.broken.is_none() && ends(edge).0 == ends(edge).1);
        let vertices = components.len();
        let outer = Digraph::new(vertices, crossing.map(|(index, edge)| (ends(edge).0, ends(edge).1, index)));
        let inner = Digraph::new(vertices, inner.map(|(index, edge)| (edge.from, edge.to, index)));
        let members = Digraph::new(vertices, (0..vertices).map(|vertex| (components[vertex], vertex as u32, 0)));

        let class = |vertex: usize| match members.leaving(vertex as u32).len() {
            0 => SILENT,
            1 => classes[vertex],
            _ => knot_class,
        };
        let (mut local, mut number) = (vec![0_u32; vertices], 0);
        in_waves(&outer, &(0..vertices).map(class).collect::<Vec<u32>>(), |wave| {
            if wave.class != knot_class {
                return self.push(wave.vertices, wave.cause, None);
            }
            number += 1;
            let tied: Vec<u32> =
                wave.vertices.iter().flat_map(|&knot| members.leaving(knot)).map(|&(member, _)| member).collect();
            tied.iter().enumerate().for_each(|(place, &member)| local[member as usize] = place as u32);
            let arcs =
                tied.iter().flat_map(|&member| inner.leaving(member).iter().map(move |&(to, edge)| (member, to, edge)));
            let digraph = Digraph::new(
                tied.len(),
                arcs.map(|(from, to, edge)| (local[from as usize], local[to as usize], edge as usize)),
            );
            in_waves(&digraph, &tied.iter().map(|&member| classes[member as usize]).collect::<Vec<u32>>(), |part| {
                let steps: Vec<u32> = part.vertices.iter().map(|&place| tied[place as usize]).collect();
                self.push(&steps, part.cause.or(wave.cause), Some(number));
            });
        });
    }

    /// Whether new rows give every column its value, so they share a statement and wait for no key that it generates.
    fn is_complete(&self, table: TableId, vertices: &[u32]) -> bool {
        let columns = &self.problem.schema.tables[table].columns;
        vertices.iter().all(|&vertex| {
            let (_, row) = self.splits.rows(self.problem.changes, self.graph.steps[vertex as usize]);
            row.unwrap_or_default().iter().zip(columns).all(|(cell, column)| match cell {
                Cell::Pending { table: source, .. } => *source != table,
                Cell::Default | Cell::Unknown => column.read_only,
                Cell::Value(_) | Cell::Parked(_) => true,
            })
        })
    }

    fn push(&mut self, vertices: &[u32], cause: Option<usize>, knot: Option<usize>) {
        let (changes, steps) = (self.problem.changes, &self.graph.steps);
        let step = steps[vertices[0] as usize];
        let (table, kind) = (changes[step.change as usize].table, self.splits.kind(changes, step));
        let start = self.order.len();
        self.order.extend(vertices);
        self.sort(table, start);

        let alike = |last: &&Batch| (last.table, last.kind, last.stage, last.knot) == (table, kind, step.stage, knot);
        let continues = self.batches.last().filter(alike).is_some_and(|last| match kind {
            // Every engine lets a new row reference an earlier one of the same statement.
            Kind::Insert => {
                self.last_is_complete.unwrap_or_else(|| self.is_complete(table, &self.order[last.steps.clone()]))
                    && self.is_complete(table, vertices)
            }
            _ => self.problem.engine.ordered_batches,
        });
        self.last_is_complete = continues.then_some(true);
        let steps = start..self.order.len();
        match self.batches.last_mut().filter(|_| continues) {
            Some(last) => (last.steps.end, last.ordered) = (steps.end, true),
            None => self.batches.push(Batch { table, kind, stage: step.stage, steps, ordered: false, cause, knot }),
        }
    }

    /// By primary key. Rows whose keys are yet to be generated come last, in the order in which they were added.
    fn sort(&mut self, table: TableId, start: usize) {
        let (key, vertices) = (self.problem.schema.tables[table].primary_key(), &mut self.order[start..]);
        let row = |vertex: u32| self.problem.changes[self.graph.steps[vertex as usize].change as usize].row();
        let number = |vertex: u32| Some((self.graph.places[vertex as usize]?, vertex));
        let ascends = |left: &Option<_>, right: &Option<_>| left.is_some() && left < right;
        if vertices.iter().map(|&vertex| number(vertex)).is_sorted_by(ascends) {
            return;
        }
        // Comparing numbers that lie side by side is much faster than visiting the rows for each comparison.
        if let Some(mut numbered) = vertices.iter().map(|&vertex| number(vertex)).collect::<Option<Vec<_>>>() {
            numbered.sort_unstable();
            return vertices.iter_mut().zip(numbered).for_each(|(place, (.., vertex))| *place = vertex);
        }
        vertices.sort_by(|&left, &right| {
            let mut orders = key.iter().map(|&column| row(left)[column].order(&row(right)[column]));
            orders.find(|order| order.is_ne()).unwrap_or(left.cmp(&right))
        });
    }
}
