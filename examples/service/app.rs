//! The entities and the routes. Anyone may call any route: a real service checks who is asking first.
//!
//! | Route | Does |
//! |---|---|
//! | `POST /authors` | Adds an author, with books |
//! | `GET /authors/{id}?graph=…` | A copy of what the graph names |
//! | `PATCH /authors/{id}` | Merges the body, which needs the `version` that was read |
//! | `POST /authors/{id}/books` | Adds a book |
//! | `POST /drafts` | Starts a draft |
//! | `PATCH /drafts/{id}/authors/{id}` | Merges into the draft, and shows the author as the draft has it |
//! | `POST /drafts/{id}/commit` | Writes all of the draft's edits, or none |

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{get, patch, post};
use axum::{Json, Router};
use envelope_orm::prelude::*;
use serde_json::{Value, json};

use super::failure::Failure;

#[entity]
#[derive(Default)]
pub struct Author {
    #[id(generated)]
    pub id: i64,
    #[column(unique)]
    pub name: String,
    pub biography: Lazy<Option<String>>,
    /// No graph names it, so no client reads or writes it.
    pub royalties: i64,
    #[version]
    pub version: i32,
    #[updated_at]
    pub updated: Option<SystemTime>,
    #[one_to_many(mapped_by = author, cascade, orphan_removal)]
    pub books: Many<Book>,
}

#[entity]
#[derive(Default)]
pub struct Book {
    #[id(generated)]
    pub id: i64,
    pub title: String,
    #[many_to_one]
    pub author: Ref<Author>,
}

/// A passivated unit of work. It never leaves the server, since its bytes can write any row.
#[entity]
#[derive(Default)]
pub struct Draft {
    #[id(generated)]
    pub id: i64,
    pub state: Vec<u8>,
    #[version]
    pub version: i32,
}

type Answer<T> = Result<T, Failure>;
type Shown = Json<Detached<Author>>;

fn readable() -> Graph<Author> {
    graph!(Author { name, biography, updated, books { title } })
}

fn writable() -> Graph<Author> {
    graph!(Author { name, biography, books { title } })
}

pub async fn connect(url: &str) -> envelope_orm::Result<Database> {
    let builder = Database::builder(model![Author, Book, Draft]);
    let db = builder
        .acquire_timeout(Duration::from_secs(10))
        .statement_timeout(Duration::from_secs(10))
        .connect(url)
        .await?;
    db.create_schema().await?;
    Ok(db)
}

pub fn router(db: Database) -> Router {
    Router::new()
        .route("/authors", post(add_author))
        .route("/authors/{id}", get(show_author).patch(edit_author))
        .route("/authors/{id}/books", post(add_book))
        .route("/drafts", post(start_draft))
        .route("/drafts/{draft}/authors/{id}", patch(edit_draft))
        .route("/drafts/{draft}/commit", post(commit_draft))
        .with_state(db)
}

async fn author(uow: &mut UnitOfWork, id: i64) -> Answer<Handle<Author>> {
    uow.find::<Author>(id).await?.ok_or_else(|| Failure::not_found("author"))
}

async fn draft(uow: &mut UnitOfWork, id: i64) -> Answer<Handle<Draft>> {
    uow.find::<Draft>(id).await?.ok_or_else(|| Failure::not_found("draft"))
}

/// The path decides which row is merged, whatever the body says.
async fn merge(uow: &mut UnitOfWork, id: i64, body: &str) -> Answer<Handle<Author>> {
    let mut detached = Detached::<Author>::from_json(body)?;
    author(uow, id).await?;
    // Books have no version of their own, so their author's guards them.
    if !detached.has(Author::VERSION) {
        return Err(Failure::bad_request("Send the `version` that you read."));
    }
    detached.set(Author::ID, id);
    let author = uow.merge(&detached, writable()).await?;
    if detached.has(Author::BOOKS) {
        // A list of books that someone read before this one then conflicts, instead of undoing it.
        uow.raise_version(author)?;
    }
    Ok(author)
}

/// Without a further read, whose failure would hide that the commit has happened.
fn receipt(author: &Author) -> Json<Value> {
    Json(json!({ "id": author.id, "version": author.version }))
}

async fn add_author(State(db): State<Database>, body: String) -> Answer<(StatusCode, Json<Value>)> {
    let (mut uow, mut detached) = (db.unit_of_work(), Detached::<Author>::from_json(&body)?);
    detached.unset(Author::ID);
    let author = uow.merge(detached, writable()).await?;
    uow.commit().await?;
    Ok((StatusCode::CREATED, receipt(&uow[author])))
}

async fn show_author(
    State(db): State<Database>,
    Path(id): Path<i64>,
    Query(query): Query<HashMap<String, String>>,
) -> Answer<Shown> {
    let graph = query.get("graph").map_or_else(|| Ok(readable()), |text| Graph::parse(text))?;
    graph.check_within(&readable())?;
    let mut uow = db.read_only().unit_of_work();
    let author = uow.find::<Author>(id).fetch_graph(&graph).await?.ok_or_else(|| Failure::not_found("author"))?;
    Ok(Json(uow.copy(author, graph).await?))
}

async fn edit_author(State(db): State<Database>, Path(id): Path<i64>, body: String) -> Answer<Json<Value>> {
    let mut uow = db.unit_of_work();
    let author = merge(&mut uow, id, &body).await?;
    uow.commit().await?;
    Ok(receipt(&uow[author]))
}

async fn add_book(State(db): State<Database>, Path(id): Path<i64>, body: String) -> Answer<(StatusCode, Json<Value>)> {
    let (mut uow, mut detached) = (db.unit_of_work(), Detached::<Book>::from_json(&body)?);
    let author = author(&mut uow, id).await?;
    detached.unset(Book::ID);
    let book = uow.merge(detached, graph!(Book { title })).await?;
    uow[book].author = author.into();
    // A PATCH of a list of books that lacks this one then conflicts, instead of removing it.
    uow.raise_version(author)?;
    uow.commit().await?;
    Ok((StatusCode::CREATED, Json(json!({ "id": uow[book].id }))))
}

async fn start_draft(State(db): State<Database>) -> Answer<(StatusCode, Json<Value>)> {
    let mut uow = db.unit_of_work();
    let draft = uow.add(Draft { state: db.unit_of_work().passivate()?.to_bytes(), ..Draft::default() });
    uow.commit().await?;
    Ok((StatusCode::CREATED, Json(json!({ "id": uow[draft].id }))))
}

async fn edit_draft(State(db): State<Database>, Path((draft_id, id)): Path<(i64, i64)>, body: String) -> Answer<Shown> {
    let mut store = db.unit_of_work();
    let draft = draft(&mut store, draft_id).await?;
    let mut uow = db.activate(Passivated::from_bytes(&store[draft].state)?).await?;
    let author = merge(&mut uow, id, &body).await?;
    let preview = uow.copy(author, writable()).await?;
    store[draft].state = uow.passivate()?.to_bytes();
    store.commit().await?;
    Ok(Json(preview))
}

async fn commit_draft(State(db): State<Database>, Path(id): Path<i64>) -> Answer<StatusCode> {
    let mut store = db.unit_of_work();
    let stored = draft(&mut store, id).await?;
    let mut uow = db.activate(Passivated::from_bytes(&store[stored].state)?).await?;
    // The draft goes in the same commit, guarded by the version that was read, so it is written at most once.
    let draft = draft(&mut uow, id).await?;
    if uow[draft].version != store[stored].version {
        return Err(Failure::conflict());
    }
    uow.remove(draft);
    uow.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
