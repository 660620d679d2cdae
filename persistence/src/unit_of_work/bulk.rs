//! Writes that go straight to the database: update-all, delete-all and upsert.
//!
//! Each flushes first, so it acts on what the application sees, and reads the tracked entities again afterwards.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use indexmap::IndexMap;

use super::fetch::with_context;
use super::layout::Layout;
use super::query::{Query, Spec};
use super::source::Entities;
use super::{Operation, UnitOfWork};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{
    Attribute, Cell, Content, Descriptor, Entity, EntityId, EntityMap, Handle, Is, Mapping, Member, Object, OnDelete,
    PRIMARY, Path, Row, Table,
};
use crate::query::{Comparable, Lock, Node, Operand, Select};
use crate::sql::{self, Statement, Via};
use crate::track::{Collection, Removal, Slot};
use crate::value::{Key, Value};

/// Inserts entities, or updates the rows that have their keys. Await it for a handle to each.
#[must_use = "an upsert does nothing until it is awaited"]
pub struct Upsert<'u, T> {
    unit: &'u mut UnitOfWork,
    objects: Vec<Box<dyn Object>>,
    key: Vec<Path>,
    entity: PhantomData<fn() -> T>,
}

impl<T: Entity, S: Entities<T>> Query<T, S> {
    /// Names an attribute for [`update_all`](Self::update_all), and its new value or an expression for it.
    pub fn set<P, F: Comparable, How>(
        mut self,
        attribute: Attribute<P, F>,
        value: impl Operand<P, F::Value, How>,
    ) -> Self
    where
        T: Is<P>,
    {
        self.spec.assignments.push((attribute.path(), value.into_term().0));
        self
    }

    /// Updates every row that the query finds, raises its version, and returns how many there were.
    ///
    /// In a unit of work it is part of the transaction. On the database it commits by itself.
    pub async fn update_all(mut self) -> Result<u64> {
        self.source.unit().bulk(&self.spec, false, !S::TRACKS).await
    }

    /// Deletes every row that the query finds, with all that [`remove`](UnitOfWork::remove) would take along, and returns
    /// how many it found.
    ///
    /// In a unit of work it is part of the transaction. On the database it commits by itself.
    pub async fn delete_all(mut self) -> Result<u64> {
        self.source.unit().bulk(&self.spec, true, !S::TRACKS).await
    }
}

impl<T: Entity> Upsert<'_, T> {
    /// Matches rows by a unique attribute, in place of the primary key. Call it once for each part of a composite one.
    pub fn on<P, F>(mut self, attribute: Attribute<P, F>) -> Self
    where
        T: Is<P>,
    {
        self.key.push(attribute.path());
        self
    }
}

impl<'u, T: Entity> IntoFuture for Upsert<'u, T> {
    type Output = Result<Vec<Handle<T>>>;
    type IntoFuture = BoxFuture<'u, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut operation = Operation::start(self.unit);
            let result = operation.run_upsert(T::descriptor(), self.objects, &self.key).await;
            Ok(operation.finish(result).await?.into_iter().map(|slot| self.unit.handle(slot)).collect())
        })
    }
}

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
fn stands_alone(mapping: &Mapping, entity: EntityId) -> bool {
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

impl UnitOfWork {
    /// Inserts each entity, or overwrites the row that has its key and raises that row's version, in the transaction.
    ///
    /// Nothing guards it: the last writer wins. Of several entities with one key, the last counts.
    pub fn upsert<T: Entity>(&mut self, entities: impl IntoIterator<Item = T>) -> Upsert<'_, T> {
        let objects = entities.into_iter().map(|entity| Box::new(entity) as Box<dyn Object>).collect();
        Upsert { unit: self, objects, key: Vec::new(), entity: PhantomData }
    }

    /// Flushes, and makes sure of a transaction that the next step's failure will not cost.
    pub(super) async fn before_direct_write(&mut self) -> Result<()> {
        self.session.check_writable()?;
        self.flush_or_abort().await?;
        self.session.begin().await?;
        self.session.shield().await
    }

    async fn before_bulk_write(&mut self, entity: EntityId) -> Result<()> {
        if self.session.listening && self.tracker.touched().any(|slot| self.tracker.envelope(slot).entity() == entity) {
            return Err(Error::invalid_operation(format!(
                "Edits of {} are pending, and a listener cannot flush them before its bulk write. Make that in `after_flush`.",
                self.tracker.mapping.entities[entity].name()
            )));
        }
        if let Err(error) = self.session.catalog().await?.schema.tables[entity].check_transactional() {
            self.session.outdates(&error).await;
            self.session.catalog().await?.schema.tables[entity].check_transactional()?;
        }
        self.before_direct_write().await
    }

    pub(super) fn after_direct_write(&mut self) {
        self.session.irreplaceable = true;
        self.tracker.make_provisional();
    }

    async fn bulk(&mut self, spec: &Spec, deletes: bool, commits: bool) -> Result<u64> {
        let mut operation = Operation::start(self);
        let mut result = operation.run_bulk(spec, deletes).await;
        if let Err(error) = &result
            && operation.session.outdates(error).await
        {
            result = Box::pin(operation.run_bulk(spec, deletes)).await;
        }
        let count = operation.finish(result).await?;
        if commits {
            self.commit().await?;
        }
        Ok(count)
    }

    async fn run_bulk(&mut self, Spec { select, assignments, .. }: &Spec, deletes: bool) -> Result<u64> {
        let (mapping, catalog) = (Arc::clone(&self.tracker.mapping), self.session.catalog().await?);
        let entity = mapping.entity_of(select.entity)?;
        self.before_bulk_write(entity).await?;
        if deletes && !stands_alone(&mapping, entity) {
            return self.remove_found(entity, select).await;
        }
        let assignments =
            &with_stamps(&mapping.entities[entity], &catalog.schema.tables[entity], select.entity, assignments);
        let count = if mapping.entities[entity].spread.is_some() {
            self.update_parts(entity, select, assignments).await
        } else {
            let statement: Result<Statement> = with_context(&self.tracker, &catalog, select, |context| match deletes {
                true => context.delete_all(select),
                false => context.update_all(select, assignments),
            });
            match statement {
                Ok(statement) => self.session.execute(statement).await.map(|done| done.affected),
                Err(error) => Err(error),
            }
        };
        let count = count.map_err(|error| blame_rows(error, &mapping.entities[entity], select, assignments))?;
        self.after_direct_write();
        self.session.unshield().await?;

        let mut affected = vec![entity];
        if deletes {
            affected.extend(mapping.schema.cascades_from(entity));
            let cleared = mapping
                .schema
                .foreign_keys
                .iter()
                .filter(|key| key.action() == OnDelete::SetNull && affected.contains(&key.target));
            affected.extend(cleared.map(|key| key.table).collect::<Vec<usize>>());
        }
        for table in affected
            .into_iter()
            .filter(|&table| table < mapping.entities.len())
            .collect::<std::collections::BTreeSet<usize>>()
        {
            self.reload(table, &self.tracker.slots_of(table).collect::<Vec<Slot>>()).await?;
        }
        let assigned = assignments
            .iter()
            .filter_map(|(path, _)| mapping.entities[entity].member(*path).ok())
            .flat_map(|member| member.leaves.clone());
        self.reload_owners(entity, &assigned.collect::<Vec<usize>>()).await?;
        Ok(count)
    }

    async fn remove_found(&mut self, entity: EntityId, select: &Select) -> Result<u64> {
        let mut layout = Layout::new(&self.tracker.mapping, entity, &[], &[]);
        let cells: Vec<_> = self.tracker.mapping.schema.tables[entity]
            .primary_key()
            .iter()
            .map(|&column| layout.cell(column))
            .collect();
        let statement = self.entity_statement(&layout, select).await?;
        let (_, keys) = self.session.collect(statement, move |row: &mut dyn Row| row.key(&cells)).await?;
        let count = keys.len() as u64;
        // As consequences of this flush alone, the removals are taken back if it fails.
        keys.into_iter()
            .flatten()
            .for_each(|key| _ = self.tracker.remove_by_key(entity, select.entity, key, Removal::ByDatabase));
        self.flush_or_abort().await?;
        self.after_direct_write();
        Ok(count)
    }

    /// Rows that are not tracked may have joined the loaded collections that these leaves lead to.
    async fn reload_owners(&mut self, entity: EntityId, leaves: &[usize]) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        for &id in mapping.entities[entity]
            .references
            .iter()
            .filter(|&&id| mapping.relation(id).has_inverse && leaves.contains(&mapping.relation(id).leaf))
        {
            self.refresh_members(Collection::Inverse(id), self.tracker.slots_of(mapping.relation(id).parent).collect())
                .await?;
        }
        Ok(())
    }

    async fn send_upserts(&mut self, entity: EntityId, rows: &[(Vec<Cell>, Option<usize>)]) -> Result<()> {
        let catalog = self.session.catalog().await?;
        let (engine, table) = (catalog.dialect.engine, &catalog.schema.tables[entity]);
        for write in sql::upserts(&catalog.dialect, &catalog.schema, table, rows)? {
            let Err(error) = self.session.execute(write.statement(engine, &[])).await else { continue };
            let culprit = Box::pin(self.session.find_culprit(engine, &write, error)).await;
            let key = culprit.row.map(|row| format!(" {}", write.upserted_key(row))).unwrap_or_default();
            return Err(culprit.error.context(format!("Cannot upsert {}{key}", table.label)));
        }
        Ok(())
    }

    async fn run_upsert(
        &mut self,
        descriptor: &'static Descriptor,
        objects: Vec<Box<dyn Object>>,
        on: &[Path],
    ) -> Result<Vec<Slot>> {
        let (mapping, catalog) = (Arc::clone(&self.tracker.mapping), self.session.catalog().await?);
        let entity = mapping.entity_of(descriptor)?;
        let (map, table) = (&mapping.entities[entity], &catalog.schema.tables[entity]);
        if map.spread.is_some() || map.discriminator.is_some() {
            let message = format!(
                "`{}` is in a hierarchy or has a secondary table, so it has no upsert. Use `merge`.",
                descriptor.name
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let mut named = Vec::new();
        for &path in on {
            named.extend(map.member(path)?.leaves.clone().flat_map(|leaf| mapping.columns(&map.leaves[leaf])));
        }
        let is_named = |key: &Vec<usize>| {
            key.iter().all(|column| named.contains(column)) && named.iter().all(|column| key.contains(column))
        };
        let key = if on.is_empty() { Some(PRIMARY) } else { table.keys.iter().position(is_named) };
        let key = key.ok_or_else(|| {
            Error::invalid_operation(format!("{} is no unique key of {}.", table.column_names(&named), map.name()))
        })?;

        self.before_bulk_write(entity).await?;
        let (mut rows, mut keys): (IndexMap<Key, Vec<Cell>>, Vec<Key>) = (IndexMap::new(), Vec::new());
        for object in objects {
            let row = self.tracker.row_of(&catalog.schema, descriptor, object)?;
            let values: Option<Vec<Value>> = table.keys[key]
                .iter()
                .map(|&column| row[column].value().filter(|value| !value.is_null()).cloned())
                .collect();
            let lacking = || {
                Error::invalid_value(format!(
                    "An upserted {} has no value for {}. Give it one, or `add` it.",
                    map.name(),
                    table.column_names(&table.keys[key])
                ))
            };
            keys.push(Key::new(values.ok_or_else(lacking)?));
            rows.extend(keys.last().cloned().zip(Some(row)));
        }
        rows.sort_unstable_keys();
        let distinct: Vec<Key> = rows.keys().cloned().collect();
        let mut matched = vec![true; distinct.len()];
        if self.is_filtered(entity, &self.defaults) {
            // The other rows are plain inserts, so a hidden row that has the key is a violation and is never overwritten.
            let select = Select { lock: Some(Lock::EXCLUSIVE), ..Select::under(descriptor, &self.defaults) };
            let visible =
                self.fetch_matching(entity, &[], &select, (Via::Columns(&table.keys[key]), &distinct)).await?;
            matched.fill(false);
            visible.into_iter().for_each(|(position, _)| matched[position] = true);
        }
        let rows = rows.into_values().zip(matched).map(|(row, matched)| (row, matched.then_some(key)));
        let rows: Vec<(Vec<Cell>, Option<usize>)> = rows.collect();
        match self.send_upserts(entity, &rows).await {
            Err(error) if self.session.outdates(&error).await => self.send_upserts(entity, &rows).await?,
            sent => sent?,
        }
        let leaves: Vec<usize> = (0..map.leaves.len()).collect();
        self.tracker.make_provisional();

        let found = self.fetch_by_key(entity, key as u16, &distinct, &map.lazy_groups(&leaves)).await?;
        let slots: Option<Vec<Slot>> = keys.iter().map(|key| found[distinct.binary_search(key).ok()?]).collect();
        // MySQL passes over a row that collides in another unique key.
        self.session.failed |= slots.is_none();
        let slots = slots.ok_or_else(|| {
            Error::new(
                ErrorKind::UniqueViolation,
                format!("Cannot upsert {}: another unique value of a new row is taken.", map.name()),
            )
        })?;
        self.after_direct_write();

        self.reload_owners(entity, &leaves).await?;
        Ok(slots)
    }
}

impl<T: Entity> fmt::Debug for Upsert<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upsert")
            .field("entity", &T::descriptor().name)
            .field("rows", &self.objects.len())
            .finish_non_exhaustive()
    }
}
