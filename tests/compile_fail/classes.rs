use envelope_orm::prelude::*;

#[entity(inheritance = joined)]
struct Animal {
    #[id]
    id: i64,
}

#[entity]
struct Dog {
    #[extends]
    base: Animal,
}

#[entity]
struct Cat {
    #[extends]
    base: Animal,
}

fn main() {
    let _ = |dog: Handle<Dog>| dog.upcast::<Cat>();
    let _ = |animal: Handle<Animal>| animal.upcast::<Dog>();
}
