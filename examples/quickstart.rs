//! Adds a book before its author, commits, and edits it again: `cargo run --example quickstart`.
//!
//! For an empty database on a server, add `--features postgres` or `--features mysql`, and `-- URL`.

use envelope_orm::prelude::*;

#[entity]
#[derive(Debug, Default)]
pub struct Author {
    #[id(generated)]
    pub id: i64,
    #[column(unique)]
    pub name: String,
    #[version]
    pub version: i32,
    pub biography: Lazy<Option<String>>,
    #[one_to_many(mapped_by = author, cascade, orphan_removal)]
    pub books: Many<Book>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Book {
    #[id(generated)]
    pub id: i64,
    pub title: String,
    #[many_to_one]
    pub author: Ref<Author>,
}

#[tokio::main]
async fn main() -> envelope_orm::Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "sqlite::memory:".to_owned());
    let db = Database::connect(url, model![Author, Book]).await?;
    db.create_schema().await?;

    let mut uow = db.unit_of_work();
    let book = uow.add(Book { title: "Emma".into(), ..Default::default() });
    let author = uow.add(Author { name: "Austen".into(), ..Default::default() });
    uow[book].author = author.into();
    print!("{}", uow.explain().await?);
    uow.commit().await?;
    println!("{:?}", uow[book]);

    let mut uow = db.unit_of_work();
    let author =
        uow.query::<Author>().filter(Author::NAME.eq("Austen")).load_graph(graph!(Author { books })).one().await?;
    for book in uow.related(author, Author::BOOKS)? {
        uow[book].title.push_str(", annotated");
    }
    let report = uow.commit().await?;
    assert_eq!((report.updated, report.statements), (1, 1));
    println!("{report:?}");
    Ok(())
}
