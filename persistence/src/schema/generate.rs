//! Writes entities for the tables of an inspection.
//!
//! The code says only what differs from the mapping's defaults, and it declares every constraint that it can.

mod associations;
mod entity;
mod names;
mod render;
mod shape;
mod types;

use std::collections::BTreeSet;

use super::{Inspection, Table, TableKind};
use crate::error::Result;
use crate::sql::Engine;
use names::Scope;
use shape::Shapes;
use types::Types;

/// Which tables get entities, and of which types.
#[derive(Debug, Clone, Default)]
pub struct GenerateOptions {
    pub(super) included: Vec<String>,
    pub(super) excluded: Vec<String>,
    dates: Dates,
    plain: bool,
}

/// The crate whose types hold dates and times.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dates {
    /// `chrono`
    #[default]
    Chrono,
    /// `time`
    Time,
    /// `jiff`
    Jiff,
}

/// A module of entities.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Generated {
    /// The Rust source.
    pub code: String,
    /// The lines that `Cargo.toml` needs under `[dependencies]`.
    pub dependencies: Vec<String>,
    /// What was left out, and why.
    pub warnings: Vec<String>,
}

impl GenerateOptions {
    /// Every table, with the types of `chrono`, `rust_decimal`, `uuid` and `serde_json`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes only the tables that are named so. `*` stands for any characters.
    #[must_use]
    pub fn include(mut self, pattern: impl Into<String>) -> Self {
        self.included.push(pattern.into());
        self
    }

    /// Leaves out the tables that are named so. References to them become plain fields.
    #[must_use]
    pub fn exclude(mut self, pattern: impl Into<String>) -> Self {
        self.excluded.push(pattern.into());
        self
    }

    /// Picks the crate for dates and times.
    #[must_use]
    pub fn dates(mut self, dates: Dates) -> Self {
        self.dates = dates;
        self
    }

    /// Maps dates, decimals, UUIDs and JSON as `String`, so that the code needs no other crate.
    #[must_use]
    pub fn plain_types(mut self) -> Self {
        self.plain = true;
        self
    }
}

impl Inspection {
    /// A module with an entity for each table, and a function `model`. It fails only for a name in `options` that is no
    /// table's.
    pub fn generate(&self, options: &GenerateOptions) -> Result<Generated> {
        let selected = self.select(&options.included, &options.excluded)?;
        let shapes = Shapes::of(self, &selected);
        let mut scope = Scope::of_types();
        let names: Vec<String> = shapes.name_entities(&mut scope);
        let mut types = Types::new(self, options, scope);
        let mut entities = entity::build(&shapes, &names, &mut types);
        associations::add_inverses(&shapes, &mut entities, &types);
        let entities: Vec<entity::Entity> = entities.into_iter().flatten().collect();
        let (dependencies, adopts) = (dependencies(self.engine(), &types.crates()), shapes.leaves_references());
        let code = render::module(&entities, &types, &dependencies, adopts);
        let warnings = self.tables.iter().enumerate().filter(|(at, _)| selected[*at]);
        Ok(Generated {
            code,
            dependencies,
            warnings: warnings.flat_map(|(at, table)| warn(table, &shapes, at)).collect(),
        })
    }
}

fn dependencies(engine: Engine, crates: &BTreeSet<&'static str>) -> Vec<String> {
    let server = match engine {
        Engine::Sqlite => None,
        Engine::Postgres => Some("postgres"),
        Engine::MySql | Engine::MariaDb => Some("mysql"),
    };
    let features: Vec<&str> =
        server.into_iter().chain(crates.iter().map(|name| name.trim_start_matches("serde_"))).collect();
    let version = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"));
    let own = match features.is_empty() {
        true => format!("envelope-orm = \"{version}\""),
        false => format!("envelope-orm = {{ version = \"{version}\", features = {features:?} }}"),
    };
    let line = |name: &&str| match *name {
        "chrono" => "chrono = \"0.4\"".to_owned(),
        "time" => "time = \"0.3\"".to_owned(),
        other => format!("{other} = \"1\""),
    };
    [own].into_iter().chain(crates.iter().map(line)).collect()
}

fn warn(table: &Table, shapes: &Shapes<'_>, position: usize) -> Vec<String> {
    let name = &table.name;
    let reason = match table.kind {
        TableKind::View => "it is a view, which has no key. To read it, write an entity with an `#[id]` by hand",
        TableKind::External => "it is a virtual or foreign table",
        _ if !table.holds_data() || shapes.is_link(position) => return Vec::new(),
        _ if table.row_key().is_none() => "it has no primary key, and no unique key that is NOT NULL",
        _ if shapes.entities[position].is_none() => "its key has a generated column, or more than 8 columns",
        _ => {
            let unusual = table.indexes.iter().filter(|index| index.unique && !index.is_plain());
            let warning = |index: &super::Index| {
                format!(
                    "the unique index `{}` of `{name}` is left out: it has a condition or an expression, so commits are not ordered by it",
                    index.name
                )
            };
            let is_inherited = shapes.inherited[position].then(|| {
                format!("the entity of `{name}` also reads and writes the rows of the tables that inherit from it, so its key has to be unique across them all")
            });
            return unusual.map(warning).chain(is_inherited).collect();
        }
    };
    vec![format!("`{name}` is left out: {reason}")]
}
