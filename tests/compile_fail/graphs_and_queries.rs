use envelope_orm::prelude::*;

#[entity]
struct Author {
    #[id]
    id: i64,
    name: String,
    #[one_to_many(mapped_by = author)]
    books: Many<Book>,
}

#[entity]
struct Book {
    #[id]
    id: i64,
    title: String,
    #[many_to_one]
    author: Ref<Author>,
}

fn main() {
    let _ = graph!(Author { books { titel } });
    let _ = graph!(Author { name { title } });
    let _ = Author::NAME.eq(true);
    let _ = Author::NAME.eq("a").and(Book::TITLE.eq("b"));
}
