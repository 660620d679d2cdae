//! Resolves the paths of a query to columns, joining the tables that they pass through.

use super::{Engine, Sql};
use crate::error::{Error, Result};
use crate::model::{
    Content, EntityId, ForeignKey, ForeignKeyId, Mapping, Member, PRIMARY, Path, RawRef, Role, Schema, TableId,
};
use crate::query::{Bindings, Defaults, Node};
use crate::value::{Key, SqlType, Storage, Value};

/// What the text of a query depends on, besides the query.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) engine: Engine,
    pub(crate) mapping: &'a Mapping,
    /// The mapping's schema, with each column as the database has it.
    pub(crate) schema: &'a Schema,
    pub(crate) stored: &'a Schema,
    pub(crate) bindings: &'a Bindings,
    pub(crate) defaults: &'a Defaults,
    /// The primary key of a reference's target, or `None` if it has none yet.
    pub(crate) key_of: &'a (dyn Fn(&RawRef, EntityId) -> Result<Option<Key>> + Sync),
}

/// One table of a FROM clause, and those that are joined to it.
pub(super) struct Scope<'a> {
    pub(super) context: Context<'a>,
    pub(super) entity: EntityId,
    pub(super) alias: String,
    /// The alias that each join starts from, its foreign key, whether it runs backwards and whether under default filters,
    /// and its own alias.
    joined: Vec<(String, ForeignKeyId, [bool; 2], String)>,
    pub(super) joins: Sql,
    subqueries: usize,
    /// What stands for its table, if that is locked part by part.
    pub(super) locked: Option<Sql>,
    /// MySQL's zero date has to be a real NULL here, as in a negation or an aggregate. Elsewhere that would cost an index.
    pub(super) nulls_zero_dates: bool,
}

/// One column, or one computed value.
#[derive(Clone)]
pub(super) struct Operand {
    pub(super) sql: Sql,
    pub(super) storage: Storage,
    /// The type of the field.
    pub(super) ty: SqlType,
    pub(super) nullable: bool,
}

/// The columns of a term, and the entity whose key they are, if any.
pub(super) struct Resolved {
    pub(super) operands: Vec<Operand>,
    pub(super) entity: Option<EntityId>,
}

impl<'a> Scope<'a> {
    pub(super) fn new(context: Context<'a>, entity: EntityId, alias: String) -> Self {
        Self {
            context,
            entity,
            alias,
            joined: Vec::new(),
            joins: Sql::new(context.engine),
            subqueries: 0,
            locked: None,
            nulls_zero_dates: false,
        }
    }

    pub(super) fn sql(&self) -> Sql {
        Sql::new(self.context.engine)
    }

    /// The scope of a subquery, whose aliases differ from all around it.
    pub(super) fn nested(&mut self, entity: EntityId) -> Self {
        self.subqueries += 1;
        Self::new(self.context, entity, format!("{}s{}", self.alias, self.subqueries))
    }

    pub(super) fn source(&self, sql: &mut Sql) {
        sql.absorb(self.relation()).push(" AS ").push(&self.alias);
    }

    pub(super) fn relation(&self) -> Sql {
        self.locked.clone().unwrap_or_else(|| self.context.source(self.entity.table(), None))
    }

    pub(super) fn columns(&self, alias: &str, table: TableId, columns: &[usize]) -> Vec<Operand> {
        let table = &self.context.schema.tables[table];
        let operand = |&column: &usize| {
            let (described, mut sql) = (&table.columns[column], self.sql());
            sql.column(alias, table, column);
            let nullable = described.nullable || alias != self.alias;
            let operand = Operand { sql, storage: described.storage.clone(), ty: described.ty, nullable };
            if self.nulls_zero_dates && operand.may_be_zero_date() {
                // `NULLIF` would give text.
                let mut sql = self.sql();
                sql.push("IF(").append(&operand.sql).push(" = 0, NULL, ").append(&operand.sql).push(")");
                return Operand { sql, ..operand };
            }
            operand
        };
        columns.iter().map(operand).collect()
    }

    pub(super) fn key(&self, alias: &str, entity: EntityId) -> Resolved {
        Resolved {
            operands: self.columns(alias, entity.table(), self.context.schema.tables[entity.table()].primary_key()),
            entity: Some(entity),
        }
    }

    /// The condition that the row `child` references the row `parent`.
    pub(super) fn references(&self, sql: &mut Sql, foreign_key: &ForeignKey, child: &str, parent: &str) {
        let schema = self.context.schema;
        let targets = self.columns(parent, foreign_key.target, schema.target_columns(foreign_key));
        let references = self.columns(child, foreign_key.table, &foreign_key.columns);
        for (index, (target, reference)) in targets.into_iter().zip(references).enumerate() {
            let [target, reference] = target.in_common_with(&reference).unwrap_or([target.sql, reference.sql]);
            sql.separate(index, " AND ").absorb(target).push(" = ").absorb(reference);
        }
    }

    /// What the default filters ask of this scope's own rows. Those of other entities do not apply inside them.
    pub(super) fn default_condition(&mut self) -> Result<Option<Sql>> {
        let (defaults, mut sql) = (self.context.defaults, self.sql());
        let Some(map) = self.context.mapping.entities.get(self.entity).filter(|map| defaults.apply_to(map)) else {
            return Ok(None);
        };
        self.context.defaults = Defaults::NONE;
        let written = self.condition(sql.push("("), &defaults.condition(map));
        self.context.defaults = defaults;
        sql.push(")");
        written.map(|()| Some(sql))
    }

    /// The same for a joined row. It takes a subquery, because a filter may need joins of its own.
    fn joined_condition(&mut self, sql: &mut Sql, alias: &str, entity: EntityId) -> Result<()> {
        let mut inner = self.nested(entity);
        if let Some(condition) = inner.default_condition()? {
            inner.source(sql.push(" AND EXISTS (SELECT 1 FROM "));
            sql.append(&inner.joins).push(" WHERE ").absorb(condition);
            let table = &self.context.schema.tables[entity.table()];
            for &column in table.primary_key() {
                sql.push(" AND ").column(&inner.alias, table, column).push(" = ").column(alias, table, column);
            }
            sql.push(")");
        }
        Ok(())
    }

    fn join(&mut self, from: &str, id: ForeignKeyId, member: &Member) -> Result<(String, EntityId)> {
        let backwards = matches!(member.role, Role::Inverse { .. });
        let foreign_key = &self.context.schema.foreign_keys[id];
        let entity = if backwards { foreign_key.table } else { foreign_key.target };
        let way = [backwards, self.context.defaults.apply_to(&self.context.mapping.entities[entity.entity()])];
        if let Some((.., alias)) = self.joined.iter().find(|join| (join.0.as_str(), join.1, join.2) == (from, id, way))
        {
            return Ok((alias.clone(), entity.entity()));
        }
        let (alias, mut sql) = (format!("{}j{}", self.alias, self.joined.len() + 1), self.sql());
        sql.push(" LEFT JOIN ").absorb(self.context.source(entity, None)).push(" AS ").push(&alias).push(" ON ");
        let (child, parent) = if backwards { (alias.as_str(), from) } else { (from, alias.as_str()) };
        self.references(&mut sql, foreign_key, child, parent);
        if let Some(condition) = member.target.and_then(|class| self.of_class(&alias, entity.entity(), class)) {
            sql.push(" AND ").absorb(condition);
        }
        if way[1] {
            self.joined_condition(&mut sql, &alias, entity.entity())?;
        }
        self.joins.absorb(sql);
        self.joined.push((from.to_owned(), id, way, alias.clone()));
        Ok((alias, entity.entity()))
    }

    /// The attribute at the end of a path, with the entity that holds it and that entity's alias.
    pub(super) fn follow(&mut self, path: Path) -> Result<(&'a Member, EntityId, String)> {
        let (mut entity, mut alias, mut steps) = (self.entity, self.alias.clone(), path.steps());
        loop {
            let found = Member::descend(&self.context.mapping.entities[entity].attributes, steps);
            let (member, rest) =
                found.ok_or_else(|| Error::invalid_operation("A path can have at most 15 attributes."))?;
            (alias, entity) = match member.role {
                Role::Reference(id) if !rest.is_empty() => self.join(&alias, id, member)?,
                Role::Inverse { foreign_key, many: false } if !rest.is_empty() => {
                    self.join(&alias, foreign_key, member)?
                }
                _ if !rest.is_empty() => {
                    let name = member.descriptor.name;
                    return Err(Error::invalid_operation(format!(
                        "A query cannot follow a path through the collection `{name}`. Use `any`."
                    )));
                }
                _ => return Ok((member, entity, alias)),
            };
            steps = rest;
        }
    }

    /// The columns of a term. Those of a reference are the primary key of its target.
    pub(super) fn resolve(&mut self, node: &Node) -> Result<Resolved> {
        let Node::Path(path) = node else { return self.compute(node) };
        let (member, entity, alias) = self.follow(*path)?;
        let (mapping, schema) = (self.context.mapping, self.context.schema);
        let (alias, target) = match member.role {
            Role::Reference(id) if schema.foreign_keys[id].key == PRIMARY => {
                let foreign_key = &schema.foreign_keys[id];
                return Ok(Resolved {
                    operands: self.columns(&alias, entity.table(), &foreign_key.columns),
                    entity: Some(foreign_key.target.entity()),
                });
            }
            Role::Reference(id) => self.join(&alias, id, member)?,
            Role::Inverse { foreign_key, .. } => self.join(&alias, foreign_key, member)?,
            _ => {
                let leaves = mapping.entities[entity].leaves[member.leaves.clone()].iter();
                let columns: Vec<usize> = leaves
                    .filter_map(|leaf| if let Content::Column(column) = leaf.content { Some(column) } else { None })
                    .collect();
                return Ok(Resolved { operands: self.columns(&alias, entity.table(), &columns), entity: None });
            }
        };
        Ok(self.key(&alias, target))
    }

    pub(super) fn bound(&self, name: &str) -> Result<&'a [Node]> {
        let nodes = self.context.bindings.get(name).map(Vec::as_slice);
        nodes.ok_or_else(|| {
            Error::invalid_operation(format!("The parameter `{name}` has no value. Give it one with `bind`."))
        })
    }

    /// The values of a term that is not computed by the database. `None` for an entity that has no row yet.
    pub(super) fn values(&self, node: &Node, entity: Option<EntityId>) -> Result<Option<Vec<Value>>> {
        Ok(match (node, entity) {
            (Node::Values(values), _) => Some(values.clone()),
            (Node::Parameter(name), _) => match self.bound(name)? {
                [only] if !matches!(only, Node::Parameter(_)) => self.values(only, entity)?,
                _ => return Err(Error::invalid_operation(format!("The parameter `{name}` takes one value here."))),
            },
            (Node::Entity(reference), Some(entity)) => {
                (self.context.key_of)(reference, entity)?.map(|key| key.values())
            }
            _ => None,
        })
    }
}

impl Node {
    pub(super) fn is_given(&self) -> bool {
        matches!(self, Self::Values(_) | Self::Entity(_) | Self::Parameter(_))
    }
}
