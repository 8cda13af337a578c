//! Tags and bonds in XDP.

use tte::kernel::{BondMode, Interface, InterfaceKind};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_ebpf::Reason;
use tte_engine::Role;

use crate::frames::{Udp, V4, V6};
use crate::rig::Hook::Xdp;
use crate::rig::{BACKUP, BACKUP_GATEWAY, PATH, Rig, address};

const CUSTOMER: u16 = 0x8100;
const SERVICE: u16 = 0x88a8;

/// Adds an interface like `base`, with the same neighbours.
fn stack(rig: &mut Rig, base: u32, kind: InterfaceKind) -> u32 {
    let index = rig.kernel.interfaces.len() as u32 + 1;
    rig.roles.insert(index, Role { meter: index as u8, ..rig.roles[&base] });
    rig.rewire(|kernel| {
        let parent = matches!(kind, InterfaceKind::Vlan { .. }).then_some(base);
        kernel
            .interfaces
            .insert(index, Interface { index, kind, parent, ..kernel.interfaces[&base].clone() });
        let neighbours = kernel.neighbours.clone().into_iter().filter(|((on, _), _)| *on == base);
        kernel.neighbours.extend(neighbours.map(|((_, address), neighbour)| ((index, address), neighbour)));
    });
    index
}

fn vlan(rig: &mut Rig, parent: u32, protocol: u16, id: u16) -> u32 {
    stack(rig, parent, InterfaceKind::Vlan { id, protocol })
}

fn tagged(frame: Vec<u8>, tags: &[[u16; 2]]) -> Vec<u8> {
    let tags: Vec<u8> = tags.iter().flatten().flat_map(|half| half.to_be_bytes()).collect();
    [&frame[..12], &tags, &frame[12..]].concat()
}

#[test]
fn any_tags_in_become_any_tags_out() {
    let mut rig = Rig::diverting(Xdp);
    let outer = vlan(&mut rig, 1, SERVICE, 10);
    vlan(&mut rig, outer, CUSTOMER, 20);
    let single = vlan(&mut rig, BACKUP, CUSTOMER, 30);
    let double = vlan(&mut rig, single, CUSTOMER, 4094);
    let exits: [(u32, &[[u16; 2]]); 3] =
        [(BACKUP, &[]), (single, &[[CUSTOMER, 30]]), (double, &[[CUSTOMER, 30], [CUSTOMER, 4094]])];
    for (ifindex, tags_out) in exits {
        rig.dataplane.set_path(
            PATH,
            Some(Path { interface: ifindex, via: address(BACKUP_GATEWAY), tunnel: Tunnel::None }),
        );
        for tags_in in [&[][..], &[[SERVICE, 0xe000 | 10]], &[[SERVICE, 10], [CUSTOMER, 20]]] {
            for packet in [Udp::to(Xdp, V4), Udp::to(Xdp, V6)] {
                rig.assert_redirects(
                    &tagged(packet.frame(), tags_in),
                    &tagged(packet.diverted(Xdp).frame(), tags_out),
                );
            }
        }
    }
}

#[test]
fn tag_without_an_interface_that_forwards_reaches_the_kernel() {
    let mut rig = Rig::diverting(Xdp);
    let known = vlan(&mut rig, 1, CUSTOMER, 10);
    let frame = |tags| tagged(Udp::to(Xdp, V4).frame(), tags);
    for tags in [&[[CUSTOMER, 11]][..], &[[SERVICE, 10]], &[[CUSTOMER, 0]], &[[CUSTOMER, 10], [CUSTOMER, 10]]]
    {
        rig.assert_leaves(&frame(tags), Reason::UnknownVlan);
    }
    rig.change_interface(known, |vlan| vlan.forwarding.ipv4 = false);
    rig.assert_leaves(&frame(&[[CUSTOMER, 10]]), Reason::ForwardingOff);
}

#[test]
fn member_of_a_bond_receives_for_it_only_while_it_is_live() {
    let mut rig = Rig::diverting(Xdp);
    let bond_of = |live_members| InterfaceKind::Bond { mode: BondMode::ActiveBackup, live_members };
    let bond = stack(&mut rig, 1, bond_of(vec![1]));
    rig.roles.remove(&1);
    rig.change_interface(1, |member| member.master = Some(bond));
    let packet = Udp::to(Xdp, V4);
    rig.assert_redirects(&packet.frame(), &packet.diverted(Xdp).frame());
    rig.change_interface(bond, |bond| bond.kind = bond_of(vec![]));
    rig.assert_leaves(&packet.frame(), Reason::ForwardingOff);
}
