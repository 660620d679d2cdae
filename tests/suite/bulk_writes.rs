use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    update_all_raises_versions_and_refreshes_entities,
    update_all_can_filter_through_associations_and_move_rows,
    delete_all_takes_what_remove_would,
    an_upsert_inserts_or_overwrites,
    a_rollback_undoes_a_bulk_write_in_the_entities_too,
);

async fn update_all_raises_versions_and_refreshes_entities(t: TestDb) {
    let db = library::filled(&t).await;
    let mut uow = db.unit_of_work();
    let austen = uow.find::<Author>(1).load_graph(graph!(Author { biography })).await.unwrap().unwrap();
    uow[austen].name = "Jane".into();
    let updated = uow
        .query::<Author>()
        .filter(Author::NAME.ne("Carroll"))
        .set(Author::BIOGRAPHY, "Novelist")
        .update_all()
        .await
        .unwrap();
    assert_eq!(
        (updated, uow[austen].version, uow[austen].biography.get().unwrap().as_deref()),
        (2, 2, Some("Novelist"))
    );
    uow[austen].name = "J. Austen".into();
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT version, biography FROM author ORDER BY id").await,
        ["3|Novelist", "1|Novelist", "0|NULL"]
    );

    assert_eq!(db.query::<Book>().set(Book::PAGES, Book::PAGES.plus(1)).update_all().await.unwrap(), 3);
    assert_eq!(t.rows("SELECT pages FROM book ORDER BY id").await, ["475", "NULL", "658"]);
    assert_fails(
        db.query::<Book>().set(Book::ID, 5).update_all().await,
        ErrorKind::InvalidOperation,
        &["cannot set `Book.id`"],
    );
}

async fn update_all_can_filter_through_associations_and_move_rows(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let carroll = uow.find::<Author>(3).load_graph(graph!(Author { books })).await.unwrap().unwrap();
    let last_by_austen =
        uow.query::<Book>().filter(Book::AUTHOR.then(Author::NAME).eq("Austen")).order_by(Book::TITLE.desc()).limit(1);
    assert_eq!(last_by_austen.set(Book::AUTHOR, carroll).update_all().await.unwrap(), 1);
    assert_eq!(titles(&uow, uow.related(carroll, Author::BOOKS).unwrap()), ["Persuasion"]);
}

#[entity]
#[derive(Debug, Default)]
struct Folder {
    #[id]
    id: i32,
}

#[entity]
#[derive(Debug, Default)]
struct File {
    #[id]
    id: i32,
    #[many_to_one(on_delete = cascade)]
    folder: Ref<Folder>,
}

async fn delete_all_takes_what_remove_would(t: TestDb) {
    library::filled(&t).await;
    let rows = "INSERT INTO folder VALUES (1), (2); INSERT INTO file VALUES (1, 1), (2, 2)";
    let mut uow = t.create_with(library::model().with::<Folder>().with::<File>(), rows).await.unit_of_work();
    let (emma, files) =
        (found::<Book>(&mut uow, 1).await, uow.query::<File>().order_by(File::ID.asc()).all().await.unwrap());
    assert_eq!(uow.query::<Author>().filter(Author::BOOKS.any(Book::TAGS.any(None))).delete_all().await.unwrap(), 1);
    assert_eq!(uow.query::<Folder>().filter(Folder::ID.eq(1)).delete_all().await.unwrap(), 1);
    assert!(uow.get(emma).is_none() && uow.get(files[0]).is_none() && uow.get(files[1]).is_some());
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT title FROM book; SELECT id FROM file; SELECT count(*) FROM book_tag").await,
        ["Villette", "2", "0"]
    );
}

async fn an_upsert_inserts_or_overwrites(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let austen = found::<Author>(&mut uow, 1).await;
    let author = |name: &str, biography: &str| new!(Author { name: name, biography: Some(biography.to_owned()) });
    let handles = uow
        .upsert([author("Eliot", "first"), author("Austen", "known"), author("Eliot", "last")])
        .on(Author::NAME)
        .await
        .unwrap();
    assert_eq!((handles[1], handles[0], uow[austen].version), (austen, handles[2], 1));
    uow.upsert([Author { id: 3, ..author("Dodgson", "by key") }]).await.unwrap();
    uow.upsert([new!(Tag { name: "classic" }), new!(Tag { name: "new" })]).await.unwrap();

    assert_fails(
        uow.upsert([Author { id: 9, ..author("Austen", "twin") }]).await,
        ErrorKind::UniqueViolation,
        &["Cannot upsert Author"],
    );
    assert_fails(uow.upsert([author("Keyless", "")]).await, ErrorKind::InvalidValue, &["no value for `id`"]);
    assert_fails(uow.upsert([Book::default()]).on(Book::TITLE).await, ErrorKind::InvalidOperation, &["no unique key"]);
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT name, version, biography FROM author ORDER BY id").await,
        ["Austen|1|known", "Brontë|0|NULL", "Dodgson|1|by key", "Eliot|0|last"]
    );
    assert_eq!(t.count("tag").await, 3);
}

async fn a_rollback_undoes_a_bulk_write_in_the_entities_too(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (emma, villette) = (found::<Book>(&mut uow, 1).await, found::<Book>(&mut uow, 3).await);
    uow.query::<Book>().set(Book::TITLE, "Blank").update_all().await.unwrap();
    uow.query::<Book>().filter(Book::ID.ge(2)).delete_all().await.unwrap();
    let eliot = uow.upsert([new!(Author { name: "Eliot" })]).on(Author::NAME).await.unwrap()[0];
    let persuasion_is_gone = uow.find::<Book>(2).await.unwrap().is_none();
    uow.rollback().await.unwrap();
    assert_eq!(
        (uow[emma].title.as_str(), uow.get(villette).map(|book| book.title.as_str())),
        ("Emma", Some("Villette"))
    );
    assert!(persuasion_is_gone && uow.find::<Book>(2).await.unwrap().is_some() && uow.get(eliot).is_none());
    assert_eq!(commit(&mut uow).await, [0; 4]);
}
