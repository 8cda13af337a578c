//! The backups of one router: alternates (RFC 5286) and tunnels (RFC 7490, RFC 9855).

use std::cell::OnceCell;

use rustc_hash::FxHashMap;

use super::segments::{Leg, SourceDistances, Stretch};
use super::tree::Tree;
use super::{Exit, Gap, Kind, Options, Origin, Rule, Tunnels};
use crate::topology::{Distance, Sid, Spf, Topology};
use crate::tunnel::Tunnel;
use crate::units::{EdgeId, RouterId};

/// An index into [`Planner::exits`].
pub type ExitId = usize;

/// An argument of [`Planner::repair_path`].
pub type RepairPathId = usize;

/// A backup, as the topology sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepairPath {
    pub kind: Kind,
    /// Where it leaves this router.
    pub exit: ExitId,
    /// What it puts around a packet.
    pub tunnel: Tunnel,
    /// What its segments do.
    pub legs: Vec<Leg>,
    /// Where normal forwarding resumes.
    pub end: RouterId,
}

/// What a flow's packets are, as they leave on their primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PayloadType {
    Ip {
        /// Otherwise IPv4.
        ipv6: bool,
    },
    /// MPLS. The top label means something to the next hop, and perhaps to no other router.
    Labelled {
        /// The prefix segment that the top label stands for, if it is one and has not been popped.
        sid: Option<Sid>,
        /// Whether they arrive labelled, and so may be another router's tunnel.
        transit: bool,
    },
    /// IPv6 that is bound for a segment.
    Srv6,
}

/// Shortest paths from the neighbours of one router, and the repair paths found on them.
pub struct Planner<'a> {
    topology: &'a Topology,
    source: RouterId,
    exits: Vec<Exit>,
    trees: Vec<Tree>,
    /// For each exit, the index of its neighbour in `trees`.
    tree_of: Vec<usize>,
    /// Each router's distance from `source`.
    from_source: Vec<Option<Distance>>,
    /// Each router's distance to `source`, unless that equals `from_source`.
    to_source: OnceCell<Option<Vec<Option<Distance>>>>,
    /// For each exit, the edges that its backups keep off.
    avoided: Vec<Vec<EdgeId>>,
    /// The first are the exits without a tunnel, in their order.
    repairs: Vec<RepairPath>,
    has_segments: OnceCell<bool>,
    tunnels: FxHashMap<(ExitId, RouterId, PayloadType, Tunnels), Result<RepairPathId, Gap>>,
}

impl<'a> Planner<'a> {
    /// Runs one search from each neighbour of `source`.
    pub fn new(topology: &'a Topology, source: RouterId) -> Self {
        let exits = Exit::all(topology, source);
        let mut trees: Vec<Tree> = Vec::new();
        let mut place_of = |exit: &Exit| {
            trees.iter().position(|tree| tree.root == exit.neighbour).unwrap_or_else(|| {
                trees.push(Tree::new(topology, exit.neighbour, source));
                trees.len() - 1
            })
        };
        let tree_of: Vec<_> = exits.iter().map(&mut place_of).collect();
        let shortest = |(router, _)| {
            let by = |(exit, &tree): (&Exit, &usize)| Some(exit.cost + trees[tree].distance(router)?);
            if router == source { Some(0) } else { exits.iter().zip(&tree_of).filter_map(by).min() }
        };
        let from_source = topology.routers().map(shortest).collect();
        let same_port = |exit: &Exit| {
            topology.edges_from(source).filter(|&edge| topology.share_port(edge, exit.edge)).collect()
        };
        let plain = |(exit, &Exit { neighbour: end, .. })| RepairPath {
            kind: Kind::Neighbour,
            exit,
            tunnel: Tunnel::None,
            legs: Vec::new(),
            end,
        };
        Self {
            topology,
            source,
            trees,
            tree_of,
            from_source,
            avoided: exits.iter().map(same_port).collect(),
            repairs: exits.iter().enumerate().map(plain).collect(),
            to_source: OnceCell::new(),
            has_segments: OnceCell::new(),
            tunnels: FxHashMap::default(),
            exits,
        }
    }

    /// Keeps the backups of `primary` off one more edge of this router. Call it before asking for any.
    pub fn avoid(&mut self, primary: ExitId, edge: EdgeId) {
        self.avoided[primary].push(edge);
    }

    pub fn exits(&self) -> &[Exit] {
        &self.exits
    }

    pub fn repair_path(&self, id: RepairPathId) -> &RepairPath {
        &self.repairs[id]
    }

    /// The origin of a destination that is nearest to this router.
    pub fn nearest(&self, origins: &[Origin]) -> Option<Origin> {
        self.route(origins).map(|(_, origin)| origin)
    }

    /// Whether routing sends traffic for a destination out of `exit`.
    pub fn is_primary(&self, exit: ExitId, origins: &[Origin]) -> bool {
        let through = self.distance_beyond(exit, origins).map(|beyond| self.exits[exit].cost + beyond);
        through.is_some()
            && through == self.route(origins).map(|(distance, _)| distance)
            && origins.iter().all(|origin| origin.router != self.source)
    }

    /// Replaces the contents of `found` by the backups of traffic that leaves by `primary`. Without `origins`, its
    /// destination is unknown, and only another link to the same next hop is safe.
    pub fn backups(
        &mut self,
        primary: ExitId,
        origins: &[Origin],
        payload: PayloadType,
        options: Options,
        found: &mut Vec<RepairPathId>,
    ) -> Result<(), Gap> {
        found.clear();
        let here = self.route(origins).map_or(0, |(distance, _)| distance);
        let mut declined = None;
        for exit in 0..self.exits.len() {
            match self.least_rule(primary, exit, origins, here) {
                Some(_) if !self.understands(primary, self.exits[exit].neighbour, origins, payload) => {}
                Some(Rule::LoopFree) if options.rule == Rule::Downstream => {
                    declined = declined.max(Some(Gap::NotDownstream))
                }
                Some(_) if self.exits[exit].costed_out => declined = Some(Gap::CostedOut),
                Some(_) if self.added_hops(primary, exit, origins) > options.max_detour => {
                    declined = declined.max(Some(Gap::LongDetour))
                }
                Some(_) => found.push(exit),
                None => {}
            }
        }
        if found.is_empty() {
            let tunnel = self.tunnel(primary, origins, here, payload, options.tunnels);
            let tunnel = tunnel.map_err(|gap| self.true_gap(gap, declined))?;
            if self.added_hops(primary, tunnel, origins) > options.max_detour {
                return Err(Gap::LongDetour);
            }
            found.push(tunnel);
        }
        Ok(())
    }

    /// How many more hops the way to a destination has by a repair path, which follows the shortest path from its exit.
    fn added_hops(&self, primary: ExitId, repair: RepairPathId, origins: &[Origin]) -> u32 {
        let RepairPath { exit, end, .. } = self.repairs[repair];
        let hops = |exit| {
            let nearest = Origin::nearest(origins, |router| self.tree(exit).distance(router));
            nearest.map_or(0, |(_, origin)| self.tree(exit).hops(origin.router))
        };
        if end == self.exits[primary].neighbour {
            self.tree(exit).hops(end)
        } else {
            hops(exit).saturating_sub(hops(primary))
        }
    }

    /// Chooses between why there is no `tunnel`, and why a neighbour was `declined`. Where the network could have
    /// tunnels, what keeps this one from being built is what the operator must mend.
    fn true_gap(&self, tunnel: Gap, declined: Option<Gap>) -> Gap {
        match (tunnel, declined) {
            (Gap::NoSegments, Some(Gap::NotDownstream)) if self.has_segments() => tunnel,
            (Gap::NoDecapsulation | Gap::TooLong | Gap::Locator, Some(Gap::NotDownstream)) => tunnel,
            _ => declined.map_or(tunnel, |declined| declined.max(tunnel)),
        }
    }

    fn has_segments(&self) -> bool {
        let search = || self.topology.routers().any(|(_, it)| !it.srgb.is_empty() || !it.locators.is_empty());
        *self.has_segments.get_or_init(search)
    }

    /// The repair path along exactly `edges`, which start at this router and end strictly closer to the destination.
    pub fn along(
        &self,
        primary: ExitId,
        edges: &[EdgeId],
        origins: &[Origin],
        payload: PayloadType,
        tunnels: Tunnels,
    ) -> Option<RepairPath> {
        let far_end = |&edge: &EdgeId| self.topology.edge(edge).to;
        let last = edges.iter().position(|edge| !self.topology.router(far_end(edge)).pseudonode)?;
        let exit =
            self.exits.iter().position(|it| (it.edge, it.neighbour) == (edges[0], far_end(&edges[last])))?;
        let steer = |stretch: Stretch<'_>| stretch.pinned(payload, tunnels);
        let repair = self.encode(exit, &edges[last + 1..], Kind::Residual, steer).ok()?;
        (self.may_replace(primary, exit) && self.understands(primary, repair.end, origins, payload))
            .then_some(repair)
    }

    fn tree(&self, exit: ExitId) -> &Tree {
        &self.trees[self.tree_of[exit]]
    }

    fn route(&self, origins: &[Origin]) -> Option<(Distance, Origin)> {
        Origin::nearest(origins, |router| self.from_source[router.index()])
    }

    fn distance_beyond(&self, exit: ExitId, origins: &[Origin]) -> Option<Distance> {
        Origin::nearest(origins, |router| self.tree(exit).distance(router)).map(|(distance, _)| distance)
    }

    fn may_replace(&self, primary: ExitId, exit: ExitId) -> bool {
        !self.avoided[primary].contains(&self.exits[exit].edge)
    }

    /// The strictest rule under which `exit` is an alternate to `primary`.
    fn least_rule(&self, primary: ExitId, exit: ExitId, origins: &[Origin], here: Distance) -> Option<Rule> {
        if !self.may_replace(primary, exit) {
            return None;
        }
        if self.exits[exit].neighbour == self.exits[primary].neighbour {
            return Some(Rule::Downstream);
        }
        let there = self.distance_beyond(exit, origins)?;
        let delivers = |origin: &Origin| origin.delivers && origin.router == self.exits[exit].neighbour;
        if there < here || origins.iter().any(delivers) {
            return Some(Rule::Downstream);
        }
        self.tree(exit).back.is_none_or(|back| there < back + here).then_some(Rule::LoopFree)
    }

    /// Whether `end` reads the packets as the primary next hop would.
    fn understands(&self, primary: ExitId, end: RouterId, origins: &[Origin], payload: PayloadType) -> bool {
        let next_hop = self.exits[primary].neighbour;
        match payload {
            _ if end == next_hop => true,
            PayloadType::Ip { .. } | PayloadType::Srv6 => true,
            PayloadType::Labelled { sid: None, .. } => false,
            PayloadType::Labelled { sid: Some(sid), .. } => {
                let label = |router| self.topology.router(router).label_for(sid);
                // The segment's owner may count on the hop before to pop it.
                label(end) == label(next_hop) && origins.iter().all(|origin| origin.router != end)
            }
        }
    }

    /// The tunnel along the post-convergence path to its first router that is closer, or else to the next hop.
    fn tunnel(
        &mut self,
        primary: ExitId,
        origins: &[Origin],
        here: Distance,
        payload: PayloadType,
        tunnels: Tunnels,
    ) -> Result<RepairPathId, Gap> {
        let try_end = |this: &mut Self, end: RouterId, so_far: Gap| {
            if this.topology.router(end).pseudonode || !this.understands(primary, end, origins, payload) {
                return Err(so_far);
            }
            this.tunnel_to(primary, end, payload, tunnels).map_err(|gap| gap.max(so_far))
        };
        let mut result = Err(Gap::SinglePath);
        let closer = self.detour(primary, origins).and_then(|(length, exit, last)| {
            // A router is closer once less than `here` is left of the detour.
            let covered = (length + 1).saturating_sub(here + self.exits[exit].cost);
            Some((exit, self.tree(exit).first_at(last, covered)?, last))
        });
        if let Some((exit, first, last)) = closer {
            result = try_end(self, first, Gap::SinglePath);
            if result.is_err_and(|gap| self.may_be_cured_farther_on(gap)) {
                let farther: Vec<_> = self.tree(exit).back_from(last).take_while(|&it| it != first).collect();
                for &end in farther.iter().rev() {
                    result = result.or_else(|gap| try_end(self, end, gap));
                }
            }
        }
        let next_hop = self.exits[primary].neighbour;
        result.or_else(|gap| try_end(self, next_hop, gap))
    }

    /// Whether a longer tunnel on the same path may work where a shorter one failed with `gap`.
    fn may_be_cured_farther_on(&self, gap: Gap) -> bool {
        match gap {
            Gap::TunnelsOff | Gap::Locator | Gap::TooLong => false,
            Gap::NoSegments => self.has_segments(),
            _ => true,
        }
    }

    /// The shortest path to a destination without `primary`: its length, its exit, and the origin that it ends at.
    fn detour(&self, primary: ExitId, origins: &[Origin]) -> Option<(Distance, ExitId, RouterId)> {
        let by = |exit| {
            let beyond = |router| self.tree(exit).distance(router).filter(|_| router != self.source);
            let (distance, origin) = Origin::nearest(origins, beyond)?;
            Some((self.exits[exit].cost + distance, exit, origin.router))
        };
        let detours = (0..self.exits.len()).filter(|&exit| self.may_replace(primary, exit)).filter_map(by);
        detours.min_by_key(|&detour @ (_, exit, _)| (self.exits[exit].costed_out, detour))
    }

    fn tunnel_to(
        &mut self,
        primary: ExitId,
        end: RouterId,
        payload: PayloadType,
        tunnels: Tunnels,
    ) -> Result<RepairPathId, Gap> {
        let payload = match payload {
            PayloadType::Labelled { transit, .. } => PayloadType::Labelled { sid: None, transit },
            other => other,
        };
        if let Some(&known) = self.tunnels.get(&(primary, end, payload, tunnels)) {
            return known;
        }
        let steer = |stretch: Stretch<'_>| {
            stretch.pinned(payload, tunnels).or_else(|gap| match payload {
                PayloadType::Labelled { transit: true, .. } => Err(gap),
                _ => stretch.loose(payload, tunnels, self.source_distances()),
            })
        };
        let detour = self.detour(primary, &[Origin::at(end)]).ok_or(Gap::SinglePath);
        let repair =
            detour.and_then(|(_, exit, _)| self.encode(exit, &self.tree(exit).path(end), Kind::TiLfa, steer));
        let id = repair.map(|repair| {
            self.repairs.push(repair);
            self.repairs.len() - 1
        });
        self.tunnels.insert((primary, end, payload, tunnels), id);
        id
    }

    fn source_distances(&self) -> SourceDistances<'_> {
        let search = || {
            let spf = Spf::to(self.topology, self.source);
            self.topology.routers().map(|(router, _)| spf.distance(router)).collect()
        };
        let to_source = self.to_source.get_or_init(|| (!self.topology.is_symmetric()).then(search));
        SourceDistances {
            from_source: &self.from_source,
            to_source: to_source.as_ref().unwrap_or(&self.from_source),
        }
    }

    /// The repair path out of `exit`, and from its neighbour along `edges`.
    fn encode(
        &self,
        exit: ExitId,
        edges: &[EdgeId],
        kind: Kind,
        steer: impl Fn(Stretch<'_>) -> Result<(Tunnel, Vec<Leg>), Gap>,
    ) -> Result<RepairPath, Gap> {
        if self.exits[exit].costed_out || edges.iter().any(|&edge| self.topology.edge(edge).costed_out) {
            return Err(Gap::CostedOut);
        }
        let Some(&last) = edges.last() else { return Ok(self.repairs[exit].clone()) };
        let (tunnel, legs) = steer(Stretch { topology: self.topology, edges })?;
        let kind = if matches!(legs[..], [Leg::Node { .. }]) { Kind::RemoteLfa } else { kind };
        Ok(RepairPath { kind, exit, tunnel, legs, end: self.topology.edge(last).to })
    }
}
