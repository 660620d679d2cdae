use envelope_orm::Isolation;

use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    a_lock_refreshes_a_stale_entity_and_keeps_writers_out,
    a_read_only_unit_of_work_refuses_every_write,
    an_isolation_level_holds_from_the_first_read
);
on_servers!(locks_can_be_shared_refused_or_skipped);
engine_tests!([sqlite] all() => what_sqlite_lacks_is_an_error);
engine_tests!([postgres] all() => write_skew_fails_to_serialize);

async fn a_lock_refreshes_a_stale_entity_and_keeps_writers_out(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let emma = found::<Book>(&mut uow, 1).await;
    t.execute("UPDATE book SET pages = 500 WHERE id = 1").await;
    assert_eq!(uow.find::<Book>(1).lock(Lock::EXCLUSIVE).await.unwrap(), Some(emma));
    assert_eq!(uow[emma].pages, Some(500));

    t.execute(t.pick("PRAGMA busy_timeout = 0", "SET lock_timeout = 50", "SET innodb_lock_wait_timeout = 0")).await;
    assert!(t.try_rows("UPDATE book SET pages = 1 WHERE id = 1").await.is_err());
    assert_fails(uow.passivate(), ErrorKind::InvalidOperation, &["not committed"]);
    uow.commit().await.unwrap();
    t.execute("UPDATE book SET pages = 1 WHERE id = 1").await;
}

async fn locks_can_be_shared_refused_or_skipped(t: TestDb) {
    let db = library::filled(&t).await;
    let (mut holder, mut other) = (db.unit_of_work(), db.unit_of_work());
    holder
        .query::<Book>()
        .filter(Book::ID.eq(1) & Book::AUTHOR.then(Author::NAME).eq("Austen"))
        .lock(Lock::SHARED)
        .all()
        .await
        .unwrap();
    holder.find::<Book>(2).lock(Lock::EXCLUSIVE).await.unwrap();

    assert!(other.find::<Book>(1).lock(Lock::SHARED.nowait()).await.unwrap().is_some());
    for (id, lock) in [(1, Lock::EXCLUSIVE), (2, Lock::SHARED)] {
        assert!(assert_fails(other.find::<Book>(id).lock(lock.nowait()).await, ErrorKind::Timeout, &[]).is_retryable());
    }
    let free = other.query::<Book>().lock(Lock::EXCLUSIVE.skip_locked()).all().await.unwrap();
    other[free[0]].pages = None;
    assert_eq!((titles(&other, free), other.statements()), (vec!["Villette"], 4));
    assert_eq!(other.commit().await.unwrap().updated, 1);
    holder.rollback().await.unwrap();
}

async fn what_sqlite_lacks_is_an_error(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    for lock in [Lock::EXCLUSIVE.nowait(), Lock::SHARED.skip_locked()] {
        assert_fails(uow.query::<Book>().lock(lock).all().await, ErrorKind::Unsupported, &["SQLite"]);
    }
}

async fn a_read_only_unit_of_work_refuses_every_write(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    uow.set_read_only(true).unwrap();
    let emma = found::<Book>(&mut uow, 1).await;
    assert_fails(uow.query::<Book>().delete_all().await, ErrorKind::InvalidOperation, &["read-only"]);
    assert_fails(uow.sql("DELETE FROM book").execute().await, ErrorKind::InvalidOperation, &["read-only"]);
    assert_eq!(commit(&mut uow).await, [0; 4]);
    uow[emma].pages = None;
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["read-only"]);
    assert_eq!(t.count("book WHERE pages > 0").await, 2);
}

async fn an_isolation_level_holds_from_the_first_read(t: TestDb) {
    let db = library::filled(&t).await;
    for (isolation, sees_more) in
        [(Isolation::RepeatableRead, false), (Isolation::ReadCommitted, t.engine != Engine::Sqlite)]
    {
        let mut uow = db.unit_of_work();
        uow.set_isolation(isolation).unwrap().set_read_only(true).unwrap();
        let before = uow.query::<Tag>().count().await.unwrap();
        t.execute(&format!("INSERT INTO tag VALUES ('{isolation:?}')")).await;
        assert_eq!(uow.query::<Tag>().count().await.unwrap(), before + u64::from(sees_more));
        assert_fails(
            uow.set_isolation(Isolation::Serializable).map(drop),
            ErrorKind::InvalidOperation,
            &["transaction is open"],
        );
        uow.commit().await.unwrap();
    }
}

async fn write_skew_fails_to_serialize(t: TestDb) {
    let db = library::empty(&t).await;
    let (mut first, mut second) = (db.unit_of_work(), db.unit_of_work());
    for (uow, name) in [(&mut first, "a"), (&mut second, "b")] {
        uow.set_isolation(Isolation::Serializable).unwrap();
        assert!(!uow.query::<Tag>().exists().await.unwrap());
        uow.add(new!(Tag { name: name }));
    }
    first.commit().await.unwrap();
    assert!(assert_fails(second.commit().await, ErrorKind::SerializationFailure, &[]).is_retryable());
    second.rollback().await.unwrap();
    assert_eq!(t.count("tag").await, 1);
}
