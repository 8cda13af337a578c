//! Holding the stated capacities and backups against the evidence. `docs/measured-paths.md` states the rules.

mod estimate;
mod history;
mod link;
mod measurement;
mod path;
mod trial;

pub(super) use self::link::LinkGauge;
pub use self::measurement::{Measurement, Verdict};
pub(super) use self::path::{FirstPort, PathGauge, PathGauges};
pub(super) use self::trial::{Outcome, Trial};
