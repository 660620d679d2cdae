//! What only MySQL and MariaDB have.

use std::time::Duration;

use envelope_orm::{DifferenceKind, subset};

use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

engine_tests!([mariadb mysql] all() =>
    a_table_without_transactions_takes_one_row_at_a_time,
    a_row_that_cannot_be_taken_back_is_not_sent_twice,
    removing_consecutive_rows_locks_no_others,
    a_write_that_times_out_does_not_land,
    keys_follow_the_step_of_the_applications_session,
    defaults_survive_inspection_migration_and_creation,
    a_password_is_sent_without_tls,
    a_view_over_a_table_without_transactions_counts_as_one,
    a_transaction_in_another_time_zone_is_refused,
);

#[entity]
#[derive(Debug, Default)]
struct Entry {
    #[id(generated)]
    id: i64,
    #[column(unique)]
    code: i32,
}

async fn entries(t: &TestDb, engine: &str) -> Database {
    t.execute(&format!(
        "CREATE TABLE entry (id BIGINT AUTO_INCREMENT PRIMARY KEY, code INT NOT NULL UNIQUE) ENGINE = {engine}"
    ))
    .await;
    t.connect(model![Entry]).await
}

async fn a_table_without_transactions_takes_one_row_at_a_time(t: TestDb) {
    let db = entries(&t, "MyISAM").await;
    let mismatch = assert_fails(db.check_schema().await, ErrorKind::SchemaMismatch, &["`entry`", "InnoDB"]);
    assert_eq!(mismatch.differences()[0].kind, DifferenceKind::NoTransactions);
    let mut uow = db.unit_of_work();
    uow.add(new!(Entry { code: 1 }));
    assert_fails(uow.flush().await, ErrorKind::Unsupported, &["Entry", "InnoDB"]);
    uow.commit().await.unwrap();

    let twin = uow.add(new!(Entry { code: 1 }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    uow.add(new!(Entry { code: 2 }));
    assert_fails(uow.commit().await, ErrorKind::Unsupported, &["Entry", "InnoDB"]);
    assert_fails(db.query::<Entry>().delete_all().await, ErrorKind::Unsupported, &[]);
    assert_fails(db.unit_of_work().upsert([new!(Entry { id: 9 })]).await, ErrorKind::Unsupported, &[]);
    assert_eq!(t.count("entry").await, 1);

    t.execute("ALTER TABLE entry ENGINE = InnoDB").await;
    uow[twin].code = 3;
    assert_eq!((commit(&mut uow).await[0], t.count("entry").await), (2, 3));
}

async fn a_row_that_cannot_be_taken_back_is_not_sent_twice(t: TestDb) {
    entries(&t, "MyISAM").await;
    let proxy = Proxy::start(&t).await;
    let mut uow = Database::connect(&proxy.url, model![Entry]).await.unwrap().unit_of_work();
    uow.add(new!(Entry { code: i32::from_le_bytes(*b"mark") }));
    proxy.cut("mark", Cut::Answer);
    assert_fails(uow.commit().await, ErrorKind::Connection, &["look for the row"]);
    assert_fails(uow.commit().await, ErrorKind::TransactionLost, &[]);
    assert_eq!(t.count("entry").await, 1);
}

async fn removing_consecutive_rows_locks_no_others(t: TestDb) {
    let mut uow = entries(&t, "InnoDB").await.unit_of_work();
    let rows = Vec::from_iter((101..=200).chain([300]).map(|id| uow.add(new!(Entry { id: id, code: id }))));
    uow.commit().await.unwrap();
    rows[..100].iter().for_each(|&row| uow.remove(row));
    uow.flush().await.unwrap();
    t.execute("SET innodb_lock_wait_timeout = 1").await;
    t.execute("INSERT INTO entry VALUES (50, 50), (250, 250); UPDATE entry SET code = 301 WHERE id = 300").await;
    assert_eq!(uow.commit().await.unwrap().deleted, 100);
}

async fn a_write_that_times_out_does_not_land(t: TestDb) {
    library::filled(&t).await;
    t.execute("CREATE TRIGGER slow BEFORE UPDATE ON book FOR EACH ROW SET @slept = SLEEP(20)").await;
    let db =
        Database::builder(library::model()).statement_timeout(Duration::from_secs(1)).connect(&t.url).await.unwrap();
    let mut uow = db.unit_of_work();
    let book = found::<Book>(&mut uow, 1).await;
    uow[book].title = "Late".into();
    assert!(!assert_fails(uow.commit().await, ErrorKind::Timeout, &["Book 1"]).is_retryable());
    // This waits for the statement, if it still runs.
    t.execute("DROP TRIGGER slow").await;
    assert_eq!(t.rows("SELECT title FROM book WHERE id = 1").await, ["Emma"]);
    assert_eq!(commit(&mut uow).await[1], 1);
}

async fn keys_follow_the_step_of_the_applications_session(t: TestDb) {
    let mut uow = entries(&t, "InnoDB").await.unit_of_work();
    let mut transaction = sqlx::MySqlPool::connect(&t.url).await.unwrap().begin().await.unwrap();
    sqlx::raw_sql("SET auto_increment_increment = 7").execute(&mut *transaction).await.unwrap();
    let mut rows = Vec::from([1, 2, 3].map(|code| uow.add(new!(Entry { code: code }))));
    uow.commit_in(transaction).await.unwrap().0.commit().await.unwrap();
    uow.resolve_commit(envelope_orm::CommitOutcome::Committed).await.unwrap();

    uow.sql("SET auto_increment_increment = 5").execute().await.unwrap();
    rows.extend([4, 5, 6].map(|code| uow.add(new!(Entry { code: code }))));
    uow.commit().await.unwrap();
    let keys = Vec::from_iter(rows.iter().map(|&row| uow[row].id.to_string()));
    assert_eq!(t.rows("SELECT id FROM entry ORDER BY code").await, keys);
}

#[entity(table = "odd")]
struct Widened {
    #[id]
    id: i32,
    #[column(length = 40)]
    joined: Option<String>,
    #[column(sql_type = "bit(8)")]
    bits: Option<u8>,
    #[column(length = 40)]
    word: Vec<u8>,
    #[column(length = 40)]
    raw: Vec<u8>,
    #[column(length = 40)]
    smile: String,
    share: Option<f64>,
}

async fn defaults_survive_inspection_migration_and_creation(t: TestDb) {
    t.execute(
        r"CREATE TABLE odd (id INT PRIMARY KEY, joined VARCHAR(20) DEFAULT (concat('x', 'é''\\')), bits BIT(3) DEFAULT b'101',
              word VARBINARY(9) NOT NULL DEFAULT 'ab', raw VARBINARY(9) NOT NULL DEFAULT 0xff00fe,
              smile VARCHAR(9) NOT NULL DEFAULT '😀?', share FLOAT DEFAULT 1.2345678);
          INSERT INTO odd (id) VALUES (1)",
    )
    .await;
    let read = "SELECT joined, bits + 0, hex(word), hex(raw), smile, round(share, 7) FROM odd WHERE id";
    let expected = t.rows(&format!("{read} = 1")).await;
    let assert_same_defaults = async |t: &TestDb| {
        t.execute("INSERT INTO odd (id) VALUES (2)").await;
        assert_eq!(t.rows(&format!("{read} = 2")).await, expected);
    };
    let db = t.connect(model![Widened]).await;
    let columns = db.inspect().await.unwrap().tables.remove(0).columns;
    let defaults = Vec::from_iter(columns.iter().filter_map(|column| column.default.as_deref()));
    assert_eq!(defaults, [r"concat('x','é''\\')", "b'101'", "'ab'", "0xff00fe", "'😀?'", "1.2345678"]);

    TestDb::with(t.engine, async |copy| {
        let mut rows = db.subset(&subset::Rules::new().subject(subset::Subject::new("odd"))).await.unwrap();
        rows.copy_to(&copy.connect(model![]).await, &subset::WriteOptions::new().create_schema()).await.unwrap();
        assert_same_defaults(&copy).await;
    })
    .await;

    let migration = db.plan_migration(&Default::default()).await.unwrap().sql().to_owned();
    assert_eq!(migration.matches("MODIFY").count(), 6, "{migration}");
    t.execute(&migration).await;
    assert_same_defaults(&t).await;
}

/// MySQL's default plugin then asks for the password under RSA.
async fn a_password_is_sent_without_tls(t: TestDb) {
    let user = format!("{}@'%'", t.name);
    t.execute(&format!("CREATE USER {user} IDENTIFIED BY 'open sesame'; GRANT ALL ON {}.* TO {user}", t.name)).await;
    let url = format!("mysql://{}:open%20sesame@{}", t.name, t.url.rsplit_once('@').unwrap().1);
    let connected = Database::builder(model![]).tls(envelope_orm::Tls::Disabled).connect(url).await;
    t.execute(&format!("DROP USER {user}")).await;
    connected.unwrap();
}

async fn a_view_over_a_table_without_transactions_counts_as_one(t: TestDb) {
    t.execute(
        "CREATE TABLE stock (id BIGINT AUTO_INCREMENT PRIMARY KEY, code INT NOT NULL) ENGINE = MyISAM;
         CREATE VIEW between_them AS SELECT * FROM stock; CREATE VIEW entry AS SELECT * FROM between_them",
    )
    .await;
    let db = t.connect(model![Entry]).await;
    assert_fails(db.check_schema().await, ErrorKind::SchemaMismatch, &["cannot roll back"]);
    let mut uow = db.unit_of_work();
    (1..3).for_each(|code| _ = uow.add(new!(Entry { code: code })));
    assert_fails(uow.commit().await, ErrorKind::Unsupported, &["cannot roll back"]);
}

#[entity]
struct Visit {
    #[id]
    id: i64,
    at: chrono::DateTime<chrono::Utc>,
}

async fn a_transaction_in_another_time_zone_is_refused(t: TestDb) {
    t.execute("CREATE TABLE visit (id BIGINT PRIMARY KEY, at TIMESTAMP NOT NULL)").await;
    let mut uow = t.connect(model![Visit]).await.unit_of_work();
    uow.add(Visit { id: 1, at: chrono::DateTime::from_timestamp(86_400, 0).unwrap() });
    let pool = sqlx::MySqlPool::connect(&t.url).await.unwrap();
    let (mut shifted, plain) = (pool.begin().await.unwrap(), pool.begin().await.unwrap());
    sqlx::raw_sql("SET time_zone = '+05:00'").execute(&mut *shifted).await.unwrap();
    assert_fails(uow.commit_in(shifted).await.map(drop), ErrorKind::InvalidOperation, &["05:00", "`time_zone`"]);
    uow.commit_in(plain).await.unwrap().0.commit().await.unwrap();
    assert_eq!(t.rows("SELECT unix_timestamp(at) FROM visit").await, ["86400"]);
}
