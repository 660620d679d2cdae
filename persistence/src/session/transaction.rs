//! The states of a session's transaction, and the steps between them.

use crate::error::{Error, ErrorKind, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Transaction {
    /// There is none. Each statement commits by itself.
    Idle,
    Open(Recovery),
    /// A listener is running. What it does belongs to the step that called it.
    Listening(Recovery),
    /// The running step has failed. PostgreSQL then refuses the rest of the transaction, so every engine takes it back.
    Failed(Recovery),
    /// The same while a listener runs. The transaction may be over, so its next statement would commit by itself.
    ListenerFailed(Recovery),
    /// One that could not be replayed was rolled back, and the application has not taken note of it.
    Lost,
    /// `COMMIT`, or a write that commits by itself, was sent and not answered. Or the transaction is the application's.
    InDoubt,
}

/// What becomes of a transaction whose running step fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    /// It holds only edits, so it is rolled back and the next flush writes them again.
    Replay,
    /// It holds more, such as locks or raw SQL, and a savepoint stands before the step.
    Savepoint,
    /// It holds more, and is lost.
    None,
}

impl Transaction {
    pub(super) fn recovery(self) -> Option<Recovery> {
        match self {
            Self::Open(recovery)
            | Self::Listening(recovery)
            | Self::Failed(recovery)
            | Self::ListenerFailed(recovery) => Some(recovery),
            Self::Idle | Self::Lost | Self::InDoubt => None,
        }
    }

    /// What a listener does never changes the recovery, since the listener would run again.
    pub(super) fn with_recovery(self, recovery: Recovery) -> Self {
        match self {
            Self::Open(_) => Self::Open(recovery),
            Self::Failed(_) => Self::Failed(recovery),
            other => other,
        }
    }

    pub(super) fn failed(self) -> Self {
        match self {
            Self::Open(recovery) => Self::Failed(recovery),
            Self::Listening(recovery) => Self::ListenerFailed(recovery),
            other => other,
        }
    }

    pub(super) fn listening(self, is_listening: bool) -> Self {
        match (self, is_listening) {
            (Self::Open(recovery), true) => Self::Listening(recovery),
            (Self::Failed(recovery), true) => Self::ListenerFailed(recovery),
            (Self::Listening(recovery), false) => Self::Open(recovery),
            (Self::ListenerFailed(recovery), false) => Self::Failed(recovery),
            (other, _) => other,
        }
    }

    /// After a rollback, or the loss of the connection.
    pub(super) fn ended(self) -> Self {
        match (self.is_listening(), self.recovery()) {
            (_, None) => self,
            (true, Some(Recovery::Replay)) => Self::ListenerFailed(Recovery::Replay),
            (true, Some(_)) => Self::ListenerFailed(Recovery::None),
            (false, Some(Recovery::Replay)) => Self::Idle,
            (false, Some(_)) => Self::Lost,
        }
    }

    pub(super) fn is_listening(self) -> bool {
        matches!(self, Self::Listening(_) | Self::ListenerFailed(_))
    }

    pub(super) fn has_failed(self) -> bool {
        matches!(self, Self::Failed(_) | Self::ListenerFailed(_))
    }

    /// Refuses to go on until the application has dealt with the last transaction.
    pub(super) fn check_outcome(self) -> Result<()> {
        match self {
            Self::InDoubt => Err(Error::new(
                ErrorKind::CommitOutcomeUnknown,
                "The last commit was not answered or went into the application's transaction, so it may or may not have \
                 happened. Say which with `resolve_commit`.",
            )),
            Self::Lost => Err(Error::new(
                ErrorKind::TransactionLost,
                "The transaction ended early, and its locks, raw SQL, bulk writes or savepoints went with it. The edits are \
                 still pending: call `restart` and repeat those steps, or `rollback`.",
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_transaction_of_edits_ends_without_a_trace() {
        assert_eq!(Transaction::Open(Recovery::Replay).failed().ended(), Transaction::Idle);
        assert_eq!(Transaction::Open(Recovery::Savepoint).ended(), Transaction::Lost);
        assert_eq!(Transaction::InDoubt.failed().ended(), Transaction::InDoubt);
    }

    #[test]
    fn a_listener_does_not_change_how_a_failure_ends() {
        let listening = Transaction::Open(Recovery::Replay).listening(true);
        assert_eq!(listening.with_recovery(Recovery::None).listening(false), Transaction::Open(Recovery::Replay));
    }

    #[test]
    fn a_transaction_that_ends_under_a_listener_has_no_savepoint_left() {
        let ended = Transaction::Listening(Recovery::Savepoint).ended();
        assert!(ended.is_listening() && ended.has_failed());
        assert_eq!(ended.listening(false), Transaction::Failed(Recovery::None));
    }
}
