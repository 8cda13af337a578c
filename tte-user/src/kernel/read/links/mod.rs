//! Interfaces, as link messages describe them.

mod remotes;
mod tunnel;
mod underlay;

use std::collections::BTreeMap;
use std::io;

use libc::{
    IFLA_ADDRESS, IFLA_AF_SPEC, IFLA_ALT_IFNAME, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND,
    IFLA_INFO_SLAVE_DATA, IFLA_LINK, IFLA_LINK_NETNSID, IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU, IFLA_PROP_LIST,
    IFLA_XDP,
};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};
use tte_engine::system::{BondMode, Interface, InterfaceKind, KernelState, PerFamily, RpFilter};

use self::tunnel::Tunnel;
use crate::kernel::netlink::link::{request, split};
use crate::kernel::netlink::{Attributes, Client, text, u32_at};
use crate::kernel::sysctl;

const IFLA_XDP_PROG_ID: u16 = 4;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_EGRESS_QOS: u16 = 3;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const BOND_STATE_ACTIVE: u8 = 0;
const BOND_LINK_UP: u8 = 0;
/// By their numbers in `if_bonding.h`.
const BOND_MODES: [BondMode; 7] = [
    BondMode::RoundRobin,
    BondMode::ActiveBackup,
    BondMode::Xor,
    BondMode::Broadcast,
    BondMode::Lacp,
    BondMode::TransmitBalancing,
    BondMode::AdaptiveBalancing,
];
/// Kinds whose `IFLA_LINK` names a peer or a switch's conduit, and not a port whose capacity they share.
const UNSTACKED_KINDS: [&str; 4] = ["veth", "netkit", "vxcan", "dsa"];

/// Where a per-interface sysctl is found in `IFLA_AF_SPEC`.
struct Setting {
    family: i32,
    array: u16,
    position: usize,
}

const IFLA_INET_CONF: u16 = 1;
const IFLA_INET6_CONF: u16 = 2;
const IPV4_FORWARDING: Setting = Setting { family: libc::AF_INET, array: IFLA_INET_CONF, position: 0 };
const IPV4_RP_FILTER: Setting = Setting { family: libc::AF_INET, array: IFLA_INET_CONF, position: 7 };
const IPV6_MTU: Setting = Setting { family: libc::AF_INET6, array: IFLA_INET6_CONF, position: 2 };
const IPV6_DISABLED: Setting = Setting { family: libc::AF_INET6, array: IFLA_INET6_CONF, position: 26 };

impl Setting {
    fn of(&self, link: &Attributes) -> Option<u32> {
        let values = link.nested(IFLA_AF_SPEC).nested(self.family as u16).get(self.array)?;
        u32_at(values, self.position * size_of::<u32>())
    }
}

pub fn read(client: &mut Client) -> io::Result<BTreeMap<u32, Interface>> {
    let (least_rp_filter, all_forward) = (sysctl::rp_filter_of_all()?, sysctl::ipv6_forwarding()?);
    let mut links = client.collect(&request(), |body| decode(body, least_rp_filter))?;
    let tunnels = links.iter_mut().filter_map(|it| Some((it.interface.index, it.tunnel.take()?))).collect();
    let mut interfaces = assemble(links);
    underlay::add_to(&mut interfaces, &tunnels, client)?;
    for interface in interfaces.values_mut().filter(|it| it.ipv6_mtu.is_some()) {
        interface.forwarding.ipv6 = all_forward || sysctl::ipv6_forwarding_forced(&interface.name)?;
    }
    Ok(interfaces)
}

/// Reads only what link messages say, for a caller that looks up names.
pub fn read_links() -> io::Result<KernelState> {
    let links = Client::open(libc::NETLINK_ROUTE)?.collect(&request(), |body| decode(body, 0))?;
    Ok(KernelState { interfaces: assemble(links), ..KernelState::default() })
}

struct Link {
    interface: Interface,
    /// If it is a member of a bond, the bond sends through it.
    live: bool,
    /// Absent too if its outer packets are sent in another namespace.
    tunnel: Option<Tunnel>,
}

fn assemble(links: Vec<Link>) -> BTreeMap<u32, Interface> {
    let live = links.iter().filter(|link| link.live);
    let mut members: Vec<_> =
        live.filter_map(|link| Some((link.interface.master?, link.interface.index))).collect();
    members.sort_unstable();
    let mut interfaces: BTreeMap<_, _> =
        links.into_iter().map(|link| (link.interface.index, link.interface)).collect();
    for (master, member) in members {
        if let Some(Interface { kind: InterfaceKind::Bond { live_members, .. }, .. }) =
            interfaces.get_mut(&master)
        {
            live_members.push(member);
        }
    }
    interfaces
}

fn decode(body: &[u8], least_rp_filter: u32) -> Option<Link> {
    let (header, link) = split(body)?;
    let name = link.text(IFLA_IFNAME)?;
    let info = link.nested(IFLA_LINKINFO);
    let (kind, data) = (info.text(IFLA_INFO_KIND), info.nested(IFLA_INFO_DATA));
    let is_local = link.get(IFLA_LINK_NETNSID).is_none();
    let tunnel = kind.as_deref().filter(|_| is_local).and_then(|kind| Tunnel::decode(kind, &data));
    let stacked =
        is_local && tunnel.is_none() && kind.as_deref().is_some_and(|kind| !UNSTACKED_KINDS.contains(&kind));
    let ipv6_mtu = IPV6_MTU.of(&link).filter(|_| IPV6_DISABLED.of(&link) == Some(0));
    let xdp = link.nested(IFLA_XDP);
    let interface = Interface {
        index: header.index,
        mac: link.get(IFLA_ADDRESS).and_then(|address| address.try_into().ok()),
        ethernet: header.link_layer_type == LinkLayerType::Ether,
        mtu: link.u32(IFLA_MTU)?,
        ipv6_mtu,
        up: header.flags.contains(LinkFlags::Up),
        carrier: header.flags.contains(LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp),
        maps_priorities: kind.as_deref() == Some("vlan") && data.get(IFLA_VLAN_EGRESS_QOS).is_some(),
        kind: interface_kind(&header, kind, &data),
        parent: link.u32(IFLA_LINK).filter(|&parent| stacked && parent != 0 && parent != header.index),
        master: link.u32(IFLA_MASTER),
        group: link.u32(libc::IFLA_GROUP).unwrap_or(0),
        xdp_program: [IFLA_XDP_PROG_ID, IFLA_XDP_DRV_PROG_ID, IFLA_XDP_SKB_PROG_ID]
            .iter()
            .find_map(|&id| xdp.u32(id)),
        forwarding: PerFamily {
            ipv4: IPV4_FORWARDING.of(&link).is_some_and(|value| value != 0),
            ipv6: false,
        },
        rp_filter: match IPV4_RP_FILTER.of(&link).unwrap_or(0).max(least_rp_filter) {
            0 => RpFilter::Off,
            1 => RpFilter::Strict,
            _ => RpFilter::Loose,
        },
        name,
        altnames: (link.nested(IFLA_PROP_LIST))
            .filter(|&(kind, _)| kind == IFLA_ALT_IFNAME)
            .map(|(_, name)| text(name))
            .collect(),
        ..Interface::default()
    };
    let member = info.nested(IFLA_INFO_SLAVE_DATA);
    let live = interface.carrier
        && member.u8(IFLA_BOND_SLAVE_STATE) == Some(BOND_STATE_ACTIVE)
        && member.u8(IFLA_BOND_SLAVE_MII_STATUS) == Some(BOND_LINK_UP);
    Some(Link { interface, live, tunnel })
}

fn interface_kind(header: &LinkHeader, kind: Option<String>, data: &Attributes) -> InterfaceKind {
    match kind.as_deref() {
        None if header.flags.contains(LinkFlags::Loopback) => InterfaceKind::Loopback,
        None | Some("dsa") => InterfaceKind::Physical,
        Some("veth") => InterfaceKind::Veth,
        Some("vlan") => InterfaceKind::Vlan {
            id: data.u16(IFLA_VLAN_ID).unwrap_or(0),
            protocol: data.u16(IFLA_VLAN_PROTOCOL).map_or(libc::ETH_P_8021Q as u16, u16::from_be),
        },
        Some("macvlan") => InterfaceKind::Macvlan,
        Some("bond") => {
            let mode = data.u8(IFLA_BOND_MODE).and_then(|mode| BOND_MODES.get(usize::from(mode)).copied());
            InterfaceKind::Bond { mode: mode.unwrap_or(BondMode::Unknown), live_members: Vec::new() }
        }
        Some("bridge") => InterfaceKind::Bridge,
        Some("vrf") => InterfaceKind::Vrf,
        Some("tun") => InterfaceKind::Tun,
        Some(other) => InterfaceKind::Other(other.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::{
        self, BondPortState, InfoBond, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan,
        LinkAttribute, LinkInfo, LinkMessage, MiiStatus, VlanProtocol,
    };
    use tte_core::units::Rate;

    use super::*;
    use crate::kernel::netlink::emitted;

    fn link(index: u32, relation: Option<LinkAttribute>, info: Vec<LinkInfo>) -> Link {
        let mut message = LinkMessage::default();
        message.header.index = index;
        message.header.flags = LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp;
        message.attributes = vec![
            LinkAttribute::IfName(format!("if{index}")),
            LinkAttribute::Mtu(1500),
            LinkAttribute::LinkInfo(info),
        ];
        message.attributes.extend(relation);
        let mut link = decode(&emitted(&message), 0).unwrap();
        link.interface.speed = Some(Rate::from_mbps(1000));
        link
    }

    #[test]
    fn vlan_on_a_bond_has_the_speed_of_the_live_members() {
        let member = |index, state, status| {
            let data = vec![InfoBondPort::BondPortState(state), InfoBondPort::MiiStatus(status)];
            link(
                index,
                Some(LinkAttribute::Controller(2)),
                vec![LinkInfo::PortData(InfoPortData::BondPort(data))],
            )
        };
        let bond = InfoData::Bond(vec![InfoBond::Mode(link::BondMode::Ieee8023Ad)]);
        let vlan = InfoData::Vlan(vec![InfoVlan::Id(7), InfoVlan::Protocol(VlanProtocol::Ieee8021Ad)]);
        let interfaces = assemble(vec![
            link(2, None, vec![LinkInfo::Kind(InfoKind::Bond), LinkInfo::Data(bond)]),
            link(3, Some(LinkAttribute::Link(2)), vec![LinkInfo::Kind(InfoKind::Vlan), LinkInfo::Data(vlan)]),
            member(4, BondPortState::Active, MiiStatus::Up),
            member(5, BondPortState::Active, MiiStatus::Down),
            member(6, BondPortState::Backup, MiiStatus::Up),
            member(7, BondPortState::Active, MiiStatus::Up),
        ]);
        let kernel = KernelState { interfaces, ..KernelState::default() };

        assert_eq!(kernel.interfaces[&3].kind, InterfaceKind::Vlan { id: 7, protocol: 0x88a8 });
        let port = kernel.port_of(3).unwrap();
        assert_eq!(port.kind, InterfaceKind::Bond { mode: BondMode::Lacp, live_members: vec![4, 7] });
        assert_eq!(kernel.speed_of(3), Some(Rate::from_mbps(2000)));
    }
}
