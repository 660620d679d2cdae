//! Diesel, batched by hand. It runs on the calling thread, except for the edits, which may run side by side.

use std::sync::Arc;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, CustomizeConnection, Pool, R2D2Connection};
use diesel::sql_types::{Array, BigInt, Integer, Text};
use futures_util::future::BoxFuture;

use super::tuned::{MARIADB_UPDATE, POSTGRES_UPDATE, SQLITE_UPDATE};
use crate::Result;
use crate::fixture::Engine;
use crate::job::{self, CONNECTIONS, Contender, Job, Watch};

diesel::table!(parent { id -> BigInt, name -> Text, });
diesel::table!(child { id -> BigInt, parent_id -> BigInt, name -> Text, quantity -> Integer, price -> Double, });
diesel::table!(artist { id -> Integer, name -> Text, });
diesel::table!(album { id -> Integer, title -> Text, artist_id -> Integer, });
diesel::table! {
    track { id -> Integer, name -> Text, album_id -> Integer, composer -> Nullable<Text>, milliseconds -> Integer, bytes -> Integer, unit_price -> Double, }
}

#[derive(Insertable)]
#[diesel(table_name = parent, treat_none_as_default_value = false)]
struct NewParent {
    name: String,
}

#[derive(Insertable)]
#[diesel(table_name = child, treat_none_as_default_value = false)]
struct NewChild {
    parent_id: i64,
    name: String,
    quantity: i32,
    price: f64,
}

#[derive(Queryable, Identifiable)]
#[diesel(table_name = artist)]
pub struct Artist {
    pub id: i32,
    pub _name: String,
}

#[derive(Queryable, Identifiable, Associations)]
#[diesel(table_name = album, belongs_to(Artist))]
pub struct Album {
    pub id: i32,
    pub _title: String,
    pub artist_id: i32,
}

#[derive(Queryable, Identifiable, Associations)]
#[diesel(table_name = track, belongs_to(Album))]
pub struct Track {
    pub id: i32,
    pub _name: String,
    pub album_id: i32,
    pub _composer: Option<String>,
    pub milliseconds: i32,
    pub _bytes: i32,
    pub _unit_price: f64,
}

type Child = super::rows::Child;
type Revision = (i64, String, i32);

struct Diesel<C: R2D2Connection + 'static>(Pool<ConnectionManager<C>>);

/// What differs between the engines.
trait Batches: Sized {
    fn insert_parents(&mut self, rows: &[NewParent]) -> QueryResult<Vec<i64>>;
    fn insert_children(&mut self, rows: &[NewChild]) -> QueryResult<Vec<i64>>;
    fn revise(&mut self, rows: Vec<Revision>) -> Result<usize>;
    fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T>;
}

#[derive(Debug)]
struct SqliteSettings;

impl CustomizeConnection<SqliteConnection, diesel::r2d2::Error> for SqliteSettings {
    fn on_acquire(&self, connection: &mut SqliteConnection) -> std::result::Result<(), diesel::r2d2::Error> {
        connection
            .batch_execute("PRAGMA busy_timeout = 5000; PRAGMA foreign_keys = ON")
            .map_err(diesel::r2d2::Error::QueryError)
    }
}

pub fn connect(engine: Engine, url: &str) -> Result<Arc<dyn Contender>> {
    fn builder<C: R2D2Connection + 'static>() -> diesel::r2d2::Builder<ConnectionManager<C>> {
        Pool::builder().max_size(CONNECTIONS).min_idle(Some(1)).test_on_check_out(false)
    }
    Ok(match engine {
        Engine::Sqlite => Arc::new(Diesel(
            builder().connection_customizer(Box::new(SqliteSettings)).build(ConnectionManager::new(url))?,
        )),
        Engine::Postgres => Arc::new(Diesel(builder::<PgConnection>().build(ConnectionManager::new(url))?)),
        Engine::MariaDb => Arc::new(Diesel(builder::<MysqlConnection>().build(ConnectionManager::new(url))?)),
    })
}

/// The keys of the `count` rows that were just inserted, from a function that gives the first or the last.
macro_rules! numbered {
    ($connection:ident, $table:ident, $rows:ident, $first:expr) => {{
        let mut keys = Vec::new();
        for rows in $rows.chunks(5000) {
            diesel::insert_into($table::table).values(rows).execute($connection)?;
            let first: i64 = diesel::select(diesel::dsl::sql::<BigInt>($first)).get_result($connection)?;
            keys.extend((first..).take(rows.len()));
        }
        Ok(keys)
    }};
}

impl Batches for SqliteConnection {
    fn insert_parents(&mut self, rows: &[NewParent]) -> QueryResult<Vec<i64>> {
        numbered!(self, parent, rows, "last_insert_rowid() + 1 - changes()")
    }

    fn insert_children(&mut self, rows: &[NewChild]) -> QueryResult<Vec<i64>> {
        numbered!(self, child, rows, "last_insert_rowid() + 1 - changes()")
    }

    fn revise(&mut self, rows: Vec<Revision>) -> Result<usize> {
        Ok(diesel::sql_query(SQLITE_UPDATE).bind::<Text, _>(serde_json::to_string(&rows)?).execute(self)?)
    }

    fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.immediate_transaction(work)
    }
}

impl Batches for PgConnection {
    fn insert_parents(&mut self, rows: &[NewParent]) -> QueryResult<Vec<i64>> {
        diesel::insert_into(parent::table).values(rows).returning(parent::id).get_results(self)
    }

    fn insert_children(&mut self, rows: &[NewChild]) -> QueryResult<Vec<i64>> {
        diesel::insert_into(child::table).values(rows).returning(child::id).get_results(self)
    }

    fn revise(&mut self, rows: Vec<Revision>) -> Result<usize> {
        let (ids, names, quantities): (Vec<i64>, Vec<String>, Vec<i32>) = rows.into_iter().collect();
        let update = diesel::sql_query(POSTGRES_UPDATE).bind::<Array<BigInt>, _>(ids).bind::<Array<Text>, _>(names);
        Ok(update.bind::<Array<Integer>, _>(quantities).execute(self)?)
    }

    fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.transaction(work)
    }
}

impl Batches for MysqlConnection {
    fn insert_parents(&mut self, rows: &[NewParent]) -> QueryResult<Vec<i64>> {
        numbered!(self, parent, rows, "CAST(LAST_INSERT_ID() AS SIGNED)")
    }

    fn insert_children(&mut self, rows: &[NewChild]) -> QueryResult<Vec<i64>> {
        numbered!(self, child, rows, "CAST(LAST_INSERT_ID() AS SIGNED)")
    }

    fn revise(&mut self, rows: Vec<Revision>) -> Result<usize> {
        Ok(diesel::sql_query(MARIADB_UPDATE).bind::<Text, _>(serde_json::to_string(&rows)?).execute(self)?)
    }

    fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.transaction(work)
    }
}

fn insert<C: Batches>(connection: &mut C, count: usize) -> Result<i64> {
    connection.write(|connection| {
        let parents = connection.insert_parents(
            &(0..count).map(|number| NewParent { name: job::parent_name(number) }).collect::<Vec<NewParent>>(),
        )?;
        let of = |(number, &parent_id): (usize, &i64)| {
            job::children(number).map(job::child).map(move |(name, quantity, price)| NewChild {
                parent_id,
                name,
                quantity,
                price,
            })
        };
        let children =
            connection.insert_children(&parents.iter().enumerate().flat_map(of).collect::<Vec<NewChild>>())?;
        Ok(parents.iter().chain(&children).sum())
    })
}

macro_rules! contenders {
    ($($connection:ty),*) => {$(
        impl Diesel<$connection> {
            fn work(connection: &mut $connection, job: Job, watch: &Watch) -> Result<i64> {
                match job {
                    Job::Insert(count) => insert(connection, count),
                    Job::Update => {
                        let revised = child::table.load::<Child>(connection)?.into_iter().map(|child| (child.0, job::revised(child.0, child.3)));
                        Ok(connection.revise(revised.map(|(id, (name, quantity))| (id, name, quantity)).collect())? as i64)
                    }
                    Job::Delete => {
                        let parents: Vec<i64> = parent::table.select(parent::id).load(connection)?;
                        watch.restart();
                        connection.write(|connection| {
                            diesel::delete(child::table.filter(child::parent_id.eq_any(&parents))).execute(connection)?;
                            Ok(diesel::delete(parent::table.filter(parent::id.eq_any(&parents))).execute(connection)? as i64)
                        })
                    }
                    Job::Load { .. } => Ok(child::table.load::<Child>(connection)?.iter().map(super::rows::mark).sum()),
                    Job::Graph => {
                        let artists: Vec<Artist> = artist::table.load(connection)?;
                        let albums: Vec<Album> = Album::belonging_to(&artists).load(connection)?;
                        let tracks = Track::belonging_to(&albums).load::<Track>(connection)?.grouped_by(&albums);
                        let albums = albums.into_iter().zip(tracks).collect::<Vec<(Album, Vec<Track>)>>().grouped_by(&artists);
                        let mut total = 0;
                        for (artist, albums) in artists.iter().zip(&albums) {
                            for (album, tracks) in albums {
                                total += tracks.iter().map(|track| job::track_mark(artist.id, album.id, track.milliseconds)).sum::<i64>();
                            }
                        }
                        Ok(total)
                    }
                    Job::Edit(id) => connection.write(|connection| {
                        let child: Child = child::table.find(id).first(connection)?;
                        Ok(diesel::update(child::table.find(id)).set(child::quantity.eq(child.3 + 1)).execute(connection)? as i64)
                    }),
                }
            }
        }

        impl Contender for Diesel<$connection> {
            fn name(&self) -> &'static str {
                super::DIESEL
            }

            fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
                let pool = self.0.clone();
                Box::pin(async move {
                    match job {
                        Job::Edit(_) => tokio::task::spawn_blocking(move || Self::work(&mut *pool.get()?, job, &Watch::start())).await?,
                        _ => Self::work(&mut *pool.get()?, job, watch),
                    }
                })
            }
        }
    )*};
}

contenders!(SqliteConnection, PgConnection, MysqlConnection);
