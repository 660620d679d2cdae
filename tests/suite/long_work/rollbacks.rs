use super::*;

on_every_engine!(
    a_flushed_list_is_not_passivated_away,
    the_first_handle_of_a_key_outlasts_a_rollback,
    a_generated_key_in_a_list_follows_its_entity,
    the_last_call_on_a_link_decides,
    an_edit_back_to_an_older_value_outlasts_a_failed_commit,
    a_raised_version_is_no_conflict_with_a_bulk_write,
    a_link_that_a_failed_commit_brings_back_can_be_ended,
    a_passivated_list_outlasts_the_eviction_of_its_targets,
);

async fn a_flushed_list_is_not_passivated_away(t: TestDb) {
    let db = shop(&t).await;
    let mut uow = db.unit_of_work();
    let member = found::<Member>(&mut uow, 1).await;
    uow.load(member, Member::LIST).await.unwrap();
    uow[member].list.get_mut().unwrap().push(4);
    uow.flush().await.unwrap();
    assert_fails(uow.passivate(), ErrorKind::InvalidOperation, &["restart"]);
    uow.restart().await.unwrap();
    commit(&mut moved_to_another_process(&db, &mut uow).await).await;
    assert_eq!(t.count("person_list").await, 4);
}

/// Two entities have the key for a while. Each round has another hash order, and another number of entities beside them.
async fn the_first_handle_of_a_key_outlasts_a_rollback(t: TestDb) {
    let db = shop(&t).await;
    for amount in 1..=48 {
        let mut uow = db.unit_of_work();
        let item = found::<Item>(&mut uow, 2).await;
        for other in [1, 3].into_iter().take(amount as usize % 3) {
            found::<Item>(&mut uow, other).await;
        }
        uow.query::<Item>().filter(Item::ID.eq(2)).delete_all().await.unwrap();
        if amount % 8 == 0 {
            uow.remove_by_key::<Item>(2);
        }
        let newcomer = uow.upsert([new!(Item { id: 2, amount: 9 })]).await.unwrap()[0];
        if amount > 40 {
            uow.remove(newcomer);
            uow.flush().await.unwrap();
        }
        uow.query::<Item>().filter(Item::ID.eq(2)).all().await.unwrap();
        uow.rollback().await.unwrap();
        assert_eq!(found::<Item>(&mut uow, 2).await, item);
        uow[item].amount = amount;
        commit(&mut uow).await;
        assert_eq!(t.rows("SELECT amount FROM item WHERE id = 2").await, [amount.to_string()]);
    }
}

async fn a_generated_key_in_a_list_follows_its_entity(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    let tag = uow.add(new!(Tag { name: "ours" }));
    uow.flush().await.unwrap();
    let key = uow[tag].id;
    uow[cart].picks.set(vec![Ref::from_key(key)]);
    fail_to_commit(&mut uow).await;
    t.execute("INSERT INTO tag (name) VALUES ('theirs')").await;
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT name FROM cart_picks JOIN tag ON tag.id = value_id").await, ["ours"]);
}

async fn the_last_call_on_a_link_decides(t: TestDb) {
    let db = shop(&t).await;
    for passivates in [false, true] {
        let mut uow = db.unit_of_work();
        let cart = found::<Cart>(&mut uow, 1).await;
        let tag = found::<Tag>(&mut uow, 1).await;
        if passivates {
            uow.unlink(cart, Cart::TAGS, tag).unwrap();
        }
        uow.link(cart, Cart::TAGS, tag).unwrap();
        if passivates {
            uow = moved_to_another_process(&db, &mut uow).await;
        }
        let cart = found::<Cart>(&mut uow, 1).await;
        let tag = found::<Tag>(&mut uow, 1).await;
        uow.unlink(cart, Cart::TAGS, tag).unwrap();
        commit(&mut uow).await;
        assert_eq!(t.count("cart_tags").await, 0);
        t.execute("INSERT INTO cart_tags VALUES (1, 1)").await;
    }
}

async fn an_edit_back_to_an_older_value_outlasts_a_failed_commit(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let item = found::<Item>(&mut uow, 2).await;
    uow.get_mut(item).unwrap();
    uow.flush().await.unwrap();
    t.execute("UPDATE item SET amount = 1").await;
    uow.refresh(item).await.unwrap();
    uow[item].amount = 0;
    fail_to_commit(&mut uow).await;
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT amount FROM item WHERE id = 2").await, ["0"]);
}

async fn a_raised_version_is_no_conflict_with_a_bulk_write(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    uow.raise_version(cart).unwrap();
    uow.savepoint().await.unwrap();
    uow.query::<Cart>().set(Cart::TOTAL, 5).update_all().await.unwrap();
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT version, total FROM cart WHERE id = 1").await, ["3|5"]);
}

async fn a_link_that_a_failed_commit_brings_back_can_be_ended(t: TestDb) {
    #[entity]
    #[derive(Default)]
    struct Post {
        #[id]
        id: i64,
        #[many_to_many(cascade)]
        tags: Many<Tag>,
    }
    let rows = "INSERT INTO post VALUES (1), (2); INSERT INTO tag VALUES (1, 'old'), (2, 'shared');
                INSERT INTO post_tags VALUES (1, 2), (2, 2)";
    let mut uow = t.create_with(model![Post, Tag], rows).await.unit_of_work();
    let removed = found::<Post>(&mut uow, 1).await;
    let kept = found::<Post>(&mut uow, 2).await;
    let tag = found::<Tag>(&mut uow, 2).await;
    uow.remove(removed);
    uow.flush().await.unwrap();
    assert_eq!(uow.load(kept, Post::TAGS).await.unwrap(), []);
    fail_to_commit(&mut uow).await;
    assert_eq!(uow.related(kept, Post::TAGS).unwrap(), [tag]);

    uow.unlink(removed, Post::TAGS, tag).unwrap();
    uow.unlink(kept, Post::TAGS, tag).unwrap();
    commit(&mut uow).await;
    assert_eq!([t.count("tag").await, t.count("post_tags").await], [2, 0]);
}

async fn a_passivated_list_outlasts_the_eviction_of_its_targets(t: TestDb) {
    let db = shop(&t).await;
    t.execute("INSERT INTO cart_picks VALUES (1, 0, 1)").await;
    let mut uow = db.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    uow.load(cart, Cart::PICKS).await.unwrap();
    uow[cart].picks.get_mut().unwrap().clear();
    let mut uow = moved_to_another_process(&db, &mut uow).await;
    uow.evict_clean();
    commit(&mut uow).await;
    assert_eq!(t.count("cart_picks").await, 0);
}
