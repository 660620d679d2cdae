//! Generated schemas, states and edits, committed on the real engines with constraints on.
//!
//! `ENVELOPE_PROPERTY_CASES` sets the number of cases, and `ENVELOPE_PROPERTY_START` the first. A case's number is its
//! seed.

mod dynamic;
mod edits;
mod schema;
mod state;
mod unorderable;

use std::panic::AssertUnwindSafe;

use fastrand::Rng;
use futures_util::FutureExt;

use crate::support::*;
use edits::Session;
use schema::Schema;
use state::State;

on_every_engine!(
    cases_that_once_failed_commit,
    a_valid_end_state_commits,
    a_valid_end_state_of_hierarchies_commits,
    a_corrupt_end_state_writes_nothing_and_commits_once_corrected
);

/// Creating tables is the slow part, so cases share a schema.
const CASES_PER_SCHEMA: u64 = 10;

/// The cases from this number on have hierarchies.
const HIERARCHIES: u64 = 1_000_000_000;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

async fn a_valid_end_state_commits(t: TestDb) {
    run_cases(&t, numbered(400), false).await;
}

async fn a_valid_end_state_of_hierarchies_commits(t: TestDb) {
    run_cases(&t, numbered(300).into_iter().map(|case| HIERARCHIES + case).collect(), false).await;
}

async fn a_corrupt_end_state_writes_nothing_and_commits_once_corrected(t: TestDb) {
    run_cases(&t, numbered(200), true).await;
}

async fn cases_that_once_failed_commit(t: TestDb) {
    run_cases(&t, vec![79, 262, 4037, 6042, 8919, 18266], false).await;
}

pub fn numbered(default_count: u64) -> Vec<u64> {
    (setting("ENVELOPE_PROPERTY_START", 0)..).take(setting("ENVELOPE_PROPERTY_CASES", default_count) as usize).collect()
}

async fn run_cases(t: &TestDb, cases: Vec<u64>, corrupt: bool) {
    let count = cases.len();
    let mut refused = 0;
    for group in cases.chunk_by(|one, next| one / CASES_PER_SCHEMA == next / CASES_PER_SCHEMA) {
        let mut rng = Rng::with_seed(group[0] / CASES_PER_SCHEMA);
        let schema = Schema::generate(&mut rng);
        let schema = if group[0] < HIERARCHIES { schema } else { schema.with_hierarchies(&mut rng) };
        TestDb::with(t.engine, async |t| {
            let db = t.connect(dynamic::model(&schema)).await;
            db.create_schema().await.unwrap();
            for &case in group {
                let mut rng = Rng::with_seed(!case);
                let start = State::generate(&schema, &State::empty(&schema), &mut rng);
                let end = State::generate(&schema, &start, &mut rng);
                let mut session = Session::new(db.unit_of_work(), &schema, &start, &end, rng);
                match AssertUnwindSafe(run_case(&t, &mut session, corrupt)).catch_unwind().await {
                    Ok(committed) => refused += u64::from(!committed),
                    Err(_) => panic!("case {case}\n{schema}start:\n{start}end:\n{end}edits: {}", session.log.join(" ")),
                }
            }
            db.close().await;
        })
        .await;
    }
    println!("{:?}: {refused} of {count} cases were Unorderable", t.engine);
}

/// Returns whether the end state was committed, and not refused for a listed reason.
async fn run_case(t: &TestDb, session: &mut Session<'_>, corrupt: bool) -> bool {
    let (schema, start, end) = (session.schema, session.start, session.end);
    start.store(t, schema).await;
    session.make_edits().await;
    if corrupt {
        let correction = session.corrupt();
        assert!(session.uow.commit().await.is_err(), "a corrupt end state was committed");
        assert_eq!(State::read(t, schema).await, start.facts());
        session.apply(correction);
    }
    let Err(error) = session.uow.commit().await else {
        assert_eq!(State::read(t, schema).await, end.facts());
        session.check_entities();
        assert_eq!(commit(&mut session.uow).await, [0; 4]);
        return true;
    };
    if error.kind() != ErrorKind::Unorderable || !unorderable::is_listed(t.engine, schema, start, end) {
        panic!("{error}\n{}", session.uow.explain().await.map(|plan| plan.to_string()).unwrap_or_default());
    }
    assert_eq!(State::read(t, schema).await, start.facts());
    false
}
