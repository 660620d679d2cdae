//! The manual's table of what an engine cannot order, worked out from the two states alone.

use std::collections::{BTreeMap, BTreeSet};

use envelope_orm::__private::OnDelete;

use super::schema::{Reference, Schema};
use super::state::{Row, State, Uid};
use crate::support::Engine;

pub fn is_listed(engine: Engine, schema: &Schema, start: &State, end: &State) -> bool {
    let defers = |reference: &Reference| engine == Engine::Sqlite || engine == Engine::Postgres && reference.deferrable;
    let cycle = engine.is_mysql()
        && (has_required_cycle(schema, end, start, true) || has_required_cycle(schema, start, end, false));
    cycle
        || references(schema).any(|(table, at, reference)| {
            let acts = reference.on_delete == OnDelete::Cascade;
            reference.one_to_one
                && !defers(reference)
                && changes_hands(
                    &start.0[table],
                    &end.0[table],
                    |row| row.references[at],
                    &start.0[reference.target],
                    &end.0[reference.target],
                )
                || reference.by_code
                    && (!defers(reference) || acts)
                    && code_moves(engine, &start.0[reference.target], &end.0[reference.target])
        })
}

/// Each required reference under a constraint, with its table and position.
fn references(schema: &Schema) -> impl Iterator<Item = (usize, usize, &Reference)> {
    let all = schema.0.iter().enumerate().flat_map(|(table, described)| {
        described.references.iter().enumerate().map(move |(at, reference)| (table, at, reference))
    });
    all.filter(|(.., reference)| reference.is_binding())
}

/// Whether the rows that are only in `state` reference each other in a cycle.
fn has_required_cycle(schema: &Schema, state: &State, other: &State, inserted: bool) -> bool {
    let mut arcs: Vec<(Uid, Uid)> = Vec::new();
    for (table, at, _) in references(schema) {
        for (&uid, row) in state.0[table].iter().filter(|(uid, _)| !other.0[table].contains_key(uid)) {
            // A new row may reference itself if its key is given.
            arcs.extend(
                row.references[at]
                    .filter(|&target| target != uid || !inserted || row.key.is_none())
                    .map(|target| (uid, target)),
            );
        }
    }
    loop {
        let (count, tails): (usize, BTreeSet<Uid>) = (arcs.len(), arcs.iter().map(|arc| arc.0).collect());
        arcs.retain(|arc| tails.contains(&arc.1));
        if arcs.len() == count {
            return count > 0;
        }
    }
}

type Rows = BTreeMap<Uid, Row>;

/// Whether a row takes the one-to-one target, or the key of it, that another row had.
fn changes_hands(
    start: &Rows,
    end: &Rows,
    target: impl Fn(&Row) -> Option<Uid>,
    old_targets: &Rows,
    new_targets: &Rows,
) -> bool {
    let same = |old: Uid, new: Uid| {
        old == new || old_targets[&old].key == new_targets[&new].key || old_targets[&old].code == new_targets[&new].code
    };
    start.iter().any(|(giver, old)| {
        end.iter()
            .any(|(taker, new)| giver != taker && target(old).zip(target(new)).is_some_and(|(old, new)| same(old, new)))
    })
}

/// Whether a referenced code passes to another row. On MySQL, it is enough that one changes.
fn code_moves(engine: Engine, start: &Rows, end: &Rows) -> bool {
    let moves = |(giver, old): (&Uid, &Row), (taker, new): (&Uid, &Row)| {
        giver != taker && old.code == new.code || engine.is_mysql() && old.key == new.key && old.code != new.code
    };
    start.iter().any(|old| end.iter().any(|new| moves(old, new)))
}
