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

/// The statements that create `tables`, each with the table that it is for.
pub(super) fn statements(dialect: &Dialect, schema: &Schema, tables: &[TableId]) -> Vec<(TableId, String)> {
    let engine = dialect.engine;
    let (mut statements, mut constraints, mut homes) = (Vec::new(), Vec::new(), BTreeSet::new());
    for &id in tables {
        let table = &schema.tables[id];
        let mut add = |sql: &mut Sql| statements.push((id, sql.finish(None).text));
        if let Some(home) = table.schema.as_ref().filter(|home| engine != Engine::Sqlite && homes.insert(*home)) {
            add(Sql::new(engine).push("CREATE SCHEMA IF NOT EXISTS ").name(home));
        }
        let indexes = indexes(schema, table);
        add(&mut create_table(dialect, schema, table, &indexes));
        for columns in indexes.iter().filter(|_| !engine.is_mysql()) {
            add(&mut create_index(engine, table, columns));
        }
        for foreign_key in constraints_of(schema, table).filter(|_| engine != Engine::Sqlite) {
            let mut sql = Sql::new(engine);
            constraint(sql.push("ALTER TABLE ").table(table).push(" ADD "), schema, foreign_key);
            constraints.push((id, sql.finish(None).text));
        }
    }
    statements.append(&mut constraints);
    statements
}

fn constraints_of<'a>(schema: &'a Schema, table: &'a Table) -> impl Iterator<Item = &'a ForeignKey> {
    table.foreign_keys.iter().map(|&id| &schema.foreign_keys[id]).filter(|foreign_key| foreign_key.constrained)
}

/// The declared indexes, and one for each foreign key that no other index starts with.
fn indexes(schema: &Schema, table: &Table) -> Vec<Vec<usize>> {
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

fn create_table(dialect: &Dialect, schema: &Schema, table: &Table, indexes: &[Vec<usize>]) -> Sql {
    let engine = dialect.engine;
    let mut sql = Sql::new(engine);
    sql.push("CREATE TABLE ").table(table).push(" (");
    for (index, column) in table.columns.iter().enumerate() {
        let widest = table.keys.iter().chain(indexes).filter(|key| key.contains(&index)).map(Vec::len).max();
        define(sql.separate(index, ", ").name(&column.name).push(" "), column, widest);
    }
    // The members of a set may hold NULL, which a primary key may not.
    let keyless = table.primary_key().iter().any(|&column| table.columns[column].nullable);
    if !keyless && !table.generated_key().is_some_and(|key| is_row_id(engine, &table.columns[key])) {
        sql.push(", PRIMARY KEY (").columns("", table, table.primary_key()).push(")");
    }
    for key in &table.keys[1..] {
        sql.push(", UNIQUE (").columns("", table, key).push(")");
    }
    if engine == Engine::Sqlite {
        constraints_of(schema, table).for_each(|foreign_key| constraint(sql.push(", "), schema, foreign_key));
    }
    for columns in indexes.iter().filter(|_| engine.is_mysql()) {
        sql.push(", INDEX (").columns("", table, columns).push(")");
    }
    sql.push(")").push(if dialect.unicode { "" } else { " CHARACTER SET utf8mb4" });
    sql
}

fn is_row_id(engine: Engine, column: &Column) -> bool {
    engine == Engine::Sqlite && column.generated && column.ty.is_integer()
}

/// `indexed` is the number of columns of the widest index that has this one.
fn define(sql: &mut Sql, column: &Column, indexed: Option<usize>) {
    let engine = sql.engine;
    if is_row_id(engine, column) {
        // AUTOINCREMENT keeps a deleted row's key from being given to another, which a stale edit would then hit.
        sql.push("INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT");
        return;
    }
    let counts = column.generated && column.ty.is_integer();
    let ty = if counts && engine == Engine::Postgres && column.ty == SqlType::UnsignedBigInt {
        SqlType::BigInt
    } else {
        column.ty
    };
    sql.push(&column.sql_type.map_or_else(|| type_name(engine, ty, column, indexed), str::to_owned));
    if column.distinguishes && column.ty == SqlType::Text && engine.is_mysql() {
        sql.push(if engine == Engine::MariaDb { " COLLATE utf8mb4_nopad_bin" } else { " COLLATE utf8mb4_0900_bin" });
    }
    if let Some(expression) = column.computed {
        sql.push(" GENERATED ALWAYS AS (").push(expression).push(") STORED");
        return;
    }
    sql.push(if column.nullable { "" } else { " NOT NULL" });
    match column.default {
        Some(default) => sql.push(" DEFAULT (").push(default).push(")"),
        None if counts && engine.is_mysql() => sql.push(" AUTO_INCREMENT"),
        None if counts => sql.push(" GENERATED BY DEFAULT AS IDENTITY"),
        None => sql,
    };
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

fn create_index(engine: Engine, table: &Table, columns: &[usize]) -> Sql {
    let mut sql = Sql::new(engine);
    sql.push("CREATE INDEX ");
    if engine == Engine::Sqlite {
        let names: Vec<&str> = columns.iter().map(|&column| table.columns[column].name.as_str()).collect();
        let index = Table {
            name: format!("{}({})", table.name, names.join(", ")),
            schema: table.schema.clone(),
            ..Table::default()
        };
        sql.table(&index).push(" ON ").name(&table.name);
    } else {
        sql.push("ON ").table(table);
    }
    sql.push(" (").columns("", table, columns).push(")");
    sql
}

fn constraint(sql: &mut Sql, schema: &Schema, foreign_key: &ForeignKey) {
    let (table, target) = (&schema.tables[foreign_key.table], &schema.tables[foreign_key.target]);
    sql.push("FOREIGN KEY (").columns("", table, &foreign_key.columns).push(") REFERENCES ");
    match (sql.engine, &table.schema, &target.schema) {
        (Engine::Sqlite, ..) => sql.name(&target.name),
        _ => sql.table(target),
    };
    sql.push(" (").columns("", target, schema.target_columns(foreign_key)).push(")").push(
        match foreign_key.on_delete {
            OnDelete::NoAction => "",
            OnDelete::Cascade => " ON DELETE CASCADE",
            OnDelete::SetNull => " ON DELETE SET NULL",
        },
    );
    sql.push(if foreign_key.deferrable && !sql.engine.is_mysql() { " DEFERRABLE" } else { "" });
}
