//! MySQL.

use super::{EffectLookup, Engine, Spec};
use crate::plan::Capabilities;
use crate::sql::Sql;
use crate::value::SqlType;

pub(super) const SPEC: Spec = Spec {
    name: "MySQL",
    system_name: "mysql",
    oldest_version: &[8, 0, 21],
    planning: Capabilities { checks_self_reference: true, cascade_depth: 14, ..Capabilities::NONE },
    quote: "`",
    begin,
    defer_checks: "",
    // Without `OF`, the lock would also name a `JSON_TABLE`, which MySQL refuses.
    exclusive_lock: " FOR UPDATE OF t",
    shared_lock: " FOR SHARE OF t",
    locks_in_plan_order: false,
    list_join: " STRAIGHT_JOIN ",
    null_safe_equals: " <=> ",
    compared_exactly: |ty| match ty {
        SqlType::Text => ("CAST(CONVERT(", " USING utf8mb4) AS BINARY)"),
        _ => ("", ""),
    },
    decimal_type: |whole_digits| Some(format!("DECIMAL(65, {})", (65 - whole_digits).clamp(0, 30))),
    document: ("CAST(", " AS JSON)"),
    canonical: |_| "lower(replace({}, '-', ''))",
    uuid_as_text: |ty| if ty == SqlType::Bytes { ("hex(", ")") } else { ("", "") },
    common_spellings: None,
    #[cfg(feature = "subset")]
    nearest_collation: |name| match name.contains("nopad") || name.contains("uca1400") {
        true if name.ends_with("_ci") => "utf8mb4_0900_as_ci",
        true => "utf8mb4_0900_bin",
        false => name,
    },
    unbounded_recursion: "/*+ SET_VAR(cte_max_recursion_depth = 4294967295) */ ",
    // InnoDB would also lock the gaps in a range, and the row after it.
    deletes_ranges: false,
    is_server: true,
    late_interrupt: None,
    returns_from_insert: false,
    returns_from_update: false,
    errors_end_transactions: false,
    // `max_execution_time` applies to `SELECT` alone.
    times_out_writes: false,
    effects: Some(EffectLookup {
        functions: &["get_lock", "release_lock", "release_all_locks", "nextval", "setval", "last_insert_id"],
        statement: effects,
    }),
};

fn begin(level: Option<&str>, read_only: bool) -> String {
    let access = if read_only { " READ ONLY" } else { "" };
    match level {
        Some(level) => format!("SET TRANSACTION{level}; START TRANSACTION{access}"),
        None if read_only => format!("START TRANSACTION{access}"),
        None => "BEGIN".to_owned(),
    }
}

/// The server does not check what a stored function declares about itself, so any of them may act. So may a view whose
/// definition this user cannot see. Other databases are searched only if they are named, since that is slow.
fn effects(called: &[String], others: &[String]) -> Sql {
    let list = |names: &[String]| serde_json::json!(names).to_string();
    let all = list(&[called, others].concat());
    let mut sql = Sql::new(Engine::MySql);
    sql.push("SELECT lower(ROUTINE_NAME), TRUE, NULL FROM information_schema.ROUTINES WHERE ROUTINE_TYPE = 'FUNCTION'");
    sql.push(" AND ROUTINE_SCHEMA <> 'sys' AND JSON_CONTAINS(").string(list(called));
    sql.push(
        ", JSON_QUOTE(lower(ROUTINE_NAME))) UNION ALL SELECT lower(TABLE_NAME), VIEW_DEFINITION = '', VIEW_DEFINITION",
    );
    sql.push(" FROM information_schema.VIEWS WHERE (TABLE_SCHEMA = DATABASE() OR JSON_CONTAINS(").string(&all);
    sql.push(", JSON_QUOTE(lower(TABLE_SCHEMA)))) AND JSON_CONTAINS(").string(all);
    sql.push(", JSON_QUOTE(lower(TABLE_NAME)))");
    sql
}
