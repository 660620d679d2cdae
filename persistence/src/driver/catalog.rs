//! Asks the database what the mapped columns really are.
//!
//! A field says what Rust holds. Binding, rounding and guards depend on what the column holds, which in an existing
//! table may be a `smallint`, a `char(3)` or an enum.

use super::Connection;
use crate::error::Result;
use crate::model::{Column, Row, Schema, TableId};
use crate::sql::{Dialect, Engine};
use crate::value::{ColumnType, Storage};

#[derive(Debug)]
pub(crate) struct Catalog {
    pub(crate) dialect: Dialect,
    /// The model's schema, with the storage and nullability of each column that exists.
    pub(crate) schema: Schema,
    pub(crate) missing: Vec<TableId>,
}

impl Catalog {
    pub(crate) async fn read(connection: &mut Connection, model: &Schema) -> Result<Self> {
        let missing = (0..model.tables.len()).collect();
        let mut catalog = Self { dialect: Dialect::new(connection.engine), schema: model.clone(), missing };
        match connection.engine {
            #[cfg(feature = "sqlite")]
            Engine::Sqlite => super::sqlite::catalog::read(connection, &mut catalog).await?,
            #[cfg(feature = "postgres")]
            Engine::Postgres => super::postgres::catalog::read(connection, &mut catalog).await?,
            #[cfg(feature = "mysql")]
            Engine::MySql | Engine::MariaDb => super::mysql::catalog::read(connection, &mut catalog).await?,
            #[cfg(not(all(feature = "sqlite", feature = "postgres", feature = "mysql")))]
            _ => {}
        }
        connection.engine = catalog.dialect.engine;
        Ok(catalog)
    }

    /// Notes that the table has this column. `storage` gets the column's mapping, if there is one.
    pub(super) fn found(
        &mut self,
        table: TableId,
        name: &str,
        nullable: bool,
        storage: impl FnOnce(&Column) -> Storage,
    ) {
        if let Ok(place) = self.missing.binary_search(&table) {
            self.missing.remove(place);
        }
        let same = |column: &Column| match self.dialect.engine {
            Engine::Postgres => column.name == name,
            _ => column.name.eq_ignore_ascii_case(name),
        };
        let table = &mut self.schema.tables[table];
        if let Some(index) = table.columns.iter().position(same) {
            // SQLite reports a key as nullable unless it says otherwise, and so does a view.
            let nullable = nullable
                && (table.columns[index].nullable
                    || !table.primary_key().contains(&index) && table.version != Some(index));
            let column = &mut table.columns[index];
            (column.storage, column.nullable) = (storage(column), nullable);
        }
    }
}

/// Reads the cells of a catalog's row in turn.
pub(super) struct Cells<'a>(pub(super) &'a mut dyn Row, pub(super) usize);

impl Cells<'_> {
    pub(super) fn next<T: ColumnType>(&mut self) -> Result<T> {
        self.1 += 1;
        T::from_value(self.0.get(self.1 - 1)?)
    }
}
