//! The table of `from = "frr"`: a routing daemon's fast reroute, held to the rule on loops.
//!
//! Fast reroute expects one failure at a time, so its backups may lead to a router that would divert them back.
//! Incoming labels get none, since they may be another router's tunnel.

use std::sync::Arc;

use ipnet::IpNet;

use super::survey::Findings;
use super::{
    BackupTable, Candidate, Entry, Gap, Kind, Listing, NextHop, Options, Rule, Surroundings, Survey,
    TablePort, Traffic,
};
use crate::control::{Backup, BackupSet, PortUse};
use crate::tunnel::{MAX_LABELS, Tunnel};
use crate::units::PathId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteHop {
    /// Where packets are sent.
    pub next_hop: NextHop,
    /// All that they then carry, top first.
    pub labels: Vec<u32>,
}

/// One primary of a route, with what would replace it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reroute {
    pub prefix: IpNet,
    pub metric: u64,
    /// The next hop that is protected.
    pub primary: RouteHop,
    /// The route's other next hops, which are closer by their nature.
    pub equals: Vec<RouteHop>,
    pub backups: Vec<RouteHop>,
}

/// The backups among `reroutes` that the protected links may use. `surveys` tell where each of them ends, and
/// which of `ports` it crosses.
pub fn from_reroutes(
    reroutes: &[Reroute],
    surveys: &[Survey],
    ports: Vec<TablePort>,
    surroundings: &Surroundings,
) -> BackupTable {
    let listing = Listing { prefixes: reroutes.iter().map(|it| it.prefix).collect(), ..Listing::default() };
    let mut table = BackupTable {
        ports,
        listing: Arc::new(listing),
        otherwise: Some(Gap::NotComputed),
        ..BackupTable::default()
    };
    for reroute in reroutes {
        let NextHop { ifindex, via } = reroute.primary.next_hop;
        let Some(link) = surroundings.protected.iter().find(|link| link.ifindex == ifindex) else { continue };
        let judge = Judge { reroute, surveys, surroundings, options: link.options };
        let equals = reroute.equals.iter().map(|hop| judge.path(hop, true));
        let (mut backups, mut gap) = (Vec::<Backup>::new(), Gap::NotComputed);
        for path in equals.chain(reroute.backups.iter().map(|hop| judge.path(hop, false))) {
            match path.map(|(path, onward)| Backup { path: place(&mut table.paths, path), onward }) {
                Ok(new) if backups.iter().any(|old| old.path == new.path) => {}
                Ok(new) => backups.push(new),
                Err(why) => gap = gap.max(why),
            }
        }
        let onward = judge.findings(reroute.primary.next_hop, &[]).unwrap_or_default().onward;
        let offer = if backups.is_empty() { Err(gap) } else { Ok(Arc::new(BackupSet { backups, onward })) };
        let top = reroute.primary.labels.first();
        let traffic = top.map_or(Traffic::Listed(reroute.prefix), |&top| Traffic::Pushed(Some(top)));
        table.entries.entry((ifindex, traffic)).or_default().push(Entry { gateways: vec![via], offer });
    }
    table
}

fn place(paths: &mut Vec<Candidate>, new: Candidate) -> PathId {
    let is_same = |old: &Candidate| (old.protects, &old.path) == (new.protects, &new.path);
    PathId::from_index(paths.iter().position(is_same).unwrap_or_else(|| {
        paths.push(new);
        paths.len() - 1
    }))
}

struct Judge<'a> {
    reroute: &'a Reroute,
    surveys: &'a [Survey],
    surroundings: &'a Surroundings,
    options: Options,
}

impl Judge<'_> {
    /// Those of the survey that the route follows, or else of any that knows the path.
    fn findings(&self, first: NextHop, labels: &[u32]) -> Option<Findings> {
        let Reroute { prefix, metric, primary, .. } = self.reroute;
        let all =
            self.surveys.iter().filter_map(|it| it.follow(primary.next_hop, first, labels, *prefix, *metric));
        all.min_by_key(|it| (it.is_closer.is_none(), it.is_closer))
    }

    /// The path, and the ports from its end to the prefix.
    fn path(&self, hop: &RouteHop, is_equal: bool) -> Result<(Candidate, Vec<PortUse>), Gap> {
        let primary = &self.reroute.primary;
        let port = |hop: &RouteHop| {
            self.surroundings
                .interfaces
                .iter()
                .find(|it| it.ifindex == hop.next_hop.ifindex)
                .map(|it| it.port)
        };
        if port(hop) == port(primary) {
            return Err(Gap::SinglePath);
        }
        // A diverted packet keeps the labels of its primary.
        let labels = hop.labels.strip_suffix(&primary.labels[..]).ok_or(Gap::Disagrees)?;
        let tunnel = match labels.len() {
            0 => Tunnel::None,
            _ if !self.options.tunnels.allow_mpls() => return Err(Gap::TunnelsOff),
            1..=MAX_LABELS => Tunnel::Mpls(labels.to_vec()),
            _ => return Err(Gap::TooLong),
        };
        let findings = self.findings(hop.next_hop, labels);
        let end = findings.as_ref().map(|it| it.end.clone());
        let Findings { is_closer, is_costed_out, ports, onward, .. } = findings.unwrap_or_default();
        if is_costed_out {
            return Err(Gap::CostedOut);
        }
        if self.options.rule == Rule::Downstream && !is_equal && !is_closer.ok_or(Gap::Unverified)? {
            return Err(Gap::NotDownstream);
        }
        if self.surroundings.crosses_stale(&ports) || self.surroundings.crosses_stale(&onward) {
            return Err(Gap::StaleLoad);
        }
        let (protects, path) = (primary.next_hop.ifindex, hop.next_hop.path(tunnel));
        Ok((Candidate { protects, name: None, alias: None, path, kind: Kind::Frr, end, ports }, onward))
    }
}
