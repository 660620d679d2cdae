//! Checks each hierarchy, gathers the columns of its classes in one table, and tells its classes apart.

use super::Builder;
use crate::model::{AttributeDescriptor, Column, Descriptor, Discriminator, Strategy, TableId};
use crate::value::{SqlType, Value};

impl Builder {
    /// The classes of a hierarchy that are in the model.
    pub(super) fn classes_of(&mut self, root: &'static Descriptor) -> Vec<&'static Descriptor> {
        let classes: Vec<&Descriptor> =
            root.family().iter().copied().filter(|class| self.mapping.entity_of(class).is_ok()).collect();
        if !root.attributes().iter().any(|attribute| attribute.id && attribute.subclass.is_none()) {
            self.problems.push(format!("`{}` needs a key. Mark a field `#[id]` or `#[id(generated)]`.", root.name));
        }
        if classes.iter().all(|class| class.heritage.is_abstract) {
            self.problems.push(format!("`{}` is abstract. Add its subclasses to `model![…]`.", root.name));
        }
        for class in classes.iter().skip(1) {
            let problem = if root.heritage.strategy.is_none() {
                "which needs `#[entity(inheritance = …)]` or `#[entity(mapped_superclass)]`"
            } else if class.heritage.mapped_superclass {
                "so it cannot be a mapped superclass. Make it `abstract`"
            } else if class.heritage.strategy.is_some_and(|own| Some(own) != root.heritage.strategy) {
                "whose strategy holds for the whole hierarchy"
            } else if class.declared.iter().any(|attribute| attribute.id || attribute.version) {
                "which is where the key and the version belong"
            } else {
                continue;
            };
            self.problems.push(format!("`{}` extends `{}`, {problem}.", class.name, root.name));
        }
        classes
    }

    /// Adds a column, unless the class has one of that name already. Siblings share a plain column of a single table if
    /// they agree on it, and otherwise the later one's is renamed.
    pub(super) fn place_column(
        &mut self,
        table: TableId,
        attribute: &AttributeDescriptor,
        mut column: Column,
    ) -> Result<usize, usize> {
        let subclass = self.subclass.filter(|_| self.has_entity(table));
        let columns = &mut self.mapping.schema.tables[table].columns;
        let named = |&index: &usize| *self.renamed.get(&(table, index)).unwrap_or(&columns[index].name) == column.name;
        let same: Vec<usize> = (0..columns.len()).filter(named).collect();
        let related = |&&index: &&usize| {
            subclass.zip(self.claims.get(&(table, index))).is_none_or(|(own, other)| own.is_a(other) || other.is_a(own))
        };
        if let Some(&taken) = same.iter().find(related) {
            return Err(taken);
        }
        if let (Some(&sibling), Some(class)) = (same.first(), subclass) {
            let is_single = class.root().heritage.strategy == Some(Strategy::SingleTable);
            let form = |column: &Column| {
                let plain = column.canonical.is_some() && column.default.is_none() && !column.read_only;
                plain.then_some((column.ty, column.sql_type.clone(), column.length, column.scale, column.variants))
            };
            let is_unique = attribute.unique
                || self.descriptors[table.entity()]
                    .attributes()
                    .iter()
                    .any(|other| other.name == attribute.name && other.unique);
            let agrees = form(&column).is_some() && form(&column) == form(&columns[sibling]) && !is_unique;
            if is_single && (agrees || !attribute.columns.is_empty() && column.ty == columns[sibling].ty) {
                return Ok(sibling);
            }
            let names = super::Names { descriptor: class, model: self.naming };
            let distinct = names.derived(&format!("{}_{}", names.stem(), column.name));
            self.renamed.insert((table, columns.len()), std::mem::replace(&mut column.name, distinct));
        }
        self.claims.extend(subclass.map(|class| ((table, columns.len()), class)));
        columns.push(column);
        Ok(columns.len() - 1)
    }

    pub(super) fn add_discriminators(&mut self) {
        for (entity, root) in self.descriptors.clone().into_iter_enumerated() {
            let Some(strategy) = root.heritage.strategy else { continue };
            let is_stored = strategy != Strategy::TablePerClass;
            let concrete = self.mapping.entities[entity].classes.iter().filter(|class| !class.heritage.is_abstract);
            let texts: Vec<(&Descriptor, &str)> =
                concrete.map(|&class| (class, class.heritage.discriminator_value.unwrap_or(class.name))).collect();
            let number = |(index, (_, text)): (usize, &(_, &str))| {
                if is_stored { text.parse().ok() } else { Some(index as i64) }
            };
            let values: Vec<Value> = match texts.iter().enumerate().map(number).collect::<Option<Vec<i64>>>() {
                Some(numbers) => numbers.into_iter().map(Value::Int).collect(),
                None => texts.iter().map(|(_, text)| Value::Text((*text).to_owned())).collect(),
            };
            for (index, (class, _)) in
                texts.iter().enumerate().filter(|(index, _)| values[..*index].contains(&values[*index]))
            {
                let (class, value) = (class.name, &values[index]);
                self.problems.push(format!("`{class}` has the discriminator value {value}, as another class does."));
            }
            let name = if is_stored {
                self.names(root).either(root.heritage.discriminator_column, "dtype")
            } else {
                "$class".to_owned()
            };
            let ty = if matches!(values.first(), Some(Value::Int(_))) { SqlType::Integer } else { SqlType::Text };
            let columns = &mut self.mapping.schema.tables[entity.table()].columns;
            if columns.iter().any(|column| column.name == name) {
                self.problems.push(format!(
                    "A field of `{}` maps the discriminator `{name}`. Drop it, or name another `discriminator_column`.",
                    root.name
                ));
            }
            let longest = texts.iter().map(|(_, text)| text.len() as u32).fold(64, u32::max);
            columns.push(Column { length: (ty == SqlType::Text).then_some(longest), ..Column::new(name, ty) });
            let values = texts.into_iter().map(|(class, _)| class).zip(values).collect();
            let column = columns.len() - 1;
            self.mapping.schema.tables[entity.table()].discriminator = Some(column);
            self.mapping.entities[entity].discriminator = Some(Discriminator { column, values });
        }
    }
}
