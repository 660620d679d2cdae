//! Which rows come.

use envelope_orm::subset::{Direction, Follow};

use super::*;

on_every_engine!(
    the_search_goes_day_by_day,
    each_mode_brings_its_rows,
    subjects_add_up_and_have_their_own_limits,
    a_row_that_came_as_a_parent_can_become_owned,
    an_undeclared_reference_is_followed_once_declared,
    a_model_declares_references_too,
    two_foreign_keys_lead_to_different_unique_keys,
    rules_narrow_each_association_but_required_parents_come,
    references_are_matched_under_the_parents_collation,
    a_row_is_explained_by_its_path,
    mistakes_are_named,
);

async fn the_search_goes_day_by_day(t: TestDb) {
    // The references to `b` have no constraint, so they are associations that make no dependency.
    t.execute(
        "CREATE TABLE c (id INT PRIMARY KEY, b INT);
        CREATE TABLE a (id INT PRIMARY KEY, b INT, x INT, y INT, FOREIGN KEY (x) REFERENCES c (id), FOREIGN KEY (y) REFERENCES c (id));
        CREATE TABLE b (id INT PRIMARY KEY, b INT, x INT, y INT, FOREIGN KEY (x) REFERENCES c (id), FOREIGN KEY (y) REFERENCES c (id));
        INSERT INTO c VALUES (1, NULL), (2, NULL), (3, NULL), (4, 5), (5, 4);
        INSERT INTO a VALUES (1, 1, NULL, NULL), (2, 2, 3, 4), (3, 4, 5, NULL);
        INSERT INTO b VALUES (1, NULL, 1, 2), (2, 3, NULL, NULL), (3, NULL, NULL, NULL), (4, NULL, 5, NULL), (5, 6, NULL, NULL), (6, NULL, NULL, NULL)",
    )
    .await;
    let rules =
        from("a", "id <= 2").follow(Follow::All).reference("a.b", "b").reference("b.b", "b").reference("c.b", "b");
    for rules in [rules.clone(), rules.keys_in_client()] {
        let describe = |day: envelope_orm::subset::Day| {
            let tables: Vec<_> = day.progression.into_iter().map(|table| table.table).collect();
            let rows: Vec<_> = day.rows.iter().map(ToString::to_string).collect();
            let dependencies: Vec<_> =
                day.dependencies.iter().map(|(child, parent)| format!("{child}>{parent}")).collect();
            format!("{}|{}|{}|{}", day.number, tables.join(","), rows.join(","), dependencies.join(","))
        };
        let days: Vec<String> = find(&t, &rules).await.days().await.unwrap().into_iter().map(describe).collect();
        let expected = [
            "1|a|a 1,a 2|",
            "2|b,c|b 1,b 2,c 3,c 4|a 2>c 3,a 2>c 4",
            "3|b,c|b 3,b 5,c 1,c 2|b 1>c 1,b 1>c 2",
            "4|b|b 6|",
            "5|||",
        ];
        assert_eq!(days, expected);
    }
}

async fn each_mode_brings_its_rows(t: TestDb) {
    shop(&t).await;
    let mode = async |follow: Follow| selected(&t, from("customer", "id = 1").follow(follow)).await;
    assert_eq!(mode(Follow::Parents).await, "customer 1, region 1");
    assert_eq!(
        mode(Follow::Owned).await,
        "audit 1, customer 1, product 1, product 2, purchase 1, purchase 2, region 1"
    );
    let all = "audit 1, audit 2, customer 1, customer 2, product 1, product 2, purchase 1, purchase 2, purchase 3, region 1, region 2";
    assert_eq!(mode(Follow::All).await, all);
}

async fn subjects_add_up_and_have_their_own_limits(t: TestDb) {
    shop(&t).await;
    let rules = from("product", "id = 2")
        .subject(Subject::new("product").filter("product.id > 1 -- not tea").limit(1))
        .subject(Subject::new("note").limit(1));
    assert_eq!(selected(&t, rules.clone().follow(Follow::Parents)).await, "note 1, product 2");
    let subset = find(
        &t,
        &rules.subject(Subject::new("product").filter("id = 2")).subject(Subject::new("region").filter("id = 9")),
    )
    .await;
    assert_eq!(subset.warnings(), ["no row matches the subject `region` where id = 9"]);
}

async fn a_row_that_came_as_a_parent_can_become_owned(t: TestDb) {
    t.execute(
        "CREATE TABLE node (id INT PRIMARY KEY, up INT, side INT, FOREIGN KEY (up) REFERENCES node (id), FOREIGN KEY (side) REFERENCES node (id));
        INSERT INTO node VALUES (1, NULL, NULL), (2, 1, NULL), (3, 2, NULL), (4, 3, NULL), (5, 4, NULL), (6, NULL, NULL), (7, 6, NULL);
        UPDATE node SET side = 4 WHERE id = 1; UPDATE node SET side = 6 WHERE id = 5",
    )
    .await;
    assert_eq!(selected(&t, from("node", "id = 1")).await, "node 1, node 2, node 3, node 4, node 5, node 6");
}

async fn an_undeclared_reference_is_followed_once_declared(t: TestDb) {
    shop(&t).await;
    assert_eq!(selected(&t, from("note", "id = 2")).await, "note 2");
    assert_eq!(
        selected(&t, from("note", "id = 2").reference("note.mail", "customer.mail")).await,
        "customer 2, note 2, region 2"
    );
    assert_has(
        &selected(&t, from("customer", "id = 1").reference("note.mail", "customer.mail")).await,
        &["customer 1, note 1, product"],
    );
}

async fn a_model_declares_references_too(t: TestDb) {
    #[entity]
    struct Customer {
        #[id]
        id: i32,
        #[column(unique)]
        mail: String,
    }
    #[entity]
    struct Note {
        #[id]
        id: i32,
        #[many_to_one(column = "mail", references(mail), constraint = false)]
        customer: Ref<Customer>,
    }
    shop(&t).await;
    let mut subset = t.connect(model![Customer, Note]).await.subset(&from("note", "id = 2")).await.unwrap();
    assert_eq!(names(&mut subset).await, ["customer 2", "note 2", "region 2"]);
}

async fn two_foreign_keys_lead_to_different_unique_keys(t: TestDb) {
    t.execute(
        "CREATE TABLE port (id INT PRIMARY KEY, code VARCHAR(3) UNIQUE);
        CREATE TABLE trip (id INT PRIMARY KEY, a INT, b VARCHAR(3), FOREIGN KEY (a) REFERENCES port (id), FOREIGN KEY (b) REFERENCES port (code));
        INSERT INTO port VALUES (1, 'x'), (2, 'y'), (3, 'z'), (4, NULL); INSERT INTO trip VALUES (1, 1, 'x'), (2, 1, 'y'), (3, 3, 'x'), (4, 4, NULL)",
    )
    .await;
    assert_eq!(selected(&t, from("port", "id = 1")).await, "port 1, port 2, port 3, trip 1, trip 2, trip 3");
}

async fn rules_narrow_each_association_but_required_parents_come(t: TestDb) {
    shop(&t).await;
    let rules = from("customer", "id = 1")
        .direction("audit.customer_id", Direction::Parents)
        .direction("purchase.product_id", Direction::Off)
        .condition("purchase.customer_id", "placed = 2026 AND purchase.id > 0");
    assert_eq!(selected(&t, rules.clone()).await, "customer 1, product 2, purchase 2, region 1");
    let rules = rules.direction("home", Direction::Children);
    assert_eq!(selected(&t, rules.clone()).await, "customer 1, product 2, purchase 2");
    assert_copies(
        &t,
        SHOP,
        rules.clone(),
        WriteOptions::new(),
        &[("SELECT id, region_id FROM customer", vec!["1|NULL".into()])],
    )
    .await;
    let mut subset = find(&t, &rules.subject(Subject::new("region").filter("id = 2"))).await;
    assert_eq!(lines(&mut subset).await.iter().filter(|line| line["row"]["region_id"] == 2).count(), 1);
    assert_has(&subset.warnings()[0], &["`customer.region_id` is written as NULL in 1 row"]);
}

async fn references_are_matched_under_the_parents_collation(t: TestDb) {
    let (text, own) = (t.caseless_text().await, "VARCHAR(20)");
    t.execute(&format!(
        "CREATE TABLE tag (id INT, name {text} PRIMARY KEY); CREATE TABLE post (id INT PRIMARY KEY, tag {}, FOREIGN KEY (tag) REFERENCES tag (name));
        INSERT INTO tag VALUES (1, 'Rust'), (2, 'Go'); INSERT INTO post VALUES (1, 'RUST'), (2, 'go')",
        t.pick(own, text, text)
    ))
    .await;
    assert_eq!(selected(&t, from("tag", "id = 1")).await, "post 1, tag 1");
    assert_eq!(selected(&t, from("post", "id = 2")).await, "post 2, tag 2");
}

async fn a_row_is_explained_by_its_path(t: TestDb) {
    shop(&t).await;
    let mut subset = find(&t, &from("customer", "id = 1")).await;
    assert_fails(subset.why("product", "nme = 'jam'").await, ErrorKind::InvalidInput, &["nme"]);
    let path: Vec<String> =
        subset.why("product", "name = 'jam'").await.unwrap().unwrap().iter().map(ToString::to_string).collect();
    let expected = [
        "customer 1 is a subject",
        "it is referenced by purchase 2, by purchase.customer_id",
        "it references product 2, by purchase.product_id",
    ];
    assert_eq!(path, expected);
    assert!(subset.why("product", "id = 3").await.unwrap().is_none());
}

async fn mistakes_are_named(t: TestDb) {
    shop(&t).await;
    let (db, good) = (t.connect(model![]).await, from("note", "id = 1"));
    let mistakes = [
        (Rules::new(), "needs a subject"),
        (from("custmer", "1 = 1"), "Did you mean `customer`?"),
        (from("customer", "idd = 1"), "`idd = 1` on `customer`"),
        (from("customer", "id = 1); DELETE FROM audit WHERE (1 = 1"), "not one expression"),
        (good.clone().direction("audit.customer", Direction::Off), "Did you mean `audit.customer_id`?"),
        (good.clone().condition("audit.customer_id", "mail = 'x'"), "`mail = 'x'` on `audit`"),
        (good.clone().reference("note.male", "customer.mail"), "Did you mean `mail`?"),
        (good.clone().reference("note.mail,id", "customer"), "2 column(s) at one end and 1"),
    ];
    for (rules, message) in mistakes {
        assert_fails(db.subset(&rules).await, ErrorKind::InvalidInput, &[message]);
    }
    assert_eq!(t.count("audit").await, 2);
}
