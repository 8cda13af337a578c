//! The routers and transit networks of all areas and both versions, numbered alike.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::area::Area;
use super::{Database, LsaKey, LsaKind, Version};
use crate::topology::{Advertised, Router};
use crate::units::RouterId;

pub(super) struct Nodes {
    /// The router whose databases these are. It may have another ID in each version.
    pub own: RouterId,
    own_ids: Vec<(Version, Ipv4Addr)>,
    all: Vec<Router>,
    routers: BTreeMap<Ipv4Addr, RouterId>,
    /// The transit networks of OSPFv2 that no network of OSPFv3 has been taken for, by their sorted routers.
    ipv4_networks: BTreeMap<Vec<RouterId>, Vec<RouterId>>,
}

impl Nodes {
    pub fn new(databases: &[&Database]) -> Self {
        let own_ids: Vec<_> = databases.iter().map(|it| (it.version, it.router_id)).collect();
        let (all, routers, ipv4_networks) = Default::default();
        let mut nodes = Self { own: RouterId(0), own_ids, all, routers, ipv4_networks };
        nodes.add_router(databases[0].router_id);
        for database in databases {
            let others =
                database.of_kind(LsaKind::Router).filter(|(key, _)| key.router != database.router_id);
            others.for_each(|(key, _)| nodes.add_router(key.router));
        }
        nodes
    }

    pub fn router(&self, version: Version, id: Ipv4Addr) -> Option<RouterId> {
        if self.own_ids.contains(&(version, id)) { Some(self.own) } else { self.routers.get(&id).copied() }
    }

    /// The pseudonode of a network-LSA with these `members`. A network that joins the same routers in both versions has one,
    /// so that its ports carry both families.
    pub fn network(&mut self, version: Version, key: &LsaKey, mut members: Vec<RouterId>) -> RouterId {
        members.sort_unstable();
        let twins =
            self.ipv4_networks.get_mut(&members).filter(|twins| version == Version::V3 && twins.len() == 1);
        if let Some(twin) = twins.and_then(Vec::pop) {
            return twin;
        }
        let area = key
            .area
            .filter(|area| !area.is_unspecified())
            .map(|area| format!(" in {area}"))
            .unwrap_or_default();
        let name = match version {
            Version::V2 => format!("{} of {}{area}", key.id, key.router),
            Version::V3 => format!("link {} of {}{area}", key.id.to_bits(), key.router),
        };
        let id = RouterId::from_index(self.all.len());
        self.all.push(Router { pseudonode: true, ..Router::new(name) });
        if version == Version::V2 {
            self.ipv4_networks.entry(members).or_default().push(id);
        }
        id
    }

    /// All that each node advertises, in every area together.
    pub fn advertise<'a>(&self, areas: impl Iterator<Item = &'a Area<'a>>) -> Vec<Advertised> {
        let bare = |router: &Router| Advertised { router: router.clone(), ..Advertised::default() };
        let mut all: Vec<_> = self.all.iter().map(bare).collect();
        for area in areas {
            for (id, member) in &area.members {
                let Advertised { router, links, ipv6, .. } = &mut all[id.index()];
                let (prefixes, links, overloaded) = match area.version {
                    Version::V2 => (&mut router.prefixes, links, &mut router.overloaded),
                    Version::V3 => {
                        let ipv6 = ipv6.get_or_insert_default();
                        (&mut ipv6.prefixes, &mut ipv6.links, &mut ipv6.overloaded)
                    }
                };
                prefixes.extend(&member.prefixes);
                links.extend(member.links.iter().cloned());
                *overloaded |= member.refuses_transit;
                if router.srgb.is_empty() {
                    router.srgb.clone_from(&member.srgb);
                }
            }
        }
        all
    }

    fn add_router(&mut self, id: Ipv4Addr) {
        self.routers.entry(id).or_insert_with(|| {
            self.all.push(Router { addresses: vec![id.into()], ..Router::new(id.to_string()) });
            RouterId::from_index(self.all.len() - 1)
        });
    }
}
