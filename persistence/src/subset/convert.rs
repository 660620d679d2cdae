//! Carries values from one engine's columns to another's. Between columns of one type they pass unchanged.

use super::Subset;
use super::pages::Record;
use super::statements::Destination;
use crate::error::{Error, Result};
use crate::schema::{Column, Form};
use crate::sql::Engine;
use crate::value::calendar::SECONDS_PER_DAY;
use crate::value::{SqlType, Storage, Value};

/// A value as what its column says it is. One that is something else, such as `infinity`, stays as it was read.
pub(super) fn typed(value: Value, form: &Form) -> Value {
    let has_time =
        || value.as_ref().to_instant().is_some_and(|(seconds, nanos)| seconds % SECONDS_PER_DAY != 0 || nanos != 0);
    let ty = match form.sql_type() {
        SqlType::Text => return value,
        SqlType::Date if has_time() => SqlType::DateTime,
        ty => ty,
    };
    value.as_ref().convert(ty).unwrap_or(value)
}

/// A typed value as a column of `engine` takes it. One that has no such form is left for the engine to judge.
fn adapt(value: Value, engine: Engine, column: &Column) -> Value {
    let is_binary = column.sql_type.to_uppercase().contains("BLOB") || engine == Engine::Postgres;
    let ty = match (&column.form, &value) {
        (Form::Any, _) => return value,
        (Form::Date, Value::DateTime(..) | Value::Timestamp(..)) | (Form::Text(_), Value::Bytes(_))
            if engine == Engine::Sqlite =>
        {
            return value;
        }
        (Form::Uuid, _) if !is_binary => {
            return value
                .as_ref()
                .convert(SqlType::Uuid)
                .unwrap_or(value)
                .as_ref()
                .convert(SqlType::Text)
                .unwrap_or_default();
        }
        (form, _) => form.sql_type(),
    };
    value.as_ref().convert(ty).unwrap_or(value)
}

/// Whether a column keeps fewer places than a value has.
pub(super) fn rounds(form: &Form, value: &Value) -> bool {
    let scale = match *form {
        Form::Decimal(size) => size.map(|(_, places)| places),
        Form::Time(places) | Form::DateTime(places) | Form::Timestamp(places) => Some(places),
        Form::Date | Form::Integer { .. } | Form::Float { wide: false } => None,
        _ => return false,
    };
    Storage { scale, ..Storage::new(form.sql_type()) }.round(value).is_some()
}

impl Subset {
    pub(super) fn convert(&mut self, table: usize, destination: &Destination, page: &mut [Record]) -> Result<()> {
        let engine = destination.engine;
        for &(from, to) in &destination.columns {
            let (source, column) = (&self.source.scope.table(table).columns[from], &destination.table.columns[to]);
            let is_same = engine == self.source.scope.engine() && source.form == column.form;
            if is_same && !self.masks.alters(table) {
                continue;
            }
            let (label, mut is_rounded) = (self.source.scope.label(table, &[from]), false);
            for value in page
                .iter_mut()
                .map(|(_, row)| &mut row[from])
                .filter(|_| !is_same || self.masks.is_constant(table, from))
            {
                let meant = typed(std::mem::take(value), &source.form);
                is_rounded |= rounds(&column.form, &meant);
                *value = adapt(meant, engine, column);
                let is_storable = match value {
                    Value::Int(_) if column.form == Form::Bool => engine != Engine::Postgres,
                    Value::Float(number) => {
                        number.is_finite() || engine == Engine::Postgres || engine == Engine::Sqlite && !number.is_nan()
                    }
                    Value::Text(text) | Value::Json(text) => engine != Engine::Postgres || !text.contains('\0'),
                    Value::Bytes(_) => engine != Engine::Postgres || matches!(column.form, Form::Bytes(_)),
                    _ => true,
                };
                if !is_storable {
                    let (name, ty) = (&column.name, &column.sql_type);
                    return Err(Error::invalid_value(format!(
                        "`{label}` holds {value}, which the target's `{name}` of type `{ty}` cannot. Give that another type, or mask the column."
                    )));
                }
            }
            if is_rounded {
                self.warn(format!("some values of `{label}` are rounded to fit the target's `{}`", column.sql_type));
            }
        }
        Ok(())
    }
}
