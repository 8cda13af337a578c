//! The veth pair between tte and the router's own routing daemon.

use std::io;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::AddressHeader;
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use nix::net::if_::if_nametoindex;

use super::addresses;
use super::netlink::{Client, Request, emitted};

const VETH_INFO_PEER: u16 = 1;

/// Creates a veth pair and brings it up, unless both ends exist. It outlives the process, and with it whatever the
/// operator has configured on it.
///
/// # Errors
/// One of the names is taken, or the kernel refuses.
pub fn ensure_veth(name: &str, peer: &str) -> Result<()> {
    match [name, peer].map(|end| if_nametoindex(end).is_ok()) {
        [true, true] => Ok(()),
        [false, false] => {
            create(name, peer).with_context(|| format!("cannot create the veth pair {name} and {peer}"))
        }
        [exists, _] => {
            let (taken, other) = if exists { (name, peer) } else { (peer, name) };
            bail!("{taken} exists and {other} does not; give the veth pair two unused names in [igp]")
        }
    }
}

/// Has the kernel announce the IPv6 link-local addresses of an interface again, and changes nothing of them.
///
/// A busy FRR 8 can hear of a new interface's address before the interface, and then ignores it for good.
///
/// # Errors
/// There is no such interface, or the kernel refuses.
pub fn announce_link_local(name: &str) -> io::Result<()> {
    let header = AddressHeader {
        family: AddressFamily::Inet6,
        index: if_nametoindex(name)?,
        ..AddressHeader::default()
    };
    let mut client = Client::open(libc::NETLINK_ROUTE)?;
    let repeats = client.collect(&Request::dump(libc::RTM_GETADDR, &emitted(&header)), |body| {
        let (index, IpNet::V6(address)) = addresses::decode(body)? else { return None };
        (index == header.index && address.addr().is_unicast_link_local())
            .then(|| Request::new(libc::RTM_NEWADDR, body).flags(NLM_F_REPLACE))
    })?;
    repeats.iter().try_for_each(|request| client.ask(request, |_| {}))
}

fn create(name: &str, peer: &str) -> io::Result<()> {
    let named = |header: &LinkHeader, name: &str| {
        Request::new(libc::RTM_NEWLINK, &emitted(header))
            .attribute(libc::IFLA_IFNAME, format!("{name}\0").as_bytes())
    };
    let nested = || Request::new(0, &[]);
    let down = LinkHeader::default();
    let data = nested().attribute(VETH_INFO_PEER, &named(&down, peer).body);
    let info = nested().attribute(libc::IFLA_INFO_KIND, b"veth").attribute(libc::IFLA_INFO_DATA, &data.body);
    let pair = named(&down, name).flags(NLM_F_CREATE | NLM_F_EXCL).attribute(libc::IFLA_LINKINFO, &info.body);
    // An end cannot come up before its peer exists.
    let up = LinkHeader { flags: LinkFlags::Up, change_mask: LinkFlags::Up, ..LinkHeader::default() };
    let mut client = Client::open(libc::NETLINK_ROUTE)?;
    [pair, named(&up, name), named(&up, peer)].iter().try_for_each(|request| client.ask(request, |_| {}))
}
