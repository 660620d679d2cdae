use crate::support::*;

on_every_engine!(
    loaded_children_follow_the_databases_actions,
    actions_reach_entities_through_rows_that_are_not_loaded,
    a_cascade_frees_unique_values_and_references,
    a_failed_commit_takes_back_what_it_implied,
);

#[entity]
#[derive(Debug, Default)]
struct Forum {
    #[id]
    id: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Thread {
    #[id]
    id: i32,
    #[column(unique)]
    slug: i32,
    #[many_to_one(on_delete = cascade)]
    forum: Ref<Forum>,
}

#[entity]
#[derive(Debug, Default)]
struct Reply {
    #[id]
    id: i32,
    #[version]
    version: i32,
    votes: i32,
    #[many_to_one(on_delete = cascade)]
    thread: Ref<Thread>,
    #[many_to_one(on_delete = set_null)]
    quotes: Option<Ref<Thread>>,
    #[many_to_one]
    origin: Option<Ref<Forum>>,
}

/// Replies 1 and 2 are in forum 1. Replies 3 and 4 are in forum 2, and quote forum 1's thread.
async fn forums(t: &TestDb) -> UnitOfWork {
    let rows = "INSERT INTO forum VALUES (1), (2), (3); INSERT INTO thread VALUES (1, 1, 1), (2, 2, 2);
                INSERT INTO reply VALUES (1, 0, 0, 1, NULL, 3), (2, 0, 0, 1, NULL, NULL), (3, 0, 0, 2, 1, NULL), (4, 0, 0, 2, 1, NULL)";
    t.create_with(model![Forum, Thread, Reply], rows).await.unit_of_work()
}

async fn check_agreement(t: &TestDb, mut uow: UnitOfWork, remove: impl FnOnce(&mut UnitOfWork)) {
    let replies = uow.query::<Reply>().order_by(Reply::ID.asc()).all().await.unwrap();
    (uow[replies[1]].votes, uow[replies[3]].votes) = (1, 1);
    remove(&mut uow);
    uow.commit().await.unwrap();

    assert!(uow.get(replies[0]).is_none() && uow.get(replies[1]).is_none());
    assert!(uow[replies[2]].quotes.is_none() && uow[replies[3]].quotes.is_none());
    assert_eq!(
        t.rows("SELECT id, version, votes, quotes_id FROM reply ORDER BY id").await,
        ["3|0|0|NULL", "4|1|1|NULL"]
    );
    uow[replies[2]].votes = 5;
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
}

async fn loaded_children_follow_the_databases_actions(t: TestDb) {
    let mut uow = forums(&t).await;
    let thread = found::<Thread>(&mut uow, 1).await;
    check_agreement(&t, uow, |uow| uow.remove(thread)).await;
}

async fn actions_reach_entities_through_rows_that_are_not_loaded(t: TestDb) {
    check_agreement(&t, forums(&t).await, |uow| uow.remove_by_key::<Forum>(1)).await;
}

async fn a_cascade_frees_unique_values_and_references(t: TestDb) {
    let mut uow = forums(&t).await;
    let thread = found::<Thread>(&mut uow, 2).await;
    uow[thread].slug = 1;
    uow.add(Thread { id: 1, slug: 2, forum: Ref::from_key(2) });
    uow.remove_by_key::<Forum>(3);
    uow.remove_by_key::<Forum>(1);
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT * FROM thread ORDER BY id").await, ["1|2|2", "2|1|2"]);
    assert_eq!(t.rows("SELECT id, quotes_id FROM reply ORDER BY id").await, ["3|NULL", "4|NULL"]);
}

async fn a_failed_commit_takes_back_what_it_implied(t: TestDb) {
    let mut uow = forums(&t).await;
    let (doomed, quoting) = (found::<Reply>(&mut uow, 1).await, found::<Reply>(&mut uow, 3).await);
    uow.remove_by_key::<Thread>(1);
    uow.flush().await.unwrap();
    assert!(uow.get(doomed).is_none() && uow[quoting].quotes.is_none());

    let duplicate = uow.add(Forum { id: 2 });
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Forum 2"]);
    assert!(uow.get(doomed).is_some() && uow[quoting].quotes.is_some());
    uow.remove(duplicate);
    uow[doomed].thread = Ref::from_key(2);
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT id, thread_id, quotes_id FROM reply ORDER BY id").await,
        ["1|2|NULL", "3|2|NULL", "4|2|NULL"]
    );
}
