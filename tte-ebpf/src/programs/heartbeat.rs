//! Failing open when the daemon hangs: its tables can no longer be trusted.

use aya_ebpf::EbpfContext;
use aya_log_ebpf::warn;
use tte_ebpf::{Reason, Settings};

use crate::kernel;
use crate::maps::{self, SETTINGS, once};

#[inline(always)]
pub fn check(context: &impl EbpfContext, settings: &Settings) -> Result<(), Reason> {
    let deadline = once(&settings.deadline);
    if kernel::coarse_now() <= deadline {
        return Ok(());
    }
    if once(&settings.logged_deadline) != deadline {
        maps::update(&SETTINGS, 0, |settings| settings.logged_deadline = deadline);
        warn!(context, "the daemon missed its heartbeat, so packets were left to the kernel");
    }
    Err(Reason::Heartbeat)
}
