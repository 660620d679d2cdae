use envelope_orm::prelude::*;

#[entity]
struct NoKey {
    name: String,
}

#[entity(tabel = "t")]
struct UnknownEntityOption {
    #[id]
    id: i64,
}

#[entity(unique(name, nmae))]
struct UnknownField {
    #[id]
    id: i64,
    name: String,
}

#[entity]
struct WrongOptions {
    #[id]
    id: i64,
    #[column(uniqe)]
    name: String,
    #[many_to_one(on_delete = explode)]
    parent: i64,
    #[one_to_many]
    children: i64,
    #[many_to_many(mapped_by = others, table = "t")]
    friends: i64,
    #[many_to_one]
    #[column(name = "x")]
    both: i64,
}

#[entity]
struct CompositeGenerated {
    #[id(generated)]
    id: i64,
    #[id]
    part: i64,
}

#[entity]
struct Tuple(i64);

#[derive(ColumnType)]
enum Shape {
    Circle(f64),
}

fn main() {}
