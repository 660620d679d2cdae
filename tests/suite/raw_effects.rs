//! A raw `SELECT` that writes, locks or changes a setting is part of the transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::library::{self, *};
use crate::support::proxy::{Cut, Proxy};
use crate::support::*;

on_servers!(
    a_function_that_writes_is_rolled_back_however_it_is_reached,
    a_retry_does_not_repeat_what_a_function_wrote,
    a_transaction_is_never_replayed_without_its_function,
    a_plain_query_holds_no_connection,
);
engine_tests!([postgres] all() => locks_and_settings_last_as_long_as_the_transaction);

async fn with_charge(t: &TestDb) -> Database {
    let db = library::filled(t).await;
    t.execute("CREATE TABLE payment (amount INT)").await;
    let (charge, wrapper) = t.pick(
        ("", ""),
        (
            "CREATE FUNCTION charge(n int) RETURNS int LANGUAGE sql AS 'INSERT INTO payment VALUES (n) RETURNING n'",
            "CREATE FUNCTION quietly() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN charge(100); END'",
        ),
        (
            "CREATE FUNCTION charge(n INT) RETURNS INT DETERMINISTIC BEGIN INSERT INTO payment VALUES (n); RETURN n; END",
            "CREATE FUNCTION quietly() RETURNS INT DETERMINISTIC NO SQL RETURN charge(100)",
        ),
    );
    let mut uow = db.unit_of_work();
    for definition in [charge, wrapper, "CREATE VIEW billed AS SELECT charge(100) AS amount"] {
        uow.sql(definition).execute().await.unwrap();
        uow.commit().await.unwrap();
    }
    db
}

async fn a_function_that_writes_is_rolled_back_however_it_is_reached(t: TestDb) {
    let db = with_charge(&t).await;
    let qualified = format!("select {}.CHARGE (100)", t.name);
    let mut queries = vec!["SELECT charge(100)", &qualified, "SELECT quietly()", "SELECT amount FROM billed"];
    if t.engine == Engine::Postgres {
        t.execute(
            "CREATE FUNCTION a$b(tag) RETURNS int LANGUAGE sql AS 'SELECT charge(100)';
             CREATE FUNCTION built() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN EXECUTE 'SELECT cha' || 'rge(100)'; RETURN 100; END$$;
             CREATE DOMAIN paid AS int CHECK (charge(VALUE) > 0)",
        )
        .await;
        queries.extend([
            "SELECT tag.a$b FROM tag LIMIT 1",
            "SELECT built()",
            "SELECT 100::paid",
            r#"SELECT U&"ch\0061rge"(100)"#,
        ]);
    } else {
        queries.extend(["SELECT /*!50000charge(100) * */ 1", "SELECT chárge(100)"]);
    }
    for (query, reads_rows) in queries.into_iter().flat_map(|query| [(query, false), (query, true)]) {
        let mut uow = db.unit_of_work();
        for commits in [false, true] {
            match reads_rows {
                true => assert_eq!(uow.sql(query).rows::<i32>().await.unwrap(), [100]),
                false => _ = uow.sql(query).execute().await.unwrap(),
            }
            assert_eq!(t.count("payment").await, 0, "{query}");
            if commits { uow.commit().await.map(drop) } else { uow.rollback().await }.unwrap();
        }
        assert_eq!(t.count("payment").await, 1, "{query}");
        t.execute("DELETE FROM payment").await;
    }
}

async fn a_retry_does_not_repeat_what_a_function_wrote(t: TestDb) {
    let (db, attempts) = (with_charge(&t).await, Arc::new(AtomicU32::new(0)));
    let work = async |uow: &mut UnitOfWork| {
        let author = found::<Author>(uow, 1).await;
        uow.sql("SELECT charge(100)").rows::<i32>().await?;
        if attempts.fetch_add(1, Ordering::Relaxed) == 0 {
            t.execute("UPDATE author SET version = 5").await;
        }
        uow[author].name.push('!');
        Ok(())
    };
    db.transact(work).await.unwrap();
    assert_eq!((attempts.load(Ordering::Relaxed), t.count("payment").await), (2, 1));
}

async fn a_transaction_is_never_replayed_without_its_function(t: TestDb) {
    with_charge(&t).await;
    let proxy = Proxy::start(&t).await;
    let mut uow = Database::connect(&proxy.url, library::model()).await.unwrap().unit_of_work();
    uow.sql("SELECT charge(100)").rows::<i32>().await.unwrap();
    uow.add(new!(Author { name: "Eliot" }));
    proxy.cut("Eliot", Cut::Request);
    assert_fails(uow.commit().await, ErrorKind::Connection, &[]);
    assert_fails(uow.commit().await, ErrorKind::TransactionLost, &[]);
}

async fn a_plain_query_holds_no_connection(t: TestDb) {
    with_charge(&t).await;
    let timeout = std::time::Duration::from_secs(5);
    let db =
        Database::builder(library::model()).max_connections(1).acquire_timeout(timeout).connect(&t.url).await.unwrap();
    let mut units = [db.unit_of_work(), db.unit_of_work()];
    for uow in &mut units {
        let query = "SELECT count(*) FROM book WHERE lower(title) <> 'for sale' AND now() IS NOT NULL";
        assert_eq!((uow.sql(query).rows::<i64>().await.unwrap(), uow.statements()), (vec![3], 1));
    }
}

async fn locks_and_settings_last_as_long_as_the_transaction(t: TestDb) {
    let db = library::filled(&t).await;
    let key = fastrand::u32(..);
    let is_free = async || t.rows(&format!("SELECT pg_try_advisory_xact_lock({key})")).await == ["t"];
    for mut uow in [db.unit_of_work(), db.read_only().unit_of_work()] {
        uow.sql(format!("SELECT pg_advisory_xact_lock({key})")).execute().await.unwrap();
        assert!(!is_free().await);
        uow.commit().await.unwrap();
        assert!(is_free().await);

        uow.sql("SELECT set_config('app.user', 'ann', true)").rows::<String>().await.unwrap();
        assert_eq!(uow.sql("SELECT current_setting('app.user')").rows::<String>().await.unwrap(), ["ann"]);
    }
}
