//! Two rounds of `cargo xtask bench soak`.

use std::time::Duration;

use anyhow::Result;
use tte_lab::Soak;

use crate::harness::{BINARY, figure, turn};

#[test]
fn no_disturbance_leaves_a_loop_a_black_hole_or_a_larger_daemon() -> Result<()> {
    let _turn = turn(false);
    let soak = Soak::run(BINARY.as_ref(), 1, Duration::ZERO)?;
    figure(format!("{soak:?}"));
    let [first, last] = soak.footprints[..] else { panic!("{soak:?}") };
    // The allocator's pools are still filling, so only a gross leak shows this early.
    assert!(last.own_bytes < first.own_bytes * 3 / 2 && last.kernel_bytes <= first.kernel_bytes, "{soak:?}");
    Ok(())
}
