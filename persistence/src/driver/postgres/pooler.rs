//! Finds out whether a pooler stands before the server, and what it does with prepared statements.
//!
//! sqlx prepares a statement and runs it in two exchanges. Between them, a pooler in transaction mode may lend the session to
//! another client, whose unnamed statement then takes the place of ours. So behind a pooler, only a named statement that the
//! pooler keeps track of may run outside a transaction.

use sqlx::{Connection as _, Executor, PgConnection, Row};

use crate::driver::errors;
use crate::driver::link::Route;
use crate::error::{ErrorKind, Result};

/// sqlx sets this parameter when it connects. A pooler opens its sessions without it.
pub(super) const IS_DIRECT: &str =
    "EXISTS (SELECT 1 FROM pg_settings WHERE name = 'extra_float_digits' AND source = 'client')";

/// A pooler that keeps track of statements gives them names of its own.
const IS_RENAMED: &str = "SELECT name NOT LIKE 'sqlx%' AS envelope_is_renamed FROM pg_prepared_statements \
                          WHERE statement LIKE '%envelope_is_renamed%' ORDER BY 1";

/// PostgreSQL's code for a statement whose name is taken.
const NAME_IS_TAKEN: &str = "42P05";

pub(super) async fn examine(connection: &mut PgConnection) -> Result<Route> {
    connection.execute(sqlx::raw_sql("BEGIN")).await.map_err(|error| {
        let advice = "Envelope needs transactions. Set the pooler's `pool_mode` to `transaction` or `session`.";
        let error = errors::of_sqlx(error);
        if error.code().is_some() { error.into_kind(ErrorKind::Configuration).advice(advice) } else { error }
    })?;
    let keeps_statements = match connection.fetch_all(sqlx::query(IS_RENAMED)).await.map_err(errors::of_sqlx) {
        Ok(rows) => rows.first().is_some_and(|row| row.try_get(0).is_ok_and(|is_renamed: bool| is_renamed)),
        Err(error) if error.code() == Some(NAME_IS_TAKEN) => false,
        Err(error) => return Err(error),
    };
    // The session must not keep the statement when it goes to another client.
    connection.clear_cached_statements().await.map_err(errors::of_sqlx)?;
    connection.execute(sqlx::raw_sql("ROLLBACK")).await.map_err(errors::of_sqlx)?;
    Ok(Route::Pooled { keeps_statements })
}
