//! The text that creates tables.
//!
//! The servers get their foreign keys after all tables exist, so tables may refer to each other. SQLite cannot add a
//! foreign key later, but accepts one to a table that is yet to come.

use std::collections::BTreeSet;

use crate::model::{Column, ForeignKey, OnDelete, Schema, Table, TableId};
use crate::sql::{Dialect, Engine, Sql};
use crate::value::SqlType;

/// The bytes of an InnoDB index entry, and of a character in it.
const MYSQL_INDEX_BYTES: usize = 3072;
const MYSQL_CHARACTER_BYTES: usize = 4;

/// A statement, and the table that it is for.
pub(crate) type Step = (TableId, String);

/// The statements that create `tables`, and those that add their foreign keys afterwards.
pub(crate) fn statements(dialect: &Dialect, schema: &Schema, tables: &[TableId]) -> [Vec<Step>; 2] {
    let engine = dialect.engine;
    let (mut statements, mut constraints, mut homes) = (Vec::new(), Vec::new(), BTreeSet::new());
    for &id in tables {
        let table = &schema.tables[id];
        if let Some(home) = table.schema.as_ref().filter(|home| engine != Engine::Sqlite && homes.insert(*home)) {
            statements.push((id, format!("CREATE SCHEMA IF NOT EXISTS {}", engine.quote(home))));
        }
        let indexes = indexes(schema, table);
        statements.push((id, create_table(dialect, schema, table, &indexes)));
        let separate = indexes.iter().filter(|_| !engine.is_mysql());
        statements.extend(separate.map(|columns| (id, create_index(engine, table, columns, false))));
        let later = constraints_of(schema, table).filter(|_| engine != Engine::Sqlite);
        constraints.extend(later.map(|foreign_key| (id, add_constraint(engine, schema, foreign_key))));
    }
    [statements, constraints]
}

fn constraints_of<'a>(schema: &'a Schema, table: &'a Table) -> impl Iterator<Item = &'a ForeignKey> {
    table.foreign_keys.iter().map(|&id| &schema.foreign_keys[id]).filter(|foreign_key| foreign_key.constrained)
}

/// The declared indexes, and one for each foreign key that no other index starts with.
pub(super) fn indexes(schema: &Schema, table: &Table) -> Vec<Vec<usize>> {
    let mut indexes = table.indexes.clone();
    for columns in table.foreign_keys.iter().map(|&id| &schema.foreign_keys[id].columns) {
        let keys = table
            .keys
            .iter()
            .filter(|key| !key.iter().any(|&column| table.columns[column].nullable) || *key != table.primary_key());
        if !keys.chain(&indexes).any(|index| index.starts_with(columns)) {
            indexes.push(columns.clone());
        }
    }
    indexes
}

fn create_table(dialect: &Dialect, schema: &Schema, table: &Table, indexes: &[Vec<usize>]) -> String {
    let engine = dialect.engine;
    let listed = |kind: &str, columns: &[usize]| format!("{kind} ({})", names(engine, table, columns));
    let define = |(index, column): (usize, &Column)| {
        let sql_type = declared_type(engine, column, width(table, indexes, index));
        format!("{} {sql_type}{}", engine.quote(&column.name), column_clauses(engine, column))
    };
    let mut items: Vec<String> = table.columns.iter().enumerate().map(define).collect();
    if has_primary_key(table) && !table.generated_key().is_some_and(|key| is_row_id(engine, &table.columns[key])) {
        items.push(listed("PRIMARY KEY", table.primary_key()));
    }
    items.extend(table.keys[1..].iter().map(|key| listed("UNIQUE", key)));
    let inline = constraints_of(schema, table).filter(|_| engine == Engine::Sqlite);
    items.extend(inline.map(|foreign_key| constraint(engine, schema, foreign_key)));
    items.extend(indexes.iter().filter(|_| engine.is_mysql()).map(|columns| listed("INDEX", columns)));
    let options = if dialect.unicode { "" } else { " CHARACTER SET utf8mb4" };
    format!("CREATE TABLE {} (\n    {}\n){options}", name(engine, table), items.join(",\n    "))
}

pub(super) fn name(engine: Engine, table: &Table) -> String {
    Sql::new(engine).table(table).finish(None).text
}

pub(super) fn names(engine: Engine, table: &Table, columns: &[usize]) -> String {
    Sql::new(engine).columns("", table, columns).finish(None).text
}

/// The members of a set may hold NULL, which a primary key may not.
pub(super) fn has_primary_key(table: &Table) -> bool {
    !table.primary_key().is_empty() && table.primary_key().iter().all(|&column| !table.columns[column].nullable)
}

pub(super) fn counts(column: &Column) -> bool {
    column.generated && column.ty.is_integer()
}

pub(super) fn is_row_id(engine: Engine, column: &Column) -> bool {
    engine == Engine::Sqlite && counts(column)
}

/// The number of columns of the widest key or index that has this one.
pub(super) fn width(table: &Table, indexes: &[Vec<usize>], column: usize) -> Option<usize> {
    table.keys.iter().chain(indexes).filter(|key| key.contains(&column)).map(Vec::len).max()
}

/// `indexed` is the column's [`width`].
pub(super) fn declared_type(engine: Engine, column: &Column, indexed: Option<usize>) -> String {
    // PostgreSQL numbers no NUMERIC, and lets none reference a BIGINT.
    let is_identity = column.holds_count && engine == Engine::Postgres;
    let ty = if is_identity && column.ty == SqlType::UnsignedBigInt { SqlType::BigInt } else { column.ty };
    let name = match &column.sql_type {
        _ if is_row_id(engine, column) => "INTEGER".to_owned(),
        Some(given) => given.to_string(),
        None => type_name(engine, ty, column, indexed),
    };
    match engine {
        _ if !column.distinguishes || column.ty != SqlType::Text => name,
        Engine::MariaDb => name + " COLLATE utf8mb4_nopad_bin",
        Engine::MySql => name + " COLLATE utf8mb4_0900_bin",
        _ => name,
    }
}

/// What follows a column's type.
pub(super) fn column_clauses(engine: Engine, column: &Column) -> String {
    let required = if column.nullable { "" } else { " NOT NULL" };
    match (&column.computed, &column.default) {
        // AUTOINCREMENT keeps a deleted row's key from being given to another, which a stale edit would then hit.
        _ if is_row_id(engine, column) => " NOT NULL PRIMARY KEY AUTOINCREMENT".to_owned(),
        (Some(expression), _) => format!(" GENERATED ALWAYS AS ({expression}) STORED"),
        (_, Some(default)) => format!("{required} DEFAULT ({default})"),
        _ if counts(column) && engine.is_mysql() => format!("{required} AUTO_INCREMENT"),
        _ if counts(column) => format!("{required} GENERATED BY DEFAULT AS IDENTITY"),
        _ => required.to_owned(),
    }
}

fn type_name(engine: Engine, ty: SqlType, column: &Column, indexed: Option<usize>) -> String {
    let pick = |sqlite: &str, postgres: &str, mysql: &str| match engine {
        Engine::Sqlite => sqlite.to_owned(),
        Engine::Postgres => postgres.to_owned(),
        Engine::MySql | Engine::MariaDb => mysql.to_owned(),
    };
    // MySQL indexes only text and bytes of a bounded length.
    let bound = indexed
        .filter(|_| engine.is_mysql())
        .map(|columns| (MYSQL_INDEX_BYTES / MYSQL_CHARACTER_BYTES / columns).min(255) as u32);
    let places = column.scale.unwrap_or(6);
    match (ty, column.length.or(bound)) {
        (SqlType::Bool, _) => "BOOLEAN".to_owned(),
        (SqlType::SmallInt, _) => "SMALLINT".to_owned(),
        (SqlType::Integer, _) => pick("INT", "INTEGER", "INT"),
        (SqlType::BigInt, _) => "BIGINT".to_owned(),
        (SqlType::UnsignedBigInt, _) => pick("BIGINT", "NUMERIC(20)", "BIGINT UNSIGNED"),
        (SqlType::Real, _) => pick("FLOAT", "REAL", "FLOAT"),
        (SqlType::Double, _) => "DOUBLE PRECISION".to_owned(),
        // SQLite keeps the digits only in a column whose type says TEXT.
        (SqlType::Decimal, _) if column.length.is_none() && column.scale.is_none() => {
            pick("DECIMAL_TEXT", "NUMERIC", "DECIMAL(57, 28)")
        }
        (SqlType::Decimal, _) => {
            format!(
                "{}({}, {})",
                pick("DECIMAL_TEXT", "NUMERIC", "DECIMAL"),
                column.length.unwrap_or(38),
                column.scale.unwrap_or(0)
            )
        }
        (SqlType::Text, Some(length)) => format!("VARCHAR({length})"),
        (SqlType::Text, None) => pick("TEXT", "TEXT", "LONGTEXT"),
        (SqlType::Bytes, Some(length)) => pick("BLOB", "BYTEA", &format!("VARBINARY({length})")),
        (SqlType::Bytes, None) => pick("BLOB", "BYTEA", "LONGBLOB"),
        (SqlType::Date, _) => "DATE".to_owned(),
        (SqlType::Time, _) => pick("TIME", &format!("TIME({places})"), &format!("TIME({places})")),
        (SqlType::DateTime, _) => pick("DATETIME", &format!("TIMESTAMP({places})"), &format!("DATETIME({places})")),
        (SqlType::Timestamp, _) => pick("TIMESTAMP", &format!("TIMESTAMPTZ({places})"), &format!("DATETIME({places})")),
        (SqlType::Uuid, _) => pick("UUID_BLOB", "UUID", "BINARY(16)"),
        (SqlType::Json, _) => pick("JSON_TEXT", "JSONB", "JSON"),
    }
}

pub(super) fn create_index(engine: Engine, table: &Table, columns: &[usize], unique: bool) -> String {
    let (kind, list) = (if unique { "UNIQUE INDEX" } else { "INDEX" }, names(engine, table, columns));
    match engine {
        Engine::Sqlite => {
            let parts: Vec<&str> = columns.iter().map(|&column| table.columns[column].name.as_str()).collect();
            let own = format!("{}({}){}", table.name, parts.join(", "), if unique { " unique" } else { "" });
            let index = Table { name: own, schema: table.schema.clone(), ..Table::default() };
            format!("CREATE {kind} {} ON {} ({list})", name(engine, &index), engine.quote(&table.name))
        }
        _ if unique => format!("ALTER TABLE {} ADD UNIQUE ({list})", name(engine, table)),
        Engine::Postgres => format!("CREATE INDEX ON {} ({list})", name(engine, table)),
        _ => format!("ALTER TABLE {} ADD INDEX ({list})", name(engine, table)),
    }
}

pub(super) fn add_constraint(engine: Engine, schema: &Schema, foreign_key: &ForeignKey) -> String {
    format!(
        "ALTER TABLE {} ADD {}",
        name(engine, &schema.tables[foreign_key.table]),
        constraint(engine, schema, foreign_key)
    )
}

pub(super) fn constraint(engine: Engine, schema: &Schema, foreign_key: &ForeignKey) -> String {
    let (table, target) = (&schema.tables[foreign_key.table], &schema.tables[foreign_key.target]);
    let action = match foreign_key.on_delete {
        OnDelete::NoAction => "",
        OnDelete::Cascade => " ON DELETE CASCADE",
        OnDelete::SetNull => " ON DELETE SET NULL",
    };
    format!(
        "FOREIGN KEY ({}) REFERENCES {} ({}){action}{}",
        names(engine, table, &foreign_key.columns),
        if engine == Engine::Sqlite { engine.quote(&target.name) } else { name(engine, target) },
        names(engine, target, schema.target_columns(foreign_key)),
        if foreign_key.deferrable && !engine.is_mysql() { " DEFERRABLE" } else { "" }
    )
}
