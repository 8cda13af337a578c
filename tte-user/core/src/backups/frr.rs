//! The table of `from = "frr"`: a routing daemon's fast reroute, held to the rule on loops.
//!
//! Fast reroute expects one failure at a time, so its backups may lead to a router that would divert them back.
//! Incoming labels get none, since they may be another router's tunnel.

use std::sync::Arc;

use ipnet::IpNet;

use super::{
    BackupTable, Candidate, Entry, Gap, Kind, Listing, NextHop, Options, Rule, Surroundings, Survey, Traffic,
};
use crate::control::BackupSet;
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

/// The backups among `reroutes` that the protected links may use. `surveys` tell where each of them ends.
pub fn from_reroutes(reroutes: &[Reroute], surveys: &[Survey], surroundings: &Surroundings) -> BackupTable {
    let listing = Listing { prefixes: reroutes.iter().map(|it| it.prefix).collect(), ..Listing::default() };
    let mut table = BackupTable {
        listing: Arc::new(listing),
        otherwise: Some(Gap::NotComputed),
        ..BackupTable::default()
    };
    for reroute in reroutes {
        let NextHop { ifindex, via } = reroute.primary.next_hop;
        let Some(link) = surroundings.protected.iter().find(|link| link.ifindex == ifindex) else { continue };
        let judge = Judge { reroute, surveys, surroundings, options: link.options };
        let equals = reroute.equals.iter().map(|hop| judge.path(hop, true));
        let (mut paths, mut gap) = (Vec::new(), Gap::NotComputed);
        for path in equals.chain(reroute.backups.iter().map(|hop| judge.path(hop, false))) {
            match path.map(|path| place(&mut table.paths, path)) {
                Ok(path) if !paths.contains(&path) => paths.push(path),
                Ok(_) => {}
                Err(why) => gap = gap.max(why),
            }
        }
        let offer = if paths.is_empty() { Err(gap) } else { Ok(Arc::new(BackupSet::from_iter(paths))) };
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
    fn path(&self, hop: &RouteHop, is_closer: bool) -> Result<Candidate, Gap> {
        let Reroute { prefix, metric, primary, .. } = self.reroute;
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
        let verdict =
            |survey: &Survey| survey.is_closer(primary.next_hop, hop.next_hop, labels, *prefix, *metric);
        if self.options.rule == Rule::Downstream && !is_closer {
            match self.surveys.iter().filter_map(verdict).min() {
                Some(true) => {}
                Some(false) => return Err(Gap::NotDownstream),
                None => return Err(Gap::Unverified),
            }
        }
        let end = self.surveys.iter().find_map(|survey| survey.name_of_end(hop.next_hop, labels));
        let (protects, next_hop) = (primary.next_hop.ifindex, hop.next_hop);
        Ok(Candidate {
            protects,
            name: None,
            alias: None,
            path: next_hop.path(tunnel),
            kind: Kind::Frr,
            end,
            ports: Vec::new(),
        })
    }
}
