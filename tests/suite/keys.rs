use uuid::Uuid;

use crate::support::*;

on_every_engine!(
    keys_that_contain_a_generated_one_follow_it,
    a_stored_key_cannot_change,
    each_entity_gets_the_key_of_its_own_row,
    a_given_key_below_a_generated_parent_does_not_collide,
    a_generated_uuid_needs_no_round_trip,
    a_reference_to_a_unique_column_is_ordered_and_loaded,
    references_follow_a_unique_column_that_changes,
    a_shared_tenant_column_is_written_once,
);

#[entity]
#[derive(Debug, Default)]
struct Order {
    #[id(generated)]
    id: i64,
    #[one_to_many(mapped_by = order, cascade)]
    lines: Many<Line>,
}

#[entity]
#[derive(Debug, Default)]
struct Line {
    #[id]
    #[many_to_one]
    order: Ref<Order>,
    #[id]
    number: i16,
    item: String,
}

#[entity]
#[derive(Debug, Default)]
struct Remark {
    #[id(generated)]
    id: Uuid,
    #[many_to_one]
    line: Option<Ref<Line>>,
}

async fn keys_that_contain_a_generated_one_follow_it(t: TestDb) {
    let db = t.create_with(model![Order, Line, Remark], "").await;
    let mut uow = db.unit_of_work();
    let (remark, line) = (uow.add(Remark::default()), uow.add(new!(Line { number: 2_i16, item: "tea" })));
    uow.add(Order::default());
    uow[remark].line = line.into();
    uow[line].order = uow.add(Order::default()).into();
    assert_eq!(commit(&mut uow).await, [4, 0, 0, 3]);
    assert_eq!(found::<Line>(&mut uow, (2, 2)).await, line);
    assert_eq!(t.rows("SELECT line_order_id, line_number FROM remark").await, ["2|2"]);

    let (id, mut uow) = (uow[remark].id, db.unit_of_work());
    let remark = found::<Remark>(&mut uow, id).await;
    assert_eq!(uow[remark].line.as_ref().unwrap().key(), Some((2, 2)));
    let line = uow.load(remark, Remark::LINE).await.unwrap().unwrap();
    assert_eq!(uow[line].item, "tea");
    assert_eq!(uow.query::<Remark>().filter(Remark::LINE.is_in([(2, 2), (2, 3)])).all().await.unwrap(), [remark]);
}

async fn a_stored_key_cannot_change(t: TestDb) {
    let db = t
        .create_with(
            model![Order, Line, Remark],
            r#"INSERT INTO "order" VALUES (1), (2); INSERT INTO line VALUES (1, 1, 'tea')"#,
        )
        .await;
    let mut uow = db.unit_of_work();
    let (line, second) = (found::<Line>(&mut uow, (1, 1)).await, found::<Order>(&mut uow, 2).await);
    uow.link(second, Order::LINES, line).unwrap();
    assert_fails(
        uow.commit().await,
        ErrorKind::InvalidOperation,
        &["Line (1, 1)", "keys are immutable", "remove this entity and add one"],
    );
    uow.rollback().await.unwrap();

    uow[second].id = 3;
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["Order 2", "keys are immutable"]);
    assert_eq!(uow.statements(), 2);
}

#[entity]
#[derive(Debug, Default)]
struct Ticket {
    #[id(generated)]
    id: i32,
    label: String,
    #[many_to_one]
    parent: Option<Ref<Ticket>>,
}

async fn each_entity_gets_the_key_of_its_own_row(t: TestDb) {
    let mut uow = t.create_with(model![Ticket], "").await.unit_of_work();
    let ticket = |n: i32| new!(Ticket { id: if n % 10 == 3 { n } else { 0 }, label: format!("label {}", n % 7) });
    let tickets: Vec<_> = (0..300).map(|n| uow.add(ticket(n))).collect();
    assert_eq!(commit(&mut uow).await, [300, 0, 0, 2]);

    let mut held: Vec<_> =
        tickets.iter().map(|&ticket| (uow[ticket].id, format!("{}|{}", uow[ticket].id, uow[ticket].label))).collect();
    assert_eq!(held[13].0, 13);
    held.sort();
    assert_eq!(
        t.rows("SELECT id, label FROM ticket ORDER BY id").await,
        held.into_iter().map(|(_, row)| row).collect::<Vec<_>>()
    );
}

async fn a_given_key_below_a_generated_parent_does_not_collide(t: TestDb) {
    let mut uow = t.create_with(model![Ticket], "").await.unit_of_work();
    let parent = uow.add(new!(Ticket { label: "parent" }));
    uow.add(new!(Ticket { id: 1, label: "child", parent: parent }));
    uow.commit().await.unwrap();
    let later = uow.add(Ticket::default());
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT parent_id FROM ticket WHERE id = 1").await, [uow[parent].id.to_string()]);
    assert!(uow[later].id > uow[parent].id);
}

async fn a_generated_uuid_needs_no_round_trip(t: TestDb) {
    let mut uow = t.create_with(model![Order, Line, Remark], "").await.unit_of_work();
    let remarks = [Uuid::nil(), Uuid::nil(), Uuid::max()].map(|id| uow.add(Remark { id, line: None }));
    assert_eq!(commit(&mut uow).await, [3, 0, 0, 1]);
    assert!(
        uow[remarks[0]].id != uow[remarks[1]].id
            && uow[remarks[0]].id.get_version_num() == 7
            && uow[remarks[2]].id.is_max()
    );
}

#[entity]
#[derive(Debug, Default)]
struct Country {
    #[id(generated)]
    id: i64,
    #[column(unique, length = 2)]
    code: String,
    #[one_to_many(mapped_by = country)]
    cities: Many<City>,
}

#[entity]
#[derive(Debug, Default)]
struct City {
    #[id]
    name: String,
    #[many_to_one(column = "country_code", references(code))]
    country: Option<Ref<Country>>,
}

async fn a_reference_to_a_unique_column_is_ordered_and_loaded(t: TestDb) {
    let db = t.create_with(model![City, Country], "INSERT INTO country VALUES (1, 'DE')").await;
    let mut uow = db.unit_of_work();
    let paris = uow.add(new!(City { name: "Paris" }));
    uow[paris].country = uow.add(new!(Country { code: "FR" })).into();
    uow.add(City { name: "Bonn".into(), country: Some(Ref::from_key(1)) });
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT name, country_code FROM city ORDER BY 1").await, ["Bonn|DE", "Paris|FR"]);

    let mut uow = db.unit_of_work();
    let paris = found::<City>(&mut uow, "Paris").await;
    let france = uow.load(paris, City::COUNTRY).await.unwrap().unwrap();
    assert_eq!(uow.load(france, Country::CITIES).await.unwrap(), [paris]);
    assert_eq!(uow.query::<City>().filter(City::COUNTRY.eq(france)).all().await.unwrap(), [paris]);
    uow.remove(france);
    uow.remove(paris);
    assert_eq!(commit(&mut uow).await, [0, 0, 2, 2]);
}

async fn references_follow_a_unique_column_that_changes(t: TestDb) {
    let rows =
        "INSERT INTO country VALUES (1, 'DE'), (2, 'FR'); INSERT INTO city VALUES ('Paris', 'DE'), ('Bonn', 'FR')";
    let mut uow = t.create_with(model![City, Country], rows).await.unit_of_work();
    let (first, second) = (found::<Country>(&mut uow, 1).await, found::<Country>(&mut uow, 2).await);
    (uow[first].code, uow[second].code) = ("FR".into(), "DE".into());
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT name, country_code FROM city ORDER BY 1").await, ["Bonn|DE", "Paris|FR"]);
    assert_eq!(uow[uow.related(first, Country::CITIES).unwrap()[0]].name, "Paris");
}

#[entity]
#[derive(Debug, Default)]
struct Member {
    #[id]
    tenant: i32,
    #[id]
    id: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Task {
    #[id]
    id: i32,
    #[many_to_one(columns(tenant, owner_id))]
    owner: Ref<Member>,
    #[many_to_one(columns("reviewer_id", "tenant"), references(id, tenant))]
    reviewer: Option<Ref<Member>>,
}

async fn a_shared_tenant_column_is_written_once(t: TestDb) {
    let mut uow =
        t.create_with(model![Member, Task], "INSERT INTO member VALUES (1, 10), (1, 11), (2, 20)").await.unit_of_work();
    let task = uow.add(Task { id: 1, owner: Ref::from_key((1, 10)), reviewer: Some(Ref::from_key((2, 20))) });
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Task 1", "`tenant` disagree", "1", "2"]);
    assert_eq!(uow.statements(), 0);

    uow[task].reviewer = Some(Ref::from_key((1, 11)));
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT tenant, owner_id, reviewer_id FROM task").await, ["1|10|11"]);
    uow[task].reviewer = None;
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT tenant, owner_id, reviewer_id FROM task").await, ["1|10|NULL"]);
}
