use crate::support::company::{self, *};
use crate::support::*;

on_every_engine!(
    embeddables_nest_and_can_be_optional_or_a_key,
    element_collections_write_only_the_rows_that_change,
    an_element_collection_can_be_replaced_without_loading_it,
    elements_can_refer_to_new_entities_and_go_with_their_owner,
);

#[embeddable]
#[derive(Debug, Clone, Default, PartialEq)]
struct Seat {
    row: i32,
    letter: String,
}

#[embeddable]
#[derive(Debug, Clone, Default, PartialEq)]
struct Meal {
    dish: String,
    #[embedded(prefix = "near_")]
    beside: Option<Seat>,
}

#[entity]
#[derive(Debug, Clone, Default, PartialEq)]
struct Booking {
    #[id]
    #[embedded]
    seat: Seat,
    #[embedded]
    meal: Option<Meal>,
    #[many_to_one]
    companion: Option<Ref<Booking>>,
}

async fn embeddables_nest_and_can_be_optional_or_a_key(t: TestDb) {
    let db = t.create_with(model![Booking], "").await;
    let seat = |row| Seat { row, letter: "A".into() };
    let mut uow = db.unit_of_work();
    let first = uow.add(Booking { seat: seat(1), meal: None, companion: Some(Ref::from_key(seat(2))) });
    uow.add(Booking {
        seat: seat(2),
        meal: Some(Meal { dish: "soup".into(), beside: Some(seat(1)) }),
        companion: None,
    });
    uow.commit().await.unwrap();
    uow[first].meal = Some(Meal { dish: "pie".into(), beside: None });
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT meal_dish, meal_near_row, companion_row FROM booking ORDER BY 1").await,
        ["pie|NULL|2", "soup|1|NULL"]
    );

    let stored =
        db.query::<Booking>().filter(Booking::MEAL.then(Meal::BESIDE).then(Seat::ROW).is_null()).one().await.unwrap();
    assert_eq!((&stored, stored.companion.as_ref().unwrap().key()), (&uow[first], Some(seat(2))));
    let mut uow = db.unit_of_work();
    let second = found::<Booking>(&mut uow, seat(2)).await;
    let copy = uow.copy(second, graph!(Booking {})).await.unwrap();
    assert_eq!(copy.to_json(), r#"{"seat":{"row":2,"letter":"A"}}"#);
    assert_eq!(uow.merge(copy, graph!(Booking { meal })).await.unwrap(), second);
}

async fn element_collections_write_only_the_rows_that_change(t: TestDb) {
    let mut uow = company::filled(&t).await.unit_of_work();
    let ada = uow
        .find::<Employee>(1)
        .load_graph(graph!(Employee { nicknames, trips, scores, bookings, levels }))
        .await
        .unwrap()
        .unwrap();
    let (rust, sql) = (found::<Skill>(&mut uow, 1).await, found::<Skill>(&mut uow, 2).await);
    assert_eq!(
        uow[ada].trips.get().unwrap().iter().map(|trip| trip.city.as_str()).collect::<Vec<_>>(),
        ["Rome", "Oslo"]
    );
    assert_eq!(uow[ada].levels.get().unwrap()[&sql.into()], 7);
    uow[ada].scores.get_mut().unwrap().insert(2023, Some(0.5));
    assert_eq!(commit(&mut uow).await, [0; 4]);

    t.execute("INSERT INTO employee_nicknames VALUES (1, 'theirs')").await;
    let employee = &mut uow[ada];
    employee.nicknames.get_mut().unwrap().remove("a");
    employee.trips.get_mut().unwrap().insert(0, new!(Trip { city: "Bern" }));
    employee.scores.get_mut().unwrap().insert(2024, Some(1.5));
    employee.levels.get_mut().unwrap().insert(rust.into(), 9);
    assert_eq!(commit(&mut uow).await, [0, 1, 0, t.pick(6, 6, 6)]);
    assert_eq!(uow[ada].version, 1);
    assert_eq!(t.rows("SELECT value FROM employee_nicknames ORDER BY 1").await, ["A", "theirs"]);
    assert_eq!(
        t.rows("SELECT position, city, project_id FROM employee_trips ORDER BY 1").await,
        ["0|Bern|NULL", "1|Rome|3", "2|Oslo|NULL"]
    );
    assert_eq!(t.rows("SELECT value FROM employee_scores ORDER BY 1").await, ["0.5", "1.5"]);
    assert_eq!(t.rows("SELECT key_id, value FROM employee_levels ORDER BY 1").await, ["1|9", "2|7"]);
}

async fn an_element_collection_can_be_replaced_without_loading_it(t: TestDb) {
    let mut uow = company::filled(&t).await.unit_of_work();
    let ada = found::<Employee>(&mut uow, 1).await;
    assert_fails(uow[ada].nicknames.get(), ErrorKind::NotLoaded, &["`nicknames`", "Employee::NICKNAMES"]);
    uow[ada].nicknames.set(["a".into(), "b".into()].into());
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT value FROM employee_nicknames ORDER BY 1").await, ["a", "b"]);
}

async fn elements_can_refer_to_new_entities_and_go_with_their_owner(t: TestDb) {
    let db = company::filled(&t).await;
    let mut uow = db.unit_of_work();
    let (cy, project) = (uow.add(Employee::default()), uow.add(Project::default()));
    uow[cy].bookings.get_mut().unwrap().insert(Desk::default(), project.into());
    uow.commit().await.unwrap();
    let plain = db
        .query::<Employee>()
        .filter(Employee::ID.eq(uow[cy].id))
        .load_graph(graph!(Employee { bookings }))
        .one()
        .await
        .unwrap();
    assert_eq!(plain.bookings.get().unwrap()[&Desk::default()].key(), Some(uow[project].id));

    uow.remove(project);
    uow.remove(cy);
    assert_eq!((uow.commit().await.unwrap().deleted, t.count("employee_bookings").await), (2, 1));
}
