//! Pairs the tables, columns and constraints of a model with those of a database.

use foldhash::HashMap;
use typed_index_collections::TiVec;

use super::{Action, ForeignKey, Form, Index, Inspection, Name, Table, TableKind, ddl, inspect, same_columns};
use crate::driver::Connection;
use crate::error::Result;
use crate::model::{self, ForeignKeyId, Mapping, OnDelete, Schema, TableId};
use crate::sql::Engine;

pub(crate) struct Comparison<'a> {
    pub(super) mapping: &'a Mapping,
    pub(super) inspection: &'a Inspection,
    /// The model's real tables, without the schemas that SQLite has no database for.
    pub(crate) stored: Schema,
    /// For each of those, its pair if the database has it.
    pub(crate) pairs: TiVec<TableId, Option<Pair<'a>>>,
    /// The model's table for each of the database's that has one.
    pub(super) mapped: HashMap<usize, TableId>,
    /// For each stored foreign key, the association that it stands for. Those of side tables have none.
    associations: TiVec<ForeignKeyId, Option<ForeignKeyId>>,
}

#[derive(Clone)]
pub(crate) struct Pair<'a> {
    pub(super) id: TableId,
    pub(crate) position: usize,
    pub(super) actual: &'a Table,
    /// The database's column for each of the model's.
    pub(super) columns: Vec<Option<usize>>,
}

/// Inspects the connection's own schemas, and those that the model names.
pub(crate) async fn inspect_for(connection: &mut Connection, mapping: &Mapping) -> Result<Inspection> {
    let mut schemas: Vec<String> = mapping.stored.tables.iter().filter_map(|table| table.schema.clone()).collect();
    schemas.dedup();
    inspect(connection, &schemas, true).await
}

impl<'a> Comparison<'a> {
    pub(crate) fn new(mapping: &'a Mapping, inspection: &'a Inspection) -> Self {
        let (engine, mut stored) = (inspection.engine(), mapping.stored.clone());
        let is_absent = |schema: &mut String| engine == Engine::Sqlite && !inspection.search_path.contains(schema);
        stored.tables.iter_mut().for_each(|table| _ = table.schema.take_if(is_absent));
        let pair = |(id, table): (TableId, &model::Table)| {
            let position = inspection.find(table.schema.as_deref(), &table.name).filter(|_| !table.placeholder)?;
            let actual = &inspection.tables[position];
            let columns = table.columns.iter().map(|column| actual.find(engine, &column.name)).collect();
            Some(Pair { id, position, actual, columns })
        };
        let pairs: TiVec<TableId, Option<Pair<'a>>> = stored.tables.iter_enumerated().map(pair).collect();
        let mapped = pairs.iter().flatten().map(|pair| (pair.position, pair.id)).collect();
        let mut associations = TiVec::from(vec![None; stored.foreign_keys.len()]);
        for (association, ids) in
            mapping.stored_keys.iter_enumerated().filter(|(id, _)| mapping.relations[*id].is_some())
        {
            ids.iter().for_each(|&id| associations[id] = Some(association));
        }
        Self { mapping, inspection, stored, pairs, mapped, associations }
    }

    pub(super) fn engine(&self) -> Engine {
        self.inspection.engine()
    }

    pub(super) fn name(&self, id: TableId) -> Name {
        Name { schema: self.stored.tables[id].schema.clone(), name: self.stored.tables[id].name.clone() }
    }

    pub(super) fn missing_tables(&self) -> Vec<TableId> {
        self.pairs.keys().filter(|&id| self.pairs[id].is_none() && !self.stored.tables[id].placeholder).collect()
    }

    /// The model's columns that the table lacks. A joined hierarchy may do without its discriminator.
    pub(super) fn missing_columns(&self, pair: &Pair<'_>) -> Vec<usize> {
        let is_spared =
            self.mapping.entities.get(pair.id.entity()).is_some_and(|map| map.omits_discriminator(&self.stored));
        let spared = self.stored.tables[pair.id].discriminator.filter(|_| is_spared);
        (0..pair.columns.len()).filter(|&column| pair.columns[column].is_none() && Some(column) != spared).collect()
    }

    /// The type that `create_schema` would give each column of a table.
    pub(super) fn declared_types(&self, id: TableId) -> Vec<String> {
        let table = &self.stored.tables[id];
        let indexes = ddl::indexes(&self.stored, table);
        let declared = |(at, column)| ddl::declared_type(self.engine(), column, ddl::width(table, &indexes, at));
        table.columns.iter().enumerate().map(declared).collect()
    }

    /// The form of a `declared` type, which is the column's own if they have one name.
    pub(super) fn form_of(&self, declared: &str, actual: &super::Column) -> Form {
        let is_same = super::form::plain_name(declared) == super::form::plain_name(&actual.sql_type);
        if is_same && self.engine() == Engine::Postgres {
            actual.form.clone()
        } else {
            Form::parse(self.engine(), declared)
        }
    }

    /// The model's keys that none of `indexes` enforces.
    pub(super) fn missing_keys(&self, pair: &Pair<'_>, indexes: &[&Index]) -> Vec<usize> {
        let table = &self.stored.tables[pair.id];
        let enforces = |index: &&Index, columns: &[usize]| {
            index.unique && index.is_plain() && same_columns(&index.columns, columns)
        };
        let is_there = |key: &[usize]| {
            pair.actual_columns(key).is_some_and(|key| indexes.iter().any(|index| enforces(index, &key)))
        };
        (usize::from(!ddl::has_primary_key(table))..table.keys.len())
            .filter(|&key| !is_there(&table.keys[key]))
            .collect()
    }

    pub(super) fn undeclared_keys(&self, pair: &Pair<'a>) -> Vec<&'a Index> {
        let declared: Vec<Vec<usize>> =
            self.stored.tables[pair.id].keys.iter().filter_map(|key| pair.actual_columns(key)).collect();
        pair.actual.keys().filter(|index| !declared.iter().any(|key| same_columns(key, &index.columns))).collect()
    }

    /// The database's columns of a foreign key, its table, and the columns there.
    pub(crate) fn ends(&self, id: ForeignKeyId) -> Option<(Vec<usize>, usize, Vec<usize>)> {
        let declared = &self.stored.foreign_keys[id];
        let (pair, target) = (self.pairs[declared.table].as_ref()?, self.pairs[declared.target].as_ref()?);
        let target_columns = target.actual_columns(self.stored.target_columns(declared))?;
        Some((pair.actual_columns(&declared.columns)?, target.position, target_columns))
    }

    pub(super) fn stands_for(&self, id: ForeignKeyId, actual: &ForeignKey) -> bool {
        self.ends(id).is_some_and(|(columns, target, target_columns)| actual.joins(&columns, target, &target_columns))
    }

    /// The model's constraints that the table lacks. A hierarchy's may lead to any table that the model knows for it.
    pub(super) fn missing_references(&self, pair: &Pair<'_>) -> Vec<ForeignKeyId> {
        let (ids, keys) = (&self.stored.tables[pair.id].foreign_keys, &self.stored.foreign_keys);
        let is_there = |id: ForeignKeyId| pair.actual.foreign_keys.iter().any(|actual| self.stands_for(id, actual));
        let is_replaced = |id: ForeignKeyId| {
            ids.iter().any(|&other| keys[other].advisory && keys[other].columns == keys[id].columns && is_there(other))
        };
        let is_table = |id: ForeignKeyId| self.pairs[keys[id].target].as_ref().is_none_or(Pair::has_constraints);
        ids.iter()
            .copied()
            .filter(|&id| keys[id].constrained && is_table(id) && !is_there(id) && !is_replaced(id))
            .collect()
    }

    /// The table's constraints between mapped columns that the model does not declare as they are, each with the
    /// foreign key that the model has there.
    pub(super) fn undeclared_references(&self, pair: &Pair<'a>) -> Vec<(&'a ForeignKey, Option<ForeignKeyId>)> {
        let undeclared = |actual: &'a ForeignKey| {
            self.as_declared(pair, actual)?;
            let mut ids =
                self.stored.tables[pair.id].foreign_keys.iter().copied().filter(|&id| self.stands_for(id, actual));
            let first = ids.clone().next();
            (!ids.any(|id| self.agrees(id, actual))).then_some((actual, first))
        };
        pair.actual.foreign_keys.iter().filter_map(undeclared).collect()
    }

    /// A constraint as the model would have it, with the columns that it references, if the model maps them all.
    pub(super) fn as_declared(&self, pair: &Pair<'_>, actual: &ForeignKey) -> Option<(model::ForeignKey, Vec<usize>)> {
        let target = self.pairs[*self.mapped.get(&actual.target)?].as_ref()?;
        // MySQL lets a foreign key lead to columns that are not unique, which no association can.
        target.actual.keys().find(|key| same_columns(&key.columns, &actual.target_columns))?;
        let (table, columns) = (&self.stored.tables[pair.id], pair.model_columns(&actual.columns)?);
        let on_delete = match actual.on_delete {
            Action::Cascade => OnDelete::Cascade,
            Action::SetNull if actual.columns.iter().all(|&column| pair.actual.columns[column].nullable) => {
                OnDelete::SetNull
            }
            _ => OnDelete::NoAction,
        };
        let label = format!("{} of {}", table.column_names(&columns), table.label);
        let declared = model::ForeignKey {
            on_delete,
            deferrable: actual.deferrable,
            ..model::ForeignKey::new(pair.id, columns, target.id, label)
        };
        Some((declared, target.model_columns(&actual.target_columns)?))
    }

    pub(super) fn association(&self, id: ForeignKeyId) -> Option<ForeignKeyId> {
        self.associations[id]
    }

    /// Envelope deletes the rows of side tables itself, so their actions do not matter.
    fn agrees(&self, id: ForeignKeyId, actual: &ForeignKey) -> bool {
        let declared = &self.stored.foreign_keys[id];
        let found = self.pairs[declared.table].as_ref().and_then(|pair| self.as_declared(pair, actual));
        let acts_alike =
            self.association(id).is_none() || found.is_some_and(|(found, _)| found.on_delete == declared.on_delete);
        let defers = actual.deferrable || !declared.deferrable || self.engine() != Engine::Postgres;
        declared.advisory || declared.constrained && acts_alike && defers
    }
}

impl Pair<'_> {
    pub(super) fn actual_columns(&self, columns: &[usize]) -> Option<Vec<usize>> {
        columns.iter().map(|&column| self.columns[column]).collect()
    }

    pub(super) fn model_columns(&self, columns: &[usize]) -> Option<Vec<usize>> {
        columns.iter().map(|&column| self.columns.iter().position(|&own| own == Some(column))).collect()
    }

    pub(super) fn unmapped_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.actual.columns.len()).filter(|&column| !self.columns.contains(&Some(column)))
    }

    /// A view's catalog says nothing about keys, defaults or NULL.
    pub(super) fn has_constraints(&self) -> bool {
        !matches!(self.actual.kind, TableKind::View | TableKind::External)
    }
}

impl ForeignKey {
    pub(crate) fn joins(&self, columns: &[usize], target: usize, target_columns: &[usize]) -> bool {
        let has = |pair: (&usize, &usize)| self.columns.iter().zip(&self.target_columns).any(|own| own == pair);
        self.target == target && self.columns.len() == columns.len() && columns.iter().zip(target_columns).all(has)
    }
}
