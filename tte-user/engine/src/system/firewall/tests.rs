//! Comparisons on rule sets that are built by hand. Those that the kernel holds are in `tests/kernel/firewall`.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::bdd::{Bdd, Diagrams, Variable};
use super::ruleset::{
    Base, Chain, Field, Place, Property, Rule, RuleNumber, Step, Table, Test, Value, Verdict,
};
use super::{Firewall, Hook};
use crate::system::{Cause, Distinction, Family, Interface, KernelState, PerFamily};

/// The first chain is at the forward hook, and each is named for its position.
fn compare(chains: Vec<Vec<Vec<Step>>>) -> Vec<Distinction> {
    let chain = |(position, rules): (usize, Vec<Vec<Step>>)| {
        let base =
            (position == 0).then_some(Base { hook: Hook::Forward, priority: 0, nat: false, drops: false });
        let rules =
            (1..).zip(rules).map(|(number, steps)| Rule::new(RuleNumber::Position(number), steps).into());
        (position.to_string(), Arc::new(Chain { base, rules: rules.collect() }))
    };
    let chains = chains.into_iter().enumerate().map(chain).collect();
    let table = Table {
        title: "t".into(),
        families: PerFamily { ipv4: true, ipv6: false },
        chains,
        sets: BTreeMap::new(),
    };
    let interface = |index| (index, Interface { index, name: format!("e{index}"), ..Interface::default() });
    let kernel = KernelState {
        interfaces: [1, 2].map(interface).into(),
        firewall: Firewall::new(vec![table.into()]),
        ..KernelState::default()
    };
    super::distinctions(&kernel, 1, 2, Ipv4Addr::LOCALHOST.into(), Family::Ipv4)
}

fn on_backup() -> Step {
    Step::Test(Test::equal(Value::Read(Field::Output(Property::Index).place(4)), &2_u32.to_ne_bytes()))
}

fn within(place: Place, low: &[u8], high: &[u8]) -> Step {
    Step::Test(Test::Within { value: Value::Read(place), low: low.into(), high: high.into() })
}

fn jump(chain: usize) -> Step {
    Step::Verdict(Verdict::Jump(chain.to_string()))
}

#[test]
fn a_range_holds_exactly_its_numbers() {
    let (mut sets, mut random) = (Diagrams::new(usize::MAX), StdRng::seed_from_u64(1));
    let bits: Vec<_> = (0..8).map(|bit| sets.variable(Variable { group: 0, bit, slot: 0 })).collect();
    for _ in 0..200 {
        let (low, high): (u8, u8) = random.random();
        let range = sets.within(&bits, &[low], &[high]);
        for number in 0..=u8::MAX {
            let holds = sets.given(range, |variable| Some(number & 0x80 >> variable.bit != 0));
            assert_eq!(holds, Bdd::constant((low..=high).contains(&number)), "{number} in {low}..={high}");
        }
    }
}

#[test]
fn merged_selectors_still_select_all_that_the_backup_drops() {
    let mut random = StdRng::seed_from_u64(2);
    for count in [1, 3, 9, 20, 60] {
        let mut draw = || {
            let prefix =
                Ipv4Net::new_assert(random.random::<u32>().into(), random.random_range(4..=32)).trunc();
            let first = random.random_range(0..60_000_u16);
            (prefix, [first, first + random.random_range(0..5000)])
        };
        let dropped: Vec<_> = (0..count).map(|_| draw()).collect();
        let rule = |(prefix, [first, last]): &(Ipv4Net, [u16; 2])| {
            vec![
                on_backup(),
                within(
                    Place::destination(Family::Ipv4),
                    &prefix.network().octets(),
                    &prefix.broadcast().octets(),
                ),
                within(Place::PROTOCOL, &[17], &[17]),
                within(Place::DESTINATION_PORT, &first.to_be_bytes(), &last.to_be_bytes()),
                Step::Verdict(Verdict::Drop),
            ]
        };
        let found = compare(vec![dropped.iter().map(rule).collect()]);
        assert!(found.len() <= 8 && found.iter().all(|it| it.selector.protocol == Some(17)), "{found:#?}");
        for (prefix, ports) in dropped {
            for (address, port) in [prefix.network(), prefix.broadcast()].into_iter().zip(ports) {
                let selects = |it: &Distinction| {
                    it.selector
                        .destination
                        .is_none_or(|own: IpNet| own.contains(&std::net::IpAddr::from(address)))
                        && it.selector.destination_ports.as_ref().is_none_or(|own| own.contains(&port))
                };
                assert!(found.iter().any(selects), "{address} port {port}: {found:#?}");
            }
        }
    }
}

#[test]
fn jumps_that_loop_or_multiply_end_at_the_bound() {
    let drop = vec![on_backup(), within(Place::PROTOCOL, &[17], &[17]), Step::Verdict(Verdict::Drop)];
    let looping = vec![vec![vec![jump(1)]], vec![drop.clone(), vec![jump(1)]]];
    let doubling = (1..50).map(|next| vec![vec![jump(next)]; 2]).chain([vec![drop]]).collect();
    for chains in [looping, doubling] {
        let found = compare(chains);
        assert_eq!(found[0].cause, Cause::TooIntricate { has_nat: false });
        assert!(found[0].selector.selects_all());
    }
}
