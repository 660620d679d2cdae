//! SQLite's columns. Any column holds any value, so the field's type decides, and the declared type only says which
//! form a date, a decimal or a UUID takes.

use crate::driver::catalog::Cells;
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::model::Column;
use crate::sql::{Engine, Sql, Statement};
use crate::value::{SqlType, Storage};

const COLUMNS: &str = r#"
    SELECT t.key, c.name, upper(c.type), NOT c."notnull", c.dflt_value,
           c.pk = 1 AND NOT EXISTS (SELECT 1 FROM pragma_index_list(t.name, t.home) WHERE origin = 'pk'),
           EXISTS (SELECT 1 FROM sqlite_schema WHERE name = t.name COLLATE NOCASE AND sql LIKE '%AUTOINCREMENT%'),
           (SELECT x.coll FROM pragma_index_list(t.name, t.home) AS i, pragma_index_xinfo(i.name, t.home) AS x
             WHERE i."unique" AND x.name = c.name AND upper(x.coll) <> 'BINARY')
      FROM t, pragma_table_xinfo(t.name, t.home) AS c"#;

struct Found {
    table: u32,
    name: String,
    declared: String,
    nullable: bool,
    default: Option<String>,
    is_row_id: bool,
    remembers_keys: bool,
    collation: Option<String>,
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
            })
        })
        .await?;
    for found in columns {
        catalog.found(found.table as usize, &found.name, found.nullable, |column| found.storage(column));
    }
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
    fn storage(&self, column: &Column) -> Storage {
        let declares = |words: &[&str]| words.iter().any(|word| self.declared.contains(word));
        let temporal = matches!(column.ty, SqlType::Date | SqlType::DateTime | SqlType::Timestamp);
        let ty = match column.ty {
            _ if temporal && declares(&["INT"]) => SqlType::BigInt,
            _ if temporal && declares(&["REAL", "FLOA", "DOUB"]) => SqlType::Double,
            SqlType::Uuid if self.declared.is_empty() || declares(&["BLOB", "BINARY"]) => SqlType::Bytes,
            SqlType::Uuid => SqlType::Text,
            SqlType::Real => SqlType::Double,
            SqlType::UnsignedBigInt => SqlType::BigInt,
            ty => ty,
        };
        let length = self.declared.split(['(', ',', ')']).nth(1).and_then(|length| length.trim().parse().ok());
        Storage {
            length: column.length.or(length),
            // A Julian day keeps milliseconds.
            scale: if temporal && ty == SqlType::Double { Some(3) } else { column.scale },
            approximate: ty == SqlType::Decimal && !declares(&["CHAR", "CLOB", "TEXT"]),
            inexact: self.collation.is_some() && column.ty == SqlType::Text,
            collation: self.collation.as_ref().map(|name| format!("COLLATE {}", Engine::Sqlite.quote(name))),
            default: self.default.as_ref().map(|default| format!("({default})")),
            counts: self.is_row_id,
            sequence: (self.is_row_id && self.remembers_keys).then(|| "sqlite_sequence".to_owned()),
            ..Storage::new(ty)
        }
    }
}
