// What holds under every strategy.

use envelope_orm::Resolution;
use futures_util::TryStreamExt;

on_every_engine!(
    a_row_is_one_entity_as_any_of_its_classes,
    queries_treat_the_hierarchy_as_one_table,
    associations_are_polymorphic,
    siblings_may_require_each_other,
    graphs_name_the_attributes_of_subclasses,
    copies_and_merges_keep_the_class,
    edits_are_guarded_and_passivated,
    removals_reach_every_table,
    bulk_writes_reach_every_table,
    generated_keys_are_unique_across_classes,
    statements_grow_with_the_classes,
    mistakes_are_named,
);

on_servers!(a_lock_holds_the_rows_of_every_class);

async fn a_row_is_one_entity_as_any_of_its_classes(t: TestDb) {
    let mut uow = zoo(&t).await.unit_of_work();
    let bit = found::<Animal>(&mut uow, 3).await;
    let puppy = found::<Puppy>(&mut uow, 3).await;
    assert_eq!((puppy.upcast::<Animal>(), uow.downcast::<Puppy>(bit), uow.statements()), (bit, Some(puppy), 1));
    assert_eq!((uow[puppy].weeks, &*uow[puppy].colour, &*uow[bit].name), (9, "brown", "Bit"));
    assert!(uow.downcast::<Cat>(bit).is_none() && uow.find::<Cat>(3).await.unwrap().is_none());
    assert!(uow.find::<Dog>(2).await.unwrap().is_none());
    assert_eq!(match_class!(uow, bit, { Cat(_) => "cat", Dog(dog) => &uow[dog].colour, _ => "other" }), "brown");
    assert_eq!((uow.class_name(bit), uow.tracked::<Dog>().len()), (Some("Puppy"), 1));

    uow[bit].weight = 3;
    uow[puppy].weeks = 10;
    assert_eq!((uow.commit().await.unwrap().updated, uow[bit].version), (1, 1));
    uow.refresh(bit).await.unwrap();
    assert_eq!((uow[puppy].weight, uow[puppy].weeks), (3, 10));
}

async fn queries_treat_the_hierarchy_as_one_table(t: TestDb) {
    let db = zoo(&t).await;
    let mut uow = db.unit_of_work();
    let page = uow.query::<Animal>().order_by(Animal::WEIGHT.desc()).offset(1).limit(2).all().await.unwrap();
    assert_eq!((names(&uow, &page), uow.statements()), (vec!["Tom".into(), "Bit".to_owned()], 1));
    let first = uow.query::<Animal>().order_by(Animal::NAME.asc()).page(2).await.unwrap();
    let rest = uow.query::<Animal>().order_by(Animal::NAME.asc()).after(first.next).page(2).await.unwrap();
    assert_eq!(names(&uow, &rest.items), ["Tom"]);
    let dogs = uow.query::<Dog>().filter(Dog::COLOUR.eq("brown").and(Animal::WEIGHT.gt(1)));
    let dogs = dogs.order_by(Animal::NAME.asc()).all().await.unwrap();
    assert_eq!(names(&uow, &dogs), ["Bit", "Rex"]);

    let mixed = Animal::WEIGHT
        .gt(1)
        .and(Dog::COLOUR.eq("brown"))
        .and(Puppy::NAME.eq("Bit") & Puppy::WEIGHT.lt(Puppy::VERSION.plus(5)));
    assert_eq!(db.query::<Puppy>().filter(mixed).count().await.unwrap(), 1);

    let count = async |filter: Filter<Animal>| db.query::<Animal>().filter(filter).count().await.unwrap();
    assert_eq!(count(Filter::is::<Dog>()).await, 2);
    assert_eq!(count(!Filter::<Animal>::is::<Puppy>()).await, 2);
    assert_eq!(count(Cat::COLOUR.eq(7).upcast::<Animal>() | Puppy::WEEKS.eq(9).upcast::<Animal>()).await, 2);
    assert_eq!(count(Animal::KEEPER.then(Keeper::FAVOURITE).then(Animal::NAME).eq("Tom")).await, 3);
    let extremes = db.query::<Animal>().select((Animal::WEIGHT.min(), Animal::NAME.max())).one().await.unwrap();
    assert_eq!(extremes, (Some(2), Some("Tom".into())));
    assert_eq!(db.query::<Puppy>().select((Animal::NAME, Puppy::WEEKS)).one().await.unwrap(), ("Bit".into(), 9));
    let streamed: Vec<Dog> = db.query::<Dog>().order_by(Animal::ID.asc()).stream().try_collect().await.unwrap();
    assert_eq!(streamed.iter().map(|dog| dog.id).collect::<Vec<_>>(), [1, 3]);

    let limit = envelope_orm::Parameter::<i32>::new("limit");
    let light = envelope_orm::NamedQuery::<Dog>::new().filter(Animal::WEIGHT.lt(limit));
    assert_eq!(uow.run(&light).bind(limit, 10).count().await.unwrap(), 1);
}

async fn associations_are_polymorphic(t: TestDb) {
    let db = zoo(&t).await;
    let mut uow = db.unit_of_work();
    let (keeper, toy) = (found::<Keeper>(&mut uow, 1).await, found::<Toy>(&mut uow, 1).await);
    let favourite = uow.load(keeper, Keeper::FAVOURITE).await.unwrap().unwrap();
    let tom = uow.downcast::<Cat>(favourite).unwrap();
    let (dogs, users) = (uow.load(keeper, Keeper::DOGS).await.unwrap(), uow.load(toy, Toy::USERS).await.unwrap());
    assert_eq!(
        (names(&uow, &dogs), names(&uow, &users)),
        (vec!["Rex".into(), "Bit".into()], vec!["Tom".into(), "Bit".into()])
    );
    assert_eq!(uow.related(keeper, Keeper::ANIMALS).unwrap().len(), 3);
    assert_eq!(uow.related(tom, Cat::PREY).unwrap(), Some(dogs[1].upcast()));
    uow.load(dogs[1], Animal::TAGS).await.unwrap();
    assert_eq!(uow[dogs[1]].tags.get().unwrap(), &["small"]);

    let by_favourite = Keeper::FAVOURITE.then(Animal::WEIGHT);
    t.execute("INSERT INTO keeper VALUES (2, 1), (3, 3)").await;
    assert_eq!(db.query::<Keeper>().order_by(by_favourite.asc()).select(Keeper::ID).all().await.unwrap(), [3, 1, 2]);

    let keepers = async |filter: Filter<Keeper>| db.query::<Keeper>().filter(filter).count().await.unwrap();
    assert_eq!(keepers(Keeper::ANIMALS.any(Animal::NAME.eq("Tom"))).await, 1);
    assert_eq!(keepers(Keeper::DOGS.any(Animal::NAME.eq("Tom"))).await, 0);
    assert_eq!(uow.query::<Keeper>().filter(Keeper::FAVOURITE.eq(tom)).count().await.unwrap(), 1);
}

async fn siblings_may_require_each_other(t: TestDb) {
    let db = empty_zoo(&t).await;
    let mut uow = db.unit_of_work();
    let (shark, remora) = (uow.add(Shark::default()), uow.add(Remora::default()));
    (uow[shark].pilot, uow[remora].host) = (remora.into(), shark.into());
    if STRATEGY == "table_per_class" && t.engine.is_mysql() {
        assert_fails(uow.commit().await, ErrorKind::Unorderable, &["Shark.pilot"]);
        return;
    }
    assert_eq!(uow.commit().await.unwrap().inserted, 2);

    assert_eq!(db.query::<Fish>().filter(Fish::FINS.eq(0)).count().await.unwrap(), 2);

    let mut other = db.unit_of_work();
    let remora = found::<Remora>(&mut other, uow[remora].id).await;
    let guided = other.load(remora, Remora::GUIDED).await.unwrap().unwrap();
    assert_eq!((other[guided].id, other.related(remora, Remora::HOST).unwrap()), (uow[shark].id, guided));
    other.remove(remora);
    other.remove(guided);
    assert_eq!(other.commit().await.unwrap().deleted, 2);
}

async fn graphs_name_the_attributes_of_subclasses(t: TestDb) {
    let db = zoo(&t).await;
    let graph = graph!(Animal { name, as Dog { story, trainer, toys } });
    let parsed = Graph::<Animal>::parse("name, as Dog { story, trainer, toys }").unwrap();
    assert_eq!(Graph::<Animal>::parse(&graph.to_string()).unwrap().to_string(), parsed.to_string());
    assert!(Graph::<Animal>::parse("as Puppy { toys }").unwrap().check_within(&graph).is_ok());
    assert_fails(Graph::<Animal>::parse("toys").unwrap().check_within(&graph), ErrorKind::InvalidInput, &["toys"]);
    assert_fails(Graph::<Animal>::parse("story"), ErrorKind::InvalidInput, &["subclass `Dog`"]);
    assert_fails(Graph::<Animal>::parse("as Dig { story }"), ErrorKind::InvalidInput, &["position 4", "`Dog`"]);

    for fetches in [true, false] {
        let mut uow = db.unit_of_work();
        let query = uow.query::<Animal>().order_by(Animal::ID.asc());
        let all = if fetches { query.fetch_graph(&graph) } else { query.load_graph(&graph) }.all().await.unwrap();
        let rex = uow.downcast::<Dog>(all[0]).unwrap();
        assert_eq!((uow[rex].story.get().unwrap().as_deref(), uow.statements()), (Some("Found"), 3));
        assert!(uow.related(rex, Dog::TRAINER).unwrap().is_some());
        assert_eq!(uow.related(all[2], Animal::TOYS).unwrap().len(), 1);
        assert_fails(uow.related(all[1], Animal::TOYS), ErrorKind::NotLoaded, &["Cat 2"]);
    }
    let mut uow = db.unit_of_work();
    let dogs =
        uow.query::<Dog>().order_by(Dog::ID.asc()).fetch_graph(graph!(Dog { as Puppy { story } })).all().await.unwrap();
    assert_eq!(dogs.into_iter().map(|dog| uow[dog].story.is_loaded()).collect::<Vec<_>>(), [false, true]);
}

async fn copies_and_merges_keep_the_class(t: TestDb) {
    let db = zoo(&t).await;
    let graph = graph!(Keeper { animals { name, as Dog { colour }, as Cat { colour } } });
    let mut uow = db.unit_of_work();
    let keeper = found::<Keeper>(&mut uow, 1).await;
    let copy = uow.copy(keeper, &graph).await.unwrap();
    let members = copy.get(Keeper::ANIMALS).unwrap();
    assert_eq!(members[1].to_json(), r#"{"$class":"Cat","id":2,"version":0,"name":"Tom","colour":7}"#);
    assert_eq!(members[2].downcast::<Dog>().unwrap().get(Dog::COLOUR).unwrap(), "brown");
    assert!(members[1].downcast::<Dog>().is_none());
    uow.merge(Detached::<Keeper>::from_json(&copy.to_json()).unwrap(), &graph).await.unwrap();
    assert_eq!(commit(&mut uow).await, [0; 4]);

    let edited = copy.to_json().replace(":7", ":8").replace("]", r#",{"$class":"Puppy","colour":"red","weeks":5}]"#);
    uow.merge(Detached::<Keeper>::from_json(&edited).unwrap(), &graph).await.unwrap();
    assert_eq!(commit(&mut uow).await[..3], [1, 1, 0]);
    assert_eq!(db.query::<Puppy>().filter(Dog::COLOUR.eq("red")).one().await.unwrap().weeks, 0);
    assert_eq!(db.query::<Cat>().one().await.unwrap().colour, Some(8));

    for (json, part) in [(r#"{"$class":"Dog","id":2,"version":1}"#, "Cat 2"), (r#"{"name":"?"}"#, "abstract")] {
        let merged = uow.merge(Detached::<Animal>::from_json(json).unwrap(), graph!(Animal { name })).await;
        assert_fails(merged, ErrorKind::InvalidInput, &[part]);
    }
}

async fn edits_are_guarded_and_passivated(t: TestDb) {
    let db = zoo(&t).await;
    let (mut ours, mut theirs) = (db.unit_of_work(), db.unit_of_work());
    let (our_bit, their_bit) = (found::<Puppy>(&mut ours, 3).await, found::<Puppy>(&mut theirs, 3).await);
    ours[our_bit].weeks = 11;
    ours.add(cat(animal(0, "Kit", 1)));
    let state = ours.passivate().unwrap().to_bytes();
    let mut ours = db.activate(Passivated::from_bytes(&state).unwrap()).await.unwrap();
    theirs[their_bit].colour = "black".into();
    theirs.commit().await.unwrap();

    assert_fails(ours.commit().await, ErrorKind::Conflict, &["Puppy 3", "colour"]);
    ours.resolve_all(Resolution::Ours).unwrap();
    assert_eq!(commit(&mut ours).await[..3], [1, 1, 0]);
    let bit = db.query::<Puppy>().one().await.unwrap();
    assert_eq!((bit.weeks, &*bit.colour, bit.version), (11, "black", 2));
    assert_eq!(db.query::<Cat>().filter(Cat::COLOUR.eq(7)).count().await.unwrap(), 2);
}

async fn removals_reach_every_table(t: TestDb) {
    let db = zoo(&t).await;
    let mut uow = db.unit_of_work();
    uow.remove_by_key::<Cat>(2);
    assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::ForeignKeyViolation);
    uow.rollback().await.unwrap();

    uow.remove_by_key::<Cat>(1);
    uow.remove_by_key::<Animal>(3);
    assert_eq!(uow.commit().await.unwrap().deleted, 1);
    assert_eq!((t.count("animal_tags").await, t.count("animal_toys").await), (0, 1));
    assert!(db.query::<Cat>().one().await.unwrap().prey.is_none());

    let rex = found::<Dog>(&mut uow, 1).await;
    uow.remove(rex);
    let keeper = Ref::from_key(1);
    uow.add(cat(Animal { keeper: Some(keeper), ..animal(1, "Rex", 5) }));
    uow.commit().await.unwrap();
    assert_eq!((db.query::<Cat>().count().await.unwrap(), db.query::<Dog>().count().await.unwrap()), (2, 0));

    t.execute("UPDATE keeper SET favourite_id = NULL").await;
    let mut uow = db.unit_of_work();
    uow.remove_by_key::<Keeper>(1);
    uow.commit().await.unwrap();
    assert_eq!((db.query::<Animal>().count().await.unwrap(), t.count("animal_toys").await), (0, 0));
}

async fn bulk_writes_reach_every_table(t: TestDb) {
    let db = zoo(&t).await;
    let mut uow = db.unit_of_work();
    let bit = found::<Puppy>(&mut uow, 3).await;
    let brown = uow.query::<Dog>().filter(Dog::COLOUR.eq("brown"));
    let changed = brown.set(Dog::COLOUR, "grey").set(Animal::WEIGHT, Animal::WEIGHT.plus(1)).update_all().await;
    assert_eq!((changed.unwrap(), &*uow[bit].colour, uow[bit].weight, uow[bit].version), (2, "grey", 3, 1));
    assert_eq!(uow.query::<Dog>().filter(Animal::WEIGHT.lt(5)).delete_all().await.unwrap(), 1);
    assert!(uow.get(bit).is_none());
    uow.commit().await.unwrap();
    assert_eq!(db.query::<Animal>().order_by(Animal::ID.asc()).select(Animal::WEIGHT).all().await.unwrap(), [31, 4]);
}

async fn generated_keys_are_unique_across_classes(t: TestDb) {
    let db = empty_zoo(&t).await;
    let mut uow = db.unit_of_work();
    uow.add(cat(animal(0, "First", 1)));
    uow.commit().await.unwrap();
    if STRATEGY == "table_per_class" {
        t.execute(
            "INSERT INTO dog (id, version, name, weight, colour) VALUES (2, 0, 'Stray', 1, ''), (3, 0, 'Stray', 1, '')",
        )
        .await;
    }
    let before = db.query::<Animal>().count().await.unwrap();
    let writers = (0..4).map(|writer| {
        let db = db.clone();
        tokio::spawn(async move {
            for _ in 0..10 {
                let mut uow = db.unit_of_work();
                if writer % 2 == 0 {
                    _ = uow.add(cat(Animal::default()))
                } else {
                    _ = uow.add(dog(Animal::default()))
                }
                uow.commit().await.unwrap();
            }
        })
    });
    futures_util::future::try_join_all(writers).await.unwrap();
    assert_eq!(db.query::<Animal>().select(Animal::ID).distinct().count().await.unwrap(), before + 40);

    let mut uow = db.unit_of_work();
    uow.add(dog(animal(1, "Second", 1)));
    assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::UniqueViolation);
}

async fn statements_grow_with_the_classes(t: TestDb) {
    let db = empty_zoo(&t).await;
    let mut uow = db.unit_of_work();
    for _ in 0..2000 {
        let (shark, remora) = (uow.add(Shark::default()), uow.add(Remora::default()));
        (uow[shark].pilot, uow[remora].host) = (remora.into(), shark.into());
        if STRATEGY == "table_per_class" && t.engine.is_mysql() {
            uow.remove(shark);
            uow.remove(remora);
            _ = (uow.add(Cat::default()), uow.add(Dog::default()));
        }
        _ = (uow.add(Cat::default()), uow.add(Dog::default()), uow.add(Puppy::default()));
    }
    let report = uow.commit().await.unwrap();
    assert!(report.inserted == 10_000 && report.statements <= 9, "{report:?}");
    let mut uow = db.unit_of_work();
    assert_eq!((uow.query::<Animal>().all().await.unwrap().len(), uow.statements()), (10_000, 1));
}

async fn mistakes_are_named(t: TestDb) {
    let db = zoo(&t).await;
    let mut uow = db.unit_of_work();
    uow.add(Animal::default());
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["`Animal` is abstract"]);

    let (damage, parts) = match STRATEGY {
        "single_table" => ("UPDATE animal SET dtype = 'Bat' WHERE id = 3", ["`animal`", "row 3", "Bat"]),
        "joined" => ("DELETE FROM puppy", ["`puppy`", "Puppy 3", "no row"]),
        _ => ("INSERT INTO cat (id, version, name, weight) VALUES (3, 0, 'Twin', 1)", ["`cat`", "`puppy`", "key 3"]),
    };
    t.execute(damage).await;
    assert_fails(db.unit_of_work().query::<Animal>().all().await, ErrorKind::InvalidValue, &parts);
    assert_fails(db.query::<Animal>().all().await, ErrorKind::InvalidValue, &parts);
}

async fn a_lock_holds_the_rows_of_every_class(t: TestDb) {
    let db = zoo(&t).await;
    let (mut holder, mut other) = (db.unit_of_work(), db.unit_of_work());
    let held =
        holder.query::<Animal>().filter(Animal::ID.le(2)).order_by(Animal::ID.asc()).limit(2).lock(Lock::EXCLUSIVE);
    assert_eq!(held.all().await.unwrap().len(), 2);
    for id in [1, 2] {
        assert_eq!(other.find::<Animal>(id).lock(Lock::SHARED.nowait()).await.unwrap_err().kind(), ErrorKind::Timeout);
    }
    let free = other.query::<Animal>().order_by(Animal::ID.asc()).limit(1).lock(Lock::EXCLUSIVE.skip_locked());
    let free = free.all().await.unwrap();
    assert_eq!(names(&other, &free), ["Bit"]);

    let rex = found::<Dog>(&mut holder, 1).await;
    holder[rex].colour = "white".into();
    holder.commit().await.unwrap();
    let rex = other.find::<Dog>(1).lock(Lock::EXCLUSIVE).await.unwrap().unwrap();
    assert_eq!(other[rex].colour, "white");
}
