//! The temporary tables in which the search runs: one ledger for each table that could get rows.
//!
//! A ledger has each row's identity, its birthday, the day on which it became owned, and the values at its ends of
//! associations. Those record its dependencies, so a step reads only the table that it adds rows from.

use super::Follow;
use super::closure::{Birth, Known, Move};
use super::scope::{Condition, Scope};
use super::source::{Source, take_key};
use crate::error::{ErrorKind, Result};
use crate::plan;
use crate::sql::Engine;

fn name(table: usize) -> String {
    format!("envelope_ledger_{table}")
}

impl Scope {
    /// The columns of a table that any association has.
    fn linked_columns(&self, table: usize) -> Vec<usize> {
        let ends = self.associations.iter().flat_map(|to| [(to.child, &to.columns), (to.parent, &to.parent_columns)]);
        let columns: std::collections::BTreeSet<usize> =
            ends.filter(|(at, _)| *at == table).flat_map(|(_, columns)| columns).copied().collect();
        columns.into_iter().collect()
    }

    fn ledger_identity(&self, table: usize) -> Vec<String> {
        (0..self.identity(table, "").len()).map(|part| format!("r{part}")).collect()
    }

    /// What a ledger gets of a row.
    fn entry(&self, table: usize, alias: &str, birth: Birth) -> String {
        let identity = self
            .identity(table, alias)
            .into_iter()
            .zip(self.ledger_identity(table))
            .map(|(part, name)| format!("{part} AS {name}"));
        let columns = self
            .linked_columns(table)
            .into_iter()
            .map(|column| format!("{} AS c{column}", self.column(table, alias, column)));
        let days = [format!("{} AS born", birth.day), format!("{} AS owned", birth.owned)];
        identity.chain(columns).chain(days).collect::<Vec<String>>().join(", ")
    }

    /// The condition that a row is in its table's ledger. On SQLite it may be limited to some of the ledger's rows.
    pub(super) fn is_entered(&self, table: usize, alias: &str, rows: Option<std::ops::Range<usize>>) -> String {
        let (own, ledger, parts) = (self.identity(table, alias), name(table), self.ledger_identity(table));
        let range =
            rows.map(|rows| format!(" WHERE rowid > {} AND rowid <= {}", rows.start, rows.end)).unwrap_or_default();
        let listed = format!("({}) IN (SELECT {} FROM {ledger}{range})", own.join(", "), parts.join(", "));
        // PostgreSQL sorts an array of places, and visits each page once.
        match (self.engine(), own.as_slice()) {
            (Engine::Postgres, [place]) => format!("{place} = ANY(ARRAY(SELECT r0 FROM {ledger}))"),
            _ => listed,
        }
    }
}

impl Source {
    /// Returns whether the database allowed it.
    pub(super) async fn create_ledgers(&mut self) -> Result<bool> {
        let (scope, mut statements) = (&self.scope, vec!["SAVEPOINT envelope_ledgers".to_owned()]);
        let arcs: Vec<(usize, usize)> = scope.associations.iter().map(|to| (to.parent, to.child)).collect();
        let cycles = plan::groups(scope.inspection.tables.len(), &arcs).into_iter().filter(|group| group.len() > 1);
        let cyclic: Vec<usize> =
            cycles.flatten().chain(arcs.iter().filter(|(from, to)| from == to).map(|(table, _)| *table)).collect();
        for table in scope.reachable() {
            let (ledger, entry) = (name(table), scope.entry(table, &scope.alias(table, None), Birth::default()));
            statements.push(format!(
                "CREATE TEMP TABLE {ledger} AS SELECT {entry} FROM {} LIMIT 0",
                scope.filtered(table, None).0
            ));
            // An index pays where a ledger is visited on many days. SQLite also needs one to look a row up.
            let is_revisited = cyclic.contains(&table) || scope.follow == Follow::All;
            let indexes = [
                (scope.ledger_identity(table).join(", "), scope.engine() == Engine::Sqlite),
                ("born".to_owned(), false),
                ("owned".to_owned(), false),
            ];
            let needed = indexes.into_iter().enumerate().filter(|(_, (_, is_needed))| *is_needed || is_revisited);
            statements
                .extend(needed.map(|(at, (columns, _))| format!("CREATE INDEX {ledger}_{at} ON {ledger} ({columns})")));
        }
        for statement in statements {
            match self.connection.control(&statement).await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::Connection => return Err(error),
                Err(_) => {
                    return self.connection.control("ROLLBACK TO SAVEPOINT envelope_ledgers").await.map(|()| false);
                }
            }
        }
        self.connection.control("RELEASE SAVEPOINT envelope_ledgers").await.map(|()| true)
    }

    /// Enters the rows that meet `filter` and are new, and counts them. `known` is the number of those that are there.
    pub(super) async fn enter(
        &mut self,
        table: usize,
        condition: Option<&Condition>,
        filter: &str,
        birth: Birth,
        known: u64,
    ) -> Result<u64> {
        let (scope, ledger) = (&self.scope, name(table));
        let (alias, (from, condition)) = (scope.alias(table, condition), scope.filtered(table, condition));
        let same = |(part, own): (String, &String)| format!("{ledger}.{part} = {own}");
        let same: Vec<String> =
            scope.ledger_identity(table).into_iter().zip(&scope.identity(table, &alias)).map(same).collect();
        let is_new = if known == 0 {
            String::new()
        } else {
            format!(" AND NOT EXISTS (SELECT 1 FROM {ledger} WHERE {})", same.join(" AND "))
        };
        let entry = scope.entry(table, &alias, birth);
        let added = self
            .execute(format!("INSERT INTO {ledger} SELECT {entry} FROM {from} WHERE {condition} AND {filter}{is_new}"))
            .await?;
        self.analyze(table, added, known).await.map(|()| added)
    }

    /// PostgreSQL knows nothing of a temporary table until it is told to look.
    async fn analyze(&mut self, table: usize, changed: u64, known: u64) -> Result<()> {
        let has_grown = changed >= 100 || (known + changed).checked_ilog2() != known.checked_ilog2();
        match self.scope.engine() {
            Engine::Postgres if has_grown => self.connection.control(&format!("ANALYZE {}", name(table))).await,
            _ => Ok(()),
        }
    }

    /// The condition that a row is associated with one of those that `step` starts from.
    pub(super) fn is_reached(&self, step: Move, alias: &str) -> String {
        let (scope, association) = (&self.scope, &self.scope.associations[step.association]);
        let ends = [(association.child, &association.columns), (association.parent, &association.parent_columns)];
        let [(from, from_columns), (to, to_columns)] = if step.is_upward { ends } else { [ends[1], ends[0]] };
        let compared = |(&column, &target): (&usize, &usize)| {
            let [own, parent] = [(to, column), (association.parent, target)]
                .map(|(table, column)| &scope.table(table).columns[column].collation);
            let collation =
                (scope.engine() == Engine::Sqlite && own != parent).then(|| parent.as_deref().unwrap_or("BINARY"));
            scope.column(to, alias, column)
                + &collation.map(|name| format!(" COLLATE {}", Engine::Sqlite.quote(name))).unwrap_or_default()
        };
        let own: Vec<String> = to_columns.iter().zip(&association.parent_columns).map(compared).collect();
        let recorded: Vec<String> = from_columns.iter().map(|column| format!("c{column}")).collect();
        let day = if step.is_upward { "born" } else { "owned" };
        format!(
            "({}) IN (SELECT {} FROM {} WHERE {day} = {})",
            own.join(", "),
            recorded.join(", "),
            name(from),
            step.day - 1
        )
    }

    /// Marks as owned the entered rows that meet `filter` and are only parents so far, and counts them.
    pub(super) async fn adopt(
        &mut self,
        table: usize,
        condition: Option<&Condition>,
        filter: &str,
        day: u32,
        known: u64,
    ) -> Result<u64> {
        let (scope, (from, met)) = (&self.scope, self.scope.filtered(table, condition));
        let (parts, own) =
            (scope.ledger_identity(table).join(", "), scope.identity(table, &scope.alias(table, condition)).join(", "));
        let text = format!(
            "UPDATE {} SET owned = {day} WHERE owned = 0 AND ({parts}) IN (SELECT {own} FROM {from} WHERE {met} AND {filter})",
            name(table)
        );
        let adopted = self.execute(text).await?;
        self.analyze(table, adopted, known).await.map(|()| adopted)
    }

    pub(super) async fn read_ledger(&mut self, table: usize) -> Result<Known> {
        let (engine, identity) = (self.scope.engine(), self.scope.ledger_identity(table));
        let rows = self
            .query(format!("SELECT {}, born, owned FROM {}", self.scope.outputs(table, &identity), name(table)))
            .await?;
        let entry = |mut row: Vec<crate::Value>| {
            let key = take_key(engine, &mut row, identity.len());
            let day = |at: usize| row[at].as_ref().to_integer().unwrap_or_default() as u32;
            (key, Birth { day: day(0), owned: day(1) })
        };
        Ok(rows.into_iter().map(entry).collect())
    }
}
