//! Chooses the temporary values that let unique ones change places.
//!
//! Candidates come from the top of the column's range, where they pass most checks and meet few rows. The database is
//! asked which of them are taken, so a collation has its say.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::{Prepared, Session};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Column, TableId};
use crate::value::calendar::{NANOS, SECONDS_PER_DAY};
use crate::value::{SqlType, Value, ValueRef};

/// The last day that MySQL's `TIMESTAMP` holds whole: 2037-12-31.
const LAST_DAY: i64 = 24_836;

/// How many candidates beyond those needed the first look tries. Each further look tries eight times as many.
const SPARE: usize = 64;
const LOOKS: u32 = 5;

/// A value for each of the plan's parked cells.
pub(super) async fn choose(session: &mut Session, prepared: &Prepared) -> Result<Vec<Value>> {
    let parked = &prepared.plan.splits.parked;
    let mut columns: BTreeMap<(TableId, usize), Vec<usize>> = BTreeMap::new();
    parked.iter().enumerate().for_each(|(number, &column)| columns.entry(column).or_default().push(number));
    let mut values = vec![Value::Null; parked.len()];
    let mut chosen: Vec<((TableId, usize), Value)> = Vec::new();
    for ((table, column), numbers) in columns {
        let free = free_values(session, prepared, (table, column), numbers.len(), &mut chosen).await?;
        numbers.into_iter().zip(free).for_each(|(number, value)| values[number] = value);
    }
    Ok(values)
}

/// `chosen` has the temporary values of other columns, each under its own column and those that it references.
async fn free_values(
    session: &mut Session,
    prepared: &Prepared,
    (id, index): (TableId, usize),
    count: usize,
    chosen: &mut Vec<((TableId, usize), Value)>,
) -> Result<Vec<Value>> {
    let schema = &prepared.catalog.stored;
    let table = &schema.tables[id];
    let column = &schema.tables[id].columns[index];
    // A temporary reference must not lead to a real row either, whose delete could cascade.
    let references = table.foreign_keys.iter().map(|&key| &schema.foreign_keys[key]).filter(|key| key.constrained);
    let targets = references.filter_map(|key| {
        Some((key.target, schema.target_columns(key)[key.columns.iter().position(|&part| part == index)?]))
    });
    let homes: Vec<(TableId, usize)> = targets.chain([(id, index)]).collect();

    let folded = |value: &Value| value.as_ref().to_text().unwrap_or_default().trim_end().to_lowercase();
    let written = |&(table, column): &(TableId, usize)| {
        prepared
            .changes()
            .iter()
            .filter(move |change| change.table == table)
            .filter_map(move |change| change.new.as_ref()?[column].value())
    };
    let mut used: HashSet<String> = homes.iter().flat_map(written).map(folded).collect();
    used.extend(chosen.iter().filter(|(home, _)| homes.contains(home)).map(|(_, value)| folded(value)));
    let offset = fastrand::u32(..);
    let mut free = Vec::new();
    let mut next = 0;
    for look in 0..LOOKS {
        let end = next + count + SPARE * 8_usize.pow(look);
        let fresh = (next..end).filter_map(|number| candidate(column, number as i64, offset.into()));
        let mut candidates: Vec<Option<Value>> = fresh.filter(|value| used.insert(folded(value))).map(Some).collect();
        for &(table, column) in &homes {
            let rows = candidates.iter().map(|value| vec![value.clone().unwrap_or_default()]).collect();
            for (position, _) in session.look_up(&schema.tables[table], &[column], rows, &[], false).await? {
                candidates[position] = None;
            }
        }
        free.extend(candidates.into_iter().flatten());
        if free.len() >= count {
            free.truncate(count);
            chosen.extend(homes.iter().flat_map(|&home| free.iter().map(move |value: &Value| (home, value.clone()))));
            return Ok(free);
        }
        next = end;
    }
    let label = &table.label;
    let name = &column.name;
    let message = format!(
        "Rows of {label} exchange values of the unique column `{name}`, which has no free value to hold one meanwhile. Nothing was \
         written. Make the column nullable or wider, or declare a free value with `#[column(park = \"…\")]`."
    );
    Err(Error::new(ErrorKind::Unorderable, message))
}

/// The candidate with this number, if the column has that many. `offset` keeps concurrent commits apart.
fn candidate(column: &Column, number: i64, offset: i64) -> Option<Value> {
    let storage = &column.storage;
    if let Some(declared) = column.park {
        return declared_candidate(column, declared, number);
    }
    if !storage.labels.is_empty() {
        return storage.labels.get(number as usize).cloned().map(Value::Text);
    }
    if let Some(variant) = column.variants.get(number as usize) {
        return Some(Value::Text((*variant).to_owned()));
    }
    let below = |top: i64| {
        Some(top - offset % (top / 4).max(1) * i64::from(top > 1 << 20) - number).filter(|&value| value >= 0)
    };
    let letters = |length: u32| {
        let digit = |place: u32| char::from_digit(35 - ((offset * 1024 + number) / 36_i64.pow(place) % 36) as u32, 36);
        (0..length.min(12)).rev().map(digit).collect::<Option<String>>()
    };
    let length = storage.length.unwrap_or(12);
    let second = LAST_DAY * SECONDS_PER_DAY - number;
    let ty = if matches!(storage.ty, SqlType::Text | SqlType::Bytes) { column.ty } else { storage.ty };
    Some(match ty {
        SqlType::Bool => return None,
        SqlType::SmallInt | SqlType::Integer | SqlType::BigInt | SqlType::UnsignedBigInt => {
            Value::Int(below(storage.largest)?)
        }
        SqlType::Real | SqlType::Double => Value::Float(below(1 << 20)? as f64),
        SqlType::Decimal => {
            let digits = storage.length.unwrap_or(12);
            let scale = storage.scale.unwrap_or(0);
            let places = if digits >= scale + 6 { 0 } else { scale.min(6) };
            let units = below(10_i64.pow((digits.saturating_sub(scale) + places).min(12)) - 1)?;
            Value::Decimal(format!("{:.*}", places as usize, units as f64 / 10_f64.powi(places as i32)))
        }
        SqlType::Text => Value::Text(letters(length)?),
        SqlType::Bytes => Value::Bytes(letters(length)?.into_bytes()),
        SqlType::Json => Value::Json(format!("\"{}\"", letters(12)?)),
        SqlType::Date => Value::Date(below(LAST_DAY)? as i32),
        SqlType::Time => Value::Time(below(SECONDS_PER_DAY - 1)? * NANOS),
        SqlType::DateTime => Value::DateTime(second, 0),
        SqlType::Timestamp => Value::Timestamp(second, 0),
        SqlType::Uuid => Value::Uuid(fastrand::u128(..).to_be_bytes()),
    })
}

/// `{}` in the declared text stands for the number. Without it, numbers and dates count up, and text gets the number
/// at its end.
fn declared_candidate(column: &Column, declared: &str, number: i64) -> Option<Value> {
    let value = match ValueRef::Text(&declared.replace("{}", &number.to_string())).convert(column.ty)? {
        value if number == 0 || declared.contains("{}") => value,
        Value::Int(start) => Value::Int(start.checked_add(number).filter(|&value| value <= column.storage.largest)?),
        Value::Float(start) => Value::Float(start + number as f64),
        Value::Date(start) => Value::Date(start.checked_add(number as i32)?),
        Value::DateTime(start, nanos) => Value::DateTime(start + number, nanos),
        Value::Timestamp(start, nanos) => Value::Timestamp(start + number, nanos),
        Value::Text(start) => Value::Text(format!("{start}{number}")),
        _ => return None,
    };
    let too_long = matches!(&value, Value::Text(text) if column.storage.length.is_some_and(|length| text.chars().count() > length as usize));
    (!too_long).then_some(value)
}
