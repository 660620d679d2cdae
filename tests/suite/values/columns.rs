//! The column types of each engine, each with the fields whose values it has to keep unchanged.

use crate::support::*;

type Column = (&'static str, &'static str);

const INTEGERS: &str = "i16 i64 u64";
const EVERYTHING: &str = "i16 i64 u64 f32 f64 decimal string bytes date time datetime timestamp json";

const SQLITE: &[Column] = &[
    ("", EVERYTHING),
    ("TEXT", EVERYTHING),
    ("CHAR(32)", EVERYTHING),
    ("TEXT COLLATE NOCASE", EVERYTHING),
    ("DECIMAL_TEXT", EVERYTHING),
    ("BLOB", EVERYTHING),
    ("INTEGER", "i16 i64 u64 string date"),
    ("REAL", "f32 f64 string date"),
    ("NUMERIC", "i16 i64 u64 f32 f64 string date datetime timestamp"),
    ("STRING", "i16 i64 u64 f32 f64 string bytes date time datetime timestamp"),
    ("BOOLEAN", "i16 i64 u64 string"),
    ("DATE", "string date datetime timestamp"),
    ("TIME", "string time"),
    ("DATETIME", "string date datetime timestamp"),
    ("UUID", "string"),
    ("JSON", "string"),
];

const POSTGRES: &[Column] = &[
    ("boolean", ""),
    ("smallint", INTEGERS),
    ("integer", INTEGERS),
    ("bigint", INTEGERS),
    ("real", "f32"),
    ("double precision", "f32 f64"),
    ("numeric", "i16 i64 u64 f32 f64 decimal"),
    ("numeric(20)", INTEGERS),
    ("numeric(8, 2)", ""),
    ("numeric(8, -2)", ""),
    ("numeric(3, 5)", ""),
    ("text", "string json"),
    ("text COLLATE caseless", "string json"),
    ("varchar(5)", "string json"),
    ("char(5)", ""),
    ("char(32)", ""),
    ("varchar(36)", "string json"),
    ("name", "string"),
    ("bytea", "bytes"),
    ("date", "date"),
    ("time", ""),
    ("time(0)", ""),
    ("timestamp", "date"),
    ("timestamp(0)", "date"),
    ("timestamptz(3)", "date"),
    ("uuid", ""),
    ("json", "string json"),
    ("jsonb", ""),
    ("mood", "string"),
    ("code", "string json"),
    ("inet", ""),
    ("cidr", ""),
    ("interval", ""),
    ("integer[]", ""),
    ("varchar(4)[]", ""),
    ("int4range", ""),
    ("bit(3)", "string"),
    ("money", ""),
    ("timetz", ""),
];

const MYSQL_AND_MARIADB: &[Column] = &[
    ("boolean", INTEGERS),
    ("tinyint unsigned", INTEGERS),
    ("smallint", INTEGERS),
    ("mediumint", INTEGERS),
    ("int unsigned", INTEGERS),
    ("bigint", INTEGERS),
    ("bigint unsigned", INTEGERS),
    ("bit(1)", INTEGERS),
    ("bit(12)", INTEGERS),
    ("bit(64)", INTEGERS),
    ("year", INTEGERS),
    ("float", "f32"),
    ("float(7, 4)", ""),
    ("double", "f32 f64"),
    ("double(9, 2) unsigned", ""),
    ("decimal(20)", INTEGERS),
    ("decimal(8, 2)", ""),
    ("decimal(50)", INTEGERS),
    ("decimal(57, 28)", "decimal"),
    ("longtext", "string json"),
    ("tinytext", "string json"),
    ("varchar(5)", "string json"),
    ("varchar(40) COLLATE utf8mb4_bin", "string json"),
    ("varchar(40) CHARACTER SET latin1", "string json"),
    ("varchar(40) CHARACTER SET utf8mb3", "string json"),
    ("varchar(40) CHARACTER SET ascii", "string json"),
    ("varchar(40) CHARACTER SET sjis", "string json"),
    ("varchar(40) CHARACTER SET utf16", "string json"),
    ("char(5)", ""),
    ("char(32)", ""),
    ("binary(14)", ""),
    ("binary(16)", ""),
    ("varbinary(16)", "bytes string"),
    ("blob", "bytes string"),
    ("date", "date"),
    ("time", ""),
    ("time(6)", ""),
    ("datetime", "date"),
    ("datetime(6)", "date"),
    ("timestamp(3)", "date"),
    ("json", ""),
    ("enum('sad', 'glad', 'it''s')", ""),
    ("set('sad', 'glad')", ""),
];

const MARIADB: &[Column] = &[("uuid", ""), ("inet6", "")];

/// Creates the types that need it.
pub async fn of(t: &TestDb) -> Vec<Column> {
    t.caseless_text().await;
    t.execute(t.pick("", "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN code AS varchar(5)", "")).await;
    let mut columns = match t.engine {
        Engine::Sqlite => SQLITE.to_vec(),
        Engine::Postgres => POSTGRES.to_vec(),
        Engine::MySql => MYSQL_AND_MARIADB.to_vec(),
        Engine::MariaDb => [MYSQL_AND_MARIADB, MARIADB].concat(),
    };
    if let Ok(only) = std::env::var("ENVELOPE_PROPERTY_COLUMN") {
        columns.retain(|(column, _)| *column == only);
    }
    columns
}
