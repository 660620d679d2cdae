use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use envelope_orm::{Database, Model};
use futures_util::FutureExt;
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row, SqliteConnection};
use tokio::sync::Mutex;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
    MariaDb,
    MySql,
}

impl Engine {
    /// Whether it is MySQL or MariaDB.
    pub fn is_mysql(self) -> bool {
        matches!(self, Self::MariaDb | Self::MySql)
    }
}

enum Raw {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

/// An empty database. On PostgreSQL it is a schema.
#[derive(Clone)]
pub struct TestDb {
    pub engine: Engine,
    /// The engine whose variable led to it. That of MySQL may name MariaDB.
    pub configured: Engine,
    pub name: String,
    pub url: String,
    /// Whether `connect` leaves the short cuts on. `ENVELOPE_TEST_NO_SHORT_CUTS` turns them off for all tests.
    pub short_cuts: bool,
    raw: Arc<Mutex<Raw>>,
    _folder: Arc<tempfile::TempDir>,
}

pub fn run<F: Future<Output = ()>>(engine: Engine, test: fn(TestDb) -> F) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(TestDb::with(engine, async |db| test(db).await));
}

impl TestDb {
    /// Runs `body` on a new database, and drops that afterwards.
    pub async fn with(engine: Engine, body: impl AsyncFnOnce(TestDb)) {
        let db = Self::create(engine).await;
        let outcome = AssertUnwindSafe(body(db.clone())).catch_unwind().await;
        let name = &db.name;
        let drop = db.pick("", &format!("DROP SCHEMA {name} CASCADE"), &format!("DROP DATABASE {name}")).to_owned();
        let dropped = db.try_rows(&drop).await;
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        dropped.unwrap();
    }

    async fn create(engine: Engine) -> Self {
        let (name, folder) = (format!("envelope_{:016x}", fastrand::Rng::new().u64(..)), tempfile::tempdir().unwrap());
        let (url, raw, setup) = match engine {
            Engine::Sqlite => {
                let url = format!("sqlite://{}", folder.path().join("test.db").display());
                let raw = SqliteConnection::connect(&format!("{url}?mode=rwc")).await.unwrap();
                (url, Raw::Sqlite(raw), "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF".to_owned())
            }
            Engine::Postgres => {
                let server = std::env::var("ENVELOPE_TEST_POSTGRES_URL").unwrap();
                let url = format!(
                    "{server}{}options=-c%20search_path%3D{name}",
                    if server.contains('?') { '&' } else { '?' }
                );
                let raw = PgConnection::connect(&url).await.unwrap();
                (url, Raw::Postgres(raw), format!("CREATE SCHEMA {name}; SET lock_timeout = '20s'"))
            }
            Engine::MariaDb | Engine::MySql => {
                let name_of_server = if engine == Engine::MariaDb { "MARIADB" } else { "MYSQL" };
                let server = std::env::var(format!("ENVELOPE_TEST_{name_of_server}_URL")).unwrap();
                let (address, query) = server.split_at(server.find('?').unwrap_or(server.len()));
                let host: Vec<&str> = address.splitn(4, '/').take(3).collect();
                let raw = MySqlConnection::connect(&server).await.unwrap();
                let session =
                    "SET sql_mode = 'STRICT_TRANS_TABLES,PIPES_AS_CONCAT,ANSI_QUOTES', lock_wait_timeout = 20";
                (
                    format!("{}/{name}{query}", host.join("/")),
                    Raw::MySql(raw),
                    format!("CREATE DATABASE {name} CHARACTER SET utf8mb4; USE {name}; {session}"),
                )
            }
        };
        let short_cuts = std::env::var_os("ENVELOPE_TEST_NO_SHORT_CUTS").is_none();
        let mut db = Self {
            engine,
            configured: engine,
            name,
            url,
            short_cuts,
            raw: Arc::new(Mutex::new(raw)),
            _folder: Arc::new(folder),
        };
        db.execute(&setup).await;
        // `ENVELOPE_TEST_MYSQL_URL` may name either server.
        if engine == Engine::MySql && db.rows("SELECT version()").await[0].contains("MariaDB") {
            db.engine = Engine::MariaDb;
        }
        db
    }

    /// For a test of what a short cut sends.
    pub fn with_short_cuts(self) -> Self {
        Self { short_cuts: true, ..self }
    }

    pub fn pick<T>(&self, sqlite: T, postgres: T, mysql: T) -> T {
        match self.engine {
            Engine::Sqlite => sqlite,
            Engine::Postgres => postgres,
            Engine::MariaDb | Engine::MySql => mysql,
        }
    }

    pub fn builder(&self, model: Model) -> envelope_orm::DatabaseBuilder {
        let builder = Database::builder(model);
        if self.short_cuts { builder } else { builder.without_short_cuts() }
    }

    pub async fn connect(&self, model: Model) -> Database {
        self.builder(model).connect(&self.url).await.unwrap()
    }

    /// Connects, creates the tables, and runs `rows` to fill them.
    pub async fn create_with(&self, model: Model, rows: &str) -> Database {
        let db = self.connect(model).await;
        db.create_schema().await.unwrap();
        self.execute(rows).await;
        if self.engine == Engine::Postgres {
            let generators = "SELECT format('SELECT setval(%L, max(%I)) FROM %I', pg_get_serial_sequence(quote_ident(table_name), column_name), \
                              column_name, table_name) FROM information_schema.columns WHERE table_schema = current_schema AND is_identity = 'YES'";
            self.execute(&self.rows(generators).await.join(";")).await;
        }
        db
    }

    /// The type that the engine has for a UUID. MySQL has none.
    pub fn uuid_type(&self) -> &'static str {
        if self.engine == Engine::MySql { "CHAR(36)" } else { "UUID" }
    }

    /// A type of text that the engine compares without regard to case.
    pub async fn caseless_text(&self) -> &'static str {
        self.execute(self.pick(
            "",
            "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
            "",
        ))
        .await;
        self.pick(
            "VARCHAR(20) COLLATE NOCASE",
            "VARCHAR(20) COLLATE caseless",
            "VARCHAR(20) COLLATE utf8mb4_general_ci",
        )
    }

    pub async fn execute(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// Each row as its cells' text, joined by `|`.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        self.try_rows(sql).await.unwrap_or_else(|error| panic!("{error}: {sql:.300}"))
    }

    pub async fn count(&self, table: &str) -> usize {
        self.rows(&format!("SELECT count(*) FROM {table}")).await[0].parse().unwrap()
    }

    pub async fn try_rows(&self, sql: &str) -> sqlx::Result<Vec<String>> {
        macro_rules! text {
            ($connection:expr) => {{
                let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all($connection).await?;
                let cell = |text: Option<String>| text.unwrap_or_else(|| "NULL".into());
                rows.iter()
                    .map(|row| (0..row.len()).map(|at| cell(row.get_unchecked(at))).collect::<Vec<_>>().join("|"))
                    .collect()
            }};
        }
        Ok(match &mut *self.raw.lock().await {
            _ if sql.is_empty() => Vec::new(),
            Raw::Sqlite(connection) => text!(connection),
            Raw::Postgres(connection) => text!(connection),
            Raw::MySql(connection) => text!(connection),
        })
    }
}
