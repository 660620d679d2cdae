//! The builders of `find` and `query`.

use std::marker::PhantomData;

use futures_util::future::BoxFuture;

use super::fetch::with_context;
use super::{Operation, UnitOfWork};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Descriptor, Entity, Handle};
use crate::query::{Filter, Order, Select};
use crate::track::Slot;
use crate::value::{Argument, ColumnType, Key};

/// A look-up by primary key. Await it.
#[must_use = "a look-up does nothing until it is awaited"]
pub struct Find<'u, T> {
    unit: &'u mut UnitOfWork,
    key: Key,
    entity: PhantomData<fn() -> T>,
}

/// A query whose results the unit of work tracks.
///
/// It runs on what is stored: added entities and edits count after a flush. Removed entities are left out.
#[must_use = "a query does nothing until it is run"]
pub struct Query<'u, T> {
    unit: &'u mut UnitOfWork,
    select: Select,
    entity: PhantomData<fn() -> T>,
}

impl UnitOfWork {
    /// The entity with this primary key: the tracked one if there is one, and otherwise the database's.
    pub fn find<T: Entity>(&mut self, key: impl Argument<T::Key>) -> Find<'_, T> {
        Find { unit: self, key: Key::of(key), entity: PhantomData }
    }

    /// Starts a query for entities of one type.
    pub fn query<T: Entity>(&mut self) -> Query<'_, T> {
        Query { unit: self, select: Select::new(T::descriptor()), entity: PhantomData }
    }

    async fn run_find(&mut self, descriptor: &'static Descriptor, key: Key) -> Result<Option<Slot>> {
        let entity = self.tracker.mapping.entity_of(descriptor)?;
        let slot = match self.tracker.lookup(entity, 0, &key, false) {
            Some(slot) => Some(slot),
            None => self.fetch_by_key(entity, 0, &[key], &[]).await?.pop().flatten(),
        };
        Ok(slot.filter(|&slot| self.tracker.envelope(slot).is_live()))
    }

    async fn before_query(&mut self) -> Result<()> {
        if self.flushes_before_queries { self.flush_or_abort().await } else { Ok(()) }
    }

    async fn run_query(&mut self, select: &Select) -> Result<Vec<Slot>> {
        self.before_query().await?;
        let slots = self.fetch(self.tracker.mapping.entity_of(select.entity)?, &[], select).await?;
        self.tracker.enlist(&slots);
        Ok(slots)
    }

    async fn run_count(&mut self, select: &Select) -> Result<u64> {
        self.before_query().await?;
        let (catalog, removed) =
            (self.session.catalog().await?, self.tracker.removed_keys(self.tracker.mapping.entity_of(select.entity)?));
        let statement = with_context(&self.tracker, &catalog, |context| context.count(select, &removed))?;
        Ok(self.session.collect(statement, |row| u64::from_value(row.get(0)?)).await?.1.pop().unwrap_or_default())
    }
}

impl<'u, T: Entity> IntoFuture for Find<'u, T> {
    type Output = Result<Option<Handle<T>>>;
    type IntoFuture = BoxFuture<'u, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut operation = Operation::start(self.unit);
            let result = operation.run_find(T::descriptor(), self.key).await;
            Ok(operation.finish(result).await?.map(|slot| self.unit.handle(slot)))
        })
    }
}

impl<T: Entity> Query<'_, T> {
    /// Keeps the entities that satisfy `filter`. Several filters all have to hold, and `None` is no filter.
    pub fn filter(mut self, filter: impl Into<Filter<T>>) -> Self {
        self.select.restrict(filter.into().condition);
        self
    }

    /// Adds a level of order, below those already given.
    pub fn order_by(mut self, order: Order<T>) -> Self {
        self.select.order.push(order.sort);
        self
    }

    /// Skips this many results.
    pub fn offset(mut self, offset: u64) -> Self {
        self.select.offset = offset;
        self
    }

    /// Returns at most this many results.
    pub fn limit(mut self, limit: u64) -> Self {
        self.select.limit = Some(limit);
        self
    }

    /// Every result.
    pub async fn all(self) -> Result<Vec<Handle<T>>> {
        let mut operation = Operation::start(self.unit);
        let result = operation.run_query(&self.select).await;
        Ok(operation.finish(result).await?.into_iter().map(|slot| self.unit.handle(slot)).collect())
    }

    /// The only result. None is [`NotFound`](ErrorKind::NotFound), and several are
    /// [`TooManyRows`](ErrorKind::TooManyRows).
    pub async fn one(self) -> Result<Handle<T>> {
        let limit = self.select.limit.map_or(2, |limit| limit.min(2));
        only(self.limit(limit).all().await?, T::descriptor().name)
    }

    /// How many results there are.
    pub async fn count(self) -> Result<u64> {
        let mut operation = Operation::start(self.unit);
        let result = operation.run_count(&self.select).await;
        operation.finish(result).await
    }
}

fn only<T>(mut results: Vec<T>, entity: &str) -> Result<T> {
    match (results.pop(), results.is_empty()) {
        (Some(result), true) => Ok(result),
        (None, _) => Err(Error::new(
            ErrorKind::NotFound,
            format!("The query found no {entity}. Use `first` where there may be none."),
        )),
        (Some(_), false) => Err(Error::new(
            ErrorKind::TooManyRows,
            format!("The query found more than one {entity}. Narrow its filter, or use `first`."),
        )),
    }
}
