//! What a rule that looks up a table does, given the routes of that table.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use tte_engine::system::{Kept, Route, RuleAction, RuleTable};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lookup {
    pub table: u32,
    /// `suppress_prefixlength`.
    pub suppress_length: Option<u32>,
    /// `suppress_ifgroup`.
    pub suppress_group: Option<u32>,
}

impl Lookup {
    fn is_main(self) -> bool {
        self.table == u32::from(libc::RT_TABLE_MAIN)
    }

    pub fn is_whole_main(self) -> bool {
        self.is_main() && self.suppress_length.is_none() && self.suppress_group.is_none()
    }

    /// Whether [`Self::action`] depends on the routes.
    pub fn needs_routes(self) -> bool {
        !self.is_main() || self.suppress_length > Some(0) || self.suppress_group.is_some()
    }

    /// Gives `None` if the rule can be left out. `routes` are absent if they are too many, and `groups` has the
    /// group of each link.
    pub fn action(
        self,
        routes: Option<&BTreeMap<IpNet, Route>>,
        groups: &BTreeMap<u32, u32>,
    ) -> Option<RuleAction> {
        if !self.needs_routes() {
            return Some(RuleAction::Main { except_default: self.suppress_length.is_some() });
        } else if self.is_main() {
            let may_suppress = |(&prefix, route): (&IpNet, &Route)| match route {
                Route::Kept(_) => false,
                _ => {
                    self.suppresses_length(prefix)
                        || route.live_hops().any(|it| self.suppresses_link(it.ifindex, groups))
                }
            };
            let is_only_default =
                routes?.iter().filter(|&it| may_suppress(it)).all(|(prefix, _)| prefix.prefix_len() == 0);
            return is_only_default.then_some(RuleAction::Main { except_default: true });
        }
        let Some(routes) = routes else { return Some(RuleAction::Keep) };
        // The kernel suppresses no blackhole, and alternatives may have one among them.
        let ends_search = |prefix, route: &Route| match route {
            Route::Forward(_) => {
                !self.suppresses_length(prefix)
                    && !route.live_hops().all(|hop| self.suppresses_link(hop.ifindex, groups))
            }
            route => *route != Route::Kept(Kept::Throw),
        };
        let default_route =
            routes.iter().find(|(prefix, _)| prefix.prefix_len() == 0).map(|(_, it)| it.clone());
        let routes: BTreeMap<_, _> =
            routes.iter().map(|(&prefix, route)| (prefix, ends_search(prefix, route))).collect();
        routes
            .values()
            .any(|&ends| ends)
            .then(|| RuleAction::Lookup(Arc::new(RuleTable { id: self.table, routes, default_route })))
    }

    fn suppresses_length(self, prefix: IpNet) -> bool {
        Some(prefix.prefix_len().into()) <= self.suppress_length
    }

    fn suppresses_link(self, ifindex: u32, groups: &BTreeMap<u32, u32>) -> bool {
        self.suppress_group.is_some_and(|group| groups.get(&ifindex) == Some(&group))
    }
}
