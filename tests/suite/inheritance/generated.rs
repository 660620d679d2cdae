// Seeded sequences of edits to a zoo. Each commit has to leave exactly what the unit of work shows.

on_every_engine!(any_valid_edits_commit);

/// Every entity with its class and its references, as text.
async fn facts(uow: &mut UnitOfWork) -> Vec<String> {
    let mut facts = Vec::new();
    for animal in uow.tracked::<Animal>() {
        let key = |reference: &Option<Ref<Keeper>>| reference.as_ref().and_then(Ref::key);
        let own = match_class!(uow, animal, {
            Dog(dog) => format!("{} {:?}", uow[dog].colour, key(&uow[dog].trainer)),
            Cat(cat) => format!("{:?}", uow[cat].prey.as_ref().and_then(Ref::key)),
            _ => String::new(),
        });
        let toys = uow.load(animal, Animal::TOYS).await.unwrap().len();
        let Animal { id, version, weight, keeper, .. } = &uow[animal];
        facts.push(format!("{:?} {id} {version} {weight} {:?} {toys} {own}", uow.class_name(animal), key(keeper)));
    }
    for keeper in uow.tracked::<Keeper>() {
        facts.push(format!("Keeper {} {:?}", uow[keeper].id, uow[keeper].favourite.as_ref().and_then(Ref::key)));
    }
    facts.sort();
    facts
}

async fn whole_zoo(db: &Database) -> UnitOfWork {
    let mut uow = db.unit_of_work();
    uow.query::<Animal>().all().await.unwrap();
    uow.query::<Keeper>().all().await.unwrap();
    uow
}

async fn edit_at_random(uow: &mut UnitOfWork, rng: &mut fastrand::Rng, fresh_key: i64) {
    let (one, other) = (rng.choice(uow.tracked::<Animal>()), rng.choice(uow.tracked::<Animal>()));
    let keeper = rng.choice(uow.tracked::<Keeper>());
    match (rng.u8(..10), one, keeper) {
        (0, ..) => _ = uow.add(dog(Animal::default())),
        (1, ..) => _ = uow.add(Puppy::default()),
        (2, ..) => _ = uow.add(Cat { prey: other.map(Ref::from), ..Default::default() }),
        (3, ..) => _ = uow.add(Keeper { id: fresh_key, favourite: other.map(Ref::from), ..Default::default() }),
        (4, Some(one), _) => (uow[one].keeper, uow[one].weight) = (keeper.map(Ref::from), rng.i32(..)),
        (5, _, Some(keeper)) => uow[keeper].favourite = other.map(Ref::from),
        (6, Some(one), _) => match_class!(uow, one, {
            Dog(dog) => uow[dog].trainer = keeper.map(Ref::from),
            Cat(cat) => uow[cat].prey = other.map(Ref::from),
            _ => {}
        }),
        (7, Some(one), _) => {
            let toy = found::<Toy>(uow, 1).await;
            uow.link(one, Animal::TOYS, toy).unwrap();
        }
        (8 | 9, Some(one), _) => {
            uow.remove(one);
            for keeper in uow.tracked::<Keeper>() {
                if uow.related(keeper, Keeper::FAVOURITE).unwrap() == Some(one) {
                    uow[keeper].favourite = None;
                }
            }
        }
        _ => {}
    }
}

async fn any_valid_edits_commit(t: TestDb) {
    let db = zoo(&t).await;
    for case in 0..40 {
        let (mut uow, mut rng) = (whole_zoo(&db).await, fastrand::Rng::with_seed(case));
        for edit in 0..12 {
            edit_at_random(&mut uow, &mut rng, 2 + case as i64 * 12 + edit).await;
        }
        uow.commit().await.unwrap_or_else(|error| panic!("case {case}: {error}"));
        assert_eq!(facts(&mut whole_zoo(&db).await).await, facts(&mut uow).await, "case {case}");
    }
}
