//! Divides a batch of the plan into writes: rows that one statement can serve.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};

use indexmap::IndexMap;

use super::parameter_rows::{Entry, ParameterRows};
use super::{Dialect, Engine, Write, spelling};
use crate::error::{Error, Result};
use crate::model::{Cell, Change, ExtraGuard, GuardKind, Kind, PRIMARY, Schema, Table};
use crate::plan::{Batch, Plan, Problem, Step};
use crate::value::{Key, Value, push_with};

const MYSQL_PARAMETERS: usize = 65_535;

/// SQLite gets a statement for each set of changed columns, up to this many.
const MOST_SHAPES: usize = 4;

/// Gives the values of generated keys and of temporary values.
pub(crate) type Resolver<'a> = &'a (dyn Fn(&Cell) -> Option<Value> + Sync);

/// What rows must have in common to share a statement.
#[derive(Clone, Default, Eq)]
struct Shape {
    key: Vec<usize>,
    reset: Vec<usize>,
    set: Vec<usize>,
    guard: Vec<usize>,
    optional: bool,
    extra_guard: Option<GuardKind>,
}

/// Lists are compared by their items: `memcmp` of two empty ones takes a hundred times as long on some processors.
impl PartialEq for Shape {
    fn eq(&self, other: &Self) -> bool {
        let same = |one: &[usize], other: &[usize]| {
            one.len() == other.len() && one.iter().zip(other).all(|(one, other)| one == other)
        };
        same(&self.set, &other.set)
            && same(&self.guard, &other.guard)
            && same(&self.key, &other.key)
            && same(&self.reset, &other.reset)
            && self.optional == other.optional
            && self.extra_guard == other.extra_guard
    }
}

impl Hash for Shape {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.set, &self.guard).hash(state);
    }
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
    plan: &'a Plan,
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
            let last = items.last().map(|item: &Item<'_>| item.shape).filter(|&last| shapes.keys()[last] == shape);
            let index =
                last.or_else(|| shapes.get_index_of(&shape)).unwrap_or_else(|| shapes.insert_full(shape.clone(), ()).0);
            push_with(&mut items, || Item { step, change, after: after.unwrap_or_default(), shape: index });
        }
    }
    let shapes: Vec<Shape> = shapes.into_keys().collect();
    let merges =
        batch.kind == Kind::Update && (dialect.engine != Engine::Sqlite || batch.ordered || shapes.len() > MOST_SHAPES);
    // SQLite miscounts the references to a self-referencing row if its key is assigned, even to the value that it has.
    let targets =
        table.referenced_by.iter().flat_map(|&id| problem.schema.target_columns(&problem.schema.foreign_keys[id]));
    let mut delicate: Vec<usize> = targets.copied().filter(|_| dialect.engine == Engine::Sqlite).collect();
    // A session may refuse a zero date even where a row only keeps it.
    delicate.extend((0..table.columns.len()).filter(|&column| table.columns[column].storage.zero_date));
    let alike = |one: &Shape, other: &Shape| {
        one.reset == other.reset && delicate.iter().all(|column| one.set.contains(column) == other.set.contains(column))
    };
    let family = |shape: usize| shapes.iter().position(|other| merges && alike(other, &shapes[shape])).unwrap_or(shape);
    let families: Vec<usize> = (0..shapes.len()).map(family).collect();
    if !batch.ordered && shapes.len() > 1 {
        // Given keys go before generated ones, which then cannot collide with them.
        let generates = |item: &Item<'_>| {
            batch.kind == Kind::Insert
                && table.generated_key().is_some_and(|key| !shapes[item.shape].set.contains(&key))
        };
        items.sort_by_cached_key(|item| (generates(item), families[item.shape]));
    }

    let mut writes = Vec::new();
    for run in items.chunk_by(|left, right| families[left.shape] == families[right.shape]) {
        let packs = if batch.kind == Kind::Insert { dialect.atomic_statements } else { !batch.ordered };
        let short_cuts = dialect.short_cuts;
        let empty = Write { packs, short_cuts, ..Write::new(problem.schema, table, batch.kind, &shapes, run) };
        let mut cells = ParameterRows::with_capacity(empty.width(), run.len());
        let (generated, mut numbers) = (empty.generated_key(), Vec::new());
        for item in run {
            numbers.extend(
                generated.map(|key| if let Cell::Pending { row, .. } = item.after[key] { Some(row) } else { None }),
            );
            let row = empty.row(item, &shapes[item.shape], resolve, &mut cells);
            row.map_err(|error| error.context(item.change.describe(problem.schema)))?;
        }
        for (range, rows) in cells.chunks(dialect.batch_bytes, empty.most_rows(dialect.engine)) {
            let numbers = numbers.get(range.clone()).unwrap_or_default().to_vec();
            writes.push(Write {
                steps: run[range].iter().map(|item| item.step).collect(),
                numbers,
                rows,
                ..empty.clone()
            });
        }
    }
    Ok(writes)
}

/// The writes that insert `rows`, or update the stored rows that have their values of the unique key beside them.
pub(crate) fn upserts<'a>(
    dialect: &Dialect,
    schema: &'a Schema,
    table: &'a Table,
    rows: &'a [(Vec<Cell>, Option<usize>)],
) -> Result<Vec<Write<'a>>> {
    let mut shapes: IndexMap<(Vec<usize>, Option<usize>), Vec<Entry<'a>>> = IndexMap::new();
    for (row, key) in rows {
        let given = || row.iter().enumerate().filter_map(|(column, cell)| Some((column, cell.value()?)));
        let entries = shapes.entry((given().map(|(column, _)| column).collect(), *key)).or_default();
        let name_row = |error: Error| {
            let named = &table.keys[key.unwrap_or(PRIMARY)];
            let values = named.iter().map(|&column| row[column].value().cloned().unwrap_or_default());
            error.context(format!("{} {}", table.label, Key::new(values.collect())))
        };
        for (column, value) in given() {
            entries.push(Some(table.columns[column].fit(Cow::Borrowed(value)).map_err(name_row)?));
        }
    }
    let mut writes = Vec::new();
    for ((set, upsert), entries) in shapes {
        if let Some(key) = upsert {
            spelling::check_upsert(dialect.engine, table, key)?;
        }
        let none = Vec::new;
        let empty = Write {
            schema,
            table,
            kind: Kind::Insert,
            key: none(),
            set,
            reset: none(),
            guard: none(),
            optional: false,
            extra_guard: None,
            upsert,
            packs: false,
            short_cuts: false,
            is_mixed: false,
            rows: ParameterRows::default(),
            steps: Vec::new(),
            numbers: Vec::new(),
        };
        let mut cells = ParameterRows::with_capacity(empty.width(), entries.len() / empty.width().max(1));
        entries.into_iter().for_each(|entry| cells.push(entry));
        let chunks = cells.chunks(dialect.batch_bytes, empty.most_rows(dialect.engine));
        writes.extend(chunks.into_iter().map(|(_, rows)| Write { rows, ..empty.clone() }));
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
        self.extra_guard = None;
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
        self.key.extend(table.primary_key().iter().filter(|&&column| !matches!(before[column], Cell::Unknown)));
        let Some(old) = change.old.as_deref().filter(|_| step.first) else { return };
        let changed = |&column: &usize| change.new.as_ref().is_some_and(|new| new[column] != old[column]);
        match table.version {
            Some(version) => self.guard.push(version),
            None if change.new.is_none() => self.guard.extend(&table.indicators),
            None => {
                self.guard.extend((0..old.len()).filter(|column| changed(column) || table.indicators.contains(column)))
            }
        }
        self.guard.extend(table.discriminator.filter(|_| after.is_none() && table.version.is_none()));
        self.guard.retain(|&column| old[column].value().is_some());
        if let Some(extra) = &change.guard {
            self.add_guard(extra, old, after);
        }
    }

    #[inline]
    fn add_guard(&mut self, extra: &ExtraGuard, old: &[Cell], after: Option<&[Cell]>) {
        self.extra_guard = Some(extra.kind);
        for &column in extra.columns.iter().filter(|&&column| old[column].value().is_some()) {
            if !self.guard.contains(&column) {
                self.guard.push(column);
            }
        }
        // A guard needs a statement, so one column is given the value that it has.
        if let Some(after) = after.filter(|_| self.set.is_empty() && self.reset.is_empty()) {
            self.set.extend(
                self.guard.iter().find(|&&column| !self.key.contains(&column) && after[column].value().is_some()),
            );
        }
    }
}

impl<'a> Write<'a> {
    /// A write with no rows yet, whose columns are the union of those of `items`.
    fn new(schema: &'a Schema, table: &'a Table, kind: Kind, shapes: &[Shape], items: &[Item<'_>]) -> Self {
        let mut used = vec![false; shapes.len()];
        items.iter().for_each(|item| used[item.shape] = true);
        let union = |part: fn(&Shape) -> &Vec<usize>| -> Vec<usize> {
            let present = shapes.iter().zip(&used).filter(|(_, used)| **used).flat_map(|(shape, _)| part(shape));
            present.copied().collect::<std::collections::BTreeSet<usize>>().into_iter().collect()
        };
        let Shape { key, reset, optional, extra_guard, .. } = shapes[items[0].shape].clone();
        let (set, guard) = (union(|shape| &shape.set), union(|shape| &shape.guard));
        Self {
            schema,
            table,
            kind,
            key,
            set,
            reset,
            guard,
            optional,
            extra_guard,
            upsert: None,
            packs: false,
            short_cuts: false,
            is_mixed: used.iter().filter(|&&used| used).count() > 1,
            rows: ParameterRows::default(),
            steps: Vec::new(),
            numbers: Vec::new(),
        }
    }

    fn width(&self) -> usize {
        self.key.len() + self.set.len() + self.guard.len()
    }

    fn row(&self, item: &Item<'a>, shape: &Shape, resolve: Resolver<'_>, out: &mut ParameterRows<'a>) -> Result<()> {
        let value =
            |cell: &'a Cell| cell.value().map_or_else(|| Cow::Owned(resolve(cell).unwrap_or_default()), Cow::Borrowed);
        let put = |cell: &'a Cell, out: &mut ParameterRows<'a>| match cell {
            Cell::Value(value) => out.borrow(value),
            _ => out.push(Some(value(cell))),
        };
        let known = item.change.row();
        self.key.iter().for_each(|&column| put(&known[column], out));
        for &column in &self.set {
            let described = &self.table.columns[column];
            match &item.after[column] {
                _ if shape.set.len() != self.set.len() && !shape.set.contains(&column) => out.push(None),
                Cell::Value(value) if self.short_cuts && described.storage.plainly_takes(value) => out.borrow(value),
                cell => match cell.is_pending().then(|| resolve(cell)) {
                    Some(Some(Value::Int(key)))
                        if self.short_cuts && described.storage.plainly_takes(&Value::Int(key)) =>
                    {
                        out.number(key)
                    }
                    _ => out.push(Some(described.fit(value(cell))?)),
                },
            }
        }
        for column in &self.guard {
            let applies = shape.guard.len() == self.guard.len() || shape.guard.contains(column);
            if applies { put(&known[*column], out) } else { out.push(None) }
        }
        Ok(())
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
