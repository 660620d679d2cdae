//! Merge graphs, rule by rule, and the rules that make a merge safe for requests.

use serde_json::{Value as Json, json};

use crate::graph_text::random_graph;
use crate::support::company::{self, *};
use crate::support::*;

on_every_engine!(
    only_edits_inside_the_graph_are_merged,
    embeddables_are_merged_by_their_subgraphs,
    element_collections_are_replaced_whole,
    objects_without_a_stored_key_are_added,
    a_stale_or_missing_version_is_refused,
    naming_anothers_row_does_not_change_it,
    a_merge_never_removes_what_a_filter_hid,
    one_changed_occurrence_outweighs_the_unchanged,
    merging_an_unchanged_copy_writes_nothing_for_any_graph,
);

async fn merge(db: &Database, json: Json, graph: &Graph<Employee>) -> envelope_orm::Result<CommitReport> {
    let mut uow = db.unit_of_work();
    let merged = uow.merge(serde_json::from_value::<Detached<Employee>>(json).unwrap(), graph).await;
    let report = uow.commit().await?;
    assert!(merged.is_ok() || report.statements == 0, "a refused merge left edits behind");
    merged.map(|_| report)
}

async fn copy_of_ada(db: &Database, graph: &Graph<Employee>) -> Json {
    let mut uow = db.unit_of_work();
    let ada = found::<Employee>(&mut uow, 1).await;
    serde_json::to_value(uow.copy(ada, graph).await.unwrap()).unwrap()
}

async fn only_edits_inside_the_graph_are_merged(t: TestDb) {
    let db = company::filled(&t).await;
    let mut json = copy_of_ada(
        &db,
        &graph!(Employee { name, number, skills, projects { name, doc { description } }, phones { kind } }),
    )
    .await;
    (json["name"], json["number"], json["skills"]) = (json!("Inside"), json!("Outside"), json!([]));
    (json["projects"][0]["name"], json["projects"][0]["doc"]["description"]) = (json!("Outside"), json!("Outside"));
    json["projects"][1]["doc"] = json!({"id": 30, "description": "Outside"});
    json["phones"] = json!([{"number": "111", "kind": "Outside"}, {"number": "113", "kind": "Outside"}]);
    merge(&db, json, &Graph::named("overview").unwrap()).await.unwrap();

    assert_eq!(t.rows("SELECT name, number, version, notes FROM employee WHERE id = 1").await, ["Inside|E1|1|Keen"]);
    assert_eq!(
        t.rows("SELECT name, description FROM project JOIN requirements r ON r.id = doc_id ORDER BY 1").await,
        ["Apollo|Fast", "Borealis|Spare", "Cosmos|Cheap"]
    );
    assert_eq!(t.rows("SELECT number, kind FROM phone WHERE owner_id = 1 ORDER BY 1").await, ["111|home", "113|"]);
    assert_eq!(t.count("employee_skills").await, 1);
}

async fn embeddables_are_merged_by_their_subgraphs(t: TestDb) {
    let db = company::filled(&t).await;
    let (bare, inner) =
        (graph!(Employee { address, desk, notes }), graph!(Employee { address { city }, desk { floor } }));
    let edit = json!({"address": {"city": "Hull", "directions": "None"}, "desk": {"floor": 9, "label": "x"}});
    for (mut json, graph, version, expected) in [
        (edit.clone(), &bare, 0, "Keen|Leeds|Turn left|3|window"),
        (edit.clone(), &inner, 0, "Keen|Hull|Turn left|9|window"),
        (json!({"desk": null, "notes": null}), &bare, 1, "NULL|Hull|Turn left|NULL|NULL"),
        (edit, &inner, 2, "NULL|Hull|Turn left|9|"),
    ] {
        (json["id"], json["version"]) = (json!(1), json!(version));
        merge(&db, json, graph).await.unwrap();
        assert_eq!(
            t.rows("SELECT notes, address_city, address_directions, desk_floor, desk_label FROM employee WHERE id = 1")
                .await,
            [expected]
        );
    }
}

async fn element_collections_are_replaced_whole(t: TestDb) {
    let db = company::filled(&t).await;
    let json = json!({
        "id": 1, "version": 0, "nicknames": ["B"], "scores": null,
        "trips": [{"city": "Bern", "project": {"id": 3, "name": "Renamed"}}],
        "bookings": [{"key": {"floor": 1, "label": "door"}, "value": {"id": 1, "name": "Outside"}}],
        "levels": [{"key": {"id": 2, "name": "SQL:2023"}, "value": 8}, {"key": {"id": 3}, "value": 1}],
    });
    merge(&db, json, &graph!(Employee { nicknames, scores, trips { project { name } }, bookings, levels[name] }))
        .await
        .unwrap();
    let stored =
        "SELECT value FROM employee_nicknames; SELECT value FROM employee_scores; SELECT city FROM employee_trips;
                  SELECT key_label, value_id FROM employee_bookings; SELECT name FROM project ORDER BY id;
                  SELECT name, value FROM employee_levels JOIN skill ON id = key_id ORDER BY id";
    assert_eq!(t.rows(stored).await, ["B", "Bern", "door|1", "Apollo", "Borealis", "Renamed", "SQL:2023|8", "Audit|1"]);
}

async fn objects_without_a_stored_key_are_added(t: TestDb) {
    let db = company::filled(&t).await;
    let graph = graph!(Employee { name, skills, projects { name, doc { description } } });
    let json = json!({"name": "Cy", "number": "Outside", "skills": [{"id": 2}], "projects": [{"name": "Draco", "doc": {"id": 40, "description": "New"}}]});
    assert_eq!(merge(&db, json, &graph).await.unwrap().inserted, 3);
    let stored = "SELECT e.name, number, description, skill_id FROM employee e JOIN project p ON p.employee_id = e.id
                  JOIN requirements r ON r.id = doc_id JOIN employee_skills s ON s.employee_id = e.id WHERE p.name = 'Draco'";
    assert_eq!(t.rows(stored).await, ["Cy||New|2"]);

    assert_fails(
        merge(&db, json!({"projects": [{"name": "Lost"}], "skills": [{"id": 9}]}), &graph).await,
        ErrorKind::NotFound,
        &["Skill 9"],
    );
    assert_fails(merge(&db, json!({"projects": [{"id": 99}]}), &graph).await, ErrorKind::NotFound, &["Project 99"]);
    assert_fails(
        merge(&db, json!({"projects": [{"doc": {"description": "?"}}]}), &graph).await,
        ErrorKind::InvalidInput,
        &["lacks its key `id`"],
    );
}

async fn a_stale_or_missing_version_is_refused(t: TestDb) {
    let (db, graph) = (company::filled(&t).await, graph!(Employee { name, skills }));
    assert_fails(
        merge(&db, json!({"id": 1, "name": "New"}), &graph).await,
        ErrorKind::InvalidInput,
        &["Employee 1", "without its `version`"],
    );
    assert_fails(
        merge(&db, json!({"id": 1, "skills": []}), &graph).await,
        ErrorKind::InvalidInput,
        &["without its `version`"],
    );

    let mut uow = db.unit_of_work();
    let ada = found::<Employee>(&mut uow, 1).await;
    let copy = uow.copy(ada, &graph).await.unwrap();
    t.execute("UPDATE employee SET name = 'Theirs', version = 1 WHERE id = 1").await;
    assert_fails(uow.merge(copy, &graph).await, ErrorKind::Conflict, &["Employee 1", "`version`"]);
    assert_fails(
        merge(&db, json!({"id": 7, "version": 0}), &graph).await,
        ErrorKind::Conflict,
        &["Employee 7 was deleted"],
    );
}

async fn naming_anothers_row_does_not_change_it(t: TestDb) {
    let db = company::filled(&t).await;
    let graph = graph!(Employee { phones { kind, owner { name, phones } }, projects { name, doc { description, project } }, skills { name } });
    let ada = |key: &str, value: Json| json!({"id": 1, "version": 0, key: value});
    for (json, victim) in [
        (ada("phones", json!([{"number": "222"}])), "Phone \"222\""),
        (ada("projects", json!([{"id": 3, "name": "Mine"}])), "Project 3"),
        (ada("projects", json!([{"id": 2, "doc": {"id": 30, "description": "Mine"}}])), "Requirements 30"),
        (ada("skills", json!([{"id": 2, "name": "Mine"}])), "Skill 2"),
        (ada("phones", json!([{"number": "111", "owner": {"id": 2, "version": 0, "phones": []}}])), "Employee 2"),
        (json!({"phones": [{"number": "222"}]}), "Phone \"222\""),
    ] {
        assert_fails(merge(&db, json, &graph).await, ErrorKind::InvalidInput, &[victim]);
    }

    merge(&db, ada("skills", json!([{"id": 2, "name": "SQL"}, {"id": 3}])), &graph).await.unwrap();
    assert_eq!(t.rows("SELECT skill_id FROM employee_skills ORDER BY 1").await, ["2", "3"]);
    let mut uow = db.unit_of_work();
    uow.merge_any_row(
        Detached::from_json(r#"{"id": 2, "version": 0, "projects": [{"id": 1, "name": "His"}]}"#).unwrap(),
        &graph,
    )
    .await
    .unwrap();
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT name, employee_id FROM project ORDER BY id").await,
        ["His|2", "Borealis|1", "Cosmos|NULL"]
    );
}

async fn a_merge_never_removes_what_a_filter_hid(t: TestDb) {
    let (db, whole) = (company::filled(&t).await, graph!(Employee { phones }));
    let filtered = whole.clone().filter(Employee::PHONES, Phone::KIND.eq("work"));
    let mut json = copy_of_ada(&db, &filtered).await;
    assert_eq!(json["phones"], json!([{"number": "112"}]));
    for graph in [&whole, &filtered] {
        assert_eq!(merge(&db, json.clone(), graph).await.unwrap().statements, 0);
    }
    json["phones"] = json!([]);
    merge(&db, json, &filtered).await.unwrap();
    assert_eq!(t.rows("SELECT number FROM phone WHERE owner_id = 1").await, ["111"]);
}

async fn one_changed_occurrence_outweighs_the_unchanged(t: TestDb) {
    let (db, graph) = (company::filled(&t).await, graph!(Employee { name, phones { owner { name } } }));
    let mut json = copy_of_ada(&db, &graph).await;
    json["phones"][0]["owner"]["name"] = json!("Once");
    let mut contradictory = json.clone();
    contradictory["name"] = json!("Twice");
    assert_fails(merge(&db, contradictory, &graph).await, ErrorKind::InvalidInput, &["Employee 1", "twice", "`name`"]);
    merge(&db, json, &graph).await.unwrap();
    assert_eq!(t.rows("SELECT name FROM employee WHERE id = 1").await, ["Once"]);
}

async fn merging_an_unchanged_copy_writes_nothing_for_any_graph(t: TestDb) {
    let db = company::filled(&t).await;
    for seed in 0..150 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut graph = Graph::<Employee>::parse(&random_graph(&mut rng, "Employee", 4)).unwrap();
        if rng.u8(..3) == 0 {
            graph = graph
                .filter(Employee::PHONES, Phone::KIND.eq("work"))
                .filter(Employee::SKILLS, Skill::ID.gt(1))
                .order_by(Employee::PROJECTS, Project::ID.desc());
        }
        let report = merge(&db, copy_of_ada(&db, &graph).await, &graph).await;
        assert_eq!(report.unwrap_or_else(|error| panic!("{graph:?}: {error}")).statements, 0, "{graph:?}");
    }
}
