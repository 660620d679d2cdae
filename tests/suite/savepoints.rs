use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(a_savepoint_restores_rows_and_entities, a_rollback_goes_past_every_savepoint);

async fn a_savepoint_restores_rows_and_entities(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let austen = uow.find::<Author>(1).load_graph(graph!(Author { books { tags } })).await.unwrap().unwrap();
    let (books, gothic) = (uow.related(austen, Author::BOOKS).unwrap(), found::<Tag>(&mut uow, "gothic").await);
    let eliot = uow.add(new!(Author { name: "Eliot" }));
    uow[austen].name = "Kept".into();
    uow.link(books[1], Book::TAGS, gothic).unwrap();
    let outer = uow.savepoint().await.unwrap();

    for _ in 0..2 {
        (uow[austen].name, uow[eliot].name) = ("Undone".into(), "Undone too".into());
        let added = uow.add(new!(Book { author: austen }));
        uow.unlink(books[1], Book::TAGS, gothic).unwrap();
        let inner = uow.savepoint().await.unwrap();
        uow.remove(books[0]);
        uow.flush().await.unwrap();
        uow.add(new!(Tag { name: "classic" }));
        assert_fails(uow.flush().await, ErrorKind::UniqueViolation, &[]);

        uow.rollback_to(outer).await.unwrap();
        assert_fails(uow.rollback_to(inner).await, ErrorKind::InvalidOperation, &["has ended"]);
        assert_eq!(
            (uow[austen].name.as_str(), uow[austen].version, uow[eliot].name.as_str(), uow.get(added).is_none()),
            ("Kept", 1, "Eliot", true)
        );
        assert_eq!(
            (uow.related(austen, Author::BOOKS).unwrap(), uow.related(books[1], Book::TAGS).unwrap()),
            (books.clone(), vec![gothic])
        );
    }
    assert_eq!(commit(&mut uow).await[..3], [1, 1, 0]);
    assert_eq!(t.rows("SELECT name, version FROM author WHERE id IN (1, 4) ORDER BY id").await, ["Kept|1", "Eliot|0"]);
    assert_eq!((t.count("book").await, t.count("book_tag").await), (3, 2));
}

async fn a_rollback_goes_past_every_savepoint(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let austen = found::<Author>(&mut uow, 1).await;
    for name in ["One", "Two"] {
        uow[austen].name = name.into();
        uow.savepoint().await.unwrap();
    }
    uow.restart().await.unwrap();
    assert_eq!((uow[austen].name.as_str(), uow[austen].version), ("Two", 0));
    uow.savepoint().await.unwrap();
    uow.rollback().await.unwrap();
    assert_eq!((uow[austen].name.as_str(), uow[austen].version), ("Austen", 0));
}
