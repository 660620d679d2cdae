//! One shop under ten mappings, which between them give each kind of association each of its options.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Deref;

use envelope_orm::{Changes, DatabaseBuilder, Listener, Model, Resolution, Result, async_trait};

use super::client::*;
use super::world::{Field, KINDS, Kind, Name, Value, World};
use crate::support::*;

pub struct Shop {
    pub name: &'static str,
    pub model: fn() -> Model,
    pub client: fn(UnitOfWork) -> Box<dyn Client>,
    pub listen: fn(DatabaseBuilder, Trouble) -> DatabaseBuilder,
    /// The options of the base struct, of its key and version, and of each association, as they are written.
    base: &'static str,
    options: BTreeMap<Kind, [&'static str; 2]>,
}

/// What follows from a removal along one association of a cart.
#[derive(Clone, Copy)]
pub struct Rules {
    pub cascades: bool,
    pub removes_orphans: bool,
    pub on_delete_cascades: bool,
    pub on_delete_clears: bool,
}

impl Shop {
    pub fn is_versioned(&self) -> bool {
        self.base.contains("version")
    }

    pub fn generates_keys(&self) -> bool {
        self.base.contains("generated")
    }

    pub fn is_hierarchy(&self) -> bool {
        self.base.contains("inheritance")
    }

    pub fn rules(&self, other_side: Kind) -> Rules {
        let [options, on_delete] = self.options[&other_side];
        Rules {
            cascades: !options.is_empty(),
            removes_orphans: options == "orphan_removal",
            on_delete_cascades: on_delete == "cascade",
            on_delete_clears: on_delete == "set_null",
        }
    }

    pub fn query(&self) -> String {
        let source = |kind: Kind| match format!("{kind:?}").to_lowercase() {
            table if self.base.contains("joined") => format!("{table} t JOIN base ON base.id = t.id"),
            _ if self.base.contains("single_table") => format!("base t WHERE dtype = '{kind:?}'"),
            table => format!("{table} t"),
        };
        World::query(source, if self.is_versioned() { "version" } else { "0" })
    }

    /// Empties every table.
    pub fn clearing(&self) -> String {
        let mut statements =
            Vec::from(["cart_tags", "cart_picks", "cart_list", "audit"].map(|table| format!("DELETE FROM {table}")));
        if self.base.contains("single_table") {
            statements
                .push("UPDATE base SET cover_id = NULL, cart_id = NULL, holder_id = NULL, payer_id = NULL".into());
        } else {
            statements.extend(
                ["item", "label", "receipt", "cart", "tag", "picture"].map(|table| format!("DELETE FROM {table}")),
            );
        }
        if self.base.contains("single_table") || self.base.contains("joined") {
            statements.push("DELETE FROM base".into());
        }
        format!("BEGIN; {}; COMMIT", statements.join("; "))
    }
}

fn hash<T>(handle: Handle<T>) -> u64 {
    let mut hasher = DefaultHasher::new();
    handle.hash(&mut hasher);
    hasher.finish()
}

/// Runs `body` with a name for the struct of `kind`.
macro_rules! typed {
    ($kind:expr, $name:ident => $body:expr) => {
        typed!($kind, $name => $body, Cart Item Label Tag Picture Receipt)
    };
    ($kind:expr, $name:ident => $body:expr, $($entity:ident)*) => {
        match $kind {
            $(Kind::$entity => {
                type $name = $entity;
                $body
            })*
        }
    };
}

/// Each association has the option of its collection or owner, and after a `/` its `on_delete`.
macro_rules! shops {
    ($($name:ident {
        base($($base:tt)*) #[$id:meta] #[$version:meta]
        items($($items:ident)? / $($items_on_delete:ident)?)
        labels($($labels:ident)? / $($labels_on_delete:ident)?)
        tags($($tags:ident)?)
        cover($($cover:ident)? / $($cover_on_delete:ident)?)
        receipt($($receipt:ident)? / $($receipt_on_delete:ident)?)
    })*) => {
        $(mod $name {
            use super::*;

            #[entity($($base)*)]
            #[derive(Default)]
            pub struct Base {
                #[$id]
                pub id: i64,
                #[$version]
                pub version: i64,
                pub serial: i64,
                pub n: i64,
            }

            #[entity]
            #[derive(Default)]
            pub struct Cart {
                #[extends]
                pub base: Base,
                pub note: Lazy<i64>,
                #[element_collection(table = "cart_list", column = "cart_id")]
                pub list: Lazy<Vec<i64>>,
                #[element_collection(table = "cart_picks", column = "cart_id")]
                pub picks: Lazy<Vec<Ref<Tag>>>,
                #[one_to_one(column = "cover_id" $(, $cover)? $(, on_delete = $cover_on_delete)?)]
                pub cover: Option<Ref<Picture>>,
                #[one_to_many(mapped_by = cart $(, $items)?)]
                pub items: Many<Item>,
                #[one_to_many(column = "holder_id" $(, $labels)? $(, on_delete = $labels_on_delete)?)]
                pub labels: Many<Label>,
                #[many_to_many(table = "cart_tags" $(, $tags)?)]
                pub tags: Many<Tag>,
                #[one_to_one(mapped_by = payer $(, $receipt)?)]
                pub receipt: One<Receipt>,
            }

            #[entity]
            #[derive(Default)]
            pub struct Item {
                #[extends]
                pub base: Base,
                #[many_to_one(column = "cart_id" $(, on_delete = $items_on_delete)?)]
                pub cart: Option<Ref<Cart>>,
            }

            #[entity]
            #[derive(Default)]
            pub struct Label {
                #[extends]
                pub base: Base,
            }

            #[entity]
            #[derive(Default)]
            pub struct Tag {
                #[extends]
                pub base: Base,
                #[many_to_many(mapped_by = tags)]
                pub carts: Many<Cart>,
            }

            #[entity]
            #[derive(Default)]
            pub struct Picture {
                #[extends]
                pub base: Base,
            }

            #[entity]
            #[derive(Default)]
            pub struct Receipt {
                #[extends]
                pub base: Base,
                #[one_to_one(column = "payer_id" $(, on_delete = $receipt_on_delete)?)]
                pub payer: Option<Ref<Cart>>,
            }

            include!("shops/typed_client.rs");

            pub fn shop() -> Shop {
                Shop {
                    name: stringify!($name),
                    model: || model![Cart, Item, Label, Tag, Picture, Receipt, Audit, Blocker],
                    client: |uow| Box::new(TypedClient { uow, handles: BTreeMap::new(), names: BTreeMap::new() }),
                    listen: |builder, trouble| builder.listener(Auditor(trouble)),
                    base: stringify!($($base)* $id $version),
                    options: BTreeMap::from([
                        (Kind::Item, [stringify!($($items)?), stringify!($($items_on_delete)?)]),
                        (Kind::Label, [stringify!($($labels)?), stringify!($($labels_on_delete)?)]),
                        (Kind::Tag, [stringify!($($tags)?), ""]),
                        (Kind::Picture, [stringify!($($cover)?), stringify!($($cover_on_delete)?)]),
                        (Kind::Receipt, [stringify!($($receipt)?), stringify!($($receipt_on_delete)?)]),
                    ]),
                }
            }
        })*

        pub fn all() -> Vec<Shop> {
            vec![$($name::shop()),*]
        }
    };
}

shops! {
    plain {
        base(mapped_superclass) #[id] #[column(skip)]
        items(/) labels(/) tags() cover(/) receipt(/)
    }
    versioned_orphans {
        base(mapped_superclass) #[id(generated)] #[version]
        items(orphan_removal /) labels(orphan_removal /) tags() cover(orphan_removal / set_null) receipt(orphan_removal /)
    }
    orphans {
        base(mapped_superclass) #[id(generated)] #[column(skip)]
        items(orphan_removal /) labels(orphan_removal /) tags(cascade) cover(orphan_removal / set_null) receipt(orphan_removal /)
    }
    cascades {
        base(mapped_superclass) #[id] #[column(skip)]
        items(cascade /) labels(cascade / cascade) tags(cascade) cover(cascade /) receipt(cascade / set_null)
    }
    database_cascades {
        base(mapped_superclass) #[id] #[version]
        items(/ cascade) labels(/ cascade) tags() cover(/ cascade) receipt(/ set_null)
    }
    database_clears {
        base(mapped_superclass) #[id(generated)] #[column(skip)]
        items(/ set_null) labels(/ set_null) tags() cover(/ set_null) receipt(/ cascade)
    }
    versioned_joined {
        base(inheritance = joined, abstract) #[id(generated)] #[version]
        items(orphan_removal / cascade) labels(cascade /) tags() cover(orphan_removal /) receipt(/ set_null)
    }
    joined {
        base(inheritance = joined, abstract) #[id] #[column(skip)]
        items(/ cascade) labels(/ set_null) tags(cascade) cover(/ set_null) receipt(cascade /)
    }
    single_table {
        base(inheritance = single_table, abstract) #[id(generated)] #[column(skip)]
        items(cascade /) labels(/ cascade) tags() cover(orphan_removal / set_null) receipt(orphan_removal /)
    }
    table_per_class {
        base(inheritance = table_per_class, abstract) #[id(generated)] #[version]
        items(/ set_null) labels(orphan_removal /) tags(cascade) cover(cascade /) receipt(orphan_removal /)
    }
}
