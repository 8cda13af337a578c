//! Hand-made packets, sent through a router that is diverting.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use etherparse::{
    EtherType, Ethernet2Header, IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, UdpHeader,
};
use tte_lab::{Family, Link, Mac, Tap, hosts, wait_for};

use super::Lab;

/// Ends the packets under test.
const MARK: &[u8; 8] = b"a probe.";
/// Ends the ordinary packets that follow them.
const END_MARK: &[u8; 8] = b"the end.";

const PORT: u16 = 9;
const FRAGMENT_ID: u16 = 0x7e57;

/// An IP packet from the sender.
#[derive(Clone, Debug)]
pub struct Probe {
    destination: IpAddr,
    ttl: u8,
    /// IPv4 options, or IPv6 extension headers of which the first is `next_header`.
    extension: Vec<u8>,
    next_header: IpNumber,
    /// For IPv4, the offset and whether more fragments follow.
    fragment: (IpFragOffset, bool),
    payload: Vec<u8>,
}

impl Probe {
    /// An ordinary UDP datagram.
    pub fn to(destination: IpAddr) -> Self {
        Self::udp(destination, MARK)
    }

    fn udp(destination: IpAddr, data: &[u8]) -> Self {
        let header = match (Link::INGRESS.neighbour(Family::of(destination)), destination) {
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let ip = Ipv6Header { source: from.octets(), destination: to.octets(), ..Default::default() };
                UdpHeader::with_ipv6_checksum(PORT, PORT, &ip, data)
            }
            _ => UdpHeader::without_ipv4_checksum(PORT, PORT, data.len()),
        };
        Self {
            destination,
            ttl: 64,
            extension: Vec::new(),
            next_header: IpNumber::UDP,
            fragment: (IpFragOffset::ZERO, false),
            payload: [&header.expect("the data is short").to_bytes(), data].concat(),
        }
    }

    pub fn with_ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// With IPv4 options, or with an IPv6 extension header of type `kind`, that hold only padding.
    pub fn with_options(self, kind: IpNumber) -> Self {
        const NO_OPERATION: u8 = 1;
        const PAD_N: u8 = 1;
        let extension = match self.destination {
            IpAddr::V4(_) => vec![NO_OPERATION; 8],
            IpAddr::V6(_) => vec![IpNumber::UDP.0, 0, PAD_N, 4, 0, 0, 0, 0],
        };
        Self { extension, next_header: kind, ..self }
    }

    /// As the first of two fragments, and a second whose data would pass for other ports.
    pub fn in_fragments(&self) -> [Self; 2] {
        let second = [b"no ports", &MARK[..]].concat();
        let offset = IpFragOffset::try_new(self.payload.len() as u16 / 8).expect("the first is short");
        [(IpFragOffset::ZERO, true, self.payload.clone()), (offset, false, second)].map(
            |(offset, more, payload)| {
                let mut fragment = Self { fragment: (offset, more), payload, ..self.clone() };
                if self.destination.is_ipv6() {
                    let header = Ipv6FragmentHeader::new(IpNumber::UDP, offset, more, FRAGMENT_ID.into());
                    fragment.extension = header.to_bytes().to_vec();
                    fragment.next_header = IpNumber::IPV6_FRAGMENTATION_HEADER;
                }
                fragment
            },
        )
    }

    /// As it should be after one router.
    pub fn forwarded(&self) -> Result<Vec<u8>> {
        Self { ttl: self.ttl - 1, ..self.clone() }.bytes()
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        let header = match (Link::INGRESS.neighbour(Family::of(self.destination)), self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip = Ipv4Header::new(0, self.ttl, IpNumber::UDP, from.octets(), to.octets())?;
                ip.options = self.extension.as_slice().try_into()?;
                ip.set_payload_len(self.payload.len())?;
                (ip.fragment_offset, ip.more_fragments) = self.fragment;
                (ip.identification, ip.dont_fragment) = (FRAGMENT_ID, false);
                ip.header_checksum = ip.calc_header_checksum();
                ip.to_bytes().to_vec()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let ip = Ipv6Header {
                    payload_length: (self.extension.len() + self.payload.len()).try_into()?,
                    next_header: self.next_header,
                    hop_limit: self.ttl,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                [&ip.to_bytes()[..], &self.extension].concat()
            }
            _ => bail!("the addresses are of two families"),
        };
        Ok([header, self.payload.clone()].concat())
    }
}

/// The IP packets that probes became, by the link that they reached the receiver on.
#[derive(Debug, Default)]
pub struct Arrivals {
    pub primary: BTreeSet<Vec<u8>>,
    pub backup: BTreeSet<Vec<u8>>,
}

impl Arrivals {
    pub fn all(&self) -> BTreeSet<Vec<u8>> {
        &self.primary | &self.backup
    }
}

/// Sends probes from the sender, and captures them at the receiver.
pub struct Prober {
    /// Where frames are addressed: at first, to the router.
    pub target: Mac,
    router: Mac,
    source: Mac,
    destinations: Vec<IpAddr>,
    pub sender: Tap,
    primary: Tap,
    backup: Tap,
}

impl Prober {
    pub fn new(lab: &Lab) -> Result<Self> {
        let router = Mac::of(&lab.router, Link::INGRESS.name)?;
        Ok(Self {
            target: router,
            router,
            source: Mac::of(&lab.sender, Link::INGRESS.name)?,
            destinations: hosts(&lab.prefixes, 2),
            sender: Tap::open(&lab.sender, Link::INGRESS.name)?,
            primary: Tap::open(&lab.receiver, Link::PRIMARY.name)?,
            backup: Tap::open(&lab.receiver, Link::BACKUP.name)?,
        })
    }

    /// Ordinary probes to every prefix, so that some fall into diverted buckets.
    pub fn probes(&self) -> impl Iterator<Item = Probe> {
        self.destinations.iter().copied().map(Probe::to)
    }

    /// Sends probes, and does not wait.
    pub fn send(&self, probes: &[Probe]) -> Result<()> {
        probes.iter().try_for_each(|probe| self.send_to(self.target, probe))
    }

    /// Sends probes, and collects what arrives before the ordinary packets that follow them have.
    pub fn exchange(&self, probes: &[Probe]) -> Result<Arrivals> {
        self.send(probes)?;
        for &destination in &self.destinations {
            self.send_to(self.router, &Probe::udp(destination, END_MARK))?;
        }
        let (mut arrivals, mut ends) = (Arrivals::default(), Arrivals::default());
        wait_for("the packets that follow the probes", || {
            sort(&self.primary, &mut arrivals.primary, &mut ends.primary)?;
            sort(&self.backup, &mut arrivals.backup, &mut ends.backup)?;
            ensure!(ends.all().len() == self.destinations.len(), "{} have arrived", ends.all().len());
            Ok(())
        })?;
        ensure!(!ends.backup.is_empty(), "nothing was being diverted, so the probes show nothing");
        Ok(arrivals)
    }

    fn send_to(&self, target: Mac, probe: &Probe) -> Result<()> {
        let ether_type = if probe.destination.is_ipv4() { EtherType::IPV4 } else { EtherType::IPV6 };
        let ethernet = Ethernet2Header { source: self.source.0, destination: target.0, ether_type };
        self.sender.send(&[&ethernet.to_bytes()[..], &probe.bytes()?].concat())
    }
}

fn sort(tap: &Tap, probes: &mut BTreeSet<Vec<u8>>, ends: &mut BTreeSet<Vec<u8>>) -> Result<()> {
    for frame in tap.arrivals()? {
        let packet = frame[Ethernet2Header::LEN..].to_vec();
        if packet.ends_with(MARK) {
            probes.insert(packet);
        } else if packet.ends_with(END_MARK) {
            ends.insert(packet);
        }
    }
    Ok(())
}
