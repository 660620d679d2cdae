//! The integration suite. Each test runs on every engine, in a database of its own.

#[macro_use]
mod support;

mod associations;
mod bad_input;
mod batching;
mod bulk_writes;
mod checking;
mod chinook;
mod columns;
mod compile_errors;
mod conflicts;
mod copies;
mod cycles;
mod database_actions;
mod embeddables;
mod eviction;
mod existing_tables;
mod explain;
mod generation;
mod graph_text;
mod graphs;
mod identity;
mod inheritance;
mod inspection;
mod interleaving;
mod keys;
mod locks;
mod manual;
mod merges;
mod migrations;
mod passivation;
mod program;
mod projections;
mod property;
mod queries;
mod races;
mod raw_sql;
mod refresh;
mod retries;
mod savepoints;
mod subsets;
mod traces;
mod transactions;
mod unique;
mod updates;
