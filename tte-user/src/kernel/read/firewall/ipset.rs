//! The names and types of ipsets, which rules know only by number. The numbers are those of `ip_set.h`.

use std::collections::BTreeMap;

use super::encoding::{HEADER, name, name_bytes};
use crate::kernel::netlink::{Attributes, Client, Request};

const CMD_HEADER: i32 = 12;
const CMD_GET_BYINDEX: i32 = 15;
const ATTR_PROTOCOL: u16 = 1;
const ATTR_SETNAME: u16 = 2;
const ATTR_TYPENAME: u16 = 3;
const ATTR_INDEX: u16 = 11;
const PROTOCOL: u8 = 7;

#[derive(Clone)]
pub struct Ipset {
    pub name: String,
    /// Such as `hash:net,iface`.
    pub kind: String,
}

/// The sets that were asked for during one reading.
#[derive(Default)]
pub struct Ipsets(BTreeMap<u16, Option<Ipset>>);

impl Ipsets {
    pub fn get(&mut self, client: &mut Client, index: u16) -> Option<Ipset> {
        let mut ask = |command: i32, key, value: &[u8], answer| {
            let request = Request::new((libc::NFNL_SUBSYS_IPSET << u8::BITS | command) as u16, &[0; HEADER]);
            let request = request.attribute(ATTR_PROTOCOL, &[PROTOCOL]).attribute(key, value);
            client.collect(&request, |body| Attributes::after(HEADER, body).get(answer).map(name)).ok()?.pop()
        };
        let look_up = || {
            let kind = ATTR_INDEX | libc::NLA_F_NET_BYTEORDER as u16;
            let name = ask(CMD_GET_BYINDEX, kind, &index.to_be_bytes(), ATTR_SETNAME)?;
            Some(Ipset { kind: ask(CMD_HEADER, ATTR_SETNAME, &name_bytes(&name), ATTR_TYPENAME)?, name })
        };
        self.0.entry(index).or_insert_with(look_up).clone()
    }
}
