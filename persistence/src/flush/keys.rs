//! Reserves generated keys before the first write, where the plan needs them early.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use super::{Prepared, Session};
use crate::error::{Error, Result};
use crate::model::{Cell, Kind, Table, TableId};
use crate::sql::{Engine, probe};
use crate::value::{ColumnType, SqlType, Value};

/// The generated key of each new row, by the row's number.
pub(super) type Keys = HashMap<u32, Value, BuildHasherDefault<Adjacent>>;

/// Keeps neighbouring rows in neighbouring buckets, which spares the cache. No one outside chooses these numbers.
#[derive(Default)]
pub(super) struct Adjacent(u64);

impl Hasher for Adjacent {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(self.0 as u32 ^ u32::from(byte)));
    }

    /// The table takes its bucket from the low bits, and a tag from the high ones.
    fn write_u32(&mut self, row: u32) {
        self.0 = u64::from(row.wrapping_mul(0x9e37_79b9)) << 32 | u64::from(row.wrapping_add(row >> 10));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// The inserts of one table whose key is generated.
#[derive(Default)]
struct Inserts {
    pending: Vec<u32>,
    /// The largest key that was given, and whether one is written after a generated one, which could take it.
    largest_given: Option<i64>,
    contested: bool,
}

/// The key of each new row that gets one in advance.
pub(super) async fn reserve(session: &mut Session, prepared: &Prepared) -> Result<Keys> {
    let mut keys = Keys::default();
    for (id, inserts) in inserts(prepared).into_iter().filter(|(_, inserts)| !inserts.pending.is_empty()) {
        let table = &prepared.catalog.stored.tables[id];
        let Some(key) = table.generated_key() else { continue };
        if table.columns[key].ty == SqlType::Uuid {
            keys.extend(inserts.pending.iter().map(|&row| (row, Value::Uuid(new_uuid()))));
        } else if table.columns[key].storage.counts && (inserts.contested || prepared.plan.drawn.contains(&id)) {
            let drawn = draw(session, prepared.catalog.dialect.engine, table, key, &inserts).await?;
            for (&row, value) in inserts.pending.iter().zip(drawn) {
                keys.insert(
                    row,
                    table.columns[key]
                        .read(Value::Int(value).as_ref())
                        .map_err(|error| error.context(format!("A new key of {}", table.label)))?,
                );
            }
        }
    }
    Ok(keys)
}

fn inserts(prepared: &Prepared) -> BTreeMap<TableId, Inserts> {
    let mut tables: BTreeMap<TableId, Inserts> = BTreeMap::new();
    let batches = prepared.plan.batches.iter().filter(|batch| batch.kind == Kind::Insert);
    let stored = &prepared.catalog.stored;
    let mut counts: BTreeMap<TableId, usize> = BTreeMap::new();
    batches.clone().for_each(|batch| *counts.entry(batch.table).or_default() += 1);
    for batch in batches {
        let Some(key) = stored.tables[batch.table].generated_key() else { continue };
        let is_early =
            stored.tables[batch.table].columns[key].ty == SqlType::Uuid || prepared.plan.drawn.contains(&batch.table);
        // Within one batch, the given keys go first.
        if !is_early && counts[&batch.table] == 1 {
            continue;
        }
        let inserts = tables.entry(batch.table).or_default();
        let follows_generated = !inserts.pending.is_empty();
        for step in prepared.plan.steps(batch) {
            match prepared.changes()[step.change as usize].row()[key] {
                Cell::Pending { row, .. } => inserts.pending.push(row),
                Cell::Value(Value::Int(given)) => {
                    inserts.largest_given = inserts.largest_given.max(Some(given));
                    inserts.contested |= follows_generated;
                }
                _ => {}
            }
        }
    }
    tables
}

async fn draw(session: &mut Session, engine: Engine, table: &Table, key: usize, inserts: &Inserts) -> Result<Vec<i64>> {
    let count = inserts.pending.len();
    if let (Engine::Postgres, Some(sequence)) = (engine, &table.columns[key].storage.sequence) {
        let statement = probe::draw_keys(table, sequence, count, inserts.largest_given);
        return Ok(session.collect(statement, |row| i64::from_value(row.get(0)?)).await?.1);
    }
    // SQLite has one writer, which is this one.
    let (_, stored) =
        session.collect(probe::largest_key(engine, table, key), |row| Option::<i64>::from_value(row.get(0)?)).await?;
    let stored = stored.into_iter().max().flatten().unwrap_or(0);
    // MySQL cannot reserve keys, so it is left to generate them unless they could run into the given ones.
    if engine.is_mysql() && inserts.largest_given <= Some(stored) {
        return Ok(Vec::new());
    }
    let floor = stored.max(inserts.largest_given.unwrap_or(0));
    let last = floor
        .checked_add(count as i64)
        .ok_or_else(|| Error::invalid_value(format!("{} has run out of keys.", table.label)))?;
    Ok((floor + 1..=last).collect())
}

/// Version 7 rises with time, which keeps an index compact.
#[cfg(feature = "uuid")]
pub(super) fn new_uuid() -> [u8; 16] {
    uuid::Uuid::now_v7().into_bytes()
}

/// Version 4, for an application's own UUID type.
#[cfg(not(feature = "uuid"))]
pub(super) fn new_uuid() -> [u8; 16] {
    (fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62).to_be_bytes()
}
