mod property;

use envelope_orm::schema::MigrationOptions;
use sqlx::Connection;

use crate::support::*;

on_every_engine!(
    an_empty_database_gets_every_table,
    a_loss_is_refused_until_it_is_asked_for,
    declared_renames_keep_the_rows,
    a_changed_parent_keeps_its_children_indexes_and_triggers,
    required_columns_are_filled,
    a_primary_key_can_be_replaced,
    a_generated_column_follows_its_expression,
    an_entity_can_become_a_hierarchy_with_a_secondary_table,
);
on_servers!(an_enum_gains_a_value);
engine_tests!([sqlite postgres] all() => a_failed_migration_changes_nothing, a_column_that_a_view_needs_is_not_dropped);

/// Writes the migration, and has sqlx's migrator apply it.
async fn apply(t: &TestDb, model: Model, options: &MigrationOptions) -> Result<(), String> {
    let (db, folder) = (t.connect(model).await, tempfile::tempdir().unwrap());
    let migration = db.plan_migration(options).await.unwrap();
    db.close().await;
    let Some(path) = migration.write(folder.path(), "a change").unwrap() else { return Ok(()) };
    assert!(path.to_str().unwrap().ends_with("_a_change.sql"));
    let migrator = sqlx::migrate::Migrator::new(folder.path()).await.unwrap();
    // Each call has a folder of its own, so the migrator must not remember the last.
    t.execute("DROP TABLE IF EXISTS _sqlx_migrations").await;
    macro_rules! run {
        ($connection:ident) => {{
            let mut connection = sqlx::$connection::connect(&t.url).await.unwrap();
            let applied = migrator.run(&mut connection).await;
            connection.close().await.unwrap();
            applied.map_err(|error| format!("{error}\n{}", migration.sql()))
        }};
    }
    match t.engine {
        Engine::Sqlite => run!(SqliteConnection),
        Engine::Postgres => run!(PgConnection),
        Engine::MariaDb | Engine::MySql => run!(MySqlConnection),
    }
}

/// Migrates, and checks that no difference is left.
async fn migrate(t: &TestDb, model: Model, options: MigrationOptions) -> Database {
    apply(t, model.clone(), &options).await.unwrap_or_else(|error| panic!("{error}"));
    let db = t.connect(model).await;
    db.check_schema().await.unwrap();
    assert_eq!(db.plan_migration(&options).await.unwrap().sql(), "");
    db
}

#[entity]
#[derive(Debug, Default)]
struct Author {
    #[id(generated)]
    id: i64,
    name: String,
    born: Option<i32>,
}

const AUTHORS: &str = "INSERT INTO author VALUES (1, 'Austen', 1775), (2, 'Anon', NULL)";

async fn an_empty_database_gets_every_table(t: TestDb) {
    let db = migrate(&t, company::model(), MigrationOptions::new()).await;
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(db.plan_migration(&MigrationOptions::new()).await.unwrap().write(folder.path(), "none").unwrap(), None);
}

async fn a_loss_is_refused_until_it_is_asked_for(t: TestDb) {
    #[entity(table = "author")]
    struct Less {
        #[id(generated)]
        id: i64,
        #[column(name = "born")]
        known: Option<bool>,
    }
    t.create_with(
        model![Author],
        "INSERT INTO author VALUES (1, 'Austen', 1); CREATE TABLE extra (id INT); CREATE TABLE theirs (id INT)",
    )
    .await;
    let (db, options) = (t.connect(model![Less]).await, MigrationOptions::new().keep("theirs"));
    let parts = [
        "table `extra` would be dropped",
        "column `author.name` would be dropped",
        "`author.born` would change",
        "rename_column",
    ];
    assert_fails(db.plan_migration(&options).await, ErrorKind::DataLoss, &parts);
    let options = options.allow_loss_of("extra").allow_loss_of("author.name");
    assert!(
        !assert_fails(db.plan_migration(&options).await, ErrorKind::DataLoss, &parts[2..])
            .to_string()
            .contains("dropped")
    );
    migrate(&t, model![Less], options.allow_any_loss()).await;
    assert_eq!(
        (t.rows("SELECT id, born FROM author").await, t.count("theirs").await),
        (vec![t.pick("1|1", "1|t", "1|1").to_owned()], 0)
    );
    assert!(t.try_rows("SELECT * FROM extra").await.is_err());
}

async fn declared_renames_keep_the_rows(t: TestDb) {
    #[entity]
    struct Writer {
        #[id(generated)]
        id: i64,
        surname: Option<String>,
        born: Option<i32>,
        name: Option<String>,
    }
    let db = t.create_with(model![Author], AUTHORS).await;
    assert_fails(
        db.plan_migration(&MigrationOptions::new().rename_table("author", "autor")).await,
        ErrorKind::InvalidInput,
        &["no table `autor`"],
    );
    let options = MigrationOptions::new().rename_table("author", "writer");
    let wrong = t
        .connect(model![Writer])
        .await
        .plan_migration(&options.clone().rename_column("writer", "nme", "surname"))
        .await;
    assert_fails(wrong, ErrorKind::InvalidInput, &["`nme`", "Did you mean `name`?"]);
    assert_eq!(t.count("author").await, 2);
    migrate(&t, model![Writer], options.rename_column("writer", "name", "surname")).await;
    assert_eq!(t.rows("SELECT surname, name FROM writer ORDER BY id").await, ["Austen|NULL", "Anon|NULL"]);
}

async fn a_changed_parent_keeps_its_children_indexes_and_triggers(t: TestDb) {
    #[entity(table = "author")]
    #[derive(Default)]
    struct Changed {
        #[id(generated)]
        id: i64,
        #[column(length = 40)]
        surname: Option<String>,
        born: Option<i64>,
    }
    let trigger = "CREATE TRIGGER noted AFTER INSERT ON author FOR EACH ROW";
    let postgres = format!(
        "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log VALUES (new.id); RETURN new; END $$; {trigger} EXECUTE FUNCTION note()"
    );
    t.execute(&format!(
        "CREATE TABLE author (id {}, name {} NOT NULL DEFAULT 'Anon', born INT CHECK (born > 0), spare INT);
        CREATE TABLE book (author BIGINT, editor BIGINT, FOREIGN KEY (author) REFERENCES author (id) ON DELETE CASCADE,
            FOREIGN KEY (editor) REFERENCES author (id) ON DELETE SET NULL);
        CREATE TABLE log (id BIGINT); CREATE INDEX by_name ON author (name); CREATE VIEW ids AS SELECT id FROM author;
        INSERT INTO author (name) VALUES ('Austen'), ('Brontë'), ('Gone'); DELETE FROM author WHERE id = 3;
        INSERT INTO book VALUES (1, 2), (2, 1); {}",
        t.pick("INTEGER PRIMARY KEY AUTOINCREMENT", "BIGSERIAL PRIMARY KEY", "BIGINT AUTO_INCREMENT PRIMARY KEY"),
        t.caseless_text().await,
        t.pick(
            format!("{trigger} WHEN new.name <> '' BEGIN INSERT INTO log VALUES (new.id); END"),
            postgres,
            format!("{trigger} INSERT INTO log VALUES (new.id)")
        ),
    ))
    .await;
    let options = MigrationOptions::new()
        .keep("book")
        .keep("log")
        .allow_loss_of("author.spare")
        .rename_column("author", "name", "surname");
    let db = migrate(&t, model![Changed], options).await;
    assert_eq!(t.rows("SELECT * FROM book ORDER BY author").await, ["1|2", "2|1"]);
    t.execute("INSERT INTO author (born) VALUES (1); DELETE FROM author WHERE surname = 'AUSTEN'").await;
    assert_eq!(
        (t.rows("SELECT * FROM book").await, t.rows("SELECT * FROM log").await),
        (vec!["2|NULL".into()], vec!["4".into()])
    );
    assert_eq!(t.rows("SELECT surname FROM author JOIN ids USING (id) ORDER BY id").await, ["Brontë", "Anon"]);
    assert!(t.try_rows("INSERT INTO author (born) VALUES (0)").await.is_err());
    assert!(db.inspect().await.unwrap().table("author").unwrap().indexes.iter().any(|index| index.name == "by_name"));
}

#[entity(table = "author")]
struct Required {
    #[id(generated)]
    id: i64,
    name: String,
    born: i32,
    #[version]
    version: i32,
    #[column(unique)]
    slug: String,
    #[column(default = "'new'")]
    state: String,
    seen: chrono::NaiveDateTime,
    token: uuid::Uuid,
    data: serde_json::Value,
    #[many_to_one]
    idol: Ref<Required>,
}

fn fills() -> MigrationOptions {
    MigrationOptions::new().fill("author.slug", "lower(name)").fill("author.idol_id", "1")
}

async fn required_columns_are_filled(t: TestDb) {
    t.create_with(model![Author], AUTHORS).await;
    let db = t.connect(model![Required]).await;
    assert_fails(
        db.plan_migration(&MigrationOptions::new()).await,
        ErrorKind::InvalidInput,
        &["`author.slug`", "`author.idol_id`", "`fill`"],
    );
    assert_fails(
        db.plan_migration(&fills().fill("author.bron", "0")).await,
        ErrorKind::InvalidInput,
        &["Did you mean `author.born`?"],
    );
    let db = migrate(&t, model![Required], fills().fill("author.born", "-1")).await;
    assert_eq!(
        t.rows("SELECT born, version, slug, state, idol_id FROM author ORDER BY id").await,
        ["1775|0|austen|new|1", "-1|0|anon|new|1"]
    );
    assert_eq!(db.query::<Required>().all().await.unwrap().len(), 2);
}

async fn a_failed_migration_changes_nothing(t: TestDb) {
    let db = t.create_with(model![Author], AUTHORS).await;
    for options in [fills(), fills().fill("author.born", "0").fill("author.idol_id", "9")] {
        assert!(apply(&t, model![Required], &options).await.is_err());
        db.check_schema().await.unwrap();
        assert_eq!(t.rows("SELECT * FROM author ORDER BY id").await, ["1|Austen|1775", "2|Anon|NULL"]);
    }
}

async fn a_column_that_a_view_needs_is_not_dropped(t: TestDb) {
    t.create_with(model![Author], "ALTER TABLE author ADD spare INT; CREATE VIEW spares AS SELECT spare FROM author")
        .await;
    assert!(apply(&t, model![Author], &MigrationOptions::new().allow_any_loss()).await.is_err());
    assert_eq!(t.count("spares").await, 0);
}

async fn a_primary_key_can_be_replaced(t: TestDb) {
    #[entity(table = "author")]
    struct Named {
        #[id]
        #[column(length = 20)]
        name: String,
        born: Option<i32>,
    }
    t.create_with(model![Named], "INSERT INTO author VALUES ('Anon', NULL), ('Austen', 1775)").await;
    migrate(&t, model![Author], MigrationOptions::new()).await;
    t.execute("INSERT INTO author (name) VALUES ('Eliot')").await;
    assert_eq!(t.rows("SELECT name FROM author WHERE id > 0 ORDER BY id").await, ["Anon", "Austen", "Eliot"]);
    migrate(&t, model![Named], MigrationOptions::new().allow_any_loss()).await;
    assert_eq!(t.rows("SELECT name, born FROM author ORDER BY name").await, ["Anon|NULL", "Austen|1775", "Eliot|NULL"]);
}

async fn a_generated_column_follows_its_expression(t: TestDb) {
    macro_rules! step {
        ($expected:literal, $($option:tt)*) => {{
            #[entity(table = "author")]
            struct Aged {
                #[id(generated)]
                id: i64,
                name: String,
                born: Option<i32>,
                #[column(index, $($option)*)]
                later: Option<i32>,
            }
            migrate(&t, model![Aged], MigrationOptions::new()).await;
            assert_eq!(t.rows("SELECT later FROM author WHERE id = 1").await, [$expected]);
        }};
    }
    t.create_with(model![Author], AUTHORS).await;
    step!("1776", generated = "born + 1");
    step!("1777", generated = "born + 2");
    step!("1777",);
}

async fn an_entity_can_become_a_hierarchy_with_a_secondary_table(t: TestDb) {
    #[entity(table = "author", inheritance = single_table)]
    struct Person {
        #[id(generated)]
        id: i64,
        name: String,
        born: Option<i32>,
        #[column(table = "author_detail")]
        biography: String,
    }
    #[entity]
    struct Poet {
        #[extends]
        base: Person,
        poems: i32,
    }
    t.create_with(model![Author], AUTHORS).await;
    let db = migrate(&t, model![Person, Poet], MigrationOptions::new()).await;
    assert_eq!((db.query::<Person>().all().await.unwrap().len(), db.query::<Poet>().count().await.unwrap()), (2, 0));
}

async fn an_enum_gains_a_value(t: TestDb) {
    #[derive(ColumnType)]
    enum Size {
        Small,
        Large,
    }
    #[entity]
    struct Shirt {
        #[id]
        id: i32,
        size: Size,
    }
    t.execute(t.pick("", "CREATE TYPE size AS ENUM ('Small')", "")).await;
    t.execute(&format!(
        "CREATE TABLE shirt (id INT PRIMARY KEY, size {} NOT NULL); INSERT INTO shirt VALUES (1, 'Small')",
        t.pick("", "size", "ENUM('Small')")
    ))
    .await;
    migrate(&t, model![Shirt], MigrationOptions::new()).await;
    t.execute("INSERT INTO shirt VALUES (2, 'Large')").await;
    assert_eq!(t.rows("SELECT size FROM shirt ORDER BY id").await, ["Small", "Large"]);
}
