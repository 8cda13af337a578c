//! The output of `tte status`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tte_core::config::Mode;
use tte_core::control::{LinkMode, Obstacle};
use tte_core::units::{Rate, Share};

use super::evidence::PathEvidence;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The daemon's version.
    pub version: String,
    /// Whether decisions move traffic.
    pub mode: Mode,
    /// Seconds since the start.
    pub uptime_s: u64,
    /// How many routes are mirrored.
    pub routes: u64,
    /// Memory that the dataplane's tables take.
    pub table_bytes: u64,
    /// The programs that are attached.
    pub hooks: Vec<HookStatus>,
    /// The measured links.
    pub links: Vec<LinkStatus>,
    /// The backup paths.
    pub backups: Vec<BackupStatus>,
    /// Packets that tte sent or left to the kernel, by reason.
    pub counters: BTreeMap<String, u64>,
    /// What is wrong now, each with its remedy.
    pub warnings: Vec<String>,
    /// Samples taken since the start.
    pub samples: u64,
    /// Samples skipped because the daemon was late.
    pub missed_samples: u64,
    /// Moves since the start.
    pub moves: u64,
    /// Time to read the counters.
    pub sample_latency: Latency,
    /// Time to decide on a sample and apply the moves.
    pub decision_latency: Latency,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HookStatus {
    /// Where it is attached.
    pub interface: String,
    /// How it is attached.
    pub hook: HookKind,
    /// Why this hook was chosen.
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HookKind {
    /// XDP in the driver.
    XdpNative,
    /// XDP as the kernel emulates it for other drivers.
    XdpGeneric,
    /// tc egress.
    Tc,
}

impl fmt::Display for HookKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The link's interface.
    pub interface: String,
    /// The physical port whose capacity it shares.
    pub port: String,
    /// Where it stands against its thresholds.
    pub state: LinkState,
    /// Its capacity; 0 while unknown.
    pub capacity_bps: u64,
    /// What it can carry, if that is known to be less. The thresholds then apply to this.
    pub measured_capacity_bps: Option<u64>,
    /// What routing sends to it, before diversion.
    pub offered_bps: u64,
    /// The same in packets a second.
    pub offered_pps: u64,
    /// What is diverted away from it.
    pub diverted_bps: u64,
    /// What it carries after diversion, including what it takes as a backup.
    pub load_bps: u64,
    /// What arrives on it, over about the last second.
    pub received_bps: u64,
    /// Behind NAT, where what arrives is relieved too: the capacity for that, measured or else stated.
    pub capacity_in_bps: Option<u64>,
    /// How many of its flows are diverted, in whole or in part. One whose traffic cannot move is not.
    pub active_flows: u64,
    /// What its port carries, with the port's other sub-interfaces. The thresholds apply to this. Where the port's
    /// speed is its limit, it includes Ethernet's overhead.
    pub port_load_bps: u64,
    /// The threshold `high`. Like `low`, it falls in proportion with a measured capacity.
    pub high_bps: u64,
    /// The threshold `low`.
    pub low_bps: u64,
    /// Whether it is paused or draining.
    pub mode: LinkMode,
    /// What keeps it from being relieved or drained.
    pub obstacle: Option<Obstacle>,
    /// The part of what routing sends to it that could not take a backup, even if its flow were diverted.
    pub unmovable_bps: u64,
    /// Why it needs relief and gets none.
    pub unrelieved: Option<Unrelieved>,
    /// What becomes of the traffic that stays on it.
    pub evidence: PathEvidence,
}

/// Why a link gets no relief.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unrelieved {
    /// The kind of reason.
    pub cause: Cause,
    /// The reason, and what to change.
    pub reason: String,
}

impl Unrelieved {
    /// One line about the link with this name.
    pub fn message(&self, link: &str) -> String {
        format!("{link} is not relieved: {}", self.reason)
    }
}

/// A kind of reason for which a link gets no relief.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// It is only measured.
    NoBackup,
    /// The daemon only observes.
    Observing,
    /// The operator has paused it.
    Paused,
    /// Its backups are as full.
    NoRoom,
    /// The strategy leaves the remaining flows alone.
    OnlyElephants,
    /// Earlier moves had to be undone.
    BackedOff,
    /// None of its backups is usable.
    UnusableBackup,
    /// Its busiest flows have no backup.
    Uncovered,
    /// `include` or `exclude` keeps them at home.
    Excluded,
    /// Its packets are too long for its backups.
    Mtu,
    /// Its packets need an offload that its backups lack.
    Offload,
    /// The firewall or NAT would treat them differently on a backup.
    Firewall,
    /// Something other than the main table routed them.
    Policy,
    /// They come from the backup's neighbour.
    UTurn,
    /// Other interfaces load its port.
    OtherLinks,
    /// Its traffic is not of a kind that tte steers.
    Unsteered,
}

impl Cause {
    /// Whether it is a fault of the set-up, rather than the operator's choice or a lack of capacity.
    pub fn is_warning(self) -> bool {
        use Cause::{BackedOff, NoBackup, NoRoom, Observing, OnlyElephants, Paused};
        !matches!(self, NoBackup | Observing | Paused | NoRoom | OnlyElephants | BackedOff)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl LinkStatus {
    /// One line that says why it gets no relief.
    pub fn unrelieved_message(&self) -> Option<String> {
        Some(self.unrelieved.as_ref()?.message(&self.interface))
    }

    /// The measured capacity, or else the stated one. It is 0 while unknown.
    pub fn effective_capacity_bps(&self) -> u64 {
        self.measured_capacity_bps.unwrap_or(self.capacity_bps)
    }

    /// The load of its port over its effective capacity, if that is known. Behind NAT it is that of the fuller direction.
    pub fn utilisation(&self) -> Option<Share> {
        let (load, capacity) =
            (Rate::from_bps(self.port_load_bps), Rate::from_bps(self.effective_capacity_bps()));
        let arriving =
            self.capacity_in_bps.map(|it| Share::of(Rate::from_bps(self.received_bps), Rate::from_bps(it)));
        (!capacity.is_zero()).then(|| Share::of(load, capacity)).max(arriving)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LinkState {
    /// Not congested, and all its traffic is home.
    #[default]
    Normal,
    /// Above `high`.
    Congested,
    /// Not congested, with some of its traffic on backups.
    Diverting,
    /// The interface is down or has no carrier.
    Down,
    /// The interface does not exist at present.
    Missing,
}

impl fmt::Display for LinkState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupStatus {
    /// Its name, as flows and events refer to it.
    pub name: String,
    /// The link that it relieves.
    pub protects: String,
    /// The interface that it leaves by. Empty for a learnt one that has no path, or several.
    pub interface: String,
    /// Its next hop, once known.
    pub via: Option<IpAddr>,
    /// Whether traffic can be diverted onto it now.
    pub usable: bool,
    /// Why it is not usable.
    pub reason: Option<String>,
    /// The diverted traffic that it carries.
    pub carried_bps: u64,
    /// What becomes of that. Of several paths, it is that of the busiest, or else of one that has failed.
    pub evidence: PathEvidence,
}

/// Percentiles of a duration since the start, in microseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    /// The median.
    pub p50_us: u64,
    /// The 99th percentile.
    pub p99_us: u64,
    /// The longest.
    pub max_us: u64,
}
