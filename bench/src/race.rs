//! Times contenders in turn, round after round, so that a change in the machine's speed meets them all.

use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::contenders::ENVELOPE;
use crate::fixture::Fixture;
use crate::job::{Contender, Job, Watch};

/// The edits of one round, however many tasks share them.
pub const EDITS: usize = 160;
/// A contender that takes longer than this runs only in every fifth round.
const SLOW: Duration = Duration::from_millis(700);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Workload {
    Insert,
    Update,
    Delete,
    Tracked,
    Untracked,
    Graph,
    /// With this many tasks.
    Edits(usize),
}

/// Times in milliseconds, in ascending order.
#[derive(Default, Clone)]
pub struct Times(Vec<f64>);

impl Workload {
    /// The first five can be scaled.
    pub const ALL: [Self; 8] = [
        Self::Insert,
        Self::Update,
        Self::Delete,
        Self::Tracked,
        Self::Untracked,
        Self::Graph,
        Self::Edits(1),
        Self::Edits(16),
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Tracked => "load, tracked",
            Self::Untracked => "load, untracked",
            Self::Graph => "graph",
            Self::Edits(1) => "edits, 1 task",
            Self::Edits(_) => "edits, 16 tasks",
        }
    }

    pub fn job(self, parents: usize) -> Job {
        match self {
            Self::Insert => Job::Insert(parents),
            Self::Update => Job::Update,
            Self::Delete => Job::Delete,
            Self::Tracked | Self::Untracked => Job::Load { tracked: self == Self::Tracked },
            Self::Graph => Job::Graph,
            Self::Edits(_) => Job::Edit(0),
        }
    }

    /// Prepares the rows, runs the workload in a task of the runtime, and checks its result.
    pub async fn time(self, fixture: &mut Fixture, contender: &Arc<dyn Contender>, parents: usize) -> Result<Duration> {
        let job = self.job(parents);
        fixture.prepare(job, parents).await?;
        let (given, time) = match self {
            Self::Edits(tasks) => {
                (fixture.weighted_quantities().await? + (1..=EDITS as i64).sum::<i64>(), edit(contender, tasks).await?)
            }
            _ => {
                let contender = Arc::clone(contender);
                let run = async move {
                    let watch = Watch::start();
                    contender.run(job, &watch).await.map(|given| (given, watch.elapsed()))
                };
                tokio::spawn(run).await??
            }
        };
        fixture.check(job, parents, given).await.map(|()| time)
    }
}

async fn edit(contender: &Arc<dyn Contender>, tasks: usize) -> Result<Duration> {
    let task = |first: usize| {
        let contender = Arc::clone(contender);
        tokio::spawn(async move {
            for id in (first..=EDITS).step_by(tasks) {
                contender.run(Job::Edit(id as i64), &Watch::start()).await?;
            }
            Result::Ok(())
        })
    };
    let watch = Watch::start();
    let outcomes = futures_util::future::join_all((1..=tasks).map(task)).await;
    let time = watch.elapsed();
    outcomes.into_iter().try_for_each(|outcome| outcome?).map(|()| time)
}

/// Each entry is a contender and its number of parents. A first round warms up, and is not counted.
/// A peer that cannot get SQLite's lock has no times. Any other failure, or a wrong result, ends the race.
pub async fn race(
    fixture: &mut Fixture,
    workload: Workload,
    entries: &[(Arc<dyn Contender>, usize)],
    rounds: usize,
) -> Result<Vec<Times>> {
    let (mut times, mut is_slow) = (vec![Times::default(); entries.len()], vec![false; entries.len()]);
    let mut has_failed = vec![false; entries.len()];
    let mut order: Vec<usize> = (0..entries.len()).collect();
    for round in 0..=rounds {
        // Whoever follows another meets what that one left behind, so the order changes.
        fastrand::Rng::with_seed(round as u64).shuffle(&mut order);
        for &entry in &order {
            let (contender, parents) = &entries[entry];
            if !has_failed[entry] && (!is_slow[entry] || round % 5 == 1) {
                let timed = workload.time(fixture, contender, *parents).await;
                let time = match timed.map_err(|error| format!("{}, {}: {error}", contender.name(), workload.name())) {
                    Ok(time) => time,
                    Err(error) if contender.name() == ENVELOPE || !error.contains("database is locked") => {
                        return Err(error.into());
                    }
                    Err(error) => {
                        eprintln!("Left out: {error}");
                        (times[entry], has_failed[entry]) = (Times::default(), true);
                        continue;
                    }
                };
                if round == 0 { is_slow[entry] = time > SLOW } else { times[entry].add(time) }
            }
        }
    }
    Ok(times)
}

impl Times {
    pub fn add(&mut self, time: Duration) {
        self.0.push(time.as_secs_f64() * 1000.0);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend(&other.0);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }

    /// Half the distance between the quartiles, as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.0[self.0.len() * 3 / 4] - self.0[self.0.len() / 4]) / 2.0 / self.median()
    }
}

impl std::fmt::Display for Times {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let places = usize::from(self.median() < 100.0) + usize::from(self.median() < 10.0);
        write!(f, "{:.places$} ±{:.0}%", self.median(), self.spread() * 100.0)
    }
}
