//! Keeping neighbours resolved although the kernel sends them nothing.
//!
//! The kernel is only nudged to do what traffic would have made it do. Its `managed` entries would do much the
//! same, but they would outlive the daemon.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::neighbour::{NeighbourFlags, NeighbourHeader, NeighbourState as State};
use tokio::sync::watch;
use tte_engine::system::{Family, NeighbourKey};

use super::netlink::{Client, Request, absent_is_empty, emitted, family_number};
use super::publisher::Readings;
use super::read::neighbours::CacheEntry;
use super::topic::Topic;

/// How long a confirmation is trusted. The kernel's own default is 15 to 45 seconds, and 5 more of delay. Much
/// less would be harmful: on a congested link probes get lost, and three in a row make the entry fail.
const TRUSTED_FOR: Duration = Duration::from_secs(5);

const NUDGE_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps the neighbours of `wanted` resolved, until its sender is dropped. Its requests may wait for the kernel's
/// lock, so it must not share a thread with the watcher of neighbours.
pub async fn run(
    mut client: Client,
    readings: watch::Receiver<Readings>,
    mut wanted: watch::Receiver<BTreeSet<NeighbourKey>>,
) {
    loop {
        let (keys, links) = (wanted.borrow_and_update().clone(), readings.borrow().of(Topic::Interfaces));
        for key @ (ifindex, address) in keys {
            if links.interface(ifindex).is_some_and(|interface| interface.carrier)
                && let Err(error) = nudge(&mut client, key)
            {
                tracing::debug!(ifindex, %address, %error, "cannot have the neighbour resolved");
            }
        }
        if let Ok(Err(_)) = tokio::time::timeout(NUDGE_INTERVAL, wanted.changed()).await {
            return;
        }
    }
}

/// Has the kernel resolve or verify a neighbour, if that is due.
fn nudge(client: &mut Client, key: NeighbourKey) -> io::Result<()> {
    let lookup = request(libc::RTM_GETNEIGH, key, State::None, NeighbourFlags::empty());
    let resolve = request(libc::RTM_NEWNEIGH, key, State::None, NeighbourFlags::Use);
    // `NTF_USE` would strip an entry of `permanent`, `managed` and `extern_learn`, so it is looked at first.
    let request = match absent_is_empty(client.collect(&lookup, CacheEntry::decode))?.pop() {
        None => resolve.flags(NLM_F_CREATE | NLM_F_EXCL),
        Some(entry) if entry.managed_elsewhere => return Ok(()),
        Some(entry) => match entry.state {
            State::None | State::Failed => resolve,
            State::Reachable if entry.since_confirmed < TRUSTED_FOR => return Ok(()),
            // The entry keeps its MAC and stays in use while it is probed.
            State::Reachable | State::Stale | State::Delay => {
                request(libc::RTM_NEWNEIGH, key, State::Probe, NeighbourFlags::empty())
            }
            _ => return Ok(()),
        },
    };
    client.ask(&request, |_| {})
}

fn request(kind: u16, (ifindex, address): NeighbourKey, state: State, flags: NeighbourFlags) -> Request {
    let family = family_number(Family::of(address)).into();
    let request = Request::new(
        kind,
        &emitted(&NeighbourHeader { family, ifindex, state, flags, ..Default::default() }),
    );
    match address {
        IpAddr::V4(address) => request.attribute(libc::NDA_DST, &address.octets()),
        IpAddr::V6(address) => request.attribute(libc::NDA_DST, &address.octets()),
    }
}
