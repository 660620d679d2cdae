//! Steps SQLite's statements through its C interface.
//!
//! sqlx copies each row and sends it over from a worker thread, which costs several times what reading it does. Here
//! a cell is borrowed from SQLite and decoded in place. The manual's page on performance has the measurement.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex, PoisonError};

use libsqlite3_sys as ffi;
use sqlx::Sqlite;

use super::classify;
use super::collations::{self, Collation};
use crate::driver::errors;
use crate::driver::lease::Lease;
use crate::error::{Error, Result};
use crate::model::Row;
use crate::value::{Value, ValueRef};

/// How many prepared statements a connection keeps.
const KEPT: usize = 64;

/// A connection that only this file uses.
///
/// Invariant: `database` is open while `lease` lives, and nothing else touches it. sqlx's worker thread acts only on
/// commands; `lock_handle` has waited for the earlier ones, and none is sent while the `Handle` exists.
pub(super) struct Handle {
    database: NonNull<ffi::sqlite3>,
    /// The one used last is at the end. They come before `lease`, so they are finalized before it closes.
    statements: Vec<Compiled>,
    /// It too comes before `lease`.
    interruptible: Interruptible,
    lease: Lease<Sqlite>,
}

/// Lets another thread interrupt the statements of a [`Handle`].
///
/// Invariant: the connection is open while the pointer is there.
#[derive(Clone)]
pub(super) struct Interrupter(Arc<Mutex<Option<Shared>>>);

struct Shared(NonNull<ffi::sqlite3>);

/// Takes the pointer from an [`Interrupter`] when it is dropped.
struct Interruptible(Interrupter);

// SAFETY: the pointer is used only for `sqlite3_interrupt`, which any thread may call.
unsafe impl Send for Shared {}

impl Interrupter {
    /// Ends the statement that runs at this moment, if any. Returns whether the `Handle` still exists.
    pub(super) fn interrupt(&self) -> bool {
        let database = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the connection is open, and the lock keeps it so.
        database.as_ref().inspect(|database| unsafe { ffi::sqlite3_interrupt(database.0.as_ptr()) }).is_some()
    }
}

impl Drop for Interruptible {
    fn drop(&mut self) {
        *self.0.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }
}

/// Invariant: it belongs to the connection of the `Handle` that holds it, and is finalized on drop.
struct Compiled {
    statement: NonNull<ffi::sqlite3_stmt>,
    /// `None` if it is not to be kept.
    text: Option<Box<str>>,
}

// SAFETY: sqlx opens connections in a mode that lets them move between threads, and `Handle` has the only access.
unsafe impl Send for Handle {}
// SAFETY: no method takes `&self`, so a shared reference allows nothing.
unsafe impl Sync for Handle {}

/// Invariant: `statement` is the last of `statements`, whose `Handle` is borrowed for `'h`. So are the bound values, and
/// each run binds every parameter anew.
pub(super) struct Prepared<'h> {
    database: NonNull<ffi::sqlite3>,
    statement: NonNull<ffi::sqlite3_stmt>,
    /// The connection's count of changed rows when the run started.
    changes_before: c_int,
    statements: &'h mut Vec<Compiled>,
    /// Keeps `'h` from being shortened to let in values that live less long.
    values: PhantomData<fn(&'h Value) -> &'h Value>,
}

impl Handle {
    pub(super) async fn new(mut lease: Lease<Sqlite>) -> Result<Self> {
        let database = lease.get()?.lock_handle().await.map_err(errors::of_sqlx)?.as_raw_handle();
        let interruptible = Interruptible(Interrupter(Arc::new(Mutex::new(Some(Shared(database))))));
        Ok(Self { database, statements: Vec::new(), interruptible, lease })
    }

    pub(super) fn interrupter(&mut self) -> Interrupter {
        self.interruptible.0.clone()
    }

    pub(super) fn set_dirty(&mut self, dirty: bool) {
        self.lease.dirty = dirty;
    }

    pub(super) fn is_writing(&mut self) -> bool {
        // SAFETY: the connection is open, and a null name means every schema.
        unsafe { ffi::sqlite3_txn_state(self.database.as_ptr(), ptr::null()) == ffi::SQLITE_TXN_WRITE }
    }

    pub(super) fn into_lease(self) -> Lease<Sqlite> {
        self.lease
    }

    pub(super) fn prepare(&mut self, text: &str, keeps: bool) -> Result<Prepared<'_>> {
        let compiled = match self.statements.iter().rposition(|kept| kept.text.as_deref() == Some(text)) {
            Some(place) => self.statements.remove(place),
            // Replacing a collation would expire the connection's statements, so they are added only when they are missed.
            None => match self.compile(text, keeps) {
                Err(_) if text.contains(collations::PREFIX) && self.add_collations() => self.compile(text, keeps)?,
                compiled => compiled?,
            },
        };
        if self.statements.len() > KEPT {
            self.statements.remove(0);
        }
        let (database, statement) = (self.database, compiled.statement);
        self.statements.push(compiled);
        Ok(Prepared { database, statement, changes_before: 0, statements: &mut self.statements, values: PhantomData })
    }

    fn add_collations(&mut self) -> bool {
        collations::ALL.iter().all(|(name, collation)| {
            let (database, context) = (self.database.as_ptr(), ptr::from_ref(collation).cast_mut().cast());
            // SAFETY: the connection is open, and `collate` gets the static function that it expects.
            let code = unsafe {
                ffi::sqlite3_create_collation_v2(
                    database,
                    name.as_ptr(),
                    ffi::SQLITE_UTF8,
                    context,
                    Some(collate),
                    None,
                )
            };
            code == ffi::SQLITE_OK
        })
    }

    fn compile(&mut self, text: &str, keeps: bool) -> Result<Compiled> {
        let length =
            c_int::try_from(text.len()).map_err(|_| Error::invalid_value("The statement is too long for SQLite."))?;
        let (database, mut statement, mut tail) = (self.database, ptr::null_mut(), ptr::null());
        // SAFETY: the connection is open, and `text` has `length` bytes.
        let code = unsafe {
            ffi::sqlite3_prepare_v2(database.as_ptr(), text.as_ptr().cast(), length, &raw mut statement, &raw mut tail)
        };
        check(database, code)?;
        let compiled =
            NonNull::new(statement).map(|statement| Compiled { statement, text: keeps.then(|| text.into()) });
        let rest = text.get(tail.addr().wrapping_sub(text.as_ptr().addr())..).unwrap_or_default();
        let alone = rest.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with("--"));
        compiled
            .filter(|_| alone)
            .ok_or_else(|| Error::invalid_operation("The text has to hold exactly one SQL statement."))
    }
}

/// # Safety
///
/// `collation` points at a [`Collation`], and each text at as many bytes as its length says.
unsafe extern "C" fn collate(
    collation: *mut c_void,
    left_length: c_int,
    left: *const c_void,
    right_length: c_int,
    right: *const c_void,
) -> c_int {
    // SAFETY: as the caller promises. Empty text may have a null pointer, which is not read.
    unsafe {
        let bytes = |start: *const c_void, length: c_int| match usize::try_from(length) {
            Ok(length) if !start.is_null() => std::slice::from_raw_parts(start.cast::<u8>(), length),
            _ => &[],
        };
        (*collation.cast::<Collation>())(bytes(left, left_length), bytes(right, right_length)) as c_int
    }
}

/// The version of the library, which may be the system's.
pub(super) fn version() -> String {
    // SAFETY: it is a static string that ends in NUL.
    unsafe { CStr::from_ptr(ffi::sqlite3_libversion()) }.to_string_lossy().into_owned()
}

#[inline]
fn check(database: NonNull<ffi::sqlite3>, code: c_int) -> Result<()> {
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(last_error(database)) }
}

#[cold]
fn last_error(database: NonNull<ffi::sqlite3>) -> Error {
    // SAFETY: the connection is open. The message is never null, and is copied before the next call.
    let (code, message) = unsafe {
        (ffi::sqlite3_extended_errcode(database.as_ptr()), CStr::from_ptr(ffi::sqlite3_errmsg(database.as_ptr())))
    };
    classify(code, &message.to_string_lossy())
}

impl<'h> Prepared<'h> {
    /// Begins a run with these parameters.
    pub(super) fn start(&mut self, values: impl Iterator<Item = ValueRef<'h>>) -> Result<()> {
        let (statement, mut place) = (self.statement.as_ptr(), 0);
        // SAFETY: the statement and its connection are alive.
        let places = unsafe {
            ffi::sqlite3_reset(statement);
            self.changes_before = ffi::sqlite3_total_changes(self.database.as_ptr());
            ffi::sqlite3_bind_parameter_count(statement)
        };
        for value in values {
            place += 1;
            // SAFETY: the statement is alive and reset. Each pointer is non-null and has the length given. Borrowed
            // bytes outlive `self`, and `SQLITE_TRANSIENT` makes SQLite copy any others before it returns.
            let code = unsafe {
                let blob = |bytes: &[u8], keeping: ffi::sqlite3_destructor_type| {
                    ffi::sqlite3_bind_blob64(statement, place, bytes.as_ptr().cast(), bytes.len() as u64, keeping)
                };
                let text = |text: &str, keeping: ffi::sqlite3_destructor_type| {
                    ffi::sqlite3_bind_text64(
                        statement,
                        place,
                        text.as_ptr().cast(),
                        text.len() as u64,
                        keeping,
                        ffi::SQLITE_UTF8 as u8,
                    )
                };
                match value {
                    ValueRef::Null => ffi::sqlite3_bind_null(statement, place),
                    ValueRef::Bool(value) => ffi::sqlite3_bind_int64(statement, place, i64::from(value)),
                    ValueRef::Int(value) => ffi::sqlite3_bind_int64(statement, place, value),
                    ValueRef::Float(value) => ffi::sqlite3_bind_double(statement, place, value),
                    ValueRef::Bytes(bytes) => blob(bytes, ffi::SQLITE_STATIC()),
                    ValueRef::Uuid(bytes) => blob(&bytes, ffi::SQLITE_TRANSIENT()),
                    ValueRef::Text(own) => text(own, ffi::SQLITE_STATIC()),
                    other => text(&other.to_text().unwrap_or_default(), ffi::SQLITE_TRANSIENT()),
                }
            };
            check(self.database, code)?;
        }
        if place == places {
            Ok(())
        } else {
            Err(Error::invalid_operation(format!("The statement takes {places} values, not {place}.")))
        }
    }

    /// Whether there is another row.
    pub(super) fn step(&mut self) -> Result<bool> {
        // SAFETY: the statement is alive.
        match unsafe { ffi::sqlite3_step(self.statement.as_ptr()) } {
            ffi::SQLITE_ROW => Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            code => check(self.database, code).map(|()| false),
        }
    }

    /// The rows that the finished run changed itself, and the key of the last row inserted.
    pub(super) fn outcome(&mut self) -> (u64, i64) {
        let database = self.database.as_ptr();
        // SAFETY: the connection is open.
        let (total, changes, key) = unsafe {
            (
                ffi::sqlite3_total_changes(database),
                ffi::sqlite3_changes(database),
                ffi::sqlite3_last_insert_rowid(database),
            )
        };
        // A statement that changes nothing leaves the count of the one before it.
        (if total == self.changes_before { 0 } else { changes.unsigned_abs().into() }, key)
    }
}

impl Row for Prepared<'_> {
    fn names(&mut self) -> Vec<String> {
        let statement = self.statement.as_ptr();
        // SAFETY: the statement is alive. A name is null or ends in NUL, and is copied before the next call.
        unsafe {
            let names =
                (0..ffi::sqlite3_column_count(statement)).map(|index| ffi::sqlite3_column_name(statement, index));
            names
                .map(
                    |name| {
                        if name.is_null() { String::new() } else { CStr::from_ptr(name).to_string_lossy().into_owned() }
                    },
                )
                .collect()
        }
    }

    #[inline]
    fn get(&mut self, index: usize) -> Result<ValueRef<'_>> {
        let (statement, index) = (self.statement.as_ptr(), index as c_int);
        // SAFETY: the statement is alive, and SQLite answers NULL for a cell that does not exist. The bytes stay valid
        // until the next call on the statement, which the borrow of `self` rules out.
        unsafe {
            let cell = ffi::sqlite3_column_value(statement, index);
            let bytes = |start: *const u8| match usize::try_from(ffi::sqlite3_value_bytes(cell)) {
                Ok(length) if !start.is_null() => std::slice::from_raw_parts(start, length),
                _ => &[],
            };
            Ok(match ffi::sqlite3_value_type(cell) {
                ffi::SQLITE_INTEGER => ValueRef::Int(ffi::sqlite3_value_int64(cell)),
                ffi::SQLITE_FLOAT => ValueRef::Float(ffi::sqlite3_value_double(cell)),
                ffi::SQLITE_TEXT => ValueRef::text(bytes(ffi::sqlite3_value_text(cell))),
                ffi::SQLITE_BLOB => ValueRef::Bytes(bytes(ffi::sqlite3_value_blob(cell).cast())),
                _ => ValueRef::Null,
            })
        }
    }
}

impl Drop for Prepared<'_> {
    fn drop(&mut self) {
        // SAFETY: the statement is alive. Afterwards it holds no lock, and no pointer to a value.
        unsafe {
            ffi::sqlite3_reset(self.statement.as_ptr());
            ffi::sqlite3_clear_bindings(self.statement.as_ptr());
        }
        self.statements.pop_if(|compiled| compiled.text.is_none());
    }
}

impl Drop for Compiled {
    fn drop(&mut self) {
        // SAFETY: the statement is alive, and is not used again.
        unsafe { ffi::sqlite3_finalize(self.statement.as_ptr()) };
    }
}
