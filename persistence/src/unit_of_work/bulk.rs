//! Writes that go straight to the database: update-all, delete-all and upsert.
//!
//! Each flushes first, so it acts on what the application sees, and reads the tracked entities again afterwards.

use std::fmt;
use std::marker::PhantomData;

use futures_util::future::BoxFuture;

use super::query::{Query, Spec};
use super::source::Entities;
use super::{Operation, UnitOfWork};
use crate::error::Result;
use crate::flush::stands_alone;
use crate::model::{Attribute, Descriptor, Entity, Handle, Is, Object, Path};
use crate::query::{Comparable, Operand};
use crate::track::Slot;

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
        self.session.begin_step().await
    }

    async fn bulk(&mut self, spec: &Spec, deletes: bool, commits: bool) -> Result<u64> {
        let mut operation = Operation::start(self);
        let mut result = operation.run_bulk(spec, deletes).await;
        if let Err(error) = &result
            && operation.flusher().prepare_retry(error).await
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
        let entity = self.tracker.mapping.entity_of(select.entity)?;
        self.flusher().check_bulk_write(entity).await?;
        self.before_direct_write().await?;
        if !deletes {
            return self.flusher().update_all(entity, select, assignments).await;
        }
        if stands_alone(&self.tracker.mapping, entity) {
            return self.flusher().delete_all(entity, select).await;
        }
        let count = self.flusher().remove_found(entity, select).await?;
        // A second try would lack the removals, which the failure has taken back.
        if !self.session.is_listening() {
            self.try_flush(false).await?;
        }
        self.flusher().note_direct_write();
        Ok(count)
    }

    async fn run_upsert(
        &mut self,
        class: &'static Descriptor,
        objects: Vec<Box<dyn Object>>,
        on: &[Path],
    ) -> Result<Vec<Slot>> {
        let entity = self.tracker.mapping.entity_of(class)?;
        let key = self.flusher().upsert_key(class, on).await?;
        self.flusher().check_bulk_write(entity).await?;
        self.before_direct_write().await?;
        self.flusher().upsert(class, objects, key).await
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
