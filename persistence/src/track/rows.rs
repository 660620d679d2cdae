//! Turns leaves into the cells of a row, and refuses those that no row can hold.

use smallvec::{SmallVec, smallvec};

use super::{Slot, Tracker};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Cell, Column, Content, Datum, ForeignKeyId, Leaf, PRIMARY, RawRef, Schema, TableId};
use crate::value::{Key, Value};

/// The cells of a key.
pub(super) type Cells = SmallVec<[Cell; 1]>;

/// Whether the leaves are those that were read, or those that are to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Moment {
    Stored,
    Intended,
}

/// Fills one row.
pub(super) struct RowBuilder<'a> {
    tracker: &'a Tracker,
    schema: &'a Schema,
    table: TableId,
    moment: Moment,
    pub(super) cells: Vec<Cell>,
    /// A value was rounded to fit its column, or the engine may rewrite it.
    pub(super) rounded: bool,
    /// A reference does not hold its target's stored key yet, or may not.
    pub(super) loose: bool,
}

impl<'a> RowBuilder<'a> {
    pub(super) fn new(tracker: &'a Tracker, schema: &'a Schema, table: TableId, moment: Moment) -> Self {
        Self {
            tracker,
            schema,
            table,
            moment,
            cells: schema.tables[table].columns.iter().map(|_| Cell::Unknown).collect(),
            rounded: false,
            loose: false,
        }
    }

    /// Where attributes share a column, NULL gives way to a value and two values have to agree.
    #[inline]
    pub(super) fn put(&mut self, column: usize, mut cell: Cell) -> Result<()> {
        let described = &self.schema.tables[self.table].columns[column];
        if let Cell::Value(value) = &cell
            && let Some(rounded) = described.round(value)?
        {
            (cell, self.rounded) = (Cell::Value(rounded), true);
        }
        self.rounded |= cell.value().is_some_and(|value| described.storage.may_rewrite(value));
        match &mut self.cells[column] {
            held if !held.is_definite() => *held = cell,
            held if cell.is_null() || *held == cell => {}
            held => return Err(disagreement(&described.name, held, &cell)),
        }
        Ok(())
    }

    #[inline]
    fn put_key(&mut self, column: usize, key: &Key) -> Result<()> {
        match (key, &mut self.cells[column]) {
            (&Key::Int(number), held @ Cell::Unknown) if !self.tracker.mapping.avoids_short_cuts => {
                *held = Cell::Value(Value::Int(number))
            }
            _ => self.put(column, Cell::Value(key.part(0)))?,
        }
        Ok(())
    }

    pub(super) fn put_all(&mut self, columns: &[usize], cells: impl IntoIterator<Item = Cell>) -> Result<()> {
        columns.iter().zip(cells).try_for_each(|(&column, cell)| self.put(column, cell))
    }

    #[inline]
    pub(super) fn put_leaf(&mut self, leaf: &Leaf, datum: Datum) -> Result<()> {
        match (leaf.content, datum) {
            (Content::Column(column), Datum::Value(value)) => self.put(column, Cell::Value(value)),
            (Content::Reference(id), Datum::Value(_)) => self.put_reference(leaf, id, None),
            (Content::Reference(id), Datum::Reference(reference)) => self.put_reference(leaf, id, Some(&reference)),
            _ => Ok(()),
        }
    }

    fn put_reference(&mut self, leaf: &Leaf, id: ForeignKeyId, reference: Option<&RawRef>) -> Result<()> {
        let columns = &self.schema.foreign_keys[id].columns;
        let Some(reference) = reference else { return self.put_all(columns, std::iter::repeat(Cell::NULL)) };
        if let (&[column], Some(key), true) = (columns.as_slice(), &reference.key, self.is_final(id, reference)) {
            return self.put_key(column, key);
        }
        self.loose = true;
        if let (&[column], Some(cell)) = (columns.as_slice(), self.simple_target(id, reference)) {
            return self.put(column, cell);
        }
        let cells = self.referenced(id, reference).map_err(|error| error.context(format!("`{}`", leaf.name)))?;
        self.put_all(columns, cells)
    }

    /// The key of a target that a handle names, if that is one number or is yet to be generated, and nothing is amiss.
    #[inline]
    fn simple_target(&self, id: ForeignKeyId, reference: &RawRef) -> Option<Cell> {
        let foreign_key = &self.schema.foreign_keys[id];
        let slot = self.tracker.slot(reference.handle?).ok()?;
        let target = self.tracker.envelope(slot);
        let is_sound = foreign_key.key == PRIMARY && target.is_live() && target.entity().table() == foreign_key.target;
        if !is_sound || self.tracker.mapping.avoids_short_cuts || self.tracker.map(slot).discriminator.is_some() {
            return None;
        }
        match target.key() {
            Some(&Key::Int(number)) => Some(Cell::Value(Value::Int(number))),
            None if self.schema.tables[foreign_key.target].generated_key().is_some() => {
                Some(Cell::Pending { table: foreign_key.target, row: slot.number() })
            }
            _ => None,
        }
    }

    /// Puts the snapshot of an entity that has no discriminator.
    pub(super) fn put_snapshot(&mut self, leaves: &[Leaf], snapshot: &[Datum]) -> Result<()> {
        let columns = &self.schema.tables[self.table].columns;
        for (leaf, datum) in leaves.iter().zip(snapshot) {
            match (leaf.content, datum) {
                (Content::Column(column), Datum::Value(value)) if self.takes_plainly(&columns[column], value) => {
                    self.cells[column] = match *value {
                        Value::Int(number) => Cell::Value(Value::Int(number)),
                        Value::Float(number) => Cell::Value(Value::Float(number)),
                        Value::Text(ref text) => Cell::Value(Value::Text(text.clone())),
                        _ => Cell::Value(value.clone()),
                    }
                }
                (Content::Reference(id), Datum::Reference(reference)) => {
                    self.put_reference(leaf, id, Some(reference))?
                }
                (_, Datum::Value(_)) => self.put_leaf(leaf, datum.clone())?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Puts only these leaves, straight from the struct.
    pub(super) fn put_some(&mut self, slot: Slot, leaves: &[usize]) -> Result<()> {
        let tracker = self.tracker;
        leaves.iter().try_for_each(|&index| {
            let leaf = &tracker.map(slot).leaves[index];
            match leaf.content {
                Content::Reference(id) => self.put_reference(leaf, id, tracker.reference(slot, index).as_deref()),
                _ => self.put_leaf(leaf, tracker.leaf(slot, index)),
            }
        })
    }

    /// A stored primary key never changes, so there is no need to look at the target.
    #[inline]
    fn is_final(&self, id: ForeignKeyId, reference: &RawRef) -> bool {
        let key = self.schema.foreign_keys[id].key;
        reference.stored
            && usize::from(reference.via) == key
            && (self.moment == Moment::Stored || key == PRIMARY && reference.handle.is_none())
    }

    /// Puts the leaves that an entity's class has, and its discriminator. The columns of other classes are NULL.
    pub(super) fn put_entity(&mut self, slot: Slot, data: &mut Vec<Datum>) -> Result<()> {
        let map = self.tracker.map(slot);
        let class = self.tracker.class(slot);
        let Some(discriminator) = &map.discriminator else { return self.put_leaves(&map.leaves, data) };
        let value = discriminator.value_of(class).ok_or_else(|| {
            Error::invalid_operation(format!(
                "`{}` is abstract. Remove this entity, and add one of a subclass.",
                class.name
            ))
        })?;
        for (leaf, datum) in map.leaves.iter().zip(data.iter_mut()) {
            if !class.inherits(leaf.subclass) {
                *datum = Datum::Absent;
                self.tracker.mapping.columns(leaf).iter().for_each(|&column| self.cells[column] = Cell::NULL);
            }
        }
        let own = map.leaves.iter().filter(|leaf| class.inherits(leaf.subclass));
        own.flat_map(|leaf| self.tracker.mapping.columns(leaf)).for_each(|&column| self.cells[column] = Cell::Unknown);
        self.cells[discriminator.column] = Cell::Value(value.clone());
        self.put_leaves(&map.leaves, data)
    }

    /// Puts all leaves of an entity or an element, and checks that what is required is there.
    pub(super) fn put_leaves(&mut self, leaves: &[Leaf], data: &mut Vec<Datum>) -> Result<()> {
        let mut cleared = Vec::new();
        for (leaf, _) in
            leaves.iter().zip(data.iter()).filter(|(_, datum)| datum.is_null() && self.moment == Moment::Intended)
        {
            if leaf.required && leaf.group.clone().is_none_or(|group| !data[group].iter().all(Datum::is_null)) {
                let message = match leaf.content {
                    Content::Reference(_) => format!(
                        "`{}` is not set. Assign it a handle or `Ref::from_key(…)`, or remove the entity.",
                        leaf.name
                    ),
                    _ => format!("`{}` has no value that its column can store.", leaf.name),
                };
                return Err(Error::new(ErrorKind::NotNullViolation, message));
            }
            cleared.extend(matches!(leaf.content, Content::Reference(_)).then_some(leaf));
        }
        let columns = &self.schema.tables[self.table].columns;
        for (leaf, datum) in leaves.iter().zip(data.iter_mut()) {
            match (leaf.content, datum) {
                (Content::Column(column), Datum::Value(value)) if self.takes_plainly(&columns[column], value) => {
                    self.cells[column] = match *value {
                        Value::Int(number) => Cell::Value(Value::Int(number)),
                        Value::Float(number) => Cell::Value(Value::Float(number)),
                        _ => Cell::Value(std::mem::take(value)),
                    }
                }
                (Content::Reference(id), Datum::Reference(reference)) => {
                    self.put_reference(leaf, id, Some(reference))?
                }
                (_, datum) => self.put_leaf(leaf, std::mem::replace(datum, Datum::Absent))?,
            }
        }
        data.clear();
        let stays =
            |leaf: &&Leaf| self.tracker.mapping.columns(leaf).iter().all(|&column| self.cells[column].is_definite());
        cleared.into_iter().find(stays).map_or(Ok(()), |leaf| {
            Err(Error::invalid_value(format!(
                "`{}` is empty, but other attributes fill all of its columns. Set it too, or clear them.",
                leaf.name
            )))
        })
    }

    /// The cells that a foreign key needs to point at the reference's target.
    fn referenced(&self, id: ForeignKeyId, reference: &RawRef) -> Result<Cells> {
        let foreign_key = &self.schema.foreign_keys[id];
        let class = self.tracker.mapping.targets[id];
        let carried = reference.key.as_ref().filter(|_| usize::from(reference.via) == foreign_key.key).map(cells_of);
        let is_final = carried.is_some() && self.is_final(id, reference);
        let target = if is_final { None } else { self.tracker.resolve(foreign_key.target.entity(), reference)? };
        let dangling = |what: String| {
            Error::new(
                ErrorKind::ForeignKeyViolation,
                format!("it refers to {what}. Point it elsewhere, or remove this entity too."),
            )
        };
        match (target, carried) {
            (Some(slot), _) if !self.tracker.envelope(slot).is_mapped() => {
                Err(dangling("an entity outside the model".to_owned()))
            }
            (Some(slot), carried) if self.moment == Moment::Intended && !self.tracker.envelope(slot).is_live() => {
                // If another user has deleted the target, this reference is stale and its row holds something else.
                let is_stale = !self.tracker.envelope(slot).is_stored();
                let is_tolerated = |_: &Cells| {
                    reference.stored && (is_stale || !foreign_key.constrained || self.tracker.successor(slot).is_some())
                };
                carried
                    .filter(is_tolerated)
                    .ok_or_else(|| dangling(format!("{}, which was removed", self.tracker.describe(slot))))
            }
            (Some(slot), _) if self.moment == Moment::Intended && !self.tracker.is_a(slot, class) => {
                Err(dangling(format!("{}, which is not a {}", self.tracker.describe(slot), class.name)))
            }
            (Some(slot), _) => self.tracker.key_cells(self.schema, slot, foreign_key.key),
            (None, Some(carried)) => Ok(carried),
            (None, None) => {
                let key = reference.key.as_ref().map(ToString::to_string).unwrap_or_default();
                Err(dangling(format!("{} {key}, which does not exist", self.schema.tables[foreign_key.target].label)))
            }
        }
    }

    /// Most values need no rounding and share no column.
    #[inline]
    fn takes_plainly(&self, column: &Column, value: &Value) -> bool {
        !column.shared && column.storage.keeps(value) && !self.tracker.mapping.avoids_short_cuts
    }
}

#[cold]
fn disagreement(column: &str, held: &Cell, other: &Cell) -> Error {
    let [held, other] =
        [held, other].map(|cell| cell.value().map_or_else(|| "a new key".to_owned(), ToString::to_string));
    Error::invalid_value(format!(
        "the attributes that share the column `{column}` disagree: one needs {held}, another {other}. Make them agree."
    ))
}

#[inline]
pub(super) fn cells_of(key: &Key) -> Cells {
    match key {
        Key::Parts(parts) => parts.iter().cloned().map(Cell::Value).collect(),
        _ => Cells::from_buf([Cell::Value(key.part(0))]),
    }
}

/// The key in these columns of a row, if every part is known.
#[inline]
pub(super) fn key_in(row: &[Cell], columns: &[usize]) -> Option<Key> {
    match (columns, &row[*columns.first()?]) {
        ([_], Cell::Value(Value::Int(number))) => Some(Key::Int(*number)),
        _ => key_of(columns.iter().map(|&column| &row[column])),
    }
}

fn key_of<'c>(cells: impl IntoIterator<Item = &'c Cell>) -> Option<Key> {
    let values = cells.into_iter().map(|cell| cell.value().filter(|value| !value.is_null()).cloned());
    values.collect::<Option<Vec<_>>>().map(Key::new)
}

impl Tracker {
    /// What an entity is going to hold in one of its unique keys.
    pub(super) fn key_cells(&self, schema: &Schema, slot: Slot, key: usize) -> Result<Cells> {
        let envelope = self.envelope(slot);
        match (envelope.key(), schema.tables[envelope.entity().table()].generated_key()) {
            (Some(known), _) if key == PRIMARY => Ok(cells_of(known)),
            (None, Some(_)) if key == PRIMARY => {
                Ok(smallvec![Cell::Pending { table: envelope.entity().table(), row: slot.number() }])
            }
            _ => self.assemble_key(schema, slot, key, Moment::Intended),
        }
    }

    fn assemble_key(&self, schema: &Schema, slot: Slot, key: usize, moment: Moment) -> Result<Cells> {
        let envelope = self.envelope(slot);
        let map = self.map(slot);
        let table = &schema.tables[envelope.entity().table()];
        let columns = &table.keys[key];
        let mut row = RowBuilder::new(self, schema, envelope.entity().table(), moment);
        for (index, leaf) in map.leaves.iter().enumerate() {
            let in_key = if key == PRIMARY {
                map.key_leaves.contains(&index)
            } else {
                self.mapping.columns(leaf).iter().any(|column| columns.contains(column))
            };
            if in_key {
                let stored =
                    envelope.snapshot().filter(|_| moment == Moment::Stored).map(|snapshot| snapshot[index].clone());
                row.put_leaf(leaf, stored.unwrap_or_else(|| self.leaf(slot, index)))?;
            }
        }
        if !envelope.is_stored() {
            self.leave_to_database(schema, slot, &mut row.cells);
        }
        Ok(columns.iter().map(|&column| std::mem::replace(&mut row.cells[column], Cell::Unknown)).collect())
    }

    /// Marks the cells of a new row that the database fills.
    pub(super) fn leave_to_database(&self, schema: &Schema, slot: Slot, cells: &mut [Cell]) {
        let entity = self.envelope(slot).entity();
        for (column, cell) in schema.tables[entity.table()].columns.iter().zip(cells) {
            let blank = column.blank.is_some() && cell.value() == column.blank.as_ref();
            if column.generated && blank {
                *cell = Cell::Pending { table: entity.table(), row: slot.number() };
            } else if blank || column.read_only || matches!(cell, Cell::Unknown) {
                *cell = Cell::Default;
            }
        }
    }

    /// The value that an entity's fields give one of its unique keys, if every part is known.
    pub(super) fn current_key(&self, slot: Slot, key: usize) -> Option<Key> {
        let map = self.map(slot);
        let table = &self.mapping.schema.tables[self.envelope(slot).entity().table()];
        if let (&[leaf], &[column], PRIMARY) = (map.key_leaves.as_slice(), table.primary_key(), key) {
            let is_given = |value: &Value| !value.is_null() && table.columns[column].blank.as_ref() != Some(value);
            if let Some(number) = table.columns[column].ty.is_integer().then(|| self.number(slot, leaf)).flatten() {
                return is_given(&Value::Int(number)).then_some(Key::Int(number));
            }
            if let Datum::Value(value) = self.leaf(slot, leaf) {
                return is_given(&value).then(|| Key::single(value));
            }
        }
        key_of(&self.assemble_key(&self.mapping.schema, slot, key, Moment::Intended).ok()?)
    }

    /// The value that an entity's row has in one of its unique keys.
    pub(crate) fn stored_key(&self, slot: Slot, key: usize) -> Option<Key> {
        match self.envelope(slot) {
            envelope if !envelope.is_stored() => None,
            envelope if key == PRIMARY => envelope.key().cloned(),
            _ => key_of(&self.assemble_key(&self.mapping.schema, slot, key, Moment::Stored).ok()?),
        }
    }
}
