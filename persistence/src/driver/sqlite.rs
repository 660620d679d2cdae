//! SQLite. sqlx opens the connections, and statements are stepped directly, on tokio's blocking threads.

pub(super) mod catalog;
mod raw;
mod runs;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{Sqlite, SqliteConnection, SqlitePool};

use super::lease::{self, Lease};
use super::pool::{AdoptablePool, Pool, Source};
use super::target::{self, Address};
use super::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Engine, Statement};
use raw::Handle;

pub(super) struct Target {
    pub(super) options: SqliteConnectOptions,
    /// An in-memory database vanishes with its last connection, so one is kept outside the pool.
    keeper: Mutex<Option<SqliteConnection>>,
}

/// The handle is away while a statement runs, and stays away if its future is dropped.
pub(super) struct Link(Option<Handle>);

impl Target {
    pub(super) async fn of(url: &str) -> Result<Self> {
        static MEMORIES: AtomicU64 = AtomicU64::new(0);

        let mut options: SqliteConnectOptions = target::parse(url)?;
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
        let mut target = Self { options: options.foreign_keys(true), keeper: Mutex::new(None) };
        if in_memory {
            target.keeper = Mutex::new(Some(target.open().await?));
        }
        Ok(target)
    }

    async fn open(&self) -> Result<SqliteConnection> {
        target::connect(&self.options, &format!("the SQLite file `{}`", self.options.get_filename().display())).await
    }

    pub(super) async fn connect(&self) -> Result<Link> {
        Link::new(Lease::own(self.open().await?)).await
    }

    pub(super) fn close(&self) {
        drop(self.keeper.lock().map(|mut keeper| keeper.take()));
    }
}

pub(super) fn address(options: &SqliteConnectOptions) -> Address {
    let database = options.get_filename().file_name().map(|name| name.to_string_lossy().into_owned());
    Address { engine: Engine::Sqlite, host: None, port: None, database }
}

impl AdoptablePool for SqlitePool {
    fn adopt(self) -> Pool {
        let address = address(&self.connect_options());
        Pool::new(Source::Sqlite(self), address)
    }
}

impl Link {
    pub(super) async fn new(lease: Lease<Sqlite>) -> Result<Self> {
        Ok(Self(Some(Handle::new(lease).await?)))
    }

    pub(super) fn is_lost(&mut self) -> bool {
        self.0.is_none()
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        self.0.iter_mut().for_each(|handle| handle.set_dirty(dirty));
    }

    pub(super) fn into_lease(self) -> Option<Lease<Sqlite>> {
        self.0.map(Handle::into_lease)
    }

    pub(super) async fn run(&mut self, statement: Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
        // These two touch no page, so they are not worth a change of thread.
        if let Some(handle) = &mut self.0
            && (statement.text == "BEGIN" || statement.text == "ROLLBACK" && !handle.is_writing())
        {
            return runs::run(handle, &statement, sink);
        }
        let (mut handle, mut owned) = (self.0.take().ok_or_else(lease::lost)?, sink.take());
        let task = tokio::task::spawn_blocking(move || (runs::run(&mut handle, &statement, &mut owned), handle, owned));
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
