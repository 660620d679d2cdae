//! Runs one SELECT of entities: reads its rows, and hands them to the tracker.

use std::sync::Arc;

use foldhash::HashMap;

use super::Loader;
use super::layout::Layout;
use crate::driver::Catalog;
use crate::error::Result;
use crate::model::{EntityId, RawRef, Row};
use crate::query::{Cursor, Defaults, Select};
use crate::sql::{self, Context, Matching, Statement, Via};
use crate::track::{Arrival, Removal, Slot, Tracker};
use crate::value::{ColumnType, Key, SqlType, Value};

/// Runs `build` with what the text of a query depends on.
pub(crate) fn with_context<T>(
    tracker: &Tracker,
    catalog: &Catalog,
    select: &Select,
    build: impl FnOnce(Context<'_>) -> T,
) -> T {
    let key_of = |reference: &RawRef, entity: EntityId| tracker.key_of(reference, entity);
    build(Context {
        engine: catalog.dialect.engine,
        mapping: &tracker.mapping,
        schema: &catalog.schema,
        stored: &catalog.stored,
        bindings: &select.bindings,
        defaults: &select.defaults,
        key_of: &key_of,
    })
}

impl Loader<'_> {
    /// The statement for the entities that a query finds, apart from the removed ones.
    pub(crate) async fn entity_statement(&mut self, layout: &Layout, select: &Select) -> Result<Statement> {
        let catalog = self.session.catalog().await?;
        let removed = self.tracker.removed_keys(layout.table.entity());
        let select = &*self.with_candidates(select, &removed).await?;
        with_context(self.tracker, &catalog, select, |context| {
            context.select(layout.table, &layout.columns, select, None, &removed)
        })
    }

    /// The rows of a query. With a page's `size`, that many of them and the cursor after the last, if more follow.
    pub(crate) async fn read(
        &mut self,
        layout: Layout,
        select: &Select,
        size: Option<u64>,
    ) -> Result<(Vec<Arrival>, Option<Cursor>)> {
        let Some(size) = size else {
            let statement = self.entity_statement(&layout, select).await?;
            let decode = move |row: &mut dyn Row, arrivals: &mut Vec<Arrival>| layout.decode_into(row, arrivals);
            return Ok((self.session.gather(statement, Vec::new(), decode).await?, None));
        };
        let catalog = self.session.catalog().await?;
        let removed = self.tracker.removed_keys(layout.table.entity());
        let select = Select { limit: Some(size.saturating_add(1)), ..select.clone() };
        let select = self.with_candidates(&select, &removed).await?;
        let (statement, types) = with_context(self.tracker, &catalog, &select, |context| {
            context.page(layout.table, &layout.columns, &select, &removed)
        })?;
        let mut seen = 0;
        let decode = move |row: &mut dyn Row| {
            seen += 1;
            let marks =
                (layout.columns.len()..).zip(&types).map(|(cell, &ty)| Ok(row.get(cell)?.conform(ty)?.to_json(ty)));
            let cursor = (seen == size).then(|| marks.collect::<Result<_>>().map(Cursor)).transpose()?;
            Ok((layout.decode(row)?, cursor))
        };
        let (_, mut rows) = self.session.collect(statement, decode).await?;
        let more = rows.len() as u64 > size && rows.pop().is_some();
        let next = rows.last_mut().and_then(|(_, cursor)| cursor.take()).filter(|_| more);
        Ok((rows.into_iter().map(|(arrival, _)| arrival).collect(), next))
    }

    pub(crate) async fn fetch(&mut self, entity: EntityId, lazies: &[usize], select: &Select) -> Result<Vec<Slot>> {
        let (arrivals, _) = self.read(Layout::of_entity(&self.tracker.mapping, entity, lazies), select, None).await?;
        self.tracker.arrive(entity, arrivals, self.conflicts)
    }

    /// The rows that belong to `keys`. The first list has the position of each one's key.
    pub(crate) async fn read_matching<T: Send + 'static>(
        &mut self,
        mut layout: Layout,
        select: &Select,
        (via, keys): (Via<'_>, &[Key]),
        decode: fn(&Layout, &mut dyn Row, &mut Vec<T>) -> Result<()>,
    ) -> Result<(Vec<usize>, Vec<T>)> {
        let catalog = self.session.catalog().await?;
        let mut found = (Vec::new(), Vec::new());
        let mut start = 0;
        let size = |key: &&Key| if let Key::Parts(parts) = key { parts.iter().map(Value::wire_size).sum() } else { 40 };
        let echo: Option<Vec<(usize, SqlType)>> =
            match (with_context(self.tracker, &catalog, select, |context| via.echo(context, layout.table)), via) {
                (Some(_), Via::Columns(columns)) => Some(columns.iter().map(|&column| layout.cell(column)).collect()),
                (types, _) => types.map(|types| (layout.columns.len()..).zip(types).collect()),
            };
        let is_listed = !select.covers_table || echo.is_none();
        let bytes = if is_listed { catalog.dialect.batch_bytes } else { usize::MAX };
        let lengths: Vec<usize> =
            sql::chunks(keys.iter().collect(), bytes, usize::MAX, size).iter().map(Vec::len).collect();
        for length in lengths {
            let keys = &keys[start..start + length];
            let layout = layout.clone();
            // A lock is only ever taken by primary key.
            let candidates =
                self.locks_by_parts(select).then(|| Select { candidates: Some(keys.to_vec()), ..select.clone() });
            let select = candidates.as_ref().unwrap_or(select);
            let statement = with_context(self.tracker, &catalog, select, |context| {
                context.select(layout.table, &layout.columns, select, is_listed.then_some(Matching { via, keys }), &[])
            })?;
            let first = layout.columns.len();
            let echo = echo.clone();
            let is_alone = length == 1 && is_listed;
            let positions: HashMap<Key, usize> =
                keys.iter().cloned().zip(start..).filter(|_| !is_alone && echo.is_some()).collect();
            let read = move |row: &mut dyn Row, (owners, items): &mut (Vec<usize>, Vec<T>)| {
                let owner = match &echo {
                    _ if is_alone => Some(start),
                    Some(cells) => row.key(cells)?.and_then(|key| positions.get(&key).copied()),
                    None => Some(start + u32::from_value(row.get(first)?)? as usize - 1),
                };
                owner.map_or(Ok(()), |owner| decode(&layout, row, items).map(|()| owners.push(owner)))
            };
            found = self.session.gather(statement, found, read).await?;
            start += length;
        }
        Ok(found)
    }

    /// The entities that belong to `keys`, each with the position of its key.
    pub(crate) async fn fetch_matching(
        &mut self,
        entity: EntityId,
        lazies: &[usize],
        select: &Select,
        matching: (Via<'_>, &[Key]),
    ) -> Result<Vec<(usize, Slot)>> {
        let layout = Layout::of_entity(&self.tracker.mapping, entity, lazies);
        let (owners, arrivals) = self.read_matching(layout, select, matching, Layout::decode_into).await?;
        Ok(owners.into_iter().zip(self.tracker.arrive(entity, arrivals, self.conflicts)?).collect())
    }

    /// The entity for each value of a unique key, if there is one.
    pub(crate) async fn fetch_by_key(
        &mut self,
        entity: EntityId,
        via: u16,
        keys: &[Key],
        lazies: &[usize],
    ) -> Result<Vec<Option<Slot>>> {
        self.fetch_visible(entity, via, keys, lazies, Defaults::NONE).await
    }

    /// The same for the rows that `defaults` let through.
    pub(crate) async fn fetch_visible(
        &mut self,
        entity: EntityId,
        via: u16,
        keys: &[Key],
        lazies: &[usize],
        defaults: &Defaults,
    ) -> Result<Vec<Option<Slot>>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let select = Select::under(mapping.entities[entity].descriptor, defaults);
        let columns = &mapping.schema.tables[entity.table()].keys[usize::from(via)];
        let mut slots = vec![None; keys.len()];
        for (position, slot) in self.fetch_matching(entity, lazies, &select, (Via::Columns(columns), keys)).await? {
            slots[position] = Some(slot);
            self.tracker.note_answer(entity, via, &keys[position], Some(slot));
        }
        Ok(slots)
    }

    /// Reads the rows of stored entities again. Those that are not there any more are reported or dropped.
    pub(crate) async fn refetch(&mut self, entity: EntityId, slots: &[Slot], lazies: &[usize]) -> Result<()> {
        let (slots, keys): (Vec<Slot>, Vec<Key>) =
            slots.iter().filter_map(|&slot| Some((slot, self.tracker.stored_key(slot, 0)?))).unzip();
        for (slot, found) in slots.into_iter().zip(self.fetch_by_key(entity, 0, &keys, lazies).await?) {
            self.settle_refetch(slot, found);
        }
        Ok(())
    }

    /// The database has answered the key of `slot` with `found`.
    pub(crate) fn settle_refetch(&mut self, slot: Slot, found: Option<Slot>) {
        if found == Some(slot) {
            return;
        }
        let removal = self.tracker.envelope(slot).removal();
        let class = self.tracker.class(slot);
        let is_stub = self.tracker.envelope(slot).is_stub();
        self.tracker.vanish(slot, self.conflicts);
        // The key of a stub may be another spelling of a row's own.
        if let Some(found) = found.filter(|&found| is_stub && self.tracker.is_a(found, class)) {
            self.tracker.remove(found, removal.min(Removal::Asked));
        }
    }
}
