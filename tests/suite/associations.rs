use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    assigning_a_reference_moves_the_child_at_once,
    an_unloaded_association_says_how_to_load_it,
    a_loop_of_loads_costs_one_statement_a_level,
    linking_into_an_unloaded_collection_shows_each_member_once,
    orphans_are_removed_unless_they_find_a_new_owner,
    a_cascade_takes_unloaded_children_and_spares_moved_ones,
    a_pair_linked_from_both_sides_is_one_row,
    linking_and_unlinking_a_loaded_pair_again_writes_nothing,
    links_change_without_loading_either_side,
    removing_one_end_deletes_its_links_first,
    one_to_one_works_from_both_sides,
    a_collection_can_own_a_column_that_the_child_does_not_map,
    an_entity_can_be_linked_to_its_own_kind,
);

async fn assigning_a_reference_moves_the_child_at_once(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let authors = uow.query::<Author>().order_by(Author::ID.asc()).all().await.unwrap();
    let emma = uow.load(authors[0], Author::BOOKS).await.unwrap()[0];

    uow[emma].author = authors[1].into();
    assert_eq!(titles(&uow, uow.related(authors[0], Author::BOOKS).unwrap()), ["Persuasion"]);
    assert_eq!(titles(&uow, uow.related(authors[1], Author::BOOKS).unwrap()), ["Emma", "Villette"]);
    uow[emma].author = Ref::from_key(3);
    assert_eq!(uow.related(authors[2], Author::BOOKS).unwrap(), [emma]);
    uow.link(authors[1], Author::BOOKS, emma).unwrap();
    assert_eq!(uow.related(emma, Book::AUTHOR).unwrap(), authors[1]);
    assert_eq!(uow.related(authors[2], Author::BOOKS).unwrap(), []);

    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert_eq!(t.rows("SELECT author_id FROM book WHERE id = 1").await, ["2"]);
    assert_eq!(uow[emma].author.key(), Some(2));
}

async fn an_unloaded_association_says_how_to_load_it(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (austen, villette) = (found::<Author>(&mut uow, 1).await, found::<Book>(&mut uow, 3).await);
    assert_fails(
        uow.related(austen, Author::BOOKS),
        ErrorKind::NotLoaded,
        &["Author 1: `books`", "uow.load(author, Author::BOOKS)"],
    );
    assert_fails(uow.related(villette, Book::AUTHOR), ErrorKind::NotLoaded, &["Book 3: `author`"]);
    assert_eq!(uow.statements(), 2);
}

async fn a_loop_of_loads_costs_one_statement_a_level(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let mut tags = 0;
    for author in uow.query::<Author>().all().await.unwrap() {
        for book in uow.load(author, Author::BOOKS).await.unwrap() {
            assert_eq!(uow.load(book, Book::AUTHOR).await.unwrap(), author);
            tags += uow.load(book, Book::TAGS).await.unwrap().len();
        }
    }
    assert_eq!((tags, uow.statements()), (1, 3));
}

async fn linking_into_an_unloaded_collection_shows_each_member_once(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let austen = found::<Author>(&mut uow, 1).await;
    let (sanditon, emma) = (uow.add(new!(Book { title: "Sanditon" })), found::<Book>(&mut uow, 1).await);
    uow.link(austen, Author::BOOKS, sanditon).unwrap();
    uow.link(austen, Author::BOOKS, emma).unwrap();
    let books = uow.load(austen, Author::BOOKS).await.unwrap();
    assert_eq!(titles(&uow, books), ["Emma", "Persuasion", "Sanditon"]);
    assert_eq!(commit(&mut uow).await, [1, 0, 0, 1]);
}

async fn orphans_are_removed_unless_they_find_a_new_owner(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (austen, carroll) = (found::<Author>(&mut uow, 1).await, found::<Author>(&mut uow, 3).await);
    let draft = uow.add(new!(Book { title: "Draft", author: austen }));
    let books = uow.load(austen, Author::BOOKS).await.unwrap();
    books.iter().for_each(|&book| uow.unlink(austen, Author::BOOKS, book).unwrap());
    uow.link(carroll, Author::BOOKS, books[1]).unwrap();

    assert_eq!(commit(&mut uow).await[..3], [0, 1, 1]);
    assert_eq!(t.rows("SELECT title, author_id FROM book ORDER BY id").await, ["Persuasion|3", "Villette|2"]);
    assert!(uow.get(books[0]).is_none() && uow.get(draft).is_none());
}

async fn a_cascade_takes_unloaded_children_and_spares_moved_ones(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (austen, persuasion) = (found::<Author>(&mut uow, 1).await, found::<Book>(&mut uow, 2).await);
    uow.remove(austen);
    uow[persuasion].author = Ref::from_key(3);

    assert_eq!(commit(&mut uow).await[..3], [0, 1, 2]);
    assert_eq!(t.rows("SELECT title, author_id FROM book ORDER BY id").await, ["Persuasion|3", "Villette|2"]);
    assert_eq!(t.count("book_tag").await, 0);
}

async fn a_pair_linked_from_both_sides_is_one_row(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let (book, tag) = (uow.add(new!(Book { title: "Emma" })), uow.add(new!(Tag { name: "classic" })));
    uow.link(book, Book::TAGS, tag).unwrap();
    assert_eq!(uow.related(tag, Tag::BOOKS).unwrap(), [book]);
    uow.link(tag, Tag::BOOKS, book).unwrap();
    uow[book].author = uow.add(new!(Author { name: "Austen" })).into();

    assert_eq!(commit(&mut uow).await, [3, 0, 0, 4]);
    assert_eq!(t.rows("SELECT book_id, tag_id FROM book_tag").await, ["1|classic"]);
}

async fn linking_and_unlinking_a_loaded_pair_again_writes_nothing(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (emma, classic, gothic) = (
        found::<Book>(&mut uow, 1).await,
        found::<Tag>(&mut uow, "classic").await,
        found::<Tag>(&mut uow, "gothic").await,
    );
    uow.link(emma, Book::TAGS, gothic).unwrap();
    uow.unlink(gothic, Tag::BOOKS, emma).unwrap();
    // Neither side is loaded, so the pair may be stored.
    assert_eq!(commit(&mut uow).await, [0, 0, 0, 1]);

    assert_eq!(uow.load(emma, Book::TAGS).await.unwrap(), [classic]);
    uow.unlink(emma, Book::TAGS, classic).unwrap();
    uow.link(emma, Book::TAGS, classic).unwrap();
    assert_eq!(commit(&mut uow).await, [0; 4]);
}

async fn links_change_without_loading_either_side(t: TestDb) {
    let db = library::filled(&t).await;
    for (link, expected) in [(true, &["1|classic", "3|classic"][..]), (false, &[])] {
        let mut uow = db.unit_of_work();
        let classic = found::<Tag>(&mut uow, "classic").await;
        for book in uow.query::<Book>().filter(Book::ID.is_in([1, 3])).all().await.unwrap() {
            if link { uow.link(classic, Tag::BOOKS, book) } else { uow.unlink(classic, Tag::BOOKS, book) }.unwrap();
        }
        assert_eq!(commit(&mut uow).await, [0, 0, 0, 1]);
        assert_eq!(t.rows("SELECT book_id, tag_id FROM book_tag ORDER BY 1").await, expected);
    }
}

async fn removing_one_end_deletes_its_links_first(t: TestDb) {
    let db = library::filled(&t).await;
    let key = t.pick("TEXT", "TEXT", "VARCHAR(255)");
    t.execute(&format!(
        "DROP TABLE book_tag;
         CREATE TABLE book_tag (book_id BIGINT NOT NULL, tag_id {key} NOT NULL, PRIMARY KEY (book_id, tag_id),
             FOREIGN KEY (book_id) REFERENCES book (id), FOREIGN KEY (tag_id) REFERENCES tag (name));
         INSERT INTO book_tag VALUES (1, 'classic'), (2, 'classic'), (2, 'gothic')"
    ))
    .await;
    let mut uow = db.unit_of_work();
    let persuasion = found::<Book>(&mut uow, 2).await;
    let tags = uow.load(persuasion, Book::TAGS).await.unwrap();
    uow.remove(tags[0]);
    assert_eq!(uow.related(persuasion, Book::TAGS).unwrap(), [tags[1]]);

    assert_eq!(commit(&mut uow).await, [0, 0, 1, 2]);
    assert_eq!(t.rows("SELECT book_id, tag_id FROM book_tag").await, ["2|gothic"]);
}

#[entity]
#[derive(Debug, Default)]
struct Person {
    #[id(generated)]
    id: i32,
    #[one_to_one(orphan_removal)]
    passport: Option<Ref<Passport>>,
    #[one_to_many(column = "owner_id", cascade, order_by = number, descending)]
    phones: Many<Phone>,
    #[many_to_many(table = "following")]
    follows: Many<Person>,
    #[many_to_many(mapped_by = follows)]
    followers: Many<Person>,
}

#[entity]
#[derive(Debug, Default)]
struct Passport {
    #[id]
    number: i32,
    #[one_to_one(mapped_by = passport)]
    holder: One<Person>,
}

#[entity]
#[derive(Debug, Default)]
struct Phone {
    #[id]
    number: i32,
}

async fn people(t: &TestDb) -> Database {
    let rows = "INSERT INTO passport VALUES (10), (20); INSERT INTO person (id, passport_id) VALUES (1, 10), (2, NULL);
                INSERT INTO phone (number, owner_id) VALUES (111, 1), (222, 1)";
    t.create_with(model![Person, Passport, Phone], rows).await
}

async fn one_to_one_works_from_both_sides(t: TestDb) {
    let mut uow = people(&t).await.unit_of_work();
    let passports = uow.query::<Passport>().order_by(Passport::NUMBER.asc()).all().await.unwrap();
    let holder = uow.load(passports[0], Passport::HOLDER).await.unwrap().unwrap();
    assert_eq!(uow.related(passports[1], Passport::HOLDER).unwrap(), None);

    uow[holder].passport = Some(passports[1].into());
    assert_eq!(uow.related(passports[0], Passport::HOLDER).unwrap(), None);
    assert_eq!(uow.related(passports[1], Passport::HOLDER).unwrap(), Some(holder));
    assert_eq!(commit(&mut uow).await, [0, 1, 1, 2]);
    assert_eq!(t.rows("SELECT number FROM passport").await, ["20"]);

    uow.add(new!(Person { passport: passports[1] }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Person"]);
}

async fn a_collection_can_own_a_column_that_the_child_does_not_map(t: TestDb) {
    let mut uow = people(&t).await.unit_of_work();
    let (first, newcomer) = (found::<Person>(&mut uow, 1).await, uow.add(Person::default()));
    let phones = uow.load(first, Person::PHONES).await.unwrap();
    assert_eq!(uow[phones[0]].number, 222);
    let added = uow.add(Phone { number: 333 });
    uow.link(newcomer, Person::PHONES, added).unwrap();
    uow.link(newcomer, Person::PHONES, phones[0]).unwrap();
    uow.unlink(first, Person::PHONES, phones[1]).unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT number, owner_id FROM phone ORDER BY 1").await, ["111|NULL", "222|3", "333|3"]);

    uow.remove(newcomer);
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT number FROM phone").await, ["111"]);
}

async fn an_entity_can_be_linked_to_its_own_kind(t: TestDb) {
    let db = people(&t).await;
    let mut uow = db.unit_of_work();
    let (one, two) = (found::<Person>(&mut uow, 1).await, found::<Person>(&mut uow, 2).await);
    uow.link(one, Person::FOLLOWS, two).unwrap();
    uow.link(two, Person::FOLLOWERS, two).unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT person_id, follows_id FROM following ORDER BY 1").await, ["1|2", "2|2"]);

    let mut uow = db.unit_of_work();
    let two = found::<Person>(&mut uow, 2).await;
    assert_eq!(uow.load(two, Person::FOLLOWERS).await.unwrap().len(), 2);
    uow.remove(two);
    uow.commit().await.unwrap();
    assert_eq!(t.count("following").await, 0);
}
