use envelope_orm::prelude::*;

struct Plain;

#[entity]
struct Wrong {
    #[id]
    id: i64,
    unmapped: Plain,
    forgotten: Ref<Wrong>,
    #[many_to_one]
    not_a_reference: i64,
}

fn main() {}
