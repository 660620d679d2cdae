use envelope_orm::subset::Mask;

use super::*;

on_every_engine!(
    masked_values_never_reach_the_output,
    a_hash_keeps_small_keys_unique_and_joined,
    a_mask_that_breaks_a_constraint_is_refused,
    a_mask_on_a_generated_column_is_a_warning
);

async fn masked_values_never_reach_the_output(t: TestDb) {
    shop(&t).await;
    let rules = from("customer", "id < 3")
        .reference("note.mail", "customer.mail")
        .mask("customer.mail", Mask::Hash)
        .mask("customer.phone", Mask::Null)
        .mask("region.name", Mask::Constant("it's hidden".into()));
    let joined = "SELECT customer.id, note.id, phone, name FROM customer JOIN note USING (mail) JOIN region ON region.id = region_id
        WHERE mail LIKE '%@example.com' ORDER BY 1";
    let expected = [(joined, vec!["1|1|NULL|it's hidden".into(), "2|2|NULL|it's hidden".into()])];
    assert_copies(&t, SHOP, rules.clone().mask_key("one"), WriteOptions::new(), &expected).await;
    let mut outputs = Vec::new();
    for key in ["one", "one", "two"] {
        let mut subset = find(&t, &rules.clone().mask_key(key)).await;
        outputs.push(script(&mut subset, WriteOptions::new()).await + &format!("{:?}", lines(&mut subset).await));
    }
    assert!(outputs[0] == outputs[1] && outputs[0] != outputs[2]);
    assert!(["shop.test", "111", "north"].iter().all(|secret| !outputs[0].contains(secret)));
}

async fn a_hash_keeps_small_keys_unique_and_joined(t: TestDb) {
    let tables = format!(
        "CREATE TABLE port (id SMALLINT PRIMARY KEY, code VARCHAR(2) UNIQUE, token {} UNIQUE, n INT);
        CREATE TABLE trip (id INT PRIMARY KEY, a SMALLINT, b VARCHAR(2), FOREIGN KEY (a) REFERENCES port (id), FOREIGN KEY (b) REFERENCES port (code))",
        t.uuid_type()
    );
    let code = |n: i32| format!("{}{}", char::from(b'a' + (n / 26) as u8), char::from(b'a' + (n % 26) as u8));
    let id = |n: i32| [n, -n, 32768 - n, n - 32769][n as usize % 4];
    let ports: Vec<String> =
        (1..600).map(|n| format!("({}, '{}', '00000000-0000-4000-8000-{n:012}', {n})", id(n), code(n))).collect();
    let trips: Vec<String> = (1..600).map(|n| format!("({n}, {}, '{}')", id(n), code(n))).collect();
    t.execute(&format!(
        "{tables}; INSERT INTO port VALUES {}; INSERT INTO trip VALUES {}",
        ports.join(","),
        trips.join(",")
    ))
    .await;
    let rules = ["trip.a", "port.code", "port.token"]
        .into_iter()
        .fold(from("port", "n > 0").mask_key("k"), |rules, column| rules.mask(column, Mask::Hash));
    let joined =
        ("SELECT count(*) FROM trip JOIN port ON port.id = a AND code = b AND n = trip.id", vec!["599".to_owned()]);
    let unmasked = (
        "SELECT count(*) FROM port WHERE id = n OR token = '00000000-0000-4000-8000-000000000001'",
        vec!["0".to_owned()],
    );
    assert_copies(&t, &tables, rules, WriteOptions::new(), &[joined, unmasked]).await;
}

async fn a_mask_that_breaks_a_constraint_is_refused(t: TestDb) {
    shop(&t).await;
    let db = t.connect(model![]).await;
    let mistakes = [
        ("customer.mail", Mask::Null, "NOT NULL"),
        ("customer.mail", Mask::Constant("x".into()), "Use a hash"),
        ("customer.mail", Mask::Hash, "needs a secret key"),
        ("purchase.placed", Mask::Constant("soon".into()), "does not fit"),
        ("customer.mial", Mask::Null, "Did you mean `mail`?"),
    ];
    for (column, mask, message) in mistakes {
        assert_fails(
            db.subset(&from("customer", "id = 1").mask(column, mask)).await,
            ErrorKind::InvalidInput,
            &[column, message],
        );
    }
}

async fn a_mask_on_a_generated_column_is_a_warning(t: TestDb) {
    t.execute("CREATE TABLE u (mail TEXT, low TEXT GENERATED ALWAYS AS (lower(mail)) STORED); INSERT INTO u (mail) VALUES ('A')").await;
    let mut subset = find(&t, &from("u", "1 = 1").mask("u.low", Mask::Null)).await;
    script(&mut subset, WriteOptions::new()).await;
    assert_has(&subset.warnings()[0], &["`u.low` is computed by the destination"]);
}
