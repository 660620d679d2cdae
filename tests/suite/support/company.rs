//! A model with every kind of attribute that a graph can name.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::*;

#[entity(graph(overview { name, projects { doc }, phones }))]
#[derive(Debug, Default)]
pub struct Employee {
    #[id(generated)]
    pub id: i64,
    #[version]
    pub version: i32,
    #[column(fetch = eager)]
    pub name: Lazy<String>,
    #[column(fetch = eager)]
    pub number: Lazy<String>,
    pub notes: Lazy<Option<String>>,
    #[embedded]
    pub address: Address,
    #[embedded]
    pub desk: Option<Desk>,
    #[one_to_many(column = "employee_id")]
    pub projects: Many<Project>,
    #[one_to_many(mapped_by = owner, orphan_removal)]
    pub phones: Many<Phone>,
    #[many_to_many]
    pub skills: Many<Skill>,
    #[element_collection]
    pub nicknames: Lazy<BTreeSet<String>>,
    #[element_collection]
    pub trips: Lazy<Vec<Trip>>,
    #[element_collection]
    pub scores: Lazy<HashMap<i32, Option<f64>>>,
    #[element_collection]
    pub bookings: Lazy<BTreeMap<Desk, Ref<Project>>>,
    #[element_collection]
    pub levels: Lazy<BTreeMap<Ref<Skill>, i32>>,
}

#[embeddable]
#[derive(Debug, Default)]
pub struct Address {
    #[column(fetch = eager)]
    pub city: Lazy<String>,
    pub directions: Lazy<String>,
}

#[embeddable]
#[derive(Debug, Default, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Desk {
    pub floor: i32,
    pub label: String,
}

#[embeddable]
#[derive(Debug, Default, Clone, PartialEq)]
pub struct Trip {
    pub city: String,
    #[many_to_one]
    pub project: Option<Ref<Project>>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Phone {
    #[id]
    pub number: String,
    #[column(fetch = eager)]
    pub kind: Lazy<String>,
    #[many_to_one]
    pub owner: Ref<Employee>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Project {
    #[id(generated)]
    pub id: i64,
    #[column(fetch = eager)]
    pub name: Lazy<String>,
    #[one_to_one(fetch = eager)]
    pub doc: Option<Ref<Requirements>>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Requirements {
    #[id]
    pub id: i64,
    #[column(fetch = eager)]
    pub description: Lazy<String>,
    #[many_to_one]
    pub approval: Option<Ref<Skill>>,
    #[one_to_one(mapped_by = doc)]
    pub project: One<Project>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Skill {
    #[id]
    pub id: i32,
    #[column(fetch = eager)]
    pub name: Lazy<String>,
    pub syllabus: Lazy<String>,
}

/// Ada (1) has one or more of everything. Bob (2) has a project and a phone.
pub async fn filled(t: &TestDb) -> Database {
    let rows = r#"
        INSERT INTO skill VALUES (1, 'Rust', 'Borrowing'), (2, 'SQL', 'Joins'), (3, 'Audit', 'Forms');
        INSERT INTO employee VALUES (1, 0, 'Ada', 'E1', 'Keen', 'Leeds', 'Turn left', 3, 'window'), (2, 0, 'Bob', 'E2', NULL, 'York', '', NULL, NULL);
        INSERT INTO requirements VALUES (10, 'Fast', 3), (20, 'Cheap', NULL), (30, 'Spare', NULL);
        INSERT INTO project VALUES (1, 'Apollo', 10, 1), (2, 'Borealis', NULL, 1), (3, 'Cosmos', 20, 2);
        INSERT INTO phone VALUES ('111', 'home', 1), ('112', 'work', 1), ('222', 'work', 2);
        INSERT INTO employee_skills VALUES (1, 1);
        INSERT INTO employee_nicknames VALUES (1, 'A'), (1, 'a');
        INSERT INTO employee_trips VALUES (1, 1, 'Oslo', NULL), (1, 0, 'Rome', 3);
        INSERT INTO employee_scores VALUES (1, 2023, 0.5), (1, 2024, NULL);
        INSERT INTO employee_bookings VALUES (1, 2, 'corner', 2);
        INSERT INTO employee_levels VALUES (1, 2, 7)"#;
    t.create_with(model(), rows).await
}

pub fn model() -> Model {
    model![Employee, Phone, Project, Requirements, Skill]
}
