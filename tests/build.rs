//! Turns the environment into `cfg`s, so that a test whose server or data is missing shows as ignored.

fn main() {
    let settings = [
        ("ENVELOPE_TEST_POSTGRES_URL", "postgres"),
        ("ENVELOPE_TEST_MYSQL_URL", "mysql"),
        ("ENVELOPE_SAMPLES", "samples"),
    ];
    for (variable, name) in settings {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({name})");
        if std::env::var_os(variable).is_some_and(|value| !value.is_empty()) {
            println!("cargo::rustc-cfg={name}");
        }
    }
}
