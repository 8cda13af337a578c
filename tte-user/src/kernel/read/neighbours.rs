//! The ARP and neighbour discovery caches.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use libc::{NDA_CACHEINFO, NDA_DST, NDA_LLADDR};
use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourFlags, NeighbourHeader, NeighbourMessageBuffer, NeighbourState as State,
};
use tte_engine::system::{Mac, Neighbour, NeighbourKey, NeighbourState};

use crate::kernel::netlink::{Attributes, Client, Request, emitted, ip_address, u32_at};

const NDA_FLAGS_EXT: u16 = 15;
/// The unit of `struct nda_cacheinfo`, one tick of `USER_HZ`.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub struct CacheEntry {
    pub key: NeighbourKey,
    pub state: State,
    mac: Option<Mac>,
    /// Another program or the kernel itself has been told to look after it.
    pub managed_elsewhere: bool,
    pub since_confirmed: Duration,
}

impl CacheEntry {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let buffer = NeighbourMessageBuffer::new_checked(body).ok()?;
        let header = NeighbourHeader::parse(&buffer).ok()?;
        let is_ip = matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6);
        if !is_ip || header.flags.contains(NeighbourFlags::Proxy) {
            return None;
        }
        let attributes = Attributes(buffer.payload());
        Some(Self {
            key: (header.ifindex, ip_address(attributes.get(NDA_DST)?)?),
            state: header.state,
            mac: attributes.get(NDA_LLADDR).and_then(|address| address.try_into().ok()),
            managed_elsewhere: header.flags.contains(NeighbourFlags::ExtLearned)
                || attributes.u32(NDA_FLAGS_EXT).is_some_and(|flags| flags != 0),
            since_confirmed: TICK
                * attributes.get(NDA_CACHEINFO).and_then(|info| u32_at(info, 0)).unwrap_or(0),
        })
    }

    /// The entry in the model's terms. Those that the kernel makes up for multicast, broadcast and loopback come
    /// and go unannounced, and are no neighbours.
    pub fn neighbour(&self) -> Option<Neighbour> {
        let is_station = |mac: Mac| mac[0] & 1 == 0 && mac != Mac::default();
        let state = match self.state {
            State::Reachable | State::Stale | State::Delay | State::Probe => NeighbourState::Learned,
            State::Noarp if !self.mac.is_some_and(is_station) => return None,
            State::Permanent | State::Noarp => NeighbourState::Permanent,
            _ => return Some(Neighbour { mac: None, state: NeighbourState::Unresolved }),
        };
        Some(Neighbour { mac: self.mac, state })
    }
}

pub fn read(client: &mut Client) -> io::Result<BTreeMap<NeighbourKey, Neighbour>> {
    let request = Request::dump(libc::RTM_GETNEIGH, &emitted(&NeighbourHeader::default()));
    let entries = client.collect(&request, CacheEntry::decode)?;
    Ok(entries.iter().filter_map(|entry| Some((entry.key, entry.neighbour()?))).collect())
}
