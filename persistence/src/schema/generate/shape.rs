//! Decides which tables are entities or links, and which foreign keys become fields.

use super::names::{Scope, pascal};
use crate::schema::{ForeignKey, Form, Inspection, Table, same_columns};

/// The most parts that a tuple key has.
const WIDEST_KEY: usize = 8;

pub(super) struct Shapes<'a> {
    pub(super) inspection: &'a Inspection,
    /// For each table of the inspection.
    pub(super) entities: Vec<Option<Shape<'a>>>,
    /// For each table, whether others inherit from it.
    pub(super) inherited: Vec<bool>,
    /// Each link table, with the foreign keys of its owning side and of the other.
    pub(super) links: Vec<(usize, [&'a ForeignKey; 2])>,
}

pub(super) struct Shape<'a> {
    pub(super) key: &'a [usize],
    pub(super) references: Vec<Reference<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Reference<'a> {
    pub(super) key: &'a ForeignKey,
    /// It leads to the target's own key, and not to another unique one.
    pub(super) to_key: bool,
    pub(super) is_id: bool,
}

/// One field's share of a key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Column(usize),
    Reference(usize),
}

impl<'a> Shapes<'a> {
    pub(super) fn of(inspection: &'a Inspection, selected: &[bool]) -> Self {
        let tables = &inspection.tables;
        let shape = |(table, &selected): (&'a Table, &bool)| {
            let is_usable = |key: &&[usize]| {
                key.len() <= WIDEST_KEY && key.iter().all(|&part| table.columns[part].generated.is_none())
            };
            let key = table.row_key().filter(is_usable).filter(|_| selected && table.holds_data())?;
            Some(Shape { key, references: Vec::new() })
        };
        let mut inherited = vec![false; tables.len()];
        tables
            .iter()
            .filter(|table| table.holds_data())
            .flat_map(|table| &table.parents)
            .for_each(|&parent| inherited[parent] = true);
        let mut shapes = Self {
            inspection,
            inherited,
            entities: tables.iter().zip(selected).map(shape).collect(),
            links: Vec::new(),
        };
        let mut is_target = vec![false; tables.len()];
        tables.iter().flat_map(|table| &table.foreign_keys).for_each(|key| is_target[key.target] = true);
        for (position, is_target) in is_target.into_iter().enumerate() {
            let references = shapes.references(position);
            match shapes.link(position, &references).filter(|_| !is_target) {
                Some(sides) => {
                    shapes.links.push((position, sides));
                    shapes.entities[position] = None;
                }
                None => shapes.entities[position].iter_mut().for_each(|shape| shape.references.clone_from(&references)),
            }
        }
        (0..tables.len()).for_each(|position| shapes.mark_ids(position));
        shapes
    }

    pub(super) fn is_link(&self, position: usize) -> bool {
        self.links.binary_search_by_key(&position, |(table, _)| *table).is_ok()
    }

    /// Whether a foreign key between entities has no field.
    pub(super) fn leaves_references(&self) -> bool {
        let lacks = |(table, shape): (&Table, &Shape<'_>)| {
            let is_mapped = |key: &ForeignKey| {
                shape.references.iter().any(|own| own.key.joins(&key.columns, key.target, &key.target_columns))
            };
            table.foreign_keys.iter().any(|key| self.entities[key.target].is_some() && !is_mapped(key))
        };
        self.inspection
            .tables
            .iter()
            .zip(&self.entities)
            .filter_map(|(table, shape)| Some((table, shape.as_ref()?)))
            .any(lacks)
    }

    /// A name for each table, which is empty unless it is an entity. Those whose tables are spelled plainly choose first.
    pub(super) fn name_entities(&self, scope: &mut Scope) -> Vec<String> {
        let tables = &self.inspection.tables;
        let mut order: Vec<usize> = (0..tables.len()).filter(|&position| self.entities[position].is_some()).collect();
        order.sort_by_key(|&at| {
            (tables[at].name.schema.is_some(), super::names::snake(&tables[at].name.name) != tables[at].name.name)
        });
        let mut names = vec![String::new(); tables.len()];
        for position in order {
            let name = &tables[position].name;
            names[position] = scope.claim(&[pascal(&name.name, "Table"), pascal(&name.to_string(), "Table")]);
        }
        names
    }

    fn references(&self, position: usize) -> Vec<Reference<'a>> {
        let (table, mut found): (_, Vec<Reference<'a>>) = (&self.inspection.tables[position], Vec::new());
        for key in table.foreign_keys.iter().filter(|_| self.entities[position].is_some()) {
            let (Some(shape), target) = (&self.entities[key.target], &self.inspection.tables[key.target]) else {
                continue;
            };
            let fits = |(&own, &other): (&usize, &usize)| {
                let (own, other) = (&table.columns[own], &target.columns[other]);
                let is_alike = own.form.is_like(&other.form)
                    && (own.form.sql_type().is_integer() || own.form.sql_type() == other.form.sql_type());
                own.generated.is_none() && (is_alike || own.form == Form::Any)
            };
            let is_unique = target.keys().any(|unique| same_columns(&unique.columns, &key.target_columns));
            let is_repeated = found.iter().any(|known| known.key.joins(&key.columns, key.target, &key.target_columns));
            if is_unique && !is_repeated && key.columns.iter().zip(&key.target_columns).all(fits) {
                found.push(Reference { key, to_key: same_columns(shape.key, &key.target_columns), is_id: false });
            }
        }
        found
    }

    /// A link table has two references, which together are its only key and all its columns.
    fn link(&self, position: usize, references: &[Reference<'a>]) -> Option<[&'a ForeignKey; 2]> {
        let (table, [one, other]) = (&self.inspection.tables[position], references) else { return None };
        let (all, both): (Vec<usize>, _) =
            ((0..table.columns.len()).collect(), [one.key.columns.as_slice(), &other.key.columns].concat());
        let is_pure = one.to_key && other.to_key && both.len() == all.len() && same_columns(&both, &all);
        let is_keyed = table.foreign_keys.len() == 2 && table.keys().all(|key| same_columns(&key.columns, &all));
        // The table is looked for in the schema of the side that owns it.
        let can_own =
            |sides: &[&ForeignKey; 2]| self.inspection.tables[sides[0].target].name.schema == table.name.schema;
        [[one.key, other.key], [other.key, one.key]].into_iter().find(can_own).filter(|_| is_pure && is_keyed)
    }

    /// A reference is a part of the key unless that would make the key contain itself.
    fn mark_ids(&mut self, position: usize) {
        for index in 0..self.entities[position].as_ref().map_or(0, |shape| shape.references.len()) {
            let Some(shape) = &self.entities[position] else { return };
            let Reference { key, to_key, .. } = shape.references[index];
            let is_free = |column: &usize| {
                let is_taken = shape.references.iter().any(|other| other.is_id && other.key.columns.contains(column));
                shape.key.contains(column) && !is_taken
            };
            let is_id = to_key && key.columns.iter().all(is_free) && !self.is_keyed_by(key.target, position);
            self.entities[position].iter_mut().for_each(|shape| shape.references[index].is_id = is_id);
        }
    }

    fn is_keyed_by(&self, table: usize, other: usize) -> bool {
        let mut references = self.entities[table].iter().flat_map(|shape| &shape.references);
        table == other || references.any(|reference| reference.is_id && self.is_keyed_by(reference.key.target, other))
    }

    /// The fields that make up exactly these columns. Those of the entity's own key come in the order of the struct.
    pub(super) fn parts(&self, table: usize, columns: &[usize]) -> Vec<Part> {
        let Some(shape) = &self.entities[table] else { return Vec::new() };
        let (is_key, mut columns) = (same_columns(shape.key, columns), columns.to_vec());
        if is_key {
            columns.sort_unstable();
        }
        let (mut parts, mut covered): (Vec<Part>, Vec<usize>) = (Vec::new(), Vec::new());
        for column in &columns {
            let serves = |reference: &Reference<'_>| {
                let own = &reference.key.columns;
                let lies_within =
                    own.contains(column) && own.iter().all(|part| columns.contains(part) && !covered.contains(part));
                lies_within && if is_key { reference.is_id } else { reference.to_key }
            };
            match shape.references.iter().position(serves) {
                _ if covered.contains(column) => {}
                Some(index) => {
                    parts.push(Part::Reference(index));
                    covered.extend(&shape.references[index].key.columns);
                }
                None => {
                    parts.push(Part::Column(*column));
                    covered.push(*column);
                }
            }
        }
        parts
    }

    /// A foreign key's own columns, in the order in which the target's fields have theirs.
    pub(super) fn ordered_columns(&self, key: &ForeignKey) -> Vec<usize> {
        let of_part = |part: Part| match (part, &self.entities[key.target]) {
            (Part::Reference(index), Some(shape)) => self.ordered_columns(shape.references[index].key),
            (Part::Column(column), _) => vec![column],
            _ => Vec::new(),
        };
        let own = |target: usize| Some(key.columns[key.target_columns.iter().position(|&column| column == target)?]);
        self.parts(key.target, &key.target_columns).into_iter().flat_map(of_part).filter_map(own).collect()
    }
}
