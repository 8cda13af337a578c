//! Enters the TCP packets that leave in the table of sampled connections.

use tte_ebpf::hash::Hasher;
use tte_ebpf::{Egress, MAX_LABELS, Segment};

use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv6, Label, protocol};
use crate::kernel::{Bytes, Packet, Skb};
use crate::maps::{self, SETTINGS, TRACKED};
use crate::unaligned;

/// Takes a packet that has `len` bytes from its IP header at `ip_at`, and is so many `packets` on the wire.
///
/// A function of its own keeps its registers and its branches out of the way of other protocols.
#[inline(never)]
pub fn observe(packet: &impl Bytes, ip_at: u32, len: u32, packets: u32, egress: Egress) {
    let (Some(cpu), Some(settings)) = (Cpu::current(), SETTINGS.get(0)) else { return };
    let Some(ip) = packet.load(ip_at) else { return };
    if let Some(segment) = read(ip, |at| packet.load(ip_at + at), settings.salt, len, packets) {
        record(cpu, egress, &segment, len);
    }
}

/// The same for an untagged frame, without the calls that cost more than all the rest. Returns `None` unless its headers
/// are linear.
#[inline(always)]
pub fn observe_linear(skb: &Skb, cpu: Cpu, salt: u64, egress: Egress) -> Option<()> {
    #[inline(always)]
    fn words<const N: usize>(skb: &Skb, at: usize) -> Option<[u32; N]> {
        let bytes = skb.header::<[[u8; 4]; N]>(at).ok()?;
        let mut words = [0; N];
        (0..N).for_each(|at| words[at] = unaligned::load(&bytes[at]));
        Some(words)
    }
    let (len, tcp) = (skb.len() - Ethernet::LEN as u32, |at| words(skb, Ethernet::LEN + at as usize));
    let segment = read(words(skb, Ethernet::LEN)?, tcp, salt, len, skb.count().packets as u32)?;
    record(cpu, egress, &segment, len);
    Some(())
}

#[inline(always)]
fn record(cpu: Cpu, egress: Egress, segment: &Segment, len: u32) {
    if egress.meter() != 0 {
        cpu.tcp(egress.meter(), u64::from(len) + Ethernet::LEN as u64);
        // A connection stays on one CPU, so updates are seldom lost.
        maps::update(&TRACKED, egress.index(segment.connection), |entry| entry.observe(egress, segment));
    }
}

/// The bytes of the label stack at `at`, or all `len` that are left if it has no end.
#[inline(never)]
pub fn labels_len(packet: &impl Bytes, at: u32, len: u32) -> u32 {
    let mut end = at;
    for _ in 0..MAX_LABELS {
        let Some(label) = packet.load::<Label>(end) else { break };
        end += Label::LEN as u32;
        if label.is_bottom() {
            return len.min(end - at);
        }
    }
    len
}

/// `ip` begins with the IP header, and a TCP packet of either version is at least that long. `tcp` loads from an offset.
#[inline(always)]
fn read(
    ip: [u32; 10],
    tcp: impl FnOnce(u32) -> Option<[u32; 4]>,
    salt: u64,
    len: u32,
    packets: u32,
) -> Option<Segment> {
    const FRAGMENT_BITS: u32 = 0x3fff;
    let hasher = Hasher::new(salt);
    let [first, second, third] = [ip[0], ip[1], ip[2]].map(u32::from_be);
    // Both addresses are mixed as for the bucket.
    let (addresses, destination, header_len, total_len) = match first >> 28 {
        4 if (third >> 16) as u8 == protocol::TCP && second & FRAGMENT_BITS == 0 => {
            (hasher.mix(ip[3], ip[4]), hasher.mix(ip[4], 0), (first >> 24 & 0x0f) * 4, first & 0xffff)
        }
        6 if (second >> 8) as u8 == protocol::TCP => {
            let addresses = (2..6).fold(hasher, |hasher, at| hasher.mix(ip[at], ip[at + 4]));
            let header_len = size_of::<Ipv6>() as u32;
            (addresses, hasher.mix(ip[6], ip[7]).mix(ip[8], ip[9]), header_len, header_len + (second >> 16))
        }
        _ => return None,
    };
    let [ports, sequence, ack, control] = tcp(header_len)?.map(u32::from_be);
    // A short frame may be padded, and the length field of a packet above 64 KiB is zero.
    let total_len = if total_len > header_len { total_len } else { len };
    Some(Segment {
        connection: addresses.mix(protocol::TCP.into(), ports.to_be()).finish().0,
        destination: destination.finish().0,
        port: (ports as u16).min((ports >> 16) as u16),
        flags: (control >> 16) as u8,
        sequence,
        ack,
        len: total_len.checked_sub(header_len + (control >> 28) * 4)?,
        packets,
    })
}
