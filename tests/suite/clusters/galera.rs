use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::*;

const ACCOUNTS: i64 = 8;

fn url(number: u16) -> String {
    format!("mysql://root@127.0.0.1:{}/test", port(10 + number))
}

/// Each writes through its own node, and knows the others.
async fn through_each_node() -> Vec<Database> {
    let connect = async |own: u16| {
        builder().replica(url(own % 3 + 1)).replica(url((own + 1) % 3 + 1)).connect(url(own)).await.unwrap()
    };
    let first = connect(1).await;
    first.create_schema().await.unwrap();
    let all = vec![first, connect(2).await, connect(3).await];
    for db in &all {
        eventually(async || db.check_schema().await.ok()).await;
    }
    all
}

#[tokio::test]
#[ignore = "`.ci/clusters galera` runs it"]
async fn a_certificate_is_verified() {
    check_tls(
        &url(1),
        "SELECT variable_value <> '' FROM information_schema.session_status WHERE variable_name = 'SSL_CIPHER'",
    )
    .await;
}

#[tokio::test]
#[ignore = "`.ci/clusters galera` runs it"]
async fn a_restart_loses_no_edit() {
    check_restart(&url(2), "maria2").await;
}

/// A node that is cut off from the others still accepts connections, and answers a query that names no table.
#[tokio::test]
#[ignore = "`.ci/clusters galera` runs it"]
async fn a_node_without_a_quorum_is_passed_over() {
    use sqlx::{Connection, Executor};

    let db = through_each_node().await.remove(0);
    let mut first = sqlx::MySqlConnection::connect(&url(1)).await.unwrap();
    first.execute("SET GLOBAL wsrep_provider_options = 'gmcast.isolate=1'").await.unwrap();
    eventually(async || first.execute("SELECT 1 FROM account").await.err()).await;
    eventually(async || open(&db, "isolated").await.ok()).await;
    first.execute("SET GLOBAL wsrep_provider_options = 'gmcast.isolate=0'").await.unwrap();
    eventually(async || first.execute("SELECT 1 FROM account").await.ok()).await;
}

/// Adds a batch, and returns each entity's key and name.
async fn open_many(db: &Database, batch: &str, count: i64) -> Result<Vec<(i64, String)>> {
    let mut uow = db.unit_of_work();
    let accounts: Vec<_> =
        (0..count).map(|number| uow.add(new!(Account { name: format!("{batch} {number}") }))).collect();
    uow.commit().await?;
    Ok(accounts.into_iter().map(|account| (uow[account].id, uow[account].name.clone())).collect())
}

async fn transfer(db: &Database, from: i64, to: i64) -> Result<()> {
    db.transact(async move |uow| {
        let accounts = uow.query::<Account>().filter(Account::ID.is_in([from, to])).all().await?;
        for account in accounts {
            uow[account].balance += if uow[account].id == from { -7 } else { 7 };
        }
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "`.ci/clusters galera` runs it"]
async fn transfers_keep_their_total_and_keys_are_right_while_a_node_is_killed() {
    let nodes = through_each_node().await;
    let mut opened = open_many(&nodes[0], "bank", ACCOUNTS).await.unwrap();
    let keys: Arc<Vec<i64>> = Arc::new(opened.iter().map(|(key, _)| *key).collect());
    assert_eq!(keys[1] - keys[0], 3, "the nodes interleave their keys");
    for db in &nodes {
        eventually(async || (count(db, "bank 0").await == 1).then_some(())).await;
    }

    let (done, stops) = (Arc::new([0; 3].map(AtomicU64::new)), Arc::new(AtomicBool::new(false)));
    let worker = |number: usize| {
        let (db, keys, done, stops) = (nodes[number % 3].clone(), keys.clone(), done.clone(), stops.clone());
        tokio::spawn(async move {
            let (mut random, mut opened) = (fastrand::Rng::with_seed(number as u64), Vec::new());
            while !stops.load(Relaxed) {
                let (from, distance) = (random.usize(..keys.len()), random.usize(1..keys.len()));
                let moved = transfer(&db, keys[from], keys[(from + distance) % keys.len()]).await;
                match moved.and(open_many(&db, &format!("{number}-{}", random.u64(..)), 3).await) {
                    Ok(new) => {
                        opened.extend(new);
                        done[number % 3].fetch_add(1, Relaxed);
                    }
                    Err(error) => assert!(
                        error.is_retryable()
                            || matches!(error.kind(), ErrorKind::Connection | ErrorKind::CommitOutcomeUnknown),
                        "{error:?}"
                    ),
                }
            }
            opened
        })
    };
    let workers: Vec<_> = (0..6).map(worker).collect();
    let each_does_more = async || {
        let before = done.each_ref().map(|count| count.load(Relaxed));
        eventually(async || {
            done.iter().zip(before).all(|(count, before)| count.load(Relaxed) > before + 30).then_some(())
        })
        .await;
    };
    each_does_more().await;
    node("kill", "maria3").await;
    each_does_more().await;
    stops.store(true, Relaxed);
    for worker in workers {
        opened.extend(worker.await.unwrap());
    }

    for db in &nodes {
        let stored = eventually(async || {
            let stored = db.query::<Account>().all().await.unwrap();
            opened.iter().all(|(_, name)| stored.iter().any(|account| account.name == *name)).then_some(stored)
        })
        .await;
        assert_eq!(stored.iter().map(|account| account.balance).sum::<i64>(), 0);
        assert!(stored.iter().any(|account| account.balance != 0));
        assert!(
            opened.iter().all(|(key, name)| stored.iter().any(|account| account.id == *key && account.name == *name))
        );
    }
    println!("{done:?} transfers, and {} generated keys", opened.len());
}
