//! What a link message says of a tunnel.

use std::net::IpAddr;

use crate::kernel::netlink::{Attributes, ip_address};

const ETHERNET: u16 = 14;
const IPV4: u16 = 20;
const IPV6: u16 = 40;
const UDP: u16 = 8;
/// With a key.
const GRE: u16 = 8;
/// With the vector, padding and check value of AES-GCM, inside UDP.
const ESP: u16 = 44;
/// Without padding and UDP.
const LEAST_ESP: u16 = 34;

/// Where the remote ends of a tunnel are found, besides its link message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Directory {
    #[default]
    None,
    /// The forwarding database of a VXLAN.
    Fdb,
    WireGuard,
    /// The IPsec policies with this interface id.
    Ipsec(u32),
    Pppoe,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tunnel {
    pub remote: Option<IpAddr>,
    pub local: Option<IpAddr>,
    /// The device that it is bound to.
    pub device: Option<u32>,
    pub mark: u32,
    pub directory: Directory,
    /// The bytes between the outer IP header and the inner one.
    headers: u16,
    /// The same without those that it may lack.
    least_headers: u16,
}

/// The numbers of a kind's attributes in `if_link.h` and `if_tunnel.h`. Zero stands for one that it lacks.
struct Format {
    /// Some kinds have one attribute for each family.
    remote: [u16; 2],
    local: [u16; 2],
    device: u16,
    mark: u16,
    headers: u16,
}

const BARE: Format = Format { remote: [0; 2], local: [0; 2], device: 0, mark: 0, headers: 0 };
const GRE_FORMAT: Format = Format { remote: [7, 0], local: [6, 0], device: 1, mark: 20, headers: GRE };
const IFLA_XFRM_IF_ID: u16 = 2;
const IFLA_GRE_OFLAGS: u16 = 3;
const IFLA_VXLAN_GPE: u16 = 27;

fn format(kind: &str) -> Option<Format> {
    Some(match kind {
        "vxlan" => {
            Format { remote: [2, 16], local: [4, 17], device: 3, mark: 0, headers: UDP + 8 + ETHERNET }
        }
        "geneve" => Format { remote: [2, 7], headers: UDP + 8 + ETHERNET, ..BARE },
        "gre" | "ip6gre" => GRE_FORMAT,
        "gretap" | "ip6gretap" => Format { headers: GRE + ETHERNET, ..GRE_FORMAT },
        "erspan" | "ip6erspan" => Format { headers: GRE + 12 + ETHERNET, ..GRE_FORMAT },
        "ipip" | "sit" | "ip6tnl" => {
            Format { remote: [3, 0], local: [2, 0], device: 1, mark: 20, headers: 0 }
        }
        "vti" | "vti6" => Format { remote: [5, 0], local: [4, 0], device: 1, mark: 6, headers: ESP },
        "xfrm" => Format { device: 1, headers: ESP, ..BARE },
        "wireguard" => Format { headers: UDP + 32, ..BARE },
        "ppp" => Format { headers: 8, ..BARE },
        _ => return None,
    })
}

fn least_headers(kind: &str, usual: u16, data: &Attributes) -> u16 {
    /// The flags for a checksum, a key and a sequence number, each of which adds a word (RFC 2890).
    const GRE_OPTIONS: u8 = 0xb0;
    const WORD: u16 = 4;
    match kind {
        "gre" | "ip6gre" | "gretap" | "ip6gretap" => {
            let flags = data.get(IFLA_GRE_OFLAGS).and_then(<[u8]>::first).unwrap_or(&0);
            usual - GRE + WORD * (1 + (flags & GRE_OPTIONS).count_ones() as u16)
        }
        // The header of version 1 is a word shorter.
        "erspan" | "ip6erspan" => usual - WORD,
        "vxlan" if data.get(IFLA_VXLAN_GPE).is_some() => usual - ETHERNET,
        "vti" | "vti6" | "xfrm" => LEAST_ESP,
        _ => usual,
    }
}

impl Tunnel {
    /// `None` unless `kind` is that of a tunnel. `data` is its `IFLA_INFO_DATA`.
    pub fn decode(kind: &str, data: &Attributes) -> Option<Self> {
        let format = format(kind)?;
        let address = |numbers: [u16; 2]| {
            let mut addresses = numbers.into_iter().filter_map(|number| ip_address(data.get(number)?));
            addresses.find(|address| !address.is_unspecified())
        };
        Some(Self {
            remote: address(format.remote),
            local: address(format.local),
            device: data.u32(format.device).filter(|&index| index != 0),
            mark: data.u32(format.mark).unwrap_or(0),
            directory: match kind {
                "vxlan" => Directory::Fdb,
                "wireguard" => Directory::WireGuard,
                "xfrm" => data.u32(IFLA_XFRM_IF_ID).map_or(Directory::None, Directory::Ipsec),
                "ppp" => Directory::Pppoe,
                _ => Directory::None,
            },
            headers: format.headers,
            least_headers: least_headers(kind, format.headers, data),
        })
    }

    /// The bytes that it is certain to add to a packet.
    pub fn least_overhead(&self, over_ipv6: bool) -> u16 {
        self.overhead(over_ipv6) - self.headers + self.least_headers
    }

    /// The bytes by which it makes an Ethernet frame longer.
    pub fn overhead(&self, over_ipv6: bool) -> u16 {
        match (self.directory, over_ipv6) {
            (Directory::Pppoe, _) => self.headers,
            (_, true) => self.headers + IPV6,
            (_, false) => self.headers + IPV4,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use netlink_packet_route::link::{InfoGeneve, InfoIpTunnel, InfoVxlan, InfoXfrm};

    use super::*;
    use crate::kernel::netlink::{Request, emitted};

    fn decoded(kind: &str, data: &[u8]) -> Tunnel {
        Tunnel::decode(kind, &Attributes(data)).unwrap()
    }

    #[test]
    fn each_kind_has_its_remote_end_and_its_overhead() {
        let (v4, v6) = (IpAddr::from([192, 0, 2, 1]), Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
        let raw = |number| Request::new(0, &[]).attribute(number, &[192, 0, 2, 1]).body;
        for (kind, data, remote, overhead) in [
            ("vxlan", emitted(&InfoVxlan::Group([192, 0, 2, 1].into())), v4, 50),
            ("vxlan", emitted(&InfoVxlan::Group6(v6)), v6.into(), 70),
            ("geneve", emitted(&InfoGeneve::Remote6(v6)), v6.into(), 70),
            ("ipip", emitted(&InfoIpTunnel::Remote(v4)), v4, 20),
            ("ip6tnl", emitted(&InfoIpTunnel::Remote(v6.into())), v6.into(), 40),
            ("gretap", raw(7), v4, 42),
            ("vti", raw(5), v4, 64),
        ] {
            let tunnel = decoded(kind, &data);
            assert_eq!(
                (tunnel.remote, tunnel.overhead(remote.is_ipv6())),
                (Some(remote), overhead),
                "{kind}"
            );
        }
        assert_eq!(decoded("sit", &emitted(&InfoIpTunnel::Remote([0; 4].into()))).remote, None);
        assert_eq!(Tunnel::decode("macvlan", &Attributes::default()), None);
    }

    #[test]
    fn the_least_overhead_leaves_the_mtu_that_the_kernel_would_choose() {
        let gre = |flags: u8| Request::new(0, &[]).attribute(IFLA_GRE_OFLAGS, &[flags, 0]).body;
        for (kind, data, mtu) in [
            ("gre", gre(0), 1476),
            ("gre", gre(0x20), 1472),
            ("gretap", gre(0xb0), 1450),
            ("vxlan", Vec::new(), 1450),
            ("ppp", Vec::new(), 1492),
        ] {
            assert_eq!(1500 - decoded(kind, &data).least_overhead(false), mtu, "{kind}");
        }
    }

    #[test]
    fn what_steers_the_outer_packets_is_read() {
        let ipip = decoded("ipip", &emitted(&[InfoIpTunnel::Link(3), InfoIpTunnel::FwMark(9)].as_slice()));
        assert_eq!((ipip.device, ipip.mark), (Some(3), 9));
        let xfrm = decoded("xfrm", &emitted(&[InfoXfrm::Link(0), InfoXfrm::IfId(7)].as_slice()));
        assert_eq!((xfrm.device, xfrm.directory), (None, Directory::Ipsec(7)));
    }
}
