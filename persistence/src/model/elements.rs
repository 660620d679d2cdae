//! The lists, sets and maps that an `#[element_collection]` can be.
//!
//! Each element is a row of leaves: those of its map key, if any, then its own.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};

use super::kind::ElementCollection;
use super::lazy::State;
use super::{Collection, Datum, Field, Lazy, Reader, Shape};
use crate::error::Result;

macro_rules! collection {
    ([$($generics:tt)*] $collection:ty, $kinds:ty, $variant:ident, $key:expr,
     |$reader:ident| $read:expr, |$item:pat_param, $out:ident| $write:expr) => {
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Field<ElementCollection<$kinds>> for Lazy<$collection> {
            fn shape() -> Shape {
                let element = Box::new(V::shape());
                Shape::Lazy(Box::new(Shape::Elements { collection: Collection::$variant, key: $key, element }))
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                if let Some(attribute) = reader.skip_absent(1) {
                    return Ok(Self(State::Unloaded(attribute)));
                }
                let element = |row: &Vec<Datum>| {
                    let $reader = &mut Reader::over(row, &[]);
                    $read
                };
                reader.elements().iter().map(element).collect::<Result<$collection>>().map(Self::new)
            }

            fn write(&self, out: &mut Vec<Datum>) {
                let State::Loaded(elements) = &self.0 else { return out.push(Datum::Absent) };
                let mut rows = Vec::with_capacity(elements.len());
                for $item in elements {
                    let mut row = Vec::new();
                    let $out = &mut row;
                    $write;
                    rows.push(row);
                }
                if Collection::$variant != Collection::List {
                    Datum::sort(&mut rows);
                }
                out.push(Datum::Elements(rows));
            }
        }
    };
}

macro_rules! sequence {
    ([$($generics:tt)*] $collection:ty, $variant:ident) => {
        collection!([E, $($generics)*] $collection, E, $variant, None, |reader| V::read(reader), |value, out| value.write(out));
    };
}

macro_rules! map {
    ([$($generics:tt)*] $collection:ty) => {
        collection!(
            [L, E, V: Field<E>, $($generics)*] $collection, (L, E), Map, Some(Box::new(K::shape())),
            |reader| Ok((K::read(reader)?, V::read(reader)?)),
            |(key, value), out| {
                key.write(out);
                value.write(out);
            }
        );
    };
}

sequence!([V: Field<E>] Vec<V>, List);
sequence!([V: Field<E> + Ord] BTreeSet<V>, Set);
sequence!([V: Field<E> + Eq + Hash, S: BuildHasher + Default] HashSet<V, S>, Set);
map!([K: Field<L> + Ord] BTreeMap<K, V>);
map!([K: Field<L> + Eq + Hash, S: BuildHasher + Default] HashMap<K, V, S>);
