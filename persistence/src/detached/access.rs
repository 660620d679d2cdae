//! Typed access to the attributes of a copy.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::{Detached, Item, Node};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Attribute, Embeddable, Entity, Is, Lazy, Many, One, Path, Ref, kind};
use crate::value::{ColumnType, ValueRef};

/// The type of a field, other than an element collection, as a [`Detached`] holds it. `Kind` is always inferred.
pub trait Detachable<Kind> {
    /// The value itself for a column, and a `Detached`, or an `Option` or `Vec` of them, for anything else.
    type Held;

    #[doc(hidden)]
    fn take(item: &Item) -> Result<Self::Held>;
    #[doc(hidden)]
    fn give(held: Self::Held) -> Item;
}

/// The type of an element collection as a [`Detached`] holds it. `Kind` is always inferred.
pub trait DetachableElements<Kind> {
    /// An element, or a key and an element.
    type Element;

    #[doc(hidden)]
    fn take(item: &Item) -> Result<Vec<Self::Element>>;
    #[doc(hidden)]
    fn give(elements: Vec<Self::Element>) -> Item;
}

fn optional<T>(item: &Item) -> Option<Detached<T>> {
    if let Item::Object(node) = item { Some(Detached::of(Arc::clone(node))) } else { None }
}

fn object<T>(held: Option<Detached<T>>) -> Item {
    held.map_or(Item::NULL, |held| Item::Object(held.node))
}

macro_rules! detachable {
    ($([$($generics:tt)*] $field:ty, $kind:ty => $held:ty, |$item:ident| $take:expr, |$value:ident| $give:expr;)*) => {$(
        impl<$($generics)*> Detachable<$kind> for $field {
            type Held = $held;

            fn take($item: &Item) -> Result<$held> {
                $take
            }

            fn give($value: $held) -> Item {
                $give
            }
        }
    )*};
}

detachable! {
    [T: ColumnType] T, kind::Column => T,
        |item| T::from_value(if let Item::Value(value) = item { value.as_ref() } else { ValueRef::Null }), |held| Item::Value(held.to_value());
    [T: Entity] Ref<T>, kind::Reference => Detached<T>, |item| Ok(optional(item).unwrap_or_default()), |held| object(Some(held));
    [T: Entity] Option<Ref<T>>, kind::Reference => Option<Detached<T>>, |item| Ok(optional(item)), |held| object(held);
    [T: Entity] One<T>, kind::One => Option<Detached<T>>, |item| Ok(optional(item)), |held| object(held);
    [T: Entity] Many<T>, kind::Many => Vec<Detached<T>>,
        |item| Ok(item.entries().into_iter().filter_map(|(_, member)| optional(member)).collect()),
        |held| Item::List(held.into_iter().map(Some).map(object).collect());
    [T: Embeddable] T, kind::Embedded => Detached<T>, |item| Ok(optional(item).unwrap_or_default()), |held| object(Some(held));
    [T: Embeddable] Option<T>, kind::Embedded => Option<Detached<T>>, |item| Ok(optional(item)), |held| object(held);
    [K, T: Detachable<K>] Lazy<T>, Lazy<K> => T::Held, |item| T::take(item), |held| T::give(held);
}

macro_rules! sequences {
    ($([$($generics:tt)*] $collection:ty;)*) => {$(
        impl<E, V: Detachable<E>, $($generics)*> DetachableElements<E> for Lazy<$collection> {
            type Element = V::Held;

            fn take(item: &Item) -> Result<Vec<V::Held>> {
                item.entries().into_iter().map(|(_, element)| V::take(element)).collect()
            }

            fn give(elements: Vec<V::Held>) -> Item {
                Item::List(elements.into_iter().map(V::give).collect())
            }
        }
    )*};
}

macro_rules! maps {
    ($([$($generics:tt)*] $collection:ty;)*) => {$(
        impl<L, K: Detachable<L>, E, V: Detachable<E>, $($generics)*> DetachableElements<(L, E)> for Lazy<$collection> {
            type Element = (K::Held, V::Held);

            fn take(item: &Item) -> Result<Vec<Self::Element>> {
                item.entries().into_iter().map(|(key, element)| Ok((K::take(key.unwrap_or(element))?, V::take(element)?))).collect()
            }

            fn give(elements: Vec<Self::Element>) -> Item {
                Item::Map(elements.into_iter().map(|(key, element)| (K::give(key), V::give(element))).collect())
            }
        }
    )*};
}

sequences!([] Vec<V>; [] BTreeSet<V>; [S] HashSet<V, S>;);
maps!([] BTreeMap<K, V>; [S] HashMap<K, V, S>;);

impl<T> Detached<T> {
    /// Whether it holds the attribute, which may lie at the end of a path.
    pub fn has<P, F>(&self, attribute: Attribute<P, F>) -> bool
    where
        T: Is<P>,
    {
        self.item(attribute.path()).is_ok()
    }

    /// An attribute, or [`NotLoaded`](ErrorKind::NotLoaded) if it does not hold it.
    pub fn get<P, F: Detachable<Kind>, Kind>(&self, attribute: Attribute<P, F>) -> Result<F::Held>
    where
        T: Is<P>,
    {
        F::take(self.item(attribute.path())?)
    }

    /// Makes it hold `value` for the attribute.
    pub fn set<P, F: Detachable<Kind>, Kind>(&mut self, attribute: Attribute<P, F>, value: F::Held) -> &mut Self
    where
        T: Is<P>,
    {
        self.put(attribute.path(), Some(F::give(value)))
    }

    /// Like [`get`](Self::get), for an element collection.
    pub fn elements<P, F: DetachableElements<Kind>, Kind>(&self, collection: Attribute<P, F>) -> Result<Vec<F::Element>>
    where
        T: Is<P>,
    {
        F::take(self.item(collection.path())?)
    }

    /// Like [`set`](Self::set), for an element collection.
    pub fn set_elements<P, F: DetachableElements<Kind>, Kind>(
        &mut self,
        collection: Attribute<P, F>,
        elements: Vec<F::Element>,
    ) -> &mut Self
    where
        T: Is<P>,
    {
        self.put(collection.path(), Some(F::give(elements)))
    }

    /// Makes the attribute absent, so that a merge leaves it alone.
    pub fn unset<P, F>(&mut self, attribute: Attribute<P, F>) -> &mut Self
    where
        T: Is<P>,
    {
        if self.has(attribute) { self.put(attribute.path(), None) } else { self }
    }

    fn item(&self, path: Path) -> Result<&Item> {
        let found = path.steps().split_last().and_then(|(last, way)| {
            way.iter().try_fold(&*self.node, |node, &step| node.get(step.into())?.node())?.get(usize::from(*last))
        });
        found.ok_or_else(|| {
            let name = std::any::type_name::<T>().rsplit("::").next().unwrap_or_default();
            Error::new(
                ErrorKind::NotLoaded,
                format!("This detached {name} does not hold the attribute. Name it in the copy graph."),
            )
        })
    }

    fn put(&mut self, path: Path, item: Option<Item>) -> &mut Self {
        fn put(node: &mut Arc<Node>, steps: &[u16], item: Option<Item>) {
            let Some((&first, rest)) = steps.split_first() else { return };
            let item = if rest.is_empty() {
                item
            } else {
                let mut inner = node.get(first.into()).and_then(optional::<()>).unwrap_or_default().node;
                put(&mut inner, rest, item);
                Some(Item::Object(inner))
            };
            Arc::make_mut(node).set(first.into(), item);
        }
        put(&mut self.node, path.steps(), item);
        self
    }
}
