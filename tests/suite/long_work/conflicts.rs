use envelope_orm::Resolution;

use super::*;

on_every_engine!(
    a_resolution_gives_one_side_its_whole_list,
    accepting_a_deletion_writes_nothing,
    a_child_that_was_moved_away_outlives_its_former_parent,
    a_replaced_row_that_they_edited_can_be_resolved,
    a_reference_of_a_joined_subclass_can_be_resolved,
    a_collision_that_stale_rows_cause_is_a_conflict,
    a_deleted_row_comes_back_without_its_lazy_fields,
    a_row_that_was_deleted_during_passivation_comes_back_whole_or_not_at_all,
    an_orphan_that_they_have_deleted_does_not_come_back,
    a_row_that_comes_back_has_a_new_version,
    a_copy_with_an_old_update_time_is_a_conflict,
    a_removal_that_they_forestall_takes_nothing_with_it,
);

async fn resolve_and_commit(uow: &mut UnitOfWork, resolution: Resolution) -> [u64; 4] {
    assert_fails(uow.commit().await, ErrorKind::Conflict, &[]);
    uow.resolve_all(resolution).unwrap();
    commit(uow).await
}

async fn a_resolution_gives_one_side_its_whole_list(t: TestDb) {
    let db = shop(&t).await;
    for theirs in [vec![1], vec![1, 2, 3, 5]] {
        for (resolution, expected) in [(Resolution::Theirs, theirs.clone()), (Resolution::Ours, vec![1, 2, 3, 4])] {
            let set_lists = async |list: &[i64]| {
                let mut they = db.unit_of_work();
                let cart = found::<Cart>(&mut they, 1).await;
                let member = found::<Member>(&mut they, 1).await;
                they[cart].list.set(list.to_vec());
                they[member].list.set(list.to_vec());
                commit(&mut they).await;
            };
            set_lists(&[1, 2, 3]).await;
            let mut uow = db.unit_of_work();
            let cart = found::<Cart>(&mut uow, 1).await;
            let member = found::<Member>(&mut uow, 1).await;
            uow.load(cart, Cart::LIST).await.unwrap();
            uow.load(member, Member::LIST).await.unwrap();
            uow[cart].list.get_mut().unwrap().push(4);
            uow[member].list.get_mut().unwrap().push(4);
            set_lists(&theirs).await;

            resolve_and_commit(&mut uow, resolution).await;
            assert_eq!([uow[cart].list.get().unwrap(), uow[member].list.get().unwrap()], [&expected; 2]);
            for table in ["cart_list", "person_list"] {
                let stored = t.rows(&format!("SELECT value FROM {table} ORDER BY position")).await;
                assert_eq!(stored, Vec::from_iter(expected.iter().map(i64::to_string)), "{table}");
            }
        }
    }
}

async fn accepting_a_deletion_writes_nothing(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let member = found::<Member>(&mut uow, 1).await;
    uow[member].score = 5;
    t.execute("DELETE FROM person WHERE id = 1; UPDATE person SET avatar_id = 1").await;
    assert_eq!(resolve_and_commit(&mut uow, Resolution::Theirs).await, [0; 4]);
    assert_eq!(t.rows("SELECT id, avatar_id FROM person").await, ["2|1"]);
}

async fn a_child_that_was_moved_away_outlives_its_former_parent(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    uow.load(cart, Cart::ITEMS).await.unwrap();
    t.execute("UPDATE item SET cart_id = 2 WHERE id = 1").await;
    uow.remove(cart);
    resolve_and_commit(&mut uow, Resolution::Ours).await;
    assert_eq!(t.rows("SELECT cart.id, item.id FROM cart LEFT JOIN item ON cart_id = cart.id").await, ["2|1"]);
}

async fn a_replaced_row_that_they_edited_can_be_resolved(t: TestDb) {
    let db = shop(&t).await;
    for (id, resolution, expected) in [(2, Resolution::Ours, "5"), (3, Resolution::Theirs, "9")] {
        let mut uow = db.unit_of_work();
        let item = found::<Item>(&mut uow, id).await;
        uow.remove(item);
        uow.add(new!(Item { id: id, amount: 5 }));
        t.execute(&format!("UPDATE item SET amount = 9 WHERE id = {id}")).await;
        resolve_and_commit(&mut uow, resolution).await;
        assert_eq!(t.rows(&format!("SELECT amount FROM item WHERE id = {id}")).await, [expected]);
    }
}

#[entity(inheritance = joined)]
#[derive(Default)]
struct Animal {
    #[id]
    id: i64,
    #[version]
    version: i32,
}

#[entity]
#[derive(Default)]
struct Dog {
    #[extends]
    animal: Animal,
    #[many_to_one(on_delete = set_null)]
    photo: Option<Ref<Picture>>,
}

async fn a_reference_of_a_joined_subclass_can_be_resolved(t: TestDb) {
    let rows = "INSERT INTO picture VALUES (1), (2); INSERT INTO animal (id, version, dtype) VALUES (1, 1, 'Dog');
                INSERT INTO dog VALUES (1, 1)";
    let mut uow = t.create_with(model![Dog, Picture], rows).await.unit_of_work();
    let dog = found::<Dog>(&mut uow, 1).await;
    uow[dog].photo = Some(Ref::from_key(2));
    t.execute("DELETE FROM picture WHERE id = 1").await;
    resolve_and_commit(&mut uow, Resolution::Ours).await;
    assert_eq!(t.rows("SELECT photo_id FROM dog").await, ["2"]);
}

async fn a_collision_that_stale_rows_cause_is_a_conflict(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let first = found::<Member>(&mut uow, 1).await;
    let second = found::<Member>(&mut uow, 2).await;
    t.execute("UPDATE person SET avatar_id = 2 WHERE id = 2").await;
    uow[first].avatar = Some(Ref::from_key(2));
    uow[second].avatar = Some(Ref::from_key(1));
    resolve_and_commit(&mut uow, Resolution::Ours).await;
    assert_eq!(t.rows("SELECT avatar_id FROM person ORDER BY id").await, ["2", "1"]);
}

async fn a_deleted_row_comes_back_without_its_lazy_fields(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let member = found::<Member>(&mut uow, 2).await;
    uow[member].score = 5;
    t.execute("DELETE FROM person WHERE id = 2").await;
    resolve_and_commit(&mut uow, Resolution::Ours).await;
    assert_eq!(t.rows("SELECT score, bio FROM person WHERE id = 2").await, ["5|"]);
}

#[entity]
#[derive(Default)]
struct Article {
    #[id]
    id: i64,
    #[version]
    version: i32,
    views: i64,
    title: String,
    body: String,
}

async fn a_row_that_was_deleted_during_passivation_comes_back_whole_or_not_at_all(t: TestDb) {
    let db = t.create_with(model![Article], "").await;
    for body in ["short".to_owned(), "long".repeat(20)] {
        let mut uow = db.unit_of_work();
        let article = uow.add(new!(Article { id: 1, title: "Title", body: body.clone() }));
        commit(&mut uow).await;
        uow[article].views = 7;
        let state = uow.passivate().unwrap();
        t.execute("DELETE FROM article").await;

        let (mut uow, _) = db.activate_with_conflicts(state).await.unwrap();
        if body != "short" {
            assert_fails(uow.resolve_all(Resolution::Ours), ErrorKind::InvalidOperation, &["Article 1", "`body`"]);
            let article = uow.conflicted::<Article>()[0];
            uow[article].body = body.clone();
        }
        uow.resolve_all(Resolution::Ours).unwrap();
        commit(&mut uow).await;
        assert_eq!(t.rows("SELECT views, title, body FROM article").await, [format!("7|Title|{body}")]);
        t.execute("DELETE FROM article").await;
    }
}

#[entity]
#[derive(Default)]
struct Page {
    #[id]
    id: i64,
    #[one_to_one(orphan_removal, constraint = false)]
    article: Option<Ref<Article>>,
}

async fn an_orphan_that_they_have_deleted_does_not_come_back(t: TestDb) {
    let rows = "INSERT INTO article VALUES (1, 1, 0, '', ''); INSERT INTO page VALUES (1, 1)";
    let mut uow = t.create_with(model![Page, Article], rows).await.unit_of_work();
    let page = found::<Page>(&mut uow, 1).await;
    let article = uow.load(page, Page::ARTICLE).await.unwrap().unwrap();
    t.execute("DELETE FROM article").await;
    uow[page].article = None;
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["Article 1 was deleted"]);
    uow.resolve_all(Resolution::Ours).unwrap();
    assert!(uow.get(article).is_none());
    assert_eq!(commit(&mut uow).await[..3], [0, 1, 0]);
    assert_eq!(t.rows("SELECT article_id FROM page").await, ["NULL"]);
}

async fn a_removal_that_they_forestall_takes_nothing_with_it(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let member = found::<Member>(&mut uow, 1).await;
    uow.remove(member);
    t.execute("DELETE FROM person WHERE id = 1").await;
    commit(&mut uow).await;
    assert_eq!(t.count("picture").await, 2);
}

async fn a_row_that_comes_back_has_a_new_version(t: TestDb) {
    let db = shop(&t).await;
    let mut uow = db.unit_of_work();
    let mut bystander = db.unit_of_work();
    let cart = found::<Cart>(&mut uow, 2).await;
    let stale = found::<Cart>(&mut bystander, 2).await;
    uow[cart].total = 1;
    t.execute("DELETE FROM cart WHERE id = 2").await;
    resolve_and_commit(&mut uow, Resolution::Ours).await;
    bystander[stale].total += 10;
    assert_fails(bystander.commit().await, ErrorKind::Conflict, &["Cart 2"]);
}

#[entity]
#[derive(Default)]
struct Note {
    #[id]
    id: i64,
    text: String,
    #[updated_at]
    #[change_indicator]
    changed: Option<std::time::SystemTime>,
}

async fn a_copy_with_an_old_update_time_is_a_conflict(t: TestDb) {
    let db = t.create_with(model![Note], "").await;
    let mut uow = db.unit_of_work();
    let note = uow.add(new!(Note { id: 1, changed: std::time::UNIX_EPOCH + std::time::Duration::from_secs(86_400) }));
    commit(&mut uow).await;
    let copy = uow.copy(note, graph!(Note { text, changed })).await.unwrap();
    uow[note].text = "theirs".into();
    commit(&mut uow).await;
    let merged = db.unit_of_work().merge(copy, graph!(Note { text, changed })).await;
    assert_fails(merged, ErrorKind::Conflict, &["Note 1", "`changed`"]);
}
