//! What a query reads an entity from: its table, or a subquery that makes one table of its parts.
//!
//! That subquery has a branch for each table of a table-per-class hierarchy, and otherwise just one. A branch joins the
//! tables of subclasses and the secondary tables.

use super::scope::{Context, Scope};
use super::{Engine, Sql};
use crate::model::{Descriptor, EntityId, EntityMap, Part, Spread, TableId};
use crate::query::Lock;
use crate::value::{Key, Value};

/// The only rows to read, and the lock to take on them in each part.
type Candidates<'k> = Option<(&'k [Key], Option<Lock>)>;

struct Branch<'a> {
    context: Context<'a>,
    map: &'a EntityMap,
    spread: &'a Spread,
    /// The principal part, then those that are joined to it, each with its number.
    parts: Vec<(usize, &'a Part)>,
}

impl Context<'_> {
    pub(super) fn source(self, table: TableId, candidates: Candidates<'_>) -> Sql {
        let mut sql = Sql::new(self.engine);
        let Some((map, spread)) =
            self.mapping.entities.get(table.entity()).and_then(|map| Some((map, map.spread.as_ref()?)))
        else {
            sql.table(&self.schema.tables[table]);
            return sql;
        };
        let (principals, others): (Vec<_>, Vec<_>) =
            spread.parts.iter().enumerate().partition(|(_, part)| self.stored.tables[part.table].principal);
        sql.push("(");
        for (index, principal) in principals.into_iter().enumerate() {
            let joined = others.iter().copied().filter(|(_, part)| !principal.1.exact || part.holds(principal.1.class));
            let branch =
                Branch { context: self, map, spread, parts: std::iter::once(principal).chain(joined).collect() };
            sql.separate(index, " UNION ALL ").push("SELECT ");
            for (column, described) in self.schema.tables[table].columns.iter().enumerate() {
                branch.column(sql.separate(column, ", "), column);
                sql.push(" AS ").name(&described.name);
            }
            branch.tables(sql.push(" FROM "), candidates);
        }
        sql.push(")");
        sql
    }
}

impl Branch<'_> {
    fn key(&self, sql: &mut Sql, (number, part): (usize, &Part), position: usize) {
        let table = &self.context.stored.tables[part.table];
        sql.column(&format!("p{number}"), table, table.primary_key()[position]);
    }

    fn column(&self, sql: &mut Sql, column: usize) {
        let stored = &self.context.stored.tables;
        let held =
            self.parts.iter().find_map(|&(number, part)| Some((number, &stored[part.table], part.position(column)?)));
        let discriminates = self.map.discriminator.as_ref().is_some_and(|discriminator| discriminator.column == column);
        match held {
            _ if column == self.spread.missing => self.missing(sql),
            Some((number, table, at)) if !discriminates || !self.map.omits_discriminator(self.context.stored) => {
                sql.column(&format!("p{number}"), table, at);
            }
            _ if discriminates => self.class(sql),
            _ => {
                // A NULL that has the column's type, which a plain one in the first branches would not.
                let elsewhere =
                    self.spread.parts.iter().find_map(|part| Some((&stored[part.table], part.position(column)?)));
                match elsewhere.filter(|_| !sql.engine.is_mysql()) {
                    Some((table, at)) => {
                        sql.push("(SELECT ").column("", table, at).push(" FROM ").table(table).push(" WHERE 1 = 0)")
                    }
                    None => sql.push("NULL"),
                };
            }
        }
    }

    fn value(&self, sql: &mut Sql, class: &Descriptor) {
        match self.map.discriminator.as_ref().and_then(|discriminator| discriminator.value_of(class)) {
            Some(Value::Int(number)) => sql.push(&number.to_string()),
            Some(value) => sql.literal(value.clone()),
            None => sql.push("NULL"),
        };
    }

    /// Where no column stores the class, it is the deepest one whose table has the row.
    fn class(&self, sql: &mut Sql) {
        let [(_, principal), joined @ ..] = self.parts.as_slice() else { return };
        let mut subclasses =
            joined.iter().rev().filter(|(_, part)| !principal.exact && part.class != principal.class).peekable();
        if subclasses.peek().is_none() {
            return self.value(sql, principal.class);
        }
        sql.push("CASE");
        for &part in subclasses {
            self.key(sql.push(" WHEN "), part, 0);
            self.value(sql.push(" IS NOT NULL THEN "), part.1.class);
        }
        self.value(sql.push(" ELSE "), principal.class);
        sql.push(" END");
    }

    fn missing(&self, sql: &mut Sql) {
        sql.push("CASE WHEN 1 = 0 THEN 0");
        for &(number, part) in &self.parts[1..] {
            self.key(sql.push(" WHEN "), (number, part), 0);
            sql.push(" IS NULL");
            if let Some(discriminator) = self.map.discriminator.as_ref().filter(|_| !self.parts[0].1.exact) {
                self.column(sql.push(" AND "), discriminator.column);
                sql.push(" IN (NULL");
                let classes = discriminator.values.iter().filter(|(class, _)| part.holds(class));
                classes.for_each(|(class, _)| self.value(sql.push(", "), class));
                sql.push(")");
            }
            sql.push(&format!(" THEN {number}"));
        }
        sql.push(" END");
    }

    fn tables(&self, sql: &mut Sql, candidates: Candidates<'_>) {
        for (index, &(number, part)) in self.parts.iter().enumerate() {
            let table = &self.context.stored.tables[part.table];
            sql.separate(index, " LEFT JOIN ");
            if let Some((keys, lock)) = candidates {
                // MySQL would rather scan a small table, and so lock all of it.
                let alias = if sql.engine.is_mysql() { " AS t FORCE INDEX (PRIMARY)" } else { " AS t" };
                let (source, rows) =
                    (Sql::new(sql.engine).table(table).push(alias).clone(), keys.iter().map(Key::values).collect());
                sql.push("(SELECT t.* FROM ").join_list((table, source), "t", table.primary_key(), rows);
                // MySQL keeps the lock of a subquery only if it does not merge that into the query around it.
                sql.push(if sql.engine == Engine::Postgres { "" } else { " LIMIT 9223372036854775807" })
                    .lock(lock)
                    .push(")");
            } else {
                sql.table(table);
            }
            sql.push(&format!(" AS p{number}"));
            for position in (0..table.primary_key().len()).filter(|_| index > 0) {
                self.key(sql.push(if position == 0 { " ON " } else { " AND " }), (number, part), position);
                self.key(sql.push(" = "), self.parts[0], position);
            }
        }
    }
}

impl Scope<'_> {
    /// The condition that the row `alias` is of `class`, unless every row is.
    pub(super) fn of_class(&self, alias: &str, entity: EntityId, class: &Descriptor) -> Option<Sql> {
        let map = self.context.mapping.entities.get(entity).filter(|map| !map.descriptor.is_a(class))?;
        let (discriminator, mut sql) = (map.discriminator.as_ref()?, self.sql());
        let (table, values) = (&self.context.schema.tables[entity.table()], discriminator.values_below(class));
        if values.is_empty() {
            return Some(sql.push("FALSE").clone());
        }
        sql.column(alias, table, discriminator.column).push(" IN (");
        for (index, value) in values.into_iter().enumerate() {
            // With numbers in the text, the engines leave out the branches of other classes while they plan.
            match (value, &table.columns[discriminator.column].storage) {
                (Value::Int(number), storage) if storage.ty.is_integer() => {
                    sql.separate(index, ", ").push(&number.to_string())
                }
                (value, storage) => sql.separate(index, ", ").value(value, storage),
            };
        }
        Some(sql.push(")").clone())
    }
}
