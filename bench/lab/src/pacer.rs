//! Even pacing on a busy machine.

#![allow(unsafe_code, reason = "nix has no setpriority")]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::Rate;

const TICK: Duration = Duration::from_millis(2);

/// The longest stall that is made up for. A longer burst would look like an overload.
const CATCH_UP: Duration = Duration::from_millis(25);

/// The rate and the off switch that a generator's threads share with its owner.
#[derive(Debug)]
pub(crate) struct Throttle {
    bits_per_second: AtomicU64,
    stopped: AtomicBool,
}

impl Throttle {
    pub fn new(rate: Rate) -> Self {
        Self { bits_per_second: AtomicU64::new(rate.0 as u64), stopped: AtomicBool::new(false) }
    }

    pub fn set_rate(&self, rate: Rate) {
        self.bits_per_second.store(rate.0 as u64, Ordering::Relaxed);
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    /// Calls `send`, which stands for `bytes` on the wire, at the current rate until stopped.
    pub fn pace(&self, bytes: usize, mut send: impl FnMut()) {
        prioritise_this_thread();
        let (mut credit, mut last) = (0.0, Instant::now());
        while !self.is_stopped() {
            thread::sleep(TICK);
            let now = Instant::now();
            let rate = Rate(self.bits_per_second.load(Ordering::Relaxed) as f64);
            credit += rate.bytes_in(CATCH_UP.min(now - last));
            last = now;
            while credit >= bytes as f64 && !self.is_stopped() {
                credit -= bytes as f64;
                send();
            }
        }
    }
}

/// Lets the calling thread, and what it starts, run ahead of compilers and other tests.
pub fn prioritise_this_thread() {
    const NICENESS: i32 = -15;
    // SAFETY: the call takes no pointer. If it is refused, the thread only keeps its priority.
    unsafe { nix::libc::setpriority(nix::libc::PRIO_PROCESS, 0, NICENESS) };
}
