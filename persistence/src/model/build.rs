//! Joins the descriptors of a model into a [`Mapping`], and reports all that is wrong with them at once.
//!
//! Columns come first, for every entity. Only then can a foreign key find its target's key, and an inverse its owner.

mod adopted;
mod associations;
mod flatten;
mod hierarchy;
mod keys;
mod names;
mod parts;

pub(crate) use adopted::Adopted;

use typed_index_collections::TiVec;

use super::{
    AttributeDescriptor, Descriptor, EntityId, EntityMap, ForeignKeyId, Mapping, Member, Model, Naming, Role, Schema,
    Table, TableId,
};
use crate::error::{Error, ErrorKind, Result};
use flatten::Scope;
use names::Names;

struct Builder {
    mapping: Mapping,
    descriptors: TiVec<EntityId, &'static Descriptor>,
    naming: Option<Naming>,
    /// For each foreign key, the names of the columns that it references.
    referenced: Vec<(ForeignKeyId, Vec<String>)>,
    /// The subclass whose columns are being added.
    subclass: Option<&'static Descriptor>,
    /// The names that their own tables have for the columns that were renamed to tell siblings apart.
    renamed: foldhash::HashMap<(TableId, usize), String>,
    /// The subclass that first mapped a column.
    claims: foldhash::HashMap<(TableId, usize), &'static Descriptor>,
    problems: Vec<String>,
}

impl Mapping {
    pub(crate) fn new(model: &Model) -> Result<Self> {
        Self::adopting(model, &Adopted::default())
    }

    pub(crate) fn adopting(model: &Model, adopted: &Adopted) -> Result<Self> {
        let mut builder = Builder::new(model);
        builder.entities().for_each(|entity| builder.flatten_entity(entity));
        // The later passes rely on every column being there.
        if builder.problems.is_empty() {
            builder.declare_keys();
            builder.add_owning_sides();
            builder.add_inverse_sides();
            builder.resolve_targets();
            builder.add_discriminators();
            builder.name_attributes();
            builder.adopt_keys(adopted);
            builder.store();
            builder.adopt_references(adopted);
            builder.check_tables();
        }
        let mut columns = builder.mapping.schema.tables.iter().flat_map(|table| &table.columns);
        builder.mapping.has_stamps = columns.any(|column| column.stamp.is_some());
        builder.finish()
    }
}

impl Builder {
    fn new(model: &Model) -> Self {
        let mut builder = Self {
            mapping: Mapping::default(),
            descriptors: TiVec::new(),
            subclass: None,
            renamed: foldhash::HashMap::default(),
            claims: foldhash::HashMap::default(),
            naming: model.naming,
            referenced: Vec::new(),
            problems: Vec::new(),
        };
        for &class in model.entities.iter().filter(|class| !class.heritage.mapped_superclass) {
            let root = class.root();
            let entity = builder.mapping.entity_of(root).unwrap_or_else(|_| {
                builder.descriptors.push(root);
                builder.add_table(root, builder.names(root).table(), root.name.to_owned()).entity()
            });
            builder.schema().tables[entity.table()].principal = true;
            builder
                .mapping
                .by_type
                .extend(class.ancestry().filter(|above| above.is_a(root)).map(|above| (above.type_id, entity)));
        }
        builder
    }

    fn entities(&self) -> impl Iterator<Item = EntityId> + use<> {
        (0..self.descriptors.len()).map(EntityId::from)
    }

    /// Whether an entity is mapped to the table, which is otherwise that of a link or an element collection.
    fn has_entity(&self, table: TableId) -> bool {
        self.descriptors.get(table.entity()).is_some()
    }

    fn names(&self, descriptor: &'static Descriptor) -> Names {
        Names { descriptor, model: self.naming }
    }

    fn schema(&mut self) -> &mut Schema {
        &mut self.mapping.schema
    }

    fn add_table(&mut self, owner: &'static Descriptor, name: String, label: String) -> TableId {
        let schema = self.names(owner).schema();
        self.schema().tables.push_and_get_key(Table { schema, name, label, keys: vec![Vec::new()], ..Table::default() })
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
        let classes = self.classes_of(descriptor);
        for (index, attribute) in descriptor.attributes().iter().enumerate() {
            self.subclass = attribute.subclass;
            let (class, start) = (attribute.subclass.unwrap_or(descriptor), leaves.len());
            attributes.push(match classes.contains(&class) {
                true => self.flatten(
                    &Scope::new(entity.table(), index, self.names(class)),
                    attribute,
                    (attribute.shape)(),
                    &mut leaves,
                ),
                false => Member {
                    descriptor: attribute,
                    leaves: start..start,
                    eager: false,
                    role: Role::Value,
                    target: None,
                },
            });
            leaves[start..].iter_mut().for_each(|leaf| leaf.subclass = attribute.subclass);
        }
        self.subclass = None;
        let leaves_where = |wanted: fn(&AttributeDescriptor) -> bool| -> Vec<usize> {
            attributes
                .iter()
                .filter(|member| wanted(member.descriptor))
                .flat_map(|member| member.leaves.clone())
                .collect()
        };
        self.mapping.entities.push(EntityMap {
            descriptor,
            classes,
            discriminator: None,
            spread: None,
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
        let tables = self.mapping.stored.tables.iter().filter(|table| !table.placeholder);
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

    /// Tells each column of an entity which attribute maps it. Of several that share one, the first counts.
    fn name_attributes(&mut self) {
        for entity in self.entities() {
            for leaf in self.mapping.entities[entity].leaves.iter().rev() {
                for column in self.mapping.columns(leaf).to_vec() {
                    self.mapping.schema.tables[entity.table()].columns[column].attribute.clone_from(&leaf.name);
                }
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
