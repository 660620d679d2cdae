//! Default filters, such as those of a tenant or of soft deletion.
//!
//! Only the database can evaluate one. The reads that a commit makes for its cascades and guards are under none, since
//! the constraints hold for hidden rows too.

use super::UnitOfWork;
use crate::error::Result;
use crate::model::Entity;
use crate::query::{Defaults, Filter};

impl UnitOfWork {
    /// Hides the entities of type `T` that do not satisfy `filter` from look-ups, queries, graphs, merges, bulk writes and
    /// removals by key, until `name` is lifted. It does not hold for raw SQL, or for an entity whose handle you have already.
    ///
    /// One name can have a filter for each type, and one on a mapped superclass holds for all entities that extend it.
    /// Collections of `T` that were loaded before have to be loaded again.
    ///
    /// ```
    /// # use envelope_orm::prelude::*;
    /// # #[entity] struct Note { #[id] id: i64, tenant: i32, deleted: bool }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> envelope_orm::Result<()> {
    /// # let db = Database::connect("sqlite::memory:", model![Note]).await?;
    /// # db.create_schema().await?;
    /// let mut uow = db.unit_of_work();
    /// uow.set_default_filter("tenant", Note::TENANT.eq(7))?;
    /// uow.set_default_filter("live", Note::DELETED.eq(false))?;
    /// uow.add(Note { id: 1, tenant: 7, deleted: true });
    /// uow.commit().await?;
    ///
    /// assert!(uow.find::<Note>(1).await?.is_none());
    /// assert_eq!(uow.query::<Note>().without_default_filter("live").count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn set_default_filter<T: Entity>(&mut self, name: &str, filter: Filter<T>) -> Result<&mut Self> {
        let mut added = Defaults::default();
        added.set(name, T::descriptor(), filter.condition.clone());
        if !self.tracker.mapping.entities.iter().any(|map| added.apply_to(map)) {
            self.tracker.mapping.entity_of(T::descriptor())?;
        }
        self.defaults.set(name, T::descriptor(), filter.condition);
        self.tracker.forget_visibility(&added);
        Ok(self)
    }

    /// Takes away the default filters of this name. A query and a look-up can also do without them just once.
    pub fn lift_default_filter(&mut self, name: &str) -> &mut Self {
        self.tracker.forget_visibility(&self.defaults.lift(name));
        self
    }
}
