//! Writes the difference between a model and a database as a file for sqlx's migrator.
//!
//! Renames come first. All else is worked out against the database as it will be after them.

mod changes;
mod columns;
mod renames;
mod server;
mod sqlite;

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fs, io};

use super::{Comparison, inspect_for};
use crate::driver::Connection;
use crate::error::{Error, Result};
use crate::model::Mapping;
use crate::sql::Engine;
use crate::value::calendar;
use changes::Changes;

/// What a comparison cannot know. Tables are named `table` or `schema.table`, and columns `table.column`, as the
/// database will have them after the renames.
#[derive(Debug, Clone, Default)]
pub struct MigrationOptions {
    tables: Vec<(String, String)>,
    columns: Vec<(String, String, String)>,
    fills: Vec<(String, String)>,
    kept: Vec<String>,
    discarded: Vec<String>,
    allows_loss: bool,
}

/// The SQL that takes a database to the model. [`Database::plan_migration`](crate::Database::plan_migration) makes it.
#[derive(Debug, Clone)]
pub struct Migration {
    sql: String,
}

impl MigrationOptions {
    /// No renames, and no loss of data.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares that a table has a new name. It has no effect once the new name exists.
    #[must_use]
    pub fn rename_table(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.tables.push((from.into(), to.into()));
        self
    }

    /// Declares that a column has a new name. It has no effect once the new name exists.
    #[must_use]
    pub fn rename_column(mut self, table: impl Into<String>, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.columns.push((table.into(), from.into(), to.into()));
        self
    }

    /// Gives the existing rows a value for a column that is new, or that no longer takes NULL. The SQL is written as it
    /// is, and may use the row's other columns, including those that the migration drops.
    #[must_use]
    pub fn fill(mut self, column: impl Into<String>, sql: impl Into<String>) -> Self {
        self.fills.push((column.into(), sql.into()));
        self
    }

    /// Leaves a table or a column as it is, though the model lacks it or gives it another type.
    #[must_use]
    pub fn keep(mut self, name: impl Into<String>) -> Self {
        self.kept.push(name.into());
        self
    }

    /// Allows one table or column to be dropped, or one column to get a type that does not hold all its values.
    #[must_use]
    pub fn allow_loss_of(mut self, name: impl Into<String>) -> Self {
        self.discarded.push(name.into());
        self
    }

    /// Allows that for every table and column that is not [kept](Self::keep).
    #[must_use]
    pub fn allow_any_loss(mut self) -> Self {
        self.allows_loss = true;
        self
    }
}

pub(crate) async fn plan_migration(
    connection: &mut Connection,
    mapping: &Mapping,
    options: &MigrationOptions,
) -> Result<Migration> {
    let mut inspection = inspect_for(connection, mapping).await?;
    let renames = renames::apply(&mut inspection, mapping, options)?;
    if inspection.engine() == Engine::Sqlite && !renames.is_empty() {
        // Only SQLite itself can say what the renames make of its triggers, indexes and checks.
        connection.begin(&Engine::Sqlite.begin()).await?;
        for rename in &renames {
            connection.control(rename).await.map_err(|error| error.context(format!("Cannot run `{rename}`")))?;
        }
        inspection = inspect_for(connection, mapping).await?;
        connection.end("ROLLBACK").await?;
    }
    let mut comparison = Comparison::new(mapping, &inspection);
    columns::unpair_recomputed(&mut comparison);
    let changes = Changes::of(&comparison, options)?;
    let sql = match inspection.engine() {
        Engine::Sqlite => sqlite::script(&changes, renames),
        _ => server::script(&changes, renames),
    };
    Ok(Migration { sql })
}

/// The statements as the text of a file.
fn join(statements: &[String]) -> String {
    statements.iter().map(|statement| format!("{statement};\n")).collect::<Vec<String>>().join("\n")
}

impl Migration {
    /// Whether the database already is as the model says.
    pub fn is_empty(&self) -> bool {
        self.sql.is_empty()
    }

    /// The text of the file.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// Writes `{version}_{description}.sql` into `folder`, which is created if need be, and returns its path. An empty
    /// migration writes nothing.
    ///
    /// The version is the time in UTC, such as `20240229130500`, or else one more than the folder's last.
    pub fn write(&self, folder: impl AsRef<Path>, description: &str) -> Result<Option<PathBuf>> {
        let folder = folder.as_ref();
        let written = (!self.is_empty()).then(|| self.write_file(folder, description)).transpose();
        written.map_err(|error| Error::io(format!("Cannot write a migration into `{}`", folder.display()), error))
    }

    fn write_file(&self, folder: &Path, description: &str) -> io::Result<PathBuf> {
        fs::create_dir_all(folder)?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed();
        let mut version: i64 = calendar::format(now, 0).replace(['-', ' ', ':'], "").parse().unwrap_or_default();
        for entry in fs::read_dir(folder)? {
            let earlier = entry?.file_name().to_string_lossy().split('_').next().and_then(|digits| digits.parse().ok());
            version = version.max(earlier.map_or(0, |earlier: i64| earlier.saturating_add(1)));
        }
        let words = description.replace(|letter: char| !letter.is_alphanumeric(), "_");
        let path = folder.join(format!("{version}_{words}.sql"));
        // The migrator passes over other extensions, so it never sees half a file.
        let draft = path.with_extension("draft");
        fs::write(&draft, &self.sql)
            .and_then(|()| fs::rename(&draft, &path))
            .inspect_err(|_| _ = fs::remove_file(&draft))?;
        Ok(path)
    }
}
