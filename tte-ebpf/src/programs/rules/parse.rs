//! Reads a packet's key. A header that is cut short counts as absent.

use tte_ebpf::Interface;
use tte_ebpf::classifier::{HIDDEN_TAG, NO_TAG, shape};

use super::Work;
use super::kernel::forget;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, protocol};
use crate::ip::Ip;
use crate::kernel::Bytes;
use crate::maps::{INTERFACES, VLANS, once};

/// A longer chain hides the protocol.
const MAX_EXTENSION_HEADERS: usize = 8;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

/// Lower values of the field are the lengths of LLC frames, which carry IS-IS.
const FIRST_ETHER_TYPE: u16 = 0x600;
const JUMBO_LLC: u16 = 0x8870;
const ARP: u16 = 0x806;

/// A VLAN tag. An `Option` would leave a register unwritten, which the verifier does not allow to be copied.
#[derive(Clone, Copy)]
pub struct Tag {
    pub ether_type: [u8; 2],
    /// The tag control information, or [`NO_TAG`].
    pub control: u32,
}

impl Tag {
    pub const NONE: Self = Self { ether_type: [0; 2], control: NO_TAG };

    /// The interface with this tag on `parent`, or 0. `None` if it is in a VRF, whose addresses are not those that
    /// rules mean.
    #[inline(always)]
    fn interface(self, parent: u32) -> Option<u32> {
        let ([first, second], [high, low]) = (self.ether_type, (self.control as u16 & 0xfff).to_be_bytes());
        let ifindex = once(VLANS.get(Interface::vlan_index(parent, [first, second, high, low]))?) as u32;
        let vlan = INTERFACES.get(ifindex)?;
        (vlan.relative != parent || !vlan.has(Interface::OTHER_TABLE)).then_some(ifindex)
    }
}

/// How a packet reaches a program.
#[derive(Clone, Copy)]
pub struct Seen {
    pub ifindex: u32,
    /// Its EtherType, if it has no Ethernet header.
    pub bare: Option<[u8; 2]>,
    /// A tag that the kernel has taken out of the frame.
    pub lifted_tag: Tag,
    /// The packet may have a tag that this program is not shown.
    pub hides_tags: bool,
    /// This machine made the packet, so rules do not apply to its Ethernet header.
    pub leaving: bool,
    /// The payload of each of its segments, or 0 if it is only one.
    pub segment: u32,
}

/// `None` for a packet that no rule may touch.
#[inline(always)]
pub(super) fn parse(work: &mut Work, packet: &impl Bytes, seen: Seen) -> Option<()> {
    (work.key.shape, work.key.vlan, work.key.inner_vlan, work.ip_at) = (0, NO_TAG, NO_TAG, 0);
    match seen.bare {
        Some(kind) => work.key.ether_type = u16::from_be_bytes(kind),
        None => parse_ethernet(work, packet, seen)?,
    }
    forget(work);
    work.payload_at = work.ip_at;
    let unfragmented = match work.key.ether_type.to_be_bytes() {
        ether_type::IPV4 => parse_ipv4(work, packet),
        ether_type::IPV6 => parse_ipv6(work, packet),
        _ if matches!(work.key.ether_type, ..FIRST_ETHER_TYPE | JUMBO_LLC | ARP) => return None,
        _ => None,
    };
    forget(work);
    if unfragmented.is_some() {
        parse_transport(work, packet);
    }
    if seen.segment != 0 {
        work.key.length = work.payload_at - work.ip_at + seen.segment;
    }
    forget(work);
    (!is_neighbour_discovery(work, packet)).then_some(())
}

#[inline(always)]
fn parse_ethernet(work: &mut Work, packet: &impl Bytes, seen: Seen) -> Option<()> {
    let ethernet: Ethernet = packet.load(0)?;
    (work.key.destination_mac, work.key.source_mac) = (ethernet.destination, ethernet.source);
    work.key.shape = if seen.leaving { 0 } else { shape::ETHERNET };
    work.ip_at = Ethernet::LEN as u32;
    work.key.ether_type = u16::from_be_bytes(ethernet.ether_type);
    let outer = if seen.lifted_tag.control == NO_TAG { next_tag(work, packet) } else { seen.lifted_tag };
    if outer.control != NO_TAG {
        let (vlan, inner) = (outer.interface(seen.ifindex)?, next_tag(work, packet));
        (work.key.vlan, work.key.inner_vlan) = (outer.control, inner.control);
        if inner.control != NO_TAG {
            inner.interface(vlan)?;
        }
    }
    if seen.hides_tags {
        (work.key.vlan, work.key.inner_vlan) = (HIDDEN_TAG, HIDDEN_TAG);
    }
    Some(())
}

#[inline(always)]
fn next_tag(work: &mut Work, packet: &impl Bytes) -> Tag {
    let ether_type = work.key.ether_type.to_be_bytes();
    if !matches!(ether_type, ether_type::VLAN | ether_type::SERVICE_VLAN) {
        return Tag::NONE;
    }
    let Some([control, next]) = packet.load::<[[u8; 2]; 2]>(work.ip_at) else { return Tag::NONE };
    (work.key.ether_type, work.ip_at) = (u16::from_be_bytes(next), work.ip_at + 4);
    Tag { ether_type, control: u16::from_be_bytes(control).into() }
}

/// Returns `Some` if a transport header may follow, as does `parse_ipv6`.
#[inline(always)]
fn parse_ipv4(work: &mut Work, packet: &impl Bytes) -> Option<()> {
    let ip = packet.load::<Ipv4>(work.ip_at).filter(|ip| matches!(ip.version_and_len, 0x45..=0x4f))?;
    let key = &mut work.key;
    (key.destination, key.source) = ([0; 16], [0; 16]);
    key.destination[..4].copy_from_slice(&ip.destination);
    key.source[..4].copy_from_slice(&ip.source);
    key.shape |= shape::IPV4;
    (key.protocol, key.length, key.dscp) = (ip.protocol, ip.total_len(), ip.tos >> 2);
    let fragment = u16::from_be_bytes(ip.fragment);
    key.fragment = fragment_bits(fragment & 0x1fff, fragment >> 13 & 1) | (fragment >> 14 & 1) as u8;
    work.payload_at += ip.header_len() as u32;
    (fragment & 0x1fff == 0).then_some(())
}

#[inline(always)]
fn parse_ipv6(work: &mut Work, packet: &impl Bytes) -> Option<()> {
    let ip = packet.load::<Ipv6>(work.ip_at).filter(|ip| ip.version_class_label[0] >> 4 == 6)?;
    let key = &mut work.key;
    (key.destination, key.source) = (ip.destination, ip.source);
    key.shape |= shape::IPV6;
    (key.protocol, key.length, key.dscp) = (ip.next_header, ip.total_len(), ip.class() >> 2);
    (key.flow_label, key.fragment) = (ip.entropy(), 0);
    work.payload_at += size_of::<Ipv6>() as u32;
    for _ in 0..MAX_EXTENSION_HEADERS {
        forget(work);
        let kind = work.key.protocol;
        let is_extension = matches!(
            kind,
            protocol::HOP_BY_HOP
                | protocol::ROUTING
                | protocol::FRAGMENT
                | AUTHENTICATION
                | DESTINATION_OPTIONS
        );
        if !is_extension {
            break;
        }
        let [next, len, high, low]: [u8; 4] = packet.load(work.payload_at)?;
        work.key.protocol = next;
        work.payload_at += match kind {
            protocol::FRAGMENT => 8,
            AUTHENTICATION => 4 * (u32::from(len) + 2),
            _ => 8 * (u32::from(len) + 1),
        };
        if kind == protocol::FRAGMENT {
            let offset = u16::from_be_bytes([high, low]) >> 3;
            work.key.fragment = fragment_bits(offset, u16::from(low & 1));
            if offset != 0 {
                return None;
            }
        }
    }
    Some(())
}

#[inline(always)]
fn parse_transport(work: &mut Work, packet: &impl Bytes) -> Option<()> {
    let (key, at) = (&mut work.key, work.payload_at);
    // Padding may follow the packet. A length of zero is that of an offloaded packet over 64 KiB.
    let fits = |len: u32| key.length == 0 || at + len <= work.ip_at + key.length;
    let icmp = if key.shape & shape::IPV4 != 0 { protocol::ICMP } else { protocol::ICMPV6 };
    let [source, destination] = match key.protocol {
        protocol::TCP if fits(14) => {
            let [source, destination, .., flags]: [[u8; 2]; 7] = packet.load(at)?;
            (key.shape, key.tcp_flags) = (key.shape | shape::TCP, u16::from_be_bytes(flags));
            work.payload_at += 4 * u32::from(flags[0] >> 4);
            [source, destination]
        }
        protocol::UDP if fits(4) => {
            let ports = packet.load(at)?;
            key.shape |= shape::UDP;
            work.payload_at += 8;
            ports
        }
        other if other == icmp && fits(2) => {
            [key.icmp_type, key.icmp_code] = packet.load(at)?;
            key.shape |= shape::ICMP;
            return Some(());
        }
        _ => return None,
    };
    (key.source_port, key.destination_port) = (u16::from_be_bytes(source), u16::from_be_bytes(destination));
    Some(())
}

/// Sessions need it as they need ARP. The hop limit shows that it comes from the link (RFC 4861 section 3.1).
#[inline(always)]
fn is_neighbour_discovery(work: &Work, packet: &impl Bytes) -> bool {
    const ICMPV6: u8 = shape::IPV6 | shape::ICMP;
    work.key.shape & ICMPV6 == ICMPV6
        && matches!(work.key.icmp_type, 133..=136)
        && packet.load(work.ip_at + core::mem::offset_of!(Ipv6, hop_limit) as u32) == Some(u8::MAX)
}

/// Not first, first and last, as in RFC 8955 section 4.2.2.12.
#[inline(always)]
fn fragment_bits(offset: u16, more: u16) -> u8 {
    match (offset, more) {
        (0, 0) => 0,
        (0, _) => 4,
        (_, 0) => 2 | 8,
        _ => 2,
    }
}
