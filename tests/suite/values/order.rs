//! Columns that hold more than their fields show, or sort in a way of their own.

use std::collections::BTreeSet;

use envelope_orm::Value;

use super::fields::{self, Field, Search};
use crate::support::*;

on_every_engine!(a_cursor_skips_and_repeats_nothing, a_date_equals_every_time_of_its_day);
engine_tests!([sqlite] all() => one_value_in_several_spellings_is_not_distinct);

async fn cells(t: &TestDb, field: &dyn Field, column: &str, values: &[&str]) -> Database {
    let rows = Vec::from_iter(values.iter().enumerate().map(|(id, value)| format!("({id}, {value})"))).join(", ");
    t.execute(&format!(
        "DROP TABLE IF EXISTS cell; CREATE TABLE cell (id BIGINT PRIMARY KEY, held {column} NULL); INSERT INTO cell VALUES {rows}"
    ))
    .await;
    t.connect(field.model()).await
}

async fn a_cursor_skips_and_repeats_nothing(t: TestDb) {
    t.execute(t.pick("", "CREATE TYPE letter AS ENUM ('z', 'm', 'a')", "")).await;
    let instant = t.pick("DATETIME", "timestamp", "datetime");
    let zero = t.pick("NULL", "NULL", "'0000-00-00'");
    let cases: [(&dyn Field, &str, &[&str]); 5] = [
        (&fields::single::Paths, "DOUBLE PRECISION", &["0.123456789", "0.7777777777", "0.9", "NULL"]),
        (&fields::double::Paths, "NUMERIC(30, 20)", &["0.10000000000000000001", "0.1", "0.33333333333333333333"]),
        (&fields::day::Paths, instant, &["'2024-01-02 13:00:00'", "'2024-01-02 00:00:00'", "'2024-01-03 00:00:00'"]),
        (&fields::text::Paths, t.pick("TEXT", "letter", "ENUM('z', 'm', 'a')"), &["'z'", "'m'", "'a'", "'m'", "NULL"]),
        (&fields::naive::Paths, instant, &[zero, "NULL", "'2020-01-01 00:00:00'", zero, "NULL"]),
    ];
    for (field, column, values) in cases {
        let db = cells(&t, field, column, values).await;
        for descending in [false, true] {
            let [all, paged] = field.pages(&db, descending).await;
            assert_eq!((&paged, all.len()), (&all, values.len()), "{column}, descending: {descending}");
        }
    }
}

async fn a_date_equals_every_time_of_its_day(t: TestDb) {
    let field = fields::day::Paths;
    let values = ["'2024-01-02 13:00:00'", "'2024-01-02 00:00:00'", "'2024-01-03 00:00:00'"];
    let db = cells(&t, &field, t.pick("DATETIME", "timestamp", "datetime"), &values).await;
    let [day, other] = [19_724, 1].map(Value::Date);
    assert_eq!(field.search(&db, Search::Equal(day.clone())).await.unwrap(), BTreeSet::from([0, 1]));
    assert_eq!(field.search(&db, Search::Outside(vec![day, other])).await.unwrap(), BTreeSet::from([2]));
}

async fn one_value_in_several_spellings_is_not_distinct(t: TestDb) {
    let values = ["'2024-01-02 13:00:00'", "'2024-01-02T13:00'", "unixepoch('2024-01-02 13:00')", "'2024-01-03'"];
    let field = fields::naive::Paths;
    assert_eq!(field.count_distinct(&cells(&t, &field, "DATETIME", &values).await).await, 2);
}
