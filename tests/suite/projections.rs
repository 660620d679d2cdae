use envelope_orm::Expr;
use futures_util::{StreamExt, TryStreamExt};
use rust_decimal::Decimal;

use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    plain_values_tuples_and_structs,
    groups_and_aggregates,
    decimals_are_compared_and_added_as_numbers,
    a_stream_reads_no_further_than_its_consumer
);

#[derive(Debug, PartialEq)]
struct Entry {
    title: String,
    author: String,
}

async fn plain_values_tuples_and_structs(t: TestDb) {
    let db = library::filled(&t).await;
    let authors: Vec<Author> =
        db.query::<Author>().order_by(Author::ID.asc()).fetch_graph(graph!(Author { biography })).all().await.unwrap();
    assert_eq!(authors[0].biography.get().unwrap().as_deref(), Some("Of Steventon"));
    assert_fails(
        db.query::<Author>().load_graph(graph!(Author { books })).all().await,
        ErrorKind::InvalidOperation,
        &["unit of work"],
    );

    let books = || db.query::<Book>().order_by(Book::ID.asc());
    assert_eq!(
        books().select((Book::PAGES, Book::AUTHOR)).offset(1).first().await.unwrap(),
        Some((None, Ref::from_key(1)))
    );
    let entries =
        books().select((Book::TITLE, Book::AUTHOR.then(Author::NAME))).map(|(title, author)| Entry { title, author });
    assert_eq!(entries.all().await.unwrap()[2], Entry { title: "Villette".into(), author: "Brontë".into() });
    let name = Book::AUTHOR.then(Author::NAME);
    assert_eq!(
        db.query::<Book>().select(name).distinct().order_by(name.desc()).limit(5).all().await.unwrap(),
        ["Brontë", "Austen"]
    );
    assert_eq!(db.query::<Book>().select(Book::AUTHOR).distinct().count().await.unwrap(), 2);

    let mut uow = db.unit_of_work();
    uow.remove_by_key::<Book>(1);
    assert_eq!(
        uow.query::<Book>().select(Book::PAGES.times(2)).order_by(Book::ID.asc()).all().await.unwrap(),
        [None, Some(1314)]
    );
}

async fn groups_and_aggregates(t: TestDb) {
    let db = library::filled(&t).await;
    let totals = (
        Expr::count_rows(),
        Book::PAGES.count(),
        Book::AUTHOR.count_distinct(),
        Book::PAGES.sum(),
        Book::PAGES.avg(),
        Book::TITLE.min(),
        Book::PAGES.max(),
    );
    assert_eq!(
        db.query::<Book>().select(totals.clone()).one().await.unwrap(),
        (3, 2, 2, Some(1131), Some(565.5), Some("Emma".into()), Some(657))
    );
    assert_eq!(
        db.query::<Book>().filter(Book::ID.eq(9)).select(totals).one().await.unwrap(),
        (0, 0, 0, None, None, None, None)
    );

    let name = Book::AUTHOR.then(Author::NAME);
    let by_author =
        || db.query::<Book>().group_by(name).select((name, Expr::count_rows())).order_by(Expr::count_rows().asc());
    assert_eq!(by_author().all().await.unwrap(), [("Brontë".to_owned(), 1), ("Austen".to_owned(), 2)]);
    assert_eq!(by_author().having(Book::PAGES.sum().lt(500)).all().await.unwrap(), [("Austen".to_owned(), 2)]);
    assert_eq!(by_author().count().await.unwrap(), 2);
    assert_fails(db.query::<Book>().group_by(name).all().await, ErrorKind::InvalidOperation, &["`select`"]);
}

#[entity]
#[derive(Debug, Default)]
struct Payment {
    #[id(generated)]
    id: i64,
    amount: Decimal,
}

async fn decimals_are_compared_and_added_as_numbers(t: TestDb) {
    let db =
        t.create_with(model![Payment], "INSERT INTO payment VALUES (1, '0.10'), (2, '0.2'), (3, '10'), (4, '9')").await;
    let amounts = db
        .query::<Payment>()
        .filter(Payment::AMOUNT.gt(Decimal::new(1, 1)))
        .order_by(Payment::AMOUNT.desc())
        .select(Payment::AMOUNT);
    assert_eq!(amounts.all().await.unwrap(), [10.into(), 9.into(), Decimal::new(2, 1)]);
    let small = db
        .query::<Payment>()
        .filter(Payment::AMOUNT.lt(Decimal::ONE))
        .select((Payment::AMOUNT.sum(), Payment::AMOUNT.avg()));
    assert_eq!(small.one().await.unwrap(), (Some(Decimal::new(3, 1)), Some(Decimal::new(15, 2))));
}

async fn a_stream_reads_no_further_than_its_consumer(t: TestDb) {
    let db = t.create_with(model![Payment], "").await;
    let mut uow = db.unit_of_work();
    (0..20_000).for_each(|_| _ = uow.add(Payment::default()));
    uow.commit().await.unwrap();
    let sum = db.query::<Payment>().stream().try_fold(0, async |sum, payment| Ok(sum + payment.id)).await.unwrap();
    assert_eq!(sum, 20_000 * 20_001 / 2);

    // More streams are dropped half-read than the pool has connections.
    for _ in 0..12 {
        let decoded = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
        let counter = decoded.clone();
        let mut ids = db
            .query::<Payment>()
            .select(Payment::ID)
            .map(move |_| counter.fetch_add(1, std::sync::atomic::Ordering::SeqCst))
            .stream();
        assert_eq!(ids.next().await.unwrap().unwrap(), 0);
        t.count("payment").await;
        assert!(decoded.load(std::sync::atomic::Ordering::SeqCst) < 1000);
    }
    assert_eq!(db.query::<Payment>().count().await.unwrap(), 20_000);
}
