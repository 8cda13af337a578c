//! Backups from BGP's other paths.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::bgp::{Community, PathAttributes, PathUpdate};
use tte_core::config::SourceKind;
use tte_core::units::FlowId;
use tte_engine::sources::{SourceReport, Update};
use tte_engine::{Event, report};

use crate::router::{Router, gateway, prefix};

/// `eth1` with backups from BGP, and further `keys`.
fn edge(keys: &str) -> Router {
    let links = "link = [{ interface = 'eth1' }, { interface = 'eth2' }, { interface = 'eth3' }]";
    let session = "[bgp]\nasn = 1\nrouter-id = '127.0.0.2'\nneighbor = [{ address = '10.0.0.1', families = ['ipv4-unicast'] }]";
    let mut router =
        Router::new(&format!("{links}\n{session}\n[[backup]]\nprotects = 'eth1'\nfrom = 'bgp'\n{keys}"));
    say(&mut router, PathUpdate::Opened { max_paths: 100 });
    announce(&mut router, path(1, &[10]), (0..10).map(prefix));
    router
}

fn say(router: &mut Router, update: PathUpdate) {
    let update = Update::Paths(SocketAddr::from(([10, 0, 0, 1], 179)), vec![update]);
    router
        .handle(Event::Source(SourceKind::Bgp, SourceReport { update, loads: Vec::new(), generation: None }));
}

fn path(ifindex: u32, as_path: &[u32]) -> PathAttributes {
    PathAttributes::new(gateway(ifindex), as_path)
}

/// A path's identifier is the third byte of its next hop.
fn announce(router: &mut Router, path: PathAttributes, prefixes: impl IntoIterator<Item = IpNet>) {
    let IpAddr::V4(next_hop) = path.next_hop else { unreachable!() };
    let routes = prefixes.into_iter().map(|prefix| (prefix, next_hop.octets()[2].into())).collect();
    say(router, PathUpdate::Announced(Arc::new(path), routes));
}

fn interfaces_of(router: &Router, flow: u32) -> Vec<u32> {
    router.backups_of(FlowId(flow)).iter().map(|path| router.tables.paths[path].interface).collect()
}

#[test]
fn the_preferred_path_takes_the_traffic_and_the_next_only_what_does_not_fit() {
    let mut router = edge("");
    announce(&mut router, path(2, &[20, 21]), (0..10).map(prefix));
    announce(&mut router, path(3, &[30]), (0..10).map(prefix));
    router.offer(11, 20);
    assert_eq!(router.diverted_to(), [3].into());
    router.offer(20, 40);
    assert!(router.is_relieved() && router.diverted_to() == [2, 3].into(), "{:?}", router.log);
}

#[test]
fn a_withdrawal_or_the_end_of_the_session_brings_traffic_home_without_a_sample() {
    let mut router = edge("");
    announce(&mut router, path(2, &[20]), (0..10).map(prefix));
    router.offer(14, 10);
    let mut diverted = router.diverted_prefixes();
    let first = diverted.pop_first().unwrap();
    say(&mut router, PathUpdate::Withdrawn(vec![(prefix(first), 2)]));
    assert!(!diverted.is_empty() && router.diverted_prefixes() == diverted);
    say(&mut router, PathUpdate::Closed);
    assert!(router.tables.splits.is_empty() && router.says("there is no session with the BGP daemon"));
}

#[test]
fn the_withdrawals_of_one_update_are_one_event() {
    let mut router = edge("");
    announce(&mut router, path(2, &[20]), (0..11).map(prefix));
    router.offer(14, 10);
    let (diverted, before) = (router.diverted_prefixes().len() as u64, router.log.len());
    say(&mut router, PathUpdate::Withdrawn((0..10).map(|number| (prefix(number), 2)).collect()));
    assert!(diverted > 1);
    assert_eq!(router.log[before..].iter().map(|note| note.moved.0).collect::<Vec<_>>(), [diverted]);
}

#[test]
fn each_path_that_is_no_backup_has_its_reason() {
    let marked =
        |community| PathAttributes { communities: [Community::Standard(community)].into(), ..path(2, &[20]) };
    for (path, reason) in [
        (marked([65535, 0]), "GRACEFUL_SHUTDOWN"),
        (marked([65535, 666]), "BLACKHOLE"),
        (marked([1, 2]), "1:2 is in exclude-communities"),
        (path(2, &[20, 13]), "AS 13 is in exclude-as"),
        (path(3, &[30]), "exclude-neighbors"),
        (path(2, &[]), "a router of this AS"),
        (PathAttributes { is_internal: true, ..path(2, &[20]) }, "a router of this AS"),
        (path(9, &[90]), "on no link of this router"),
    ] {
        let mut router =
            edge("exclude-as = [13]\nexclude-communities = ['1:2']\nexclude-neighbors = ['10.0.3.0/24']");
        announce(&mut router, path.clone(), [prefix(0)]);
        assert_eq!(interfaces_of(&router, 0), [0; 0], "{reason}");
        let paths = report::explain(&router.view(), prefix(0).into(), router.now).flows.remove(0).bgp_paths;
        let shown = paths.iter().find(|it| it.next_hop == path.next_hop).unwrap();
        assert!(shown.backup.is_none() && shown.reason.as_ref().unwrap().contains(reason), "{shown:?}");
    }
}

#[test]
fn a_covering_route_is_followed_only_by_choice_and_never_past_a_black_hole_or_a_loop() {
    let (wider, communities) = ("172.16.0.0/16".parse().unwrap(), [Community::Standard([65535, 666])].into());
    let hole = PathAttributes { communities, ..path(2, &[20]) };
    for (keys, expected) in [("", vec![]), ("covering-routes = true", vec![2])] {
        let mut router = edge(keys);
        announce(&mut router, hole.clone(), [prefix(1)]);
        announce(&mut router, PathAttributes { is_internal: true, ..path(2, &[20, 1]) }, [prefix(2)]);
        announce(&mut router, path(2, &[20]), [wider]);
        assert_eq!([0, 1, 2].map(|flow| interfaces_of(&router, flow)), [expected, vec![], vec![]]);
        say(&mut router, PathUpdate::Withdrawn(vec![(wider, 2)]));
        assert_eq!(interfaces_of(&router, 0), [0; 0]);
    }
}

#[test]
fn the_same_address_in_a_vrf_is_another_neighbour() {
    let mut router = edge("");
    router.change_kernel(|kernel| {
        let tenant = kernel.interfaces.get_mut(&4).unwrap();
        (tenant.master, tenant.addresses) = (Some(9), vec!["10.0.2.1/30".parse().unwrap()]);
    });
    announce(&mut router, path(2, &[20]), [prefix(0)]);
    assert_eq!(interfaces_of(&router, 0), [2]);
}

#[test]
fn a_backup_whose_neighbours_are_all_excluded_says_so() {
    let mut router = edge("exclude-neighbors = ['10.0.2.2']");
    announce(&mut router, path(2, &[20]), [prefix(0)]);
    assert!(router.says("exclude-neighbors names every neighbour"));
}

#[test]
fn a_neighbour_that_sends_too_many_paths_gives_no_backups() {
    let mut router = edge("");
    announce(&mut router, path(2, &[20]), (0..91).map(prefix));
    assert!(interfaces_of(&router, 0).is_empty() && router.says("raise max-paths"));
}

#[test]
fn after_any_updates_a_flow_has_and_uses_only_the_paths_that_stand() {
    let (mut router, rng, mut diverting) = (edge(""), &mut ChaCha8Rng::seed_from_u64(1), 0);
    let mut standing = [[false; 4]; 10];
    for _ in 0..600 {
        let (flow, ifindex, is_announced) = (rng.random_range(0..10), rng.random_range(2..4), rng.random());
        standing[flow as usize][ifindex as usize] = is_announced;
        match is_announced {
            true => announce(&mut router, path(ifindex, &[ifindex]), [prefix(flow)]),
            false => say(&mut router, PathUpdate::Withdrawn(vec![(prefix(flow), ifindex)])),
        }
        for (flow, paths) in (0..).zip(standing) {
            assert_eq!(interfaces_of(&router, flow), Vec::from_iter((2..4).filter(|&it| paths[it as usize])));
            let mut legs = router.tables.splits.get(&FlowId(flow)).into_iter().flat_map(|split| split.legs());
            assert!(legs.all(|(path, _)| router.backups_of(FlowId(flow)).contains(&path)));
        }
        router.offer(13, 1);
        diverting += usize::from(!router.tables.splits.is_empty());
    }
    assert!(diverting > 300, "{diverting}");
}
