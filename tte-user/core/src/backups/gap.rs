//! Why a flow has no backup.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a flow has no backup. Of two reasons, the later is nearer to having one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Gap {
    /// No `[[backup]]` covers it.
    NotCovered,
    /// It is the link's own subnet.
    Connected,
    /// Its source knows nothing that can be trusted.
    SourceDown,
    /// The link was not found in the topology.
    UnknownLink,
    /// Its label is not that of a prefix segment.
    UnknownLabel,
    /// The kernel's route is not the one that the source expects.
    Disagrees,
    /// Every path crosses the link's port.
    SinglePath,
    /// FRR has computed none.
    NotComputed,
    /// No neighbour is closer, and tunnels are switched off.
    TunnelsOff,
    /// No neighbour is closer, and it is SRv6 traffic.
    Locator,
    /// No neighbour is closer, and segments are missing.
    NoSegments,
    /// The tunnel would be too long.
    TooLong,
    /// FRR has one, and no topology shows that it ends closer.
    Unverified,
    /// There is an alternate, which only the opt-in rule allows.
    NotDownstream,
    /// Its backups cross a port whose load is no longer kept up.
    StaleLoad,
    /// Its backups are new, and other routers may not have followed the change that made them safe.
    HeldDown,
    /// It has backups, of which none can be used now.
    Unusable,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotCovered => "no [[backup]] covers it",
            Self::Connected => "it is the link's own subnet, which holds the routing sessions",
            Self::SourceDown => "the source of its backups is not ready or not trusted",
            Self::UnknownLink => "its next hop is not in the topology; have the IGP advertise link addresses",
            Self::UnknownLabel => "its label is not a prefix segment on a shortest path",
            Self::Disagrees => "the kernel's route disagrees with the IGP",
            Self::SinglePath => "every path crosses the link's port",
            Self::NotComputed => "FRR has computed no backup; enable fast-reroute on the link",
            Self::TunnelsOff => "no other neighbour is closer, and `tunnels` allows none that would do",
            Self::Locator => "no other neighbour is closer, and SRv6 traffic is not tunnelled again",
            Self::NoSegments => "no other neighbour is closer, and a tunnel needs Segment Routing on its way",
            Self::TooLong => "the tunnel would need more than 8 labels or 6 segments",
            Self::Unverified => {
                "no topology shows that FRR's backup is safe; add [igp], or see alternates = \"loop-free\""
            }
            Self::NotDownstream => "its alternate could send it back; see alternates = \"loop-free\"",
            Self::StaleLoad => "its backups cross a port whose advertised load is stale",
            Self::HeldDown => "its backups wait for other routers to follow a change; see hold-down",
            Self::Unusable => "none of its backups is usable now",
        })
    }
}
