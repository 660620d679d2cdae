//! Finds a value in a column that may spell it in several ways.
//!
//! Two spellings are equal if their canonical forms are, but no index has that form. So a search first narrows the rows
//! to the common spellings, and a write by key reads the whole table only if those lead to no row.

use super::{Engine, Sql};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Schema, Table};
use crate::value::{Spelling, SpellingKind, SqlType, Storage, Style};

/// Adds one expression to a statement, as often as it is called.
pub(super) type Fragment<'f> = &'f mut dyn FnMut(&mut Sql);

/// Adds the value at a place to a statement.
type Given<'f> = &'f mut dyn FnMut(&mut Sql, usize);

impl Storage {
    /// How a value is sent to be compared with the canonical form of the column.
    pub(super) fn of_canonical(&self) -> Self {
        match self.spelling.as_ref().map(|spelling| spelling.kind) {
            None => self.clone(),
            Some(SpellingKind::Bool) => Self::new(SqlType::Bool),
            Some(_) => Self { style: Style { without_dashes: true, ..Style::default() }, ..Self::new(SqlType::Text) },
        }
    }
}

impl Sql {
    fn fill(&mut self, template: &str, column: Fragment<'_>, value: Fragment<'_>) -> &mut Self {
        for (index, around_column) in template.split("{v}").enumerate() {
            if index > 0 {
                value(self);
            }
            for (index, text) in around_column.split("{}").enumerate() {
                if index > 0 {
                    column(self);
                }
                self.push(text);
            }
        }
        self
    }

    /// The form of `subject` that is equal for all spellings of one value.
    pub(super) fn canonical(&mut self, storage: &Storage, subject: Fragment<'_>) -> &mut Self {
        let template = storage.spelling.as_ref().map_or("{}", |spelling| (self.engine.spec().canonical)(spelling.kind));
        self.fill(template, subject, &mut |_| {})
    }

    /// Narrows `column` to the common spellings of the canonical `value`, and adds an `AND`.
    pub(super) fn narrow(&mut self, storage: &Storage, column: Fragment<'_>, value: Fragment<'_>) -> &mut Self {
        match storage.spelling.as_ref().zip(self.engine.spec().common_spellings) {
            Some((spelling, common)) if spelling.searchable => {
                self.fill(&common(spelling.kind), column, value).push(" AND ")
            }
            _ => self,
        }
    }

    /// The condition that `column` holds the canonical `value`.
    pub(super) fn is_spelling_of(&mut self, storage: &Storage, column: Fragment<'_>, value: Fragment<'_>) {
        self.narrow(storage, column, value).canonical(storage, column).push(" = ");
        value(self);
    }
}

/// A stored row whose columns equal some values of a write, and that therefore says how to spell them.
pub(super) struct StoredSpelling<'t> {
    table: &'t Table,
    /// Each column of `table`, with the place of the value that it equals.
    columns: Vec<(usize, usize)>,
    /// The row should be there, so it is worth reading the whole table for it.
    is_expected: bool,
}

fn spelling(table: &Table, column: usize) -> Option<&Spelling> {
    table.columns[column].storage.spelling.as_deref()
}

impl<'t> StoredSpelling<'t> {
    /// The row that an update or a delete is meant for.
    pub(super) fn of_own_key(engine: Engine, table: &'t Table, key: &[usize]) -> Option<Self> {
        let is_spelled = key.iter().any(|&column| spelling(table, column).is_some());
        let is_whole = key.iter().all(|&column| !table.columns[column].nullable);
        engine.spec().common_spellings.filter(|_| is_spelled && is_whole)?;
        Some(Self { table, columns: key.iter().copied().zip(0..).collect(), is_expected: true })
    }

    /// The row that the column at `at` in `set` references. A foreign key compares spellings.
    pub(super) fn of_target(
        engine: Engine,
        schema: &'t Schema,
        table: &Table,
        set: &[usize],
        at: usize,
    ) -> Option<Self> {
        engine.spec().common_spellings?;
        table.foreign_keys.iter().map(|&id| &schema.foreign_keys[id]).find_map(|foreign_key| {
            let target = &schema.tables[foreign_key.target];
            let pairs = schema.target_columns(foreign_key).iter().zip(&foreign_key.columns);
            let place = |own: &usize| set.iter().position(|column| column == own);
            let columns: Vec<(usize, usize)> = pairs.filter_map(|(&theirs, own)| Some((theirs, place(own)?))).collect();
            let is_spelled = columns.iter().any(|&(column, place)| place == at && spelling(target, column).is_some());
            (is_spelled && !target.placeholder).then_some(Self { table: target, columns, is_expected: true })
        })
    }

    /// The row that already has the value of a unique key. Only its spelling would collide with it.
    pub(super) fn of_equal_key(
        engine: Engine,
        table: &'t Table,
        set: &[usize],
        at: usize,
        upsert: Option<usize>,
    ) -> Option<Self> {
        engine.spec().common_spellings?;
        // Envelope itself writes a decimal with as many places as it has.
        let is_irregular = spelling(table, set[at]).map(|own| own.irregular || own.kind == SpellingKind::Decimal)?;
        let keys = table.keys.iter().enumerate().filter(|(id, _)| is_irregular || upsert == Some(*id));
        keys.filter(|(_, key)| key.contains(&set[at])).find_map(|(_, key)| {
            let placed = |&column: &usize| Some((column, set.iter().position(|&other| other == column)?));
            Some(Self { table, columns: key.iter().map(placed).collect::<Option<_>>()?, is_expected: false })
        })
    }

    /// The value at `at` as the row spells it, or as it is given if there is no such row.
    pub(super) fn or_given(&self, sql: &mut Sql, at: usize, given: Given<'_>) {
        let output: Vec<usize> = self.columns.iter().filter(|(_, place)| *place == at).map(|pair| pair.0).collect();
        self.subquery(sql.push("coalesce("), &output, given);
        given(sql.push(", "), at);
        sql.push(")");
    }

    /// The `output` columns of the row. The second search runs only if the first finds nothing.
    pub(super) fn subquery(&self, sql: &mut Sql, output: &[usize], given: Given<'_>) {
        sql.push("(WITH envelope_given AS (SELECT ");
        for (index, &(_, place)) in self.columns.iter().enumerate() {
            given(sql.separate(index, ", "), place);
            sql.push(&format!(" AS c{index}"));
        }
        sql.push("), envelope_sought AS NOT MATERIALIZED (SELECT ");
        for (index, &(column, _)) in self.columns.iter().enumerate() {
            let name = format!("c{index}");
            sql.separate(index, ", ").canonical(&self.table.columns[column].storage, &mut |sql| _ = sql.push(&name));
            sql.push(" AS ").push(&name);
        }
        self.search(sql.push(" FROM envelope_given) "), output, true);
        let has_rare = |&(column, _): &(usize, usize)| spelling(self.table, column).is_some_and(|own| !own.searchable);
        if self.is_expected || self.columns.iter().any(has_rare) {
            self.search(sql.push(" UNION ALL "), output, false);
        }
        sql.push(" LIMIT 1)");
    }

    fn search(&self, sql: &mut Sql, output: &[usize], is_narrow: bool) {
        let table = self.table;
        sql.push("SELECT ").columns("s", table, output);
        sql.push(" FROM envelope_sought AS g CROSS JOIN ").table(table).push(" AS s WHERE ");
        for (index, &(column, _)) in self.columns.iter().enumerate() {
            let name = format!("g.c{index}");
            let stored = &mut |sql: &mut Sql| _ = sql.column("s", table, column);
            sql.separate(index, " AND ").push(&name).push(" IS NOT NULL AND ");
            if let Some((spelling, common)) = spelling(table, column).zip(sql.engine.spec().common_spellings)
                && is_narrow
            {
                sql.fill(&common(spelling.kind), stored, &mut |sql| _ = sql.push(&name)).push(" AND ");
            }
            sql.canonical(&table.columns[column].storage, stored).push(" = ").push(&name);
        }
    }
}

/// Refuses an upsert that would add a second row where the key is only spelled in another way.
pub(super) fn check_upsert(engine: Engine, table: &Table, key: usize) -> Result<()> {
    let mixed = table.keys[key].iter().find(|&&column| spelling(table, column).is_some());
    let Some(&column) = mixed.filter(|_| engine.spec().common_spellings.is_none()) else { return Ok(()) };
    let message = format!(
        "Cannot upsert {}: the column `{}` spells its UUIDs in several ways, so the database cannot tell which row has a \
         key. Give them one spelling, or use `merge`.",
        table.label, table.columns[column].name
    );
    Err(Error::new(ErrorKind::Unsupported, message).by_catalog())
}
