//! Possible edges: those that rest on rows or values that were never read.
//!
//! They pass through hubs, so `n` steps that may reference a table and `m` deletes from it cost `n + m` edges, not
//! `n * m`.

use std::collections::BTreeMap;

use super::{Edge, Problem, Question, Reason};
use crate::model::{OnDelete, Schema, TableId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hub {
    /// From steps that may let go of a row of the table, with or without a constraint, to the deletes that remove it.
    Referenced(TableId, bool),
    /// From steps that free an unknown value of the key, to those that take one.
    Unique(TableId, usize),
    /// From steps that free a value of a collated key, to those that may take it in another spelling.
    Collated(TableId, usize),
    /// From steps that write a collated key, to those that may reference it in another spelling.
    SimilarWritten(TableId),
    /// From steps that may reference a collated key in another spelling, to those that remove it.
    SimilarRemoved(TableId),
}

impl Hub {
    pub(super) fn question(self, problem: Problem<'_>) -> Option<Question> {
        match self {
            Self::Referenced(_, true) | Self::Unique(..) if !problem.knowledge.rows => Some(Question::Rows),
            Self::Collated(table, key) => Some(Question::Holders(table, key)),
            _ => None,
        }
    }

    pub(super) fn describe(self, schema: &Schema) -> String {
        match self {
            Self::Unique(table, key) | Self::Collated(table, key) => {
                let table = &schema.tables[table];
                format!("any {} of {}", table.column_names(&table.keys[key]), table.label)
            }
            Self::Referenced(table, _) | Self::SimilarWritten(table) | Self::SimilarRemoved(table) => {
                format!("any {}", schema.tables[table].label)
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Hubs {
    producers: BTreeMap<Hub, Vec<u32>>,
    consumers: BTreeMap<Hub, Vec<u32>>,
    deletes: BTreeMap<TableId, Vec<u32>>,
}

impl Hubs {
    pub(super) fn produce(&mut self, hub: Hub, step: u32) {
        self.producers.entry(hub).or_default().push(step);
    }

    pub(super) fn consume(&mut self, hub: Hub, step: u32) {
        self.consumers.entry(hub).or_default().push(step);
    }

    pub(super) fn deletes(&mut self, table: TableId, step: u32) {
        self.deletes.entry(table).or_default().push(step);
    }

    pub(super) fn takes(&mut self, problem: Problem<'_>, table: TableId, key: usize, step: u32) {
        self.consume(Hub::Unique(table, key), step);
        if problem.schema.tables[table].is_inexact(key) {
            self.consume(Hub::Collated(table, key), step);
        }
    }

    /// Adds the edges of every hub that has steps on both sides. Its vertex is numbered from `first`.
    pub(super) fn connect(mut self, problem: Problem<'_>, first: usize, edges: &mut Vec<Edge>) -> Vec<Hub> {
        let schema = problem.schema;
        let cascades: BTreeMap<TableId, Vec<TableId>> = match problem.knowledge.rows {
            true => BTreeMap::new(),
            false => self.deletes.keys().map(|&table| (table, schema.cascades_from(table))).collect(),
        };
        let mut by_cascade: BTreeMap<Hub, Vec<TableId>> = BTreeMap::new();
        for (&table, victims) in &cascades {
            for hub in victims.iter().flat_map(|&victim| Self::left_by(schema, victim)) {
                let tables = by_cascade.entry(hub).or_default();
                if tables.last() != Some(&table) {
                    tables.push(table);
                    self.producers.entry(hub).or_default();
                }
            }
        }

        let mut hubs = Vec::new();
        for (hub, mut producers) in self.producers {
            let consumers: Vec<u32> = match hub {
                Hub::Referenced(target, _) => {
                    let reaches = |table: &TableId| {
                        *table == target || cascades.get(table).is_some_and(|victims| victims.contains(&target))
                    };
                    self.deletes
                        .iter()
                        .filter(|(table, _)| reaches(table))
                        .flat_map(|(_, steps)| steps)
                        .copied()
                        .collect()
                }
                _ => self.consumers.remove(&hub).unwrap_or_default(),
            };
            if consumers.is_empty() {
                continue;
            }
            producers.extend(by_cascade.get(&hub).into_iter().flatten().flat_map(|table| &self.deletes[table]));
            // A row that one delete both cascades to and is held back by may be checked before it is taken.
            let blocks_itself = matches!(hub, Hub::Referenced(..))
                && (problem.engine.checks_self_reference || by_cascade.contains_key(&hub));
            if !blocks_itself && producers.iter().chain(&consumers).all(|&step| step == consumers[0]) {
                continue;
            }
            let (vertex, weight) =
                ((first + hubs.len()) as u32, if matches!(hub, Hub::Referenced(_, false)) { 1 } else { 2 });
            edges.extend(producers.into_iter().map(|step| Edge::new(step, vertex, Reason::Possible, weight)));
            edges.extend(consumers.into_iter().map(|step| Edge::new(vertex, step, Reason::Possible, weight)));
            hubs.push(hub);
        }
        hubs
    }

    /// What an unread row of `table` frees, and which references stop holding back a delete, when a cascade takes it.
    fn left_by(schema: &Schema, table: TableId) -> impl Iterator<Item = Hub> {
        let references = schema.tables[table].foreign_keys.iter().map(|&id| &schema.foreign_keys[id]);
        let blocking = references.filter(|key| key.constrained && key.on_delete == OnDelete::NoAction);
        let freed = (0..schema.tables[table].keys.len()).map(move |key| Hub::Unique(table, key));
        blocking.map(|key| Hub::Referenced(key.target, true)).chain(freed)
    }
}
