//! The examples of the README and the manual have to compile. Those that declare no entities use the shared ones.
#![expect(unused, reason = "an example is compiled, not called")]

use envelope_orm::Result;
use envelope_orm::prelude::*;

use crate::support::library::{Author, Book, Tag};

include!(concat!(env!("OUT_DIR"), "/manual.rs"));
