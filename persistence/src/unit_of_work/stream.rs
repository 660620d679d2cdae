//! Streams of results, in constant memory.
//!
//! A task of its own holds the connection and hands rows over in small batches. It waits while the consumer does, and
//! gives the statement up when the stream is dropped.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Either, select};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc;
use tracing::Instrument;

use super::UnitOfWork;
use super::query::Query;
use super::source::{Projected, Untracked};
use crate::driver::Sink;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Entity, Row};
use crate::sql::Statement;

const BATCH: usize = 256;

type Decode<R> = Box<dyn FnMut(&mut dyn Row) -> Result<R> + Send>;

struct Relay<R> {
    decode: Decode<R>,
    batch: Vec<Result<R>>,
    sender: mpsc::Sender<Vec<Result<R>>>,
}

impl<R: Send + 'static> Sink for Relay<R> {
    fn row(&mut self, row: &mut dyn Row) -> Result<()> {
        self.batch.push((self.decode)(row));
        Ok(())
    }

    fn is_stream(&self) -> bool {
        true
    }

    fn pause(&mut self) -> Option<BoxFuture<'_, Result<()>>> {
        let abandoned = |_| Error::new(ErrorKind::Connection, "The stream was dropped.");
        (self.batch.len() >= BATCH).then(|| {
            Box::pin(async move { self.sender.send(std::mem::take(&mut self.batch)).await.map_err(abandoned) }) as _
        })
    }
}

fn relay<R: Send + 'static>(
    prepare: impl Future<Output = Result<(Box<UnitOfWork>, Statement, Decode<R>)>> + Send + 'static,
) -> BoxStream<'static, Result<R>> {
    let (sender, mut receiver) = mpsc::channel(1);
    let outcome = sender.clone();
    let run = async move {
        let (mut unit, statement, decode) = prepare.await?;
        let (_, sink) = unit
            .session
            .connection()
            .await?
            .send(statement, Some(Box::new(Relay { decode, batch: Vec::new(), sender })))
            .await?;
        let relay = sink.and_then(|sink| (sink as Box<dyn std::any::Any>).downcast::<Relay<R>>().ok());
        Ok(relay.map(|relay| relay.batch).unwrap_or_default())
    };
    let task = async move {
        if let Either::Left((rest, _)) = select(pin!(run), pin!(outcome.closed())).await {
            let _ = outcome.send(rest.unwrap_or_else(|error: Error| vec![Err(error)])).await;
        }
    };
    let batches = stream::once(async move {
        let task = tokio::spawn(task.in_current_span());
        // A task that panicked must not look like the end of the rows.
        let failure = stream::once(task)
            .filter_map(async |joined| joined.err().map(|error| vec![Err(Error::application(error))]));
        stream::poll_fn(move |context| receiver.poll_recv(context)).chain(failure)
    });
    batches.flatten().flat_map(stream::iter).boxed()
}

impl<T: Entity> Query<T, Untracked> {
    /// The results one by one, however many there are. The stream holds a connection until it ends or is dropped.
    pub fn stream(self) -> BoxStream<'static, Result<T>> {
        let mut unit = self.source.0;
        let spec = self.spec;
        relay(async move {
            let (layout, has_elements) = unit.loader().untracked_layout(&spec.select, &spec.hint)?;
            if has_elements && !spec.hint.tree.is_empty() {
                return Err(Error::invalid_operation(
                    "A stream loads no element collections, and no inherited `Lazy` field under `as`. Read pages instead.",
                ));
            }
            let statement = unit.loader().entity_statement(&layout, &spec.select).await?;
            Ok((unit, statement, Box::new(move |row: &mut dyn Row| layout.plain(row)) as Decode<T>))
        })
    }
}

impl<T: Entity, R: Send + 'static> Query<T, Projected<Untracked, R>> {
    /// The rows one by one, however many there are. The stream holds a connection until it ends or is dropped.
    pub fn stream(self) -> BoxStream<'static, Result<R>> {
        let mut unit = self.source.source.0;
        let read = Arc::clone(&self.source.read);
        let select = self.spec.select;
        relay(async move {
            let (statement, decode) = unit.loader().projection(&select, read).await?;
            Ok((unit, statement, Box::new(decode) as Decode<R>))
        })
    }
}
