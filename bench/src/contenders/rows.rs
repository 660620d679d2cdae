//! What the two sqlx contenders share: a pool of any engine, rows as tuples, and the plain reads.

use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, MySqlPool, PgPool, SqlitePool};

use crate::Result;
use crate::fixture::Engine;
use crate::job::{self, CONNECTIONS};

pub type Child = (i64, i64, String, i32, f64);
pub type Artist = (i32, String);
pub type Album = (i32, String, i32);
pub type Track = (i32, String, i32, Option<String>, i32, i32, f64);

pub const CHILDREN: &str = "SELECT id, parent_id, name, quantity, price FROM child";
pub const ARTISTS: &str = "SELECT id, name FROM artist";
pub const ALBUMS: &str = "SELECT id, title, artist_id FROM album";
pub const TRACKS: &str = "SELECT id, name, album_id, composer, milliseconds, bytes, unit_price FROM track";

pub fn mark((id, _, name, quantity, price): &Child) -> i64 {
    job::child_mark(*id, name, *quantity, *price)
}

pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
    MariaDb(MySqlPool),
}

/// Expands `$body` for the pool of each engine.
macro_rules! on_any {
    ($pool:expr, $inner:ident => $body:expr) => {
        match $pool {
            Pool::Sqlite($inner) => $body,
            Pool::Postgres($inner) => $body,
            Pool::MariaDb($inner) => $body,
        }
    };
}
pub(super) use on_any;

impl Pool {
    /// A tuned pool does not ping a connection before it hands it out, and SQLite's sends rows in larger runs.
    pub async fn connect(engine: Engine, url: &str, is_tuned: bool) -> Result<Self> {
        fn options<D: sqlx::Database>(is_tuned: bool) -> PoolOptions<D> {
            PoolOptions::new().max_connections(CONNECTIONS).test_before_acquire(!is_tuned)
        }
        Ok(match engine {
            Engine::Sqlite => {
                let file = url.parse::<sqlx::sqlite::SqliteConnectOptions>()?;
                Self::Sqlite(
                    options(is_tuned).connect_with(if is_tuned { file.row_buffer_size(4096) } else { file }).await?,
                )
            }
            Engine::Postgres => Self::Postgres(options(is_tuned).connect(url).await?),
            Engine::MariaDb => Self::MariaDb(options(is_tuned).connect(url).await?),
        })
    }

    /// The text with the engine's own marks for parameters.
    pub fn sql(&self, text: &str) -> AssertSqlSafe<String> {
        let numbered =
            |(index, part): (usize, &str)| if index == 0 { part.to_owned() } else { format!("${index}{part}") };
        AssertSqlSafe(if matches!(self, Self::Postgres(_)) {
            text.split('?').enumerate().map(numbered).collect()
        } else {
            text.to_owned()
        })
    }

    /// SQLite cannot wait for the write lock in a transaction that has read.
    pub fn begin(&self) -> &'static str {
        if matches!(self, Self::Sqlite(_)) { "BEGIN IMMEDIATE" } else { "BEGIN" }
    }

    pub async fn children(&self) -> Result<Vec<Child>> {
        Ok(on_any!(self, pool => sqlx::query_as(CHILDREN).fetch_all(pool).await?))
    }

    pub async fn load(&self) -> Result<i64> {
        Ok(self.children().await?.iter().map(mark).sum())
    }

    pub async fn keys(&self, table: &str) -> Result<Vec<i64>> {
        Ok(
            on_any!(self, pool => sqlx::query_scalar(self.sql(&format!("SELECT id FROM {table}"))).fetch_all(pool).await?),
        )
    }

    pub async fn edit(&self, id: i64) -> Result<i64> {
        on_any!(self, pool => {
            let mut transaction = pool.begin_with(self.begin()).await?;
            let child: Child = sqlx::query_as(self.sql(&format!("{CHILDREN} WHERE id = ?"))).bind(id).fetch_one(&mut *transaction).await?;
            sqlx::query(self.sql("UPDATE child SET quantity = ? WHERE id = ?")).bind(child.3 + 1).bind(id).execute(&mut *transaction).await?;
            transaction.commit().await?;
        });
        Ok(1)
    }
}
