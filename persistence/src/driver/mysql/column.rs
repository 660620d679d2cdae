//! What one of MySQL's columns stores and refuses, worked out from its row in `information_schema`.

use std::sync::Arc;

use crate::driver::spellings;
use crate::model::Column;
use crate::sql::tokens::{Class, flattened};
use crate::sql::{Engine, escapes};
use crate::value::calendar::{FOUR_DIGIT_YEARS, SECONDS_PER_DAY};
use crate::value::{Floats, Limits, Repertoire, Rewrites, SqlType, Storage};

/// The first second of 29 February in the year 0, which is no leap year to MySQL.
const MISSING_DAY: i64 = *FOUR_DIGIT_YEARS.start() + 59 * SECONDS_PER_DAY;

pub(super) struct Found {
    pub(super) table: String,
    pub(super) name: String,
    pub(super) ty: String,
    pub(super) declared: String,
    pub(super) nullable: bool,
    pub(super) length: Option<u32>,
    pub(super) bytes: Option<u64>,
    pub(super) scale: Option<u32>,
    pub(super) charset: Option<String>,
    pub(super) collation: Option<String>,
    pub(super) counts: bool,
    pub(super) has_zero_default: bool,
    pub(super) readable: bool,
    pub(super) is_checked_json: bool,
}

impl Found {
    pub(super) fn storage(&self, column: &Column, repertoire: Option<Arc<Repertoire>>, last_timestamp: i64) -> Storage {
        let ty = self.sql_type(column.ty);
        let limits = Limits { repertoire, ..self.limits(ty, column.ty, last_timestamp) };
        let quote = |name: &String| Engine::MySql.quote(name);
        let is_exact = |collation: &str| collation.ends_with("nopad_bin") || collation.ends_with("0900_bin");
        let is_enum = self.ty == "enum";
        let mut storage = Storage {
            length: self.length,
            scale: self.scale,
            largest: match self.integer_bits() {
                Some(bits) => i64::MAX >> (64 - bits.max(2)),
                None => limits.integers.as_ref().map_or(0, |range| *range.end()),
            },
            padded: matches!(self.ty.as_str(), "char" | "binary"),
            is_bit_field: self.ty == "bit",
            follows_time_zone: self.ty == "timestamp",
            limits,
            rewrites: self.rewrites(ty, column.ty),
            zero_date: matches!(ty, SqlType::Date | SqlType::DateTime)
                && self.has_zero_default
                && !self.nullable
                && column.nullable,
            inexact: column.ty == SqlType::Text
                && !is_enum
                && self.collation.as_deref().is_some_and(|name| !is_exact(name)),
            collation: self
                .charset
                .as_ref()
                .zip(self.collation.as_ref())
                .map(|(charset, name)| format!("CHARACTER SET {} COLLATE {}", quote(charset), quote(name))),
            labels: if is_enum { self.labels() } else { Vec::new() },
            counts: self.counts,
            ..Storage::new(ty)
        };
        if column.ty == SqlType::Uuid && self.is_plain_text() {
            spellings::expect_uuids(&mut storage, self.collation.as_ref().is_some_and(|name| name.ends_with("_ci")));
        }
        storage
    }

    pub(super) fn may_be_json(&self) -> bool {
        self.ty == "longtext" && self.collation.as_deref() == Some("utf8mb4_bin")
    }

    fn is_unsigned(&self) -> bool {
        self.declared.contains("unsigned")
    }

    fn is_plain_text(&self) -> bool {
        self.ty.ends_with("char") || self.ty.ends_with("text")
    }

    fn integer_bits(&self) -> Option<u32> {
        Some(match self.ty.as_str() {
            "tinyint" => 8,
            "smallint" => 16,
            "mediumint" => 24,
            "int" => 32,
            "bigint" => 64,
            "bit" => self.length?,
            _ => return None,
        })
    }

    fn sql_type(&self, field: SqlType) -> SqlType {
        match self.ty.as_str() {
            "tinyint" | "smallint" | "year" => SqlType::SmallInt,
            "mediumint" | "int" => SqlType::Integer,
            "bigint" if self.is_unsigned() => SqlType::UnsignedBigInt,
            "bit" if self.length == Some(64) => SqlType::UnsignedBigInt,
            "bigint" | "bit" => SqlType::BigInt,
            "float" => SqlType::Real,
            "double" => SqlType::Double,
            "decimal" => SqlType::Decimal,
            "date" => SqlType::Date,
            "time" => SqlType::Time,
            "datetime" | "timestamp" => SqlType::DateTime,
            "json" => SqlType::Json,
            name if name.ends_with("blob") || name.ends_with("binary") => SqlType::Bytes,
            // Geometries, which have no character set.
            _ if field == SqlType::Bytes && self.charset.is_none() => SqlType::Bytes,
            _ => SqlType::Text,
        }
    }

    fn limits(&self, ty: SqlType, field: SqlType, last_timestamp: i64) -> Limits {
        if let Some(bits) = self.integer_bits() {
            return Limits::of_integer(bits, !self.is_unsigned() && self.ty != "bit");
        }
        let mut limits = Limits::default();
        let bytes = self.bytes.and_then(|bytes| usize::try_from(bytes).ok());
        match ty {
            SqlType::SmallInt => (limits.integers, limits.gap) = (Some(0..=2155), Some(1..=1900)),
            SqlType::Real | SqlType::Double | SqlType::Decimal => {
                limits.floats = Floats::Finite;
                limits.unsigned = self.is_unsigned();
                limits.whole_digits =
                    self.length.zip(self.scale).map(|(digits, places)| digits.cast_signed() - places.cast_signed());
            }
            SqlType::DateTime if self.ty == "timestamp" => limits.seconds = Some(1..=last_timestamp),
            SqlType::Date | SqlType::DateTime => {
                limits.seconds = Some(FOUR_DIGIT_YEARS);
                limits.gap = Some(MISSING_DAY..=MISSING_DAY + SECONDS_PER_DAY - 1);
            }
            _ if ty == SqlType::Json || self.is_checked_json => limits.json = field != SqlType::Json,
            SqlType::Bytes => limits.bytes = bytes,
            // The `TEXT` types count bytes, which are those of Rust only in UTF-8.
            _ if self.ty.ends_with("text") && self.charset.as_ref().is_some_and(|name| name.starts_with("utf8")) => {
                limits.bytes = bytes;
            }
            _ if self.is_plain_text() => limits.characters = self.length.map(|length| length as usize),
            _ => {}
        }
        limits
    }

    fn rewrites(&self, ty: SqlType, field: SqlType) -> Rewrites {
        match ty {
            SqlType::Real | SqlType::Double if self.scale.is_some() => Rewrites::All,
            SqlType::Json if field == SqlType::Json => Rewrites::LongNumbers,
            _ if self.ty == "enum" => Rewrites::NearLabels,
            _ if field == SqlType::Text && !self.is_plain_text() => Rewrites::All,
            _ => Rewrites::None,
        }
    }

    fn labels(&self) -> Vec<String> {
        let strings = flattened(&self.declared).into_iter().filter(|token| token.class == Class::Text);
        strings.map(|label| escapes::unescaped(label.inside())).collect()
    }
}
