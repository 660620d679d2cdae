//! Behind PgBouncer, with fewer sessions than clients. `ENVELOPE_TEST_PGBOUNCER` names its program.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;

use crate::support::library::{self, *};
use crate::support::*;

engine_tests!([postgres] pgbouncer =>
    no_statement_runs_for_another_client,
    timeouts_hold_and_reach_no_other_client,
    statement_mode_is_refused,
    statements_stay_prepared_where_the_pooler_keeps_track_of_them,
);

struct Pooler {
    url: String,
    child: Child,
    folder: tempfile::TempDir,
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn program() -> Command {
    Command::new(std::env::var("ENVELOPE_TEST_PGBOUNCER").unwrap())
}

/// The settings that this version has for prepared statements. It keeps track of them from 1.21 on.
fn statement_settings() -> Vec<&'static str> {
    let version = String::from_utf8(program().arg("--version").output().unwrap().stdout).unwrap();
    let minor: u32 = version.split('.').nth(1).unwrap().parse().unwrap();
    if minor >= 21 { vec!["max_prepared_statements = 0", "max_prepared_statements = 200"] } else { vec![""] }
}

impl Pooler {
    async fn start(t: &TestDb, mode: &str, settings: &str) -> Self {
        let server: PgConnectOptions = t.url.parse().unwrap();
        let password = sqlx::ConnectOptions::to_url_lossy(&server).password().map(|word| format!("password={word}"));
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let folder = tempfile::tempdir().unwrap();
        let configuration = format!(
            "[databases]\npooled = host={} port={} dbname={} user={} {} connect_query='SET search_path = {}'\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = {mode}\ndefault_pool_size = 2\n{settings}\n",
            server.get_host(),
            server.get_port(),
            server.get_database().unwrap_or(server.get_username()),
            server.get_username(),
            password.unwrap_or_default(),
            t.name,
        );
        let file = folder.path().join("pgbouncer.ini");
        std::fs::write(&file, configuration).unwrap();
        let is_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        let mut command = program();
        command
            .args(is_root.then_some(["-u", "nobody"]).into_iter().flatten())
            .arg(file)
            .stdin(Stdio::null())
            .stderr(log);
        let url = format!("postgres://anyone@127.0.0.1:{port}/pooled?sslmode=disable");
        let mut pooler = Self { url, child: command.spawn().unwrap(), folder };
        while tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            let log = std::fs::read_to_string(pooler.folder.path().join("log")).unwrap();
            assert!(pooler.child.try_wait().unwrap().is_none(), "{log}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        pooler
    }

    async fn sqlx_pool(&self) -> sqlx::PgPool {
        let options = self.url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
        sqlx::PgPool::connect_with(options).await.unwrap()
    }
}

/// Raw SQL, a query, a stream, a lone write and a transaction, each of which gives its own answer to each task.
async fn work(db: Database, task: i64) {
    for round in 0..25 {
        let mut uow = db.unit_of_work();
        assert_eq!(uow.sql(format!("SELECT {task} + 0 * $1")).bind(round).rows::<i64>().await.unwrap(), [task]);
        let name = format!("{task}.{round}");
        let author = uow.add(new!(Author { name: &name }));
        uow.commit().await.unwrap();
        uow[author].name.push('!');
        uow.commit().await.unwrap();
        let id = uow[author].id;
        let names = db.query::<Author>().filter(Author::ID.eq(id)).select(Author::NAME);
        assert_eq!(
            futures_util::TryStreamExt::try_collect::<Vec<_>>(names.stream()).await.unwrap(),
            [format!("{name}!")]
        );
        assert_eq!(db.query::<Author>().filter(Author::ID.is_in([id, -task])).one().await.unwrap().version, 1);
        uow.remove(author);
        assert_eq!(uow.commit().await.unwrap().deleted, 1);
    }
}

async fn no_statement_runs_for_another_client(t: TestDb) {
    library::empty(&t).await;
    for settings in statement_settings() {
        let pooler = Pooler::start(&t, "transaction", settings).await;
        let pool = pooler.sqlx_pool().await;
        let own = Database::connect(&pooler.url, library::model()).await.unwrap();
        let adopted = Database::from_pool(pool.clone(), library::model()).await.unwrap();
        own.check_schema().await.unwrap();
        let tasks = (1..=8).map(|task| work(if task % 2 == 0 { own.clone() } else { adopted.clone() }, task));
        futures_util::future::join_all(tasks).await;

        for name in ["one", "two", "three"] {
            let mut uow = adopted.unit_of_work();
            uow.add(new!(Author { name: name }));
            uow.commit_in(pool.begin().await.unwrap()).await.unwrap().0.rollback().await.unwrap();
        }
        assert_eq!(t.count("author").await, 0);
    }
}

async fn timeouts_hold_and_reach_no_other_client(t: TestDb) {
    for settings in statement_settings() {
        let pooler = Pooler::start(&t, "transaction", settings).await;
        let builder = Database::builder(model![]).statement_timeout(Duration::from_millis(700));
        let mut hasty = builder.connect(&pooler.url).await.unwrap().unit_of_work();
        assert_fails(hasty.sql("SELECT pg_sleep(20)").rows::<Option<String>>().await, ErrorKind::Timeout, &[]);
        assert_fails(hasty.sql("DO 'BEGIN PERFORM pg_sleep(20); END'").execute().await, ErrorKind::Timeout, &[]);
        let mut other = Database::connect(&pooler.url, model![]).await.unwrap().unit_of_work();
        assert_eq!(other.sql("SELECT current_setting('statement_timeout')").rows::<String>().await.unwrap(), ["0"]);
    }
}

async fn statement_mode_is_refused(t: TestDb) {
    let pooler = Pooler::start(&t, "statement", "").await;
    assert_fails(Database::connect(&pooler.url, model![]).await, ErrorKind::Configuration, &["`pool_mode`"]);
    assert_fails(
        Database::from_pool(pooler.sqlx_pool().await, model![]).await,
        ErrorKind::Configuration,
        &["`pool_mode`"],
    );
}

async fn statements_stay_prepared_where_the_pooler_keeps_track_of_them(t: TestDb) {
    library::empty(&t).await;
    let prepares_once = async |url: &str| {
        let db = Database::connect(url, library::model()).await.unwrap();
        db.query::<Tag>().all().await.unwrap();
        let mut uow = db.unit_of_work();
        uow.set_isolation(envelope_orm::Isolation::ReadCommitted).unwrap();
        uow.query::<Tag>().all().await.unwrap();
        let kept = r#"SELECT count(*) FROM pg_prepared_statements WHERE statement LIKE '%FROM "ta_"%'"#;
        uow.sql(kept).rows::<i64>().await.unwrap() == [1]
    };
    assert!(prepares_once(&t.url).await);
    for settings in statement_settings() {
        let pooler = Pooler::start(&t, "transaction", settings).await;
        assert_eq!(prepares_once(&pooler.url).await, settings.ends_with("200"), "{settings}");
    }
}
