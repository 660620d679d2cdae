use super::*;

fn url(number: u16) -> String {
    format!("postgres://postgres@127.0.0.1:{}/postgres", port(number))
}

async fn on_replica(db: &Database) -> bool {
    db.unit_of_work().sql("SELECT pg_is_in_recovery()").rows::<bool>().await.unwrap()[0]
}

#[tokio::test]
#[ignore = "`.ci/clusters postgres` runs it"]
async fn a_certificate_is_verified() {
    check_tls(&url(1), "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()").await;
}

#[tokio::test]
#[ignore = "`.ci/clusters postgres` runs it"]
async fn a_restart_loses_no_edit() {
    check_restart(&url(1), "pg1").await;
}

#[tokio::test]
#[ignore = "`.ci/clusters postgres` runs it"]
async fn reads_go_to_the_replica_and_see_their_own_writes() {
    let db = builder().replica(url(2)).connect(url(1)).await.unwrap();
    db.create_schema().await.unwrap();
    let caught_up = db.read_only_after(db.position().await.unwrap());
    eventually(async || on_replica(&caught_up).await.then_some(())).await;
    assert!(!on_replica(&db).await && on_replica(&db.read_only()).await);
    let mut uow = db.unit_of_work();
    assert_eq!(
        uow.set_read_only(true).unwrap().sql("SELECT pg_is_in_recovery()").rows::<bool>().await.unwrap(),
        [true]
    );

    let replica = db.read_only();
    let ask = async |call: &str| {
        replica.unit_of_work().sql(format!("SELECT pg_{call}()::text")).rows::<String>().await.unwrap()
    };
    ask("wal_replay_pause").await;
    eventually(async || (ask("get_wal_replay_pause_state").await == ["paused"]).then_some(())).await;
    open(&db, "own").await.unwrap();
    let own = db.read_only_after(db.position().await.unwrap());
    assert_eq!((count(&replica, "own").await, count(&own, "own").await), (0, 1));
    ask("wal_replay_resume").await;
    eventually(async || on_replica(&own).await.then_some(())).await;
    assert_eq!(count(&replica, "own").await, 1);

    node("kill", "pg2").await;
    eventually(async || replica.query::<Account>().count().await.ok()).await;
    assert!(!on_replica(&replica).await);
    node("start", "pg2").await;
    eventually(async || on_replica(&replica).await.then_some(())).await;
}

#[tokio::test]
#[ignore = "`.ci/clusters postgres` runs it"]
async fn work_resumes_after_a_promotion() {
    let db = builder().replica(url(2)).connect(url(1)).await.unwrap();
    db.create_schema().await.unwrap();
    open(&db, "promotion").await.unwrap();
    eventually(async || (count(&db.read_only(), "promotion").await == 1).then_some(())).await;
    let mut uow = db.unit_of_work();
    uow.add(new!(Account { name: "promotion" }));

    node("kill", "pg1").await;
    assert_fails(uow.commit().await, ErrorKind::Connection, &[]);
    assert_fails(uow.commit().await, ErrorKind::Connection, &["promote a replica"]);
    assert_eq!(count(&db.read_only(), "promotion").await, 1);
    node("promote", "pg2").await;
    uow.commit().await.unwrap();
    assert_eq!(count(&db.read_only_after(db.position().await.unwrap()), "promotion").await, 2);
    let restarted = builder().replica(url(2)).connect(url(1)).await.unwrap();
    open(&restarted, "promotion").await.unwrap();

    // The former primary comes back, and must get neither reads nor writes.
    node("start", "pg1").await;
    tokio::time::sleep(Duration::from_millis(2100)).await;
    open(&db, "promotion").await.unwrap();
    assert_eq!(count(&db.read_only(), "promotion").await, 4);
}
