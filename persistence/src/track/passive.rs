//! Passivated state: the pending changes of a unit of work as bytes.
//!
//! The manual's page on concurrency has the format. Entities and attributes go by name in it, which is what lets the
//! state outlive a deployment that adds or reorders fields.

mod restore;
mod save;

use std::fmt;

use crc::{CRC_64_XZ, Crc};
use serde_json::Value as Json;

use crate::error::{Error, Result};
use crate::model::Consistency;

const MAGIC: &[u8; 8] = b"ENVELOPE";
/// The newest format. State that needs nothing of it is written in format 1.
const FORMAT: u16 = 2;
/// What format 2 adds to an entity.
const ADDED_MEMBERS: [&str; 2] = ["disowned", "claims"];
const CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_XZ);

const POLICIES: [(Consistency, &str); 4] = [
    (Consistency::AllAttributes, "all_attributes"),
    (Consistency::Indicators, "indicators"),
    (Consistency::Overlapping, "overlapping"),
    (Consistency::Unchecked, "unchecked"),
];

/// The pending changes of a unit of work, to be carried on by [`activate`](crate::Database::activate).
///
/// Whoever can write these bytes can write any row. Keep them on the server, or sign them: the checksum finds damage,
/// not forgery.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] #[derive(Default)] struct Author { #[id] id: i64, name: String, biography: Lazy<String> }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// # let db = Database::connect("sqlite::memory:", model![Author]).await?;
/// # db.create_schema().await?;
/// let mut uow = db.unit_of_work();
/// uow.add(Author { id: 1, name: "Austen".into(), ..Default::default() });
/// let bytes = uow.passivate()?.to_bytes();
///
/// let mut later = db.activate(Passivated::from_bytes(&bytes)?).await?;
/// assert_eq!(later.commit().await?.inserted, 1);
/// # Ok(()) }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Passivated(Json);

impl Passivated {
    /// The state as bytes, which later releases will keep reading.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut entities = self.0["entities"].as_array().into_iter().flatten();
        let is_new = entities.any(|entity| ADDED_MEMBERS.iter().any(|member| entity.get(member).is_some()));
        let format = if is_new { FORMAT } else { 1 };
        let mut bytes = [MAGIC.as_slice(), &format.to_le_bytes(), self.0.to_string().as_bytes()].concat();
        bytes.extend(CHECKSUM.checksum(&bytes).to_le_bytes());
        bytes
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let refuse = |problem: &str| Error::invalid_input(format!("The passivated state cannot be read: {problem}."));
        let damaged = || refuse("it is truncated or was altered");
        let rest = bytes.strip_prefix(MAGIC).ok_or_else(|| refuse("it does not start as passivated state does"))?;
        let (format, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let format = u16::from_le_bytes(*format);
        if format > FORMAT {
            return Err(refuse(&format!(
                "it has format {format}, which needs a newer release of Envelope than this one"
            )));
        }
        let (body, checksum) = rest.split_last_chunk::<8>().ok_or_else(damaged)?;
        if CHECKSUM.checksum(&bytes[..bytes.len() - checksum.len()]) != u64::from_le_bytes(*checksum) {
            return Err(damaged());
        }
        serde_json::from_slice(body).map(Self).map_err(|_| damaged())
    }
}

/// The values stay out, as they do from traces.
impl fmt::Debug for Passivated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Passivated")
            .field("entities", &self.0["entities"].as_array().map_or(0, Vec::len))
            .finish_non_exhaustive()
    }
}

/// Stands for a value that only has to be recognized.
fn digest(json: &Json) -> Json {
    format!("{:016x}", CHECKSUM.checksum(json.to_string().as_bytes())).into()
}
