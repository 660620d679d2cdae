//! A database as the source or the target of a subset.

use super::Database;
use crate::error::Result;
use crate::subset::{Rules, Subset, TableRows, WriteOptions};

impl Database {
    /// Finds the rows that `rules` select, along the database's foreign keys and the model's associations. The model
    /// may be empty.
    ///
    /// The result holds a connection and its snapshot until it is dropped.
    pub async fn subset(&self, rules: &Rules) -> Result<Subset> {
        Subset::find(self.backend.acquire().await?, self.mapping(), rules).await
    }
}

impl Subset {
    /// Inserts the rows into `target`, which may be of another engine, in one transaction.
    ///
    /// Tables and columns are matched by name. Where there is no such name, case and underscores are ignored.
    pub async fn copy_to(&mut self, target: &Database, options: &WriteOptions) -> Result<Vec<TableRows>> {
        let copied = self.copy(target.backend.acquire().await?, options).await;
        target.backend.forget_catalog();
        copied
    }
}
