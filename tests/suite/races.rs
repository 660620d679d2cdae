//! What someone else, or a rollback, does between a read and the commit that relies on it.

use envelope_orm::Resolution;

use crate::support::*;

on_every_engine!(
    what_was_read_on_top_of_rolled_back_writes_is_read_again,
    a_list_without_a_version_loses_no_edit,
    a_list_keeps_the_positions_that_it_has,
    theirs_wins_over_a_value_that_was_set_unread,
    a_row_that_is_inserted_again_gets_its_links_back,
    a_cascade_takes_a_child_that_came_late,
    a_bulk_write_starts_a_full_version_over,
    a_merge_clears_only_an_embeddable_that_it_names_whole,
    a_swap_passes_a_guard_on_a_value_in_another_spelling,
);

#[embeddable]
#[derive(Default)]
struct Position {
    latitude: i32,
    longitude: i32,
}

#[entity]
#[derive(Default)]
struct Ship {
    #[id]
    id: i64,
    #[version]
    version: i16,
    tons: i32,
    log: Lazy<Option<String>>,
    #[embedded]
    position: Option<Position>,
    #[one_to_many(mapped_by = ship, cascade)]
    cabins: Many<Cabin>,
    #[many_to_many(table = "ship_route")]
    routes: Many<Route>,
}

#[entity]
#[derive(Default)]
struct Cabin {
    #[id]
    id: i64,
    #[many_to_one]
    ship: Ref<Ship>,
}

#[entity]
#[derive(Default)]
struct Route {
    #[id]
    id: i64,
    #[element_collection]
    stops: Lazy<Vec<String>>,
}

async fn fleet(t: &TestDb) -> Database {
    let rows =
        "INSERT INTO ship VALUES (1, 0, 5, 'old', 1, 2); INSERT INTO cabin VALUES (1, 1); INSERT INTO route VALUES (1);
        INSERT INTO ship_route VALUES (1, 1); INSERT INTO route_stops VALUES (1, 0, 'a'), (1, 1, 'b'), (1, 2, 'c')";
    t.create_with(model![Ship, Cabin, Route], rows).await
}

async fn what_was_read_on_top_of_rolled_back_writes_is_read_again(t: TestDb) {
    let db = fleet(&t).await;
    for to_savepoint in [false, true] {
        let mut uow = db.unit_of_work();
        let savepoint = uow.savepoint().await.unwrap();
        uow.query::<Ship>().set(Ship::TONS, 9).update_all().await.unwrap();
        uow.query::<Cabin>().delete_all().await.unwrap();
        uow.sql("INSERT INTO route VALUES (2)").execute().await.unwrap();
        let (ship, route) = (found::<Ship>(&mut uow, 1).await, found::<Route>(&mut uow, 2).await);
        assert!(uow.load(ship, Ship::CABINS).await.unwrap().is_empty());

        if to_savepoint {
            uow.rollback_to(savepoint).await.unwrap()
        } else {
            uow.rollback().await.unwrap()
        }
        assert_eq!((uow[ship].tons, uow[ship].version), (5, 0));
        assert_eq!(uow.related(ship, Ship::CABINS).unwrap().len(), 1);
        assert!(uow.get(route).is_none());
        uow.rollback().await.unwrap();
    }
}

async fn edit_stops(db: &Database, edit: fn(&mut Vec<String>)) -> UnitOfWork {
    let mut uow = db.unit_of_work();
    let route = uow.find::<Route>(1).load_graph(graph!(Route { stops })).await.unwrap().unwrap();
    edit(uow[route].stops.get_mut().unwrap());
    uow
}

async fn a_list_without_a_version_loses_no_edit(t: TestDb) {
    let db = fleet(&t).await;
    type Edit = fn(&mut Vec<String>);
    let push: Edit = |stops| stops.push("d".into());
    let races: [(Edit, Edit); 3] =
        [(|stops| stops[2].push('!'), |stops| _ = stops.pop()), (push, Vec::clear), (push, push)];
    for (first, second) in races {
        let (mut first, mut second) = (edit_stops(&db, first).await, edit_stops(&db, second).await);
        first.commit().await.unwrap();
        assert_eq!(second.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    }
    assert_eq!(t.rows("SELECT value FROM route_stops ORDER BY position").await, ["a", "b", "c!", "d", "d"]);
}

async fn a_list_keeps_the_positions_that_it_has(t: TestDb) {
    let db = fleet(&t).await;
    t.execute("DELETE FROM route_stops WHERE position = 1").await;
    let mut uow = edit_stops(&db, |stops| stops.insert(1, "x".into())).await;
    db.activate(uow.passivate().unwrap()).await.unwrap().commit().await.unwrap();
    assert_eq!(t.rows("SELECT value FROM route_stops ORDER BY position").await, ["a", "x", "c"]);
    assert_eq!(t.rows("SELECT position FROM route_stops ORDER BY position").await, ["0", "2", "3"]);
}

async fn theirs_wins_over_a_value_that_was_set_unread(t: TestDb) {
    let mut uow = fleet(&t).await.unit_of_work();
    let ship = found::<Ship>(&mut uow, 1).await;
    uow[ship].log.set(Some("ours".into()));
    t.execute("UPDATE ship SET log = 'theirs', version = 1").await;
    assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    uow.resolve(ship, Resolution::Theirs).unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT log FROM ship").await, ["theirs"]);
}

async fn a_row_that_is_inserted_again_gets_its_links_back(t: TestDb) {
    let mut uow = fleet(&t).await.unit_of_work();
    let ship = uow.find::<Ship>(1).load_graph(graph!(Ship { routes })).await.unwrap().unwrap();
    uow[ship].tons = 6;
    t.execute("DELETE FROM cabin; DELETE FROM ship").await;
    assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    uow.resolve(ship, Resolution::Ours).unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.count("ship_route").await, 1);
}

async fn a_cascade_takes_a_child_that_came_late(t: TestDb) {
    let mut uow = fleet(&t).await.unit_of_work();
    let ship = uow.find::<Ship>(1).load_graph(graph!(Ship { cabins })).await.unwrap().unwrap();
    uow.remove(ship);
    t.execute("INSERT INTO cabin VALUES (2, 1)").await;
    assert_eq!(uow.commit().await.unwrap().deleted, 3);
}

async fn a_bulk_write_starts_a_full_version_over(t: TestDb) {
    let db = fleet(&t).await;
    t.execute("UPDATE ship SET version = 32767").await;
    db.query::<Ship>().set(Ship::TONS, 6).update_all().await.unwrap();
    assert_eq!(t.rows("SELECT version FROM ship").await, ["1"]);

    t.execute("UPDATE ship SET version = 32767").await;
    let mut uow = db.unit_of_work();
    let ships = uow.upsert([Ship { id: 1, ..Default::default() }]).await.unwrap();
    assert_eq!(uow[ships[0]].version, 1);
}

async fn a_merge_clears_only_an_embeddable_that_it_names_whole(t: TestDb) {
    let mut uow = fleet(&t).await.unit_of_work();
    let patch = Detached::<Ship>::from_json(r#"{"id": 1, "version": 0, "position": null}"#).unwrap();
    let refused = uow.merge(&patch, graph!(Ship { position { latitude } })).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidInput);
    let ship = uow.merge(&patch, graph!(Ship { position { latitude, longitude } })).await.unwrap();
    assert!(uow[ship].position.is_none());
}

#[entity]
struct Setting {
    #[id]
    id: i64,
    #[column(unique)]
    name: String,
    document: serde_json::Value,
}

async fn a_swap_passes_a_guard_on_a_value_in_another_spelling(t: TestDb) {
    let rows = "INSERT INTO setting VALUES (1, 'a', '[ 1 ]'), (2, 'b', '[ 2 ]')";
    let mut uow = t.create_with(model![Setting], rows).await.unit_of_work();
    for (id, name) in [(1, "b"), (2, "a")] {
        let setting = found::<Setting>(&mut uow, id).await;
        (uow[setting].name, uow[setting].document) = (name.into(), 0.into());
    }
    assert_eq!(uow.commit().await.unwrap().updated, 2);
}
