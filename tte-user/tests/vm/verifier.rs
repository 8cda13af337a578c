//! An older verifier follows more paths through the same program.

use anyhow::{Context, Result};
use aya::programs::loaded_programs;
use tte::dataplane::{Dataplane, EGRESS_PROGRAM, INGRESS_PROGRAM, XDP_PROGRAM};

use crate::harness::figure;

/// Half of the kernel's limit, which leaves a margin for other builds of it and for other compilers.
const BUDGET: u32 = 500_000;

#[test]
fn programs_are_accepted_with_room_to_spare() -> Result<()> {
    let mut dataplane = Dataplane::new(0, u32::MAX)?;
    dataplane.load()?;
    for name in [XDP_PROGRAM, EGRESS_PROGRAM, INGRESS_PROGRAM] {
        let program = loaded_programs().flatten().find(|info| info.name_as_str() == Some(name));
        let steps =
            program.and_then(|info| info.verified_instruction_count()).context("there is no count")?;
        figure(format!("the verifier took {steps} steps through {name}"));
        assert!(steps < BUDGET);
    }
    Ok(())
}
