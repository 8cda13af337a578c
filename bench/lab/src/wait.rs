//! Waiting for conditions.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

/// How long [`wait_for`] waits: enough for a machine that is busy with other work.
pub const PATIENCE: Duration = Duration::from_secs(30);

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Repeats `attempt` until it succeeds. After [`PATIENCE`], fails with its last error.
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Result<T>) -> Result<T> {
    wait_within(PATIENCE, what, attempt)
}

/// Like [`wait_for`], with a limit of the caller's.
pub fn wait_within<T>(limit: Duration, what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if start.elapsed() > limit => {
                return Err(error.context(format!("waited {limit:?} for {what}")));
            }
            Err(_) => thread::sleep(POLL_INTERVAL),
        }
    }
}
