//! sqlx, tuned by hand: one prepared statement for each table, with arrays, JSON or many rows of values. No write is
//! guarded against a concurrent one.

use std::collections::HashMap;

use futures_util::future::BoxFuture;
use sqlx::{QueryBuilder, Row};

use super::rows::{ALBUMS, ARTISTS, Album, Artist, Pool, TRACKS, Track, on_any};
use crate::Result;
use crate::job::{self, Contender, Job, Watch};

/// The rows of one statement of values, within SQLite's limit on parameters.
const ROWS: usize = 5000;

pub const POSTGRES_UPDATE: &str = "UPDATE child SET name = v.name, quantity = v.quantity \
    FROM unnest($1::int8[], $2::text[], $3::int4[]) AS v(id, name, quantity) WHERE child.id = v.id";
pub const MARIADB_UPDATE: &str = "UPDATE JSON_TABLE(?, '$[*]' COLUMNS(id BIGINT PATH '$[0]', name VARCHAR(40) PATH '$[1]', \
    quantity INT PATH '$[2]')) AS v STRAIGHT_JOIN child ON child.id = v.id SET child.name = v.name, child.quantity = v.quantity";
pub const SQLITE_UPDATE: &str =
    "UPDATE child SET name = value ->> 1, quantity = value ->> 2 FROM jsonb_each(?) WHERE child.id = value ->> 0";

pub struct Tuned(pub Pool);

type NewChild = (i64, String, i32, f64);

fn new_children(parents: &[i64]) -> impl Iterator<Item = NewChild> {
    let of = |(number, &parent): (usize, &i64)| {
        job::children(number).map(job::child).map(move |(name, quantity, price)| (parent, name, quantity, price))
    };
    parents.iter().enumerate().flat_map(of)
}

/// Inserts with many rows of values. `$first` gives a statement's first key, and the others follow it.
macro_rules! insert_values {
    ($pool:ident, $begin:expr, $count:ident, |$done:ident| $first:expr) => {{
        let (mut transaction, mut parents, mut keys) = ($pool.begin_with($begin).await?, Vec::new(), 0);
        for names in (0..$count).map(job::parent_name).collect::<Vec<String>>().chunks(ROWS) {
            let mut insert = QueryBuilder::new("INSERT INTO parent (name) ");
            let $done = insert
                .push_values(names, |mut row, name| _ = row.push_bind(name))
                .build()
                .execute(&mut *transaction)
                .await?;
            parents.extend(($first..).take(names.len()));
        }
        for children in new_children(&parents).collect::<Vec<NewChild>>().chunks(ROWS) {
            let mut insert = QueryBuilder::new("INSERT INTO child (parent_id, name, quantity, price) ");
            insert.push_values(children, |mut row, child| {
                _ = row.push_bind(child.0).push_bind(&child.1).push_bind(child.2).push_bind(child.3)
            });
            let $done = insert.build().execute(&mut *transaction).await?;
            keys += ($first..).take(children.len()).sum::<i64>();
        }
        transaction.commit().await?;
        Ok(keys + parents.iter().sum::<i64>())
    }};
}

impl Tuned {
    async fn insert(&self, count: usize) -> Result<i64> {
        let pool = match &self.0 {
            Pool::Sqlite(pool) => {
                return insert_values!(pool, "BEGIN IMMEDIATE", count, |done| done.last_insert_rowid() + 1
                    - done.rows_affected().cast_signed());
            }
            Pool::MariaDb(pool) => {
                return insert_values!(pool, "BEGIN", count, |done| done.last_insert_id().cast_signed());
            }
            Pool::Postgres(pool) => pool,
        };
        let (mut transaction, names) = (pool.begin().await?, (0..count).map(job::parent_name).collect::<Vec<String>>());
        let insert = sqlx::query_scalar("INSERT INTO parent (name) SELECT * FROM unnest($1::text[]) RETURNING id");
        let parents: Vec<i64> = insert.bind(names).fetch_all(&mut *transaction).await?;
        let (owners, names, quantities, prices): (Vec<i64>, Vec<String>, Vec<i32>, Vec<f64>) =
            new_children(&parents).collect();
        let insert = sqlx::query(
            "INSERT INTO child (parent_id, name, quantity, price) SELECT * FROM unnest($1::int8[], $2::text[], $3::int4[], $4::float8[]) RETURNING id",
        );
        let children =
            insert.bind(owners).bind(names).bind(quantities).bind(prices).fetch_all(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(children.iter().map(|row| row.get::<i64, _>(0)).chain(parents).sum())
    }

    async fn update(&self) -> Result<i64> {
        let children = self.0.children().await?;
        let rows = children
            .iter()
            .map(|child| (child.0, job::revised(child.0, child.3)))
            .map(|(id, (name, quantity))| (id, name, quantity));
        let json = |rows: Vec<(i64, String, i32)>| serde_json::to_string(&rows);
        let updated = match &self.0 {
            Pool::Sqlite(pool) => {
                sqlx::query(SQLITE_UPDATE).bind(json(rows.collect())?).execute(pool).await?.rows_affected()
            }
            Pool::MariaDb(pool) => {
                sqlx::query(MARIADB_UPDATE).bind(json(rows.collect())?).execute(pool).await?.rows_affected()
            }
            Pool::Postgres(pool) => {
                let (ids, names, quantities): (Vec<i64>, Vec<String>, Vec<i32>) = rows.collect();
                sqlx::query(POSTGRES_UPDATE).bind(ids).bind(names).bind(quantities).execute(pool).await?.rows_affected()
            }
        };
        Ok(updated.cast_signed())
    }

    async fn delete(&self, watch: &Watch) -> Result<i64> {
        let parents = self.0.keys("parent").await?;
        watch.restart();
        if let Pool::Postgres(pool) = &self.0 {
            let text =
                "WITH children AS (DELETE FROM child WHERE parent_id = ANY($1)) DELETE FROM parent WHERE id = ANY($1)";
            return Ok(sqlx::query(text).bind(parents).execute(pool).await?.rows_affected().cast_signed());
        }
        let list = parents.iter().map(i64::to_string).collect::<Vec<String>>().join(",");
        let text = format!(
            "{}; DELETE FROM child WHERE parent_id IN ({list}); DELETE FROM parent WHERE id IN ({list}); COMMIT",
            self.0.begin()
        );
        on_any!(&self.0, pool => _ = sqlx::raw_sql(self.0.sql(&text)).execute(pool).await?);
        Ok(0)
    }

    /// Every album and every track has its parent among the loaded ones, so no statement needs a condition.
    async fn graph(&self) -> Result<i64> {
        let (artists, albums, tracks): (Vec<Artist>, Vec<Album>, Vec<Track>) = on_any!(&self.0, pool => {
            let connection = &mut *pool.acquire().await?;
            let artists = sqlx::query_as(ARTISTS).fetch_all(&mut *connection).await?;
            (artists, sqlx::query_as(ALBUMS).fetch_all(&mut *connection).await?, sqlx::query_as(TRACKS).fetch_all(connection).await?)
        });
        let (mut by_artist, mut by_album): (HashMap<i32, Vec<Album>>, HashMap<i32, Vec<Track>>) = Default::default();
        albums.into_iter().for_each(|album| by_artist.entry(album.2).or_default().push(album));
        tracks.into_iter().for_each(|track| by_album.entry(track.2).or_default().push(track));
        let mut total = 0;
        for artist in &artists {
            for album in by_artist.get(&artist.0).into_iter().flatten() {
                let tracks = by_album.get(&album.0).into_iter().flatten();
                total += tracks.map(|track| job::track_mark(artist.0, album.0, track.4)).sum::<i64>();
            }
        }
        Ok(total)
    }
}

impl Contender for Tuned {
    fn name(&self) -> &'static str {
        super::TUNED
    }

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
        match job {
            Job::Insert(count) => Box::pin(self.insert(count)),
            Job::Update => Box::pin(self.update()),
            Job::Delete => Box::pin(self.delete(watch)),
            Job::Load { .. } => Box::pin(self.0.load()),
            Job::Graph => Box::pin(self.graph()),
            Job::Edit(id) => Box::pin(self.0.edit(id)),
        }
    }
}
