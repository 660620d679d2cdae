//! Lays out the columns of a SELECT of entities, and decodes its rows.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::model::{
    Content, Datum, Descriptor, Entity, EntityId, Leaf, Mapping, Place, Reader, Row, Strategy, TableId,
};
use crate::track::Arrival;
use crate::value::{ColumnType, Key, SqlType, ValueRef, push_with};

/// Which columns a SELECT reads, and where each leaf finds its own.
#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) mapping: Arc<Mapping>,
    pub(crate) table: TableId,
    pub(crate) columns: Vec<usize>,
    pub(crate) places: Vec<Place>,
    key: Vec<(usize, SqlType)>,
    /// The cells of the discriminator, and of the number of a part that is missing.
    marks: [Option<usize>; 2],
    /// The class of a row without a discriminator, and the classes that raw SQL lacks a column of.
    class: Option<&'static Descriptor>,
    incomplete: Vec<(&'static Descriptor, usize)>,
}

impl Layout {
    /// All leaves of an entity that are not lazy, and the lazy ones in `lazies`.
    pub(crate) fn of_entity(mapping: &Arc<Mapping>, entity: EntityId, lazies: &[usize]) -> Self {
        let mut layout = Self::new(mapping, entity.table(), &mapping.entities[entity].leaves, lazies);
        layout.key =
            mapping.schema.tables[entity.table()].primary_key().iter().map(|&column| layout.cell(column)).collect();
        let map = &mapping.entities[entity];
        let marks =
            [map.discriminator.as_ref().map(|found| found.column), map.spread.as_ref().map(|spread| spread.missing)];
        layout.marks = marks.map(|column| Some(layout.cell(column?).0));
        layout
    }

    pub(crate) fn new(mapping: &Arc<Mapping>, table: TableId, leaves: &[Leaf], lazies: &[usize]) -> Self {
        let mut layout = Self {
            mapping: Arc::clone(mapping),
            table,
            columns: Vec::new(),
            places: Vec::new(),
            key: Vec::new(),
            marks: [None; 2],
            class: None,
            incomplete: Vec::new(),
        };
        for (index, leaf) in leaves.iter().enumerate() {
            let place = match leaf.content {
                Content::Column(column) if leaf.lazy.is_none() || lazies.contains(&index) => {
                    let (cell, ty) = layout.cell(column);
                    Place::Value(cell, ty)
                }
                Content::Reference(id) => {
                    let foreign_key = &mapping.schema.foreign_keys[id];
                    Place::Reference {
                        cells: foreign_key.columns.iter().map(|&column| layout.cell(column)).collect(),
                        via: foreign_key.key as u16,
                        is_number: !mapping.avoids_short_cuts
                            && matches!(foreign_key.columns[..], [only] if mapping.schema.tables[table].columns[only].ty.is_integer()),
                    }
                }
                _ => Place::Absent,
            };
            layout.places.push(place);
        }
        layout
    }

    /// The cell that holds a column, which is added if need be.
    pub(crate) fn cell(&mut self, column: usize) -> (usize, SqlType) {
        let cell = self.columns.iter().position(|&known| known == column).unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        });
        (cell, self.mapping.schema.tables[self.table].columns[column].ty)
    }

    /// The layout of a result whose columns have these names. A lazy attribute is read if all its columns are there.
    pub(crate) fn of_names(mapping: &Arc<Mapping>, class: &'static Descriptor, names: &[String]) -> Result<Self> {
        let entity = mapping.entity_of(class)?;
        let map = &mapping.entities[entity];
        let table = &mapping.schema.tables[entity.table()];
        let position = |column: usize| {
            let name = &table.columns[column].name;
            names
                .iter()
                .position(|given| given == name)
                .or_else(|| names.iter().position(|given| given.eq_ignore_ascii_case(name)))
        };
        let present = |&leaf: &usize| {
            map.lazy_groups(&[leaf])
                .iter()
                .flat_map(|&leaf| mapping.columns(&map.leaves[leaf]))
                .all(|&column| position(column).is_some())
        };
        let mut layout =
            Self::of_entity(mapping, entity, &(0..map.leaves.len()).filter(present).collect::<Vec<usize>>());
        let lacking = |(index, leaf): (usize, &Leaf)| {
            let is_read = !matches!(layout.places[index], Place::Absent);
            let column = mapping.columns(leaf).iter().copied().find(|&column| is_read && position(column).is_none())?;
            Some((leaf.subclass.unwrap_or(map.descriptor), column))
        };
        layout.incomplete = map.leaves.iter().enumerate().filter_map(lacking).collect();
        layout.check_complete(class)?;
        let cells: Vec<usize> = layout.columns.iter().map(|&column| position(column).unwrap_or_default()).collect();
        layout.marks = layout.marks.map(|cell| position(layout.columns[cell?]));
        layout.class = Some(class);
        // Only the table of one class says by itself what its rows are.
        let may_be_others = map.descriptor.heritage.strategy != Some(Strategy::TablePerClass)
            && map.classes.iter().any(|other| *other != class && other.is_a(class));
        if let Some(discriminator) = map
            .discriminator
            .as_ref()
            .filter(|_| layout.marks[0].is_none() && (may_be_others || class.heritage.is_abstract))
        {
            return Err(layout.lacks(class, discriminator.column));
        }
        for place in &mut layout.places {
            match place {
                Place::Absent => {}
                Place::Value(cell, _) => *cell = cells[*cell],
                Place::Reference { cells: parts, .. } => parts.iter_mut().for_each(|(cell, _)| *cell = cells[*cell]),
            }
        }
        layout.key.iter_mut().for_each(|(cell, _)| *cell = cells[*cell]);
        Ok(layout)
    }

    fn lacks(&self, class: &Descriptor, column: usize) -> Error {
        let entity = class.name;
        let name = &self.mapping.schema.tables[self.table].columns[column].name;
        Error::invalid_operation(format!(
            "The result has no column `{name}`, which {entity} needs. Select all its columns."
        ))
    }

    fn check_complete(&self, class: &Descriptor) -> Result<()> {
        self.incomplete
            .iter()
            .find(|(owner, _)| class.is_a(owner))
            .map_or(Ok(()), |&(_, column)| Err(self.lacks(class, column)))
    }

    fn class_of(&self, row: &mut dyn Row, key: &Key) -> Result<&'static Descriptor> {
        let map = &self.mapping.entities[self.table.entity()];
        let tables = &self.mapping.stored.tables;
        let mut class = self.class.unwrap_or(map.descriptor);
        if let (Some(discriminator), Some(cell)) = (&map.discriminator, self.marks[0]) {
            let stored = row.get(cell)?;
            class = discriminator.class_of(stored).ok_or_else(|| {
                let table = &tables[self.table].name;
                Error::invalid_value(match stored.to_text().filter(|_| !stored.is_null()) {
                    Some(value) => format!("The row {key} of `{table}` has the discriminator {value:?}, which no class has. Add its class to `model![…]`, or correct the row."),
                    None => format!("The row {key} of `{table}` is of no class that can have entities. Add its subclass's row, or delete it."),
                })
            })?;
            self.check_complete(class)?;
        }
        let missing = self.marks[1].map(|cell| Option::<u32>::from_value(row.get(cell)?)).transpose()?.flatten();
        match missing.and_then(|part| map.spread.as_ref()?.parts.get(part as usize)) {
            Some(part) => Err(Error::invalid_value(format!(
                "{} {key} has no row in `{}`. Add that row, or delete the others.",
                class.name, tables[part.table].name
            ))),
            None => Ok(class),
        }
    }

    /// Whether [`plain`](Self::plain) can do without a box.
    pub(crate) fn has_one_class(&self) -> bool {
        self.marks == [None; 2] && !self.mapping.avoids_short_cuts
    }

    /// The struct of a row, for no unit of work.
    #[inline]
    pub(crate) fn plain<T: Entity>(&self, row: &mut dyn Row) -> Result<T> {
        if self.has_one_class()
            && let Ok(entity) =
                T::read(&mut Reader::of_row(row, &self.places, &self.mapping.entities[self.table.entity()].leaves))
        {
            return Ok(entity);
        }
        // This is also what names the row in an error.
        let mistyped = || Error::invalid_operation("The row is not of the type that the query asked for.");
        self.decode(row)?.object.into_part().ok_or_else(mistyped)
    }

    /// [`decode`](Self::decode), with a short cut for a plain entity whose key is a number.
    #[inline]
    pub(crate) fn decode_into(&self, row: &mut dyn Row, arrivals: &mut Vec<Arrival>) -> Result<()> {
        let map = &self.mapping.entities[self.table.entity()];
        if let (&[(cell, ty)], None, true) = (self.key.as_slice(), self.class, self.has_one_class())
            && ty.is_integer()
            && map.hidden == map.leaves.len()
            && let Ok(ValueRef::Int(key)) = row.get(cell)
            && let Ok(object) = (map.descriptor.read)(&mut Reader::of_row(row, &self.places, &map.leaves))
        {
            push_with(arrivals, || Arrival { key: Key::Int(key), object, hidden: None });
            return Ok(());
        }
        self.decode(row).map(|arrival| arrivals.push(arrival))
    }

    pub(crate) fn decode(&self, row: &mut dyn Row) -> Result<Arrival> {
        let map = &self.mapping.entities[self.table.entity()];
        let key = row.key(&self.key).and_then(|key| key.ok_or_else(|| Error::invalid_value("it is NULL")));
        let key = key.map_err(|error| error.context(format!("The key of a row of {}", map.name())))?;
        let class = self.class_of(row, &key)?;
        let mut reader = Reader::of_row(row, &self.places, &map.leaves);
        let mut read = || {
            let object = (class.read)(&mut reader)?;
            if map.hidden < map.leaves.len() {
                reader.seek(usize::MAX);
            }
            let hidden = (map.hidden < map.leaves.len())
                .then(|| std::iter::from_fn(|| reader.datum().transpose()).collect::<Result<Box<[Datum]>>>());
            Ok((object, hidden.transpose()?))
        };
        match read() {
            Ok((object, hidden)) => Ok(Arrival { key, object, hidden }),
            Err(error) => Err(misfit(error, format!("{} {key}", class.name), reader.last_leaf())),
        }
    }
}

pub(crate) fn misfit(error: Error, row: String, leaf: Option<&Leaf>) -> Error {
    let name = leaf.map(|leaf| leaf.name.as_str()).unwrap_or_default();
    error.context(format!("{row}: `{name}` cannot be read")).advice("Change the field's type, or correct the row.")
}
