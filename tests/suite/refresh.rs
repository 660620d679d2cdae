use envelope_orm::Consistency;

use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    with_an_indicator_both_sides_edits_are_kept,
    by_default_any_difference_under_an_edit_is_a_conflict,
    each_policy_checks_its_own_attributes,
    a_newer_version_is_never_adopted_quietly_on_any_path,
    a_lazy_value_never_passes_for_a_newer_version,
    collections_follow_what_others_moved_and_deleted,
    a_deleted_row_is_reported,
);

#[entity]
#[derive(Debug, Default)]
pub struct Person {
    #[id]
    pub id: i32,
    pub first_name: String,
    pub last_name: String,
    pub stamp: i32,
}

#[entity(table = "person")]
#[derive(Debug, Default)]
pub struct StampedPerson {
    #[id]
    pub id: i32,
    pub first_name: String,
    pub last_name: String,
    #[change_indicator]
    pub stamp: i32,
}

#[entity(table = "person", consistency = overlapping)]
#[derive(Debug, Default)]
struct VersionedPerson {
    #[id]
    id: i32,
    first_name: String,
    last_name: String,
    #[version]
    stamp: i32,
}

pub const JOHN: &str = "DELETE FROM person; INSERT INTO person VALUES (1, 'John', 'Stone', 0)";

async fn with_an_indicator_both_sides_edits_are_kept(t: TestDb) {
    let mut uow = t.create_with(model![StampedPerson], JOHN).await.unit_of_work();
    let john = found::<StampedPerson>(&mut uow, 1).await;
    uow[john].first_name = "Frank".into();
    t.execute("UPDATE person SET last_name = 'Gordon'").await;
    uow.query::<StampedPerson>().all().await.unwrap();
    assert_eq!((uow[john].first_name.as_str(), uow[john].last_name.as_str()), ("Frank", "Gordon"));

    t.execute("UPDATE person SET last_name = 'Later'").await;
    assert_eq!(commit(&mut uow).await, [0, 1, 0, 1]);
    assert_eq!(t.rows("SELECT first_name, last_name FROM person").await, ["Frank|Later"]);

    uow[john].first_name = "Fred".into();
    t.execute("UPDATE person SET stamp = 1").await;
    assert_fails(uow.query::<StampedPerson>().all().await, ErrorKind::Conflict, &["`stamp`"]);
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["`stamp`"]);
}

async fn by_default_any_difference_under_an_edit_is_a_conflict(t: TestDb) {
    let mut uow = t.create_with(model![Person], JOHN).await.unit_of_work();
    let john = found::<Person>(&mut uow, 1).await;
    t.execute("UPDATE person SET stamp = 5").await;
    uow[john].first_name = "John".into();
    uow.query::<Person>().all().await.unwrap();
    assert_eq!(uow[john].stamp, 5);

    uow[john].first_name = "Frank".into();
    t.execute("UPDATE person SET last_name = 'Gordon'").await;
    assert_fails(
        uow.query::<Person>().all().await,
        ErrorKind::Conflict,
        &["Person 1 was changed by someone else: `last_name` differs from the value read"],
    );
    assert_eq!((uow[john].first_name.as_str(), uow[john].last_name.as_str()), ("Frank", "Stone"));
}

async fn each_policy_checks_its_own_attributes(t: TestDb) {
    let db = t.create_with(model![VersionedPerson], "").await;
    for (policy, theirs, refreshes, commits) in [
        (None, "last_name = 'Gordon', stamp = 1", true, true),
        (None, "first_name = 'Jack', stamp = 1", false, false),
        (Some(Consistency::Indicators), "last_name = 'Gordon', stamp = 1", false, false),
        (Some(Consistency::Indicators), "last_name = 'Gordon'", true, true),
        (Some(Consistency::AllAttributes), "last_name = 'Gordon'", false, true),
        (Some(Consistency::Unchecked), "first_name = 'Jack', stamp = 1", true, false),
    ] {
        t.execute(JOHN).await;
        let mut uow = db.unit_of_work();
        policy.into_iter().for_each(|policy| _ = uow.set_consistency(policy));
        let john = found::<VersionedPerson>(&mut uow, 1).await;
        uow[john].first_name = "Frank".into();
        t.execute(&format!("UPDATE person SET {theirs}")).await;
        assert_eq!(
            (uow.refresh(john).await.is_ok(), uow.commit().await.is_ok()),
            (refreshes, commits),
            "{policy:?} {theirs}"
        );
        assert_eq!(uow[john].first_name, "Frank");
    }
}

async fn a_newer_version_is_never_adopted_quietly_on_any_path(t: TestDb) {
    let db = library::filled(&t).await;
    for (path, edits) in (0..6).flat_map(|path| [(path, false), (path, true)]) {
        let mut uow = db.unit_of_work();
        let austen = found::<Author>(&mut uow, 1).await;
        if edits {
            uow[austen].name = "Ours".into();
        }
        t.execute("UPDATE author SET version = version + 1 WHERE id = 1").await;
        let before = uow[austen].version;
        let outcome = match path {
            0 => uow.query::<Author>().all().await.map(drop),
            1 => uow.query::<Book>().load_graph(graph!(Book { author })).all().await.map(drop),
            2 => uow.load(austen, Author::BIOGRAPHY).await,
            3 => uow.lock(austen, Lock::EXCLUSIVE).await,
            4 => uow.sql("SELECT * FROM author").entities::<Author>().await.map(drop),
            _ => uow.refresh(austen).await,
        };
        assert_eq!(
            (outcome.err().map(|error| error.kind()), uow[austen].version - before),
            if edits { (Some(ErrorKind::Conflict), 0) } else { (None, 1) },
            "{path}"
        );
        assert_eq!(uow.commit().await.is_err(), edits);
        uow.rollback().await.unwrap();
    }
}

async fn a_lazy_value_never_passes_for_a_newer_version(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let austen = uow.find::<Author>(1).load_graph(graph!(Author { biography })).await.unwrap().unwrap();
    t.execute("UPDATE author SET biography = 'Theirs', version = 1 WHERE id = 1").await;
    uow.query::<Author>().all().await.unwrap();
    assert!(uow[austen].version == 1 && !uow[austen].biography.is_loaded());
}

async fn collections_follow_what_others_moved_and_deleted(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    t.execute("INSERT INTO book (id, title, author_id) VALUES (4, 'Doomed', 1), (5, 'Removed', 1)").await;
    let graph = graph!(Author { books { tags } });
    let authors = uow.query::<Author>().order_by(Author::ID.asc()).load_graph(&graph).all().await.unwrap();
    let (books, gothic) = (uow.related(authors[0], Author::BOOKS).unwrap(), found::<Tag>(&mut uow, "gothic").await);
    uow.add(new!(Book { title: "Added", author: authors[0] }));
    uow.link(books[0], Book::TAGS, gothic).unwrap();
    uow.remove(books[3]);

    t.execute("UPDATE book SET author_id = 3 WHERE id = 2; UPDATE book SET author_id = 1 WHERE id = 3; DELETE FROM book WHERE id = 4; DELETE FROM book_tag").await;
    uow.query::<Author>().filter(Author::ID.eq(1)).load_graph(&graph).all().await.unwrap();
    let held: Vec<_> =
        authors.iter().map(|&author| titles(&uow, uow.related(author, Author::BOOKS).unwrap())).collect();
    assert_eq!(held, [vec!["Emma", "Villette", "Added"], vec![], vec!["Persuasion"]]);
    assert_eq!((uow.related(books[0], Book::TAGS).unwrap(), uow.get(books[2]).is_none()), (vec![gothic], true));
    assert_eq!(commit(&mut uow).await[..3], [1, 0, 1]);
    assert_eq!(t.rows("SELECT tag_id FROM book_tag").await, ["gothic"]);
}

async fn a_deleted_row_is_reported(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let (clean, edited) = (found::<Book>(&mut uow, 2).await, found::<Book>(&mut uow, 3).await);
    uow[edited].title = "Ours".into();
    t.execute("DELETE FROM book WHERE id > 1").await;
    assert_fails(uow.refresh(clean).await, ErrorKind::NotFound, &["Book 2 was deleted"]);
    assert!(
        assert_fails(uow.refresh(edited).await, ErrorKind::Conflict, &["Book 3 was deleted"]).conflicts()[0].deleted
    );
    assert!(uow.get(clean).is_none() && uow.get(edited).is_some());
}
