//! Derives the stored schema: the parts of each entity that is spread over tables, and their foreign keys.

use indexmap::IndexSet;

use super::Builder;
use crate::model::{
    Column, Content, Descriptor, EntityId, ForeignKey, ForeignKeyId, Leaf, OnDelete, PRIMARY, Part, Spread, Strategy,
    Table, TableId,
};
use crate::value::SqlType;

impl Builder {
    pub(super) fn store(&mut self) {
        let bare = |table: &Table| Table { foreign_keys: Vec::new(), referenced_by: Vec::new(), ..table.clone() };
        self.mapping.stored.tables = self.mapping.schema.tables.iter().map(bare).collect();
        for entity in self.entities() {
            self.spread(entity);
        }
        // The entities of other classes have no value in a subclass's column.
        for &(entity, column) in self.claims.keys() {
            self.mapping.schema.tables[entity].columns[column].nullable = true;
            if self.mapping.entities[entity.entity()].spread.is_none() {
                self.mapping.stored.tables[entity].columns[column].nullable = true;
            }
        }
        self.mapping.stored_keys =
            (0..self.mapping.schema.foreign_keys.len()).map(|id| self.store_foreign_key(id.into())).collect();
        self.emulate_upwards();
    }

    /// The secondary table that a leaf names.
    fn secondary(&self, entity: EntityId, leaf: &Leaf) -> Option<&'static str> {
        let attribute = self.mapping.entities[entity].attributes.get(leaf.attribute)?.descriptor;
        attribute.table.filter(|_| !matches!(leaf.content, Content::Elements(_)))
    }

    fn spread(&mut self, entity: EntityId) {
        let map = &self.mapping.entities[entity];
        let (root, classes, strategy) = (map.descriptor, map.classes.clone(), map.descriptor.heritage.strategy);
        let secondaries: IndexSet<&str> = map.leaves.iter().filter_map(|leaf| self.secondary(entity, leaf)).collect();
        if secondaries.is_empty() && strategy.is_none_or(|strategy| strategy == Strategy::SingleTable) {
            return;
        }
        let per_class = strategy == Some(Strategy::TablePerClass);
        self.mapping.stored.tables[entity.table()].placeholder = per_class;
        let mut parts: Vec<Part> = Vec::new();
        for class in classes {
            let holds = |leaf: &Leaf| match strategy {
                Some(Strategy::TablePerClass) => class.inherits(leaf.subclass),
                Some(Strategy::Joined) => leaf.subclass.unwrap_or(root) == class,
                _ => true,
            };
            if if per_class { !class.heritage.is_abstract } else { class == root || strategy == Some(Strategy::Joined) }
            {
                let columns = self.part_columns(entity, |leaf| holds(leaf) && self.secondary(entity, leaf).is_none());
                let part = self.add_part(entity, class, self.names(class).table(), columns, per_class || class == root);
                if let Some(above) = parts.iter().find(|above| !per_class && Some(above.class) == class.parent()) {
                    self.tie(&part, above.table, true);
                }
                parts.push(part);
            }
        }
        for name in secondaries {
            let named = |leaf: &Leaf| self.secondary(entity, leaf) == Some(name);
            let class = self.mapping.entities[entity]
                .leaves
                .iter()
                .find(|leaf| named(leaf))
                .and_then(|leaf| leaf.subclass)
                .unwrap_or(root);
            let part =
                self.add_part(entity, class, self.names(class).given(name), self.part_columns(entity, named), false);
            let owners: Vec<TableId> = parts
                .iter()
                .filter(|owner| self.mapping.stored.tables[owner.table].principal)
                .map(|owner| owner.table)
                .collect();
            owners.iter().for_each(|&owner| self.tie(&part, owner, owners.len() == 1));
            parts.push(part);
        }
        let table = &self.mapping.schema.tables[entity.table()];
        if let Some(key) =
            table.keys.iter().chain(&table.indexes).find(|key| parts.iter().all(|part| part.positions(key).is_none()))
        {
            let (names, label) = (table.column_names(key), &table.label);
            self.problems.push(format!("{names} of `{label}` lie in different tables, so they cannot share an index."));
        }
        let counts = per_class && table.generated_key().is_some_and(|key| table.columns[key].ty.is_integer());
        let counter = counts.then(|| self.add_counter(root));
        let columns = &mut self.mapping.schema.tables[entity.table()].columns;
        columns.push(Column { nullable: true, ..Column::new("$missing".to_owned(), SqlType::Integer) });
        self.mapping.entities[entity].spread = Some(Spread { parts, missing: columns.len() - 1, counter });
    }

    /// The key, and the columns of the leaves that are `wanted`.
    fn part_columns(&self, entity: EntityId, wanted: impl Fn(&Leaf) -> bool) -> Vec<usize> {
        let leaves = self.mapping.entities[entity].leaves.iter().filter(|leaf| wanted(leaf));
        let key = self.mapping.schema.tables[entity.table()].primary_key();
        let columns: std::collections::BTreeSet<usize> =
            leaves.flat_map(|leaf| self.mapping.columns(leaf)).chain(key).copied().collect();
        columns.into_iter().collect()
    }

    fn add_part(
        &mut self,
        entity: EntityId,
        class: &'static Descriptor,
        name: String,
        mut columns: Vec<usize>,
        principal: bool,
    ) -> Part {
        let (whole, names) = (&self.mapping.schema.tables[entity.table()], self.names(class));
        let (strategy, tables) = (class.root().heritage.strategy, &mut self.mapping.stored.tables);
        let exact = principal && strategy == Some(Strategy::TablePerClass);
        let is_main = principal && !exact;
        columns.extend(
            self.mapping.entities[entity]
                .discriminator
                .as_ref()
                .filter(|_| is_main)
                .map(|discriminator| discriminator.column),
        );
        let part = Part { table: if is_main { entity.table() } else { tables.next_key() }, columns, class, exact };
        let column = |&index: &usize| {
            let (column, is_shared) = (&whole.columns[index], is_main && strategy == Some(Strategy::SingleTable));
            let key_name = whole
                .primary_key()
                .iter()
                .position(|&part| part == index)
                .and_then(|at| class.heritage.key_columns.get(at));
            let own = self.renamed.get(&(entity.table(), index)).filter(|_| !is_shared).unwrap_or(&column.name);
            Column {
                name: key_name.filter(|_| !principal).map_or_else(|| own.clone(), |name| names.given(name)),
                generated: column.generated && is_main,
                nullable: column.nullable || !class.inherits(self.claims.get(&(entity.table(), index)).copied()),
                ..column.clone()
            }
        };
        let within = |lists: &[Vec<usize>]| lists.iter().filter_map(|list| part.positions(list)).collect();
        let table = Table {
            schema: names.schema(),
            name,
            label: class.name.to_owned(),
            columns: part.columns.iter().map(column).collect(),
            keys: within(&whole.keys),
            indexes: within(&whole.indexes),
            version: whole.version.and_then(|version| part.position(version)),
            indicators: whole.indicators.iter().filter_map(|&column| part.position(column)).collect(),
            discriminator: whole.discriminator.and_then(|column| part.position(column)),
            principal,
            ..Table::default()
        };
        if is_main {
            tables[entity.table()] = table
        } else {
            tables.push(table)
        }
        part
    }

    /// The foreign key from a part to the row that it extends.
    fn tie(&mut self, part: &Part, target: TableId, constrained: bool) {
        let stored = &mut self.mapping.stored;
        let (columns, label) =
            (stored.tables[part.table].primary_key().to_vec(), format!("the key of {}", part.class.name));
        stored.add_foreign_key(ForeignKey {
            on_delete: OnDelete::Cascade,
            constrained,
            ..ForeignKey::new(part.table, columns, target, label)
        });
    }

    fn add_counter(&mut self, root: &'static Descriptor) -> TableId {
        let (names, tables) = (self.names(root), &mut self.mapping.stored.tables);
        tables.push_and_get_key(Table {
            schema: names.schema(),
            name: names.given(&format!("{}_keys", names.table())),
            label: format!("the keys of {}", root.name),
            columns: ["id", "last"].map(|name| Column::new(name.to_owned(), SqlType::BigInt)).to_vec(),
            keys: vec![vec![0]],
            ..Table::default()
        })
    }

    /// The stored tables that have all of these columns of `table`, with the columns' positions and the part.
    fn homes(&self, table: TableId, columns: &[usize]) -> Vec<(TableId, Vec<usize>, Option<Part>)> {
        let Some(spread) = self.mapping.entities.get(table.entity()).and_then(|map| map.spread.as_ref()) else {
            return vec![(table, columns.to_vec(), None)];
        };
        let homes =
            spread.parts.iter().filter_map(|part| Some((part.table, part.positions(columns)?, Some(part.clone()))));
        homes.collect()
    }

    fn store_foreign_key(&mut self, id: ForeignKeyId) -> Vec<ForeignKeyId> {
        let (whole, class) = (self.mapping.schema.foreign_keys[id].clone(), self.mapping.targets[id]);
        let is_principal = |table: TableId| self.mapping.stored.tables[table].principal;
        let mut sources = self.homes(whole.table, &whole.columns);
        // Every part has the key, and a reference inside it.
        if sources.iter().any(|(table, ..)| is_principal(*table)) {
            sources.retain(|(table, ..)| is_principal(*table));
        }
        let mut targets = self.homes(whole.target, self.mapping.schema.target_columns(&whole));
        let mut suggested = None;
        if targets.iter().any(|(.., part)| part.as_ref().is_some_and(|part| part.exact)) {
            targets.retain(|(.., part)| part.as_ref().is_some_and(|part| part.exact && part.class.is_a(class)));
        } else if targets.len() > 1 {
            let is_joined = class.root().heritage.strategy == Some(Strategy::Joined);
            let own = targets
                .iter()
                .position(|(.., part)| is_joined && part.as_ref().is_some_and(|part| part.class == class));
            let own = targets[own.unwrap_or(0)].clone();
            // Within a hierarchy, a required reference leads to the root's table, so that siblings can form a cycle.
            let is_required = |(table, columns, _): &(TableId, Vec<usize>, _)| {
                !is_principal(*table)
                    && columns.iter().any(|&column| !self.mapping.stored.tables[*table].columns[column].nullable)
            };
            targets.truncate(1);
            match whole.table == whole.target && own.0 != targets[0].0 && sources.iter().any(is_required) {
                true => suggested = Some(own),
                false => targets[0] = own,
            }
        }
        if sources.is_empty() {
            self.problems
                .push(format!("`{}` has columns in different tables. Give it columns of its own.", whole.label));
        }
        // A cascade of the database's would take one part of an entity, and leave the others.
        let cascades = whole.action() == OnDelete::Cascade && sources.iter().any(|(.., part)| part.is_some());
        self.mapping.schema.foreign_keys[id].emulated = whole.constrained && (targets.len() > 1 || cascades);
        let mut stored = Vec::new();
        for (table, columns, part) in sources {
            let is_partial = part.is_some() && !self.mapping.stored.tables[table].principal;
            for (index, (target, key, _)) in targets.iter().chain(&suggested).enumerate() {
                let advisory = index == targets.len();
                stored.push(
                    self.mapping.stored.add_foreign_key(ForeignKey {
                        table,
                        columns: columns.clone(),
                        target: *target,
                        key: self.mapping.stored.tables[*target]
                            .keys
                            .iter()
                            .position(|known| known == key)
                            .unwrap_or(PRIMARY),
                        on_delete: if cascades && is_partial { OnDelete::NoAction } else { whole.on_delete },
                        constrained: whole.constrained && targets.len() == 1 && !advisory,
                        advisory,
                        ..whole.clone()
                    }),
                );
            }
        }
        stored
    }

    /// Envelope has to see every row whose removal it must follow up, so it also takes over the cascades that lead there.
    fn emulate_upwards(&mut self) {
        let keys = &mut self.mapping.schema.foreign_keys;
        let mut open: Vec<TableId> = keys.iter().filter(|key| key.emulated).map(|key| key.target).collect();
        while let Some(table) = open.pop() {
            for key in
                keys.iter_mut().filter(|key| key.table == table && key.action() == OnDelete::Cascade && !key.emulated)
            {
                key.emulated = true;
                open.push(key.target);
            }
        }
    }
}
