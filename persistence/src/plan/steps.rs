//! The steps that a change is split into when it lies on a cycle.

use super::{Cell, Change, Kind};
use crate::model::TableId;

/// A change's steps run in this order. Most changes have only `Main`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// Writes NULL, to let go of a reference or a unique value early.
    Release,
    /// Moves a unique value to a temporary one.
    Park,
    Main,
    /// Sets the references that `Main` left out.
    Complete,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) change: u32,
    pub(crate) stage: Stage,
    /// No step of its change comes before it, so it carries the guard.
    pub(crate) first: bool,
}

/// The row after `Release`, `Park` and `Main`, for each of them that vacates a column.
type Split = [Option<Box<[Cell]>>; 3];

#[derive(Debug, Default)]
pub(crate) struct Splits {
    /// For each change, its place in `splits`. Empty while nothing is split.
    places: Vec<Option<u32>>,
    splits: Vec<Split>,
    /// The table and column of each temporary value.
    pub(crate) parked: Vec<(TableId, usize)>,
    /// A temporary value breaks a foreign key until the commit.
    pub(super) parks_reference: bool,
    /// The tables whose long chains were dealt with.
    pub(super) shortened: Vec<TableId>,
}

impl Splits {
    fn get(&self, change: u32) -> Option<&Split> {
        self.places.get(change as usize).copied().flatten().map(|place| &self.splits[place as usize])
    }

    /// Makes `stage` leave NULL or a temporary value in `column`.
    pub(super) fn vacate(&mut self, changes: &[Change], at: u32, stage: Stage, column: usize, park: bool) {
        let change = &changes[at as usize];
        self.places.resize(changes.len(), None);
        let place = *self.places[at as usize].get_or_insert_with(|| {
            self.splits.push(Split::default());
            self.splits.len() as u32 - 1
        });
        let [released, parked, written] = &mut self.splits[place as usize];
        let (row, source, later) = match stage {
            Stage::Release => (&mut *released, change.old.as_deref(), parked.as_deref_mut()),
            Stage::Park => (parked, released.as_deref().or(change.old.as_deref()), None),
            Stage::Main | Stage::Complete => (written, change.new.as_deref(), None),
        };
        let Some(source) = source else { return };
        let row = row.get_or_insert_with(|| source.into());
        if matches!(row[column], Cell::Parked(_)) {
            return;
        }
        row[column] = if park { Cell::Parked(self.parked.len() as u32) } else { Cell::NULL };
        self.parked.extend(park.then_some((change.table, column)));
        if let Some(later) = later.filter(|later| !matches!(later[column], Cell::Parked(_))) {
            later[column] = Cell::NULL;
        }
    }

    /// The row before and after a step.
    pub(crate) fn rows<'a>(&'a self, changes: &'a [Change], step: Step) -> (Option<&'a [Cell]>, Option<&'a [Cell]>) {
        let change = &changes[step.change as usize];
        let (old, new) = (change.old.as_deref(), change.new.as_deref());
        let Some(split) = self.get(step.change) else { return (old, new) };
        let [released, parked, written] = [0, 1, 2].map(|stage| split[stage].as_deref());
        match step.stage {
            Stage::Release => (old, released),
            Stage::Park => (released.or(old), parked),
            Stage::Main => (parked.or(released).or(old), written.or(new)),
            Stage::Complete => (written, new),
        }
    }

    pub(crate) fn kind(&self, changes: &[Change], step: Step) -> Kind {
        if step.stage == Stage::Main { changes[step.change as usize].kind() } else { Kind::Update }
    }

    pub(super) fn steps(&self, changes: &[Change]) -> Vec<Step> {
        let mut steps = Vec::with_capacity(changes.len() + self.splits.len());
        for change in 0..changes.len() as u32 {
            let Some(split) = self.get(change) else {
                steps.push(Step { change, stage: Stage::Main, first: true });
                continue;
            };
            let start = steps.len();
            let [released, parked, written] = [0, 1, 2].map(|stage| split[stage].is_some());
            let stages =
                [(Stage::Release, released), (Stage::Park, parked), (Stage::Main, true), (Stage::Complete, written)];
            for (stage, _) in stages.into_iter().filter(|(_, needed)| *needed) {
                let step = Step { change, stage, first: steps.len() == start };
                let (before, after) = self.rows(changes, step);
                if before != after || !changes[change as usize].rebound.is_empty() {
                    steps.push(step);
                }
            }
        }
        steps
    }
}
