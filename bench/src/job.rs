//! What a contender is asked to do, and the values that it writes.

use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use crate::Result;

pub const CHILDREN: usize = 10;
/// The size of every pool.
pub const CONNECTIONS: u32 = 10;

/// Each gives a number that the database is asked to confirm.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Job {
    /// Inserts this many parents with their children, in one transaction. Gives the sum of all their keys.
    Insert(usize),
    /// Loads all children, gives each its [`revised`] values, and commits. Gives their number.
    Update,
    /// Deletes all parents and their children in one transaction, after loading what that needs outside the time.
    Delete,
    /// Loads all children. Gives the sum of their [`child_mark`]s. Only Envelope has a second, tracked way.
    Load { tracked: bool },
    /// Loads the artists with their albums and tracks. Gives the sum of the [`track_mark`]s, reached from the artists.
    Graph,
    /// Finds the child with this key, adds 1 to its quantity, and commits.
    Edit(i64),
}

pub trait Contender: Send + Sync {
    fn name(&self) -> &'static str;

    fn run<'a>(&'a self, job: Job, watch: &'a Watch) -> BoxFuture<'a, Result<i64>>;
}

/// A job's time runs until it returns, and so includes freeing what it loaded.
pub struct Watch(Mutex<Instant>);

impl Watch {
    pub fn start() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    /// Leaves out what has been done so far.
    pub fn restart(&self) {
        *self.0.lock().expect("no one panics under this lock") = Instant::now();
    }

    pub fn elapsed(&self) -> Duration {
        self.0.lock().expect("no one panics under this lock").elapsed()
    }
}

pub fn parent_name(parent: usize) -> String {
    format!("parent {parent}")
}

/// The numbers of a parent's children.
pub fn children(parent: usize) -> Range<usize> {
    parent * CHILDREN..(parent + 1) * CHILDREN
}

/// A child's name, quantity and price.
pub fn child(number: usize) -> (String, i32, f64) {
    (format!("child {number}"), (number % 100) as i32, number as f64 / 4.0)
}

/// A number that depends on a child's key and on each of its values.
pub fn child_mark(id: i64, name: &str, quantity: i32, price: f64) -> i64 {
    id * (name.len() as i64 + i64::from(quantity)) + (price * 4.0) as i64
}

/// A number that depends on the artist and the album through which a track was reached.
pub fn track_mark(artist: i32, album: i32, milliseconds: i32) -> i64 {
    i64::from(artist * 1000 + album) * i64::from(milliseconds)
}

/// The name and the quantity that an update gives a child.
pub fn revised(id: i64, quantity: i32) -> (String, i32) {
    (format!("revised {id}"), quantity + 1 + (id % 7) as i32)
}
