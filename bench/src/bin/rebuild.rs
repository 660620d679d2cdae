//! Times `cargo build` of a crate with 100 entities after one of them gained or lost a field.
//!
//! Each entity has six columns and a reference to the one before it, and `main` reads and inserts each.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use envelope_bench::Result;
use envelope_bench::contenders::{DIESEL, ENVELOPE, SEA_ORM};
use envelope_bench::race::Times;
use envelope_bench::report::{judged, table};

const ENTITIES: usize = 100;
const ROUNDS: usize = 5;
const FIELDS: &str = "pub name: String, pub note: Option<String>, pub amount: f64, pub active: bool,";

struct Project {
    name: &'static str,
    dependencies: String,
    /// `{n}` is the entity's number, `{up}` that of the one it refers to, and `{field}` and `{column}` are the edit.
    entity: &'static str,
    connect: &'static str,
}

const ENVELOPE_ENTITY: &str = r#"
    use envelope_orm::prelude::*;
    #[entity] #[derive(Debug, Default)]
    pub struct E{n} { #[id(generated)] pub id: i64, {fields} {field} #[many_to_one] pub up: Ref<crate::m{up}::E{up}> }
    pub async fn run(db: &mut Database) {
        let mut uow = db.unit_of_work();
        println!("{}", uow.query::<E{n}>().filter(E{n}::NAME.eq("a")).all().await.unwrap().len());
        uow.add(E{n}::default());
        uow.commit().await.unwrap();
    }"#;

const DIESEL_ENTITY: &str = r#"
    use diesel::prelude::*;
    table! { e{n} { id -> BigInt, name -> Text, note -> Nullable<Text>, amount -> Double, active -> Bool, {column} up_id -> BigInt, } }
    #[derive(Debug, Default, Queryable, Selectable, Identifiable, Insertable, Associations)]
    #[diesel(table_name = e{n}, belongs_to(crate::m{up}::E{up}, foreign_key = up_id))]
    pub struct E{n} { pub id: i64, {fields} {field} pub up_id: i64 }
    pub async fn run(db: &mut SqliteConnection) {
        println!("{}", e{n}::table.filter(e{n}::name.eq("a")).load::<E{n}>(db).unwrap().len());
        diesel::insert_into(e{n}::table).values(E{n}::default()).execute(db).unwrap();
    }"#;

const SEA_ORM_ENTITY: &str = r#"
    use sea_orm::entity::prelude::*;
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)] #[sea_orm(table_name = "e{n}")]
    pub struct Model { #[sea_orm(primary_key)] pub id: i64, {fields} {field} pub up_id: i64 }
    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation { #[sea_orm(belongs_to = "crate::m{up}::Entity", from = "Column::UpId", to = "crate::m{up}::Column::Id")] Up }
    impl ActiveModelBehavior for ActiveModel {}
    pub async fn run(db: &mut DatabaseConnection) {
        println!("{}", Entity::find().filter(Column::Name.eq("a")).all(db).await.unwrap().len());
        ActiveModel::new().insert(db).await.unwrap();
    }"#;

impl Project {
    fn source(&self, is_edited: bool) -> String {
        let module = |number: usize| {
            let (field, column) =
                if is_edited && number == ENTITIES / 2 { ("pub extra: i32,", "extra -> Integer,") } else { ("", "") };
            let text = self.entity.replace("{fields}", FIELDS).replace("{field}", field).replace("{column}", column);
            format!(
                "pub mod m{number} {{ {} }}\n",
                text.replace("{n}", &number.to_string()).replace("{up}", &number.saturating_sub(1).to_string())
            )
        };
        let list = |each: fn(usize) -> String| (0..ENTITIES).map(each).collect::<String>();
        let connect = self.connect.replace("{model}", &list(|number| format!("m{number}::E{number}, ")));
        let calls = list(|number| format!("m{number}::run(db).await;\n"));
        format!(
            "{}#[tokio::main] async fn main() {{ let db = &mut {connect}.unwrap(); {calls} }}",
            (0..ENTITIES).map(module).collect::<String>()
        )
    }

    fn build(&self, root: &Path, is_edited: bool) -> Result<()> {
        let package = self.name.to_lowercase();
        fs::write(root.join(&package).join("main.rs"), self.source(is_edited))?;
        let output = Command::new(env!("CARGO"))
            .args(["build", "--quiet", "--workspace", "--bin", &format!("with-{package}")])
            .current_dir(root)
            .output()?;
        if output.status.success() {
            Ok(())
        } else {
            Err(format!("{:.3000}", String::from_utf8_lossy(&output.stderr)).into())
        }
    }
}

fn main() -> Result<()> {
    let bench = Path::new(env!("CARGO_MANIFEST_DIR"));
    let projects = [
        Project {
            name: ENVELOPE,
            dependencies: format!("envelope-orm.path = {:?}", bench.join("../persistence")),
            entity: ENVELOPE_ENTITY,
            connect: r#"envelope_orm::Database::connect("sqlite::memory:", envelope_orm::model![{model}]).await"#,
        },
        Project {
            name: DIESEL,
            dependencies: r#"diesel = { version = "2.4", default-features = false, features = ["std", "sqlite"] }"#.to_owned(),
            entity: DIESEL_ENTITY,
            connect: r#"<diesel::SqliteConnection as diesel::Connection>::establish(":memory:")"#,
        },
        Project {
            name: SEA_ORM,
            dependencies: r#"sea-orm = { version = "2", default-features = false, features = ["macros", "runtime-tokio", "sqlx-sqlite"] }"#.to_owned(),
            entity: SEA_ORM_ENTITY,
            connect: r#"sea_orm::Database::connect("sqlite::memory:").await"#,
        },
    ];
    let root = bench.join("target/rebuild");
    for project in &projects {
        let package = project.name.to_lowercase();
        let head = format!(
            "[package]\nname = \"with-{package}\"\nedition = \"2024\"\n[[bin]]\nname = \"with-{package}\"\npath = \"main.rs\""
        );
        let tokio = r#"tokio = { version = "1", features = ["macros", "rt-multi-thread"] }"#;
        fs::create_dir_all(root.join(&package))?;
        fs::write(
            root.join(&package).join("Cargo.toml"),
            format!("{head}\n[dependencies]\n{tokio}\n{}\n", project.dependencies),
        )?;
    }
    fs::write(
        root.join("Cargo.toml"),
        format!(
            "[workspace]\nresolver = \"3\"\nmembers = {:?}\n",
            projects.each_ref().map(|project| project.name.to_lowercase())
        ),
    )?;
    fs::copy(bench.join("Cargo.lock"), root.join("Cargo.lock"))?;
    let mut times: [Times; 3] = Default::default();
    for round in 0..=ROUNDS {
        for (project, times) in projects.iter().zip(&mut times) {
            let start = Instant::now();
            project.build(&root, round % 2 == 1)?;
            if round > 0 {
                times.add(start.elapsed());
            }
        }
    }
    let ratio = judged(times[0].median() / times[1].median().min(times[2].median()), 1.0);
    let cells = ["rebuild".to_owned()].into_iter().chain(times.iter().map(Times::to_string)).chain([ratio]);
    println!(
        "{}",
        table(&["Milliseconds", ENVELOPE, DIESEL, SEA_ORM, "Ratio to the faster (≤ 1)"], &[cells.collect()])
    );
    Ok(())
}
