//! Commits that are made to fail, and futures that are dropped.

use std::pin::pin;
use std::sync::atomic::Ordering;
use std::task::Poll;

use super::calls::Call;
use super::checks::Expect;
use super::client::Blocker;
use super::outcomes::Refusal;
use super::run::{Check, Run};
use super::world::{Field, Kind, Name};
use crate::support::*;

impl Run<'_> {
    /// The commit is refused for a row that has nothing to do with the edits, or by the listener.
    pub async fn fail_commit(&mut self, call: &Call) -> Check {
        let is_vetoed = self.has_listener && call.one_in(0, 2);
        self.log.push(format!("commit that {}", if is_vetoed { "the listener vetoes" } else { "is blocked" }));
        let blocker = self.client.uow().add(Blocker { id: if is_vetoed { 2 } else { 1 } });
        self.site.trouble.fails.store(is_vetoed, Ordering::Relaxed);
        let result = self.client.uow().commit().await;
        self.site.trouble.fails.store(false, Ordering::Relaxed);
        self.client.uow().remove(blocker);
        let Err(error) = result else { return Err("it has committed".into()) };
        if is_vetoed && error.kind() == ErrorKind::Application {
            self.pass_over_hidden_rows();
            return self.after_end_of_transaction().await;
        }
        let refusal = self.possible_outcomes().into_iter().find_map(Result::err);
        let blocked =
            (error.kind() == ErrorKind::UniqueViolation).then_some(Refusal(Name::new(Kind::Cart, 0), Field::Number));
        self.after_failure(error, refusal.or(blocked)).await
    }

    /// Drops a flush or a query after a few polls, or a commit while its listener waits.
    pub async fn drop_future(&mut self, call: &Call) -> Check {
        let polls = 1 + call.draws[1] % 6;
        if self.pending.entities.values().any(|intent| intent.stays_if_hidden) {
            return Ok(());
        }
        if self.has_listener && call.one_in(0, 2) {
            self.log.push("dropped commit".into());
            let blocker = self.client.uow().add(Blocker { id: 2 });
            self.site.trouble.hangs.store(true, Ordering::Relaxed);
            let result = tokio::select! {
                result = self.client.uow().commit() => result.err(),
                () = self.site.trouble.is_hanging.notified() => None,
            };
            self.site.trouble.hangs.store(false, Ordering::Relaxed);
            self.client.uow().remove(blocker);
            if let Some(error) = result {
                return self.after_flush(Err(error)).await.map(drop);
            }
        } else if call.one_in(0, 3) {
            self.log.push(format!("query {:?}, dropped after {polls} polls", call.kind));
            if let Some(result) = poll_times(polls, self.client.query(call.kind, true)).await {
                return self.after_read(result, Expect::AnyRead).map(drop);
            }
        } else {
            self.log.push(format!("flush, dropped after {polls} polls"));
            if let Some(result) = poll_times(polls, self.client.uow().flush()).await {
                return self.after_flush(result).await.map(drop);
            }
        }
        // The call may have found a conflict that it could no longer report.
        for key in self.client.conflicted() {
            if !self.conflicts.contains_key(&self.names[&key]) {
                self.note_conflict(self.names[&key]);
            }
        }
        self.after_end_of_transaction().await
    }

    /// A transaction that cannot be replayed has to be started over by the application.
    async fn after_end_of_transaction(&mut self) -> Check {
        if self.in_transaction() {
            return Err("the transaction is still open".into());
        }
        let is_lost = self.client.uow().passivate().is_err_and(|error| error.kind() == ErrorKind::TransactionLost);
        if self.transaction.is_irreplaceable && !is_lost {
            return Err("the loss of the transaction goes unnoticed".into());
        }
        if is_lost {
            return self.restart().await;
        }
        // A dropped future cannot read anything again.
        let gone =
            self.committed.links.iter().filter(|(cart, tag)| !self.visible.has(*cart) || !self.visible.has(*tag));
        self.stale_links.extend(gone);
        self.note_lost_transaction();
        self.check(Expect::Earlier)
    }
}

/// The future's result, if it has one after this many polls.
async fn poll_times<T>(mut polls: usize, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    std::future::poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(result) => Poll::Ready(Some(result)),
        Poll::Pending if polls == 1 => Poll::Ready(None),
        Poll::Pending => {
            polls -= 1;
            Poll::Pending
        }
    })
    .await
}
