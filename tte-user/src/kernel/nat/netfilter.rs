//! Writes tte's nftables tables, and removes entries from connection tracking.

use std::io;
use std::time::Duration;

use netlink_packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_REQUEST};
use tte_engine::nat::{Forgotten, OWNED_TABLE, SLOT_MASK, Slot, TABLE};

use super::chains::{Chain, DIVERTED, SACKS};
use super::expression::{Rule, data, number, string};
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty, attribute, nested, u64_at};

/// Diverted buckets lapse after this time unless they are renewed, which is the heartbeat.
const BUCKET_LIFETIME: Duration = Duration::from_millis(1800);

/// `struct nfgenmsg`.
const INET: [u8; 4] = [libc::NFPROTO_INET as u8, 0, 0, 0];
/// The first attribute of every message names the table. In those of sets and elements, the second names the set.
const NFTA_TABLE: u16 = 1;
const NFTA_SET_NAME: u16 = 2;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFTA_TABLE_HANDLE: u16 = 4;
const NFT_TABLE_F_OWNER: u32 = 2;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_COUNTER_PACKETS: u16 = 2;
const NFTA_SET_FLAGS: u16 = 3;
const NFTA_SET_KEY_TYPE: u16 = 4;
const NFTA_SET_KEY_LEN: u16 = 5;
const NFTA_SET_ID: u16 = 10;
const NFTA_SET_TIMEOUT: u16 = 11;
const NFTA_SET_USERDATA: u16 = 13;
const NFTA_SET_ELEMENTS: u16 = 3;
/// How `nft` is to print the keys: as its type `mark`, and in the host's byte order.
const TYPE_MARK: u32 = 19;
const KEY_BYTE_ORDER: [u8; 2] = [0, 4];
const HOST_ORDER: u32 = 1;

const IPCTNL_MSG_CT_DELETE: i32 = 2;
const CTA_STATUS: u16 = 3;
const CTA_MARK: u16 = 8;
const CTA_MARK_MASK: u16 = 21;
const CTA_STATUS_MASK: u16 = 26;
const IPS_SEEN_REPLY: u32 = 2;

/// What shows that the table is still the one that was written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    handle: Vec<u8>,
    rules: usize,
}

/// The kernel removes the owned table when this is dropped, however the process ends.
pub struct Netfilter(Client);

fn kind(subsystem: i32, command: i32) -> u16 {
    (subsystem << u8::BITS | command) as u16
}

fn request(command: i32, table: &str, attributes: impl IntoIterator<Item = Vec<u8>>) -> Request {
    let body = [INET.to_vec(), string(NFTA_TABLE, table)].into_iter().chain(attributes).flatten().collect();
    Request { kind: kind(libc::NFNL_SUBSYS_NFTABLES, command), flags: NLM_F_REQUEST, body }
}

fn create(command: i32, table: &str, attributes: impl IntoIterator<Item = Vec<u8>>) -> Request {
    request(command, table, attributes).flags(NLM_F_CREATE | NLM_F_APPEND)
}

/// Removes a table whether or not it exists.
fn removal(table: &str, flags: u32) -> Vec<Request> {
    let new = create(libc::NFT_MSG_NEWTABLE, table, [number(NFTA_TABLE_FLAGS, flags)]);
    vec![new, request(libc::NFT_MSG_DELTABLE, table, [])]
}

fn contents(table: &str, chains: &[Chain]) -> Vec<Request> {
    let head = |Chain { name, base, .. }: &Chain| {
        let base = base.iter().flat_map(|&(kind, hook, priority)| {
            let hook = [number(1, hook.cast_unsigned()), number(2, priority.cast_unsigned())];
            [nested(NFTA_CHAIN_HOOK, hook), string(NFTA_CHAIN_TYPE, kind)]
        });
        create(libc::NFT_MSG_NEWCHAIN, table, [string(NFTA_CHAIN_NAME, name)].into_iter().chain(base))
    };
    let rules = chains.iter().flat_map(|chain| {
        let rule = |it: &Rule| [string(NFTA_RULE_CHAIN, &chain.name), it.encode(NFTA_RULE_EXPRESSIONS)];
        chain.rules.iter().map(move |it| create(libc::NFT_MSG_NEWRULE, table, rule(it)))
    });
    chains.iter().map(head).chain(rules).collect()
}

fn elements(keys: &[u32]) -> impl Iterator<Item = Request> {
    keys.chunks(1024).map(|keys| {
        let elements = keys.iter().map(|key| nested(1, [data(1, &key.to_ne_bytes())]));
        create(
            libc::NFT_MSG_NEWSETELEM,
            TABLE,
            [string(NFTA_SET_NAME, DIVERTED), nested(NFTA_SET_ELEMENTS, elements)],
        )
    })
}

impl Netfilter {
    pub fn open() -> io::Result<Self> {
        Client::open(libc::NETLINK_NETFILTER).map(Self)
    }

    fn transact(&mut self, mut requests: Vec<Request>) -> io::Result<()> {
        requests.last_mut().into_iter().for_each(|last| last.flags |= NLM_F_ACK);
        let body = [[0, 0], (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes()].concat();
        let [begin, end] = [libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END]
            .map(|kind| vec![Request { kind: kind as u16, flags: NLM_F_REQUEST, body: body.clone() }]);
        self.0.transact(&[begin, requests, end].concat())
    }

    /// Replaces the table in one step.
    pub fn write_table(&mut self, chains: &[Chain], keys: &[u32]) -> io::Result<()> {
        let set = [
            string(NFTA_SET_NAME, DIVERTED),
            number(NFTA_SET_FLAGS, libc::NFT_SET_TIMEOUT.cast_unsigned()),
            number(NFTA_SET_KEY_TYPE, TYPE_MARK),
            number(NFTA_SET_KEY_LEN, size_of::<u32>() as u32),
            number(NFTA_SET_ID, 1),
            attribute(NFTA_SET_TIMEOUT, &(BUCKET_LIFETIME.as_millis() as u64).to_be_bytes()),
            attribute(NFTA_SET_USERDATA, &[&KEY_BYTE_ORDER[..], &HOST_ORDER.to_ne_bytes()].concat()),
        ];
        let head = vec![create(libc::NFT_MSG_NEWTABLE, TABLE, []), create(libc::NFT_MSG_NEWSET, TABLE, set)];
        self.transact([removal(TABLE, 0), head, contents(TABLE, chains), elements(keys).collect()].concat())
    }

    /// Replaces the table that only this socket can change, and that `nft flush ruleset` passes over.
    pub fn write_owned_table(&mut self, chains: &[Chain]) -> io::Result<()> {
        let name = format!("{OWNED_TABLE}{}", std::process::id());
        let removal = removal(&name, NFT_TABLE_F_OWNER);
        let head = removal[..1].to_vec();
        self.transact([removal, head, contents(&name, chains)].concat())
    }

    pub fn remove_table(&mut self) -> io::Result<()> {
        self.transact(removal(TABLE, 0))
    }

    /// Replaces the diverted buckets in one step, and starts their lifetime.
    pub fn write_keys(&mut self, keys: &[u32]) -> io::Result<()> {
        let flush = request(libc::NFT_MSG_DELSETELEM, TABLE, [string(NFTA_SET_NAME, DIVERTED)]);
        self.transact([flush].into_iter().chain(elements(keys)).collect())
    }

    /// The table's fingerprint if it exists, and the selective acknowledgements that it has counted for each uplink.
    pub fn read_table(&mut self) -> io::Result<Option<(Fingerprint, Vec<u64>)>> {
        let handle = |body: &[u8]| Some(Attributes::after(INET.len(), body).get(NFTA_TABLE_HANDLE)?.to_vec());
        let handles = self.0.collect(&request(libc::NFT_MSG_GETTABLE, TABLE, []).flags(NLM_F_ACK), handle);
        let Some(handle) = absent_is_empty(handles)?.pop() else { return Ok(None) };
        let dump = request(libc::NFT_MSG_GETRULE, TABLE, []);
        let rules = self.0.collect(&Request::dump(dump.kind, &dump.body), |body| {
            let rule = Attributes::after(INET.len(), body);
            let is_counter = |it: &Attributes| it.text(NFTA_EXPR_NAME).is_some_and(|name| name == "counter");
            let counter = rule
                .list(NFTA_RULE_EXPRESSIONS)
                .find(is_counter)
                .filter(|_| rule.text(NFTA_RULE_CHAIN).as_deref() == Some(SACKS));
            Some(
                counter
                    .and_then(|it| u64_at(it.nested(NFTA_EXPR_DATA).get(NFTA_COUNTER_PACKETS)?, 0))
                    .map(u64::from_be),
            )
        })?;
        Ok(Some((Fingerprint { handle, rules: rules.len() }, rules.into_iter().flatten().collect())))
    }

    pub fn forget(&mut self, slot: Slot, which: Forgotten) -> io::Result<()> {
        let mut attributes =
            vec![vec![0; INET.len()], number(CTA_MARK, slot.mark()), number(CTA_MARK_MASK, SLOT_MASK)];
        if which == Forgotten::Unanswered {
            attributes.extend([number(CTA_STATUS, 0), number(CTA_STATUS_MASK, IPS_SEEN_REPLY)]);
        }
        self.0.ask(
            &Request::new(kind(libc::NFNL_SUBSYS_CTNETLINK, IPCTNL_MSG_CT_DELETE), &attributes.concat()),
            |_| {},
        )
    }
}
