//! Fetch and load graphs, rule by rule.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::company::{self, *};
use crate::support::library::{self, Author, Book};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(
    an_empty_graph_fetches_the_key_and_loads_the_defaults,
    a_named_collection_brings_its_members_default_graphs,
    a_subgraph_bounds_a_fetch_and_extends_a_load,
    embeddables_follow_their_subgraphs,
    element_collections_bring_their_keys_and_targets,
    a_graph_completes_an_entity_that_is_already_tracked,
    a_collection_can_be_filtered_and_ordered,
    loading_a_lazy_attribute_keeps_an_edit,
    a_page_of_parents_has_all_their_children,
    eager_cycles_and_long_chains_end,
    the_statements_of_a_graph_share_a_snapshot,
);

/// Loads Ada with a fetch graph or a load graph, in a fresh unit of work.
async fn ada(db: &Database, graph: &Graph<Employee>, fetch: bool) -> (UnitOfWork, Handle<Employee>) {
    let mut uow = db.unit_of_work();
    let query = uow.query::<Employee>().filter(Employee::ID.eq(1));
    let ada = if fetch { query.fetch_graph(graph) } else { query.load_graph(graph) }.one().await.unwrap();
    (uow, ada)
}

async fn an_empty_graph_fetches_the_key_and_loads_the_defaults(t: TestDb) {
    let db = company::filled(&t).await;
    let (spans, mut uow) = (Spans::record(), db.unit_of_work());
    let fetched = uow.find::<Phone>("111").fetch_graph(graph!(Phone {})).await.unwrap().unwrap();
    assert!(uow[fetched].number == "111" && !uow[fetched].kind.is_loaded());
    assert!(!spans.sql("SELECT").last().unwrap().contains("kind"));
    let loaded = uow.find::<Phone>("112").load_graph(graph!(Phone {})).await.unwrap().unwrap();
    assert_eq!(uow[loaded].kind.get().unwrap(), "work");

    let (uow, ada) = ada(&db, &graph!(Employee { id, version }), true).await;
    assert_eq!((uow[ada].id, uow[ada].version, uow[ada].name.is_loaded(), uow.statements()), (1, 0, false, 1));
}

async fn a_named_collection_brings_its_members_default_graphs(t: TestDb) {
    let db = company::filled(&t).await;
    for fetch in [true, false] {
        let (uow, ada) = ada(&db, &graph!(Employee { projects, skills }), fetch).await;
        assert_eq!(
            [uow[ada].name.is_loaded(), uow[ada].number.is_loaded(), uow[ada].notes.is_loaded()],
            [!fetch, !fetch, false]
        );
        assert_fails(uow.related(ada, Employee::PHONES), ErrorKind::NotLoaded, &[]);
        let (apollo, rust) =
            (uow.related(ada, Employee::PROJECTS).unwrap()[0], uow.related(ada, Employee::SKILLS).unwrap()[0]);
        let doc = uow.related(apollo, Project::DOC).unwrap().unwrap();
        assert_eq!(
            [uow[apollo].name.get().unwrap(), uow[doc].description.get().unwrap(), uow[rust].name.get().unwrap()],
            ["Apollo", "Fast", "Rust"]
        );
        assert_fails(uow.related(doc, Requirements::APPROVAL), ErrorKind::NotLoaded, &[]);
        assert_eq!(uow.statements(), 4);
    }
}

async fn a_subgraph_bounds_a_fetch_and_extends_a_load(t: TestDb) {
    let db = company::filled(&t).await;
    for fetch in [true, false] {
        let (uow, ada) =
            ada(&db, &graph!(Employee { projects { doc { approval } }, skills { syllabus } }), fetch).await;
        let (apollo, rust) =
            (uow.related(ada, Employee::PROJECTS).unwrap()[0], uow.related(ada, Employee::SKILLS).unwrap()[0]);
        let doc = uow.related(apollo, Project::DOC).unwrap().unwrap();
        assert_eq!(
            [uow[apollo].name.is_loaded(), uow[doc].description.is_loaded(), uow[rust].name.is_loaded()],
            [!fetch; 3]
        );
        let approval = uow.related(doc, Requirements::APPROVAL).unwrap().unwrap();
        assert!(
            uow[rust].syllabus.is_loaded() && uow[approval].name.is_loaded() && !uow[approval].syllabus.is_loaded()
        );

        let (uow, ada) = self::ada(&db, &graph!(Employee { projects { name } }), fetch).await;
        assert_eq!(uow.related(uow.related(ada, Employee::PROJECTS).unwrap()[0], Project::DOC).is_ok(), !fetch);
    }
}

async fn embeddables_follow_their_subgraphs(t: TestDb) {
    let db = company::filled(&t).await;
    let (bare, inner) = (graph!(Employee { address }), graph!(Employee { address { directions } }));
    for (graph, fetch, expected) in [
        (&Graph::new(), true, [false, false]),
        (&bare, true, [true, false]),
        (&inner, true, [false, true]),
        (&bare, false, [true, false]),
        (&inner, false, [true, true]),
    ] {
        let (uow, ada) = ada(&db, graph, fetch).await;
        assert_eq!(
            ([uow[ada].address.city.is_loaded(), uow[ada].address.directions.is_loaded()], uow.statements()),
            (expected, 1),
            "{graph:?} {fetch}"
        );
    }
}

async fn element_collections_bring_their_keys_and_targets(t: TestDb) {
    let db = company::filled(&t).await;
    for fetch in [true, false] {
        let (uow, ada) = ada(&db, &graph!(Employee { nicknames, trips, scores, bookings, levels }), fetch).await;
        let employee = &uow[ada];
        assert_eq!((employee.nicknames.get().unwrap().len(), employee.scores.get().unwrap()[&2023]), (2, Some(0.5)));
        assert_eq!(employee.trips.get().unwrap()[0].city, "Rome");
        let (desk, project) = employee.bookings.get().unwrap().first_key_value().unwrap();
        assert_eq!(
            (desk.label.as_str(), uow[project.handle().unwrap()].name.get().unwrap().as_str()),
            ("corner", "Borealis")
        );
        let skill = &uow[employee.levels.get().unwrap().keys().next().unwrap().handle().unwrap()];
        assert!(skill.name.is_loaded() && !skill.syllabus.is_loaded());

        let (uow, ada) =
            self::ada(&db, &graph!(Employee { levels[syllabus], trips { project { doc { approval } } } }), fetch).await;
        let skill = &uow[uow[ada].levels.get().unwrap().keys().next().unwrap().handle().unwrap()];
        assert_eq!((skill.syllabus.is_loaded(), skill.name.is_loaded()), (true, !fetch));
        let cosmos = uow[ada].trips.get().unwrap()[0].project.as_ref().unwrap().handle().unwrap();
        assert_eq!(uow[uow.related(cosmos, Project::DOC).unwrap().unwrap()].id, 20);
    }
}

async fn a_graph_completes_an_entity_that_is_already_tracked(t: TestDb) {
    let (mut uow, ada) = ada(&company::filled(&t).await, &Graph::new(), true).await;
    let overview = Graph::named("overview").unwrap().union(graph!(Employee { notes }));
    assert_eq!(uow.find::<Employee>(1).fetch_graph(&overview).await.unwrap(), Some(ada));
    assert!(uow[ada].notes.is_loaded() && !uow[ada].number.is_loaded() && uow.related(ada, Employee::PHONES).is_ok());
    let before = uow.statements();
    uow.find::<Employee>(1).fetch_graph(&overview).await.unwrap();
    assert_eq!(uow.statements(), before);
}

async fn a_collection_can_be_filtered_and_ordered(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let persuasion = found::<Book>(&mut uow, 2).await;
    let ordered = graph!(Author { books }).order_by(Author::BOOKS, Book::TITLE.desc());
    let austen = uow.find::<Author>(1).load_graph(ordered).await.unwrap().unwrap();
    assert_eq!(uow.related(austen, Author::BOOKS).unwrap()[0], persuasion);

    let filtered = graph!(Author { books { tags } })
        .filter(Author::BOOKS, Book::PAGES.is_not_null())
        .filter(Author::BOOKS.each(Book::TAGS), library::Tag::NAME.ne("classic"));
    uow.query::<Author>().load_graph(filtered).all().await.unwrap();
    uow.add(new!(Book { title: "Sanditon", author: austen }));
    let books = uow.related(austen, Author::BOOKS).unwrap();
    assert_eq!(uow.related(books[0], Book::TAGS).unwrap(), []);
    assert_eq!(library::titles(&uow, books), ["Emma", "Sanditon"]);
    assert_eq!(commit(&mut uow).await, [1, 0, 0, 1]);
    assert_eq!(uow.load(austen, Author::BOOKS).await.unwrap().len(), 3);
}

async fn loading_a_lazy_attribute_keeps_an_edit(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let authors = uow.query::<Author>().order_by(Author::ID.asc()).all().await.unwrap();
    uow[authors[0]].name = "Jane".into();
    uow[authors[1]].biography.set(Some("Of Haworth".into()));
    uow.load(authors[0], Author::BIOGRAPHY).await.unwrap();
    let biographies: Vec<_> = authors.iter().map(|&author| uow[author].biography.get().unwrap().as_deref()).collect();
    assert_eq!(
        (biographies, uow[authors[0]].name.as_str(), uow.statements()),
        (vec![Some("Of Steventon"), Some("Of Haworth"), None], "Jane", 2)
    );
    assert_eq!(uow.commit().await.unwrap().updated, 2);
}

async fn a_page_of_parents_has_all_their_children(t: TestDb) {
    let db = library::empty(&t).await;
    let mut uow = db.unit_of_work();
    for n in 0..25 {
        let author = uow.add(new!(Author { name: format!("{n:02}") }));
        (0..3).for_each(|_| _ = uow.add(new!(Book { author: author })));
    }
    uow.commit().await.unwrap();

    let mut uow = db.unit_of_work();
    let page = uow
        .query::<Author>()
        .order_by(Author::NAME.asc())
        .offset(10)
        .limit(10)
        .fetch_graph(graph!(Author { books }))
        .all()
        .await
        .unwrap();
    assert!(page.iter().all(|&author| uow.related(author, Author::BOOKS).unwrap().len() == 3));
    assert_eq!(
        (uow[page[0]].name.as_str(), uow.tracked::<Author>().len(), uow.tracked::<Book>().len(), uow.statements()),
        ("10", 10, 30, 2)
    );
}

#[entity]
#[derive(Debug, Default)]
struct Link {
    #[id]
    id: i32,
    #[many_to_one(fetch = eager)]
    next: Option<Ref<Link>>,
    #[many_to_one(fetch = eager)]
    keeper: Option<Ref<Keeper>>,
}

#[entity]
#[derive(Debug, Default)]
struct Keeper {
    #[id]
    id: i32,
    #[many_to_one(fetch = eager)]
    link: Option<Ref<Link>>,
}

async fn eager_cycles_and_long_chains_end(t: TestDb) {
    let t = t.with_short_cuts();
    let links: Vec<String> = (0..5000).map(|id| format!("({id}, NULL, NULL)")).collect();
    let rows = format!(
        "INSERT INTO link VALUES {}; INSERT INTO keeper VALUES (1, 4999); UPDATE link SET next_id = (id + 1) % 5000, keeper_id = 1",
        links.join(", ")
    );
    let mut uow = t.create_with(model![Link, Keeper], &rows).await.unit_of_work();
    let first = found::<Link>(&mut uow, 0).await;
    let last = std::iter::successors(Some(first), |&link| uow.related(link, Link::NEXT).unwrap()).nth(4999).unwrap();
    assert_eq!(uow.related(uow.related(last, Link::KEEPER).unwrap().unwrap(), Keeper::LINK).unwrap(), Some(last));
    assert!(uow.tracked::<Link>().len() == 5000 && uow.statements() <= 8, "{}", uow.statements());
}

/// Holds up the first statement of a graph while its row is decoded, until another writer has committed.
#[derive(Debug)]
struct Gate;

static ENTERED: [AtomicBool; 4] = [const { AtomicBool::new(false) }; 4];
static OPENED: [AtomicBool; 4] = [const { AtomicBool::new(false) }; 4];

impl ColumnType for Gate {
    const SQL_TYPE: envelope_orm::SqlType = envelope_orm::SqlType::Integer;

    fn to_value(&self) -> envelope_orm::Value {
        0.to_value()
    }

    fn from_value(value: envelope_orm::ValueRef<'_>) -> envelope_orm::Result<Self> {
        let engine = usize::from(u8::from_value(value)?);
        ENTERED[engine].store(true, Ordering::SeqCst);
        while !OPENED[engine].load(Ordering::SeqCst) {
            std::thread::yield_now();
        }
        Ok(Self)
    }
}

#[entity]
struct Basket {
    #[id]
    id: i32,
    gate: Gate,
    #[one_to_many(column = "basket_id")]
    eggs: Many<Egg>,
}

#[entity]
struct Egg {
    #[id]
    id: i32,
}

async fn the_statements_of_a_graph_share_a_snapshot(t: TestDb) {
    let (engine, url) = (t.configured as usize, t.url.clone());
    t.create_with(
        model![Basket, Egg],
        &format!("INSERT INTO basket VALUES (1, {engine}); INSERT INTO egg VALUES (1, 1)"),
    )
    .await;
    let read = async move {
        let mut uow = Database::connect(url, model![Basket, Egg]).await.unwrap().unit_of_work();
        let basket = uow.query::<Basket>().load_graph(graph!(Basket { eggs })).one().await.unwrap();
        uow.related(basket, Basket::EGGS).unwrap().len()
    };
    let reader = std::thread::spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(read));
    while !ENTERED[engine].load(Ordering::SeqCst) && !reader.is_finished() {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    let written = t.try_rows("INSERT INTO egg VALUES (2, 1)").await;
    OPENED[engine].store(true, Ordering::SeqCst);
    assert_eq!((reader.join().unwrap(), written.is_ok()), (1, true));
}
