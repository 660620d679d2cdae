//! One sequence: a unit of work, and the model beside it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::calls::{Action, Call, Edit};
use super::client::{Client, Names, Shown, Target, Trouble};
use super::intents::Intents;
use super::outcomes::Refusal;
use super::shops::Shop;
use super::transactions::{SavedState, Transaction};
use super::world::{Field, KINDS, Kind, Name, Pair, Row, Value, World};
use crate::support::*;

/// What went wrong, if anything.
pub type Check = Result<(), String>;

/// The database of one mapping.
pub struct Site<'a> {
    pub t: TestDb,
    pub shop: &'a Shop,
    pub query: String,
    pub plain: Database,
    pub listened: Database,
    /// The second user gives up on a row that is locked.
    pub impatient: Database,
    pub trouble: Trouble,
}

pub struct Run<'a> {
    pub site: &'a Site<'a>,
    pub has_listener: bool,
    pub client: Box<dyn Client>,
    pub log: Vec<String>,
    /// Counts up, for serial numbers and for values that no other edit has.
    pub counter: i64,

    pub committed: World,
    /// The rows as the open transaction sees them.
    pub visible: World,
    pub names: Names,
    /// Every value that a field has had.
    pub history: BTreeSet<(Name, Field, Value)>,
    /// What another user has changed, perhaps since it was read. All else has to be shown exactly, and is never in conflict.
    pub stale: BTreeSet<Name>,
    pub stale_links: BTreeSet<Pair>,

    pub shown: BTreeMap<Name, Shown>,
    /// The handles of the stored entities, from before the open transaction.
    pub lasting_handles: BTreeMap<Name, u64>,
    pub pending: Intents,
    pub transaction: Transaction,
    pub savepoints: Vec<SavedState>,
    /// The row that each open conflict has shown, or `None` if it was deleted.
    pub conflicts: BTreeMap<Name, Option<Row>>,
    pub refusal: Option<Refusal>,
    pub is_filtered: bool,
}

impl<'a> Site<'a> {
    pub async fn create(t: TestDb, shop: &'a Shop) -> Self {
        let plain = t.create_with((shop.model)(), "INSERT INTO blocker VALUES (1)").await;
        let trouble = Trouble::default();
        let listened = (shop.listen)(t.builder((shop.model)()), trouble.clone()).connect(&t.url).await.unwrap();
        let impatient = format!("{}{}", t.url, t.pick("", "%20-c%20lock_timeout%3D10ms", ""));
        let impatient = t.builder((shop.model)()).connect(impatient).await.unwrap();
        Self { query: shop.query(), t, shop, plain, listened, impatient, trouble }
    }

    pub async fn close(self) {
        self.plain.close().await;
        self.listened.close().await;
        self.impatient.close().await;
    }

    /// What is committed, read through a second connection.
    pub async fn read(&self) -> Result<World, String> {
        let cells = |row: String| {
            let cells: Vec<i64> = row.split('|').map(|cell| cell.parse().unwrap()).collect();
            (cells[0], cells[1], cells[2], cells[3], cells[4], cells[5], cells[6])
        };
        World::parse(self.t.rows(&self.query).await.into_iter().map(cells).collect())
    }

    /// The key that a new entity is given.
    pub fn key_for(&self, name: Name) -> i64 {
        if self.shop.generates_keys() { 0 } else { name.0 }
    }

    /// Two or three rows of each kind, most of which belong to a cart.
    async fn fill(&self, rng: &mut Rng) {
        self.t.execute(&self.shop.clearing()).await;
        let mut client = (self.shop.client)(self.plain.unit_of_work());
        let count = rng.i64(2..4);
        let names = KINDS.into_iter().flat_map(|kind| (1..=count).map(move |number| Name::new(kind, number)));
        names.for_each(|name| client.add(name, self.key_for(name), rng.i64(0..3)));
        for number in 1..=count {
            let [cart, item, label, tag, picture, receipt] = KINDS.map(|kind| Name::new(kind, number));
            let some_cart = Name::new(Kind::Cart, rng.i64(1..=count));
            client.set(cart, Field::List, &[1, 2, 3][..rng.usize(..=3)]);
            client.link(some_cart, tag, true).unwrap();
            match rng.usize(..6) {
                0 => continue,
                1 => client.point(cart, Field::Picks, &[Target::Handle(tag)]),
                _ => client.point(receipt, Field::Cart, &[Target::Handle(cart)]),
            }
            client.point(cart, Field::Cover, &[Target::Handle(picture)]);
            client.link(some_cart, item, true).unwrap();
            client.link(some_cart, label, true).unwrap();
        }
        client.uow().commit().await.unwrap();
    }
}

impl<'a> Run<'a> {
    pub async fn start(site: &'a Site<'a>, seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        site.fill(&mut rng).await;
        let mut run = Self::new(site, rng.usize(..3) == 0);
        run.note_commit(site.read().await.unwrap());
        run.log.push(format!("rows: {}listener: {}", run.committed, run.has_listener));
        run
    }

    pub fn new(site: &'a Site<'a>, has_listener: bool) -> Self {
        let db = if has_listener { &site.listened } else { &site.plain };
        Self {
            site,
            has_listener,
            client: (site.shop.client)(db.unit_of_work()),
            log: Vec::new(),
            counter: 10,
            committed: World::default(),
            visible: World::default(),
            names: Names::new(),
            history: BTreeSet::new(),
            stale: BTreeSet::new(),
            stale_links: BTreeSet::new(),
            shown: BTreeMap::new(),
            lasting_handles: BTreeMap::new(),
            pending: Intents::default(),
            transaction: Transaction::default(),
            savepoints: Vec::new(),
            conflicts: BTreeMap::new(),
            refusal: None,
            is_filtered: false,
        }
    }

    pub async fn play(&mut self, calls: &[Call]) -> Check {
        for call in calls {
            Box::pin(self.make(call)).await?;
        }
        self.finish().await
    }

    async fn make(&mut self, call: &Call) -> Check {
        match call.action {
            Action::Edit(edit) => self.edit(edit, call).await,
            Action::TheirEdit(edit) => self.their_edit(edit, call).await,
            Action::Replace => self.replace(call),
            Action::RemoveByKey => self.remove_by_key(call),
            Action::Mend => self.mend(call),
            Action::Borrow => self.borrow(call),
            Action::RaiseVersion => self.raise_version(call),
            Action::Find => self.find(call).await,
            Action::Query => self.query(call.kind, call.one_in(0, 2)).await,
            Action::Load => self.load(call).await,
            Action::Refresh | Action::Lock => match self.choose_stored(call) {
                Some(name) => self.refresh(name, call.action == Action::Lock).await,
                None => Ok(()),
            },
            Action::CopyAndMerge => self.copy_and_merge(call).await,
            Action::Filter => self.toggle_filter(),
            Action::Evict => self.evict(call),
            Action::EvictClean => self.evict_clean(),
            Action::Passivate => self.passivate().await,
            Action::Resolve => self.resolve(call),
            Action::Flush => self.flush().await.map(drop),
            Action::Commit => self.commit().await.map(drop),
            Action::FailedCommit => self.fail_commit(call).await,
            Action::DroppedFuture => self.drop_future(call).await,
            Action::Rollback => self.rollback().await,
            Action::Restart => self.restart().await,
            Action::Savepoint => self.savepoint().await,
            Action::RollbackTo => self.rollback_to(call).await,
            Action::UpdateAll | Action::DeleteAll | Action::Upsert => self.write_in_bulk(call).await,
        }
    }

    /// The second user writes during our transaction only on PostgreSQL. SQLite would make them wait, and MySQL would
    /// hide their write from our reads.
    async fn their_edit(&mut self, edit: Edit, call: &Call) -> Check {
        if self.in_transaction() && self.site.t.engine != Engine::Postgres {
            return Ok(());
        }
        let client = (self.site.shop.client)(self.site.impatient.unit_of_work());
        let mut they = Self { counter: self.counter, client, ..Self::new(self.site, false) };
        they.note_commit(self.committed.clone());
        for kind in BTreeSet::from_iter(super::edits::kinds_of(edit, call)) {
            they.client.query(kind, matches!(edit, Edit::List | Edit::Picks)).await.unwrap();
        }
        they.shown = they.client.observe(&they.names)?;
        they.edit(edit, call).await?;
        if they.client.uow().commit().await.is_err() {
            return Ok(());
        }
        self.counter = they.counter;
        self.log.extend(they.log.iter().map(|line| format!("THEY {line}")));
        let world = self.site.read().await?;
        self.stale.extend(world.differing(&self.committed));
        self.stale_links.extend(world.links.symmetric_difference(&self.committed.links));
        self.note_commit(world);
        if self.in_transaction() {
            self.savepoints.iter_mut().for_each(|savepoint| savepoint.visible = None);
            let visible = self.read_visible().await?;
            self.note_visible(visible);
        }
        Ok(())
    }

    pub fn note_commit(&mut self, world: World) {
        self.names.extend(world.rows.iter().map(|(&name, row)| ((name.kind(), row.key), name)));
        self.committed = world.clone();
        self.note_visible(world);
    }

    pub fn note_visible(&mut self, world: World) {
        for (&name, row) in world.rows.iter() {
            self.history.extend(row.fields.iter().map(|(&field, value)| (name, field, value.clone())));
        }
        self.visible = world;
    }

    /// The setting can be changed only between transactions.
    pub fn in_transaction(&mut self) -> bool {
        self.client.uow().set_read_only(false).is_err()
    }

    pub fn next_number(&mut self) -> i64 {
        self.counter += 1;
        self.counter
    }

    pub fn tracked(&self, kind: Kind) -> impl Iterator<Item = Name> {
        self.shown.keys().copied().filter(move |name| name.kind() == kind)
    }

    pub fn is_new(&self, name: Name) -> bool {
        self.pending.is(name, |intent| intent.is_new)
    }

    pub fn choose_stored(&self, call: &Call) -> Option<Name> {
        call.choose(0, self.tracked(call.kind).filter(|&name| !self.is_new(name)))
    }

    /// A row of one kind that has been committed at some time, and its key.
    pub fn choose_row(&self, call: &Call, draw: usize, kind: Kind) -> Option<(Name, i64)> {
        let rows = self.names.iter().filter(|((own, _), _)| *own == kind).map(|(&(_, key), &name)| (name, key));
        call.choose(draw, BTreeSet::from_iter(rows))
    }
}
