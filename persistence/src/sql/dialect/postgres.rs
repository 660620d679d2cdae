//! PostgreSQL.

use super::{EffectLookup, Engine, Spec};
use crate::plan::Capabilities;
use crate::sql::{Parameter, Sql};
use crate::value::{SqlType, Value};

pub(super) const SPEC: Spec = Spec {
    name: "PostgreSQL",
    system_name: "postgresql",
    oldest_version: &[12],
    planning: Capabilities { defers_declared: true, fuses: true, draws_keys: true, ..Capabilities::NONE },
    quote: "\"",
    begin: |level, read_only| {
        format!("BEGIN{}{}", level.unwrap_or_default(), if read_only { " READ ONLY" } else { "" })
    },
    defer_checks: "SET CONSTRAINTS ALL DEFERRED",
    exclusive_lock: " FOR UPDATE OF t",
    shared_lock: " FOR SHARE OF t",
    locks_in_plan_order: true,
    list_join: " JOIN ",
    null_safe_equals: " IS NOT DISTINCT FROM ",
    compared_exactly: |ty| match ty {
        SqlType::Json => ("(", ")::jsonb"),
        SqlType::Text => ("(", ")::text COLLATE \"C\""),
        _ => ("", ""),
    },
    decimal_type: |_| None,
    document: ("", ""),
    canonical: |_| "lower(replace({}, '-', ''))",
    uuid_as_text: |ty| if ty == SqlType::Bytes { ("encode(", ", 'hex')") } else { ("", "::text") },
    common_spellings: None,
    #[cfg(feature = "subset")]
    nearest_collation: |name| name,
    unbounded_recursion: "",
    deletes_ranges: true,
    is_server: true,
    late_interrupt: None,
    returns_from_insert: true,
    returns_from_update: true,
    errors_end_transactions: true,
    times_out_writes: true,
    effects: Some(EffectLookup { functions: &[], statement: effects }),
};

/// Only a volatile function acts by itself. Another one, an operator, a domain, a cast, a view or a policy may call one.
/// A function of a whole row can be called as if it were a column.
const EFFECTS: &str = r"
    SELECT lower(proname), provolatile = 'v' OR prokind = 'a' AND pronamespace <> 'pg_catalog'::regnamespace,
           CASE WHEN prokind = 'f' AND pronamespace <> 'pg_catalog'::regnamespace THEN pg_get_functiondef(oid) END
      FROM pg_proc, given
     WHERE (lower(proname) = ANY(called)
            OR lower(proname) = ANY(others) AND (SELECT typtype FROM pg_type WHERE oid = proargtypes[0]) = 'c')
       AND (pronamespace <> 'pg_catalog'::regnamespace OR provolatile = 'v'
            AND proname !~ '^(random.*|gen_random_uuid|uuidv.|clock_timestamp|timeofday|pg_sleep.*|pg_.*_size|pg_is_in_recovery)$')
    UNION ALL
    SELECT oprname::text, FALSE, oprcode::text || '()'
      FROM pg_operator JOIN pg_proc AS p ON p.oid = oprcode, given
     WHERE oprname = ANY(others) AND provolatile = 'v'
    UNION ALL
    SELECT lower(typname), FALSE, pg_get_constraintdef(c.oid)
      FROM pg_constraint AS c JOIN pg_type AS t ON t.oid = contypid, given
     WHERE lower(typname) = ANY(called || others)
    UNION ALL
    SELECT lower(typname), TRUE, NULL
      FROM pg_cast JOIN pg_type AS t ON t.oid = casttarget JOIN pg_proc AS p ON p.oid = castfunc, given
     WHERE lower(typname) = ANY(called || others) AND provolatile = 'v'
    UNION ALL
    SELECT lower(relname), FALSE, pg_get_viewdef(oid)
      FROM pg_class, given
     WHERE relkind = 'v' AND lower(relname) = ANY(called || others) AND relnamespace <> 'pg_catalog'::regnamespace
    UNION ALL
    SELECT lower(relname), FALSE, pg_get_expr(polqual, polrelid)
      FROM pg_policy JOIN pg_class AS c ON c.oid = polrelid, given
     WHERE lower(relname) = ANY(called || others)";

fn effects(called: &[String], others: &[String]) -> Sql {
    let array = |names: &[String]| Parameter::Array(names.iter().cloned().map(Value::Text).collect(), SqlType::Text);
    let mut sql = Sql::new(Engine::Postgres);
    sql.push("WITH given(called, others) AS (SELECT ").parameter(array(called));
    sql.push(", ").parameter(array(others)).push(")").push(EFFECTS);
    sql
}
