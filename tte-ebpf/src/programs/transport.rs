//! What is read beyond the IP header: the connection, and the state of its checksum.

use tte_ebpf::hash::{Hash, Hasher};
use tte_ebpf::{Family, Reason};

use crate::headers::{Ipv4, Ipv6, Routing, fold, protocol, word};
use crate::ip::Ip;
use crate::kernel::Packet;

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

/// No fragment's ports are read, not even the first's, so all fragments of a datagram share a bucket.
#[inline(always)]
fn hash_plain<I: Ip>(packet: &impl Packet, offset: usize, ip: &I, salt: u64) -> Hash {
    let has_ports = matches!(ip.protocol(), protocol::TCP | protocol::UDP)
        && ip.is_whole()
        && ip.total_len() as usize >= ip.header_len() + 4;
    let entropy = match packet.header::<[u8; 4]>(offset + ip.header_len()) {
        Ok(ports) if has_ports => word(ports, 0),
        _ => ip.entropy(),
    };
    ip.mix(Hasher::new(salt)).mix(ip.protocol().into(), entropy).finish()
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
