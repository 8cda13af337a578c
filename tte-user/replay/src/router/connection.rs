//! Where a packet is going, and the hash bucket of its connection.

use std::hash::{BuildHasher, Hash, Hasher};
use std::net::IpAddr;

use etherparse::{IpNumber, LaxIpSlice};
use rustc_hash::{FxBuildHasher, FxHasher};

use crate::capture::Payload;

/// Their headers begin with two ports.
const TRANSPORTS: [IpNumber; 4] = [IpNumber::TCP, IpNumber::UDP, IpNumber::SCTP, IpNumber::UDP_LITE];
/// In an entry of a label stack (RFC 3032 section 2.1).
const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 1 << 8;

/// What a router forwards a packet by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    Address(IpAddr),
    Label(u32),
}

/// A packet's destination and bucket, if it is IP or MPLS and enough of it was captured.
pub fn classify(payload: Payload<'_>) -> Option<(Destination, u8)> {
    let mut hasher = FxHasher::default();
    let destination = match payload {
        Payload::Ip(packet) => Destination::Address(hash_ip(packet, &mut hasher)?),
        Payload::Mpls(packet) => Destination::Label(hash_mpls(packet, &mut hasher)?),
        _ => return None,
    };
    Some((destination, scramble(hasher.finish())))
}

/// The bucket of a connection of which a flow record gives the addresses and ports.
pub fn bucket_of(connection: impl Hash) -> u8 {
    scramble(FxBuildHasher.hash_one(connection))
}

fn hash_ip(packet: &[u8], hasher: &mut FxHasher) -> Option<IpAddr> {
    let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
    let payload = ip.payload();
    (ip.source_addr(), ip.destination_addr()).hash(hasher);
    // Only the first fragment has ports, and all must take one path.
    if !payload.fragmented && TRANSPORTS.contains(&payload.ip_number) {
        (payload.ip_number.0, payload.payload.first_chunk::<4>()).hash(hasher);
    }
    Some(ip.destination_addr())
}

fn hash_mpls(mut packet: &[u8], hasher: &mut FxHasher) -> Option<u32> {
    let mut top = None;
    while let Some((&entry, rest)) = packet.split_first_chunk() {
        let entry = u32::from_be_bytes(entry);
        hasher.write_u32(entry >> LABEL_SHIFT);
        top.get_or_insert(entry >> LABEL_SHIFT);
        packet = rest;
        if entry & BOTTOM_OF_STACK != 0 {
            hash_ip(packet, hasher);
            break;
        }
    }
    top
}

/// The hash is nearly linear, and would deal consecutive ports out more evenly than a router does.
fn scramble(hash: u64) -> u8 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let round = |hash: u64| (hash ^ (hash >> 32)).wrapping_mul(GOLDEN_RATIO);
    round(round(hash)).to_be_bytes()[0]
}
