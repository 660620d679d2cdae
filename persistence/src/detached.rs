//! Copies of entities that belong to no unit of work, and know which attributes they hold.
//!
//! A copy is a tree in the shape of its graph, so it ends where the graph does, cycles or not. An entity that is reached
//! twice stands there twice, and its key says that both are one. One that has no key yet gets a label instead.

mod access;
mod bounded;
mod copy;
mod merge;
mod read;
mod write;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

pub use access::{Detachable, DetachableElements};
pub(crate) use copy::copy;
pub(crate) use merge::{Reach, merge};

use crate::error::{Error, Result};
use crate::model::{Descriptor, Entity, Is};
use crate::value::Value;

/// The JSON keys that are no attributes.
const CLASS: &str = "$class";
const LABEL: &str = "$id";
const PARTIAL: &str = "$partial";

const MOST_BYTES: usize = 32 << 20;

/// A copy of an entity, or of an embeddable inside one: the result of [`copy`](crate::UnitOfWork::copy), and the input
/// of [`merge`](crate::UnitOfWork::merge).
///
/// With serde it is an object keyed by field name, in any self-describing format. An absent attribute is left alone by
/// a merge, and `null` clears one. Input is refused beyond 64 levels or 1,000,000 values.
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
/// let patch = Detached::<Author>::from_json(r#"{"id": 1, "name": "Jane Austen", "biography": "Not allowed"}"#)?;
/// let author = uow.merge(patch, graph!(Author { name })).await?;
///
/// let copy = uow.copy(author, graph!(Author { name, biography })).await?;
/// assert_eq!(copy.to_json(), r#"{"id":1,"name":"Jane Austen","biography":""}"#);
/// # Ok(()) }
/// ```
pub struct Detached<T> {
    pub(crate) node: Arc<Node>,
    entity: PhantomData<fn() -> T>,
}

/// The attributes that a copy holds, by their positions.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Node {
    fields: Vec<Option<Item>>,
    /// The class of an entity in a hierarchy. Without it, that is the class which the node's place declares.
    pub(crate) class: Option<&'static Descriptor>,
    /// Nodes with the same label are the same new entity.
    pub(crate) label: Option<u64>,
    /// The collections of which a filter hid some members.
    pub(crate) partial: Vec<usize>,
}

#[doc(hidden)]
#[derive(Debug, Clone, PartialEq)]
pub enum Item {
    /// NULL also stands for an empty reference or embeddable.
    Value(Value),
    Object(Arc<Node>),
    List(Vec<Item>),
    Map(Vec<(Item, Item)>),
}

impl Item {
    pub(crate) const NULL: Self = Self::Value(Value::Null);

    pub(crate) fn node(&self) -> Option<&Node> {
        if let Self::Object(node) = self { Some(node) } else { None }
    }

    /// The elements or members, each with its key if it is a map. A single item is its own only member.
    pub(crate) fn entries(&self) -> Vec<(Option<&Self>, &Self)> {
        match self {
            Self::List(items) => items.iter().map(|item| (None, item)).collect(),
            Self::Map(entries) => entries.iter().map(|(key, item)| (Some(key), item)).collect(),
            single => vec![(None, single)],
        }
    }
}

impl Node {
    pub(crate) fn get(&self, attribute: usize) -> Option<&Item> {
        self.fields.get(attribute)?.as_ref()
    }

    pub(crate) fn set(&mut self, attribute: usize, item: Option<Item>) {
        self.fields.resize(self.fields.len().max(attribute + 1), None);
        self.fields[attribute] = item;
        while self.fields.pop_if(|last| last.is_none()).is_some() {}
    }
}

impl<T> Detached<T> {
    pub(crate) fn of(node: Arc<Node>) -> Self {
        Self { node, entity: PhantomData }
    }

    /// One that holds no attribute.
    pub fn new() -> Self {
        Self::of(Arc::default())
    }
}

impl<T: Entity> Detached<T> {
    /// Reads JSON of at most 32 MiB. Unlike a serde function, it fails with [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub fn from_json(text: &str) -> Result<Self> {
        if text.len() > MOST_BYTES {
            return Err(Error::invalid_input(format!(
                "The JSON has {} bytes, and at most {MOST_BYTES} are allowed.",
                text.len()
            )));
        }
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::invalid_input(error.to_string()))
    }

    /// The same copy as one of a class above `T`. It keeps its class and all its attributes.
    pub fn upcast<Parent>(mut self) -> Detached<Parent>
    where
        T: Is<Parent>,
    {
        Arc::make_mut(&mut self.node).class.get_or_insert(T::descriptor());
        Detached::of(self.node)
    }

    /// The same copy as one of a subclass, if it is of that class or of one below it.
    pub fn downcast<Sub: Entity + Is<T>>(&self) -> Option<Detached<Sub>> {
        self.node.class.unwrap_or(T::descriptor()).is_a(Sub::descriptor()).then(|| Detached::of(Arc::clone(&self.node)))
    }

    /// Writes compact JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

impl<T> Default for Detached<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Detached<T> {
    fn clone(&self) -> Self {
        Self::of(Arc::clone(&self.node))
    }
}

impl<T> From<&Detached<T>> for Detached<T> {
    fn from(detached: &Self) -> Self {
        detached.clone()
    }
}

impl<T> PartialEq for Detached<T> {
    fn eq(&self, other: &Self) -> bool {
        self.node == other.node
    }
}

impl<T> fmt::Debug for Detached<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Detached").field(&self.node.fields).finish()
    }
}
