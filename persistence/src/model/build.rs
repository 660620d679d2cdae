//! Joins the descriptors of a model into a [`Mapping`], and reports all that is wrong with them at once.
//!
//! Columns come first, for every entity. Only then can a foreign key find its target's key, and an inverse its owner.

mod associations;
mod flatten;
mod keys;
mod names;

use super::{
    AttributeDescriptor, Descriptor, EntityId, EntityMap, ForeignKeyId, Mapping, Model, Naming, Schema, Table, TableId,
};
use crate::error::{Error, ErrorKind, Result};
use flatten::Scope;
use names::Names;

struct Builder {
    mapping: Mapping,
    descriptors: Vec<&'static Descriptor>,
    naming: Option<Naming>,
    /// For each foreign key, the names of the columns that it references.
    referenced: Vec<(ForeignKeyId, Vec<String>)>,
    problems: Vec<String>,
}

impl Mapping {
    pub(crate) fn new(model: &Model) -> Result<Self> {
        let mut builder = Builder::new(model);
        (0..model.entities.len()).for_each(|entity| builder.flatten_entity(entity));
        // The later passes rely on every column being there.
        if builder.problems.is_empty() {
            builder.declare_keys();
            builder.add_owning_sides();
            builder.add_inverse_sides();
            builder.resolve_targets();
            builder.check_tables();
        }
        builder.finish()
    }
}

impl Builder {
    fn new(model: &Model) -> Self {
        let mut builder = Self {
            mapping: Mapping::default(),
            descriptors: model.entities.clone(),
            naming: model.naming,
            referenced: Vec::new(),
            problems: Vec::new(),
        };
        for (entity, descriptor) in model.entities.iter().enumerate() {
            builder.mapping.by_type.insert(descriptor.type_id, entity);
            builder.add_table(descriptor, builder.names(descriptor).table(), descriptor.name.to_owned());
        }
        builder
    }

    fn names(&self, descriptor: &'static Descriptor) -> Names {
        Names { descriptor, model: self.naming }
    }

    fn schema(&mut self) -> &mut Schema {
        &mut self.mapping.schema
    }

    fn add_table(&mut self, owner: &Descriptor, name: String, label: String) -> TableId {
        let schema = owner.schema.map(str::to_owned);
        self.schema().tables.push(Table { schema, name, label, keys: vec![Vec::new()], ..Table::default() });
        self.schema().tables.len() - 1
    }

    fn problem(&mut self, attribute: &AttributeDescriptor, problem: impl std::fmt::Display) {
        self.problems.push(format!("`{}.{}` {problem}", attribute.owner, attribute.name));
    }

    fn entity(&mut self, attribute: &AttributeDescriptor, target: &Descriptor) -> Option<EntityId> {
        let entity = self.mapping.entity_of(target).ok();
        if entity.is_none() {
            self.problem(
                attribute,
                format!("refers to `{}`, which is not in the model. Add it to `model![…]`.", target.name),
            );
        }
        entity
    }

    fn flatten_entity(&mut self, entity: EntityId) {
        let descriptor = self.descriptors[entity];
        let (mut attributes, mut leaves) = (Vec::new(), Vec::new());
        for (index, attribute) in descriptor.attributes.iter().enumerate() {
            let scope = Scope::new(entity, index, self.names(descriptor));
            attributes.push(self.flatten(&scope, attribute, (attribute.shape)(), &mut leaves));
        }
        let leaves_where = |wanted: fn(&AttributeDescriptor) -> bool| -> Vec<usize> {
            attributes
                .iter()
                .filter(|member| wanted(member.descriptor))
                .flat_map(|member| member.leaves.clone())
                .collect()
        };
        self.mapping.entities.push(EntityMap {
            descriptor,
            key_leaves: leaves_where(|attribute| attribute.id),
            version: leaves_where(|attribute| attribute.version).pop(),
            indicators: leaves_where(|attribute| attribute.change_indicator),
            hidden: leaves.len(),
            attributes,
            leaves,
            references: Vec::new(),
            referrers: Vec::new(),
            links: Vec::new(),
        });
    }

    fn check_tables(&mut self) {
        let tables = &self.mapping.schema.tables;
        let mut seen = foldhash::HashMap::default();
        for table in tables {
            if let Some(other) = seen.insert((&table.schema, &table.name), &table.label) {
                let (label, name) = (&table.label, &table.name);
                self.problems.push(format!(
                    "`{other}` and `{label}` both map the table `{name}`. Name another table, or make one side of an \
                     association the inverse with `mapped_by`."
                ));
            }
        }
    }

    fn finish(mut self) -> Result<Mapping> {
        self.problems.dedup();
        if self.problems.is_empty() {
            return Ok(self.mapping);
        }
        Err(Error::new(ErrorKind::InvalidModel, format!("The model is invalid:\n- {}", self.problems.join("\n- "))))
    }
}
