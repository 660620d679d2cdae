//! The text of a query.

use super::comparison::among;
use super::scope::{Context, Operand, Scope};
use super::{Sql, Statement};
use crate::error::Result;
use crate::model::{LinkId, TableId};
use crate::query::{Condition, Select};
use crate::value::{Key, Rewrites, SqlType};

/// Restricts a query to the rows that belong to one of `keys`. Where the row's own columns cannot say to which, it adds cells.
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

    /// The types of the cells that repeat the key. Under a collation or a type of its own the row may spell it differently, so there
    /// are none of those, and one cell has the key's number instead.
    pub(crate) fn echo(self, context: Context<'a>, table: TableId) -> Option<Vec<SqlType>> {
        let (table, columns) = self.columns(context, table);
        let columns = columns.iter().map(|&column| &context.schema.tables[table].columns[column]);
        columns
            .map(|column| (!column.storage.inexact && column.storage.rewrites == Rewrites::None).then_some(column.ty))
            .collect()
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
        Ok(self.entities(table, columns, select, matching, excluded, false)?.0)
    }

    /// The same, followed by the values that the rows are ordered by. Returns the types of those too.
    pub(crate) fn page(
        self,
        table: TableId,
        columns: &[usize],
        select: &Select,
        excluded: &[Key],
    ) -> Result<(Statement, Vec<SqlType>)> {
        self.entities(table, columns, select, None, excluded, true)
    }

    fn entities(
        self,
        table: TableId,
        columns: &[usize],
        select: &Select,
        matching: Option<Matching<'_>>,
        excluded: &[Key],
        marked: bool,
    ) -> Result<(Statement, Vec<SqlType>)> {
        let (mut scope, described) = (Scope::new(self, table.entity(), "t".to_owned()), &self.schema.tables[table]);
        let (filter, levels) = (scope.filter(select, excluded)?, scope.levels(select)?);
        let (mut sql, marks) = (scope.sql(), if marked { levels.as_slice() } else { &[] });
        let recurses = matches!(select.filter, Condition::Ancestry(..));
        sql.push("SELECT ").push(if recurses { self.engine.spec().unbounded_recursion } else { "" });
        sql.outputs("t", described, columns);
        let types: Vec<SqlType> = marks.iter().map(|level| level.write_mark(sql.push(", "))).collect();
        match matching {
            Some(matching) => scope.matched_source(&mut sql, matching, filter),
            None => scope.filtered_source(&mut sql, filter),
        }
        sql.order_by(&levels).paging(select).lock(select.lock.filter(|_| select.candidates.is_none()));
        Ok((sql.finish(Some(described)), types))
    }

    /// Reads the outputs of a projection. Returns the types of each one's cells too.
    pub(crate) fn project(self, select: &Select, excluded: &[Key]) -> Result<(Statement, Vec<Vec<SqlType>>)> {
        let mut scope = Scope::new(self, self.mapping.entity_of(select.entity)?, "t".to_owned());
        let (mut sql, outputs) = scope.projection(select, excluded, Purpose::Read)?;
        let types = outputs.iter().map(|operands| operands.iter().map(|operand| operand.ty).collect()).collect();
        Ok((
            sql.lock(select.lock.filter(|_| select.candidates.is_none()))
                .finish(Some(&self.schema.tables[scope.entity.table()])),
            types,
        ))
    }

    pub(crate) fn count(self, select: &Select, excluded: &[Key]) -> Result<Statement> {
        let mut scope = Scope::new(self, self.mapping.entity_of(select.entity)?, "t".to_owned());
        let mut sql = scope.sql();
        if select.is_paged() || !select.outputs.is_empty() {
            sql.push("SELECT count(*) FROM (")
                .absorb(scope.projection(select, excluded, Purpose::Read)?.0)
                .push(") AS page");
        } else {
            let filter = scope.filter(select, excluded)?;
            scope.filtered_source(sql.push("SELECT count(*)"), filter);
        }
        Ok(sql.finish(Some(&self.schema.tables[scope.entity.table()])))
    }
}

/// What the outputs of a projection are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Compare,
    /// To be the list of an `IN`, where a NULL would make `NOT IN` false for everything.
    List,
}

impl Scope<'_> {
    pub(super) fn filter(&mut self, select: &Select, excluded: &[Key]) -> Result<Vec<Sql>> {
        let is_queried = self.context.mapping.entity_of(select.entity).is_ok_and(|entity| entity == self.entity);
        let mut parts = Vec::from_iter(self.of_class(&self.alias, self.entity, select.entity).filter(|_| is_queried));
        self.locked = select
            .candidates
            .as_deref()
            .map(|keys| self.context.source(self.entity.table(), Some((keys, select.lock))));
        parts.extend(self.default_condition()?);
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
        if let Some(cursor) = &select.after {
            let levels = self.levels(select)?;
            parts.push(self.after(&levels, cursor)?);
        }
        Ok(parts)
    }

    /// A SELECT of the outputs, or of the key if there are none. Returns the columns of each output too.
    pub(super) fn projection(
        &mut self,
        select: &Select,
        excluded: &[Key],
        purpose: Purpose,
    ) -> Result<(Sql, Vec<Vec<Operand>>)> {
        let mut outputs: Vec<Vec<Operand>> =
            select.outputs.iter().map(|output| Ok(self.resolve(output)?.operands)).collect::<Result<_>>()?;
        outputs.extend(outputs.is_empty().then(|| self.key(&self.alias, self.entity).operands));
        if select.distinct || !select.groups.is_empty() {
            outputs =
                outputs.into_iter().map(|operands| operands.into_iter().map(Operand::unified).collect()).collect();
        }
        let (mut filter, levels, mut groups) = (self.filter(select, excluded)?, self.levels(select)?, self.sql());
        let mut grouped = Vec::new();
        for group in &select.groups {
            grouped.extend(self.resolve(group)?.operands.into_iter().map(Operand::unified));
        }
        for (index, operand) in grouped.iter().enumerate() {
            // A parameter in the expression would make it differ from the output, so it goes by its position.
            let position = outputs
                .iter()
                .flatten()
                .position(|output| output.sql.same_text(&operand.sql))
                .filter(|_| operand.sql.has_parameters());
            groups.push(if index == 0 { " GROUP BY " } else { ", " });
            match position {
                Some(position) => groups.push(&(position + 1).to_string()),
                None => groups.append(&operand.sql),
            };
        }
        if !select.having.is_true() {
            self.condition(groups.push(" HAVING "), &select.having)?;
        }

        let mut sql = self.sql();
        sql.push(if select.distinct { "SELECT DISTINCT " } else { "SELECT " });
        for (index, operand) in outputs.iter().flatten().enumerate() {
            match purpose {
                Purpose::Read => sql.separate(index, ", ").append(&operand.sql).readable(&operand.storage),
                _ => sql.separate(index, ", ").absorb(operand.comparable()),
            };
            sql.push(&format!(" AS o{index}"));
            if purpose == Purpose::List && operand.nullable && !select.is_aggregate() {
                filter.push(self.sql().append(&operand.sql).push(" IS NOT NULL").clone());
            }
        }
        self.filtered_source(&mut sql, filter);
        sql.absorb(groups).order_by(&levels).paging(select);
        Ok((sql, outputs))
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
        let (table, columns) = via.columns(context, self.entity.table());
        let alias = if matches!(via, Via::Link(..)) { "l" } else { self.alias.as_str() };
        let (described, rows) = (&schema.tables[table], keys.iter().map(Key::values).collect());
        let mut source = if table == self.entity.table() { self.relation() } else { context.source(table, None) };
        source.push(" AS ").push(alias);
        if via.echo(context, self.entity.table()).is_some() {
            if table != self.entity.table() {
                sql.push(", ").outputs(alias, described, columns);
            }
            sql.push(" FROM ").absorb(source);
            let mut condition = self.sql();
            among(&mut condition, &self.columns(alias, table, columns), rows);
            filter.insert(0, condition);
        } else {
            sql.push(", v.n FROM ").join_list((described, source), alias, columns, rows);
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
