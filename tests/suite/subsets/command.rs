//! `envelope subset` as a shell sees it.

use std::fs;

use super::*;
use crate::support::program::{command, envelope};

on_every_engine!(
    a_script_is_written_and_summed_up,
    days_and_paths_are_printed,
    a_rules_file_reads_the_same_however_it_was_saved,
    a_mistake_leaves_no_file
);
#[cfg(unix)]
on_servers!(an_interrupted_run_leaves_no_file);

const RULES: &str = r#"follow = "owned"

[[subject]]
table = "customer"
where = """
id = 1"""

[[association]]
name = "audit.customer_id"
follow = "off"

[[association]]
name = "purchase.customer_id"
where = "placed = 2026"

[[reference]]
from = "note.mail"
to = "customer.mail"

[[mask]]
column = "customer.mail"
with = "hash"

[[mask]]
column = "purchase.placed"
with = "constant"
value = 1999
"#;

fn subset(t: &TestDb, arguments: &[&str]) -> Run {
    envelope(&[&["subset", "--source", &t.url], arguments].concat())
}

async fn a_script_is_written_and_summed_up(t: TestDb) {
    shop(&t).await;
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let subjects = [
        "--subject",
        "purchase",
        "--limit",
        "1",
        "--subject",
        "note",
        "--where",
        "id = 2",
        "--subject",
        "audit",
        "--where",
        "id = 9",
        "--follow",
        "parents",
    ];
    let run = subset(&t, &[&subjects[..], &["--output", &path("out.sql")]].concat()).succeeds();
    let summary = "warning: no row matches the subject `audit` where id = 9\n1  customer\n1  note\n1  product\n1  purchase\n1  region\n5  rows in all\n";
    assert_eq!((run.stdout.as_str(), run.stderr.as_str()), ("", summary));
    TestDb::with(t.engine, async |copy| {
        copy.execute(SHOP).await;
        load(&copy, &fs::read_to_string(path("out.sql")).unwrap()).await;
        assert_eq!(copy.rows("SELECT purchase.id, note.id FROM purchase, note").await, ["1|2"]);
    })
    .await;
    subset(&t, &[&subjects[..], &["--output", &path("out.jsonl")]].concat()).succeeds();
    assert_eq!(
        fs::read_to_string(path("out.jsonl")).unwrap().lines().filter(|line| line.starts_with("{\"table\":")).count(),
        5
    );
    let target = format!("sqlite://{}", path("new.db"));
    subset(&t, &["--subject", "customer", "--target", &target]).fails(&["--create-schema"]);
    subset(&t, &["--subject", "customer", "--target", &target, "--create-schema"]).succeeds();
    assert_has(
        &envelope(&["subset", "--source", &target, "--subject", "purchase", "--dry-run"]).succeeds().stderr,
        &[" 4  purchase"],
    );
    assert_has(
        &subset(&t, &["--subject", "note", "--format", "delete", "--output", "-"]).succeeds().stdout,
        &["DELETE FROM"],
    );
}

async fn days_and_paths_are_printed(t: TestDb) {
    shop(&t).await;
    let days = "day  progression set    entities                 dependencies\n\
                1    purchase           purchase 4\n\
                2    customer, product  + customer 3, product 3  + purchase 4 -> customer 3, purchase 4 -> product 3\n\
                3                       no change                no change\n";
    assert_eq!(subset(&t, &["--subject", "purchase", "--where", "id = 4", "--dry-run"]).succeeds().stdout, days);
    let why = |condition: &str| subset(&t, &["--subject", "audit", "--limit", "1", "--why", "region", condition]);
    assert_has(&why("id = 1").succeeds().stdout, &["audit 1 is a subject\nit references customer 1", "region 1"]);
    why("id = 2").fails(&["No row of `region` where id = 2"]);
}

async fn a_rules_file_reads_the_same_however_it_was_saved(t: TestDb) {
    shop(&t).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let run = |content: &[u8]| {
        fs::write(&file, content).unwrap();
        let arguments = [
            "subset",
            "--source",
            &t.url,
            "--rules",
            file.path().to_str().unwrap(),
            "--format",
            "jsonl",
            "--output",
            "-",
        ];
        Run::of(command(&arguments).env("ENVELOPE_MASK_KEY", "k"))
    };
    let plain = run(RULES.as_bytes()).succeeds();
    assert_eq!(plain.stderr, "1  customer\n1  note\n1  product\n1  purchase\n1  region\n5  rows in all\n");
    assert!(plain.stdout.contains("\"placed\":1999") && !plain.stdout.contains("ann@"));
    let windows = format!("\u{feff}{}", RULES.replace('\n', "\r\n"));
    for content in [windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()] {
        assert_eq!(run(&content).succeeds().stdout, plain.stdout);
    }
    let mistakes = [
        ("[[mask]]", "[[masks]]", "`masks`"),
        ("\"off\"", "\"of\"", "Line 10"),
        ("value = 1999", "", "needs a `value`"),
        ("to = ", "to ", "Line 18"),
    ];
    for (right, wrong, message) in mistakes {
        run(RULES.replace(right, wrong).as_bytes()).fails(&[message]);
    }
}

async fn a_mistake_leaves_no_file(t: TestDb) {
    shop(&t).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("out").to_str().unwrap().to_owned();
    subset(&t, &["--subject", "custmer", "--output", &file]).fails(&["`custmer`"]);
    subset(&t, &["--subject", "customer", "--where", "idd = 1", "--output", &file]).fails(&["idd"]);
    subset(&t, &["--subject", "customer", "--where", "id = 1", "--where", "id = 2", "--output", &file])
        .fails(&["more than one --where"]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[cfg(unix)]
async fn an_interrupted_run_leaves_no_file(t: TestDb) {
    shop(&t).await;
    let (folder, slow) = (tempfile::tempdir().unwrap(), t.pick("", "pg_sleep(1) IS NULL", "sleep(1) = 1"));
    let arguments = ["subset", "--source", &t.url, "--subject", "customer", "--where", slow, "--output", "out.sql"];
    let child = command(&arguments).current_dir(&folder).stderr(std::process::Stdio::piped()).spawn().unwrap();
    while folder.path().read_dir().unwrap().count() == 0 {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    Run::of(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())])).succeeds();
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(130));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
