//! References to a unique field, whose values another user passes from one row to another.

use envelope_orm::Resolution;

use crate::support::*;

on_every_engine!(
    a_removal_takes_the_children_that_the_row_has_now,
    a_new_child_gets_its_parents_present_value,
    our_value_wins_with_the_children_that_followed_theirs,
);

#[entity]
#[derive(Default)]
struct Land {
    #[id]
    id: i64,
    #[column(unique)]
    code: i64,
    #[one_to_many(mapped_by = land, orphan_removal)]
    cities: Many<City>,
}

#[entity]
#[derive(Default)]
struct City {
    #[id]
    id: i64,
    #[many_to_one(references(code), column = "code")]
    land: Option<Ref<Land>>,
}

/// Reads land 1 while it has the code 10. Then land 1 gets 30 and land 2 gets 10, each with its city.
async fn stale_land(t: &TestDb) -> (UnitOfWork, Handle<Land>) {
    let rows = "INSERT INTO land VALUES (1, 10), (2, 20); INSERT INTO city VALUES (1, 10), (2, 20)";
    let mut uow = t.create_with(model![Land, City], rows).await.unit_of_work();
    let land = found::<Land>(&mut uow, 1).await;
    t.execute(
        "UPDATE city SET code = NULL; UPDATE land SET code = 30 WHERE id = 1; UPDATE land SET code = 10 WHERE id = 2;
         UPDATE city SET code = (SELECT code FROM land WHERE land.id = city.id)",
    )
    .await;
    (uow, land)
}

async fn cities_and_lands(t: &TestDb) -> Vec<String> {
    t.rows("SELECT city.id, land.id, land.code FROM city JOIN land ON land.code = city.code ORDER BY city.id").await
}

async fn a_removal_takes_the_children_that_the_row_has_now(t: TestDb) {
    let (mut uow, land) = stale_land(&t).await;
    uow.remove(land);
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["Land 1", "`code`"]);
    uow.resolve_all(Resolution::Ours).unwrap();
    commit(&mut uow).await;
    assert_eq!(cities_and_lands(&t).await, ["2|2|10"]);
}

async fn a_new_child_gets_its_parents_present_value(t: TestDb) {
    let (mut uow, land) = stale_land(&t).await;
    uow.add(new!(City { id: 3, land: land }));
    commit(&mut uow).await;
    assert_eq!(cities_and_lands(&t).await, ["1|1|30", "2|2|10", "3|1|30"]);
}

async fn our_value_wins_with_the_children_that_followed_theirs(t: TestDb) {
    let (mut uow, land) = stale_land(&t).await;
    uow[land].code = 11;
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["Land 1", "`code`"]);
    uow.resolve_all(Resolution::Ours).unwrap();
    commit(&mut uow).await;
    assert_eq!(cities_and_lands(&t).await, ["1|1|11", "2|2|10"]);
}
