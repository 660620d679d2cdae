//! A database's structure as its catalog describes it. Tables and columns refer to each other by position.

use std::fmt;

use foldhash::HashMap;

use super::Form;
use crate::error::{Error, Result};
use crate::sql::{Dialect, Engine};

/// What [`Database::inspect`](crate::Database::inspect) found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inspection {
    /// The tables and views, by schema and name.
    pub tables: Vec<Table>,
    /// PostgreSQL's enum types. The labels of any engine's enum are in [`Column::labels`].
    pub enums: Vec<Enum>,
    /// PostgreSQL's domains.
    pub domains: Vec<Domain>,
    pub(crate) dialect: Dialect,
    /// The schemas in which a name without one is looked up. The first is the default.
    pub(crate) search_path: Vec<String>,
    pub(crate) ignores_case: bool,
    pub(crate) positions: HashMap<Name, usize>,
}

/// The name of a table or a type.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Name {
    /// The schema, or MySQL's or SQLite's database. `None` is the connection's default.
    pub schema: Option<String>,
    /// The name within the schema.
    pub name: String,
}

/// A table or a view.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Table {
    /// Its name.
    pub name: Name,
    /// What it is.
    pub kind: TableKind,
    /// Its columns, in their order.
    pub columns: Vec<Column>,
    /// Its primary key, unique keys and other indexes.
    pub indexes: Vec<Index>,
    /// Its foreign keys, in the order of their columns.
    pub foreign_keys: Vec<ForeignKey>,
    /// The tables that it is a partition of, or inherits from, as positions in [`Inspection::tables`].
    pub parents: Vec<usize>,
    /// The names of its partitions. Only PostgreSQL's are tables too.
    pub partitions: Vec<String>,
    /// MySQL stores it with an engine that cannot roll back.
    pub(crate) lacks_transactions: bool,
    /// SQLite's text of the table, and of its triggers.
    pub(crate) sql: String,
    pub(crate) triggers: Vec<String>,
}

/// The kinds of [`Table`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TableKind {
    /// A table that holds its own rows.
    #[default]
    Table,
    /// A PostgreSQL table whose rows lie in its partitions.
    Partitioned,
    /// A partition of one.
    Partition,
    /// A view, materialized or not.
    View,
    /// PostgreSQL's foreign table, or SQLite's virtual one.
    External,
}

/// A column of a table or a view.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Column {
    /// Its name.
    pub name: String,
    /// Its type, as the engine spells it.
    pub sql_type: String,
    /// The type behind it, if `sql_type` is a domain.
    pub base_type: Option<String>,
    /// Whether it takes NULL.
    pub nullable: bool,
    /// The SQL of its default.
    pub default: Option<String>,
    /// The SQL that computes it, if it is a generated column.
    pub generated: Option<String>,
    /// Whether the engine numbers it, by whatever means.
    pub identity: Option<Identity>,
    /// The values that it takes, if it is an enum.
    pub labels: Vec<String>,
    /// Its collation, if it has one of its own. MySQL's text always does.
    pub collation: Option<String>,
    pub(crate) form: Form,
    /// MySQL's clauses that have to be repeated when the column is redefined.
    pub(crate) clauses: String,
    /// The sequence behind it, as SQL names it.
    pub(crate) sequence: Option<String>,
}

/// How the engine numbers a column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// A given value is kept.
    ByDefault,
    /// A given value is refused, unless the statement overrides that.
    Always,
}

/// A primary key, a unique key or a plain index.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Index {
    /// Its name.
    pub name: String,
    /// Its columns, as positions in [`Table::columns`]. Expressions are left out.
    pub columns: Vec<usize>,
    /// Whether it is the primary key.
    pub primary: bool,
    /// Whether its values are unique.
    pub unique: bool,
    /// Whether it covers only the rows that meet a condition.
    pub partial: bool,
    /// Whether a part of it is an expression.
    pub has_expression: bool,
    /// Whether its check can wait for the commit.
    pub deferrable: bool,
    /// It belongs to a constraint, and goes only with that.
    pub(crate) constraint: bool,
    /// SQLite's text of it.
    pub(crate) sql: Option<String>,
}

/// A foreign key constraint.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ForeignKey {
    /// Its name, which SQLite's need not have.
    pub name: Option<String>,
    /// Its columns, as positions in [`Table::columns`].
    pub columns: Vec<usize>,
    /// The table that it references, as a position in [`Inspection::tables`].
    pub target: usize,
    /// The column of the target for each of its own.
    pub target_columns: Vec<usize>,
    /// What deleting the target does.
    pub on_delete: Action,
    /// What changing the target's key does.
    pub on_update: Action,
    /// Whether its check can wait for the commit.
    pub deferrable: bool,
    /// Whether it does so without being told to.
    pub initially_deferred: bool,
}

/// A referential action.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The check fails if a reference is left.
    #[default]
    NoAction,
    /// The same, and the check cannot be deferred.
    Restrict,
    /// The referencing rows follow.
    Cascade,
    /// The references become NULL.
    SetNull,
    /// The references get their defaults.
    SetDefault,
}

/// An enum type.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Enum {
    /// Its name.
    pub name: Name,
    /// Its values, in their order.
    pub labels: Vec<String>,
}

/// A type that adds constraints to another.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Domain {
    /// Its name.
    pub name: Name,
    /// The type that it restricts.
    pub base_type: String,
    /// Whether it takes NULL.
    pub nullable: bool,
    /// The SQL of its default.
    pub default: Option<String>,
    /// The SQL of its check constraints.
    pub checks: Vec<String>,
}

impl Inspection {
    /// The table of this name, which may be qualified as `schema.table`. Case matters only where it tells two tables
    /// apart. The error names the nearest table.
    pub fn table(&self, name: &str) -> Result<&Table> {
        self.position(name).map(|position| &self.tables[position])
    }

    pub(crate) fn engine(&self) -> Engine {
        self.dialect.engine
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        let qualified = || name.match_indices('.').find_map(|(at, _)| self.find(Some(&name[..at]), &name[at + 1..]));
        let bare = || only(self.tables.iter().map(|table| table.name.name == name));
        let names = || self.tables.iter().map(|table| table.name.to_string()).collect::<Vec<String>>();
        match self.find(None, name).or_else(qualified).or_else(bare) {
            Some(position) => Ok(position),
            None => choose(&names(), name, "The database has no table"),
        }
    }

    /// The table that the engine would take this name for.
    pub(crate) fn find(&self, schema: Option<&str>, name: &str) -> Option<usize> {
        let within = |schema: &str| self.positions.get(&self.folded(self.name(schema, name))).copied();
        schema.map_or_else(|| self.search_path.iter().find_map(|schema| within(schema)), within)
    }

    pub(super) fn name(&self, schema: &str, name: &str) -> Name {
        let is_default = self.search_path.first().is_some_and(|default| default == schema);
        Name { schema: (!is_default).then(|| schema.to_owned()), name: name.to_owned() }
    }

    fn folded(&self, name: Name) -> Name {
        if self.ignores_case { Name { name: name.name.to_ascii_lowercase(), ..name } } else { name }
    }

    pub(super) fn index_names(&mut self) {
        self.positions =
            self.tables.iter().enumerate().map(|(at, table)| (self.folded(table.name.clone()), at)).collect();
    }
}

/// The position of the one `true`.
pub(crate) fn only(matches: impl Iterator<Item = bool>) -> Option<usize> {
    let mut found = matches.enumerate().filter(|(_, matches)| *matches);
    found.next().filter(|_| found.next().is_none()).map(|(position, _)| position)
}

/// The position of `name`, as it is or in another case. The error starts with `absent`, and names the nearest one.
pub(crate) fn choose(names: &[String], name: &str, absent: &str) -> Result<usize> {
    let lower = name.to_lowercase();
    let exact = names.iter().position(|known| known == name);
    exact.or_else(|| only(names.iter().map(|known| known.to_lowercase() == lower))).ok_or_else(|| {
        let nearest = names.iter().min_by_key(|known| strsim::damerau_levenshtein(&known.to_lowercase(), &lower));
        let hint = nearest.map(|nearest| format!(" Did you mean `{nearest}`?")).unwrap_or_default();
        Error::invalid_input(format!("{absent} `{}`.{hint}", name.replace(char::is_control, " ")))
    })
}

impl Table {
    /// The primary key, if there is one.
    pub fn primary_key(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.primary)
    }

    /// The column of this name. The error names the nearest column.
    pub fn column(&self, name: &str) -> Result<&Column> {
        self.position(name).map(|position| &self.columns[position])
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        let names: Vec<String> = self.columns.iter().map(|column| column.name.clone()).collect();
        choose(&names, name, &format!("The table `{}` has no column", self.name))
    }

    /// The column that the engine would take this name for.
    pub(crate) fn find(&self, engine: Engine, name: &str) -> Option<usize> {
        let is_named = |own: &str| own == name || engine != Engine::Postgres && own.eq_ignore_ascii_case(name);
        self.columns.iter().position(|column| is_named(&column.name))
    }

    /// The unique indexes that hold for all rows, on plain columns.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().filter(|index| index.unique && index.is_plain())
    }

    /// The columns that tell its rows apart: the primary key, or else a unique one without NULL.
    #[cfg(any(feature = "generate", feature = "subset"))]
    pub(crate) fn row_key(&self) -> Option<&[usize]> {
        let required = |key: &&Index| key.columns.iter().all(|&column| !self.columns[column].nullable);
        self.primary_key().or_else(|| self.keys().find(required)).map(|key| key.columns.as_slice())
    }

    /// Whether it is a table in its own right, with rows of the application.
    pub(crate) fn holds_data(&self) -> bool {
        let is_table = matches!(self.kind, TableKind::Table | TableKind::Partitioned);
        is_table && !self.columns.is_empty() && self.name.name != "_sqlx_migrations"
    }

    /// Columns as messages name them.
    pub(crate) fn column_names(&self, columns: &[usize]) -> String {
        columns.iter().map(|&column| format!("`{}`", self.columns[column].name)).collect::<Vec<String>>().join(", ")
    }

    /// Columns as SQL names them.
    pub(crate) fn quoted(&self, engine: Engine, columns: &[usize]) -> String {
        columns.iter().map(|&column| engine.quote(&self.columns[column].name)).collect::<Vec<String>>().join(", ")
    }
}

impl Index {
    pub(crate) fn is_plain(&self) -> bool {
        !self.partial && !self.has_expression
    }
}

/// Whether two lists have the same columns, in whatever order.
pub(crate) fn same_columns(one: &[usize], other: &[usize]) -> bool {
    one.iter().all(|column| other.contains(column)) && other.iter().all(|column| one.contains(column))
}

impl Action {
    const ALL: [(Self, &str); 5] = [
        (Self::NoAction, "NO ACTION"),
        (Self::Restrict, "RESTRICT"),
        (Self::Cascade, "CASCADE"),
        (Self::SetNull, "SET NULL"),
        (Self::SetDefault, "SET DEFAULT"),
    ];

    pub(super) fn parse(sql: &str) -> Self {
        Self::ALL.iter().find(|(_, known)| *known == sql).map_or(Self::NoAction, |(action, _)| *action)
    }

    pub(crate) fn sql(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

impl Name {
    pub(crate) fn quoted(&self, engine: Engine) -> String {
        self.schema.iter().chain([&self.name]).map(|part| engine.quote(part)).collect::<Vec<String>>().join(".")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(&self.name)
    }
}
