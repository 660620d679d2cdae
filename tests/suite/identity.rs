use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    one_row_is_one_entity_however_it_is_reached,
    an_added_entity_is_found_by_its_key_before_the_flush,
    queries_see_what_is_stored_and_leave_out_the_removed,
    flushing_before_queries_is_an_option,
    a_handle_of_another_unit_of_work_is_never_misread,
    the_key_as_the_database_returns_it_decides,
);

async fn one_row_is_one_entity_however_it_is_reached(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let emma = found::<Book>(&mut uow, 1).await;
    let austen = uow.load(emma, Book::AUTHOR).await.unwrap();
    assert_eq!(uow.query::<Author>().filter(Author::NAME.eq("Austen")).all().await.unwrap(), [austen]);
    assert_eq!(uow.load(austen, Author::BOOKS).await.unwrap()[0], emma);

    let before = uow.statements();
    assert_eq!(found::<Author>(&mut uow, 1).await, austen);
    assert_eq!(uow.statements(), before);
    assert_eq!(uow.find::<Author>(99).await.unwrap(), None);
}

async fn an_added_entity_is_found_by_its_key_before_the_flush(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let book = uow.add(Book { author: Ref::from_key(7), ..Default::default() });
    let author = uow.add(Author::default());
    uow[author].id = 7;
    assert_eq!(uow.related(book, Book::AUTHOR).unwrap(), author);
    assert_eq!(uow.related(author, Author::BOOKS).unwrap(), [book]);
    assert_eq!((found::<Author>(&mut uow, 7).await, uow.statements()), (author, 0));

    assert_eq!(commit(&mut uow).await, [2, 0, 0, 2]);
    uow.remove(book);
    uow.commit().await.unwrap();
    assert!(uow.get(book).is_none() && uow.get(author).is_some());
}

async fn queries_see_what_is_stored_and_leave_out_the_removed(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let emma = found::<Book>(&mut uow, 1).await;
    uow.remove(emma);
    uow.add(Book { title: "Sanditon".into(), author: Ref::from_key(1), ..Default::default() });

    let page = uow.query::<Book>().limit(2).all().await.unwrap();
    assert_eq!(titles(&uow, page), ["Persuasion", "Villette"]);
    assert_eq!(uow.query::<Book>().count().await.unwrap(), 2);
    assert_eq!(uow.find::<Book>(1).await.unwrap(), None);
    uow.flush().await.unwrap();
    assert_eq!(uow.query::<Book>().count().await.unwrap(), 3);
    assert_eq!(t.count("book WHERE title = 'Emma'").await, 1);
}

async fn flushing_before_queries_is_an_option(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    uow.set_flush_before_queries(true);
    let author = uow.add(new!(Author { name: "Austen" }));
    assert_eq!(uow.query::<Author>().all().await.unwrap(), [author]);
    assert_eq!(commit(&mut uow).await, [1, 0, 0, 1]);
}

async fn a_handle_of_another_unit_of_work_is_never_misread(t: TestDb) {
    let db = library::filled(&t).await;
    let (mut other, mut uow) = (db.unit_of_work(), db.unit_of_work());
    let (foreign, own) = (found::<Author>(&mut other, 1).await, found::<Author>(&mut uow, 2).await);
    let refused = |result| assert_fails::<()>(result, ErrorKind::InvalidOperation, &["another unit of work"]);

    assert!(uow.get(foreign).is_none() && foreign != own);
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| uow[foreign].id)).is_err());
    refused(uow.load(foreign, Author::BOOKS).await.map(drop));
    uow.remove(foreign);
    refused(uow.commit().await.map(drop));
    uow.add(new!(Book { author: foreign }));
    refused(uow.commit().await.map(drop));
    assert_eq!((t.count("author").await, t.count("book").await), (3, 3));
}

#[entity]
#[derive(Debug, Default)]
struct Country {
    #[id]
    code: String,
    #[one_to_many(mapped_by = country)]
    cities: Many<City>,
}

#[entity]
#[derive(Debug, Default)]
struct City {
    #[id]
    id: i32,
    #[many_to_one]
    country: Ref<Country>,
}

async fn the_key_as_the_database_returns_it_decides(t: TestDb) {
    let text = t.caseless_text().await;
    t.execute(&format!(
        "CREATE TABLE country (code {text} NOT NULL PRIMARY KEY);
         CREATE TABLE city (id INT PRIMARY KEY, country_id {text} NOT NULL, FOREIGN KEY (country_id) REFERENCES country (code));
         INSERT INTO country VALUES ('fr'), ('de'); INSERT INTO city VALUES (1, 'FR'), (2, 'Fr'), (3, 'de')"
    ))
    .await;
    let mut uow = t.connect(model![Country, City]).await.unit_of_work();
    let france = found::<Country>(&mut uow, "fR").await;
    assert_eq!(uow[france].code, "fr");
    assert!(uow.query::<Country>().all().await.unwrap().contains(&france));
    let cities = uow.load(france, Country::CITIES).await.unwrap();
    assert_eq!(cities.len(), 2);
    assert_eq!(uow.related(cities[1], City::COUNTRY).unwrap(), france);
    assert_eq!(commit(&mut uow).await, [0; 4]);
}
