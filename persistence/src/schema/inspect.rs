//! Reads a database's structure, in a few statements for each schema.
//!
//! The engines' readers note references by name. They are resolved once every schema that they lead to has been read.

mod mysql;
mod postgres;
mod sqlite;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{ForeignKey, Index, Inspection, Table};
use crate::driver::{Catalog, Connection};
use crate::error::Result;
use crate::model::Mapping;
use crate::sql::{Engine, Statement};
use crate::value::{ColumnType, Value};

/// A schema's name and a table's.
type Path = (String, String);

/// A table whose references are still names.
#[derive(Default)]
struct Draft {
    table: Table,
    parents: Vec<Path>,
    references: Vec<Reference>,
}

#[derive(Default)]
struct Reference {
    key: ForeignKey,
    target: Path,
    /// Empty where SQLite's foreign key leaves them to the target's primary key.
    target_columns: Vec<String>,
}

struct Reader<'c> {
    connection: &'c mut Connection,
    inspection: Inspection,
    drafts: BTreeMap<Path, Draft>,
}

/// The cells of a catalog's row, to be taken in turn.
struct Record(std::vec::IntoIter<Value>);

/// Reads `schemas`, or the connection's own if none is named, with all that their tables refer to.
pub(crate) async fn inspect(connection: &mut Connection, schemas: &[String], with_own: bool) -> Result<Inspection> {
    if connection.engine != Engine::Postgres {
        return read(connection, schemas, with_own).await;
    }
    // PostgreSQL overrates these statements, and would spend longer compiling them than running them.
    if connection.in_transaction() {
        connection.control("SET LOCAL jit = off").await?;
        return read(connection, schemas, with_own).await;
    }
    connection.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off").await?;
    let inspection = read(connection, schemas, with_own).await?;
    connection.end("COMMIT").await.map(|()| inspection)
}

async fn read(connection: &mut Connection, schemas: &[String], with_own: bool) -> Result<Inspection> {
    let dialect = Catalog::read(connection, &Mapping::default()).await?.dialect;
    let inspection = Inspection {
        tables: Vec::new(),
        enums: Vec::new(),
        domains: Vec::new(),
        dialect,
        search_path: Vec::new(),
        ignores_case: false,
        positions: HashMap::default(),
    };
    let mut reader = Reader { connection, inspection, drafts: BTreeMap::new() };
    let (own, existing) = match dialect.engine {
        Engine::Sqlite => sqlite::schemas(&mut reader).await?,
        Engine::Postgres => postgres::schemas(&mut reader).await?,
        Engine::MySql | Engine::MariaDb => mysql::schemas(&mut reader).await?,
    };
    let mut wanted: BTreeSet<String> = if with_own { own.into_iter().collect() } else { BTreeSet::new() };
    for schema in schemas {
        match super::choose(&existing, schema, "The database has no schema") {
            Ok(position) => _ = wanted.insert(existing[position].clone()),
            Err(error) if !with_own => return Err(error),
            // A model may name a schema that is yet to be created.
            Err(_) => {}
        }
    }
    let mut done = BTreeSet::new();
    while !wanted.is_empty() {
        match dialect.engine {
            Engine::Postgres => postgres::read(&mut reader, &wanted).await?,
            engine => {
                for schema in &wanted {
                    match engine {
                        Engine::Sqlite => sqlite::read(&mut reader, schema).await?,
                        _ => mysql::read(&mut reader, schema).await?,
                    }
                }
            }
        }
        done.append(&mut wanted);
        let named =
            reader.drafts.values().flat_map(|draft| draft.references.iter().map(|to| &to.target).chain(&draft.parents));
        wanted = named.map(|(schema, _)| schema).filter(|schema| !done.contains(*schema)).cloned().collect();
    }
    Ok(reader.finish())
}

impl Reader<'_> {
    async fn records(&mut self, statement: Statement) -> Result<Vec<Record>> {
        let read = self.connection.rows(statement).await;
        let (_, rows) = read.map_err(|error| error.context("Cannot read the database's catalog"))?;
        Ok(rows.into_iter().map(|row| Record(row.into_iter())).collect())
    }

    /// Runs a statement whose rows start with a schema and a table, and hands each to that table.
    async fn each(
        &mut self,
        statement: Statement,
        mut note: impl FnMut(&mut Draft, &mut Record) -> Result<()>,
    ) -> Result<()> {
        for mut record in self.records(statement).await? {
            if let Some(draft) = self.drafts.get_mut(&(record.next()?, record.next()?)) {
                note(draft, &mut record)?;
            }
        }
        Ok(())
    }

    fn finish(self) -> Inspection {
        let Self { mut inspection, drafts, .. } = self;
        let mut drafts: Vec<Draft> = drafts
            .into_iter()
            .map(|((schema, name), draft)| Draft {
                table: Table { name: inspection.name(&schema, &name), ..draft.table },
                ..draft
            })
            .collect();
        drafts.sort_by(|one, other| one.table.name.cmp(&other.table.name));
        inspection.tables = drafts.iter_mut().map(|draft| std::mem::take(&mut draft.table)).collect();
        inspection.index_names();
        for (position, draft) in drafts.into_iter().enumerate() {
            let parents =
                draft.parents.iter().filter_map(|(schema, name)| inspection.find(Some(schema), name)).collect();
            let mut keys: Vec<ForeignKey> =
                draft.references.into_iter().filter_map(|to| to.resolve(&inspection)).collect();
            keys.sort_by(|one, other| (&one.columns, one.target).cmp(&(&other.columns, other.target)));
            let table = &mut inspection.tables[position];
            (table.parents, table.foreign_keys) = (parents, keys);
            table.indexes.sort_by(|one, other| (other.primary, &one.columns).cmp(&(one.primary, &other.columns)));
        }
        inspection
    }
}

impl Reference {
    /// `None` if its target is missing, which SQLite and MySQL allow.
    fn resolve(self, inspection: &Inspection) -> Option<ForeignKey> {
        let target = inspection.find(Some(&self.target.0), &self.target.1)?;
        let table = &inspection.tables[target];
        let target_columns = match self.target_columns.as_slice() {
            [] => table.primary_key()?.columns.clone(),
            names => names.iter().map(|name| table.find(inspection.engine(), name)).collect::<Option<_>>()?,
        };
        (target_columns.len() == self.key.columns.len()).then_some(ForeignKey { target, target_columns, ..self.key })
    }
}

impl Draft {
    /// Adds one part of an index. The parts of one index arrive together and in order; one without a name is an
    /// expression.
    fn add_index_part(&mut self, engine: Engine, index: Index, column: Option<String>) {
        let column = column.and_then(|name| self.table.find(engine, &name));
        let indexes = &mut self.table.indexes;
        if indexes.last().is_none_or(|last| last.name != index.name) {
            indexes.push(index);
        }
        if let Some(index) = indexes.last_mut() {
            index.columns.extend(column);
            index.has_expression |= column.is_none();
        }
    }

    /// Adds one column of a foreign key, and starts that key if the column is its first.
    fn add_reference_part(&mut self, engine: Engine, first: Option<Reference>, column: &str, target: Option<String>) {
        self.references.extend(first);
        if let Some(reference) = self.references.last_mut() {
            reference.key.columns.extend(self.table.find(engine, column));
            reference.target_columns.extend(target);
        }
    }
}

impl Record {
    fn next<T: ColumnType>(&mut self) -> Result<T> {
        T::from_value(self.0.next().unwrap_or_default().as_ref())
    }

    /// A JSON array, or NULL for an empty one.
    fn list<T: serde::de::DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        let text: Option<String> = self.next()?;
        text.map_or(Ok(Vec::new()), |text| serde_json::from_str(&text).map_err(crate::Error::invalid_value))
    }
}
