//! What a subset does to its source: nothing.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::support::spans::Spans;

on_every_engine!(
    writers_go_on_and_stay_unseen,
    a_read_only_connection_gives_the_same_rows,
    nothing_is_left_behind_or_traced
);
engine_tests!([postgres] all() => a_condition_cannot_write, a_plain_user_exports_and_loads);

async fn writers_go_on_and_stay_unseen(t: TestDb) {
    shop(&t).await;
    t.execute(t.pick("", "SET lock_timeout = '2s'", "SET innodb_lock_wait_timeout = 2")).await;
    let rules = from("customer", "id = 1");
    let before = script(&mut find(&t, &rules).await, WriteOptions::new()).await;
    // The first write comes between two days of the search, from a connection of its own.
    let (url, has_written) = (t.url.clone(), AtomicBool::new(false));
    let rules = rules.on_progress(move |_| {
        let write = async || {
            let mut uow = Database::connect(&url, model![]).await.unwrap().unit_of_work();
            uow.sql("INSERT INTO purchase VALUES (9, 1, 3, 2026)").execute().await.unwrap();
            uow.sql("UPDATE customer SET phone = 'new'").execute().await.unwrap();
            uow.commit().await.unwrap();
        };
        if !has_written.swap(true, Ordering::Relaxed) {
            std::thread::scope(|scope| _ = scope.spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(write())));
        }
    });
    let mut subset = find(&t, &rules).await;
    t.execute("DELETE FROM purchase WHERE id = 1; UPDATE product SET name = 'new'; DELETE FROM product WHERE id = 1")
        .await;
    assert_eq!(script(&mut subset, WriteOptions::new()).await, before);
    assert_eq!(t.rows("SELECT id FROM purchase WHERE customer_id = 1 ORDER BY id").await, ["2", "9"]);
}

async fn a_read_only_connection_gives_the_same_rows(t: TestDb) {
    shop(&t).await;
    let rules = from("customer", "id = 1");
    let db = match t.engine {
        Engine::Sqlite => {
            let options = t.url.parse::<sqlx::sqlite::SqliteConnectOptions>().unwrap().pragma("query_only", "ON");
            Database::from_pool(sqlx::SqlitePool::connect_with(options).await.unwrap(), model![]).await
        }
        _ => {
            Database::connect(
                format!("{}{}", t.url, t.pick("", "%20-c%20default_transaction_read_only%3Don", "")),
                model![],
            )
            .await
        }
    };
    let expected = script(&mut find(&t, &rules).await, WriteOptions::new()).await;
    let spans = Spans::record();
    assert_eq!(script(&mut db.unwrap().subset(&rules).await.unwrap(), WriteOptions::new()).await, expected);
    assert!(!spans.all().iter().any(|span| span.get("db.operation.name").is_some_and(|verb| verb == "INSERT")));
}

async fn nothing_is_left_behind_or_traced(t: TestDb) {
    shop(&t).await;
    let (db, spans) = (t.connect(model![]).await, Spans::record());
    for is_closed in [true, false, true] {
        let subset = db.subset(&from("customer", "mail = 'ann@shop.test'")).await.unwrap();
        if is_closed {
            subset.close().await.unwrap();
        }
    }
    assert!(db.unit_of_work().sql("SELECT * FROM envelope_ledger_1").execute().await.is_err());
    // Each search makes its ledgers anew: one statement for the subjects, and one for each step that can bring rows.
    let inserts =
        spans.all().iter().filter(|span| span.get("db.operation.name").is_some_and(|verb| verb == "INSERT")).count();
    assert_eq!(inserts, t.pick(3 * 5, 3 * 5, 0));
    assert!(!format!("{:?}", spans.all()).contains("ann@"));
}

async fn a_condition_cannot_write(t: TestDb) {
    shop(&t).await;
    t.execute("CREATE SEQUENCE counter").await;
    assert_fails(
        t.connect(model![]).await.subset(&from("customer", "id = nextval('counter')")).await,
        ErrorKind::Database,
        &["read-only"],
    );
    assert_eq!(t.rows("SELECT is_called FROM counter").await, ["f"]);
}

async fn a_plain_user_exports_and_loads(t: TestDb) {
    let name = &t.name;
    t.execute(&format!(
        "CREATE TABLE a (id serial PRIMARY KEY, b int NOT NULL); CREATE TABLE b (id int PRIMARY KEY, a int NOT NULL REFERENCES a);
        INSERT INTO a VALUES (1, 1); INSERT INTO b VALUES (1, 1); ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b;
        CREATE ROLE {name}; GRANT USAGE ON SCHEMA {name} TO {name}; GRANT SELECT, INSERT ON a, b TO {name}; GRANT SELECT, UPDATE ON a_id_seq TO {name}"
    ))
    .await;
    let mut plain = t.clone();
    plain.url += &format!("%20-c%20role%3D{name}");
    let mut subset = find(&plain, &from("a", "id = 1")).await;
    let text = script(&mut subset, WriteOptions::new()).await;
    subset.close().await.unwrap();
    t.execute("TRUNCATE a, b").await;
    let loaded = run_client(&plain, &text);
    t.execute(&format!("DROP OWNED BY {name}; DROP ROLE {name}")).await;
    loaded.succeeds();
    assert_eq!(t.rows("SELECT * FROM a, b").await, ["1|1|1|1"]);
}
