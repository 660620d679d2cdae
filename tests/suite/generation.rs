//! Generated entities, compiled and run in a crate of their own.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::program::{Run, envelope};
use crate::support::*;

on_every_engine!(awkward_names_and_types_work);
engine_tests!([sqlite postgres mariadb mysql] samples => chinook_works);

/// One set of dependencies serves every test, so that they are built once.
const MANIFEST: &str = r#"
edition = "2024"
[workspace]
[profile.dev]
debug = "line-tables-only"
package.libsqlite3-sys.opt-level = 1
[dependencies]
chrono = { version = "0.4", default-features = false }
jiff = { version = "1", default-features = false }
rust_decimal = { version = "1", default-features = false }
serde_json = { version = "1", default-features = false }
time = { version = "0.3", default-features = false }
tokio = { version = "1", features = ["macros", "rt"] }
uuid = "1"
[dependencies.envelope-orm]
features = ["postgres", "mysql", "chrono", "jiff", "time", "rust_decimal", "uuid", "json"]
"#;

/// Checks the schema, reads every row of each entity, and runs `EDIT`.
const MAIN: &str = r#"#![deny(warnings)]
MODULES

macro_rules! read {
    ($url:ident, $module:ident: $($entity:ident),*) => {{
        let db = envelope_orm::Database::connect(&$url, $module::model()).await?;
        db.check_schema().await?;
        let mut uow = db.unit_of_work();
        println!("{}", 0 $(+ uow.query::<$module::$entity>().all().await?.len())*);
        uow
    }};
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> envelope_orm::Result<()> {
    use entities::*;
    let url = std::env::args().nth(1).unwrap();
    READS
    EDIT
    uow.commit().await?;
    Ok(())
}
"#;

/// Generates a module with each set of flags, and gives the default one's run and what the program printed.
fn compile_and_run(t: &TestDb, name: &str, variants: &[&[&str]], edit: &str) -> (Run, String) {
    let (root, target) = (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), Path::new(env!("CARGO_TARGET_TMPDIR")));
    let name = format!("generated-{name}-{:?}", t.configured).to_lowercase();
    let folder = target.join(&name);
    fs::create_dir_all(folder.join("src")).unwrap();
    // With this package among its dependencies, it gets the features that are built already.
    let shared = format!("[dependencies.envelope-orm-tests]\npath = {:?}", root.join("tests"));
    let manifest = format!("[package]\nname = {name:?}{MANIFEST}path = {:?}\n{shared}", root.join("persistence"));
    fs::write(folder.join("Cargo.toml"), manifest).unwrap();
    fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    let (mut modules, mut reads, mut last) = (String::new(), String::new(), None);
    for (index, flags) in variants.iter().chain([&&[][..]]).enumerate() {
        let (module, binding) =
            if flags.is_empty() { ("entities".to_owned(), "mut uow") } else { (format!("variant_{index}"), "_") };
        let run = envelope(&[&["generate", "--source", &t.url], *flags].concat()).succeeds();
        let names: Vec<&str> =
            run.stdout.lines().filter_map(|line| line.strip_prefix("pub struct ")?.strip_suffix(" {")).collect();
        modules += &format!("mod {module};\n");
        reads += &format!("let {binding} = read!(url, {module}: {});\n", names.join(", "));
        fs::write(folder.join(format!("src/{module}.rs")), &run.stdout).unwrap();
        last = Some(run);
    }
    fs::write(
        folder.join("src/main.rs"),
        MAIN.replace("MODULES", &modules).replace("READS", &reads).replace("EDIT", edit),
    )
    .unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    // Build scripts watch what cargo has set for this test, and would run again.
    let is_cargos =
        |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") || name == "OUT_DIR";
    std::env::vars().map(|(name, _)| name).filter(is_cargos).for_each(|name| _ = cargo.env_remove(name));
    cargo
        .args(["run", "--quiet", "--target-dir"])
        .arg(target.parent().unwrap())
        .args(["--", &t.url])
        .current_dir(&folder);
    (last.unwrap(), Run::of(&mut cargo).succeeds().stdout)
}

async fn chinook_works(t: TestDb) {
    crate::chinook::load(&t).await;
    let edit = r#"let playlist = uow.find::<Playlist>(18).await?.unwrap();
        let track = uow.load(playlist, Playlist::TRACKS).await?[0];
        let album = uow.load(track, Track::ALBUM).await?.unwrap();
        println!("{} {}", uow.load(track, Track::PLAYLISTS).await?.len(), uow.load(album, Album::TRACKS).await?.len());
        uow[track].unit_price += rust_decimal::Decimal::ONE;
        uow.unlink(playlist, Playlist::TRACKS, track)?;"#;
    let (generated, printed) = compile_and_run(&t, "chinook", &[], edit);
    assert_eq!(printed, format!("{}\n3 13\n", 15_607 - 8715));
    let features = format!("features = [{}\"chrono\", \"rust_decimal\"]", t.pick("", "\"postgres\", ", "\"mysql\", "));
    assert_has(&generated.stderr, &[&features, "chrono = \"0.4\"", "rust_decimal = \"1\""]);
    assert!(!generated.stderr.contains("warning"));
    let [pascal, snake] =
        ["SELECT UnitPrice FROM Track WHERE TrackId = 597", "SELECT unit_price FROM track WHERE track_id = 597"];
    assert_eq!(t.rows(t.pick(pascal, snake, pascal)).await, ["1.99"]);
    assert_eq!(t.count(t.pick("PlaylistTrack", "playlist_track", "PlaylistTrack")).await, 8714);
}

async fn awkward_names_and_types_work(t: TestDb) {
    let key =
        t.pick("INTEGER PRIMARY KEY", "INT GENERATED ALWAYS AS IDENTITY PRIMARY KEY", "INT AUTO_INCREMENT PRIMARY KEY");
    let mut tables = include_str!("../fixtures/awkward.sql").replace("GENERATED KEY", key);
    if t.engine == Engine::MySql {
        // MySQL has no foreign key from a column to itself.
        tables = tables.replace(", FOREIGN KEY (id) REFERENCES own (id)", "");
    }
    t.execute(&tables).await;
    let types = [
        include_str!("../fixtures/types.sqlite.sql"),
        include_str!("../fixtures/types.postgres.sql"),
        include_str!("../fixtures/types.mysql.sql"),
    ];
    t.execute(t.pick(types[0], types[1], types[2])).await;
    let edit = r#"let user = uow.add(User { r#type: "new".into(), self_: Some(1), ..std::default::Default::default() });
        let quiet = uow.add(User { r#type: "quiet".into(), active: false, ..std::default::Default::default() });
        uow.add(Message { id: 2, sender: user.into(), recipient: quiet.into(), ..std::default::Default::default() });
        let first = uow.find::<User>(1).await?.unwrap();
        uow.link(first, User::FOLLOWEES, user)?;
        let item = uow.find::<OrderItems>(((1, 7), 1)).await?.unwrap();
        let order = uow.load(item, OrderItems::ORDER).await?;
        uow[order].column_2nd_note = Some("edited".into());
        println!("{} {}", uow.load(first, User::SENDER_MESSAGES).await?.len(), uow.load(order, Order::ORDER_ITEMS).await?.len());
        let every = uow.find::<EveryType>(1).await?.unwrap();
        let other = uow.find::<EveryType>(2).await?.unwrap();
        let values = std::mem::take(&mut uow[every]);
        uow[other] = EveryType { id: 2, ..values };
        uow[every].id = 1;"#;
    let all = t.rows("SELECT * FROM every_type ORDER BY id").await;
    let (generated, printed) =
        compile_and_run(&t, "awkward", &[&["--plain-types"], &["--dates", "time"], &["--dates", "jiff"]], edit);
    assert_eq!(printed, "18\n18\n18\n18\n1 1\n");
    assert_has(
        &generated.stderr,
        &["`no key` is left out", "`names` is left out: it is a view", "serde_json = ", "uuid = "],
    );
    assert_has(&generated.stdout, &["pub struct OrderItems2 {", "pub profile: One<Profile>", "pub größe: "]);
    let users =
        t.rows(r#"SELECT type, "rank", twice FROM "user" WHERE id > 1 AND joined IS NOT NULL ORDER BY active"#).await;
    assert_eq!((users, t.count("follows").await), (vec!["quiet|5|10".into(), "new|5|10".into()], 2));
    assert_eq!(t.rows(r#"SELECT "2nd note" FROM "order""#).await, ["edited"]);
    let swapped = t.rows("SELECT * FROM every_type ORDER BY id DESC").await;
    assert_eq!(Vec::from_iter(swapped.iter().map(|row| &row[1..])), Vec::from_iter(all.iter().map(|row| &row[1..])));
}
