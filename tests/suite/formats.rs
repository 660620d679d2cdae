//! What the first release stores has to keep opening. Add fixtures for a new format, and never change these.
//!
//! `passivation` has that of passivated state.

use envelope_orm::subset::Rules;

use crate::support::*;

on_every_engine!(released_tables_copies_and_rules_still_work);

#[entity(inheritance = joined)]
#[derive(Default)]
struct Product {
    #[id(generated)]
    id: i64,
    #[version]
    version: i32,
    #[column(unique)]
    name: String,
    price: rust_decimal::Decimal,
    code: uuid::Uuid,
    added: chrono::DateTime<chrono::Utc>,
    picture: Vec<u8>,
    details: serde_json::Value,
    #[embedded]
    size: Option<Size>,
    #[element_collection]
    labels: Lazy<Vec<String>>,
    #[many_to_many]
    shelves: Many<Shelf>,
}

#[entity]
#[derive(Default)]
struct Food {
    #[extends]
    product: Product,
    expires: chrono::NaiveDate,
}

#[embeddable]
#[derive(Default)]
struct Size {
    width: f64,
    fragile: bool,
}

#[entity]
#[derive(Default)]
struct Shelf {
    #[id]
    number: i16,
}

async fn released_tables_copies_and_rules_still_work(t: TestDb) {
    let name = t.pick("sqlite", "postgres", "mysql");
    let tables = format!("fixtures/tables-format-1.{name}.sql");
    t.execute(&std::fs::read_to_string(tables).unwrap()).await;
    let db = t.connect(model![Product, Food, Shelf]).await;
    db.check_schema().await.unwrap();

    let released: serde_json::Value = serde_json::from_str(include_str!("../fixtures/detached-format-1.json")).unwrap();
    let graph = graph!(Product { name, price, code, added, picture, details, size { width, fragile }, labels, shelves, as Food { expires } });
    let mut detached: Detached<Product> = serde_json::from_value(released.clone()).unwrap();
    detached.unset(Product::ID);
    let mut uow = db.unit_of_work();
    uow.add(Shelf { number: 7 });
    uow.merge(detached, &graph).await.unwrap();
    uow.commit().await.unwrap();
    let mut uow = db.unit_of_work();
    let product = found::<Product>(&mut uow, 1).await;
    assert_eq!(serde_json::to_value(uow.copy(product, graph).await.unwrap()).unwrap(), released);

    // SQLite's columns do not fix the form of a value.
    if t.engine == Engine::Sqlite {
        let stored = t
            .rows("SELECT price, hex(code), added, details, size_fragile, expires FROM product JOIN food USING (id)")
            .await;
        assert_eq!(
            stored,
            [r#"12.75|00000000000000000000000000000001|2024-02-29 13:05:00.250|{"a":[1]}|1|2024-03-31"#]
        );
    }

    let rules = Rules::from_toml(include_str!("../fixtures/rules-format-1.toml")).unwrap();
    let (mut subset, mut lines) = (db.subset(&rules).await.unwrap(), Vec::new());
    let tables = subset.write_json_lines(&mut lines).await.unwrap();
    assert_eq!(tables.iter().map(|table| table.rows).sum::<u64>(), 5);
    assert_has(&String::from_utf8(lines).unwrap(), &["masked", "Cheese"]);
    subset.close().await.unwrap();
}
