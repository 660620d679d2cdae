use crate::support::*;

on_every_engine!(
    a_removed_name_can_be_taken_at_once,
    moved_posts_survive_a_replacement_with_a_new_key,
    moved_posts_survive_a_replacement_with_the_same_key,
    swapping_unique_values_commits,
    a_chain_is_not_broken_by_its_batch,
    values_that_a_collation_holds_equal_count_as_equal,
    a_temporary_value_fits_a_nearly_full_column,
    a_rejected_temporary_value_says_how_to_declare_one,
    swapping_required_one_to_one_references_needs_a_deferred_check,
);

#[entity]
#[derive(Debug, Default)]
struct User {
    #[id(generated)]
    id: i64,
    #[column(unique)]
    name: String,
    #[version]
    version: i32,
}

#[entity]
#[derive(Debug, Default)]
struct Post {
    #[id]
    id: i64,
    #[many_to_one(on_delete = cascade)]
    user: Ref<User>,
}

async fn blog(t: &TestDb) -> UnitOfWork {
    let rows = r#"INSERT INTO "user" VALUES (1, 'ann', 4); INSERT INTO post VALUES (1, 1), (2, 1), (3, 1)"#;
    t.create_with(model![User, Post], rows).await.unit_of_work()
}

async fn a_removed_name_can_be_taken_at_once(t: TestDb) {
    let mut uow = blog(&t).await;
    uow.add(new!(User { name: "ann" }));
    uow.remove_by_key::<User>(1);
    assert_eq!(commit(&mut uow).await, [1, 0, 1, 2]);
    assert_eq!((t.rows(r#"SELECT id, name FROM "user""#).await, t.count("post").await), (vec!["2|ann".to_owned()], 0));
}

async fn replace_ann(t: &TestDb, id: i64) -> Vec<String> {
    let mut uow = blog(t).await;
    let (old, kept) = (found::<User>(&mut uow, 1).await, found::<Post>(&mut uow, 2).await);
    let dropped = found::<Post>(&mut uow, 3).await;
    uow.remove(old);
    let new = uow.add(new!(User { id: id, name: "ann" }));
    uow[kept].user = new.into();
    uow.commit().await.unwrap();
    assert!(uow.get(old).is_none() && uow.get(dropped).is_none());
    assert_eq!(uow.related(kept, Post::USER).unwrap(), new);
    t.rows(r#"SELECT post.id, u.id, name, version FROM "user" u LEFT JOIN post ON u.id = user_id"#).await
}

async fn moved_posts_survive_a_replacement_with_a_new_key(t: TestDb) {
    assert_eq!(replace_ann(&t, 0).await, ["2|2|ann|0"]);
}

async fn moved_posts_survive_a_replacement_with_the_same_key(t: TestDb) {
    assert_eq!(replace_ann(&t, 1).await, ["2|1|ann|5"]);
}

#[entity(unique(shelf, position))]
#[derive(Debug, Default)]
struct Slot {
    #[id]
    id: i32,
    #[column(unique, length = 1)]
    code: String,
    #[column(unique)]
    rank: i16,
    shelf: i32,
    position: i32,
    #[version]
    version: i32,
}

async fn swapping_unique_values_commits(t: TestDb) {
    let rows = "INSERT INTO slot VALUES (1, 'a', 32767, 1, 1, 0), (2, 'z', 2, 1, 2, 0)";
    let mut uow = t.create_with(model![Slot], rows).await.unit_of_work();
    let (one, two) = (found::<Slot>(&mut uow, 1).await, found::<Slot>(&mut uow, 2).await);
    (uow[one].code, uow[two].code) = ("z".into(), "a".into());
    uow.commit().await.unwrap();
    (uow[one].rank, uow[two].rank) = (2, 32767);
    uow.commit().await.unwrap();
    (uow[one].position, uow[two].position) = (2, 1);
    assert_eq!(uow.commit().await.unwrap().updated, 2);
    assert_eq!(t.rows("SELECT * FROM slot ORDER BY id").await, ["1|z|2|1|2|3", "2|a|32767|1|1|3"]);
}

#[entity]
#[derive(Debug, Default)]
struct Step {
    #[id]
    id: i32,
    #[column(unique)]
    position: i32,
}

async fn a_chain_is_not_broken_by_its_batch(t: TestDb) {
    let mut uow = t.create_with(model![Step], "").await.unit_of_work();
    let steps: Vec<_> = (0..500).map(|id| uow.add(Step { id, position: id })).collect();
    uow.commit().await.unwrap();
    for (moved, statements) in [(&steps[497..], t.pick(1, 3, 3)), (&steps[..], t.pick(1, 3, 3))] {
        moved.iter().for_each(|&step| uow[step].position += 1);
        assert_eq!(uow.commit().await.unwrap().statements, statements);
    }
    assert_eq!(t.rows("SELECT position - id, count(*) FROM step GROUP BY 1 ORDER BY 1").await, ["1|497", "2|3"]);
}

#[entity]
#[derive(Debug, Default)]
struct Account {
    #[id]
    id: i32,
    #[column(unique)]
    name: String,
}

async fn values_that_a_collation_holds_equal_count_as_equal(t: TestDb) {
    let text = t.caseless_text().await;
    t.execute(&format!("CREATE TABLE account (id INT PRIMARY KEY, name {text} NOT NULL UNIQUE); INSERT INTO account VALUES (1, 'ann'), (2, 'bob'), (3, 'cy')")).await;
    let mut uow = t.connect(model![Account]).await.unit_of_work();
    let accounts = uow.query::<Account>().order_by(Account::ID.asc()).all().await.unwrap();
    for names in [["BOB", "CY", "dee"], ["cy", "Bob", "dee"], ["Cy", "Bob", "dee"]] {
        accounts.iter().zip(names).for_each(|(&account, name)| uow[account].name = name.into());
        uow.commit().await.unwrap();
        assert_eq!(t.rows("SELECT name FROM account ORDER BY id").await, names);
    }
    uow.add(Account { id: 0, name: "DEE".into() });
    uow.remove(accounts[2]);
    assert_eq!(commit(&mut uow).await, [1, 0, 1, 2]);
}

async fn swap_names<T: Entity<Key = i32>>(
    t: &TestDb,
    name: fn(&mut T) -> &mut String,
) -> envelope_orm::Result<CommitReport> {
    let mut uow = t.connect(model![T]).await.unit_of_work();
    let (one, two) = (found::<T>(&mut uow, 0).await, found::<T>(&mut uow, 1).await);
    let (first, second) = (name(&mut uow[one]).clone(), name(&mut uow[two]).clone());
    (*name(&mut uow[one]), *name(&mut uow[two])) = (second, first);
    uow.commit().await
}

async fn a_temporary_value_fits_a_nearly_full_column(t: TestDb) {
    let rows: Vec<String> =
        (0..36).filter(|&id| id != 20).map(|id| format!("({id}, '{}')", char::from_digit(id, 36).unwrap())).collect();
    t.execute(&format!(
        "CREATE TABLE account (id INT PRIMARY KEY, name CHAR(1) NOT NULL UNIQUE); INSERT INTO account VALUES {}",
        rows.join(", ")
    ))
    .await;
    swap_names::<Account>(&t, |account| &mut account.name).await.unwrap();
    assert_eq!(t.rows("SELECT name FROM account WHERE id < 2 ORDER BY id").await, ["1", "0"]);
}

#[entity(table = "account")]
struct SafeAccount {
    #[id]
    id: i32,
    #[column(unique, park = "parked{}@example.org")]
    name: String,
}

async fn a_rejected_temporary_value_says_how_to_declare_one(t: TestDb) {
    t.execute(
        "CREATE TABLE account (id INT PRIMARY KEY, name VARCHAR(40) NOT NULL UNIQUE CHECK (name LIKE '%@%'));
         INSERT INTO account VALUES (0, 'a@x'), (1, 'b@x'), (2, 'parked0@example.org')",
    )
    .await;
    assert_fails(
        swap_names::<Account>(&t, |account| &mut account.name).await,
        ErrorKind::CheckViolation,
        &["temporary", "`name`", "park = "],
    );
    swap_names::<SafeAccount>(&t, |account| &mut account.name).await.unwrap();
    assert_eq!(t.rows("SELECT name FROM account WHERE id < 2 ORDER BY id").await, ["b@x", "a@x"]);
}

#[entity]
struct Seat {
    #[id]
    id: i32,
    #[one_to_one(deferrable)]
    step: Ref<Step>,
}

async fn swapping_required_one_to_one_references_needs_a_deferred_check(t: TestDb) {
    let rows = "INSERT INTO step VALUES (1, 1), (2, 2); INSERT INTO seat VALUES (1, 1), (2, 2)";
    let mut uow = t.create_with(model![Step, Seat], rows).await.unit_of_work();
    for seat in uow.query::<Seat>().all().await.unwrap() {
        uow[seat].step = Ref::from_key(3 - uow[seat].id);
    }
    if t.engine.is_mysql() {
        return drop(assert_fails(
            uow.commit().await,
            ErrorKind::Unorderable,
            &["update Seat 1", "update Seat 2", "make `step_id` of Seat nullable"],
        ));
    }
    uow.commit().await.unwrap();
    assert_eq!(t.rows("SELECT step_id FROM seat ORDER BY id").await, ["2", "1"]);
}
