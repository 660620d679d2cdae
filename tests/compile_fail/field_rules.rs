use envelope_orm::prelude::*;

#[entity]
struct Wrong {
    #[id]
    id: Option<i64>,
    #[version]
    version: String,
    #[many_to_one(on_delete = set_null)]
    parent: Ref<Wrong>,
}

fn main() {}
