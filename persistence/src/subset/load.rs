//! Inserts a subset. A script and a target get the same statements.

use std::io::Write;

use foldhash::HashMap;

use super::order::{Ordering, Pass, Rows};
use super::pages::{Export, Record};
use super::source::{LISTED, with_constants};
use super::statements::{Destination, ROWS};
use super::{Progress, Subset, TableRows, WriteOptions, unwritable, write};
use crate::driver::Connection;
use crate::error::Result;
use crate::plan::Stage;
use crate::sql::Engine;
use crate::value::{Key, Value};

/// `sqlite3` goes on after an error, so the script counts its rows and rolls back unless all arrived.
const SQLITE_COUNTER: &str = "CREATE TEMP TABLE envelope_load (start, done, CONSTRAINT \"a row was not written\" CHECK (done));\n\
    INSERT INTO envelope_load VALUES (total_changes(), 1)";

pub(super) enum Out<'a> {
    Script(&'a mut (dyn Write + Send)),
    Target(&'a mut Connection),
}

pub(super) struct Load<'a> {
    pub(super) out: Out<'a>,
    pub(super) engine: Engine,
    /// For each of the source's tables that has rows.
    pub(super) destinations: HashMap<usize, Destination>,
    /// The associations that have a constraint there, and whether it is deferrable.
    pub(super) constraints: Vec<(usize, bool)>,
    pub(super) options: &'a WriteOptions,
    /// The statements of the knot that is being gathered.
    knot: Option<Vec<String>>,
}

/// What a transaction that writes constants starts with.
pub(super) fn opening(engine: Engine) -> &'static [&'static str] {
    match engine {
        Engine::Sqlite => &["PRAGMA foreign_keys = ON", "BEGIN IMMEDIATE", "PRAGMA defer_foreign_keys = ON"],
        Engine::Postgres => &[
            "BEGIN",
            "SET LOCAL client_encoding = 'UTF8'",
            "SET LOCAL DateStyle = ISO",
            "SET LOCAL IntervalStyle = postgres",
            "SET LOCAL TimeZone = UTC",
        ],
        Engine::MySql | Engine::MariaDb => &[
            "SET NAMES utf8mb4",
            "SET time_zone = '+00:00'",
            "SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES'",
            "START TRANSACTION",
        ],
    }
}

impl<'a> Load<'a> {
    pub(super) fn new(out: Out<'a>, engine: Engine, options: &'a WriteOptions) -> Self {
        Self { out, engine, destinations: HashMap::default(), constraints: Vec::new(), options, knot: None }
    }

    pub(super) async fn send(&mut self, statement: &str) -> Result<()> {
        match (&mut self.knot, &mut self.out) {
            (Some(parts), _) => parts.push(statement.to_owned()),
            (None, Out::Script(out)) => [statement, ";\n"].iter().try_for_each(|text| write(*out, text))?,
            (None, Out::Target(connection)) => _ = connection.send(with_constants(statement.to_owned()), None).await?,
        }
        Ok(())
    }

    pub(super) async fn open_script(&mut self, purpose: &str) -> Result<()> {
        let client = match self.engine {
            Engine::Sqlite => "sqlite3.\n",
            Engine::Postgres => "psql.\n\\set ON_ERROR_STOP on\n",
            Engine::MySql | Engine::MariaDb => "mariadb or mysql.\n",
        };
        if let Out::Script(out) = &mut self.out {
            write(*out, format!("-- {purpose}, in one transaction. Run it with {client}"))?;
        }
        for statement in opening(self.engine) {
            self.send(statement).await?;
        }
        Ok(())
    }

    pub(super) async fn close_script(&mut self) -> Result<()> {
        self.send("COMMIT").await?;
        if let Out::Script(out) = &mut self.out { out.flush().map_err(unwritable) } else { Ok(()) }
    }

    /// Starts a pass, and gives the rows that it writes.
    pub(super) async fn begin(&mut self, pass: Pass) -> Result<Vec<Rows>> {
        Ok(match pass {
            Pass::Rows(rows) => vec![rows],
            Pass::Knot(parts) => {
                self.knot = Some(Vec::new());
                parts
            }
            Pass::Control(statement) => self.send(statement).await.map(|()| Vec::new())?,
        })
    }

    pub(super) async fn end(&mut self) -> Result<()> {
        let mut parts = self.knot.take().unwrap_or_default();
        let Some(last) = parts.pop() else { return Ok(()) };
        let named = |(index, part): (usize, &String)| {
            format!("{} envelope_{index} AS ({part})\n", if index == 0 { "WITH" } else { "," })
        };
        self.send(&(parts.iter().enumerate().map(named).collect::<String>() + &last)).await
    }

    pub(super) async fn delete(&mut self, table: usize, page: &[Record]) -> Result<()> {
        for rows in page.chunks(ROWS / 2) {
            let rows: Vec<&[Value]> = rows.iter().map(|(_, row)| row.as_slice()).collect();
            for statement in self.destinations[&table].delete(&rows) {
                self.send(&statement).await?;
            }
        }
        Ok(())
    }

    /// Writes the columns that each row has in `rows.vacant`.
    pub(super) async fn update(&mut self, rows: &Rows, page: &[Record]) -> Result<()> {
        for (key, row) in page {
            self.send(&self.destinations[&rows.table].update(row, rows.vacant.get(key).map_or(&[], Vec::as_slice)))
                .await?;
        }
        Ok(())
    }
}

impl Rows {
    pub(super) fn vacate(&self, page: &mut [Record]) {
        for (key, row) in page {
            self.vacant.get(key).into_iter().flatten().for_each(|&column| row[column] = Value::Null);
        }
    }
}

impl Subset {
    /// A load into a copy of the source's own schema.
    pub(super) fn script<'a>(&self, out: &'a mut (dyn Write + Send), options: &'a WriteOptions) -> Load<'a> {
        let (scope, engine) = (&self.source.scope, self.source.scope.engine());
        let mut load = Load::new(Out::Script(out), engine, options);
        let tables = scope.inspection.tables.iter().enumerate().filter(|(at, _)| self.closure.rows[*at] > 0);
        load.destinations = tables
            .map(|(at, table)| {
                (at, Destination::new(engine, table.clone(), (0..table.columns.len()).map(Some), scope.is_sampled(at)))
            })
            .collect();
        for (at, to) in scope.associations.iter().enumerate().filter(|(_, association)| association.constrained) {
            let mut keys = scope
                .table(to.child)
                .foreign_keys
                .iter()
                .filter(|key| key.joins(&to.columns, to.parent, &to.parent_columns))
                .peekable();
            load.constraints.push((at, keys.peek().is_some() && keys.all(|key| key.deferrable)));
        }
        load
    }

    pub(super) async fn write_script(
        &mut self,
        out: &mut (dyn Write + Send),
        options: &WriteOptions,
    ) -> Result<Vec<TableRows>> {
        let (mut load, mut export) = (self.script(out, options), self.start_export().await?);
        let (passes, total) = (self.order_load(&load, &export).await?, self.closure.rows.iter().sum::<u64>());
        load.open_script(&format!("Inserts {total} rows")).await?;
        if load.engine == Engine::Sqlite {
            load.send(SQLITE_COUNTER).await?;
        }
        self.insert(&mut load, &mut export, passes).await?;
        if load.engine == Engine::Sqlite {
            load.send(&format!("UPDATE OR ROLLBACK envelope_load SET done = total_changes() > start + {total};\nDROP TABLE envelope_load")).await?;
        }
        load.close_script().await.map(|()| self.tables())
    }

    /// Whether a table's rows can pass from PostgreSQL's `COPY` into the script as they are.
    fn is_copied(&self, load: &Load<'_>, export: &Export, table: usize) -> bool {
        let is_plain = !load.options.upserts && !self.masks.alters(table) && !export.alters(&self.source, table);
        load.engine == Engine::Postgres && matches!(load.out, Out::Script(_)) && is_plain
    }

    pub(super) async fn order_load(&mut self, load: &Load<'_>, export: &Export) -> Result<Vec<Pass>> {
        let copied: Vec<usize> =
            load.destinations.keys().copied().filter(|&table| self.is_copied(load, export, table)).collect();
        let destinations = &load.destinations;
        let ordering = Ordering {
            engine: load.engine,
            constraints: load.constraints.clone(),
            is_keyed: &|table| destinations[&table].key().is_some(),
            is_one_statement: &|table| copied.contains(&table),
            may_skip_checks: load.options.may_skip_checks,
            doomed: None,
        };
        self.passes(&ordering).await
    }

    pub(super) async fn insert(&mut self, load: &mut Load<'_>, export: &mut Export, passes: Vec<Pass>) -> Result<()> {
        let mut tables: Vec<usize> = load.destinations.keys().copied().collect();
        tables.sort_unstable();
        for &table in &tables {
            let is_computed = |column: &usize| load.destinations[&table].columns.iter().all(|(from, _)| from != column);
            for column in self.masks.columns(table).filter(is_computed).collect::<Vec<usize>>() {
                let label = self.source.scope.label(table, &[column]);
                self.warn(format!(
                    "`{label}` is computed by the destination, so its mask has no effect. Mask what it is computed from"
                ));
            }
            // Without a key, a row can only replace one that equals it.
            if load.options.upserts && load.destinations[&table].key().is_none() {
                let mut pages = self.pages(table, None).await?;
                while let Some(mut page) = self.next_page(&mut pages, export).await? {
                    self.convert(table, &load.destinations[&table], &mut page)?;
                    load.delete(table, &page).await?;
                }
            }
        }
        for pass in passes {
            for rows in load.begin(pass).await? {
                let name = self.source.scope.table(rows.table).name.to_string();
                let written = match rows.keys.is_none() && self.is_copied(load, export, rows.table) {
                    true => self.copy_rows(load, export, rows.table).await,
                    false => self.insert_rows(load, export, rows).await,
                };
                written.map_err(|error| error.context(format!("Cannot write `{name}`")))?;
            }
            load.end().await?;
        }
        for statement in
            tables.iter().flat_map(|table| load.destinations[table].advance_generators()).collect::<Vec<String>>()
        {
            load.send(&statement).await?;
        }
        Ok(())
    }

    async fn insert_rows(&mut self, load: &mut Load<'_>, export: &mut Export, mut rows: Rows) -> Result<()> {
        let mut pages = self.pages(rows.table, rows.keys.take()).await?;
        while let Some(mut page) = self.next_page(&mut pages, export).await? {
            self.convert(rows.table, &load.destinations[&rows.table], &mut page)?;
            if rows.stage == Stage::Complete {
                load.update(&rows, &page).await?;
                continue;
            }
            rows.vacate(&mut page);
            for part in page.chunks(ROWS) {
                load.send(
                    &load.destinations[&rows.table].insert(part.iter().map(|(_, row)| row), load.options.upserts),
                )
                .await?;
            }
            self.count_written(export, rows.table, page.len());
        }
        Ok(())
    }

    async fn copy_rows(&mut self, load: &mut Load<'_>, export: &mut Export, table: usize) -> Result<()> {
        let (Out::Script(out), destination) = (&mut load.out, &load.destinations[&table]) else { return Ok(()) };
        let keys: Vec<Key> = if self.source.has_ledgers {
            Vec::new()
        } else {
            self.closure.keys(&mut self.source, table, |_| true).await?
        };
        let (scope, names) = (&self.source.scope, destination.names());
        let (alias, from, name) =
            (scope.alias(table, None), scope.filtered(table, None).0, scope.table(table).name.to_string());
        let (report, total) = (self.source.reporter(), self.closure.rows.iter().sum());
        write(*out, format!("COPY {} ({names}) FROM stdin;\n", destination.table.name.quoted(Engine::Postgres)))?;
        for keys in keys.chunks(LISTED).map(Some).chain(self.source.has_ledgers.then_some(None)) {
            let scope = &self.source.scope;
            let filter = keys.map_or_else(
                || scope.is_entered(table, &alias, None),
                |keys| scope.is_among(&scope.identity(table, &alias), keys),
            );
            let deliver = |row: &[u8]| {
                export.written += 1;
                if export.written.is_multiple_of(LISTED as u64) {
                    report(Progress::Written { table: &name, rows: export.written, total });
                }
                write(*out, row)
            };
            self.source
                .connection
                .copy_out(
                    with_constants(format!("COPY (SELECT {names} FROM {from} WHERE {filter}) TO STDOUT")),
                    deliver,
                )
                .await?;
        }
        self.count_written(export, table, 0);
        write(*out, "\\.\n")
    }
}
