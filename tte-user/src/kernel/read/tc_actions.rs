//! What a tc filter can do to a packet, going by its options.

use crate::kernel::netlink::{Attributes, u32_at};

/// For each kind of filter, the options that hold its actions and its policer.
const FILTERS: [(&str, u16, Option<u16>); 9] = [
    ("basic", 3, Some(4)),
    ("bpf", 1, Some(2)),
    ("cgroup", 1, Some(2)),
    ("flow", 9, Some(10)),
    ("flower", 3, None),
    ("fw", 4, Some(2)),
    ("matchall", 2, None),
    ("route", 6, Some(5)),
    ("u32", 7, Some(6)),
];
const TCA_BPF_FLAGS: u16 = 8;
const DIRECT_ACTION: u32 = 1;

/// The actions that count a packet, copy it or prepare the choice of its class, each with the option that holds its verdict.
const ASSISTING: [(&str, u16); 6] =
    [("connmark", 1), ("ctinfo", 3), ("gact", 2), ("mirred", 2), ("sample", 2), ("skbedit", 2)];
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_GACT_PROB: u16 = 3;
/// Offsets in `tc_gen`, `struct tc_gact_p` and `struct tc_mirred`.
const VERDICT_AT: usize = 8;
const RANDOM_VERDICT_AT: usize = 4;
const MIRRED_MODE_AT: usize = 20;
/// `TCA_EGRESS_MIRROR` and `TCA_INGRESS_MIRROR`.
const MIRRORS: [u32; 2] = [2, 4];
/// `TC_ACT_SHOT` and `TC_ACT_STOLEN` to `TC_ACT_TRAP`, without `TC_ACT_REPEAT`.
const FINAL_VERDICTS: [u32; 5] = [2, 4, 5, 7, 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// It only chooses a class.
    Classifies,
    /// It has actions, which leave the packet on its way.
    Assists,
    /// It may drop, police, redirect or rewrite the packet.
    Enforces,
}

/// What is not known counts as enforcing.
pub fn effect(kind: &str, options: &Attributes<'_>) -> Effect {
    let Some(&(_, actions, policer)) = FILTERS.iter().find(|(name, ..)| *name == kind) else {
        return Effect::Enforces;
    };
    let is_direct = kind == "bpf" && options.u32(TCA_BPF_FLAGS).is_some_and(|it| it & DIRECT_ACTION != 0);
    if is_direct || policer.is_some_and(|policer| options.get(policer).is_some()) {
        return Effect::Enforces;
    }
    let of_action = |action| if assists(&action) == Some(true) { Effect::Assists } else { Effect::Enforces };
    options.list(actions).map(of_action).max().unwrap_or(Effect::Classifies)
}

fn assists(action: &Attributes<'_>) -> Option<bool> {
    let (kind, options) = (action.text(TCA_ACT_KIND)?, action.nested(TCA_ACT_OPTIONS));
    let parameters = options.get(ASSISTING.iter().find(|(name, _)| *name == kind)?.1)?;
    let goes_on = |bytes, at| Some(!FINAL_VERDICTS.contains(&u32_at(bytes, at)?));
    let keeps_it = match (kind.as_str(), options.get(TCA_GACT_PROB)) {
        ("mirred", _) => MIRRORS.contains(&u32_at(parameters, MIRRED_MODE_AT)?),
        ("gact", Some(random)) => goes_on(random, RANDOM_VERDICT_AT)?,
        _ => true,
    };
    Some(keeps_it && goes_on(parameters, VERDICT_AT)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASS: u32 = 0;
    const DROP: u32 = 2;
    const PIPE: u32 = 3;
    const GOTO_CHAIN: u32 = 2 << 28 | 4;

    fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
        let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }

    fn action(kind: &str, option: u16, verdict: u32, more: &[u8]) -> Vec<u8> {
        let options = [&attribute(option, bytemuck::bytes_of(&[1, 0, verdict, 1, 1])), more].concat();
        [attribute(TCA_ACT_KIND, kind.as_bytes()), attribute(TCA_ACT_OPTIONS, &options)].concat()
    }

    fn of_flower(actions: &[Vec<u8>]) -> Effect {
        let list: Vec<u8> = (1..).zip(actions).flat_map(|(order, it)| attribute(order, it)).collect();
        effect("flower", &Attributes(&attribute(3, &list)))
    }

    #[test]
    fn a_filter_enforces_if_any_of_its_actions_may_stop_or_rewrite_a_packet() {
        let helpers = [action("ctinfo", 3, PIPE, &[]), action("skbedit", 2, PASS, &[])];
        assert_eq!(of_flower(&[]), Effect::Classifies);
        assert_eq!(of_flower(&helpers), Effect::Assists);
        assert_eq!(of_flower(&[action("gact", 2, GOTO_CHAIN, &[])]), Effect::Assists);
        let at_random = attribute(TCA_GACT_PROB, bytemuck::bytes_of(&[1, DROP]));
        for last in [
            action("gact", 2, DROP, &[]),
            action("gact", 2, PASS, &at_random),
            action("skbedit", 2, DROP, &[]),
            action("police", 1, PASS, &[]),
            action("pedit", 2, PIPE, &[]),
        ] {
            assert_eq!(of_flower(&[helpers[0].clone(), last]), Effect::Enforces);
        }
    }

    #[test]
    fn a_program_enforces_only_if_its_result_is_the_verdict() {
        let flags = |flags: u32| attribute(TCA_BPF_FLAGS, &flags.to_ne_bytes());
        assert_eq!(effect("bpf", &Attributes(&flags(0))), Effect::Classifies);
        assert_eq!(effect("bpf", &Attributes(&flags(DIRECT_ACTION))), Effect::Enforces);
    }

    #[test]
    fn a_policer_of_the_old_syntax_and_an_unknown_filter_enforce() {
        assert_eq!(effect("u32", &Attributes(&attribute(6, &[]))), Effect::Enforces);
        assert_eq!(effect("rsvp", &Attributes(&[])), Effect::Enforces);
    }
}
