//! Single cases of columns that change or refuse a value. `values` tries every pair of types.

use chrono::{NaiveDate, NaiveDateTime};

use crate::support::*;

on_every_engine!(
    doubles_are_exact_in_a_batch_and_in_a_list,
    a_column_that_was_widened_takes_more,
    elements_are_rounded_and_keys_are_not
);
engine_tests!([mariadb mysql] all() =>
    a_far_year_is_refused_in_a_batch_of_any_size,
    a_character_that_the_column_lacks_matches_nothing,
    the_zero_date_is_an_empty_option,
    the_smallest_and_largest_bits_are_numbers,
);
engine_tests!([postgres] all() => text_is_that_of_the_engine_and_can_be_written_back, a_refused_cast_keeps_the_raw_sql_before_it);
engine_tests!([sqlite] all() => digits_that_would_become_a_number_are_refused, an_index_takes_only_the_years_that_it_sorts);

#[entity]
#[derive(Debug, Clone, Default, PartialEq)]
struct Note {
    #[id]
    id: i64,
    text: String,
}

#[entity]
#[derive(Debug, Default)]
struct Measure {
    #[id]
    id: i64,
    ratio: f64,
    #[column(index)]
    day: NaiveDate,
}

async fn notes(t: &TestDb, column: &str, rows: &str) -> Database {
    t.execute(&format!("DROP TABLE IF EXISTS note; CREATE TABLE note (id BIGINT PRIMARY KEY, text {column} NOT NULL)"))
        .await;
    t.execute(&if rows.is_empty() { String::new() } else { format!("INSERT INTO note VALUES {rows}") }).await;
    t.connect(model![Note]).await
}

async fn doubles_are_exact_in_a_batch_and_in_a_list(t: TestDb) {
    let db = t.create_with(model![Measure], "").await;
    let mut uow = db.unit_of_work();
    let rows = Vec::from_iter((0..200).map(|id| uow.add(new!(Measure { id: id }))));
    uow.commit().await.unwrap();
    let ratios = Vec::from_iter((0..200).map(|id| f64::from(id).sqrt() * 1.1 / 7.0));
    rows.iter().zip(&ratios).for_each(|(&row, &ratio)| uow[row].ratio = ratio);
    uow.commit().await.unwrap();
    let stored =
        db.query::<Measure>().filter(Measure::RATIO.is_in(&ratios)).order_by(Measure::ID.asc()).select(Measure::RATIO);
    assert_eq!(stored.all().await.unwrap(), ratios);
}

async fn a_far_year_is_refused_in_a_batch_of_any_size(t: TestDb) {
    let rows = "INSERT INTO measure VALUES (1, 0, '2024-01-01'), (2, 0, '2024-01-01')";
    let mut uow = t.create_with(model![Measure], rows).await.unit_of_work();
    let far = NaiveDate::from_ymd_opt(20245, 1, 1).unwrap();
    for id in [1, 2] {
        let row = found::<Measure>(&mut uow, id).await;
        uow[row].day = far;
        assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Measure 1", "`day`", "9999"]);
    }
    assert_eq!(t.count("measure WHERE day = '2024-01-01'").await, 2);
    assert_eq!(uow.query::<Measure>().filter(Measure::DAY.lt(far)).count().await.unwrap(), 2);
}

async fn an_index_takes_only_the_years_that_it_sorts(t: TestDb) {
    let mut uow = t.create_with(model![Measure], "").await.unit_of_work();
    uow.add(new!(Measure { id: 1, day: NaiveDate::from_ymd_opt(10_000, 1, 1).unwrap() }));
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Measure 1", "`day`", "index"]);
}

async fn a_character_that_the_column_lacks_matches_nothing(t: TestDb) {
    for charset in ["latin1", "utf8mb3"] {
        let db = notes(&t, &format!("VARCHAR(9) CHARACTER SET {charset}"), "(1, 'a'), (2, 'b'), (3, '?')").await;
        let texts = async |filter| {
            db.query::<Note>().filter(filter).order_by(Note::ID.asc()).select(Note::TEXT).all().await.unwrap()
        };
        assert_eq!(texts(Note::TEXT.not_in(["a", "😀"])).await, ["b", "?"]);
        assert_eq!(texts(Note::TEXT.is_in(["a", "b", "😀"])).await, ["a", "b"]);
        assert_eq!(texts(Note::TEXT.ne("😀")).await.len(), 3);
        assert!(texts(Note::TEXT.contains("😀")).await.is_empty());
    }
}

async fn digits_that_would_become_a_number_are_refused(t: TestDb) {
    let mut uow = notes(&t, "STRING", "").await.unit_of_work();
    let note = uow.add(new!(Note { id: 1, text: "01234" }));
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Note 1", "`text`", "would store 1234"]);
    uow[note].text = "1234".into();
    uow.commit().await.unwrap();
}

async fn text_is_that_of_the_engine_and_can_be_written_back(t: TestDb) {
    let cases = [
        ("date", ["-infinity", "infinity"]),
        ("timestamptz", ["infinity", "-infinity"]),
        ("numeric", ["NaN", "1.50"]),
        ("inet", ["10.0.0.1", "10.0.0.0/8"]),
        ("int[]", ["{1,2}", "{}"]),
    ];
    for (column, [one, other]) in cases {
        let mut uow = notes(&t, column, &format!("(1, '{one}'), (2, '{other}')")).await.unit_of_work();
        let rows =
            uow.query::<Note>().filter(Note::TEXT.is_in([one, other])).order_by(Note::ID.asc()).all().await.unwrap();
        assert_eq!([&uow[rows[0]].text, &uow[rows[1]].text], [one, other]);
        (uow[rows[0]].text, uow[rows[1]].text) = (other.into(), one.into());
        uow.commit().await.unwrap();
        assert_eq!(t.rows("SELECT text FROM note ORDER BY id").await, [other, one]);
    }
}

async fn a_refused_cast_keeps_the_raw_sql_before_it(t: TestDb) {
    let mut uow = notes(&t, "inet", "").await.unit_of_work();
    uow.sql("INSERT INTO note VALUES (0, '::1')").execute().await.unwrap();
    let rows = Vec::from_iter(
        (1..50).map(|id| uow.add(new!(Note { id: id, text: format!("10.0.0.{}", if id == 31 { 999 } else { id }) }))),
    );
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Note 31", "`text`", "10.0.0.999"]);
    uow[rows[30]].text = "10.0.0.31/32".into();
    uow.commit().await.unwrap();
    assert_eq!((t.count("note").await, uow[rows[30]].text.as_str()), (50, "10.0.0.31"));
}

async fn a_column_that_was_widened_takes_more(t: TestDb) {
    let db = notes(&t, t.pick("NUMERIC", "VARCHAR(2)", "VARCHAR(2)"), "").await;
    let mut uow = db.unit_of_work();
    uow.add(new!(Note { id: 1, text: "007" }));
    assert_fails(uow.commit().await, ErrorKind::InvalidValue, &["Note 1", "`text`"]);
    notes(&t, "VARCHAR(3)", "").await;
    assert_eq!(commit(&mut uow).await[0], 1);
}

#[entity]
#[derive(Debug, Default)]
struct Post {
    #[id]
    id: i64,
    title: String,
    #[column(scale = 0)]
    published: Option<NaiveDateTime>,
}

async fn the_zero_date_is_an_empty_option(t: TestDb) {
    t.execute(
        "SET sql_mode = 'ANSI_QUOTES';
         CREATE TABLE post (id BIGINT PRIMARY KEY, title TEXT NOT NULL, published DATETIME NOT NULL DEFAULT '0000-00-00 00:00:00');
         INSERT INTO post (id, title) VALUES (1, ''), (2, ''); INSERT INTO post VALUES (3, '', '2024-02-29')",
    )
    .await;
    let generated = crate::support::program::envelope(&["generate", "--source", &t.url]).succeeds().stdout;
    assert_has(&generated, &["pub published: Option<NaiveDateTime>"]);
    let db = t.connect(model![Post]).await;
    db.check_schema().await.unwrap();
    let migration = db.plan_migration(&Default::default()).await.unwrap();
    assert!(migration.is_empty(), "{}", migration.sql());

    let mut uow = db.unit_of_work();
    let posts = uow.query::<Post>().order_by(Post::ID.asc()).all().await.unwrap();
    assert_eq!(uow.query::<Post>().filter(Post::PUBLISHED.is_null()).count().await.unwrap(), 2);
    let date = uow[posts[2]].published;
    assert_eq!(db.query::<Post>().filter(!Post::PUBLISHED.eq(date)).count().await.unwrap(), 0);
    assert_eq!(
        db.query::<Post>().select((Post::PUBLISHED.min(), Post::PUBLISHED.count())).one().await.unwrap(),
        (date, 1)
    );
    uow[posts[0]].title = "draft".into();
    uow[posts[1]].published = uow[posts[2]].published.take();
    uow.add(new!(Post { id: 4 }));
    uow.commit().await.unwrap();
    let zero = "0000-00-00 00:00:00";
    let expected = [format!("draft|{zero}"), "|2024-02-29 00:00:00".into(), format!("|{zero}"), format!("|{zero}")];
    assert_eq!(t.rows("SELECT title, published FROM post ORDER BY id").await, expected);
}

#[entity]
#[derive(Debug, Default)]
struct Price {
    #[id]
    #[column(precision = 8, scale = 2)]
    amount: rust_decimal::Decimal,
    #[element_collection]
    steps: Lazy<Vec<rust_decimal::Decimal>>,
    #[element_collection]
    texts: Lazy<Vec<String>>,
}

async fn elements_are_rounded_and_keys_are_not(t: TestDb) {
    let list = |name: &str, column: &str| {
        format!(
            "CREATE TABLE price_{name} (price_id NUMERIC(8, 2), position INT, value {column}, PRIMARY KEY (price_id, position));"
        )
    };
    let tables = list("steps", "NUMERIC(8, 2)") + &list("texts", t.pick("TEXT", "inet", "DATE"));
    t.execute(&format!("{tables} CREATE TABLE price (amount NUMERIC(8, 2) PRIMARY KEY)")).await;
    let db = t.connect(model![Price]).await;
    let mut uow = db.unit_of_work();
    let (steps, texts) = (vec!["1.005".parse().unwrap()], vec![t.pick("", "::1/128", "2024-1-2").to_owned()]);
    let price = uow.add(Price { amount: "2.35".parse().unwrap(), steps: Lazy::new(steps), texts: Lazy::new(texts) });
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT value FROM price_steps").await, [uow[price].steps.get().unwrap()[0].to_string()]);
    assert_eq!(&t.rows("SELECT value FROM price_texts").await, uow[price].texts.get().unwrap());

    uow.remove_by_key::<Price>("2.349".parse::<rust_decimal::Decimal>().unwrap());
    assert_eq!((uow.commit().await.unwrap().deleted, t.count("price_steps").await), (0, 1));
}

#[entity]
struct Mask {
    #[id]
    id: i64,
    bits: i64,
}

async fn the_smallest_and_largest_bits_are_numbers(t: TestDb) {
    t.execute(
        "CREATE TABLE mask (id BIGINT PRIMARY KEY, bits BIT(10) NOT NULL); INSERT INTO mask VALUES (1, 24), (2, 1023)",
    )
    .await;
    let range = t.connect(model![Mask]).await.query::<Mask>().select((Mask::BITS.min(), Mask::BITS.max())).one().await;
    assert_eq!(range.unwrap(), (Some(24), Some(1023)));
}
