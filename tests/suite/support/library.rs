//! The model that most tests share.

use super::*;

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
    pub pages: Option<i32>,
    #[many_to_one]
    pub author: Ref<Author>,
    #[many_to_many(table = "book_tag")]
    pub tags: Many<Tag>,
}

#[entity]
#[derive(Debug, Default)]
pub struct Tag {
    #[id]
    pub name: String,
    #[many_to_many(mapped_by = tags)]
    pub books: Many<Book>,
}

pub fn model() -> Model {
    model![Author, Book, Tag]
}

pub async fn empty(t: &TestDb) -> Database {
    t.create_with(model(), "").await
}

/// Austen (1) wrote Emma (1) and Persuasion (2), Brontë (2) wrote Villette (3), and Carroll (3) nothing. Emma is a classic.
pub async fn filled(t: &TestDb) -> Database {
    let rows = "INSERT INTO author (id, name, version, biography) VALUES (1, 'Austen', 0, 'Of Steventon'), (2, 'Brontë', 0, NULL), (3, 'Carroll', 0, NULL);
                INSERT INTO book (id, title, pages, author_id) VALUES (1, 'Emma', 474, 1), (2, 'Persuasion', NULL, 1), (3, 'Villette', 657, 2);
                INSERT INTO tag (name) VALUES ('classic'), ('gothic');
                INSERT INTO book_tag (book_id, tag_id) VALUES (1, 'classic')";
    t.create_with(model(), rows).await
}

pub fn titles(uow: &UnitOfWork, books: Vec<Handle<Book>>) -> Vec<&str> {
    books.into_iter().map(|book| uow[book].title.as_str()).collect()
}
