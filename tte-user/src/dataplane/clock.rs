//! The daemon's monotonic clock, which a time namespace sets apart from the one that the programs read.

use std::time::Duration;

use anyhow::{Context, Result};
use aya::programs::{TestRun, TestRunOptions};
use nix::time::{ClockId, clock_gettime};

use super::programs::{CLOCK_PROGRAM, Programs};
use super::tables::Tables;

/// Readings of the clocks. The quickest counts, since the thread may be interrupted during one.
const TRIES: usize = 5;
/// The shortest frame that the kernel runs a program on.
const FRAME: [u8; 14] = [0; 14];

pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from)
}

/// Tells the programs how far the daemon's clock is ahead of theirs.
pub fn synchronise(programs: &mut Programs, tables: &Tables) -> Result<()> {
    let program = programs.classifier(CLOCK_PROGRAM)?;
    let mut best = (Duration::MAX, 0);
    for _ in 0..TRIES {
        let before = now();
        let options = TestRunOptions { data_in: Some(&FRAME), ..TestRunOptions::new() };
        program.test_run(options).context("cannot read the kernel's clock")?;
        let took = now() - before;
        let middle = (before + took / 2).as_nanos() as u64;
        best = best.min((took, middle.wrapping_sub(tables.settings.get(0).kernel_time)));
    }
    tables.change_settings(|settings| settings.clock_offset = best.1);
    Ok(())
}
