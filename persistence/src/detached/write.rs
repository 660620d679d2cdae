//! Serializes a copy, with its attributes in the order of their declaration.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value as Json;

use super::{CLASS, Detached, Item, LABEL, Node, PARTIAL};
use crate::model::{AttributeDescriptor, Entity, Shape};
use crate::value::SqlType;

struct Object<'a>(&'a Node, &'static [AttributeDescriptor]);

struct Shaped<'a>(&'a Item, &'a Shape);

/// An entry of a map whose keys cannot be the keys of an object.
struct Entry<'a>(Shaped<'a>, Shaped<'a>);

impl<T: Entity> Serialize for Detached<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Object(&self.node, T::descriptor().attributes()).serialize(serializer)
    }
}

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(node, attributes) = *self;
        let length = node.fields.iter().flatten().count()
            + usize::from(node.class.is_some())
            + usize::from(node.label.is_some())
            + usize::from(!node.partial.is_empty());
        let mut map = serializer.serialize_map(Some(length))?;
        node.class.iter().try_for_each(|class| map.serialize_entry(CLASS, class.name))?;
        node.label.iter().try_for_each(|label| map.serialize_entry(LABEL, label))?;
        for (attribute, item) in attributes.iter().zip(&node.fields) {
            item.iter().try_for_each(|item| {
                map.serialize_entry(attribute.name, &Shaped(item, &(attribute.shape)().unwrap_lazy()))
            })?;
        }
        if !node.partial.is_empty() {
            map.serialize_entry(
                PARTIAL,
                &node.partial.iter().map(|&index| attributes[index].name).collect::<Vec<&str>>(),
            )?;
        }
        map.end()
    }
}

/// The type of a map's keys, if they can be the keys of an object.
pub(super) fn textual_key(key: &Shape) -> Option<SqlType> {
    if let Shape::Column { ty, nullable: false, .. } = *key { Some(ty).filter(|&ty| ty != SqlType::Json) } else { None }
}

impl Serialize for Shaped<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.0, self.1) {
            (Item::Value(value), Shape::Column { ty, .. }) => value.to_json(*ty).serialize(serializer),
            (Item::Object(node), shape) => {
                Object(node, shape.inside().unwrap_or_default().attributes).serialize(serializer)
            }
            (Item::List(items), Shape::Elements { element, .. }) => {
                serializer.collect_seq(items.iter().map(|item| Shaped(item, element)))
            }
            (Item::List(items), shape) => serializer.collect_seq(items.iter().map(|item| Shaped(item, shape))),
            (Item::Map(entries), Shape::Elements { key: Some(key), element, .. }) => match textual_key(key) {
                Some(ty) => serializer.collect_map(entries.iter().map(|(key, item)| {
                    let key = if let Item::Value(key) = key { key.to_json(ty) } else { Json::Null };
                    (key.as_str().map_or_else(|| key.to_string(), str::to_owned), Shaped(item, element))
                })),
                None => serializer
                    .collect_seq(entries.iter().map(|entry| Entry(Shaped(&entry.0, key), Shaped(&entry.1, element)))),
            },
            _ => serializer.serialize_none(),
        }
    }
}

impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("key", &self.0), ("value", &self.1)])
    }
}
