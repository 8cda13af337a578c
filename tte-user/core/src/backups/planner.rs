//! The backups of one router: alternates (RFC 5286) and tunnels (RFC 7490, RFC 9855).

use std::cell::OnceCell;

use rustc_hash::FxHashMap;

use super::detour::Tree;
use super::segments::{Around, Leg, Stretch};
use super::{Gap, Kind, Options, Origin, Rule, Tunnels};
use crate::topology::{Distance, Sid, Spf, Topology};
use crate::tunnel::Tunnel;
use crate::units::{EdgeId, RouterId};

/// A way out of this router: one of its edges, and a router at the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    /// This router's edge.
    pub edge: EdgeId,
    /// The router there. On a broadcast network each is an exit of its own.
    pub neighbour: RouterId,
    cost: Distance,
}

/// The place of an [`Exit`] in [`Planner::exits`].
pub type ExitId = usize;

/// The place of a [`Way`] among those of its [`Planner`].
pub type WayId = usize;

/// A backup, as the topology sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    /// How it was found.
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
pub enum Cargo {
    /// Plain IP.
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

/// Shortest paths from one router and its neighbours, and the ways that were found on them.
pub struct Planner<'a> {
    topology: &'a Topology,
    own: Spf,
    exits: Vec<Exit>,
    from_neighbours: Vec<Spf>,
    /// By exit: its place in `from_neighbours`.
    neighbour_of: Vec<usize>,
    /// By exit: the edges that its backups keep off.
    avoided: Vec<Vec<EdgeId>>,
    /// The first are the exits without a tunnel, in their order.
    ways: Vec<Way>,
    to_source: OnceCell<Spf>,
    tree: OnceCell<Tree>,
    detours: Vec<OnceCell<Tree>>,
    tunnels: FxHashMap<(ExitId, RouterId, Cargo, Tunnels), Result<WayId, Gap>>,
    ends: Vec<RouterId>,
}

impl<'a> Planner<'a> {
    /// Runs one search from `source` and one from each neighbour.
    pub fn new(topology: &'a Topology, source: RouterId) -> Self {
        let exits = Exit::all(topology, source);
        let mut from_neighbours: Vec<Spf> = Vec::new();
        let mut place_of = |exit: &Exit| {
            from_neighbours.iter().position(|spf| spf.root() == exit.neighbour).unwrap_or_else(|| {
                from_neighbours.push(Spf::from(topology, exit.neighbour));
                from_neighbours.len() - 1
            })
        };
        let neighbour_of = exits.iter().map(&mut place_of).collect();
        let same_port = |exit: &Exit| {
            topology.edges_from(source).filter(|&edge| topology.share_port(edge, exit.edge)).collect()
        };
        let plain = |(exit, &Exit { neighbour: end, .. })| Way {
            kind: Kind::Neighbour,
            exit,
            tunnel: Tunnel::None,
            legs: Vec::new(),
            end,
        };
        Self {
            topology,
            own: Spf::from(topology, source),
            from_neighbours,
            neighbour_of,
            avoided: exits.iter().map(same_port).collect(),
            ways: exits.iter().enumerate().map(plain).collect(),
            to_source: OnceCell::new(),
            tree: OnceCell::new(),
            detours: vec![OnceCell::new(); exits.len()],
            tunnels: FxHashMap::default(),
            ends: Vec::new(),
            exits,
        }
    }

    /// Keeps the backups of `primary` off one more edge of this router. Call it before asking for any.
    pub fn avoid(&mut self, primary: ExitId, edge: EdgeId) {
        self.avoided[primary].push(edge);
    }

    /// The ways out of this router.
    pub fn exits(&self) -> &[Exit] {
        &self.exits
    }

    /// A way that this planner has named.
    pub fn way(&self, id: WayId) -> &Way {
        &self.ways[id]
    }

    /// The origin of a destination that is nearest to this router.
    pub fn nearest(&self, origins: &[Origin]) -> Option<Origin> {
        Origin::nearest(origins, &self.own).map(|(_, origin)| origin)
    }

    /// Whether routing sends traffic for a destination out of `exit`.
    pub fn is_primary(&self, exit: ExitId, origins: &[Origin]) -> bool {
        let through = self.distance_beyond(exit, origins).map(|beyond| self.exits[exit].cost + beyond);
        through.is_some()
            && through == Origin::nearest(origins, &self.own).map(|(distance, _)| distance)
            && origins.iter().all(|origin| origin.router != self.own.root())
    }

    /// Replaces the contents of `found` by the backups of traffic that leaves by `primary`. Without `origins`, its
    /// destination is unknown, and only another way to the same next hop is safe.
    ///
    /// # Errors
    /// Why there is none.
    pub fn backups(
        &mut self,
        primary: ExitId,
        origins: &[Origin],
        cargo: Cargo,
        options: Options,
        found: &mut Vec<WayId>,
    ) -> Result<(), Gap> {
        found.clear();
        let here = Origin::nearest(origins, &self.own).map_or(0, |(distance, _)| distance);
        let mut declined = None;
        for exit in 0..self.exits.len() {
            match self.least_rule(primary, exit, origins, here) {
                Some(_) if !self.understands(primary, self.exits[exit].neighbour, origins, cargo) => {}
                Some(Rule::LoopFree) if options.rule == Rule::Downstream => {
                    declined = Some(Gap::NotDownstream)
                }
                Some(_) => found.push(exit),
                None => {}
            }
        }
        if found.is_empty() {
            let tunnel = self.tunnel(primary, origins, here, cargo, options.tunnels);
            found.push(tunnel.map_err(|gap| declined.unwrap_or(gap))?);
        }
        Ok(())
    }

    /// The way along exactly `edges`, which start at this router and end strictly closer to the destination.
    pub fn along(
        &self,
        primary: ExitId,
        edges: &[EdgeId],
        origins: &[Origin],
        cargo: Cargo,
        tunnels: Tunnels,
    ) -> Option<Way> {
        let way = self.encode(edges, Kind::Residual, |stretch| stretch.pinned(cargo, tunnels)).ok()?;
        let allowed = !self.avoided[primary].contains(&edges[0]);
        (allowed && self.understands(primary, way.end, origins, cargo)).then_some(way)
    }

    fn distance_beyond(&self, exit: ExitId, origins: &[Origin]) -> Option<Distance> {
        let spf = &self.from_neighbours[self.neighbour_of[exit]];
        let relays = !self.topology.router(spf.root()).overloaded;
        let reached = origins.iter().filter(|origin| relays || origin.router == spf.root());
        reached.filter_map(|origin| origin.distance(spf)).min()
    }

    /// The strictest rule under which `exit` is an alternate to `primary`.
    fn least_rule(&self, primary: ExitId, exit: ExitId, origins: &[Origin], here: Distance) -> Option<Rule> {
        if self.avoided[primary].contains(&self.exits[exit].edge) {
            return None;
        }
        if self.exits[exit].neighbour == self.exits[primary].neighbour {
            return Some(Rule::Downstream);
        }
        let there = self.distance_beyond(exit, origins)?;
        if there < here {
            return Some(Rule::Downstream);
        }
        let back = self.from_neighbours[self.neighbour_of[exit]].distance(self.own.root());
        back.is_none_or(|back| there < back + here).then_some(Rule::LoopFree)
    }

    /// Whether `end` reads the packets as the primary next hop would.
    fn understands(&self, primary: ExitId, end: RouterId, origins: &[Origin], cargo: Cargo) -> bool {
        let next_hop = self.exits[primary].neighbour;
        match cargo {
            _ if end == next_hop => true,
            Cargo::Ip { .. } | Cargo::Srv6 => true,
            Cargo::Labelled { sid: None, .. } => false,
            Cargo::Labelled { sid: Some(sid), .. } => {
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
        cargo: Cargo,
        tunnels: Tunnels,
    ) -> Result<WayId, Gap> {
        let mut ends = std::mem::take(&mut self.ends);
        let detour = self.detour(primary);
        ends.clear();
        ends.extend(Some(self.exits[primary].neighbour).filter(|&end| detour.distance(end).is_some()));
        let by = |origin: &Origin| {
            Some((detour.distance(origin.router)? + Distance::from(origin.metric), *origin))
        };
        let mut result = Err(Gap::SinglePath);
        if let Some((length, origin)) = origins.iter().filter_map(by).min() {
            // What is left of the detour is the distance from there, unless a path through this router is shorter.
            let closer = detour.back_from(origin.router).take_while(|&(_, covered)| length - covered < here);
            ends.extend(closer.map(|(router, _)| router));
        }
        for &end in ends.iter().rev() {
            if !self.topology.router(end).pseudonode && self.understands(primary, end, origins, cargo) {
                result =
                    self.tunnel_to(primary, end, cargo, tunnels).map_err(|gap| gap.max(result.unwrap_err()));
                if result.is_ok() {
                    break;
                }
            }
        }
        self.ends = ends;
        result
    }

    fn detour(&self, primary: ExitId) -> &Tree {
        self.detours[primary].get_or_init(|| {
            let tree = self.tree.get_or_init(|| Tree::new(self.topology, &self.own));
            tree.without(self.topology, &self.own, &self.avoided[primary])
        })
    }

    fn tunnel_to(
        &mut self,
        primary: ExitId,
        end: RouterId,
        cargo: Cargo,
        tunnels: Tunnels,
    ) -> Result<WayId, Gap> {
        let cargo = match cargo {
            Cargo::Labelled { transit, .. } => Cargo::Labelled { sid: None, transit },
            other => other,
        };
        if let Some(&known) = self.tunnels.get(&(primary, end, cargo, tunnels)) {
            return known;
        }
        let way = self.encode(&self.detour(primary).path(end), Kind::TiLfa, |stretch| {
            stretch.pinned(cargo, tunnels).or_else(|gap| match cargo {
                Cargo::Labelled { transit: true, .. } => Err(gap),
                _ => stretch.loose(cargo, tunnels, self.around()),
            })
        });
        let id = way.map(|way| {
            self.ways.push(way);
            self.ways.len() - 1
        });
        self.tunnels.insert((primary, end, cargo, tunnels), id);
        id
    }

    fn around(&self) -> Around<'_> {
        let to_source = self.to_source.get_or_init(|| Spf::to(self.topology, self.own.root()));
        Around { from_source: &self.own, to_source }
    }

    fn encode(
        &self,
        path: &[EdgeId],
        kind: Kind,
        steer: impl Fn(Stretch<'_>) -> Result<(Tunnel, Vec<Leg>), Gap>,
    ) -> Result<Way, Gap> {
        let topology = self.topology;
        let far_end = |at: usize| topology.edge(path[at]).to;
        let first = usize::from(topology.router(far_end(0)).pseudonode);
        let leaves = |exit: &Exit| exit.edge == path[0] && exit.neighbour == far_end(first);
        let exit = self.exits.iter().position(leaves).ok_or(Gap::SinglePath)?;
        let edges = &path[first + 1..];
        if edges.is_empty() {
            return Ok(self.ways[exit].clone());
        }
        let (tunnel, legs) = steer(Stretch { topology, edges })?;
        let kind = if matches!(legs[..], [Leg::Node { .. }]) { Kind::RemoteLfa } else { kind };
        Ok(Way { kind, exit, tunnel, legs, end: far_end(path.len() - 1) })
    }
}

impl Exit {
    /// The ways out of `source`, in the order of [`Planner::exits`].
    pub fn all(topology: &Topology, source: RouterId) -> Vec<Self> {
        let cost = |edge| Distance::from(topology.cost(edge));
        let mut exits = Vec::new();
        for edge in topology.edges_from(source) {
            let neighbour = topology.edge(edge).to;
            if topology.router(neighbour).pseudonode {
                let beyond = |on| Self { edge, neighbour: topology.edge(on).to, cost: cost(edge) + cost(on) };
                exits.extend(topology.edges_from(neighbour).map(beyond));
            } else {
                exits.push(Self { edge, neighbour, cost: cost(edge) });
            }
        }
        exits.retain(|exit| exit.neighbour != source && !topology.router(exit.neighbour).pseudonode);
        exits
    }
}
