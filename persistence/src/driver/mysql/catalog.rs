//! MySQL's columns, from `information_schema`, and the settings of its server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::column::Found;
use crate::driver::catalog::Cells;
use crate::driver::spellings::{self, Reach};
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::sql::{Dialect, Engine, Sql, Statement, version_numbers};
use crate::value::Repertoire;

const SETTINGS: &str = "SELECT VERSION(), @@max_allowed_packet, @@character_set_database, @@autocommit > 0, \
                        @@lower_case_table_names > 0";

const COLUMNS: &str = "SELECT TABLE_NAME, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, IS_NULLABLE = 'YES', \
                       coalesce(CHARACTER_MAXIMUM_LENGTH, NUMERIC_PRECISION), CHARACTER_OCTET_LENGTH, \
                       coalesce(DATETIME_PRECISION, NUMERIC_SCALE), CHARACTER_SET_NAME, COLLATION_NAME, \
                       EXTRA LIKE '%auto_increment%', coalesce(COLUMN_DEFAULT LIKE '%0000-00-00%', FALSE), \
                       PRIVILEGES LIKE '%select%' FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ";

/// A view has no engine.
const TABLES: &str = "SELECT TABLE_NAME, ENGINE IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS = 'NO') \
                      FROM information_schema.TABLES WHERE ENGINE IS NOT NULL AND TABLE_SCHEMA = ";

const JSON_CHECKS: &str = "SELECT TABLE_NAME, CONSTRAINT_NAME FROM information_schema.CHECK_CONSTRAINTS \
                           WHERE LEVEL = 'Column' AND CHECK_CLAUSE LIKE 'json_valid(%' AND CONSTRAINT_SCHEMA = ";

/// What a statement's own text and the protocol add to its values.
const HEADROOM: usize = 64 << 10;

struct Settings {
    dialect: Dialect,
    ignores_case: bool,
    /// The last second of a `TIMESTAMP`.
    last_timestamp: i64,
}

pub(in crate::driver) async fn read(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let Some(Settings { dialect, ignores_case, last_timestamp }) = settings(connection).await? else { return Ok(()) };
    catalog.dialect = dialect;
    let mut repertoires: BTreeMap<String, Option<Arc<Repertoire>>> = BTreeMap::new();
    let mut reach = catalog.stored.for_each_table(Reach::None);
    for schema in catalog.stored.tables.iter().map(|table| table.schema.clone()).collect::<BTreeSet<Option<String>>>() {
        let mut columns = columns(connection, schema.as_deref()).await?;
        if dialect.engine == Engine::MariaDb && columns.iter().any(Found::may_be_json) {
            mark_json(connection, schema.as_deref(), &mut columns).await?;
        }
        let checked = checked_tables(connection, schema.as_deref()).await?;
        let tables = tables(connection, schema.as_deref()).await?;
        let lacking = tables.iter().filter(|(_, lacks)| *lacks).map(|(name, _)| name.clone());
        let views = connection.views_over(schema.as_deref(), lacking.collect()).await?;
        for (id, reach) in reach.iter_mut_enumerated() {
            let table = &mut catalog.stored.tables[id];
            if table.schema != schema {
                continue;
            }
            let name = table.name.clone();
            let is_named = |other: &String| *other == name || ignores_case && other.eq_ignore_ascii_case(&name);
            let lacks_transactions = tables.iter().find(|(other, _)| is_named(other)).map(|(_, lacks)| *lacks);
            table.unchecked = !checked.iter().any(is_named);
            table.lacks_transactions = lacks_transactions == Some(true) || views.iter().any(is_named);
            let own: Vec<&Found> = columns.iter().filter(|found| is_named(&found.table)).collect();
            if lacks_transactions.is_some() && own.iter().all(|found| found.readable) {
                *reach = Reach::First;
            }
            for found in own {
                if let Some(charset) = found.charset.as_ref().filter(|charset| !repertoires.contains_key(*charset)) {
                    repertoires.insert(charset.clone(), repertoire(connection, charset).await?.map(Arc::new));
                }
                let repertoire = found.charset.as_ref().and_then(|charset| repertoires.get(charset)?.clone());
                catalog
                    .found(id, &found.name, found.nullable, |column| found.storage(column, repertoire, last_timestamp));
            }
        }
    }
    spellings::learn(connection, catalog, |table| reach[table]).await
}

async fn settings(connection: &mut Connection) -> Result<Option<Settings>> {
    let settings = connection.collect(Statement::plain(SETTINGS), |row| {
        let mut cells = Cells(row, 0);
        let version: String = cells.next()?;
        let engine = super::engine_of(&version);
        let packet = cells.next::<u32>()? as usize;
        let mut dialect = Dialect {
            batch_bytes: packet.saturating_sub(HEADROOM).max(packet / 2).min(Dialect::new(engine).batch_bytes),
            unicode: cells.next::<String>()? == "utf8mb4",
            atomic_statements: cells.next()?,
            ..Dialect::new(engine)
        };
        // From this version on, foreign keys are checked above the storage engine.
        dialect.planning.checks_before_update = engine == Engine::MySql && version_numbers(&version) >= vec![9, 6];
        let is_unsigned = engine == Engine::MariaDb && version_numbers(&version) >= vec![11, 5];
        let last_timestamp = if is_unsigned { u32::MAX.into() } else { i32::MAX.into() };
        Ok(Settings { dialect, ignores_case: cells.next()?, last_timestamp })
    });
    Ok(settings.await?.1.pop())
}

/// The characters of a character set, unless it has all. The server is asked which ones come back from it unchanged.
async fn repertoire(connection: &mut Connection, charset: &str) -> Result<Option<Repertoire>> {
    match charset {
        "utf8mb4" | "utf16" | "utf16le" | "utf32" | "gb18030" | "binary" => return Ok(None),
        "utf8" | "utf8mb3" | "ucs2" => return Ok(Some(Repertoire::new(charset, None))),
        _ => {}
    }
    let all = '\0'..='\u{ffff}';
    let mut sql = Sql::new(Engine::MySql);
    sql.push("SELECT CONVERT(CONVERT(CONVERT(").string(all.clone().collect::<String>());
    sql.push(" USING utf8mb4) USING ").name(charset).push(") USING utf8mb4)");
    let statement = Statement { cached: false, ..sql.finish(None) };
    let (_, answers) = connection.collect(statement, |row| Cells(row, 0).next::<String>()).await?;
    let kept = all.zip(answers.iter().flat_map(|answer| answer.chars())).filter(|(sent, back)| sent == back);
    Ok(Some(Repertoire::new(charset, Some(kept.map(|(character, _)| character).collect()))))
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
            bytes: cells.next()?,
            scale: cells.next()?,
            charset: cells.next()?,
            collation: cells.next()?,
            counts: cells.next()?,
            has_zero_default: cells.next()?,
            readable: cells.next()?,
            is_checked_json: false,
        })
    });
    Ok(found.await?.1)
}

/// MariaDB's JSON is text with a check.
async fn mark_json(connection: &mut Connection, schema: Option<&str>, columns: &mut [Found]) -> Result<()> {
    let statement = in_schema(Sql::new(Engine::MariaDb).push(JSON_CHECKS), schema).finish(None);
    let (_, checked) = connection.collect(statement, |row| Ok((Cells(row, 0).next()?, Cells(row, 1).next()?))).await?;
    for found in columns.iter_mut().filter(|found| found.may_be_json()) {
        found.is_checked_json = checked.contains(&(found.table.clone(), found.name.clone()));
    }
    Ok(())
}

async fn checked_tables(connection: &mut Connection, schema: Option<&str>) -> Result<Vec<String>> {
    let mut sql = Sql::new(Engine::MySql);
    sql.push("SELECT TABLE_NAME FROM information_schema.TABLE_CONSTRAINTS WHERE CONSTRAINT_TYPE = 'CHECK' AND TABLE_SCHEMA = ");
    in_schema(&mut sql, schema)
        .push(" UNION SELECT EVENT_OBJECT_TABLE FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ");
    Ok(connection.collect(in_schema(&mut sql, schema).finish(None), |row| Cells(row, 0).next()).await?.1)
}

/// The name of each table, and whether it lacks transactions.
async fn tables(connection: &mut Connection, schema: Option<&str>) -> Result<Vec<(String, bool)>> {
    let statement = in_schema(Sql::new(Engine::MySql).push(TABLES), schema).finish(None);
    Ok(connection.collect(statement, |row| Ok((Cells(row, 0).next()?, Cells(row, 1).next()?))).await?.1)
}
