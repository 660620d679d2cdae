//! Look-ups by primary key.

use std::fmt;
use std::marker::PhantomData;

use futures_util::future::BoxFuture;

use super::{Operation, UnitOfWork};
use crate::error::Result;
use crate::graph::Graph;
use crate::load::{Hint, Mode};
use crate::model::{Entity, Handle, Is};
use crate::query::{Defaults, Lock};
use crate::value::{Argument, Key};

/// A look-up by primary key. Await it.
#[must_use = "a look-up does nothing until it is awaited"]
pub struct Find<'u, T> {
    unit: &'u mut UnitOfWork,
    key: Key,
    hint: Hint,
    lock: Option<Lock>,
    defaults: Defaults,
    entity: PhantomData<fn() -> T>,
}

impl UnitOfWork {
    /// The entity with this primary key: the tracked one if there is one, and otherwise the database's. Under a
    /// [default filter](Self::set_default_filter) the database decides for a tracked one too.
    pub fn find<T: Entity>(&mut self, key: impl Argument<T::Key>) -> Find<'_, T> {
        Find {
            defaults: self.defaults.clone(),
            unit: self,
            key: Key::of(key),
            hint: Hint::default(),
            lock: None,
            entity: PhantomData,
        }
    }
}

impl<T: Entity> Find<'_, T> {
    /// Loads only what `graph` names. For a tracked entity, it loads what is missing of that.
    pub fn fetch_graph<P>(mut self, graph: impl Into<Graph<P>>) -> Self
    where
        T: Is<P>,
    {
        self.hint.add(graph.into(), Mode::Fetch);
        self
    }

    /// Loads what `graph` names, and the default fetch graph.
    pub fn load_graph<P>(mut self, graph: impl Into<Graph<P>>) -> Self
    where
        T: Is<P>,
    {
        self.hint.add(graph.into(), Mode::Load);
        self
    }

    /// Does without the [default filters](UnitOfWork::set_default_filter) of this name, and so does its graph.
    pub fn without_default_filter(mut self, name: &str) -> Self {
        self.defaults.lift(name);
        self
    }

    /// Locks the row. A tracked entity is refreshed under the lock.
    pub fn lock(self, lock: Lock) -> Self {
        Self { lock: Some(lock), ..self }
    }
}

impl<'u, T: Entity> IntoFuture for Find<'u, T> {
    type Output = Result<Option<Handle<T>>>;
    type IntoFuture = BoxFuture<'u, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut operation = Operation::start(self.unit);
            let result = operation.loader().find(T::descriptor(), self.key, &self.hint, self.lock, self.defaults).await;
            Ok(operation.finish(result).await?.map(|slot| self.unit.handle(slot)))
        })
    }
}

impl<T: Entity> fmt::Debug for Find<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Find").field("entity", &T::descriptor().name).finish_non_exhaustive()
    }
}
