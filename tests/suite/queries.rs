use std::sync::LazyLock;

use envelope_orm::sea_query::{self, Func};
use envelope_orm::{Cursor, NamedQuery, Parameter, Subquery};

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

on_every_engine!(
    filters_and_orders_go_through_associations,
    literal_patterns_take_no_wildcards,
    keyset_pages_skip_and_repeat_nothing,
    a_named_query_runs_in_any_unit_of_work,
);

async fn filters_and_orders_go_through_associations(t: TestDb) {
    let db = library::filled(&t).await;
    let no_search: Option<&str> = None;
    let cases: Vec<(Filter<Author>, &[i64])> = vec![
        (Author::BOOKS.any(Book::PAGES.gt(500)), &[2]),
        (Author::BOOKS.none(Book::PAGES.gt(500)), &[1, 3]),
        (Author::BOOKS.is_empty(), &[3]),
        (Author::BOOKS.size(None).ge(2), &[1]),
        (Author::BOOKS.any(Book::TAGS.any(Tag::NAME.eq("classic"))), &[1]),
        (Author::BOOKS.any(Book::AUTHOR.then(Author::NAME).starts_with("Bro")), &[2]),
        (Author::BIOGRAPHY.contains("Steventon"), &[1]),
        (Author::ID.in_subquery(Subquery::new(Book::ID, Book::PAGES.is_not_null())), &[1, 3]),
        (Author::BOOKS.any(Book::PAGES.eq(Subquery::new(Book::PAGES.max(), None))), &[2]),
        (Author::BOOKS.any(Book::ID.eq(Book::AUTHOR.then(Author::ID).plus(1))), &[1, 2]),
        (no_search.map(|name| Author::NAME.eq(name)).into(), &[1, 2, 3]),
        (Filter::raw(sea_query::ExprTrait::eq(Func::char_length(sea_query::Expr::col("name")), 7)), &[3]),
    ];
    for (filter, expected) in cases {
        assert_eq!(
            db.query::<Author>()
                .filter(filter.clone())
                .order_by(Author::ID.asc())
                .select(Author::ID)
                .all()
                .await
                .unwrap(),
            expected,
            "{filter:?}"
        );
    }

    let mut uow = db.unit_of_work();
    let books = uow
        .query::<Book>()
        .order_by(Book::AUTHOR.then(Author::NAME).desc())
        .order_by(Book::TITLE.asc())
        .all()
        .await
        .unwrap();
    assert_eq!(titles(&uow, books.clone()), ["Villette", "Emma", "Persuasion"]);
    let by_bronte = Book::AUTHOR.in_subquery(Subquery::new(Author::ID, Author::NAME.eq("Brontë")));
    assert_eq!(uow.query::<Book>().filter(by_bronte).first().await.unwrap(), Some(books[0]));
    assert!(uow.query::<Tag>().filter(Tag::BOOKS.is_empty()).exists().await.unwrap());
    assert!(!uow.query::<Book>().filter(Book::ID.eq(9)).exists().await.unwrap());
}

async fn literal_patterns_take_no_wildcards(t: TestDb) {
    let db = library::empty(&t).await;
    let names = ["100%", "100_", "1000", "a!b", "a\\b", "a*b", "a[b]", "a?b"];
    let mut uow = db.unit_of_work();
    names.into_iter().for_each(|name| _ = uow.add(new!(Tag { name: name })));
    uow.commit().await.unwrap();
    for name in names {
        for filter in [Tag::NAME.contains(&name[1..]), Tag::NAME.starts_with(name), Tag::NAME.ends_with(&name[1..])] {
            assert_eq!(db.query::<Tag>().filter(filter).select(Tag::NAME).all().await.unwrap(), [name]);
        }
    }
}

async fn keyset_pages_skip_and_repeat_nothing(t: TestDb) {
    let db = library::filled(&t).await;
    let mut uow = db.unit_of_work();
    (0..20).for_each(|n| {
        _ = uow.add(Book {
            pages: Some(n % 4).filter(|_| n % 3 > 0),
            author: Ref::from_key(i64::from(n % 3 + 1)),
            ..Default::default()
        })
    });
    uow.commit().await.unwrap();
    let by_author = Book::AUTHOR.then(Author::NAME);
    for orders in [vec![], vec![Book::PAGES.asc()], vec![Book::PAGES.desc()], vec![by_author.desc(), Book::PAGES.asc()]]
    {
        let query = orders.into_iter().fold(NamedQuery::<Book>::new(), NamedQuery::order_by);
        let (mut seen, mut cursor) = (Vec::new(), None);
        while {
            let page = uow.run(&query).after(cursor).page(4).await.unwrap();
            seen.extend(page.items);
            cursor = page.next.map(|next| next.to_string().parse::<Cursor>().unwrap());
            cursor.is_some()
        } {}
        assert_eq!(seen, uow.run(&query).limit(99).all().await.unwrap());
    }

    let first = db.query::<Book>().page(2).await.unwrap();
    t.execute("DELETE FROM book WHERE id = 1").await;
    assert_eq!(db.query::<Book>().after(first.next.clone()).page(1).await.unwrap().items[0].id, 3);
    assert_fails(
        db.query::<Book>().order_by(Book::TITLE.asc()).after(first.next).page(1).await,
        ErrorKind::InvalidInput,
        &["cursor"],
    );
    assert_fails("not a cursor".parse::<Cursor>(), ErrorKind::InvalidInput, &["cursor"]);
}

const NAME: Parameter<String> = Parameter::new("name");
const IDS: Parameter<i64> = Parameter::new("ids");
static BY_AUTHOR: LazyLock<NamedQuery<Book>> = LazyLock::new(|| {
    NamedQuery::new()
        .filter(Book::AUTHOR.then(Author::NAME).eq(NAME) & Book::ID.is_in([IDS]))
        .order_by(Book::TITLE.desc())
});

async fn a_named_query_runs_in_any_unit_of_work(t: TestDb) {
    let db = library::filled(&t).await;
    for (name, expected) in [("Austen", &["Persuasion", "Emma"][..]), ("Brontë", &["Villette"])] {
        let mut uow = db.unit_of_work();
        let books = uow.run(&BY_AUTHOR).bind(NAME, name).bind_all(IDS, [1, 2, 3]).all().await.unwrap();
        assert_eq!(titles(&uow, books), expected);
    }
    assert_eq!(db.run(&BY_AUTHOR).bind(NAME, "Austen").bind(IDS, 1).one().await.unwrap().title, "Emma");
    assert_fails(db.run(&BY_AUTHOR).bind(IDS, 1).all().await, ErrorKind::InvalidOperation, &["`name` has no value"]);
}
