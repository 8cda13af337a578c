//! Which link a flow belongs to, and which backups it may use.
//!
//! Flows that no backup tells apart form a class, and share a backup set. When paths come and go, the few sets are
//! declared again, and the many flows are not.

mod classifier;
mod refusals;

pub use classifier::{Class, Classifier};
pub use refusals::Refusals;
