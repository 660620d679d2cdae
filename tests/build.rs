//! Turns the environment into `cfg`s, so that a test whose server or data is missing shows as ignored, and gathers the
//! manual's examples to be compiled.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    declare_environment();
    gather_examples()
}

/// Each page becomes a module of its Rust blocks.
fn gather_examples() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../README.md\ncargo::rerun-if-changed=../docs");
    let mut pages: Vec<PathBuf> = fs::read_dir("../docs")?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    pages.push("../README.md".into());
    let mut modules = String::new();
    for page in pages {
        let name = page.file_stem().unwrap_or_default().to_string_lossy().to_lowercase().replace('-', "_");
        let text = fs::read_to_string(&page)?;
        let blocks: String = text.split("```rust").skip(1).filter_map(|block| block.split("```").next()).collect();
        modules += &format!("pub mod {name} {{ use super::*; {blocks} }}\n");
    }
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("manual.rs"), modules)
}

fn declare_environment() {
    println!("cargo::rustc-check-cfg=cfg(feature, values(\"peers\"))");
    let settings = [
        ("ENVELOPE_TEST_POSTGRES_URL", "postgres"),
        ("ENVELOPE_TEST_MARIADB_URL", "mariadb"),
        ("ENVELOPE_TEST_MYSQL_URL", "mysql"),
        ("ENVELOPE_TEST_PGBOUNCER", "pgbouncer"),
        ("ENVELOPE_SAMPLES", "samples"),
    ];
    for (variable, name) in settings {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({name})");
        if env::var_os(variable).is_some_and(|value| !value.is_empty()) {
            println!("cargo::rustc-cfg={name}");
        }
    }
}
