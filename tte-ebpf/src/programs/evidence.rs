//! Enters the TCP packets that leave in the table of sampled connections.

use tte_ebpf::hash::Hasher;
use tte_ebpf::{Egress, MAX_LABELS, Segment};

use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv6, Label, protocol};
use crate::kernel::Bytes;
use crate::maps::{self, SETTINGS, TRACKED};

/// Takes a packet that has `len` bytes from its IP header at `ip_at`, and is so many `packets` on the wire.
///
/// A function of its own keeps its registers and its branches out of the way of other protocols.
#[inline(never)]
pub fn observe(packet: &impl Bytes, ip_at: u32, len: u32, packets: u32, egress: Egress) {
    let Some(segment) = read(packet, ip_at, len, packets).filter(|_| egress.meter() != 0) else { return };
    if let Some(cpu) = Cpu::current() {
        cpu.tcp(egress.meter(), u64::from(len) + Ethernet::LEN as u64);
    }
    // A connection stays on one CPU, so updates are seldom lost.
    maps::update(&TRACKED, egress.index(segment.connection), |entry| entry.observe(egress, &segment));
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

#[inline(always)]
fn read(packet: &impl Bytes, ip_at: u32, len: u32, packets: u32) -> Option<Segment> {
    const FRAGMENT_BITS: u32 = 0x3fff;
    let hasher = Hasher::new(SETTINGS.get(0)?.salt);
    // A TCP packet of either version is at least this long.
    let ip: [u32; 10] = packet.load(ip_at)?;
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
    let [ports, sequence, ack, control] = packet.load::<[u32; 4]>(ip_at + header_len)?.map(u32::from_be);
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
