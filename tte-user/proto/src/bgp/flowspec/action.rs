//! Actions, which travel as extended communities (RFC 8955 section 7, RFC 8956 section 6).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tte_core::config::RouteTarget;
use tte_core::rules::{Actions, Redirect};
use tte_core::units::Rate;

use super::Unsendable;
use crate::bgp::packet::Attributes;
use crate::bgp::{Fault, Refusal};
use crate::wire::{self, Reader};

const RATE_BYTES: u16 = 0x8006;
const ACTION: u16 = 0x8007;
const MARKING: u16 = 0x8009;
const RATE_PACKETS: u16 = 0x800c;
const TARGET_AS2: u16 = 0x8008;
const TARGET_IPV4: u16 = 0x8108;
const TARGET_AS4: u16 = 0x8208;
const TARGET_IPV6: u16 = 0x000d;
/// What GoBGP sends, after a draft of RFC 8956.
const TARGET_IPV6_EARLY: u16 = 0x800b;
/// draft-ietf-idr-flowspec-redirect-ip, as is the next.
const NEXT_HOP_IPV4: u16 = 0x010c;
const NEXT_HOP_IPV6: u16 = 0x000c;
/// draft-simpson-idr-flowspec-redirect, which puts the address in MP_REACH_NLRI.
const NEXT_HOP_OF_ROUTE: u16 = 0x0800;

/// Bits of the last octet of [`ACTION`].
const CONTINUE: u8 = 1;
const SAMPLE: u8 = 2;
/// A bit of the last octet of a redirect to a next hop.
const COPY: u8 = 1;

/// Communities without which a rule would do something else than its sender meant.
const UNSUPPORTED: [(u16, &str); 6] = [
    (0x0702, "a set of interfaces"),
    (0x4702, "a set of interfaces"),
    (0x080a, "a change of VLAN"),
    (0x080b, "a change of TPID"),
    (0x0900, "a redirect to an indirection ID"),
    (0x800d, "a service function chain"),
];

/// What the communities of a rule ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlowspecActions {
    actions: Actions,
    target: Option<RouteTarget>,
    refusal: Option<Refusal>,
}

impl FlowspecActions {
    /// Of several rates, the lowest holds.
    ///
    /// # Errors
    /// A community cannot be decoded.
    pub fn read(attributes: &Attributes<'_>) -> Result<Self, Fault> {
        let mut requested = Self::default();
        for community in attributes.extended_communities {
            requested.add(community, attributes.next_hop)?;
        }
        for &[high, low, address @ .., number_high, last] in attributes.ipv6_communities {
            let (address, number) = (Ipv6Addr::from(address).into(), u16::from_be_bytes([number_high, last]));
            match u16::from_be_bytes([high, low]) {
                TARGET_IPV6 | TARGET_IPV6_EARLY => {
                    requested.add_target(RouteTarget::Address(address, number))
                }
                NEXT_HOP_IPV6 => requested.add_next_hop(Some(address), last),
                _ => {}
            }
        }
        if attributes.wide_communities {
            requested.refuse("actions in a wide community");
        }
        Ok(requested)
    }

    /// The actions, with a route target taken to mean what `redirects` say. An address with the number zero that
    /// they do not list is a next hop.
    ///
    /// # Errors
    /// They cannot all be carried out.
    pub fn actions(&self, redirects: &[(RouteTarget, Redirect)]) -> Result<Actions, Refusal> {
        let mut actions = self.refusal.map_or_else(|| Ok(self.actions.clone()), Err)?;
        let Some(target) = self.target else { return Ok(actions) };
        let redirect = match (redirects.iter().find(|(listed, _)| *listed == target), target) {
            (Some((_, redirect)), _) => redirect.clone(),
            (None, RouteTarget::Address(address, 0)) if !address.is_unspecified() => {
                Redirect::NextHop(address)
            }
            (None, _) => return Err(Refusal::UnknownTarget(target)),
        };
        if settle(&mut actions.redirect, redirect) {
            Ok(actions)
        } else {
            Err(Refusal::Conflict("redirects"))
        }
    }

    fn add(&mut self, community: &[u8; 8], next_hop: &[u8]) -> Result<(), Fault> {
        let (mut value, [.., last]) = (Reader::new(community), *community);
        match value.u16()? {
            kind @ (RATE_BYTES | RATE_PACKETS) => {
                let (_asn, rate) = (value.u16()?, value.f32()?);
                self.add_rate(
                    Some(rate).filter(|rate| !rate.is_nan()).ok_or(Fault::Rate)?,
                    kind == RATE_BYTES,
                );
            }
            ACTION if last & SAMPLE != 0 => self.refuse("sampling"),
            ACTION => self.actions.continues |= last & CONTINUE != 0,
            MARKING => self.agree("marks", |it| settle(&mut it.actions.mark, last & 0x3f)),
            TARGET_AS2 => self.add_target(RouteTarget::As(value.u16()?.into(), value.u32()?)),
            TARGET_AS4 => self.add_target(RouteTarget::As(value.u32()?, value.u16()?.into())),
            TARGET_IPV4 => self.add_target(RouteTarget::Address(value.array::<4, _>()?, value.u16()?)),
            NEXT_HOP_IPV4 => self.add_next_hop(Some(value.array::<4, _>()?), last),
            NEXT_HOP_OF_ROUTE => {
                let ipv4 = <[u8; 4]>::try_from(next_hop).map(|octets| Ipv4Addr::from(octets).into());
                self.add_next_hop(ipv4.ok().or(Reader::new(next_hop).array::<16, _>().ok()), last);
            }
            kind => {
                UNSUPPORTED.iter().filter(|(its, _)| *its == kind).for_each(|(_, what)| self.refuse(what))
            }
        }
        Ok(())
    }

    fn add_rate(&mut self, rate: f32, in_bytes: bool) {
        let Actions { discard, rate_limit, packet_limit, .. } = &mut self.actions;
        match wire::decimal(rate) {
            ..=0.0 => *discard = true,
            f64::INFINITY => {}
            ..1.0 => self.refuse("a rate below one a second"),
            bytes if in_bytes => lower(rate_limit, Rate::from_f64(bytes * 8.0)),
            packets => lower(packet_limit, packets as u64),
        }
    }

    fn add_target(&mut self, target: RouteTarget) {
        self.agree("redirects", |it| settle(&mut it.target, target));
    }

    fn add_next_hop(&mut self, address: Option<IpAddr>, flags: u8) {
        match address.map(|address| address.to_canonical()).filter(|address| !address.is_unspecified()) {
            _ if flags & COPY != 0 => self.refuse("a copy of the traffic"),
            Some(address) => {
                self.agree("redirects", |it| settle(&mut it.actions.redirect, Redirect::NextHop(address)))
            }
            None => self.refuse("a redirect without a next hop"),
        }
    }

    fn agree(&mut self, what: &'static str, agrees: impl FnOnce(&mut Self) -> bool) {
        if !agrees(self) {
            self.refusal.get_or_insert(Refusal::Conflict(what));
        }
    }

    fn refuse(&mut self, what: &'static str) {
        self.refusal.get_or_insert(Refusal::Unsupported(what));
    }
}

/// Fills `slot`, and returns false if it held something else.
fn settle<T: Clone + PartialEq>(slot: &mut Option<T>, value: T) -> bool {
    *slot.get_or_insert_with(|| value.clone()) == value
}

fn lower<T: Copy + Ord>(limit: &mut Option<T>, to: T) {
    *limit = Some(limit.map_or(to, |limit| limit.min(to)));
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Communities {
    extended: Vec<[u8; 8]>,
    ipv6: Vec<[u8; 20]>,
}

impl Communities {
    /// A redirect that `redirects` list is sent as its route target.
    ///
    /// # Errors
    /// They do not list a backup.
    pub fn of(actions: &Actions, redirects: &[(RouteTarget, Redirect)]) -> Result<Self, Unsendable> {
        let mut all = Self::default();
        let bytes =
            actions.discard.then_some(0.0).or(actions.rate_limit.map(|rate| (rate.as_f64() / 8.0) as f32));
        for (kind, rate) in
            [(RATE_BYTES, bytes), (RATE_PACKETS, actions.packet_limit.map(|rate| rate as f32))]
        {
            rate.inspect(|rate| all.push(kind, &[0; 2], &rate.to_be_bytes()));
        }
        for (kind, last) in [(ACTION, actions.continues.then_some(CONTINUE)), (MARKING, actions.mark)] {
            last.inspect(|&last| all.push(kind, &[0; 5], &[last]));
        }
        let Some(redirect) = &actions.redirect else { return Ok(all) };
        match (redirects.iter().find(|(_, listed)| listed == redirect), redirect) {
            (Some(&(RouteTarget::As(asn, number), _)), _) => match u16::try_from(asn) {
                Ok(asn) => all.push(TARGET_AS2, &asn.to_be_bytes(), &number.to_be_bytes()),
                Err(_) => all.push(TARGET_AS4, &asn.to_be_bytes(), &(number as u16).to_be_bytes()),
            },
            (Some(&(RouteTarget::Address(address, number), _)), _) => {
                all.push_address([TARGET_IPV4, TARGET_IPV6], address, number);
            }
            (None, Redirect::NextHop(address)) => {
                all.push_address([NEXT_HOP_IPV4, NEXT_HOP_IPV6], *address, 0)
            }
            (None, Redirect::Backup(name)) => return Err(Unsendable::NoTarget(name.clone())),
        }
        Ok(all)
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes::with_communities(&self.extended, &self.ipv6)
    }

    fn push_address(&mut self, [for_ipv4, for_ipv6]: [u16; 2], address: IpAddr, number: u16) {
        match address {
            IpAddr::V4(address) => self.push(for_ipv4, &address.octets(), &number.to_be_bytes()),
            IpAddr::V6(address) => self.push(for_ipv6, &address.octets(), &number.to_be_bytes()),
        }
    }

    /// Its size says which attribute it belongs in.
    fn push(&mut self, kind: u16, global: &[u8], local: &[u8]) {
        let community = [&kind.to_be_bytes(), global, local].concat();
        self.extended.extend(<[u8; 8]>::try_from(&community[..]));
        self.ipv6.extend(<[u8; 20]>::try_from(&community[..]));
    }
}
