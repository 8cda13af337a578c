//! The targets, a file for each family of parsers.

mod bgp;
mod config;
mod frr;
mod isis;
mod netlink;
mod networks;
mod ospf;
mod pcep;
mod sockets;
mod traces;

/// In the order in which they run.
#[rustfmt::skip]
pub const TARGETS: &[crate::Target] = &[
    config::FILE,
    config::VALUES,
    config::CALENDAR,
    sockets::CONTROL,
    sockets::HTTP,
    netlink::NETLINK,
    traces::CSV,
    traces::MONITORING,
    traces::EXPORTS,
    traces::CAPTURE,
    traces::RECORDING,
    traces::MRT,
    networks::GRAPH,
    networks::MATRICES,
    frr::ZEBRA,
    ospf::DATABASE,
    ospf::PACKET,
    isis::ISIS,
    pcep::PCEP,
    pcep::RSVP,
    bgp::SESSION,
    bgp::PATHS,
    bgp::FLOWSPEC,
    bgp::LINK_STATE,
];
