//! Keeps the keys of a table-per-class hierarchy unique across its tables, which no constraint can do.
//!
//! Integer keys come from a counter of one row. It is moved past the largest stored key each time, so rows that were
//! written by other means are passed over, and its lock makes the commits that add to the hierarchy take turns.

use super::keys::Keys;
use super::keys::new_uuid;
use super::{Prepared, Session};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Cell, Change, EntityId, Kind, Spread, Table, TableId};
use crate::sql::probe;
use crate::value::{ColumnType, Key, SqlType, Value};

/// Adds the keys of the new rows to `keys`.
pub(super) async fn reserve(session: &mut Session, prepared: &Prepared, keys: &mut Keys) -> Result<()> {
    for hierarchy in hierarchies(prepared) {
        hierarchy.generate(session, keys).await?;
    }
    Ok(())
}

/// Refuses a given key that another class has. It runs after the writes, so the engine says which keys are equal.
pub(super) async fn check(session: &mut Session, prepared: &Prepared) -> Result<()> {
    for hierarchy in hierarchies(prepared) {
        hierarchy.check_given(session).await?;
    }
    Ok(())
}

fn hierarchies(prepared: &Prepared) -> Vec<Hierarchy<'_>> {
    let hierarchy = |entity: EntityId| {
        let spread = prepared.mapping.entities[entity]
            .spread
            .as_ref()
            .filter(|_| prepared.catalog.stored.tables[entity.table()].placeholder)?;
        let tables = spread.parts.iter().filter(|part| part.exact).map(|part| part.table).collect();
        Some(Hierarchy { prepared, entity, spread, tables })
    };
    prepared.mapping.entities.keys().filter_map(hierarchy).collect()
}

struct Hierarchy<'a> {
    prepared: &'a Prepared,
    entity: EntityId,
    spread: &'a Spread,
    tables: Vec<TableId>,
}

impl Hierarchy<'_> {
    fn table(&self, table: TableId) -> &Table {
        &self.prepared.catalog.stored.tables[table]
    }

    fn inserts(&self) -> impl Iterator<Item = &Change> {
        self.prepared
            .changes()
            .iter()
            .filter(|change| change.kind() == Kind::Insert && self.tables.contains(&change.table))
    }

    fn key(&self, change: &Change) -> Option<Vec<Value>> {
        self.table(change.table).primary_key().iter().map(|&column| change.row()[column].value().cloned()).collect()
    }

    async fn generate(&self, session: &mut Session, keys: &mut Keys) -> Result<()> {
        let whole = &self.prepared.catalog.schema.tables[self.entity.table()];
        let engine = self.prepared.catalog.dialect.engine;
        let Some(column) = whole.generated_key().map(|key| &whole.columns[key]) else { return Ok(()) };
        let mut pending = Vec::new();
        let mut given = None;
        for change in self.inserts() {
            match change.row()[self.table(change.table).primary_key()[0]] {
                Cell::Pending { row, .. } => pending.push(row),
                Cell::Value(Value::Int(key)) => given = given.max(Some(key)),
                _ => {}
            }
        }
        let Some(counter) = self.spread.counter.filter(|_| !pending.is_empty() || given.is_some()) else {
            if column.ty != SqlType::Uuid && !pending.is_empty() {
                let message = format!(
                    "A table-per-class hierarchy generates integers and UUIDs only. Assign the keys of {}.",
                    whole.label
                );
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            keys.extend(pending.into_iter().map(|row| (row, Value::Uuid(new_uuid()))));
            return Ok(());
        };
        if self.prepared.catalog.missing.contains(&counter) {
            let name = &self.table(counter).name;
            let label = &whole.label;
            let message =
                format!("The table `{name}`, which counts the keys of {label}, is missing. `create_schema` adds it.");
            return if pending.is_empty() { Ok(()) } else { Err(Error::new(ErrorKind::Database, message)) };
        }
        let tables: Vec<&Table> = self.tables.iter().map(|&table| self.table(table)).collect();
        let (_, stored) =
            session.collect(probe::largest_keys(engine, &tables), |row| Option::<i64>::from_value(row.get(0)?)).await?;
        let floor = stored.into_iter().chain([given]).flatten().fold(0, i64::max);
        let count = pending.len() as i64;
        floor
            .checked_add(count)
            .ok_or_else(|| Error::invalid_value(format!("{} has run out of keys.", whole.label)))?;
        let [advance, read] = probe::advance_counter(engine, self.table(counter), floor, count);
        session.execute(advance).await?;
        if count > 0 {
            let last = session.collect(read, |row| i64::from_value(row.get(0)?)).await?.1.pop().unwrap_or_default();
            for (row, key) in pending.into_iter().zip(last - count + 1..) {
                let key = column.read(Value::Int(key).as_ref());
                keys.insert(row, key.map_err(|error| error.context(format!("A new key of {}", whole.label)))?);
            }
        }
        Ok(())
    }

    async fn check_given(&self, session: &mut Session) -> Result<()> {
        let given: Vec<(Vec<Value>, TableId)> =
            self.inserts().filter_map(|change| Some((self.key(change)?, change.table))).collect();
        for &id in &self.tables {
            let others: Vec<_> = given.iter().filter(|(_, own)| *own != id).collect();
            let table = self.table(id);
            let keys = others.iter().map(|(key, _)| key.clone()).collect();
            if let Some(&(position, _)) = session.look_up(table, table.primary_key(), keys, &[], true).await?.first() {
                let key = Key::new(others[position].0.clone());
                let label = &self.table(others[position].1).label;
                let other = &table.name;
                let message = format!(
                    "Cannot insert {label} {key}: `{other}` has that key, and keys are unique across a hierarchy. Give it another."
                );
                return Err(Error::new(ErrorKind::UniqueViolation, message));
            }
        }
        Ok(())
    }
}
