//! Read-only work, which replicas can take.

use super::Database;
use crate::driver::Position;
use crate::error::Result;

impl Database {
    /// The same database for reading. Its queries and its units of work go to the [replicas](super::DatabaseBuilder::replica)
    /// in turn, or to the primary if none answers. They may not see the latest commits, and a write is an error.
    #[must_use]
    pub fn read_only(&self) -> Self {
        self.read_only_after(Position::START)
    }

    /// Like [`read_only`](Self::read_only), but it sees all that was committed before `position`: a replica that lags
    /// behind that is passed over.
    ///
    /// ```
    /// # use envelope_orm::prelude::*;
    /// # #[entity] struct Note { #[id] id: i64 }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> envelope_orm::Result<()> {
    /// # let db = Database::connect("sqlite::memory:", model![Note]).await?;
    /// # db.create_schema().await?;
    /// let mut uow = db.unit_of_work();
    /// uow.add(Note { id: 1 });
    /// uow.commit().await?;
    /// let cookie = db.position().await?.to_string();
    ///
    /// assert_eq!(db.read_only_after(cookie.parse()?).query::<Note>().count().await?, 1);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn read_only_after(&self, position: Position) -> Self {
        Self { reads_after: self.reads_after.max(Some(position)), ..self.clone() }
    }

    /// How far the primary has come. Only PostgreSQL's replicas are compared with it: on MySQL, reads after a position
    /// go to the primary.
    pub async fn position(&self) -> Result<Position> {
        self.backend.cluster.position().await
    }
}
