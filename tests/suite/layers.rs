//! Each module of the library uses only those of its own layer and of the layers before it.

use std::path::Path;

const LAYERS: [&[&str]; 10] = [
    &["error", "value"],
    &["model"],
    &["query", "graph"],
    &["detached"],
    &["track"],
    &["plan"],
    &["sql"],
    &["driver"],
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
