//! Update-all and delete-all, which go straight to the database and then read the tracked entities again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use super::Flusher;
use crate::error::{Error, ErrorKind, Result};
use crate::load::{Layout, with_context};
use crate::model::{
    Cell, Change, Content, Descriptor, EntityId, EntityMap, Mapping, Member, OnDelete, Path, Row, Table,
};
use crate::query::{Lock, Node, Select};
use crate::session::values_of;
use crate::track::{Collection, Removal, Slot};
use crate::value::Value;

/// The assignments of an update of `class`, and the time for each `#[updated_at]` that they leave out.
fn with_stamps(map: &EntityMap, table: &Table, class: &Descriptor, given: &[(Path, Node)]) -> Vec<(Path, Node)> {
    let stamp = |(index, member): (usize, &Member)| {
        let is_due = member.descriptor.updated_at && class.inherits(member.descriptor.subclass) && !given.is_empty();
        let path = Some(Path::new(index)).filter(|path| is_due && given.iter().all(|(set, _)| set != path))?;
        let Content::Column(column) = map.leaves[member.leaves.start].content else { return None };
        Some((path, Node::Values(vec![table.columns[column].stamp_at(SystemTime::now())])))
    };
    given.iter().cloned().chain(map.attributes.iter().enumerate().filter_map(stamp)).collect()
}

/// The engine does not say which of the new values it refuses, so all are named.
fn blame_rows(error: Error, map: &EntityMap, select: &Select, assignments: &[(Path, Node)]) -> Error {
    let is_refusal = error.kind() == ErrorKind::InvalidValue && error.code().is_some();
    let name = |(path, _): &(Path, Node)| Some(format!("`{}`", map.member(*path).ok()?.descriptor.name));
    let names: Vec<String> = assignments.iter().filter(|_| is_refusal).filter_map(name).collect();
    let what = if names.is_empty() { "write".to_owned() } else { format!("set {} in", names.join(", ")) };
    error.context(format!("Cannot {what} the rows of {}", select.entity.name))
}

/// Whether a plain DELETE does all that removing an entity means.
pub(crate) fn stands_alone(mapping: &Mapping, entity: EntityId) -> bool {
    let map = &mapping.entities[entity];
    map.spread.is_none()
        && map.referrers.iter().all(|&id| !mapping.schema.foreign_keys[id].emulated)
        && map.links.is_empty()
        && map.leaves.iter().all(|leaf| !matches!(leaf.content, Content::Elements(_)))
        && map
            .referrers
            .iter()
            .all(|&id| !mapping.relation(id).removes_children && mapping.relation(id).child != entity)
        && map.references.iter().all(|&id| !mapping.relation(id).removes_parent)
}

impl Flusher<'_> {
    /// Refuses a bulk write that could not be taken back, or would miss pending edits.
    pub(crate) async fn check_bulk_write(&mut self, entity: EntityId) -> Result<()> {
        if self.session.is_listening()
            && self.tracker.touched_rows().any(|slot| self.tracker.envelope(slot).entity() == entity)
        {
            return Err(Error::invalid_operation(format!(
                "Edits of {} are pending, and a listener cannot flush them before its bulk write. Make that in `after_flush`.",
                self.tracker.mapping.entities[entity].name()
            )));
        }
        if let Err(error) = self.session.catalog().await?.schema.tables[entity.table()].check_transactional() {
            self.session.outdates(&error).await;
            self.session.catalog().await?.schema.tables[entity.table()].check_transactional()?;
        }
        Ok(())
    }

    /// The transaction holds a write that no flush would repeat.
    pub(crate) fn note_direct_write(&mut self) {
        self.session.make_irreplaceable();
        self.tracker.note_unplanned_write();
    }

    pub(crate) async fn update_all(
        &mut self,
        entity: EntityId,
        select: &Select,
        given: &[(Path, Node)],
    ) -> Result<u64> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let map = &mapping.entities[entity];
        let catalog = self.session.catalog().await?;
        let assignments = with_stamps(map, &catalog.schema.tables[entity.table()], select.entity, given);
        let updated = async {
            if map.spread.is_some() {
                return self.update_parts(entity, select, &assignments).await;
            }
            let statement =
                with_context(self.tracker, &catalog, select, |context| context.update_all(select, &assignments))?;
            Ok(self.session.execute(statement).await?.affected)
        };
        let count = updated.await.map_err(|error| blame_rows(error, map, select, &assignments))?;
        self.reload_after_write([entity]).await?;
        let members = assignments.iter().filter_map(|(path, _)| map.member(*path).ok());
        self.reload_owners(entity, &members.flat_map(|member| member.leaves.clone()).collect::<Vec<usize>>()).await?;
        Ok(count)
    }

    /// For an entity that [`stands_alone`].
    pub(crate) async fn delete_all(&mut self, entity: EntityId, select: &Select) -> Result<u64> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let catalog = self.session.catalog().await?;
        let deleted = async {
            let statement = with_context(self.tracker, &catalog, select, |context| context.delete_all(select))?;
            self.session.execute(statement).await
        };
        let done = deleted.await.map_err(|error| blame_rows(error, &mapping.entities[entity], select, &[]))?;
        let mut deleted = mapping.schema.cascades_from(entity.table());
        deleted.push(entity.table());
        let clearing = mapping.schema.foreign_keys.iter().filter(|key| key.action() == OnDelete::SetNull);
        let cleared = clearing.filter(|key| deleted.contains(&key.target)).map(|key| key.table);
        let entities = cleared.chain(deleted.iter().copied()).map(|table| table.entity());
        let entities: BTreeSet<EntityId> = entities.filter(|&entity| mapping.entities.get(entity).is_some()).collect();
        self.reload_after_write(entities).await?;
        Ok(done.affected)
    }

    /// Removes the rows that a query finds, for the next flush to delete. They are taken back if that fails.
    pub(crate) async fn remove_found(&mut self, entity: EntityId, select: &Select) -> Result<u64> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let mut layout = Layout::new(&mapping, entity.table(), &[], &[]);
        let key = mapping.schema.tables[entity.table()].primary_key();
        let cells: Vec<_> = key.iter().map(|&column| layout.cell(column)).collect();
        let statement = self.loader().entity_statement(&layout, select).await?;
        let (_, keys) = self.session.collect(statement, move |row: &mut dyn Row| row.key(&cells)).await?;
        let count = keys.len() as u64;
        // What goes with a row follows from its present references and natural keys.
        let owns = mapping.entities[entity].references.iter().any(|&id| mapping.relation(id).removes_parent);
        if owns || self.tracker.natural_keys(entity).next().is_some() {
            let tracked: Vec<Slot> =
                keys.iter().flatten().filter_map(|key| self.tracker.lookup(entity, 0, key, true)).collect();
            self.loader().refetch(entity, &tracked, &[]).await?;
        }
        for key in keys.into_iter().flatten() {
            self.tracker.remove_by_key(entity, select.entity, key, Removal::Bulk);
        }
        Ok(count)
    }

    async fn reload_after_write(&mut self, entities: impl IntoIterator<Item = EntityId>) -> Result<()> {
        self.note_direct_write();
        self.session.end_step().await?;
        for entity in entities {
            let slots: Vec<Slot> = self.tracker.live_slots(entity).collect();
            self.loader().reload(entity, &slots).await?;
        }
        Ok(())
    }

    /// Rows that are not tracked may have joined the loaded collections that these leaves lead to.
    pub(super) async fn reload_owners(&mut self, entity: EntityId, leaves: &[usize]) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        for &id in &mapping.entities[entity].references {
            let relation = mapping.relation(id);
            if relation.has_inverse && leaves.contains(&relation.leaf) {
                let owners = self.tracker.live_slots(relation.parent).collect();
                self.loader().refresh_members(Collection::Inverse(id), owners).await?;
            }
        }
        Ok(())
    }

    /// Locks the rows, has the database compute their new values, and writes those as a flush would.
    async fn update_parts(&mut self, entity: EntityId, select: &Select, assignments: &[(Path, Node)]) -> Result<u64> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let catalog = self.session.catalog().await?;
        let map = &mapping.entities[entity];
        let table = &catalog.schema.tables[entity.table()];
        let select = &self
            .loader()
            .lock_candidates(&Select { lock: select.lock.or(Some(Lock::EXCLUSIVE)), ..select.clone() }, &[])
            .await?;
        let marks = map.discriminator.iter().map(|discriminator| discriminator.column).chain(table.version);
        let known: Vec<usize> = table.primary_key().iter().copied().chain(marks).collect();
        let (statement, set) =
            with_context(self.tracker, &catalog, select, |context| context.assigned(select, &known, assignments))?;
        let (_, rows) =
            self.session.collect(statement, values_of(table, &[known.as_slice(), &set].concat(), 0)).await?;
        let change = |values: Vec<Value>| {
            let mut old = vec![Cell::Unknown; table.columns.len()];
            let mut cells = values.into_iter().map(Cell::Value);
            known.iter().zip(cells.by_ref()).for_each(|(&column, cell)| old[column] = cell);
            let mut new = old.clone();
            set.iter().zip(cells).for_each(|(&column, cell)| new[column] = cell);
            if let Some(version) = table.version {
                new[version] = Cell::Value(table.columns[version].next_version(old[version].value()));
            }
            Change::new(entity.table(), Some(old), Some(new))
        };
        let changes: Vec<Change> = rows.into_iter().map(change).collect();
        let count = changes.len() as u64;
        let written = self.write_rows(changes).await;
        // Whatever failed, the batches before it have to be taken back.
        written.inspect_err(|_| self.session.fail_step()).map(|()| count)
    }
}
