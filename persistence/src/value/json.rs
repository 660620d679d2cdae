//! JSON columns. Keys are sorted on the way out, so a document that was only reordered is not an edit.

use std::ops::{Deref, DerefMut};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ColumnType, SqlType, Value, ValueRef};
use crate::error::Result;

/// Stores any serde type in a JSON column.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Json<T>(pub T);

/// A value that has no JSON form becomes NULL, which a commit refuses for a JSON field that is not optional.
fn write(document: &impl Serialize) -> Value {
    serde_json::to_value(document).map_or(Value::Null, |mut document| {
        document.sort_all_objects();
        Value::Json(document.to_string())
    })
}

fn read<T: DeserializeOwned>(value: ValueRef<'_>) -> Result<T> {
    let text = value.to_text().ok_or_else(|| value.mismatch("a JSON field"))?;
    serde_json::from_str(&text).map_err(|error| value.mismatch(&format!("a JSON field ({error})")))
}

impl ColumnType for serde_json::Value {
    const SQL_TYPE: SqlType = SqlType::Json;

    fn to_value(&self) -> Value {
        write(self)
    }

    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        read(value)
    }
}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> ColumnType for Json<T> {
    const SQL_TYPE: SqlType = SqlType::Json;

    fn to_value(&self) -> Value {
        write(&self.0)
    }

    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        read(value).map(Self)
    }
}

impl<T> Deref for Json<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Json<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
