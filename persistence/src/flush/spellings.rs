//! Keeps a write on a server from passing over, or doubling, a row whose UUID is spelled in another way.
//!
//! SQLite's statements look spellings up themselves.

use super::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Column, Kind};
use crate::sql::{Engine, Entry, Write};
use crate::value::{Key, SqlType, Style, Value};

fn is_uuid_as_text(column: &Column) -> bool {
    column.ty == SqlType::Uuid && column.storage.ty == SqlType::Text
}

/// Whether a row that `write` does not find may be stored in a spelling that the catalog's sample did not have.
pub(super) fn may_be_misspelled(engine: Engine, write: &Write<'_>) -> bool {
    let key = || write.key.iter().map(|&column| &write.table.columns[column]);
    engine.spec().common_spellings.is_none()
        && write.key == write.table.primary_key()
        && key().any(|column| is_uuid_as_text(column) && column.storage.spelling.is_none())
}

impl Session {
    /// Refuses a write that has passed over a row because of its spelling. An index serves each spelling.
    pub(super) async fn check_missed_rows(&mut self, write: &Write<'_>) -> Result<()> {
        let table = write.table;
        let mut keys: Vec<Vec<Value>> = Vec::new();
        for [capitals, without_dashes] in [[false, false], [false, true], [true, false], [true, true]] {
            let spell = |(&column, value): (&usize, &Entry<'_>)| {
                let value = value.as_deref().cloned().unwrap_or_default();
                let text = Style { capitals, without_dashes, with_t: false }.spell(&value);
                text.filter(|_| is_uuid_as_text(&table.columns[column])).map_or(value, Value::Text)
            };
            keys.extend(write.rows.iter().map(|row| write.key.iter().zip(row).map(spell).collect()));
        }
        let found = self.look_up(table, &write.key, keys.clone(), &[], false).await?;
        let written = write
            .rows
            .iter()
            .map(|row| row[..write.key.len()].iter().flatten().map(|value| Value::clone(value)).collect());
        let reached = self.look_up(table, &write.key, written.collect(), &[], false).await?;
        let is_passed_over = |position: usize| reached.iter().all(|(row, _)| *row != position % write.rows.len());
        let Some(&(position, _)) = found.iter().find(|(position, _)| is_passed_over(*position)) else { return Ok(()) };
        Err(Error::invalid_value(format!(
            "The row {} of `{}` spells its UUID in another way than the table's first rows do, so it cannot be written. Give \
             all rows one spelling.",
            Key::new(keys.swap_remove(position)),
            table.name
        )))
    }

    /// The rows of an insert whose unique values are stored already, in a column that is known to have several spellings.
    pub(super) async fn stored_twins(&mut self, engine: Engine, write: &Write<'_>) -> Result<Vec<usize>> {
        let table = write.table;
        let mut twins = Vec::new();
        let is_spelled = |key: &&Vec<usize>| key.iter().any(|&column| table.columns[column].storage.spelling.is_some());
        let applies = write.kind == Kind::Insert && engine.spec().common_spellings.is_none();
        for key in table.keys.iter().filter(|_| applies).filter(is_spelled) {
            let places: Option<Vec<usize>> =
                key.iter().map(|column| write.set.iter().position(|set| set == column)).collect();
            let Some(places) = places else { continue };
            let read = |column: usize, entry: &Entry<'_>| {
                entry.as_deref().and_then(|value| table.columns[column].read(value.as_ref()).ok()).unwrap_or_default()
            };
            let values = write
                .rows
                .iter()
                .map(|row| key.iter().zip(&places).map(|(&column, &at)| read(column, &row[at])).collect());
            twins.extend(self.look_up(table, key, values.collect(), &[], false).await?.into_iter().map(|(row, _)| row));
        }
        match twins.is_empty() || write.optional {
            true => Ok(twins),
            false => Err(Error::new(
                ErrorKind::UniqueViolation,
                "another row has the same UUID, perhaps in another spelling.",
            )),
        }
    }
}
