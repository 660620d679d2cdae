//! The `envelope` program as a shell sees it.

use crate::support::program::{Run, command, envelope};
use crate::support::*;

on_every_engine!(
    tables_are_included_and_excluded,
    a_diagram_shows_tables_and_references,
    a_failure_leaves_the_output_file_as_it_was
);
on_servers!(an_unreachable_server_and_a_wrong_login_give_one_line_without_the_password);

engine_tests!([sqlite] all() => the_source_file_is_no_output);
engine_tests!([postgres] all() => an_inherited_table_is_a_warning);

const TABLES: &str = r#"CREATE TABLE author (id INT PRIMARY KEY, "pen name" VARCHAR(9) UNIQUE);
    CREATE TABLE book (id INT PRIMARY KEY, author_id INT NOT NULL, FOREIGN KEY (author_id) REFERENCES author (id));
    CREATE TABLE "book ""cover" (book_id INT, UNIQUE (book_id), FOREIGN KEY (book_id) REFERENCES book (id))"#;

#[test]
fn it_explains_itself() {
    assert_has(&envelope(&["--help"]).succeeds().stdout, &["generate", "diagram", "Examples:"]);
    assert_eq!(envelope(&["--version"]).succeeds().stdout, format!("envelope {}\n", env!("CARGO_PKG_VERSION")));
    assert_has(&envelope(&["completions", "zsh"]).succeeds().stdout, &["#compdef envelope", "--source"]);
    let help =
        Run::of(command(&["generate", "--help"]).env("DATABASE_URL", "postgres://me:s3cret@host/db")).succeeds().stdout;
    assert!(help.contains("DATABASE_URL") && !help.contains("s3cret"));
}

#[test]
fn a_missing_sqlite_file_is_not_created() {
    let folder = tempfile::tempdir().unwrap();
    for query in ["", "?mode=rwc"] {
        envelope(&["generate", "--source", &format!("sqlite://{}/none.db{query}", folder.path().display())])
            .fails(&["none.db", "does not exist"]);
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

async fn an_unreachable_server_and_a_wrong_login_give_one_line_without_the_password(t: TestDb) {
    let (scheme, rest) = t.url.split_once("://").unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for address in [&format!("127.0.0.1:{port}/none"), rest.rsplit('@').next().unwrap()] {
        let run = envelope(&["diagram", "--source", &format!("{scheme}://nobody_here:s3cret@{address}")])
            .fails(&["Cannot open"]);
        assert!(!run.stderr.contains("s3cret"), "{}", run.stderr);
    }
}

async fn tables_are_included_and_excluded(t: TestDb) {
    t.execute(TABLES).await;
    let all = Run::of(command(&["generate"]).env("DATABASE_URL", &t.url)).succeeds();
    assert_has(&all.stdout, &["model![Author, Book]", "pub author: Ref<Author>", "pub books: Many<Book>"]);
    assert_has(&all.stderr, &["warning: `book \"cover` is left out: it has no primary key", "envelope-orm = "]);
    for choice in [["--include", "b*"], ["--exclude", "author"]] {
        let some = envelope(&["generate", "--source", &t.url, choice[0], choice[1]]).succeeds();
        assert_has(&some.stdout, &["model![Book]", "pub author_id: i"]);
    }
}

async fn a_diagram_shows_tables_and_references(t: TestDb) {
    t.execute(TABLES).await;
    let diagram = envelope(&["diagram", "--source", &t.url]).succeeds().stdout;
    assert!(diagram.starts_with("erDiagram\n    \"author\" {\n"));
    assert_has(
        &diagram,
        &[
            " id PK\n",
            "(9) pen_name UK \"pen name\"\n",
            r#""author" ||--o{ "book" : "author_id""#,
            r#""book" |o--o| "book ”cover""#,
        ],
    );
}

async fn a_failure_leaves_the_output_file_as_it_was(t: TestDb) {
    t.execute(TABLES).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("entities.rs");
    std::fs::write(&file, "old").unwrap();
    let arguments = ["generate", "--source", &t.url, "--output", file.to_str().unwrap(), "--include", "boook"];
    envelope(&arguments).fails(&["no table `boook`", "Did you mean `book`?"]);
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "old");
    assert_eq!(envelope(&arguments[..5]).succeeds().stdout, "");
    assert!(std::fs::read_to_string(&file).unwrap().contains("pub fn model()"));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

async fn the_source_file_is_no_output(t: TestDb) {
    t.execute(TABLES).await;
    for command in [&["generate"][..], &["subset", "--subject", "author"]] {
        let file = t.url.trim_start_matches("sqlite://");
        envelope(&[command, &["--source", &t.url, "--output", file]].concat()).fails(&["is the source database"]);
    }
}

async fn an_inherited_table_is_a_warning(t: TestDb) {
    t.execute("CREATE TABLE base (id int PRIMARY KEY); CREATE TABLE kid (PRIMARY KEY (id)) INHERITS (base)").await;
    assert_has(&envelope(&["generate", "--source", &t.url]).succeeds().stderr, &["`base` also reads and writes"]);
}
