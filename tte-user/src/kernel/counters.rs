//! The kernel's own counters of an interface.

use std::io;

use super::netlink::{Attributes, Client, Request, u64_at};

const IFLA_STATS_LINK_64: u16 = 1;
/// Offsets in `struct rtnl_link_stats64`.
const TX_PACKETS: usize = 8;
const TX_BYTES: usize = 24;
const TX_DROPPED: usize = 56;

/// What an interface has sent, and failed to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TxCounters {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}

/// Reads counters in the network namespace where it was opened.
#[derive(Debug)]
pub struct CounterReader(Client);

impl CounterReader {
    pub fn open() -> io::Result<Self> {
        Client::open(libc::NETLINK_ROUTE).map(Self)
    }

    /// Reads one interface's counters with one small request.
    pub fn tx(&mut self, ifindex: u32) -> io::Result<TxCounters> {
        // `struct if_stats_msg`: no family, the interface, and a bit for each attribute wanted.
        let header = [0, ifindex, 1 << (IFLA_STATS_LINK_64 - 1)].map(u32::to_ne_bytes).concat();
        let mut answers = self.0.collect(&Request::new(libc::RTM_GETSTATS, &header), |body| {
            let stats = Attributes::after(header.len(), body).get(IFLA_STATS_LINK_64)?;
            Some(TxCounters {
                packets: u64_at(stats, TX_PACKETS)?,
                bytes: u64_at(stats, TX_BYTES)?,
                dropped: u64_at(stats, TX_DROPPED)?,
            })
        })?;
        answers.pop().ok_or_else(|| io::Error::other("the kernel sent no counters"))
    }
}
