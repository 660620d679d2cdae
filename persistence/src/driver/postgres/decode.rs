//! Cells in PostgreSQL's binary format.

use std::fmt::Write;

use sqlx::postgres::{PgRow, PgTypeKind};
use sqlx::{Column, Row as _, TypeInfo, ValueRef as _};

use super::EPOCH;
use crate::error::{Error, Result};
use crate::model::Row;
use crate::value::calendar::SECONDS_PER_DAY;
use crate::value::{ValueRef, shortest};

const TEXT: u32 = 25;

/// What the rows of one statement share.
#[derive(Default)]
pub(super) struct Decoder {
    /// The type of each column, and the one that it is read as.
    pub(super) types: Vec<(u32, u32)>,
    /// The digits of the last decimal.
    digits: String,
}

pub(super) struct Cells<'a> {
    decoder: &'a mut Decoder,
    row: &'a PgRow,
}

impl Decoder {
    pub(super) fn cells<'a>(&'a mut self, row: &'a PgRow) -> Cells<'a> {
        if self.types.is_empty() {
            self.types.extend(row.columns().iter().map(Column::type_info).map(|ty| {
                let is_text = ty.name() == "citext" || matches!(ty.kind(), PgTypeKind::Enum(_));
                let oid = ty.oid().map_or(0, |oid| oid.0);
                (oid, if is_text { TEXT } else { oid })
            }));
        }
        Cells { decoder: self, row }
    }
}

impl Row for Cells<'_> {
    fn names(&mut self) -> Vec<String> {
        self.row.columns().iter().map(|column| column.name().to_owned()).collect()
    }

    fn get(&mut self, index: usize) -> Result<ValueRef<'_>> {
        let cell = self.row.try_get_raw(index).map_err(Error::invalid_value)?;
        if cell.is_null() {
            return Ok(ValueRef::Null);
        }
        let bytes = cell.as_bytes().map_err(Error::invalid_value)?;
        decode(self.decoder.types[index].1, bytes, &mut self.decoder.digits).ok_or_else(|| {
            let ty = self.row.column(index).type_info().name();
            Error::invalid_value(format!("this value of the type {ty} cannot be read (cast it to text)"))
        })
    }
}

#[inline(always)]
pub(super) fn decode<'a>(oid: u32, bytes: &'a [u8], digits: &'a mut String) -> Option<ValueRef<'a>> {
    let int4 = || bytes.try_into().ok().map(i32::from_be_bytes);
    let int8 = || bytes.try_into().ok().map(i64::from_be_bytes);
    let instant = |micros: i64| (micros.div_euclid(1_000_000) + EPOCH, micros.rem_euclid(1_000_000) as u32 * 1000);
    Some(match oid {
        16 => ValueRef::Bool(bytes == [1]),
        17 => ValueRef::Bytes(bytes),
        18 | 19 | TEXT | 705 | 1043 => ValueRef::text(bytes),
        20 => ValueRef::Int(int8()?),
        21 => ValueRef::Int(i16::from_be_bytes(bytes.try_into().ok()?).into()),
        23 => ValueRef::Int(int4()?.into()),
        26 => ValueRef::Int(int4()?.cast_unsigned().into()),
        114 => ValueRef::Json(std::str::from_utf8(bytes).ok()?),
        700 => ValueRef::Float(shortest(f32::from_be_bytes(bytes.try_into().ok()?))),
        701 => ValueRef::Float(f64::from_be_bytes(bytes.try_into().ok()?)),
        // The padding of `char(n)` carries no meaning, and MySQL drops it too.
        1042 => ValueRef::Text(std::str::from_utf8(bytes).ok()?.trim_end_matches(' ')),
        1082 if int4()? == i32::MAX => ValueRef::Text("infinity"),
        1082 if int4()? == i32::MIN => ValueRef::Text("-infinity"),
        1082 => ValueRef::Date(int4()?.checked_add((EPOCH / SECONDS_PER_DAY) as i32)?),
        1083 => ValueRef::Time(int8()?.checked_mul(1000)?),
        1114 | 1184 if int8()? == i64::MAX => ValueRef::Text("infinity"),
        1114 | 1184 if int8()? == i64::MIN => ValueRef::Text("-infinity"),
        1114 => int8().map(instant).map(|(seconds, nanos)| ValueRef::DateTime(seconds, nanos))?,
        1184 => int8().map(instant).map(|(seconds, nanos)| ValueRef::Timestamp(seconds, nanos))?,
        1700 => numeric(bytes, digits)?,
        2278 => ValueRef::Null,
        2950 => ValueRef::Uuid(bytes.try_into().ok()?),
        3802 => ValueRef::Json(std::str::from_utf8(bytes.get(1..)?).ok()?),
        _ => return None,
    })
}

/// A count of groups, the weight of the first, a sign, the places to show, and then groups of four digits.
fn numeric<'a>(bytes: &[u8], text: &'a mut String) -> Option<ValueRef<'a>> {
    let word = |index: usize| Some(u16::from_be_bytes(bytes.get(2 * index..2 * index + 2)?.try_into().ok()?));
    let (weight, sign, places) = (i32::from(word(1)?.cast_signed()), word(2)?, usize::from(word(3)?));
    text.clear();
    match sign {
        0 => {}
        0x4000 => text.push('-'),
        0xD000 => return Some(ValueRef::Text("Infinity")),
        0xF000 => return Some(ValueRef::Text("-Infinity")),
        _ => return Some(ValueRef::Text("NaN")),
    }
    let group = |power: i32| usize::try_from(weight - power).ok().and_then(|index| word(4 + index)).unwrap_or(0);
    write!(text, "{}", group(weight.max(0))).ok()?;
    (0..weight).rev().try_for_each(|power| write!(text, "{:04}", group(power))).ok()?;
    if places > 0 {
        let end = text.len() + 1 + places;
        text.push('.');
        (1..=places.div_ceil(4)).try_for_each(|power| write!(text, "{:04}", group(-(power as i32)))).ok()?;
        text.truncate(end);
    }
    Some(ValueRef::Decimal(text))
}
