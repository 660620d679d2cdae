//! The changes of a flush, as listeners see them.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::{Slot, Tracker};
use crate::model::{Attribute, Content, Datum, Descriptor, Entity, Handle, LinkId, Mapping, Path, RawHandle};
use crate::value::{ColumnType, Key, Value};

/// The entities and links that a flush changes, with the cascades that Envelope carries out.
///
/// It lacks what only the database sees: raw SQL, bulk writes, what `ON DELETE SET NULL` clears, and what
/// `ON DELETE CASCADE` takes of the rows that are not loaded.
#[derive(Debug, Clone, Default)]
pub struct Changes {
    entities: Vec<Change>,
    links: Vec<LinkChange>,
}

/// What happens to one entity.
#[derive(Clone)]
#[non_exhaustive]
pub struct Change {
    /// Whether it is inserted, updated or deleted.
    pub kind: ChangeKind,
    /// The name of its struct.
    pub entity: &'static str,
    /// The parts of its key. Empty while that is yet to be generated.
    pub key: Vec<Value>,
    /// The attributes that an update changes, and the loaded ones of an insert or a delete.
    pub attributes: Vec<AttributeChange>,
    handle: RawHandle,
    class: &'static Descriptor,
    mapping: Arc<Mapping>,
}

/// The kinds of [`Change`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// The entity is added.
    Insert,
    /// Its attributes change, or its version is raised.
    Update,
    /// It is removed.
    Delete,
}

/// One attribute of a [`Change`]. A reference shows as the key of its target, and an element collection as its size.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AttributeChange {
    /// The field's name, with dots for the fields of an embeddable.
    pub name: String,
    /// The stored value. NULL for an insert, and for a `Lazy` field that was not loaded.
    pub old: Value,
    /// The value to store. NULL for a delete.
    pub new: Value,
    leaf: usize,
    was_read: bool,
}

/// A pair of a many-to-many that is linked or unlinked.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct LinkChange {
    /// The attribute that owns the link table, such as `Book.tags`.
    pub attribute: String,
    /// Whether the pair is linked afterwards.
    pub linked: bool,
    /// The keys of that attribute's entity and of the member.
    pub keys: [Vec<Value>; 2],
}

/// What a flush would overwrite of the state before it.
pub(crate) struct Pending {
    entities: Vec<(Slot, ChangeKind, Vec<Datum>)>,
    links: Vec<(LinkId, [Slot; 2], bool)>,
}

impl Changes {
    /// Each changed entity, once for each flush that changes it.
    pub fn iter(&self) -> std::slice::Iter<'_, Change> {
        self.entities.iter()
    }

    /// The added entities of type `T`.
    pub fn inserted<T: Entity>(&self) -> impl Iterator<Item = Handle<T>> {
        self.of_kind(ChangeKind::Insert)
    }

    /// The edited entities of type `T`.
    pub fn updated<T: Entity>(&self) -> impl Iterator<Item = Handle<T>> {
        self.of_kind(ChangeKind::Update)
    }

    /// The removed entities of type `T`. Indexing the unit of work gives their last state.
    pub fn deleted<T: Entity>(&self) -> impl Iterator<Item = Handle<T>> {
        self.of_kind(ChangeKind::Delete)
    }

    /// The calls of `link` and `unlink` on many-to-many collections.
    pub fn links(&self) -> &[LinkChange] {
        &self.links
    }

    fn of_kind<T: Entity>(&self, kind: ChangeKind) -> impl Iterator<Item = Handle<T>> {
        self.iter().filter(move |change| change.kind == kind).filter_map(Change::handle)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entities.is_empty() && self.links.is_empty()
    }

    pub(crate) fn followed_by(mut self, later: Self) -> Self {
        self.entities.extend(later.entities);
        self.links.extend(later.links);
        self
    }
}

impl<'a> IntoIterator for &'a Changes {
    type Item = &'a Change;
    type IntoIter = std::slice::Iter<'a, Change>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl Change {
    /// The entity, if it is a `T`.
    pub fn handle<T: Entity>(&self) -> Option<Handle<T>> {
        self.class.is_a(T::descriptor()).then(|| Handle::new(self.handle))
    }

    /// Whether the entity is a `T`, and [`attributes`](Self::attributes) has this one or a part of it.
    pub fn touches<T: Entity, F>(&self, attribute: Attribute<T, F>) -> bool {
        self.find::<T>(attribute.path()).is_some()
    }

    /// The stored value of an attribute that it [`touches`](Self::touches), if that was read.
    pub fn old<T: Entity, F: ColumnType>(&self, attribute: Attribute<T, F>) -> Option<F> {
        F::from_value(self.find::<T>(attribute.path()).filter(|found| found.was_read)?.old.as_ref()).ok()
    }

    fn find<T: Entity>(&self, path: Path) -> Option<&AttributeChange> {
        let map = &self.mapping.entities
            [self.mapping.entity_of(self.class).ok().filter(|_| self.class.is_a(T::descriptor()))?];
        let leaves: &Range<usize> = &map.member(path).ok()?.leaves;
        self.attributes.iter().find(|attribute| leaves.contains(&attribute.leaf))
    }
}

impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, entity, key, attributes, .. } = self;
        f.debug_struct("Change")
            .field("kind", kind)
            .field("entity", entity)
            .field("key", key)
            .field("attributes", attributes)
            .finish()
    }
}

/// One line for a log, such as `update Book 7: title "Ema" → "Emma"`. It quotes stored values.
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = if self.key.is_empty() { "(new)".to_owned() } else { Key::new(self.key.clone()).to_string() };
        write!(f, "{} {} {key}", format!("{:?}", self.kind).to_lowercase(), self.entity)?;
        self.attributes.iter().enumerate().try_for_each(|(index, AttributeChange { name, old, new, .. })| {
            write!(f, "{} {name} ", if index == 0 { ":" } else { "," })?;
            match self.kind {
                ChangeKind::Insert => write!(f, "{new}"),
                ChangeKind::Update => write!(f, "{old} → {new}"),
                ChangeKind::Delete => write!(f, "{old}"),
            }
        })
    }
}

impl Tracker {
    pub(crate) fn pending(&self) -> Pending {
        let entity = |&slot: &Slot| {
            let envelope = self.envelope(slot);
            match (envelope.is_stored(), envelope.is_live()) {
                (false, true) => Some((slot, ChangeKind::Insert, vec![Datum::Absent; self.map(slot).leaves.len()])),
                (true, false) if !envelope.is_stub() => Some((slot, ChangeKind::Delete, self.read_state(slot))),
                (true, true) if self.has_edits(slot) => Some((slot, ChangeKind::Update, self.read_state(slot))),
                _ => None,
            }
        };
        let links = self
            .relationships
            .pending_links()
            .filter(|(_, pair, _)| pair.iter().all(|&end| self.envelope(end).is_live()));
        let links = links.map(|(link, pair, pending)| (link, pair, pending.wanted));
        Pending { entities: self.touched().iter().filter_map(entity).collect(), links: links.collect() }
    }

    /// Compares the entities as they are now with what they were.
    pub(crate) fn report(&self, pending: Pending) -> Changes {
        let key = |slot: Slot| self.envelope(slot).key().map(Key::values).unwrap_or_default();
        let entity = |(slot, kind, before): (Slot, ChangeKind, Vec<Datum>)| {
            let class = self.class(slot);
            let leaves = &self.map(slot).leaves;
            let after = if kind == ChangeKind::Delete { vec![Datum::Absent; leaves.len()] } else { self.data(slot) };
            let differs = |&leaf: &usize| {
                class.inherits(leaves[leaf].subclass) && !self.same(leaves[leaf].content, &before[leaf], &after[leaf])
            };
            let attribute = |leaf: usize| AttributeChange {
                name: leaves[leaf].name.clone(),
                old: self.shown(leaves[leaf].content, &before[leaf]),
                new: self.shown(leaves[leaf].content, &after[leaf]),
                leaf,
                was_read: !before[leaf].is_absent(),
            };
            let attributes = (0..leaves.len()).filter(differs).map(attribute).collect();
            let handle = self.handle(slot);
            let mapping = self.mapping.clone();
            Change { kind, entity: class.name, key: key(slot), attributes, handle, class, mapping }
        };
        let link = |(link, pair, linked): (LinkId, [Slot; 2], bool)| LinkChange {
            attribute: self.mapping.schema.tables[self.mapping.links[link].table].label.clone(),
            linked,
            keys: pair.map(key),
        };
        Changes {
            entities: pending.entities.into_iter().map(entity).collect(),
            links: pending.links.into_iter().map(link).collect(),
        }
    }

    /// A leaf as one value, for the application to look at.
    pub(super) fn shown(&self, content: Content, datum: &Datum) -> Value {
        match (datum, content) {
            (Datum::Value(value), _) => value.clone(),
            (Datum::Reference(reference), Content::Reference(id)) => {
                let key = reference
                    .key
                    .clone()
                    .or_else(|| self.key_of(reference, self.mapping.relation(id).parent).ok().flatten());
                key.map_or(Value::Null, |key| if key.len() == 1 { key.part(0) } else { Value::Text(key.to_string()) })
            }
            (Datum::Elements(rows), _) => Value::Text(format!("{} elements", rows.len())),
            _ => Value::Null,
        }
    }
}
