//! MySQL's structure, from `information_schema`.
//!
//! The server opens every table of every database unless a statement names one schema, and again for each row of a
//! join. So each statement reads one view for one schema.

mod defaults;

use super::{Draft, Reader, Record, Reference};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{Action, Column, ForeignKey, Form, Identity, Index, TableKind};
use crate::sql::{Engine, Sql, Statement};

const TABLES: &str = "SELECT TABLE_NAME, TABLE_TYPE LIKE '%VIEW', \
    coalesce(ENGINE IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS = 'NO'), FALSE) \
    FROM information_schema.TABLES WHERE TABLE_TYPE NOT IN ('SEQUENCE', 'TEMPORARY') AND TABLE_SCHEMA = ?";
const COLUMNS: &str = "SELECT TABLE_SCHEMA, TABLE_NAME, COLUMN_NAME, COLUMN_TYPE, IS_NULLABLE = 'YES', COLUMN_DEFAULT, \
    NULLIF(GENERATION_EXPRESSION, ''), EXTRA, COLLATION_NAME, COLUMN_COMMENT FROM information_schema.COLUMNS \
    WHERE TABLE_SCHEMA = ? ORDER BY ORDINAL_POSITION";
const INDEXES: &str = "SELECT TABLE_SCHEMA, TABLE_NAME, INDEX_NAME, NON_UNIQUE = 0, \
    IF(INDEX_TYPE IN ('FULLTEXT', 'SPATIAL'), NULL, COLUMN_NAME) FROM information_schema.STATISTICS \
    WHERE TABLE_SCHEMA = ? ORDER BY INDEX_NAME, SEQ_IN_INDEX";
const FOREIGN_KEYS: &str = "SELECT TABLE_SCHEMA, TABLE_NAME, ORDINAL_POSITION = 1, CONSTRAINT_NAME, \
    REFERENCED_TABLE_SCHEMA, REFERENCED_TABLE_NAME, COLUMN_NAME, REFERENCED_COLUMN_NAME \
    FROM information_schema.KEY_COLUMN_USAGE WHERE REFERENCED_TABLE_NAME IS NOT NULL AND TABLE_SCHEMA = ? \
    ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION";
const ACTIONS: &str = "SELECT CONSTRAINT_SCHEMA, TABLE_NAME, CONSTRAINT_NAME, DELETE_RULE, UPDATE_RULE \
    FROM information_schema.REFERENTIAL_CONSTRAINTS WHERE CONSTRAINT_SCHEMA = ?";
const PARTITIONS: &str = "SELECT TABLE_SCHEMA, TABLE_NAME, PARTITION_NAME FROM information_schema.PARTITIONS \
    WHERE PARTITION_NAME IS NOT NULL AND TABLE_SCHEMA = ? ORDER BY PARTITION_ORDINAL_POSITION";
const COLUMN_CHECKS: &str = "SELECT CONSTRAINT_SCHEMA, TABLE_NAME, CONSTRAINT_NAME, CHECK_CLAUSE \
    FROM information_schema.CHECK_CONSTRAINTS WHERE LEVEL = 'Column' AND CONSTRAINT_SCHEMA = ?";

/// The connection's own database, and all.
pub(super) async fn schemas(reader: &mut Reader<'_>) -> Result<(Vec<String>, Vec<String>)> {
    let list = "SELECT SCHEMA_NAME, DATABASE(), @@lower_case_table_names > 0 FROM information_schema.SCHEMATA";
    let (mut all, mut own) = (Vec::new(), None);
    for mut record in reader.records(Statement::plain(list)).await? {
        all.push(record.next()?);
        (own, reader.inspection.ignores_case) = (record.next()?, record.next()?);
    }
    let unnamed = || Error::new(ErrorKind::Configuration, "The URL names no database. End it with `/name`.");
    reader.inspection.search_path = vec![own.ok_or_else(unnamed)?];
    Ok((reader.inspection.search_path.clone(), all))
}

pub(super) async fn read(reader: &mut Reader<'_>, schema: &str) -> Result<()> {
    let engine = reader.inspection.engine();
    let statement = |text: &str| {
        let (before, after) = text.split_once('?').unwrap_or_default();
        Statement { cached: false, ..Sql::new(engine).push(before).string(schema).push(after).finish(None) }
    };
    for mut record in reader.records(statement(TABLES)).await? {
        let draft = reader.drafts.entry((schema.to_owned(), record.next()?)).or_default();
        draft.table.kind = if record.next()? { TableKind::View } else { TableKind::Table };
        draft.table.lacks_transactions = record.next()?;
    }
    let lacking = reader.drafts.iter().filter(|((home, _), draft)| home == schema && draft.table.lacks_transactions);
    let lacking: Vec<String> = lacking.map(|((_, name), _)| name.clone()).collect();
    for view in reader.connection.views_over(Some(schema), lacking).await? {
        reader.drafts.entry((schema.to_owned(), view)).and_modify(|draft| draft.table.lacks_transactions = true);
    }
    let add_column =
        |draft: &mut Draft, record: &mut Record| column(engine, record).map(|new| draft.table.columns.push(new));
    reader.each(statement(COLUMNS), add_column).await?;
    defaults::correct(reader, schema).await;
    reader.each(statement(INDEXES), index_part).await?;
    reader.each(statement(FOREIGN_KEYS), reference_part).await?;
    reader.each(statement(ACTIONS), actions).await?;
    reader.each(statement(PARTITIONS), partition).await?;
    if engine == Engine::MariaDb {
        reader.each(statement(COLUMN_CHECKS), column_check).await?;
    }
    Ok(())
}

fn column(engine: Engine, record: &mut Record) -> Result<Column> {
    let (name, sql_type, nullable): (String, String, bool) = (record.next()?, record.next()?, record.next()?);
    let (default, generated, extra): (Option<String>, Option<String>, String) =
        (record.next()?, record.next()?, record.next()?);
    let (collation, comment, extra): (_, String, _) = (record.next()?, record.next()?, extra.to_lowercase());
    let form = Form::parse(engine, &sql_type);
    let default = default.and_then(|listed| defaults::of(engine, &form, &listed, extra.contains("default_generated")));
    let generated = generated.map(|listed| defaults::expression(engine, &listed));
    let mut clauses = String::new();
    if let Some((_, update)) = extra.split_once("on update ") {
        clauses += &format!(" ON UPDATE {}", update.split([' ', ',']).next().unwrap_or(update));
    }
    clauses += if extra.contains("invisible") { " INVISIBLE" } else { "" };
    if !comment.is_empty() {
        clauses += &format!(" COMMENT '{}'", comment.replace('\\', "\\\\").replace('\'', "''"));
    }
    let drawn = default.as_deref().and_then(|default| default.strip_prefix("nextval(")?.strip_suffix(')'));
    let sequence = drawn.map(str::to_owned);
    let labels = if let Form::Enum(labels) = &form { labels.clone() } else { Vec::new() };
    let identity = (extra.contains("auto_increment") || sequence.is_some()).then_some(Identity::ByDefault);
    Ok(Column {
        name,
        sql_type,
        base_type: None,
        nullable,
        default,
        generated,
        identity,
        labels,
        collation,
        form,
        clauses,
        sequence,
    })
}

fn index_part(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let name: String = record.next()?;
    let index = Index { primary: name == "PRIMARY", name, unique: record.next()?, ..Index::default() };
    draft.add_index_part(Engine::MySql, index, record.next()?);
    Ok(())
}

fn reference_part(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let (is_first, key): (bool, _) = (record.next()?, ForeignKey { name: record.next()?, ..ForeignKey::default() });
    let reference = Reference { key, target: (record.next()?, record.next()?), target_columns: Vec::new() };
    draft.add_reference_part(Engine::MySql, is_first.then_some(reference), &record.next::<String>()?, record.next()?);
    Ok(())
}

fn actions(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let name: Option<String> = record.next()?;
    if let Some(Reference { key, .. }) = draft.references.iter_mut().find(|reference| reference.key.name == name) {
        (key.on_delete, key.on_update) =
            (Action::parse(&record.next::<String>()?), Action::parse(&record.next::<String>()?));
    }
    Ok(())
}

/// A partition has a row for each of its subpartitions.
fn partition(draft: &mut Draft, record: &mut Record) -> Result<()> {
    draft.table.partitions.push(record.next()?);
    draft.table.partitions.dedup();
    Ok(())
}

/// MariaDB's JSON is text with a check.
fn column_check(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let (name, check): (String, String) = (record.next()?, record.next()?);
    if let Some(column) = draft.table.columns.iter_mut().find(|column| column.name == name) {
        match column.sql_type == "longtext" && check == format!("json_valid({})", Engine::MariaDb.quote(&name)) {
            true => (column.form, column.sql_type, column.collation) = (Form::Json, "json".to_owned(), None),
            false => column.clauses += &format!(" CHECK ({check})"),
        }
    }
    Ok(())
}
