//! Interning. A full table has a million prefixes but only a handful of different routes.

use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tte_core::flow::FlowKey;
use tte_engine::system::Route;

use super::candidates::Candidates;
use super::selection::{Context, Selection, select};

/// Up to this many users of the same routes are listed, so that a container's are found without a pass over the table.
const LISTED_USERS: usize = 64;

pub type Winner = Selection<Arc<Route>>;

/// Every different set of candidates that is in use, with its winner.
#[derive(Debug, Default)]
pub struct Pool {
    items: FxHashMap<Rc<Candidates>, Item>,
    routes: Routes,
    /// A set has come or gone since this was last cleared.
    pub has_changed: bool,
}

#[derive(Debug)]
struct Item {
    shared: Rc<Candidates>,
    winner: Winner,
    /// Absent once there have been too many.
    users: Option<Vec<FlowKey>>,
}

impl Pool {
    /// The shared copy of `candidates`, and its winner. Give it back with [`Self::release`].
    pub fn acquire(
        &mut self,
        user: FlowKey,
        candidates: &Candidates,
        context: &Context,
    ) -> (Rc<Candidates>, Winner) {
        if let Some(item) = self.items.get_mut(candidates) {
            item.users.take_if(|users| users.len() == LISTED_USERS);
            item.users.iter_mut().for_each(|users| users.push(user));
            return (item.shared.clone(), item.winner.clone());
        }
        let (shared, winner) =
            (Rc::new(candidates.clone()), self.routes.acquire(select(candidates, context)));
        let item = Item { shared: shared.clone(), winner: winner.clone(), users: Some(vec![user]) };
        self.items.insert(shared.clone(), item);
        self.has_changed = true;
        (shared, winner)
    }

    /// Gives back a copy, and tells what its winner was.
    pub fn release(&mut self, user: FlowKey, shared: Rc<Candidates>) -> Winner {
        let Some(item) = self.items.get_mut(&shared) else { return Winner::NONE };
        let winner = item.winner.clone();
        if let Some(users) = &mut item.users
            && let Some(position) = users.iter().position(|&key| key == user)
        {
            users.swap_remove(position);
        }
        // Two references are the pool's, and the third is `shared`.
        if Rc::strong_count(&shared) == 3 {
            self.items.remove(&shared);
            self.has_changed = true;
            shrink_if_sparse(&mut self.items);
            self.routes.release(&winner);
        }
        winner
    }

    /// The winner of candidates that have been acquired.
    pub fn winner(&self, shared: &Candidates) -> Winner {
        self.items[shared].winner.clone()
    }

    /// Picks the winners of the candidates that pass `test` again. Gives the former winner of each that has a new one.
    pub fn reconsider(
        &mut self,
        context: &Context,
        test: impl Fn(&Candidates) -> bool,
    ) -> FxHashMap<*const Candidates, Winner> {
        let mut changed = FxHashMap::default();
        for item in self.items.values_mut().filter(|item| test(&item.shared)) {
            let old = std::mem::replace(&mut item.winner, self.routes.acquire(select(&item.shared, context)));
            self.routes.release(&old);
            changed.extend((old != item.winner).then_some((Rc::as_ptr(&item.shared), old)));
        }
        changed
    }

    /// Every different winner.
    pub fn winners(&self) -> impl Iterator<Item = &Route> {
        self.routes.0.keys().map(Arc::as_ref)
    }

    /// Each set of candidates, with its users if they are few.
    pub fn candidates(&self) -> impl Iterator<Item = (&Candidates, Option<&[FlowKey]>)> {
        self.items.values().map(|item| (item.shared.as_ref(), item.users.as_deref()))
    }
}

/// Every different winner, with the number of its users. `Arc`'s own count would include the daemon's.
#[derive(Debug, Default)]
struct Routes(FxHashMap<Arc<Route>, usize>);

impl Routes {
    fn acquire(&mut self, Selection { route, partial }: Selection) -> Winner {
        let route = route.map(|route| {
            let entry = self.0.entry(Arc::new(route));
            let shared = entry.key().clone();
            *entry.or_default() += 1;
            shared
        });
        Winner { route, partial }
    }

    fn release(&mut self, winner: &Winner) {
        let Some(route) = &winner.route else { return };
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
