//! Frames to test with. etherparse writes them, so checksums come from another implementation than tte's.

use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, TcpHeader};

use crate::rig::{BACKUP, Hook, Macs, address};

pub const V4: &str = "10.9.1.1";
pub const V6: &str = "2001:db8:9::1";

/// Where the IP header begins.
pub const IP: usize = 14;

#[derive(Clone, Copy)]
pub struct Udp {
    pub macs: Macs,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub port: u16,
    pub ttl: u8,
    /// Of the IP packet.
    pub len: usize,
}

impl Udp {
    pub fn to(hook: Hook, destination: &str) -> Self {
        let destination = address(destination);
        let source = address(if destination.is_ipv4() { "10.1.0.2" } else { "2001:db8:1::2" });
        Self { macs: hook.macs(), source, destination, port: 1000, ttl: 32, len: 100 }
    }

    /// The packet as it should leave by the backup.
    pub fn diverted(self, hook: Hook) -> Self {
        Self { macs: Macs::leaving(BACKUP), ttl: self.ttl - u8::from(hook == Hook::Xdp), ..self }
    }

    pub fn frame(self) -> Vec<u8> {
        self.frame_with(|_| {})
    }

    /// `change` edits an IPv4 header before its checksum is computed.
    pub fn frame_with(self, change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
        let builder = self.headers(change).udp(self.port, 2000);
        let payload: Vec<u8> = (builder.size(0)..IP + self.len).map(|at| at as u8).collect();
        let mut frame = Vec::new();
        builder.write(&mut frame, &payload).unwrap();
        frame
    }

    /// A frame with the same addresses, but with this TCP header and `len` bytes of payload.
    pub fn tcp_frame(self, tcp: TcpHeader, len: usize, change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
        let mut frame = Vec::new();
        self.headers(change).tcp_header(tcp).write(&mut frame, &vec![0; len]).unwrap();
        frame
    }

    fn headers(self, change: impl FnOnce(&mut Ipv4Header)) -> PacketBuilderStep<IpHeaders> {
        let headers = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let mut header =
                    Ipv4Header::new(0, self.ttl, IpNumber::UDP, source.octets(), destination.octets())
                        .unwrap();
                change(&mut header);
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let (source, destination) = (source.octets(), destination.octets());
                IpHeaders::Ipv6(
                    Ipv6Header { source, destination, hop_limit: self.ttl, ..Default::default() },
                    Default::default(),
                )
            }
            _ => panic!("mixed families"),
        };
        PacketBuilder::ethernet2(self.macs.source, self.macs.destination).ip(headers)
    }
}

/// `frame` with `bytes` written at `offset`.
pub fn patched(mut frame: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    frame[offset..offset + bytes.len()].copy_from_slice(bytes);
    frame
}

/// An entry of a label stack.
#[derive(Clone, Copy)]
pub struct Label {
    pub value: u32,
    pub class: u32,
    pub ttl: u32,
}

/// Entries with the same traffic class and TTL.
pub fn labels(values: &[u32], class: u32, ttl: u32) -> Vec<Label> {
    values.iter().map(|&value| Label { value, class, ttl }).collect()
}

/// An IP `frame` under `stack`.
pub fn labelled(frame: Vec<u8>, stack: &[Label]) -> Vec<u8> {
    let entry = |(at, label): (usize, &Label)| {
        label.value << 12 | label.class << 9 | u32::from(at + 1 == stack.len()) << 8 | label.ttl
    };
    let stack: Vec<u8> = stack.iter().enumerate().map(entry).flat_map(u32::to_be_bytes).collect();
    if stack.is_empty() { frame } else { [&frame[..12], &[0x88, 0x47], &stack, &frame[IP..]].concat() }
}
