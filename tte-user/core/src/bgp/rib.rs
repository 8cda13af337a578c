//! Every path of one neighbour: its Adj-RIB-In, at about 25 bytes a path besides the distinct attributes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashSet;
use slab::Slab;

use super::{Nlri, PathAttributes};
use crate::prefix_map::PrefixMap;

/// Further paths of a prefix are ignored. Each change of a prefix walks all of them.
pub const MAX_PATHS_OF_PREFIX: usize = 256;

/// Ends a list.
const END: u32 = u32::MAX;

#[derive(Debug, Default)]
pub struct PathRib {
    /// The place in `paths` at which each prefix's list begins.
    heads: PrefixMap<u32>,
    paths: Slab<Path>,
    distinct: FxHashSet<Arc<PathAttributes>>,
    /// The external paths by each next hop, for IPv4 and for IPv6.
    next_hops: BTreeMap<IpAddr, [usize; 2]>,
    has_new_next_hops: bool,
}

#[derive(Debug)]
struct Path {
    id: u32,
    next: u32,
    attributes: Arc<PathAttributes>,
}

impl PathRib {
    pub fn len(&self) -> usize {
        self.paths.len()
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    pub fn paths_of(&self, prefix: IpNet) -> impl Iterator<Item = &PathAttributes> {
        self.list(self.head(prefix)).map(|at| &*self.paths[at].attributes)
    }

    /// The next hops of external paths, each with its number of IPv4 and of IPv6 paths.
    pub fn next_hops(&self) -> impl Iterator<Item = (IpAddr, [usize; 2])> {
        self.next_hops.iter().map(|(&address, &counts)| (address, counts))
    }

    /// Whether a next hop has gained its first path of a family, or lost its last, since the previous call.
    pub fn take_new_next_hops(&mut self) -> bool {
        std::mem::take(&mut self.has_new_next_hops)
    }

    /// Adds paths, or replaces those that have the same identifiers.
    pub fn announce(&mut self, attributes: Arc<PathAttributes>, routes: &[Nlri]) {
        let shared = self.distinct.get(&attributes).cloned().unwrap_or_else(|| {
            // The caller's own references would spoil the count of its users.
            let own = Arc::new(Arc::unwrap_or_clone(attributes));
            self.distinct.insert(Arc::clone(&own));
            own
        });
        for &(prefix, id) in routes {
            let (head, attributes) = (self.head(prefix), Arc::clone(&shared));
            let known = self.list(head).find(|&at| self.paths[at].id == id);
            if known.is_none() && self.list(head).count() == MAX_PATHS_OF_PREFIX {
                continue;
            }
            self.count(prefix, &attributes, 1);
            if let Some(at) = known {
                let old = std::mem::replace(&mut self.paths[at].attributes, attributes);
                self.count(prefix, &old, -1);
                self.release(old);
            } else if head == END {
                self.heads
                    .insert(prefix.into(), self.paths.insert(Path { id, next: END, attributes }) as u32);
            } else {
                let next = self.paths[head as usize].next;
                self.paths[head as usize].next = self.paths.insert(Path { id, next, attributes }) as u32;
            }
        }
        self.release(shared);
    }

    pub fn withdraw(&mut self, (prefix, id): Nlri) {
        let head = self.head(prefix);
        let Some(at) = self.list(head).find(|&at| self.paths[at].id == id) else { return };
        let previous = self.list(head).take_while(|&other| other != at).last();
        let Path { next, attributes, .. } = self.paths.remove(at);
        match previous {
            Some(previous) => self.paths[previous].next = next,
            None if next == END => drop(self.heads.remove(prefix.into())),
            None => drop(self.heads.insert(prefix.into(), next)),
        }
        self.count(prefix, &attributes, -1);
        self.release(attributes);
    }

    fn head(&self, prefix: IpNet) -> u32 {
        self.heads.get(prefix.into()).copied().unwrap_or(END)
    }

    fn list(&self, head: u32) -> impl Iterator<Item = usize> {
        let place = |at: u32| (at != END).then_some(at as usize);
        std::iter::successors(place(head), move |&at| place(self.paths[at].next))
    }

    fn count(&mut self, prefix: IpNet, attributes: &PathAttributes, change: isize) {
        if !attributes.is_external() {
            return;
        }
        let counts = self.next_hops.entry(attributes.next_hop).or_default();
        let count = &mut counts[usize::from(prefix.addr().is_ipv6())];
        let before = std::mem::replace(count, count.saturating_add_signed(change));
        self.has_new_next_hops |= before == 0 || *count == 0;
        if *counts == [0; 2] {
            self.next_hops.remove(&attributes.next_hop);
        }
    }

    fn release(&mut self, attributes: Arc<PathAttributes>) {
        // The other reference is that of `distinct`.
        if Arc::strong_count(&attributes) == 2 {
            self.distinct.remove(&attributes);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn path(host: u8) -> Arc<PathAttributes> {
        Arc::new(PathAttributes::new([192, 0, 2, host].into(), &[64_500]))
    }

    #[test]
    fn random_updates_leave_what_a_plain_map_has_and_nothing_else() {
        let prefixes = ["10.0.0.0/8", "10.0.0.0/9", "2001:db8::/32"].map(|it| it.parse::<IpNet>().unwrap());
        let (mut rib, mut plain, mut rng) =
            (PathRib::default(), BTreeMap::new(), ChaCha8Rng::seed_from_u64(1));
        for _ in 0..5000 {
            let families =
                |rib: &PathRib| Vec::from_iter(rib.next_hops().map(|(it, n)| (it, n.map(|n| n > 0))));
            let (route, before) =
                ((prefixes[rng.random_range(0..3)], rng.random_range(0..4)), families(&rib));
            if rng.random() {
                let attributes = plain.entry(route).insert_entry(path(rng.random_range(0..5)));
                rib.announce(Arc::clone(attributes.get()), &[route]);
            } else {
                plain.remove(&route);
                rib.withdraw(route);
            }
            let expected =
                plain.iter().filter(|((prefix, _), _)| *prefix == route.0).map(|(_, it)| it.next_hop);
            let mut hops = [Vec::from_iter(rib.paths_of(route.0).map(|it| it.next_hop)), expected.collect()];
            hops.iter_mut().for_each(|it| it.sort());
            assert_eq!((&hops[0], rib.len()), (&hops[1], plain.len()));
            assert_eq!(rib.distinct, plain.values().cloned().collect());
            assert_eq!(rib.next_hops().flat_map(|(_, counts)| counts).sum::<usize>(), plain.len());
            assert_eq!(rib.take_new_next_hops(), before != families(&rib));
        }
    }

    #[test]
    fn a_full_prefix_takes_no_more_paths_but_still_their_replacements() {
        let (mut rib, prefix) = (PathRib::default(), IpNet::default());
        rib.announce(path(1), &Vec::from_iter((0..1000).map(|id| (prefix, id))));
        rib.announce(path(2), &[(prefix, 0), (prefix, 999)]);
        assert_eq!(
            rib.next_hops().map(|(_, [ipv4, _])| ipv4).collect::<Vec<_>>(),
            [MAX_PATHS_OF_PREFIX - 1, 1]
        );
    }
}
