//! Finds out whether a raw `SELECT` does more than read, by following its names through the server's catalog.

use std::collections::BTreeSet;

use super::Session;
use crate::error::Result;
use crate::sql::effects::{self, Name};
use crate::value::{ColumnType, Value};

impl Session {
    pub(crate) async fn can_queries_have_effects(&mut self) -> Result<bool> {
        Ok(self.connection().await?.engine.spec().effects.is_some())
    }

    /// Whether `text` may write, lock or change the session through a function that it calls, directly or not.
    pub(crate) async fn may_have_effects(&mut self, text: &str) -> Result<bool> {
        let engine = self.connection().await?.engine;
        let Some(lookup) = &engine.spec().effects else { return Ok(false) };
        let mut seen: BTreeSet<Name> = BTreeSet::new();
        let mut code = text.to_owned();
        loop {
            let mut names = effects::names(&code);
            if effects::changes_session(engine, &code, &names) {
                return Ok(true);
            }
            names.retain(|name| !self.backend.is_plain_name(name) && seen.insert(name.clone()));
            if names.is_empty() {
                return Ok(false);
            }
            let texts = |is_called: bool| -> Vec<String> {
                names.iter().filter(|name| name.is_called == is_called).map(|name| name.text.clone()).collect()
            };
            let rows = self.ask((lookup.statement)(&texts(true), &texts(false)).finish(None)).await?;
            let is_found =
                |name: &Name| rows.iter().any(|row| row[0].as_ref().to_text().as_deref() == Some(&name.text));
            self.backend.add_plain_names(names.into_iter().filter(|name| !is_found(name)));
            code.clear();
            for row in &rows {
                let body = String::from_value(row[2].as_ref()).unwrap_or_default();
                if row[1] != Value::Null && bool::from_value(row[1].as_ref())? || effects::locks_or_executes(&body) {
                    return Ok(true);
                }
                code += &body;
                code.push('\n');
            }
        }
    }
}
