//! Checks what a PCE sends against the router, and turns it into a next hop and a tunnel.

use std::sync::Arc;

use tte_core::backups::{NextHop, edges_along};
use tte_core::config::Backup;
use tte_core::control::PortUse;
use tte_core::tunnel::{MAX_LABELS, Tunnel};
use tte_core::units::RouterId;
use tte_proto::pcep::packet::{Nai, Route, Segment, SegmentId};
use tte_proto::pcep::pcc::{HeadEnd, Verdict};
use tte_proto::pcep::{ErrorCode, LspStatus};

use super::first_hop;
use super::first_hop::{Start, keys};
use super::shared::Needs;
use super::view::View;
use crate::kernel::encap::tunnel_source;

/// A route, as this router sends along it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct LspPath {
    /// The one that it serves.
    pub backup: Option<Arc<Backup>>,
    pub next_hop: NextHop,
    pub tunnel: Tunnel,
    /// Where it ends, and the ports of other routers up to there, if a topology tells.
    pub end: Option<RouterId>,
    pub ports: Vec<PortUse>,
}

type Refusal = (ErrorCode, String);

fn unacceptable<T>(cause: impl Into<String>) -> Result<T, Refusal> {
    Err((ErrorCode::UNACCEPTABLE, cause.into()))
}

pub(super) struct Examiner<'a> {
    view: &'a View,
    /// What the routes that it has seen depend on.
    pub needs: Needs,
}

impl HeadEnd for Examiner<'_> {
    type Path = LspPath;

    fn examine(&mut self, lsp: &LspStatus, route: &Route) -> Verdict<LspPath> {
        self.needs.routes.extend(keys(&route.segments[0]));
        if keys(&route.segments[0]).any(|key| !self.view.facts.routes.contains_key(&key)) {
            return Verdict::Waiting("the routing table has not been read".into());
        }
        let (view, mut verdict) = (self.view, None);
        for backup in view.backups_of(lsp) {
            if !matches!(verdict.insert(self.check(lsp, route, Some(backup))), Verdict::Refused(..)) {
                break;
            }
        }
        verdict.unwrap_or_else(|| self.check(lsp, route, None))
    }
}

impl<'a> Examiner<'a> {
    pub fn new(view: &'a View) -> Self {
        Self { view, needs: Needs::default() }
    }

    /// Takes the first of the possible first hops that works.
    fn check(&mut self, lsp: &LspStatus, route: &Route, backup: Option<&Arc<Backup>>) -> Verdict<LspPath> {
        let route = match self.with_ids(route) {
            Ok(route) => route,
            Err((code, cause)) => return Verdict::Refused(code, cause),
        };
        let code =
            if route.segments[0].id.is_some() { ErrorCode::UNKNOWN_SID } else { ErrorCode::UNRESOLVED_NAI };
        let cause = "no neighbour is known to lead to its first segment; have the PCE name the first link, or add [igp]";
        let mut verdict = Verdict::Refused(code, cause.into());
        for start in first_hop::starts(self.view, &route, backup.map(Arc::as_ref)) {
            match self.lsp_path(lsp, &route, start, backup) {
                Ok(lsp_path) => match self.outage(lsp_path.next_hop) {
                    None => return Verdict::Ready(lsp_path),
                    Some(cause) => verdict = Verdict::Waiting(cause),
                },
                Err(_) if matches!(verdict, Verdict::Waiting(_)) => {}
                Err((code, cause)) => verdict = Verdict::Refused(code, cause),
            }
        }
        verdict
    }

    /// Looks up the indexes and NAIs. The first segment may do without, if it only names a neighbour.
    fn with_ids(&self, route: &Route) -> Result<Route, Refusal> {
        let look_up = |at: usize| {
            let map = self.view.map.as_ref()?;
            let plane = map.network.plane(route.setup);
            plane.segment(*plane.trace(map.own, route).legs.get(at)?, route.setup)?.id
        };
        let with_id = |(at, segment): (usize, &Segment)| {
            let code = match segment.id {
                Some(SegmentId::Label(_) | SegmentId::Srv6(_)) => return Ok(*segment),
                Some(SegmentId::Index(_)) if self.view.map.is_none() => ErrorCode::NO_SRGB,
                Some(SegmentId::Index(_)) => ErrorCode::UNKNOWN_SID,
                None => ErrorCode::UNRESOLVED_NAI,
            };
            match look_up(at) {
                None if at > 0 || segment.nai.is_none() => {
                    Err((code, format!("no topology tells the SID of {segment}")))
                }
                id => Ok(Segment { id, ..*segment }),
            }
        };
        Ok(Route {
            setup: route.setup,
            segments: route.segments.iter().enumerate().map(with_id).collect::<Result<_, _>>()?,
        })
    }

    fn lsp_path(
        &self,
        lsp: &LspStatus,
        route: &Route,
        start: Start,
        backup: Option<&Arc<Backup>>,
    ) -> Result<LspPath, Refusal> {
        let (view, Start { next_hop, ids }, later) = (self.view, start, &route.segments[1..]);
        if let Some(backup) = backup.filter(|backup| view.shares_port(next_hop.ifindex, backup)) {
            return unacceptable(format!("it crosses {}, which it is to protect", backup.protects));
        }
        let is_own = |segment: &Segment| match segment.nai {
            Some(Nai::Node(address)) => view.owns(address),
            Some(Nai::Adjacency { local, remote }) => view.owns(local) || view.owns(remote),
            Some(Nai::Unnumbered { local, remote }) => view.owns(local.node) || view.owns(remote.node),
            None => false,
        };
        if view.owns(next_hop.via) || later.iter().any(is_own) {
            return unacceptable("it leads back to this router");
        }
        let segments = ids.into_iter().map(|id| Segment::new(Some(id), None)).chain(later.iter().copied());
        let rest = Route { setup: route.setup, segments: segments.collect() };
        let (tunnel, backup) = (self.tunnel(&rest, next_hop)?, backup.cloned());
        self.surveyed(lsp, &rest, LspPath { backup, next_hop, tunnel, end: None, ports: Vec::new() })
    }

    fn tunnel(&self, rest: &Route, next_hop: NextHop) -> Result<Tunnel, Refusal> {
        let (kernel, mut labels, mut segments) = (self.view.kernel(), Vec::new(), Vec::new());
        for id in rest.segments.iter().filter_map(|segment| segment.id) {
            match id {
                SegmentId::Label(label) | SegmentId::Index(label) => labels.push(label),
                SegmentId::Srv6(sid) => segments.push(sid),
            }
        }
        match labels.len() {
            _ if rest.is_empty() => Ok(Tunnel::None),
            _ if kernel.interface(next_hop.ifindex).is_some_and(|it| !it.ethernet) => {
                unacceptable("its first link is not Ethernet, so it cannot carry a tunnel")
            }
            0 if tunnel_source(kernel, next_hop.ifindex).is_none() => {
                unacceptable("this router has no global IPv6 address for the tunnel")
            }
            0 => Ok(Tunnel::Srv6 { segments, reduced: false, source: None }),
            1..=MAX_LABELS => Ok(Tunnel::Mpls(labels)),
            _ => Err((ErrorCode::TOO_MANY_LABELS, format!("it needs more than {MAX_LABELS} labels"))),
        }
    }

    /// Follows the `rest` of a route from the neighbour on, if a topology has that.
    fn surveyed(&self, lsp: &LspStatus, rest: &Route, mut lsp_path: LspPath) -> Result<LspPath, Refusal> {
        let Some(map) = &self.view.map else { return Ok(lsp_path) };
        let ((plane, exits), NextHop { ifindex, via }) = (map.plane(rest.setup), lsp_path.next_hop);
        let mut exits = exits.iter().filter(|(_, it)| it.next_hop.ifindex == ifindex);
        let exit = exits.find(|(_, it)| it.gateways.is_empty() || it.gateways.contains(&via));
        let Some((exit, _)) = exit else { return Ok(lsp_path) };
        let (topology, trace) = (plane.topology(), plane.trace(exit.neighbour, rest));
        if exit.costed_out || trace.edges.iter().any(|&edge| topology.edge(edge).costed_out) {
            return unacceptable("it crosses a link that is costed out");
        }
        if trace.edges.iter().any(|&edge| topology.edge(edge).to == map.own) {
            return unacceptable("it leads back to this router");
        }
        let wanted = lsp.endpoint.and_then(|endpoint| map.network.router_at(endpoint));
        if let Some((end, _)) = trace.end.zip(wanted).filter(|(end, wanted)| end != wanted) {
            return unacceptable(format!(
                "it ends at {}, which is not its endpoint",
                topology.router(end).label()
            ));
        }
        lsp_path.ports = plane.routing().ports_under(edges_along(plane.routing(), &trace.legs));
        Ok(LspPath { end: trace.end.or(wanted), ..lsp_path })
    }

    fn outage(&mut self, NextHop { ifindex, via }: NextHop) -> Option<String> {
        self.needs.neighbours.insert((ifindex, via));
        match self.view.kernel().interface(ifindex).filter(|it| it.carrier) {
            None => Some("its first link is down".into()),
            Some(it) if it.ethernet && self.view.kernel().mac_of(ifindex, via).is_none() => {
                Some(format!("its first hop {via} does not answer on {}", it.name))
            }
            Some(_) => None,
        }
    }
}
