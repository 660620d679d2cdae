//! Many clients at once, while connections to the database are cut and requests are abandoned.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::Client;
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_every_engine!(no_acknowledged_write_is_lost_or_doubled);

const CLIENTS: u64 = 64;
const AUTHORS: u64 = 32;

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Saved,
    Refused,
    Unknown,
}

/// What one client was told of each book that it sent, and of each step of its author's counter.
#[derive(Default)]
struct Told {
    books: Vec<Answer>,
    steps: Vec<Answer>,
}

async fn ask(client: &Client, line: &str, body: Value, random: &mut fastrand::Rng) -> Answer {
    let patience = if random.u8(..20) == 0 { random.u64(..50) } else { 60_000 };
    match tokio::time::timeout(Duration::from_millis(patience), client.send(line, body)).await {
        Ok((200 | 201, _)) => Answer::Saved,
        Ok((409 | 503, _)) => Answer::Refused,
        Ok((502, _)) | Err(_) => Answer::Unknown,
        Ok(other) => panic!("{line}: {other:?}"),
    }
}

async fn work(client: Client, number: u64, end: Instant) -> Told {
    let (mut told, mut random, author) = (Told::default(), fastrand::Rng::with_seed(number), number % AUTHORS + 1);
    while Instant::now() < end || !told.books.contains(&Answer::Saved) || told.steps.is_empty() {
        let book = json!({"title": format!("{number} {}", told.books.len())});
        told.books.push(ask(&client, &format!("POST /authors/{author}/books"), book, &mut random).await);
        let (status, read) = client.get(&format!("/authors/{author}?graph=biography")).await;
        assert!(matches!(status, 200 | 503), "{status} {read}");
        if status == 200 {
            let next = read["biography"].as_str().unwrap().parse::<u64>().unwrap() + 1;
            let step = json!({"version": read["version"], "biography": next.to_string()});
            told.steps.push(ask(&client, &format!("PATCH /authors/{author}"), step, &mut random).await);
        }
    }
    told
}

/// Runs the clients, and gives what they were told. The database is checked against it by `check`.
async fn soak(t: &TestDb, time: Duration) -> Vec<Told> {
    let proxy = if t.engine == Engine::Sqlite { None } else { Some(Proxy::start(t).await) };
    let client = Client::serving(proxy.as_ref().map_or(&t.url, |proxy| &proxy.url)).await;
    for author in 0..AUTHORS {
        assert_eq!(client.send("POST /authors", json!({"name": author.to_string(), "biography": "0"})).await.0, 201);
    }
    let mut cuts = 0;
    let cutter = async {
        let mut random = fastrand::Rng::with_seed(1);
        while let Some(proxy) = &proxy {
            let cut = if random.bool() { Cut::Request } else { Cut::Answer };
            if random.bool() {
                proxy.cut("COMMIT", cut)
            } else {
                proxy.cut_after(random.usize(..20), cut)
            }
            tokio::time::sleep(Duration::from_millis(150)).await;
            cuts += u32::from(!proxy.is_armed());
        }
        std::future::pending().await
    };
    let end = Instant::now() + time;
    let clients = (0..CLIENTS).map(|number| tokio::spawn(work(client.clone(), number, end)));
    let told = tokio::select! {
        told = futures_util::future::try_join_all(clients) => told.unwrap(),
        never = cutter => never,
    };
    println!("{:?}: {cuts} cuts", t.engine);
    assert!(proxy.is_none() || u64::from(cuts) >= time.as_secs());
    told
}

/// How often each book of each client was stored, in one byte.
#[derive(Default)]
struct Copies(HashMap<usize, Vec<u8>>);

impl Copies {
    fn note(&mut self, title: &str) {
        let (client, book) = title.split_once(' ').unwrap();
        let (copies, book) = (self.0.entry(client.parse().unwrap()).or_default(), book.parse::<usize>().unwrap());
        copies.resize(copies.len().max(book + 1), 0);
        copies[book] += 1;
    }

    /// Takes the books out of the database, so that its size stays the same. SQLite's caches would grow with it.
    async fn sweep(&mut self, db: &Database) {
        let mut uow = db.unit_of_work();
        let Ok(titles) = uow.sql("DELETE FROM book RETURNING title").rows::<(String,)>().await else { return };
        uow.commit().await.unwrap();
        titles.iter().for_each(|(title,)| self.note(title));
    }
}

async fn check(t: &TestDb, told: &[Told], mut stored: Copies) {
    t.rows("SELECT title FROM book").await.iter().for_each(|title| stored.note(title));
    for (number, told) in told.iter().enumerate() {
        for (book, &answer) in told.books.iter().enumerate() {
            let copies = stored.0.get(&number).and_then(|copies| copies.get(book)).copied().unwrap_or(0);
            assert!(
                copies == u8::from(answer == Answer::Saved) || answer == Answer::Unknown && copies == 1,
                "{number} {book}"
            );
        }
    }
    let steps = |wanted: Answer| told.iter().flat_map(|told| &told.steps).filter(|&&answer| answer == wanted).count();
    let counters = t.rows("SELECT biography FROM author ORDER BY id").await;
    let counters: Vec<usize> = counters.iter().map(|count| count.parse().unwrap()).collect();
    for (author, counter) in counters.iter().enumerate() {
        let own = told.iter().skip(author).step_by(counters.len()).flat_map(|told| &told.steps);
        let [saved, unknown] =
            [Answer::Saved, Answer::Unknown].map(|wanted| own.clone().filter(|&&answer| answer == wanted).count());
        assert!((saved..=saved + unknown).contains(counter), "author {author}: {counter}, {saved}, {unknown}");
    }
    let counted: usize = counters.iter().sum();
    let (saved, refused, unknown) = (steps(Answer::Saved), steps(Answer::Refused), steps(Answer::Unknown));
    println!(
        "{:?}: {} books; {counted} steps stored, {saved} acknowledged, {refused} refused, {unknown} unknown",
        t.engine,
        stored.0.values().flatten().filter(|&&copies| copies > 0).count()
    );
    assert!(saved > 0);
}

async fn no_acknowledged_write_is_lost_or_doubled(t: TestDb) {
    check(&t, &soak(&t, Duration::from_secs(1)).await, Copies::default()).await;
}

fn resident_kilobytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse()
        .unwrap()
}

/// The medians of the second and of the last quarter are compared, since the pools and the allocator fill up in the first.
async fn memory_stays_flat(t: TestDb) {
    let seconds = std::env::var("ENVELOPE_SOAK_SECONDS").map_or(60, |seconds| seconds.parse().unwrap());
    let (db, mut copies) = (super::app::connect(&t.url).await.unwrap(), Copies::default());
    let (time, mut samples) = (Duration::from_secs(seconds), Vec::new());
    let watch = async {
        for _ in 0..seconds {
            samples.push(resident_kilobytes());
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    let sweep = async {
        let end = Instant::now() + time;
        while Instant::now() < end {
            tokio::time::sleep(Duration::from_secs(1)).await;
            copies.sweep(&db).await;
        }
    };
    let (told, ..) = tokio::join!(soak(&t, time), watch, sweep);
    check(&t, &told, copies).await;
    let median = |quarter: &mut [f64]| *quarter.select_nth_unstable_by(quarter.len() / 2, f64::total_cmp).1;
    let quarters: Vec<f64> = samples.chunks_exact_mut(seconds as usize / 4).map(median).collect();
    println!("{:?}: {quarters:?} kB in each quarter of {seconds} seconds", t.engine);
    assert!(quarters[3] < 1.05 * quarters[1]);
}

macro_rules! alone {
    ($($name:ident $engine:ident),*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "it needs a minute and a process of its own; `.ci/clusters soak` runs it"]
        async fn $name() {
            TestDb::with(Engine::$engine, memory_stays_flat).await;
        }
    )*};
}

alone!(memory_stays_flat_on_sqlite Sqlite, memory_stays_flat_on_postgres Postgres, memory_stays_flat_on_mariadb MariaDb, memory_stays_flat_on_mysql MySql);
