//! Rows that other programs wrote, whose values are spelled in other ways than Envelope's.

use std::collections::BTreeSet;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use envelope_orm::Value;
use fastrand::Rng;
use uuid::Uuid;

use super::fields::{self, Field, Search};
use crate::support::*;

engine_tests!([sqlite] all() => any_spelling_is_found_and_written, instants_sort_and_compare_by_their_time, milliseconds_are_no_seconds);
on_servers!(a_write_to_a_row_in_an_unseen_spelling_is_refused, uuids_in_several_spellings_are_found_on_a_server);
on_every_engine!(
    a_uuid_is_found_in_any_column_of_text,
    a_reference_is_spelled_as_its_target,
    a_join_allows_for_two_spellings
);

/// A value, and the SQL of each of its spellings.
type Spelled = (Value, Vec<String>);

fn uuids(rng: &mut Rng) -> Spelled {
    let id = Uuid::from_u128(rng.u128(..));
    let texts = [
        id.to_string(),
        id.to_string().to_uppercase(),
        id.simple().to_string(),
        id.simple().to_string().to_uppercase(),
    ];
    (id.to_value(), texts.map(|text| format!("'{text}'")).into_iter().chain([format!("X'{}'", id.simple())]).collect())
}

fn dates(rng: &mut Rng) -> Spelled {
    let day = NaiveDate::default() + chrono::Days::new(rng.u64(..30_000));
    let forms =
        ["'%F'", "'%F 00:00:00'", "'%FT00:00:00Z'", "'%FT00:00:00.000+01:00'", "unixepoch('%F')", "julianday('%F')"];
    (day.to_value(), forms.map(|form| day.format(form).to_string()).to_vec())
}

fn instants(rng: &mut Rng) -> Spelled {
    let instant = DateTime::from_timestamp(60 * rng.i64(0..30_000_000), 0).unwrap().naive_utc();
    let forms =
        ["'%F %T'", "'%FT%T'", "'%FT%T.000Z'", "'%F %T.000000'", "'%F %T+00:00'", "'%F %R'", "unixepoch('%F %T')"];
    let elsewhere = (instant + chrono::Duration::hours(2)).format("'%FT%T+02:00'").to_string();
    (instant.to_value(), forms.map(|form| instant.format(form).to_string()).into_iter().chain([elsewhere]).collect())
}

fn times(rng: &mut Rng) -> Spelled {
    let time = NaiveTime::default() + chrono::Duration::minutes(rng.i64(0..1440));
    (time.to_value(), ["'%T'", "'%T.000'", "'%R'"].map(|form| time.format(form).to_string()).to_vec())
}

fn decimals(rng: &mut Rng) -> Spelled {
    let digits = format!("{}.5", rng.i32(-999..999));
    (Value::Decimal(digits.clone()), vec![format!("'{digits}'"), format!("'{digits}00'"), digits])
}

fn digits(rng: &mut Rng) -> Spelled {
    let digits = rng.u32(..).to_string();
    (Value::Text(digits.clone()), vec![format!("'{digits}'"), digits])
}

async fn any_spelling_is_found_and_written(t: TestDb) {
    type Generator = fn(&mut Rng) -> Spelled;
    let kinds: [(&dyn Field, &[&str], Generator); 6] = [
        (&fields::token::Paths, &["TEXT", "UUID", "BLOB", ""], uuids),
        (&fields::day::Paths, &["DATE", ""], dates),
        (&fields::naive::Paths, &["DATETIME", ""], instants),
        (&fields::clock::Paths, &["TIME"], times),
        (&fields::exact::Paths, &["DECIMAL_TEXT", ""], decimals),
        (&fields::text::Paths, &[""], digits),
    ];
    let mut rng = Rng::with_seed(crate::property::numbered(1)[0]);
    for (field, columns, generate) in kinds {
        for column in columns {
            let count = generate(&mut rng).1.len();
            // Each spelling by itself, then all of them in one table.
            for spellings in (0..count).map(|only| only..only + 1).chain(Some(0..count)) {
                let mut rows: Vec<(Value, String)> = Vec::new();
                for spelling in spellings.cycle().take(8) {
                    let (value, mut texts) = generate(&mut rng);
                    if rows.iter().all(|(other, _)| *other != value) {
                        rows.push((value, texts.swap_remove(spelling)));
                    }
                }
                assert_usable(&t, field, column, &rows, rng.bool()).await;
            }
        }
    }
}

async fn a_uuid_is_found_in_any_column_of_text(t: TestDb) {
    let mut rng = Rng::with_seed(1);
    let exact = t.pick("VARCHAR(36)", "VARCHAR(36)", "VARCHAR(36) COLLATE utf8mb4_bin");
    for (column, spelling) in [("CHAR(32)", 2), ("CHAR(32)", 3), (exact, 1), (exact, 2)] {
        let rows = [(); 3].map(|()| uuids(&mut rng)).map(|(value, texts)| (value, texts[spelling].clone()));
        assert_usable(&t, &fields::token::Paths, column, &rows, true).await;
    }
}

async fn uuids_in_several_spellings_are_found_on_a_server(t: TestDb) {
    let (mut rng, field) = (Rng::with_seed(1), fields::token::Paths);
    let rows = [0, 1, 2, 3].map(|spelling| (uuids(&mut rng), spelling));
    let values =
        Vec::from_iter(rows.iter().map(|((_, texts), spelling)| format!("({}, 0)", texts[*spelling]))).join(", ");
    t.execute(&format!(
        "CREATE TABLE keyed (held VARCHAR(36) PRIMARY KEY, note INT NOT NULL); INSERT INTO keyed VALUES {values}"
    ))
    .await;
    let mut uow = t.connect(field.model()).await.unit_of_work();
    let keys = Vec::from_iter(rows.into_iter().map(|((key, _), _)| key));
    for key in &keys {
        assert_eq!(field.find_note(&mut uow, key.clone()).await, Some(0));
    }
    assert_fails(field.upsert_keys(&mut uow, keys.clone()).await, ErrorKind::Unsupported, &["`held`", "one spelling"]);
    field.raise_notes(&mut uow);
    uow.commit().await.unwrap();
    let mut twin = t.connect(field.model()).await.unit_of_work();
    field.add_key(&mut twin, &keys[3]);
    assert_fails(twin.commit().await, ErrorKind::UniqueViolation, &["Keyed"]);
    assert_eq!(t.count("keyed WHERE note = 1").await, 4);
    keys.iter().for_each(|key| field.remove_key(&mut uow, key));
    uow.commit().await.unwrap();
    assert_eq!(t.count("keyed").await, 0);
}

/// Each of `rows` is a value with the SQL that stores it.
async fn assert_usable(t: &TestDb, field: &dyn Field, column: &str, rows: &[(Value, String)], is_indexed: bool) {
    let case = format!("{rows:?} in `{column}`");
    let values = Vec::from_iter((0..).zip(rows).map(|(id, (_, sql)): (i64, _)| format!("({id}, {sql})"))).join(", ");
    t.execute(&format!(
        "DROP TABLE IF EXISTS cell; CREATE TABLE cell (id BIGINT PRIMARY KEY, held {column} {}); INSERT INTO cell VALUES {values};
         DROP TABLE IF EXISTS keyed; CREATE TABLE keyed (held {column} NOT NULL PRIMARY KEY, note INT NOT NULL);
         INSERT INTO keyed SELECT held, 0 FROM cell",
        if is_indexed { "UNIQUE" } else { "" }
    ))
    .await;
    let db = t.connect(field.model()).await;
    let keys = Vec::from_iter(rows.iter().map(|(value, _)| value.clone()));
    assert_eq!(Vec::from_iter(field.read(&db, false).await.unwrap().into_values()), keys, "{case}");
    let mut uow = db.unit_of_work();
    for (id, key) in (0..).zip(&keys) {
        assert_eq!(field.search(&db, Search::Equal(key.clone())).await.unwrap(), BTreeSet::from([id]), "{case}");
        assert_eq!(field.find_note(&mut uow, key.clone()).await, Some(0), "{case}");
    }
    assert_eq!(
        field.search(&db, Search::Among(keys[1..].to_vec())).await.unwrap(),
        (1..keys.len() as i64).collect(),
        "{case}"
    );
    assert_eq!(field.search(&db, Search::Outside(keys[1..].to_vec())).await.unwrap(), BTreeSet::from([0]), "{case}");

    field.load(&mut uow).await;
    field.raise_notes(&mut uow);
    (0..keys.len() as i64).for_each(|id| field.set(&mut uow, id, &Value::Null));
    uow.commit().await.unwrap();
    assert_eq!(
        (t.count("keyed WHERE note = 1").await, t.count("cell WHERE held IS NULL").await),
        (keys.len(), keys.len())
    );

    field.upsert_keys(&mut uow, keys.clone()).await.unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT note FROM keyed").await, vec!["7"; keys.len()], "{case}");

    let mut twin = db.unit_of_work();
    field.add_key(&mut twin, &keys[1]);
    assert_eq!(twin.commit().await.map_err(|error| error.kind()), Err(ErrorKind::UniqueViolation), "{case}");

    for part in [&keys[..1], &keys[1..]] {
        part.iter().for_each(|key| field.remove_key(&mut uow, key));
        assert_eq!(uow.commit().await.unwrap().deleted, part.len() as u64, "{case}");
    }
    assert_eq!(t.count("keyed").await, 0, "{case}");
    db.close().await;
}

#[entity]
#[derive(Debug, Default)]
struct Event {
    #[id]
    id: i64,
    at: NaiveDateTime,
}

async fn instants_sort_and_compare_by_their_time(t: TestDb) {
    let mut rng = Rng::with_seed(2);
    for (spellings, index) in
        (0..8).map(|only| only..only + 1).chain(Some(0..8)).flat_map(|some| [(some.clone(), ""), (some, "UNIQUE")])
    {
        let mut events = Vec::new();
        t.execute(&format!(
            "DROP TABLE IF EXISTS event; CREATE TABLE event (id INTEGER PRIMARY KEY, at DATETIME {index})"
        ))
        .await;
        for (id, spelling) in (0..12).zip(spellings.cycle()) {
            let (value, texts) = instants(&mut rng);
            t.execute(&format!("INSERT INTO event VALUES ({id}, {})", texts[spelling])).await;
            events.push((NaiveDateTime::from_value(value.as_ref()).unwrap(), id));
        }
        let db = t.connect(model![Event]).await;
        // One of Envelope's own, a second after a stored one.
        events.push((events[0].0 + chrono::Duration::seconds(1), 12));
        db.transact(async |uow| Ok(uow.add(Event { id: 12, at: events[12].0 }))).await.unwrap();
        events.sort();
        let ids = async |filter| {
            db.query::<Event>().filter(filter).order_by(Event::AT.asc()).select(Event::ID).all().await.unwrap()
        };
        let sorted = Vec::from_iter(events.iter().map(|&(_, id)| id));
        for (place, &(at, _)) in events.iter().enumerate() {
            assert_eq!(ids(Event::AT.lt(at)).await, sorted[..place]);
            assert_eq!(ids(Event::AT.ge(at)).await, sorted[place..]);
        }
    }
}

async fn milliseconds_are_no_seconds(t: TestDb) {
    t.execute("CREATE TABLE event (id INTEGER PRIMARY KEY, at DATETIME); INSERT INTO event VALUES (4, 1709211900000)")
        .await;
    let read = t.connect(model![Event]).await.query::<Event>().all().await;
    assert_fails(read, ErrorKind::InvalidValue, &["Event 4", "`at`", "1709211900000"]);
}

#[entity]
#[derive(Debug, Default)]
struct Owner {
    #[id]
    id: Uuid,
    #[one_to_many(mapped_by = owner, cascade)]
    pets: Many<Pet>,
}

#[entity]
#[derive(Debug, Default)]
struct Pet {
    #[id]
    id: i64,
    #[many_to_one]
    owner: Ref<Owner>,
}

async fn a_reference_is_spelled_as_its_target(t: TestDb) {
    let (id, text) = (Uuid::from_u128(0xabc), t.pick("CHAR(32)", "CHAR(32)", "CHAR(32) COLLATE utf8mb4_bin"));
    t.execute(&format!(
        "CREATE TABLE owner (id {text} PRIMARY KEY); INSERT INTO owner VALUES ('{:X}');
         CREATE TABLE pet (id BIGINT PRIMARY KEY, owner_id {text} NOT NULL, FOREIGN KEY (owner_id) REFERENCES owner (id))",
        id.simple()
    ))
    .await;
    let db = t.connect(model![Owner, Pet]).await;
    db.check_schema().await.unwrap();
    let mut uow = db.unit_of_work();
    for ids in [1..2, 2..4] {
        ids.for_each(|pet| _ = uow.add(Pet { id: pet, owner: Ref::from_key(id) }));
        uow.commit().await.unwrap();
    }
    let mut uow = db.unit_of_work();
    let owner = found::<Owner>(&mut uow, id).await;
    assert_eq!(uow.load(owner, Owner::PETS).await.unwrap().len(), 3);
    uow.remove(owner);
    assert_eq!(uow.commit().await.unwrap().deleted, 4);
    assert_eq!(t.count("owner").await, 0);
}

async fn a_join_allows_for_two_spellings(t: TestDb) {
    let id = Uuid::from_u128(0xabc);
    t.execute(&format!(
        "CREATE TABLE owner (id {} PRIMARY KEY); INSERT INTO owner VALUES ('{id}');
         CREATE TABLE pet (id BIGINT PRIMARY KEY, owner_id VARCHAR(36) NOT NULL); INSERT INTO pet VALUES (1, '{:X}')",
        t.uuid_type(),
        id.simple()
    ))
    .await;
    let db = t.connect(model![Owner, Pet]).await;
    assert_eq!(db.query::<Owner>().filter(Owner::PETS.any(Pet::ID.eq(1))).count().await.unwrap(), 1);
    assert_eq!(db.query::<Pet>().filter(Pet::OWNER.then(Owner::ID).eq(id)).count().await.unwrap(), 1);
}

async fn a_write_to_a_row_in_an_unseen_spelling_is_refused(t: TestDb) {
    let (field, id) = (fields::token::Paths, Uuid::from_u128(0xabc));
    t.execute("CREATE TABLE keyed (held VARCHAR(36) PRIMARY KEY, note INT NOT NULL); CREATE TABLE cell (id BIGINT, held TEXT)").await;
    let mut uow = t.connect(field.model()).await.unit_of_work();
    field.remove_key(&mut uow, &id.to_value());
    uow.commit().await.unwrap();
    t.execute(&format!("INSERT INTO keyed VALUES ('{}', 0)", id.simple())).await;
    field.remove_key(&mut uow, &id.to_value());
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["`keyed`", "one spelling"]);
}
