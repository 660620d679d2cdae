//! Subsetting. A test's source is its own database, and its copy another with the same tables.

mod closure;
mod command;
mod masks;
mod property;
mod snapshot;
mod targets;
mod values;
mod writing;

use std::io::{Seek, Write};
use std::process::Command;

use envelope_orm::subset::{Rules, Subject, Subset, WriteOptions};

use crate::support::program::Run;
use crate::support::*;

const SHOP: &str = "CREATE TABLE region (id INT PRIMARY KEY, name VARCHAR(20));
    CREATE TABLE customer (id INT PRIMARY KEY, mail VARCHAR(60) NOT NULL UNIQUE, phone VARCHAR(20), region_id INT,
        CONSTRAINT home FOREIGN KEY (region_id) REFERENCES region (id));
    CREATE TABLE product (id INT PRIMARY KEY, name VARCHAR(20));
    CREATE TABLE purchase (id INT PRIMARY KEY, customer_id INT NOT NULL, product_id INT NOT NULL, placed INT,
        FOREIGN KEY (customer_id) REFERENCES customer (id), FOREIGN KEY (product_id) REFERENCES product (id));
    CREATE TABLE audit (id INT PRIMARY KEY, customer_id INT, FOREIGN KEY (customer_id) REFERENCES customer (id) ON DELETE CASCADE);
    CREATE TABLE note (id INT PRIMARY KEY, mail VARCHAR(60));";

const SHOP_ROWS: &str = "INSERT INTO region VALUES (1, 'north'), (2, 'south');
    INSERT INTO customer VALUES (1, 'ann@shop.test', '111', 1), (2, 'bob@shop.test', '222', 2), (3, 'cy@shop.test', NULL, NULL);
    INSERT INTO product VALUES (1, 'tea'), (2, 'jam'), (3, 'oil');
    INSERT INTO purchase VALUES (1, 1, 1, 2025), (2, 1, 2, 2026), (3, 2, 2, 2026), (4, 3, 3, 2026);
    INSERT INTO audit VALUES (1, 1), (2, 2);
    INSERT INTO note VALUES (1, 'ann@shop.test'), (2, 'bob@shop.test')";

async fn shop(t: &TestDb) {
    t.execute(&format!("{SHOP}{SHOP_ROWS}")).await;
}

fn from(table: &str, condition: &str) -> Rules {
    Rules::new().subject(Subject::new(table).filter(condition))
}

async fn find(t: &TestDb, rules: &Rules) -> Subset {
    t.connect(model![]).await.subset(rules).await.unwrap()
}

async fn script(subset: &mut Subset, options: WriteOptions) -> String {
    let mut text = Vec::new();
    subset.write_sql(&mut text, &options).await.unwrap();
    String::from_utf8(text).unwrap()
}

async fn lines(subset: &mut Subset) -> Vec<serde_json::Value> {
    let mut text = Vec::new();
    subset.write_json_lines(&mut text).await.unwrap();
    String::from_utf8(text).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Each row as `table id`, sorted.
async fn names(subset: &mut Subset) -> Vec<String> {
    let name = |line: &serde_json::Value| format!("{} {}", line["table"].as_str().unwrap(), line["row"]["id"]);
    let mut names: Vec<String> = lines(subset).await.iter().map(name).collect();
    names.sort();
    names
}

/// The same, as one text, which has to be alike wherever the keys are kept.
async fn selected(t: &TestDb, rules: Rules) -> String {
    let inside = names(&mut find(t, &rules).await).await;
    assert_eq!(names(&mut find(t, &rules.keys_in_client()).await).await, inside);
    inside.join(", ")
}

/// Runs a script with the engine's own client.
fn run_client(t: &TestDb, script: &str) -> Run {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(script.as_bytes()).and_then(|()| input.rewind()).unwrap();
    let mut client = Command::new(t.pick("sqlite3", "psql", "mariadb"));
    match t.engine {
        Engine::Sqlite => _ = client.arg(t.url.trim_start_matches("sqlite://")),
        Engine::Postgres => _ = client.args(["-qX", &t.url]),
        Engine::MariaDb | Engine::MySql => {
            let url = sqlx::ConnectOptions::to_url_lossy(&t.url.parse::<sqlx::mysql::MySqlConnectOptions>().unwrap());
            client.args([
                "-h",
                url.host_str().unwrap(),
                "-P",
                &url.port().unwrap_or(3306).to_string(),
                "-u",
                url.username(),
                &t.name,
            ]);
            client.env("MYSQL_PWD", url.password().unwrap_or_default());
        }
    }
    Run::of(client.stdin(input))
}

/// SQLite's tests have to run without its client, and its scripts are plain SQL.
async fn load(t: &TestDb, script: &str) {
    if t.engine == Engine::Sqlite { t.execute(script).await } else { _ = run_client(t, script).succeeds() }
}

/// Fills the source, and checks that a script and a direct copy each give a database with these `(query, rows)`.
async fn assert_copies(
    t: &TestDb,
    tables: &str,
    rules: Rules,
    options: WriteOptions,
    expected: &[(&str, Vec<String>)],
) {
    for (is_script, rules) in [(true, rules.clone()), (false, rules.clone()), (true, rules.keys_in_client())] {
        TestDb::with(t.engine, async |copy| {
            copy.execute(tables).await;
            let mut subset = find(t, &rules).await;
            match is_script {
                true => load(&copy, &script(&mut subset, options.clone()).await).await,
                false => _ = subset.copy_to(&copy.connect(model![]).await, &options).await.unwrap(),
            }
            for (query, rows) in expected {
                assert_eq!(&copy.rows(query).await, rows, "{query}, from a script: {is_script}");
            }
        })
        .await;
    }
}

/// What the source holds where `condition` is met, as the expected result of the same query without it.
async fn expect<'a>(t: &TestDb, query: &'a str, condition: &str) -> (&'a str, Vec<String>) {
    let rows = t.rows(&query.replace(" ORDER BY", &format!(" WHERE {condition} ORDER BY"))).await;
    assert!(!rows.is_empty());
    (query, rows)
}

/// Inserts rows that refer to each other in cycles.
async fn insert_unchecked(t: &TestDb, inserts: &[String]) {
    let named = |(index, insert): (usize, &String)| format!("w{index} AS ({insert})");
    let fused = format!("WITH {} SELECT", inserts.iter().enumerate().map(named).collect::<Vec<_>>().join(", "));
    let switch = |value: u8| format!("{} = {value};", t.pick("PRAGMA foreign_keys", "", "SET foreign_key_checks"));
    t.execute(&if t.engine == Engine::Postgres {
        fused
    } else {
        format!("{} {}; {}", switch(0), inserts.join(";"), switch(1))
    })
    .await;
}
