//! Reads the rows of one table a page at a time, so that memory does not grow with them.

use foldhash::{HashMap, HashSet};

use super::source::{LISTED, Source, exact, take_key};
use super::{Progress, Subset};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Engine;
use crate::value::{Key, Value};

/// Pages start small, in case the rows are large, and grow while they stay below this size.
const PAGE_BYTES: usize = 1 << 20;
const FIRST_PAGE: usize = 16;

/// A row's identity, and a value for each column of its table.
pub(super) type Record = (Key, Vec<Value>);

pub(super) struct Pages {
    table: usize,
    /// The rows to read, in their order. Without them, those of the ledger are read.
    keys: Option<Vec<Key>>,
    /// How many rows the whole table has to give.
    expected: Option<u64>,
    /// The identities or the ledger's rows that are done, and the rows that they gave.
    passed: usize,
    read: u64,
    size: usize,
    is_done: bool,
}

/// What is known for the whole of one export.
#[derive(Default)]
pub(super) struct Export {
    /// For each association that is cut, the rows whose parents are missing.
    orphans: Vec<(usize, HashSet<Key>)>,
    pub(super) written: u64,
}

impl Pages {
    pub(super) fn of(table: usize, keys: Vec<Key>) -> Self {
        Self { table, keys: Some(keys), expected: None, passed: 0, read: 0, size: FIRST_PAGE, is_done: false }
    }

    pub(super) async fn next(&mut self, source: &mut Source) -> Result<Option<Vec<Record>>> {
        if self.is_done {
            return self.check(source).map(|()| None);
        }
        let (scope, table) = (&source.scope, self.table);
        let (engine, alias, name) = (scope.engine(), scope.alias(table, None), scope.table(table).name.to_string());
        let (identity, from) = (scope.identity(table, &alias), scope.filtered(table, None).0);
        let columns = scope
            .table(table)
            .columns
            .iter()
            .enumerate()
            .map(|(at, column)| exact(engine, column, &scope.column(table, &alias, at)));
        let select = format!(
            "SELECT {}, {} FROM {from} WHERE",
            scope.outputs(table, &identity),
            columns.collect::<Vec<String>>().join(", ")
        );
        let listed = self.keys.as_ref().map(|keys| &keys[self.passed..keys.len().min(self.passed + self.size)]);
        let text = match listed {
            Some([]) => return self.check(source).map(|()| None),
            Some(keys) => format!("{select} {}", scope.is_among(&identity, keys)),
            None if engine == Engine::Sqlite => {
                format!("{select} {}", scope.is_entered(table, &alias, Some(self.passed..self.passed + self.size)))
            }
            None => {
                if self.passed == 0 {
                    let declare = format!(
                        "DECLARE envelope_rows NO SCROLL CURSOR FOR {select} {}",
                        scope.is_entered(table, &alias, None)
                    );
                    source.execute(declare).await?;
                }
                format!("FETCH {} FROM envelope_rows", self.size)
            }
        };
        let rows = source.query(text).await.map_err(|error| error.context(format!("Cannot read `{name}`")))?;
        let mut page: Vec<Record> =
            rows.into_iter().map(|mut row| (take_key(engine, &mut row, identity.len()), row)).collect();
        if let Some(keys) = listed {
            let places: HashMap<&Key, usize> = keys.iter().zip(0..).collect();
            page.sort_by_cached_key(|(key, _)| places.get(key).copied());
        }
        self.is_done = listed.is_none() && page.len() < self.size;
        if self.is_done && engine == Engine::Postgres {
            source.connection.control("CLOSE envelope_rows").await?;
        }
        (self.passed, self.read) =
            (self.passed + listed.map_or(self.size, <[Key]>::len), self.read + page.len() as u64);
        let bytes: usize = page.iter().flat_map(|(_, row)| row).map(Value::wire_size).sum();
        self.size = (self.size * PAGE_BYTES / bytes.max(1)).clamp(1, LISTED.min(8 * self.size));
        Ok(Some(page))
    }

    fn check(&self, source: &Source) -> Result<()> {
        let least = self.expected.or(self.keys.as_ref().map(|keys| keys.len() as u64)).unwrap_or_default();
        if self.read >= least {
            return Ok(());
        }
        let (name, read) = (&source.scope.table(self.table).name, self.read);
        let message = format!(
            "Only {read} of the {least} rows of `{name}` could be read again. A table without transactions has to stay unchanged."
        );
        Err(Error::new(ErrorKind::Database, message))
    }
}

impl Export {
    pub(super) fn alters(&self, source: &Source, table: usize) -> bool {
        self.orphans.iter().any(|(at, _)| source.scope.associations[*at].child == table)
    }
}

impl Subset {
    /// Finds the references that have to be written as NULL.
    pub(super) async fn start_export(&mut self) -> Result<Export> {
        let mut export = Export::default();
        for at in 0..self.source.scope.associations.len() {
            let association = self.source.scope.associations[at].clone();
            if association.is_cut() {
                let keys = self.closure.keys(&mut self.source, association.child, |_| true).await?;
                let pairs = self.source.pairs(at, true, &keys, false).await?;
                let parents = self.closure.load(&mut self.source, association.parent).await?;
                let orphans: HashSet<Key> = pairs
                    .into_iter()
                    .filter(|(_, parent)| !parents.contains_key(parent))
                    .map(|(child, _)| child)
                    .collect();
                if !orphans.is_empty() {
                    let label = self.source.scope.label(association.child, &association.columns);
                    self.warn(format!(
                        "`{label}` is written as NULL in {} row(s), whose parents the rules leave out",
                        orphans.len()
                    ));
                    export.orphans.push((at, orphans));
                }
            }
        }
        Ok(export)
    }

    /// The pages of these rows, or else of all that the table has in the subset.
    pub(super) async fn pages(&mut self, table: usize, keys: Option<Vec<Key>>) -> Result<Pages> {
        let expected = Some(self.closure.rows[table]);
        Ok(match keys {
            Some(keys) => Pages::of(table, keys),
            None if self.source.has_ledgers => Pages { keys: None, expected, ..Pages::of(table, Vec::new()) },
            None => Pages { expected, ..Pages::of(table, self.closure.keys(&mut self.source, table, |_| true).await?) },
        })
    }

    /// The next page as it is to be written: masked, and without the references that are cut.
    pub(super) async fn next_page(&mut self, pages: &mut Pages, export: &Export) -> Result<Option<Vec<Record>>> {
        let Some(mut page) = pages.next(&mut self.source).await? else { return Ok(None) };
        for (key, row) in &mut page {
            self.masks.apply(pages.table, row)?;
            for (association, orphans) in
                export.orphans.iter().map(|(at, orphans)| (&self.source.scope.associations[*at], orphans))
            {
                if association.child == pages.table && orphans.contains(key) {
                    association.clearable.iter().for_each(|&column| row[column] = Value::Null);
                }
            }
        }
        Ok(Some(page))
    }

    pub(super) fn count_written(&self, export: &mut Export, table: usize, rows: usize) {
        export.written += rows as u64;
        let (table, total) = (self.source.scope.table(table).name.to_string(), self.closure.rows.iter().sum());
        self.source.report(Progress::Written { table: &table, rows: export.written, total });
    }
}
