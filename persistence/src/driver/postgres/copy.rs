//! Large reads through `COPY`, whose rows cost sqlx half of what those of a `SELECT` do.
//!
//! `COPY` takes no parameters, is planned each time, and does not say the types of its columns. So it serves a query
//! without parameters that has already given many rows, and its text asserts the types that it had then.

use std::ops::Range;

use foldhash::HashMap;
use futures_util::TryStreamExt;
use sqlx::PgConnection;

use super::decode::decode;
use crate::driver::{Done, Sink, errors};
use crate::error::{Error, Result};
use crate::model::Row;
use crate::sql::Statement;
use crate::value::ValueRef;

const MANY_ROWS: u64 = 1000;
const MOST_KEPT: usize = 32;
/// A signature, flags, and the length of an extension that is always empty.
const HEADER: usize = 19;

/// The queries that were large, by their text.
#[derive(Default)]
pub(super) struct Copies(HashMap<String, Known>);

struct Known {
    text: String,
    oids: Vec<u32>,
}

struct Cells<'a> {
    oids: &'a [u32],
    bytes: &'a [u8],
    places: &'a [Option<Range<usize>>],
    digits: &'a mut String,
}

/// Raw SQL is never cached, so it is sent as it was written.
pub(super) fn suits(statement: &Statement) -> bool {
    statement.cached && statement.parameters.is_empty() && statement.operation() == "SELECT"
}

fn type_name(oid: u32) -> Option<&'static str> {
    const NAMES: [(u32, &str); 18] = [
        (16, "bool"),
        (17, "bytea"),
        (20, "int8"),
        (21, "int2"),
        (23, "int4"),
        (25, "text"),
        (114, "json"),
        (700, "float4"),
        (701, "float8"),
        (1042, "bpchar"),
        (1043, "varchar"),
        (1082, "date"),
        (1083, "time"),
        (1114, "timestamp"),
        (1184, "timestamptz"),
        (1700, "numeric"),
        (2950, "uuid"),
        (3802, "jsonb"),
    ];
    NAMES.iter().find(|(known, _)| *known == oid).map(|(_, name)| *name)
}

impl Copies {
    /// Takes note of a query that was run as it is.
    pub(super) fn note(&mut self, query: String, rows: u64, types: Vec<(u32, u32)>) {
        if rows < MANY_ROWS || types.is_empty() || self.0.len() >= MOST_KEPT {
            return;
        }
        let (oids, names): (Vec<u32>, Vec<String>) =
            types.iter().enumerate().map(|(index, (oid, _))| (*oid, format!("c{index}"))).unzip();
        // Arrays compare only if their elements have one type, and `CASE` turns a domain into its base type.
        let check = |(name, &oid): (&String, &u32)| {
            Some(format!("ARRAY[CASE WHEN TRUE THEN {name} END] = NULL::{}[]", type_name(oid)?))
        };
        if let Some(checks) = names.iter().zip(&oids).map(check).collect::<Option<Vec<String>>>() {
            let unused = format!("SELECT {} FROM ({query}) AS q({})", checks.join(", "), names.join(", "));
            let text = format!("COPY (WITH envelope_types AS ({unused}) {query}) TO STDOUT (FORMAT binary)");
            self.0.insert(query, Known { text, oids });
        }
    }

    /// `None` unless the query was large the last time.
    pub(super) async fn read(
        &mut self,
        connection: &mut PgConnection,
        query: &str,
        sink: &mut dyn Sink,
    ) -> Option<Result<Done>> {
        let done = self.0.get(query)?.read(connection, sink).await;
        if !done.as_ref().is_ok_and(|done| done.affected >= MANY_ROWS) {
            self.0.remove(query);
        }
        Some(done)
    }
}

impl Known {
    /// After a row that the sink refuses the rest are still read, so that the connection stays usable.
    async fn read(&self, connection: &mut PgConnection, sink: &mut dyn Sink) -> Result<Done> {
        let mut messages = connection.copy_out_raw(&self.text).await.map_err(errors::of_sqlx)?;
        let (mut done, mut refusal, mut start) = (Done::default(), Ok(()), HEADER);
        let (mut places, mut digits) = (vec![None; self.oids.len()], String::new());
        // The server sends one row in each message.
        while let Some(message) = messages.try_next().await.map_err(errors::of_sqlx)? {
            let bytes = message.get(std::mem::take(&mut start)..).unwrap_or_default();
            if bytes.len() == 2 || refusal.is_err() {
                continue;
            }
            refusal = match split(bytes, &mut places) {
                Some(()) => sink.row(&mut Cells { oids: &self.oids, bytes, places: &places, digits: &mut digits }),
                None => Err(Error::invalid_value("The server sent a row that is not in the format of COPY.")),
            };
            done.affected += 1;
            if let Some(pause) = sink.pause() {
                pause.await?;
            }
        }
        refusal.map(|()| done)
    }
}

/// A row is a count of cells, then the length and the bytes of each. NULL has the length -1.
fn split(bytes: &[u8], places: &mut [Option<Range<usize>>]) -> Option<()> {
    let mut at = 2;
    for place in places {
        let length = usize::try_from(i32::from_be_bytes(*bytes.get(at..)?.first_chunk()?)).ok();
        *place = length.map(|length| at + 4..at + 4 + length);
        at += 4 + length.unwrap_or(0);
    }
    (at == bytes.len()).then_some(())
}

impl Row for Cells<'_> {
    fn names(&mut self) -> Vec<String> {
        vec![String::new(); self.oids.len()]
    }

    #[inline]
    fn get(&mut self, index: usize) -> Result<ValueRef<'_>> {
        let Some(Some(place)) = self.places.get(index) else { return Ok(ValueRef::Null) };
        decode(self.oids[index], &self.bytes[place.clone()], self.digits)
            .ok_or_else(|| Error::invalid_value("the stored value cannot be read (cast it to text)"))
    }
}
