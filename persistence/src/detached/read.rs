//! Deserializes a copy. Every value is checked against its field, and an error gives the path to it.

use std::sync::Arc;

use serde::de::{Deserialize, Deserializer, Error};
use serde_json::Value as Json;

use super::write::textual_key;
use super::{CLASS, Detached, Item, LABEL, Node, PARTIAL, bounded};
use crate::model::{Entity, Owner, Shape};
use crate::value::{SqlType, Value};

/// What is wrong, and the steps to it from the inside out.
struct Problem(String, Vec<String>);

type Read<T> = Result<T, Problem>;

impl<'de, T: Entity> Deserialize<'de> for Detached<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entity = T::descriptor();
        object(&bounded::read(deserializer)?, Owner::of(entity)).map(Self::of).map_err(|Problem(problem, steps)| {
            let path: String = steps.into_iter().rev().collect();
            D::Error::custom(format!("At `{}{path}`: {problem}", entity.name))
        })
    }
}

fn expected(what: &str, found: &Json) -> Problem {
    let found = match found {
        Json::Array(_) => "an array".to_owned(),
        Json::Object(_) => "an object".to_owned(),
        Json::String(text) => Value::Text(text.clone()).to_string(),
        scalar => scalar.to_string(),
    };
    Problem(format!("expected {what}, found {found}"), Vec::new())
}

fn within<T>(read: Read<T>, step: impl FnOnce() -> String) -> Read<T> {
    read.map_err(|mut problem| {
        problem.1.push(step());
        problem
    })
}

fn object(json: &Json, mut owner: Owner) -> Read<Arc<Node>> {
    let mut node = Node::default();
    let problem = |sentence: String| Problem(sentence, Vec::new());
    if let Some(class) = json.get(CLASS) {
        let name = class.as_str().ok_or_else(|| expected("a string", class));
        owner = within(name.and_then(|name| owner.subclass(name).map_err(problem)), || format!(".{CLASS}"))?;
        node.class = owner.class;
    }
    let position = |name: &str| owner.position(name).map_err(problem);
    let attributes = owner.attributes;
    for (name, value) in json.as_object().ok_or_else(|| expected("an object", json))? {
        let step = || format!(".{name}");
        match name.as_str() {
            CLASS => {}
            LABEL => node.label = Some(within(value.as_u64().ok_or_else(|| expected("an integer", value)), step)?),
            PARTIAL => {
                node.partial = within(
                    array(value, |name| position(name.as_str().ok_or_else(|| expected("a string", name))?)),
                    step,
                )?
            }
            _ => {
                let index = position(name)?;
                node.set(index, Some(within(item(value, &(attributes[index].shape)().unwrap_lazy()), step)?));
            }
        }
    }
    Ok(Arc::new(node))
}

fn array<T>(json: &Json, read: impl Fn(&Json) -> Read<T>) -> Read<Vec<T>> {
    let items = json.as_array().ok_or_else(|| expected("an array", json))?;
    items.iter().enumerate().map(|(index, item)| within(read(item), || format!("[{index}]"))).collect()
}

fn item(json: &Json, shape: &Shape) -> Read<Item> {
    let nested = |json: &Json| object(json, shape.inside().unwrap_or_default()).map(Item::Object);
    match (shape, json) {
        (&Shape::Column { ty, nullable, canonical, .. }, _) => {
            let value = match Value::from_json(json, ty) {
                Some(Value::Null) if ty == SqlType::Json && !nullable => Value::Json("null".to_owned()),
                value => {
                    value.filter(|value| nullable || !value.is_null()).ok_or_else(|| expected(ty.json_form(), json))?
                }
            };
            let held = canonical(value.as_ref()).map_err(|error| Problem(error.to_string(), Vec::new()))?;
            if matches!((&value, &held), (Value::Decimal(_), Value::Decimal(_))) && held != value {
                return Err(expected("a decimal with no more digits than its field holds", json));
            }
            Ok(Item::Value(held))
        }
        // Clearing a collection empties it.
        (Shape::Elements { key: Some(_), .. }, Json::Null) => Ok(Item::Map(Vec::new())),
        (Shape::Elements { .. } | Shape::Inverse { many: true, .. }, Json::Null) => Ok(Item::List(Vec::new())),
        (
            Shape::Reference { optional: true, .. } | Shape::Embedded { optional: true, .. } | Shape::Inverse { .. },
            Json::Null,
        ) => Ok(Item::NULL),
        (Shape::Inverse { many: true, .. }, _) => array(json, nested).map(Item::List),
        (Shape::Elements { key: None, element, .. }, _) => array(json, |json| item(json, element)).map(Item::List),
        (Shape::Elements { key: Some(key), element, .. }, _) => map(json, key, element).map(Item::Map),
        _ => nested(json),
    }
}

fn map(json: &Json, key: &Shape, element: &Shape) -> Read<Vec<(Item, Item)>> {
    let Some(ty) = textual_key(key) else {
        return array(json, |entry| {
            let part = |name: &str, shape: &Shape| {
                let json = entry.get(name).ok_or_else(|| expected("an object with `key` and `value`", entry))?;
                within(item(json, shape), || format!(".{name}"))
            };
            Ok((part("key", key)?, part("value", element)?))
        });
    };
    let entry = |(name, value): (&String, &Json)| {
        let unquoted = serde_json::from_str(name)
            .ok()
            .filter(|_| ty.is_integer() || matches!(ty, SqlType::Bool | SqlType::Real | SqlType::Double));
        let read = item(&unquoted.unwrap_or_else(|| name.as_str().into()), key)
            .and_then(|key| Ok((key, item(value, element)?)));
        within(read, || format!("[{}]", Value::Text(name.clone())))
    };
    json.as_object().ok_or_else(|| expected("an object", json))?.iter().map(entry).collect()
}
