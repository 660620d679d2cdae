//! The text of inserts, updates and deletes.
//!
//! Rows that change different columns still share a statement: a flag beside the value says whether it applies, and
//! the column keeps what it holds otherwise.

use super::rows::List;
use super::{Engine, Parameter, Sql, Statement};
use crate::model::Table;
use crate::plan::{Kind, Step};
use crate::value::{SqlType, Storage, Value};

/// Rows that one statement writes.
#[derive(Debug, Clone)]
pub(crate) struct Write<'a> {
    pub(crate) table: &'a Table,
    pub(crate) kind: Kind,
    /// The columns that find a row, that get a value, that get their default, and that must hold their old value.
    pub(crate) key: Vec<usize>,
    pub(crate) set: Vec<usize>,
    pub(crate) reset: Vec<usize>,
    pub(crate) guard: Vec<usize>,
    pub(crate) optional: bool,
    /// An insert that updates the row which has its value of this unique key, if there is one.
    pub(crate) upsert: Option<usize>,
    /// The values for `key`, `set` and `guard` in turn, or `None` where a column does not apply to the row.
    pub(crate) rows: Vec<Vec<Option<Value>>>,
    pub(crate) steps: Vec<Step>,
}

/// Writes the references to a write's values, which are parameters or the cells of a list.
struct Values<'w> {
    write: &'w Write<'w>,
    columns: Vec<usize>,
    /// For each value that only some rows have, the number of its flag among all flags.
    flags: Vec<Option<usize>>,
    listed: bool,
    /// What each parameter is, in the order of the text: a position in the row, and whether it is the flag.
    parameters: Vec<(usize, bool)>,
}

impl<'w> Values<'w> {
    fn new(write: &'w Write<'w>, listed: bool) -> Self {
        let columns = [write.key.as_slice(), &write.set, &write.guard].concat();
        let mut numbers = 0..;
        let partial = |at: usize| write.rows.iter().any(|row| row[at].is_none());
        let flags = (0..columns.len()).map(|at| partial(at).then(|| numbers.next()).flatten()).collect();
        Self { write, columns, flags, listed, parameters: Vec::new() }
    }

    fn storage(&self, at: usize) -> &'w Storage {
        &self.write.table.columns[self.columns[at]].storage
    }

    fn value(&mut self, sql: &mut Sql, at: usize) {
        let storage = self.storage(at);
        if self.listed {
            sql.cell(at, storage);
        } else {
            self.parameters.push((at, false));
            sql.parameter(Parameter::Value(Value::Null, storage.ty)).cast(storage, "");
        }
    }

    fn flag(&mut self, sql: &mut Sql, at: usize) {
        match self.flags[at] {
            Some(flag) if self.listed => _ = sql.push(&format!("v.c{}", self.columns.len() + flag)),
            _ => {
                self.parameters.push((at, true));
                sql.literal(Value::Bool(true));
            }
        }
    }

    /// A key or guard that its column cannot hold matches no row.
    fn encoded(&self, value: Option<&Value>, at: usize) -> Value {
        let storage = self.storage(at);
        value.map(|value| storage.encode(value.clone())).filter(|value| storage.holds(value)).unwrap_or_default()
    }

    fn list(&self, sql: &mut Sql) {
        let (rows, flag) = (&self.write.rows, Storage::new(SqlType::Bool));
        let values = (0..self.columns.len()).map(|at| List {
            storage: self.storage(at),
            values: rows.iter().map(|row| self.encoded(row[at].as_ref(), at)).collect(),
            collated: at < self.write.key.len(),
        });
        let flags = (0..self.columns.len()).filter(|&at| self.flags[at].is_some()).map(|at| List {
            storage: &flag,
            values: rows.iter().map(|row| Value::Bool(row[at].is_some())).collect(),
            collated: false,
        });
        sql.rows(values.chain(flags).collect());
    }

    /// The parameters of every row, if the text has places for those of one.
    fn of_all_rows(&self) -> Vec<Parameter> {
        let parameter = |row: &Vec<Option<Value>>, &(at, flag): &(usize, bool)| match flag {
            true => Parameter::Value(Value::Bool(row[at].is_some()), SqlType::Bool),
            false => Parameter::Value(self.encoded(row[at].as_ref(), at), self.storage(at).ty),
        };
        self.write.rows.iter().flat_map(|row| self.parameters.iter().map(move |place| parameter(row, place))).collect()
    }

    fn matches_key(&mut self, sql: &mut Sql, alias: &str) {
        let table = self.write.table;
        for (at, &column) in self.write.key.iter().enumerate() {
            let operator = if table.columns[column].nullable { null_safe_equals(sql.engine) } else { " = " };
            sql.separate(at, " AND ").column(alias, table, column).push(operator);
            self.value(sql, at);
        }
    }

    fn assignments(&mut self, sql: &mut Sql) {
        let Write { table, key, set, reset, .. } = self.write;
        let target = if sql.engine.is_mysql() { "t" } else { "" };
        for (index, &column) in set.iter().enumerate() {
            let at = key.len() + index;
            sql.separate(index, ", ").column(target, table, column).push(" = ");
            if self.flags[at].is_none() {
                self.value(sql, at);
                continue;
            }
            self.flag(sql.push("CASE WHEN "), at);
            self.value(sql.push(" THEN "), at);
            sql.push(" ELSE ").column("t", table, column).push(" END");
        }
        for (index, &column) in reset.iter().enumerate() {
            let spelled_out = table.columns[column].storage.default.as_deref().unwrap_or("NULL");
            let default = if sql.engine == Engine::Sqlite { spelled_out } else { "DEFAULT" };
            sql.separate(set.len() + index, ", ").column(target, table, column).push(" = ").push(default);
        }
    }

    /// Old values are compared as they are stored, never by a collation.
    fn guards(&mut self, sql: &mut Sql) {
        let Write { table, key, set, guard, .. } = self.write;
        for (index, &column) in guard.iter().enumerate() {
            let (at, described) = (key.len() + set.len() + index, &table.columns[column]);
            let (before, after) = match (sql.engine, described.storage.ty) {
                (Engine::Postgres, SqlType::Json) => ("(", ")::jsonb"),
                (Engine::Postgres, SqlType::Text) => ("(", ")::text COLLATE \"C\""),
                (Engine::Sqlite, SqlType::Text | SqlType::Json) => ("", " COLLATE BINARY"),
                (Engine::MySql | Engine::MariaDb, SqlType::Text | SqlType::Json) => {
                    ("CAST(CONVERT(", " USING utf8mb4) AS BINARY)")
                }
                _ => ("", ""),
            };
            sql.push(" AND ");
            if self.flags[at].is_some() {
                self.flag(sql.push("(NOT "), at);
                sql.push(" OR ");
            }
            let operator = if described.nullable { null_safe_equals(sql.engine) } else { " = " };
            self.value(sql.push(before).column("t", table, column).push(after).push(operator).push(before), at);
            sql.push(after).push(if self.flags[at].is_some() { ")" } else { "" });
        }
    }
}

fn null_safe_equals(engine: Engine) -> &'static str {
    match engine {
        Engine::Sqlite => " IS ",
        Engine::Postgres => " IS NOT DISTINCT FROM ",
        Engine::MySql | Engine::MariaDb => " <=> ",
    }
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
        (0..self.table.columns.len()).filter(supplied).collect()
    }

    /// Whether `RETURNING` can give the [`supplied`](Self::supplied) columns. On SQLite it runs before triggers do.
    pub(crate) fn can_return(&self, engine: Engine) -> bool {
        match engine {
            Engine::Postgres => true,
            Engine::Sqlite => self.table.columns.iter().all(|column| !column.read_only || column.computed.is_some()),
            Engine::MariaDb => self.kind == Kind::Insert,
            Engine::MySql => false,
        }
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

    /// The same write for the rows that `keep` accepts, with no guard.
    pub(crate) fn unguarded(&self, keep: impl Fn(usize) -> bool) -> Self {
        let kept = || (0..self.rows.len()).filter(|&row| keep(row));
        Self {
            key: self.key.clone(),
            set: self.set.clone(),
            reset: self.reset.clone(),
            guard: Vec::new(),
            rows: kept().map(|row| self.rows[row][..self.key.len() + self.set.len()].to_vec()).collect(),
            steps: kept().map(|row| self.steps[row]).collect(),
            ..*self
        }
    }

    pub(crate) fn statement(&self, engine: Engine, returning: &[usize]) -> Statement {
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
            statement.parameters = values.of_all_rows();
            statement.runs = if engine == Engine::Sqlite { self.rows.len() } else { 1 };
        }
        Statement { rows: self.rows.len(), ..statement }
    }

    fn overrides_key(&self) -> bool {
        self.table.generated_key().is_some() && self.generated_key().is_none()
    }

    /// `also` is a further condition, with its `AND`.
    fn write(&self, sql: &mut Sql, values: &mut Values<'_>, also: &str) {
        match (self.kind, sql.engine, values.listed) {
            (Kind::Insert, ..) => return self.insert(sql, values, also),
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

    fn insert(&self, sql: &mut Sql, values: &mut Values<'_>, also: &str) {
        let (table, engine) = (self.table, sql.engine);
        sql.push("INSERT INTO ").table(table).push(if engine == Engine::Postgres { " AS t" } else { "" });
        if self.set.is_empty() && !engine.is_mysql() {
            match values.listed {
                true => sql.push(" SELECT FROM generate_series(1, ").number(self.rows.len() as u64).push(")"),
                false => sql.push(" DEFAULT VALUES"),
            };
            return;
        }
        sql.push(" (").columns("", table, &self.set).push(")");
        let is_numbered = |&column: &usize| table.columns[column].storage.sequence.is_some();
        if engine == Engine::Postgres && (self.overrides_key() || self.set.iter().any(is_numbered)) {
            sql.push(" OVERRIDING SYSTEM VALUE");
        }
        sql.push(if values.listed { " SELECT " } else { " VALUES (" });
        for row in 0..if engine.is_mysql() { self.rows.len() } else { 1 } {
            values.parameters.clear();
            sql.separate(row, "), (");
            (0..self.set.len()).for_each(|at| values.value(sql.separate(at, ", "), at));
        }
        if values.listed {
            values.list(sql.push(" FROM "));
            self.advance_sequence(sql.push(" WHERE TRUE").push(also));
            sql.push(" ORDER BY v.n");
        } else {
            sql.push(")");
        }
        if let Some(key) = self.upsert {
            return self.on_conflict(sql, key);
        }
        match self.set.first().filter(|_| self.optional) {
            Some(&column) if engine.is_mysql() => {
                sql.push(" ON DUPLICATE KEY UPDATE ").column("", table, column).push(" = ").column("", table, column)
            }
            Some(_) => sql.push(" ON CONFLICT DO NOTHING"),
            None => sql,
        };
    }

    /// MySQL takes any unique key for the conflict, so each assignment checks that it was this one.
    fn on_conflict(&self, sql: &mut Sql, key: usize) {
        let (table, key, mysql) = (self.table, &self.table.keys[key], sql.engine.is_mysql());
        let changes = |column: &usize| {
            !key.contains(column) && !table.primary_key().contains(column) && table.version != Some(*column)
        };
        let mut columns: Vec<usize> = self.set.iter().copied().filter(changes).chain(table.version).collect();
        columns.extend(columns.is_empty().then_some(key[0]));
        match mysql {
            true => sql.push(" ON DUPLICATE KEY UPDATE "),
            false => sql.push(" ON CONFLICT (").columns("", table, key).push(") DO UPDATE SET "),
        };
        for (index, column) in columns.into_iter().enumerate() {
            sql.separate(index, ", ").column("", table, column).push(" = ");
            for (index, &part) in key.iter().enumerate().filter(|_| mysql) {
                sql.push(if index == 0 { "IF(" } else { " AND " })
                    .column("", table, part)
                    .push(" = VALUES(")
                    .column("", table, part)
                    .push(")");
            }
            sql.push(if mysql { ", " } else { "" });
            match (table.version == Some(column), mysql) {
                (true, _) => sql.next_version(if sql.engine == Engine::Postgres { "t" } else { "" }, table, column),
                (false, true) => sql.push("VALUES(").column("", table, column).push(")"),
                (false, false) => sql.column("excluded", table, column),
            };
            if mysql {
                sql.push(", ").column("", table, column).push(")");
            }
        }
    }

    /// The other engines continue after the largest key that was given. This makes PostgreSQL do the same.
    fn advance_sequence(&self, sql: &mut Sql) {
        let Some(at) = self.set.iter().position(|&column| self.table.columns[column].generated) else { return };
        let storage = &self.table.columns[self.set[at]].storage;
        let largest =
            self.rows.iter().filter_map(|row| if let Some(Value::Int(key)) = row[at] { Some(key) } else { None }).max();
        if let (Some(sequence), Some(largest), true) = (&storage.sequence, largest, storage.counts) {
            sql.push(" AND (SELECT CASE WHEN NOT has_sequence_privilege(s, 'UPDATE') THEN 0");
            sql.push(" WHEN k > coalesce(pg_sequence_last_value(s), (SELECT last_value - 1 FROM ").push(sequence);
            sql.push(")) THEN setval(s, k) ELSE 0 END FROM (SELECT ").string(sequence).push("::regclass AS s, ");
            sql.literal(Value::Int(largest)).push(" AS k) AS given) IS NOT NULL");
        }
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
