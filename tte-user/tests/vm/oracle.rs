//! Holds the frames that tte sends against those that the kernel sends for the same route.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use tte_lab::{Family, Link, Mac, Tap, hosts, wait_for};

use crate::harness::Lab;
use crate::support::prefix;

/// So many connections that some fall into a diverted bucket.
pub const PROBES: u8 = 64;
/// Ends a probe, after its number.
const MARK: &[u8] = b"a probe.";
pub const IP_TTL: u8 = 32;
pub const LABEL_TTL: u8 = 20;
const LABEL_CLASS: u32 = 5;
/// Expedited forwarding.
const DSCP: u8 = 46;

/// Frames by the number of their probe.
pub type Frames = BTreeMap<u8, Vec<u8>>;

pub struct Oracle {
    macs: [Mac; 2],
    sender: Tap,
}

impl Oracle {
    pub fn new(lab: &Lab) -> Result<Self> {
        Self::entering_by(lab, Link::INGRESS)
    }

    pub fn entering_by(lab: &Lab, Link { name, .. }: Link) -> Result<Self> {
        let macs = [Mac::of(&lab.sender, name)?, Mac::of(&lab.router, name)?];
        Ok(Self { macs, sender: Tap::open(&lab.sender, name)? })
    }

    /// Sends probes under `labels`, waits for all of them, and returns those that came over the backup.
    pub fn probe(&self, lab: &Lab, family: Family, labels: &[u32]) -> Result<Frames> {
        let taps =
            [Tap::open(&lab.receiver, Link::PRIMARY.name)?, Tap::open(&lab.receiver, Link::BACKUP.name)?];
        for (number, destination) in (0..).zip(hosts(&[prefix(family)], PROBES)) {
            self.sender.send(&self.frame(number, destination, labels)?)?;
        }
        let mut arrived = [Frames::new(), Frames::new()];
        wait_for("every probe", || {
            for (tap, frames) in taps.iter().zip(&mut arrived) {
                let number = |frame: &[u8]| frame.strip_suffix(MARK)?.last().copied();
                frames.extend(tap.arrivals()?.into_iter().filter_map(|frame| Some((number(&frame)?, frame))));
            }
            let count: usize = arrived.iter().map(Frames::len).sum();
            ensure!(count == usize::from(PROBES), "{count} have arrived");
            Ok(())
        })?;
        let [_, backup] = arrived;
        ensure!(!backup.is_empty(), "no probe took the backup");
        Ok(backup)
    }

    fn frame(&self, number: u8, destination: IpAddr, labels: &[u32]) -> Result<Vec<u8>> {
        let headers = match (Link::INGRESS.neighbour(Family::of(destination)), destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = Ipv4Header::new(0, IP_TTL, IpNumber::UDP, from.octets(), to.octets())?;
                IpHeaders::Ipv4(Ipv4Header { dscp: DSCP.try_into()?, ..header }, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination, traffic_class) = (from.octets(), to.octets(), DSCP << 2);
                let header = Ipv6Header {
                    source,
                    destination,
                    traffic_class,
                    hop_limit: IP_TTL,
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => unreachable!("both addresses are of one family"),
        };
        let mut frame = Vec::new();
        let builder = PacketBuilder::ethernet2(self.macs[0].0, self.macs[1].0).ip(headers).udp(9, 9);
        builder.write(&mut frame, &[&[0; 32], &[number][..], MARK].concat())?;
        if !labels.is_empty() {
            let entries = (1..).zip(labels).flat_map(|(depth, label): (usize, _)| {
                let bottom = u32::from(depth == labels.len());
                (label << 12 | LABEL_CLASS << 9 | bottom << 8 | u32::from(LABEL_TTL)).to_be_bytes()
            });
            frame.splice(12..14, [0x88, 0x47].into_iter().chain(entries));
        }
        Ok(frame)
    }
}

/// Each frame of tte's must be the kernel's for the same probe.
pub fn compare(by_tte: &Frames, by_kernel: &Frames) -> Result<()> {
    for (number, frame) in by_tte {
        let expected = by_kernel.get(number);
        ensure!(Some(frame) == expected, "tte sent\n     {frame:02x?}, the kernel\n{expected:02x?}");
    }
    Ok(())
}

/// Sets the TTL of the IP header at the start of `packet`.
pub fn set_ttl(packet: &mut [u8], ttl: u8) {
    match Ipv4Header::from_slice(packet) {
        Ok((mut header, _)) => {
            header.time_to_live = ttl;
            header.header_checksum = header.calc_header_checksum();
            packet[..header.header_len()].copy_from_slice(&header.to_bytes());
        }
        Err(_) => packet[7] = ttl,
    }
}
