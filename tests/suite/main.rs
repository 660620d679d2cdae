//! The integration suite. Each test runs on every engine, in a database of its own.

#[macro_use]
mod support;

mod associations;
mod bad_input;
mod batching;
mod chinook;
mod columns;
mod compile_errors;
mod cycles;
mod database_actions;
mod existing_tables;
mod explain;
mod identity;
mod keys;
mod property;
mod queries;
mod traces;
mod transactions;
mod unique;
mod updates;
