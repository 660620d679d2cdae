//! Divides a batch of the plan into writes: rows that one statement can serve.

use indexmap::IndexMap;

use super::{Dialect, Engine, Write, chunks};
use crate::error::Result;
use crate::model::{Column, Table};
use crate::plan::{Batch, Cell, Change, Kind, Plan, Problem, Step};
use crate::value::{Value, ValueRef};

const MYSQL_PARAMETERS: usize = 65_535;

/// SQLite gets a statement for each set of changed columns, up to this many.
const MOST_SHAPES: usize = 4;

/// Gives the values of generated keys and of temporary values.
pub(crate) type Resolver<'a> = &'a (dyn Fn(&Cell) -> Option<Value> + Sync);

/// What rows must have in common to share a statement.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Shape {
    key: Vec<usize>,
    reset: Vec<usize>,
    set: Vec<usize>,
    guard: Vec<usize>,
    optional: bool,
}

struct Item<'a> {
    step: Step,
    change: &'a Change,
    after: &'a [Cell],
    shape: usize,
}

pub(crate) fn writes<'a>(
    dialect: &Dialect,
    problem: Problem<'a>,
    plan: &Plan,
    batch: &Batch,
    resolve: Resolver<'_>,
) -> Result<Vec<Write<'a>>> {
    let table = &problem.schema.tables[batch.table];
    let (mut shapes, mut shape) = (IndexMap::<Shape, (), foldhash::fast::RandomState>::default(), Shape::default());
    let mut items = Vec::with_capacity(batch.steps.len());
    for step in plan.steps(batch) {
        let (change, (before, after)) =
            (&problem.changes[step.change as usize], plan.splits.rows(problem.changes, step));
        shape.describe(table, change, step, (before, after), resolve);
        if batch.kind != Kind::Update || !shape.set.is_empty() || !shape.reset.is_empty() {
            let index = shapes.get_index_of(&shape).unwrap_or_else(|| shapes.insert_full(shape.clone(), ()).0);
            items.push(Item { step, change, after: after.unwrap_or_default(), shape: index });
        }
    }
    let shapes: Vec<Shape> = shapes.into_keys().collect();
    let merges =
        batch.kind == Kind::Update && (dialect.engine != Engine::Sqlite || batch.ordered || shapes.len() > MOST_SHAPES);
    // SQLite miscounts the references to a self-referencing row if its key is assigned, even to the value that it has.
    let targets =
        table.referenced_by.iter().flat_map(|&id| problem.schema.target_columns(&problem.schema.foreign_keys[id]));
    let delicate: Vec<usize> = targets.copied().filter(|_| dialect.engine == Engine::Sqlite).collect();
    let alike = |one: &Shape, other: &Shape| {
        one.reset == other.reset && delicate.iter().all(|column| one.set.contains(column) == other.set.contains(column))
    };
    let family = |shape: usize| shapes.iter().position(|other| merges && alike(other, &shapes[shape])).unwrap_or(shape);
    let families: Vec<usize> = (0..shapes.len()).map(family).collect();
    if !batch.ordered {
        // Given keys go before generated ones, which then cannot collide with them.
        let generates = |item: &Item<'_>| {
            batch.kind == Kind::Insert
                && table.generated_key().is_some_and(|key| !shapes[item.shape].set.contains(&key))
        };
        items.sort_by_cached_key(|item| (generates(item), families[item.shape]));
    }

    let mut writes = Vec::new();
    for run in items.chunk_by(|left, right| families[left.shape] == families[right.shape]) {
        let empty = Write::new(table, batch.kind, &shapes, run);
        let rows = run.iter().map(|item| {
            let row = empty.row(dialect.engine, item, &shapes[item.shape], resolve);
            Ok((item.step, row.map_err(|error| error.context(item.change.describe(problem.schema)))?))
        });
        let size = |(_, row): &(Step, Vec<Option<Value>>)| {
            row.iter().map(|value| value.as_ref().map_or(8, Value::wire_size)).sum()
        };
        for chunk in
            chunks(rows.collect::<Result<Vec<_>>>()?, dialect.batch_bytes, empty.most_rows(dialect.engine), size)
        {
            let (steps, rows) = chunk.into_iter().unzip();
            writes.push(Write { steps, rows, ..empty.clone() });
        }
    }
    Ok(writes)
}

/// The writes that insert `rows`, or update those that have their values of the unique key `key`.
pub(crate) fn upserts<'a>(
    dialect: &Dialect,
    table: &'a Table,
    key: usize,
    rows: Vec<Vec<Cell>>,
) -> Result<Vec<Write<'a>>> {
    let mut shapes: IndexMap<Vec<usize>, Vec<Vec<Option<Value>>>> = IndexMap::new();
    for row in rows {
        let given = || row.iter().enumerate().filter_map(|(column, cell)| Some((column, cell.value()?)));
        let values =
            given().map(|(column, value)| fit(dialect.engine, &table.columns[column], value.clone()).map(Some));
        shapes.entry(given().map(|(column, _)| column).collect()).or_default().push(values.collect::<Result<_>>()?);
    }
    let mut writes = Vec::new();
    for (set, rows) in shapes {
        let none = Vec::new;
        let empty = Write {
            table,
            kind: Kind::Insert,
            key: none(),
            set,
            reset: none(),
            guard: none(),
            optional: false,
            upsert: Some(key),
            rows: Vec::new(),
            steps: Vec::new(),
        };
        let chunks = chunks(rows, dialect.batch_bytes, empty.most_rows(dialect.engine), |row| {
            row.iter().flatten().map(Value::wire_size).sum()
        });
        writes.extend(chunks.into_iter().map(|rows| Write { rows, ..empty.clone() }));
    }
    Ok(writes)
}

impl Shape {
    fn describe(
        &mut self,
        table: &Table,
        change: &Change,
        step: Step,
        rows: (Option<&[Cell]>, Option<&[Cell]>),
        resolve: Resolver<'_>,
    ) {
        [&mut self.key, &mut self.reset, &mut self.set, &mut self.guard].into_iter().for_each(Vec::clear);
        self.optional = change.optional;
        let (before, after) = rows;
        for (column, cell) in after.unwrap_or_default().iter().enumerate() {
            match (before, cell) {
                (Some(before), _) if before[column] == *cell => {}
                (Some(_), Cell::Default) => self.reset.push(column),
                (_, Cell::Default | Cell::Unknown) => {}
                (None, Cell::Pending { .. }) if table.columns[column].generated && resolve(cell).is_none() => {}
                _ => self.set.push(column),
            }
        }
        let Some(before) = before else { return };
        self.key.extend(table.primary_key().iter().filter(|&&column| before[column] != Cell::Unknown));
        let Some(old) = change.old.as_deref().filter(|_| step.first) else { return };
        let changed = |&column: &usize| change.new.as_ref().is_some_and(|new| new[column] != old[column]);
        match table.version {
            Some(version) => self.guard.push(version),
            None => {
                self.guard.extend((0..old.len()).filter(|column| changed(column) || table.indicators.contains(column)))
            }
        }
        self.guard.extend(table.discriminator.filter(|_| after.is_none() && table.version.is_none()));
        self.guard.retain(|&column| old[column].value().is_some());
    }
}

impl<'a> Write<'a> {
    /// A write with no rows yet, whose columns are the union of those of `items`.
    fn new(table: &'a Table, kind: Kind, shapes: &[Shape], items: &[Item<'_>]) -> Self {
        let mut used = vec![false; shapes.len()];
        items.iter().for_each(|item| used[item.shape] = true);
        let union = |part: fn(&Shape) -> &Vec<usize>| -> Vec<usize> {
            let present = shapes.iter().zip(&used).filter(|(_, used)| **used).flat_map(|(shape, _)| part(shape));
            present.copied().collect::<std::collections::BTreeSet<usize>>().into_iter().collect()
        };
        let Shape { key, reset, optional, .. } = shapes[items[0].shape].clone();
        let (set, guard) = (union(|shape| &shape.set), union(|shape| &shape.guard));
        Self { table, kind, key, set, reset, guard, optional, upsert: None, rows: Vec::new(), steps: Vec::new() }
    }

    fn row(&self, engine: Engine, item: &Item<'_>, shape: &Shape, resolve: Resolver<'_>) -> Result<Vec<Option<Value>>> {
        let value = |cell: &Cell| cell.value().cloned().or_else(|| resolve(cell)).unwrap_or_default();
        let known = item.change.row();
        let mut row = Vec::with_capacity(self.key.len() + self.set.len() + self.guard.len());
        row.extend(self.key.iter().map(|&column| Some(value(&known[column]))));
        for &column in &self.set {
            let wanted = shape.set.len() == self.set.len() || shape.set.contains(&column);
            row.push(wanted.then(|| fit(engine, &self.table.columns[column], value(&item.after[column]))).transpose()?);
        }
        row.extend(self.guard.iter().map(|column| shape.guard.contains(column).then(|| value(&known[*column]))));
        Ok(row)
    }

    fn most_rows(&self, engine: Engine) -> usize {
        let key = self.generated_key().map(|key| &self.table.columns[key].storage);
        match engine {
            Engine::Sqlite => usize::MAX,
            // Keys are matched to rows by their rising order, so those that have none are generated one at a time.
            _ if key.is_some_and(|storage| !storage.counts) => 1,
            Engine::MySql | Engine::MariaDb if self.kind == Kind::Insert => MYSQL_PARAMETERS / self.set.len().max(1),
            _ => usize::MAX,
        }
    }
}

/// `value` as its column takes it. Engines would store some misfits as something else, so they are refused here.
pub(super) fn fit(engine: Engine, column: &Column, value: Value) -> Result<Value> {
    let value = column.storage.encode(value);
    let storable = match value.as_ref() {
        ValueRef::Float(number) => {
            number.is_finite() || engine == Engine::Postgres || engine == Engine::Sqlite && !number.is_nan()
        }
        ValueRef::Text(text) => engine != Engine::Postgres || !text.contains('\0'),
        _ => true,
    };
    match storable && column.storage.holds(&value) {
        true => Ok(value),
        false => Err(value.as_ref().mismatch(&format!("the column `{}`", column.name))),
    }
}
