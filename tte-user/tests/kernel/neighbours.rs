//! Neighbours, and keeping them resolved.

use tte::kernel::{Mac, NeighbourKey, NeighbourState};
use tte_lab::Namespace;

use crate::mirrored::{Mirrored, read_kernel, router};

const MAC: Mac = [2, 0, 0, 0, 0, 2];

fn keys() -> [NeighbourKey; 2] {
    ["10.1.0.2", "fd01::2"].map(|address| (11, address.parse().unwrap()))
}

fn macs(lab: &Mirrored) -> [Option<Mac>; 2] {
    keys().map(|(index, address)| lab.kernel.mac_of(index, address))
}

/// A router, and the neighbour at the other end of e1.
fn with_neighbour() -> (Mirrored, Namespace) {
    let (namespace, neighbour) = (router(), Namespace::new("neighbour").unwrap());
    namespace.ip(&format!("link set p1 netns {}", neighbour.path().display())).unwrap();
    let commands = "link set p1 address 02:00:00:00:00:02 up
                    address add 10.1.0.2/24 dev p1
                    address add fd01::2/64 dev p1 nodad";
    neighbour.ip(commands).unwrap();
    namespace.ip("address add fe80::1/64 dev e1 nodad").unwrap();
    (Mirrored::start(namespace), neighbour)
}

#[test]
fn unused_neighbour_is_resolved_and_its_new_mac_is_learned() {
    let (mut lab, neighbour) = with_neighbour();
    lab.mirror.keep_resolved(keys());
    lab.expect(macs, [Some(MAC); 2]);
    assert!(!lab.namespace.ip("neighbour show").unwrap().contains("managed"));
    neighbour.ip("link set p1 address 02:00:00:00:00:03").unwrap();
    lab.expect(macs, [Some([2, 0, 0, 0, 0, 3]); 2]);
}

#[test]
fn stale_entry_with_a_wrong_mac_is_corrected() {
    let (mut lab, _neighbour) = with_neighbour();
    for (_, address) in keys() {
        lab.ip(&format!("neighbour replace {address} dev e1 lladdr 02:00:00:00:00:09 nud stale"));
    }
    lab.expect(macs, [Some([2, 0, 0, 0, 0, 9]); 2]);
    lab.mirror.keep_resolved(keys());
    lab.expect(macs, [Some(MAC); 2]);
}

#[test]
fn permanent_entry_is_left_as_it_is() {
    let (mut lab, _neighbour) = with_neighbour();
    lab.ip("neighbour replace 10.1.0.2 dev e1 lladdr 02:00:00:00:00:09 nud permanent");
    lab.mirror.keep_resolved(keys());
    // IPv6 addresses are nudged after IPv4 ones.
    lab.expect(macs, [Some([2, 0, 0, 0, 0, 9]), Some(MAC)]);
    assert_eq!(lab.kernel.neighbours[&keys()[0]].state, NeighbourState::Permanent);
    assert!(lab.namespace.ip("neighbour show 10.1.0.2").unwrap().contains("PERMANENT"));
    lab.ip("neighbour del 10.1.0.2 dev e1");
    lab.expect(macs, [Some(MAC); 2]);
}

#[test]
fn entries_go_with_their_link_or_its_address() {
    for change in
        ["link set e1 down", "link set p1 down", "link set e1 address 02:00:00:00:00:07", "link del e1"]
    {
        let mut lab = Mirrored::start(router());
        for (_, address) in keys() {
            lab.ip(&format!("neighbour replace {address} dev e1 lladdr 02:00:00:00:00:02 nud stale"));
        }
        lab.expect(macs, [Some(MAC); 2]);
        lab.ip(change);
        lab.expect(|lab| (change, macs(lab)[0]), (change, None));
        lab.expect(|lab| lab.kernel.neighbours == read_kernel(&lab.namespace).neighbours, true);
    }
}

#[test]
fn stale_and_reachable_entries_look_the_same() {
    let mut lab = Mirrored::start(router());
    let entry = |host, state| {
        format!("neighbour replace 10.1.0.{host} dev e1 lladdr 02:00:00:00:00:02 nud {state}\n")
    };
    lab.ip(&(entry(2, "stale") + &entry(3, "reachable")));
    lab.expect(|lab| lab.kernel.neighbours.len(), 2);
    let entries: Vec<_> = lab.kernel.neighbours.values().collect();
    assert_eq!(entries[0], entries[1]);
    lab.ip("neighbour flush dev e1");
    lab.expect(macs, [None; 2]);
}
