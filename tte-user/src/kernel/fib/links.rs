//! What routes depend on of links, their addresses and their settings.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::link::LinkFlags;
use rustc_hash::{FxHashMap, FxHashSet};

use super::flush::Flush;
use super::space::Space;
use crate::kernel::addresses;
use crate::kernel::netlink::link;
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty};

/// `struct netconfmsg`, padded.
const NETCONF_HEADER: usize = 4;
const NETCONFA_IFINDEX: u16 = 1;
const NETCONFA_FORWARDING: u16 = 2;
const NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;
/// The index that stands for `conf.all`.
pub const ALL_LINKS: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    flags: LinkFlags,
    pub mtu: Option<u32>,
    pub in_vrf: bool,
}

impl LinkState {
    pub fn decode(body: &[u8]) -> Option<(u32, Self)> {
        let (header, attributes) = link::split(body)?;
        let in_vrf = attributes.nested(libc::IFLA_LINKINFO).get(libc::IFLA_INFO_SLAVE_KIND) == Some(b"vrf\0");
        Some((header.index, Self { flags: header.flags, mtu: attributes.u32(libc::IFLA_MTU), in_vrf }))
    }

    pub fn is_up(self) -> bool {
        self.flags.contains(LinkFlags::Up)
    }

    /// The test of `fib_netdev_event` and `nh_netdev_event`.
    pub fn has_carrier(self) -> bool {
        self.is_up() && self.flags.intersects(LinkFlags::Running | LinkFlags::LowerUp)
    }

    pub fn is_running(self) -> bool {
        self.flags.contains(LinkFlags::Running)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub space: Space,
    pub ifindex: u32,
    forwarding: Option<bool>,
    ignores_linkdown: Option<bool>,
}

impl Settings {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let attributes = Attributes::after(NETCONF_HEADER, body);
        let is_on = |setting| attributes.u32(setting).map(|value| value != 0);
        Some(Self {
            space: Space::of_family(*body.first()?)?,
            ifindex: attributes.u32(NETCONFA_IFINDEX)?,
            forwarding: is_on(NETCONFA_FORWARDING),
            ignores_linkdown: is_on(NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN),
        })
    }
}

#[derive(Debug, Default)]
pub struct Links {
    pub states: FxHashMap<u32, LinkState>,
    addresses: FxHashSet<(u32, IpNet)>,
    /// Where `ignore_routes_with_linkdown` is on.
    ignoring: FxHashSet<(Space, u32)>,
    /// See [`Context::ipv6_host`](super::selection::Context::ipv6_host).
    pub ipv6_host: bool,
}

impl Links {
    pub fn read(client: &mut Client) -> io::Result<Self> {
        let mut links = Self {
            states: client.collect(&link::request(), LinkState::decode)?.into_iter().collect(),
            addresses: client.collect(&addresses::request(), addresses::decode)?.into_iter().collect(),
            ..Self::default()
        };
        let settings =
            client.collect(&Request::dump(libc::RTM_GETNETCONF, &[0; NETCONF_HEADER]), Settings::decode);
        for settings in absent_is_empty(settings)? {
            links.configure(settings);
        }
        Ok(links)
    }

    /// Tells whether `ignore_routes_with_linkdown` has changed.
    pub fn configure(&mut self, settings: Settings) -> bool {
        let key = (settings.space, settings.ifindex);
        if let Some(forwarding) = settings.forwarding.filter(|_| key == (Space::Ipv6, ALL_LINKS)) {
            self.ipv6_host = !forwarding;
        }
        match settings.ignores_linkdown {
            Some(true) => self.ignoring.insert(key),
            Some(false) => self.ignoring.remove(&key),
            None => false,
        }
    }

    pub fn remove(&mut self, ifindex: u32) {
        self.states.remove(&ifindex);
        self.addresses.retain(|&(index, _)| index != ifindex);
        self.ignoring.retain(|&(_, index)| index != ifindex);
    }

    pub fn set_address(&mut self, address: (u32, IpNet), present: bool) {
        if present {
            self.addresses.insert(address)
        } else {
            self.addresses.remove(&address)
        };
    }

    pub fn is_up(&self, ifindex: u32) -> bool {
        self.states.get(&ifindex).is_some_and(|state| state.is_up())
    }

    pub fn has_address(&self, ifindex: u32, space: Space) -> bool {
        self.addresses.iter().any(|&(index, address)| index == ifindex && Space::of(address) == space)
    }

    /// Whether a link outside any VRF has this address.
    pub fn owns(&self, address: IpAddr) -> bool {
        let in_vrf = |index| self.states.get(index).is_some_and(|state| state.in_vrf);
        self.addresses.iter().any(|(index, own)| own.addr() == address && !in_vrf(index))
    }

    /// What the present state of a link means for its next hops, if it is up.
    pub fn verdict(&self, ifindex: u32, space: Space, came_up: bool) -> Option<Flush> {
        let state = self.states.get(&ifindex).filter(|state| state.is_up())?;
        let ignores = |ifindex| self.ignoring.contains(&(space, ifindex));
        let usable =
            state.has_carrier() || !(ignores(ifindex) || (space == Space::Ipv4 && ignores(ALL_LINKS)));
        let revives = match space {
            Space::Ipv4 => came_up || self.has_address(ifindex, space),
            _ => state.is_running(),
        };
        Some(Flush::LinkUp { ifindex, space, usable, revives })
    }
}
