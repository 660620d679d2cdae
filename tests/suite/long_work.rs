//! Short sequences of calls in which a write could be lost, or another user's row deleted. `sequences` draws long ones.

mod conflicts;
mod natural_keys;
mod orphans;
mod rollbacks;

use crate::support::*;

#[entity]
#[derive(Default)]
struct Cart {
    #[id(generated)]
    id: i64,
    #[version]
    version: i32,
    total: i64,
    #[element_collection]
    list: Lazy<Vec<i64>>,
    #[element_collection]
    picks: Lazy<Vec<Ref<Tag>>>,
    #[one_to_many(mapped_by = cart, orphan_removal)]
    items: Many<Item>,
    #[many_to_many]
    tags: Many<Tag>,
    #[one_to_one(mapped_by = cart, orphan_removal)]
    receipt: One<Receipt>,
}

#[entity]
#[derive(Default)]
struct Item {
    #[id]
    id: i64,
    amount: i64,
    #[many_to_one]
    cart: Option<Ref<Cart>>,
}

#[entity]
#[derive(Default)]
struct Receipt {
    #[id]
    id: i64,
    #[one_to_one]
    cart: Option<Ref<Cart>>,
}

#[entity]
#[derive(Default)]
struct Tag {
    #[id(generated)]
    id: i64,
    #[column(unique)]
    name: String,
}

#[entity(table = "person")]
#[derive(Default)]
struct Member {
    #[id]
    id: i64,
    score: i64,
    bio: Lazy<String>,
    #[element_collection(table = "person_list", column = "person_id")]
    list: Lazy<Vec<i64>>,
    #[one_to_one(orphan_removal, on_delete = set_null)]
    avatar: Option<Ref<Picture>>,
}

#[entity]
#[derive(Default)]
struct Picture {
    #[id]
    id: i64,
}

/// Cart 1 has item 1, receipt 1 and tag 1. Items 2 and 3 have no cart. Member 1 has picture 1. Both have the list 1, 2, 3.
async fn shop(t: &TestDb) -> Database {
    let rows = "INSERT INTO cart VALUES (1, 1, 0), (2, 1, 0); INSERT INTO item VALUES (1, 0, 1), (2, 0, NULL), (3, 0, NULL);
                INSERT INTO receipt VALUES (1, 1); INSERT INTO tag VALUES (1, 'old'); INSERT INTO cart_tags VALUES (1, 1);
                INSERT INTO cart_list VALUES (1, 0, 1), (1, 1, 2), (1, 2, 3); INSERT INTO picture VALUES (1), (2);
                INSERT INTO person VALUES (1, 0, 'long', 1), (2, 0, 'long', NULL);
                INSERT INTO person_list VALUES (1, 0, 1), (1, 1, 2), (1, 2, 3)";
    t.create_with(model![Cart, Item, Receipt, Tag, Member, Picture], rows).await
}

/// Makes a commit fail for a reason of its own, and removes that.
async fn fail_to_commit(uow: &mut UnitOfWork) {
    let twin = uow.add(new!(Tag { name: "old" }));
    assert_fails(uow.commit().await, ErrorKind::UniqueViolation, &["Tag"]);
    uow.remove(twin);
}

async fn moved_to_another_process(db: &Database, uow: &mut UnitOfWork) -> UnitOfWork {
    let bytes = uow.passivate().unwrap().to_bytes();
    db.activate(Passivated::from_bytes(&bytes).unwrap()).await.unwrap()
}
