//! Why a flow has no backup.

use serde::{Deserialize, Serialize};

/// Why a flow has no backup. A later variant is closer to a usable backup, so the greatest reason is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(strum::Display)]
pub enum Gap {
    #[strum(to_string = "no [[backup]] covers it")]
    NotCovered,
    #[strum(to_string = "it is the link's own subnet, which holds the routing sessions")]
    Connected,
    #[strum(to_string = "behind NAT only the default route moves, and any other route pins its destinations")]
    Translated,
    #[strum(to_string = "the source of its backups is not ready or not trusted")]
    SourceDown,
    #[strum(to_string = "the kernel has no route for it by a backup's interface")]
    NoRoute,
    #[strum(
        to_string = "only a wider prefix has another route, which may lead back; give it a route of its own"
    )]
    OnlyCovering,
    #[strum(to_string = "its other routes lead to a router of this network, which could send it back")]
    Interior,
    #[strum(to_string = "BGP has no path for it by another port; see ADD-PATH, and covering-routes")]
    NoOtherPath,
    #[strum(to_string = "its other BGP paths are excluded, marked or internal")]
    PathsRefused,
    #[strum(
        to_string = "its next hop is not in the topology; run the IGP on the link, and have it advertise link addresses"
    )]
    UnknownLink,
    #[strum(to_string = "its label is not a prefix segment on a shortest path")]
    UnknownLabel,
    #[strum(to_string = "the kernel's route disagrees with the IGP")]
    Disagrees,
    #[strum(
        to_string = "its forwarding address is on a network of this router, so no neighbour is closer to it"
    )]
    ForwardingAddress,
    #[strum(
        to_string = "its forwarding address is in a stub area, whose routers would send it back; advertise it without one"
    )]
    StubArea,
    #[strum(
        to_string = "a border router of its area may have no route for it; check that each is in the backbone and announces the default"
    )]
    IdleBorder,
    #[strum(
        to_string = "a virtual link takes its paths through another area; join the backbone with a real link"
    )]
    VirtualLink,
    #[strum(
        to_string = "several routers join its areas without the backbone, and could send it back; attach them to the backbone"
    )]
    AlternateAbr,
    #[strum(
        to_string = "a border router may take it out of the area, and another bring it back; advertise it from one area only"
    )]
    LeavesArea,
    #[strum(to_string = "every path crosses the link's port")]
    SinglePath,
    #[strum(to_string = "it has no other path within its area; add a link to that area")]
    OtherArea,
    #[strum(
        to_string = "the IGP does not carry it, so it needs another link or a tunnel to its own next hop"
    )]
    NotInIgp,
    #[strum(to_string = "FRR has computed no backup; enable fast-reroute on the link")]
    NotComputed,
    #[strum(to_string = "no other neighbour is closer, and `tunnels` allows none that would do")]
    TunnelsOff,
    #[strum(to_string = "no other neighbour is closer, and SRv6 traffic is not tunnelled again")]
    Locator,
    #[strum(
        to_string = "no other neighbour is closer, and a tunnel needs Segment Routing on its way, which OSPFv3 lacks"
    )]
    NoSegments,
    #[strum(
        to_string = "no other neighbour is closer, and no router that could end a tunnel decapsulates; give one End.DT46, or End with USD"
    )]
    NoDecapsulation,
    #[strum(to_string = "the tunnel would need more than 8 labels or 6 segments")]
    TooLong,
    #[strum(
        to_string = "no topology shows that FRR's backup is safe; add [igp] for IS-IS, or use from = \"ospf\""
    )]
    Unverified,
    #[strum(
        to_string = "its alternate is no closer to it, and could send it back; lower the metrics beyond the alternate, or turn on Segment Routing"
    )]
    NotDownstream,
    #[strum(
        to_string = "its backup would add more hops than max-detour allows; raise that in the [[backup]]"
    )]
    LongDetour,
    #[strum(
        to_string = "its backup would cross a link that is costed out; it returns when the metric is restored"
    )]
    CostedOut,
    #[strum(to_string = "its backups cross a port whose advertised load is stale")]
    StaleLoad,
    #[strum(to_string = "its backups wait for other routers to follow a change; see hold-down")]
    HeldDown,
    #[strum(to_string = "none of its backups is usable now")]
    Unusable,
}
