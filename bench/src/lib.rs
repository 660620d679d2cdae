//! Envelope beside its peers: the same jobs, on the same tables and rows.

pub mod contenders;
pub mod fixture;
pub mod job;
pub mod race;
pub mod report;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
