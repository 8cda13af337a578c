//! Small packets, and captures of them.

use etherparse::PacketBuilder;

pub const ETHERNET: u32 = 1;
pub const RAW: u32 = 101;
pub const COOKED: u32 = 113;
pub const COOKED_2: u32 = 276;
pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const WIRE_BYTES: u32 = 1500;

/// A time in milliseconds, and what was captured.
pub type Packet = (u32, Vec<u8>);

pub fn ipv4(destination: [u8; 4], port: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    let headers = PacketBuilder::ipv4([10, 1, 0, 1], destination, 64).udp(port, 9);
    headers.write(&mut packet, &[0; 1400]).unwrap();
    packet.truncate(28);
    packet
}

pub fn ipv6(destination: &str) -> Vec<u8> {
    let mut packet = Vec::new();
    let destination = destination.parse::<std::net::Ipv6Addr>().unwrap().octets();
    PacketBuilder::ipv6([1; 16], destination, 64).udp(9, 9).write(&mut packet, &[]).unwrap();
    packet
}

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.map(u32::to_le_bytes).concat()
}

pub fn pcap(link_type: u32, packets: &[Packet]) -> Vec<u8> {
    let mut file = words([0xa1b2_c3d4, 0x0004_0002, 0, 0, 128, link_type]);
    for (millis, data) in packets {
        file.extend(words([millis / 1000, millis % 1000 * 1000, data.len() as u32, WIRE_BYTES]));
        file.extend(data);
    }
    file
}

pub fn pcapng(link_type: u32, packets: &[Packet]) -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words([kind, length]), body, words([length])].concat()
    };
    let section = block(0x0a0d_0d0a, words([0x1a2b_3c4d, 1, u32::MAX, u32::MAX]));
    let packets = packets.iter().flat_map(|(millis, data)| {
        block(6, [&words([0, 0, millis * 1000, data.len() as u32, WIRE_BYTES])[..], data].concat())
    });
    [section, block(1, words([link_type, 128])), packets.collect()].concat()
}
