use envelope_orm::Resolution;

use crate::refresh::{JOHN, Person, StampedPerson};
use crate::support::company::{self, Employee, Project, Trip};
use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    every_kind_of_change_survives,
    element_collections_survive,
    an_edit_moves_to_another_process,
    activation_makes_the_check_of_a_query,
    one_edit_among_ten_thousand_entities_is_small,
    state_survives_new_and_reordered_fields_and_refuses_others,
    format_1_still_opens,
    flushed_work_is_refused,
);

fn round_trip(uow: &mut UnitOfWork) -> Passivated {
    Passivated::from_bytes(&uow.passivate().unwrap().to_bytes()).unwrap()
}

async fn make_changes(db: &Database) -> UnitOfWork {
    let mut uow = db.unit_of_work();
    let (emma, villette, carroll) =
        (found::<Book>(&mut uow, 1).await, found::<Book>(&mut uow, 3).await, found::<Author>(&mut uow, 3).await);
    let (classic, austen) = (found::<Tag>(&mut uow, "classic").await, found::<Author>(&mut uow, 1).await);
    let (romola, eliot) = (uow.add(new!(Book { title: "Romola" })), uow.add(new!(Author { name: "Eliot" })));
    (uow[romola].author, uow[villette].author) = (eliot.into(), eliot.into());
    uow[austen].biography.set(None);
    uow.link(classic, Tag::BOOKS, romola).unwrap();
    uow.unlink(classic, Tag::BOOKS, emma).unwrap();
    uow.remove(carroll);
    uow.remove_by_key::<Tag>("gothic");
    let persuasion = found::<Book>(&mut uow, 2).await;
    uow.unlink(austen, Author::BOOKS, persuasion).unwrap();
    uow.bookmark("draft", romola).unwrap();
    uow
}

async fn check_changes(t: &TestDb, db: &Database, state: Passivated) {
    let mut uow = db.activate(state).await.unwrap();
    assert_eq!(uow.statements(), 3);
    let romola = uow.bookmarked::<Book>("draft").unwrap();
    let eliot = uow.related(romola, Book::AUTHOR).unwrap();
    assert_eq!(titles(&uow, uow.related(eliot, Author::BOOKS).unwrap()), ["Villette", "Romola"]);
    assert!(uow.tracked::<Author>().contains(&eliot) && uow.bookmarked::<Tag>("draft").is_none());
    assert_eq!(commit(&mut uow).await[..3], [2, 2, 3]);
    let stored = "SELECT title, name, version, biography FROM book JOIN author ON author.id = author_id ORDER BY 1;
                  SELECT title FROM book JOIN book_tag ON id = book_id; SELECT name FROM tag";
    assert_eq!(
        t.rows(stored).await,
        ["Emma|Austen|1|NULL", "Romola|Eliot|0|NULL", "Villette|Eliot|0|NULL", "Romola", "classic"]
    );
}

async fn every_kind_of_change_survives(t: TestDb) {
    let db = library::filled(&t).await;
    let mut again = db.activate(round_trip(&mut make_changes(&db).await)).await.unwrap();
    check_changes(&t, &db, round_trip(&mut again)).await;
}

async fn format_1_still_opens(t: TestDb) {
    let db = library::filled(&t).await;
    check_changes(&t, &db, Passivated::from_bytes(include_bytes!("../fixtures/passivated-format-1.bin")).unwrap())
        .await;
}

async fn element_collections_survive(t: TestDb) {
    let db = company::filled(&t).await;
    let mut uow = db.unit_of_work();
    let ada = uow.find::<Employee>(1).load_graph(graph!(Employee { trips, levels })).await.unwrap().unwrap();
    let project = uow.add(Project::default());
    uow[ada].trips.get_mut().unwrap().push(new!(Trip { city: "Bern", project: project }));
    uow[ada].levels.get_mut().unwrap().values_mut().for_each(|level| *level += 1);
    uow[ada].desk = None;
    db.activate(round_trip(&mut uow)).await.unwrap().commit().await.unwrap();
    let stored = "SELECT city, project_id FROM employee_trips ORDER BY position; SELECT value FROM employee_levels; SELECT max(desk_floor) FROM employee";
    assert_eq!(t.rows(stored).await, ["Rome|3", "Oslo|NULL", "Bern|4", "8", "NULL"]);
}

/// The test runs a second copy of itself, which finds the database and the state in its environment.
async fn an_edit_moves_to_another_process(t: TestDb) {
    if let (Ok(url), Ok(file)) = (std::env::var("ENVELOPE_CHILD_URL"), std::env::var("ENVELOPE_CHILD_STATE")) {
        let state = Passivated::from_bytes(&std::fs::read(file).unwrap()).unwrap();
        let mut uow = Database::connect(url, model![StampedPerson]).await.unwrap().activate(state).await.unwrap();
        let frank = uow.query::<StampedPerson>().one().await.unwrap();
        assert_eq!((uow[frank].first_name.as_str(), uow[frank].last_name.as_str()), ("Frank", "Gordon"));
        return assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    }
    let mut uow = t.create_with(model![StampedPerson], JOHN).await.unit_of_work();
    let john = found::<StampedPerson>(&mut uow, 1).await;
    uow[john].first_name = "Frank".into();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, uow.passivate().unwrap().to_bytes()).unwrap();
    t.execute("UPDATE person SET last_name = 'Gordon'").await;

    let name = format!("passivation::an_edit_moves_to_another_process::{}", t.pick("sqlite", "postgres", "mysql"));
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child
        .args(["--exact", &name])
        .env("ENVELOPE_CHILD_URL", &t.url)
        .env("ENVELOPE_CHILD_STATE", file.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    assert_eq!(t.rows("SELECT first_name, last_name FROM person").await, ["Frank|Gordon"]);
}

async fn activation_makes_the_check_of_a_query(t: TestDb) {
    let db = t.create_with(model![Person], "").await;
    let long = format!("UPDATE person SET last_name = '{}'", "long".repeat(50));
    for (before, theirs, part, last_name) in [
        ("", "UPDATE person SET last_name = 'Gordon'", "`last_name`", "Gordon"),
        (&long, "UPDATE person SET last_name = 'Gordon'", "`last_name`", "Gordon"),
        ("", "DELETE FROM person", "deleted", "Stone"),
    ] {
        t.execute(JOHN).await;
        t.execute(before).await;
        let mut uow = db.unit_of_work();
        let john = found::<Person>(&mut uow, 1).await;
        uow[john].first_name = "Frank".into();
        let state = round_trip(&mut uow);
        let mut early = db.activate(state.clone()).await.unwrap();
        t.execute(theirs).await;
        assert_fails(db.activate(state.clone()).await, ErrorKind::Conflict, &["Person 1", part]);
        assert_fails(early.refresh(early.tracked::<Person>()[0]).await, ErrorKind::Conflict, &[part]);

        let (mut uow, conflicts) = db.activate_with_conflicts(state).await.unwrap();
        uow.resolve_all(Resolution::Ours).unwrap();
        uow.commit().await.unwrap();
        assert_eq!(
            (conflicts.len(), t.rows("SELECT first_name, last_name FROM person").await),
            (1, vec![format!("Frank|{last_name}")])
        );
    }
}

async fn one_edit_among_ten_thousand_entities_is_small(t: TestDb) {
    let db = t.create_with(model![Person], "").await;
    let mut uow = db.unit_of_work();
    (0..10_000)
        .for_each(|id| _ = uow.add(new!(Person { id: id, last_name: "long".repeat(if id == 7 { 5000 } else { 1 }) })));
    uow.commit().await.unwrap();
    let mut uow = db.unit_of_work();
    let people = uow.query::<Person>().order_by(Person::ID.asc()).all().await.unwrap();
    people.iter().for_each(|&person| uow[person].stamp = i32::from(person == people[7]));
    assert!(uow.passivate().unwrap().to_bytes().len() < 1024);
}

mod later {
    use super::*;

    #[entity]
    #[derive(Debug)]
    pub struct Person {
        pub stamp: i64,
        pub nickname: Option<String>,
        pub first_name: String,
        #[id]
        pub id: i32,
        pub last_name: String,
    }
}

mod renamed {
    use super::*;

    #[entity]
    pub struct Person {
        #[id]
        pub id: i32,
        #[column(name = "first_name")]
        pub given_name: String,
    }
}

async fn state_survives_new_and_reordered_fields_and_refuses_others(t: TestDb) {
    let mut uow = t.create_with(model![Person], JOHN).await.unit_of_work();
    let john = found::<Person>(&mut uow, 1).await;
    uow[john].first_name = "Frank".into();
    uow.add(new!(Person { id: 2, first_name: "Ann" }));
    let state = round_trip(&mut uow);
    assert_fails(
        t.connect(model![renamed::Person]).await.activate(state.clone()).await,
        ErrorKind::InvalidInput,
        &["`Person.first_name`"],
    );
    assert_fails(
        t.connect(model![StampedPerson]).await.activate(state.clone()).await,
        ErrorKind::InvalidInput,
        &["no entity `Person`"],
    );

    t.execute("ALTER TABLE person ADD nickname TEXT").await;
    t.connect(model![later::Person]).await.activate(state).await.unwrap().commit().await.unwrap();
    assert_eq!(t.rows("SELECT first_name, nickname FROM person ORDER BY id").await, ["Frank|NULL", "Ann|NULL"]);
}

async fn flushed_work_is_refused(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    uow.add(Author::default());
    uow.flush().await.unwrap();
    assert_fails(uow.passivate(), ErrorKind::InvalidOperation, &["flushed", "not committed"]);
    uow.restart().await.unwrap();
    uow.passivate().unwrap();
}

#[test]
fn damaged_and_newer_bytes_are_refused() {
    let bytes = include_bytes!("../fixtures/passivated-format-1.bin");
    for at in 0..bytes.len() {
        let mut altered = bytes.to_vec();
        altered[at] ^= 1 << (at % 8);
        assert_fails(Passivated::from_bytes(&altered), ErrorKind::InvalidInput, &["cannot be read"]);
        assert_fails(Passivated::from_bytes(&bytes[..at]), ErrorKind::InvalidInput, &["cannot be read"]);
    }
    let mut newer = bytes.to_vec();
    newer[8] = 3;
    assert_fails(Passivated::from_bytes(&newer), ErrorKind::InvalidInput, &["format 3", "newer release"]);
}
