// The classes below `Animal`, three levels deep, and the entities around them.

#[entity]
#[derive(Debug, Default)]
struct Dog {
    #[extends]
    base: Animal,
    colour: String,
    story: Lazy<Option<String>>,
    #[many_to_one]
    trainer: Option<Ref<Keeper>>,
}

#[entity]
#[derive(Debug, Default)]
struct Puppy {
    #[extends]
    base: Dog,
    weeks: i16,
}

#[entity]
#[derive(Debug, Default)]
struct Cat {
    #[extends]
    base: Animal,
    colour: Option<i32>,
    #[many_to_one(on_delete = set_null)]
    prey: Option<Ref<Animal>>,
}

#[entity(abstract)]
#[derive(Debug, Default)]
struct Fish {
    #[extends]
    base: Animal,
    fins: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Shark {
    #[extends]
    base: Fish,
    #[one_to_one]
    pilot: Ref<Remora>,
}

#[entity]
#[derive(Debug, Default)]
struct Remora {
    #[extends]
    base: Fish,
    #[many_to_one]
    host: Ref<Shark>,
    #[one_to_one(mapped_by = pilot)]
    guided: One<Shark>,
}

#[entity]
#[derive(Debug, Default)]
struct Keeper {
    #[id]
    id: i64,
    #[many_to_one]
    favourite: Option<Ref<Animal>>,
    #[one_to_many(mapped_by = keeper)]
    animals: Many<Animal>,
    #[one_to_many(mapped_by = keeper)]
    dogs: Many<Dog>,
}

#[entity]
#[derive(Debug, Default)]
struct Toy {
    #[id]
    id: i64,
    #[many_to_many(mapped_by = toys)]
    users: Many<Animal>,
}

fn animal(id: i64, name: &str, weight: i32) -> Animal {
    Animal { id, name: name.into(), weight, ..Default::default() }
}

fn dog(base: Animal) -> Dog {
    Dog { base, colour: "brown".into(), ..Default::default() }
}

fn cat(base: Animal) -> Cat {
    Cat { base, colour: Some(7), ..Default::default() }
}

async fn empty_zoo(t: &TestDb) -> Database {
    t.create_with(model![Dog, Puppy, Cat, Shark, Remora, Keeper, Toy], "").await
}

/// The dog Rex 1, the cat Tom 2 and the puppy Bit 3, all in the care of keeper 1, who trains Rex and favours Tom.
async fn zoo(t: &TestDb) -> Database {
    let db = empty_zoo(t).await;
    let mut uow = db.unit_of_work();
    let (keeper, toy) = (uow.add(Keeper { id: 1, ..Default::default() }), uow.add(Toy { id: 1, ..Default::default() }));
    let (rex, tom) = (uow.add(dog(animal(1, "Rex", 30))), uow.add(cat(animal(2, "Tom", 4))));
    let bit = uow.add(Puppy { base: dog(animal(3, "Bit", 2)), weeks: 9 });
    for animal in [rex.upcast::<Animal>(), tom.upcast(), bit.upcast()] {
        uow.link(keeper, Keeper::ANIMALS, animal).unwrap();
    }
    uow.link(bit, Animal::TOYS, toy).unwrap();
    uow.link(toy, Toy::USERS, tom).unwrap();
    uow[bit].tags.set(vec!["small".into()]);
    uow[rex].story.set(Some("Found".into()));
    uow[rex].trainer = keeper.into();
    uow[tom].prey = bit.into();
    uow[keeper].favourite = tom.into();
    assert_eq!(uow.commit().await.unwrap().inserted, 5);
    db
}

fn names<T: Entity + envelope_orm::Is<Animal>>(uow: &UnitOfWork, animals: &[Handle<T>]) -> Vec<String> {
    animals.iter().map(|animal| uow[animal.upcast::<Animal>()].name.clone()).collect()
}
