//! Follows whether the bytes of each link really move, and keeps the reason where they do not.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tte_core::backups::Gap;
use tte_core::control::{Explanation, LinkMode, LinkStatus, Obstacle};
use tte_ebpf::Reason;

use super::diagnosis::{Hindrance, Hindrances, greatest};
use super::layout::{Layout, LinkLayout};
use super::orders::left::is_chatter;
use super::sampler::Sampler;
use super::steering::Steering;
use crate::api::Unrelieved;
use crate::dataplane::Dataplane;
use crate::kernel::Machine;

/// How often the flows of a blocked link are gone through again.
const REVIEW: Duration = Duration::from_secs(1);

/// What holds of each link, by its name.
#[derive(Default)]
pub struct Findings(BTreeMap<String, Finding>);

pub struct Finding {
    state: (LinkMode, bool, Option<Obstacle>, bool),
    reviewed: Instant,
    pub hindrance: Option<Hindrance>,
    pub unrelieved: Option<Unrelieved>,
}

impl Findings {
    pub fn of(&self, link: &str) -> Option<&Finding> {
        self.0.get(link)
    }

    /// Whether the finding for a link in this state is out of date.
    pub fn is_due(&self, link: &str, status: &LinkStatus, now: Instant) -> bool {
        self.of(link).is_none_or(|it| it.state != state(status) || now - it.reviewed >= REVIEW)
    }

    /// Returns whether there is something new to say.
    pub fn set(
        &mut self,
        link: &str,
        status: &LinkStatus,
        now: Instant,
        (hindrance, unrelieved): (Option<Hindrance>, Option<Unrelieved>),
    ) -> bool {
        let is_new = self.of(link).and_then(|old| old.unrelieved.as_ref()) != unrelieved.as_ref();
        self.0
            .insert(link.to_owned(), Finding { state: state(status), reviewed: now, hindrance, unrelieved });
        is_new
    }

    pub fn retain(&mut self, layout: &Layout) {
        self.0.retain(|name, _| layout.links.iter().any(|link| link.interface == *name));
    }
}

fn state(status: &LinkStatus) -> (LinkMode, bool, Option<Obstacle>, bool) {
    (status.mode, status.congested, status.obstacle, status.active_flows > 0)
}

/// The latest sample, with what gives it meaning.
pub struct Evidence<'a> {
    pub sampler: &'a Sampler,
    pub steering: &'a Steering,
    pub dataplane: &'a Dataplane,
    pub machine: &'a Machine,
    pub layout: &'a Layout,
}

impl Evidence<'_> {
    /// What keeps most of the load on the port of a link, if that needs relief and gets none.
    pub fn hindrance(
        &self,
        link: &LinkLayout,
        status: &LinkStatus,
        former: Option<Hindrance>,
    ) -> Option<Hindrance> {
        if status.obstacle.is_none() && status.mode != LinkMode::Draining {
            return None;
        }
        let (ifindex, reading) = (link.ifindex?, self.sampler.reading());
        let mut bytes: Hindrances =
            reading.unmovable(ifindex).map(|(reason, bytes)| (Hindrance::Packets(reason), bytes)).collect();
        let port = self.sampler.meter(self.layout.ports[&link.ports[0]].ifindex?, self.machine);
        let others = (port.home.bytes + port.arrived.bytes).saturating_sub(reading.meter(ifindex).home.bytes);
        bytes.insert(Hindrance::OtherLinks, others);
        for flow in &reading.flows {
            let is_own =
                self.dataplane.flow(flow.flow).is_some_and(|(_, primary)| primary.ifindex == ifindex);
            let hindrance = match self.steering.controller().explain(flow.flow).filter(|_| is_own) {
                Some(Explanation::Excluded(_) | Explanation::NotIncluded) => Hindrance::Excluded,
                Some(Explanation::NoBackup) => match self.steering.refusals().reason(flow.flow) {
                    Some(reason) => Hindrance::Packets(reason),
                    None => Hindrance::Gap(self.steering.sets().gap_of(flow.flow).unwrap_or(Gap::Unusable)),
                },
                _ => continue,
            };
            *bytes.entry(hindrance).or_default() += flow.offered.bytes - flow.unmovable_bytes;
        }
        // The controller is not told of traffic that cannot move, so it takes such a drain for complete.
        if status.obstacle.is_none() {
            bytes.remove(&Hindrance::OtherLinks);
            if is_chatter(self.sampler.rate(bytes.values().sum()), link.capacity) {
                return None;
            }
        }
        greatest(&bytes, former)
    }
}

/// The reason for which backups refused most bytes of a link in the latest sample.
pub fn refusal(sampler: &Sampler, ifindex: u32) -> Option<Reason> {
    use Reason::{Firewall, Gso, Mtu, RewriteFailed, UTurn, UnfinishedChecksum};
    let unmovable = sampler.reading().unmovable(ifindex);
    let refused = unmovable
        .filter(|(it, _)| matches!(it, Firewall | Gso | Mtu | RewriteFailed | UTurn | UnfinishedChecksum));
    refused.max_by_key(|&(_, bytes)| bytes).map(|(reason, _)| reason)
}
