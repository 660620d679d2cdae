//! Copies into another database, of any engine.

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use rust_decimal::Decimal;

use super::*;
use crate::chinook::entities::{Invoice, Track};

on_every_engine!(
    values_are_the_same_on_every_engine,
    a_failed_copy_leaves_the_target_as_it_was,
    an_upsert_updates_what_is_there,
    the_source_is_no_target
);
engine_tests!([sqlite postgres mariadb mysql] samples => chinook_loads_through_the_client_and_into_every_engine);
engine_tests!([postgres] all() => tables_of_one_name_stay_apart_in_a_target_without_schemas);
engine_tests!([mariadb mysql] postgres => unsigned_keys_can_be_referenced_on_postgres);
engine_tests!([mariadb mysql] all() => a_target_without_transactions_is_refused);
engine_tests!([sqlite] postgres => sqlites_misfits_get_a_wider_column);

fn engines() -> impl Iterator<Item = Engine> {
    [
        (Engine::Sqlite, true),
        (Engine::Postgres, cfg!(postgres)),
        (Engine::MariaDb, cfg!(mariadb)),
        (Engine::MySql, cfg!(mysql)),
    ]
    .into_iter()
    .filter(|(_, runs)| *runs)
    .map(|(engine, _)| engine)
}

#[entity]
#[derive(Debug, Default, Clone, PartialEq)]
struct Record {
    #[id(generated)]
    id: i64,
    flag: bool,
    moment: NaiveDateTime,
    instant: DateTime<Utc>,
    day: Option<NaiveDate>,
    #[column(precision = 24, scale = 4)]
    amount: Decimal,
    bytes: Vec<u8>,
    #[column(unique)]
    text: String,
    token: uuid::Uuid,
    data: serde_json::Value,
    share: f32,
    #[many_to_one]
    partner: Option<Ref<Record>>,
}

async fn values_are_the_same_on_every_engine(t: TestDb) {
    let (db, instant) =
        (t.create_with(model![Record], "").await, DateTime::from_timestamp(1_709_211_900, 123_456_000).unwrap());
    let mut uow = db.unit_of_work();
    let one = uow.add(Record {
        flag: true,
        moment: instant.naive_utc(),
        instant,
        day: Some(instant.date_naive()),
        amount: "-12345678901234567890.1234".parse().unwrap(),
        bytes: vec![0, 255, b'\\', b'\''],
        text: "a\\'é😀\r\n".into(),
        token: uuid::Uuid::from_u128(0x1234 << 80 | 7),
        data: serde_json::json!({"a": ["\\", 1]}),
        share: 0.1,
        ..Default::default()
    });
    uow[one].partner = uow.add(new!(Record { partner: one })).into();
    commit(&mut uow).await;
    let read = async |db: &Database| db.query::<Record>().order_by(Record::ID.asc()).all().await.unwrap();
    let mut subset = find(&t, &from("record", "flag")).await;
    for (engine, is_created) in engines().flat_map(|engine| [(engine, false), (engine, true)]) {
        TestDb::with(engine, async |copy| {
            let target = if is_created {
                copy.connect(model![Record]).await
            } else {
                copy.create_with(model![Record], "").await
            };
            subset.copy_to(&target, &WriteOptions::new().create_schema()).await.unwrap();
            assert_eq!(read(&target).await, read(&db).await, "{engine:?}");
            let mut uow = target.unit_of_work();
            let new = uow.add(new!(Record { text: "new" }));
            commit(&mut uow).await;
            assert!(uow[new].id > 2 && copy.try_rows("UPDATE record SET partner_id = 99").await.is_err());
        })
        .await;
    }
    assert_eq!(subset.warnings(), [""; 0]);
}

async fn sqlites_misfits_get_a_wider_column(t: TestDb) {
    t.execute(
        "CREATE TABLE loose (id INTEGER PRIMARY KEY, name VARCHAR(2), price NUMERIC(3, 1), seen DATE, untyped, fine VARCHAR(3));
        INSERT INTO loose VALUES (1, 'long', 1.25, 'never', 5, 'abc')",
    )
    .await;
    TestDb::with(Engine::Postgres, async |copy| {
        find(&t, &from("loose", "1"))
            .await
            .copy_to(&copy.connect(model![]).await, &WriteOptions::new().create_schema())
            .await
            .unwrap();
        assert_eq!(
            copy.rows("SELECT *, pg_typeof(untyped), pg_typeof(fine) FROM loose").await,
            ["1|long|1.25|never|5|abc|bigint|character varying"]
        );
    })
    .await;
}

async fn a_failed_copy_leaves_the_target_as_it_was(t: TestDb) {
    shop(&t).await;
    TestDb::with(t.engine, async |copy| {
        let target = copy.connect(model![]).await;
        let attempt = async |options: WriteOptions| find(&t, &from("customer", "id = 1")).await.copy_to(&target, &options).await;
        assert_fails(attempt(WriteOptions::new()).await, ErrorKind::InvalidInput, &["no table `audit`"]);
        copy.execute("CREATE TABLE audit (id INT PRIMARY KEY, customer_id INT); CREATE TABLE region (id INT, name TEXT); INSERT INTO audit VALUES (1, NULL)").await;
        copy.execute("CREATE UNIQUE INDEX one ON region (id)").await;
        assert_fails(attempt(WriteOptions::new().create_schema()).await, ErrorKind::UniqueViolation, &["`audit`", "upsert"]);
        assert_eq!((target.inspect().await.unwrap().tables.len(), copy.count("region").await), (2, 0));
    })
    .await;
}

async fn an_upsert_updates_what_is_there(t: TestDb) {
    shop(&t).await;
    TestDb::with(t.engine, async |copy| {
        copy.execute(&format!(
            "{SHOP} INSERT INTO customer VALUES (1, 'old', 'old', NULL), (7, 'bob@shop.test', 'other', NULL)"
        ))
        .await;
        let (target, options) = (copy.connect(model![]).await, WriteOptions::new().upsert());
        for _ in 0..2 {
            find(&t, &from("customer", "id = 1")).await.copy_to(&target, &options).await.unwrap();
        }
        assert!(find(&t, &from("customer", "id = 2")).await.copy_to(&target, &options).await.is_err());
        assert_eq!(
            copy.rows("SELECT * FROM customer ORDER BY id").await,
            ["1|ann@shop.test|111|1", "7|bob@shop.test|other|NULL"]
        );
        assert_eq!(copy.count("purchase").await, 2);
    })
    .await;
}

async fn the_source_is_no_target(t: TestDb) {
    shop(&t).await;
    let copied = find(&t, &from("customer", "id = 1"))
        .await
        .copy_to(&t.connect(model![]).await, &WriteOptions::new().upsert())
        .await;
    assert_fails(copied, ErrorKind::InvalidInput, &["the source's own table"]);
}

/// Chinook's tables, without their rows.
async fn empty_chinook(t: &TestDb) {
    let script = crate::chinook::script(t);
    t.execute(&script[..script.find("INSERT INTO").unwrap()]).await;
}

async fn chinook_loads_through_the_client_and_into_every_engine(t: TestDb) {
    let source = crate::chinook::load(&t).await;
    let mut subset = source.subset(&Rules::new().subject(Subject::new("customer").limit(5))).await.unwrap();
    let counts: Vec<u64> = subset.tables().iter().map(|table| table.rows).collect();
    let (text, invoices) =
        (script(&mut subset, WriteOptions::new()).await, source.query::<Invoice>().all().await.unwrap());
    let check = async |db: Database| {
        let arrived = db.query::<Invoice>().all().await.unwrap();
        assert_eq!((arrived.len(), db.query::<Track>().count().await.unwrap()), (35, counts[counts.len() - 1]));
        assert!(arrived.iter().all(|one| invoices.iter().any(|other| format!("{one:?}") == format!("{other:?}"))));
    };
    TestDb::with(t.engine, async |copy| {
        empty_chinook(&copy).await;
        run_client(&copy, &text).succeeds();
        check(copy.connect(crate::chinook::entities::model(&copy.url)).await).await;
    })
    .await;
    for (engine, is_created) in engines().flat_map(|engine| [(engine, false), (engine, true)]) {
        TestDb::with(engine, async |copy| {
            if !is_created {
                empty_chinook(&copy).await;
            }
            // Created tables have the source's names.
            let db = copy.connect(crate::chinook::entities::model(if is_created { &t.url } else { &copy.url })).await;
            subset.copy_to(&db, &WriteOptions::new().create_schema()).await.unwrap();
            check(db).await;
        })
        .await;
    }
}

async fn tables_of_one_name_stay_apart_in_a_target_without_schemas(t: TestDb) {
    TestDb::with(t.engine, async |other| {
        let far = format!("{}.item", other.name);
        other.execute("CREATE TABLE item (id int PRIMARY KEY, v text); INSERT INTO item VALUES (1, 'far')").await;
        t.execute(&format!("CREATE TABLE zero (); CREATE TABLE item (id int PRIMARY KEY REFERENCES {far}, v text); INSERT INTO item VALUES (1, 'near')")).await;
        TestDb::with(Engine::Sqlite, async |copy| {
            let mut subset = find(&t, &from("item", "id = 1")).await;
            subset.copy_to(&copy.connect(model![]).await, &WriteOptions::new().create_schema().upsert()).await.unwrap();
            assert_eq!(copy.rows(&format!("SELECT a.v, b.v FROM item a, {}_item b", other.name)).await, ["near|far"]);
        })
        .await;
    })
    .await;
}

async fn unsigned_keys_can_be_referenced_on_postgres(t: TestDb) {
    t.execute(
        "CREATE TABLE a (id BIGINT UNSIGNED AUTO_INCREMENT PRIMARY KEY, up BIGINT UNSIGNED, FOREIGN KEY (up) REFERENCES a (id));
        INSERT INTO a VALUES (1, 1)",
    )
    .await;
    TestDb::with(Engine::Postgres, async |copy| {
        find(&t, &from("a", "id = 1"))
            .await
            .copy_to(&copy.connect(model![]).await, &WriteOptions::new().create_schema())
            .await
            .unwrap();
        assert_eq!(copy.rows("SELECT * FROM a").await, ["1|1"]);
    })
    .await;
}

async fn a_target_without_transactions_is_refused(t: TestDb) {
    shop(&t).await;
    TestDb::with(t.engine, async |copy| {
        copy.execute("CREATE TABLE note (id INT, mail TEXT) ENGINE = MyISAM").await;
        let copied =
            find(&t, &from("note", "id = 1")).await.copy_to(&copy.connect(model![]).await, &WriteOptions::new()).await;
        assert_fails(copied, ErrorKind::InvalidInput, &["`note` has no transactions"]);
    })
    .await;
}
