//! Primary keys, unique keys and indexes, and the foreign keys that lead to them.

use super::Builder;
use crate::model::{Content, EntityId, Member, OnDelete, Owner, PRIMARY, Role};

impl Builder {
    pub(super) fn declare_keys(&mut self) {
        for entity in self.entities() {
            let map = &self.mapping.entities[entity];
            let (classes, members) =
                (map.descriptor.ancestry().skip(1).chain(map.classes.clone()), map.attributes.clone());
            let primary = self.columns_of(entity, map.key_leaves.iter().copied());
            let version = self.columns_of(entity, map.version).pop();
            let indicators = self.columns_of(entity, map.indicators.iter().copied());
            let table = &mut self.schema().tables[entity.table()];
            (table.keys[PRIMARY], table.version, table.indicators) = (primary, version, indicators);

            self.declare_on_fields(entity, &members);
            for class in classes {
                let lists = class.uniques.iter().map(|names| (names, true));
                for (names, unique) in lists.chain(class.indexes.iter().map(|names| (names, false))) {
                    let named = names.iter().map(|name| Owner::of(class).position(name));
                    match named.collect::<Result<Vec<usize>, String>>() {
                        Ok(named) => {
                            self.declare(entity, named.into_iter().flat_map(|at| members[at].leaves.clone()), unique)
                        }
                        Err(problem) => self.problems.push(problem),
                    }
                }
            }
            self.always_fetch_keys(entity);
        }
    }

    fn columns_of(&self, entity: EntityId, leaves: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let map = &self.mapping.entities[entity];
        let columns = leaves.into_iter().flat_map(|leaf| self.mapping.columns(&map.leaves[leaf]));
        columns.copied().collect::<indexmap::IndexSet<usize>>().into_iter().collect()
    }

    fn declare_on_fields(&mut self, entity: EntityId, members: &[Member]) {
        for member in members {
            let attribute = member.descriptor;
            if attribute.unique || attribute.index {
                self.declare(entity, member.leaves.clone(), attribute.unique);
            }
            if let Role::Embedded { members, .. } = &member.role {
                if attribute.id && members.iter().any(|part| !matches!(part.role, Role::Value)) {
                    self.problem(attribute, "is a key, so its embeddable can hold plain columns only.");
                }
                self.declare_on_fields(entity, members);
            }
        }
    }

    fn declare(&mut self, entity: EntityId, leaves: impl IntoIterator<Item = usize>, unique: bool) {
        let columns = self.columns_of(entity, leaves);
        let table = &mut self.schema().tables[entity.table()];
        let list = if unique { &mut table.keys } else { &mut table.indexes };
        if !columns.is_empty() && !list.contains(&columns) {
            list.push(columns);
        }
    }

    /// Ordering and guards need the old value of every unique, shared or indicating column, `Lazy` or not.
    pub(super) fn always_fetch_keys(&mut self, entity: EntityId) {
        let table = &self.mapping.schema.tables[entity.table()];
        let needed = |column: usize| {
            table.keys.iter().chain([&table.indicators]).any(|key| key.contains(&column))
                || table.columns[column].shared
        };
        let leaves = &mut self.mapping.entities[entity].leaves;
        for index in 0..leaves.len() {
            let (Content::Column(column), Some(lazy)) = (leaves[index].content, leaves[index].lazy) else { continue };
            if needed(column) {
                let together =
                    leaves.iter_mut().filter(|leaf| leaf.lazy.is_some_and(|other| std::ptr::eq(other, lazy)));
                together.for_each(|leaf| leaf.lazy = None);
            }
        }
    }

    /// Finds the key that each foreign key references, and puts its columns in that key's order.
    pub(super) fn resolve_targets(&mut self) {
        for (id, names) in std::mem::take(&mut self.referenced) {
            let schema = &mut self.mapping.schema;
            let foreign_key = &mut schema.foreign_keys[id];
            let (table, target) = (&schema.tables[foreign_key.table], &schema.tables[foreign_key.target]);
            let arrange = |key: &Vec<usize>| -> Option<Vec<usize>> {
                let place = |&column: &usize| {
                    let own = self.renamed.get(&(foreign_key.target, column)).unwrap_or(&target.columns[column].name);
                    names.iter().position(|name| name == own)
                };
                let columns = key.iter().map(|column| place(column).map(|index| foreign_key.columns[index]));
                columns.collect::<Option<Vec<usize>>>().filter(|columns| columns.len() == names.len())
            };
            // Siblings may each have a unique column of the same name.
            let is_own = |&column: &usize| {
                self.mapping.targets[id].inherits(self.claims.get(&(foreign_key.target, column)).copied())
            };
            let found = target.keys.iter().enumerate().filter_map(|(key, columns)| Some((key, arrange(columns)?)));
            match found.min_by_key(|(key, _)| !target.keys[*key].iter().all(is_own)) {
                Some(found) => (foreign_key.key, foreign_key.columns) = found,
                None => self.problems.push(format!(
                    "`{}` references `{}` of `{}`, which is not unique. Mark it `unique`, or list it in `unique(…)`.",
                    foreign_key.label,
                    names.join("`, `"),
                    target.label
                )),
            }
            let clearable = |&column: &usize| table.columns[column].nullable;
            if foreign_key.on_delete == OnDelete::SetNull && !foreign_key.columns.iter().all(clearable) {
                let label = &foreign_key.label;
                self.problems
                    .push(format!("`{label}` has `on_delete = set_null`, but one of its columns is required."));
            }
            if let Some(relation) = &self.mapping.relations[id] {
                self.mapping.entities[relation.child].references.push(id);
                self.mapping.entities[relation.parent].referrers.push(id);
            }
        }
    }
}
