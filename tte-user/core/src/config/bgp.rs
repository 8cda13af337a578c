//! `[bgp]`: this speaker, and what the route targets of redirects stand for.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use super::address::{read_host, read_with_port};
use super::bgp_neighbor::{self, BGP_PORT, Neighbor};
use super::error::Result;
use super::table::{Section, Table};
use super::value::Value;
use super::{Backup, MAX_BACKUPS, backup, remote_port};
use crate::rules::Redirect;
use crate::text::quoted;

pub(super) const SECTION: Section =
    Section { title: "[bgp]", keys: &[&["asn", "router-id", "listen", "router", "neighbor", "redirect"]] };

pub(super) const REDIRECT: Section =
    Section { title: "[[bgp.redirect]]", keys: &[&["target", "backup", "next-hop"]] };

/// Stands in for an AS number that does not fit two octets (RFC 6793 section 9).
pub const AS_TRANS: u16 = 23456;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bgp {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    /// Where it accepts the connections of its neighbours.
    pub listen: Option<SocketAddr>,
    /// This router in the topology of BGP-LS. `None` means the one that has an address of this machine.
    pub router: Option<String>,
    /// The only speakers that it talks to. There is at least one.
    pub neighbors: Vec<Neighbor>,
    /// Where a redirect to each route target leads.
    pub redirects: Vec<(RouteTarget, Redirect)>,
}

/// What a FlowSpec redirect names (RFC 8955 section 7.4), written like `65001:100` or `192.0.2.1:100`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RouteTarget {
    /// An AS and a number of its choice. One of them fits two octets.
    As(u32, u32),
    /// An address and a number of its owner's choice.
    Address(IpAddr, u16),
}

impl FromStr for RouteTarget {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let numbers =
            text.split_once(':').and_then(|(asn, number)| asn.parse().ok().zip(number.parse().ok()));
        match (numbers, text.parse::<SocketAddr>()) {
            (Some((asn, number)), _) if u32::min(asn, number) <= u16::MAX.into() => Ok(Self::As(asn, number)),
            (_, Ok(address)) => Ok(Self::Address(address.ip(), address.port())),
            _ => Err(format!(
                "{} is not a route target; write it like \"65001:100\" or \"192.0.2.1:100\"",
                quoted(text)
            )),
        }
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::As(asn, number) => write!(f, "{asn}:{number}"),
            Self::Address(address, number) => SocketAddr::new(address, number).fmt(f),
        }
    }
}

/// Only a router has `backups` of its own. Another speaker's names stand for route targets alone.
pub(super) fn read(value: Value<'_>, backups: Option<&[Backup]>) -> Result<Bgp> {
    let table = value.table(&SECTION)?;
    let asn = read_asn(table.required("asn", "65001")?)?;
    let router_id = read_router_id(table.required("router-id", "\"192.0.2.1\"")?)?;
    let listen = table.optional("listen", |v| read_with_port(v, BGP_PORT))?;
    let neighbors = table.optional("neighbor", |v| bgp_neighbor::read_all(v, asn, listen))?;
    let neighbors = neighbors
        .filter(|neighbors| !neighbors.is_empty())
        .ok_or_else(|| table.error("there is no neighbour; add a [[bgp.neighbor]] with its address"))?;
    Ok(Bgp {
        asn,
        router_id,
        listen,
        router: table.optional("router", remote_port::read_router)?,
        neighbors,
        redirects: table.optional("redirect", |v| read_redirects(v, backups))?.unwrap_or_default(),
    })
}

pub(super) fn read_asn(value: Value<'_>) -> Result<u32> {
    match value.integer(1..=u32::MAX)? {
        asn if asn == u32::from(AS_TRANS) => {
            Err(value.error(format!("{asn} only stands in for larger numbers; write the real one")))
        }
        asn => Ok(asn),
    }
}

fn read_router_id(value: Value<'_>) -> Result<Ipv4Addr> {
    let text = value.text("192.0.2.1")?;
    text.parse().ok().filter(|id: &Ipv4Addr| !id.is_unspecified()).ok_or_else(|| {
        value.error(format!("{} cannot identify a speaker; write it like \"192.0.2.1\"", quoted(text)))
    })
}

fn read_redirects(value: Value<'_>, backups: Option<&[Backup]>) -> Result<Vec<(RouteTarget, Redirect)>> {
    let mut redirects = Vec::new();
    for table in value.tables(&REDIRECT, MAX_BACKUPS)? {
        let value = table.required("target", "\"65001:100\"")?;
        let target: RouteTarget = value.parsed("65001:100")?;
        if redirects.iter().any(|(earlier, _)| *earlier == target) {
            return Err(value.error(format!("{target} is given twice; remove one of them")));
        }
        redirects.push((target, read_redirect_target(&table, backups)?));
    }
    Ok(redirects)
}

fn read_redirect_target(table: &Table<'_>, backups: Option<&[Backup]>) -> Result<Redirect> {
    match (table.get("backup"), table.get("next-hop")) {
        (Some(name), None) => read_backup(name, backups).map(Redirect::Backup),
        (None, Some(address)) => read_host(address).map(Redirect::NextHop),
        _ => Err(table.error("give either backup = \"NAME\" or next-hop = \"ADDRESS\"")),
    }
}

fn read_backup(value: Value<'_>, backups: Option<&[Backup]>) -> Result<String> {
    let name = value.name("transit-b", backup::MAX_NAME_BYTES)?;
    match backups.and_then(|backups| backup::lacking(name, backups)) {
        Some(wanted) => Err(value.error(format!("{} is not {wanted}", quoted(name)))),
        None => Ok(name.into()),
    }
}
