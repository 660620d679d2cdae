//! Cells in MySQL's binary format.

use sqlx::mysql::MySqlRow;
use sqlx::{Column, Decode, MySql, Row as _, TypeInfo};

use crate::error::{Error, Result};
use crate::model::Row;
use crate::value::calendar::{self, NANOS, SECONDS_PER_DAY};
use crate::value::{ValueRef, decimal, shortest};

/// The scale of the column that `create_schema` makes for a decimal without one. Its zeros were never written.
const OPEN_SCALE: usize = 28;

#[derive(Clone, Copy)]
enum Format {
    Signed,
    Unsigned,
    Bits,
    Float,
    Decimal,
    Date,
    DateTime,
    Time,
    Text,
    Bytes,
}

/// What the rows of one statement share.
#[derive(Default)]
pub(super) struct Decoder {
    formats: Vec<Format>,
    /// The digits of the last integer that is beyond `i64`.
    digits: String,
}

pub(super) struct Cells<'a> {
    decoder: &'a mut Decoder,
    row: &'a MySqlRow,
}

impl Decoder {
    pub(super) fn cells<'a>(&'a mut self, row: &'a MySqlRow) -> Cells<'a> {
        if self.formats.is_empty() {
            self.formats.extend(row.columns().iter().map(|column| match column.type_info().name() {
                name if name.ends_with("UNSIGNED") || name == "YEAR" => Format::Unsigned,
                name if name.ends_with("INT") || name == "BOOLEAN" => Format::Signed,
                name if name.ends_with("BLOB") || name.ends_with("BINARY") || name == "GEOMETRY" => Format::Bytes,
                "BIT" => Format::Bits,
                "FLOAT" | "DOUBLE" => Format::Float,
                "DECIMAL" => Format::Decimal,
                "DATE" => Format::Date,
                "DATETIME" | "TIMESTAMP" => Format::DateTime,
                "TIME" => Format::Time,
                _ => Format::Text,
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
        // This is how sqlx hands over the bytes, and it fails only for NULL.
        let Ok(bytes) = <&[u8] as Decode<'_, MySql>>::decode(cell) else { return Ok(ValueRef::Null) };
        match (self.decoder.formats[index], bytes) {
            (Format::Signed, &[a, b, c, d]) => Ok(ValueRef::Int(i32::from_le_bytes([a, b, c, d]).into())),
            (Format::Signed, _) if bytes.len() == 8 => Ok(ValueRef::Int(little_endian(bytes).cast_signed())),
            (Format::Text, _) => Ok(ValueRef::text(bytes)),
            (format, _) => decode(format, bytes, &mut self.decoder.digits)
                .ok_or_else(|| Error::invalid_value("the stored value is not a valid date, time or number")),
        }
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    match bytes.try_into() {
        Ok(whole) => u64::from_le_bytes(whole),
        Err(_) => bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

#[inline(never)]
fn decode<'a>(format: Format, bytes: &'a [u8], digits: &'a mut String) -> Option<ValueRef<'a>> {
    // Dates and times start with their length, and leave out the fields that are zero from the right.
    let field = |start: usize, length: usize| bytes.get(start..start + length).map_or(0, little_endian).cast_signed();
    let clock = |start: usize| field(start, 1) * 3600 + field(start + 1, 1) * 60 + field(start + 2, 1);
    let day = || calendar::days(field(1, 2), field(3, 1), field(4, 1));
    let mut unsigned = |number: u64| i64::try_from(number).inspect_err(|_| *digits = number.to_string()).ok();
    Some(match format {
        Format::Signed => {
            let unused = 64_usize.checked_sub(8 * bytes.len()).filter(|&unused| unused < 64)?;
            ValueRef::Int((little_endian(bytes) << unused).cast_signed() >> unused)
        }
        Format::Unsigned | Format::Bits => {
            let big_endian = || bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
            match unsigned(if matches!(format, Format::Bits) { big_endian() } else { little_endian(bytes) }) {
                Some(number) => ValueRef::Int(number),
                None => ValueRef::Decimal(digits),
            }
        }
        Format::Float if bytes.len() == 4 => ValueRef::Float(shortest(f32::from_le_bytes(bytes.try_into().ok()?))),
        Format::Float => ValueRef::Float(f64::from_le_bytes(bytes.try_into().ok()?)),
        Format::Decimal => {
            let text = std::str::from_utf8(bytes).ok()?;
            let open = text.split_once('.').is_some_and(|(_, fraction)| fraction.len() >= OPEN_SCALE);
            ValueRef::Decimal(if open { decimal::trim(text) } else { text })
        }
        // The zero date is MySQL's own way to say that there is none.
        Format::Date | Format::DateTime if bytes == [0] => ValueRef::Null,
        Format::Date => ValueRef::Date(day()?.try_into().ok()?),
        Format::DateTime => {
            ValueRef::DateTime(day()? * SECONDS_PER_DAY + clock(5), u32::try_from(field(8, 4) * 1000).ok()?)
        }
        Format::Time if field(1, 1) == 1 || field(2, 4) > 0 => return None,
        Format::Time => ValueRef::Time(clock(6) * NANOS + field(9, 4) * 1000),
        Format::Text => ValueRef::text(bytes),
        Format::Bytes => ValueRef::Bytes(bytes),
    })
}
