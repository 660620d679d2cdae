use crate::support::*;

on_every_engine!(
    look_ups_and_queries_are_filtered,
    joins_and_subqueries_are_filtered,
    graphs_and_lazy_loads_are_filtered,
    a_hidden_target_is_empty_until_the_filter_is_lifted,
    a_merge_reaches_no_hidden_row,
    bulk_writes_reach_no_hidden_row,
    cascades_take_hidden_rows_without_showing_them,
    a_filter_on_a_subclass_spares_the_other_classes,
    a_removal_by_key_is_under_the_filters_of_its_call,
    what_this_unit_of_work_hides_is_gone_at_the_next_load,
    a_list_with_a_hidden_member_is_not_replaced,
    a_list_gives_no_handle_of_a_hidden_member,
    a_removal_that_is_passed_over_writes_nothing,
    each_removal_by_key_has_its_own_filters,
);

#[entity(mapped_superclass)]
#[derive(Debug, Default)]
struct Owned {
    tenant: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Folder {
    #[extends]
    owned: Owned,
    #[id]
    id: i64,
    #[column(unique)]
    name: String,
    #[one_to_many(mapped_by = folder, cascade, order_by = title)]
    notes: Many<Note>,
}

#[entity]
#[derive(Debug, Default)]
struct Note {
    #[extends]
    owned: Owned,
    #[id]
    id: i64,
    title: String,
    deleted: bool,
    #[many_to_one]
    folder: Option<Ref<Folder>>,
    #[many_to_many(table = "citation", column = "note_id", target_column = "cited_id")]
    cites: Many<Note>,
}

/// Tenant 1 sees the folder 1 and the notes 1, 2 and 4. The note 4 lies in the other tenant's folder.
async fn filtered(t: &TestDb) -> UnitOfWork {
    let rows = "INSERT INTO folder (id, tenant, name) VALUES (1, 1, 'ours'), (2, 2, 'theirs');
        INSERT INTO note (id, tenant, title, deleted, folder_id) VALUES
            (1, 1, 'b', FALSE, 1), (2, 1, 'a', FALSE, 1), (3, 1, 'gone', TRUE, 1), (4, 1, 'stray', FALSE, 2), (5, 2, 'secret', FALSE, 2);
        INSERT INTO citation (note_id, cited_id) VALUES (1, 2), (1, 3), (1, 5)";
    let mut uow = t.create_with(model![Folder, Note], rows).await.unit_of_work();
    uow.set_default_filter("tenant", Owned::TENANT.eq(1))
        .unwrap()
        .set_default_filter("live", Note::DELETED.eq(false))
        .unwrap();
    uow
}

fn ids(uow: &UnitOfWork, notes: Vec<Handle<Note>>) -> Vec<i64> {
    notes.into_iter().map(|note| uow[note].id).collect()
}

async fn look_ups_and_queries_are_filtered(t: TestDb) {
    let mut uow = filtered(&t).await;
    let notes = uow.query::<Note>().order_by(Note::ID.asc()).all().await.unwrap();
    assert_eq!(ids(&uow, notes.clone()), [1, 2, 4]);
    assert_eq!(uow.query::<Note>().filter(Note::ID.eq(5).or(Note::ID.eq(3))).count().await.unwrap(), 0);
    assert_eq!(uow.query::<Folder>().select(Folder::NAME).all().await.unwrap(), ["ours"]);
    assert_eq!(uow.query::<Note>().without_default_filter("live").count().await.unwrap(), 4);

    assert!(uow.find::<Note>(5).without_default_filter("tenant").await.unwrap().is_some());
    assert!(uow.find::<Note>(5).await.unwrap().is_none(), "being tracked lifts nothing");
    assert!(uow.find::<Note>(5).lock(Lock::EXCLUSIVE).await.unwrap().is_none());
    uow[notes[0]].deleted = true;
    uow.commit().await.unwrap();
    assert!(uow.find::<Note>(1).await.unwrap().is_none());
    assert_eq!(uow.lift_default_filter("live").find::<Note>(1).await.unwrap(), Some(notes[0]));
    assert_fails(
        uow.set_default_filter("other", library::Tag::NAME.eq("")).map(drop),
        ErrorKind::InvalidModel,
        &["Tag"],
    );
}

async fn joins_and_subqueries_are_filtered(t: TestDb) {
    let mut uow = filtered(&t).await;
    assert_eq!(uow.query::<Note>().filter(Note::FOLDER.then(Folder::NAME).eq("theirs")).count().await.unwrap(), 0);
    assert_eq!(uow.query::<Note>().filter(Note::FOLDER.then(Folder::NAME).eq("ours")).count().await.unwrap(), 2);
    assert_eq!(uow.query::<Folder>().filter(Folder::NOTES.any(Note::TITLE.eq("gone"))).count().await.unwrap(), 0);
    assert_eq!(uow.query::<Note>().filter(Note::CITES.any(Note::TITLE.eq("secret"))).count().await.unwrap(), 0);

    uow.set_default_filter("live", Note::FOLDER.then(Folder::NAME).eq("theirs")).unwrap();
    assert_eq!(uow.query::<Note>().select(Note::ID).all().await.unwrap(), [4]);
    assert_eq!(uow.query::<Note>().filter(Note::FOLDER.then(Folder::ID).is_null()).count().await.unwrap(), 1);
    assert_eq!(uow.query::<Note>().set(Note::TITLE, "found").update_all().await.unwrap(), 1);
}

async fn graphs_and_lazy_loads_are_filtered(t: TestDb) {
    let mut uow = filtered(&t).await;
    let folder = uow.query::<Folder>().load_graph(graph!(Folder { notes })).one().await.unwrap();
    let notes = uow.related(folder, Folder::NOTES).unwrap();
    assert_eq!(ids(&uow, notes.clone()), [2, 1]);
    let before = uow.statements();
    for &note in &notes {
        uow.load(folder, Folder::NOTES).await.unwrap();
        let cited = uow.load(note, Note::CITES).await.unwrap();
        assert_eq!(cited.len(), usize::from(uow[note].id == 1));
    }
    assert_eq!(uow.statements() - before, 1);
    uow.add(new!(Note { id: 6, title: "c", folder: folder }));
    assert_eq!(ids(&uow, uow.related(folder, Folder::NOTES).unwrap()), [2, 1, 6]);
    t.execute("UPDATE note SET deleted = TRUE WHERE id = 2").await;
    uow.refresh(folder).await.unwrap();
    assert_eq!(ids(&uow, uow.related(folder, Folder::NOTES).unwrap()), [1, 6]);

    uow.find::<Folder>(1).without_default_filter("live").load_graph(graph!(Folder { notes })).await.unwrap();
    assert_eq!(uow.related(folder, Folder::NOTES).unwrap().len(), 4);
    assert_eq!(uow.load(folder, Folder::NOTES).await.unwrap().len(), 2);
    assert_fails(uow.lift_default_filter("live").related(folder, Folder::NOTES), ErrorKind::NotLoaded, &[]);
    assert_eq!(uow.load(folder, Folder::NOTES).await.unwrap().len(), 4);
}

async fn a_hidden_target_is_empty_until_the_filter_is_lifted(t: TestDb) {
    let mut uow = filtered(&t).await;
    let theirs = uow.find::<Folder>(2).without_default_filter("tenant").await.unwrap();
    let stray = found::<Note>(&mut uow, 4).await;
    assert_eq!(uow.load(stray, Note::FOLDER).await.unwrap(), None);
    assert_eq!(uow.copy(stray, graph!(Note { folder { name } })).await.unwrap().to_json(), r#"{"id":4}"#);
    uow.set_default_filter("named", Folder::NAME.ne("")).unwrap();
    uow.find::<Note>(4).without_default_filter("tenant").load_graph(graph!(Note { folder })).await.unwrap();
    assert_eq!(uow.related(stray, Note::FOLDER).unwrap(), theirs);
    assert_eq!(uow.load(stray, Note::FOLDER).await.unwrap(), None);
    uow[stray].title.push('!');
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT folder_id FROM note WHERE id = 4").await, ["2"]);
    assert_eq!(uow.lift_default_filter("tenant").load(stray, Note::FOLDER).await.unwrap(), theirs);
}

async fn a_merge_reaches_no_hidden_row(t: TestDb) {
    let mut uow = filtered(&t).await;
    let note = |json| Detached::<Note>::from_json(json).unwrap();
    let graph = graph!(Note { title, folder, cites });
    for _ in ["untracked", "tracked"] {
        assert_fails(
            uow.merge(note(r#"{"id": 1, "folder": {"id": 2}}"#), &graph).await,
            ErrorKind::NotFound,
            &["Folder 2"],
        );
        assert_fails(
            uow.merge(note(r#"{"id": 2, "cites": [{"id": 5}]}"#), &graph).await,
            ErrorKind::NotFound,
            &["Note 5"],
        );
        let taken =
            async { uow.merge_any_row(note(r#"{"id": 5, "title": "mine"}"#), &graph).await.and(uow.commit().await) };
        assert!(matches!(taken.await.unwrap_err().kind(), ErrorKind::UniqueViolation | ErrorKind::NotFound));
        uow.rollback().await.unwrap();
        uow.query::<Note>().without_default_filter("tenant").load_graph(graph!(Note { folder })).all().await.unwrap();
    }
    uow.merge(note(r#"{"id": 1, "cites": []}"#), &graph).await.unwrap();
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT cited_id FROM citation ORDER BY 1").await, ["3", "5"]);
    assert_eq!(t.rows("SELECT title FROM note WHERE id = 5").await, ["secret"]);
}

async fn bulk_writes_reach_no_hidden_row(t: TestDb) {
    let mut uow = filtered(&t).await;
    assert_eq!(uow.query::<Note>().set(Note::TITLE, "set").update_all().await.unwrap(), 3);
    let folder =
        |id: i64, name: &str| Folder { owned: Owned { tenant: 1 }, id, name: name.into(), notes: Many::default() };
    assert_fails(uow.upsert([folder(2, "taken")]).await, ErrorKind::UniqueViolation, &[]);
    uow.upsert([folder(1, "renamed"), folder(3, "new")]).await.unwrap();
    uow.remove_by_key::<Note>(5);
    uow.remove_by_key::<Note>(2);
    assert_eq!(uow.query::<Note>().filter(Note::ID.gt(2)).delete_all().await.unwrap(), 1);
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT id, title FROM note ORDER BY id").await, ["1|set", "3|gone", "5|secret"]);
    assert_eq!(t.rows("SELECT name FROM folder ORDER BY id").await, ["renamed", "theirs", "new"]);
    assert_eq!(t.count("citation").await, 2);
}

async fn cascades_take_hidden_rows_without_showing_them(t: TestDb) {
    let mut uow = filtered(&t).await;
    let folder = found::<Folder>(&mut uow, 1).await;
    for _ in ["not loaded", "loaded"] {
        uow.remove(folder);
        uow.flush().await.unwrap();
        uow.rollback().await.unwrap();
        assert!(uow.related(folder, Folder::NOTES).ok().is_none_or(|notes| notes.len() == 2));
        assert_eq!(uow.load(folder, Folder::NOTES).await.unwrap().len(), 2);
    }
    uow.remove(folder);
    assert_eq!(commit(&mut uow).await[2], 4);
}

#[entity(inheritance = joined)]
#[derive(Default)]
struct Post {
    #[id]
    id: i64,
}

#[entity]
#[derive(Default)]
struct Advert {
    #[extends]
    post: Post,
    paid: bool,
}

async fn a_filter_on_a_subclass_spares_the_other_classes(t: TestDb) {
    let mut uow = t.create_with(model![Post, Advert], "").await.unit_of_work();
    uow.add(Post { id: 1 });
    [(2, true), (3, false)].into_iter().for_each(|(id, paid)| _ = uow.add(Advert { post: Post { id }, paid }));
    uow.commit().await.unwrap();
    uow.set_default_filter("paid", Advert::PAID.eq(true)).unwrap();
    assert_eq!(uow.query::<Post>().order_by(Post::ID.asc()).select(Post::ID).all().await.unwrap(), [1, 2]);
    assert_eq!(uow.query::<Post>().delete_all().await.unwrap(), 2);
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT id FROM post").await, ["3"]);
}

async fn a_removal_by_key_is_under_the_filters_of_its_call(t: TestDb) {
    let mut uow = filtered(&t).await;
    let secret = uow.find::<Note>(5).without_default_filter("tenant").await.unwrap().unwrap();
    found::<Note>(&mut uow, 4).await;
    [3, 4, 5].into_iter().for_each(|key| uow.remove_by_key::<Note>(key));
    assert_fails(uow.passivate(), ErrorKind::InvalidOperation, &["default filter"]);
    uow.lift_default_filter("live").lift_default_filter("tenant").savepoint().await.unwrap();
    uow.restart().await.unwrap();
    assert_eq!(commit(&mut uow).await[2], 1);
    assert_eq!(t.rows("SELECT id FROM note ORDER BY id").await, ["1", "2", "3", "5"]);
    assert!(uow.get(secret).is_some());

    uow.set_default_filter("tenant", Owned::TENANT.eq(1)).unwrap().remove_by_key::<Note>(5);
    uow.remove(secret);
    assert_eq!(commit(&mut uow).await[2], 1, "a handle is explicit");
}

async fn what_this_unit_of_work_hides_is_gone_at_the_next_load(t: TestDb) {
    let mut uow = filtered(&t).await;
    let folder = found::<Folder>(&mut uow, 1).await;
    let notes = uow.load(folder, Folder::NOTES).await.unwrap();
    let born = uow.add(new!(Folder { id: 3, owned: Owned { tenant: 1 } }));
    uow.add(new!(Note { id: 6, deleted: true, folder: born }));
    uow[notes[0]].deleted = true;
    uow.commit().await.unwrap();
    assert_eq!(uow.copy(folder, graph!(Folder { notes })).await.unwrap().to_json(), r#"{"id":1,"notes":[{"id":1}]}"#);
    assert!(uow.load(born, Folder::NOTES).await.unwrap().is_empty());

    assert_eq!(uow.load(notes[1], Note::FOLDER).await.unwrap(), Some(folder));
    uow.query::<Folder>().set(Owned::TENANT, 2).update_all().await.unwrap();
    assert_eq!(uow.load(notes[1], Note::FOLDER).await.unwrap(), None);
    uow.rollback().await.unwrap();
    assert_eq!(uow.load(notes[1], Note::FOLDER).await.unwrap(), Some(folder));
}

#[entity]
struct Board {
    #[id]
    id: i64,
    #[element_collection]
    pins: Lazy<Vec<Ref<Note>>>,
}

async fn with_board(t: &TestDb) -> UnitOfWork {
    filtered(t).await;
    let rows = "INSERT INTO board VALUES (1); INSERT INTO board_pins (board_id, position, value_id) VALUES (1, 0, 1), (1, 1, 3)";
    let mut uow = t.create_with(model![Folder, Note, Board], rows).await.unit_of_work();
    uow.set_default_filter("live", Note::DELETED.eq(false)).unwrap();
    uow
}

async fn a_list_with_a_hidden_member_is_not_replaced(t: TestDb) {
    let mut uow = with_board(&t).await;
    let patch = Detached::<Board>::from_json(r#"{"id": 1, "pins": [{"id": 1}]}"#).unwrap();
    assert_fails(uow.merge(patch, graph!(Board { pins })).await, ErrorKind::InvalidInput, &["`pins` of Board 1"]);
}

async fn a_list_gives_no_handle_of_a_hidden_member(t: TestDb) {
    let mut uow = with_board(&t).await;
    uow.find::<Note>(3).without_default_filter("live").await.unwrap().unwrap();
    let board = uow.find::<Board>(1).fetch_graph(graph!(Board { pins })).await.unwrap().unwrap();
    let pins = uow[board].pins.get().unwrap();
    assert_eq!(pins.iter().map(|pin| pin.handle().is_some()).collect::<Vec<_>>(), [true, false]);
}

async fn a_removal_that_is_passed_over_writes_nothing(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    found::<library::Author>(&mut uow, 1).await;
    uow.set_default_filter("other", library::Author::NAME.eq("Carroll")).unwrap().remove_by_key::<library::Author>(1);
    assert_eq!(commit(&mut uow).await[..3], [0; 3]);
    assert_eq!(t.rows("SELECT version, biography FROM author WHERE id = 1").await, ["0|Of Steventon"]);
}

async fn each_removal_by_key_has_its_own_filters(t: TestDb) {
    let mut uow = filtered(&t).await;
    found::<Note>(&mut uow, 4).await;
    for tenant in [3, 2, 1] {
        uow.set_default_filter("tenant", Owned::TENANT.eq(tenant)).unwrap();
        [3, 4, 5].into_iter().for_each(|key| uow.remove_by_key::<Note>(key));
    }
    assert_eq!(commit(&mut uow).await[2], 2);
    assert_eq!(t.rows("SELECT id FROM note ORDER BY id").await, ["1", "2", "3"]);
}
