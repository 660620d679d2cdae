use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use envelope_orm::Json;
use rust_decimal::Decimal;
use serde_json::json;
use uuid::Uuid;

use crate::support::*;

on_every_engine!(
    every_type_survives_inserts_updates_and_filters,
    defaults_and_generated_columns_are_read_back,
    assigning_an_equal_value_writes_nothing,
    a_rounded_value_causes_no_false_conflict,
    a_value_that_the_engine_cannot_store_is_refused,
);

#[derive(Debug, Clone, Copy, Default, PartialEq, ColumnType)]
#[column(rename_all = "snake_case")]
enum Status {
    #[default]
    OnHold,
    #[column(name = "done!")]
    Done,
}

#[derive(Debug, Clone, Copy, PartialEq, ColumnType)]
#[column(integer)]
enum Level {
    Low = -1,
    High = 7,
}

#[derive(Debug, Clone, PartialEq, ColumnType)]
struct Email(String);

#[entity]
#[derive(Debug, Clone, PartialEq)]
struct Sample {
    #[id]
    id: u8,
    tiny: i8,
    small: i16,
    medium: u32,
    large: i64,
    huge: u64,
    single: f32,
    double: f64,
    flag: bool,
    text: String,
    bytes: Vec<u8>,
    maybe: Option<String>,
    status: Status,
    level: Level,
    email: Email,
    uuid: Uuid,
    decimal: Decimal,
    document: serde_json::Value,
    list: Json<Vec<i32>>,
    date: NaiveDate,
    clock: NaiveTime,
    naive: NaiveDateTime,
    instant: DateTime<Utc>,
    time_date: time::Date,
    time_clock: time::Time,
    time_naive: time::PrimitiveDateTime,
    time_instant: time::OffsetDateTime,
    jiff_date: jiff::civil::Date,
    jiff_clock: jiff::civil::Time,
    jiff_naive: jiff::civil::DateTime,
    jiff_instant: jiff::Timestamp,
    #[column(skip)]
    scratch: std::time::Duration,
}

fn sample(t: &TestDb, id: u8, high: bool) -> Sample {
    fn pick<T>(high: bool, low: T, other: T) -> T {
        if high { other } else { low }
    }
    let (seconds, nanos) = pick(high, (-86_401, 500_000_000), (4_102_444_799, 999_999_000));
    let instant = DateTime::from_timestamp(seconds, nanos).unwrap();
    let time = time::OffsetDateTime::from_unix_timestamp(seconds).unwrap().replace_nanosecond(nanos).unwrap();
    let jiff = jiff::Timestamp::new(seconds, nanos as i32).unwrap();
    let civil = jiff::tz::Offset::UTC.to_datetime(jiff);
    Sample {
        id,
        tiny: pick(high, i8::MIN, i8::MAX),
        small: pick(high, i16::MIN, i16::MAX),
        medium: pick(high, 0, u32::MAX),
        large: pick(high, i64::MIN, i64::MAX),
        huge: pick(high, 0, t.pick(i64::MAX as u64, u64::MAX, u64::MAX)),
        single: pick(high, -0.1, 3.0e38),
        double: pick(high, 0.1 + 0.2, -1.0e300),
        flag: high,
        text: pick(high, "", "it's \"é\" \\ 😀\n? $1 ").into(),
        bytes: pick(high, vec![], vec![0, 255, 39, 92]),
        maybe: pick(high, None, Some("null".into())),
        status: pick(high, Status::OnHold, Status::Done),
        level: pick(high, Level::Low, Level::High),
        email: Email(pick(high, "a@example.org", "b@example.org").into()),
        uuid: pick(high, Uuid::from_u128(1), Uuid::max()),
        decimal: pick(high, "-0.000000012", "12345678901234567890.12345678").parse().unwrap(),
        document: pick(high, json!(null), json!({"b": [1, 2.5, "é\""], "a": {}})),
        list: Json(pick(high, vec![], vec![1, 2])),
        date: instant.date_naive(),
        clock: instant.time(),
        naive: instant.naive_utc(),
        instant,
        time_date: time.date(),
        time_clock: time.time(),
        time_naive: time::PrimitiveDateTime::new(time.date(), time.time()),
        time_instant: time,
        jiff_date: civil.date(),
        jiff_clock: civil.time(),
        jiff_naive: civil,
        jiff_instant: jiff,
        scratch: Default::default(),
    }
}

async fn every_type_survives_inserts_updates_and_filters(t: TestDb) {
    let db = t.create_with(model![Sample], "").await;
    let stored = async || {
        let mut uow = db.unit_of_work();
        let handles = uow.query::<Sample>().order_by(Sample::ID.asc()).all().await.unwrap();
        handles.into_iter().map(|handle| uow[handle].clone()).collect::<Vec<_>>()
    };
    let mut uow = db.unit_of_work();
    let handles = [uow.add(sample(&t, 1, false)), uow.add(sample(&t, 2, true))];
    uow.commit().await.unwrap();
    assert_eq!(stored().await, [sample(&t, 1, false), sample(&t, 2, true)]);
    assert_eq!(t.rows("SELECT status, level FROM sample ORDER BY id").await, ["on_hold|-1", "done!|7"]);

    (uow[handles[0]], uow[handles[1]]) = (sample(&t, 1, true), sample(&t, 2, false));
    assert_eq!(commit(&mut uow).await, [0, 2, 0, 1]);
    assert_eq!(stored().await, [sample(&t, 1, true), sample(&t, 2, false)]);

    let (high, low) = (sample(&t, 1, true), sample(&t, 2, false));
    macro_rules! filters {
        ($($constant:ident $field:ident)*) => {$(
            let one = uow.query::<Sample>().filter(Sample::$constant.eq(&high.$field)).all().await.unwrap();
            let both = uow.query::<Sample>().filter(Sample::$constant.is_in([&high.$field, &low.$field])).count().await.unwrap();
            assert_eq!((one, both), (vec![handles[0]], 2), stringify!($field));
        )*};
    }
    filters!(TINY tiny LARGE large HUGE huge SINGLE single DOUBLE double FLAG flag TEXT text BYTES bytes MAYBE maybe STATUS status);
    filters!(LEVEL level EMAIL email UUID uuid DECIMAL decimal LIST list DATE date CLOCK clock NAIVE naive INSTANT instant);

    uow[handles[0]] = sample(&t, 1, false);
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert_eq!(stored().await[0], sample(&t, 1, false));
}

#[entity]
#[derive(Debug, Default)]
struct Item {
    #[id(generated)]
    id: i64,
    #[column(default = "'new'", length = 20)]
    state: String,
    #[column(default = "5")]
    stock: Option<i32>,
    price: i32,
    #[column(generated = "price * 2")]
    doubled: i32,
    #[column(default = "CURRENT_TIMESTAMP", read_only)]
    created: Option<DateTime<Utc>>,
}

async fn defaults_and_generated_columns_are_read_back(t: TestDb) {
    let mut uow = t.create_with(model![Item], "").await.unit_of_work();
    let plain = [3, 4].map(|price| uow.add(new!(Item { price: price })));
    let given = uow.add(new!(Item { id: 9, state: "old", stock: 0, price: 5 }));
    uow.commit().await.unwrap();
    let summary = |item: &Item| format!("{} {:?} {} {}", item.state, item.stock, item.doubled, item.created.is_some());
    assert_eq!(
        [plain[0], plain[1], given].map(|item| summary(&uow[item])),
        ["new Some(5) 6 true", "new Some(5) 8 true", "old Some(0) 10 true"]
    );

    (uow[plain[0]].price, uow[plain[1]].price) = (30, 40);
    uow.commit().await.unwrap();
    assert_eq!(plain.map(|item| uow[item].doubled), [60, 80]);
    assert_eq!(commit(&mut uow).await, [0; 4]);

    uow[given].doubled = 1;
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["Item 9", "`doubled` is read-only"]);
}

#[entity]
#[derive(Debug, Default)]
struct Reading {
    #[id]
    id: i32,
    note: String,
    #[column(precision = 8, scale = 2)]
    amount: Decimal,
    taken: DateTime<Utc>,
    ratio: f64,
    details: serde_json::Value,
}

async fn assigning_an_equal_value_writes_nothing(t: TestDb) {
    let rows =
        r#"INSERT INTO reading VALUES (1, 'same', 1.5, '2024-01-01 00:00:00', 0, '{"a": 1, "b": {"c": 2, "d": 3}}')"#;
    let mut uow = t.create_with(model![Reading], rows).await.unit_of_work();
    let reading = found::<Reading>(&mut uow, 1).await;
    uow[reading].note = "same".into();
    uow[reading].amount = "1.500".parse().unwrap();
    uow[reading].details = serde_json::from_str(r#"{"b": {"d": 3, "c": 2}, "a": 1}"#).unwrap();
    assert_eq!(commit(&mut uow).await, [0; 4]);
}

async fn a_rounded_value_causes_no_false_conflict(t: TestDb) {
    let db = t.create_with(model![Reading], "").await;
    let mut uow = db.unit_of_work();
    let taken = DateTime::from_timestamp(1_700_000_000, 123_456_789).unwrap();
    let reading = uow.add(Reading { id: 1, amount: "1.005".parse().unwrap(), taken, ..Default::default() });
    for round in 0..3 {
        uow.commit().await.unwrap();
        uow[reading].note = format!("round {round}");
        assert_eq!(uow.query::<Reading>().all().await.unwrap(), [reading]);
        uow[reading].amount += Decimal::new(1115, 3);
        uow[reading].taken += chrono::Duration::nanoseconds(1_000_000_777);
    }
    uow.commit().await.unwrap();

    let mut fresh = db.unit_of_work();
    let stored = found::<Reading>(&mut fresh, 1).await;
    assert_eq!((uow[reading].amount, uow[reading].taken), ("4.37".parse().unwrap(), fresh[stored].taken));
    assert_eq!(fresh[stored].amount, uow[reading].amount);
}

async fn a_value_that_the_engine_cannot_store_is_refused(t: TestDb) {
    let mut uow = t.create_with(model![Reading], "").await.unit_of_work();
    uow.add(if t.engine == Engine::Postgres {
        new!(Reading { id: 4, note: "a\0b" })
    } else {
        new!(Reading { id: 4, ratio: f64::NAN })
    });
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Reading 4", t.pick("`ratio`", "`note`", "`ratio`")]);
    assert_eq!(t.count("reading").await, 0);
}
