//! Parameters in PostgreSQL's binary format.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgTypeInfo};
use sqlx::{Encode, Postgres, Type};

use super::EPOCH;
use crate::sql::Parameter;
use crate::value::calendar::SECONDS_PER_DAY;
use crate::value::{SqlType, Value, ValueRef};

/// The type that a value travels as, and that of an array of them. These match the casts in the statement's text.
fn oids(ty: SqlType) -> (u32, u32) {
    match ty {
        SqlType::Bool => (16, 1000),
        SqlType::SmallInt | SqlType::Integer | SqlType::BigInt => (20, 1016),
        SqlType::Real | SqlType::Double => (701, 1022),
        SqlType::UnsignedBigInt | SqlType::Decimal | SqlType::Text | SqlType::Json => (25, 1009),
        SqlType::Bytes => (17, 1001),
        SqlType::Date => (1082, 1182),
        SqlType::Time => (1083, 1183),
        SqlType::DateTime => (1114, 1115),
        SqlType::Timestamp => (1184, 1185),
        SqlType::Uuid => (2950, 2951),
    }
}

#[inline]
fn write(value: ValueRef<'_>, ty: SqlType, out: &mut Vec<u8>) -> Result<(), BoxDynError> {
    let out_of_range = || format!("{value} is beyond the range of PostgreSQL");
    match value {
        ValueRef::Null => {}
        ValueRef::Bool(value) => out.push(u8::from(value)),
        ValueRef::Int(value) if ty == SqlType::UnsignedBigInt => out.extend(value.to_string().as_bytes()),
        ValueRef::Int(value) => out.extend(value.to_be_bytes()),
        ValueRef::Float(value) => out.extend(value.to_be_bytes()),
        // The only text that these take is an infinity.
        ValueRef::Text(word) if ty == SqlType::Date && word.ends_with("infinity") => {
            out.extend(if word.starts_with('-') { i32::MIN } else { i32::MAX }.to_be_bytes());
        }
        ValueRef::Text(word) if matches!(ty, SqlType::DateTime | SqlType::Timestamp) && word.ends_with("infinity") => {
            out.extend(if word.starts_with('-') { i64::MIN } else { i64::MAX }.to_be_bytes());
        }
        ValueRef::Decimal(text) | ValueRef::Text(text) | ValueRef::Json(text) => out.extend(text.as_bytes()),
        ValueRef::Bytes(bytes) => out.extend(bytes),
        ValueRef::Uuid(bytes) => out.extend(bytes),
        ValueRef::Date(days) => {
            out.extend(days.checked_sub((EPOCH / SECONDS_PER_DAY) as i32).ok_or_else(out_of_range)?.to_be_bytes())
        }
        ValueRef::Time(nanos) => out.extend((nanos / 1000).to_be_bytes()),
        ValueRef::DateTime(seconds, nanos) | ValueRef::Timestamp(seconds, nanos) => {
            let micros = (i128::from(seconds) - i128::from(EPOCH)) * 1_000_000 + i128::from(nanos / 1000);
            out.extend(i64::try_from(micros).map_err(|_| out_of_range())?.to_be_bytes());
        }
    }
    Ok(())
}

impl Type<Postgres> for Parameter {
    fn type_info() -> PgTypeInfo {
        <str as Type<Postgres>>::type_info()
    }
}

impl Encode<'_, Postgres> for Parameter {
    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(match self {
            Self::Value(_, ty) => oids(*ty).0,
            Self::Array(_, ty) => oids(*ty).1,
        })))
    }

    fn encode_by_ref(&self, out: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        match self {
            Self::Value(Value::Null, _) => return Ok(IsNull::Yes),
            Self::Value(value, ty) => write(value.as_ref(), *ty, out)?,
            Self::Array(values, ty) => {
                // One dimension, a flag that the server ignores, the element type, the length and the first index.
                [1, 0, oids(*ty).0, u32::try_from(values.len())?, 1]
                    .iter()
                    .for_each(|field| out.extend(field.to_be_bytes()));
                out.reserve(12 * values.len());
                for value in values.iter() {
                    out.extend((-1_i32).to_be_bytes());
                    let start = out.len();
                    write(value, *ty, out)?;
                    if !value.is_null() {
                        let length = i32::try_from(out.len() - start)?;
                        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
                    }
                }
            }
        }
        Ok(IsNull::No)
    }
}
