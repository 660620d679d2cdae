//! Rows that one statement writes, and the text of updates and deletes.

use super::parameter_rows::ParameterRows;
use super::text::{MOST_CACHED, Pack};
use super::values::Values;
use super::{Engine, Sql, Statement};
use crate::model::{GuardKind, Kind, PRIMARY, Schema, Table};
use crate::plan::Step;
use crate::value::{Key, Rewrites};

/// The rows of one run of an insert on SQLite, within its limit on parameters.
const PACK: usize = 128;
const SQLITE_PARAMETERS: usize = 32_766;

/// From this many rows on, a PostgreSQL update is worth planning for its own size.
const LARGE: usize = 256;

/// Rows that one statement writes.
#[derive(Debug, Clone)]
pub(crate) struct Write<'a> {
    pub(super) schema: &'a Schema,
    pub(crate) table: &'a Table,
    pub(crate) kind: Kind,
    /// The columns that find a row, that get a value, that get their default, and that must hold their old value.
    pub(crate) key: Vec<usize>,
    pub(crate) set: Vec<usize>,
    pub(crate) reset: Vec<usize>,
    pub(crate) guard: Vec<usize>,
    pub(crate) optional: bool,
    /// Why `guard` has more columns than the table's usual ones.
    pub(super) extra_guard: Option<GuardKind>,
    /// An insert that updates the row which has its value of this unique key, if there is one.
    pub(crate) upsert: Option<usize>,
    /// Several rows may be written at once, even by an engine that would take them one by one.
    pub(crate) packs: bool,
    /// See [`Dialect::short_cuts`](super::Dialect::short_cuts).
    pub(super) short_cuts: bool,
    /// Some of its columns may apply to only some of its rows.
    pub(super) is_mixed: bool,
    /// The values for `key`, `set` and `guard` in turn.
    pub(crate) rows: ParameterRows<'a>,
    pub(crate) steps: Vec<Step>,
    /// The number under which each row waits for its key, if the statement generates them.
    pub(crate) numbers: Vec<Option<u32>>,
}

impl Write<'_> {
    /// The key column, if this is an insert that leaves it to the database.
    pub(crate) fn generated_key(&self) -> Option<usize> {
        self.table.generated_key().filter(|key| self.kind == Kind::Insert && !self.set.contains(key))
    }

    /// The columns besides the key whose new values only the database knows.
    pub(crate) fn supplied(&self) -> Vec<usize> {
        let supplied = |&column: &usize| match self.kind {
            // A discriminator has no field, and a joined hierarchy may do without its column.
            Kind::Insert if !self.table.columns[column].found && self.table.columns[column].canonical.is_none() => {
                false
            }
            Kind::Insert => !self.set.contains(&column) && !self.table.columns[column].generated,
            Kind::Update => self.table.columns[column].read_only || self.reset.contains(&column),
            Kind::Delete => false,
        };
        (0..self.table.columns.len()).filter(|column| supplied(column) || self.is_rewritten(*column)).collect()
    }

    /// Whether the engine may store something else than one of the values that this column gets.
    pub(crate) fn is_rewritten(&self, column: usize) -> bool {
        let storage = &self.table.columns[column].storage;
        let place = || self.set.iter().position(|&set| set == column).map(|index| self.key.len() + index);
        storage.rewrites != Rewrites::None
            && place().is_some_and(|at| {
                self.rows.iter().any(|row| row[at].as_deref().is_some_and(|value| storage.may_rewrite(value)))
            })
    }

    /// Whether `RETURNING` can give the [`supplied`](Self::supplied) columns. On SQLite it runs before triggers do.
    pub(crate) fn can_return(&self, engine: Engine) -> bool {
        let spec = engine.spec();
        let has_clause = if self.kind == Kind::Insert { spec.returns_from_insert } else { spec.returns_from_update };
        let is_early = engine == Engine::Sqlite
            && self.table.columns.iter().any(|column| column.read_only && column.computed.is_none());
        // Returned rows are told apart by their keys.
        let changes_key = self.table.primary_key().iter().any(|&column| self.is_rewritten(column));
        has_clause && !is_early && !changes_key
    }

    /// The primary key and the supplied columns, as far as they are needed and can be returned. SQLite and MySQL report
    /// a counted key by themselves.
    pub(crate) fn returning(&self, engine: Engine) -> Vec<usize> {
        let reported =
            |key: usize| self.table.columns[key].storage.counts && engine == Engine::Sqlite || engine == Engine::MySql;
        let supplied = if self.can_return(engine) { self.supplied() } else { Vec::new() };
        match self.generated_key() {
            key if key.is_none_or(reported) && supplied.is_empty() => Vec::new(),
            _ => [self.table.primary_key(), &supplied].concat(),
        }
    }

    /// Whether a row that the statement does not find is a conflict.
    pub(crate) fn is_strict(&self) -> bool {
        self.kind == Kind::Update || !self.guard.is_empty()
    }

    /// Whether a guarded row that is gone is no conflict: it is to be deleted, and only its class or its parent guards that.
    pub(crate) fn tolerates_absence(&self) -> bool {
        let is_indicator =
            |column: &usize| self.table.version == Some(*column) || self.table.indicators.contains(column);
        self.kind == Kind::Delete && self.extra_guard != Some(GuardKind::Owner) && !self.guard.iter().any(is_indicator)
    }

    /// Whether its one guard is a parent that is deleted too, so that a row may have moved to the parent of another.
    pub(crate) fn takes_any_parent(&self) -> bool {
        self.tolerates_absence() && self.extra_guard == Some(GuardKind::RemovedParent) && self.guard.len() == 1
    }

    /// The key by which a row of an upsert is matched.
    pub(crate) fn upserted_key(&self, row: usize) -> Key {
        let value = |column: &usize| self.rows[row][self.set.iter().position(|set| set == column)?].as_deref().cloned();
        Key::new(self.table.keys[self.upsert.unwrap_or(PRIMARY)].iter().filter_map(value).collect())
    }

    /// The same write for the rows that `keep` accepts, with no guard.
    pub(crate) fn unguarded(&self, keep: impl Fn(usize) -> bool) -> Self {
        self.part(keep, Vec::new())
    }

    /// The same write for some of its rows.
    pub(crate) fn of_rows(&self, rows: std::ops::Range<usize>) -> Self {
        self.part(|row| rows.contains(&row), self.guard.clone())
    }

    fn part(&self, keep: impl Fn(usize) -> bool, guard: Vec<usize>) -> Self {
        let kept = || (0..self.rows.len()).filter(|&row| keep(row));
        Self {
            key: self.key.clone(),
            set: self.set.clone(),
            reset: self.reset.clone(),
            rows: self.rows.part(kept(), self.key.len() + self.set.len() + guard.len()),
            guard,
            steps: kept().filter_map(|row| self.steps.get(row).copied()).collect(),
            numbers: kept().filter_map(|row| self.numbers.get(row).copied()).collect(),
            ..*self
        }
    }

    pub(crate) fn statement(&self, engine: Engine, returning: &[usize]) -> Statement {
        if let Some(statement) = self.delete_by_keys(engine) {
            return Statement { rows: self.rows.len(), ..statement };
        }
        let listed = match engine {
            Engine::Sqlite => false,
            Engine::Postgres => self.rows.len() > 1 || self.kind == Kind::Insert && self.overrides_key(),
            Engine::MySql | Engine::MariaDb => self.rows.len() > 1 && self.kind != Kind::Insert,
        };
        let (mut sql, mut values) = (Sql::new(engine), Values::new(self, listed));
        self.write(&mut sql, &mut values, "");
        if !returning.is_empty() {
            sql.push(" RETURNING ").outputs(if engine == Engine::Postgres { "t" } else { "" }, self.table, returning);
        }
        let mut statement = sql.finish(Some(self.table));
        if !listed {
            match self.rows.len() {
                1 => statement.parameters = values.of_one_row(),
                _ => (statement.parameters, statement.packed) = (Vec::new(), values.of_all_rows()),
            }
            if engine == Engine::Sqlite {
                (statement.runs, statement.pack) = (self.rows.len(), self.pack().filter(|_| returning.is_empty()));
            } else {
                statement.cached = statement.parameter_count() <= MOST_CACHED;
            }
        }
        statement.cached &= !self.loops(engine);
        Statement { rows: self.rows.len(), ..statement }
    }

    /// PostgreSQL: a read that fails if the column at this place in `set` has a value that its type refuses.
    pub(crate) fn conversion(&self, index: usize) -> Statement {
        let mut sql = Sql::new(Engine::Postgres);
        Values::new(self, true).unnest(sql.push("SELECT count(c) FROM (SELECT "), self.key.len() + index);
        Statement { cached: false, ..sql.push(" AS c) AS converted").finish(Some(self.table)) }
    }

    fn pack(&self) -> Option<Box<Pack>> {
        let rows = PACK.min(SQLITE_PARAMETERS.checked_div(self.set.len())?);
        let is_plain = self.short_cuts && !Values::new(self, false).looks_up_spellings();
        (self.kind == Kind::Insert && self.packs && is_plain && self.rows.len() > rows + 1).then(|| {
            let mut sql = Sql::new(Engine::Sqlite);
            self.insert(&mut sql, &mut Values::new(self, false), rows, "");
            Box::new(Pack { text: sql.finish(None).text, rows, numbered: self.generated_key().is_some() })
        })
    }

    /// The key, if a short cut can use it: it is one column, which takes no NULL and has one spelling of each value.
    pub(super) fn single_key(&self) -> Option<usize> {
        let &[key] = self.key.as_slice() else { return None };
        let column = &self.table.columns[key];
        let is_plain = !column.nullable && column.storage.spelling.is_none() && !column.storage.is_array();
        (self.short_cuts && is_plain).then_some(key)
    }

    /// Whether it is a PostgreSQL update whose join can only be a loop over the list, which keeps the list's order.
    fn loops(&self, engine: Engine) -> bool {
        engine == Engine::Postgres
            && self.kind == Kind::Update
            && self.rows.len() >= LARGE
            && self.single_key().is_some()
    }

    pub(super) fn overrides_key(&self) -> bool {
        self.table.generated_key().is_some() && self.generated_key().is_none()
    }

    /// `also` is a further condition, with its `AND`.
    pub(super) fn write(&self, sql: &mut Sql, values: &mut Values<'_>, also: &str) {
        match (self.kind, sql.engine, values.listed) {
            (Kind::Insert, engine, _) => {
                return self.insert(sql, values, if engine.is_mysql() { self.rows.len() } else { 1 }, also);
            }
            (_, engine, true) if self.loops(engine) => {
                values.assignments(sql.push("UPDATE ").table(self.table).push(" AS t SET "));
                values.list(sql.push(" FROM "));
                values.value(sql.push(" WHERE ").column("t", self.table, self.key[0]).push(" = ANY(ARRAY["), 0);
                sql.push("])");
            }
            (_, Engine::MySql | Engine::MariaDb, true) => {
                // The list drives the join, so rows are locked in its order.
                values.list(sql.push(if self.kind == Kind::Update { "UPDATE " } else { "DELETE t FROM " }));
                values.matches_key(sql.push(" STRAIGHT_JOIN ").table(self.table).push(" AS t ON "), "t");
                if self.kind == Kind::Update {
                    values.assignments(sql.push(" SET "));
                }
                sql.push(" WHERE TRUE");
            }
            (_, _, listed) => {
                match self.kind {
                    Kind::Update => values.assignments(sql.push("UPDATE ").table(self.table).push(" AS t SET ")),
                    _ => {
                        _ = sql
                            .push(if sql.engine.is_mysql() { "DELETE t FROM " } else { "DELETE FROM " })
                            .table(self.table)
                            .push(" AS t")
                    }
                }
                if listed {
                    self.locked_list(sql, values);
                }
                values.matches_key(sql.push(" WHERE "), "t");
            }
        }
        values.guards(sql);
        sql.push(also);
    }

    /// PostgreSQL visits rows in the order of its query plan, so an update locks them in the order of the list first.
    fn locked_list(&self, sql: &mut Sql, values: &mut Values<'_>) {
        if self.kind == Kind::Delete {
            return values.list(sql.push(" USING "));
        }
        values.list(sql.push(" FROM (SELECT v.* FROM "));
        values.matches_key(sql.push(" JOIN ").table(self.table).push(" AS l ON "), "l");
        sql.push(" ORDER BY v.n FOR NO KEY UPDATE OF l) AS v");
    }
}

/// One PostgreSQL statement that runs `writes` in order, and checks their foreign keys after the last.
pub(crate) fn fuse(writes: &[Write<'_>]) -> Statement {
    let mut sql = Sql::new(Engine::Postgres);
    let count = |index: usize| format!("(SELECT count(*) FROM w{index})");
    for (index, write) in writes.iter().enumerate() {
        let after = index.checked_sub(1).map(|previous| format!(" AND {} >= 0", count(previous))).unwrap_or_default();
        sql.push(if index == 0 { "WITH " } else { ", " }).push(&format!("w{index} AS ("));
        write.write(&mut sql, &mut Values::new(write, true), &after);
        sql.push(" RETURNING 1)");
    }
    sql.push(" SELECT ").push(&(0..writes.len()).map(count).collect::<Vec<String>>().join(", "));
    Statement { rows: writes.iter().map(|write| write.rows.len()).sum(), ..sql.finish(None) }
}
