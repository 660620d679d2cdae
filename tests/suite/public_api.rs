//! The listing of the public API changes only on purpose.

#[test]
#[ignore = "it needs rustdoc's JSON; `.ci/api` makes that and runs it"]
fn the_listing_is_current() {
    let json = std::env::var("ENVELOPE_RUSTDOC_JSON").unwrap();
    let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build().unwrap();
    // The compiler's own markers are no part of a promise. Two macros of the prelude share their names with private modules.
    let hidden = [
        "Freeze",
        "UnsafeUnpin",
        "StructuralPartialEq",
        "prelude::model::",
        "prelude::graph::",
        "mod envelope_orm::prelude::",
        "RawRef",
        "RawHandle",
    ];
    let lines = api.items().map(ToString::to_string).filter(|line| hidden.iter().all(|word| !line.contains(word)));
    let lines = lines.collect::<std::collections::BTreeSet<_>>().into_iter();
    let (current, path) = (lines.map(|line| line + "\n").collect::<String>(), "../persistence/public-api.txt");
    if std::env::var_os("ENVELOPE_ACCEPT_API").is_some() {
        std::fs::write(path, &current).unwrap();
    }
    let listed = std::fs::read_to_string(path).unwrap();
    let missing = |from: &str, of: &str| {
        of.lines().filter(|line| from.lines().all(|other| other != *line)).collect::<Vec<_>>().join("\n")
    };
    assert!(
        listed == current,
        "Removed, which breaks programs:\n{}\n\nAdded:\n{}\n\nTo accept this, run `.ci/api accept`.",
        missing(&current, &listed),
        missing(&listed, &current)
    );
}
