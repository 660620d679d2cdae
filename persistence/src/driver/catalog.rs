//! Asks the database what the mapped columns really are.
//!
//! A field says what Rust holds. Binding, rounding and guards depend on what the column holds, which in an existing
//! table may be a `smallint`, a `char(3)` or an enum.

use super::{Connection, spellings};
use crate::error::Result;
use crate::model::{Column, Mapping, Row, Schema, Table, TableId};
use crate::sql::{Dialect, Engine, Sql};
use crate::value::{ColumnType, Storage};

#[derive(Debug)]
pub(crate) struct Catalog {
    pub(crate) dialect: Dialect,
    /// The model's schema, with the storage and nullability of each column that exists.
    pub(crate) schema: Schema,
    /// The same for the tables that the database has, and those of them that it lacks.
    pub(crate) stored: Schema,
    pub(crate) missing: Vec<TableId>,
    /// The session's time zone, if some column depends on it.
    pub(crate) time_zone: Option<String>,
}

impl Catalog {
    pub(crate) async fn read(connection: &mut Connection, mapping: &Mapping) -> Result<Self> {
        let (schema, dialect) = (mapping.schema.clone(), Dialect::new(connection.engine));
        let missing = mapping.stored.tables.keys().filter(|&table| !mapping.stored.tables[table].placeholder);
        let mut catalog =
            Self { dialect, schema, stored: mapping.stored.clone(), missing: missing.collect(), time_zone: None };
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
        if catalog.stored.tables.iter().flat_map(|table| &table.columns).any(|column| column.storage.follows_time_zone)
        {
            catalog.time_zone = Some(connection.pool_time_zone().await?);
        }
        catalog.dialect.short_cuts = !mapping.avoids_short_cuts;
        mapping.schema.tables.keys().for_each(|table| catalog.describe(mapping, table));
        Ok(catalog)
    }

    /// Gives a table of the model what is known of the stored ones behind it.
    fn describe(&mut self, mapping: &Mapping, id: TableId) {
        let (table, stored) = (&mut self.schema.tables[id], &self.stored.tables);
        let Some(spread) = mapping.entities.get(id.entity()).and_then(|map| map.spread.as_ref()) else {
            let (foreign_keys, referenced_by) = (table.foreign_keys.clone(), table.referenced_by.clone());
            return *table = Table { foreign_keys, referenced_by, ..stored[id].clone() };
        };
        let mut is_described = vec![false; table.columns.len()];
        for part in spread.parts.iter().rev() {
            for (&column, held) in part.columns.iter().zip(&stored[part.table].columns).filter(|(_, held)| held.found) {
                let was_described = std::mem::replace(&mut is_described[column], true);
                let column = &mut table.columns[column];
                let earlier = std::mem::replace(&mut column.storage, held.storage.clone());
                spellings::unite(&mut column.storage, was_described.then_some(earlier));
                column.nullable |= held.nullable;
            }
        }
    }

    /// Whether every column takes the same values in both.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.stored.tables.iter().zip(&other.stored.tables).all(|(one, other)| {
            one.lacks_transactions == other.lacks_transactions
                && one.columns.iter().zip(&other.columns).all(|(one, other)| one.storage == other.storage)
        })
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
        let table = &mut self.stored.tables[table];
        if let Some(index) = table.columns.iter().position(same) {
            // SQLite reports a key as nullable unless it says otherwise, and so does a view.
            let nullable = nullable
                && (table.columns[index].nullable
                    || !table.primary_key().contains(&index) && table.version != Some(index));
            let column = &mut table.columns[index];
            (column.storage, column.nullable, column.found) = (storage(column), nullable, true);
        }
    }
}

impl Connection {
    /// The views of one of MySQL's databases that read any of these tables of it, directly or through other views.
    pub(crate) async fn views_over(&mut self, schema: Option<&str>, mut tables: Vec<String>) -> Result<Vec<String>> {
        if tables.is_empty() {
            return Ok(tables);
        }
        let mut sql = Sql::new(self.engine);
        sql.push("SELECT TABLE_NAME, VIEW_DEFINITION FROM information_schema.VIEWS WHERE TABLE_SCHEMA = ");
        let statement =
            if let Some(schema) = schema { sql.string(schema) } else { sql.push("DATABASE()") }.finish(None);
        let (_, mut views): (_, Vec<(String, String)>) =
            self.collect(statement, |row| Ok((Cells(row, 0).next()?, Cells(row, 1).next()?))).await?;
        let mut found = Vec::new();
        while let Some(table) = tables.pop() {
            let mention = format!(".{}", self.engine.quote(&table));
            for (name, _) in views.extract_if(.., |(_, definition)| definition.contains(&mention)) {
                tables.push(name.clone());
                found.push(name);
            }
        }
        Ok(found)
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
