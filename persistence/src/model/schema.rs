//! Tables, columns and constraints, with no trace of Rust types.

use std::borrow::Cow;

use typed_index_collections::TiVec;

use super::{ForeignKeyId, OnDelete, TableId};
use crate::error::{Error, Result};
use crate::value::{SqlType, Storage, Value, ValueRef};

/// The position of the primary key among a table's keys.
pub(crate) const PRIMARY: usize = 0;

#[derive(Debug, Clone, Default)]
pub(crate) struct Schema {
    pub(crate) tables: TiVec<TableId, Table>,
    pub(crate) foreign_keys: TiVec<ForeignKeyId, ForeignKey>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Table {
    pub(crate) schema: Option<String>,
    pub(crate) name: String,
    /// What errors call a row: the entity, or the attribute that owns a link or element table.
    pub(crate) label: String,
    pub(crate) columns: Vec<Column>,
    /// The columns of each unique key, the primary one first.
    pub(crate) keys: Vec<Vec<usize>>,
    pub(crate) indexes: Vec<Vec<usize>>,
    pub(crate) foreign_keys: Vec<ForeignKeyId>,
    pub(crate) referenced_by: Vec<ForeignKeyId>,
    pub(crate) version: Option<usize>,
    pub(crate) indicators: Vec<usize>,
    /// Without a version it guards a delete, which must not take a row of another class that has the key by now.
    pub(crate) discriminator: Option<usize>,
    /// The catalog lists no check constraint or trigger that could object to a temporary value.
    pub(crate) unchecked: bool,
    /// Its storage engine cannot roll back, as MySQL's MyISAM cannot.
    pub(crate) lacks_transactions: bool,
    /// It only keeps the place of a table-per-class hierarchy, whose keys are all reserved before the first write.
    pub(crate) placeholder: bool,
    /// It has one row for each entity that it holds, and that row counts as the entity.
    pub(crate) principal: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub(crate) name: String,
    /// What errors call the attribute that maps it.
    pub(crate) attribute: String,
    /// The type of the field. [`Column::storage`] has that of the column.
    pub(crate) ty: SqlType,
    pub(crate) nullable: bool,
    pub(crate) variants: &'static [&'static str],
    pub(crate) canonical: Option<fn(ValueRef<'_>) -> Result<Value>>,
    pub(crate) sql_type: Option<Cow<'static, str>>,
    pub(crate) length: Option<u32>,
    pub(crate) scale: Option<u32>,
    pub(crate) generated: bool,
    /// It is a generated key, or references one.
    pub(crate) holds_count: bool,
    pub(crate) default: Option<Cow<'static, str>>,
    pub(crate) computed: Option<Cow<'static, str>>,
    pub(crate) read_only: bool,
    pub(crate) blank: Option<Value>,
    pub(crate) park: Option<&'static str>,
    /// Envelope writes the time to it.
    pub(crate) stamp: Option<Stamp>,
    /// More than one attribute maps it.
    pub(crate) shared: bool,
    /// It tells apart the members of a Rust set or map, so it has to compare as Rust does.
    pub(crate) distinguishes: bool,
    /// The catalog lists it.
    pub(crate) found: bool,
    pub(crate) storage: Storage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stamp {
    Created,
    Updated,
}

#[derive(Debug, Clone)]
pub(crate) struct ForeignKey {
    pub(crate) table: TableId,
    pub(crate) columns: Vec<usize>,
    pub(crate) target: TableId,
    /// Which of the target's keys the columns hold, in that key's order.
    pub(crate) key: usize,
    pub(crate) on_delete: OnDelete,
    pub(crate) constrained: bool,
    pub(crate) deferrable: bool,
    /// Envelope checks it and carries out its action, because no one constraint can.
    pub(crate) emulated: bool,
    /// It only suggests an order, and another foreign key waits for the value.
    pub(crate) advisory: bool,
    /// The attribute, such as `Book.author`.
    pub(crate) label: String,
}

impl Column {
    pub(crate) fn new(name: String, ty: SqlType) -> Self {
        Self {
            attribute: name.clone(),
            name,
            ty,
            nullable: false,
            variants: &[],
            canonical: None,
            sql_type: None,
            length: None,
            scale: None,
            generated: false,
            holds_count: false,
            default: None,
            computed: None,
            read_only: false,
            blank: None,
            park: None,
            stamp: None,
            shared: false,
            distinguishes: false,
            found: false,
            storage: Storage::new(ty),
        }
    }

    /// What a field holds that nobody has given a value.
    pub(crate) fn zero(&self) -> Value {
        let text = match self.ty {
            SqlType::Text | SqlType::Bytes => self.variants.first().copied().unwrap_or_default(),
            SqlType::Date | SqlType::DateTime | SqlType::Timestamp => "1970-01-01",
            SqlType::Time => "00:00",
            SqlType::Uuid => "00000000000000000000000000000000",
            SqlType::Json => "null",
            _ => "0",
        };
        ValueRef::Text(text).convert(self.ty).unwrap_or_default()
    }

    /// The largest version that both the field and the column hold. The one after it is 1.
    pub(crate) fn last_version(&self) -> i64 {
        let limits = [63, 32, 31, 16, 15, 8, 7].map(|bits| (i64::MAX >> (63 - bits)).min(self.storage.largest));
        limits.into_iter().find(|&limit| self.read(ValueRef::Int(limit)).is_ok()).unwrap_or(self.storage.largest)
    }

    pub(crate) fn next_version(&self, read: Option<&Value>) -> Value {
        let next = read.and_then(|read| i64::try_from(read.as_ref().to_integer()? + 1).ok());
        Value::Int(
            next.filter(|&next| next <= self.storage.largest && self.read(ValueRef::Int(next)).is_ok()).unwrap_or(1),
        )
    }

    /// What the column would keep of a new value, if that is something else. The field has to hold that too.
    #[inline]
    pub(crate) fn round(&self, value: &Value) -> Result<Option<Value>> {
        let Some(rounded) = self.storage.round(value) else { return Ok(None) };
        if matches!(rounded, Value::Int(_) | Value::Float(_) | Value::Decimal(_))
            && self.read(rounded.as_ref()).is_err()
        {
            return Err(Error::misfit(format!(
                "`{}` cannot be {value}. The column `{}` would round it to {rounded}, which the field cannot hold.",
                self.attribute, self.name
            )));
        }
        Ok(Some(rounded))
    }

    /// `value` in the form that the column takes, or the reason why it takes none.
    #[inline]
    pub(crate) fn fit<'v>(&self, value: Cow<'v, Value>) -> Result<Cow<'v, Value>> {
        let encoded = match self.storage.is_encoded(&value) || value.is_null() {
            true => value,
            false => Cow::Owned(self.storage.encode(value.into_owned())),
        };
        let Some(objection) = self.storage.objection(&encoded) else { return Ok(encoded) };
        Err(Error::misfit(format!(
            "`{}` cannot be {encoded}. That does not fit the column `{}`, which {objection}. Change the value or the column.",
            self.attribute, self.name
        )))
    }

    /// A stored value as its field would hold it.
    pub(crate) fn read(&self, stored: ValueRef<'_>) -> Result<Value> {
        match self.canonical {
            Some(canonical) if !stored.is_null() => canonical(stored),
            _ => stored.conform(self.ty),
        }
    }
}

impl Table {
    pub(crate) fn primary_key(&self) -> &[usize] {
        &self.keys[PRIMARY]
    }

    pub(crate) fn generated_key(&self) -> Option<usize> {
        self.primary_key().first().copied().filter(|&column| self.columns[column].generated)
    }

    pub(crate) fn column_names(&self, columns: &[usize]) -> String {
        columns.iter().map(|&column| format!("`{}`", self.columns[column].name)).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn is_inexact(&self, key: usize) -> bool {
        self.keys[key].iter().any(|&column| self.columns[column].storage.inexact)
    }
}

impl ForeignKey {
    /// A plain constraint that references the target's primary key.
    pub(crate) fn new(table: TableId, columns: Vec<usize>, target: TableId, label: String) -> Self {
        let (key, on_delete) = (PRIMARY, OnDelete::NoAction);
        Self {
            table,
            columns,
            target,
            key,
            on_delete,
            constrained: true,
            deferrable: false,
            emulated: false,
            advisory: false,
            label,
        }
    }

    /// What the database itself does when the target is deleted.
    pub(crate) fn action(&self) -> OnDelete {
        if self.constrained { self.on_delete } else { OnDelete::NoAction }
    }
}

impl Schema {
    pub(crate) fn add_foreign_key(&mut self, foreign_key: ForeignKey) -> ForeignKeyId {
        let id = self.foreign_keys.next_key();
        self.tables[foreign_key.table].foreign_keys.push(id);
        self.tables[foreign_key.target].referenced_by.push(id);
        self.foreign_keys.push(foreign_key);
        id
    }

    /// A list that has `value` for each table.
    pub(crate) fn for_each_table<T: Clone>(&self, value: T) -> TiVec<TableId, T> {
        vec![value; self.tables.len()].into()
    }

    pub(crate) fn target_columns(&self, foreign_key: &ForeignKey) -> &[usize] {
        &self.tables[foreign_key.target].keys[foreign_key.key]
    }

    /// The tables that lose rows by `ON DELETE CASCADE`, at any depth, when a row of `table` is deleted.
    pub(crate) fn cascades_from(&self, table: TableId) -> Vec<TableId> {
        let (mut reached, mut open) = (Vec::new(), vec![table]);
        while let Some(parent) = open.pop() {
            for foreign_key in self.tables[parent].referenced_by.iter().map(|&id| &self.foreign_keys[id]) {
                if foreign_key.action() == OnDelete::Cascade && !reached.contains(&foreign_key.table) {
                    reached.push(foreign_key.table);
                    open.push(foreign_key.table);
                }
            }
        }
        reached
    }

    /// Each table's place in an order that has targets before the tables that reference them, as far as cycles allow.
    pub(crate) fn ranks(&self) -> TiVec<TableId, usize> {
        let mut ranks = self.for_each_table(0);
        let mut seen = self.for_each_table(false);
        let mut next = 0;
        let mut open: Vec<(TableId, bool)> = self.tables.keys().rev().map(|table| (table, false)).collect();
        while let Some((table, expanded)) = open.pop() {
            if expanded {
                ranks[table] = next;
                next += 1;
            } else if !std::mem::replace(&mut seen[table], true) {
                open.push((table, true));
                open.extend(self.tables[table].foreign_keys.iter().map(|&id| (self.foreign_keys[id].target, false)));
            }
        }
        ranks
    }
}
