//! SQLite. sqlx keeps the pool, and statements are stepped directly, on tokio's blocking threads.

pub(super) mod catalog;
mod raw;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{SqliteConnection, SqlitePool};

use super::lease::{self, Lease};
use super::pool::{self, Address, AdoptablePool, Engines};
use super::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Parameter, Statement};
use raw::Handle;

pub(super) struct Pool {
    pool: SqlitePool,
    /// An in-memory database vanishes with its last connection, so one is kept outside the pool.
    keeper: Mutex<Option<SqliteConnection>>,
}

/// The handle is away while a statement runs, and stays away if its future is dropped.
pub(super) struct Link(Option<Handle>);

pub(super) async fn open(url: &str) -> Result<pool::Pool> {
    static MEMORIES: AtomicU64 = AtomicU64::new(0);

    let mut options: SqliteConnectOptions = pool::parse(url)?;
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let in_memory = matches!(path.trim_start_matches("sqlite:").trim_start_matches("//"), ":memory:" | "")
        || query.contains("mode=memory");
    if in_memory {
        // Unlike a shared cache, this file system locks as files do, so a blocked connection waits its turn.
        let name = format!("/envelope-{}", MEMORIES.fetch_add(1, Ordering::Relaxed));
        options = options.in_memory(false).shared_cache(false).vfs("memdb").filename(name).create_if_missing(true);
    } else if !options.get_filename().exists() && (!query.contains("mode=") || query.contains("mode=rwc")) {
        // An existing file keeps its journal mode.
        options = options.create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
    }
    let options = options.foreign_keys(true);
    let first = pool::connect(&options, &format!("the SQLite file `{}`", options.get_filename().display())).await?;
    let pool = pool::options().connect_lazy_with(options);
    if !in_memory {
        sqlx::Connection::close(first).await.map_err(super::errors::of_sqlx)?;
        return Ok(pool.adopt());
    }
    Ok(pool::Pool::new(Engines::Sqlite(Pool { pool, keeper: Mutex::new(Some(first)) }), Address::default()))
}

impl AdoptablePool for SqlitePool {
    fn adopt(self) -> pool::Pool {
        let database =
            self.connect_options().get_filename().file_name().map(|name| name.to_string_lossy().into_owned());
        pool::Pool::new(
            Engines::Sqlite(Pool { pool: self, keeper: Mutex::new(None) }),
            Address { database, ..Address::default() },
        )
    }
}

impl Pool {
    pub(super) async fn acquire(&self) -> Result<Link> {
        Ok(Link(Some(Handle::new(Lease::acquire(&self.pool).await?).await?)))
    }

    pub(super) async fn close(&self) {
        self.pool.close().await;
        drop(self.keeper.lock().map(|mut keeper| keeper.take()));
    }
}

impl Link {
    pub(super) fn set_dirty(&mut self, dirty: bool) {
        if let Some(handle) = &mut self.0 {
            handle.set_dirty(dirty);
        }
    }

    pub(super) async fn run(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        let (mut handle, mut owned) = (self.0.take().ok_or_else(lease::lost)?, sink.take());
        let task = tokio::task::spawn_blocking(move || (step(&mut handle, &statement, &mut owned), handle, owned));
        match task.await {
            Ok((result, handle, owned)) => {
                (self.0, *sink) = (Some(handle), owned);
                result
            }
            // Only an application's own `ColumnType` can have panicked.
            Err(error) => {
                Err(error.try_into_panic().map_or_else(|_| lease::lost(), |panic| std::panic::resume_unwind(panic)))
            }
        }
    }
}

fn step(handle: &mut Handle, statement: &Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
    let mut prepared = handle.prepare(&statement.text)?;
    let (mut done, share) = (Done::default(), statement.parameters.len() / statement.runs.max(1));
    let inserts = statement.operation() == "INSERT";
    for run in 0..statement.runs {
        let parameters = statement.parameters[run * share..][..share].iter();
        prepared.start(
            parameters
                .filter_map(|parameter| if let Parameter::Value(value, _) = parameter { Some(value) } else { None }),
        )?;
        while prepared.step()? {
            let Some(sink) = sink else { continue };
            sink.row(&mut prepared)?;
            if let Some(pause) = sink.pause() {
                tokio::runtime::Handle::current().block_on(pause)?;
            }
        }
        let (affected, key) = prepared.outcome();
        done.affected += affected;
        done.keys.extend(inserts.then_some(key));
    }
    Ok(done)
}

/// Sorts by the extended result code, whose low byte is the primary one.
pub(super) fn classify(code: i32, message: &str) -> Error {
    let kind = match (code, code & 0xff) {
        (1555 | 2067, _) => ErrorKind::UniqueViolation,
        (787, _) => ErrorKind::ForeignKeyViolation,
        // RESTRICT is reported as a trigger's objection.
        (1811, _) if message.starts_with("FOREIGN KEY") => ErrorKind::ForeignKeyViolation,
        (1299, _) => ErrorKind::NotNullViolation,
        (275, _) => ErrorKind::CheckViolation,
        (517, _) => ErrorKind::SerializationFailure,
        (_, 5 | 6) => ErrorKind::Timeout,
        (3091, _) | (_, 18 | 20) => ErrorKind::InvalidValue,
        _ => ErrorKind::Database,
    };
    Error::new(kind, message).with_code(code.to_string())
}
