//! How connections are made, kept and watched. `DatabaseBuilder` documents each setting.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) max_connections: u32,
    pub(crate) acquire_timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_lifetime: Duration,
    pub(crate) statement_timeout: Option<Duration>,
    pub(crate) lock_timeout: Option<Duration>,
    pub(crate) tls: Option<Tls>,
    pub(crate) root_certificate: Option<PathBuf>,
    pub(crate) slow_statement: Duration,
    /// Only tests turn this off.
    pub(crate) short_cuts: bool,
}

/// Whether the connections to a server are encrypted. `Required` and `Verified` need the feature `tls-rustls`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Tls {
    /// Never.
    Disabled,
    /// If both sides can, whatever the certificate.
    Preferred,
    /// Always, whatever the certificate.
    Required,
    /// Always, and the certificate has to be trusted and to name the host.
    Verified,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_connections: 10,
            acquire_timeout: Duration::from_secs(30),
            connect_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(10 * 60),
            max_lifetime: Duration::from_secs(30 * 60),
            statement_timeout: None,
            lock_timeout: None,
            tls: None,
            root_certificate: None,
            slow_statement: Duration::from_secs(1),
            short_cuts: true,
        }
    }
}

/// A timeout as the engines take it. Zero would mean none.
pub(super) fn millis(timeout: Duration) -> u32 {
    i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX).unsigned_abs().max(1)
}
