//! Derives the weighted edges from what each step does to keys and references.
//!
//! Every step mentions the key values that it gives up, takes, starts to reference or stops referencing. Sorting the
//! mentions brings those of one value together, and each such group yields its edges with no look-up.

use std::cmp::Ordering;
use std::hash::{BuildHasher, Hash, Hasher};
use std::num::NonZeroU64;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use typed_index_collections::TiVec;

use super::hubs::{Hub, Hubs};
use super::{Cell, Kind, Problem, Remedy, Splits, Stage, Step};
use crate::model::{ForeignKeyId, OnDelete, PRIMARY, Schema, TableId};
use crate::value::Value;

/// Why one vertex goes before another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// The second starts to reference what the first writes.
    Needs(ForeignKeyId),
    /// The same, where a delete would cascade to the second if it came early.
    NeedsReplacement(ForeignKeyId),
    /// The first stops referencing what the second removes.
    Releases(ForeignKeyId),
    /// The first frees a value of this unique key, and the second takes it.
    Frees(u32),
    /// One end is a hub.
    Possible,
    /// Both are steps of one change.
    Sequence,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Edge {
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) reason: Reason,
    /// 4 and 3 for a known reference, 2 and 1 for a possible one; the even ones are under a constraint.
    pub(crate) weight: u8,
    /// How it was given up, if it closed a cycle.
    pub(crate) broken: Option<Remedy>,
}

/// The vertices are the steps, then the hubs.
#[derive(Debug)]
pub(crate) struct DependencyGraph {
    pub(crate) steps: Vec<Step>,
    pub(super) hubs: Vec<Hub>,
    pub(crate) edges: Vec<Edge>,
    /// For each step, a number that sorts as its row's primary key does, if there is one.
    pub(super) places: Vec<Option<NonZeroU64>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Withdraws,
    Provides,
    Releases,
    Needs,
}

#[derive(Clone, Copy)]
struct Mention {
    /// The value itself if it is one integer, and otherwise its hash with the `HASHED` bit.
    print: u64,
    step: u32,
    /// The foreign key that releases or needs the value. It takes three bytes so that a mention takes sixteen.
    via: [u8; 3],
    part: Part,
}

const HASHED: u64 = 1 << 63;
const PENDING: u64 = 1 << 62;

struct Builder<'a> {
    problem: Problem<'a>,
    splits: &'a Splits,
    steps: &'a [Step],
    /// For each table and key.
    mentions: TiVec<TableId, Vec<Vec<Mention>>>,
    /// For each table, whether it has inserts, updates and deletes.
    activity: TiVec<TableId, [bool; 3]>,
    hubs: Hubs,
    edges: Vec<Edge>,
    places: Vec<Option<NonZeroU64>>,
}

impl DependencyGraph {
    pub(super) fn of(problem: Problem<'_>, splits: &Splits) -> Self {
        let steps = splits.steps(problem.changes);
        let tables = &problem.schema.tables;
        let mut activity = problem.schema.for_each_table([false; 3]);
        problem.changes.iter().for_each(|change| activity[change.table][change.kind() as usize] = true);
        let mentions = tables.iter().map(|table| vec![Vec::new(); table.keys.len()]).collect();
        let (edges, places) = (Vec::with_capacity(steps.len()), Vec::with_capacity(steps.len()));
        let mut builder =
            Builder { problem, splits, steps: &steps, mentions, activity, hubs: Hubs::default(), edges, places };

        (0..steps.len() as u32).for_each(|step| builder.mention(step));
        for (table, keys) in std::mem::take(&mut builder.mentions).into_iter_enumerated() {
            for (key, mentions) in keys.into_iter().enumerate().filter(|(_, mentions)| !mentions.is_empty()) {
                builder.connect(table, key, mentions);
            }
        }
        let Builder { hubs, mut edges, places, .. } = builder;
        let hubs = hubs.connect(problem, steps.len(), &mut edges);
        Self { steps, hubs, edges, places }
    }

    pub(crate) fn vertices(&self) -> usize {
        self.steps.len() + self.hubs.len()
    }

    /// A vertex in words, such as `insert Book 7`.
    pub(crate) fn describe(&self, problem: Problem<'_>, vertex: u32) -> String {
        let Some(step) = self.steps.get(vertex as usize) else {
            return self.hubs[vertex as usize - self.steps.len()].describe(problem.schema);
        };
        let change = &problem.changes[step.change as usize];
        let verb = match step.stage {
            Stage::Release => "clear",
            Stage::Park => "park",
            Stage::Main => change.kind().verb(),
            Stage::Complete => "complete",
        };
        format!("{verb} {}", change.describe(problem.schema))
    }

    /// The reason of an edge in words.
    pub(crate) fn justify(&self, problem: Problem<'_>, edge: &Edge) -> String {
        let schema: &Schema = problem.schema;
        match edge.reason {
            Reason::Needs(id) | Reason::NeedsReplacement(id) | Reason::Releases(id) => {
                schema.foreign_keys[id].label.clone()
            }
            Reason::Frees(key) => {
                let table = &schema.tables[problem.changes[self.steps[edge.from as usize].change as usize].table];
                format!("unique {}", table.column_names(&table.keys[key as usize]))
            }
            Reason::Possible => "possible".to_owned(),
            Reason::Sequence => "same row".to_owned(),
        }
    }
}

impl Edge {
    pub(super) fn new(from: u32, to: u32, reason: Reason, weight: u8) -> Self {
        Self { from, to, reason, weight, broken: None }
    }
}

#[inline]
fn plain_print(cell: &Cell) -> Option<u64> {
    match *cell {
        Cell::Value(Value::Int(number)) if number.cast_unsigned() < PENDING => Some(number.cast_unsigned()),
        Cell::Pending { row, .. } => Some(PENDING | u64::from(row)),
        _ => None,
    }
}

/// `None` if the columns hold no one value.
fn print(row: &[Cell], columns: &[usize]) -> Option<u64> {
    if let Some(print) = plain_print(&row[*columns.first()?]).filter(|_| columns.len() == 1) {
        return Some(print);
    }
    let mut hasher = FixedState::default().build_hasher();
    columns.iter().for_each(|&column| row[column].hash(&mut hasher));
    columns.iter().all(|&column| row[column].is_definite()).then(|| HASHED | hasher.finish())
}

impl Mention {
    #[inline(always)]
    fn new(row: &[Cell], columns: &[usize], part: Part, step: u32, via: ForeignKeyId) -> Option<Self> {
        let [low, middle, high, _] = (usize::from(via) as u32).to_le_bytes();
        Some(Self { print: print(row, columns)?, step, via: [low, middle, high], part })
    }

    fn via(&self) -> ForeignKeyId {
        let [low, middle, high] = self.via;
        ForeignKeyId::from(u32::from_le_bytes([low, middle, high, 0]) as usize)
    }
}

fn differs(before: Option<&[Cell]>, after: Option<&[Cell]>, columns: &[usize]) -> bool {
    before.zip(after).is_none_or(|(before, after)| columns.iter().any(|&column| before[column] != after[column]))
}

/// Whether the columns may hold a value, though it is not known which.
fn is_unknown(row: &[Cell], columns: &[usize]) -> bool {
    columns.iter().any(|&column| matches!(row[column], Cell::Unknown | Cell::Default))
        && !columns.iter().any(|&column| row[column].is_null())
}

impl<'a> Builder<'a> {
    fn rows(&self, step: u32) -> (Option<&'a [Cell]>, Option<&'a [Cell]>) {
        self.splits.rows(self.problem.changes, self.steps[step as usize])
    }

    /// Whether any change could add (`Kind::Insert`) or remove (`Kind::Delete`) a value of the key.
    fn is_active(&self, table: TableId, key: usize, kind: Kind) -> bool {
        self.activity[table][kind as usize] || key != PRIMARY && self.activity[table][Kind::Update as usize]
    }

    fn mention(&mut self, at: u32) {
        let (schema, step) = (self.problem.schema, self.steps[at as usize]);
        let change = &self.problem.changes[step.change as usize];
        let (table, (before, after)) = (&schema.tables[change.table], self.rows(at));
        let print = if let &[column] = table.primary_key() { plain_print(&change.row()[column]) } else { None };
        self.places.push(print.and_then(|print| NonZeroU64::new(print + 1)));
        if !step.first {
            self.edges.push(Edge::new(at - 1, at, Reason::Sequence, 4));
        }
        if after.is_none() {
            self.hubs.deletes(change.table, at);
        }
        for (key, columns) in table.keys.iter().enumerate().filter(|(_, columns)| differs(before, after, columns)) {
            let wanted = |other: Kind| !table.referenced_by.is_empty() || self.is_active(change.table, key, other);
            let (withdraws, provides) = (wanted(Kind::Insert), wanted(Kind::Delete));
            let mentions = &mut self.mentions[change.table][key];
            if let Some(row) = before {
                mentions.extend(
                    withdraws
                        .then(|| Mention::new(row, columns, Part::Withdraws, at, ForeignKeyId::default()))
                        .flatten(),
                );
                if is_unknown(row, columns) {
                    self.hubs.produce(Hub::Unique(change.table, key), at);
                }
            }
            if let Some(row) = after {
                mentions.extend(
                    provides.then(|| Mention::new(row, columns, Part::Provides, at, ForeignKeyId::default())).flatten(),
                );
                // A key that is yet to be generated was never anyone else's.
                if !columns.iter().any(|&column| row[column].is_null() || row[column].is_pending()) {
                    self.hubs.takes(self.problem, change.table, key, at);
                }
            }
        }
        for &id in &table.foreign_keys {
            if differs(before, after, &schema.foreign_keys[id].columns)
                || change.rebound.contains(&id) && step.stage == Stage::Main
            {
                self.mention_reference(at, id, before, after);
            }
        }
    }

    fn mention_reference(&mut self, at: u32, id: ForeignKeyId, before: Option<&[Cell]>, after: Option<&[Cell]>) {
        let foreign_key = &self.problem.schema.foreign_keys[id];
        let (target, key, columns) = (foreign_key.target, foreign_key.key, &foreign_key.columns);
        if before.is_some_and(|row| is_unknown(row, columns)) {
            self.hubs.produce(Hub::Referenced(target, foreign_key.constrained), at);
        }
        for (row, part, kind) in [(before, Part::Releases, Kind::Delete), (after, Part::Needs, Kind::Insert)] {
            if let Some(row) = row.filter(|_| self.is_active(target, key, kind)) {
                self.mentions[target][key].extend(Mention::new(row, columns, part, at, id));
            }
        }
    }

    fn cells(&self, table: TableId, key: usize, mention: &Mention) -> impl Iterator<Item = &'a Cell> + use<'a> {
        let (schema, (before, after)) = (self.problem.schema, self.rows(mention.step));
        let row =
            if matches!(mention.part, Part::Withdraws | Part::Releases) { before } else { after }.unwrap_or_default();
        let columns = match mention.part {
            Part::Withdraws | Part::Provides => &schema.tables[table].keys[key],
            Part::Releases | Part::Needs => &schema.foreign_keys[mention.via()].columns,
        };
        columns.iter().map(move |&column| &row[column])
    }

    fn compare(&self, table: TableId, key: usize, left: &Mention, right: &Mention) -> Ordering {
        left.print.cmp(&right.print).then_with(|| {
            let pairs = (left.print >= HASHED).then(|| self.cells(table, key, left).zip(self.cells(table, key, right)));
            let mut orders = pairs.into_iter().flatten().map(|(left, right)| left.order(right));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        })
    }

    fn connect(&mut self, table: TableId, key: usize, mut mentions: Vec<Mention>) {
        if self.problem.schema.tables[table].is_inexact(key) {
            self.connect_collated(table, key, &mentions);
        }
        mentions.sort_by(|left, right| self.compare(table, key, left, right));
        let mut start = 0;
        while let Some(first) = mentions.get(start) {
            let same =
                mentions[start..].iter().take_while(|other| self.compare(table, key, first, other).is_eq()).count();
            self.connect_value(table, key, &mentions[start..start + same]);
            start += same;
        }
    }

    /// The edges between the steps that mention one value.
    fn connect_value(&mut self, table: TableId, key: usize, mentions: &[Mention]) {
        let find = |part: Part| mentions.iter().find(|mention| mention.part == part).map(|mention| mention.step);
        let (withdrawer, provider) = (find(Part::Withdraws), find(Part::Provides));
        let inexact = self.problem.schema.tables[table].is_inexact(key);
        for mention in mentions {
            let (part, step, via) = (mention.part, mention.step, mention.via());
            let foreign_key = || &self.problem.schema.foreign_keys[via];
            let weight = || if foreign_key().constrained { 4 } else { 3 };
            match (part, withdrawer, provider) {
                (Part::Provides, Some(freer), _) => {
                    self.edges.push(Edge::new(freer, step, Reason::Frees(key as u32), 4))
                }
                (Part::Needs, _, Some(provider)) => {
                    // A row may be its own target, as long as its key is known when it is written.
                    let (before, after) = self.rows(step);
                    let is_pending = |&column: &usize| after.unwrap_or_default()[column].is_pending();
                    let is_checked_early = self.problem.engine.checks_before_update && before.is_some();
                    if provider != step || is_checked_early || foreign_key().columns.iter().any(is_pending) {
                        let cascades = withdrawer.is_some() && foreign_key().action() != OnDelete::NoAction;
                        let reason = if cascades { Reason::NeedsReplacement(via) } else { Reason::Needs(via) };
                        self.edges.push(Edge::new(provider, step, reason, weight()));
                    }
                }
                (Part::Releases, Some(withdrawer), _) => {
                    let acts = || self.rows(step).1.is_none() && foreign_key().action() != OnDelete::NoAction;
                    if withdrawer != step || self.problem.engine.checks_self_reference && !acts() {
                        self.edges.push(Edge::new(step, withdrawer, Reason::Releases(via), weight()));
                    }
                }
                (Part::Needs, _, None) if inexact => self.hubs.consume(Hub::SimilarWritten(table), step),
                (Part::Releases, None, _) if inexact => self.hubs.produce(Hub::SimilarRemoved(table), step),
                _ => {}
            }
        }
    }

    /// Under a collation, a value may be freed or referenced in another spelling.
    fn connect_collated(&mut self, table: TableId, key: usize, mentions: &[Mention]) {
        let answered = self.problem.knowledge.holders.get(&(table, key));
        let mut freers: HashMap<Vec<Cell>, u32> = HashMap::default();
        for mention in mentions.iter().filter(|mention| mention.part == Part::Withdraws) {
            self.hubs.consume(Hub::SimilarRemoved(table), mention.step);
            let row = self.problem.changes[self.steps[mention.step as usize].change as usize].row();
            match answered {
                Some(_) => {
                    let primary = self.problem.schema.tables[table].primary_key();
                    freers.insert(primary.iter().map(|&column| row[column].clone()).collect(), mention.step);
                }
                None => self.hubs.produce(Hub::Collated(table, key), mention.step),
            }
        }
        for mention in mentions.iter().filter(|mention| mention.part == Part::Provides) {
            self.hubs.produce(Hub::SimilarWritten(table), mention.step);
            let holder =
                answered.and_then(|holders| holders.get(&self.cells(table, key, mention).cloned().collect::<Vec<_>>()));
            if let Some(&freer) = holder.and_then(|holder| freers.get(holder)).filter(|&&freer| freer != mention.step) {
                self.edges.push(Edge::new(freer, mention.step, Reason::Frees(key as u32), 4));
            }
        }
    }
}
