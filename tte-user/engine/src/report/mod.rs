//! The answers to people's questions. Each is a function of a [`View`] of the engine, and changes nothing.

mod backups;
mod billing;
mod conditions;
mod diagnosis;
mod explain;
pub(crate) mod findings;
mod flows;
mod orders;
pub(crate) mod relief;
mod rules;
mod status;
mod view;

pub use backups::backups;
pub use billing::billing;
pub use conditions::conditions;
pub use explain::explain;
pub use flows::flows;
pub use orders::{left, link_named, ordered, resolve_order};
pub use rules::rules;
pub use status::{link_statuses, status};
pub use view::{PortCosts, View};
