//! Times every workload, beside the peers and at ten times the size.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use envelope_bench::contenders::envelope::{Child, Envelope};
use envelope_bench::fixture::{Engine, Fixture};
use envelope_bench::job::{CHILDREN, Contender, Job};
use envelope_bench::race::{Times, Workload, race};
use envelope_bench::report::{self, Line, judged};
use envelope_bench::{Result, contenders};

const USAGE: &str = "\
--only a,b        keeps the engines, workloads and contenders with these words in their names, or `comparison` or `growth`
--rounds n        takes the median of n rounds, in place of 21
--small           takes few rows and one round, and only Envelope unless `--only` follows
--chart file.svg  draws the chart";
const GROWTH: &str = "growth";
const COMPARISON: &str = "comparison";

struct Settings {
    parents: usize,
    rounds: usize,
    only: Vec<String>,
    chart: Option<String>,
}

impl Settings {
    fn read() -> Result<Self> {
        let (mut settings, mut arguments) =
            (Self { parents: 1000, rounds: 21, only: Vec::new(), chart: None }, std::env::args().skip(1));
        while let Some(flag) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{flag} needs a value"));
            match flag.as_str() {
                "--small" => (settings.parents, settings.rounds, settings.only) = (20, 1, vec!["envelope".to_owned()]),
                "--only" => settings.only = value()?.to_lowercase().split(',').map(str::to_owned).collect(),
                "--rounds" => {
                    settings.rounds = value()?.parse::<usize>().map_err(|_| "--rounds needs a number")?.max(1)
                }
                "--chart" => settings.chart = Some(value()?),
                _ => return Err(format!("The flags are:\n{USAGE}").into()),
            }
        }
        if let Some(path) = &settings.chart {
            let opened = std::fs::File::options().append(true).create(true).open(path);
            opened.map_err(|error| format!("{path}: {error}"))?;
        }
        let engines = Engine::configured().into_iter().map(|(engine, _)| engine.name());
        let has_samples = std::env::var_os("ENVELOPE_SAMPLES").is_some();
        let workloads = Workload::ALL.into_iter().filter(|&workload| has_samples || workload != Workload::Graph);
        let names: Vec<&str> =
            engines.chain(workloads.map(Workload::name)).chain(contenders::ALL).chain([COMPARISON, GROWTH]).collect();
        match settings.only.iter().find(|word| !names.iter().any(|name| has_word(name, word))) {
            Some(word) => Err(format!("Nothing is named `{word}`. The variables that are set allow {names:?}.").into()),
            None => Ok(settings),
        }
    }

    fn select<T>(&self, items: impl IntoIterator<Item = T>, name: impl Fn(&T) -> &'static str) -> Vec<T> {
        let is_named = |item: &T| self.only.iter().any(|word| has_word(name(item), word));
        let (named, others): (Vec<T>, Vec<T>) = items.into_iter().partition(is_named);
        if named.is_empty() { others } else { named }
    }
}

fn has_word(name: &str, word: &str) -> bool {
    name.to_lowercase().split(' ').any(|own| own.starts_with(word))
}

#[tokio::main]
async fn main() -> ExitCode {
    run().await.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run() -> Result<()> {
    let (settings, mut all) = (Settings::read()?, Vec::new());
    let parts = settings.select([COMPARISON, GROWTH], |part| *part);
    for (engine, server) in settings.select(Engine::configured(), |(engine, _)| engine.name()) {
        let mut fixture = Fixture::create(engine, server).await?;
        println!("### {}\n", engine.name());
        if parts.contains(&COMPARISON) {
            let mut lines = compare(&mut fixture, &settings).await?;
            println!("{}", report::comparison(&lines));
            all.append(&mut lines);
        }
        if parts.contains(&GROWTH) {
            println!(
                "{}",
                report::table(
                    &["Milliseconds", "Small", "Large", "Ratio", "Target"],
                    &grow(&mut fixture, &settings).await?
                )
            );
        }
        fixture.remove().await?;
    }
    let draw = |path: String| std::fs::write(&path, report::chart(&all)).map_err(|error| format!("{path}: {error}"));
    Ok(settings.chart.map_or(Ok(()), draw)?)
}

async fn compare(fixture: &mut Fixture, settings: &Settings) -> Result<Vec<Line>> {
    let contenders = settings.select(contenders::connect(fixture).await?, |contender| contender.name());
    let (entries, mut lines): (Vec<(Arc<dyn Contender>, usize)>, _) =
        (contenders.into_iter().map(|one| (one, settings.parents)).collect(), Vec::new());
    for workload in settings.select(Workload::ALL, |workload| workload.name()) {
        if workload != Workload::Graph || fixture.has_chinook {
            // Reads are short, so they get more rounds.
            let rounds = settings.rounds * if matches!(workload.job(0), Job::Load { .. } | Job::Graph) { 3 } else { 1 };
            let times = race(fixture, workload, &entries, rounds).await?;
            lines.push(Line {
                engine: fixture.engine,
                workload,
                times: entries
                    .iter()
                    .map(|(one, _)| one.name())
                    .zip(times)
                    .filter(|(_, times)| !times.is_empty())
                    .collect(),
            });
        }
    }
    Ok(lines)
}

async fn grow(fixture: &mut Fixture, settings: &Settings) -> Result<Vec<Vec<String>>> {
    let (envelope, mut rows) = (Arc::new(Envelope::connect(&fixture.url).await?), Vec::new());
    let row = |name: String, times: &[Times], target: f64| {
        vec![
            name,
            times[0].to_string(),
            times[1].to_string(),
            judged(times[1].median() / times[0].median(), target),
            format!("≤ {target}"),
        ]
    };
    for workload in settings.select(Workload::ALL[..5].to_vec(), |workload| workload.name()) {
        let sizes =
            [settings.parents, 10 * settings.parents].map(|parents| (envelope.clone() as Arc<dyn Contender>, parents));
        let mut times = vec![Times::default(); 2];
        if matches!(workload.job(0), Job::Load { .. }) {
            // Reads need no new rows, so the sizes take turns in runs of several rounds.
            for size in (0..2 * settings.rounds.div_ceil(4)).map(|turn| turn % 2) {
                times[size]
                    .append(&race(fixture, workload, &sizes[size..=size], settings.rounds.div_ceil(2)).await?[0]);
            }
        } else {
            times = race(fixture, workload, &sizes, settings.rounds.div_ceil(2)).await?;
        }
        rows.push(row(format!("{}, at ten times the size", workload.name()), &times, 12.0));
    }
    let loaded = [settings.parents, 100 * settings.parents];
    fixture.prepare(Job::Edit(0), loaded[1] / CHILDREN).await?;
    let (mut units, mut times, before) =
        (Vec::new(), [Times::default(), Times::default()], fixture.weighted_quantities().await?);
    for (index, count) in loaded.into_iter().enumerate() {
        let mut uow = envelope.0.unit_of_work();
        let children = uow.query::<Child>().order_by(Child::ID.asc()).limit(count as u64).all().await?;
        units.push((uow, children[index]));
    }
    let edits = 10 * settings.rounds;
    for turn in 0..2 * edits {
        let ((uow, child), start) = (&mut units[turn % 2], Instant::now());
        uow[*child].quantity += 1;
        uow.commit().await?;
        times[turn % 2].add(start.elapsed());
    }
    let keys: i64 = units.iter().map(|(uow, child)| uow[*child].id).sum();
    fixture.check(Job::Edit(0), 0, before + keys * edits as i64).await?;
    rows.push(row(format!("one edit among {} and {} entities", loaded[0], loaded[1]), &times, 2.0));
    Ok(rows)
}
