//! Adds the constraints that the database has and the model does not declare.

use super::Builder;
use crate::model::{ForeignKey, ForeignKeyId, OnDelete, TableId};

/// The numbers are those of a mapping of the same model, which is built the same way each time.
#[derive(Default)]
pub(crate) struct Adopted {
    pub(crate) keys: Vec<(TableId, Vec<usize>)>,
    /// The action of a reference's constraint, and whether it is deferrable.
    pub(crate) actions: Vec<(ForeignKeyId, OnDelete, bool)>,
    /// Constraints between plain columns of stored tables, each with the columns that it references.
    pub(crate) references: Vec<(ForeignKey, Vec<usize>)>,
}

impl Builder {
    pub(super) fn adopt_keys(&mut self, adopted: &Adopted) {
        for (table, columns) in &adopted.keys {
            let keys = &mut self.schema().tables[*table].keys;
            keys.extend(Some(columns.clone()).filter(|columns| !keys.contains(columns)));
            if self.has_entity(*table) {
                self.always_fetch_keys(table.entity());
            }
        }
        for &(id, on_delete, deferrable) in &adopted.actions {
            let foreign_key = &mut self.schema().foreign_keys[id];
            (foreign_key.constrained, foreign_key.on_delete, foreign_key.deferrable) = (true, on_delete, deferrable);
        }
    }

    /// Only the planner sees these, since no field stands for them.
    pub(super) fn adopt_references(&mut self, adopted: &Adopted) {
        for (foreign_key, targets) in &adopted.references {
            let arrange = |key: &Vec<usize>| -> Option<Vec<usize>> {
                let own = |part: &usize| Some(foreign_key.columns[targets.iter().position(|target| target == part)?]);
                key.iter().map(own).collect::<Option<Vec<usize>>>().filter(|columns| columns.len() == targets.len())
            };
            let keys = self.mapping.stored.tables[foreign_key.target].keys.iter();
            if let Some((key, columns)) = keys.enumerate().find_map(|(key, columns)| Some((key, arrange(columns)?))) {
                self.mapping.stored.add_foreign_key(ForeignKey { key, columns, ..foreign_key.clone() });
            }
        }
    }
}
