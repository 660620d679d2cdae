//! What a column can hold, worked out from the name of its type.
//!
//! The types in a catalog and those that a model would create pass through the same parser, so they compare whatever
//! their spelling.

use crate::sql::tokens::{Class, Token, tokens};
use crate::sql::{Engine, escapes};
use crate::value::SqlType;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Form {
    /// SQLite's column without a type.
    #[default]
    Any,
    Bool,
    Integer {
        bits: u32,
        signed: bool,
    },
    Float {
        wide: bool,
    },
    /// The digits, and the places among them.
    Decimal(Option<(u32, u32)>),
    Text(Option<u32>),
    Bytes(Option<u32>),
    Date,
    /// Each with the places of its seconds.
    Time(u32),
    DateTime(u32),
    Timestamp(u32),
    Uuid,
    Json,
    Enum(Vec<String>),
    /// A type that travels as text, by its plain name.
    Other(String),
}

const GEOMETRIES: [&str; 6] = ["geometry", "point", "linestring", "polygon", "geomcollection", "geometrycollection"];

/// A type's name without its case, its quotes and its schema.
pub(crate) fn plain_name(declared: &str) -> String {
    let all = tokens(declared);
    let unqualified = all.rsplit(|token| token.is(".")).next().unwrap_or_default();
    let spell = |token: &Token<'_>| match token.text {
        "[]" => "[]".to_owned(),
        group if token.class == Class::Group => group.replace(' ', ""),
        _ => token.unquoted().to_lowercase(),
    };
    unqualified.iter().map(spell).collect::<Vec<String>>().join(" ")
}

impl Form {
    pub(crate) fn parse(engine: Engine, declared: &str) -> Self {
        let all = tokens(declared);
        let group = all.iter().find(|token| token.class == Class::Group).map(|group| tokens(group.inside()));
        let arguments: Vec<Token<'_>> = group.into_iter().flatten().filter(|token| !token.is(",")).collect();
        let sizes: Vec<u32> = arguments.iter().filter_map(|token| token.text.parse().ok()).collect();
        let named = all.iter().take_while(|token| !token.is("collate")).filter(|token| token.class != Class::Group);
        let words: Vec<String> = named.map(|token| token.text.to_lowercase()).collect();
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let known = match (engine, words.as_slice()) {
            (Engine::Sqlite, _) => Some(Self::of_sqlite(&words.join(" "))),
            (Engine::Postgres, [.., "[]" | "array"]) => None,
            (Engine::MySql | Engine::MariaDb, ["enum", ..]) => {
                Some(Self::Enum(arguments.iter().map(|label| escapes::unescaped(label.inside())).collect()))
            }
            _ => Self::of_server(engine.is_mysql(), &words, &sizes),
        };
        known.unwrap_or_else(|| Self::Other(plain_name(declared)))
    }

    /// SQLite enforces no size, and settles a name by the words in it.
    fn of_sqlite(name: &str) -> Self {
        let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
        match name {
            "" | "any" => Self::Any,
            _ if has(&["bool"]) => Self::Bool,
            _ if has(&["uuid", "guid"]) => Self::Uuid,
            "jsonb" => Self::Any,
            _ if has(&["json"]) => Self::Json,
            _ if has(&["dec", "numeric", "number", "money"]) => Self::Decimal(None),
            _ if has(&["timestamp"]) => Self::Timestamp(9),
            _ if has(&["datetime"]) => Self::DateTime(9),
            "date" => Self::Date,
            "time" => Self::Time(9),
            _ if has(&["point", "interval"]) => Self::Any,
            _ if has(&["int"]) => Self::Integer { bits: 64, signed: true },
            _ if has(&["char", "clob", "text"]) => Self::Text(None),
            _ if has(&["blob", "binary", "bytea"]) => Self::Bytes(None),
            _ if has(&["real", "floa", "doub"]) => Self::Float { wide: true },
            _ => Self::Any,
        }
    }

    fn of_server(mysql: bool, words: &[&str], sizes: &[u32]) -> Option<Self> {
        let (size, signed) = (sizes.first().copied(), !words.contains(&"unsigned"));
        let (integer, places) = (|bits: u32| Self::Integer { bits, signed }, size.unwrap_or(if mysql { 0 } else { 6 }));
        Some(match *words.first()? {
            "bool" | "boolean" => Self::Bool,
            "tinyint" if size == Some(1) && signed => Self::Bool,
            "tinyint" => integer(8),
            "smallint" | "int2" | "smallserial" => integer(16),
            "mediumint" => integer(24),
            "int" | "integer" | "int4" | "serial" => integer(32),
            "bigint" | "int8" | "bigserial" => integer(64),
            "bit" if mysql => Self::Integer { bits: size.unwrap_or(1), signed: false },
            "year" if mysql => Self::Integer { bits: 12, signed: false },
            "real" => Self::Float { wide: mysql },
            "float4" => Self::Float { wide: false },
            "float" => Self::Float { wide: size.map_or(!mysql, |bits| bits > 24 && sizes.len() == 1) },
            "double" | "float8" => Self::Float { wide: true },
            "numeric" | "decimal" | "dec" => {
                Self::Decimal(size.or(mysql.then_some(10)).map(|digits| (digits, sizes.get(1).copied().unwrap_or(0))))
            }
            "char" | "character" | "nchar" if !words.contains(&"varying") => Self::Text(size.or(Some(1))),
            "char" | "character" | "varchar" | "nvarchar" | "bpchar" => Self::Text(size),
            "text" | "tinytext" | "mediumtext" | "longtext" => Self::Text(None),
            "binary" | "varbinary" => Self::Bytes(size.or(Some(1))),
            "bytea" | "blob" | "tinyblob" | "mediumblob" | "longblob" => Self::Bytes(None),
            name if mysql && GEOMETRIES.contains(&name.trim_start_matches("multi")) => Self::Bytes(None),
            "date" => Self::Date,
            "time" if !words.contains(&"with") => Self::Time(places),
            "timestamp" if !mysql && !words.contains(&"with") => Self::DateTime(places),
            "datetime" => Self::DateTime(places),
            "timestamp" | "timestamptz" => Self::Timestamp(places),
            "uuid" => Self::Uuid,
            "json" | "jsonb" => Self::Json,
            _ => return None,
        })
    }

    /// The kind of field that holds its values.
    pub(crate) fn sql_type(&self) -> SqlType {
        match *self {
            Self::Bool => SqlType::Bool,
            Self::Integer { bits, signed } => match bits + u32::from(!signed) {
                ..=16 => SqlType::SmallInt,
                17..=32 => SqlType::Integer,
                33..=64 => SqlType::BigInt,
                _ => SqlType::UnsignedBigInt,
            },
            Self::Float { wide: false } => SqlType::Real,
            Self::Float { wide: true } => SqlType::Double,
            Self::Decimal(_) => SqlType::Decimal,
            Self::Any | Self::Text(_) | Self::Enum(_) | Self::Other(_) => SqlType::Text,
            Self::Bytes(_) => SqlType::Bytes,
            Self::Date => SqlType::Date,
            Self::Time(_) => SqlType::Time,
            Self::DateTime(_) => SqlType::DateTime,
            Self::Timestamp(_) => SqlType::Timestamp,
            Self::Uuid => SqlType::Uuid,
            Self::Json => SqlType::Json,
        }
    }

    /// The largest value of an integer, as far as an `i64` reaches.
    pub(crate) fn largest(&self) -> Option<i64> {
        let Self::Integer { bits, signed } = *self else { return None };
        Some(i64::MAX >> 63_u32.saturating_sub(bits - u32::from(signed)))
    }

    pub(crate) fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// Whether every value of this form is also one of `wider`.
    pub(crate) fn fits_in(&self, wider: &Self) -> bool {
        let within =
            |length: Option<u32>, limit: Option<u32>| limit.is_none_or(|limit| length.is_some_and(|own| own <= limit));
        match (self, wider) {
            (Self::Integer { bits, signed }, Self::Integer { bits: room, signed: takes_sign }) => {
                (*takes_sign || !signed) && bits + u32::from(signed != takes_sign) <= *room
            }
            (Self::Integer { bits, .. }, Self::Decimal(size)) => {
                within(Some((bits * 302).div_ceil(1000)), size.map(|(digits, places)| digits.saturating_sub(places)))
            }
            (Self::Integer { bits, .. }, Self::Float { wide }) => *bits <= if *wide { 53 } else { 24 },
            (Self::Float { wide }, Self::Float { wide: room }) => wide <= room,
            (Self::Decimal(Some((digits, places))), Self::Decimal(Some((room, room_places)))) => {
                places <= room_places && digits.saturating_sub(*places) <= room.saturating_sub(*room_places)
            }
            (Self::Text(length), Self::Text(limit)) | (Self::Bytes(length), Self::Bytes(limit)) => {
                within(*length, *limit)
            }
            (Self::Time(places), Self::Time(room))
            | (Self::DateTime(places) | Self::Timestamp(places), Self::DateTime(room) | Self::Timestamp(room)) => {
                places <= room
            }
            (Self::Enum(labels), Self::Enum(all)) => labels.iter().all(|label| all.contains(label)),
            (Self::Enum(labels), Self::Text(limit)) => {
                labels.iter().all(|label| within(Some(label.chars().count() as u32), *limit))
            }
            (Self::Bytes(_), Self::Text(_)) => false,
            (Self::Bool, Self::Integer { .. })
            | (Self::Decimal(_), Self::Decimal(None))
            | (Self::Date, Self::DateTime(_) | Self::Timestamp(_))
            | (_, Self::Text(None) | Self::Any) => true,
            _ => self == wider,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_type_have_one_form() {
        let same = [
            (Engine::Postgres, "VARCHAR(20)", "character varying(20)"),
            (Engine::Postgres, "TIMESTAMPTZ(6)", "timestamp with time zone"),
            (Engine::Postgres, "Shop.\"Mood\"[]", "mood[]"),
            (Engine::MariaDb, "INT UNSIGNED", "int(10) unsigned"),
            (Engine::MariaDb, "BOOLEAN", "tinyint(1)"),
            (Engine::Sqlite, "DECIMAL_TEXT(10, 2)", "NUMERIC"),
        ];
        for (engine, one, other) in same {
            assert_eq!(Form::parse(engine, one), Form::parse(engine, other));
        }
        assert_ne!(Form::parse(Engine::Postgres, "integer[]"), Form::parse(Engine::Postgres, "integer"));
    }

    #[test]
    fn only_a_wider_type_takes_every_value() {
        let widenings = [
            ("int unsigned", "bigint"),
            ("int", "decimal(12, 2)"),
            ("decimal(5, 2)", "decimal(6, 3)"),
            ("varchar(5)", "text"),
            ("datetime", "datetime(6)"),
            ("enum('a')", "enum('b', 'a')"),
        ];
        for (narrow, wide) in widenings {
            let [narrow, wide] = [narrow, wide].map(|name| Form::parse(Engine::MariaDb, name));
            assert!(narrow.fits_in(&wide) && !wide.fits_in(&narrow), "{narrow:?} {wide:?}");
        }
    }
}
