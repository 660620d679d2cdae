//! Decides which edges to give up.
//!
//! The dearest remedy is considered first, on the edges that have no cheaper one. It is therefore spent only on cycles
//! that nothing cheaper could break.

use super::digraph::Digraph;
use super::remedy::{self, Remedy};
use super::{DependencyGraph, Edge, Problem, Question, Reason, Splits};
use crate::error::{Error, ErrorKind, Result};

/// How many rows of a cycle an error names.
const NAMED: usize = 12;

pub(super) enum Verdict {
    Ask(Question),
    /// Some changes were split, so the edges have to be derived again.
    Split,
    /// No cycle is left, except inside knots. If there are any, this has each vertex's component.
    Acyclic(Option<Vec<u32>>),
}

/// An edge that lies on a cycle, and what it would take to give it up.
type Candidate = (usize, Remedy);

pub(super) fn break_cycles(problem: Problem<'_>, graph: &mut DependencyGraph, splits: &mut Splits) -> Result<Verdict> {
    let Some(mut open) = candidates(problem, graph, splits) else { return Ok(Verdict::Acyclic(None)) };
    if let Some(question) = question(problem, graph, &open) {
        return Ok(Verdict::Ask(question));
    }

    let mut levels: Vec<Remedy> = Vec::new();
    open.iter().for_each(|&(_, remedy)| levels.extend((!levels.contains(&remedy)).then_some(remedy)));
    levels.sort_unstable();
    let mut split = false;
    for level in levels.into_iter().rev() {
        let (_, cyclic) = on_cycles(graph, open.iter().copied().filter(|&(_, remedy)| remedy >= level));
        if level == Remedy::None && !cyclic.is_empty() {
            return Err(unorderable(problem, graph, &cyclic));
        }
        for index in feedback_edges(graph, &cyclic, level) {
            split |= give_up(problem, graph, splits, (index, level));
        }
        open.retain(|&(index, _)| graph.edges[index].broken.is_none_or(Remedy::ties_knot));
        open.iter_mut()
            .filter(|(index, _)| graph.edges[*index].broken.is_some())
            .for_each(|(_, remedy)| *remedy = Remedy::Tied);
    }
    if split { Ok(Verdict::Split) } else { tie_knots(problem, graph, splits, &open) }
}

/// The edges that lie on a cycle, if there is one.
fn candidates(problem: Problem<'_>, graph: &DependencyGraph, splits: &Splits) -> Option<Vec<Candidate>> {
    let whole = Digraph::new(graph.vertices(), graph.edges.iter().map(|edge| (edge.from, edge.to, 0)));
    let components = Some(whole).filter(|whole| !whole.is_acyclic())?.components();
    let closes_cycle = |(_, edge): &(usize, &Edge)| components[edge.from as usize] == components[edge.to as usize];
    let cyclic = graph.edges.iter().enumerate().filter(closes_cycle);
    Some(cyclic.map(|(index, edge)| (index, remedy::choose(problem, graph, splits, edge))).collect())
}

fn give_up(problem: Problem<'_>, graph: &mut DependencyGraph, splits: &mut Splits, (index, remedy): Candidate) -> bool {
    graph.edges[index].broken = Some(remedy);
    remedy::apply(problem, graph, splits, &graph.edges[index], remedy)
}

fn digraph(graph: &DependencyGraph, edges: impl Iterator<Item = Candidate> + Clone) -> Digraph {
    Digraph::new(graph.vertices(), edges.map(|(index, _)| (graph.edges[index].from, graph.edges[index].to, index)))
}

/// The components that `edges` form among themselves, and the edges inside one.
fn on_cycles(graph: &DependencyGraph, edges: impl Iterator<Item = Candidate> + Clone) -> (Vec<u32>, Vec<Candidate>) {
    let components = digraph(graph, edges.clone()).components();
    let inside = |edge: &Edge| components[edge.from as usize] == components[edge.to as usize];
    let cyclic = edges.filter(|&(index, _)| inside(&graph.edges[index])).collect();
    (components, cyclic)
}

/// A constrained possible edge is never given up on a guess.
fn question(problem: Problem<'_>, graph: &DependencyGraph, open: &[Candidate]) -> Option<Question> {
    let about = |edge: &Edge| {
        let hub = (edge.from.max(edge.to) as usize).checked_sub(graph.steps.len())?;
        graph.hubs[hub].question(problem)
    };
    open.iter().find_map(|&(index, _)| about(&graph.edges[index]))?;
    let (_, cyclic) = on_cycles(graph, open.iter().copied().filter(|&(_, remedy)| remedy > Remedy::Ignore));
    cyclic.iter().find_map(|&(index, _)| about(&graph.edges[index]))
}

/// Edges of `level` without which `cyclic` has no cycle. Those of dearer levels have none by themselves.
///
/// Vertices are taken in dependency order. When none is free, one that waits only on edges of this level is forced.
fn feedback_edges(graph: &DependencyGraph, cyclic: &[Candidate], level: Remedy) -> Vec<usize> {
    let arcs = cyclic.iter().enumerate().map(|(at, &(index, _))| (graph.edges[index].from, graph.edges[index].to, at));
    let digraph = Digraph::new(graph.vertices(), arcs);
    let (mut waiting, mut firm) = (digraph.in_degrees(), vec![0_u32; graph.vertices()]);
    cyclic
        .iter()
        .filter(|(_, remedy)| *remedy > level)
        .for_each(|&(index, _)| firm[graph.edges[index].to as usize] += 1);

    let mut forcible: Vec<u32> =
        (0..waiting.len() as u32).rev().filter(|&at| waiting[at as usize] > 0 && firm[at as usize] == 0).collect();
    let (mut free, mut taken, mut feedback) = (Vec::new(), vec![false; waiting.len()], Vec::new());
    while let Some(vertex) = free.pop().or_else(|| forcible.pop()) {
        if std::mem::replace(&mut taken[vertex as usize], true) {
            continue;
        }
        for &(to, at) in digraph.leaving(vertex) {
            let ((index, remedy), head) = (cyclic[at as usize], to as usize);
            if taken[head] {
                feedback.push(index);
                continue;
            }
            waiting[head] -= 1;
            firm[head] -= u32::from(remedy > level);
            if waiting[head] == 0 {
                free.push(to);
            } else if remedy > level && firm[head] == 0 {
                forcible.push(to);
            }
        }
    }
    feedback
}

/// Checks the cycles that are left to one statement or to a cascade.
fn tie_knots(
    problem: Problem<'_>,
    graph: &mut DependencyGraph,
    splits: &mut Splits,
    open: &[Candidate],
) -> Result<Verdict> {
    if open.iter().all(|&(_, remedy)| remedy != Remedy::Tied) {
        return Ok(Verdict::Acyclic(None));
    }
    let (mut components, mut inside) = on_cycles(graph, open.iter().copied());
    if !problem.engine.fuses {
        // A cascade takes the whole knot at once, so nothing else may hold inside it.
        let mut split = false;
        for &candidate in inside.iter().filter(|(_, remedy)| (Remedy::Guess..Remedy::Cascade).contains(remedy)) {
            split |= give_up(problem, graph, splits, candidate);
        }
        if split {
            return Ok(Verdict::Split);
        }
        let holds = |&(index, _): &Candidate| graph.edges[index].broken.is_none_or(Remedy::ties_knot);
        (components, inside) = on_cycles(graph, inside.iter().copied().filter(holds));
    }

    // A cascade fires at the end of the statement, where it would take the rows that reference the replacement too.
    let is_replacement =
        |graph: &DependencyGraph, index: usize| matches!(graph.edges[index].reason, Reason::NeedsReplacement(_));
    let clears = |&&(index, remedy): &&Candidate| remedy == Remedy::Null && is_replacement(graph, index);
    if let Some(&candidate) = inside.iter().find(clears) {
        give_up(problem, graph, splits, candidate);
        return Ok(Verdict::Split);
    }

    let mut sizes = vec![0_usize; components.len()];
    components.iter().for_each(|&component| sizes[component as usize] += 1);
    let knot_of = |&(index, _): &Candidate| components[graph.edges[index].from as usize];
    let impossible = inside.iter().find(|candidate| match problem.engine.fuses {
        // One statement cannot write a row twice.
        true => graph.edges[candidate.0].reason == Reason::Sequence || is_replacement(graph, candidate.0),
        false => candidate.1 == Remedy::None || sizes[knot_of(candidate) as usize] > problem.engine.cascade_depth,
    });
    match impossible.map(knot_of) {
        Some(knot) => Err(unorderable(
            problem,
            graph,
            &inside.iter().copied().filter(|edge| knot_of(edge) == knot).collect::<Vec<_>>(),
        )),
        None => Ok(Verdict::Acyclic(Some(components))),
    }
}

fn unorderable(problem: Problem<'_>, graph: &DependencyGraph, cyclic: &[Candidate]) -> Error {
    let start = cyclic.first().map_or(0, |&(index, _)| graph.edges[index].from);
    let cycle: Vec<&Edge> =
        digraph(graph, cyclic.iter().copied()).cycle_from(start).into_iter().map(|index| &graph.edges[index]).collect();
    let mut lines =
        vec!["No order of these changes satisfies the constraints on this engine, so nothing was written:".to_owned()];
    lines.extend(cycle.iter().take(NAMED).map(|edge| {
        let (first, second) = (graph.describe(problem, edge.from), graph.describe(problem, edge.to));
        format!("- {first} has to come before {second} ({})", graph.justify(problem, edge))
    }));
    lines.extend(cycle.len().checked_sub(NAMED + 1).map(|more| format!("- and {} more", more + 1)));
    let advice: indexmap::IndexSet<String> =
        cycle.iter().filter_map(|edge| remedy::advice(problem, graph, edge)).collect();
    lines.push(format!("To allow it, {}.", Vec::from_iter(advice).join(", or ")));
    Error::new(ErrorKind::Unorderable, lines.join("\n"))
}
