//! Each module of the library uses only those of its own layer and of the layers before it.

use std::path::Path;

const LAYERS: [&[&str]; 12] = [
    &["error", "value"],
    &["model"],
    &["query", "graph"],
    &["track"],
    &["plan"],
    &["sql"],
    &["driver"],
    &["session"],
    &["load"],
    &["flush", "detached"],
    &["schema", "subset"],
    &["unit_of_work", "database", "private", "lib"],
];

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|modules| modules.contains(&module))
}

fn check(path: &Path, own: usize, faults: &mut Vec<String>) {
    if path.is_dir() {
        return path.read_dir().unwrap().for_each(|entry| check(&entry.unwrap().path(), own, faults));
    }
    for line in std::fs::read_to_string(path).unwrap().lines().filter(|line| !line.trim_start().starts_with("//")) {
        let names = line
            .split("crate::")
            .skip(1)
            .filter_map(|rest| rest.split(|next: char| !next.is_alphanumeric() && next != '_').next());
        if names.filter_map(layer).any(|used| used > own) {
            faults.push(format!("{}: {line}", path.display()));
        }
    }
}

#[test]
fn no_module_uses_a_later_layer() {
    let mut faults = Vec::new();
    for entry in Path::new("../persistence/src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        check(&path, layer(module).unwrap_or_else(|| panic!("`{module}` is in no layer")), &mut faults);
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// The lines of code in a module's files that have one of `words`.
fn lines_with(module: &str, words: &[&str]) -> Vec<String> {
    let mut open = vec![Path::new("../persistence/src").join(module), format!("../persistence/src/{module}.rs").into()];
    let mut found = Vec::new();
    while let Some(path) = open.pop() {
        if path.is_dir() {
            open.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let faulty = code.filter(|line| words.iter().any(|word| line.contains(word)));
        found.extend(faulty.map(|line| format!("{}: {line}", path.display())));
    }
    found
}

const ENGINE_CHECKS: [&str; 4] = ["Engine::", ".is_mysql()", ".spec()", "dialect"];
const SQL: [&str; 10] =
    ["SELECT", "INSERT", "UPDATE", "DELETE", "BEGIN", "\"COMMIT", "ROLLBACK", "SAVEPOINT", "Sql::", "WHERE"];

#[test]
fn the_public_face_has_no_engine_check_and_no_sql() {
    for module in ["unit_of_work", "database"] {
        assert_eq!(lines_with(module, &[ENGINE_CHECKS.as_slice(), &SQL].concat()), [""; 0]);
    }
    assert!(!lines_with("sql", &ENGINE_CHECKS).is_empty() && !lines_with("sql", &SQL).is_empty());
}

#[test]
fn reads_and_sessions_ask_for_capabilities() {
    for module in ["track", "session", "load", "detached"] {
        assert_eq!(lines_with(module, &ENGINE_CHECKS[..2]), [""; 0]);
    }
}
