//! Which segments tte can use, whichever protocol told it of them.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use tte_core::topology::Locator;

/// Plain and strict shortest path first. Flexible algorithms follow other paths.
pub const SHORTEST_PATH: [u8; 2] = [0, 1];
/// End with any of its flavours (RFC 8986 section 10.2).
const END_BEHAVIORS: [u16; 8] = [1, 2, 3, 4, 28, 29, 30, 31];
/// The behaviours that act as End.X.
const END_X_BEHAVIORS: [u16; 8] = [5, 6, 7, 8, 32, 33, 34, 35];
/// Those of them with the USD flavour.
const END_X_USD_BEHAVIORS: [u16; 4] = [32, 33, 34, 35];
/// End.DT4, End.DT46, and End with the USD flavour.
const IPV4_EXIT_BEHAVIORS: [u16; 6] = [19, 20, 28, 29, 30, 31];
/// The behaviours that end a tunnel of IPv6, such as End.DT6.
const IPV6_EXIT_BEHAVIORS: [u16; 6] = [18, 20, 28, 29, 30, 31];

/// The segment that sends on a link and is reached by shortest paths, and whether it can end a tunnel. Each of `sids` comes
/// after its behaviour and its algorithm.
pub fn end_x(sids: impl Iterator<Item = (u16, u8, Ipv6Addr)>) -> (Option<Ipv6Addr>, bool) {
    let usable = sids.filter(|(behavior, algorithm, _)| {
        SHORTEST_PATH.contains(algorithm) && END_X_BEHAVIORS.contains(behavior)
    });
    let best = usable.min_by_key(|(behavior, ..)| !END_X_USD_BEHAVIORS.contains(behavior));
    best.map_or((None, false), |(behavior, _, sid)| (Some(sid), END_X_USD_BEHAVIORS.contains(&behavior)))
}

/// The locator of `prefix`, given its router's segments with their behaviours.
pub fn locator(prefix: Ipv6Net, metric: u32, sids: &[(u16, Ipv6Addr)]) -> Locator {
    // A SID outside its locator must be ignored (RFC 9352 section 7.2).
    let with = |behaviors: &'static [u16]| {
        let fits =
            move |(behavior, sid): &&(u16, Ipv6Addr)| behaviors.contains(behavior) && prefix.contains(sid);
        sids.iter().filter(fits).map(|&(_, sid)| sid)
    };
    Locator {
        prefix,
        metric,
        end_sids: with(&END_BEHAVIORS).collect(),
        ipv4_exit: with(&IPV4_EXIT_BEHAVIORS).next(),
        ipv6_exit: with(&IPV6_EXIT_BEHAVIORS).next(),
    }
}
