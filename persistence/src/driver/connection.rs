//! One connection: it runs statements, each inside a span.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool::managed::Object;
use futures_util::future::BoxFuture;
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::link::Link;
use super::target::{Address, Target};
use super::{Done, Sink};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Row;
use crate::sql::{Engine, Statement};
use crate::value::{Value, ValueRef};

/// How many bytes of a slow statement its warning has.
const QUOTED: usize = 2000;

pub(super) enum Hold {
    Own(Object<Target>),
    Lent(Link),
    /// The application's transaction, which Envelope never commits.
    Joined(Link),
    Gone,
}

#[derive(Clone, Copy)]
pub(super) struct Watch {
    /// A statement that takes this long gets a warning.
    pub(super) slow: Duration,
    /// A server that has not even reported its own timeout by then counts as lost.
    pub(super) patience: Option<Duration>,
}

pub(crate) struct Connection {
    hold: Hold,
    pub(crate) engine: Engine,
    address: Arc<Address>,
    watch: Watch,
    in_transaction: bool,
    /// It is inside a transaction or a statement, or is spoiled.
    dirty: bool,
    /// It must not be used again by anyone else.
    spoiled: bool,
}

/// What a statement did, and the sink that has its rows.
pub(crate) type Sent = (Done, Option<Box<dyn Sink>>);

struct Collector<S, F> {
    take: F,
    store: S,
}

impl<S: Send + 'static, F: FnMut(&mut dyn Row, &mut S) -> Result<()> + Send + 'static> Sink for Collector<S, F> {
    fn row(&mut self, row: &mut dyn Row) -> Result<()> {
        (self.take)(row, &mut self.store)
    }
}

impl Connection {
    pub(super) fn new(hold: Hold, engine: Engine, address: Arc<Address>, watch: Watch) -> Self {
        let in_transaction = matches!(hold, Hold::Joined(_));
        Self { hold, engine, address, watch, in_transaction, dirty: false, spoiled: false }
    }

    fn link(&mut self) -> Result<&mut Link> {
        match &mut self.hold {
            Hold::Own(link) => Ok(link),
            Hold::Lent(link) | Hold::Joined(link) => Ok(link),
            Hold::Gone => Err(super::lease::lost()),
        }
    }

    /// MySQL's distance between two generated keys, if it is known and cannot change.
    pub(crate) fn key_step(&mut self) -> Option<i64> {
        self.link().ok()?.key_step()
    }

    /// The same distance, which the session is asked for unless it is known.
    pub(crate) async fn current_key_step(&mut self) -> Result<i64> {
        match self.key_step() {
            Some(step) => Ok(step),
            None => self.ask(Statement { cached: true, ..Statement::plain("SELECT @@auto_increment_increment") }).await,
        }
    }

    /// The distance of MySQL's session from UTC.
    pub(crate) async fn time_zone(&mut self) -> Result<String> {
        self.ask(Statement::plain("SELECT CAST(TIMEDIFF(NOW(), UTC_TIMESTAMP()) AS CHAR)")).await
    }

    /// The same for the pool's sessions. If this one is the application's, they are taken to be in UTC, as sqlx makes them.
    pub(super) async fn pool_time_zone(&mut self) -> Result<String> {
        if matches!(self.hold, Hold::Joined(_)) { Ok("00:00:00".to_owned()) } else { self.time_zone().await }
    }

    /// Whether nothing has been sent on it before.
    pub(super) fn is_fresh(&self) -> bool {
        matches!(&self.hold, Hold::Own(link) if Object::metrics(link).recycle_count == 0)
    }

    pub(super) fn into_joined(mut self) -> Option<Link> {
        if let Hold::Joined(link) = std::mem::replace(&mut self.hold, Hold::Gone) { Some(link) } else { None }
    }

    /// If even the rollback fails, the connection is closed, which has the same effect.
    pub(crate) async fn roll_back(mut self) {
        if !matches!(self.hold, Hold::Joined(_)) {
            let _ = self.end("ROLLBACK").await;
        } else if let Some(link) = self.into_joined() {
            Box::pin(link.close()).await;
        }
    }

    pub(crate) fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    pub(crate) async fn begin(&mut self, begin: &str) -> Result<()> {
        self.in_transaction = true;
        let text = format!("{begin}{}", self.link()?.local_settings());
        self.control(&text).await
    }

    /// Sends `COMMIT` or `ROLLBACK`. After a failure the connection still counts as inside the transaction.
    pub(crate) async fn end(&mut self, end: &str) -> Result<()> {
        self.control(end).await?;
        self.in_transaction = false;
        self.set_dirty(false);
        Ok(())
    }

    /// Runs text that has no parameters and no result, without preparing it.
    pub(crate) async fn control(&mut self, text: &str) -> Result<()> {
        self.send(Statement::plain(text), None).await.map(drop)
    }

    /// Runs a statement to its end, and decodes each row.
    pub(crate) async fn collect<T, F>(&mut self, statement: Statement, mut decode: F) -> Result<(Done, Vec<T>)>
    where
        T: Send + 'static,
        F: FnMut(&mut dyn Row) -> Result<T> + Send + 'static,
    {
        self.gather(statement, Vec::new(), move |row, items| decode(row).map(|item| items.push(item))).await
    }

    /// Runs a statement to its end, and lets `take` put each row into `store`.
    pub(crate) async fn gather<S, F>(&mut self, statement: Statement, store: S, take: F) -> Result<(Done, S)>
    where
        S: Default + Send + 'static,
        F: FnMut(&mut dyn Row, &mut S) -> Result<()> + Send + 'static,
    {
        let (done, sink) = self.send(statement, Some(Box::new(Collector { take, store }))).await?;
        let collector = sink.and_then(|sink| (sink as Box<dyn Any>).downcast::<Collector<S, F>>().ok());
        Ok((done, collector.map(|collector| collector.store).unwrap_or_default()))
    }

    /// Runs a statement to its end, and copies every cell.
    pub(crate) async fn rows(&mut self, statement: Statement) -> Result<(Done, Vec<Vec<Value>>)> {
        let mut width = None;
        let decode = move |row: &mut dyn Row| {
            let width = *width.get_or_insert_with(|| row.names().len());
            (0..width).map(|cell| row.get(cell).map(ValueRef::to_value)).collect()
        };
        self.collect(statement, decode).await
    }

    pub(crate) fn send(&mut self, statement: Statement, sink: Option<Box<dyn Sink>>) -> BoxFuture<'_, Result<Sent>> {
        Box::pin(self.run(statement, sink))
    }

    async fn run(&mut self, statement: Statement, mut sink: Option<Box<dyn Sink>>) -> Result<Sent> {
        let span = self.span(&statement);
        self.set_dirty(true);
        let (started, watch) =
            (Instant::now(), Some(self.watch).filter(|_| sink.as_ref().is_none_or(|sink| !sink.is_stream())));
        let text = (tracing::enabled!(tracing::Level::WARN) && !statement.has_constants)
            .then(|| statement.text[..statement.text.floor_char_boundary(QUOTED)].to_owned());
        let in_transaction = self.in_transaction;
        let running = self.link()?.run(statement, &mut sink, in_transaction).instrument(span.clone());
        let result = match watch.and_then(|watch| watch.patience) {
            Some(patience) => tokio::time::timeout(patience, running).await.unwrap_or_else(|_| {
                Err(Error::new(ErrorKind::Connection, format!("The server gave no answer within {patience:?}.")))
            }),
            None => running.await,
        };
        if watch.is_some_and(|watch| started.elapsed() >= watch.slow) {
            let elapsed_ms = started.elapsed().as_secs_f64() * 1000.0;
            tracing::warn!(parent: &span, elapsed_ms, db.query.text = text, "slow statement");
        }
        // PostgreSQL may refuse for good a prepared statement whose result has changed its type, and a MySQL server that
        // has become read-only is no longer the primary.
        let spoils =
            |error: &Error| error.kind() == ErrorKind::Connection || matches!(error.code(), Some("0A000" | "1290"));
        if result.as_ref().is_err_and(spoils) || self.link()?.is_lost() {
            self.spoiled = true;
            // A stream also ends in this way when its reader leaves, which says nothing about the server.
            if watch.is_some() {
                self.close_idle();
            }
        }
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Connection && error.code().is_none()) {
            self.hang_up();
        }
        self.set_dirty(self.in_transaction);
        result.inspect_err(|error| error.record(&span)).map(|done| (done, sink))
    }

    /// Runs PostgreSQL's `COPY … TO STDOUT`, and hands over each row as it arrives.
    #[cfg(feature = "subset")]
    pub(crate) async fn copy_out(
        &mut self,
        statement: Statement,
        deliver: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let span = self.span(&statement);
        self.set_dirty(true);
        match (self.link()?, deliver) {
            #[cfg(feature = "postgres")]
            (Link::Postgres(link), deliver) => {
                let copied = link.copy_out(&statement.text, deliver).instrument(span.clone());
                copied.await.inspect_err(|error| error.record(&span))
            }
            #[cfg(any(feature = "sqlite", feature = "mysql", not(feature = "postgres")))]
            _ => Err(Error::new(ErrorKind::Unsupported, "Only PostgreSQL has COPY."))
                .inspect_err(|error| error.record(&span)),
        }
    }

    /// Closes the connection, so that no setting of its session reaches the pool.
    pub(crate) fn discard(mut self) {
        self.set_dirty(true);
    }

    /// What has happened to this connection has probably happened to the idle ones too.
    fn close_idle(&self) {
        if let Hold::Own(link) = &self.hold {
            Object::pool(link).into_iter().for_each(|pool| _ = pool.retain(|_, _| false));
        }
    }

    /// Closes it now, so that nothing more is sent into a statement that was given up.
    fn hang_up(&mut self) {
        if let Hold::Own(link) = std::mem::replace(&mut self.hold, Hold::Gone) {
            drop(Object::take(link));
        }
    }

    fn set_dirty(&mut self, dirty: bool) {
        let dirty = dirty || self.spoiled;
        self.dirty = dirty;
        self.link().into_iter().for_each(|link| link.set_dirty(dirty));
    }

    fn span(&self, statement: &Statement) -> Span {
        let (operation, table) = (statement.operation(), statement.table.as_deref());
        tracing::info_span!(
            "statement",
            otel.name = format!("{operation} {}", table.unwrap_or_default()).trim_end(),
            otel.kind = "client",
            otel.status_code = Empty,
            db.system.name = self.engine.spec().system_name,
            db.namespace = self.address.database,
            db.collection.name = table,
            db.operation.name = operation,
            db.operation.batch.size = Some(statement.rows).filter(|&rows| rows > 1),
            db.query.text = (!statement.has_constants).then_some(statement.text.as_str()),
            db.response.status_code = Empty,
            server.address = self.address.host,
            server.port = self.address.port,
            "error.type" = Empty,
        )
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.dirty {
            self.hang_up();
        }
    }
}

impl Error {
    /// Marks a span as failed. The message stays out, because it may quote values.
    pub(crate) fn record(&self, span: &Span) {
        span.record("otel.status_code", "ERROR").record("db.response.status_code", self.code());
        span.record("error.type", tracing::field::debug(self.kind()));
    }
}

/// Feeds the rows of a server to a sink. After a row that it refuses the rest are still read, so that the connection
/// stays usable.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) async fn drain<R, Q>(
    mut results: futures_util::stream::BoxStream<'_, sqlx::Result<sqlx::Either<Q, R>>>,
    sink: &mut Option<Box<dyn Sink>>,
    mut finished: impl FnMut(Q, &mut Done),
    mut deliver: impl FnMut(&R, &mut dyn Sink) -> Result<()>,
) -> Result<Done> {
    use std::task::Poll;

    let (mut done, mut refusal, is_stream) =
        (Done::default(), Ok(()), sink.as_ref().is_some_and(|sink| sink.is_stream()));
    loop {
        // A row is large, so it is used where the stream has put it.
        let next = std::future::poll_fn(|context| {
            loop {
                let polled = results.as_mut().poll_next(context);
                match (&polled, sink.as_deref_mut()) {
                    (Poll::Ready(Some(Ok(sqlx::Either::Right(row)))), Some(sink)) if !is_stream && refusal.is_ok() => {
                        refusal = deliver(row, sink)
                    }
                    _ => return polled,
                }
            }
        });
        let Some(result) = next.await else { return refusal.map(|()| done) };
        match (result.map_err(super::errors::of_sqlx)?, sink.as_deref_mut()) {
            (sqlx::Either::Left(outcome), _) => finished(outcome, &mut done),
            (sqlx::Either::Right(row), Some(sink)) if refusal.is_ok() => {
                refusal = deliver(&row, sink);
                if let Some(pause) = sink.pause() {
                    pause.await?;
                }
            }
            _ => {}
        }
    }
}
