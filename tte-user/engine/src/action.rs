//! What the engine asks for.

use std::collections::BTreeMap;
use std::sync::Arc;

use tte_core::billing::Ledgers;
use tte_core::control::{Input, Output, Split};
use tte_core::path::Path;
use tte_core::units::{FlowId, PathId};

use crate::api::Note;
use crate::meters::Wiring;
use crate::nat::{Diversions, Forgotten, Slot};
use crate::paths::Subject;
use crate::plan::{LinkLimits, Plan};
use crate::rules::{RuleHooks, RuleSet, Timetable};

/// Something to do. Actions are carried out in order, and their answers come before any other event.
#[derive(Debug)]
pub enum Action {
    /// Writes the tables of interfaces, neighbours and policy rules, and disarms XDP where the plan does not want it.
    Wire(Wiring, Arc<Plan>),
    /// Attaches the programs that the plan and the traffic rules need, and sets up the feeds. It is answered by
    /// [`Event::Attached`](crate::Event::Attached).
    Attach(Arc<Plan>, RuleHooks),
    /// Defines or removes a backup path.
    SetPath(PathId, Option<Path>),
    /// Puts the buckets of a flow on their paths.
    SetSplit(FlowId, Split),
    /// Behind NAT: says on which uplinks new connections begin. It is answered, again and again, by
    /// [`Event::Nat`](crate::Event::Nat).
    SteerConnections(Diversions),
    /// Behind NAT: removes connections of an uplink from connection tracking.
    ForgetConnections(Slot, Forgotten),
    /// Has the buckets of these flows counted, and of no others.
    MeasureBuckets(Vec<FlowId>),
    /// Frees these entries of the table of sampled connections.
    FreeConnections(Vec<u32>),
    /// Keeps the connections with these hashes on their links for a minute, since they time out on their backups.
    KeepHome(Vec<u32>),
    /// Lets the connections that have come back from their backups take those again.
    ForgetReturns,
    /// Says what the backups of each link cannot carry, by the index of the link.
    SetLimits(BTreeMap<u32, LinkLimits>),
    /// Replaces all traffic rules. It is answered by [`Event::RulesInstalled`](crate::Event::RulesInstalled).
    InstallRules(Arc<RuleSet>, Timetable),
    /// Says which of the traffic rules act.
    SetTimetable(Timetable),
    /// Asks for [`Event::Continue`](crate::Event::Continue). Long work is done in steps, so that the actions before it do
    /// not wait for it.
    Continue,
    /// Writes the billing windows to the state directory.
    SaveLedgers(Ledgers),
    Log(Note),
    /// Logs what is new among the [conditions](crate::report::conditions).
    LogConditions,
    /// While recording: what the operator calls a port, link or path from now on.
    RecordName(Subject, String),
    /// While recording: what the controller was told, and what it answered.
    Record(Box<(Input, Output)>),
}
