//! Keeping signals away from the verifier.

use anyhow::Result;
use nix::sys::signal::{SigSet, SigmaskHow};

/// While it lives, signals go to other threads or wait.
///
/// The verifier of some kernels, 6.1 and 6.12 among them, gives up when its thread has a signal pending. That
/// would fail a good program, or make the loader take a feature that it probes for as missing.
pub struct Deferred(SigSet);

impl Deferred {
    pub fn new() -> Result<Self> {
        Ok(Self(SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?))
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        // It can fail only for a bad argument.
        self.0.thread_set_mask().ok();
    }
}
