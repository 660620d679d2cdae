//! SeaORM, with nested saves, active models and its entity loader.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use sea_orm::entity::prelude::*;
use sea_orm::{
    ActiveValue::Set, ConnectOptions, Database, DatabaseTransaction, IntoActiveModel, SqliteTransactionMode,
    TransactionOptions, TransactionTrait,
};

use crate::Result;
use crate::job::{self, CONNECTIONS, Contender, Job, Watch};

macro_rules! entity {
    ($module:ident, $table:literal, { $($fields:tt)* }) => {
        pub mod $module {
            use sea_orm::entity::prelude::*;

            #[sea_orm::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[sea_orm(table_name = $table)]
            pub struct Model { $($fields)* }

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

entity!(parent, "parent", {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub name: String,
    #[sea_orm(has_many)]
    pub children: HasMany<super::child::Entity>,
});

entity!(child, "child", {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub parent_id: i64,
    pub name: String,
    pub quantity: i32,
    pub price: f64,
    #[sea_orm(belongs_to, from = "parent_id", to = "id")]
    pub parent: BelongsTo<super::parent::Entity>,
});

entity!(artist, "artist", {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: String,
    #[sea_orm(has_many)]
    pub albums: HasMany<super::album::Entity>,
});

entity!(album, "album", {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub title: String,
    pub artist_id: i32,
    #[sea_orm(belongs_to, from = "artist_id", to = "id")]
    pub artist: BelongsTo<super::artist::Entity>,
    #[sea_orm(has_many)]
    pub tracks: HasMany<super::track::Entity>,
});

entity!(track, "track", {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: String,
    pub album_id: i32,
    pub composer: Option<String>,
    pub milliseconds: i32,
    pub bytes: i32,
    pub unit_price: f64,
    #[sea_orm(belongs_to, from = "album_id", to = "id")]
    pub album: BelongsTo<super::album::Entity>,
});

struct SeaOrm(DatabaseConnection);

pub async fn connect(url: &str) -> Result<Arc<dyn Contender>> {
    let mut options = ConnectOptions::new(url);
    options.max_connections(CONNECTIONS).sqlx_logging(false).test_before_acquire(false);
    Ok(Arc::new(SeaOrm(Database::connect(options).await?)))
}

impl SeaOrm {
    async fn work(&self, job: Job, watch: &Watch) -> Result<i64> {
        let parents = match job {
            Job::Load { .. } => {
                return Ok(child::Entity::find()
                    .all(&self.0)
                    .await?
                    .iter()
                    .map(|child| job::child_mark(child.id, &child.name, child.quantity, child.price))
                    .sum());
            }
            Job::Graph => {
                let artists = artist::Entity::load().with((album::Entity, track::Entity)).all(&self.0).await?;
                let mut total = 0;
                for artist in &artists {
                    for album in artist.albums.iter() {
                        let tracks = album.tracks.iter();
                        total +=
                            tracks.map(|track| job::track_mark(artist.id, album.id, track.milliseconds)).sum::<i64>();
                    }
                }
                return Ok(total);
            }
            Job::Delete => parent::Entity::find().all(&self.0).await?,
            _ => Vec::new(),
        };
        watch.restart();
        let options = TransactionOptions {
            sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
            ..TransactionOptions::default()
        };
        let transaction = self.0.begin_with_options(options).await?;
        let result = write(&transaction, job, parents).await?;
        transaction.commit().await?;
        Ok(result)
    }
}

async fn write(transaction: &DatabaseTransaction, job: Job, parents: Vec<parent::Model>) -> Result<i64> {
    let mut result = 0;
    match job {
        Job::Insert(count) => {
            for number in 0..count {
                let mut parent = parent::ActiveModel::builder().set_name(job::parent_name(number));
                for (name, quantity, price) in job::children(number).map(job::child) {
                    parent = parent.add_child(
                        child::ActiveModel::builder().set_name(name).set_quantity(quantity).set_price(price),
                    );
                }
                let saved = parent.insert(transaction).await?;
                result += saved.id + saved.children.iter().map(|child| child.id).sum::<i64>();
            }
        }
        Job::Update => {
            for child in child::Entity::find().all(transaction).await? {
                let ((name, quantity), mut child) = (job::revised(child.id, child.quantity), child.into_active_model());
                (child.name, child.quantity, result) = (Set(name), Set(quantity), result + 1);
                child.update_without_returning(transaction).await?;
            }
        }
        Job::Edit(id) => {
            let child = child::Entity::find_by_id(id).one(transaction).await?.ok_or("no such child")?;
            child::ActiveModel { quantity: Set(child.quantity + 1), ..child.into_active_model() }
                .update_without_returning(transaction)
                .await?;
        }
        _ => {
            let keys = || parents.iter().map(|parent| parent.id);
            child::Entity::delete_many().filter(child::Column::ParentId.is_in(keys())).exec(transaction).await?;
            parent::Entity::delete_many().filter(parent::Column::Id.is_in(keys())).exec(transaction).await?;
        }
    }
    Ok(result)
}

impl Contender for SeaOrm {
    fn name(&self) -> &'static str {
        super::SEA_ORM
    }

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>> {
        Box::pin(self.work(job, watch))
    }
}
