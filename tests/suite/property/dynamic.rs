//! Entities whose descriptors are made at run time, in place of the macro's.

use std::any::TypeId;
use std::cell::RefCell;

use envelope_orm::__private::{
    AttributeDescriptor, Datum, Descriptor, Field, Heritage, Object, Reader, Shape, Subclass, blank, inventory, kind,
};
use envelope_orm::{Argument, KeyType, Result, Value};

use super::schema::{KeyKind, Schema};
use crate::support::*;

/// The positions of the leaves. The references follow, then the key, then the many-to-many.
pub const UID: usize = 0;
pub const CODE: usize = 1;
pub const NAME: usize = 2;
pub const REFERENCES: usize = 4;

thread_local! {
    /// For each table its entity, and if that is in a hierarchy, the root above it and the class below it.
    static DESCRIPTORS: RefCell<Vec<Vec<&'static Descriptor>>> = const { RefCell::new(Vec::new()) };
}

const ROOT: usize = 1;
const BELOW: usize = 2;

/// Gives the other classes of a hierarchy their identities. All its structs are `Dynamic`.
struct Class<const N: usize, const LEVEL: usize>;

#[entity]
struct Unused {
    #[id]
    id: i64,
}

fn class<const N: usize, const LEVEL: usize>() -> &'static Descriptor {
    DESCRIPTORS.with_borrow(|tables| tables.get(N)?.get(LEVEL).copied()).unwrap_or_else(Unused::descriptor)
}

macro_rules! subclasses {
    ($($table:literal)*) => {$(
        inventory::submit!(Subclass(class::<$table, 0>));
        inventory::submit!(Subclass(class::<$table, BELOW>));
    )*};
}

subclasses!(0 1 2 3);

/// Stands for the class below `Dynamic<N>` in a model.
struct Below<const N: usize>;

impl<const N: usize> Entity for Below<N> {
    type Key = AnyKey;

    fn descriptor() -> &'static Descriptor {
        class::<N, BELOW>()
    }

    fn read(_: &mut Reader<'_>) -> Result<Self> {
        Ok(Self)
    }
}

impl<const N: usize> Object for Below<N> {
    fn class(&self) -> Option<&'static Descriptor> {
        None
    }

    fn write(&self, _: usize, _: &mut Vec<Datum>) {}

    fn assign(&mut self, _: usize, _: &mut Reader<'_>) -> Result<()> {
        Ok(())
    }
}

/// A row of table `N`.
pub struct Dynamic<const N: usize>(pub Vec<Datum>);

pub struct AnyKey(pub Vec<Value>);

/// Runs `$body` with `$name` as the entity of a table whose number is known only at run time.
macro_rules! with_entity {
    ($table:expr, $name:ident => $body:expr) => {
        with_entity!(@cases $table, $name, $body, 0 1 2 3)
    };
    (@cases $table:expr, $name:ident, $body:expr, $($number:literal)*) => {
        match $table {
            $($number => {
                type $name = $crate::property::dynamic::Dynamic<$number>;
                $body
            })*
            other => panic!("there is no table {other}"),
        }
    };
}
pub(super) use with_entity;

impl KeyType for AnyKey {
    fn from_values(values: &mut std::slice::Iter<'_, Value>) -> Result<Self> {
        Ok(Self(values.cloned().collect()))
    }
}

impl Argument<AnyKey> for AnyKey {
    fn push_values(self, values: &mut Vec<Value>) {
        values.extend(self.0);
    }
}

impl<const N: usize> Entity for Dynamic<N> {
    type Key = AnyKey;

    fn descriptor() -> &'static Descriptor {
        class::<N, 0>()
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self(std::iter::from_fn(|| reader.datum().transpose()).collect::<Result<_>>()?))
    }
}

impl<const N: usize> Object for Dynamic<N> {
    fn class(&self) -> Option<&'static Descriptor> {
        let odd = matches!(self.0[UID], Datum::Value(Value::Int(uid)) if uid % 2 == 1);
        Some(if odd && Self::descriptor().heritage.parent.is_some() { class::<N, BELOW>() } else { Self::descriptor() })
    }

    fn write(&self, attribute: usize, out: &mut Vec<Datum>) {
        out.extend(self.0.get(self.position(attribute)).cloned());
    }

    fn assign(&mut self, attribute: usize, reader: &mut Reader<'_>) -> Result<()> {
        let position = self.position(attribute);
        self.0[position] = reader.datum()?.unwrap();
        Ok(())
    }
}

impl<const N: usize> Dynamic<N> {
    /// In a hierarchy, the `KEYS` parts of the key belong to the root, and so come before the references.
    fn boxed<const KEYS: usize>(reader: &mut Reader<'_>) -> Result<Box<dyn Object>> {
        let mut entity = Self::read(reader)?;
        entity.0[REFERENCES..].rotate_left(KEYS);
        Ok(Box::new(entity))
    }

    fn position(&self, attribute: usize) -> usize {
        let keys = Self::descriptor().heritage.parent.map_or(0, |root| root().declared.len() - REFERENCES);
        match attribute {
            _ if attribute < REFERENCES || attribute >= self.0.len() => attribute,
            _ if attribute < REFERENCES + keys => self.0.len() - keys + attribute - REFERENCES,
            _ => attribute - keys,
        }
    }

    fn classes(schema: &Schema) -> Vec<Descriptor> {
        let (whole, keys) = (|| describe(schema, N), schema.key_columns(N).len());
        let Some(strategy) = schema.0[N].strategy else { return vec![whole()] };
        let (shared, own): (Vec<_>, Vec<_>) =
            whole().declared.iter().enumerate().partition(|(at, attribute)| *at < REFERENCES || attribute.id);
        let class = |letter: &str, declared: Vec<(usize, &AttributeDescriptor)>, heritage| Descriptor {
            name: format!("{letter}{N}").leak(),
            declared: declared.into_iter().map(|(_, attribute)| *attribute).collect::<Vec<_>>().leak(),
            heritage,
            read: if keys == 1 { Self::boxed::<1> } else { Self::boxed::<2> },
            ..whole()
        };
        let below = |parent| Heritage { parent: Some(parent), ..Heritage::default() };
        let root = Heritage { strategy: Some(strategy), is_abstract: true, ..Heritage::default() };
        vec![
            class("M", own, below(self::class::<N, ROOT>)),
            Descriptor { type_id: TypeId::of::<Class<N, ROOT>>(), uniques: &[], ..class("T", shared, root) },
            Descriptor {
                type_id: TypeId::of::<Class<N, BELOW>>(),
                uniques: &[],
                ..class("U", Vec::new(), below(self::class::<N, 0>))
            },
        ]
    }

    fn join(model: Model, schema: &Schema) -> Model {
        if schema.0[N].strategy.is_some() { model.with::<Below<N>>() } else { model.with::<Self>() }
    }
}

pub fn leaf<T: Entity>(reference: Ref<T>) -> Datum {
    let mut out = Vec::new();
    Field::<kind::Reference>::write(&reference, &mut out);
    out.remove(0)
}

fn column<T: ColumnType>() -> Shape {
    <T as Field<kind::Column>>::shape()
}

fn named(stem: &str, columns: &[&str]) -> &'static [&'static str] {
    columns.iter().map(|column| &*format!("{stem}_{column}").leak()).collect::<Vec<_>>().leak()
}

pub fn model(schema: &Schema) -> Model {
    let classes = |table| with_entity!(table, T => T::classes(schema)).leak().iter().collect();
    DESCRIPTORS.set((0..schema.0.len()).map(classes).collect());
    (0..schema.0.len()).fold(Model::new(), |model, table| with_entity!(table, T => T::join(model, schema)))
}

fn describe(schema: &Schema, index: usize) -> Descriptor {
    let (table, name): (_, &str) = (&schema.0[index], format!("T{index}").leak());
    let field = |field: &'static str, shape: fn() -> Shape| AttributeDescriptor::new(name, field, shape);
    let mut attributes = vec![
        field("uid", column::<i64>),
        AttributeDescriptor {
            unique: table.unique_code,
            ..field("code", if table.nullable_code { column::<Option<i16>> } else { column::<i16> })
        },
        AttributeDescriptor { unique: table.unique_name, length: Some(2), ..field("name", column::<String>) },
        AttributeDescriptor { version: table.versioned, ..field("version", column::<i32>) },
    ];
    for (reference, stem) in table.references.iter().zip(["r0", "r1"]) {
        let shape = with_entity!(reference.target, T => match reference.nullable {
            true => <Option<Ref<T>> as Field<kind::Reference>>::shape as fn() -> Shape,
            false => <Ref<T> as Field<kind::Reference>>::shape,
        });
        attributes.push(AttributeDescriptor {
            columns: named(stem, schema.referenced(reference)),
            references: if reference.by_code { &["code"] } else { &[] },
            unique: reference.one_to_one,
            constraint: reference.constrained,
            deferrable: reference.deferrable,
            on_delete: reference.on_delete,
            ..field(stem, shape)
        });
    }
    let generated = table.key == KeyKind::Generated;
    attributes.extend(schema.key_columns(index).iter().map(|part| AttributeDescriptor {
        id: true,
        generated,
        blank: generated.then_some(blank::<i64>),
        ..field(part, if table.key == KeyKind::Text { column::<String> } else { column::<i64> })
    }));
    attributes.extend(table.link.map(|target| AttributeDescriptor {
        linked: true,
        table: Some(format!("l{index}").leak()),
        columns: named("a", schema.key_columns(index)),
        target_columns: named("b", schema.key_columns(target)),
        ..field("links", with_entity!(target, T => <Many<T> as Field<kind::Many>>::shape))
    }));
    let (type_id, read) = with_entity!(index, T => (TypeId::of::<T>(), T::boxed::<0> as fn(&mut Reader<'_>) -> _));
    let uniques: &[&[&str]] = match (table.unique_pair, table.references.is_empty()) {
        (false, _) => &[],
        (true, true) => &[&["code", "name"]],
        (true, false) => &[&["r0", "name"]],
    };
    Descriptor {
        name,
        type_id,
        table: None,
        schema: None,
        naming: None,
        declared: attributes.leak(),
        heritage: Heritage::default(),
        uniques,
        indexes: &[],
        graphs: &[],
        consistency: None,
        default: || None,
        read,
    }
}
