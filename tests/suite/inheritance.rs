//! Hierarchies. The tests of `strategy.rs` are compiled once for each strategy, with no other difference.

mod existing;

macro_rules! for_each_strategy {
    ($($strategy:ident)*) => {$(
        mod $strategy {
            use crate::support::*;

            const STRATEGY: &str = stringify!($strategy);

            #[entity(inheritance = $strategy, abstract)]
            #[derive(Debug, Default)]
            struct Animal {
                #[id(generated)]
                id: i64,
                #[version]
                version: i32,
                name: String,
                weight: i32,
                #[many_to_one(on_delete = cascade)]
                keeper: Option<Ref<Keeper>>,
                #[many_to_many]
                toys: Many<Toy>,
                #[element_collection]
                tags: Lazy<Vec<String>>,
            }

            include!("inheritance/zoo.rs");
            include!("inheritance/strategy.rs");
            include!("inheritance/generated.rs");
        }
    )*};
}

for_each_strategy!(table_per_class single_table joined);
