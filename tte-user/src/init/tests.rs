use tte_core::config::{BackupSource, Config};

use super::*;
use crate::kernel::NextHop;

fn kernel(names: &[&str]) -> KernelState {
    let interface = |(index, name): (u32, &&str)| {
        let addresses = vec![format!("10.{index}.0.1/24").parse().unwrap()];
        (index, Interface { index, name: (*name).into(), up: true, addresses, ..Interface::default() })
    };
    KernelState { interfaces: (1..).zip(names).map(interface).collect(), ..KernelState::default() }
}

fn route(prefix: &str, used: &[u32], standby: &[u32]) -> PrefixHops {
    let hop = |&ifindex: &u32| NextHop {
        ifindex,
        gateway: Some([10, ifindex as u8, 0, 2].into()),
        encap: Encap::None,
        weight: 1,
        dead: false,
    };
    let [used, standby] = [used, standby].map(|hops| hops.iter().map(hop).collect());
    PrefixHops { prefix: prefix.parse().unwrap(), used, standby }
}

fn propose(kernel: &KernelState, routes: &[PrefixHops]) -> Config {
    let text = text::render(&Proposal::new(kernel, routes).unwrap(), None);
    Config::parse(text.as_bytes(), "init").unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn backups(kernel: &KernelState, routes: &[PrefixHops]) -> Vec<String> {
    let describe = |backup: &tte_core::config::Backup| {
        let BackupSource::Static(path) = &backup.source else { panic!("{backup:?}") };
        format!("{} {} {} {:?}", backup.protects, path.interface, path.via, backup.scope.prefixes)
    };
    propose(kernel, routes).backups.iter().map(describe).collect()
}

#[test]
fn a_backup_covers_only_the_prefixes_that_have_its_next_hop() {
    let routes = [
        route("0.0.0.0/0", &[1], &[2]),
        route("172.16.0.0/24", &[2, 3], &[]),
        route("172.17.0.0/24", &[3], &[]),
    ];
    assert_eq!(
        backups(&kernel(&["a", "b", "c"]), &routes),
        ["c b 10.2.0.2 [172.16.0.0/24]", "a b 10.2.0.2 [0.0.0.0/0]", "b c 10.3.0.2 [172.16.0.0/24]"]
    );
}

#[test]
fn a_backup_that_would_take_along_a_prefix_without_its_next_hop_is_only_suggested() {
    let (kernel, routes) =
        (kernel(&["a", "b"]), [route("0.0.0.0/0", &[1], &[2]), route("10.9.0.0/16", &[1], &[])]);
    assert_eq!(backups(&kernel, &routes), [""; 0]);
    assert!(
        text::render(&Proposal::new(&kernel, &routes).unwrap(), None)
            .contains("10.9.0.0/16 within them does not")
    );
}

#[test]
fn a_default_route_is_no_backup_for_the_inside_which_it_would_loop() {
    let routes = [route("0.0.0.0/0", &[1], &[]), route("172.16.0.0/12", &[2], &[])];
    assert_eq!(backups(&kernel(&["wan", "lan"]), &routes), [""; 0]);
}

#[test]
fn a_sub_interface_of_the_same_port_is_no_backup() {
    let mut kernel = kernel(&["a", "a.7"]);
    kernel.interfaces.get_mut(&2).unwrap().parent = Some(1);
    assert_eq!(backups(&kernel, &[route("0.0.0.0/0", &[1], &[2])]), [""; 0]);
}

#[test]
fn odd_names_stay_text_and_a_large_machine_stays_within_the_limits() {
    let names: Vec<_> = (0..200).map(|n| format!("\"\\#{n}")).chain(["a\u{1b}".into()]).collect();
    let all: Vec<_> = (100..130).collect();
    let kernel = kernel(&names.iter().map(String::as_str).collect::<Vec<_>>());
    let config = propose(&kernel, &[route("0.0.0.0/0", &all, &[201])]);
    assert_eq!((config.links.len(), config.backups.len()), (MAX_LINKS, MAX_BACKUPS));
    assert_eq!(config.links[0].interface, "\"\\#100");
}

#[test]
fn a_machine_without_a_network_is_told_so() {
    assert!(
        Proposal::new(&KernelState::default(), &[])
            .unwrap_err()
            .to_string()
            .starts_with("no interface is up")
    );
}
