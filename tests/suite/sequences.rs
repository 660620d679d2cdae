//! Random sequences of public calls, beside a model of what the manual promises and a second user who writes in between.
//!
//! The model keeps what the application has asked for, and reads the database with SQL of its own. After each call it
//! checks what the entities show. After each flush and commit it checks the rows.
//!
//! `ENVELOPE_PROPERTY_CASES` sets the number of sequences, and `ENVELOPE_PROPERTY_START` the first. A sequence's number is
//! its seed.

mod bulk;
mod calls;
mod checks;
mod client;
mod edits;
mod failures;
mod intents;
mod outcomes;
mod reads;
mod run;
mod shops;
mod transactions;
mod world;

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use crate::property::numbered;
use crate::support::*;
use calls::Call;
use run::{Run, Site};

on_every_engine!(no_write_is_lost_in_a_sequence_of_calls, sequences_that_once_failed_pass);

/// After this many failures, each mapping stops at its next.
const REPORTED: usize = 5;

async fn no_write_is_lost_in_a_sequence_of_calls(t: TestDb) {
    play_all(t, &numbered(300)).await;
}

async fn sequences_that_once_failed_pass(t: TestDb) {
    let seeds = [
        2314, 2395, 3195, 3659, 9245, 15832, 17006, 20668, 20815, 21585, 27628, 30316, 35269, 35711, 36293, 49282,
        50089, 52592, 57094, 59088, 62171, 63836, 65341, 69765, 85821, 93491, 98251,
    ];
    play_all(t, &seeds).await;
}

async fn play_all(t: TestDb, seeds: &[u64]) {
    let shops = shops::all();
    let mut failures = Vec::new();
    for (place, shop) in shops.iter().enumerate() {
        TestDb::with(t.engine, async |t| {
            let site = Site::create(t, shop).await;
            for &seed in seeds.iter().filter(|&&seed| seed as usize % shops.len() == place) {
                let calls = calls::generate(seed);
                if let Err(failure) = play(&site, seed, &calls).await {
                    let report = shrink(&site, seed, calls, failure).await;
                    println!("sequence {seed} on `{}`:\n{report}", shop.name);
                    failures.push(seed);
                    if failures.len() >= REPORTED {
                        break;
                    }
                }
            }
            site.close().await;
        })
        .await;
    }
    assert!(failures.is_empty(), "these sequences failed: {failures:?}");
}

/// The error has the calls that were made, and what went wrong.
async fn play(site: &Site<'_>, seed: u64, calls: &[Call]) -> Result<(), String> {
    let mut run = Run::start(site, seed).await;
    let played = AssertUnwindSafe(run.play(calls)).catch_unwind().await;
    let failure = played.unwrap_or_else(|panic| Err(format!("panic: {:?}", panic.downcast_ref::<String>())));
    failure.map_err(|failure| format!("  {}\n{failure}", run.log.join("\n  ")))
}

/// Leaves out ever smaller stretches of calls while the sequence still fails. A call picks its entities by position
/// among those that are there, so any part of a sequence is a sequence.
async fn shrink(site: &Site<'_>, seed: u64, mut calls: Vec<Call>, mut failure: String) -> String {
    for length in [32, 16, 8, 4, 2, 1, 2, 1] {
        let mut end = calls.len();
        while end > 0 {
            let start = end.saturating_sub(length);
            let shorter = [&calls[..start], &calls[end..]].concat();
            if let Err(same) = play(site, seed, &shorter).await {
                calls = shorter;
                failure = same;
            }
            end = start;
        }
    }
    failure
}
