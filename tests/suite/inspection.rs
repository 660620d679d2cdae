use envelope_orm::schema::{Action, Identity, Inspection, Table, TableKind};

use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(tables_are_described_with_their_constraints, the_statements_do_not_grow_with_the_tables);
on_servers!(a_reference_leads_into_another_schema, partitions_are_listed);
engine_tests!([postgres] all() => enums_domains_and_inheritance_are_described);

async fn inspect(t: &TestDb) -> Inspection {
    t.connect(model![]).await.inspect().await.unwrap()
}

fn names<'a>(table: &'a Table, columns: &[usize]) -> Vec<&'a str> {
    columns.iter().map(|&column| table.columns[column].name.as_str()).collect()
}

async fn tables_are_described_with_their_constraints(t: TestDb) {
    let key =
        t.pick("INTEGER PRIMARY KEY", "INT GENERATED ALWAYS AS IDENTITY PRIMARY KEY", "INT AUTO_INCREMENT PRIMARY KEY");
    let deferred = t.pick("DEFERRABLE INITIALLY DEFERRED", "DEFERRABLE INITIALLY DEFERRED", "");
    t.execute(&format!(
        r#"CREATE TABLE shelf (room INT NOT NULL, "the number" INT NOT NULL, PRIMARY KEY ("the number", room));
        CREATE TABLE book (id {key}, title VARCHAR(40) NOT NULL DEFAULT 'it''s', pages INT,
            sheets INT GENERATED ALWAYS AS (pages / 2) STORED, room INT, shelf INT, sequel INT,
            UNIQUE (title, pages), FOREIGN KEY (sequel) REFERENCES book (id) ON DELETE SET NULL,
            CONSTRAINT placed FOREIGN KEY (shelf, room) REFERENCES shelf ("the number", room) ON DELETE CASCADE ON UPDATE CASCADE {deferred});
        CREATE INDEX by_pages ON book (pages, title);
        CREATE VIEW titles AS SELECT title FROM book"#
    ))
    .await;
    let inspection = inspect(&t).await;
    let kinds: Vec<_> =
        inspection.tables.iter().map(|table| (table.name.to_string(), table.kind, table.columns.len())).collect();
    assert_eq!(
        kinds,
        [
            ("book".into(), TableKind::Table, 7),
            ("shelf".into(), TableKind::Table, 2),
            ("titles".into(), TableKind::View, 1)
        ]
    );
    let (book, shelf) = (inspection.table("book").unwrap(), inspection.table("SHELF").unwrap());
    assert_eq!(names(shelf, &shelf.primary_key().unwrap().columns), ["the number", "room"]);
    assert_eq!(book.columns[0].identity, Some(t.pick(Identity::ByDefault, Identity::Always, Identity::ByDefault)));
    let (title, sheets) = (&book.columns[1], &book.columns[3]);
    assert_eq!(
        (title.sql_type.as_str(), title.nullable),
        (t.pick("VARCHAR(40)", "character varying(40)", "varchar(40)"), false)
    );
    assert!(title.default.as_ref().unwrap().starts_with("'it''s'") && book.columns[2].default.is_none());
    assert_eq!(sheets.generated.as_deref(), Some(t.pick("pages / 2", "(pages / 2)", "`pages` / 2")));
    let indexes: Vec<_> =
        book.indexes.iter().map(|index| (names(book, &index.columns), index.unique)).take(3).collect();
    assert_eq!(indexes, [(vec!["id"], true), (vec!["title", "pages"], true), (vec!["pages", "title"], false)]);
    let [placed, sequel] = book.foreign_keys.as_slice() else { panic!("{:?}", book.foreign_keys) };
    assert_eq!(
        (names(book, &placed.columns), names(shelf, &placed.target_columns)),
        (vec!["shelf", "room"], vec!["the number", "room"])
    );
    assert_eq!(
        (placed.name.as_deref(), placed.target, placed.on_delete, placed.on_update),
        (Some("placed"), 1, Action::Cascade, Action::Cascade)
    );
    assert_eq!((placed.deferrable, placed.initially_deferred), (!deferred.is_empty(), !deferred.is_empty()));
    assert_eq!((sequel.target, sequel.on_delete, sequel.deferrable), (0, Action::SetNull, false));
    assert_fails(inspection.table("bok"), ErrorKind::InvalidInput, &["`bok`", "Did you mean `book`?"]);
}

async fn the_statements_do_not_grow_with_the_tables(t: TestDb) {
    let (mut counts, db) = (Vec::new(), t.connect(model![]).await);
    for tables in [0..2_usize, 2..30] {
        for table in tables.clone() {
            let before = table.saturating_sub(1);
            t.execute(&format!(
                "CREATE TABLE t{table} (id INT PRIMARY KEY, code INT UNIQUE, up INT REFERENCES t{before} (id))"
            ))
            .await;
        }
        let spans = Spans::record();
        assert_eq!(db.inspect().await.unwrap().tables.len(), tables.end);
        counts.push(spans.sql("").len());
    }
    assert!(counts[0] == counts[1] && (5..=12).contains(&counts[0]), "{counts:?}");
}

async fn a_reference_leads_into_another_schema(t: TestDb) {
    TestDb::with(t.engine, async |other| {
        other.execute("CREATE TABLE item (id INT PRIMARY KEY)").await;
        t.execute(&format!(
            "CREATE TABLE item (id INT PRIMARY KEY, far INT, FOREIGN KEY (far) REFERENCES {}.item (id))",
            other.name
        ))
        .await;
        let inspection = inspect(&t).await;
        let named = t.connect(model![]).await.inspect_schemas(std::slice::from_ref(&other.name)).await.unwrap();
        t.execute("DROP TABLE item").await;
        let target = &inspection.tables[inspection.table("item").unwrap().foreign_keys[0].target];
        assert_eq!(target.name.schema.as_ref(), Some(&other.name));
        assert_eq!(inspection.table(&format!("{}.item", other.name)).unwrap().columns.len(), 1);
        assert_eq!(named.tables.len(), 1);
    })
    .await;
}

async fn partitions_are_listed(t: TestDb) {
    let table = "CREATE TABLE event (id INT PRIMARY KEY) PARTITION BY RANGE (id)";
    let postgres = "; CREATE TABLE early PARTITION OF event FOR VALUES FROM (0) TO (9); CREATE TABLE late PARTITION OF event DEFAULT;
        CREATE TABLE note (event INT REFERENCES event)";
    t.execute(&format!(
        "{table}{}",
        t.pick("", postgres, " (PARTITION early VALUES LESS THAN (9), PARTITION late VALUES LESS THAN MAXVALUE)")
    ))
    .await;
    let inspection = inspect(&t).await;
    assert_eq!(inspection.table("event").unwrap().partitions, ["early", "late"]);
    if t.engine == Engine::Postgres {
        let late = inspection.table("late").unwrap();
        assert_eq!(
            (late.kind, inspection.tables[late.parents[0]].kind),
            (TableKind::Partition, TableKind::Partitioned)
        );
        assert_eq!(inspection.table("note").unwrap().foreign_keys.len(), 1);
    }
}

async fn enums_domains_and_inheritance_are_described(t: TestDb) {
    t.execute(
        "CREATE TYPE mood AS ENUM ('sad', 'so so'); CREATE DOMAIN code AS varchar(3) NOT NULL CHECK (VALUE <> '');
        CREATE DOMAIN country AS code; CREATE TABLE place (id serial, mood mood, country country);
        CREATE TABLE capital (since date) INHERITS (place); CREATE UNIQUE INDEX ON place (lower(country)) WHERE id > 0",
    )
    .await;
    let inspection = inspect(&t).await;
    let (capital, place) = (&inspection.tables[0], &inspection.tables[1]);
    assert_eq!((capital.parents.as_slice(), capital.columns.len()), (&[1][..], 4));
    assert_eq!(
        (&inspection.enums[0].labels, &place.columns[1].labels),
        (&vec!["sad".into(), "so so".into()], &inspection.enums[0].labels)
    );
    assert_eq!((inspection.domains.len(), inspection.domains[0].checks.len()), (2, 1));
    assert_eq!(
        (place.columns[2].base_type.as_deref(), place.columns[2].nullable),
        (Some("character varying(3)"), false)
    );
    assert!(place.columns[0].identity.is_some() && place.indexes[0].partial && place.indexes[0].has_expression);
}
