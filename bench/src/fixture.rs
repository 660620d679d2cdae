//! A scratch database on each engine: its tables, its rows, and the check of each result.

use std::env;

use envelope_orm::prelude::*;
use sqlx::{AssertSqlSafe, Connection};

use crate::Result;
use crate::contenders::envelope::{Album, Artist, Track, model};
use crate::job::{CHILDREN, Job};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
    MariaDb,
}

pub struct Fixture {
    pub engine: Engine,
    pub url: String,
    pub has_chinook: bool,
    db: Database,
    server: String,
    /// The number of parents, while the rows are as [`prepare`](Self::prepare) made them.
    filled: Option<usize>,
    _folder: tempfile::TempDir,
}

const NAME: &str = "envelope_bench";
const WEIGHTED: &str = "SELECT sum(quantity * id) FROM child";

impl Engine {
    pub fn name(self) -> &'static str {
        self.pick("SQLite", "PostgreSQL", "MariaDB")
    }

    pub fn pick<T>(self, sqlite: T, postgres: T, mariadb: T) -> T {
        match self {
            Self::Sqlite => sqlite,
            Self::Postgres => postgres,
            Self::MariaDb => mariadb,
        }
    }

    /// SQLite, and the servers whose variables are set.
    pub fn configured() -> Vec<(Self, String)> {
        let url = |server: &str| env::var(format!("ENVELOPE_TEST_{server}_URL")).ok();
        let servers = [(Self::Postgres, url("POSTGRES")), (Self::MariaDb, url("MARIADB").or_else(|| url("MYSQL")))];
        let servers = servers.into_iter().filter_map(|(engine, url)| Some((engine, url?)));
        [(Self::Sqlite, String::new())].into_iter().chain(servers).collect()
    }

    async fn administer(self, server: &str, statement: String) -> Result<()> {
        let statement = sqlx::raw_sql(AssertSqlSafe(statement));
        match self {
            Self::Sqlite => {}
            Self::Postgres => _ = statement.execute(&mut sqlx::PgConnection::connect(server).await?).await?,
            Self::MariaDb => _ = statement.execute(&mut sqlx::MySqlConnection::connect(server).await?).await?,
        }
        Ok(())
    }
}

impl Fixture {
    pub async fn create(engine: Engine, server: String) -> Result<Self> {
        let (folder, host) = (tempfile::tempdir()?, server.splitn(4, '/').take(3).collect::<Vec<&str>>().join("/"));
        // Without TLS, which some drivers would use unasked and others would not.
        let url = engine.pick(
            format!("sqlite://{}/bench.db", folder.path().display()),
            format!("{host}/{NAME}?sslmode=disable"),
            format!("{host}/{NAME}"),
        );
        engine.administer(&server, format!("DROP DATABASE IF EXISTS {NAME}")).await?;
        engine.administer(&server, format!("CREATE DATABASE {NAME}")).await?;
        let db = Database::connect(&url, model()).await?;
        db.create_schema().await?;
        let samples = env::var("ENVELOPE_SAMPLES").ok();
        if let Some(samples) = &samples {
            copy_chinook(samples, &db).await?;
        }
        let fixture = Self { engine, url, has_chinook: samples.is_some(), db, server, filled: None, _folder: folder };
        fixture
            .execute(&[engine.pick(
                "ANALYZE track",
                "ANALYZE artist, album, track",
                "ANALYZE TABLE artist, album, track",
            )])
            .await?;
        Ok(fixture)
    }

    /// The other pools have to be gone.
    pub async fn remove(self) -> Result<()> {
        self.db.close().await;
        self.engine
            .administer(&self.server, format!("DROP DATABASE {NAME}{}", self.engine.pick("", " WITH (FORCE)", "")))
            .await
    }

    async fn execute(&self, statements: &[&str]) -> Result<()> {
        // MariaDB ends a transaction at each TRUNCATE, which a unit of work would report.
        if self.engine == Engine::MariaDb {
            return self.engine.administer(&self.url, statements.join("; ")).await;
        }
        let mut uow = self.db.unit_of_work();
        for statement in statements.iter().filter(|statement| !statement.is_empty()) {
            uow.sql(*statement).execute().await?;
        }
        Ok(uow.commit().await.map(drop)?)
    }

    async fn number(&self, query: &str) -> Result<i64> {
        Ok(self.db.unit_of_work().sql(query).rows::<(Option<i64>,)>().await?[0].0.unwrap_or_default())
    }

    /// Gives the tables the rows that `job` starts from.
    pub async fn prepare(&mut self, job: Job, parents: usize) -> Result<()> {
        let parents = if matches!(job, Job::Insert(_)) { 0 } else { parents };
        if job != Job::Graph && self.filled != Some(parents) {
            self.fill(parents).await?;
        }
        if job != Job::Graph {
            self.filled = matches!(job, Job::Load { .. } | Job::Edit(_)).then_some(parents);
        }
        Ok(())
    }

    async fn fill(&self, parents: usize) -> Result<()> {
        let mariadb = ["SET foreign_key_checks = 0", "TRUNCATE child", "TRUNCATE parent", "SET foreign_key_checks = 1"];
        self.execute(self.engine.pick(
            &["DELETE FROM child", "DELETE FROM parent"],
            &["TRUNCATE child, parent"],
            &mariadb,
        ))
        .await?;
        if parents == 0 {
            return Ok(());
        }
        let numbers = |count: usize| {
            let sqlite = format!(
                "(WITH RECURSIVE n(seq) AS (SELECT 1 UNION ALL SELECT seq + 1 FROM n LIMIT {count}) SELECT seq FROM n)"
            );
            self.engine.pick(sqlite, format!("generate_series(1, {count}) AS seq"), format!("seq_1_to_{count}"))
        };
        let (divided, children) = (self.engine.pick("/", "/", "DIV"), numbers(parents * CHILDREN));
        self.execute(&[
            &format!("INSERT INTO parent (id, name) SELECT seq, concat('parent ', seq) FROM {}", numbers(parents)),
            &format!(
                "INSERT INTO child (id, parent_id, name, quantity, price) \
                 SELECT seq, (seq - 1) {divided} {CHILDREN} + 1, concat('child ', seq), seq % 100, seq / 4.0 FROM {children}"
            ),
            self.engine.pick("", "ANALYZE parent, child", "ANALYZE TABLE parent, child"),
        ])
        .await
    }

    /// A sum that each edit raises by its child's key.
    pub async fn weighted_quantities(&self) -> Result<i64> {
        self.number(WEIGHTED).await
    }

    /// Fails unless the database agrees with what a job gave.
    pub async fn check(&self, job: Job, parents: usize, given: i64) -> Result<()> {
        let rows = (parents * CHILDREN) as i64;
        let number = self.engine.pick("CAST(price * 4 AS INT)", "(price * 4)::int", "CAST(price * 4 AS SIGNED)");
        let divided = self.engine.pick("/", "/", "DIV");
        let attached = format!(
            "SELECT count(*) FROM child JOIN parent ON parent.id = parent_id \
             WHERE parent.name = concat('parent ', {number} {divided} {CHILDREN}) \
             AND child.name = concat('child ', {number}) AND quantity = {number} % 100"
        );
        let revised =
            "SELECT count(*) FROM child WHERE name = concat('revised ', id) AND quantity = id % 100 + 1 + id % 7";
        let children = format!("SELECT sum(id * (length(name) + quantity) + {number}) FROM child");
        let (wide, tracks) = (self.engine.pick("", "::int8", ""), "track JOIN album ON album.id = album_id");
        let tracks = format!("SELECT sum((artist_id * 1000 + album_id){wide} * milliseconds) FROM {tracks}");
        let expectations: Vec<(&str, i64)> = match job {
            Job::Insert(_) => {
                vec![("SELECT (SELECT sum(id) FROM parent) + (SELECT sum(id) FROM child)", given), (&attached, rows)]
            }
            Job::Update => vec![(revised, rows), (revised, given)],
            Job::Delete => vec![("SELECT (SELECT count(*) FROM parent) + (SELECT count(*) FROM child)", 0)],
            Job::Load { .. } => vec![(&children, given)],
            Job::Edit(_) => vec![(WEIGHTED, given)],
            Job::Graph => vec![(&tracks, given)],
        };
        for (query, expected) in expectations {
            let found = self.number(query).await?;
            if found != expected {
                return Err(format!("{job:?}: `{query}` gave {found}, not {expected}").into());
            }
        }
        Ok(())
    }
}

/// Chinook's own names differ between the engines, so its rows go into tables that every contender can map once.
async fn copy_chinook(samples: &str, db: &Database) -> Result<()> {
    let mut source = sqlx::SqliteConnection::connect("sqlite::memory:").await?;
    let path = format!("{samples}/chinook/sqlite.sql");
    let script = std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}. Check ENVELOPE_SAMPLES."))?;
    sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut source).await?;
    let mut uow = db.unit_of_work();
    for (id, name) in sqlx::query_as("SELECT ArtistId, Name FROM Artist").fetch_all(&mut source).await? {
        uow.add(Artist { id, name, albums: Many::default() });
    }
    for (id, title, artist) in sqlx::query_as::<_, (i32, String, i32)>("SELECT AlbumId, Title, ArtistId FROM Album")
        .fetch_all(&mut source)
        .await?
    {
        uow.add(Album { id, title, artist: Ref::from_key(artist), tracks: Many::default() });
    }
    let tracks = sqlx::query_as::<_, (_, _, i32, _, _, _, _)>(
        "SELECT TrackId, Name, AlbumId, Composer, Milliseconds, Bytes, UnitPrice + 0.0 FROM Track",
    );
    for (id, name, album, composer, milliseconds, bytes, unit_price) in tracks.fetch_all(&mut source).await? {
        uow.add(Track { id, name, album: Ref::from_key(album), composer, milliseconds, bytes, unit_price });
    }
    Ok(uow.commit().await.map(drop)?)
}
