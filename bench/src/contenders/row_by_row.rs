//! sqlx as it is often written: a prepared statement for each row, inside one transaction.

use futures_util::future::BoxFuture;

use super::rows::{ALBUMS, ARTISTS, Album, Artist, Pool, TRACKS, Track, on_any};
use crate::Result;
use crate::job::{self, Contender, Job, Watch};

pub struct RowByRow(pub Pool);

impl RowByRow {
    async fn insert(&self, count: usize) -> Result<i64> {
        let mut keys = 0;
        on_any!(&self.0, pool => {
            let mut transaction = pool.begin_with(self.0.begin()).await?;
            for number in 0..count {
                let insert = sqlx::query_scalar(self.0.sql("INSERT INTO parent (name) VALUES (?) RETURNING id"));
                let parent: i64 = insert.bind(job::parent_name(number)).fetch_one(&mut *transaction).await?;
                for (name, quantity, price) in job::children(number).map(job::child) {
                    let text = self.0.sql("INSERT INTO child (parent_id, name, quantity, price) VALUES (?, ?, ?, ?) RETURNING id");
                    let insert = sqlx::query_scalar::<_, i64>(text).bind(parent).bind(name).bind(quantity).bind(price);
                    keys += insert.fetch_one(&mut *transaction).await?;
                }
                keys += parent;
            }
            transaction.commit().await?;
        });
        Ok(keys)
    }

    async fn update(&self) -> Result<i64> {
        let children = self.0.children().await?;
        on_any!(&self.0, pool => {
            let mut transaction = pool.begin_with(self.0.begin()).await?;
            for child in &children {
                let ((name, quantity), text) = (job::revised(child.0, child.3), self.0.sql("UPDATE child SET name = ?, quantity = ? WHERE id = ?"));
                sqlx::query(text).bind(name).bind(quantity).bind(child.0).execute(&mut *transaction).await?;
            }
            transaction.commit().await?;
        });
        Ok(children.len() as i64)
    }

    async fn delete(&self, watch: &Watch) -> Result<i64> {
        let tables = [
            ("DELETE FROM child WHERE id = ?", self.0.keys("child").await?),
            ("DELETE FROM parent WHERE id = ?", self.0.keys("parent").await?),
        ];
        watch.restart();
        on_any!(&self.0, pool => {
            let mut transaction = pool.begin_with(self.0.begin()).await?;
            for (text, keys) in tables {
                for key in keys {
                    sqlx::query(self.0.sql(text)).bind(key).execute(&mut *transaction).await?;
                }
            }
            transaction.commit().await?;
        });
        Ok(0)
    }

    async fn graph(&self) -> Result<i64> {
        let (albums, tracks, mut total) =
            (format!("{ALBUMS} WHERE artist_id = ?"), format!("{TRACKS} WHERE album_id = ?"), 0);
        on_any!(&self.0, pool => {
            let mut connection = pool.acquire().await?;
            for artist in sqlx::query_as::<_, Artist>(ARTISTS).fetch_all(&mut *connection).await? {
                for album in sqlx::query_as::<_, Album>(self.0.sql(&albums)).bind(artist.0).fetch_all(&mut *connection).await? {
                    let tracks: Vec<Track> = sqlx::query_as(self.0.sql(&tracks)).bind(album.0).fetch_all(&mut *connection).await?;
                    total += tracks.iter().map(|track| job::track_mark(artist.0, album.0, track.4)).sum::<i64>();
                }
            }
        });
        Ok(total)
    }
}

impl Contender for RowByRow {
    fn name(&self) -> &'static str {
        super::ROW_BY_ROW
    }

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
        match job {
            Job::Insert(count) => Box::pin(self.insert(count)),
            Job::Update => Box::pin(self.update()),
            Job::Delete => Box::pin(self.delete(watch)),
            Job::Load { .. } => Box::pin(self.0.load()),
            Job::Graph => Box::pin(self.graph()),
            Job::Edit(id) => Box::pin(self.0.edit(id)),
        }
    }
}
