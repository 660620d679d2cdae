//! Copy graphs and `Detached`, rule by rule.

use serde_json::json;

use crate::support::company::{self, *};
use crate::support::*;

on_every_engine!(
    a_copy_holds_exactly_what_its_graph_names,
    a_copy_has_typed_access_and_pending_edits,
    shared_and_cyclic_references_end_and_stay_one_entity
);

async fn a_copy_holds_exactly_what_its_graph_names(t: TestDb) {
    let db = company::filled(&t).await;
    let trips = json!([{"city": "Rome", "project": {"id": 3}}, {"city": "Oslo", "project": null}]);
    for (graph, mut expected) in [
        (graph!(Employee {}), json!({})),
        (
            Graph::named("overview").unwrap(),
            json!({"name": "Ada", "projects": [{"id": 1, "doc": {"id": 10}}, {"id": 2, "doc": null}], "phones": [{"number": "111"}, {"number": "112"}]}),
        ),
        (graph!(Employee { notes, address, desk }), json!({"notes": "Keen", "address": {}, "desk": {}})),
        (
            graph!(Employee { address { directions }, desk { floor } }),
            json!({"address": {"directions": "Turn left"}, "desk": {"floor": 3}}),
        ),
        (graph!(Employee { skills { syllabus } }), json!({"skills": [{"id": 1, "syllabus": "Borrowing"}]})),
        (
            graph!(Employee { nicknames, trips, scores }),
            json!({"nicknames": ["A", "a"], "trips": trips, "scores": {"2023": 0.5, "2024": null}}),
        ),
        (
            graph!(Employee { trips { project { name } } }),
            json!({"trips": [{"city": "Rome", "project": {"id": 3, "name": "Cosmos"}}, {"city": "Oslo", "project": null}]}),
        ),
        (
            graph!(Employee { bookings, levels }),
            json!({"bookings": [{"key": {"floor": 2, "label": "corner"}, "value": {"id": 2}}], "levels": [{"key": {"id": 2}, "value": 7}]}),
        ),
        (graph!(Employee { levels[name] }), json!({"levels": [{"key": {"id": 2, "name": "SQL"}, "value": 7}]})),
    ] {
        let mut uow = db.unit_of_work();
        let ada = uow.find::<Employee>(1).fetch_graph(Graph::new()).await.unwrap().unwrap();
        let copy = uow.copy(ada, &graph).await.unwrap();
        (expected["id"], expected["version"]) = (json!(1), json!(0));
        assert_eq!(serde_json::to_value(&copy).unwrap(), expected);
        assert_eq!(serde_json::from_value::<Detached<Employee>>(expected).unwrap(), copy);
    }
}

async fn a_copy_has_typed_access_and_pending_edits(t: TestDb) {
    let mut uow = company::filled(&t).await.unit_of_work();
    let employees = uow.query::<Employee>().order_by(Employee::ID.asc()).all().await.unwrap();
    uow[employees[0]].name.set("Ada L.".into());
    let graph = graph!(Employee { name, desk { floor }, projects { name }, scores });
    let mut copy = uow.copy_all(&employees, &graph).await.unwrap().remove(0);
    assert_eq!(uow.statements(), 3);

    assert_eq!(
        (copy.get(Employee::NAME).unwrap(), copy.get(Employee::DESK.then(Desk::FLOOR)).unwrap()),
        ("Ada L.".to_owned(), 3)
    );
    assert_eq!(copy.get(Employee::PROJECTS).unwrap()[1].get(Project::NAME).unwrap(), "Borealis");
    assert_eq!(copy.elements(Employee::SCORES).unwrap(), [(2023, Some(0.5)), (2024, None)]);
    assert_fails(copy.get(Employee::NUMBER), ErrorKind::NotLoaded, &["Employee"]);

    copy.set(Employee::DESK.then(Desk::FLOOR), 4)
        .set_elements(Employee::SCORES, vec![(1, None)])
        .unset(Employee::PROJECTS)
        .unset(Employee::NAME);
    assert_eq!(copy.to_json(), r#"{"id":1,"version":0,"desk":{"floor":4},"scores":{"1":null}}"#);
}

async fn shared_and_cyclic_references_end_and_stay_one_entity(t: TestDb) {
    let db = company::filled(&t).await;
    let mut draft = db.unit_of_work();
    let cy = draft.add(new!(Employee { name: "Cy".to_owned() }));
    ["331", "332"].into_iter().for_each(|number| _ = draft.add(new!(Phone { number: number, owner: cy })));
    let graph = graph!(Employee { name, phones { owner { name, phones } } });
    let text = draft.copy(cy, &graph).await.unwrap().to_json();

    let mut uow = db.unit_of_work();
    let merged = uow.merge(Detached::from_json(&text).unwrap(), &graph).await.unwrap();
    assert_eq!(commit(&mut uow).await[..3], [3, 0, 0]);
    assert_eq!(t.count(&format!("phone WHERE owner_id = {}", uow[merged].id)).await, 2);
}

#[test]
fn bad_json_gets_the_path_to_the_value() {
    let refused = |text: &str, parts: &[&str]| {
        _ = assert_fails(Detached::<Employee>::from_json(text), ErrorKind::InvalidInput, parts)
    };
    refused(
        r#"{"projects": [{}, {"doc": {"id": "ten"}}]}"#,
        &["`Employee.projects[1].doc.id`", "expected an integer, found \"ten\""],
    );
    refused(r#"{"desk": {"flor": 1}}"#, &["`Employee.desk`", "Did you mean `floor`?"]);
    refused(r#"{"name": null}"#, &["`Employee.name`", "expected a string, found null"]);
    refused(r#"{"version": 3000000000}"#, &["`Employee.version`", "does not fit `i32`"]);
    refused(r#"{"scores": {"soon": 1}}"#, &["`Employee.scores[\"soon\"]`"]);
    refused(r#"{"phones": [{"owner": null}]}"#, &["`Employee.phones[0].owner`", "expected an object"]);
    refused("[]", &["expected an object"]);
    refused(&r#"{"phones": [{"owner": "#.repeat(30), &["at most 64 levels"]);
    refused(&format!(r#"{{"nicknames": [{}"#, "0,".repeat(1_000_001)), &["at most 1000000 values"]);
    refused(&" ".repeat(33 << 20), &["at most 33554432"]);
}

#[entity]
#[derive(Debug)]
struct Payment {
    #[id]
    id: i32,
    day: chrono::NaiveDate,
    at: chrono::DateTime<chrono::Utc>,
    amount: rust_decimal::Decimal,
}

#[test]
fn a_value_in_json_is_read_exactly_or_refused() {
    let read = |name: &str, json: &str| Detached::<Payment>::from_json(&format!(r#"{{"{name}": {json}}}"#));
    let written = |name: &str, json: &str| serde_json::to_value(read(name, json).unwrap()).unwrap()[name].clone();
    assert_eq!(written("day", r#""2024-02-29T00:00:00+01:00""#), "2024-02-29");
    assert_eq!(written("amount", r#""12345678901234567.89""#), "12345678901234567.89");
    assert_eq!(written("amount", "19.99"), "19.99");
    let inexact = [
        ("day", r#""16-12-25""#),
        ("day", r#""2024-02-29T13:05:00""#),
        ("at", r#""2024-02-29T00:00:00+99:99""#),
        ("amount", "12345678901234567.89"),
        ("amount", r#""0.12345678901234567890123456789012""#),
    ];
    for (name, json) in inexact {
        assert_fails(read(name, json), ErrorKind::InvalidInput, &[&format!("`Payment.{name}`")]);
    }
}
