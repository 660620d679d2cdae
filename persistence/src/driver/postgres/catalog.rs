//! PostgreSQL's columns, from `pg_catalog`. A domain counts as its base type.

use crate::driver::catalog::Cells;
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::sql::{Engine, Parameter, Sql};
use crate::value::{SqlType, Storage, Value};

const COLUMNS: &str = r"
    SELECT v.n - 1, a.attname, b.typname, format_type(b.oid, -1),
           CASE WHEN t.typtype = 'd' THEN t.typtypmod ELSE a.atttypmod END,
           NOT (a.attnotnull OR t.typnotnull), NOT coalesce(c.collisdeterministic, TRUE),
           s.seqrelid::regclass::text, coalesce(s.seqincrement > 0 AND NOT s.seqcycle, FALSE),
           (SELECT json_agg(enumlabel ORDER BY enumsortorder)::text FROM pg_enum WHERE enumtypid = b.oid),
           t.typtype = 'd' OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = a.attrelid AND contype IN ('c', 'x'))
                           OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = a.attrelid AND NOT tgisinternal)
      FROM v
      JOIN pg_attribute AS a ON a.attrelid = to_regclass(v.name) AND a.attnum > 0 AND NOT a.attisdropped
      JOIN pg_type AS t ON t.oid = a.atttypid
      JOIN pg_type AS b ON b.oid = CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.oid END
      LEFT JOIN pg_collation AS c ON c.oid = a.attcollation
      LEFT JOIN pg_attrdef AS d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
      LEFT JOIN pg_sequence AS s ON s.seqrelid = CASE
           WHEN a.attidentity <> '' THEN pg_get_serial_sequence(v.name, a.attname)::regclass
           ELSE to_regclass(substring(pg_get_expr(d.adbin, d.adrelid) FROM '^nextval\(''(.*)''::regclass\)$')) END";

struct Found {
    table: u32,
    name: String,
    ty: String,
    cast: String,
    modifier: i32,
    nullable: bool,
    inexact: bool,
    sequence: Option<String>,
    counts: bool,
    labels: Option<String>,
    checked: bool,
}

pub(in crate::driver) async fn read(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let names = catalog
        .stored
        .tables
        .iter()
        .map(|table| Value::Text(Sql::new(Engine::Postgres).table(table).finish(None).text));
    let mut sql = Sql::new(Engine::Postgres);
    sql.push("WITH v(name, n) AS (SELECT * FROM unnest(").parameter(Parameter::Array(names.collect(), SqlType::Text));
    sql.push(") WITH ORDINALITY)").push(COLUMNS);
    let (_, columns) = connection
        .collect(sql.finish(None), |row| {
            let mut cells = Cells(row, 0);
            Ok(Found {
                table: cells.next()?,
                name: cells.next()?,
                ty: cells.next()?,
                cast: cells.next()?,
                modifier: cells.next()?,
                nullable: cells.next()?,
                inexact: cells.next()?,
                sequence: cells.next()?,
                counts: cells.next()?,
                labels: cells.next()?,
                checked: cells.next()?,
            })
        })
        .await?;
    catalog.stored.tables.iter_mut().for_each(|table| table.unchecked = true);
    for found in columns {
        catalog.stored.tables[found.table as usize].unchecked &= !found.checked;
        catalog.found(found.table as usize, &found.name, found.nullable, |_| found.storage());
    }
    Ok(())
}

impl Found {
    fn storage(&self) -> Storage {
        let (ty, cast) = match self.ty.as_str() {
            "bool" => (SqlType::Bool, false),
            "int2" => (SqlType::SmallInt, false),
            "int4" => (SqlType::Integer, false),
            "int8" => (SqlType::BigInt, false),
            "float4" => (SqlType::Real, false),
            "float8" => (SqlType::Double, false),
            "numeric" => (SqlType::Decimal, false),
            "text" | "varchar" => (SqlType::Text, false),
            "bytea" => (SqlType::Bytes, false),
            "date" => (SqlType::Date, false),
            "time" => (SqlType::Time, false),
            "timestamp" => (SqlType::DateTime, false),
            "timestamptz" => (SqlType::Timestamp, false),
            "uuid" => (SqlType::Uuid, false),
            "json" | "jsonb" => (SqlType::Json, true),
            _ => (SqlType::Text, true),
        };
        let modifier = u32::try_from(self.modifier).ok();
        let size = modifier.and_then(|modifier| modifier.checked_sub(4));
        let (length, scale) = match ty {
            SqlType::Text if self.ty.ends_with("char") => (size, None),
            // A scale below zero is stored in two's complement. It rounds at least to whole numbers.
            SqlType::Decimal => {
                (size.map(|size| size >> 16), size.map(|size| if size & 0x400 == 0 { size & 0x3ff } else { 0 }))
            }
            SqlType::Time | SqlType::DateTime | SqlType::Timestamp => (None, Some(modifier.unwrap_or(6))),
            _ => (None, None),
        };
        Storage {
            cast: cast.then(|| self.cast.clone()),
            length,
            scale,
            padded: self.ty == "bpchar",
            inexact: self.inexact || self.ty == "citext",
            labels: self.labels.as_deref().and_then(|labels| serde_json::from_str(labels).ok()).unwrap_or_default(),
            counts: self.counts,
            sequence: self.sequence.clone(),
            ..Storage::new(ty)
        }
    }
}
