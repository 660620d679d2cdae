use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(an_evicted_entity_is_read_anew, only_clean_entities_are_evicted, a_paged_job_reuses_the_same_room);

async fn an_evicted_entity_is_read_anew(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    let (author, tag) = (uow.add(new!(Author { name: "Austen" })), uow.add(new!(Tag { name: "classic" })));
    let books = [0, 1].map(|_| uow.add(new!(Book { author: author })));
    uow.link(tag, Tag::BOOKS, books[0]).unwrap();
    uow.commit().await.unwrap();

    uow.evict(books[0]).unwrap();
    assert_fails(uow.related(author, Author::BOOKS), ErrorKind::NotLoaded, &[]);
    assert_fails(uow.related(tag, Tag::BOOKS), ErrorKind::NotLoaded, &[]);
    uow.evict(author).unwrap();
    let again = uow.load(books[1], Book::AUTHOR).await.unwrap();
    assert!(again != author && uow.get(author).is_none() && uow.load(again, Author::BOOKS).await.unwrap().len() == 2);
    assert_fails(uow.load(books[0], Book::TAGS).await, ErrorKind::InvalidOperation, &["evicted"]);
    assert_eq!(commit(&mut uow).await, [0; 4]);
}

async fn only_clean_entities_are_evicted(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let authors =
        uow.query::<Author>().order_by(Author::ID.asc()).load_graph(graph!(Author { books })).all().await.unwrap();
    let emma = found::<Book>(&mut uow, 1).await;
    uow[emma].author = authors[2].into();
    uow[authors[1]].name = "Brontë".into();
    assert_fails(uow.evict(emma), ErrorKind::InvalidOperation, &["Book 1", "not committed"]);
    assert_eq!((uow.evict_clean(), uow.tracked::<Author>()), (4, vec![authors[2]]));
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert_eq!(t.rows("SELECT author_id FROM book WHERE id = 1").await, ["3"]);
}

async fn a_paged_job_reuses_the_same_room(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    for _ in 0..20 {
        (0..100).for_each(|_| _ = uow.add(Book { author: Ref::from_key(3), ..Default::default() }));
        uow.commit().await.unwrap();
        assert_eq!(uow.evict_clean(), 100);
    }
    let (mut cursor, mut handles) = (None, std::collections::HashSet::new());
    while {
        let page = uow.query::<Book>().after(cursor).page(100).await.unwrap();
        page.items.iter().for_each(|&book| uow[book].pages = Some(1));
        handles.extend(page.items.iter().map(|book| format!("{book:?}")));
        uow.commit().await.unwrap();
        uow.evict_clean();
        cursor = page.next;
        cursor.is_some()
    } {}
    // A handle prints as its place in the arena.
    assert_eq!((t.count("book WHERE pages = 1").await, handles.len()), (2003, 100));
}
