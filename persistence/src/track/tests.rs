//! The tracker without a database.
