//! An older verifier follows more paths through the same program.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::programs::loaded_programs;
use tte::dataplane::Dataplane;
use tte_core::config::ConfiguredRule;
use tte_engine::rules::{RuleEntry, RuleId, Timetable};

use crate::harness::figure;

/// Half of the kernel's limit, which leaves a margin for other builds of it and for other compilers.
const BUDGET: u32 = 500_000;

#[test]
fn programs_are_accepted_with_room_to_spare() -> Result<()> {
    let mut dataplane = Dataplane::new(0, u32::MAX)?;
    dataplane.load()?;
    dataplane.watch_losses()?;
    // The programs for rules are verified only once there is a rule.
    let rules = ConfiguredRule::parse_all(b"[[rule]]\nprotocol = 'udp'\ndiscard = true", "rules.toml")?;
    let rule = &rules[0].timeless;
    let entry = RuleEntry { id: RuleId(0), filter: &rule.filter, actions: &rule.actions, path: None };
    dataplane.set_rules(&[entry], &[], &[], &Timetable::default())?;

    let steps: BTreeMap<String, u32> = loaded_programs()
        .flatten()
        .filter_map(|info| Some((info.name_as_str()?.to_owned(), info.verified_instruction_count()?)))
        .filter(|(name, _)| name.starts_with("tte_"))
        .collect();
    figure(format!("the verifier's steps: {steps:?}"));
    assert_eq!(steps.len(), 9);
    assert!(steps.values().all(|&steps| steps < BUDGET), "{steps:?}");
    Ok(())
}
