//! SQLite's columns. Any column holds any value, so the field's type decides. The declared type says which form a date, a
//! decimal or a UUID takes, and what SQLite converts on the way in.

use crate::driver::catalog::Cells;
use crate::driver::spellings::{self, Reach};
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::model::{Column, Table, TableId};
use crate::sql::{Engine, Sql, Statement};
use crate::value::calendar::FOUR_DIGIT_YEARS;
use crate::value::{Floats, Limits, Rewrites, Spelling, SpellingKind, SqlType, Storage, Style};

/// The largest integer up to which a float has every one.
const EXACT_IN_FLOAT: i64 = 1 << 53;

const COLUMNS: &str = r#"
    SELECT t.key, c.name, upper(c.type), NOT c."notnull", c.dflt_value,
           c.pk = 1 AND NOT EXISTS (SELECT 1 FROM pragma_index_list(t.name, t.home) WHERE origin = 'pk'),
           EXISTS (SELECT 1 FROM sqlite_schema WHERE name = t.name COLLATE NOCASE AND sql LIKE '%AUTOINCREMENT%'),
           (SELECT x.coll FROM pragma_index_list(t.name, t.home) AS i, pragma_index_xinfo(i.name, t.home) AS x
             WHERE i."unique" AND x.name = c.name AND upper(x.coll) <> 'BINARY'),
           (SELECT min(x.seqno) FROM pragma_index_list(t.name, t.home) AS i, pragma_index_info(i.name, t.home) AS x
             WHERE x.name = c.name),
           l.type = 'table', l.wr, l.strict
      FROM t, pragma_table_xinfo(t.name, t.home) AS c, pragma_table_list(t.name) AS l
     WHERE l.schema = t.home COLLATE NOCASE"#;

/// What SQLite converts a value to when it is stored in a column.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Affinity {
    None,
    Text,
    Real,
    /// An integer, or else a float.
    Numeric,
}

struct Found {
    table: u32,
    name: String,
    declared: String,
    nullable: bool,
    default: Option<String>,
    is_row_id: bool,
    remembers_keys: bool,
    collation: Option<String>,
    /// Its earliest place in an index.
    indexed_at: Option<u32>,
    is_in_table: bool,
    without_row_id: bool,
    is_strict: bool,
}

pub(in crate::driver) async fn read(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let tables = &mut catalog.stored.tables;
    if tables.iter().any(|table| table.schema.is_some()) {
        let list = Statement::plain("SELECT name FROM pragma_database_list");
        let (_, attached) = connection.collect(list, |row| Cells(row, 0).next::<String>()).await?;
        tables.iter_mut().for_each(|table| _ = table.schema.take_if(|schema| !attached.contains(schema)));
    }
    let names: Vec<[&str; 2]> =
        tables.iter().map(|table| [table.schema.as_deref().unwrap_or("main"), &table.name]).collect();
    let mut sql = Sql::new(Engine::Sqlite);
    sql.push("WITH t AS (SELECT key, value ->> 0 AS home, value ->> 1 AS name FROM json_each(");
    sql.string(serde_json::json!(names).to_string()).push("))").push(COLUMNS);
    let (_, columns) = connection
        .collect(sql.finish(None), |row| {
            let mut cells = Cells(row, 0);
            Ok(Found {
                table: cells.next()?,
                name: cells.next()?,
                declared: cells.next()?,
                nullable: cells.next()?,
                default: cells.next()?,
                is_row_id: cells.next()?,
                remembers_keys: cells.next()?,
                collation: cells.next()?,
                indexed_at: cells.next()?,
                is_in_table: cells.next()?,
                without_row_id: cells.next()?,
                is_strict: cells.next()?,
            })
        })
        .await?;
    let mut reach = catalog.stored.for_each_table(Reach::None);
    for found in columns {
        let table = TableId::from(found.table as usize);
        let Table { schema, name, .. } = &catalog.stored.tables[table];
        let path: Vec<String> = schema.iter().chain([name]).map(|name| Engine::Sqlite.quote(name)).collect();
        catalog.found(table, &found.name, found.nullable, |column| found.storage(column, path.join(".")));
        if found.is_in_table {
            reach[table] = if found.without_row_id { Reach::First } else { Reach::FirstAndLast };
        }
    }
    spellings::learn(connection, catalog, |table| reach[table]).await?;
    // A trigger or a conflict clause can make a statement fail and still keep part of its work.
    let meddlers =
        "SELECT 1 FROM sqlite_schema WHERE type = 'trigger' OR sql LIKE '%CONFLICT%' OR sql LIKE 'CREATE VIRTUAL%'";
    catalog.dialect.atomic_statements = connection.rows(Statement::plain(meddlers)).await?.1.is_empty()
        && catalog.stored.tables.iter().all(|table| table.schema.is_none());
    // Only an index reveals a collation, and a foreign key is matched under that of its target.
    for foreign_key in catalog.stored.foreign_keys.clone() {
        for (&from, to) in foreign_key.columns.iter().zip(catalog.stored.target_columns(&foreign_key).to_vec()) {
            let target = catalog.stored.tables[foreign_key.target].columns[to].storage.clone();
            let storage = &mut catalog.stored.tables[foreign_key.table].columns[from].storage;
            if target.inexact {
                (storage.inexact, storage.collation) = (true, target.collation);
            }
        }
    }
    Ok(())
}

impl Found {
    fn declares(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.declared.contains(word))
    }

    fn affinity(&self) -> Affinity {
        match self.declared.as_str() {
            _ if self.declares(&["INT"]) => Affinity::Numeric,
            _ if self.declares(&["CHAR", "CLOB", "TEXT"]) => Affinity::Text,
            "" => Affinity::None,
            "ANY" if self.is_strict => Affinity::None,
            _ if self.declares(&["BLOB"]) => Affinity::None,
            _ if self.declares(&["REAL", "FLOA", "DOUB"]) => Affinity::Real,
            _ => Affinity::Numeric,
        }
    }

    fn sql_type(&self, field: SqlType) -> SqlType {
        let is_dated = matches!(field, SqlType::Date | SqlType::DateTime | SqlType::Timestamp);
        match (field, self.affinity()) {
            _ if is_dated && self.declares(&["INT"]) => SqlType::BigInt,
            (_, Affinity::Real) if is_dated || field == SqlType::Decimal => SqlType::Double,
            (SqlType::Uuid, _) if self.declared.is_empty() || self.declares(&["BLOB", "BINARY"]) => SqlType::Bytes,
            // SQLite's own text of a float has only 15 digits.
            (SqlType::Uuid, _) | (SqlType::Real | SqlType::Double, Affinity::Text) => SqlType::Text,
            (SqlType::Text, _) if self.is_row_id => SqlType::BigInt,
            (SqlType::Real, _) => SqlType::Double,
            (SqlType::UnsignedBigInt, _) => SqlType::BigInt,
            _ => field,
        }
    }

    /// `table` is the quoted name of its table.
    fn storage(&self, column: &Column, table: String) -> Storage {
        let ty = self.sql_type(column.ty);
        let makes_numbers = matches!(self.affinity(), Affinity::Real | Affinity::Numeric);
        let is_numbered_date =
            matches!(column.ty, SqlType::Date | SqlType::DateTime | SqlType::Timestamp) && ty != column.ty;
        let length = self.declared.split(['(', ',', ')']).nth(1).and_then(|length| length.trim().parse().ok());
        let length: Option<u32> = column.length.or(length);
        Storage {
            length,
            // A Julian day keeps milliseconds.
            scale: if is_numbered_date && ty == SqlType::Double { Some(3) } else { column.scale },
            limits: Limits {
                integers: (self.affinity() == Affinity::Real).then_some(-EXACT_IN_FLOAT..=EXACT_IN_FLOAT),
                floats: Floats::NotNan,
                seconds: is_numbered_date.then_some(FOUR_DIGIT_YEARS),
                parses_numbers: makes_numbers,
                ..Limits::default()
            },
            rewrites: match ty {
                SqlType::BigInt if column.ty == SqlType::Text => Rewrites::All,
                SqlType::Json if makes_numbers => Rewrites::BareNumbers,
                SqlType::Decimal if makes_numbers => Rewrites::LongNumbers,
                _ => Rewrites::None,
            },
            spelling: self.spelling(column.ty, table),
            style: Style {
                without_dashes: column.ty == SqlType::Uuid && matches!(length, Some(32..36)),
                ..Style::default()
            },
            approximate: column.ty == SqlType::Decimal && makes_numbers,
            inexact: self.collation.is_some() && column.ty == SqlType::Text,
            collation: self.collation.as_ref().map(|name| format!("COLLATE {}", Engine::Sqlite.quote(name))),
            default: self.default.as_ref().map(|default| format!("({default})")),
            counts: self.is_row_id,
            sequence: (self.is_row_id && self.remembers_keys).then(|| "sqlite_sequence".to_owned()),
            ..Storage::new(ty)
        }
    }

    fn spelling(&self, field: SqlType, table: String) -> Option<Box<Spelling>> {
        let kind = SpellingKind::of(field).filter(|kind| match kind {
            SpellingKind::Text => self.affinity() == Affinity::None,
            SpellingKind::Decimal => matches!(self.affinity(), Affinity::None | Affinity::Text),
            _ => true,
        })?;
        let mut spelling = Spelling::unsampled(kind, self.indexed_at.is_some());
        spelling.index = (self.indexed_at == Some(0)).then(|| (table, Engine::Sqlite.quote(&self.name)));
        Some(spelling)
    }
}
