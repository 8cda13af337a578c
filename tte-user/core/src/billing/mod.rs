//! Commits that are billed at a percentile. `docs/commits.md` states the rules.
//!
//! A [`Ledger`] holds the mean rate of each window, and an [`Account`] what follows from it for one link's bill. The
//! [`Planner`] decides which link takes what fits under no commit. Times are since 1970 on the wall clock.

mod account;
mod ledger;
mod planner;
mod terms;

pub use account::{Account, Statement};
pub use ledger::{Ledger, Ledgers};
pub use planner::Planner;
pub use terms::{Cycle, Terms};
