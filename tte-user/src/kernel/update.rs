//! What the mirror tells the daemon.

use std::fmt;
use std::sync::Arc;

use tte_core::flow::FlowKey;

use super::{Machine, Route, Subject};

/// The most changes in one [`Update::Routes`].
pub const MAX_BATCH: usize = 2048;

/// A prefix or label with its new winning route, or with `None` if it has no route any more.
pub type RouteChange = (FlowKey, Option<Arc<Route>>);

/// A change in the kernel.
#[derive(Clone, Debug)]
pub enum Update {
    /// The first update, and then one for every real change.
    Machine(Arc<Machine>),
    /// To be applied in order. Equal routes share one allocation.
    Routes(Vec<RouteChange>),
    /// Every route that existed at the start has been sent. It comes once.
    Synced,
    /// Routes were read again, and the differences have been sent.
    Reloaded(Reload),
    /// The kernel could not be read, so what was sent may be out of date. The mirror keeps trying, and
    /// has succeeded with the next [`Update::Machine`] or [`Update::Reloaded`].
    Failed(Subject, String),
}

/// Why routes were read again, from the most ordinary cause to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reload {
    /// An interface, address or nexthop object changed. The kernel does not announce what that does to routes.
    SilentChange,
    /// A notification did not say exactly which route it meant.
    Ambiguous,
    /// Routes changed under the previous reading, or it failed.
    Interrupted,
    /// Notifications were lost.
    Overflow,
}

impl fmt::Display for Reload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SilentChange => "an interface, address or nexthop object changed",
            Self::Ambiguous => "a route notification was ambiguous",
            Self::Interrupted => "the previous reading was interrupted",
            Self::Overflow => "a burst of changes overflowed the netlink socket",
        })
    }
}
