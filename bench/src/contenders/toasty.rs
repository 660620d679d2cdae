//! Toasty, with `create_many`, updates of loaded models, and `include`.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use toasty::{Db, Deferred};

use crate::Result;
use crate::fixture::Engine;
use crate::job::{self, CONNECTIONS, Contender, Job, Watch};

#[derive(Debug, toasty::Model)]
#[table = "parent"]
pub struct Parent {
    #[key]
    #[auto]
    id: i64,
    name: String,
    #[has_many]
    children: Deferred<Vec<Child>>,
}

#[derive(Debug, toasty::Model)]
#[table = "child"]
pub struct Child {
    #[key]
    #[auto]
    id: i64,
    #[index]
    parent_id: i64,
    #[belongs_to(key = parent_id, references = id)]
    parent: Deferred<Parent>,
    name: String,
    quantity: i32,
    price: f64,
}

#[derive(Debug, toasty::Model)]
#[table = "artist"]
pub struct Artist {
    #[key]
    id: i32,
    name: String,
    #[has_many]
    albums: Deferred<Vec<Album>>,
}

#[derive(Debug, toasty::Model)]
#[table = "album"]
pub struct Album {
    #[key]
    id: i32,
    title: String,
    #[index]
    artist_id: i32,
    #[belongs_to(key = artist_id, references = id)]
    artist: Deferred<Artist>,
    #[has_many]
    tracks: Deferred<Vec<Track>>,
}

#[derive(Debug, toasty::Model)]
#[table = "track"]
pub struct Track {
    #[key]
    id: i32,
    name: String,
    #[index]
    album_id: i32,
    #[belongs_to(key = album_id, references = id)]
    album: Deferred<Album>,
    composer: Option<String>,
    milliseconds: i32,
    bytes: i32,
    unit_price: f64,
}

struct Toasty(Db, Engine);

pub async fn connect(engine: Engine, url: &str) -> Result<Option<Arc<dyn Contender>>> {
    if engine == Engine::MariaDb {
        return Ok(None);
    }
    let mut builder = Db::builder();
    builder.models(toasty::models!(Parent, Child, Artist, Album, Track)).max_pool_size(CONNECTIONS as usize);
    Ok(Some(Arc::new(Toasty(
        builder.connect(&url.replace("sqlite://", "sqlite:").replace("postgres:", "postgresql:")).await?,
        engine,
    ))))
}

impl Toasty {
    async fn work(&self, job: Job, watch: &Watch) -> Result<i64> {
        let mut db = self.0.clone();
        let parents: Vec<i64> = match job {
            Job::Load { .. } => {
                return Ok(Child::all()
                    .exec(&mut db)
                    .await?
                    .iter()
                    .map(|child| job::child_mark(child.id, &child.name, child.quantity, child.price))
                    .sum());
            }
            Job::Graph => {
                let artists = Artist::all().include(Artist::fields().albums().tracks()).exec(&mut db).await?;
                let mut total = 0;
                for artist in &artists {
                    for album in artist.albums.get() {
                        let tracks = album.tracks.get().iter();
                        total +=
                            tracks.map(|track| job::track_mark(artist.id, album.id, track.milliseconds)).sum::<i64>();
                    }
                }
                return Ok(total);
            }
            Job::Delete => Parent::all().exec(&mut db).await?.iter().map(|parent| parent.id).collect(),
            _ => Vec::new(),
        };
        watch.restart();
        let mode = if self.1 == Engine::Sqlite {
            toasty_core::driver::operation::TransactionMode::Immediate
        } else {
            Default::default()
        };
        let mut transaction = db.transaction_builder().mode(mode).begin().await?;
        let result = write(&mut transaction, job, parents).await?;
        transaction.commit().await?;
        Ok(result)
    }
}

async fn write(transaction: &mut toasty::Transaction<'_>, job: Job, parents: Vec<i64>) -> Result<i64> {
    let mut result = 0;
    match job {
        Job::Insert(count) => {
            let new = (0..count)
                .fold(Parent::create_many(), |many, number| many.item(Parent::create().name(job::parent_name(number))));
            // A statement for each 500 parents stays within SQLite's limit on parameters.
            for parents in
                new.exec(transaction).await?.iter().enumerate().collect::<Vec<(usize, &Parent)>>().chunks(500)
            {
                let mut children = Child::create_many();
                for (number, parent) in parents {
                    for (name, quantity, price) in job::children(*number).map(job::child) {
                        children = children
                            .item(Child::create().parent_id(parent.id).name(name).quantity(quantity).price(price));
                    }
                    result += parent.id;
                }
                result += children.exec(transaction).await?.iter().map(|child| child.id).sum::<i64>();
            }
        }
        Job::Update => {
            for mut child in Child::all().exec(transaction).await? {
                let (name, quantity) = job::revised(child.id, child.quantity);
                child.update().name(name).quantity(quantity).exec(transaction).await?;
                result += 1;
            }
        }
        Job::Edit(id) => {
            let mut child = Child::get_by_id(transaction, &id).await?;
            let quantity = child.quantity + 1;
            child.update().quantity(quantity).exec(transaction).await?;
        }
        // Its cascade from a list of parents is not implemented, and panics.
        _ => {
            Child::filter(Child::fields().parent_id().in_list(parents.clone())).delete().exec(transaction).await?;
            let list = parents.iter().map(i64::to_string).collect::<Vec<String>>().join(",");
            toasty::sql::statement(format!("DELETE FROM parent WHERE id IN ({list})")).exec(transaction).await?;
        }
    }
    Ok(result)
}

impl Contender for Toasty {
    fn name(&self) -> &'static str {
        super::TOASTY
    }

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
        Box::pin(self.work(job, watch))
    }
}
