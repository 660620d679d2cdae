use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    filters_select_the_right_rows,
    results_are_ordered_paged_and_counted,
    one_wants_exactly_one,
    a_long_chain_of_conditions_runs
);

async fn filters_select_the_right_rows(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    t.execute("INSERT INTO book (id, title, pages, author_id) VALUES (4, '100% _real_!', 4, 3)").await;
    let (austen, unsaved) = (found::<Author>(&mut uow, 1).await, uow.add(Author::default()));
    let cases: Vec<(Filter<Book>, &[i64])> = vec![
        (Book::TITLE.eq("Emma"), &[1]),
        (Book::TITLE.ne("Emma"), &[2, 3, 4]),
        (Book::TITLE.eq("'; DROP TABLE book; --"), &[]),
        (Book::PAGES.lt(474), &[4]),
        (Book::PAGES.le(474), &[1, 4]),
        (Book::PAGES.gt(474), &[3]),
        (Book::PAGES.ge(474), &[1, 3]),
        (Book::PAGES.between(4, 474), &[1, 4]),
        (Book::PAGES.is_null(), &[2]),
        (Book::PAGES.eq(None), &[2]),
        (Book::PAGES.is_not_null(), &[1, 3, 4]),
        (Book::PAGES.is_in([Some(4), None]), &[2, 4]),
        (Book::ID.is_in([1, 3, 9]), &[1, 3]),
        (Book::ID.is_in(Vec::<i64>::new()), &[]),
        (Book::ID.not_in([1, 3]), &[2, 4]),
        (Book::TITLE.is_in(["Emma", "Villette"]), &[1, 3]),
        (Book::TITLE.like("_e%n"), &[2]),
        (Book::TITLE.like("%\\%%!"), &[4]),
        (Book::AUTHOR.eq(austen), &[1, 2]),
        (Book::AUTHOR.eq(2), &[3]),
        (Book::AUTHOR.is_in([austen, unsaved]), &[1, 2]),
        (Book::AUTHOR.eq(unsaved), &[]),
        (Book::ID.eq(1).or(Book::ID.eq(3)).and(Book::PAGES.gt(500)), &[3]),
        (Book::ID.eq(1) | Book::ID.eq(3) & Book::PAGES.gt(500), &[1, 3]),
        (!(Book::ID.eq(1) | Book::ID.eq(3)), &[2, 4]),
    ];
    for (filter, expected) in cases {
        let books = uow.query::<Book>().filter(filter.clone()).order_by(Book::ID.asc()).all().await.unwrap();
        assert_eq!(books.iter().map(|&book| uow[book].id).collect::<Vec<_>>(), expected, "{filter:?}");
    }
}

async fn results_are_ordered_paged_and_counted(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    let books = uow.query::<Book>().order_by(Book::PAGES.asc()).all().await.unwrap();
    assert_eq!(titles(&uow, books), ["Persuasion", "Emma", "Villette"]);
    let books =
        uow.query::<Book>().order_by(Book::AUTHOR.asc()).order_by(Book::PAGES.desc()).offset(1).all().await.unwrap();
    assert_eq!(titles(&uow, books), ["Persuasion", "Villette"]);
    let books = uow.query::<Book>().order_by(Book::TITLE.desc()).offset(1).limit(1).all().await.unwrap();
    assert_eq!(titles(&uow, books), ["Persuasion"]);

    assert_eq!(uow.query::<Book>().filter(Book::AUTHOR.eq(1)).count().await.unwrap(), 2);
    assert_eq!(uow.query::<Book>().offset(2).limit(5).count().await.unwrap(), 1);
    assert_eq!(uow.query::<Book>().limit(0).all().await.unwrap(), []);
}

async fn one_wants_exactly_one(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    assert_fails(uow.query::<Book>().one().await, ErrorKind::TooManyRows, &["more than one Book"]);
    assert_fails(uow.query::<Book>().filter(Book::ID.eq(9)).one().await, ErrorKind::NotFound, &["no Book"]);
}

async fn a_long_chain_of_conditions_runs(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    assert_eq!(uow.query::<Book>().filter(Filter::any((2..3000).map(|id| Book::ID.eq(id)))).count().await.unwrap(), 2);
}
