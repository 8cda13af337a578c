//! The list of tables and chains.

use std::collections::BTreeMap;
use std::io;

use tte_engine::nat::{OWNED_TABLE, TABLE};
use tte_engine::system::ruleset::Base;
use tte_engine::system::{Family, Hook, InterfacePattern, PerFamily};

use super::request::{NFTA_OWNER, ask, message_type};
use crate::kernel::netlink::{Attributes, Client, Request, text, u64_at};
use crate::kernel::read::firewall::encoding::{BOTH, HEADER, IPV4, IPV6, name, name_bytes};

/// The same in the messages of tables, chains, rules, sets and elements.
const NFTA_TABLE: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFT_TABLE_F_OWNER: u32 = 2;
const NFTA_CHAIN_HANDLE: u16 = 2;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_PRIORITY: u16 = 2;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_PREFIX: u16 = 2;
const NF_NETDEV_INGRESS: i32 = 0;
const NF_INET_INGRESS: i32 = 5;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId {
    pub family: u8,
    pub name: String,
}

impl TableId {
    /// The table of a message, if it is one that sees IP packets and is not tte's own.
    pub fn of(body: &[u8]) -> Option<Self> {
        let id =
            Self { family: *body.first()?, name: name(Attributes::after(HEADER, body).get(NFTA_TABLE)?) };
        let is_own = i32::from(id.family) == libc::NFPROTO_INET
            && (id.name == TABLE || id.name.starts_with(OWNED_TABLE));
        id.kind().filter(|_| !is_own).map(|_| id)
    }

    /// The word for its family, and the packets that it sees.
    pub fn kind(&self) -> Option<(&'static str, PerFamily<bool>)> {
        match i32::from(self.family) {
            libc::NFPROTO_IPV4 => Some(("ip", IPV4)),
            libc::NFPROTO_IPV6 => Some(("ip6", IPV6)),
            libc::NFPROTO_INET => Some(("inet", BOTH)),
            libc::NFPROTO_NETDEV => Some(("netdev", BOTH)),
            libc::NFPROTO_BRIDGE => Some(("bridge", BOTH)),
            _ => None,
        }
    }
}

pub fn ip_version(family: u32) -> Option<Family> {
    match family.cast_signed() {
        libc::NFPROTO_IPV4 => Some(Family::Ipv4),
        libc::NFPROTO_IPV6 => Some(Family::Ipv6),
        _ => None,
    }
}

/// A table without its rules and sets.
#[derive(Default)]
pub struct TableHead {
    is_owned: bool,
    /// The base chains that matter.
    pub bases: BTreeMap<String, Base>,
    pub names: BTreeMap<u64, String>,
}

impl TableHead {
    /// No notification tells that a table went with its owner, or that a chain's device was renamed or deleted.
    pub fn changes_silently(&self) -> bool {
        self.is_owned
            || self.bases.values().any(|base| matches!(base.hook, Hook::Ingress(_) | Hook::Egress(_)))
    }
}

pub struct ChainHead {
    pub name: String,
    pub handle: u64,
    /// Absent unless it is a base chain that matters.
    pub base: Option<Base>,
}

impl ChainHead {
    pub fn decode(family: u8, attributes: &Attributes) -> Self {
        let hook = attributes.nested(NFTA_CHAIN_HOOK);
        let base = |hook_of_chain| Base {
            hook: hook_of_chain,
            priority: hook.be32(NFTA_HOOK_PRIORITY).unwrap_or(0).cast_signed(),
            nat: attributes.text(NFTA_CHAIN_TYPE).is_some_and(|kind| kind == "nat"),
            drops: attributes.be32(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32),
        };
        Self {
            name: attributes.get(NFTA_CHAIN_NAME).map(name).unwrap_or_default(),
            handle: be64(attributes, NFTA_CHAIN_HANDLE).unwrap_or(0),
            base: decode_hook(family, &hook).map(base),
        }
    }
}

pub fn be64(attributes: &Attributes, kind: u16) -> Option<u64> {
    u64_at(attributes.get(kind)?, 0).map(u64::from_be)
}

/// The tables that see IP packets and are not dormant.
pub fn read(client: &mut Client) -> io::Result<BTreeMap<TableId, TableHead>> {
    let dump = |command| Request::dump(message_type(command), &[0; HEADER]);
    let mut tables = BTreeMap::new();
    ask(client, &dump(libc::NFT_MSG_GETTABLE), |body| {
        let flags = Attributes::after(HEADER, body).be32(NFTA_TABLE_FLAGS).unwrap_or(0);
        let head = TableHead { is_owned: flags & NFT_TABLE_F_OWNER != 0, ..TableHead::default() };
        tables.extend(TableId::of(body).filter(|_| flags & NFT_TABLE_F_DORMANT == 0).map(|id| (id, head)));
    })?;
    ask(client, &dump(libc::NFT_MSG_GETCHAIN), |body| {
        let Some((family, table)) = TableId::of(body).and_then(|id| Some((id.family, tables.get_mut(&id)?)))
        else {
            return;
        };
        let chain = ChainHead::decode(family, &Attributes::after(HEADER, body));
        table.bases.extend(chain.base.map(|base| (chain.name.clone(), base)));
        table.names.insert(chain.handle, chain.name);
    })?;
    Ok(tables)
}

/// One of the `NF_INET_*` hooks that need no device, unless it is the input hook.
pub fn ip_hook(number: u32) -> Option<Hook> {
    match number.cast_signed() {
        libc::NF_INET_PRE_ROUTING => Some(Hook::Prerouting),
        libc::NF_INET_FORWARD => Some(Hook::Forward),
        libc::NF_INET_LOCAL_OUT => Some(Hook::Output),
        libc::NF_INET_POST_ROUTING => Some(Hook::Postrouting),
        _ => None,
    }
}

fn decode_hook(family: u8, hook: &Attributes) -> Option<Hook> {
    let number = hook.be32(NFTA_HOOK_HOOKNUM)?;
    match (i32::from(family), number.cast_signed()) {
        (libc::NFPROTO_NETDEV, NF_NETDEV_INGRESS) | (libc::NFPROTO_INET, NF_INET_INGRESS) => {
            Some(Hook::Ingress(devices(hook)))
        }
        (libc::NFPROTO_NETDEV, _) => Some(Hook::Egress(devices(hook))),
        (libc::NFPROTO_BRIDGE, libc::NF_BR_PRE_ROUTING | libc::NF_BR_LOCAL_IN) => Some(Hook::BridgeInput),
        (libc::NFPROTO_BRIDGE, libc::NF_BR_LOCAL_OUT) => Some(Hook::BridgeOutput),
        (libc::NFPROTO_BRIDGE, libc::NF_BR_POST_ROUTING) => Some(Hook::BridgePostrouting),
        (libc::NFPROTO_BRIDGE, _) => None,
        _ => ip_hook(number),
    }
}

fn devices(hook: &Attributes) -> Vec<InterfacePattern> {
    let listed = hook.nested(NFTA_HOOK_DEVS).map(|(kind, name)| match kind {
        NFTA_DEVICE_PREFIX => InterfacePattern::Prefix(text(name)),
        _ => InterfacePattern::Name(text(name)),
    });
    let mut devices: Vec<_> = listed.chain(hook.text(NFTA_HOOK_DEV).map(InterfacePattern::Name)).collect();
    devices.sort();
    devices.dedup();
    devices
}

/// A request about a chain's rules, a set or its elements.
pub fn about(request: fn(u16, &[u8]) -> Request, command: i32, table: &TableId, owner: &str) -> Request {
    request(message_type(command), &[table.family, 0, 0, 0])
        .attribute(NFTA_TABLE, &name_bytes(&table.name))
        .attribute(NFTA_OWNER, &name_bytes(owner))
}
