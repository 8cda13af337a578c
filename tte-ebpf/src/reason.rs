//! Why a program did what it did with a packet.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Each run of a program counts exactly one of these. All but the first four leave the packet to
        /// the kernel; what XDP leaves, the tc hook may still divert.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u32)]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

reasons! {
    XdpRedirected = "xdp-redirected",
    TcRedirected = "tc-redirected",
    RuleRedirected = "rule-redirected",
    RuleDropped = "rule-dropped",
    /// It matches a rule, which XDP leaves to the tc hook.
    RuleMatched = "rule-matched",
    /// Its bucket is home.
    NotDiverted = "not-diverted",
    /// It was diverted to this interface, and is not looked at again.
    AlreadyDiverted = "already-diverted",
    /// Neither IP nor MPLS.
    NotIp = "not-ip",
    UnknownVlan = "unknown-vlan",
    /// Its label stack is cut short or too deep, or has a reserved label on top.
    LabelStack = "label-stack",
    /// It is yet to be segmented, which the kernel cannot do under labels that it did not push.
    Gso = "gso",
    /// Addressed to another station, or sent by one.
    NotOurMac = "not-our-mac",
    ForwardingOff = "forwarding-off",
    /// A wrong version, length, checksum or routing header.
    Malformed = "malformed",
    /// Cut short, or spread over several buffers as jumbo frames are.
    NotLinear = "not-linear",
    /// IPv4 options or an IPv6 hop-by-hop header, which a router must read.
    IpOptions = "ip-options",
    Ttl = "ttl",
    /// Multicast, link-local, loopback or otherwise not for plain forwarding.
    SpecialAddress = "special-address",
    /// The kernel may refuse its source: `rp_filter`, or one of our own addresses.
    SourceCheck = "source-check",
    /// No route, or a local, blackhole or other route that tte does not handle.
    KernelRoute = "kernel-route",
    /// Only the kernel knows which member of the route it would take.
    Multipath = "multipath",
    /// The main table sends it to another link than the one it is on.
    OtherLink = "other-link",
    /// A policy rule, a VRF or a socket bound to the interface chose its path.
    Policy = "policy",
    /// It is addressed to the gateway of its route.
    Gateway = "gateway",
    /// The firewall or NAT would treat it differently on a backup.
    Firewall = "firewall",
    /// Another's tc filter on its backup has dropped or redirected a copy of it, or of a recent packet of its connection.
    TcFilter = "tc-filter",
    /// The next hop's interface is down or its neighbour unresolved.
    Unresolved = "unresolved",
    /// It is too long for its path, or a recent packet of its connection was.
    Mtu = "mtu",
    /// XDP cannot redirect to the next hop's device.
    NoXdpEgress = "no-xdp-egress",
    /// It would leave where it came in, which may call for an ICMP redirect.
    Hairpin = "hairpin",
    /// It came from the neighbour that its backup leads to, who would send it here again.
    UTurn = "u-turn",
    /// Its connection has lately timed out on its backup.
    Stalled = "stalled",
    /// Its sender left the transport checksum to an offload.
    UnfinishedChecksum = "unfinished-checksum",
    /// The daemon has stopped answering.
    Heartbeat = "heartbeat",
    /// The kernel refused to resize or rewrite it.
    RewriteFailed = "rewrite-failed",
    /// An index outside its table. This is a fault in tte.
    BadIndex = "bad-index",
}
