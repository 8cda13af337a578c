//! What is read beyond the IP header: the connection, and the state of its checksum.

use tte_ebpf::hash::{Hash, Hasher};
use tte_ebpf::{Family, Reason};

use crate::headers::{Ipv4, Ipv6, Routing, fold, protocol, word};
use crate::ip::Ip;
use crate::kernel::{Bytes, Packet};

/// Hashes the connection of the packet whose IP header is `ip`, at `offset`. Under an IPv6 tunnel header it is
/// the inner packet's, since Linux leaves the outer flow label zero by default.
#[inline(always)]
pub fn hash<I: Ip>(packet: &impl Packet, offset: usize, ip: &I, salt: u64) -> Hash {
    if I::FAMILY == Family::V6 {
        let (mut next, mut inner) = (ip.protocol(), offset + size_of::<I>());
        if next == protocol::ROUTING
            && let Ok(routing) = packet.header::<Routing>(inner)
        {
            (next, inner) = (routing.next_header, inner + routing.len());
        }
        if matches!(next, protocol::IPV4 | protocol::IPV6)
            && let Ok(hash) = hash_any(packet, inner, salt)
        {
            return hash;
        }
    }
    hash_plain(packet, offset, ip, salt)
}

/// Hashes a packet of the version that its first byte names.
#[inline(always)]
pub fn hash_any(packet: &impl Packet, offset: usize, salt: u64) -> Result<Hash, Reason> {
    match version(packet, offset)? {
        4 => Ok(hash_plain(packet, offset, packet.header::<Ipv4>(offset)?, salt)),
        6 => Ok(hash_plain(packet, offset, packet.header::<Ipv6>(offset)?, salt)),
        _ => Err(Reason::NotIp),
    }
}

#[inline(always)]
pub fn version(packet: &impl Packet, offset: usize) -> Result<u8, Reason> {
    Ok(packet.header::<u8>(offset)? >> 4)
}

#[inline(always)]
fn hash_plain<I: Ip>(packet: &impl Packet, offset: usize, ip: &I, salt: u64) -> Hash {
    let entropy = ports_or(packet, offset, ip, |ports| ports, ip.entropy());
    ip.mix(Hasher::new(salt)).mix(ip.protocol().into(), entropy).finish()
}

/// Gives `read` both ports, as they lie in the packet. No fragment's are read, not even the first's, so that all
/// fragments of a datagram are treated alike.
///
/// It returns no `Option`, since LLVM may copy the undefined half of a `None`, which the verifier refuses.
#[inline(always)]
pub fn ports_or<I: Ip, T>(
    packet: &impl Packet,
    offset: usize,
    ip: &I,
    read: impl FnOnce(u32) -> T,
    otherwise: T,
) -> T {
    let has_ports = matches!(ip.protocol(), protocol::TCP | protocol::UDP)
        && ip.is_whole()
        && ip.total_len() as usize >= ip.header_len() + 4;
    match packet.header::<[u8; 4]>(offset + ip.header_len()) {
        Ok(ports) if has_ports => read(word(ports, 0)),
        _ => otherwise,
    }
}

/// The header that follows an IP header.
#[derive(Clone, Copy)]
pub struct Transport {
    pub protocol: u8,
    at: u32,
}

impl Transport {
    const TCP_LEN: u32 = 20;
    const UDP_LEN: u32 = 8;
    /// Where TCP has its data offset, and then its flags.
    const DATA_OFFSET_AT: u32 = 12;

    /// `None` for a fragment, and for what is not IP.
    #[inline(always)]
    pub fn find(packet: &impl Bytes, ip_at: u32) -> Option<Self> {
        match packet.load::<[u8; 10]>(ip_at)? {
            [first @ 0x45..=0x4f, .., 0 | 0x40, 0, _, protocol] => {
                Some(Self { protocol, at: ip_at + u32::from(first & 0x0f) * 4 })
            }
            [0x60..=0x6f, _, _, _, _, _, protocol, ..] => {
                Some(Self { protocol, at: ip_at + size_of::<Ipv6>() as u32 })
            }
            _ => None,
        }
    }

    /// Where a TCP or UDP header ends.
    #[inline(always)]
    pub fn end(self, packet: &impl Bytes) -> Option<u32> {
        match self.protocol {
            protocol::TCP => {
                Some(self.at + u32::from(packet.load::<u8>(self.at + Self::DATA_OFFSET_AT)? >> 4) * 4)
            }
            protocol::UDP => Some(self.at + Self::UDP_LEN),
            _ => None,
        }
    }

    /// For a TCP SYN, where a segment of its maximum size would end. Common stacks put the MSS option first.
    #[inline(always)]
    pub fn announced_end(self, packet: &impl Bytes) -> Option<u32> {
        const SYN: u8 = 0x02;
        if self.protocol != protocol::TCP {
            return None;
        }
        match packet.load::<[u8; 12]>(self.at + Self::DATA_OFFSET_AT)? {
            [0x60..=0xff, flags, .., 2, 4, high, low] if flags & SYN != 0 => {
                Some(self.at + Self::TCP_LEN + u32::from(u16::from_be_bytes([high, low])))
            }
            _ => None,
        }
    }
}

/// Refuses an IPv6 packet whose routing header contradicts itself or the packet's length.
#[inline(always)]
pub fn check_routing<I: Ip>(packet: &impl Packet, offset: usize, ip: &I) -> Result<(), Reason> {
    if I::FAMILY != Family::V6 || ip.protocol() != protocol::ROUTING {
        return Ok(());
    }
    let routing: &Routing = packet.header(offset + size_of::<I>())?;
    let fits = size_of::<I>() + routing.len() <= ip.total_len() as usize;
    if fits && routing.is_consistent() { Ok(()) } else { Err(Reason::Malformed) }
}

/// Refuses a packet whose sender may have left a checksum for an offload to finish.
///
/// XDP cannot see that flag and a redirect would lose it. But such a sender leaves the sum of the
/// pseudo-header in the checksum field, which a finished checksum equals only once in 65,536 packets.
#[inline(always)]
pub fn check_finished<I: Ip>(packet: &impl Packet, offset: usize, ip: &I) -> Result<(), Reason> {
    /// VXLAN, its older Linux port, and Geneve: the unfinished checksum may be the inner packet's.
    const TUNNEL_PORTS: [u16; 3] = [4789, 8472, 6081];

    let transport = offset + size_of::<I>();
    let checksum_at = match ip.protocol() {
        // Checksums are finished before a datagram is fragmented.
        _ if !ip.is_whole() => return Ok(()),
        protocol::ICMP | protocol::ICMPV6 => return Ok(()),
        _ if ip.header_len() != size_of::<I>() => return Err(Reason::UnfinishedChecksum),
        protocol::TCP => 16,
        protocol::UDP if !TUNNEL_PORTS.contains(&u16::from_be_bytes(*packet.header(transport + 2)?)) => 6,
        _ => return Err(Reason::UnfinishedChecksum),
    };
    let length = ip.total_len().wrapping_sub(size_of::<I>() as u32) as u16;
    let pseudo = ip.address_sum() + u64::from(length.to_be()) + u64::from(u16::from(ip.protocol()).to_be());
    let field = u16::from_ne_bytes(*packet.header(transport + checksum_at)?);
    if field == fold(pseudo) { Err(Reason::UnfinishedChecksum) } else { Ok(()) }
}
