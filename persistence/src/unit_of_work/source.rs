//! The second parameter of [`Query`](crate::Query): where it runs, and so what it returns.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::query::Spec;
use super::{Operation, UnitOfWork};
use crate::driver::Sink;
use crate::error::{Error, Result};
use crate::load::{Layout, ReadRow, check_classes, entities_only};
use crate::model::{Entity, Handle, Object, RawHandle, Row};
use crate::query::{Page, Select};
use crate::track::Slot;

/// In a unit of work. The results are handles.
#[derive(Debug)]
pub struct Tracked<'u>(pub(super) &'u mut UnitOfWork);

/// On the database. The results are plain structs.
#[derive(Debug)]
pub struct Untracked(pub(super) Box<UnitOfWork>);

/// Nowhere yet: that of a [`NamedQuery`](crate::NamedQuery).
#[derive(Debug)]
pub struct Unbound;

/// Wherever `S` says. The results are values of type `R`.
pub struct Projected<S, R> {
    pub(super) source: S,
    pub(super) read: ReadRow<R>,
}

impl<S: fmt::Debug, R> fmt::Debug for Projected<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Projected").field(&self.source).finish()
    }
}

mod sealed {
    pub trait Runner: Send {
        /// Whether the application commits, or each write commits by itself.
        const TRACKS: bool;

        fn unit(&mut self) -> &mut crate::UnitOfWork;
    }
}
pub(super) use sealed::Runner;

/// A source on which a query for `T` can run.
#[diagnostic::on_unimplemented(
    message = "this query has nowhere to run",
    note = "pass a named query to `uow.run` or `db.run`"
)]
pub trait Source<T>: Runner {
    /// One result.
    type Item: Send;

    #[doc(hidden)]
    fn all<'a>(&'a mut self, spec: &'a Spec) -> BoxFuture<'a, Result<Vec<Self::Item>>>;
}

/// A source whose results are entities.
pub trait Entities<T>: Source<T> {
    #[doc(hidden)]
    fn page<'a>(&'a mut self, spec: &'a Spec, size: u64) -> BoxFuture<'a, Result<Page<Self::Item>>>;
}

impl Runner for Tracked<'_> {
    const TRACKS: bool = true;

    fn unit(&mut self) -> &mut UnitOfWork {
        self.0
    }
}

impl Runner for Untracked {
    const TRACKS: bool = false;

    fn unit(&mut self) -> &mut UnitOfWork {
        &mut self.0
    }
}

impl<S: Runner, R> Runner for Projected<S, R> {
    const TRACKS: bool = S::TRACKS;

    fn unit(&mut self) -> &mut UnitOfWork {
        self.source.unit()
    }
}

// What is generic here is compiled for each entity, so it only converts what shared code has fetched.
impl<T: Entity> Source<T> for Tracked<'_> {
    type Item = Handle<T>;

    fn all<'a>(&'a mut self, spec: &'a Spec) -> BoxFuture<'a, Result<Vec<Handle<T>>>> {
        let handles = self.0.tracked_handles(spec, None);
        Box::pin(async { Ok(Handle::all(handles.await?.items)) })
    }
}

impl<T: Entity> Entities<T> for Tracked<'_> {
    fn page<'a>(&'a mut self, spec: &'a Spec, size: u64) -> BoxFuture<'a, Result<Page<Handle<T>>>> {
        let handles = self.0.tracked_handles(spec, Some(size));
        Box::pin(async { handles.await.map(|Page { items, next }| Page { items: Handle::all(items), next }) })
    }
}

impl<T: Entity> Source<T> for Untracked {
    type Item = T;

    fn all<'a>(&'a mut self, spec: &'a Spec) -> BoxFuture<'a, Result<Vec<T>>> {
        Box::pin(async {
            let (layout, has_elements) = self.0.loader().untracked_layout(&spec.select, &spec.hint)?;
            if has_elements || !layout.has_one_class() {
                return Ok(structs(self.0.untracked_page(spec, None).await?).items);
            }
            let sink =
                self.0.pour(&spec.select, Box::new(Structs::<T> { layout: layout.clone(), items: Vec::new() }), layout);
            let sink = sink.await?.and_then(|sink| (sink as Box<dyn Any>).downcast::<Structs<T>>().ok());
            Ok(sink.map(|sink| sink.items).unwrap_or_default())
        })
    }
}

impl<T: Entity> Entities<T> for Untracked {
    fn page<'a>(&'a mut self, spec: &'a Spec, size: u64) -> BoxFuture<'a, Result<Page<T>>> {
        Box::pin(async move { self.0.untracked_page(spec, Some(size)).await.map(structs) })
    }
}

fn structs<T: Entity>(Page { items, next }: Page<Box<dyn Object>>) -> Page<T> {
    Page { items: items.into_iter().filter_map(|object| object.into_part()).collect(), next }
}

/// Decodes rows straight into the vector that the application gets.
struct Structs<T> {
    layout: Layout,
    items: Vec<T>,
}

impl<T: Entity> Sink for Structs<T> {
    fn row(&mut self, row: &mut dyn Row) -> Result<()> {
        self.items.push(self.layout.plain(row)?);
        Ok(())
    }
}

impl<T: Entity, S: Runner, R: Send + 'static> Source<T> for Projected<S, R> {
    type Item = R;

    fn all<'a>(&'a mut self, spec: &'a Spec) -> BoxFuture<'a, Result<Vec<R>>> {
        Box::pin(async move {
            let mut operation = Operation::start(self.source.unit());
            let result = async {
                operation.before_query(&spec.select).await?;
                let (statement, decode) = operation.loader().projection(&spec.select, Arc::clone(&self.read)).await?;
                let (_, rows) = operation.session.collect(statement, decode).await?;
                if spec.select.lock.is_some() {
                    operation.session.make_irreplaceable();
                }
                Ok(rows)
            };
            let result = result.await;
            operation.finish(result).await
        })
    }
}

impl UnitOfWork {
    async fn before_query(&mut self, select: &Select) -> Result<()> {
        if self.flushes_before_queries {
            self.flush_or_abort().await?;
        }
        match select.lock {
            Some(lock) => self.loader().before_lock(lock).await,
            None => Ok(()),
        }
    }

    pub(super) async fn run_count(&mut self, select: &Select) -> Result<u64> {
        if select.lock.is_some() {
            return Err(Error::invalid_operation(
                "A count takes no lock. Lock the rows with `all`, and count the results.",
            ));
        }
        self.before_query(select).await?;
        self.loader().count(select).await
    }

    fn tracked_handles<'a>(&'a mut self, spec: &'a Spec, size: Option<u64>) -> BoxFuture<'a, Result<Page<RawHandle>>> {
        Box::pin(async move {
            let Page { items, next } = self.tracked_page(spec, size).await?;
            Ok(Page { items: items.into_iter().map(|slot| self.tracker.handle(slot)).collect(), next })
        })
    }

    /// Hands the rows of an untracked query to `sink`, and returns that.
    fn pour<'a>(
        &'a mut self,
        select: &'a Select,
        sink: Box<dyn Sink>,
        layout: Layout,
    ) -> BoxFuture<'a, Result<Option<Box<dyn Sink>>>> {
        Box::pin(async move {
            let mut operation = Operation::start(self);
            let result = async {
                let statement = operation.loader().entity_statement(&layout, select).await?;
                operation.session.send(statement, sink).await
            };
            let result = result.await;
            Ok(operation.finish(result).await?.1)
        })
    }

    async fn tracked_page(&mut self, spec: &Spec, size: Option<u64>) -> Result<Page<Slot>> {
        let mut operation = Operation::start(self);
        let result = async {
            operation.before_query(entities_only(&spec.select)?).await?;
            operation.loader().query(&spec.select, &spec.hint, size).await
        };
        let result = result.await;
        operation.finish(result).await
    }

    async fn untracked_page(&mut self, spec: &Spec, size: Option<u64>) -> Result<Page<Box<dyn Object>>> {
        let (layout, has_elements) = self.loader().untracked_layout(&spec.select, &spec.hint)?;
        if has_elements {
            let Page { items, next } = self.tracked_page(spec, size).await?;
            return Ok(Page { items: items.into_iter().map(|slot| self.tracker.surrender(slot)).collect(), next });
        }
        let mut operation = Operation::start(self);
        let result = operation.loader().read(layout, &spec.select, size).await;
        let (arrivals, next) = operation.finish(result).await?;
        check_classes(&self.tracker.mapping, self.tracker.mapping.entity_of(spec.select.entity)?, &arrivals)?;
        Ok(Page { items: arrivals.into_iter().map(|arrival| arrival.object).collect(), next })
    }
}
