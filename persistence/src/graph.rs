//! Entity graphs: trees of attributes that bound a fetch, a load, a copy or a merge.

mod parse;
mod subgraph;
mod tree;

use std::fmt;
use std::marker::PhantomData;

pub use subgraph::{KeySubgraph, Subgraph};
pub(crate) use tree::{Branch, Tree};

use crate::error::{Error, Result};
use crate::model::{Attribute, Entity, Is, Many, Owner};
use crate::query::{Filter, Order};

/// Which attributes of a `T`, and of what it leads to, an operation covers.
///
/// Write one with [`graph!`](crate::graph!), parse one from a request, or build one:
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] struct Author { #[id] id: i64, name: String, #[one_to_many(mapped_by = author)] books: Many<Book> }
/// # #[entity] struct Book { #[id] id: i64, title: String, #[many_to_one] author: Ref<Author> }
/// let allowed = graph!(Author { name, books { title } });
/// let built = Graph::new().with(Author::NAME).with_subgraph(Author::BOOKS, Graph::new().with(Book::TITLE));
/// assert_eq!(built.to_string(), allowed.to_string());
///
/// Graph::<Author>::parse("books { title }")?.check_within(&allowed)?;
/// assert!(Graph::<Author>::parse("books { author }")?.check_within(&allowed).is_err());
/// # Ok::<(), envelope_orm::Error>(())
/// ```
pub struct Graph<T> {
    pub(crate) tree: Tree,
    entity: PhantomData<fn(T)>,
}

impl<T> Graph<T> {
    fn of(tree: Tree) -> Self {
        Self { tree, entity: PhantomData }
    }

    /// The graph that names nothing. Keys and versions are always part of a graph.
    pub fn new() -> Self {
        Self::of(Tree::default())
    }

    /// Names an attribute, without a subgraph.
    #[must_use]
    pub fn with<F>(mut self, attribute: Attribute<T, F>) -> Self {
        self.tree.change(attribute.path(), |branch| branch.bare = true);
        self
    }

    /// Names an attribute, and what `subgraph` names in its entities or embeddables.
    #[must_use]
    pub fn with_subgraph<F: Subgraph>(mut self, attribute: Attribute<T, F>, subgraph: Graph<F::Inner>) -> Self {
        self.tree.change(attribute.path(), |branch| branch.inner.unite(subgraph.tree));
        self
    }

    /// Names a map, and what `subgraph` names in its keys.
    #[must_use]
    pub fn with_key_subgraph<F: KeySubgraph>(mut self, map: Attribute<T, F>, subgraph: Graph<F::Inner>) -> Self {
        self.tree.change(map.path(), |branch| branch.keys.get_or_insert_default().unite(subgraph.tree));
        self
    }

    /// Shows only those members of a collection that satisfy `filter`. The collection may lie at the end of a path.
    #[must_use]
    pub fn filter<U>(mut self, collection: Attribute<T, Many<U>>, filter: impl Into<Filter<U>>) -> Self {
        self.tree
            .change(collection.path(), |branch| branch.filter = branch.filter.clone().and(filter.into().condition));
        self
    }

    /// Adds a level to the order of a collection's members.
    #[must_use]
    pub fn order_by<U>(mut self, collection: Attribute<T, Many<U>>, order: Order<U>) -> Self {
        self.tree.change(collection.path(), |branch| branch.order.push(order.sort));
        self
    }

    /// Names what `subgraph` does, for the entities of that subclass: `as Subclass { … }`.
    #[must_use]
    pub fn with_subclass<Sub: Entity + Is<T>>(mut self, subgraph: Graph<Sub>) -> Self {
        self.tree.unite(subgraph.tree.only_for(Sub::descriptor()));
        self
    }

    /// What either graph names. A collection shows the members that either shows.
    #[must_use]
    pub fn union(mut self, other: impl Into<Self>) -> Self {
        self.tree.unite(other.into().tree);
        self
    }
}

impl<T: Entity> Graph<T> {
    /// Reads a graph as it stands between the outer braces of [`graph!`](crate::graph!): `name, books { title }`.
    ///
    /// The text may come from a request. It is refused beyond 16 KiB or 16 levels.
    pub fn parse(text: &str) -> Result<Self> {
        parse::untrusted(T::descriptor(), text).map(Self::of)
    }

    /// The graph that `#[entity(graph(name { … }))]` declares.
    pub fn named(name: &str) -> Result<Self> {
        let graphs = || T::descriptor().ancestry().flat_map(|class| class.graphs);
        graphs().find(|(known, _)| *known == name).map(|(_, text)| Self::__checked(text)).ok_or_else(|| {
            let known: Vec<&str> = graphs().map(|(known, _)| *known).collect();
            Error::invalid_input(format!(
                "`{}` has no graph named {name:?}. It has: {}.",
                T::descriptor().name,
                known.join(", ")
            ))
        })
    }

    #[doc(hidden)]
    pub fn __checked(text: &str) -> Self {
        Self::of(parse::trusted(T::descriptor(), text))
    }

    /// Succeeds if `allowed` names all that this graph does, and otherwise names the first attribute that it does not.
    ///
    /// Filters are not compared. Add a filter that must hold to the requested graph, after this check.
    pub fn check_within(&self, allowed: &Self) -> Result<()> {
        self.tree.first_outside(&allowed.tree, Owner::of(T::descriptor())).map_or(Ok(()), |path| {
            Err(Error::invalid_input(format!(
                "`{path}` of `{}` is outside the allowed graph, which is `{allowed}`.",
                T::descriptor().name
            )))
        })
    }
}

impl<T> Default for Graph<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Graph<T> {
    fn clone(&self) -> Self {
        Self::of(self.tree.clone())
    }
}

impl<T> From<&Graph<T>> for Graph<T> {
    fn from(graph: &Self) -> Self {
        graph.clone()
    }
}

impl<T: Entity> std::str::FromStr for Graph<T> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

/// The text that [`parse`](Graph::parse) reads, without filters and orders.
impl<T: Entity> fmt::Display for Graph<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.tree.text(Owner::of(T::descriptor())))
    }
}

impl<T: Entity> fmt::Debug for Graph<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {{ {self} }}", T::descriptor().name)
    }
}
