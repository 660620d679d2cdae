//! Reads any self-describing input into a JSON value, and stops as soon as it is too deep or too large.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value as Json;

const MOST_LEVELS: usize = 64;
const MOST_VALUES: usize = 1_000_000;

#[derive(Clone, Copy)]
struct Bounded<'a> {
    level: usize,
    values: &'a Cell<usize>,
}

pub(super) fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Json, D::Error> {
    Bounded { level: 0, values: &Cell::new(0) }.deserialize(deserializer)
}

impl<'de> DeserializeSeed<'de> for Bounded<'_> {
    type Value = Json;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Json, D::Error> {
        if self.values.replace(self.values.get() + 1) >= MOST_VALUES {
            return Err(D::Error::custom(format!("at most {MOST_VALUES} values are allowed")));
        } else if self.level > MOST_LEVELS {
            return Err(D::Error::custom(format!("at most {MOST_LEVELS} levels are allowed")));
        }
        deserializer.deserialize_any(Self { level: self.level + 1, ..self })
    }
}

macro_rules! scalars {
    ($($method:ident $ty:ty)*) => {$(
        fn $method<E: Error>(self, value: $ty) -> Result<Json, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Bounded<'_> {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    scalars!(visit_bool bool visit_i64 i64 visit_u64 u64 visit_f64 f64 visit_str &str visit_string String);

    fn visit_unit<E: Error>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Json, D::Error> {
        self.deserialize(deserializer)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| entries.next_entry_seed(std::marker::PhantomData::<String>, self).transpose()).collect()
    }
}
