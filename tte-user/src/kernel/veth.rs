//! The veth pair between tte and the router's own routing daemon.

use std::io;

use anyhow::{Context, Result, bail};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use nix::net::if_::if_nametoindex;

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
