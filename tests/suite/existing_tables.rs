use chrono::{NaiveDate, NaiveDateTime};
use rust_decimal::Decimal;
use uuid::Uuid;

use crate::support::*;

on_every_engine!(
    any_name_can_be_mapped,
    a_column_may_be_narrower_or_wider_than_its_field,
    a_value_stored_in_another_form_is_no_conflict,
    a_table_can_be_in_another_schema,
    a_table_that_is_created_after_the_first_use_is_seen,
    an_applications_pool_can_be_adopted,
);

#[entity(table = "Select \"From`?", rename_all = "PascalCase", unique(group, r#type), index(spaced))]
#[derive(Debug, Default)]
struct Awkward {
    #[id(generated)]
    order: i32,
    group: String,
    r#type: i32,
    #[column(name = "two words $1")]
    spaced: Option<i32>,
    #[many_to_one]
    next_one: Option<Ref<Awkward>>,
}

async fn any_name_can_be_mapped(t: TestDb) {
    let mut uow = t.create_with(model![Awkward], "").await.unit_of_work();
    let rows = [1, 2, 3].map(|number| uow.add(new!(Awkward { group: "g", r#type: number })));
    uow[rows[0]].next_one = rows[1].into();
    uow.commit().await.unwrap();
    rows.iter().for_each(|&row| uow[row].spaced = Some(uow[row].r#type));
    uow.remove(rows[2]);
    uow.commit().await.unwrap();

    assert_eq!(
        uow.query::<Awkward>().filter(Awkward::TYPE.eq(2)).order_by(Awkward::SPACED.asc()).all().await.unwrap(),
        [rows[1]]
    );
    let stored = t.rows(r#"SELECT "Type", "two words $1", "NextOneId" FROM "Select ""From`?" ORDER BY 1"#).await;
    assert_eq!(stored, [format!("1|1|{}", uow[rows[1]].order), "2|2|NULL".into()]);
}

#[derive(Debug, Clone, Copy, Default, PartialEq, ColumnType)]
#[column(rename_all = "lowercase")]
enum Mood {
    #[default]
    Sad,
    Glad,
}

#[entity]
#[derive(Debug, Clone, Default, PartialEq)]
struct Legacy {
    #[id(generated)]
    id: i64,
    small: i64,
    wide: i16,
    single: f64,
    code: String,
    flag: bool,
    day: NaiveDate,
    moment: NaiveDateTime,
    price: Decimal,
    cost: f64,
    token: Uuid,
    mood: Mood,
    document: serde_json::Value,
}

async fn legacy(t: &TestDb) -> Database {
    let key = t.pick("INTEGER PRIMARY KEY", "SERIAL PRIMARY KEY", "INT UNSIGNED AUTO_INCREMENT PRIMARY KEY");
    let (single, moment) = (t.pick("REAL", "REAL", "FLOAT"), t.pick("INTEGER", "TIMESTAMP(0)", "DATETIME"));
    let mood = t.pick("TEXT", "mood", "ENUM('sad', 'glad')");
    t.execute(t.pick("", "CREATE TYPE mood AS ENUM ('sad', 'glad')", "")).await;
    t.execute(&format!(
        r#"CREATE TABLE legacy (id {key}, small SMALLINT, wide BIGINT, single {single}, code CHAR(5), flag SMALLINT, day DATE,
               moment {moment}, price NUMERIC(6, 2), cost NUMERIC(6, 2), token CHAR(36), mood {mood}, document JSON);
           INSERT INTO legacy (small, wide, single, code, flag, day, moment, price, cost, token, mood, document)
           VALUES (1, 2, 0.1, 'ab', 1, '2024-02-29', {}, 0.99, 2.5, '00000000-0000-0000-0000-00000000000a', 'sad', '{{"a":1}}')"#,
        t.pick("86400", "'1970-01-02'", "'1970-01-02'")
    ))
    .await;
    t.connect(model![Legacy]).await
}

async fn a_column_may_be_narrower_or_wider_than_its_field(t: TestDb) {
    let db = legacy(&t).await;
    let mut uow = db.unit_of_work();
    let first = uow
        .query::<Legacy>()
        .filter(Legacy::SINGLE.eq(0.1) & Legacy::CODE.eq("ab") & Legacy::MOOD.eq(Mood::Sad) & Legacy::FLAG.eq(true))
        .one()
        .await
        .unwrap();
    let read = uow[first].clone();
    assert_eq!((read.single, read.code.as_str(), read.price.to_string(), read.cost), (0.1, "ab", "0.99".into(), 2.5));
    assert_eq!(
        (read.day.to_string(), read.moment.to_string(), read.token),
        ("2024-02-29".into(), "1970-01-02 00:00:00".into(), Uuid::from_u128(10))
    );

    let second = uow.add(Legacy { id: 0, ..read });
    uow.commit().await.unwrap();
    for rows in [&[first, second][..], &[first]] {
        for &row in rows {
            let row = &mut uow[row];
            (row.small, row.wide, row.single, row.flag, row.cost) =
                (row.small + 1, row.wide + 1, row.single / 3.0, !row.flag, row.cost / 3.0);
            (row.day, row.moment) = (row.day.succ_opt().unwrap(), row.moment + chrono::Duration::milliseconds(1700));
            (row.mood, row.token) =
                (if row.flag { Mood::Sad } else { Mood::Glad }, Uuid::from_u128(row.token.as_u128() + 1));
            row.price += Decimal::ONE;
            row.code.push('c');
            row.document["a"] = row.small.into();
        }
        assert_eq!(commit(&mut uow).await, [0, rows.len() as u64, 0, 1]);
    }
    let mut fresh = db.unit_of_work();
    let stored = found::<Legacy>(&mut fresh, 1).await;
    assert_eq!(fresh[stored], uow[first]);

    if t.engine != Engine::Sqlite {
        uow[first].small = 40_000;
        assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Legacy 1"]);
        (uow[first].small, uow[first].code, uow[second].code) = (1, "too long".into(), "fits".into());
        assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Legacy"]);
    }
}

async fn a_value_stored_in_another_form_is_no_conflict(t: TestDb) {
    let db = legacy(&t).await;
    let day = t.pick("'2024-02-29T00:00:00Z'", "day", "day");
    t.execute(&format!(r#"UPDATE legacy SET token = upper(token), day = {day}, document = '{{ "b": 2,  "a": 1 }}'"#))
        .await;
    let mut uow = db.unit_of_work();
    let row = found::<Legacy>(&mut uow, 1).await;
    (uow[row].token, uow[row].day, uow[row].document) = (Uuid::nil(), NaiveDate::default(), serde_json::json!([]));
    assert_eq!(uow.commit().await.unwrap().updated, 1);
    assert_eq!(t.rows("SELECT day, document FROM legacy").await, ["1970-01-01|[]"]);
}

#[entity(schema = "envelope_tests_elsewhere")]
#[derive(Debug, Default)]
struct Remote {
    #[id(generated)]
    id: i64,
    #[many_to_one]
    parent: Option<Ref<Remote>>,
}

async fn a_table_can_be_in_another_schema(t: TestDb) {
    // Two variables may name one server.
    static SCHEMA: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _alone = SCHEMA.lock().await;
    let drop = t.pick(
        "",
        "DROP SCHEMA IF EXISTS envelope_tests_elsewhere CASCADE",
        "DROP DATABASE IF EXISTS envelope_tests_elsewhere",
    );
    t.execute(drop).await;
    let mut uow = t.create_with(model![Remote], "").await.unit_of_work();
    let rows = [0, 0, 0].map(|_| uow.add(Remote::default()));
    uow.commit().await.unwrap();
    (uow[rows[0]].parent, uow[rows[1]].parent) = (rows[0].into(), rows[0].into());
    uow.remove(rows[2]);
    uow.commit().await.unwrap();
    assert_eq!(
        t.count(t.pick("remote", "envelope_tests_elsewhere.remote", "envelope_tests_elsewhere.remote")).await,
        2
    );
    rows[..2].iter().for_each(|&row| uow.remove(row));
    assert_eq!(uow.commit().await.unwrap().deleted, 2);
    t.execute(drop).await;
}

async fn a_table_that_is_created_after_the_first_use_is_seen(t: TestDb) {
    let mut uow = t.connect(model![Legacy]).await.unit_of_work();
    assert_fails(uow.find::<Legacy>(1).await, ErrorKind::Database, &["legacy"]);
    legacy(&t).await;
    assert_eq!(uow.query::<Legacy>().filter(Legacy::MOOD.eq(Mood::Sad)).count().await.unwrap(), 1);
}

async fn an_applications_pool_can_be_adopted(t: TestDb) {
    let db = match t.engine {
        Engine::Sqlite => Database::from_pool(sqlx::SqlitePool::connect(&t.url).await.unwrap(), model![Awkward]).await,
        Engine::Postgres => Database::from_pool(sqlx::PgPool::connect(&t.url).await.unwrap(), model![Awkward]).await,
        Engine::MariaDb | Engine::MySql => {
            Database::from_pool(sqlx::MySqlPool::connect(&t.url).await.unwrap(), model![Awkward]).await
        }
    }
    .unwrap();
    for _ in 0..2 {
        db.create_schema().await.unwrap();
    }
    let mut uow = db.unit_of_work();
    uow.add(Awkward::default());
    assert_eq!(commit(&mut uow).await, [1, 0, 0, 1]);
}
