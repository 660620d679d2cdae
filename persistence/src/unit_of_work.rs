//! The public face, which coordinates the tracker, the session, reads and writes.
//!
//! Every call that does I/O runs inside an [`Operation`](operation::Operation), which leaves the unit of work whole
//! however the call ends: with a result, with an error, or by being dropped.

mod bulk;
mod classes;
mod commit;
mod concurrency;
mod defaults;
mod detached;
mod find;
mod listener;
mod memory;
mod operation;
mod query;
mod raw;
mod savepoint;
pub mod source;
mod stream;

use std::fmt;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

pub use bulk::Upsert;
pub use commit::CommitOutcome;
pub use find::Find;
pub use listener::Listener;
pub use query::{NamedQuery, Query};
pub use raw::RawSql;
pub use savepoint::Savepoint;

use crate::database::Database;
use crate::error::{Error, ErrorKind, Result};
use crate::flush::{Flusher, Progress};
use crate::load::Loader;
use crate::model::{Association, Attribute, Entity, Handle, Is, Loadable, Many, Member, RawHandle};
use crate::query::Defaults;
use crate::session::Session;
use crate::track::{Conflicts, Removal, Slot, Tracker};
use crate::value::{Argument, Key};
use operation::Operation;

/// The entities of one piece of work, and the changes made to them.
///
/// It owns its entities and hands out [`Handle`]s. Read and write one as `uow[handle]`, then call
/// [`commit`](Self::commit). Dropping it discards whatever is not committed.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] #[derive(Default)] struct Author { #[id(generated)] id: i64, name: String, biography: Lazy<String>, #[one_to_many(mapped_by = author)] books: Many<Book> }
/// # #[entity] #[derive(Default)] struct Book { #[id(generated)] id: i64, title: String, #[many_to_one] author: Ref<Author> }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// # let db = Database::connect("sqlite::memory:", model![Author, Book]).await?;
/// # db.create_schema().await?;
/// let mut uow = db.unit_of_work();
/// let book = uow.add(Book { title: "Emma".into(), ..Default::default() });
/// let author = uow.add(Author { name: "Austen".into(), ..Default::default() });
/// uow[book].author = author.into();
/// assert_eq!(uow.related(author, Author::BOOKS)?, [book]);
///
/// assert_eq!(uow.commit().await?.inserted, 2);
/// assert_eq!(uow[book].author.key(), Some(uow[author].id));
/// # Ok(()) }
/// ```
pub struct UnitOfWork {
    database: Database,
    tracker: Tracker,
    session: Session,
    progress: Progress,
    /// The conflicts that the running call has met.
    conflicts: Conflicts,
    defaults: Defaults,
    flushes_before_queries: bool,
}

impl UnitOfWork {
    pub(crate) fn new(database: Database) -> Self {
        Self {
            tracker: Tracker::new(Arc::clone(database.mapping())),
            session: Session::new(Arc::clone(&database.backend), database.reads_after),
            progress: Progress::default(),
            conflicts: Conflicts::default(),
            defaults: Defaults::default(),
            flushes_before_queries: false,
            database,
        }
    }

    /// Makes every query [`flush`](Self::flush) first, so that filters see the pending changes. Off by default.
    pub fn set_flush_before_queries(&mut self, flush: bool) -> &mut Self {
        self.flushes_before_queries = flush;
        self
    }

    /// Schedules an insert.
    pub fn add<T: Entity>(&mut self, entity: T) -> Handle<T> {
        let slot = self.tracker.add(T::descriptor(), Box::new(entity));
        self.handle(slot)
    }

    /// Schedules a delete, or takes back an [`add`](Self::add). Cascades follow at the flush.
    pub fn remove<T: Entity>(&mut self, handle: Handle<T>) {
        match self.tracker.slot(handle.raw) {
            Ok(slot) => self.tracker.remove(slot, Removal::Asked),
            Err(error) => self.tracker.note_mistake(error.context(format!("Cannot remove {handle:?}"))),
        }
    }

    /// Schedules a delete without loading the row. It is no error if there is no such row, or a default filter
    /// hides it.
    pub fn remove_by_key<T: Entity>(&mut self, key: impl Argument<T::Key>) {
        match self.tracker.mapping.entity_of(T::descriptor()) {
            Ok(entity) => self.tracker.remove_if_visible(entity, T::descriptor(), Key::of(key), &self.defaults),
            Err(error) => self.tracker.note_mistake(error),
        }
    }

    /// The entity, unless it was removed or the handle is not of this unit of work.
    pub fn get<T: Entity>(&self, handle: Handle<T>) -> Option<&T> {
        self.tracker.object(self.live_slot(handle.raw)?).part()
    }

    /// Like [`get`](Self::get), to edit it.
    pub fn get_mut<T: Entity>(&mut self, handle: Handle<T>) -> Option<&mut T> {
        self.tracker.lend(self.live_slot(handle.raw)?).part_mut()
    }

    /// Follows an association without I/O, or gives [`NotLoaded`](ErrorKind::NotLoaded).
    ///
    /// The result is a `Handle` for a `Ref`, an `Option` for an optional `Ref` or a `One`, and a `Vec` for a `Many`.
    pub fn related<T: Entity + Is<P>, P, F: Association>(
        &self,
        handle: Handle<T>,
        association: Attribute<P, F>,
    ) -> Result<F::Output> {
        self.output(handle, association)
    }

    /// Loads an association or a `Lazy` field, unless it is loaded, and returns what [`related`](Self::related) does.
    ///
    /// It is loaded for all entities that arrived together with this one, so a loop costs one statement.
    pub async fn load<T: Entity + Is<P>, P, F: Loadable>(
        &mut self,
        handle: Handle<T>,
        attribute: Attribute<P, F>,
    ) -> Result<F::Output> {
        let slot = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        let mut operation = Operation::start(self);
        let result = operation.loader().load_attribute(slot, attribute.path()).await;
        operation.finish(result).await?;
        self.output(handle, attribute)
    }

    /// Adds `other` to a collection, loaded or not. In a one-to-many, that takes it from its former owner.
    pub fn link<T: Entity + Is<P>, P, U, V: Entity + Is<U>>(
        &mut self,
        handle: Handle<T>,
        collection: Attribute<P, Many<U>>,
        other: Handle<V>,
    ) -> Result<()> {
        self.relate(handle, collection, other, true)
    }

    /// Takes `other` out of a collection, loaded or not. Nothing happens if it is not a member.
    pub fn unlink<T: Entity + Is<P>, P, U, V: Entity + Is<U>>(
        &mut self,
        handle: Handle<T>,
        collection: Attribute<P, Many<U>>,
        other: Handle<V>,
    ) -> Result<()> {
        self.relate(handle, collection, other, false)
    }

    /// The data statements sent so far. Transaction control and reading the catalog do not count.
    pub fn statements(&self) -> u64 {
        self.session.statements()
    }

    /// The first of the tracker's invariants that does not hold, in words.
    #[cfg(feature = "_testing")]
    #[doc(hidden)]
    pub fn check_invariants(&self) -> std::result::Result<(), String> {
        self.tracker.check_invariants()
    }

    fn loader(&mut self) -> Loader<'_> {
        Loader {
            tracker: &mut self.tracker,
            session: &mut self.session,
            conflicts: &mut self.conflicts,
            defaults: &self.defaults,
        }
    }

    fn flusher(&mut self) -> Flusher<'_> {
        Flusher {
            tracker: &mut self.tracker,
            session: &mut self.session,
            progress: &mut self.progress,
            conflicts: &mut self.conflicts,
            defaults: &self.defaults,
            has_listeners: !self.database.listeners().is_empty(),
        }
    }

    fn handle<T>(&self, slot: Slot) -> Handle<T> {
        Handle::new(self.tracker.handle(slot))
    }

    fn live_slot(&self, handle: RawHandle) -> Option<Slot> {
        self.tracker.slot(handle).ok().filter(|&slot| self.tracker.envelope(slot).is_live())
    }

    fn relate<T: Entity + Is<P>, P, U, V: Entity + Is<U>>(
        &mut self,
        handle: Handle<T>,
        collection: Attribute<P, Many<U>>,
        other: Handle<V>,
        wanted: bool,
    ) -> Result<()> {
        let owner = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        let other = self.tracker.mapped_slot(other.raw, V::descriptor())?;
        let member = self.tracker.map(owner).member(collection.path())?.clone();
        self.tracker.relate(owner, &member, other, wanted)
    }

    fn output<T: Entity + Is<P>, P, F: Loadable>(
        &self,
        handle: Handle<T>,
        attribute: Attribute<P, F>,
    ) -> Result<F::Output> {
        let slot = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        let member = self.tracker.map(slot).member(attribute.path())?;
        let members = self.tracker.related(slot, member)?.into_iter().map(|member| self.tracker.handle(member));
        F::output(members.collect()).ok_or_else(|| self.unset(slot, member))
    }

    fn unset(&self, slot: Slot, member: &Member) -> Error {
        let hidden = if self.defaults.is_empty() { "" } else { ", or a default filter hides its target" };
        Error::new(
            ErrorKind::NotFound,
            format!("{}: `{}` is not set{hidden}.", self.tracker.describe(slot), member.descriptor.name),
        )
    }

    #[track_caller]
    fn slot_or_panic(&self, handle: RawHandle) -> Slot {
        match self.tracker.slot(handle) {
            Ok(slot) => slot,
            Err(error) => panic!("{error}"),
        }
    }
}

/// A removed entity can still be read this way.
///
/// # Panics
/// If the handle is of another unit of work. [`get`](UnitOfWork::get) gives `None` instead.
impl<T: Entity> Index<Handle<T>> for UnitOfWork {
    type Output = T;

    #[track_caller]
    fn index(&self, handle: Handle<T>) -> &T {
        self.tracker.object(self.slot_or_panic(handle.raw)).part().expect("a handle has the type of its entity")
    }
}

/// The first such borrow after a commit takes the entity's snapshot.
impl<T: Entity> IndexMut<Handle<T>> for UnitOfWork {
    #[track_caller]
    fn index_mut(&mut self, handle: Handle<T>) -> &mut T {
        let slot = self.slot_or_panic(handle.raw);
        self.tracker.lend(slot).part_mut().expect("a handle has the type of its entity")
    }
}

impl fmt::Debug for UnitOfWork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnitOfWork").field("statements", &self.statements()).finish_non_exhaustive()
    }
}
