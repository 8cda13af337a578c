//! Publishes the topology that the neighbours' link state describes.

use std::time::Duration;

use tte_proto::bgp::link_state::View;
use tte_proto::bgp::{Family, Peer, State};

use super::settings::Settings;
use crate::feeds::publisher::Publisher;
use crate::feeds::snapshot::{Distrust, Health};

/// BGP repeats nothing: what was said holds for as long as the session does.
const NEVER_STALE: Duration = Duration::MAX;

/// Assembles the topology afresh if it `has_changed`.
pub(super) fn publish(publisher: &mut Publisher, settings: &Settings, peers: &[&Peer], has_changed: bool) {
    let peers = peers.iter().filter(|peer| peer.settings().neighbor.families.contains(&Family::LinkState));
    let peers: Vec<_> = peers.collect();
    if peers.is_empty() {
        return publisher.stop();
    }
    if has_changed {
        let Settings { bgp, addresses, declared, .. } = settings;
        let view = View { router: bgp.router.as_deref(), addresses, declared };
        let (learnt, own) = view.learn(peers.iter().flat_map(|peer| peer.rib().records()));
        publisher.learn(learnt, own.as_deref(), declared);
    }
    let distrust = if peers.iter().any(|peer| peer.has_whole_link_state()) {
        None
    } else if peers.iter().any(|peer| peer.state() == State::Established) {
        Some(Distrust::NotSynchronised)
    } else {
        Some(Distrust::Failed("no session is established; see `tte show bgp`".into()))
    };
    let names: Vec<_> = peers.iter().map(|peer| peer.settings().neighbor.name()).collect();
    let mut health = Health { protocol: "bgp-ls", source: names.join(", "), ..Health::default() };
    for (records, counters) in peers.iter().map(|peer| (peer.rib().records().len(), peer.counters())) {
        health.records += records as u64;
        health.received += counters.received;
        health.sent += counters.sent;
        counters
            .dropped
            .iter()
            .for_each(|(reason, count)| *health.dropped.entry(reason).or_default() += count);
    }
    publisher.publish(distrust, health, NEVER_STALE);
}
