//! PostgreSQL's columns, from `pg_catalog`. A domain counts as its base type.

use crate::driver::catalog::Cells;
use crate::driver::spellings::{self, Reach};
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::model::TableId;
use crate::sql::{Engine, Parameter, Sql};
use crate::value::calendar::SECONDS_PER_DAY;
use crate::value::{Limits, Rewrites, SqlType, Storage, Value};

/// The calendar starts in 4714 BC. Timestamps end with the year 294276, and dates with 5874897.
const FIRST_SECOND: i64 = -210_866_803_200;
const LAST_SECOND: i64 = 9_224_318_015_999;
const LAST_DAY: i64 = 2_145_042_905;

const NAME_BYTES: usize = 63;

const COLUMNS: &str = r"
    SELECT v.n - 1, a.attname, b.typname, format_type(b.oid, -1),
           CASE WHEN t.typtype = 'd' THEN t.typtypmod ELSE a.atttypmod END,
           NOT (a.attnotnull OR t.typnotnull), NOT coalesce(c.collisdeterministic, TRUE),
           s.seqrelid::regclass::text, coalesce(s.seqincrement > 0 AND NOT s.seqcycle, FALSE),
           (SELECT json_agg(enumlabel ORDER BY enumsortorder)::text FROM pg_enum WHERE enumtypid = b.oid),
           t.typtype = 'd' OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = a.attrelid AND contype IN ('c', 'x'))
                           OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = a.attrelid AND NOT tgisinternal),
           (SELECT relkind IN ('r', 'p') AND NOT relrowsecurity FROM pg_class WHERE oid = a.attrelid)
               AND has_table_privilege(a.attrelid, 'SELECT')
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
    readable: bool,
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
                readable: cells.next()?,
            })
        })
        .await?;
    catalog.stored.tables.iter_mut().for_each(|table| table.unchecked = true);
    let mut reach = catalog.stored.for_each_table(Reach::None);
    for found in columns {
        let table = TableId::from(found.table as usize);
        catalog.stored.tables[table].unchecked &= !found.checked;
        catalog.found(table, &found.name, found.nullable, |column| found.storage(column.ty));
        reach[table] = if found.readable { Reach::First } else { Reach::None };
    }
    spellings::learn(connection, catalog, |table| reach[table]).await
}

impl Found {
    fn storage(&self, field: SqlType) -> Storage {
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
        // A decimal's scale has eleven bits, in two's complement.
        let places = size.filter(|_| ty == SqlType::Decimal).map(|size| (size.cast_signed() << 21) >> 21);
        let (length, scale) = match ty {
            SqlType::Text if matches!(self.ty.as_str(), "varchar" | "bpchar") => (size, None),
            SqlType::Decimal => (size.map(|size| size >> 16), places.map(|places| places.max(0).unsigned_abs())),
            SqlType::Time | SqlType::DateTime | SqlType::Timestamp => (None, Some(modifier.unwrap_or(6))),
            _ => (None, None),
        };
        let whole_digits = length.zip(places).map(|(digits, places)| digits.cast_signed() - places);
        let mut storage = Storage {
            cast: cast.then(|| self.cast.clone()),
            length,
            scale,
            zeros: places.map_or(0, |places| places.min(0).unsigned_abs()),
            padded: self.ty == "bpchar",
            limits: Limits { whole_digits, ..self.limits(ty, field, length) },
            rewrites: self.rewrites(ty, field),
            words: match (field, ty) {
                (SqlType::Text, SqlType::Date | SqlType::DateTime | SqlType::Timestamp) => &["infinity", "-infinity"],
                (SqlType::Text, SqlType::Decimal) => &["NaN", "Infinity", "-Infinity"],
                _ => &[],
            },
            inexact: self.inexact || self.ty == "citext",
            labels: self.labels.as_deref().and_then(|labels| serde_json::from_str(labels).ok()).unwrap_or_default(),
            counts: self.counts,
            sequence: self.sequence.clone(),
            ..Storage::new(ty)
        };
        if field == SqlType::Uuid && self.is_plain_text() {
            spellings::expect_uuids(&mut storage, self.ty == "citext");
        }
        storage
    }

    fn is_plain_text(&self) -> bool {
        matches!(self.ty.as_str(), "text" | "varchar" | "bpchar" | "citext" | "name")
    }

    fn limits(&self, ty: SqlType, field: SqlType, length: Option<u32>) -> Limits {
        let until = |last: i64| Limits { seconds: Some(FIRST_SECOND..=last), ..Limits::default() };
        match ty {
            SqlType::SmallInt => Limits::of_integer(16, true),
            SqlType::Integer => Limits::of_integer(32, true),
            SqlType::Date => until((LAST_DAY + 1) * SECONDS_PER_DAY - 1),
            SqlType::DateTime | SqlType::Timestamp => until(LAST_SECOND),
            SqlType::Text | SqlType::Json => Limits {
                characters: length.map(|length| length as usize),
                bytes: (self.ty == "name").then_some(NAME_BYTES),
                refuses_nul: true,
                json: ty == SqlType::Json && field != SqlType::Json,
                ..Limits::default()
            },
            _ => Limits::default(),
        }
    }

    fn rewrites(&self, ty: SqlType, field: SqlType) -> Rewrites {
        match self.ty.as_str() {
            "jsonb" if field == SqlType::Json => Rewrites::LongNumbers,
            "json" => Rewrites::None,
            _ if self.is_plain_text() || self.labels.is_some() => Rewrites::None,
            _ if ty == SqlType::Text || field == SqlType::Text => Rewrites::All,
            _ => Rewrites::None,
        }
    }
}
