//! A backup path, whichever source it comes from.

use std::fmt;
use std::net::IpAddr;

use crate::tunnel::Tunnel;

/// Where diverted packets leave this router, and in what. The kernel knows an interface by its index, and a
/// configuration by its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path<Interface = u32> {
    /// The interface that it leaves by, which need not be a link.
    pub interface: Interface,
    /// The next hop. Its address family need not be that of the traffic (RFC 8950). On a link that needs none, such
    /// as PPP, it is the unspecified address of the traffic's family.
    pub via: IpAddr,
    /// What goes around a packet.
    pub tunnel: Tunnel,
}

impl<Interface> Path<Interface> {
    /// Its next hop, unless its link needs none.
    pub fn gateway(&self) -> Option<IpAddr> {
        Some(self.via).filter(|via| !via.is_unspecified())
    }

    /// The same path, with its interface known by another name.
    pub fn on<Other>(&self, interface: Other) -> Path<Other> {
        Path { interface, via: self.via, tunnel: self.tunnel.clone() }
    }
}

/// Such as `eth2 via 10.3.0.2 labels 16002`.
impl fmt::Display for Path<String> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { interface, via, tunnel } = self;
        match self.gateway() {
            Some(via) => f.write_str(format!("{interface} via {via} {tunnel}").trim_end()),
            None if via.is_ipv4() => f.write_str(interface),
            None => write!(f, "{interface} for IPv6"),
        }
    }
}
