//! Each way of doing the jobs.

#[cfg(feature = "peers")]
mod diesel;
pub mod envelope;
mod row_by_row;
mod rows;
#[cfg(feature = "peers")]
pub mod sea_orm;
#[cfg(feature = "peers")]
mod toasty;
mod tuned;

use std::sync::Arc;

use crate::Result;
use crate::fixture::Fixture;
use crate::job::Contender;

pub const ENVELOPE: &str = "Envelope";
pub const TUNED: &str = "sqlx, tuned";
pub const ROW_BY_ROW: &str = "sqlx, by row";
pub const DIESEL: &str = "Diesel";
pub const SEA_ORM: &str = "SeaORM";
pub const TOASTY: &str = "Toasty";
pub const ALL: [&str; 6] = [ENVELOPE, TUNED, ROW_BY_ROW, DIESEL, SEA_ORM, TOASTY];

/// Those that can run on the fixture's engine, with Envelope first.
pub async fn connect(fixture: &Fixture) -> Result<Vec<Arc<dyn Contender>>> {
    let (engine, url) = (fixture.engine, fixture.url.as_str());
    let own: [Arc<dyn Contender>; 3] = [
        Arc::new(envelope::Envelope::connect(url).await?),
        Arc::new(tuned::Tuned(rows::Pool::connect(engine, url, true).await?)),
        Arc::new(row_by_row::RowByRow(rows::Pool::connect(engine, url, false).await?)),
    ];
    #[cfg(feature = "peers")]
    let own = own
        .into_iter()
        .chain([diesel::connect(engine, url)?, sea_orm::connect(url).await?])
        .chain(toasty::connect(engine, url).await?);
    Ok(Vec::from_iter(own))
}
