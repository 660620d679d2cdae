//! A list of rows as a table inside a statement.

use std::io::Write;

use super::{Engine, Parameter, Sql};
use crate::value::{Packed, SqlType, Storage, Value, ValueRef, hex};

/// MySQL indexes a list only if its text columns are `VARCHAR`.
const SHORT_TEXT: usize = 255;

const MOST_PLACES: u32 = 30;

/// One column of a list.
pub(super) struct List<'a> {
    pub(super) storage: &'a Storage,
    pub(super) values: Packed,
    /// It is compared with the column, under the column's collation.
    pub(super) collated: bool,
}

impl<'a> List<'a> {
    /// The columns of `rows`, to be compared with columns that are stored so. A row that they cannot hold is all NULL.
    pub(super) fn of(storages: &[&'a Storage], rows: impl Iterator<Item = Vec<Value>>) -> Vec<Self> {
        let mut lists: Vec<Self> =
            storages.iter().map(|storage| Self { storage, values: Packed::default(), collated: true }).collect();
        for row in rows {
            for (list, value) in lists.iter_mut().zip(row) {
                list.values.push(&list.storage.sought(value).unwrap_or_default());
            }
        }
        lists
    }

    fn mysql_type(&self) -> String {
        let storage = self.storage;
        match storage.ty {
            SqlType::Bool | SqlType::SmallInt | SqlType::Integer | SqlType::BigInt => "BIGINT".to_owned(),
            SqlType::UnsignedBigInt => "DECIMAL(21)".to_owned(),
            SqlType::Real | SqlType::Double => "DOUBLE".to_owned(),
            SqlType::Decimal if self.collated => {
                let places = self.values.iter().filter_map(|value| Some(value.to_text()?.split_once('.')?.1.len()));
                let is_finer = places.max() > storage.scale.map(|scale| scale as usize);
                format!("DECIMAL(65, {})", storage.scale.filter(|_| !is_finer).unwrap_or(MOST_PLACES))
            }
            // A session that refuses the zero date would make NULL of it here.
            _ if storage.zero_date => "VARCHAR(32)".to_owned(),
            SqlType::Date => "DATE".to_owned(),
            SqlType::Time => "TIME(6)".to_owned(),
            SqlType::DateTime | SqlType::Timestamp => "DATETIME(6)".to_owned(),
            _ => {
                let short = self.values.iter().all(|value| match value {
                    ValueRef::Text(text) | ValueRef::Json(text) | ValueRef::Decimal(text) => text.len() <= SHORT_TEXT,
                    ValueRef::Bytes(bytes) => 2 * bytes.len() <= SHORT_TEXT,
                    _ => true,
                });
                let collation =
                    storage.collation.as_deref().filter(|_| self.collated).unwrap_or("CHARACTER SET utf8mb4");
                format!("{} {collation}", if short { "VARCHAR(255)" } else { "LONGTEXT" })
            }
        }
    }
}

impl Sql {
    /// A FROM item named `v`, with the columns `c0`, `c1` and so on, and `n`, which counts the rows from 1.
    pub(super) fn rows(&mut self, lists: Vec<List<'_>>) -> &mut Self {
        match self.engine {
            Engine::Postgres => {
                let names: String = (0..lists.len()).fold(String::new(), |names, index| format!("{names}c{index}, "));
                self.push("unnest(");
                for (index, list) in lists.into_iter().enumerate() {
                    self.separate(index, ", ").parameter(Parameter::Array(list.values, list.storage.ty));
                }
                self.push(&format!(") WITH ORDINALITY AS v({names}n)"))
            }
            Engine::MySql | Engine::MariaDb => {
                let rows = json(self.engine, &lists);
                self.push("JSON_TABLE(").string(rows).push(", '$[*]' COLUMNS(n FOR ORDINALITY");
                for (index, list) in lists.iter().enumerate() {
                    self.push(&format!(", c{index} {} PATH '$[{index}]'", list.mysql_type()));
                }
                self.push(")) AS v")
            }
            Engine::Sqlite => self.json_rows(&lists, ""),
        }
    }

    /// The same, for a join in which the table is read first. A limit makes SQLite store and index the list.
    pub(super) fn indexed_rows(&mut self, lists: Vec<List<'_>>) -> &mut Self {
        if self.engine == Engine::Sqlite { self.json_rows(&lists, " LIMIT -1") } else { self.rows(lists) }
    }

    fn json_rows(&mut self, lists: &[List<'_>], limit: &str) -> &mut Self {
        self.push("(SELECT key + 1 AS n");
        for index in 0..lists.len() {
            self.push(&format!(", value ->> {index} AS c{index}"));
        }
        let rows = json(self.engine, lists);
        self.push(" FROM json_each(").string(rows).push(")").push(limit).push(") AS v")
    }

    /// One column of [`rows`](Self::rows), as the type of the column that it is meant for.
    pub(super) fn cell(&mut self, index: usize, storage: &Storage) -> &mut Self {
        match storage.ty {
            SqlType::Bytes if self.engine != Engine::Postgres => self.push(&format!("unhex(v.c{index})")),
            _ => self.typed(storage, |sql| _ = sql.push(&format!("v.c{index}"))),
        }
    }

    /// Tests the expressions in `subjects` for being one of the rows of `lists`.
    pub(super) fn is_in(&mut self, subjects: &[Self], mut lists: Vec<List<'_>>) -> &mut Self {
        if lists.iter().all(|list| list.values.len() == 1) {
            for (index, (subject, list)) in subjects.iter().zip(lists).enumerate() {
                self.separate(index, " AND ")
                    .append(subject)
                    .push(" = ")
                    .value(list.values.get(0).to_value(), list.storage);
            }
            return self;
        }
        if let ([subject], [list], Engine::Postgres) = (subjects, lists.as_mut_slice(), self.engine)
            && !list.storage.is_array()
        {
            let array = Parameter::Array(std::mem::take(&mut list.values), list.storage.ty);
            return self.append(subject).push(" = ANY(").parameter(array).cast(list.storage, "[]").push(")");
        }
        self.tuple(subjects).push(" IN (SELECT ");
        for (index, list) in lists.iter().enumerate() {
            self.separate(index, ", ").cell(index, list.storage);
        }
        self.push(" FROM ").rows(lists).push(")")
    }

    pub(super) fn tuple(&mut self, parts: &[Self]) -> &mut Self {
        self.push("(");
        for (index, part) in parts.iter().enumerate() {
            self.separate(index, ", ").append(part);
        }
        self.push(")")
    }
}

fn json(engine: Engine, lists: &[List<'_>]) -> String {
    let length = lists.first().map_or(0, |list| list.values.len());
    let mut out = Vec::with_capacity(2 + 12 * length * lists.len());
    out.push(b'[');
    for row in 0..length {
        out.extend(if row == 0 { &b"["[..] } else { b",[" });
        for (index, list) in lists.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            // Writing to memory cannot fail.
            let _ = match list.values.get(row) {
                ValueRef::Bool(value) => serde_json::to_writer(&mut out, &u8::from(value)),
                ValueRef::Int(value) => serde_json::to_writer(&mut out, &value),
                // MySQL reads a JSON number to within a few of its last bits, and a string exactly.
                ValueRef::Float(value) if engine.is_mysql() && value.is_finite() => {
                    write!(out, "\"{value:e}\"").map_err(serde_json::Error::io)
                }
                ValueRef::Float(value) if engine == Engine::Sqlite && value.is_infinite() => {
                    write!(out, "{}e999", 9.0 * value.signum()).map_err(serde_json::Error::io)
                }
                ValueRef::Float(value) => serde_json::to_writer(&mut out, &value),
                ValueRef::Text(text) => serde_json::to_writer(&mut out, text),
                ValueRef::Bytes(bytes) => serde_json::to_writer(&mut out, &hex(bytes)),
                other => serde_json::to_writer(&mut out, &other.to_text()),
            };
        }
        out.push(b']');
    }
    out.push(b']');
    String::from_utf8(out).unwrap_or_default()
}

/// Splits `items` into runs of at most `bytes` and `count`. An item that is larger by itself gets a run of its own.
pub(crate) fn chunks<T>(items: Vec<T>, bytes: usize, count: usize, size: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    if items.len() <= count && items.iter().map(&size).sum::<usize>() <= bytes {
        return if items.is_empty() { Vec::new() } else { vec![items] };
    }
    let (mut chunks, mut filled): (Vec<Vec<T>>, usize) = (Vec::new(), 0);
    for item in items {
        let needed = size(&item);
        match chunks.last_mut().filter(|chunk| chunk.len() < count && filled + needed <= bytes) {
            Some(chunk) => chunk.push(item),
            None => {
                chunks.push(vec![item]);
                filled = 0;
            }
        }
        filled += needed;
    }
    chunks
}
