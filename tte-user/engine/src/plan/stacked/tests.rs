//! Stacks that the kernel of the lab cannot build.

use tte_core::config::Config;
use tte_core::units::Rate;
use tte_ebpf::Count;

use crate::plan::Plan;
use crate::system::{BondMode, Interface, InterfaceKind, KernelState, Underlay};
use crate::tunnels::FrameLengths;

/// It is called `ifN`, and needs no neighbour.
fn device(index: u32) -> Interface {
    Interface { index, name: format!("if{index}"), up: true, carrier: true, ..Interface::default() }
}

fn port(index: u32) -> Interface {
    Interface { speed: Some(Rate::from_mbps(1000)), ..device(index) }
}

fn over(index: u32, devices: &[u32], overhead: u16) -> Interface {
    let kind = if overhead == 0 { InterfaceKind::Bridge } else { InterfaceKind::Other("gre".into()) };
    Interface {
        kind,
        underlay: Underlay { devices: devices.into(), overhead, ..Underlay::default() },
        ..device(index)
    }
}

/// Links are given with their capacities in Mbit/s, and backups after the links that they protect.
fn plan(devices: &[Interface], links: &[(u32, u32)], backups: &[(u32, u32)]) -> Plan {
    let links =
        links.iter().map(|(link, mbit)| format!("[[link]]\ninterface = 'if{link}'\ncapacity = '{mbit}M'\n"));
    let backups = backups.iter().map(|(link, backup)| {
        format!("[[backup]]\nprotects = 'if{link}'\ninterface = 'if{backup}'\nvia = '192.0.2.1'\n")
    });
    let config = Config::parse(links.chain(backups).collect::<String>().as_bytes(), "tte.toml").unwrap();
    let interfaces = devices.iter().map(|device| (device.index, device.clone())).collect();
    Plan::new(&config, &KernelState { interfaces, ..KernelState::default() })
}

fn capacities(plan: &Plan, ports: &[String]) -> Vec<(u32, u64)> {
    let ports = ports.iter().map(|name| plan.ports[name]);
    ports.map(|port| (port.ifindex.unwrap(), port.capacity.bps() / 1_000_000)).collect()
}

fn shares(plan: &Plan, frame_bytes: f64) -> Vec<f64> {
    plan.paths[0].shares(frame_bytes).map(|share| share.as_f64()).collect()
}

#[test]
fn the_capacity_of_a_tunnel_leaves_that_of_its_port_alone() {
    for (stated, ports) in [(20, vec![(2, 20), (1, 1000)]), (5000, vec![(1, 1000)])] {
        let plan = plan(&[port(1), over(2, &[1], 50)], &[(2, stated)], &[]);
        assert_eq!(capacities(&plan, &plan.links[0].ports), ports);
    }
}

#[test]
fn the_capacity_of_a_bridge_is_that_of_its_only_wire() {
    let guest = Interface { kind: InterfaceKind::Tun, ..port(2) };
    let plan = plan(&[port(1), guest, over(3, &[1, 2], 0)], &[(3, 20)], &[]);
    assert_eq!(capacities(&plan, &plan.links[0].ports), [(1, 20)]);
}

#[test]
fn a_stack_loads_each_limited_device_with_the_headers_added_so_far() {
    let vlan = Interface { parent: Some(3), ..device(4) };
    let devices = [port(1), port(2), over(3, &[2], 0), vlan, over(5, &[4], 60), over(6, &[5], 40)];
    let plan = plan(&devices, &[(1, 100), (2, 500), (5, 50)], &[(1, 6)]);
    assert_eq!(capacities(&plan, &plan.paths[0].ports), [(5, 50), (2, 500)]);
    let mut frames = FrameLengths::default();
    assert!(frames.measure(&plan, |_| Count { bytes: 10_000, packets: 100 }));
    assert_eq!(shares(&plan, frames.of("if1")), [1.4, 2.0]);
    assert!(!frames.measure(&plan, |_| Count { bytes: 10_100, packets: 100 }));
    assert!(!frames.measure(&plan, |_| Count::default()));
}

#[test]
fn a_bond_spreads_its_traffic_over_members_that_are_links() {
    let kind = InterfaceKind::Bond { mode: BondMode::Lacp, live_members: vec![2, 3] };
    let member = |index| Interface { master: Some(4), ..port(index) };
    let devices = [port(1), member(2), member(3), Interface { kind, ..device(4) }];
    let plan = plan(&devices, &[(1, 100), (2, 30)], &[(1, 4)]);
    assert_eq!(capacities(&plan, &plan.paths[0].ports), [(4, 2000), (2, 30), (3, 1000)]);
    assert_eq!(shares(&plan, 500.0), [1.0, 0.5, 0.5]);
}

#[test]
fn of_two_tunnels_that_would_feed_each_other_the_later_is_not_used() {
    let devices = [port(1), port(2), over(3, &[1], 50), over(4, &[2], 50)];
    let plan = plan(&devices, &[(1, 100), (2, 100)], &[(1, 4), (2, 3), (1, 3)]);
    assert_eq!(plan.paths.iter().map(|it| it.unusable.is_some()).collect::<Vec<_>>(), [false, true, true]);
}

#[test]
fn tunnels_that_are_routed_over_each_other_have_a_port_all_the_same() {
    let plan = plan(&[port(1), over(2, &[3], 50), over(3, &[2], 50)], &[(1, 100), (2, 10)], &[(1, 2)]);
    assert_eq!(capacities(&plan, &plan.paths[0].ports), [(2, 10), (3, 0)]);
}
