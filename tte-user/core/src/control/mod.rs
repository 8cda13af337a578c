//! The controller: [`Input`]s go in, [`Move`]s and [`Event`]s come out. `docs/controller.md` states its rules.
//!
//! It has no clock and its randomness is seeded, so the same inputs and seed give the same outputs.

mod backoff;
mod buckets;
mod commit;
mod controller;
mod damping;
mod decision;
mod delivery;
mod event;
mod evidence;
mod flows;
mod input;
mod link;
mod network;
mod observe;
mod port;
mod price;
mod profile;
mod query;
mod remote;
mod review;
mod select;
mod settings;
mod split;

pub use commit::Commit;
pub use controller::{Controller, Move, Output};
pub use delivery::{Measurement, Verdict};
pub use event::{Action, Event, EventKind, Failure, Names, Obstacle, Recall};
pub use evidence::{Arrivals, BucketSample, Delivery, Evidence, Silence};
pub use input::{
    Backup, BackupSet, FlowSample, Input, InputError, LinkMode, LinkSample, Path, PathSample, PortSample,
    PortUse, Sample,
};
pub use query::{Explanation, LinkStatus, Need, Quiescence};
pub use settings::{Policy, Settings, SettingsError, SplitMode, Strategy};
pub use split::{BUCKETS, Split};
