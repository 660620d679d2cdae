//! PostgreSQL's structure, from `pg_catalog`. The tables of extensions are left out.

use std::collections::BTreeSet;

use super::{Draft, Reader, Reference};
use crate::error::Result;
use crate::schema::{Action, Column, Domain, Enum, ForeignKey, Form, Identity, Index, TableKind};
use crate::sql::{Engine, Parameter, Sql, Statement};
use crate::value::{SqlType, Value};

const SCHEMAS: &str = r"
SELECT to_json(current_schemas(FALSE))::text,
  (SELECT source IN ('client', 'session') FROM pg_settings WHERE name = 'search_path'),
  (SELECT json_agg(nspname)::text FROM pg_namespace
   WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND has_schema_privilege(oid, 'USAGE'))";

/// Each statement reads `s`, the wanted schemas, or `r`, their tables.
const SCOPE: &str = r")), r AS (
SELECT c.oid, s.nspname, c.relname, c.relkind, c.relispartition FROM pg_class AS c JOIN s ON s.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f'))";

const TABLES: &str = r"
SELECT nspname, relname, relkind::text, relispartition,
  (SELECT json_agg(ARRAY[n.nspname, p.relname] ORDER BY inhseqno)::text FROM pg_inherits
   JOIN pg_class AS p ON p.oid = inhparent JOIN pg_namespace AS n ON n.oid = p.relnamespace WHERE inhrelid = r.oid),
  CASE WHEN relkind = 'p' THEN (SELECT json_agg(p.relname ORDER BY p.relname)::text FROM pg_inherits
   JOIN pg_class AS p ON p.oid = inhrelid WHERE inhparent = r.oid) END
FROM r WHERE r.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e')";

const COLUMNS: &str = r", domains(oid, base, modifier, required) AS (
  SELECT oid, typbasetype, typtypmod, typnotnull FROM pg_type WHERE typtype = 'd'
  UNION ALL SELECT d.oid, t.typbasetype, t.typtypmod, d.required OR t.typnotnull
  FROM domains AS d JOIN pg_type AS t ON t.oid = d.base AND t.typtype = 'd'),
bases AS (SELECT * FROM domains WHERE base NOT IN (SELECT oid FROM domains)),
labels AS (SELECT enumtypid, json_agg(enumlabel ORDER BY enumsortorder)::text AS list FROM pg_enum GROUP BY 1)
SELECT nspname, relname, a.attname, format_type(a.atttypid, a.atttypmod), format_type(b.base, b.modifier),
  NOT (a.attnotnull OR coalesce(b.required, FALSE)),
  coalesce((SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (a.attrelid, a.attnum)), t.typdefault),
  a.attgenerated <> '', a.attidentity::text, labels.list,
  CASE WHEN a.attcollation <> t.typcollation THEN a.attcollation::regcollation::text END,
  CASE WHEN a.attidentity <> '' AND NOT relispartition THEN pg_get_serial_sequence(r.oid::regclass::text, a.attname) END
FROM r JOIN pg_attribute AS a ON a.attrelid = r.oid AND a.attnum > 0 AND NOT a.attisdropped
JOIN pg_type AS t ON t.oid = a.atttypid
LEFT JOIN bases AS b ON b.oid = a.atttypid
LEFT JOIN labels ON labels.enumtypid = coalesce(b.base, a.atttypid)
ORDER BY r.oid, a.attnum";

const INDEXES: &str = r"
SELECT nspname, relname, (SELECT relname FROM pg_class WHERE oid = i.indexrelid), i.indisprimary, i.indisunique,
  i.indpred IS NOT NULL, NOT i.indimmediate,
  i.indexrelid IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u', 'x')),
  (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (r.oid, i.indkey[part]))
FROM r JOIN pg_index AS i ON i.indrelid = r.oid, generate_series(0, i.indnkeyatts - 1) AS part
ORDER BY i.indexrelid, part";

/// A foreign key that involves a partitioned table has a copy for each partition, which is left out.
const FOREIGN_KEYS: &str = r"
SELECT r.nspname, r.relname, part = 1, k.conname, k.confdeltype::text, k.confupdtype::text, k.condeferrable, k.condeferred,
  (SELECT nspname FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace WHERE c.oid = k.confrelid),
  (SELECT relname FROM pg_class WHERE oid = k.confrelid),
  (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (k.conrelid, k.conkey[part])),
  (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (k.confrelid, k.confkey[part]))
FROM r JOIN pg_constraint AS k ON k.conrelid = r.oid AND k.contype = 'f' AND k.conparentid = 0,
  generate_subscripts(k.conkey, 1) AS part
ORDER BY k.oid, part";

const TYPES: &str = r"
SELECT nspname, typname, typtype = 'e', CASE WHEN typtype = 'e'
  THEN (SELECT json_agg(enumlabel ORDER BY enumsortorder)::text FROM pg_enum WHERE enumtypid = t.oid)
  ELSE (SELECT json_agg(pg_get_constraintdef(oid) ORDER BY conname)::text FROM pg_constraint WHERE contypid = t.oid AND contype = 'c') END,
  format_type(typbasetype, typtypmod), NOT typnotnull, typdefault
FROM pg_type AS t JOIN s ON s.oid = t.typnamespace WHERE typtype IN ('e', 'd') ORDER BY t.oid";

/// The connection's own schemas, and all. A connection that sets no search path of its own has them all.
pub(super) async fn schemas(reader: &mut Reader<'_>) -> Result<(Vec<String>, Vec<String>)> {
    let Some(mut record) = reader.records(Statement::plain(SCHEMAS)).await?.pop() else {
        return Ok(Default::default());
    };
    let (path, is_chosen, all): (Vec<String>, bool, Vec<String>) = (record.list()?, record.next()?, record.list()?);
    reader.inspection.search_path.clone_from(&path);
    Ok((if is_chosen { path } else { all.clone() }, all))
}

pub(super) async fn read(reader: &mut Reader<'_>, schemas: &BTreeSet<String>) -> Result<()> {
    let statement = |text: &str| {
        let names = Parameter::Array(schemas.iter().cloned().map(Value::Text).collect(), SqlType::Text);
        let mut sql = Sql::new(Engine::Postgres);
        sql.push("WITH RECURSIVE s AS (SELECT oid, nspname FROM pg_namespace WHERE nspname = ANY(").parameter(names);
        Statement { cached: false, ..sql.push(SCOPE).push(text).finish(None) }
    };
    for mut record in reader.records(statement(TABLES)).await? {
        let (path, mut draft) = ((record.next()?, record.next()?), Draft::default());
        draft.table.kind = match (record.next::<String>()?.as_str(), record.next()?) {
            (_, true) => TableKind::Partition,
            ("p", _) => TableKind::Partitioned,
            ("v" | "m", _) => TableKind::View,
            ("f", _) => TableKind::External,
            _ => TableKind::Table,
        };
        (draft.parents, draft.table.partitions) = (record.list()?, record.list()?);
        reader.drafts.insert(path, draft);
    }
    reader
        .each(statement(COLUMNS), |draft, record| column(record).map(|column| draft.table.columns.push(column)))
        .await?;
    reader.each(statement(INDEXES), index_part).await?;
    reader.each(statement(FOREIGN_KEYS), reference_part).await?;
    for mut record in reader.records(statement(TYPES)).await? {
        let inspection = &mut reader.inspection;
        let name = inspection.name(&record.next::<String>()?, &record.next::<String>()?);
        match (record.next()?, record.list()?) {
            (true, labels) => inspection.enums.push(Enum { name, labels }),
            (false, checks) => {
                let (base_type, nullable, default) = (record.next()?, record.next()?, record.next()?);
                inspection.domains.push(Domain { name, base_type, nullable, default, checks });
            }
        }
    }
    Ok(())
}

fn column(record: &mut super::Record) -> Result<Column> {
    let (name, sql_type, base_type): (String, String, Option<String>) =
        (record.next()?, record.next()?, record.next()?);
    let (nullable, expression, is_generated): (bool, Option<String>, bool) =
        (record.next()?, record.next()?, record.next()?);
    let (numbering, labels, collation): (String, Vec<String>, _) = (record.next()?, record.list()?, record.next()?);
    let serial =
        expression.as_deref().and_then(|default| default.strip_prefix("nextval('")?.strip_suffix("'::regclass)"));
    let sequence = record.next::<Option<String>>()?.or(serial.map(|name| name.replace("''", "'")));
    let identity = match numbering.as_str() {
        "a" => Some(Identity::Always),
        _ => (numbering == "d" || sequence.is_some()).then_some(Identity::ByDefault),
    };
    let form = match labels.is_empty() {
        true => Form::parse(Engine::Postgres, base_type.as_ref().unwrap_or(&sql_type)),
        false => Form::Enum(labels.clone()),
    };
    let (default, generated) = if is_generated { (None, expression) } else { (expression, None) };
    let clauses = String::new();
    Ok(Column {
        name,
        sql_type,
        base_type,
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

fn index_part(draft: &mut Draft, record: &mut super::Record) -> Result<()> {
    let index = Index {
        name: record.next()?,
        primary: record.next()?,
        unique: record.next()?,
        partial: record.next()?,
        deferrable: record.next()?,
        constraint: record.next()?,
        ..Index::default()
    };
    draft.add_index_part(Engine::Postgres, index, record.next()?);
    Ok(())
}

fn reference_part(draft: &mut Draft, record: &mut super::Record) -> Result<()> {
    let action = |code: String| match code.as_str() {
        "r" => Action::Restrict,
        "c" => Action::Cascade,
        "n" => Action::SetNull,
        "d" => Action::SetDefault,
        _ => Action::NoAction,
    };
    let is_first: bool = record.next()?;
    let key = ForeignKey {
        name: record.next()?,
        on_delete: action(record.next()?),
        on_update: action(record.next()?),
        deferrable: record.next()?,
        initially_deferred: record.next()?,
        ..ForeignKey::default()
    };
    let reference = Reference { key, target: (record.next()?, record.next()?), target_columns: Vec::new() };
    draft.add_reference_part(
        Engine::Postgres,
        is_first.then_some(reference),
        &record.next::<String>()?,
        record.next()?,
    );
    Ok(())
}
