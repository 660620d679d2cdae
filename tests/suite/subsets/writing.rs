//! Scripts and copies into the same schema.

use envelope_orm::subset::{Direction, Follow};

use super::*;

on_every_engine!(
    nullable_and_overlapping_cycles_load_with_constraints_on,
    a_required_cycle_loads_or_asks_for_the_flag,
    generated_columns_are_left_out_and_keys_go_on,
    a_table_without_a_key_loses_and_doubles_nothing,
    a_limit_deletes_as_many_equal_rows_as_it_reports,
    a_script_that_fails_loads_nothing,
    a_deletion_spares_what_others_reference,
    many_and_large_rows_pass_in_pages,
);
on_servers!(each_row_of_a_partitioned_table_comes_once);
engine_tests!([postgres] all() => each_row_of_an_inheriting_table_comes_once);

async fn delete(t: &TestDb, rules: &Rules, options: WriteOptions) {
    let mut text = Vec::new();
    find(t, rules).await.write_delete_sql(&mut text, &options).await.unwrap();
    load(t, &String::from_utf8(text).unwrap()).await;
}

/// Two tables that reference each other through a UUID and an enum.
fn cyclic_tables(t: &TestDb, null: &str) -> String {
    let (uuid, rank) = (t.pick("TEXT", "uuid", t.uuid_type()), t.pick("TEXT", "rank", "ENUM('a', 'b', 'c', 'd')"));
    let (captain, later) = ("FOREIGN KEY (captain) REFERENCES player (id)", t.engine != Engine::Sqlite);
    format!(
        "{} CREATE TABLE team (id {uuid} PRIMARY KEY, captain {rank} {null}, seen TIMESTAMP NULL {}{});
        CREATE TABLE player (id {rank} PRIMARY KEY, team {uuid} NOT NULL, mentor {rank} {null},
            FOREIGN KEY (team) REFERENCES team (id), FOREIGN KEY (mentor) REFERENCES player (id)); {}",
        t.pick("", "CREATE TYPE rank AS ENUM ('a', 'b', 'c', 'd');", ""),
        t.pick("", "", "ON UPDATE CURRENT_TIMESTAMP"),
        if later { String::new() } else { format!(", {captain}") },
        if later { format!("ALTER TABLE team ADD {captain}") } else { String::new() },
    )
}

async fn fill_cycles(t: &TestDb) -> [(&'static str, Vec<String>); 2] {
    let [one, two] = [1, 2].map(|team| format!("'00000000-0000-4000-8000-00000000000{team}'"));
    let teams = format!("INSERT INTO team VALUES ({one}, 'c', '2024-02-29 13:05:00'), ({two}, 'd', NULL)");
    insert_unchecked(
        t,
        &[
            teams,
            format!(
                "INSERT INTO player VALUES ('a', {one}, 'b'), ('b', {one}, 'a'), ('c', {one}, 'c'), ('d', {two}, 'd')"
            ),
        ],
    )
    .await;
    [
        expect(t, "SELECT * FROM team ORDER BY id", "captain = 'c'").await,
        expect(t, "SELECT * FROM player ORDER BY id", "id <> 'd'").await,
    ]
}

async fn nullable_and_overlapping_cycles_load_with_constraints_on(t: TestDb) {
    let (tables, rules) = (cyclic_tables(&t, ""), from("team", "captain = 'c'"));
    t.execute(&tables).await;
    assert_copies(&t, &tables, rules.clone(), WriteOptions::new(), &fill_cycles(&t).await).await;
    assert!(
        !script(&mut find(&t, &rules).await, WriteOptions::new().allow_unchecked_cycles())
            .await
            .contains("foreign_key_checks")
    );
    delete(&t, &rules, WriteOptions::new()).await;
    assert_eq!((t.count("team").await, t.rows("SELECT id FROM player").await), (1, vec!["d".into()]));
}

async fn a_required_cycle_loads_or_asks_for_the_flag(t: TestDb) {
    let (tables, rules, mut options) =
        (cyclic_tables(&t, "NOT NULL"), from("team", "captain = 'c'"), WriteOptions::new());
    t.execute(&tables).await;
    let expected = fill_cycles(&t).await;
    if t.engine.is_mysql() {
        let mut text = Vec::new();
        assert_fails(
            find(&t, &rules).await.write_sql(&mut text, &options).await,
            ErrorKind::Unorderable,
            &["team.captain", "--allow-unchecked-cycles"],
        );
        assert!(text.is_empty());
        options = options.allow_unchecked_cycles();
    }
    assert_copies(&t, &tables, rules.clone(), options.clone(), &expected).await;
    delete(&t, &rules, options).await;
    assert_eq!((t.count("team").await, t.count("player").await), (1, 1));
}

async fn generated_columns_are_left_out_and_keys_go_on(t: TestDb) {
    let key = t.pick(
        "INTEGER PRIMARY KEY AUTOINCREMENT",
        "INT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        "INT AUTO_INCREMENT PRIMARY KEY",
    );
    let (sequence, drawn, next) = match t.engine {
        Engine::Sqlite | Engine::MySql => ("", "INT DEFAULT 9", "4|9"),
        Engine::Postgres => ("", "SERIAL", "4|4"),
        Engine::MariaDb => ("CREATE SEQUENCE tickets;", "INT DEFAULT nextval(tickets)", "4|4"),
    };
    let tables = format!(
        "{sequence} CREATE TABLE item (id {key}, n INT, twice INT GENERATED ALWAYS AS (n * 2) STORED, ticket {drawn})"
    );
    t.execute(&format!("{tables}; INSERT INTO item (n) VALUES (1), (2), (3), (4)")).await;
    let next = ("INSERT INTO item (n) VALUES (0); SELECT id, ticket FROM item WHERE n = 0", vec![next.to_owned()]);
    let expected = [expect(&t, "SELECT * FROM item ORDER BY id", "n IN (2, 3)").await, next];
    assert_copies(&t, &tables, from("item", "n IN (2, 3)"), WriteOptions::new(), &expected).await;
    assert!(lines(&mut find(&t, &from("item", "n = 1")).await).await[0]["row"].get("twice").is_none());
}

async fn a_table_without_a_key_loses_and_doubles_nothing(t: TestDb) {
    let tables = format!(
        "{SHOP} CREATE TABLE visit (customer_id INT, page VARCHAR(9), share FLOAT, data JSON, FOREIGN KEY (customer_id) REFERENCES customer (id));"
    );
    let visits = "(1, 'a', 0.1, '[1]'), (1, 'a', 0.1, '[1]'), (1, 'A', 0.1, '[1]'), (1, NULL, NULL, NULL), (2, 'a', 0.1, '[1]'), (NULL, 'a', 0, '1')";
    t.execute(&format!("{tables}{SHOP_ROWS}; INSERT INTO visit VALUES {visits}")).await;
    let rules = from("customer", "id = 1").subject(Subject::new("visit").filter("customer_id = 1"));
    let expected = [expect(
        &t,
        "SELECT * FROM visit ORDER BY ascii(page)".replace("ascii", t.pick("unicode", "ascii", "ascii")).leak(),
        "customer_id = 1",
    )
    .await];
    assert_copies(&t, &tables, rules.clone(), WriteOptions::new(), &expected).await;
    let mut subset = find(&t, &rules).await;
    assert_eq!(subset.tables().last().map(|table| table.rows), Some(4));
    let upsert = script(&mut subset, WriteOptions::new().upsert()).await;
    drop(subset);
    load(&t, &upsert).await;
    assert_eq!(t.count("visit").await, 6);
    delete(&t, &rules, WriteOptions::new()).await;
    assert_eq!(t.count("visit").await, 2);
}

async fn a_script_that_fails_loads_nothing(t: TestDb) {
    shop(&t).await;
    let text = script(&mut find(&t, &from("customer", "id = 1")).await, WriteOptions::new()).await;
    TestDb::with(t.engine, async |copy| {
        copy.execute(&format!("{SHOP} INSERT INTO audit VALUES (1, NULL)")).await;
        match t.engine {
            // Its client goes on after an error.
            Engine::Sqlite => {
                for statement in text.split(";\n") {
                    _ = copy.try_rows(statement).await;
                }
            }
            _ => assert_ne!(run_client(&copy, &text).code, Some(0)),
        }
        assert_eq!((copy.count("customer").await, copy.count("product").await), (0, 0));
    })
    .await;
}

async fn a_deletion_spares_what_others_reference(t: TestDb) {
    shop(&t).await;
    let left = async || {
        selected(
            &t,
            ["region", "customer", "product", "purchase", "audit"]
                .into_iter()
                .map(Subject::new)
                .fold(Rules::new(), Rules::subject),
        )
        .await
    };
    delete(&t, &from("region", "id = 2").direction("audit.customer_id", Direction::Off), WriteOptions::new()).await;
    assert_eq!(
        left().await,
        "audit 1, audit 2, customer 1, customer 2, customer 3, product 1, product 2, product 3, purchase 1, purchase 2, purchase 4, region 1, region 2"
    );
    delete(&t, &from("customer", "id = 1"), WriteOptions::new()).await;
    assert_eq!(
        left().await,
        "audit 2, customer 2, customer 3, product 1, product 2, product 3, purchase 4, region 1, region 2"
    );
    let all = find(&t, &from("customer", "id = 2").follow(Follow::All))
        .await
        .write_delete_sql(Vec::new(), &WriteOptions::new())
        .await;
    assert_fails(all, ErrorKind::InvalidInput, &["`all`"]);
}

async fn many_and_large_rows_pass_in_pages(t: TestDb) {
    let tables = format!(
        "CREATE TABLE node (id INT, part INT, up INT, body {}, PRIMARY KEY (id, part), FOREIGN KEY (up, part) REFERENCES node (id, part)){}",
        t.pick("TEXT", "TEXT", "LONGTEXT"),
        t.pick(" WITHOUT ROWID", "", "")
    );
    let rows: Vec<String> = (1..6000)
        .rev()
        .map(|id| {
            format!("({id}, 0, {}, '{}')", 6000 - (6000 - id) / 6, "x".repeat(if id % 1000 == 0 { 1 << 20 } else { 1 }))
        })
        .collect();
    t.execute(&format!("{tables}; INSERT INTO node VALUES (6000, 0, NULL, ''), {}", rows.join(", "))).await;
    let totals = "SELECT count(*), sum(up), sum(length(body)) FROM node";
    assert_copies(&t, &tables, from("node", "id = 6000"), WriteOptions::new(), &[(totals, t.rows(totals).await)]).await;
}

async fn each_row_of_a_partitioned_table_comes_once(t: TestDb) {
    let postgres = "; CREATE TABLE early PARTITION OF event FOR VALUES FROM (0) TO (9); CREATE TABLE late PARTITION OF event DEFAULT;
        ALTER TABLE late ADD FOREIGN KEY (customer_id) REFERENCES customer; ALTER TABLE mark ADD FOREIGN KEY (event) REFERENCES event";
    let partitions =
        t.pick("", postgres, " (PARTITION early VALUES LESS THAN (9), PARTITION late VALUES LESS THAN MAXVALUE)");
    let tables = format!(
        "{SHOP} CREATE TABLE mark (event INT); CREATE TABLE event (id INT PRIMARY KEY, customer_id INT) PARTITION BY RANGE (id){partitions};"
    );
    t.execute(&format!("{tables}{SHOP_ROWS}; INSERT INTO event VALUES (1, 1), (2, 2), (11, 2), (12, 1); INSERT INTO mark VALUES (1), (11), (12)")).await;
    let mut rules = from("customer", "id = 1");
    if t.engine.is_mysql() {
        rules = rules.reference("event.customer_id", "customer").reference("mark.event", "event");
    }
    let expected = [
        expect(&t, "SELECT * FROM event ORDER BY id", "customer_id = 1").await,
        expect(&t, "SELECT * FROM mark ORDER BY 1", "event <> 11").await,
    ];
    assert_copies(&t, &tables, rules, WriteOptions::new(), &expected).await;
}

async fn each_row_of_an_inheriting_table_comes_once(t: TestDb) {
    let tables = format!(
        "{SHOP} CREATE TABLE old_audit (reason TEXT) INHERITS (audit); CREATE TABLE oldest_audit () INHERITS (old_audit);"
    );
    t.execute(&format!("{tables}{SHOP_ROWS}; INSERT INTO old_audit VALUES (1, 2, 'x'), (3, 1, 'y'); INSERT INTO oldest_audit VALUES (4, 1, 'z')")).await;
    let expected = [expect(&t, "SELECT tableoid::regclass, * FROM audit ORDER BY id", "customer_id = 1").await];
    assert_copies(&t, &tables, from("customer", "id = 1"), WriteOptions::new(), &expected).await;
    assert_eq!(
        selected(&t, from("audit", "audit.id = 1")).await,
        "audit 1, customer 1, customer 2, old_audit 1, region 1, region 2"
    );
    assert!(
        !selected(&t, from("customer", "id = 1").direction("audit.customer_id", Direction::Off))
            .await
            .contains("audit")
    );
    delete(&t, &from("customer", "id = 1"), WriteOptions::new()).await;
    assert_eq!(t.rows("SELECT id FROM audit WHERE customer_id = 2 ORDER BY id").await, ["1", "2"]);
}

async fn a_limit_deletes_as_many_equal_rows_as_it_reports(t: TestDb) {
    t.execute("CREATE TABLE visit (page INT); INSERT INTO visit VALUES (1), (1), (1)").await;
    let rules = Rules::new().subject(Subject::new("visit").limit(2));
    assert_eq!(find(&t, &rules).await.tables()[0].rows, t.pick(2, 2, 3));
    delete(&t, &rules, WriteOptions::new()).await;
    assert_eq!(t.count("visit").await, t.pick(1, 1, 0));
}
