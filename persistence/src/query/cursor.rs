//! Keyset paging: a place in an order, which stays right while rows come and go.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value as Json;

use crate::error::{Error, Result};

const LONGEST: usize = 16 << 10;

/// The place after the last entity of a page. It prints as text that is safe in a URL, and parses from it.
///
/// It holds the values that the entity is ordered by, and is neither signed nor secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor(pub(crate) Vec<Json>);

/// One page of results.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Page<R> {
    /// The results.
    pub items: Vec<R>,
    /// Where the next page starts, if there is one.
    pub next: Option<Cursor>,
}

impl Cursor {
    pub(crate) fn invalid() -> Error {
        Error::invalid_input("The cursor is not one of this query's. Start again from the first page.")
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&URL_SAFE_NO_PAD.encode(Json::from(self.0.clone()).to_string()))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = Some(text).filter(|text| text.len() <= LONGEST).and_then(|text| URL_SAFE_NO_PAD.decode(text).ok());
        bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).map(Self).ok_or_else(Self::invalid)
    }
}
