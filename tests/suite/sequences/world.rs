//! The rows of a shop, as SQL reads them.
//!
//! A row goes by its serial number, which never changes. So an entity has one name before and after it gets a key.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Cart = 1,
    /// The many side of a one-to-many.
    Item,
    /// The same, without a field for its cart.
    Label,
    /// The inverse side of a many-to-many, and the target of the references in a list.
    Tag,
    /// The target of a cart's one-to-one.
    Picture,
    /// The owning side of a cart's inverse one-to-one.
    Receipt,
}

pub const KINDS: [Kind; 6] = [Kind::Cart, Kind::Item, Kind::Label, Kind::Tag, Kind::Picture, Kind::Receipt];

/// The thousands of a serial number give the kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub i64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    Number,
    /// A lazy column.
    Note,
    /// An element collection of numbers.
    List,
    /// An element collection of references to tags.
    Picks,
    Cover,
    Cart,
}

/// A number has one part. A reference has its target's serial number, or nothing.
pub type Value = Vec<i64>;

/// A cart and a tag.
pub type Pair = (Name, Name);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row {
    pub key: i64,
    pub version: i64,
    pub fields: BTreeMap<Field, Value>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct World {
    pub rows: BTreeMap<Name, Row>,
    pub links: BTreeSet<Pair>,
    pub audits: i64,
}

/// One row of [`World::query`].
pub type Cells = (i64, i64, i64, i64, i64, i64, i64);

impl Kind {
    pub fn fields(self) -> &'static [Field] {
        match self {
            Self::Cart => &[Field::Number, Field::Note, Field::List, Field::Picks, Field::Cover],
            Self::Item | Self::Label | Self::Receipt => &[Field::Number, Field::Cart],
            Self::Tag | Self::Picture => &[Field::Number],
        }
    }
}

impl Name {
    pub fn new(kind: Kind, number: i64) -> Self {
        Self(kind as i64 * 1000 + number)
    }

    pub fn kind(self) -> Kind {
        KINDS[self.0 as usize / 1000 - 1]
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}{}", self.kind(), self.0)
    }
}

/// Each row with its values, and each link.
impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, row) in &self.rows {
            let values = row.fields.values().map(|value| format!("{value:?}").replace(['[', ']', ' '], ""));
            write!(f, "{}({}) ", name.0, Vec::from_iter(values).join("|"))?;
        }
        self.links.iter().try_for_each(|(cart, tag)| write!(f, "{}-{} ", cart.0, tag.0))
    }
}

impl Field {
    pub fn target(self) -> Option<Kind> {
        match self {
            Self::Picks => Some(Kind::Tag),
            Self::Cover => Some(Kind::Picture),
            Self::Cart => Some(Kind::Cart),
            _ => None,
        }
    }

    pub fn is_lazy(self) -> bool {
        matches!(self, Self::Note | Self::List | Self::Picks)
    }

    pub fn blank(self) -> Value {
        if matches!(self, Self::Number | Self::Note) { vec![0] } else { Vec::new() }
    }
}

impl Row {
    pub fn blank(kind: Kind) -> Self {
        Self { fields: kind.fields().iter().map(|&field| (field, field.blank())).collect(), ..Self::default() }
    }

    pub fn target(&self, field: Field) -> Option<Name> {
        self.fields.get(&field)?.first().copied().map(Name)
    }
}

impl World {
    /// Reads every table at once. `source` gives a `FROM` clause with all columns of one kind, whose key is `t.id`.
    pub fn query(source: impl Fn(Kind) -> String, version: &str) -> String {
        let mut parts = Vec::from_iter(KINDS.map(|kind| {
            let rest = match kind {
                Kind::Cart => "coalesce(cover_id, 0), note",
                Kind::Item => "coalesce(cart_id, 0), 0",
                Kind::Label => "coalesce(holder_id, 0), 0",
                Kind::Receipt => "coalesce(payer_id, 0), 0",
                Kind::Tag | Kind::Picture => "0, 0",
            };
            format!("SELECT 0, t.id, serial, {version}, n, {rest} FROM {}", source(kind))
        }));
        parts.push("SELECT 1, cart_id, position, value, 0, 0, 0 FROM cart_list".into());
        parts.push("SELECT 2, cart_id, position, value_id, 0, 0, 0 FROM cart_picks".into());
        parts.push("SELECT 3, cart_id, tag_id, 0, 0, 0, 0 FROM cart_tags".into());
        parts.push("SELECT 4, count(*), 0, 0, 0, 0, 0 FROM audit".into());
        parts.join(" UNION ALL ")
    }

    pub fn parse(mut cells: Vec<Cells>) -> Result<Self, String> {
        cells.sort_unstable();
        let entities = cells.iter().filter(|cells| cells.0 == 0);
        let names: BTreeMap<_, _> = entities.map(|cells| ((Name(cells.2).kind(), cells.1), Name(cells.2))).collect();
        let name = |kind, key| names.get(&(kind, key)).copied().ok_or(format!("no {kind:?} has the key {key}"));
        let mut world = Self::default();
        for &(table, key, second, third, number, target, note) in &cells {
            match table {
                0 => {
                    let mut row = Row { key, version: third, ..Row::blank(Name(second).kind()) };
                    for (field, value) in &mut row.fields {
                        match (field, field.target()) {
                            (Field::Number, _) => *value = vec![number],
                            (Field::Note, _) => *value = vec![note],
                            (Field::Cover | Field::Cart, Some(kind)) if target != 0 => {
                                value.push(name(kind, target)?.0)
                            }
                            _ => {}
                        }
                    }
                    if world.rows.insert(Name(second), row).is_some() {
                        return Err(format!("{:?} is stored twice", Name(second)));
                    }
                }
                1 => world.field_mut(name(Kind::Cart, key)?, Field::List).push(third),
                2 => world.field_mut(name(Kind::Cart, key)?, Field::Picks).push(name(Kind::Tag, third)?.0),
                3 => _ = world.links.insert((name(Kind::Cart, key)?, name(Kind::Tag, second)?)),
                _ => world.audits = key,
            }
        }
        Ok(world)
    }

    pub fn has(&self, name: Name) -> bool {
        self.rows.contains_key(&name)
    }

    pub fn field(&self, name: Name, field: Field) -> Option<&Value> {
        self.rows.get(&name)?.fields.get(&field)
    }

    pub fn field_mut(&mut self, name: Name, field: Field) -> &mut Value {
        self.rows.get_mut(&name).unwrap().fields.get_mut(&field).unwrap()
    }

    /// The rows whose `field` refers to `target`.
    pub fn holders(&self, field: Field, target: Name) -> Vec<Name> {
        let holds = |row: &Row| row.fields.get(&field).is_some_and(|value| value.contains(&target.0));
        self.rows.iter().filter(|(_, row)| holds(row)).map(|(&name, _)| name).collect()
    }

    /// The rows that are not the same in both.
    pub fn differing(&self, other: &Self) -> BTreeSet<Name> {
        let names = self.rows.keys().chain(other.rows.keys()).copied();
        names.filter(|name| self.rows.get(name) != other.rows.get(name)).collect()
    }

    /// How this differs from `expected`, apart from keys and versions.
    pub fn differences(&self, expected: &Self) -> Vec<String> {
        let mut differences = Vec::new();
        for name in self.differing(expected) {
            let [found, wanted] = [self, expected].map(|world| world.rows.get(&name).map(|row| &row.fields));
            differences.extend((found != wanted).then(|| format!("{name:?} is {found:?}, not {wanted:?}")));
        }
        differences.extend(self.links.difference(&expected.links).map(|pair| format!("{pair:?} is linked")));
        differences.extend(expected.links.difference(&self.links).map(|pair| format!("{pair:?} is not linked")));
        differences.extend((self.audits != expected.audits).then(|| format!("there are {} audits", self.audits)));
        differences
    }
}
