//! What an operator does with a running router: setting up, watching, asking why, and maintenance.

mod billing;
mod explain;
mod init;
mod lasting_orders;
mod logs;
mod metrics;
mod names;
mod orders;
mod second_daemon;
mod top;

use anyhow::{Result, ensure};
use tte_lab::wait_for;

/// Waits until the text that `read` gives has all of `parts`.
fn until_text(parts: &[&str], mut read: impl FnMut() -> Result<String>) -> Result<String> {
    wait_for(&format!("{parts:?}"), || {
        let text = read()?;
        ensure!(parts.iter().all(|part| text.contains(part)), "there is only:\n{text}");
        Ok(text)
    })
}
