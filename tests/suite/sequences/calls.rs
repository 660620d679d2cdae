//! The kinds of call, and the drawing of a sequence.

use fastrand::Rng;

use super::world::{KINDS, Kind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Edit(Edit),
    /// The second user makes the edit in a unit of work of their own, and commits.
    TheirEdit(Edit),
    /// Removes an entity, and adds one with its key.
    Replace,
    RemoveByKey,
    /// Takes back the edit that the last commit was refused for.
    Mend,
    Borrow,
    RaiseVersion,
    Find,
    Query,
    Load,
    Refresh,
    Lock,
    CopyAndMerge,
    Filter,
    Evict,
    EvictClean,
    Passivate,
    Resolve,
    Flush,
    Commit,
    FailedCommit,
    DroppedFuture,
    Rollback,
    Restart,
    Savepoint,
    RollbackTo,
    UpdateAll,
    DeleteAll,
    Upsert,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    Add,
    Number,
    Note,
    List,
    Picks,
    Point,
    Link,
    Remove,
}

/// The draws decide which entities and values the call uses.
#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub action: Action,
    pub kind: Kind,
    pub draws: [usize; 4],
}

const EDITS: [(Edit, usize); 8] = [
    (Edit::Add, 3),
    (Edit::Number, 4),
    (Edit::Note, 1),
    (Edit::List, 2),
    (Edit::Picks, 1),
    (Edit::Point, 5),
    (Edit::Link, 5),
    (Edit::Remove, 2),
];

const OTHERS: [(Action, usize); 27] = [
    (Action::Replace, 1),
    (Action::RemoveByKey, 2),
    (Action::Mend, 4),
    (Action::Borrow, 2),
    (Action::RaiseVersion, 1),
    (Action::Find, 4),
    (Action::Query, 6),
    (Action::Load, 8),
    (Action::Refresh, 4),
    (Action::Lock, 1),
    (Action::CopyAndMerge, 2),
    (Action::Filter, 1),
    (Action::Evict, 2),
    (Action::EvictClean, 1),
    (Action::Passivate, 2),
    (Action::Resolve, 8),
    (Action::Flush, 4),
    (Action::Commit, 8),
    (Action::FailedCommit, 2),
    (Action::DroppedFuture, 1),
    (Action::Rollback, 2),
    (Action::Restart, 2),
    (Action::Savepoint, 1),
    (Action::RollbackTo, 2),
    (Action::UpdateAll, 1),
    (Action::DeleteAll, 1),
    (Action::Upsert, 1),
];

/// Each sequence does without some kinds of call and entity, and favours others. That brings out the faults which need a
/// few calls to meet on one row.
pub fn generate(seed: u64) -> Vec<Call> {
    let mut rng = Rng::with_seed(seed);
    let their_share = rng.usize(0..3);
    let ours = EDITS.map(|(edit, weight)| (Action::Edit(edit), 2 * weight));
    let theirs = EDITS.map(|(edit, weight)| (Action::TheirEdit(edit), their_share * weight));
    let mut actions = vec![Action::Commit, Action::Query, Action::Resolve];
    for (action, weight) in ours.into_iter().chain(theirs).chain(OTHERS) {
        actions.extend(std::iter::repeat_n(action, weight * [0, 1, 1, 3][rng.usize(..4)]));
    }
    let mut kinds = vec![Kind::Cart];
    for kind in KINDS {
        kinds.extend(std::iter::repeat_n(kind, [0, 0, 1, 3][rng.usize(..4)]));
    }
    let mut call = |action: Option<Action>, kind: Option<Kind>| Call {
        action: action.unwrap_or(actions[rng.usize(..actions.len())]),
        kind: kind.unwrap_or(kinds[rng.usize(..kinds.len())]),
        draws: [(); 4].map(|()| rng.usize(..720)),
    };
    let mut calls = vec![call(Some(Action::Query), Some(Kind::Cart)), call(Some(Action::Query), None)];
    calls.extend((0..18 + seed / 10 % 81).map(|_| call(None, None)));
    calls
}

impl Call {
    pub fn choose<T>(&self, draw: usize, options: impl IntoIterator<Item = T>) -> Option<T> {
        let mut options = Vec::from_iter(options);
        (!options.is_empty()).then(|| options.swap_remove(self.draws[draw] % options.len()))
    }

    /// Whether a draw is one in `count`.
    pub fn one_in(&self, draw: usize, count: usize) -> bool {
        (self.draws[draw] / 7).is_multiple_of(count)
    }

    pub fn number(&self, draw: usize) -> i64 {
        self.draws[draw] as i64 % 4
    }
}
