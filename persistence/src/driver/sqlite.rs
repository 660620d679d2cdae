//! SQLite. sqlx opens the connections, and statements are stepped directly, on tokio's blocking threads.

pub(super) mod catalog;
mod collations;
mod raw;
mod runs;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{Sqlite, SqliteConnection, SqlitePool};

use super::lease::{self, Lease};
use super::pool::{AdoptablePool, Pool, Source};
use super::settings::millis;
use super::target::{self, Address};
use super::{Done, Settings, Sink, errors};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Engine, Statement};
use raw::{Handle, Interrupter};

/// How many instructions SQLite runs between two looks at the clock.
const STEPS: i32 = 10_000;

pub(super) struct Target {
    pub(super) options: SqliteConnectOptions,
    /// An in-memory database vanishes with its last connection, so one is kept outside the pool.
    keeper: Mutex<Option<SqliteConnection>>,
}

pub(super) struct Link {
    /// It is away while a statement runs, and stays away if that one's future is dropped.
    handle: Option<Handle>,
    /// When the last statement started, if there is a timeout.
    started: Option<Arc<Mutex<Instant>>>,
}

/// Interrupts a statement whose future is dropped, so that it lets go of its lock.
struct InterruptOnDrop(Option<Interrupter>);

impl Drop for InterruptOnDrop {
    /// SQLite forgets an interrupt that comes before a statement starts, so it is repeated until the connection is let go.
    fn drop(&mut self) {
        let Some(interrupter) = self.0.take().filter(Interrupter::interrupt) else { return };
        let _ = std::thread::Builder::new().spawn(move || {
            while interrupter.interrupt() {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }
}

pub(super) fn check_version() -> Result<()> {
    Engine::Sqlite.check_version(&raw::version())
}

impl Target {
    pub(super) async fn of(url: &str, settings: &Settings) -> Result<Self> {
        static MEMORIES: AtomicU64 = AtomicU64::new(0);

        check_version()?;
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
        if let Some(timeout) = settings.lock_timeout {
            options = options.busy_timeout(Duration::from_millis(millis(timeout).into()));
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

    pub(super) async fn connect(&self, settings: &Settings) -> Result<Link> {
        let (mut connection, started) = (self.open().await?, Arc::new(Mutex::new(Instant::now())));
        if let Some(timeout) = settings.statement_timeout {
            let started = Arc::clone(&started);
            let goes_on = move || started.lock().is_ok_and(|started| started.elapsed() < timeout);
            connection.lock_handle().await.map_err(errors::of_sqlx)?.set_progress_handler(STEPS, goes_on);
        }
        Ok(Link { started: settings.statement_timeout.map(|_| started), ..Link::new(Lease::own(connection)).await? })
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
        Ok(Self { handle: Some(Handle::new(lease).await?), started: None })
    }

    pub(super) fn is_lost(&mut self) -> bool {
        self.handle.is_none()
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        self.handle.iter_mut().for_each(|handle| handle.set_dirty(dirty));
    }

    pub(super) fn into_lease(self) -> Option<Lease<Sqlite>> {
        self.handle.map(Handle::into_lease)
    }

    pub(super) async fn run(
        &mut self,
        statement: Statement,
        sink: &mut Option<Box<dyn Sink>>,
        _: bool,
    ) -> Result<Done> {
        if let Some(Ok(mut started)) = self.started.as_deref().map(Mutex::lock) {
            *started = Instant::now();
        }
        // These two touch no page, so they are not worth a change of thread.
        if let Some(handle) = &mut self.handle
            && (statement.text == "BEGIN" || statement.text == "ROLLBACK" && !handle.is_writing())
        {
            return runs::run(handle, &statement, sink);
        }
        let (mut handle, mut owned) = (self.handle.take().ok_or_else(lease::lost)?, sink.take());
        let mut guard = InterruptOnDrop(Some(handle.interrupter()));
        let task = tokio::task::spawn_blocking(move || (runs::run(&mut handle, &statement, &mut owned), handle, owned));
        let outcome = task.await;
        guard.0 = None;
        match outcome {
            Ok((result, handle, owned)) => {
                (self.handle, *sink) = (Some(handle), owned);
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
        (_, 5 | 6 | 9) => ErrorKind::Timeout,
        (3091, _) | (_, 18 | 20) => ErrorKind::InvalidValue,
        _ => ErrorKind::Database,
    };
    let error = Error::new(kind, message).with_code(code.to_string());
    match code & 0xff {
        5 => error.advice("Another connection holds the file's lock. Try again, or raise `lock_timeout`."),
        8 => error.advice("Check the URL's `mode`, and the permissions of the file and its folder."),
        9 => error.advice("It ran longer than `statement_timeout`."),
        13 => error.advice("Make room, then try again."),
        _ => error,
    }
}
