//! What the engine can be told.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use tte_core::billing::Ledgers;
use tte_core::config::{Config, SourceKind};
use tte_core::control::Input;
use tte_core::rules::Rule;
use tte_core::units::FlowId;
use tte_ebpf::Loss;

use crate::api::Order;
use crate::hooks::HookReport;
use crate::nat::{self, SlotRoute};
use crate::probes::{Outcome, Probe};
use crate::rules::InstallError;
use crate::sample::Reading;
use crate::sources::SourceReport;
use crate::system::{KernelState, PortReadings, Subject};

#[derive(Debug)]
pub enum Event {
    /// A configuration comes into force.
    Configured(Arc<Config>),
    /// Interfaces, neighbours, policy rules or the firewall have changed.
    Kernel(Arc<KernelState>),
    /// Routes have changed, and with them these flows came, changed their next hop or went.
    Flows(Vec<FlowId>),
    /// A part of the kernel cannot be read, for this cause. Nothing is decided until it can.
    Unreadable(Subject, String),
    /// That part has been read again.
    Readable(Subject),
    /// The billing windows that an earlier run has saved. They come before [`Event::Started`].
    Ledgers(Ledgers),
    /// The routes that an earlier run has left for its connections behind NAT. They come before [`Event::Started`].
    SlotRoutes(Vec<SlotRoute>),
    /// The state of what [`Action::SteerConnections`](crate::Action::SteerConnections) has asked for.
    Nat(nat::Report),
    /// The routing table has been read, and counting begins.
    Started,
    /// What was counted since the previous reading. It is due every [`Engine::interval`](crate::Engine::interval).
    Counters(Reading),
    /// The counters of the measured interfaces and of their queues.
    Ports(PortReadings),
    /// What became of each [probe](crate::report::View::probe_requests) in one period.
    Probes(Vec<(Probe, Outcome)>),
    /// Drivers have dropped redirected frames, by meter.
    Losses(BTreeMap<u32, Loss>),
    /// The outcome of [`Action::Attach`](crate::Action::Attach).
    Attached(HookReport),
    /// The topology has changed, and has this generation now. Decisions wait until the backups have followed it.
    Topology(u64),
    Source(SourceKind, SourceReport),
    /// The traffic rules of each BGP neighbour, in the standard order.
    LearntRules(BTreeMap<IpAddr, Vec<Rule>>),
    /// The outcome of [`Action::InstallRules`](crate::Action::InstallRules).
    RulesInstalled(Result<(), InstallError>),
    /// The answer to [`Action::Continue`](crate::Action::Continue).
    Continue,
    /// The operator pauses, resumes or drains.
    Order(Order),
    /// Time has passed. It is due several times a second, since the slots of rules may be a second apart.
    Tick,
    /// An input that is ready for the controller: one from a recording, or a sample from a model of the traffic.
    Input(Input),
}
