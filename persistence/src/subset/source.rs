//! The source's snapshot, and the statements that find rows in it by their identities.
//!
//! A row is identified by its place in the table where the engine has one, which a snapshot keeps still. So tables
//! need no key. MySQL has no such place, and uses a key or else a digest of the whole row.

use super::rules::Listener;
use super::scope::{Association, Condition, Scope};
use super::{Progress, Rules};
use crate::driver::Connection;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{Column, Form, TableKind};
use crate::sql::tokens::mentions;
use crate::sql::{Engine, Statement};
use crate::value::{Key, Value};

/// How many identities one statement lists.
pub(super) const LISTED: usize = 5000;
const PARENT: &str = "envelope_parent";
/// These fix the text of values. Small samples are enough to plan joins on keys, and compiling a plan never pays.
const POSTGRES_SETTINGS: &str = "SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres; SET LOCAL TimeZone = UTC; \
    SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL jit = off; \
    SET LOCAL default_statistics_target = 10; SET LOCAL cursor_tuple_fraction = 1";

pub(super) struct Source {
    pub(super) connection: Connection,
    pub(super) scope: Scope,
    /// The keys are in temporary tables.
    pub(super) has_ledgers: bool,
    listener: Option<Listener>,
}

impl Source {
    pub(super) async fn open(mut connection: Connection, scope: Scope, rules: &Rules) -> Result<Self> {
        let engine = scope.engine();
        connection
            .begin(&match engine {
                Engine::Sqlite => "BEGIN".to_owned(),
                Engine::Postgres => format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {POSTGRES_SETTINGS}"),
                _ => "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY".to_owned(),
            })
            .await?;
        let mut source = Self { connection, scope, has_ledgers: false, listener: rules.listener.clone() };
        // MySQL's `INSERT … SELECT` would read past the snapshot, and lock what it reads.
        source.has_ledgers = !engine.is_mysql() && !rules.keys_in_client && source.create_ledgers().await?;
        if engine == Engine::Postgres {
            source.connection.control("SET TRANSACTION READ ONLY").await?;
        }
        source.check_rules().await?;
        Ok(source)
    }

    pub(super) fn report(&self, progress: Progress<'_>) {
        self.listener.iter().for_each(|listener| listener(progress));
    }

    pub(super) fn reporter(&self) -> impl Fn(Progress<'_>) + use<> {
        let listener = self.listener.clone();
        move |progress| listener.iter().for_each(|listener| listener(progress))
    }

    pub(super) async fn query(&mut self, text: String) -> Result<Vec<Vec<Value>>> {
        Ok(self.connection.rows(with_constants(text)).await?.1)
    }

    /// Gives the number of rows that it wrote.
    pub(super) async fn execute(&mut self, text: String) -> Result<u64> {
        Ok(self.connection.rows(with_constants(text)).await?.0.affected)
    }

    /// Has the engine read each condition and each undeclared join, whether or not the search will come to it.
    async fn check_rules(&mut self) -> Result<()> {
        let (scope, mut probes) = (&self.scope, Vec::new());
        let conditions =
            scope.seeds.iter().map(|seed| &seed.condition).chain(scope.associations.iter().map(|to| &to.condition));
        for condition in conditions.flatten() {
            let what = format!(
                "The condition `{}` on `{}`",
                condition.sql.replace('\n', " "),
                scope.table(condition.table).name
            );
            if !crate::sql::tokens::is_enclosed(&condition.sql) {
                return Err(Error::invalid_input(format!(
                    "{what} is not one expression. Balance its parentheses, and leave out `;`."
                )));
            }
            let (from, filter) = scope.filtered(condition.table, Some(condition));
            probes.push((format!("SELECT 1 FROM {from} WHERE {filter} LIMIT 0"), what));
        }
        for association in scope.associations.iter().filter(|association| !association.constrained) {
            let what = format!("The reference from `{}`", scope.label(association.child, &association.columns));
            probes.push((format!("{} LIMIT 0", scope.join(association, None, None)), what));
        }
        for (probe, what) in probes {
            self.query(probe).await.map_err(|error| match error.kind() {
                ErrorKind::Connection | ErrorKind::Timeout => error,
                _ => error.into_kind(ErrorKind::InvalidInput).context(format!("{what} is invalid")),
            })?;
        }
        Ok(())
    }

    /// The child and the parent of each reference that has one of `keys` at its lower end, or else at its upper one.
    pub(super) async fn pairs(
        &mut self,
        at: usize,
        of_children: bool,
        keys: &[Key],
        is_conditioned: bool,
    ) -> Result<Vec<(Key, Key)>> {
        let mut pairs = Vec::new();
        for keys in keys.chunks(LISTED) {
            let association = &self.scope.associations[at];
            let condition = association.condition.as_ref().filter(|_| is_conditioned);
            let (text, width) = (
                self.scope.join(association, condition, Some((of_children, keys))),
                self.scope.identity(association.child, "").len(),
            );
            let engine = self.scope.engine();
            pairs.extend(
                self.query(text)
                    .await?
                    .into_iter()
                    .map(|mut row| (take_key(engine, &mut row, width), take_key(engine, &mut row, usize::MAX))),
            );
        }
        Ok(pairs)
    }

    /// The number of rows that have these identities.
    pub(super) async fn count(&mut self, table: usize, keys: &[Key]) -> Result<u64> {
        if !self.scope.engine().is_mysql() || self.scope.exact_key(table).is_some() {
            return Ok(keys.len() as u64);
        }
        let (identity, mut count) = (self.scope.identity(table, &self.scope.alias(table, None)), 0);
        for keys in keys.chunks(LISTED) {
            let text = format!(
                "SELECT 1 FROM {} WHERE {}",
                self.scope.filtered(table, None).0,
                self.scope.is_among(&identity, keys)
            );
            count += self.query(text).await?.len() as u64;
        }
        Ok(count)
    }

    /// The identities in the rows of a statement that selects nothing else.
    pub(super) async fn keys(&mut self, text: String) -> Result<Vec<Key>> {
        let engine = self.scope.engine();
        Ok(self.query(text).await?.into_iter().map(|mut row| take_key(engine, &mut row, usize::MAX)).collect())
    }
}

pub(super) fn with_constants(text: String) -> Statement {
    Statement { has_constants: true, ..Statement::plain(text) }
}

/// Removes an identity from the start of a row. PostgreSQL's `(block,item)` becomes one number.
pub(super) fn take_key(engine: Engine, row: &mut Vec<Value>, width: usize) -> Key {
    let place = |text: &str| {
        let (block, item) = text.trim_matches(['(', ')']).split_once(',')?;
        Some(block.parse::<i64>().ok()? << 16 | item.parse::<i64>().ok()?)
    };
    let part = |value: Value| match &value {
        Value::Text(text) if engine == Engine::Postgres => place(text).map_or(value, Value::Int),
        _ => value,
    };
    Key::new(row.drain(..width.min(row.len())).map(part).collect())
}

impl Scope {
    /// The name that a table goes by in statements, which is the one that a condition expects.
    pub(super) fn alias(&self, table: usize, condition: Option<&Condition>) -> String {
        self.engine().quote(&self.table(condition.map_or(table, |condition| condition.table)).name.name)
    }

    /// A FROM item for the table's own rows, and the text of the condition on it.
    pub(super) fn filtered(&self, table: usize, condition: Option<&Condition>) -> (String, String) {
        let from = format!("{} AS {}", only(self.engine(), self.table(table)), self.alias(table, condition));
        // The condition may end in a comment.
        (from, condition.map_or_else(|| "1 = 1".to_owned(), |condition| format!("({}\n)", condition.sql)))
    }

    pub(super) fn column(&self, table: usize, alias: &str, column: usize) -> String {
        format!("{alias}.{}", self.engine().quote(&self.table(table).columns[column].name))
    }

    /// The MySQL columns that identify a row, if there are any.
    pub(super) fn exact_key(&self, table: usize) -> Option<&[usize]> {
        let table = self.table(table);
        table
            .row_key()
            .filter(|key| !key.iter().any(|&column| matches!(table.columns[column].form, Form::Float { .. })))
    }

    /// The expressions that identify a row.
    pub(super) fn identity(&self, at: usize, alias: &str) -> Vec<String> {
        let (table, engine) = (self.table(at), self.engine());
        let columns = |columns: &[usize]| columns.iter().map(|&column| self.column(at, alias, column)).collect();
        match engine {
            Engine::Postgres if table.kind == TableKind::Partitioned => {
                vec![format!("{alias}.tableoid"), format!("{alias}.ctid")]
            }
            Engine::Postgres => vec![format!("{alias}.ctid")],
            Engine::Sqlite => {
                let is_numbered = !mentions(table.sql.rsplit(')').next().unwrap_or_default(), "ROWID");
                let name = ["_rowid_", "rowid", "oid"]
                    .into_iter()
                    .find(|name| is_numbered && table.find(engine, name).is_none());
                name.map_or_else(
                    || columns(table.row_key().unwrap_or_default()),
                    |name| vec![format!("{alias}.{name}")],
                )
            }
            Engine::MySql | Engine::MariaDb => self.exact_key(at).map(columns).unwrap_or_else(|| {
                let part = |(index, column): (usize, &Column)| {
                    format!("IFNULL(SHA2({}, 256), '')", exact(engine, column, &self.column(at, alias, index)))
                };
                vec![format!(
                    "SHA2(CONCAT_WS(',', {}), 256)",
                    table.columns.iter().enumerate().map(part).collect::<Vec<String>>().join(", ")
                )]
            }),
        }
    }

    /// The expressions of an identity as a statement's outputs.
    pub(super) fn outputs(&self, table: usize, identity: &[String]) -> String {
        let (engine, key) = (self.engine(), self.exact_key(table).filter(|_| self.engine().is_mysql()));
        let output = |(at, part): (usize, &String)| match key {
            Some(key) => exact(engine, &self.table(table).columns[key[at]], part),
            None if engine == Engine::Postgres && at + 1 == identity.len() => format!("{part}::text"),
            None => part.clone(),
        };
        identity.iter().enumerate().map(output).collect::<Vec<String>>().join(", ")
    }

    /// The condition that a row has one of these identities.
    pub(super) fn is_among(&self, identity: &[String], keys: &[Key]) -> String {
        let (engine, list) = (self.engine(), |items: Vec<String>| items.join(", "));
        let constant = |(at, value): (usize, &Value)| match value {
            Value::Int(place) if engine == Engine::Postgres && at + 1 == identity.len() => {
                format!("'({},{})'::tid", place >> 16, place & 0xffff)
            }
            Value::Int(table) if engine == Engine::Postgres => format!("{table}::oid"),
            _ => engine.constant(value.as_ref()),
        };
        let rows = keys.iter().map(|key| key.values().iter().enumerate().map(constant).collect::<Vec<String>>());
        match identity {
            [only] => format!("{only} IN ({})", list(rows.flatten().collect())),
            [_, place] if engine == Engine::Postgres => {
                let (places, rows): (Vec<String>, Vec<String>) =
                    rows.map(|row| (row[1].clone(), format!("({})", list(row)))).unzip();
                format!("{place} IN ({}) AND ({}) IN (VALUES {})", list(places), identity.join(", "), list(rows))
            }
            _ if engine == Engine::Sqlite => {
                format!(
                    "({}) IN (SELECT * FROM (VALUES {}))",
                    identity.join(", "),
                    list(rows.map(|row| format!("({})", list(row))).collect())
                )
            }
            _ => {
                format!("({}) IN ({})", identity.join(", "), list(rows.map(|row| format!("({})", list(row))).collect()))
            }
        }
    }

    /// Selects the identities at both ends of an association. The parent's columns are renamed, so that a condition
    /// sees only the child's.
    fn join(&self, association: &Association, condition: Option<&Condition>, among: Option<(bool, &[Key])>) -> String {
        let Association { child, parent, .. } = *association;
        let (alias, parent_alias) = (self.alias(child, condition), self.alias(parent, None));
        let (own, upper) = (self.identity(child, &alias), self.identity(parent, &parent_alias));
        let targets = association.parent_columns.iter().map(|&column| self.column(parent, &parent_alias, column));
        let inner: Vec<String> = upper
            .iter()
            .cloned()
            .chain(targets)
            .enumerate()
            .map(|(at, part)| format!("{part} AS envelope_{at}"))
            .collect();
        let outer: Vec<String> = (0..inner.len()).map(|at| format!("{PARENT}.envelope_{at}")).collect();
        // SQLite compares under the collation on the left, and a foreign key under the parent's.
        let equal = |(target, &column): (&String, &usize)| format!("{target} = {}", self.column(child, &alias, column));
        let on: Vec<String> = outer[upper.len()..].iter().zip(&association.columns).map(equal).collect();
        let among = among.map(|(of_children, keys)| {
            format!(" AND {}", self.is_among(if of_children { &own } else { &outer[..upper.len()] }, keys))
        });
        let ((from, filter), (parents, _)) = (self.filtered(child, condition), self.filtered(parent, None));
        format!(
            "SELECT {}, {} FROM {from} JOIN (SELECT {} FROM {parents}) AS {PARENT} ON {} WHERE {filter}{}",
            self.outputs(child, &own),
            self.outputs(parent, &outer[..upper.len()]),
            inner.join(", "),
            on.join(" AND "),
            among.unwrap_or_default()
        )
    }
}

/// A table without those that inherit from it.
pub(super) fn only(engine: Engine, table: &crate::schema::Table) -> String {
    format!(
        "{}{}",
        if engine == Engine::Postgres && table.kind == TableKind::Table { "ONLY " } else { "" },
        table.name.quoted(engine)
    )
}

/// A column's value in a form that the driver hands over unchanged, and that the engine takes back as a constant.
pub(super) fn exact(engine: Engine, column: &Column, value: &str) -> String {
    match (engine, &column.form) {
        (Engine::Sqlite, _) => value.to_owned(),
        (Engine::Postgres, Form::Bytes(_)) => format!("{value}::bytea"),
        (Engine::Postgres, _) => format!("{value}::text"),
        (_, Form::Float { .. }) => format!("{value} + 0e0"),
        (_, Form::Bool | Form::Integer { .. } | Form::Text(_) | Form::Bytes(_) | Form::Enum(_)) => value.to_owned(),
        _ => format!("CAST({value} AS CHAR)"),
    }
}
