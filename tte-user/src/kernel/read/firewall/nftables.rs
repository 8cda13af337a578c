//! Tables and chains of nftables, over nfnetlink. The numbers are those of `nf_tables.h`.

use std::collections::BTreeMap;
use std::io;

use super::nft_rule;
use super::nft_set::Sets;
use super::ruleset::{BOTH, Chain, Entrance, IPV4, IPV6, Table};
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty, text};
use crate::kernel::{Hook, InterfacePattern};

/// `struct nfgenmsg`, whose first byte is the family.
pub const HEADER: usize = 4;
/// The same in the messages of tables, chains, rules and set elements.
pub const NFTA_TABLE: u16 = 1;
const NFTA_GEN_ID: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_PREFIX: u16 = 2;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NF_NETDEV_INGRESS: u32 = 0;
const NF_INET_INGRESS: u32 = 5;

/// What names a table.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableId {
    pub family: u8,
    /// As the kernel sent it, with its terminator.
    pub name: Vec<u8>,
}

pub fn message_type(command: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << u8::BITS | command) as u16
}

/// The kernel's count of changes to the rule set, or `None` if it lacks nftables.
pub fn generation(client: &mut Client) -> io::Result<Option<u32>> {
    let request = Request::new(message_type(libc::NFT_MSG_GETGEN), &[0; HEADER]);
    match client.collect(&request, |body| Attributes::after(HEADER, body).be32(NFTA_GEN_ID)) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        result => Ok(absent_is_empty(result)?.pop()),
    }
}

/// The tables that see IP packets and are not dormant.
pub fn read(client: &mut Client) -> io::Result<Vec<Table>> {
    let mut tables = BTreeMap::new();
    for (id, attributes) in dump(client, libc::NFT_MSG_GETTABLE)? {
        if Attributes(&attributes).be32(NFTA_TABLE_FLAGS).unwrap_or(0) & NFT_TABLE_F_DORMANT == 0 {
            tables.extend(empty_table(&id).map(|table| (id, table)));
        }
    }
    for (id, attributes) in dump(client, libc::NFT_MSG_GETCHAIN)? {
        if let Some(table) = tables.get_mut(&id) {
            table.chains.extend(chain(id.family, &Attributes(&attributes)));
        }
    }
    let mut sets = Sets::default();
    for (id, attributes) in dump(client, libc::NFT_MSG_GETRULE)? {
        let attributes = Attributes(&attributes);
        let name = attributes.text(NFTA_RULE_CHAIN).unwrap_or_default();
        if let Some(chain) = tables.get_mut(&id).and_then(|table| table.chains.get_mut(&name)) {
            let expressions = attributes.list(NFTA_RULE_EXPRESSIONS);
            chain.rules.extend(nft_rule::decode(expressions, |set| sets.elements(client, &id, set))?);
        }
    }
    Ok(tables.into_values().collect())
}

/// All objects of a kind, each as its table and its attributes.
fn dump(client: &mut Client, command: i32) -> io::Result<Vec<(TableId, Vec<u8>)>> {
    client.collect(&Request::dump(message_type(command), &[0; HEADER]), |body| {
        let attributes = Attributes::after(HEADER, body);
        let id = TableId { family: *body.first()?, name: attributes.get(NFTA_TABLE)?.to_vec() };
        Some((id, attributes.0.to_vec()))
    })
}

fn empty_table(id: &TableId) -> Option<Table> {
    let (family, families) = match i32::from(id.family) {
        libc::NFPROTO_IPV4 => ("ip", IPV4),
        libc::NFPROTO_IPV6 => ("ip6", IPV6),
        libc::NFPROTO_INET => ("inet", BOTH),
        libc::NFPROTO_NETDEV => ("netdev", BOTH),
        _ => return None,
    };
    Some(Table {
        title: format!("nftables chain {family} {}", text(&id.name)),
        families,
        chains: BTreeMap::new(),
    })
}

fn chain(family: u8, attributes: &Attributes) -> Option<(String, Chain)> {
    let hook = attributes.nested(NFTA_CHAIN_HOOK);
    let entrance = match (i32::from(family), hook.be32(NFTA_HOOK_HOOKNUM)) {
        (_, None) => Entrance::Other,
        (libc::NFPROTO_NETDEV, Some(NF_NETDEV_INGRESS)) | (libc::NFPROTO_INET, Some(NF_INET_INGRESS)) => {
            Entrance::Transit(Hook::Ingress(devices(&hook)))
        }
        (libc::NFPROTO_NETDEV, _) => Entrance::Transit(Hook::Egress(devices(&hook))),
        (_, Some(number)) => Entrance::of_ip_hook(number),
    };
    let drops = attributes.be32(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32);
    Some((attributes.text(NFTA_CHAIN_NAME)?, Chain { entrance, drops, rules: Vec::new() }))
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
