//! Works out which of a database's constraints a model has to be given.

use super::Comparison;
use crate::model::{Adopted, OnDelete, TableId};

pub(crate) fn adopt(comparison: &Comparison<'_>) -> Adopted {
    let mut adopted = Adopted::default();
    for pair in comparison.pairs.iter().flatten() {
        let keys = comparison.undeclared_keys(pair).into_iter().filter_map(|index| pair.model_columns(&index.columns));
        adopted.keys.extend(keys.map(|columns| in_entity(comparison, pair.id, columns)));
        for (actual, declared) in comparison.undeclared_references(pair) {
            let Some((mut found, targets)) = comparison.as_declared(pair, actual) else { continue };
            let columns = &comparison.stored.tables[pair.id].columns;
            if found.on_delete == OnDelete::SetNull && !found.columns.iter().all(|&column| columns[column].nullable) {
                found.on_delete = OnDelete::NoAction;
            }
            match declared.and_then(|id| comparison.association(id)) {
                Some(association) => adopted.actions.push((association, found.on_delete, found.deferrable)),
                None => adopted.references.push((found, targets)),
            }
        }
    }
    adopted
}

/// Columns of a stored table as those of the entity that is spread over it.
fn in_entity(comparison: &Comparison<'_>, table: TableId, columns: Vec<usize>) -> (TableId, Vec<usize>) {
    let entities = comparison.mapping.entities.iter_enumerated();
    let mut parts = entities
        .flat_map(|(entity, map)| map.spread.iter().flat_map(|spread| &spread.parts).map(move |part| (entity, part)));
    match parts.find(|(_, part)| part.table == table) {
        Some((entity, part)) => (entity.table(), columns.into_iter().map(|column| part.columns[column]).collect()),
        None => (table, columns),
    }
}
