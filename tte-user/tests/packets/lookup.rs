//! The eBPF lookup against a plain longest-prefix match.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use tte::kernel::{Kept, Route};
use tte_core::units::FlowId;
use tte_ebpf::Backlog;

use crate::frames::Udp;
use crate::rig::{Hook, Rig};

/// Few different bytes, so that prefixes nest and collide at every level.
fn address(random: &mut StdRng, ipv4: bool) -> IpAddr {
    let mut bytes = [0; 16];
    for byte in &mut bytes[..random.random_range(1..=16)] {
        *byte = *[0, 0, 0, 1, 128, 255].choose(random).unwrap();
    }
    bytes[0] = *[32, 33, 160].choose(random).unwrap();
    if ipv4 {
        Ipv4Addr::new(bytes[0], bytes[1], bytes[2], bytes[3]).into()
    } else {
        Ipv6Addr::from(bytes).into()
    }
}

fn prefix(random: &mut StdRng) -> IpNet {
    let ipv4 = random.random();
    IpNet::new(address(random, ipv4), random.random_range(0..=if ipv4 { 32 } else { 128 })).unwrap().trunc()
}

#[test]
fn lookup_agrees_with_a_plain_longest_match_under_inserts_and_deletes() {
    for seed in 0..4 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut rig = Rig::empty(Hook::Tc);
        // While a flow is active, each packet is looked up at once. Otherwise the program looks up whole batches,
        // and the daemon the rest.
        if seed % 2 == 0 {
            let label = rig.route_by_primary("100");
            rig.divert(label);
        }
        rig.repeat = Backlog::LEN as u32 + 5;
        // `None` is a route that the kernel keeps.
        let mut plain: BTreeMap<IpNet, Option<FlowId>> = BTreeMap::new();
        for step in 0..600 {
            let delete = random.random_bool(if step < 400 { 0.25 } else { 0.8 });
            let existing =
                plain.keys().copied().choose(&mut random).filter(|_| delete || random.random_bool(0.2));
            let changed = existing.unwrap_or_else(|| prefix(&mut random));
            let text = changed.to_string();
            if delete {
                rig.route(&text, None);
                plain.remove(&changed);
            } else if random.random_bool(0.25) {
                rig.route(&text, Some(Route::Kept(Kept::Blackhole)));
                plain.insert(changed, None);
            } else {
                plain.insert(changed, Some(rig.route_by_primary(&text)));
            }
            if step % 7 == 0 {
                rig.dataplane.recycle();
            }
            let nearby = [true, false, true, false].map(|ipv4| address(&mut random, ipv4));
            for probe in
                [changed.network(), changed.broadcast()].into_iter().chain(nearby).filter(is_ordinary)
            {
                let longest = plain
                    .iter()
                    .filter(|(net, _)| net.contains(&probe))
                    .max_by_key(|(net, _)| net.prefix_len());
                rig.run(&Udp::to(Hook::Tc, &probe.to_string()).frame());
                let found =
                    Vec::from_iter(rig.read().flows.iter().map(|flow| (flow.flow, flow.offered.packets)));
                let expected = longest.and_then(|(_, &flow)| Some((flow?, rig.repeat.into())));
                assert_eq!(found, Vec::from_iter(expected), "seed {seed}, step {step}: {probe}");
            }
        }
        assert_eq!(rig.dataplane.occupancy().routes, plain.len() + usize::from(seed % 2 == 0));
    }
}

fn is_ordinary(address: &IpAddr) -> bool {
    let first = match address {
        IpAddr::V4(address) => address.octets()[0],
        IpAddr::V6(address) => address.octets()[0],
    };
    !matches!(first, 0 | 127 | 224..)
}
