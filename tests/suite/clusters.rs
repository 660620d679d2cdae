//! On the servers that `.ci/clusters` starts. Each test changes them, so they run one at a time, by their names' order.

mod galera;
mod postgres;

use std::time::Duration;

use envelope_orm::{DatabaseBuilder, Result, Tls};

use crate::support::*;

#[entity]
#[derive(Debug, Default)]
struct Account {
    #[id(generated)]
    id: i64,
    name: String,
    balance: i64,
}

fn builder() -> DatabaseBuilder {
    Database::builder(model![Account])
}

fn port(offset: u16) -> u16 {
    std::env::var("ENVELOPE_CLUSTER_PORT").expect("`.ci/clusters` sets it").parse::<u16>().unwrap() + offset
}

async fn node(action: &'static str, name: &'static str) {
    let run = move || std::process::Command::new("../.ci/clusters").args(["node", action, name]).status();
    assert!(tokio::task::spawn_blocking(run).await.unwrap().unwrap().success(), "{action} {name}");
}

/// Repeats `attempt` until it gives something.
async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..600 {
        if let Some(value) = attempt().await {
            return value;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("it never came true");
}

async fn open(db: &Database, name: &str) -> Result<i64> {
    let mut uow = db.unit_of_work();
    let account = uow.add(new!(Account { name: name }));
    uow.commit().await.map(|_| uow[account].id)
}

async fn count(db: &Database, name: &str) -> u64 {
    db.query::<Account>().filter(Account::NAME.eq(name)).count().await.unwrap()
}

/// `is_encrypted` is a query. The server's certificate names `localhost` and not its address.
async fn check_tls(url: &str, is_encrypted: &str) {
    let authority = format!("{}/ca.crt", std::env::var("ENVELOPE_CLUSTER").unwrap());
    let (named, trusting) = (url.replace("127.0.0.1", "localhost"), || builder().tls_root_certificate(&authority));
    for (tls, expected) in [(Tls::Disabled, false), (Tls::Required, true), (Tls::Verified, true)] {
        let db = trusting().tls(tls).connect(&named).await.unwrap();
        assert_eq!(db.unit_of_work().sql(is_encrypted).rows::<bool>().await.unwrap(), [expected]);
    }
    assert_fails(builder().tls(Tls::Verified).connect(&named).await, ErrorKind::Connection, &["certificate"]);
    assert_fails(trusting().tls(Tls::Verified).connect(url).await, ErrorKind::Connection, &["certificate"]);
}

/// Kills a server in the middle of a transaction, and starts it again.
async fn check_restart(url: &str, name: &'static str) {
    let db = builder().connect(url).await.unwrap();
    db.create_schema().await.unwrap();
    let mut uow = db.unit_of_work();
    let account = uow.add(new!(Account { name: name }));
    uow.flush().await.unwrap();
    futures_util::future::join_all((0..5).map(|_| count(&db, name))).await;
    node("kill", name).await;
    uow.add(new!(Account { name: name }));
    for _ in ["the open connection", "a new one"] {
        assert_fails(uow.commit().await, ErrorKind::Connection, &[]);
    }
    assert_eq!(uow[account].id, 0);
    node("start", name).await;
    assert_eq!(uow.commit().await.unwrap().inserted, 2);
    assert_eq!(futures_util::future::join_all((0..10).map(|_| count(&db, name))).await, [2; 10]);
}
