//! Times whole runs of `envelope generate` and `envelope subset`, as medians of interleaved rounds.
//!
//! `cargo bench -p envelope-orm-cli` reads the variables of the tests, and needs `psql` and GNU `time`. It creates a
//! database on each server, and drops it afterwards.

use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use envelope_orm::sqlx::{self, AssertSqlSafe, Connection};
use envelope_orm::{Database, Model};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ENVELOPE: &str = env!("CARGO_BIN_EXE_envelope");
const ROUNDS: usize = 9;

struct Timing {
    seconds: f64,
    megabytes: f64,
    messages: String,
}

/// The median of each command, whose output goes to a file.
fn compare<const N: usize>(commands: [Vec<&str>; N]) -> Result<[Timing; N]> {
    let mut timings: [Vec<Timing>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (arguments, timings) in commands.iter().zip(&mut timings) {
            let (file, start) = (tempfile::tempfile()?, Instant::now());
            let output = Command::new("time").args(["-f", "%M"]).args(arguments).stdout(Stdio::from(file)).output()?;
            let (seconds, messages) = (start.elapsed().as_secs_f64(), String::from_utf8(output.stderr)?);
            let kilobytes: Option<f64> = messages.lines().last().and_then(|line| line.parse().ok());
            let kilobytes = kilobytes.filter(|_| output.status.success()).ok_or(messages.clone())?;
            timings.push(Timing { seconds, megabytes: kilobytes / 1024.0, messages });
        }
    }
    Ok(timings.map(|mut timings| {
        timings.sort_by(|one, other| one.seconds.total_cmp(&other.seconds));
        timings.swap_remove(ROUNDS / 2)
    }))
}

/// Runs one statement on a server, outside a transaction.
async fn administer(server: &str, statement: String) -> Result<()> {
    let statement = sqlx::raw_sql(AssertSqlSafe(statement));
    match server.split(':').next() {
        Some("sqlite") => {}
        Some("mysql" | "mariadb") => _ = statement.execute(&mut sqlx::MySqlConnection::connect(server).await?).await?,
        _ => _ = statement.execute(&mut sqlx::PgConnection::connect(server).await?).await?,
    }
    Ok(())
}

/// Calls `body` with the URL of a new database.
async fn with_database<T>(server: &str, name: &str, body: impl AsyncFnOnce(&str) -> Result<T>) -> Result<T> {
    let (name, folder) = (format!("envelope_bench_{name}_{}", std::process::id()), tempfile::tempdir()?);
    let url = match server {
        "sqlite:" => format!("sqlite://{}/{name}", folder.path().display()),
        _ => format!("{}/{name}", server.splitn(4, '/').take(3).collect::<Vec<&str>>().join("/")),
    };
    administer(server, format!("CREATE DATABASE {name}")).await?;
    let outcome = body(&url).await;
    administer(server, format!("DROP DATABASE {name}")).await.and(outcome)
}

async fn create_tables(url: &str, count: usize) -> Result<()> {
    let db = Database::connect(url, Model::new()).await?;
    let mut uow = db.unit_of_work();
    for table in 0..count {
        let columns = "id INT PRIMARY KEY, code VARCHAR(20) NOT NULL UNIQUE, name TEXT, price DECIMAL(9, 2), day DATE";
        let [near, far] = [table.saturating_sub(1), table / 2].map(|other| format!("REFERENCES t{other} (id)"));
        let references = format!("near_id INT, far_id INT, FOREIGN KEY (near_id) {near}, FOREIGN KEY (far_id) {far}");
        uow.sql(format!("CREATE TABLE t{table} ({columns}, {references})")).execute().await?;
        // MySQL ends the transaction at each CREATE.
        uow.commit().await?;
    }
    db.close().await;
    Ok(())
}

async fn generate(server: &str) -> Result<()> {
    let time = async |url: &str, other: &str| {
        create_tables(url, 50).await.and(create_tables(other, 500).await)?;
        compare([url, other].map(|url| vec![ENVELOPE, "generate", "--source", url]))
    };
    let both = async |url: &str| with_database(server, "many", async |other| time(url, other).await).await;
    let [few, many] = with_database(server, "few", both).await?.map(|timing| timing.seconds * 1000.0);
    let engine = server.split(':').next().unwrap_or_default();
    println!("generate, {engine}: 50 tables {few:.0} ms, 500 tables {many:.0} ms, ratio {:.1}", many / few);
    Ok(())
}

fn subset(url: &str, samples: &str) -> Result<()> {
    let [shop, baseline] = ["postgres", "baseline"].map(|part| format!("{samples}/shop_large.{part}.sql"));
    fs::metadata(&shop)?;
    Command::new("psql").args(["-qX", "-f", &shop, "-c", "VACUUM", "-c", "CHECKPOINT", url]).status()?;
    let extract = |condition| {
        vec![ENVELOPE, "subset", "--source", url, "--subject", "customer", "--where", condition, "--output", "-"]
    };
    let [by_hand, tenth, all] =
        compare([vec!["psql", "-qX", "-f", &baseline, url], extract("id % 10 = 0"), extract("id % 1 = 0")])?;
    println!("subset by hand: {:.2} s", by_hand.seconds);
    for (timing, (name, base)) in [(&tenth, ("by hand", &by_hand)), (&all, ("a tenth", &tenth))] {
        let rows = timing.messages.lines().find_map(|line| line.strip_suffix("  rows in all")).unwrap_or("?");
        let Timing { seconds, megabytes, .. } = timing;
        println!(
            "subset of {rows} rows: {seconds:.2} s, {megabytes:.1} MB, ratio to {name} {:.2}",
            seconds / base.seconds
        );
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [postgres, mariadb, mysql, samples] = ["TEST_POSTGRES_URL", "TEST_MARIADB_URL", "TEST_MYSQL_URL", "SAMPLES"]
        .map(|name| env::var(format!("ENVELOPE_{name}")).ok());
    for server in [Some("sqlite:"), postgres.as_deref(), mariadb.as_deref(), mysql.as_deref()].into_iter().flatten() {
        generate(server).await?;
    }
    if let Some((server, samples)) = postgres.zip(samples) {
        with_database(&server, "shop", async |url| subset(url, &samples)).await?;
    }
    Ok(())
}
