//! Orders whole tables, for changes that are too many to plan row by row.

use std::collections::BTreeSet;

use super::digraph::Digraph;

/// The vertices in groups, each after those that have an arc to it. A group is one vertex, or several on a cycle.
pub(crate) fn groups(vertices: usize, arcs: &[(usize, usize)]) -> Vec<Vec<usize>> {
    let components = Digraph::new(vertices, arcs.iter().map(|&(from, to)| (from as u32, to as u32, 0))).components();
    let crossing =
        arcs.iter().map(|&(from, to)| (components[from], components[to], 0)).filter(|(from, to, _)| from != to);
    let (outer, mut members) = (Digraph::new(vertices, crossing), vec![Vec::new(); vertices]);
    components.iter().enumerate().for_each(|(vertex, &component)| members[component as usize].push(vertex));
    let mut waiting = outer.in_degrees();
    let mut ready: BTreeSet<u32> =
        components.into_iter().filter(|&component| waiting[component as usize] == 0).collect();
    let mut order = Vec::new();
    while let Some(component) = ready.pop_first() {
        order.push(std::mem::take(&mut members[component as usize]));
        for &(to, _) in outer.leaving(component) {
            waiting[to as usize] -= 1;
            ready.extend((waiting[to as usize] == 0).then_some(to));
        }
    }
    order
}
