//! MySQL's columns, from `information_schema`, and the settings of its server.

use std::collections::BTreeSet;

use crate::driver::catalog::Cells;
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::model::Column;
use crate::sql::{Dialect, Engine, Sql, Statement};
use crate::value::{SqlType, Storage};

const SETTINGS: &str = "SELECT VERSION(), @@max_allowed_packet, @@auto_increment_increment, @@character_set_database, \
                        @@autocommit > 0, @@lower_case_table_names > 0";

const COLUMNS: &str = "SELECT TABLE_NAME, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, IS_NULLABLE = 'YES', \
                       coalesce(CHARACTER_MAXIMUM_LENGTH, NUMERIC_PRECISION), coalesce(DATETIME_PRECISION, NUMERIC_SCALE), \
                       CHARACTER_SET_NAME, COLLATION_NAME, EXTRA LIKE '%auto_increment%' \
                       FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ";

/// What a statement's own text and the protocol add to its values.
const HEADROOM: usize = 64 << 10;

struct Found {
    table: String,
    name: String,
    ty: String,
    declared: String,
    nullable: bool,
    length: Option<u32>,
    scale: Option<u32>,
    charset: Option<String>,
    collation: Option<String>,
    counts: bool,
}

pub(in crate::driver) async fn read(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let (_, mut settings) = connection
        .collect(Statement::plain(SETTINGS), |row| {
            let mut cells = Cells(row, 0);
            let engine = if cells.next::<String>()?.contains("MariaDB") { Engine::MariaDb } else { Engine::MySql };
            let packet = cells.next::<u32>()? as usize;
            let batch_bytes = packet.saturating_sub(HEADROOM).max(packet / 2).min(Dialect::new(engine).batch_bytes);
            let dialect = Dialect {
                engine,
                batch_bytes,
                key_step: cells.next()?,
                unicode: cells.next::<String>()? == "utf8mb4",
                atomic_statements: cells.next()?,
            };
            Ok((dialect, cells.next::<bool>()?))
        })
        .await?;
    let Some((dialect, ignores_case)) = settings.pop() else { return Ok(()) };
    catalog.dialect = dialect;

    for schema in catalog.stored.tables.iter().map(|table| table.schema.clone()).collect::<BTreeSet<Option<String>>>() {
        let (columns, checked) =
            (columns(connection, schema.as_deref()).await?, checked_tables(connection, schema.as_deref()).await?);
        for id in 0..catalog.stored.tables.len() {
            let table = &mut catalog.stored.tables[id];
            let name = table.name.clone();
            let is_named = |other: &String| *other == name || ignores_case && other.eq_ignore_ascii_case(&name);
            if table.schema == schema {
                table.unchecked = !checked.iter().any(is_named);
                for found in columns.iter().filter(|found| is_named(&found.table)) {
                    catalog.found(id, &found.name, found.nullable, |column| found.storage(column));
                }
            }
        }
    }
    Ok(())
}

fn in_schema<'s>(sql: &'s mut Sql, schema: Option<&str>) -> &'s mut Sql {
    match schema {
        Some(schema) => sql.string(schema),
        None => sql.push("DATABASE()"),
    }
}

async fn columns(connection: &mut Connection, schema: Option<&str>) -> Result<Vec<Found>> {
    let statement = in_schema(Sql::new(Engine::MySql).push(COLUMNS), schema).finish(None);
    let found = connection.collect(statement, |row| {
        let mut cells = Cells(row, 0);
        Ok(Found {
            table: cells.next()?,
            name: cells.next()?,
            ty: cells.next()?,
            declared: cells.next()?,
            nullable: cells.next()?,
            length: cells.next()?,
            scale: cells.next()?,
            charset: cells.next()?,
            collation: cells.next()?,
            counts: cells.next()?,
        })
    });
    Ok(found.await?.1)
}

async fn checked_tables(connection: &mut Connection, schema: Option<&str>) -> Result<Vec<String>> {
    let mut sql = Sql::new(Engine::MySql);
    sql.push("SELECT TABLE_NAME FROM information_schema.TABLE_CONSTRAINTS WHERE CONSTRAINT_TYPE = 'CHECK' AND TABLE_SCHEMA = ");
    in_schema(&mut sql, schema)
        .push(" UNION SELECT EVENT_OBJECT_TABLE FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ");
    Ok(connection.collect(in_schema(&mut sql, schema).finish(None), |row| Cells(row, 0).next()).await?.1)
}

impl Found {
    fn storage(&self, column: &Column) -> Storage {
        let (ty, largest) = match self.ty.as_str() {
            "bit" => (SqlType::SmallInt, 1),
            "tinyint" => (SqlType::SmallInt, i8::MAX.into()),
            "year" => (SqlType::SmallInt, 2155),
            "smallint" => (SqlType::SmallInt, i16::MAX.into()),
            "mediumint" => (SqlType::Integer, (1 << 23) - 1),
            "int" => (SqlType::Integer, i32::MAX.into()),
            "bigint" if self.declared.contains("unsigned") => (SqlType::UnsignedBigInt, i64::MAX),
            "bigint" => (SqlType::BigInt, i64::MAX),
            "float" => (SqlType::Real, 0),
            "double" => (SqlType::Double, 0),
            "decimal" => (SqlType::Decimal, 0),
            "date" => (SqlType::Date, 0),
            "time" => (SqlType::Time, 0),
            "datetime" | "timestamp" => (SqlType::DateTime, 0),
            name if name.ends_with("blob") || name.ends_with("binary") => (SqlType::Bytes, 0),
            // Geometries, which have no character set.
            _ if column.ty == SqlType::Bytes && self.charset.is_none() => (SqlType::Bytes, 0),
            _ if column.ty == SqlType::Json => (SqlType::Json, 0),
            _ => (SqlType::Text, 0),
        };
        let quote = |name: &String| Engine::MySql.quote(name);
        let exact = |collation: &str| collation.ends_with("nopad_bin") || collation.ends_with("0900_bin");
        let labels = self.declared.strip_prefix("enum('").and_then(|labels| labels.strip_suffix("')"));
        Storage {
            length: self.length,
            scale: self.scale,
            largest,
            padded: self.ty == "char",
            inexact: column.ty == SqlType::Text
                && labels.is_none()
                && self.collation.as_deref().is_some_and(|name| !exact(name)),
            collation: self
                .charset
                .as_ref()
                .zip(self.collation.as_ref())
                .map(|(charset, name)| format!("CHARACTER SET {} COLLATE {}", quote(charset), quote(name))),
            labels: labels
                .map(|labels| labels.split("','").map(|label| label.replace("''", "'")).collect())
                .unwrap_or_default(),
            counts: self.counts,
            ..Storage::new(ty)
        }
    }
}
