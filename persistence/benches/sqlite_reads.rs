//! What stepping SQLite directly gains: 10,000 rows through Envelope, against the same rows through sqlx.
//!
//! `cargo bench -p envelope-orm --bench sqlite_reads`

use std::time::{Duration, Instant};

use envelope_orm::prelude::*;

const ROWS: usize = 10_000;
const ROUNDS: usize = 31;

#[entity]
struct Item {
    #[id(generated)]
    id: i64,
    name: String,
    quantity: i32,
}

fn median(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1000.0
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = sqlx::sqlite::SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await?;
    let db = Database::from_pool(pool.clone(), model![Item]).await?;
    db.create_schema().await?;
    let mut uow = db.unit_of_work();
    (0..ROWS).for_each(|row| _ = uow.add(Item { id: 0, name: format!("item {row}"), quantity: 1 }));
    uow.commit().await?;

    let (mut direct, mut through_sqlx) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let start = Instant::now();
        assert_eq!(db.query::<Item>().all().await?.len(), ROWS);
        direct.push(start.elapsed());

        let start = Instant::now();
        let rows: Vec<(i64, String, i32)> =
            sqlx::query_as("SELECT id, name, quantity FROM item").fetch_all(&pool).await?;
        assert_eq!(rows.len(), ROWS);
        through_sqlx.push(start.elapsed());
    }
    let (direct, through_sqlx) = (median(direct), median(through_sqlx));
    println!("Envelope {direct:.1} ms, sqlx {through_sqlx:.1} ms, ratio {:.1}", through_sqlx / direct);
    Ok(())
}
