//! What the operator allows a computed backup to be.

use std::time::Duration;

/// The keys of a `[[backup]]` that is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Options {
    /// Which neighbours may take a packet as it is.
    pub rule: Rule,
    /// How to reach a router that is no neighbour.
    pub tunnels: Tunnels,
    /// How long other routers may take to follow a change of the topology.
    pub hold_down: Duration,
    /// The most hops that a backup may add to the way to a destination.
    pub max_detour: u32,
}

impl Options {
    /// It allows the far way round a ring of 12 routers.
    pub const DEFAULT_MAX_DETOUR: u32 = 10;
}

impl Default for Options {
    /// The hold-down is for routers that run SPF at least once a second, as FRR does, and then install their routes.
    fn default() -> Self {
        Self {
            rule: Rule::default(),
            tunnels: Tunnels::default(),
            hold_down: Duration::from_secs(3),
            max_detour: Self::DEFAULT_MAX_DETOUR,
        }
    }
}

/// Which neighbours are alternates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Rule {
    /// Neighbours that are strictly closer to the destination (RFC 5286 inequality 2).
    #[default]
    Downstream,
    /// Neighbours whose shortest path does not come back (inequality 1). Two can bounce a packet if both divert.
    LoopFree,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Tunnels {
    /// SR-MPLS where the routers advertise it, else SRv6.
    #[default]
    Auto,
    SrMpls,
    Srv6,
    /// Only neighbours are used.
    None,
}

impl Tunnels {
    pub fn allow_mpls(self) -> bool {
        matches!(self, Self::Auto | Self::SrMpls)
    }

    pub(super) fn allow_srv6(self) -> bool {
        matches!(self, Self::Auto | Self::Srv6)
    }
}
