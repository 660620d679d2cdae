//! The structure of a database: inspecting it, comparing it with a model, and migrating it.
//!
//! Start from [`Database::inspect`](crate::Database::inspect), [`check_schema`](crate::Database::check_schema) or
//! [`plan_migration`](crate::Database::plan_migration).

mod adopt;
mod check;
mod compare;
pub(crate) mod ddl;
mod definition;
#[cfg(feature = "generate")]
mod diagram;
mod form;
#[cfg(feature = "generate")]
mod generate;
mod inspect;
mod inspection;
mod migration;
#[cfg(feature = "generate")]
mod selection;

#[cfg(feature = "generate")]
pub use generate::{Dates, GenerateOptions, Generated};
pub use inspection::{Action, Column, Domain, Enum, ForeignKey, Identity, Index, Inspection, Name, Table, TableKind};
pub use migration::{Migration, MigrationOptions};

pub(crate) use adopt::adopt;
pub(crate) use check::differences;
pub(crate) use compare::{Comparison, inspect_for};
pub(crate) use form::Form;
pub(crate) use inspect::inspect;
#[cfg(feature = "subset")]
pub(crate) use inspection::only;
pub(crate) use inspection::{choose, same_columns};
pub(crate) use migration::plan_migration;

use crate::driver::{Catalog, Connection};
use crate::error::Result;

/// Creates the tables that the catalog lacks. PostgreSQL and SQLite create all or none; MySQL commits each by itself.
pub(crate) async fn create(connection: &mut Connection, catalog: &Catalog) -> Result<()> {
    connection.begin(&catalog.dialect.engine.begin()).await?;
    for (table, statement) in ddl::statements(&catalog.dialect, &catalog.stored, &catalog.missing).concat() {
        let label = &catalog.stored.tables[table].label;
        connection
            .control(&statement)
            .await
            .map_err(|error| error.context(format!("Cannot create the table of {label}")))?;
    }
    connection.end("COMMIT").await
}
