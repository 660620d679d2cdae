//! Replaces the values of masked columns.
//!
//! A hash is HMAC-SHA-256 of the value alone, so equal values stay equal wherever they stand. Where a column is too small
//! for digests never to collide, integers are permuted and short texts are tried again until they are free.

use std::collections::BTreeMap;

use foldhash::HashMap;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::scope::Scope;
use super::{Mask, Rules};
use crate::error::{Error, Result};
use crate::schema::{Column, Form};
use crate::value::{SqlType, Value, ValueRef};

const LETTERS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
const LONGEST: usize = 26;
/// From this length on a digest has 80 bits or more, and collisions are not looked for.
const SAFE_LENGTH: usize = 16;
const MAIL_DOMAIN: &str = "@example.com";
const ROUNDS: u8 = 6;
const ATTEMPTS: u32 = 10_000;

/// A table and a column.
type Place = (usize, usize);

#[derive(Default)]
pub(super) struct Masks {
    columns: BTreeMap<Place, Method>,
    hashes: Vec<Hasher>,
}

enum Method {
    Fixed(Value),
    Hash(usize),
}

/// The hash of columns that references tie together.
struct Hasher {
    label: String,
    mac: Hmac<Sha256>,
    ty: SqlType,
    /// The most characters or bytes that all of them hold.
    room: usize,
    /// An integer stays between two of these, so that it fits the same columns and leaves room for new keys.
    bounds: Vec<u128>,
    /// Their collation ignores case and trailing spaces.
    folds: bool,
    /// The digest of the value that each short hash stands for.
    taken: HashMap<Vec<u8>, [u8; 32]>,
}

impl Masks {
    pub(super) fn new(scope: &Scope, rules: &Rules) -> Result<Self> {
        let mut masks = Self::default();
        for (name, mask) in &rules.masks {
            masks
                .add(scope, name, mask, &rules.mask_key)
                .map_err(|error| error.context(format!("The mask of `{name}`")))?;
        }
        Ok(masks)
    }

    fn add(&mut self, scope: &Scope, name: &str, mask: &Mask, key: &[u8]) -> Result<()> {
        let (table, columns) = scope.columns(name)?;
        for column in columns {
            let places = spread(scope, (table, column), *mask == Mask::Hash);
            if let Some(&(table, column)) = places.iter().find(|place| self.columns.contains_key(place)) {
                match (&self.columns[&(table, column)], mask) {
                    (Method::Hash(_), Mask::Hash) => continue,
                    _ => {
                        return Err(Error::invalid_input(format!(
                            "`{}` has another mask. Give it one.",
                            scope.label(table, &[column])
                        )));
                    }
                }
            }
            if *mask == Mask::Hash {
                self.hashes.push(Hasher::new(scope, name, &places, key)?);
            }
            for place in places {
                let method = if *mask == Mask::Hash {
                    Method::Hash(self.hashes.len() - 1)
                } else {
                    Method::Fixed(fixed(scope, place, mask)?)
                };
                self.columns.insert(place, method);
            }
        }
        Ok(())
    }

    pub(super) fn columns(&self, table: usize) -> impl Iterator<Item = usize> {
        self.columns.range((table, 0)..(table + 1, 0)).map(|((_, column), _)| *column)
    }

    pub(super) fn alters(&self, table: usize) -> bool {
        self.columns(table).next().is_some()
    }

    /// A constant is given as text, whatever its column's type.
    pub(super) fn is_constant(&self, table: usize, column: usize) -> bool {
        matches!(self.columns.get(&(table, column)), Some(Method::Fixed(_)))
    }

    pub(super) fn apply(&mut self, table: usize, row: &mut [Value]) -> Result<()> {
        for (&(_, column), method) in self.columns.range((table, 0)..(table + 1, 0)) {
            row[column] = match method {
                Method::Fixed(value) => value.clone(),
                Method::Hash(hasher) => self.hashes[*hasher].hash(row[column].as_ref())?,
            };
        }
        Ok(())
    }
}

/// A column, its namesakes in the tables that inherit it, and if it `joins` all that references tie to those.
fn spread(scope: &Scope, first: Place, joins: bool) -> Vec<Place> {
    let (mut places, mut next) = (indexmap::IndexSet::from([first]), 0);
    while let Some(&(table, column)) = places.get_index(next) {
        places.extend(
            scope
                .family(table)
                .into_iter()
                .filter_map(|below| Some((below, scope.namesakes(table, &[column], below)?[0]))),
        );
        for to in scope.associations.iter().filter(|_| joins) {
            let pairs =
                to.columns.iter().zip(&to.parent_columns).map(|(&own, &target)| [(to.child, own), (to.parent, target)]);
            places.extend(pairs.filter(|ends| ends.contains(&(table, column))).flatten());
        }
        next += 1;
    }
    places.into_iter().collect()
}

/// The value of a null or constant mask, if the column's constraints allow it.
fn fixed(scope: &Scope, (at, position): Place, mask: &Mask) -> Result<Value> {
    let (table, column) = (scope.table(at), &scope.table(at).columns[position]);
    let is_target =
        scope.associations.iter().any(|to| to.constrained && to.parent == at && to.parent_columns.contains(&position));
    let is_reference =
        scope.associations.iter().any(|to| to.constrained && to.child == at && to.columns.contains(&position));
    let is_unique = table.keys().any(|key| key.columns.contains(&position) && (key.primary || key.columns.len() == 1));
    let problem = match mask {
        _ if is_target => "other rows reference it. Use a hash".to_owned(),
        Mask::Constant(_) if is_unique || is_reference => {
            "it is a key or a reference, which one value would break. Use a hash".to_owned()
        }
        Mask::Constant(text) => {
            let fits = match &column.form {
                Form::Text(Some(length)) => text.chars().count() <= *length as usize,
                Form::Enum(labels) => labels.contains(text),
                Form::Json => serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok(),
                form => ValueRef::Text(text).convert(form.sql_type()).is_some(),
            };
            if fits {
                return Ok(Value::Text(text.clone()));
            }
            format!("{text:?} does not fit its type `{}`. Give another value", column.sql_type)
        }
        _ if column.nullable => return Ok(Value::Null),
        _ => "it is NOT NULL. Use a constant or a hash".to_owned(),
    };
    Err(Error::invalid_input(format!("{problem}.")))
}

impl Hasher {
    fn new(scope: &Scope, label: &str, places: &[Place], key: &[u8]) -> Result<Self> {
        let mac = Hmac::new_from_slice(key).ok().filter(|_| !key.is_empty());
        let mac = mac.ok_or_else(|| {
            Error::invalid_input("a hash needs a secret key. Set `ENVELOPE_MASK_KEY`, or call `mask_key`.")
        })?;
        let columns: Vec<&Column> = places.iter().map(|&(table, column)| &scope.table(table).columns[column]).collect();
        let is_caseless = |column: &&Column| {
            let collation = column.collation.as_deref().unwrap_or_default().to_lowercase();
            collation == "nocase" || collation.ends_with("_ci") || column.form == Form::Other("citext".to_owned())
        };
        let mut hasher = Self {
            label: label.to_owned(),
            mac,
            ty: SqlType::Text,
            room: usize::MAX,
            bounds: vec![0, i32::MAX as u128, u64::MAX.into(), u128::MAX >> 1],
            folds: columns.iter().all(is_caseless),
            taken: HashMap::default(),
        };
        for column in columns {
            match column.form {
                Form::Text(length) | Form::Bytes(length) => {
                    hasher.room = hasher.room.min(length.map_or(usize::MAX, |length| length as usize))
                }
                Form::Integer { .. } => hasher.bounds.extend(column.form.largest().map(|largest| largest as u128)),
                Form::Decimal(Some((digits @ ..=36, 0))) => hasher.bounds.push(10_u128.pow(digits) - 2),
                Form::Any | Form::Uuid => {}
                _ if is_caseless(&column) && column.labels.is_empty() => {}
                _ => {
                    let (name, ty) = (&column.name, &column.sql_type);
                    return Err(Error::invalid_input(format!(
                        "`{name}` is of type `{ty}`, and a hash takes text, integers, UUIDs and bytes. Use null or a constant."
                    )));
                }
            }
            hasher.ty = match column.form.sql_type() {
                SqlType::Text => hasher.ty,
                ty @ (SqlType::Uuid | SqlType::Bytes) => ty,
                _ => SqlType::BigInt,
            };
        }
        hasher.bounds.sort_unstable();
        hasher.bounds.insert(1, hasher.bounds[1] / 2);
        Ok(hasher)
    }

    fn digest(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut mac = self.mac.clone();
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    fn hash(&mut self, value: ValueRef<'_>) -> Result<Value> {
        let (integer, uuid) = (
            value.to_integer().filter(|_| self.ty == SqlType::BigInt),
            value.to_uuid().filter(|_| self.ty == SqlType::Uuid),
        );
        match (value, integer, uuid) {
            (ValueRef::Null, ..) => Ok(Value::Null),
            (_, Some(number), _) => {
                // The complement maps the negative numbers onto the others.
                let hashed = if number < 0 { !self.permute(!number) } else { self.permute(number) };
                Ok(i64::try_from(hashed).map_or_else(|_| Value::Decimal(hashed.to_string()), Value::Int))
            }
            (_, _, Some(uuid)) => {
                let mut bytes: [u8; 16] = std::array::from_fn({
                    let digest = self.digest(&[&uuid]);
                    move |at| digest[at]
                });
                (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
                ValueRef::Uuid(bytes).conform(if matches!(value, ValueRef::Bytes(_)) {
                    SqlType::Bytes
                } else {
                    SqlType::Text
                })
            }
            (ValueRef::Bytes(bytes), ..) => self.shorten(bytes, |byte| byte).map(Value::Bytes),
            _ => {
                let text = value.to_text().unwrap_or_default();
                let folded =
                    if self.folds { text.trim_end_matches(' ').to_ascii_lowercase() } else { text.to_string() };
                let letters = self.shorten(folded.as_bytes(), |byte| LETTERS[usize::from(byte % 32)])?;
                let domain =
                    if text.contains('@') && self.room >= LONGEST + MAIL_DOMAIN.len() { MAIL_DOMAIN } else { "" };
                Ok(Value::Text(format!("{}{domain}", String::from_utf8_lossy(&letters))))
            }
        }
    }

    /// A digest that fits the columns, and that stands for no other value.
    fn shorten(&mut self, value: &[u8], spell: fn(u8) -> u8) -> Result<Vec<u8>> {
        let whole = self.digest(&[value]);
        for attempt in 0..ATTEMPTS {
            let digest = if attempt == 0 { whole } else { self.digest(&[&whole, &attempt.to_be_bytes()]) };
            let short: Vec<u8> = digest.into_iter().take(self.room.min(LONGEST)).map(spell).collect();
            if self.room >= SAFE_LENGTH || *self.taken.entry(short.clone()).or_insert(whole) == whole {
                return Ok(short);
            }
        }
        Err(Error::invalid_value(format!(
            "`{}` is too short to give each of its values a hash. Use null or a constant.",
            self.label
        )))
    }

    /// A Feistel network over the number's band, applied again until the result lies within that. Zero stays.
    fn permute(&self, number: i128) -> i128 {
        let number = number.cast_unsigned();
        let Some(band) = self.bounds.windows(2).find(|band| band[0] < number && number <= band[1]) else {
            return number.cast_signed();
        };
        let (size, mut offset) = (band[1] - band[0], number - band[0] - 1);
        let half = (u128::BITS - size.leading_zeros()).div_ceil(2);
        loop {
            let (mask, mut left) = ((1 << half) - 1, offset >> half);
            let mut right = offset & mask;
            for round in 0..ROUNDS {
                let digest = self.digest(&[&[round], &size.to_be_bytes(), &right.to_be_bytes()]);
                (left, right) = (right, left ^ u128::from_be_bytes(std::array::from_fn(|at| digest[at])) & mask);
            }
            offset = left << half | right;
            if offset < size {
                return (band[0] + 1 + offset).cast_signed();
            }
        }
    }
}
