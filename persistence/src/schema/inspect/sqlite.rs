//! SQLite's structure, from its pragmas. What they leave out is taken from the text of each table.

use foldhash::HashMap;

use super::{Draft, Reader, Record, Reference};
use crate::error::Result;
use crate::schema::definition::{Definition, Rule};
use crate::schema::{Action, Column, ForeignKey, Form, Identity, Index, TableKind};
use crate::sql::{Engine, Sql, Statement};

/// A broken view, or a virtual table whose module is missing, has no columns, and asking for them fails.
const SCOPE: &str = r" AND type <> 'shadow' AND ncol > 0 AND name NOT LIKE 'sqlite\_%' ESCAPE '\') ";
const COLUMNS: &str = r#"SELECT t.schema, t.name, c.name, c.type, NOT c."notnull", c.dflt_value
    FROM t, pragma_table_xinfo(t.name, t.schema) AS c WHERE c.hidden <> 1 ORDER BY c.cid"#;
const PRIMARY_KEYS: &str = "SELECT t.schema, t.name, c.name FROM t, pragma_table_xinfo(t.name, t.schema) AS c
    WHERE c.pk ORDER BY c.pk";
const INDEXES: &str = r#"SELECT t.schema, t.name, i.name, i.origin, i."unique", i.partial, c.name
    FROM t, pragma_index_list(t.name, t.schema) AS i, pragma_index_info(i.name, t.schema) AS c ORDER BY i.name, c.seqno"#;
const FOREIGN_KEYS: &str = r#"SELECT t.schema, t.name, k.seq = 0, k.on_delete, k.on_update, t.schema, k."table", k."from", k."to"
    FROM t, pragma_foreign_key_list(t.name, t.schema) AS k ORDER BY k.id DESC, k.seq"#;

/// The main database and the attached ones, which are all the connection's own.
pub(super) async fn schemas(reader: &mut Reader<'_>) -> Result<(Vec<String>, Vec<String>)> {
    let list = Statement::plain("SELECT name FROM pragma_database_list WHERE name <> 'temp' ORDER BY seq");
    let all: Vec<String> = reader.records(list).await?.iter_mut().map(Record::next).collect::<Result<_>>()?;
    (reader.inspection.search_path, reader.inspection.ignores_case) = (all.clone(), true);
    Ok((all.clone(), all))
}

pub(super) async fn read(reader: &mut Reader<'_>, schema: &str) -> Result<()> {
    let statement = |text: &str| {
        let mut sql = Sql::new(Engine::Sqlite);
        sql.push("WITH t AS MATERIALIZED (SELECT * FROM pragma_table_list WHERE schema = ").string(schema);
        sql.push(SCOPE).push(text).finish(None)
    };
    for mut record in reader.records(statement("SELECT name, type FROM t")).await? {
        let draft = reader.drafts.entry((schema.to_owned(), record.next()?)).or_default();
        draft.table.kind = match record.next::<String>()?.as_str() {
            "view" => TableKind::View,
            "virtual" => TableKind::External,
            _ => TableKind::Table,
        };
    }
    reader.each(statement(COLUMNS), column).await?;
    reader.each(statement(INDEXES), index_part).await?;
    reader.each(statement(PRIMARY_KEYS), primary_part).await?;
    reader.each(statement(FOREIGN_KEYS), reference_part).await?;
    let texts = format!(
        "SELECT lower(tbl_name), type, name, sql FROM {}.sqlite_schema WHERE sql NOT NULL",
        Engine::Sqlite.quote(schema)
    );
    let records = reader.records(Statement::plain(texts)).await?;
    let own = reader.drafts.iter_mut().filter(|((home, _), _)| home == schema);
    let mut drafts: HashMap<String, &mut Draft> =
        own.map(|((_, name), draft)| (name.to_ascii_lowercase(), draft)).collect();
    for mut record in records {
        let Some(draft) = drafts.get_mut(&record.next::<String>()?) else { continue };
        let (kind, name, sql): (String, String, String) = (record.next()?, record.next()?, record.next()?);
        match kind.as_str() {
            "table" if draft.table.kind == TableKind::Table => complete(draft, sql),
            "trigger" => draft.table.triggers.push(sql),
            _ => draft
                .table
                .indexes
                .iter_mut()
                .filter(|index| index.name == name)
                .for_each(|index| index.sql = Some(sql.clone())),
        }
    }
    Ok(())
}

fn column(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let (name, sql_type): (String, String) = (record.next()?, record.next()?);
    let (form, nullable) = (Form::parse(Engine::Sqlite, &sql_type), record.next()?);
    let default = record.next::<Option<String>>()?.filter(|default| !default.eq_ignore_ascii_case("NULL"));
    draft.table.columns.push(Column { name, sql_type, nullable, default, form, ..Column::default() });
    Ok(())
}

fn index_part(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let (name, origin): (String, String) = (record.next()?, record.next()?);
    let (primary, constraint) = (origin == "pk", origin != "c");
    let index =
        Index { name, primary, constraint, unique: record.next()?, partial: record.next()?, ..Index::default() };
    draft.add_index_part(Engine::Sqlite, index, record.next()?);
    Ok(())
}

/// A primary key without an index is the row's number.
fn primary_part(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let table = &mut draft.table;
    if let Some(column) =
        table.find(Engine::Sqlite, &record.next::<String>()?).filter(|_| table.primary_key().is_none())
    {
        (table.columns[column].identity, table.columns[column].nullable) = (Some(Identity::ByDefault), false);
        let columns = vec![column];
        table.indexes.push(Index { columns, primary: true, unique: true, constraint: true, ..Index::default() });
    }
    Ok(())
}

fn reference_part(draft: &mut Draft, record: &mut Record) -> Result<()> {
    let is_first: bool = record.next()?;
    let (on_delete, on_update) = (Action::parse(&record.next::<String>()?), Action::parse(&record.next::<String>()?));
    let key = ForeignKey { on_delete, on_update, ..ForeignKey::default() };
    let reference = Reference { key, target: (record.next()?, record.next()?), target_columns: Vec::new() };
    draft.add_reference_part(Engine::Sqlite, is_first.then_some(reference), &record.next::<String>()?, record.next()?);
    Ok(())
}

/// Adds collations, generated columns, and the names and deferrability of foreign keys.
fn complete(draft: &mut Draft, sql: String) {
    let definition = Definition::parse(&sql);
    for (column, text) in draft.table.columns.iter_mut().zip(&definition.columns) {
        let argument =
            |rule: Rule| text.clauses.iter().find(|clause| clause.rule == rule).map(|clause| clause.argument.clone());
        (column.collation, column.generated) = (argument(Rule::Collate), argument(Rule::Generated));
    }
    let clauses = definition.clauses().filter(|clause| clause.rule == Rule::References);
    for (Reference { key, .. }, clause) in draft.references.iter_mut().zip(clauses) {
        key.name.clone_from(&clause.name);
        key.deferrable = clause.has("DEFERRABLE") && !clause.has("NOT");
        key.initially_deferred = key.deferrable && clause.has("DEFERRED");
    }
    draft.table.sql = sql;
}
