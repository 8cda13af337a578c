//! The two paths that are compared, and the base chains on each.

use std::net::IpAddr;
use std::sync::Arc;

use super::hook::{Hook, InterfacePattern};
use super::ruleset::{Base, Field, Place, Property, Scope, Table};
use crate::system::family::Family;
use crate::system::interface::{Interface, InterfaceKind};

const ARPHRD_ETHER: u16 = 1;
/// In a bond or bridge with more ports, the one by which a packet leaves may be any interface.
const MAX_PORTS: usize = 32;
const ETHER_TYPE: Place = Place { field: Field::LinkHeader, offset: 12, length: 2 };
/// The bit of `ct state`.
pub const STATE_NEW: u32 = 8;
/// Every chain of type `nat` runs at one of these, whatever its own priority.
const DESTINATION_NAT_PRIORITY: i32 = -100;
const SOURCE_NAT_PRIORITY: i32 = 100;

/// What rules can see of an interface.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Device {
    pub index: u32,
    pub name: String,
    group: u32,
    ethernet: bool,
    /// Empty for a physical device.
    kind: String,
}

impl Device {
    pub fn new(interface: &Interface) -> Self {
        let Interface { index, group, ethernet, .. } = *interface;
        let has_kind = !matches!(interface.kind, InterfaceKind::Physical | InterfaceKind::Loopback);
        let kind = if has_kind { interface.kind.to_string() } else { String::new() };
        Self { index, name: interface.name.clone(), group, ethernet, kind }
    }

    pub fn property(&self, property: Property) -> Option<Vec<u8>> {
        match property {
            Property::Name => Some(self.name.clone().into()),
            Property::Index => Some(self.index.to_ne_bytes().into()),
            Property::Group => Some(self.group.to_ne_bytes().into()),
            Property::Type => self.ethernet.then(|| ARPHRD_ETHER.to_ne_bytes().into()),
            Property::Kind => Some(self.kind.clone().into()),
        }
    }

    fn is_bridge(&self) -> bool {
        self.kind == "bridge"
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The interface, then its parent, and so on. It is never empty.
    pub stack: Vec<Device>,
    /// The devices beneath a bond or bridge at the end of `stack`. A packet crosses only some.
    pub members: Vec<Device>,
    /// The addresses that masquerade chooses from: the interface's, or the machine's if it has none.
    pub addresses: Vec<IpAddr>,
    pub next_hop: Option<IpAddr>,
}

impl Path {
    pub fn interface(&self) -> &Device {
        &self.stack[0]
    }
}

/// All that a comparison depends on, besides the rules and the input interfaces.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub link: Path,
    pub backup: Path,
    pub family: Family,
    pub ipsec: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Link,
    Backup,
}

impl Question {
    /// The base chains that a packet crosses once it is routed, in order. `local` is for this machine's own packets.
    pub fn stages<'a>(&'a self, tables: &'a [Arc<Table>], side: Side, local: bool) -> Vec<Stage<'a>> {
        let path = if side == Side::Link { &self.link } else { &self.backup };
        let mut all = Vec::new();
        for table in tables.iter().filter(|table| table.families.get(self.family)) {
            all.extend(table.base_chains().map(|(chain, _, base)| Stage {
                question: self,
                side,
                path,
                local,
                table,
                chain,
                base,
                output: Some(path.interface()),
                depth: 0,
                is_certain: true,
            }));
        }
        all.sort_by_key(|stage| (stage.priority(), stage.base.priority));
        let at = |hook: Hook| all.iter().filter(move |stage| stage.base.hook == hook).copied();
        let first = if local { Hook::Output } else { Hook::Forward };
        let mut stages: Vec<_> = at(first).chain(at(Hook::Postrouting)).collect();
        let only_member = path.members.first().filter(|_| path.members.len() == 1);
        for (depth, device) in path.stack.iter().enumerate() {
            let egress = all.iter().filter(|stage| stage.is_egress_of(device));
            stages.extend(egress.map(|&stage| Stage { output: Some(device), depth, ..stage }));
            if device.is_bridge() {
                let bridged = at(Hook::BridgeOutput).chain(at(Hook::BridgePostrouting));
                stages.extend(bridged.map(|stage| Stage { output: only_member, depth, ..stage }));
            }
        }
        for &stage in all.iter().filter(|stage| path.members.iter().any(|it| stage.is_egress_of(it))) {
            let is_certain = path.members.iter().all(|member| stage.is_egress_of(member));
            stages.push(Stage { output: only_member, depth: path.stack.len(), is_certain, ..stage });
        }
        stages
    }
}

/// A base chain on one path.
#[derive(Clone, Copy)]
pub struct Stage<'a> {
    pub question: &'a Question,
    pub side: Side,
    pub path: &'a Path,
    local: bool,
    pub table: &'a Table,
    pub chain: &'a str,
    pub base: &'a Base,
    /// Absent if it is any of several ports.
    output: Option<&'a Device>,
    /// How far beneath the path's interface it lies.
    depth: usize,
    /// False if only some packets of the path cross it.
    pub is_certain: bool,
}

/// Where the bytes of a place come from.
#[derive(PartialEq, Eq, Hash)]
pub enum Source {
    /// The bytes of the whole field, which is zero past their end.
    Known(Vec<u8>),
    /// One value for each port by which the packet may leave.
    OneOf(Side, Vec<Vec<u8>>),
    /// The bytes are unknown, and may differ between the two paths.
    Path(Side),
    Packet,
}

impl Stage<'_> {
    fn priority(&self) -> i32 {
        match self.base.hook {
            _ if !self.base.nat => self.base.priority,
            Hook::Postrouting => SOURCE_NAT_PRIORITY,
            _ => DESTINATION_NAT_PRIORITY,
        }
    }

    /// The same chain on the other path. It means nothing for a chain of a device.
    pub fn opposite(&self) -> Self {
        let (side, path) = match self.side {
            Side::Link => (Side::Backup, &self.question.backup),
            Side::Backup => (Side::Link, &self.question.link),
        };
        Self { side, path, output: Some(path.interface()), ..*self }
    }

    fn is_egress_of(&self, device: &Device) -> bool {
        let names = |pattern: &InterfacePattern| pattern.matches(&device.name);
        matches!(&self.base.hook, Hook::Egress(devices) if devices.iter().any(names))
    }

    pub fn sees_frames(&self) -> bool {
        self.base.hook.sees_frames()
    }

    /// Whether the tc hook of the path's interface comes first.
    pub fn follows_tc(&self) -> bool {
        self.depth > 0 || matches!(self.base.hook, Hook::BridgeOutput | Hook::BridgePostrouting)
    }

    pub fn translates_sources(&self) -> bool {
        self.base.nat && self.base.hook == Hook::Postrouting
    }

    /// The side, if something of this scope may give another result on the other.
    pub fn side_for(&self, scope: Scope) -> Option<Side> {
        let Question { link, backup, .. } = self.question;
        let is_bridged = || link.stack.iter().chain(&backup.stack).any(Device::is_bridge);
        (scope == Scope::Path || scope == Scope::Bridge && is_bridged()).then_some(self.side)
    }

    pub fn source(&self, place: Place) -> Source {
        let is_ipv4 = self.question.family == Family::Ipv4;
        let ether_type = || (if is_ipv4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 } as u16).to_be_bytes();
        let known = match place.field {
            Field::Family => Some(vec![if is_ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 } as u8]),
            Field::Version(family) => Some(Vec::from_iter((family == self.question.family).then_some(1))),
            Field::EtherType => Some(ether_type().into()),
            Field::LinkHeader if self.sees_frames() => (place == ETHER_TYPE && self.depth == 0)
                .then(|| [&[0; ETHER_TYPE.offset][..], &ether_type()].concat()),
            Field::ConnectionState if self.base.nat => Some(STATE_NEW.to_ne_bytes().into()),
            Field::Input(Property::Name | Property::Index) if self.local || self.sees_frames() => {
                Some(Vec::new())
            }
            Field::Output(property) => match (self.output, &self.path.members) {
                (Some(device), _) => device.property(property),
                (None, ports) if (1..=MAX_PORTS).contains(&ports.len()) => {
                    let values = ports.iter().map(|port| port.property(property)).collect::<Option<_>>();
                    return values.map_or(Source::Path(self.side), |values| Source::OneOf(self.side, values));
                }
                (None, _) => None,
            },
            Field::OutputBridge => {
                self.path.stack.iter().find(|it| it.is_bridge()).map(|it| it.name.clone().into())
            }
            Field::NextHop => self.path.next_hop.map(octets),
            Field::Ipsec => (!self.question.ipsec).then(Vec::new),
            _ => return Source::Packet,
        };
        known.map_or(Source::Path(self.side), Source::Known)
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
