//! Copies a subset into another database.

use super::load::{Load, Out, opening};
use super::statements::Destination;
use super::{Subset, TableRows, WriteOptions};
use crate::driver::Connection;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{self, Inspection, Name, Table};
use crate::sql::tokens::mentions;
use crate::sql::{Engine, Statement};
use crate::value::Value;

/// A name without its case and its underscores.
fn loose(name: &str) -> String {
    name.to_lowercase().replace('_', "")
}

/// What a table is called on an engine. Only PostgreSQL keeps its schema; elsewhere that leads a name which would clash.
pub(super) fn name_on(engine: Engine, source: &Inspection, name: &Name) -> Name {
    let clashes = || {
        source
            .tables
            .iter()
            .any(|other| other.holds_data() && other.name != *name && loose(&other.name.name) == loose(&name.name))
    };
    match &name.schema {
        Some(schema) if engine != Engine::Postgres => {
            Name { schema: None, name: if clashes() { format!("{schema}_{}", name.name) } else { name.name.clone() } }
        }
        _ => name.clone(),
    }
}

/// The target's table for one of the source's.
pub(super) fn counterpart(source: &Inspection, target: &Inspection, name: &Name) -> Option<usize> {
    let homes = [name.clone(), name_on(target.engine(), source, name)];
    homes.iter().find_map(|name| {
        let schema = name.schema.as_deref();
        let is_like =
            |table: &Table| table.name.schema.as_deref() == schema && loose(&table.name.name) == loose(&name.name);
        target.find(schema, &name.name).or_else(|| schema::only(target.tables.iter().map(is_like)))
    })
}

/// What tells one running database from another.
async fn instance(connection: &mut Connection) -> Result<Vec<Vec<Value>>> {
    let text = match connection.engine {
        Engine::Sqlite => "SELECT file FROM pragma_database_list WHERE name = 'main'",
        Engine::Postgres => "SELECT pg_postmaster_start_time(), current_database()::text",
        Engine::MySql | Engine::MariaDb => "SELECT @@hostname, @@port, @@datadir",
    };
    Ok(connection.rows(Statement::plain(text)).await?.1)
}

impl Subset {
    pub(crate) async fn copy(&mut self, mut connection: Connection, options: &WriteOptions) -> Result<Vec<TableRows>> {
        let mut created = Vec::new();
        let copied = self.fill(&mut connection, options, &mut created).await;
        if copied.is_err()
            && connection.control("ROLLBACK").await.is_ok()
            && connection.engine.is_mysql()
            && !created.is_empty()
        {
            // MySQL has committed each new table by itself.
            let _ = connection.control(&format!("SET foreign_key_checks = 0; DROP TABLE {}", created.join(", "))).await;
        }
        if connection.engine.is_mysql() {
            connection.discard();
        }
        copied.map(|()| self.tables())
    }

    async fn fill(
        &mut self,
        connection: &mut Connection,
        options: &WriteOptions,
        created: &mut Vec<String>,
    ) -> Result<()> {
        let mut schemas: Vec<String> =
            self.source.scope.inspection.tables.iter().filter_map(|table| table.name.schema.clone()).collect();
        schemas.dedup();
        let mut target = schema::inspect(connection, &schemas, true).await?;
        self.refuse_source(connection, &target).await?;
        for statement in opening(target.engine()) {
            connection.begin(statement).await?;
        }
        if options.creates_schema {
            self.create_tables(connection, &target, created).await?;
            target = schema::inspect(connection, &schemas, true).await?;
            if target.engine().is_mysql() {
                connection.begin("START TRANSACTION").await?;
            }
        }
        let mut load = Load::new(Out::Target(connection), target.engine(), options);
        self.pair(&target, &mut load)?;
        let mut export = self.start_export().await?;
        let passes = self.order_load(&load, &export).await?;
        self.insert(&mut load, &mut export, passes).await.map_err(|error| match error.kind() {
            ErrorKind::UniqueViolation if !options.upserts => {
                error.advice("Nothing was written. To update the rows that are there, upsert.")
            }
            ErrorKind::NotNullViolation if options.upserts && target.engine().is_mysql() => error
                .context("A row with another key has one of the unique values, or a required value is NULL")
                .advice("Nothing was written."),
            _ => error.advice("Nothing was written."),
        })?;
        connection.end("COMMIT").await.map_err(|error| match error.kind() {
            ErrorKind::Connection => {
                error.into_kind(ErrorKind::CommitOutcomeUnknown).advice("The target has all the rows, or none.")
            }
            ErrorKind::ForeignKeyViolation => error.context("The target refused the commit").advice(
                "A reference dangles in the source, or matches its parent only under the source's collation. Nothing was written.",
            ),
            _ => error.context("The target refused the commit"),
        })
    }

    async fn refuse_source(&mut self, connection: &mut Connection, target: &Inspection) -> Result<()> {
        let source = &self.source.scope.inspection;
        let home = |inspection: &Inspection, table: &Table| {
            table.name.schema.clone().or(inspection.search_path.first().cloned())
        };
        let is_same = |(at, table): &(usize, &Table)| {
            let other = counterpart(source, target, &table.name).map(|other| &target.tables[other]);
            self.closure.rows[*at] > 0 && other.is_some_and(|other| home(target, other) == home(source, table))
        };
        let shared = source.tables.iter().enumerate().find(is_same).map(|(_, table)| table.name.to_string());
        match shared.filter(|_| source.engine() == target.engine()) {
            Some(table) if instance(connection).await? == instance(&mut self.source.connection).await? => {
                Err(Error::invalid_input(format!(
                    "The target's `{table}` is the source's own table. Name another database."
                )))
            }
            _ => Ok(()),
        }
    }

    /// Finds the target's table and column for each of the source's, and the constraints among them.
    fn pair(&self, target: &Inspection, load: &mut Load<'_>) -> Result<()> {
        let (scope, engine) = (&self.source.scope, target.engine());
        let mut positions: foldhash::HashMap<usize, (usize, Vec<Option<usize>>)> = foldhash::HashMap::default();
        for (at, table) in scope.inspection.tables.iter().enumerate().filter(|(at, _)| self.closure.rows[*at] > 0) {
            let absent = || {
                Error::invalid_input(format!(
                    "The target has no table `{}`. Create it, or have the schema created.",
                    table.name
                ))
            };
            let position = counterpart(&scope.inspection, target, &table.name).ok_or_else(absent)?;
            let refuse = |problem: String| {
                Err(Error::invalid_input(format!("The target's `{}` {problem}.", target.tables[position].name)))
            };
            if let Some((&rival, _)) = positions.iter().find(|(_, (taken, _))| *taken == position) {
                return refuse(format!(
                    "matches both `{}` and `{}`. Give each a table of its exact name",
                    scope.table(rival).name,
                    table.name
                ));
            } else if target.tables[position].lacks_transactions {
                return refuse(
                    "has no transactions, so a failure would leave it partly filled. Make it an InnoDB table"
                        .to_owned(),
                );
            }
            let (other, mut columns) = (&target.tables[position], Vec::new());
            for (index, column) in table.columns.iter().enumerate() {
                let similar = || schema::only(other.columns.iter().map(|own| loose(&own.name) == loose(&column.name)));
                let found = other.find(engine, &column.name).or_else(similar);
                let label = scope.label(at, &[index]);
                let masked = |expression: &String| {
                    self.masks.columns(at).any(|masked| mentions(expression, &table.columns[masked].name))
                };
                let is_written = found.is_some_and(|found| other.columns[found].generated.is_none());
                if found.is_none() && column.generated.is_none() {
                    return Err(Error::invalid_input(format!("The target has no column `{label}`. Add it.")));
                } else if is_written
                    && column.generated.as_ref().is_some_and(masked)
                    && !self.masks.columns(at).any(|masked| masked == index)
                {
                    return Err(Error::invalid_input(format!(
                        "`{label}` is computed from a masked column, and the target would get its real values. Mask it too."
                    )));
                }
                columns.push(found);
            }
            positions.insert(at, (position, columns.clone()));
            load.destinations
                .insert(at, Destination::new(engine, other.clone(), columns.into_iter(), scope.is_sampled(at)));
        }
        for (at, association) in scope.associations.iter().enumerate() {
            let there = |table: usize, columns: &[usize]| {
                let (position, found) = positions.get(&table)?;
                Some((*position, columns.iter().map(|&column| found[column]).collect::<Option<Vec<usize>>>()?))
            };
            let ends = there(association.child, &association.columns)
                .zip(there(association.parent, &association.parent_columns));
            let key = ends.and_then(|(child, parent)| {
                target.tables[child.0].foreign_keys.iter().find(|key| key.joins(&child.1, parent.0, &parent.1))
            });
            let is_partitioned =
                [association.child, association.parent].iter().any(|&table| !scope.table(table).partitions.is_empty());
            load.constraints.extend(
                (key.is_some() || association.constrained && is_partitioned)
                    .then(|| (at, key.is_some_and(|key| key.deferrable))),
            );
        }
        Ok(())
    }
}
