//! The calls on a unit of work, by the names of its entities, so that one model serves every mapping.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use envelope_orm::{Resolution, Result, async_trait};
use tokio::sync::Notify;

use super::world::{Field, Kind, Name, Value};
use crate::support::*;

/// The default filter hides the items with this number.
pub const HIDDEN: i64 = 2;

/// The listener adds this to the number of each new picture, and writes an audit row for it.
pub const LISTENER_STEP: i64 = 10;

/// The names of the rows that have had these keys.
pub type Names = BTreeMap<(Kind, i64), Name>;

/// What one tracked entity shows. It has only the fields and collections that are loaded.
#[derive(Debug, Clone, Default)]
pub struct Shown {
    pub handle: u64,
    pub key: i64,
    pub version: i64,
    pub fields: BTreeMap<Field, Value>,
    pub members: BTreeMap<Kind, BTreeSet<Name>>,
}

#[derive(Debug, Clone, Copy)]
pub enum Target {
    Handle(Name),
    Key(Name, i64),
}

#[derive(Debug, Clone, Copy)]
pub enum Part {
    Field(Field),
    Members(Kind),
}

#[async_trait(?Send)]
pub trait Client {
    fn uow(&mut self) -> &mut UnitOfWork;
    /// Looks at every tracked entity, and notes its handle for the calls that follow.
    fn observe(&mut self, names: &Names) -> Result<BTreeMap<Name, Shown>, String>;
    /// The keys of the entities whose conflicts are open.
    fn conflicted(&self) -> Vec<(Kind, i64)>;

    fn add(&mut self, name: Name, key: i64, number: i64);
    fn borrow(&mut self, name: Name);
    fn set(&mut self, name: Name, field: Field, value: &[i64]);
    fn point(&mut self, name: Name, field: Field, targets: &[Target]);
    /// Appends to the picks, or drops the last.
    fn pick(&mut self, cart: Name, tag: Option<Target>);
    fn link(&mut self, owner: Name, member: Name, wanted: bool) -> Result<()>;
    fn remove(&mut self, name: Name);
    fn remove_by_key(&mut self, kind: Kind, key: i64);
    fn raise_version(&mut self, name: Name) -> Result<()>;
    fn evict(&mut self, name: Name) -> Result<()>;
    fn set_filter(&mut self);
    fn resolve(&mut self, name: Name, resolution: Resolution) -> Result<()>;
    fn take_their_number(&mut self, name: Name) -> Result<()>;

    async fn find(&mut self, kind: Kind, key: i64) -> Result<bool>;
    async fn query(&mut self, kind: Kind, with_graph: bool) -> Result<Vec<i64>>;
    async fn load(&mut self, name: Name, part: Part) -> Result<()>;
    async fn refresh(&mut self, name: Name) -> Result<()>;
    async fn lock(&mut self, name: Name) -> Result<()>;
    async fn copy(&mut self, cart: Name) -> Result<serde_json::Value>;
    async fn merge(&mut self, copy: serde_json::Value) -> Result<()>;
    async fn update_all(&mut self, kind: Kind, from: i64, to: i64) -> Result<u64>;
    async fn delete_all(&mut self, name: Name) -> Result<u64>;
    async fn upsert(&mut self, name: Name, key: i64, number: i64) -> Result<()>;
}

#[entity]
#[derive(Default)]
pub struct Audit {
    #[id(generated)]
    pub id: i64,
    pub serial: i64,
}

/// One row of it is stored, so adding that again makes a commit fail.
#[entity]
pub struct Blocker {
    #[id]
    pub id: i64,
}

/// Makes the listener fail, or wait for ever.
#[derive(Default, Clone)]
pub struct Trouble {
    pub fails: Arc<AtomicBool>,
    pub hangs: Arc<AtomicBool>,
    pub is_hanging: Arc<Notify>,
}

impl Trouble {
    pub async fn strike(&self) -> Result<()> {
        if self.hangs.load(Ordering::Relaxed) {
            self.is_hanging.notify_one();
            std::future::pending::<()>().await;
        }
        if self.fails.load(Ordering::Relaxed) { Err(envelope_orm::Error::application("vetoed")) } else { Ok(()) }
    }
}
