//! The heap that Envelope's workloads take. Counting slows every allocation, so this is a program of its own.
//!
//! It counts the bytes that Rust asks for, without the allocator's own overhead and without SQLite's cache.

use envelope_bench::Result;
use envelope_bench::contenders::envelope::{Child, Envelope};
use envelope_bench::fixture::{Engine, Fixture};
use envelope_bench::job::{Contender, Job, Watch};
use envelope_bench::race::Workload;
use envelope_bench::report::{judged, table};

#[global_allocator]
static HEAP: peak_alloc::PeakAlloc = peak_alloc::PeakAlloc;

const PARENTS: [usize; 2] = [1000, 10_000];

/// The most megabytes that a job holds at once, on a new pool that has been used for a small one.
async fn peak(fixture: &mut Fixture, workload: Workload, parents: usize) -> Result<f64> {
    let (envelope, job) = (Envelope::connect(&fixture.url).await?, workload.job(parents));
    envelope.0.query::<Child>().count().await?;
    fixture.prepare(job, parents).await?;
    HEAP.reset_peak_usage();
    let before = HEAP.current_usage();
    let given = envelope.run(job, &Watch::start()).await?;
    let peak = HEAP.peak_usage() - before;
    envelope.0.close().await;
    fixture.check(job, parents, given).await.map(|()| peak as f64 / 1e6)
}

/// The bytes that a unit of work holds for each clean entity, beyond the struct and its text.
async fn overhead(fixture: &mut Fixture, parents: usize) -> Result<f64> {
    fixture.prepare(Job::Load { tracked: true }, parents).await?;
    let mut uow = Envelope::connect(&fixture.url).await?.0.unit_of_work();
    let children = uow.query::<Child>().all().await?;
    let own: usize = children.iter().map(|&child| size_of::<Child>() + uow[child].name.capacity()).sum();
    let with = HEAP.current_usage();
    drop(uow);
    Ok((with - HEAP.current_usage() - own) as f64 / children.len() as f64)
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut rows: Vec<Vec<String>> = Workload::ALL[..5]
        .iter()
        .map(|workload| vec![format!("{}: MB, and the ratio (≤ 11)", workload.name())])
        .collect();
    rows.push(vec!["bytes for a clean entity, beyond its struct and its text (≤ 128)".to_owned()]);
    let mut heads = vec!["At 10,000 and 100,000 rows"];
    for (engine, server) in Engine::configured() {
        let mut fixture = Fixture::create(engine, server).await?;
        for (&workload, row) in Workload::ALL[..5].iter().zip(&mut rows) {
            let (small, large) =
                (peak(&mut fixture, workload, PARENTS[0]).await?, peak(&mut fixture, workload, PARENTS[1]).await?);
            row.push(format!("{small:.1}, {large:.1}: {}", judged(large / small, 11.0)));
        }
        let bytes = [overhead(&mut fixture, PARENTS[0]).await?, overhead(&mut fixture, PARENTS[1]).await?];
        rows[5].push(bytes.map(|bytes| judged(bytes, 128.0)).join(", "));
        heads.push(engine.name());
        fixture.remove().await?;
    }
    println!("{}", table(&heads, &rows));
    Ok(())
}
