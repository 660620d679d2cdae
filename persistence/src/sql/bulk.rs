//! The text of updates and deletes of all rows that a query finds.

use super::scope::{Context, Scope};
use super::select::Purpose;
use super::spelling::StoredSpelling;
use super::{Sql, Statement};
use crate::error::{Error, Result};
use crate::model::{PRIMARY, Path, Role};
use crate::query::{Node, Select};

impl Context<'_> {
    /// Also raises the version.
    pub(crate) fn update_all(self, select: &Select, assignments: &[(Path, Node)]) -> Result<Statement> {
        let entity = self.mapping.entity_of(select.entity)?;
        let (table, mut scope) = (&self.schema.tables[entity.table()], Scope::new(self, entity, "t".to_owned()));
        let (mut sql, mut written) = (scope.sql(), 0..);
        sql.push("UPDATE ").table(table).push(" AS t SET ");
        for (path, value) in assignments {
            for (column, value) in scope.assignment(*path, value)? {
                sql.separate(written.next().unwrap_or_default(), ", ")
                    .column("", table, column)
                    .push(" = ")
                    .absorb(value);
            }
        }
        scope.check_assignments(written.start)?;
        if let Some(version) = table.version {
            sql.push(", ").column("", table, version).push(" = ").next_version("t", table, version);
        }
        scope.targets(&mut sql, select)?;
        Ok(sql.finish(Some(table)))
    }

    /// For a table with parts: reads the columns `known` of each row, then its new values. Returns their columns too.
    pub(crate) fn assigned(
        self,
        select: &Select,
        known: &[usize],
        assignments: &[(Path, Node)],
    ) -> Result<(Statement, Vec<usize>)> {
        let entity = self.mapping.entity_of(select.entity)?;
        let (table, mut scope) = (&self.schema.tables[entity.table()], Scope::new(self, entity, "t".to_owned()));
        let (mut sql, mut columns) = (scope.sql(), Vec::new());
        sql.push("SELECT ").outputs("t", table, known);
        for (path, value) in assignments {
            for (column, value) in scope.assignment(*path, value)? {
                sql.push(", (").absorb(value).push(")").readable(&table.columns[column].storage);
                columns.push(column);
            }
        }
        scope.check_assignments(columns.len())?;
        let filter = scope.filter(select, &[])?;
        scope.filtered_source(&mut sql, filter);
        Ok((sql.finish(Some(table)), columns))
    }

    pub(crate) fn delete_all(self, select: &Select) -> Result<Statement> {
        let entity = self.mapping.entity_of(select.entity)?;
        let (table, mut scope) = (&self.schema.tables[entity.table()], Scope::new(self, entity, "t".to_owned()));
        let mut sql = scope.sql();
        sql.push(if self.engine.is_mysql() { "DELETE t FROM " } else { "DELETE FROM " }).table(table).push(" AS t");
        scope.targets(&mut sql, select)?;
        Ok(sql.finish(Some(table)))
    }
}

impl Scope<'_> {
    fn check_assignments(&self, count: usize) -> Result<()> {
        let message = "`update_all` needs a `set`, whose value uses only the entity's own attributes.";
        if self.joins.is_empty() && count > 0 { Ok(()) } else { Err(Error::invalid_operation(message)) }
    }

    /// The columns of an attribute, each with its new value.
    fn assignment(&mut self, path: Path, value: &Node) -> Result<Vec<(usize, Sql)>> {
        let (mapping, table) = (self.context.mapping, &self.context.schema.tables[self.entity.table()]);
        let (map, member) = (&mapping.entities[self.entity], mapping.entities[self.entity].member(path)?);
        let columns = member.leaves.clone().next().map(|leaf| mapping.columns(&map.leaves[leaf])).unwrap_or_default();
        let fixed = |&column: &usize| {
            table.primary_key().contains(&column) || table.version == Some(column) || table.columns[column].read_only
        };
        let by_other_key = matches!(member.role, Role::Reference(id) if mapping.schema.foreign_keys[id].key != PRIMARY);
        if columns.is_empty() || columns.iter().any(fixed) || by_other_key {
            let (entity, name) = (map.name(), member.descriptor.name);
            return Err(Error::invalid_operation(format!(
                "`update_all` cannot set `{entity}.{name}`. Load the entities and edit them instead."
            )));
        }
        if !value.is_given() {
            return Ok(columns
                .iter()
                .copied()
                .zip(self.resolve(value)?.operands.into_iter().map(|operand| operand.sql))
                .collect());
        }
        let values = self.values(value, mapping.target(&member.role))?;
        let values = values
            .ok_or_else(|| Error::invalid_operation("`update_all` cannot refer to an entity that was removed."))?;
        let bind = |(&column, value): (&usize, crate::value::Value)| {
            let described = &table.columns[column];
            let value = std::borrow::Cow::Owned(described.round(&value)?.unwrap_or(value));
            let value = described.fit(value)?.into_owned();
            Ok(self.sql().value(value, &described.storage).clone())
        };
        let given = columns.iter().zip(values.into_iter().chain(std::iter::repeat_with(Default::default)));
        let given: Vec<Sql> = given.map(bind).collect::<Result<_>>()?;
        let spelled = |(at, &column): (usize, &usize)| {
            let mut sql = self.sql();
            let mut give = |sql: &mut Sql, at: usize| _ = sql.append(&given[at]);
            match StoredSpelling::of_target(sql.engine, self.context.schema, table, columns, at) {
                Some(stored) => stored.or_given(&mut sql, at, &mut give),
                None => give(&mut sql, at),
            }
            (column, sql)
        };
        Ok(columns.iter().enumerate().map(spelled).collect())
    }

    /// The WHERE clause. Joins and paging go into a subquery, wrapped twice because MySQL cannot read the table that it
    /// writes directly.
    fn targets(&mut self, sql: &mut Sql, select: &Select) -> Result<()> {
        let filter = self.filter(select, &[])?;
        if self.joins.is_empty()
            && !select.is_paged()
            && !(sql.engine.is_mysql() && filter.iter().any(Sql::has_subquery))
        {
            filter
                .into_iter()
                .enumerate()
                .for_each(|(index, part)| _ = sql.push(if index == 0 { " WHERE " } else { " AND " }).absorb(part));
            return Ok(());
        }
        let table = &self.context.schema.tables[self.entity.table()];
        let keys = Scope::new(self.context, self.entity, "t".to_owned()).projection(select, &[], Purpose::Compare)?.0;
        sql.push(" WHERE (")
            .columns("t", table, table.primary_key())
            .push(") IN (SELECT * FROM (")
            .absorb(keys)
            .push(") AS found)");
        Ok(())
    }
}
