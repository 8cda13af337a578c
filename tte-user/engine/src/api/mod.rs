//! What the engine tells people and scripts.
//!
//! These structs are the `--json` output of the commands, so a released field is never renamed or removed. Rates are
//! bits a second.

mod backups;
mod billing;
mod check;
mod events;
mod evidence;
mod explain;
mod flows;
mod orders;
mod rules;
mod status;

pub use backups::{Backups, BackupsQuery, Coverage, FlowBackups, GapCount, PathStatus};
pub use billing::{Billing, LinkBilling};
pub use check::{CheckReport, Finding, Severity};
pub use events::{Event, EventKind, Events, EventsQuery, Note};
pub use evidence::{PathEvidence, ProbeState};
pub use explain::{BgpPath, Explained, ExplainedFlow, ExplainedPath};
pub use flows::{FlowStatus, Flows, FlowsQuery};
pub use orders::{Left, LeftFlow, Order, Ordered};
pub use rules::{RuleList, RuleStatus};
pub use status::{
    BackupStatus, Cause, HookKind, HookStatus, Latency, LinkState, LinkStatus, Status, Unrelieved,
};
