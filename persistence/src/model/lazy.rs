//! A field that is fetched only when asked for.

use std::fmt;

use super::AttributeDescriptor;
use crate::error::{Error, ErrorKind, Result};

/// A column, embeddable or element collection that is not fetched unless a graph names it or
/// [`load`](crate::UnitOfWork::load) asks for it.
///
/// The default holds `T::default()`, so a new entity's lazy fields are ready to use.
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
/// let author = uow.query::<Author>().one().await?;
/// assert!(!uow[author].biography.is_loaded());
///
/// uow.load(author, Author::BIOGRAPHY).await?;
/// uow[author].biography.get_mut()?.push_str("Born in 1775.");
/// assert_eq!(uow.commit().await?.updated, 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Lazy<T>(pub(super) State<T>);

#[derive(Clone)]
pub(super) enum State<T> {
    Loaded(T),
    Unloaded(&'static AttributeDescriptor),
}

impl<T> Lazy<T> {
    /// A loaded value.
    pub fn new(value: T) -> Self {
        Self(State::Loaded(value))
    }

    /// The value, or [`NotLoaded`](ErrorKind::NotLoaded).
    pub fn get(&self) -> Result<&T> {
        match &self.0 {
            State::Loaded(value) => Ok(value),
            State::Unloaded(attribute) => Err(not_loaded(attribute.owner, attribute)),
        }
    }

    /// The value to edit in place, or [`NotLoaded`](ErrorKind::NotLoaded).
    pub fn get_mut(&mut self) -> Result<&mut T> {
        match &mut self.0 {
            State::Loaded(value) => Ok(value),
            State::Unloaded(attribute) => Err(not_loaded(attribute.owner, attribute)),
        }
    }

    /// Replaces the value, whether or not it was loaded.
    pub fn set(&mut self, value: T) {
        self.0 = State::Loaded(value);
    }

    /// Whether [`get`](Self::get) would succeed.
    pub fn is_loaded(&self) -> bool {
        matches!(self.0, State::Loaded(_))
    }
}

impl AttributeDescriptor {
    pub(crate) fn not_loaded(&self, entity: impl fmt::Display) -> Error {
        not_loaded(entity, self)
    }
}

fn not_loaded(entity: impl fmt::Display, attribute: &AttributeDescriptor) -> Error {
    let (name, handle, constant) = (attribute.name, attribute.owner.to_lowercase(), attribute.constant());
    let advice = format!("Name it in the query's graph, or call `uow.load({handle}, {constant})`.");
    Error::new(ErrorKind::NotLoaded, format!("{entity}: `{name}` is not loaded. {advice}"))
}

impl<T: Default> Default for Lazy<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Lazy<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: PartialEq> PartialEq for Lazy<T> {
    fn eq(&self, other: &Self) -> bool {
        self.get().ok() == other.get().ok()
    }
}

impl<T: Eq> Eq for Lazy<T> {}

impl<T: fmt::Debug> fmt::Debug for Lazy<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            State::Loaded(value) => f.debug_tuple("Lazy").field(value).finish(),
            State::Unloaded(_) => f.write_str("Lazy(not loaded)"),
        }
    }
}
