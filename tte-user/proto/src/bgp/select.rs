//! Which of the neighbours' rules are acted on: validation (RFC 8955 section 6, RFC 9117), then route selection.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::iter;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::config::RouteTarget;
use tte_core::rules::{Redirect, Rule};

use super::peer::Origin;
use super::{Peer, Refusal};

/// A rule of a neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// The rule has no actions if the actions are what is refused.
    pub rule: Rule,
    /// Why it is not acted on.
    pub refusal: Option<Refusal>,
}

/// A route or a rule, and who sent it.
#[derive(Clone, Copy)]
struct Path<'a> {
    peer: &'a Peer,
    origin: Origin,
}

impl Path<'_> {
    fn sender(self) -> IpAddr {
        self.peer.settings().neighbor.address.ip()
    }

    fn originator(self) -> IpAddr {
        self.origin.originator.map_or(self.sender(), IpAddr::from)
    }

    /// The lowest is the best, by those steps of RFC 4271 section 9.1.2 that need no IGP.
    fn rank(self) -> impl Ord + use<> {
        let (Origin { preference, path_length, .. }, settings) = (self.origin, self.peer.settings());
        (
            Reverse(preference),
            path_length,
            settings.is_internal(),
            self.originator(),
            settings.neighbor.address,
        )
    }
}

/// Every rule of each of `peers`, in a fixed order.
pub fn select(peers: &[&Peer], redirects: &[(RouteTarget, Redirect)]) -> Vec<Vec<Verdict>> {
    let mut best: BTreeMap<_, Path<'_>> = BTreeMap::new();
    let (mut all, mut scans) = (Vec::new(), BTreeMap::new());
    for &peer in peers {
        let mut verdicts = Vec::new();
        for (key, received) in &peer.rib().rules {
            let (path, actions) =
                (Path { peer, origin: received.origin }, received.requested.actions(redirects));
            let refusal = actions
                .as_ref()
                .err()
                .copied()
                .or_else(|| validate(&received.rule, path, peers, &mut scans).err());
            if refusal.is_none() && best.get(key).is_none_or(|other| path.rank() < other.rank()) {
                best.insert(key, path);
            }
            verdicts.push(Verdict {
                rule: Rule { actions: actions.unwrap_or_default(), ..received.rule.clone() },
                refusal,
            });
        }
        all.push(verdicts);
    }
    for (&peer, verdicts) in peers.iter().zip(&mut all) {
        for (key, verdict) in peer.rib().rules.keys().zip(verdicts) {
            let winner = best.get(key).filter(|best| !std::ptr::eq(best.peer, peer));
            verdict.refusal = verdict.refusal.or(winner.map(|winner| Refusal::NotBest(winner.sender())));
        }
    }
    all
}

/// `scans` keeps what [`more_specific`] found, since many rules may have one destination that covers a whole table.
fn validate(
    rule: &Rule,
    path: Path<'_>,
    peers: &[&Peer],
    scans: &mut BTreeMap<IpNet, Option<IpNet>>,
) -> Result<(), Refusal> {
    let settings = path.peer.settings();
    if !settings.neighbor.validate {
        return Ok(());
    }
    let destination = rule.filter.destination().ok_or(Refusal::NoDestination)?;
    let is_trusted =
        settings.neighbor.trust_internal && settings.is_internal() && path.origin.first_as.is_none();
    let best_match = iter::successors(Some(destination), IpNet::supernet).find_map(|prefix| {
        let paths = peers.iter().flat_map(|&peer| {
            let routes = peer.rib().routes.range((prefix, 0)..=(prefix, u32::MAX));
            routes.map(move |(_, &origin)| Path { peer, origin })
        });
        Some((prefix, paths.min_by_key(|path| path.rank())?))
    });
    let Some((prefix, route)) = best_match else {
        return if is_trusted { Ok(()) } else { Err(Refusal::NoRoute) };
    };
    if !is_trusted && route.originator() != path.originator() {
        return Err(Refusal::OtherOriginator(prefix, route.originator()));
    }
    let first_as = route.origin.first_as;
    if !settings.is_internal() && (first_as.is_none() || first_as != path.origin.first_as) {
        return Err(Refusal::OtherFirstAs(prefix));
    }
    let foreign = *scans.entry(destination).or_insert_with(|| more_specific(destination, first_as, peers));
    foreign.map_or(Ok(()), |prefix| Err(Refusal::MoreSpecific(prefix)))
}

/// A route within `destination` that comes from another neighbouring AS.
fn more_specific(destination: IpNet, first_as: Option<u32>, peers: &[&Peer]) -> Option<IpNet> {
    // Prefixes sort by address and then by length, so those within one follow it.
    let mut within = peers.iter().flat_map(|peer| {
        peer.rib()
            .routes
            .range((destination, 0)..)
            .take_while(|((prefix, _), _)| destination.contains(prefix))
    });
    within
        .find(|((prefix, _), origin)| *prefix != destination && origin.first_as != first_as)
        .map(|((prefix, _), _)| *prefix)
}
