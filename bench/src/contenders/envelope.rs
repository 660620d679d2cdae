//! Envelope, as its manual has it. These entities also define the tables.

use envelope_orm::prelude::*;
use futures_util::future::BoxFuture;

use crate::Result;
use crate::job::{self, Contender, Job, Watch};

#[entity]
#[derive(Default)]
pub struct Parent {
    #[id(generated)]
    pub id: i64,
    #[column(length = 40)]
    pub name: String,
    #[one_to_many(mapped_by = parent, cascade)]
    pub children: Many<Child>,
}

#[entity]
pub struct Child {
    #[id(generated)]
    pub id: i64,
    #[many_to_one]
    pub parent: Ref<Parent>,
    #[column(length = 40)]
    pub name: String,
    pub quantity: i32,
    pub price: f64,
}

#[entity]
pub struct Artist {
    #[id]
    pub id: i32,
    #[column(length = 120)]
    pub name: String,
    #[one_to_many(mapped_by = artist)]
    pub albums: Many<Album>,
}

#[entity]
pub struct Album {
    #[id]
    pub id: i32,
    #[column(length = 160)]
    pub title: String,
    #[many_to_one]
    pub artist: Ref<Artist>,
    #[one_to_many(mapped_by = album)]
    pub tracks: Many<Track>,
}

#[entity]
pub struct Track {
    #[id]
    pub id: i32,
    #[column(length = 200)]
    pub name: String,
    #[many_to_one]
    pub album: Ref<Album>,
    #[column(length = 220)]
    pub composer: Option<String>,
    pub milliseconds: i32,
    pub bytes: i32,
    pub unit_price: f64,
}

impl Child {
    fn mark(&self) -> i64 {
        job::child_mark(self.id, &self.name, self.quantity, self.price)
    }
}

pub fn model() -> Model {
    model![Parent, Child, Artist, Album, Track]
}

pub struct Envelope(pub Database);

impl Envelope {
    pub async fn connect(url: &str) -> Result<Self> {
        Ok(Self(Database::connect(url, model()).await?))
    }

    async fn insert(&self, count: usize) -> Result<i64> {
        let (mut uow, mut parents, mut children) = (self.0.unit_of_work(), Vec::new(), Vec::new());
        for number in 0..count {
            let parent = uow.add(Parent { name: job::parent_name(number), ..Parent::default() });
            for (name, quantity, price) in job::children(number).map(job::child) {
                children.push(uow.add(Child { id: 0, parent: parent.into(), name, quantity, price }));
            }
            parents.push(parent);
        }
        uow.commit().await?;
        Ok(parents
            .into_iter()
            .map(|parent| uow[parent].id)
            .chain(children.into_iter().map(|child| uow[child].id))
            .sum())
    }

    async fn update(&self) -> Result<i64> {
        let mut uow = self.0.unit_of_work();
        for child in uow.query::<Child>().all().await? {
            let child = &mut uow[child];
            (child.name, child.quantity) = job::revised(child.id, child.quantity);
        }
        Ok(uow.commit().await?.updated.cast_signed())
    }

    async fn delete(&self, watch: &Watch) -> Result<i64> {
        let mut uow = self.0.unit_of_work();
        let parents = uow.query::<Parent>().load_graph(graph!(Parent { children })).all().await?;
        watch.restart();
        parents.into_iter().for_each(|parent| uow.remove(parent));
        Ok(uow.commit().await?.deleted.cast_signed())
    }

    async fn load_tracked(&self) -> Result<i64> {
        let mut uow = self.0.unit_of_work();
        Ok(uow.query::<Child>().all().await?.into_iter().map(|child| uow[child].mark()).sum())
    }

    async fn graph(&self) -> Result<i64> {
        let (mut uow, mut total) = (self.0.unit_of_work(), 0);
        for artist in uow.query::<Artist>().load_graph(graph!(Artist { albums { tracks } })).all().await? {
            for album in uow.related(artist, Artist::ALBUMS)? {
                let (artist_id, album_id) = (uow[artist].id, uow[album].id);
                total += uow
                    .related(album, Album::TRACKS)?
                    .into_iter()
                    .map(|track| job::track_mark(artist_id, album_id, uow[track].milliseconds))
                    .sum::<i64>();
            }
        }
        Ok(total)
    }

    async fn edit(&self, id: i64) -> Result<i64> {
        let mut uow = self.0.unit_of_work();
        let child = uow.find::<Child>(id).await?.ok_or("no such child")?;
        uow[child].quantity += 1;
        Ok(uow.commit().await?.updated.cast_signed())
    }
}

impl Contender for Envelope {
    fn name(&self) -> &'static str {
        super::ENVELOPE
    }

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
        match job {
            Job::Insert(count) => Box::pin(self.insert(count)),
            Job::Update => Box::pin(self.update()),
            Job::Delete => Box::pin(self.delete(watch)),
            Job::Load { tracked: true } => Box::pin(self.load_tracked()),
            Job::Load { tracked: false } => {
                Box::pin(async { Ok(self.0.query::<Child>().all().await?.iter().map(Child::mark).sum()) })
            }
            Job::Graph => Box::pin(self.graph()),
            Job::Edit(id) => Box::pin(self.edit(id)),
        }
    }
}
