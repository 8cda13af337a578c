//! Interning. A full table has a million prefixes but only a handful of different routes.

use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::Candidates;
use super::objects::Objects;
use crate::kernel::Route;

/// Every different set of candidates that is in use, with its winner.
#[derive(Debug, Default)]
pub struct Pool {
    winners: FxHashMap<Rc<Candidates>, Arc<Route>>,
    routes: Routes,
}

impl Pool {
    /// The shared copy of `candidates`, and its winner. Give it back with [`Self::release`].
    pub fn acquire(&mut self, candidates: &Candidates, objects: &Objects) -> (Rc<Candidates>, Arc<Route>) {
        if let Some((shared, winner)) = self.winners.get_key_value(candidates) {
            return (shared.clone(), winner.clone());
        }
        let (shared, winner) = (Rc::new(candidates.clone()), self.routes.acquire(candidates.winner(objects)));
        self.winners.insert(shared.clone(), winner.clone());
        (shared, winner)
    }

    /// Gives back a copy, and tells what its winner was.
    pub fn release(&mut self, shared: Rc<Candidates>) -> Arc<Route> {
        let winner = self.winner(&shared);
        // One reference is the pool's, and the other is `shared`.
        if Rc::strong_count(&shared) == 2 {
            self.winners.remove(&shared);
            shrink_if_sparse(&mut self.winners);
            self.routes.release(&winner);
        }
        winner
    }

    /// The winner of candidates that have been acquired.
    pub fn winner(&self, shared: &Candidates) -> Arc<Route> {
        self.winners[shared].clone()
    }

    /// Picks winners again after nexthop objects have changed. Gives the candidates whose winner is new.
    pub fn reconsider(&mut self, objects: &Objects) -> FxHashSet<*const Candidates> {
        let mut changed = FxHashSet::default();
        for (shared, winner) in &mut self.winners {
            if shared.0.iter().any(|entry| entry.object.is_some()) {
                let old = std::mem::replace(winner, self.routes.acquire(shared.winner(objects)));
                changed.extend((old != *winner).then_some(Rc::as_ptr(shared)));
                self.routes.release(&old);
            }
        }
        changed
    }

    pub fn candidates(&self) -> impl Iterator<Item = &Candidates> {
        self.winners.keys().map(Rc::as_ref)
    }
}

/// Every different winner, with the number of its users. `Arc`'s own count would include the daemon's.
#[derive(Debug, Default)]
struct Routes(FxHashMap<Arc<Route>, usize>);

impl Routes {
    fn acquire(&mut self, route: Route) -> Arc<Route> {
        let entry = self.0.entry(Arc::new(route));
        let shared = entry.key().clone();
        *entry.or_default() += 1;
        shared
    }

    fn release(&mut self, route: &Route) {
        match self.0.get_mut(route) {
            Some(users @ 2..) => *users -= 1,
            _ => {
                self.0.remove(route);
                shrink_if_sparse(&mut self.0);
            }
        }
    }
}

fn shrink_if_sparse<K: Eq + Hash, V>(map: &mut FxHashMap<K, V>) {
    const SPARSE: usize = 8;
    if map.len() < map.capacity() / SPARSE {
        map.shrink_to(map.len() * 2);
    }
}
