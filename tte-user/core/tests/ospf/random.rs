//! Seeded networks with areas and externals.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::backups::Gap;
use tte_core::control::*;
use tte_core::flow::FlowKey;
use tte_core::ospf::Preference;
use tte_core::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate, Time};

use crate::model::*;
use crate::oracle;
use crate::simulation::Simulation;
use crate::under_test::{Port, Tte, capacity};

const NETWORKS: u64 = 120;

fn add_area(network: &mut Network, members: &[usize], rng: &mut ChaCha8Rng) {
    let area = network.areas.len() - 1;
    for link in 0..members.len() + rng.random_range(0..members.len()) {
        let kind = *[LinkKind::Numbered, LinkKind::Numbered, LinkKind::Unnumbered, LinkKind::Broadcast]
            .choose(rng)
            .unwrap();
        let mut routers: BTreeSet<_> = match link < members.len() {
            true => [members[link], members[(link + 1) % members.len()]].into(),
            false => members.choose_multiple(rng, 2).copied().collect(),
        };
        routers.extend(members.choose(rng).filter(|_| kind == LinkKind::Broadcast));
        let cost = rng.random_range(1..8);
        let end = |router| match rng.random_range(0..40) {
            0 => (router, COSTED_OUT),
            1..8 => (router, rng.random_range(1..12)),
            _ => (router, cost),
        };
        network.links.push(Link { area, kind, ends: routers.into_iter().map(end).collect() });
    }
}

fn add_external(network: &mut Network, prefix: IpNet, is_type_2: bool, rng: &mut ChaCha8Rng) {
    let router = rng.random_range(0..network.routers);
    let area = *network.areas_of(router).first().unwrap();
    // No router of a stub area has the route that a forwarding address there would need (RFC 3101 section 2.5).
    let is_carried = |other: usize| other == area || network.areas[other] == AreaKind::Normal;
    let is_own = |it: &Stub| {
        it.router == router
            && is_carried(it.area)
            && !self::prefix(0).supernet().unwrap().contains(&it.prefix)
    };
    let own: Vec<_> = network.all_stubs().into_iter().filter(is_own).collect();
    let nssa = (network.areas[area] == AreaKind::Nssa).then_some(area);
    let forward_to = own.choose(rng).filter(|_| nssa.is_some() || rng.random_bool(0.3)).map(|it| it.prefix);
    if network.areas[area] != AreaKind::Stub
        && !network.externals.iter().any(|it| (it.router, it.prefix) == (router, prefix))
    {
        let (is_type_2, metric) =
            (is_type_2 ^ rng.random_bool(0.1), rng.random_range(0..if is_type_2 { 2 } else { 9 }));
        network.externals.push(External { router, prefix, is_type_2, metric, forward_to, nssa });
    }
}

fn network(seed: u64) -> Network {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let preference = *[Preference::NonBackbone, Preference::Cost, Preference::IntraArea].choose(rng).unwrap();
    let backbone: Vec<_> = (0..rng.random_range(3..7)).collect();
    let (links, stubs, externals) = Default::default();
    let mut network = Network {
        routers: backbone.len(),
        areas: vec![AreaKind::Normal],
        links,
        stubs,
        externals,
        preference,
    };
    add_area(&mut network, &backbone, rng);
    for _ in 0..rng.random_range(1..4) {
        network
            .areas
            .push(*[AreaKind::Normal, AreaKind::Normal, AreaKind::Stub, AreaKind::Nssa].choose(rng).unwrap());
        let (borders, inner) = (rng.random_range(1..4), rng.random_range(2..5));
        let members: Vec<_> = backbone
            .choose_multiple(rng, borders)
            .copied()
            .chain(network.routers..network.routers + inner)
            .collect();
        network.routers += inner;
        add_area(&mut network, &members, rng);
    }
    network.add_loopbacks();
    for number in 0..8 {
        let is_type_2 = rng.random();
        for _ in 0..rng.random_range(1..4) {
            let router = rng.random_range(0..network.routers);
            let area = *Vec::from_iter(network.areas_of(router)).choose(rng).unwrap();
            match number {
                0..2 => network.stubs.push(Stub {
                    router,
                    area,
                    prefix: prefix(number),
                    metric: rng.random_range(0..9),
                }),
                _ => add_external(&mut network, prefix(number), is_type_2, rng),
            }
        }
    }
    network
}

fn networks() -> impl Iterator<Item = (u64, Simulation, Vec<Tte>)> {
    (0..NETWORKS).map(|seed| {
        let it = Simulation::new(network(seed));
        let all = (0..it.network.routers).map(|router| Tte::on(&it, router)).collect();
        (seed, it, all)
    })
}

/// Each router's routes, by their next hops.
fn primaries(it: &Simulation, router: usize) -> impl Iterator<Item = (IpNet, Hop)> {
    it.tables[router].iter().flat_map(|(&prefix, route)| route.hops.iter().map(move |&hop| (prefix, hop)))
}

#[test]
fn the_backups_are_those_of_the_oracle() {
    let mut counts = BTreeMap::<Result<(u64, bool), Gap>, usize>::new();
    for (seed, it, all) in networks() {
        for (router, tte) in all.iter().enumerate() {
            for (prefix, primary) in primaries(&it, router) {
                let (found, expected) =
                    (tte.backups(prefix, primary), oracle::backups(&it, router, prefix, primary));
                // A router that advertises a prefix itself, or the network of its forwarding address, gives it no backup.
                let advertises =
                    |network| it.stubs.iter().any(|it| (it.router, Some(it.prefix)) == (router, network));
                let is_origin = it
                    .externals
                    .iter()
                    .any(|it| it.prefix == prefix && (it.router == router || advertises(it.forward_to)));
                let found = match found {
                    Err(Gap::Disagrees | Gap::ForwardingAddress) if is_origin => continue,
                    Err(
                        Gap::SinglePath
                        | Gap::OtherArea
                        | Gap::NoSegments
                        | Gap::NotDownstream
                        | Gap::CostedOut,
                    ) => Ok([].into()),
                    found => found.map(BTreeSet::from_iter),
                };
                assert_eq!(found, expected, "seed {seed}: router {router}, {prefix} by {primary:?}");
                *counts
                    .entry(found.map(|all| (it.tables[router][&prefix].class[0], all.is_empty())))
                    .or_default() += 1;
            }
        }
    }
    println!("{counts:?}");
    assert!(
        counts.len() >= 7 && counts.values().filter(|&&count| count > 100).count() == 7,
        "not every case was tried: {counts:?}"
    );
}

/// Whether a packet for `prefix` can come back to a router, if each may send it to any of `choices`.
fn loops(it: &Simulation, prefix: IpNet, choices: impl Fn(usize, IpNet, Hop) -> Vec<Hop>) -> bool {
    let next = |router| {
        let (listed, route) = it.lookup(router, prefix)?;
        Some(
            route
                .hops
                .iter()
                .flat_map(|&hop| [vec![hop], choices(router, listed, hop)].concat())
                .collect::<Vec<_>>(),
        )
    };
    let next: Vec<_> = (0..it.network.routers).map(|router| next(router).unwrap_or_default()).collect();
    let mut left: BTreeSet<_> = (0..it.network.routers).collect();
    while let Some(&done) = left.iter().find(|&&router| next[router].iter().all(|hop| !left.contains(&hop.1)))
    {
        left.remove(&done);
    }
    !left.is_empty()
}

#[test]
fn no_packet_loops_when_every_router_diverts() {
    let mut would_loop = 0;
    for (seed, it, all) in networks() {
        let prefixes: BTreeSet<_> = it.tables.iter().flat_map(BTreeMap::keys).collect();
        // OSPF has loops of its own, where border routers disagree on what to prefer.
        for &prefix in prefixes.into_iter().filter(|&&prefix| !loops(&it, prefix, |_, _, _| Vec::new())) {
            let backups = |router: usize, listed, hop| all[router].backups(listed, hop).unwrap_or_default();
            assert!(!loops(&it, prefix, backups), "seed {seed}: {prefix}");
            would_loop += usize::from(loops(&it, prefix, |router, _, _| it.network.hops(router)));
        }
    }
    assert!(would_loop > 0);
}

/// Adds to `loads` what `rate` puts on each port, from `router` to `prefix`.
fn forward(it: &Simulation, router: usize, prefix: IpNet, rate: f64, loads: &mut BTreeMap<Port, f64>) {
    let Some((_, route)) = it.lookup(router, prefix) else { return };
    for &(link, next) in &route.hops {
        *loads.entry((router, link)).or_default() += rate / route.hops.len() as f64;
        forward(it, next, prefix, rate / route.hops.len() as f64, loads);
    }
}

/// Overloads a link of `router` with all that it routes there, and returns what that adds to each known port of another
/// router, once the controller has settled.
fn relieve(it: &Simulation, tte: &Tte, router: usize, link: usize) -> BTreeMap<Port, f64> {
    const OFFERED: f64 = 300e6;
    let (ports, mut controller) = (tte.ports(), Controller::new(0));
    let port_of = |link| PortId::from_index(ports.iter().position(|&it| it == (router, link)).unwrap());
    let is_sound = |prefix| !loops(it, prefix, |_, _, _| Vec::new());
    let flows = primaries(it, router).filter(|&(prefix, hop)| hop.0 == link && is_sound(prefix));
    let flows: Vec<_> =
        flows.filter_map(|(prefix, hop)| Some((prefix, hop, tte.set(prefix, hop).ok()?))).collect();
    let mut inputs = Vec::new();
    for (id, &port) in (0..).map(PortId).zip(&ports) {
        let local = port.0 == router;
        inputs.push(Input::Port {
            id,
            capacity: if local { Rate::from_mbps(200) } else { capacity(port) },
            local,
        });
    }
    inputs.push(Input::Link { id: LinkId(0), port: port_of(link), settings: Settings::default() });
    for id in (0..tte.table.paths.len()).map(PathId::from_index) {
        inputs.push(Input::Path {
            id,
            path: Path { link: None, ports: vec![port_of(tte.hop(id).0).into()], usable: true },
        });
    }
    for (at, &(prefix, _, set)) in (0..).zip(&flows) {
        inputs.push(Input::BackupSet { id: BackupSetId(at), set: set.clone() });
        inputs.push(Input::Flow {
            id: FlowId(at),
            key: FlowKey::Prefix(prefix),
            link: LinkId(0),
            backups: Some(BackupSetId(at)),
        });
    }
    inputs.iter().for_each(|input| _ = controller.apply(input).unwrap());
    let (each, mut added) = (OFFERED / flows.len() as f64, BTreeMap::new());
    for step in 1..=40 {
        let mut sample = Sample { now: Time::ZERO + Duration::from_millis(250) * step, ..Sample::default() };
        let (mut carried, mut own) = (BTreeMap::<PathId, f64>::new(), BTreeMap::from([(link, OFFERED)]));
        added.clear();
        for (flow, &(prefix, primary, _)) in (0..).map(FlowId).zip(&flows) {
            let split = controller.split(flow);
            for (path, rate) in
                split.legs().map(|(path, buckets)| (path, each * buckets as f64 / BUCKETS as f64))
            {
                *carried.entry(path).or_default() += rate;
                *own.entry(tte.hop(path).0).or_default() += rate;
                *own.entry(link).or_default() -= rate;
                forward(it, tte.hop(path).1, prefix, rate, &mut added);
                forward(it, primary.1, prefix, -rate, &mut added);
            }
            let (offered, diverted) =
                (Rate::from_f64(each), Rate::from_f64(each * split.diverted_share().as_f64()));
            sample.flows.push(FlowSample { flow, offered, diverted });
        }
        let (offered, diverted) = (Rate::from_f64(OFFERED), Rate::from_f64(carried.values().sum()));
        sample.links.push(LinkSample { link: LinkId(0), offered, diverted });
        sample.paths.extend(
            carried.into_iter().map(|(path, rate)| PathSample { path, carried: Rate::from_f64(rate) }),
        );
        sample.ports.extend(
            own.into_iter()
                .map(|(link, rate)| PortSample { port: port_of(link), load: Rate::from_f64(rate) }),
        );
        let _ = controller.sample(&sample);
    }
    added.retain(|port, _| port.0 != router && ports.contains(port));
    added
}

#[test]
fn no_known_port_is_overfilled_by_diverted_traffic() {
    let mut nearly_full = 0;
    for (seed, it, all) in networks() {
        let router = seed as usize % it.network.routers;
        for link in BTreeSet::from_iter(it.network.hops(router).into_iter().map(|hop| hop.0)) {
            for (port, added) in relieve(&it, &all[router], router, link) {
                let share = added / capacity(port).as_f64();
                assert!(
                    share <= 1.001,
                    "seed {seed}: router {router} relieves link {link}, and fills {port:?} to {share}"
                );
                nearly_full += usize::from(share > 0.6);
            }
        }
    }
    assert!(nearly_full > 50, "only {nearly_full} ports set a limit");
}
