//! Hierarchies over tables that exist, mapped superclasses, and secondary tables.

use crate::support::*;

on_every_engine!(
    discriminators_can_be_named,
    joined_tables_need_no_discriminator,
    a_mapped_superclass_and_a_secondary_table_make_one_entity,
    an_eager_attribute_of_a_subclass_is_in_the_default_graph,
    a_hierarchy_needs_a_strategy,
    a_row_that_changed_its_class_is_another_entity,
    sibling_keys_are_compared_as_the_engine_does,
);

#[entity(inheritance = single_table, discriminator_column = "kind", discriminator_value = 1)]
#[derive(Debug, Default)]
struct Payment {
    #[id]
    id: i64,
}

#[entity(discriminator_value = 2)]
#[derive(Debug, Default)]
struct CardPayment {
    #[extends]
    payment: Payment,
    digits: i32,
}

async fn discriminators_can_be_named(t: TestDb) {
    t.execute("CREATE TABLE payment (id BIGINT PRIMARY KEY, kind SMALLINT NOT NULL, digits INT); INSERT INTO payment VALUES (1, 2, 42)").await;
    let mut uow = t.connect(model![Payment, CardPayment]).await.unit_of_work();
    let raw = uow.sql("SELECT * FROM payment").entities::<Payment>().await.unwrap();
    assert_eq!(uow.downcast::<CardPayment>(raw[0]).map(|card| uow[card].digits), Some(42));
    assert_fails(
        uow.sql("SELECT id FROM payment").entities::<Payment>().await,
        ErrorKind::InvalidOperation,
        &["`kind`"],
    );
    uow.add(Payment { id: 2 });
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT kind FROM payment ORDER BY id").await, ["2", "1"]);
}

#[entity(inheritance = joined)]
#[derive(Debug, Default)]
struct Project {
    #[id]
    id: i64,
}

#[entity(key_column = "project_id")]
#[derive(Debug, Default)]
struct LargeProject {
    #[extends]
    project: Project,
    #[many_to_one(fetch = eager)]
    approver: Option<Ref<Person>>,
}

#[entity(mapped_superclass)]
#[derive(Debug, Default)]
struct Record {
    #[id(generated)]
    id: i64,
    #[version]
    version: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Person {
    #[extends]
    record: Record,
    name: String,
    #[column(table = "person_detail")]
    salary: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Office {
    #[extends]
    record: Record,
}

async fn joined_tables_need_no_discriminator(t: TestDb) {
    t.execute("CREATE TABLE project (id BIGINT PRIMARY KEY); INSERT INTO project VALUES (1), (2)").await;
    let db = t.create_with(model![LargeProject, Person], "INSERT INTO large_project VALUES (2, NULL)").await;
    let mut uow = db.unit_of_work();
    uow.add(LargeProject { project: Project { id: 3 }, approver: None });
    uow.commit().await.unwrap();
    let all = uow.query::<Project>().order_by(Project::ID.asc()).all().await.unwrap();
    let classes: Vec<_> = all.into_iter().filter_map(|project| uow.class_name(project)).collect();
    assert_eq!(classes, ["Project", "LargeProject", "LargeProject"]);
    assert_eq!(db.query::<LargeProject>().count().await.unwrap(), 2);
    assert_eq!(t.rows("SELECT project_id FROM large_project ORDER BY 1").await, ["2", "3"]);
}

async fn a_mapped_superclass_and_a_secondary_table_make_one_entity(t: TestDb) {
    let db = t.create_with(model![Person, Office], "").await;
    let mut uow = db.unit_of_work();
    let (person, office) = (uow.add(Person { salary: 5, ..Default::default() }), uow.add(Office::default()));
    uow.commit().await.unwrap();
    assert_eq!((uow[person].id, uow[office].id), (1, 1));
    uow[person].salary = 6;
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 2]);
    assert_eq!(db.query::<Person>().filter(Person::SALARY.eq(6).and(Record::VERSION.eq(1))).count().await.unwrap(), 1);

    let mut uow = db.unit_of_work();
    uow.remove_by_key::<Person>(1);
    assert_eq!(uow.commit().await.unwrap().deleted, 1);
    assert_eq!((t.count("person").await, t.count("person_detail").await), (0, 0));
}

async fn an_eager_attribute_of_a_subclass_is_in_the_default_graph(t: TestDb) {
    let db = t.create_with(model![LargeProject, Person], "").await;
    let mut uow = db.unit_of_work();
    let approver = uow.add(Person { name: "Approver".into(), ..Default::default() }).into();
    uow.add(LargeProject { project: Project { id: 1 }, approver });
    uow.commit().await.unwrap();

    let mut uow = db.unit_of_work();
    let project = uow.find::<Project>(1).fetch_graph(graph!(Project)).await.unwrap().unwrap();
    let project = uow.downcast::<LargeProject>(project).unwrap();
    assert_fails(uow.related(project, LargeProject::APPROVER), ErrorKind::NotLoaded, &["approver"]);
    found::<Project>(&mut uow, 1).await;
    assert_eq!(uow[uow.related(project, LargeProject::APPROVER).unwrap().unwrap()].name, "Approver");
}

#[entity]
struct Plain {
    #[id]
    id: i64,
}

#[entity]
struct Fancy {
    #[extends]
    plain: Plain,
}

async fn a_hierarchy_needs_a_strategy(t: TestDb) {
    assert_fails(Database::connect(&t.url, model![Fancy]).await, ErrorKind::InvalidModel, &["`Fancy` extends `Plain`"]);
}

async fn a_row_that_changed_its_class_is_another_entity(t: TestDb) {
    let db = t.create_with(model![CardPayment], "INSERT INTO payment VALUES (1, 42, 2), (2, 42, 2)").await;
    let (mut remover, mut reader) = (db.unit_of_work(), db.unit_of_work());
    let (removed, read) = (found::<Payment>(&mut remover, 1).await, found::<Payment>(&mut reader, 1).await);
    let deleted = found::<Payment>(&mut reader, 2).await;
    t.execute("UPDATE payment SET kind = 1, digits = NULL; DELETE FROM payment WHERE id = 2").await;
    remover.remove(removed);
    assert_fails(remover.commit().await, ErrorKind::Conflict, &["CardPayment 1"]);

    reader.remove(deleted);
    assert_eq!(reader.commit().await.unwrap().deleted, 0);
    let fresh = reader.query::<Payment>().one().await.unwrap();
    assert!(reader.get(read).is_none() && reader.class_name(fresh) == Some("Payment"));
}

#[entity(inheritance = table_per_class)]
struct Code {
    #[id]
    id: String,
}

#[entity]
struct Coupon {
    #[extends]
    code: Code,
}

async fn sibling_keys_are_compared_as_the_engine_does(t: TestDb) {
    let text = t.caseless_text().await;
    t.execute(&format!("CREATE TABLE code (id {text} PRIMARY KEY); CREATE TABLE coupon (id {text} PRIMARY KEY)")).await;
    let mut uow = t.connect(model![Coupon]).await.unit_of_work();
    uow.add(Code { id: "X".into() });
    uow.add(Coupon { code: Code { id: "x".into() } });
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["unique across a hierarchy"]);
}
