//! The builder of queries. What runs one, and what it returns, is up to its [`source`](super::source).

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::source::{Entities, Projected, Runner, Source, Tracked, Unbound, Untracked};
use super::{Operation, UnitOfWork};
use crate::database::Database;
use crate::error::{Error, ErrorKind, Result};
use crate::graph::Graph;
use crate::load::{Hint, Mode};
use crate::model::{Entity, Is, Path};
use crate::query::{Cursor, Filter, Lock, Node, Operand, Order, Page, Parameter, Projection, Select};

/// A query for entities of type `T`.
///
/// It runs on what is stored: added entities and edits count after a flush. Removed entities are left out.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] #[derive(Default)] struct Author { #[id] id: i64, name: String, biography: Lazy<String> }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// # let db = Database::connect("sqlite::memory:", model![Author]).await?;
/// # db.create_schema().await?;
/// # db.transact(async |uow| Ok(uow.add(Author { id: 1, name: "Austen".into(), ..Default::default() }))).await?;
/// let mut uow = db.unit_of_work();
/// let authors = uow.query::<Author>().filter(Author::NAME.starts_with("Aus")).order_by(Author::NAME.asc()).all().await?;
/// assert_eq!(uow[authors[0]].name, "Austen");
///
/// let names: Vec<String> = db.query::<Author>().select(Author::NAME).all().await?;
/// assert_eq!(names, ["Austen"]);
/// # Ok(()) }
/// ```
#[must_use = "a query does nothing until it is run"]
pub struct Query<T, S> {
    pub(super) source: S,
    pub(super) spec: Spec,
    entity: PhantomData<fn() -> T>,
}

/// A query that is built once, with [`Parameter`]s, and then [`run`](UnitOfWork::run) in any unit of work.
pub type NamedQuery<T> = Query<T, Unbound>;

#[doc(hidden)]
#[derive(Clone)]
pub struct Spec {
    pub(super) select: Select,
    pub(super) hint: Hint,
    pub(super) assignments: Vec<(Path, Node)>,
}

impl UnitOfWork {
    /// Starts a query whose results this unit of work tracks.
    pub fn query<T: Entity>(&mut self) -> Query<T, Tracked<'_>> {
        self.under_defaults(NamedQuery::new())
    }

    /// Starts from a named query. It can be narrowed further before it is run.
    pub fn run<T: Entity>(&mut self, query: &NamedQuery<T>) -> Query<T, Tracked<'_>> {
        self.under_defaults(query.clone())
    }

    fn under_defaults<T: Entity>(&mut self, mut query: NamedQuery<T>) -> Query<T, Tracked<'_>> {
        query.spec.select.defaults = self.defaults.clone();
        query.on(Tracked(self))
    }
}

impl Database {
    /// Starts a query that returns plain structs, which nothing tracks.
    pub fn query<T: Entity>(&self) -> Query<T, Untracked> {
        self.run(&NamedQuery::new())
    }

    /// Starts an untracked query from a named one.
    pub fn run<T: Entity>(&self, query: &NamedQuery<T>) -> Query<T, Untracked> {
        query.clone().on(Untracked(Box::new(self.unit_of_work())))
    }
}

impl<T: Entity> NamedQuery<T> {
    /// The query for all entities of type `T`.
    pub fn new() -> Self {
        let spec = Spec { select: Select::new(T::descriptor()), hint: Hint::default(), assignments: Vec::new() };
        Self { source: Unbound, spec, entity: PhantomData }
    }
}

impl<T: Entity> Default for NamedQuery<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for NamedQuery<T> {
    fn clone(&self) -> Self {
        Self { source: Unbound, spec: self.spec.clone(), entity: PhantomData }
    }
}

impl<T: Entity, S> Query<T, S> {
    fn on<Other>(self, source: Other) -> Query<T, Other> {
        Query { source, spec: self.spec, entity: PhantomData }
    }

    fn with(mut self, change: impl FnOnce(&mut Select)) -> Self {
        change(&mut self.spec.select);
        self
    }

    /// Keeps the entities that satisfy `filter`. Several filters all have to hold, and `None` is no filter.
    pub fn filter<P>(self, filter: impl Into<Filter<P>>) -> Self
    where
        T: Is<P>,
    {
        self.with(|select| select.restrict(filter.into().condition))
    }

    /// Adds a level of order, below those already given.
    pub fn order_by<P>(self, order: Order<P>) -> Self
    where
        T: Is<P>,
    {
        self.with(|select| select.order.push(order.sort))
    }

    /// Skips this many results.
    pub fn offset(self, offset: u64) -> Self {
        self.with(|select| select.offset = offset)
    }

    /// Returns at most this many results.
    pub fn limit(self, limit: u64) -> Self {
        self.with(|select| select.limit = Some(limit))
    }

    /// Starts after the [`page`](Self::page) that gave the cursor. `None` starts at the beginning.
    pub fn after(self, cursor: impl Into<Option<Cursor>>) -> Self {
        self.with(|select| select.after = cursor.into())
    }

    /// Leaves out the rows of a projection that repeat another. Entities never repeat.
    pub fn distinct(self) -> Self {
        self.with(|select| select.distinct = true)
    }

    /// Loads only what `graph` names, besides keys, versions and the fields that are not `Lazy`.
    pub fn fetch_graph<P>(mut self, graph: impl Into<Graph<P>>) -> Self
    where
        T: Is<P>,
    {
        self.spec.hint.add(graph.into(), Mode::Fetch);
        self
    }

    /// Loads what `graph` names, and the default fetch graph.
    pub fn load_graph<P>(mut self, graph: impl Into<Graph<P>>) -> Self
    where
        T: Is<P>,
    {
        self.spec.hint.add(graph.into(), Mode::Load);
        self
    }

    /// Gives a parameter its value.
    pub fn bind<V, How>(self, parameter: Parameter<V>, value: impl Operand<T, V, How>) -> Self {
        self.bind_all(parameter, [value])
    }

    /// Gives a parameter that stands alone in an `is_in` its values.
    pub fn bind_all<V, How>(
        self,
        parameter: Parameter<V>,
        values: impl IntoIterator<Item: Operand<T, V, How>>,
    ) -> Self {
        self.with(|select| {
            _ = select.bindings.insert(parameter.name, values.into_iter().map(|value| value.into_term().0).collect())
        })
    }

    /// Makes one row of each group with the same `keys`, for a projection with aggregates.
    pub fn group_by(self, keys: impl Projection<T>) -> Self {
        self.with(|select| keys.terms(&mut |term| select.groups.push(term.0)))
    }

    /// Keeps the groups that satisfy `filter`.
    pub fn having<P>(self, filter: impl Into<Filter<P>>) -> Self
    where
        T: Is<P>,
    {
        self.with(|select| select.having = select.having.clone().and(filter.into().condition))
    }

    fn at_most(self, count: u64) -> Self {
        self.with(|select| select.limit = Some(select.limit.map_or(count, |limit| limit.min(count))))
    }
}

impl<T: Entity> Query<T, Tracked<'_>> {
    /// Locks the rows of the results, and refreshes their entities under the lock. What a graph adds is not locked.
    pub fn lock(self, lock: Lock) -> Self {
        self.with(|select| select.lock = Some(lock))
    }

    /// Does without the [default filters](UnitOfWork::set_default_filter) of this name, and so does its graph.
    pub fn without_default_filter(self, name: &str) -> Self {
        self.with(|select| _ = select.defaults.lift(name))
    }
}

impl<T: Entity, S: Entities<T>> Query<T, S> {
    /// Reads attributes, expressions or aggregates in place of entities: one of them, or a tuple.
    pub fn select<P: Projection<T> + 'static>(mut self, outputs: P) -> Query<T, Projected<S, P::Output>> {
        outputs.terms(&mut |term| self.spec.select.outputs.push(term.0));
        Query {
            source: Projected { source: self.source, read: Arc::new(P::read) },
            spec: self.spec,
            entity: PhantomData,
        }
    }

    /// At most `size` results, and a cursor to pass to [`after`](Self::after) for the next page.
    ///
    /// Unlike an offset, a cursor costs the same on every page and skips nothing when rows are added or removed.
    pub async fn page(mut self, size: u64) -> Result<Page<S::Item>> {
        if size == 0 {
            return Err(Error::invalid_input("A page needs a size of at least 1."));
        }
        self.source.page(&self.spec, size).await
    }
}

impl<T: Entity, S, R: 'static> Query<T, Projected<S, R>> {
    /// Turns each row into something else, such as a struct of the application's.
    pub fn map<U>(self, convert: impl Fn(R) -> U + Send + Sync + 'static) -> Query<T, Projected<S, U>> {
        let Projected { source, read } = self.source;
        Query {
            source: Projected { source, read: Arc::new(move |cells| read(cells).map(&convert)) },
            spec: self.spec,
            entity: PhantomData,
        }
    }
}

impl<T: Entity, S: Source<T>> Query<T, S> {
    /// Every result.
    pub async fn all(mut self) -> Result<Vec<S::Item>> {
        self.source.all(&self.spec).await
    }

    /// The first result, if there is one.
    pub async fn first(self) -> Result<Option<S::Item>> {
        Ok(self.at_most(1).all().await?.pop())
    }

    /// The only result. None is [`NotFound`](ErrorKind::NotFound), and several are
    /// [`TooManyRows`](ErrorKind::TooManyRows).
    pub async fn one(self) -> Result<S::Item> {
        let mut results = self.at_most(2).all().await?;
        let entity = T::descriptor().name;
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

    /// How many results there are.
    pub async fn count(mut self) -> Result<u64> {
        let mut operation = Operation::start(Runner::unit(&mut self.source));
        let result = operation.run_count(&self.spec.select).await;
        operation.finish(result).await
    }

    /// Whether there is a result.
    pub async fn exists(self) -> Result<bool> {
        Ok(self.at_most(1).count().await? > 0)
    }
}

/// The values stay out, as they do from traces.
impl<T: Entity, S> fmt::Debug for Query<T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("entity", &T::descriptor().name).finish_non_exhaustive()
    }
}
