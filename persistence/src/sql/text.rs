//! SQL text with its parameters.
//!
//! A parameter's place is marked with NUL, which no name can contain, and numbered only when the statement is
//! finished. Fragments can thus be written in any order and joined.

use std::fmt::Write;

use super::Engine;
use crate::model::Table;
use crate::value::{Packed, SqlType, Storage, Value};

const PLACE: char = '\0';

/// Statements with more parameters are too unlikely to recur to be worth a place in the driver's cache.
pub(super) const MOST_CACHED: usize = 256;

#[derive(Debug, Clone)]
pub(crate) enum Parameter {
    Value(Value, SqlType),
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Array(Packed, SqlType),
}

#[derive(Debug, Clone)]
pub(crate) struct Sql {
    pub(crate) engine: Engine,
    text: String,
    parameters: Vec<Parameter>,
}

#[derive(Debug, Clone)]
pub(crate) struct Statement {
    pub(crate) text: String,
    pub(crate) parameters: Vec<Parameter>,
    /// The values of several rows, in place of `parameters`.
    pub(crate) packed: Packed,
    /// How often SQLite runs it, each time with the next share of those values.
    pub(crate) runs: usize,
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) pack: Option<Box<Pack>>,
    pub(crate) table: Option<String>,
    /// How many rows it writes.
    pub(crate) rows: usize,
    pub(crate) cached: bool,
    /// Its text has values in it, so traces leave that out.
    pub(crate) has_constants: bool,
}

/// An insert for SQLite with the places of several rows. It stands for as many runs.
#[derive(Debug, Clone)]
#[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
pub(crate) struct Pack {
    pub(crate) text: String,
    pub(crate) rows: usize,
    /// SQLite generates the keys.
    pub(crate) numbered: bool,
}

impl Sql {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { engine, text: String::with_capacity(128), parameters: Vec::new() }
    }

    pub(crate) fn push(&mut self, text: &str) -> &mut Self {
        self.text.push_str(text);
        self
    }

    pub(crate) fn append(&mut self, other: &Self) -> &mut Self {
        self.parameters.extend_from_slice(&other.parameters);
        self.push(&other.text)
    }

    pub(crate) fn absorb(&mut self, mut other: Self) -> &mut Self {
        self.parameters.append(&mut other.parameters);
        self.push(&other.text)
    }

    pub(super) fn has_parameters(&self) -> bool {
        !self.parameters.is_empty()
    }

    pub(super) fn has_subquery(&self) -> bool {
        self.text.contains("(SELECT ")
    }

    pub(super) fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    pub(super) fn same_text(&self, other: &Self) -> bool {
        self.text == other.text
    }

    /// Writes `separator` before every item of a list but the first.
    pub(crate) fn separate(&mut self, index: usize, separator: &str) -> &mut Self {
        self.push(if index == 0 { "" } else { separator })
    }

    pub(crate) fn name(&mut self, name: &str) -> &mut Self {
        let quote = self.engine.spec().quote;
        if name.contains(['`', '"']) {
            self.push(&self.engine.quote(name))
        } else {
            self.push(quote).push(name).push(quote)
        }
    }

    pub(crate) fn table(&mut self, table: &Table) -> &mut Self {
        if let Some(schema) = &table.schema {
            self.name(schema).push(".");
        }
        self.name(&table.name)
    }

    pub(crate) fn column(&mut self, alias: &str, table: &Table, column: usize) -> &mut Self {
        self.push(alias).push(if alias.is_empty() { "" } else { "." }).name(&table.columns[column].name)
    }

    pub(crate) fn columns(&mut self, alias: &str, table: &Table, columns: &[usize]) -> &mut Self {
        for (index, &column) in columns.iter().enumerate() {
            self.separate(index, ", ").column(alias, table, column);
        }
        self
    }

    pub(super) fn next_version(&mut self, alias: &str, table: &Table, version: usize) -> &mut Self {
        self.push("CASE WHEN ").column(alias, table, version);
        self.push(&format!(" < {} THEN ", table.columns[version].last_version()));
        self.column(alias, table, version).push(" + 1 ELSE 1 END")
    }

    /// Columns to be read. PostgreSQL sends the types that the driver cannot decode as text.
    pub(crate) fn outputs(&mut self, alias: &str, table: &Table, columns: &[usize]) -> &mut Self {
        for (index, &column) in columns.iter().enumerate() {
            self.separate(index, ", ").column(alias, table, column).readable(&table.columns[column].storage);
        }
        self
    }

    pub(crate) fn readable(&mut self, storage: &Storage) -> &mut Self {
        self.push(match storage.cast.as_deref().filter(|_| storage.ty == SqlType::Text) {
            // Its own cast to text adds a mask. Any other type of text gets what the type prints.
            Some("inet") => "::name::text",
            Some(_) => "::text",
            None => "",
        })
    }

    pub(crate) fn parameter(&mut self, parameter: Parameter) -> &mut Self {
        self.text.push(PLACE);
        // PostgreSQL's statements are cached by their text, so the text has to fix the types.
        if self.engine == Engine::Postgres {
            let (Parameter::Value(_, ty) | Parameter::Array(_, ty)) = parameter;
            self.push("::").push(wire_type(ty)).push(if matches!(parameter, Parameter::Array(..)) { "[]" } else { "" });
        }
        self.parameters.push(parameter);
        self
    }

    /// The places of one more row of MySQL's or SQLite's values. The caller supplies the parameters.
    pub(super) fn places(&mut self, count: usize) -> &mut Self {
        (0..count).for_each(|place| self.text.push_str(if place == 0 { "?" } else { ", ?" }));
        self
    }

    pub(crate) fn number(&mut self, number: u64) -> &mut Self {
        self.parameter(Parameter::Value(Value::Int(number.try_into().unwrap_or(i64::MAX)), SqlType::BigInt))
    }

    pub(crate) fn string(&mut self, text: impl Into<String>) -> &mut Self {
        self.parameter(Parameter::Value(Value::Text(text.into()), SqlType::Text))
    }

    /// A value that is written to, or compared with, a column that is stored so.
    pub(crate) fn value(&mut self, value: Value, storage: &Storage) -> &mut Self {
        let value = storage.encode(value);
        match storage.holds(&value) {
            true => self.typed(storage, |sql| _ = sql.parameter(Parameter::Value(value, storage.ty))),
            false => self.literal(value),
        }
    }

    /// A value of its own type.
    pub(crate) fn literal(&mut self, value: Value) -> &mut Self {
        let ty = value.sql_type();
        self.parameter(Parameter::Value(value, ty)).cast(&Storage::new(ty), "")
    }

    /// Gives the type of a column to what `write` adds.
    pub(super) fn typed(&mut self, storage: &Storage, write: impl FnOnce(&mut Self)) -> &mut Self {
        let (before, after) = if storage.ty == SqlType::Json { self.engine.spec().document } else { ("", "") };
        write(self.push(before));
        self.push(after).cast(storage, "")
    }

    /// Turns what PostgreSQL received as text into the column's type. A cast with a length would truncate silently.
    pub(super) fn cast(&mut self, storage: &Storage, suffix: &str) -> &mut Self {
        let name = match (&storage.cast, storage.ty) {
            _ if self.engine != Engine::Postgres => return self,
            (Some(name), _) => name,
            (None, SqlType::Decimal | SqlType::UnsignedBigInt) => "numeric",
            (None, SqlType::Json) => "jsonb",
            _ => return self,
        };
        self.push("::").push(name).push(suffix)
    }

    pub(super) fn take_parameters(&mut self) -> Vec<Parameter> {
        std::mem::take(&mut self.parameters)
    }

    /// The finished statement. `table` is the one that traces name.
    pub(crate) fn finish(&mut self, table: Option<&Table>) -> Statement {
        let mut text = String::with_capacity(self.text.len() + 2 * self.parameters.len());
        for (index, part) in self.text.split(PLACE).enumerate() {
            match (index, self.engine) {
                (0, _) => {}
                (_, Engine::Postgres) => _ = write!(text, "${index}"),
                _ => text.push('?'),
            }
            text.push_str(part);
        }
        let (cached, table) = (self.parameters.len() <= MOST_CACHED, table.map(|table| table.name.clone()));
        Statement {
            text,
            parameters: self.take_parameters(),
            packed: Packed::default(),
            runs: 1,
            pack: None,
            table,
            rows: 0,
            cached,
            has_constants: false,
        }
    }
}

impl Statement {
    /// Text with no parameters of Envelope's making.
    pub(crate) fn plain(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            parameters: Vec::new(),
            packed: Packed::default(),
            runs: 1,
            pack: None,
            table: None,
            rows: 0,
            cached: false,
            has_constants: false,
        }
    }

    pub(crate) fn parameter_count(&self) -> usize {
        self.parameters.len() + self.packed.len()
    }

    /// The first word, such as `SELECT`.
    pub(crate) fn operation(&self) -> &str {
        self.text.split_whitespace().next().unwrap_or_default()
    }
}

fn wire_type(ty: SqlType) -> &'static str {
    match ty {
        SqlType::Bool => "bool",
        SqlType::SmallInt | SqlType::Integer | SqlType::BigInt => "int8",
        SqlType::Real | SqlType::Double => "float8",
        SqlType::UnsignedBigInt | SqlType::Decimal | SqlType::Text | SqlType::Json => "text",
        SqlType::Bytes => "bytea",
        SqlType::Date => "date",
        SqlType::Time => "time",
        SqlType::DateTime => "timestamp",
        SqlType::Timestamp => "timestamptz",
        SqlType::Uuid => "uuid",
    }
}
