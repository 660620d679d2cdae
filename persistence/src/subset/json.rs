//! A subset as JSON Lines.

use std::io::Write;

use super::convert::typed;
use super::order::{Ordering, Pass};
use super::{Subset, TableRows, unwritable, write};
use crate::error::Result;
use crate::schema::Table;
use crate::sql::Engine;
use crate::value::Value;

impl Subset {
    pub(super) async fn write_json(&mut self, out: &mut (dyn Write + Send)) -> Result<Vec<TableRows>> {
        let (mut export, associations) =
            (self.start_export().await?, self.source.scope.associations.iter().enumerate());
        // PostgreSQL's order is the one that writes each row once and whole.
        let ordering = Ordering {
            engine: Engine::Postgres,
            constraints: associations.map(|(at, _)| (at, true)).collect(),
            is_keyed: &|_| false,
            is_one_statement: &|_| false,
            may_skip_checks: false,
            doomed: None,
        };
        for pass in self.passes(&ordering).await? {
            let Pass::Rows(rows) = pass else { continue };
            let mut pages = self.pages(rows.table, rows.keys).await?;
            while let Some(page) = self.next_page(&mut pages, &export).await? {
                self.count_written(&mut export, rows.table, page.len());
                page.into_iter().try_for_each(|(_, row)| write(out, line(self.source.scope.table(rows.table), row)))?;
            }
        }
        out.flush().map_err(unwritable).map(|()| self.tables())
    }
}

fn line(table: &Table, row: Vec<Value>) -> String {
    let text = |text: &str| serde_json::Value::from(text).to_string();
    let member = |(column, value): (&crate::schema::Column, Value)| {
        let value = match typed(value, &column.form) {
            // A document is written as it is, so that its numbers keep their digits.
            Value::Json(document) if serde_json::from_str::<serde::de::IgnoredAny>(&document).is_ok() => {
                document.replace(['\n', '\r'], " ")
            }
            other => other.to_json(column.form.sql_type()).to_string(),
        };
        format!("{}:{value}", text(&column.name))
    };
    let members: Vec<String> =
        table.columns.iter().zip(row).filter(|(column, _)| column.generated.is_none()).map(member).collect();
    format!("{{\"table\":{},\"row\":{{{}}}}}\n", text(&table.name.to_string()), members.join(","))
}
