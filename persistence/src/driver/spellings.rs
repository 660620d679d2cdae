//! Samples the columns that may spell one value in several ways, with one statement for each table that has any.

use super::{Catalog, Connection};
use crate::error::Result;
use crate::model::{Schema, Table, TableId};
use crate::sql::{Sql, Statement};
use crate::value::{SqlType, Storage, Value, ValueRef};

/// How many rows are read from each end of a table.
const SAMPLE: usize = 5000;

/// Which rows of a table can be read cheaply, and without a chance of an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    None,
    First,
    #[cfg(feature = "sqlite")]
    FirstAndLast,
}

/// Completes the spelling of each column that the engine's catalog has given one.
pub(super) async fn learn(
    connection: &mut Connection,
    catalog: &mut Catalog,
    reach: impl Fn(TableId) -> Reach,
) -> Result<()> {
    let any_type = catalog.dialect.engine.spec().common_spellings.is_some();
    let mut empty: Vec<(TableId, usize)> = Vec::new();
    for (id, table) in catalog.stored.tables.iter_mut_enumerated() {
        let is_spelled = |&column: &usize| table.columns[column].storage.spelling.is_some();
        let columns: Vec<usize> = (0..table.columns.len()).filter(is_spelled).collect();
        let mut rows: Vec<Vec<Value>> = Vec::new();
        if !columns.is_empty() && reach(id) != Reach::None {
            rows = connection.rows(sample(Sql::new(catalog.dialect.engine), table, &columns, reach(id))).await?.1;
        }
        for (cell, column) in columns.into_iter().enumerate() {
            empty.extend(rows.iter().all(|row| row[cell].is_null()).then_some((id, column)));
            let column = &mut table.columns[column];
            let read = |value| match value {
                // MySQL sends text with a binary collation as bytes.
                ValueRef::Bytes(bytes) if !any_type => ValueRef::text(bytes),
                other => other,
            };
            let values: Vec<ValueRef<'_>> =
                rows.iter().map(|row| read(row[cell].as_ref())).filter(|value| !value.is_null()).collect();
            column.storage.learn_spelling(column.ty, &values, any_type);
        }
    }
    if !any_type {
        follow_targets(&mut catalog.stored, &empty);
    }
    Ok(())
}

/// Gives the `empty` columns of references the style of their targets, since a server compares the two as text. SQLite's writes
/// look each target's spelling up.
fn follow_targets(schema: &mut Schema, empty: &[(TableId, usize)]) {
    let ranks = schema.ranks();
    let mut foreign_keys = schema.foreign_keys.clone();
    foreign_keys.sort_by_key(|foreign_key| ranks[foreign_key.table]);
    for foreign_key in &foreign_keys {
        for (&own, target) in foreign_key.columns.iter().zip(schema.target_columns(foreign_key).to_vec()) {
            let target = &schema.tables[foreign_key.target].columns[target].storage;
            let style =
                Some(target.style).filter(|_| target.ty == SqlType::Text && empty.contains(&(foreign_key.table, own)));
            let storage = &mut schema.tables[foreign_key.table].columns[own].storage;
            storage.style = style.unwrap_or(storage.style);
        }
    }
}

fn sample(mut sql: Sql, table: &Table, columns: &[usize], reach: Reach) -> Statement {
    let orders: &[&str] = if reach == Reach::First { &[""] } else { &["", " ORDER BY _rowid_ DESC"] };
    for (index, order) in orders.iter().enumerate() {
        sql.separate(index, " UNION ALL ").push("SELECT * FROM (SELECT ").outputs("", table, columns);
        sql.push(" FROM ").table(table).push(&format!("{order} LIMIT {SAMPLE}) AS sample"));
    }
    Statement { cached: false, ..sql.finish(Some(table)) }
}

/// Makes the spelling of a column hold for all the tables that it is read from. `other` is that of the ones before.
pub(super) fn unite(storage: &mut Storage, other: Option<Storage>) {
    if let Some(spelling) = &mut storage.spelling {
        spelling.index = None;
    }
    let Some(other) = other else { return };
    if (&other.spelling, other.style, other.ty) != (&storage.spelling, storage.style, storage.ty) {
        storage.spelling = storage.spelling.take().or(other.spelling);
        if let Some(spelling) = &mut storage.spelling {
            (spelling.searchable, spelling.sorted, spelling.irregular) = (false, false, true);
        }
    }
}

/// Prepares a server's column of text for a UUID field, which has no room for dashes if it is short.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) fn expect_uuids(storage: &mut Storage, ignores_case: bool) {
    use crate::value::{Spelling, SpellingKind};

    storage.style.without_dashes = storage.length.is_some_and(|length| length < 36);
    storage.spelling = Some(Box::new(Spelling { ignores_case, ..*Spelling::unsampled(SpellingKind::Uuid, false) }));
}
