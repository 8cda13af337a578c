//! The metrics. A label's values come from the configuration or from a fixed list, never from traffic or peers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tte_core::control::{LinkMode, Verdict};

use super::exposition::{Exposition, bytes};
use super::{billing, evidence};
use crate::api::{BackupStatus, Billing, EventKind, HookKind, LinkState, LinkStatus, Status};

/// Counted from the start, since a counter that appears with its first event hides that event from `increase`.
const COUNTED_EVENTS: [EventKind; 5] =
    [EventKind::Activate, EventKind::Deactivate, EventKind::Withdraw, EventKind::Stuck, EventKind::Warning];

pub struct Snapshot {
    pub taken: Instant,
    pub status: Status,
    pub billing: Billing,
    pub totals: BTreeMap<String, Totals>,
    pub events: BTreeMap<EventKind, u64>,
    /// `None` without a feed.
    pub topology_trusted: Option<bool>,
}

/// Sums over every sample of a link, so that a surge between two scrapes is not missed.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    offered_bytes: f64,
    diverted_bytes: f64,
    unmovable_bytes: f64,
    carried_bytes: f64,
    received_bytes: f64,
    overload_bytes: f64,
    congested: Duration,
}

impl Totals {
    pub fn add(&mut self, link: &LinkStatus, span: Duration) {
        let during = |bps| bytes(bps) * span.as_secs_f64();
        self.offered_bytes += during(link.offered_bps);
        self.diverted_bytes += during(link.diverted_bps);
        self.unmovable_bytes += during(link.unmovable_bps);
        self.carried_bytes += during(link.load_bps);
        self.received_bytes += during(link.received_bps);
        if link.capacity_bps > 0 {
            self.overload_bytes += during(link.port_load_bps.saturating_sub(link.effective_capacity_bps()));
        }
        if link.state == LinkState::Congested {
            self.congested += span;
        }
    }
}

type OfLink = fn(&LinkStatus, &Totals) -> f64;

#[rustfmt::skip]
const OF_LINKS: [(&str, &str, OfLink); 17] = [
    ("tte_link_up", "Whether the link exists and has a carrier.",
        |link, _| (!matches!(link.state, LinkState::Down | LinkState::Missing)).into()),
    ("tte_link_congested", "Whether the link is congested.", |link, _| (link.state == LinkState::Congested).into()),
    ("tte_link_blocked", "Whether the link has backups, needs relief and can get none.", |link, _| link.obstacle.is_some().into()),
    ("tte_link_paused", "Whether the link is paused.", |link, _| (link.mode == LinkMode::Paused).into()),
    ("tte_link_draining", "Whether the link is draining.", |link, _| (link.mode == LinkMode::Draining).into()),
    ("tte_link_active_flows", "Flows that are diverted, in whole or in part.", |link, _| link.active_flows as f64),
    ("tte_link_capacity_bytes_per_second", "The stated capacity of the link's port.", |link, _| bytes(link.capacity_bps)),
    ("tte_link_high_bytes_per_second", "The threshold of congestion.", |link, _| bytes(link.high_bps)),
    ("tte_link_low_bytes_per_second", "The threshold of relaxation.", |link, _| bytes(link.low_bps)),
    ("tte_link_utilisation_ratio", "The load of the link's port in the latest sample, over its measured or stated capacity.",
        |link, _| link.utilisation().map_or(0.0, f64::from)),
    ("tte_link_offered_bytes_total", "What routing sent to the link, before diversion.", |_, sum| sum.offered_bytes),
    ("tte_link_diverted_bytes_total", "What was diverted away from the link.", |_, sum| sum.diverted_bytes),
    ("tte_link_unmovable_bytes_total", "What was offered to the link and cannot take a backup.",
        |_, sum| sum.unmovable_bytes),
    ("tte_link_carried_bytes_total", "What was sent to the link after diversion.", |_, sum| sum.carried_bytes),
    ("tte_link_received_bytes_total", "What arrived on the link.", |_, sum| sum.received_bytes),
    ("tte_link_overload_bytes_total", "The load of the link's port beyond its capacity.", |_, sum| sum.overload_bytes),
    ("tte_link_congested_seconds_total", "Time spent congested.", |_, sum| sum.congested.as_secs_f64()),
];

impl Snapshot {
    pub fn exposition(&self) -> String {
        let mut text = Exposition::default();
        self.daemon(&mut text);
        for (name, help, value) in OF_LINKS {
            let series = self.status.links.iter().map(|link| {
                let totals = self.totals.get(&link.interface).copied().unwrap_or_default();
                (vec![("link", link.interface.clone())], value(link, &totals))
            });
            text.family(name, help, series);
        }
        let unrelieved = self.status.links.iter().filter_map(|link| {
            let cause = link.unrelieved.as_ref()?.cause.to_string();
            Some((vec![("link", link.interface.clone()), ("cause", cause)], 1.0))
        });
        text.family(
            "tte_link_unrelieved",
            "Why the link needs relief and gets none, while that lasts.",
            unrelieved,
        );
        let links = self.status.links.iter().map(|it| (vec![("link", it.interface.clone())], it.evidence));
        evidence::write(&mut text, "link", &links.collect::<Vec<_>>());
        let labels = |it: &BackupStatus| vec![("link", it.protects.clone()), ("backup", it.name.clone())];
        let backups = self.status.backups.iter().map(|it| (labels(it), it.evidence));
        evidence::write(&mut text, "backup", &backups.collect::<Vec<_>>());
        let of_backups = |value: fn(&BackupStatus) -> f64| {
            self.status.backups.iter().map(move |it| (labels(it), value(it)))
        };
        text.family(
            "tte_backup_usable",
            "Whether the backup can take traffic.",
            of_backups(|it| it.usable.into()),
        );
        text.family(
            "tte_backup_failed",
            "Whether the backup is out of use for the harm that it did, or for unanswered probes.",
            of_backups(|it| (it.evidence.verdict == Verdict::Failed).into()),
        );
        text.family(
            "tte_backup_carried_bytes_per_second",
            "What was diverted onto the backup in the latest sample.",
            of_backups(|it| bytes(it.carried_bps)),
        );
        billing::write(&mut text, &self.billing);
        text.0
    }

    fn daemon(&self, text: &mut Exposition) {
        let status = &self.status;
        let about = vec![("version", status.version.clone()), ("mode", status.mode.to_string())];
        text.family("tte_info", "The version, and whether decisions move traffic.", [(about, 1.0)]);
        for (name, help, value) in [
            ("tte_uptime_seconds", "Time since the start.", status.uptime_s),
            ("tte_routes", "Routes that are mirrored.", status.routes),
            ("tte_table_bytes", "Memory that the dataplane's tables take.", status.table_bytes),
            ("tte_warnings", "Warnings that tte status shows.", status.warnings.len() as u64),
            ("tte_samples_total", "Samples taken.", status.samples),
            (
                "tte_missed_samples_total",
                "Samples skipped because the daemon was late.",
                status.missed_samples,
            ),
            ("tte_moves_total", "Changes of a flow's split.", status.moves),
        ] {
            text.single(name, help, value as f64);
        }
        for (name, help, latency) in [
            ("tte_sample_p99_seconds", "Time to read the counters, since the start.", status.sample_latency),
            (
                "tte_decision_p99_seconds",
                "Time to decide and move, since the start.",
                status.decision_latency,
            ),
        ] {
            text.single(name, help, Duration::from_micros(latency.p99_us).as_secs_f64());
        }
        let trusted = self.topology_trusted.map(|trusted| (Vec::new(), trusted.into()));
        text.family("tte_topology_trusted", "Whether tte acts on the topology that it has learnt.", trusted);

        let hooks = [HookKind::XdpNative, HookKind::XdpGeneric, HookKind::Tc].map(|kind| {
            (
                vec![("hook", kind.to_string())],
                status.hooks.iter().filter(|it| it.hook == kind).count() as f64,
            )
        });
        text.family("tte_hooks", "Interfaces with a program at this hook.", hooks);
        let events = COUNTED_EVENTS.map(|kind| {
            (vec![("kind", kind.to_string())], self.events.get(&kind).map_or(0.0, |&n| n as f64))
        });
        text.family("tte_events_total", "Events, as tte show events lists them.", events);
        let packets = status.counters.iter().map(|(reason, &n)| (vec![("reason", reason.clone())], n as f64));
        text.family("tte_packets_total", "Packets that tte sent, or left to the kernel.", packets);
    }
}
