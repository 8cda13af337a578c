//! The messages of flow exporters, and captures of them.

use etherparse::PacketBuilder;

/// The time of every export, in seconds since 1970.
pub const NOW: u32 = 1_772_366_520;
pub const UPTIME: u32 = 500_000;

/// An information element, its length and its value.
pub type Field = (u16, u16, u64);

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&words(&[u32::from(id) << 16 | (body.len() as u32 + 4)])[..], body].concat()
}

/// A set with one template, whose header goes on with `counts`.
pub fn template(set_id: u16, id: u16, counts: &[u16], fields: &[Field]) -> Vec<u8> {
    let all = [id].into_iter().chain(counts.iter().copied()).chain(fields.iter().flat_map(|it| [it.0, it.1]));
    set(set_id, &all.flat_map(u16::to_be_bytes).collect::<Vec<_>>())
}

pub fn data(id: u16, fields: &[Field]) -> Vec<u8> {
    let bytes =
        fields.iter().flat_map(|&(_, length, value)| value.to_be_bytes()[8 - usize::from(length)..].to_vec());
    set(id, &bytes.collect::<Vec<_>>())
}

pub fn ipfix(sets: &[Vec<u8>]) -> Vec<u8> {
    [words(&[0x000a_0010 + sets.concat().len() as u32, NOW, 0, 1]), sets.concat()].concat()
}

pub fn v9(sets: &[Vec<u8>]) -> Vec<u8> {
    [words(&[0x0009_0000 + sets.len() as u32, UPTIME, NOW, 0, 1]), sets.concat()].concat()
}

/// A message of IPFIX with a template and its record.
pub fn record(fields: &[Field]) -> Vec<u8> {
    ipfix(&[template(2, 256, &[fields.len() as u16], fields), data(256, fields)])
}

/// A message of IPFIX with an options record, whose first field is the scope.
pub fn options(fields: &[Field]) -> Vec<u8> {
    ipfix(&[template(3, 300, &[fields.len() as u16, 1], fields), data(300, fields)])
}

/// One flow to 10.9.0.1 by interface 7, in the last minute.
pub fn v5(bytes: u32, sampling: u32) -> Vec<u8> {
    let header = [0x0005_0001, UPTIME, NOW, 0, 0, 0x4000 | sampling];
    words(
        &[
            &header[..],
            &[0x0a01_0001, 0x0a09_0001, 0, 0x0003_0007, 1, bytes, UPTIME - 60_000, UPTIME, 0, 0, 0, 0],
        ]
        .concat(),
    )
}

fn sflow(kind: u32, sample: &[u32]) -> Vec<u8> {
    words(&[&[5, 1, 0xc000_0201, 0, 1, UPTIME, 1, kind, 4 * sample.len() as u32][..], sample].concat())
}

/// A packet of 1,500 bytes to 10.9.0.1 from interface 3 to 7, as the interface `source` has sampled it.
pub fn sflow_packet(source: u32, rate: u32) -> Vec<u8> {
    sflow(1, &[1, source, rate, 0, 0, 3, 7, 1, 3, 32, 1500, 17, 0x0a01_0001, 0x0a09_0001, 9, 9, 0, 0])
}

pub fn sflow_counters(port: u32, sent: u32) -> Vec<u8> {
    sflow(2, &[&[1, port, 1, 1, 88, port][..], &[0; 14], &[sent], &[0; 6]].concat())
}

pub fn datagram(exporter: u8, message: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, exporter], [192, 0, 2, 99], 64)
        .udp(9, 9)
        .write(&mut packet, message)
        .unwrap();
    packet
}

/// Each message is from the exporter with that number, a second after the one before.
pub fn capture(messages: &[(u8, Vec<u8>)]) -> Vec<u8> {
    let packets =
        (0..).zip(messages).map(|(at, (exporter, message))| (1000 * at, datagram(*exporter, message)));
    super::pcap::pcap(super::pcap::RAW, &packets.collect::<Vec<_>>())
}
