//! How the rows of a hierarchy, or of an entity with a secondary table, are stored.
//!
//! The tracker and the queries see one table with the columns of all classes. Unless that table is real, each of its
//! rows is spread over parts: a commit divides its changes among them, and a query reads them joined and united.

use super::{Descriptor, EntityId, EntityMap, Mapping, Schema, Strategy, TableId};
use crate::error::Error;
use crate::value::{Key, Value, ValueRef};

/// The column that tells the classes apart.
#[derive(Debug, Clone)]
pub(crate) struct Discriminator {
    pub(crate) column: usize,
    /// Every class of the model that is not abstract.
    pub(crate) values: Vec<(&'static Descriptor, Value)>,
}

#[derive(Debug, Clone)]
pub(crate) struct Spread {
    /// Each after the one that it depends on.
    pub(crate) parts: Vec<Part>,
    /// A column that no part stores: the number of the first part that should have a row and has none.
    pub(crate) missing: usize,
    /// The table that counts the generated keys of a table-per-class hierarchy.
    pub(crate) counter: Option<TableId>,
}

#[derive(Debug, Clone)]
pub(crate) struct Part {
    /// A table of the stored schema.
    pub(crate) table: TableId,
    /// For each of its columns, the entity's column that it holds.
    pub(crate) columns: Vec<usize>,
    pub(crate) class: &'static Descriptor,
    /// The subclasses of `class` have no row in it.
    pub(crate) exact: bool,
}

impl Discriminator {
    pub(crate) fn value_of(&self, class: &Descriptor) -> Option<&Value> {
        self.values.iter().find(|(known, _)| *known == class).map(|(_, value)| value)
    }

    /// A `char(n)` column pads its text, and an integer one stands for its digits.
    pub(crate) fn class_of(&self, stored: ValueRef<'_>) -> Option<&'static Descriptor> {
        let matches = |value: &Value| match (value, stored) {
            (Value::Text(text), ValueRef::Text(stored)) => text == stored.trim_end(),
            (Value::Int(number), _) => stored.to_integer() == Some((*number).into()),
            _ => stored.conform(value.sql_type()).is_ok_and(|stored| stored == *value),
        };
        self.values.iter().find(|(_, value)| matches(value)).map(|(class, _)| *class)
    }

    /// The values of a class and its subclasses.
    pub(crate) fn values_below(&self, class: &Descriptor) -> Vec<Value> {
        self.values.iter().filter(|(known, _)| known.is_a(class)).map(|(_, value)| value.clone()).collect()
    }
}

impl Part {
    pub(crate) fn holds(&self, class: &Descriptor) -> bool {
        if self.exact { class == self.class } else { class.is_a(self.class) }
    }

    /// Which of its columns holds the entity's `column`.
    pub(crate) fn position(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|&held| held == column)
    }

    pub(crate) fn positions(&self, columns: &[usize]) -> Option<Vec<usize>> {
        columns.iter().map(|&column| self.position(column)).collect()
    }
}

impl Mapping {
    /// The name of the table that has a row for each entity of exactly this class.
    pub(crate) fn table_of(&self, entity: EntityId, class: &Descriptor) -> &str {
        let parts = self.entities[entity].spread.iter().flat_map(|spread| &spread.parts);
        let own = parts.into_iter().find(|part| part.holds(class));
        &self.stored.tables[own.map_or(entity.table(), |part| part.table.entity().table())].name
    }

    pub(crate) fn two_classes(&self, entity: EntityId, key: &Key, classes: [&Descriptor; 2]) -> Error {
        let [one, other] = classes.map(|class| format!("{} in `{}`", class.name, self.table_of(entity, class)));
        Error::invalid_value(format!(
            "The key {key} is that of a {one} and of a {other}, but keys are unique across a hierarchy. Give one of the \
             rows another key, or evict the entity if someone has replaced it."
        ))
    }
}

impl EntityMap {
    /// Whether it is a joined hierarchy whose existing tables have no discriminator, and none was named.
    pub(crate) fn omits_discriminator(&self, stored: &Schema) -> bool {
        let (heritage, part) =
            (&self.descriptor.heritage, self.spread.as_ref().and_then(|spread| spread.parts.first()));
        let column = part.zip(self.discriminator.as_ref()).and_then(|(part, discriminator)| {
            Some(&stored.tables[part.table].columns[part.position(discriminator.column)?])
        });
        heritage.strategy == Some(Strategy::Joined)
            && heritage.discriminator_column.is_none()
            && column.is_some_and(|column| !column.found)
    }
}
