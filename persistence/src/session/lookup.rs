//! Reads stored rows as plain values, for Envelope's own checks.

use super::Session;
use crate::error::Result;
use crate::model::{Row, Table};
use crate::sql::{self, probe};
use crate::value::{ColumnType, Value};

/// Decodes `columns` from the cells that start at `first`, as their fields would hold them.
pub(crate) fn values_of(
    table: &Table,
    columns: &[usize],
    first: usize,
) -> impl Fn(&mut dyn Row) -> Result<Vec<Value>> + Send + use<> {
    let (label, columns): (String, Vec<_>) =
        (table.label.clone(), columns.iter().map(|&column| table.columns[column].clone()).collect());
    move |row| {
        let read = columns.iter().zip(first..).map(|(column, cell)| {
            row.get(cell)
                .and_then(|value| column.read(value))
                .map_err(|error| error.context(format!("{label}: the column `{}` cannot be read", column.name)))
        });
        read.collect()
    }
}

impl Session {
    /// The `wanted` columns of each stored row whose `columns` equal one of `rows`, with that one's position.
    pub(crate) async fn look_up(
        &mut self,
        table: &Table,
        columns: &[usize],
        rows: Vec<Vec<Value>>,
        wanted: &[usize],
        lock: bool,
    ) -> Result<Vec<(usize, Vec<Value>)>> {
        let dialect = self.catalog().await?.dialect;
        let mut found = Vec::new();
        let mut start = 0;
        for chunk in sql::chunks(rows, dialect.batch_bytes, usize::MAX, |row| row.iter().map(Value::wire_size).sum()) {
            let length = chunk.len();
            let values = values_of(table, wanted, 1);
            let decode =
                move |row: &mut dyn Row| Ok((start + u32::from_value(row.get(0)?)? as usize - 1, values(row)?));
            found.append(
                &mut self.collect(probe::lookup(dialect.engine, table, columns, chunk, wanted, lock), decode).await?.1,
            );
            start += length;
        }
        Ok(found)
    }
}
