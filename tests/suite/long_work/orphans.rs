use super::*;

on_every_engine!(
    a_picture_that_was_never_ours_is_no_orphan,
    a_picture_that_finds_a_new_owner_outlives_the_removed_one,
    an_item_that_had_no_cart_is_no_orphan,
    a_new_item_that_leaves_its_cart_is_never_inserted,
    an_orphan_is_removed_after_an_eviction,
    a_second_child_of_a_one_to_one_makes_the_first_an_orphan,
    a_reference_to_a_deleted_parent_stays_broken_through_passivation,
    a_child_that_a_flush_has_deleted_is_not_moved_silently,
    format_2_still_opens,
);

async fn a_picture_that_was_never_ours_is_no_orphan(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let member = found::<Member>(&mut uow, 2).await;
    uow[member].avatar = found::<Picture>(&mut uow, 1).await.into();
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &[]);
    uow[member].avatar = None;
    assert_eq!(commit(&mut uow).await, [0; 4]);
    assert_eq!(t.count("picture").await, 2);
}

async fn a_picture_that_finds_a_new_owner_outlives_the_removed_one(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let first = found::<Member>(&mut uow, 1).await;
    let second = found::<Member>(&mut uow, 2).await;
    uow.remove(first);
    uow[second].avatar = uow[first].avatar.clone();
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT id, avatar_id FROM person").await, ["2|1"]);
}

async fn an_item_that_had_no_cart_is_no_orphan(t: TestDb) {
    let db = shop(&t).await;
    for evicts in [false, true] {
        let mut uow = db.unit_of_work();
        let cart = found::<Cart>(&mut uow, 1).await;
        let item = found::<Item>(&mut uow, 2).await;
        uow.link(cart, Cart::ITEMS, item).unwrap();
        uow.unlink(cart, Cart::ITEMS, item).unwrap();
        if evicts {
            uow.evict(item).unwrap();
            let other = found::<Item>(&mut uow, 3).await;
            uow[other].amount = 5;
        }
        commit(&mut uow).await;
        assert_eq!(t.count("item").await, 3);
    }
}

async fn a_new_item_that_leaves_its_cart_is_never_inserted(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    let item = uow.add(new!(Item { id: 4, cart: cart }));
    uow[item].cart = None;
    assert_eq!(commit(&mut uow).await, [0; 4]);
}

async fn an_orphan_is_removed_after_an_eviction(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let member = found::<Member>(&mut uow, 2).await;
    uow[member].avatar = found::<Picture>(&mut uow, 2).await.into();
    commit(&mut uow).await;
    uow[member].avatar = None;
    uow.evict_clean();
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT id FROM picture").await, ["1"]);
}

async fn a_second_child_of_a_one_to_one_makes_the_first_an_orphan(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let cart = found::<Cart>(&mut uow, 1).await;
    let receipt = uow.add(new!(Receipt { id: 2, cart: cart }));
    commit(&mut uow).await;
    assert_eq!(uow.load(cart, Cart::RECEIPT).await.unwrap(), Some(receipt));
    assert_eq!(t.rows("SELECT id, cart_id FROM receipt").await, ["2|1"]);
}

async fn a_reference_to_a_deleted_parent_stays_broken_through_passivation(t: TestDb) {
    let db = shop(&t).await;
    let mut uow = db.unit_of_work();
    let cart = found::<Cart>(&mut uow, 2).await;
    let item = found::<Item>(&mut uow, 1).await;
    uow[item].cart = cart.into();
    t.execute("DELETE FROM cart WHERE id = 2").await;
    assert_fails(uow.refresh(cart).await, ErrorKind::NotFound, &["Cart 2"]);
    let mut uow = moved_to_another_process(&db, &mut uow).await;
    assert_fails(uow.commit().await, ErrorKind::ForeignKeyViolation, &["Item 1", "`cart`"]);
    assert_eq!(t.count("item").await, 3);
}

/// Format 2 says which of two receipts came last, and that a new picture has lost its owner.
async fn format_2_still_opens(t: TestDb) {
    let db = shop(&t).await;
    let mut uow = db.unit_of_work();
    let cart = found::<Cart>(&mut uow, 2).await;
    let receipts = [2, 3].map(|id| uow.add(new!(Receipt { id: id })));
    uow[receipts[1]].cart = cart.into();
    uow[receipts[0]].cart = cart.into();
    let member = found::<Member>(&mut uow, 2).await;
    uow[member].avatar = uow.add(Picture { id: 3 }).into();
    uow[member].avatar = None;
    let written = uow.passivate().unwrap().to_bytes();
    assert_eq!(written[8], 2);

    for bytes in [written, std::fs::read("fixtures/passivated-format-2.bin").unwrap()] {
        commit(&mut db.activate(Passivated::from_bytes(&bytes).unwrap()).await.unwrap()).await;
        assert_eq!(t.rows("SELECT id FROM receipt WHERE id > 1").await, ["2"]);
        assert_eq!(t.count("picture").await, 2);
        t.execute("DELETE FROM receipt WHERE id > 1").await;
    }
}

async fn a_child_that_a_flush_has_deleted_is_not_moved_silently(t: TestDb) {
    let mut uow = shop(&t).await.unit_of_work();
    let item = found::<Item>(&mut uow, 1).await;
    uow.remove_by_key::<Cart>(1);
    uow.flush().await.unwrap();
    uow[item].cart = Some(Ref::from_key(2));
    assert_fails(uow.commit().await, ErrorKind::InvalidOperation, &["Item 1", "restart"]);
    uow.restart().await.unwrap();
    commit(&mut uow).await;
    assert_eq!(t.rows("SELECT cart_id FROM item WHERE id = 1").await, ["2"]);
}
