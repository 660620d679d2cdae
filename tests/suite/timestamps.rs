use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::*;

on_every_engine!(a_commit_sets_the_times, the_time_of_an_update_is_no_guard, bulk_writes_set_the_times);

#[entity(mapped_superclass)]
#[derive(Debug, Default)]
struct Stamped {
    #[created_at]
    created: Option<SystemTime>,
    #[updated_at]
    updated: chrono::NaiveDateTime,
}

#[entity]
#[derive(Debug, Default)]
struct Note {
    #[extends]
    stamps: Stamped,
    #[id]
    id: i64,
    #[column(unique)]
    title: String,
    body: String,
    #[element_collection]
    labels: Lazy<Vec<String>>,
}

fn note(id: i64) -> Note {
    new!(Note { id: id, title: id.to_string() })
}

async fn stored(db: &Database, id: i64) -> Stamped {
    db.query::<Note>().filter(Note::ID.eq(id)).one().await.unwrap().stamps
}

async fn a_commit_sets_the_times(t: TestDb) {
    let (db, start) = (t.create_with(model![Note], "").await, SystemTime::now() - Duration::from_millis(1));
    let mut uow = db.unit_of_work();
    let (new, imported) = (uow.add(note(1)), uow.add(note(2)));
    (uow[imported].created, uow[imported].title) = (Some(UNIX_EPOCH + Duration::from_secs(5)), "1".into());
    uow.commit().await.unwrap_err();
    assert_eq!(uow[new].created, None);
    uow[imported].title = "2".into();
    uow.commit().await.unwrap();
    let first = stored(&db, 1).await;
    assert!(first.created > Some(start) && first.created == Some(first.updated.and_utc().into()));
    assert_eq!((uow[new].created, uow[new].updated), (first.created, first.updated));
    assert_eq!(stored(&db, 2).await.created, Some(UNIX_EPOCH + Duration::from_secs(5)));

    uow[new].body.clear();
    assert_eq!(commit(&mut uow).await, [0; 4]);
    uow[new].body.push('!');
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    let second = stored(&db, 1).await;
    assert!(second.created == first.created && second.updated > first.updated && second.updated == uow[new].updated);
    uow[new].labels.set(vec!["new".into()]);
    uow.commit().await.unwrap();
    assert!(stored(&db, 1).await.updated > second.updated);
}

async fn the_time_of_an_update_is_no_guard(t: TestDb) {
    let db = t.create_with(model![Note], "").await;
    let (mut one, mut other) = (db.unit_of_work(), db.unit_of_work());
    let ours = one.add(note(1));
    one.commit().await.unwrap();
    let theirs = found::<Note>(&mut other, 1).await;
    (one[ours].title, other[theirs].body) = ("title".into(), "body".into());
    one.commit().await.unwrap();
    other.commit().await.unwrap();
    assert_eq!(t.rows("SELECT title, body FROM note").await, ["title|body"]);
}

async fn bulk_writes_set_the_times(t: TestDb) {
    let db = t.create_with(model![Note], "").await;
    db.transact(async |uow| uow.upsert([note(1)]).await).await.unwrap();
    let first = stored(&db, 1).await;
    db.transact(async |uow| {
        uow.upsert([Note { stamps: Stamped { created: None, updated: first.updated }, ..note(1) }]).await
    })
    .await
    .unwrap();
    let second = stored(&db, 1).await;
    db.query::<Note>().set(Note::BODY, "new").update_all().await.unwrap();
    let third = stored(&db, 1).await;
    assert!(first.created.is_some() && [second.created, third.created] == [first.created; 2]);
    assert!(first.updated < second.updated && second.updated < third.updated);
}
