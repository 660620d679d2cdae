use crate::support::library::{self, *};
use crate::support::*;

on_every_engine!(
    a_stored_value_that_does_not_fit_names_its_row_and_field,
    each_kind_of_violation_is_told_apart,
    an_entity_outside_the_model_is_refused
);

#[entity]
struct Shelf {
    #[id]
    id: i32,
    label: String,
    #[one_to_many(mapped_by = shelf)]
    books: Many<Book>,
    #[one_to_many(mapped_by = author)]
    others: Many<Book>,
    #[many_to_one(references(title))]
    first: Ref<Book>,
}

#[entity(table = "shelf")]
struct Rack {
    #[id]
    id: i32,
}

#[tokio::test]
async fn an_invalid_model_reports_its_problems_together() {
    let missing = Database::connect("sqlite::memory:", model![Book]).await;
    assert_fails(
        missing,
        ErrorKind::InvalidModel,
        &["`Book.author` refers to `Author`, which is not in the model", "`Book.tags` refers to `Tag`"],
    );

    let wrong = Database::connect("sqlite::memory:", library::model().with::<Shelf>().with::<Rack>()).await;
    let problems = [
        "`Shelf.books` is mapped by `Book.shelf`, which does not exist",
        "`Shelf.others` is mapped by `Book.author`, which is not a `#[many_to_one]` that leads to `Shelf`",
        "`Shelf.first` references `title` of `Book`, which is not unique",
        "`Shelf` and `Rack` both map the table `shelf`",
    ];
    assert_fails(wrong, ErrorKind::InvalidModel, &problems);
}

#[tokio::test]
async fn a_bad_url_names_the_cause_and_never_the_password() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let folder = tempfile::tempdir().unwrap();
    for (url, kind, part) in [
        ("oracle://me:s3cret@127.0.0.1/db".to_owned(), ErrorKind::Configuration, "unknown scheme `oracle`"),
        ("app.db".to_owned(), ErrorKind::Configuration, "no scheme"),
        ("postgres://me:s3cret@127.0.0.1:port/db".to_owned(), ErrorKind::Configuration, "invalid port"),
        ("sqlite::memory:?colour=red".to_owned(), ErrorKind::Configuration, "colour"),
        (format!("postgres://me:s3cret@{closed}/db"), ErrorKind::Connection, "Cannot open PostgreSQL at 127.0.0.1"),
        (format!("mysql://me:s3cret@{closed}/db"), ErrorKind::Connection, "Cannot open MySQL at 127.0.0.1"),
        (format!("sqlite://{}/absent.db?mode=rw", folder.path().display()), ErrorKind::Connection, "absent.db"),
    ] {
        let error = assert_fails(Database::connect(&url, library::model()).await, kind, &[part]);
        assert!(!format!("{error:?}").contains("s3cret"));
    }
}

#[derive(Debug, ColumnType)]
enum Colour {
    Red,
    Green,
}

#[entity]
#[derive(Debug)]
struct Paint {
    #[id]
    id: i32,
    litres: u8,
    colour: Colour,
}

async fn a_stored_value_that_does_not_fit_names_its_row_and_field(t: TestDb) {
    t.execute(
        "CREATE TABLE paint (id INT PRIMARY KEY, litres INT, colour VARCHAR(9));
         INSERT INTO paint VALUES (1, 300, 'Red'), (2, NULL, 'Red'), (3, 1, 'Mauve'), (4, 1, 'Green')",
    )
    .await;
    let mut uow = t.connect(model![Paint]).await.unit_of_work();
    assert_fails(uow.find::<Paint>(1).await, ErrorKind::InvalidValue, &["Paint 1: `litres`", "300 does not fit `u8`"]);
    assert_fails(uow.find::<Paint>(2).await, ErrorKind::InvalidValue, &["Paint 2: `litres`", "NULL", "`Option`"]);
    assert_fails(
        uow.find::<Paint>(3).await,
        ErrorKind::InvalidValue,
        &["Paint 3: `colour`", "\"Mauve\"", "Red, Green"],
    );
    assert_fails(uow.query::<Paint>().all().await, ErrorKind::InvalidValue, &["Paint"]);
    found::<Paint>(&mut uow, 4).await;
}

#[entity]
#[derive(Debug, Default)]
struct Brush {
    #[id]
    id: i32,
    width: Option<i32>,
    #[many_to_one]
    twin: Option<Ref<Brush>>,
}

async fn each_kind_of_violation_is_told_apart(t: TestDb) {
    t.execute(
        "CREATE TABLE brush (id INT PRIMARY KEY, width INT NOT NULL CHECK (width > 0), twin_id INT, FOREIGN KEY (twin_id) REFERENCES brush (id));
         INSERT INTO brush VALUES (1, 1, NULL)",
    )
    .await;
    let db = t.connect(model![Brush]).await;
    for (brush, kind) in [
        (new!(Brush { id: 1, width: 1 }), ErrorKind::UniqueViolation),
        (new!(Brush { id: 2 }), ErrorKind::NotNullViolation),
        (new!(Brush { id: 2, width: 0 }), ErrorKind::CheckViolation),
        (new!(Brush { id: 2, width: 1, twin: Ref::from_key(9) }), ErrorKind::ForeignKeyViolation),
    ] {
        let mut uow = db.unit_of_work();
        uow.add(brush);
        assert!(assert_fails(uow.commit().await, kind, &["Cannot insert Brush"]).code().is_some());
    }
}

async fn an_entity_outside_the_model_is_refused(t: TestDb) {
    let mut uow = library::empty(&t).await.unit_of_work();
    assert_fails(uow.find::<Brush>(1).await, ErrorKind::InvalidModel, &["`Brush` is not part of"]);
    let brush = uow.add(Brush::default());
    uow[brush].width = Some(1);
    for _ in 0..2 {
        assert_fails(uow.commit().await, ErrorKind::InvalidModel, &["`Brush` is not part of"]);
    }
    uow.remove(brush);
    assert_eq!(commit(&mut uow).await, [0; 4]);
}
