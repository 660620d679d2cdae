//! What a database does with its tables, as opposed to their rows.

use super::Database;
use crate::driver::Catalog;
use crate::error::{Error, Result};
use crate::schema::{self, Comparison, Inspection, Migration, MigrationOptions};

impl Database {
    /// Creates the model's tables with their keys, indexes and constraints. Tables that exist are left as they are.
    pub async fn create_schema(&self) -> Result<()> {
        let mut connection = self.backend.acquire().await?;
        let catalog = Catalog::read(&mut connection, self.mapping()).await?;
        let created = schema::create(&mut connection, &catalog).await;
        self.backend.forget_catalog();
        created
    }

    /// Reads the database's tables, views and types. The model may be empty.
    ///
    /// On PostgreSQL it reads every schema, unless the connection sets its own `search_path`. On MySQL it reads the URL's
    /// database. It adds the schemas that the model names, and those that foreign keys lead to.
    pub async fn inspect(&self) -> Result<Inspection> {
        schema::inspect_for(&mut self.backend.acquire().await?, self.mapping()).await
    }

    /// Like [`inspect`](Self::inspect), for these schemas and those that their foreign keys lead to.
    pub async fn inspect_schemas(&self, schemas: &[String]) -> Result<Inspection> {
        schema::inspect(&mut self.backend.acquire().await?, schemas, false).await
    }

    /// Fails with [`SchemaMismatch`](crate::ErrorKind::SchemaMismatch) if the tables differ from the model in a way
    /// that would break a read or a commit. The error lists every such [difference](Error::differences).
    pub async fn check_schema(&self) -> Result<()> {
        self.backend.forget_catalog();
        let differences = schema::differences(&Comparison::new(self.mapping(), &self.inspect().await?));
        if differences.is_empty() { Ok(()) } else { Err(Error::mismatch(differences)) }
    }

    /// Works out the SQL that takes the database to the model. It changes nothing.
    ///
    /// It fails with [`DataLoss`](crate::ErrorKind::DataLoss) if a table or a column would be dropped or narrowed, and
    /// `options` do not allow that.
    pub async fn plan_migration(&self, options: &MigrationOptions) -> Result<Migration> {
        schema::plan_migration(&mut self.backend.acquire().await?, self.mapping(), options).await
    }
}
