//! MariaDB, as far as it differs from MySQL.

use super::{Spec, mysql};

pub(super) const SPEC: Spec = Spec {
    name: "MariaDB",
    system_name: "mariadb",
    oldest_version: &[10, 6],
    exclusive_lock: " FOR UPDATE",
    shared_lock: " LOCK IN SHARE MODE",
    // Its JSON is text.
    document: ("", ""),
    #[cfg(feature = "subset")]
    nearest_collation: |name| match name.contains("_0900_") {
        true if name.ends_with("_ai_ci") => "utf8mb4_unicode_520_nopad_ci",
        true => "utf8mb4_nopad_bin",
        false => name,
    },
    // It ends a long recursion without an error, and the next statement goes on from there.
    unbounded_recursion: "",
    returns_from_insert: true,
    times_out_writes: true,
    ..mysql::SPEC
};
