//! Asks the planner about all traffic that a protected link can carry, and writes the answers into a table.

use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::igp::{Plane, Published};
use super::{Attachment, BackupTable, Candidate, Destination, Entry, ExitId, Gap, Origin, PayloadType};
use super::{Planner, Protected, RepairPath, Surroundings, Traffic, edges_along, ports_onward};
use crate::control::{Backup, BackupSet, PortUse};
use crate::path::Path;
use crate::topology::Sid;
use crate::units::{PathId, RouterId};

/// RFC 3032 section 2.1.
const IPV4_EXPLICIT_NULL: u32 = 0;
const IPV6_EXPLICIT_NULL: u32 = 2;

type Offer = Result<Arc<BackupSet>, Gap>;

/// A protected link, with one of its neighbours.
#[derive(Clone, Copy)]
struct Primary<'a> {
    link: &'a Protected,
    exit: ExitId,
    attachment: &'a Attachment,
}

pub(super) struct Publisher<'a> {
    plane: &'a Plane,
    planner: Planner<'a>,
    attachments: &'a [Option<Attachment>],
    surroundings: &'a Surroundings,
    table: &'a mut BackupTable,
    paths: FxHashMap<(u32, Path), PathId>,
    published: Published,
    /// The offer for the prefixes with the same origins, or `None` where the link is not their primary.
    offers: FxHashMap<(ExitId, &'a [Origin], PayloadType), Option<Offer>>,
}

impl<'a> Publisher<'a> {
    pub fn new(
        plane: &'a Plane,
        attachments: &'a [Option<Attachment>],
        surroundings: &'a Surroundings,
        table: &'a mut BackupTable,
    ) -> Self {
        let key = |it: &Candidate| (it.protects, it.path.clone());
        let paths = table.paths.iter().map(key).zip((0..).map(PathId)).collect();
        let planner = Planner::new(plane.routing.topology(), plane.domain.source);
        Self {
            plane,
            planner,
            attachments,
            surroundings,
            table,
            paths,
            published: Published::default(),
            offers: FxHashMap::default(),
        }
    }

    pub fn publish(mut self) -> Published {
        for (exit, attachment) in self.attachments.iter().enumerate() {
            let Some(attachment) = attachment else { continue };
            let mut links = self.surroundings.protected.iter();
            if let Some(link) = links.find(|link| link.ifindex == attachment.next_hop.ifindex) {
                self.publish_link(Primary { link, exit, attachment });
            }
        }
        self.published
    }

    fn publish_link(&mut self, primary: Primary<'_>) {
        // The kernel knows which interfaces share a port even where nobody advertises it.
        for (exit, other) in self.attachments.iter().enumerate() {
            if other.as_ref().is_none_or(|other| other.port == primary.attachment.port) {
                self.planner.avoid(primary.exit, self.planner.exits()[exit].edge);
            }
        }
        for &ipv6 in self.plane.domain.families {
            let offer = self.offer(primary, &[], PayloadType::Ip { ipv6 });
            let offer = offer.map_err(|gap| {
                if matches!(gap, Gap::NoSegments | Gap::TunnelsOff) { Gap::NotInIgp } else { gap }
            });
            self.enter(primary, Traffic::Unlisted { ipv6 }, offer);
        }
        let offer = self.offer(primary, &[], PayloadType::Labelled { sid: None, transit: false });
        self.enter(primary, Traffic::Pushed(None), offer);
        for (prefix, destination) in self.plane.domain.destinations.iter() {
            if self.plane.domain.routes(prefix) && destination.gap.is_none() {
                self.publish_prefix(primary, prefix, destination);
            }
        }
    }

    fn publish_prefix(&mut self, primary: Primary<'_>, prefix: IpNet, destination: &'a Destination) {
        let Destination { origins, sid, holds_segments, .. } = destination;
        let ipv6 = prefix.addr().is_ipv6();
        let payload = if *holds_segments { PayloadType::Srv6 } else { PayloadType::Ip { ipv6 } };
        let key = (primary.exit, &origins[..], payload);
        if !self.offers.contains_key(&key) {
            let offer =
                self.planner.is_primary(primary.exit, origins).then(|| self.offer(primary, origins, payload));
            self.offers.insert(key, offer);
        }
        if let Some(offer) = self.offers[&key].clone() {
            self.enter(primary, Traffic::Listed(prefix), offer);
        }
        if let Some(sid) = *sid {
            self.publish_segment(primary, origins, sid, ipv6);
        }
    }

    fn publish_segment(&mut self, primary: Primary<'_>, origins: &[Origin], sid: Sid, ipv6: bool) {
        let next_hop = self.planner.exits()[primary.exit].neighbour;
        let label_at = |router| self.plane.routing.topology().router(router).label_for(sid);
        let (incoming, kept) = (label_at(self.plane.domain.source), label_at(next_hop));
        let agrees = self.planner.is_primary(primary.exit, origins);
        let mut enter = |traffic, sid, transit| {
            let payload = PayloadType::Labelled { sid, transit };
            let offer = if agrees { self.offer(primary, origins, payload) } else { Err(Gap::Disagrees) };
            self.enter(primary, traffic, offer);
        };
        if kept.is_some() {
            enter(Traffic::Pushed(kept), Some(sid), false);
        }
        let Some(incoming) = incoming else { return };
        if kept.is_some() {
            enter(Traffic::Switched { incoming, outgoing: kept }, Some(sid), true);
        }
        if origins.iter().any(|origin| origin.router == next_hop) {
            for outgoing in [None, Some(if ipv6 { IPV6_EXPLICIT_NULL } else { IPV4_EXPLICIT_NULL })] {
                enter(Traffic::Switched { incoming, outgoing }, None, true);
            }
        }
    }

    fn enter(&mut self, primary: Primary<'_>, traffic: Traffic, offer: Offer) {
        let entry = Entry { gateways: primary.attachment.gateways.clone(), offer };
        self.table.entries.entry((primary.link.ifindex, traffic)).or_default().push(entry);
    }

    fn offer(&mut self, primary: Primary<'_>, origins: &[Origin], payload: PayloadType) -> Offer {
        let mut found = Vec::new();
        let planned = self.planner.backups(primary.exit, origins, payload, primary.link.options, &mut found);
        let mut repairs: Vec<_> = found.into_iter().map(|id| self.planner.repair_path(id).clone()).collect();
        repairs.extend(self.repairs_with_room(primary, origins, payload));
        let (mut backups, mut gap) = (Vec::<Backup>::new(), planned.err().unwrap_or(Gap::SinglePath));
        for repair in &repairs {
            match self.backup(primary, repair, origins) {
                Ok(new) if backups.iter().any(|old| old.path == new.path) => {}
                Ok(new) => backups.push(new),
                Err(why) => gap = gap.max(why),
            }
        }
        if backups.is_empty() {
            return Err(if gap == Gap::SinglePath && self.plane.has_other_areas {
                Gap::OtherArea
            } else {
                gap
            });
        }
        let next_hop = self.planner.exits()[primary.exit].neighbour;
        let onward = self.onward(next_hop, origins);
        Ok(Arc::new(BackupSet { backups, onward }))
    }

    /// A router that is closer to the nearest origin is closer to the prefix.
    fn repairs_with_room(
        &mut self,
        primary: Primary<'_>,
        origins: &[Origin],
        payload: PayloadType,
    ) -> Vec<RepairPath> {
        let exit = self.planner.exits()[primary.exit];
        let Some(offers) = self.plane.offers.get(&(primary.link.ifindex, exit.edge)) else {
            return Vec::new();
        };
        let destination = self.planner.nearest(origins).map_or(exit.neighbour, |origin| origin.router);
        let repairs = offers.tunnels(destination).iter().filter_map(|tunnel| {
            let repair = self.planner.along(
                primary.exit,
                tunnel.edges(),
                origins,
                payload,
                primary.link.options.tunnels,
            )?;
            let path = self.attachments[repair.exit].as_ref()?.next_hop.path(repair.tunnel.clone());
            let paths = self.published.entry(tunnel.clone()).or_default();
            paths.extend((!paths.contains(&path)).then_some(path));
            (repair.end == exit.neighbour || !origins.is_empty()).then_some(repair)
        });
        repairs.collect()
    }

    fn backup(
        &mut self,
        primary: Primary<'_>,
        repair: &RepairPath,
        origins: &[Origin],
    ) -> Result<Backup, Gap> {
        let (routing, protects) = (&self.plane.routing, primary.link.ifindex);
        let next_hop = self.attachments[repair.exit].as_ref().ok_or(Gap::UnknownLink)?.next_hop;
        let edges = edges_along(routing, &repair.legs);
        // A node segment follows every shortest path, of which the planner has seen one.
        if edges.iter().any(|&(edge, _)| routing.topology().edge(edge).costed_out) {
            return Err(Gap::CostedOut);
        }
        let (ports, onward) = (routing.ports_under(edges), self.onward(repair.end, origins));
        if self.surroundings.crosses_stale(&ports) || self.surroundings.crosses_stale(&onward) {
            return Err(Gap::StaleLoad);
        }
        let paths = &mut self.table.paths;
        let path = self.paths.entry((protects, next_hop.path(repair.tunnel.clone()))).or_insert_with(|| {
            let end = Some(self.plane.routing.topology().router(repair.end).label().to_owned());
            paths.push(Candidate {
                protects,
                name: None,
                alias: None,
                path: next_hop.path(repair.tunnel.clone()),
                kind: repair.kind,
                end,
                ports,
            });
            PathId::from_index(paths.len() - 1)
        });
        Ok(Backup { path: *path, onward })
    }

    fn onward(&self, router: RouterId, origins: &[Origin]) -> Vec<PortUse> {
        if self.plane.knows_ports { ports_onward(&self.plane.routing, router, origins) } else { Vec::new() }
    }
}
