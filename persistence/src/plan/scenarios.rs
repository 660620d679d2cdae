//! Large sets of changes in known shapes, for the planner's tests and its benchmark.

use super::{Capabilities, Cell, Change, Knowledge, Outcome, Problem, plan};
use crate::model::{Column, ForeignKey, OnDelete, PRIMARY, Schema, Table};
use crate::value::{SqlType, Value};

/// The column that holds the reference, in every table here.
pub(super) const REFERENCE: usize = 1;

#[doc(hidden)]
#[derive(Default)]
pub struct Scenario {
    pub(super) schema: Schema,
    pub(super) changes: Vec<Change>,
    pub(super) engine: Capabilities,
    pub(super) knowledge: Knowledge,
}

pub(super) fn int(number: usize) -> Cell {
    Cell::Value(Value::Int(number as i64))
}

impl Scenario {
    /// Tables with a key, a reference and a code. Each entry gives the target of the reference, and whether it is
    /// nullable.
    pub(super) fn new(references: &[Option<(usize, bool)>]) -> Self {
        let mut scenario = Self::default();
        for (index, reference) in references.iter().enumerate() {
            let mut columns =
                ["id", "reference", "code"].map(|name| Column::new(name.to_owned(), SqlType::BigInt)).to_vec();
            columns[REFERENCE].nullable = reference.is_none_or(|(_, nullable)| nullable);
            let name = format!("T{index}");
            scenario.schema.tables.push(Table {
                label: name.clone(),
                name,
                columns,
                keys: vec![vec![0]],
                ..Table::default()
            });
        }
        for (table, (target, _)) in
            references.iter().enumerate().filter_map(|(table, reference)| Some((table, (*reference)?)))
        {
            let (columns, label) = (vec![REFERENCE], format!("T{table}.reference"));
            let on_delete = OnDelete::NoAction;
            scenario.schema.add_foreign_key(ForeignKey {
                table: table.into(),
                columns,
                target: target.into(),
                key: PRIMARY,
                on_delete,
                constrained: true,
                deferrable: false,
                emulated: false,
                advisory: false,
                label,
            });
        }
        scenario
    }

    pub(super) fn insert(&mut self, table: usize, key: usize, reference: Cell) {
        self.changes.push(Change::new(table.into(), None, Some(vec![int(key), reference, int(key)])));
    }

    pub(super) fn delete(&mut self, table: usize, key: usize, reference: Cell) {
        self.changes.push(Change::new(table.into(), Some(vec![int(key), reference, int(key)]), None));
    }

    pub(super) fn update(&mut self, table: usize, key: usize, column: usize, old: Cell, new: Cell) {
        let row = |cell: Cell| {
            let mut row = vec![int(key), Cell::NULL, int(key)];
            row[column] = cell;
            Some(row)
        };
        self.changes.push(Change::new(table.into(), row(old), row(new)));
    }

    pub(super) fn problem(&self) -> Problem<'_> {
        Problem { schema: &self.schema, changes: &self.changes, engine: &self.engine, knowledge: &self.knowledge }
    }

    /// New parents with nine new children each, the children first.
    pub fn wide(operations: usize) -> Self {
        let mut scenario = Self::new(&[None, Some((0, false))]);
        for parent in 0..operations / 10 {
            (0..9).for_each(|child| scenario.insert(1, parent * 9 + child, int(parent)));
            scenario.insert(0, parent, Cell::NULL);
        }
        scenario
    }

    /// New rows that each reference the next.
    pub fn chain(operations: usize) -> Self {
        let mut scenario = Self::new(&[Some((0, true))]);
        (0..operations).for_each(|row| scenario.insert(0, row, int(row + 1)));
        scenario
    }

    /// Pairs of new rows that reference each other, one of them through a nullable column.
    pub fn small_cycles(operations: usize) -> Self {
        let mut scenario = Self::new(&[Some((1, true)), Some((0, false))]);
        (0..operations).for_each(|row| scenario.insert(row % 2, row / 2, int(row / 2)));
        scenario
    }

    /// Updates whose old reference is unknown, beside deletes from the table that it leads to.
    pub fn updates_beside_deletes(operations: usize) -> Self {
        let mut scenario = Self::new(&[None, Some((0, true))]);
        for row in 0..operations / 2 {
            scenario.delete(0, row, Cell::NULL);
            scenario.update(1, row, REFERENCE, Cell::Unknown, Cell::NULL);
        }
        scenario
    }

    /// Plans the changes, and returns the number of batches.
    pub fn batches(&self) -> Option<usize> {
        if let Ok(Outcome::Ready(plan)) = plan(self.problem()) { Some(plan.batches.len()) } else { None }
    }
}
