//! Prefixes whose routes take only some packets, such as those with one type of service.
//!
//! The rest take the route of the prefix around it. The programs stop at the longest match, so the daemon is given the
//! next hops of both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::flow::FlowKey;
use tte_engine::system::Route;

use super::pool::Winner;
use super::selection::alternatives;
use crate::kernel::update::RouteChange;

#[derive(Debug, Default)]
pub struct PartialPrefixes {
    /// The route that was last given out for each.
    sent: BTreeMap<IpNet, Option<Arc<Route>>>,
    outdated: BTreeSet<IpNet>,
}

impl PartialPrefixes {
    /// Notes a new winner, and gives the change to send now. The change of a partial prefix waits for [`Self::settle`].
    pub fn follow(&mut self, key: FlowKey, old: Winner, new: Winner) -> Option<RouteChange> {
        if old == new {
            return None;
        }
        let mut sent = old.route;
        if let FlowKey::Prefix(prefix) = key {
            sent = self.sent.remove(&prefix).unwrap_or(sent);
            self.sent.extend(new.partial.then(|| (prefix, sent.clone())));
            let inside = self.sent.range(prefix..).take_while(|(inner, _)| prefix.contains(*inner));
            self.outdated.extend(inside.map(|(&inner, _)| inner));
        }
        (!new.partial && sent != new.route).then_some((key, new.route))
    }

    /// The changes of the partial prefixes at or under which a winner has changed.
    pub fn settle(&mut self, winner_of: impl Fn(IpNet) -> Winner) -> Vec<RouteChange> {
        let change = |prefix: IpNet| {
            let sent = self.sent.get_mut(&prefix)?;
            let mut routes = Vec::new();
            for Winner { route, partial } in
                std::iter::successors(Some(prefix), IpNet::supernet).map(&winner_of)
            {
                let is_last = route.is_some() && !partial;
                routes.extend(route);
                if is_last {
                    break;
                }
            }
            let merged = alternatives(routes.iter().map(Arc::as_ref)).map(Arc::new);
            let route = merged.or_else(|| routes.first().cloned());
            (std::mem::replace(sent, route.clone()) != route).then_some((prefix.into(), route))
        };
        std::mem::take(&mut self.outdated).into_iter().filter_map(change).collect()
    }

    /// The route of `key`, as of the last [`Self::settle`].
    pub fn route(&self, key: FlowKey, winner: Winner) -> Option<Arc<Route>> {
        match key {
            FlowKey::Prefix(prefix) if winner.partial => self.sent.get(&prefix)?.clone(),
            _ => winner.route,
        }
    }
}
