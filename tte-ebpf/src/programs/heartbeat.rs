//! Failing open when the daemon hangs: its tables can no longer be trusted.

use aya_ebpf::EbpfContext;
use aya_log_ebpf::warn;
use tte_ebpf::{Reason, Settings};

use crate::count::Cpu;
use crate::kernel;
use crate::maps::{self, SETTINGS, once};

/// The time on the daemon's clock, as of the last timer tick.
#[inline(always)]
pub fn now(settings: &Settings) -> u64 {
    kernel::coarse_now().wrapping_add(settings.clock_offset)
}

/// The clock stands still between ticks of the timer, so a CPU reads it once in each.
#[inline(always)]
pub fn is_fresh(cpu: Cpu, settings: &Settings) -> bool {
    let tick = kernel::tick();
    cpu.0.update(|counters| {
        let is_fresh = counters.fresh_tick == tick || now(settings) <= once(&settings.deadline);
        if is_fresh {
            counters.fresh_tick = tick;
        }
        is_fresh
    })
}

/// Checks that the daemon is alive, and logs it if not.
#[inline(always)]
pub fn check(context: &impl EbpfContext, cpu: Cpu, settings: &Settings) -> Result<(), Reason> {
    if is_fresh(cpu, settings) {
        return Ok(());
    }
    let deadline = once(&settings.deadline);
    if once(&settings.logged_deadline) != deadline {
        maps::update(&SETTINGS, 0, |settings| settings.logged_deadline = deadline);
        warn!(context, "the daemon missed its heartbeat, so packets were left to the kernel");
    }
    Err(Reason::Heartbeat)
}
