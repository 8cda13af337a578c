//! What became of the packets that were sent in a window of time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use crate::{Link, Rate};

#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub destination: IpAddr,
    pub sent: Instant,
    /// The receiver's interface that it arrived on.
    pub link: Option<Arc<str>>,
    pub copies: u32,
}

impl Packet {
    pub fn arrived(&self) -> bool {
        self.copies > 0
    }

    fn took(&self, link: Link) -> bool {
        self.link.as_deref() == Some(link.name)
    }
}

/// The fate of each packet of a [`crate::UdpTraffic`] in a window.
///
/// Shares are of the packets sent. With none they are NaN, which fails every comparison.
#[derive(Clone, Debug)]
pub struct Report {
    pub(crate) packets: Vec<Packet>,
    pub(crate) start: Instant,
    pub(crate) end: Instant,
    pub(crate) frame_len: usize,
}

impl Report {
    /// The rate that was really sent.
    pub fn sent(&self) -> Rate {
        Rate::of((self.packets.len() * self.frame_len) as u64, self.end - self.start)
    }

    /// The longest time in which nothing was sent. At a steady rate, that is a stall of the machine.
    pub fn longest_pause(&self) -> Duration {
        let times = || self.packets.iter().map(|packet| packet.sent);
        let pauses = [self.start].into_iter().chain(times()).zip(times().chain([self.end]));
        pauses.map(|(from, to)| to - from).max().unwrap_or_default()
    }

    /// The share that never arrived.
    pub fn loss(&self) -> f64 {
        self.share(|packet| !packet.arrived())
    }

    /// The share that arrived over `link`.
    pub fn share_on(&self, link: Link) -> f64 {
        self.share(|packet| packet.took(link))
    }

    /// How many packets did not arrive.
    pub fn lost(&self) -> usize {
        self.packets.iter().filter(|packet| !packet.arrived()).count()
    }

    /// How many packets arrived more than once.
    pub fn duplicates(&self) -> usize {
        self.packets.iter().filter(|packet| packet.copies > 1).count()
    }

    /// How long into the window the last lost packet was sent.
    pub fn last_loss(&self) -> Option<Duration> {
        self.packets.iter().rfind(|packet| !packet.arrived()).map(|packet| packet.sent - self.start)
    }

    /// How long into the window the last packet to arrive over `link` was sent.
    pub fn last_on(&self, link: Link) -> Option<Duration> {
        self.packets.iter().rfind(|packet| packet.took(link)).map(|packet| packet.sent - self.start)
    }

    /// The connections, by destination, that had a packet arrive over `link`.
    pub fn connections_on(&self, link: Link) -> BTreeSet<IpAddr> {
        self.packets.iter().filter(|packet| packet.took(link)).map(|packet| packet.destination).collect()
    }

    /// How often a packet took another link than the one before it in its connection.
    pub fn path_changes(&self) -> usize {
        let mut latest = HashMap::new();
        let arrivals =
            self.packets.iter().filter_map(|packet| Some((packet.destination, packet.link.as_ref()?)));
        arrivals.filter(|&(to, link)| latest.insert(to, link).is_some_and(|before| before != link)).count()
    }

    /// The part of the report about destinations in `prefix`.
    pub fn to(&self, prefix: IpNet) -> Self {
        self.part(self.start, |packet| prefix.contains(&packet.destination))
    }

    /// The part of the report about destinations outside `prefix`.
    pub fn except(&self, prefix: IpNet) -> Self {
        self.part(self.start, |packet| !prefix.contains(&packet.destination))
    }

    /// The report without the first `delay` of its window.
    pub fn after(&self, delay: Duration) -> Self {
        let start = self.start + delay;
        self.part(start, |packet| packet.sent >= start)
    }

    fn part(&self, start: Instant, keep: impl Fn(&Packet) -> bool) -> Self {
        Self { packets: self.packets.iter().filter(|packet| keep(packet)).cloned().collect(), start, ..*self }
    }

    fn share(&self, counts: impl Fn(&Packet) -> bool) -> f64 {
        self.packets.iter().filter(|packet| counts(packet)).count() as f64 / self.packets.len() as f64
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fates = BTreeMap::<&str, usize>::new();
        for packet in &self.packets {
            *fates.entry(packet.link.as_deref().unwrap_or("lost")).or_default() += 1;
        }
        write!(f, "{} packets at {}: {fates:?}", self.packets.len(), self.sent())
    }
}
