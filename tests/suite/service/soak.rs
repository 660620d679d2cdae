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
    while Instant::now() < end || !told.books.contains(&Answer::Saved) {
        let book = json!({"title": format!("{number} {}", told.books.len())});
        told.books.push(ask(&client, &format!("POST /authors/{author}/books"), book, &mut random).await);
        if let (200, read) = client.get(&format!("/authors/{author}?graph=biography")).await {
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
    let cutter = tokio::spawn(async move {
        let mut random = fastrand::Rng::with_seed(1);
        while let Some(proxy) = &proxy {
            let cut = if random.bool() { Cut::Request } else { Cut::Answer };
            if random.bool() {
                proxy.cut("COMMIT", cut)
            } else {
                proxy.cut_after(random.usize(..20), cut)
            }
            tokio::time::sleep(Duration::from_millis(150)).await;
        }
    });
    let end = Instant::now() + time;
    let clients = (0..CLIENTS).map(|number| tokio::spawn(work(client.clone(), number, end)));
    let told = futures_util::future::try_join_all(clients).await.unwrap();
    cutter.abort();
    told
}

async fn check(t: &TestDb, told: &[Told]) {
    let mut stored: HashMap<String, usize> = HashMap::new();
    t.rows("SELECT title FROM book").await.into_iter().for_each(|title| *stored.entry(title).or_default() += 1);
    for (number, told) in told.iter().enumerate() {
        for (book, &answer) in told.books.iter().enumerate() {
            let copies = stored.get(&format!("{number} {book}")).copied().unwrap_or(0);
            assert!(
                copies == usize::from(answer == Answer::Saved) || answer == Answer::Unknown && copies == 1,
                "{number} {book}"
            );
        }
    }
    let steps = |wanted: Answer| told.iter().flat_map(|told| &told.steps).filter(|&&answer| answer == wanted).count();
    let counted: usize =
        t.rows("SELECT biography FROM author").await.iter().map(|count| count.parse::<usize>().unwrap()).sum();
    let (saved, refused, unknown) = (steps(Answer::Saved), steps(Answer::Refused), steps(Answer::Unknown));
    println!(
        "{:?}: {} books; {counted} steps stored, {saved} acknowledged, {refused} refused, {unknown} unknown",
        t.engine,
        stored.len()
    );
    assert!((saved..=saved + unknown).contains(&counted));
}

async fn no_acknowledged_write_is_lost_or_doubled(t: TestDb) {
    check(&t, &soak(&t, Duration::from_secs(1)).await).await;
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

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs a minute and a process of its own; `.ci/clusters soak` runs it"]
async fn memory_stays_flat_for_a_minute() {
    let (minute, all_done) = (Duration::from_secs(60), tokio::sync::Barrier::new(4));
    let run = |engine| {
        TestDb::with(engine, async |t| {
            let told = soak(&t, minute).await;
            all_done.wait().await;
            check(&t, &told).await;
        })
    };
    let watch = async {
        tokio::time::sleep(minute / 3).await;
        let early = resident_kilobytes();
        tokio::time::sleep(minute * 2 / 3).await;
        let late = resident_kilobytes();
        all_done.wait().await;
        println!("{early} kB after 20 seconds, and {late} kB after 60");
        assert!(late < 1.25 * early);
    };
    tokio::join!(run(Engine::Sqlite), run(Engine::Postgres), run(Engine::MySql), watch);
}
