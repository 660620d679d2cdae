//! SQLite. Its transactions are always serializable, and one writer locks the whole database.

use super::Spec;
use crate::plan::Capabilities;
use crate::value::{SpellingKind, SqlType};

pub(super) const SPEC: Spec = Spec {
    name: "SQLite",
    system_name: "sqlite",
    oldest_version: &[3, 41],
    planning: Capabilities {
        defers_any: true,
        draws_keys: true,
        ordered_batches: true,
        cascade_depth: 999,
        ..Capabilities::NONE
    },
    quote: "\"",
    // SQLite cannot wait for the write lock once a transaction has read, so a writer takes it at the start.
    begin: |_, read_only| if read_only { "BEGIN" } else { "BEGIN IMMEDIATE" }.to_owned(),
    defer_checks: "PRAGMA defer_foreign_keys = ON",
    exclusive_lock: "",
    shared_lock: "",
    locks_in_plan_order: false,
    list_join: " CROSS JOIN ",
    null_safe_equals: " IS ",
    compared_exactly: |ty| if matches!(ty, SqlType::Text | SqlType::Json) { ("", " COLLATE BINARY") } else { ("", "") },
    decimal_type: |_| Some("NUMERIC".to_owned()),
    document: ("", ""),
    canonical,
    uuid_as_text: |_| ("", ""),
    common_spellings: Some(common_spellings),
    #[cfg(feature = "subset")]
    nearest_collation: |name| name,
    unbounded_recursion: "",
    deletes_ranges: true,
    is_server: false,
    // An adopted pool may have a progress handler, which SQLite calls once more after it has committed.
    late_interrupt: Some("9"),
    returns_from_insert: true,
    returns_from_update: true,
    errors_end_transactions: false,
    times_out_writes: false,
    effects: None,
};

/// The driver registers these collations on each connection.
fn canonical(kind: SpellingKind) -> &'static str {
    macro_rules! as_text {
        ($collation:literal) => {
            concat!(
                "CASE typeof({}) WHEN 'integer' THEN datetime({}, 'unixepoch') ",
                "WHEN 'real' THEN strftime('%Y-%m-%d %H:%M:%f', {}) ELSE CAST({} AS TEXT) END COLLATE ",
                $collation
            )
        };
    }
    match kind {
        SpellingKind::Uuid => "lower(iif(typeof({}) = 'blob' AND length({}) = 16, hex({}), replace({}, '-', '')))",
        SpellingKind::Date => as_text!("envelope_date"),
        SpellingKind::Instant => as_text!("envelope_instant"),
        SpellingKind::Time => "CAST({} AS TEXT) COLLATE envelope_time",
        SpellingKind::Decimal => "CAST({} AS TEXT) COLLATE envelope_decimal",
        SpellingKind::Bool => "({} IN (1, '1', 't', 'true', 'TRUE'))",
        SpellingKind::Text => "CAST(iif(typeof({}) = 'real' AND {} = CAST({} AS INT), CAST({} AS INT), {}) AS TEXT)",
    }
}

fn common_spellings(kind: SpellingKind) -> String {
    let starts_with = |prefix: &str| format!("{{}} >= {prefix} AND {{}} < {prefix} || '~'");
    match kind {
        SpellingKind::Uuid => {
            let parts = "{v}, substr({v}, 9), substr({v}, 13), substr({v}, 17), substr({v}, 21)";
            let dashed = format!("format('%.8s-%.4s-%.4s-%.4s-%s', {parts})");
            format!("{{}} IN (unhex({{v}}), {{v}}, upper({{v}}), {dashed}, upper({dashed}))")
        }
        SpellingKind::Date => starts_with("substr({v}, 1, 10)"),
        SpellingKind::Instant => {
            let with_space = starts_with("replace(substr({v}, 1, 19), 'T', ' ')");
            let with_t = starts_with("replace(substr({v}, 1, 19), ' ', 'T')");
            format!("({with_space} OR {with_t})")
        }
        SpellingKind::Time => starts_with("substr({v}, 1, 8)"),
        SpellingKind::Decimal => {
            let short = "iif(instr({v}, '.'), rtrim(rtrim({v}, '0'), '.'), {v})";
            format!("{{}} >= {short} AND {{}} < {short} || iif(instr({short}, '.'), '1', '.1')")
        }
        SpellingKind::Bool => {
            "{} IN ({v}, {v} || '', iif({v}, 't', 'f'), iif({v}, 'true', 'false'), iif({v}, 'TRUE', 'FALSE'))"
                .to_owned()
        }
        SpellingKind::Text => "{} IN ({v}, CAST({v} AS NUMERIC))".to_owned(),
    }
}
