//! Creates the tables of a model.

mod ddl;

use crate::driver::{Catalog, Connection};
use crate::error::Result;

/// Creates the tables that the catalog lacks. PostgreSQL and SQLite create all or none; MySQL commits each by itself.
pub(crate) async fn create(connection: &mut Connection, catalog: &Catalog) -> Result<()> {
    connection.begin(catalog.dialect.engine.begin()).await?;
    for (table, statement) in ddl::statements(&catalog.dialect, &catalog.stored, &catalog.missing) {
        let label = &catalog.stored.tables[table].label;
        connection
            .control(&statement)
            .await
            .map_err(|error| error.context(format!("Cannot create the table of {label}")))?;
    }
    connection.end("COMMIT").await
}
