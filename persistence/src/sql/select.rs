//! The text of a query.

use super::condition::among;
use super::scope::{Context, Operand, Scope};
use super::{Engine, Sql, Statement};
use crate::error::Result;
use crate::model::{LinkId, TableId};
use crate::query::Select;
use crate::value::{Key, SqlType};

/// Restricts a query to the rows that belong to one of `keys`, and adds cells that say to which.
#[derive(Clone, Copy)]
pub(crate) struct Matching<'a> {
    pub(crate) via: Via<'a>,
    pub(crate) keys: &'a [Key],
}

#[derive(Clone, Copy)]
pub(crate) enum Via<'a> {
    /// These columns of the row hold the key.
    Columns(&'a [usize]),
    /// The row is linked to the entity with the key, which is on this side of the link table.
    Link(LinkId, usize),
}

impl<'a> Via<'a> {
    fn columns(self, context: Context<'a>, table: TableId) -> (TableId, &'a [usize]) {
        match self {
            Self::Columns(columns) => (table, columns),
            Self::Link(link, side) => {
                let link = &context.mapping.links[link];
                (link.table, &context.schema.foreign_keys[link.foreign_keys[side]].columns)
            }
        }
    }

    /// The types of the added cells, which repeat the key. Under a collation the row may spell it differently, so there
    /// are none of those, and one cell has the key's number instead.
    pub(crate) fn echo(self, context: Context<'a>, table: TableId) -> Option<Vec<SqlType>> {
        let (table, columns) = self.columns(context, table);
        let columns = columns.iter().map(|&column| &context.schema.tables[table].columns[column]);
        columns.map(|column| (!column.storage.inexact).then_some(column.ty)).collect()
    }
}

impl Context<'_> {
    /// Reads `columns` of the rows of `table` that `select` finds, apart from those with the `excluded` keys.
    pub(crate) fn select(
        self,
        table: TableId,
        columns: &[usize],
        select: &Select,
        matching: Option<Matching<'_>>,
        excluded: &[Key],
    ) -> Result<Statement> {
        let (mut scope, described) = (Scope::new(self, table, "t".to_owned()), &self.schema.tables[table]);
        let (filter, order) = (scope.filter(select, excluded)?, scope.order(select)?);
        let mut sql = scope.sql();
        sql.push("SELECT ").outputs("t", described, columns);
        match matching {
            Some(matching) => scope.matched_source(&mut sql, matching, filter),
            None => scope.filtered_source(&mut sql, filter),
        }
        sql.absorb(order);
        paging(&mut sql, select);
        Ok(sql.finish(Some(described)))
    }

    pub(crate) fn count(self, select: &Select, excluded: &[Key]) -> Result<Statement> {
        let mut scope = Scope::new(self, self.mapping.entity_of(select.entity)?, "t".to_owned());
        let (filter, mut sql) = (scope.filter(select, excluded)?, scope.sql());
        if select.is_paged() {
            scope.filtered_source(sql.push("SELECT count(*) FROM (SELECT 1 AS one"), filter);
            paging(&mut sql, select);
            sql.push(") AS page");
        } else {
            scope.filtered_source(sql.push("SELECT count(*)"), filter);
        }
        Ok(sql.finish(Some(&self.schema.tables[scope.entity])))
    }
}

impl Scope<'_> {
    pub(super) fn filter(&mut self, select: &Select, excluded: &[Key]) -> Result<Vec<Sql>> {
        let mut parts = Vec::new();
        if !select.filter.is_true() {
            let mut sql = self.sql();
            self.condition(&mut sql, &select.filter)?;
            parts.push(sql);
        }
        if !excluded.is_empty() {
            let mut sql = self.sql();
            among(
                sql.push("NOT ("),
                &self.key(&self.alias, self.entity).operands,
                excluded.iter().map(Key::values).collect(),
            );
            sql.push(")");
            parts.push(sql);
        }
        Ok(parts)
    }

    /// A page is ordered by the key last, so that no row is on two pages or on none.
    fn order(&mut self, select: &Select) -> Result<Sql> {
        let mut levels: Vec<(Operand, bool)> = Vec::new();
        for sort in &select.order {
            levels.extend(self.resolve(&sort.by)?.operands.into_iter().map(|operand| (operand, sort.descending)));
        }
        if select.is_paged() {
            let descending = levels.last().is_some_and(|(_, descending)| *descending);
            let key = self.key(&self.alias, self.entity).operands.into_iter();
            let missing: Vec<Operand> =
                key.filter(|part| levels.iter().all(|(level, _)| !level.sql.same_text(&part.sql))).collect();
            levels.extend(missing.into_iter().map(|part| (part, descending)));
        }
        let mut sql = self.sql();
        for (index, (operand, descending)) in levels.iter().enumerate() {
            sql.push(if index == 0 { " ORDER BY " } else { ", " }).absorb(operand.comparable()).push(if *descending {
                " DESC"
            } else {
                ""
            });
            if operand.nullable && sql.engine == Engine::Postgres {
                sql.push(if *descending { " NULLS LAST" } else { " NULLS FIRST" });
            }
        }
        Ok(sql)
    }

    pub(super) fn filtered_source(&self, sql: &mut Sql, filter: Vec<Sql>) {
        self.source(sql.push(" FROM "));
        self.joins_and_filter(sql, filter);
    }

    fn joins_and_filter(&self, sql: &mut Sql, filter: Vec<Sql>) {
        sql.append(&self.joins);
        for (index, part) in filter.into_iter().enumerate() {
            sql.push(if index == 0 { " WHERE " } else { " AND " }).absorb(part);
        }
    }

    fn matched_source(&self, sql: &mut Sql, Matching { via, keys }: Matching<'_>, mut filter: Vec<Sql>) {
        let (context, schema) = (self.context, self.context.schema);
        let (table, columns) = via.columns(context, self.entity);
        let alias = if matches!(via, Via::Link(..)) { "l" } else { self.alias.as_str() };
        let (described, rows) = (&schema.tables[table], keys.iter().map(Key::values).collect());
        if via.echo(context, self.entity).is_some() {
            sql.push(", ").outputs(alias, described, columns).push(" FROM ").table(described).push(" AS ").push(alias);
            let mut condition = self.sql();
            among(&mut condition, &self.columns(alias, table, columns), rows);
            filter.insert(0, condition);
        } else {
            sql.push(", v.n FROM ").join_list(described, alias, columns, rows);
        }
        if let Via::Link(link, side) = via {
            self.source(sql.push(" JOIN "));
            self.references(
                sql.push(" ON "),
                &schema.foreign_keys[context.mapping.links[link].foreign_keys[1 - side]],
                alias,
                &self.alias,
            );
        }
        self.joins_and_filter(sql, filter);
    }
}

/// SQLite and MySQL take no OFFSET without a LIMIT.
fn paging(sql: &mut Sql, select: &Select) {
    if select.is_paged() {
        sql.push(" LIMIT ").number(select.limit.unwrap_or(u64::MAX));
    }
    if select.offset > 0 {
        sql.push(" OFFSET ").number(select.offset);
    }
}
