use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    ten_thousand_children_take_a_few_statements,
    a_hundred_thousand_wide_rows_fit_the_engines_limits,
    a_chain_of_new_rows_with_assigned_keys_is_one_statement,
    two_hundred_rows_of_a_megabyte_fit_too,
    opposite_orders_of_edits_do_not_deadlock,
);

async fn ten_thousand_children_take_a_few_statements(t: TestDb) {
    let db = library::empty(&t).await;
    let mut uow = db.unit_of_work();
    for parent in 0..1000 {
        let books: Vec<_> = (0..10).map(|_| uow.add(new!(Book { title: format!("by {parent}") }))).collect();
        let author = uow.add(new!(Author { name: format!("by {parent}") }));
        books.into_iter().for_each(|book| uow[book].author = author.into());
    }
    assert_eq!(commit(&mut uow).await, [11_000, 0, 0, 2]);
    assert_eq!(t.count("book JOIN author ON author.id = author_id AND name = title").await, 10_000);

    let mut uow = db.unit_of_work();
    for book in uow.query::<Book>().all().await.unwrap() {
        uow[book].pages = Some(uow[book].id as i32 + 1);
    }
    assert_eq!(commit(&mut uow).await, [0, 10_000, 0, 1]);
    assert_eq!(t.count("book WHERE pages = id + 1").await, 10_000);

    let mut uow = db.unit_of_work();
    uow.query::<Author>().all().await.unwrap().into_iter().for_each(|author| uow.remove(author));
    assert_eq!(commit(&mut uow).await, [0, 0, 11_000, 4]);
    assert_eq!(t.count("book").await + t.count("author").await, 0);
}

macro_rules! wide {
    ($($field:ident)*) => {
        #[entity]
        struct Wide {
            #[id(generated)]
            id: i64,
            $($field: i32,)*
        }

        fn wide(value: i32) -> Wide {
            Wide { id: 0, $($field: value),* }
        }
    };
}

wide!(a b c d e f g h i j k l m n o p q r s);

async fn a_hundred_thousand_wide_rows_fit_the_engines_limits(t: TestDb) {
    let db = t.create_with(model![Wide], "").await;
    let mut uow = db.unit_of_work();
    let rows: Vec<_> = (0..100_000).map(|value| uow.add(wide(value))).collect();
    assert!(uow.commit().await.unwrap().statements <= 30);
    assert_eq!(t.rows(&format!("SELECT s FROM wide WHERE id = {}", uow[rows[99_998]].id)).await, ["99998"]);

    let keys = rows.iter().map(|&row| uow[row].id).skip(1).chain([-1]);
    assert_eq!(db.unit_of_work().query::<Wide>().filter(Wide::ID.is_in(keys)).all().await.unwrap().len(), 99_999);
}

#[entity]
struct Attachment {
    #[id(generated)]
    id: i64,
    content: Vec<u8>,
}

async fn two_hundred_rows_of_a_megabyte_fit_too(t: TestDb) {
    let mut uow = t.create_with(model![Attachment], "").await.unit_of_work();
    let rows: Vec<_> = (0..200).map(|byte| uow.add(Attachment { id: 0, content: vec![byte; 1 << 20] })).collect();
    uow.commit().await.unwrap();
    rows[..6].iter().for_each(|&row| uow[row].content.push(0));
    uow.commit().await.unwrap();
    assert_eq!(
        t.rows("SELECT count(*), sum(length(content)) FROM attachment").await,
        [format!("200|{}", (200 << 20) + 6)]
    );
}

#[entity]
#[derive(Default)]
struct Counter {
    #[id]
    id: i32,
    up: i32,
    down: i32,
}

async fn opposite_orders_of_edits_do_not_deadlock(t: TestDb) {
    let db = t.create_with(model![Counter], "").await;
    let mut uow = db.unit_of_work();
    (0..100).for_each(|id| _ = uow.add(new!(Counter { id: id })));
    uow.commit().await.unwrap();

    let task = |ascending: bool| {
        let mut uow = db.unit_of_work();
        tokio::spawn(async move {
            let order = if ascending { Counter::ID.asc() } else { Counter::ID.desc() };
            let counters = uow.query::<Counter>().order_by(order).all().await.unwrap();
            for _ in 0..50 {
                counters
                    .iter()
                    .for_each(|&counter| if ascending { uow[counter].up += 1 } else { uow[counter].down += 1 });
                uow.commit().await.unwrap();
            }
        })
    };
    tokio::try_join!(task(true), task(false)).unwrap();
    assert_eq!(t.count("counter WHERE up = 50 AND down = 50").await, 100);
}

#[entity]
struct Revision {
    #[id]
    id: i64,
    #[many_to_one]
    parent: Option<Ref<Revision>>,
}

async fn a_chain_of_new_rows_with_assigned_keys_is_one_statement(t: TestDb) {
    let mut uow = t.create_with(model![Revision], "").await.unit_of_work();
    let rows: Vec<_> = (0..1000).map(|id| uow.add(Revision { id, parent: None })).collect();
    rows.windows(2).for_each(|pair| uow[pair[0]].parent = pair[1].into());
    assert_eq!(uow.commit().await.unwrap().statements, 1);
    assert_eq!(t.rows("SELECT count(*) FROM revision WHERE parent_id = id + 1").await, ["999"]);
}
