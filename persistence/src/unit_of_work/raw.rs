//! SQL that the application writes, on the unit of work's own transaction.

use std::fmt;
use std::sync::Arc;

use super::{Operation, UnitOfWork};
use crate::driver::Done;
use crate::error::Result;
use crate::load::Layout;
use crate::model::{Descriptor, Entity, Handle, Row};
use crate::query::{Cells, FromRow};
use crate::sql::{Parameter, Statement};
use crate::track::Slot;
use crate::value::ColumnType;

/// One statement in the engine's own dialect, with its own placeholders: `$1` on PostgreSQL, and `?` elsewhere.
///
/// Anything but a `SELECT` without a lock flushes first, and begins the transaction. A `SELECT` begins it too, without a
/// flush, if it is run with [`execute`](Self::execute) or reaches a function that may write, lock or change a setting.
/// Tracked entities do not see what a statement writes until they are refreshed.
#[must_use = "a statement does nothing until it is run"]
pub struct RawSql<'u> {
    unit: &'u mut UnitOfWork,
    statement: Statement,
}

/// What a statement is run for.
#[derive(Clone, Copy)]
enum Purpose {
    Effects,
    Rows,
}

impl UnitOfWork {
    /// Starts a raw statement. Pass values with [`bind`](RawSql::bind), never inside `text`.
    pub fn sql(&mut self, text: impl Into<String>) -> RawSql<'_> {
        RawSql { unit: self, statement: Statement::plain(text) }
    }

    async fn run_raw<T: Send + 'static>(
        &mut self,
        statement: Statement,
        purpose: Purpose,
        decode: impl FnMut(&mut dyn Row) -> Result<T> + Send + 'static,
    ) -> Result<(Done, Vec<T>)> {
        let is_query = statement.is_plain_query();
        if !is_query {
            self.before_direct_write().await?;
        } else if self.flushes_before_queries {
            self.flush_or_abort().await?;
        }
        self.session.check_listener()?;
        let only_reads = is_query
            && match purpose {
                Purpose::Effects => !self.session.can_queries_have_effects().await?,
                Purpose::Rows => !Box::pin(self.session.may_have_effects(&statement.text)).await?,
            };
        if !only_reads {
            self.session.begin().await?;
        }
        self.session.begin_step().await?;
        let result = self.session.collect(statement, decode).await;
        match &result {
            _ if only_reads => {}
            Ok(_) => self.flusher().note_direct_write(),
            // A row that cannot be decoded does not undo what the statement wrote.
            Err(_) => self.session.fail_step(),
        }
        result
    }

    async fn raw_entities(&mut self, descriptor: &'static Descriptor, statement: Statement) -> Result<Vec<Slot>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let mut layout = None;
        let entity = mapping.entity_of(descriptor)?;
        let decode = move |row: &mut dyn Row| match &mut layout {
            Some(layout) => Layout::decode(layout, row),
            None => layout.insert(Layout::of_names(&mapping, descriptor, &row.names())?).decode(row),
        };
        let (_, arrivals) = self.run_raw(statement, Purpose::Rows, decode).await?;
        self.loader().admit(entity, arrivals).await
    }
}

impl RawSql<'_> {
    /// Gives the next placeholder its value. PostgreSQL gets decimals and JSON as text, so cast them: `$1::numeric`.
    pub fn bind<V: ColumnType>(mut self, value: V) -> Self {
        self.statement.parameters.push(Parameter::Value(value.to_value(), V::SQL_TYPE));
        self
    }

    /// Runs it, and returns how many rows it affected.
    pub async fn execute(self) -> Result<u64> {
        let mut operation = Operation::start(self.unit);
        let result = operation.run_raw(self.statement, Purpose::Effects, |_| Ok(())).await;
        Ok(operation.finish(result).await?.0.affected)
    }

    /// Reads each row as a value or a tuple.
    pub async fn rows<R: FromRow>(self) -> Result<Vec<R>> {
        let mut operation = Operation::start(self.unit);
        let result = operation.run_raw(self.statement, Purpose::Rows, |row| R::read(&mut Cells::new(row, &[]))).await;
        Ok(operation.finish(result).await?.1)
    }

    /// Reads each row as a tracked entity, by the names of its columns. Those of `Lazy` fields may be left out.
    pub async fn entities<T: Entity>(self) -> Result<Vec<Handle<T>>> {
        let mut operation = Operation::start(self.unit);
        let result = operation.raw_entities(T::descriptor(), self.statement).await;
        Ok(operation.finish(result).await?.into_iter().map(|slot| self.unit.handle(slot)).collect())
    }
}

impl fmt::Debug for RawSql<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawSql").field("text", &self.statement.text).finish_non_exhaustive()
    }
}
