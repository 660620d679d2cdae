//! Every value arrives as it is stored.

use super::*;

on_every_engine!(
    every_type_arrives_exactly,
    any_character_arrives_exactly,
    floats_arrive_exactly,
    json_lines_have_typed_values
);

async fn every_type_arrives_exactly(t: TestDb) {
    let all = t.pick(
        include_str!("../../fixtures/types.sqlite.sql"),
        include_str!("../../fixtures/types.postgres.sql"),
        include_str!("../../fixtures/types.mysql.sql"),
    );
    let extremes = t.pick(
        "(id, big, wide, price, words, untyped, day) VALUES (3, -9223372036854775808, -9e999, 'n/a', X'00ff', 1.0, 2460000.5)",
        "(id, narrow, wide, price, day, moment, span, plain) VALUES (3, 'NaN', '-Infinity', 'NaN', '0044-03-15 BC', 'infinity', '-1 day +2 hours', ' {\"a\" : 1.50}')",
        "(id, narrow, day, clock, moment, tags) VALUES (3, 3.402823466E+38, '0000-00-00', '-838:59:59', '2024-00-00', '')",
    );
    t.execute(&format!("{all} INSERT INTO every_type {extremes}")).await;
    let query = t.pick("SELECT id, big, tiny, flag, wide, quote(price), quote(words), short, quote(bytes), day, instant, document, quote(untyped) FROM every_type ORDER BY id", "SELECT * FROM every_type ORDER BY id",  "SELECT id, tiny, big, bits + 0, narrow + 0e0, wide, price, huge, words, latin, hex(token), day, clock, moment, instant, year, document, mood, tags, hex(place) FROM every_type ORDER BY id");
    for options in [WriteOptions::new(), WriteOptions::new().upsert()] {
        assert_copies(
            &t,
            &all[..all.find("INSERT").unwrap()],
            from("every_type", "id > 0"),
            options,
            &[expect(&t, query, "id > 0").await],
        )
        .await;
    }
}

#[entity]
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    #[id]
    pub id: i64,
    pub text: String,
    pub bytes: Vec<u8>,
    pub number: f64,
}

async fn assert_arrives(t: &TestDb, samples: Vec<Sample>) {
    let mut uow = t.create_with(model![Sample], "").await.unit_of_work();
    samples.iter().for_each(|sample| _ = uow.add(sample.clone()));
    commit(&mut uow).await;
    for options in [WriteOptions::new(), WriteOptions::new().upsert()] {
        let text = script(&mut find(t, &from("sample", "1 = 1")).await, options).await;
        TestDb::with(t.engine, async |copy| {
            let db = copy.create_with(model![Sample], "").await;
            // The client reads lines, which is where characters get lost.
            if cfg!(samples) {
                _ = run_client(&copy, &text).succeeds()
            } else {
                load(&copy, &text).await
            }
            let arrived = db.query::<Sample>().order_by(Sample::ID.asc()).all().await.unwrap();
            assert_eq!(arrived.len(), samples.len());
            arrived.iter().zip(&samples).for_each(|(arrived, sample)| assert_eq!(arrived, sample));
        })
        .await;
    }
}

async fn any_character_arrives_exactly(t: TestDb) {
    let lowest = t.pick('\0', '\x01', '\0');
    let tricky = [
        "",
        " ",
        "\\N",
        "\\.\n",
        "a\r\nb\n",
        "\n.quit\n",
        "\ngo\n/\n",
        "';--",
        "\\'",
        "$$ :x ?",
        "<0r>\r",
        "\ndelimiter x\n",
        "NULL",
        "😀\u{feff}\u{10ffff}",
    ];
    let texts = tricky.map(String::from).into_iter().chain([(lowest..'\u{300}').collect()]);
    let sample =
        |(text, id): (String, i64)| Sample { id, text, bytes: (0..=255).take(id as usize * 20).collect(), number: 0.0 };
    assert_arrives(&t, texts.zip(0..).map(sample).collect()).await;
}

async fn floats_arrive_exactly(t: TestDb) {
    let mut rng = fastrand::Rng::with_seed(1);
    let random = (0..600)
        .map(|index| if index % 2 == 0 { rng.f64() * 1000.0 } else { f64::from_bits(rng.u64(..)) })
        .filter(|number| number.is_finite());
    let numbers = [0.1, 1.0, -2.5, 1e22, 1e23, f64::MAX, f64::MIN_POSITIVE, 5e-324]
        .into_iter()
        .chain(random)
        .chain((0..2000).map(|cents| f64::from(cents) / 100.0));
    assert_arrives(
        &t,
        numbers.zip(0..).map(|(number, id)| Sample { id, text: String::new(), bytes: Vec::new(), number }).collect(),
    )
    .await;
}

async fn json_lines_have_typed_values(t: TestDb) {
    t.execute(&format!(
        "CREATE TABLE tree (id INT PRIMARY KEY, up INT, flag BOOLEAN, price DECIMAL(5, 2), seen {}, bytes {}, data JSON, FOREIGN KEY (up) REFERENCES tree (id));
        INSERT INTO tree (id) VALUES (1); INSERT INTO tree VALUES (2, NULL, TRUE, 1.25, '2024-02-29 13:05:00', 'hi', '{{\"a\":\n[1]}}'); UPDATE tree SET up = 2 WHERE id = 1",
        t.pick("DATETIME", "TIMESTAMP", "DATETIME"),
        t.pick("BLOB", "BYTEA", "BLOB")
    ))
    .await;
    let row = serde_json::json!({"id": 2, "up": null, "flag": true, "price": "1.25", "seen": "2024-02-29T13:05:00", "bytes": "aGk=", "data": {"a": [1]}});
    assert_eq!(
        lines(&mut find(&t, &from("tree", "id = 1")).await).await[0],
        serde_json::json!({"table": "tree", "row": row})
    );
}
