//! The default routes of the tables that policy rules look up. A second uplink often has its default only there.

use std::sync::Arc;

use tte_engine::system::{Encap, NextHop, PolicyRule, Route, RouteHop, RouteSummary, RuleAction};

pub fn with_policy_defaults(mut summary: Arc<RouteSummary>, rules: &[PolicyRule]) -> Arc<RouteSummary> {
    let mut hops = Vec::new();
    for rule in rules {
        let RuleAction::Lookup(table) = &rule.action else { continue };
        let Some(Route::Forward(route)) = &table.default_route else { continue };
        for &NextHop { ifindex, gateway, .. } in
            route.next_hops.iter().filter(|it| !it.dead && it.encap == Encap::None)
        {
            let (family, mtu) = (rule.family, route.mtu);
            hops.push(RouteHop { ifindex, gateway, family, mtu, is_in_use: false, is_private: false });
        }
    }
    hops.sort_unstable();
    hops.dedup();
    if !hops.is_empty() {
        Arc::make_mut(&mut summary).policy_defaults = hops;
    }
    summary
}
