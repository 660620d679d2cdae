//! Ends a write on MySQL that runs past `statement_timeout`, with `KILL QUERY` from a second connection.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::join;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, Row};

use crate::driver::Done;
use crate::error::{Error, ErrorKind, Result};

/// MySQL's code for a statement that was interrupted.
const INTERRUPTED: &str = "1317";

pub(super) struct Timeout {
    pub(super) limit: Duration,
    pub(super) options: MySqlConnectOptions,
    pub(super) session: u64,
    /// The server's UUID. Behind a proxy, the second connection may reach another, where the number is someone else's.
    pub(super) server: String,
}

impl Timeout {
    /// Waits for the `KILL` too, so that it cannot hit the next statement.
    pub(super) async fn watch(&self, running: impl Future<Output = Result<Done>>) -> Result<Done> {
        let mut running = pin!(running);
        if let Ok(outcome) = tokio::time::timeout(self.limit, &mut running).await {
            return outcome;
        }
        match join(running, self.kill()).await {
            (Err(error), _) if error.code() != Some(INTERRUPTED) => Err(error),
            // A `SLEEP` that is interrupted returns early, and reports no error.
            (_, Ok(true)) => {
                let message = format!("The statement ran longer than `statement_timeout`, which is {:?}.", self.limit);
                Err(Error::new(ErrorKind::Timeout, message).with_code(INTERRUPTED))
            }
            (outcome, _) => outcome,
        }
    }

    async fn kill(&self) -> sqlx::Result<bool> {
        let mut connection = self.options.connect().await?;
        let is_same =
            connection.fetch_one("SELECT @@server_uuid").await?.try_get_unchecked::<&str, _>(0)? == self.server;
        if is_same {
            connection.execute(AssertSqlSafe(format!("KILL QUERY {}", self.session))).await?;
        }
        let _ = connection.close().await;
        Ok(is_same)
    }
}
