//! The paths of every neighbour that has a session.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use tte_core::bgp::{PathAttributes, PathRib, PathUpdate};

use crate::sources::table::Changes;

#[derive(Default)]
pub struct Ribs(BTreeMap<SocketAddr, Session>);

struct Session {
    max_paths: u32,
    /// `None` once it has sent too many. Part of a table might lack the path that marks a prefix as a black hole.
    rib: Option<PathRib>,
}

impl Ribs {
    pub fn apply(&mut self, neighbor: SocketAddr, updates: Vec<PathUpdate>) -> Changes {
        let mut changes = Changes::default();
        for update in updates {
            let session = self.0.get_mut(&neighbor).filter(|it| it.rib.is_some());
            match (update, session) {
                (PathUpdate::Opened { max_paths }, _) => {
                    let old = self.0.insert(neighbor, Session { max_paths, rib: Some(PathRib::default()) });
                    (changes.is_new_table, changes.all_prefixes) =
                        (true, changes.all_prefixes || old.is_some());
                }
                (PathUpdate::Closed, _) => changes.all_prefixes |= self.0.remove(&neighbor).is_some(),
                (PathUpdate::Announced(attributes, routes), Some(Session { max_paths, rib })) => {
                    rib.iter_mut().for_each(|rib| rib.announce(attributes.clone(), &routes));
                    changes.prefixes.extend(routes.iter().map(|&(prefix, _)| prefix));
                    changes.all_prefixes |= rib.take_if(|rib| rib.len() > *max_paths as usize).is_some();
                }
                (PathUpdate::Withdrawn(routes), Some(Session { rib: Some(rib), .. })) => {
                    routes.iter().for_each(|&route| rib.withdraw(route));
                    changes.prefixes.extend(routes.iter().map(|&(prefix, _)| prefix));
                }
                _ => {}
            }
        }
        let rib = self.0.get_mut(&neighbor).and_then(|session| session.rib.as_mut());
        changes.is_new_table |= rib.is_some_and(PathRib::take_new_next_hops) || changes.all_prefixes;
        changes
    }

    pub fn paths_of(&self, prefix: IpNet) -> impl Iterator<Item = &PathAttributes> {
        self.ribs().flat_map(move |rib| rib.paths_of(prefix))
    }

    /// The next hops of external paths, each with its number of IPv4 and of IPv6 paths.
    pub fn next_hops(&self) -> BTreeMap<IpAddr, [usize; 2]> {
        let mut all = BTreeMap::<IpAddr, [usize; 2]>::new();
        for (address, [ipv4, ipv6]) in self.ribs().flat_map(PathRib::next_hops) {
            let sums = all.entry(address).or_default();
            *sums = [sums[0] + ipv4, sums[1] + ipv6];
        }
        all
    }

    /// How many paths are held of a neighbour that has a session, or why none are.
    pub fn count_of(&self, neighbor: SocketAddr) -> Option<Result<usize, String>> {
        let Session { max_paths, rib } = self.0.get(&neighbor)?;
        let excess = || {
            format!(
                "{} has sent more than {max_paths} paths; raise max-paths in [[bgp.neighbor]]",
                neighbor.ip()
            )
        };
        Some(rib.as_ref().map(PathRib::len).ok_or_else(excess))
    }

    /// Why there are no paths at all. The text completes "it has no paths, because".
    pub fn failure(&self) -> Option<String> {
        if self.ribs().next().is_some() {
            return None;
        }
        let excess = self.0.keys().find_map(|&neighbor| self.count_of(neighbor)?.err());
        Some(excess.unwrap_or_else(|| "there is no session with the BGP daemon; see tte show bgp".to_owned()))
    }

    fn ribs(&self) -> impl Iterator<Item = &PathRib> {
        self.0.values().filter_map(|session| session.rib.as_ref())
    }
}
