//! What the mirror tells the daemon.

use std::sync::Arc;

use tte_core::flow::FlowKey;
use tte_engine::system::{KernelState, Route, Subject};

/// The most changes in one [`Update::Routes`].
pub const MAX_BATCH: usize = 2048;

/// A prefix or label with its new winning route, or with `None` if it has no route any more.
pub type RouteChange = (FlowKey, Option<Arc<Route>>);

#[derive(Clone, Debug)]
pub enum Update {
    /// The first update, and then one for every real change.
    KernelState(Arc<KernelState>),
    /// To be applied in order. Equal routes share one allocation.
    Routes(Vec<RouteChange>),
    /// Every route that existed at the start has been sent. It comes once.
    Synced,
    /// Routes were read again, and the differences have been sent.
    Reloaded(Reload),
    /// The kernel could not be read, so what was sent may be out of date. The mirror keeps trying, and
    /// has succeeded with the next [`Update::KernelState`] or [`Update::Reloaded`].
    Failed(Subject, String),
}

/// Why routes were read again, from the most ordinary cause to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Reload {
    /// The kernel does not announce what such a change does to routes.
    #[strum(to_string = "an interface, address or nexthop object changed")]
    SilentChange,
    /// A notification did not say exactly which route it meant.
    #[strum(to_string = "a route notification was ambiguous")]
    Ambiguous,
    /// Routes changed under the previous reading, or it failed.
    #[strum(to_string = "the previous reading was interrupted")]
    Interrupted,
    /// Notifications were lost.
    #[strum(to_string = "a burst of changes overflowed the netlink socket")]
    Overflow,
}
