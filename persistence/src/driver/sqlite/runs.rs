//! Runs a statement once for each row of its batch, or once for each pack of rows.

use std::ops::Range;

use super::raw::Handle;
use crate::driver::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::{Parameter, Statement};

struct Runs<'a> {
    handle: &'a mut Handle,
    statement: &'a Statement,
    sink: &'a mut Option<Box<dyn Sink>>,
    done: Done,
}

pub(super) fn run(handle: &mut Handle, statement: &Statement, sink: &mut Option<Box<dyn Sink>>) -> Result<Done> {
    let (mut runs, mut next) = (Runs { handle, statement, sink, done: Done::default() }, 0);
    if let Some(pack) = &statement.pack {
        // SQLite reports only the last key of a pack, so two single rows have to show that it counts by one.
        next = 2;
        runs.rows(&statement.text, 0..next, 1)?;
        if !pack.numbered || matches!(runs.done.keys[..], [first, second] if first.checked_add(1) == Some(second)) {
            let end = statement.runs - (statement.runs - next) % pack.rows;
            runs.rows(&pack.text, next..end, pack.rows)?;
            next = end;
        }
    }
    runs.rows(&statement.text, next..statement.runs, 1)?;
    Ok(runs.done)
}

impl Runs<'_> {
    /// `text` has the parameters of `size` rows.
    fn rows(&mut self, text: &str, rows: Range<usize>, size: usize) -> Result<()> {
        let Self { handle, statement, sink, done } = self;
        let (mut prepared, share) =
            (handle.prepare(text, statement.cached)?, statement.packed.len() / statement.runs.max(1));
        let has_keys = statement.pack.as_ref().map_or(statement.operation() == "INSERT", |pack| pack.numbered);
        let is_stream = sink.as_ref().is_some_and(|sink| sink.is_stream());
        for row in rows.step_by(size) {
            match statement.parameters.as_slice() {
                [] => prepared.start((row * share..(row + size) * share).map(|index| statement.packed.get(index)))?,
                parameters => prepared.start(parameters.iter().filter_map(|parameter| {
                    if let Parameter::Value(value, _) = parameter { Some(value.as_ref()) } else { None }
                }))?,
            }
            while prepared.step()? {
                let Some(sink) = sink else { continue };
                sink.row(&mut prepared)?;
                if let Some(pause) = is_stream.then(|| sink.pause()).flatten() {
                    tokio::runtime::Handle::current().block_on(pause)?;
                }
            }
            let (affected, last) = prepared.outcome();
            done.affected += affected;
            if has_keys {
                let before = last.saturating_sub(size as i64);
                if size > 1 && (affected != size as u64 || done.keys.last() != Some(&before)) {
                    return Err(uncounted());
                }
                done.keys.extend((0..size as i64).rev().map(|back| last - back));
            }
        }
        Ok(())
    }
}

/// Its code makes the next operation read the catalog again, and so find the trigger.
fn uncounted() -> Error {
    Error::new(ErrorKind::Database, "the new keys do not count by one, as after a new trigger. Commit again.")
        .with_code("17")
}
