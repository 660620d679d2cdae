//! The statements of transaction control that all engines share.

use std::fmt;

pub(crate) const COMMIT: &str = "COMMIT";
pub(crate) const ROLL_BACK_AND_CHAIN: &str = "ROLLBACK AND CHAIN";

#[derive(Clone, Copy)]
pub(crate) enum SavepointName {
    /// It stands before the running step.
    Step,
    /// It tests that the application's transaction is still open.
    Joined,
    /// The application's own, with this many others before it.
    Application(usize),
}

impl SavepointName {
    pub(crate) fn create(self) -> String {
        format!("SAVEPOINT {self}")
    }

    pub(crate) fn release(self) -> String {
        format!("RELEASE SAVEPOINT {self}")
    }

    pub(crate) fn roll_back(self) -> String {
        format!("ROLLBACK TO SAVEPOINT {self}")
    }
}

impl fmt::Display for SavepointName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Step => f.write_str("envelope_step"),
            Self::Joined => f.write_str("envelope_joined"),
            Self::Application(depth) => write!(f, "envelope_{depth}"),
        }
    }
}
