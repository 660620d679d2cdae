//! Which types of field can have a subgraph.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::model::{Lazy, Many, One, Ref};

/// The type of a field that holds entities or embeddables.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` cannot have a subgraph",
    label = "it has no attributes of its own"
)]
pub trait Subgraph {
    /// The entity or embeddable.
    type Inner;
}

/// The type of a map whose keys are entities or embeddables.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` cannot have a key subgraph",
    label = "it is no map with such keys"
)]
pub trait KeySubgraph {
    /// The entity or embeddable.
    type Inner;
}

macro_rules! subgraphs {
    ($name:ident: $([$($generics:tt)*] $field:ty => $inner:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> $name for $field {
            type Inner = $inner;
        }
    )*};
}

subgraphs! { Subgraph:
    [T] Ref<T> => T;
    [T] One<T> => T;
    [T] Many<T> => T;
    [T: Subgraph] Option<T> => T::Inner;
    [T: Subgraph] Lazy<T> => T::Inner;
    [T: Subgraph] Vec<T> => T::Inner;
    [T: Subgraph] BTreeSet<T> => T::Inner;
    [T: Subgraph, S] HashSet<T, S> => T::Inner;
    [K, T: Subgraph] BTreeMap<K, T> => T::Inner;
    [K, T: Subgraph, S] HashMap<K, T, S> => T::Inner;
}

subgraphs! { KeySubgraph:
    [K: Subgraph, T] Lazy<BTreeMap<K, T>> => K::Inner;
    [K: Subgraph, T, S] Lazy<HashMap<K, T, S>> => K::Inner;
}
