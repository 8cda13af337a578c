//! What rules mean on a machine: the interfaces that enforce them, and where their redirects lead.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::flow::FlowKey;
use tte_core::path::Path;
use tte_core::rules::Redirect;
use tte_core::tunnel::Tunnel;

use crate::plan::Plan;
use crate::system::{Interface, InterfaceKind, KernelState, RouteTable};

/// The interfaces that need a tc program for rules.
#[derive(Clone, Debug, Default)]
pub struct RuleHooks {
    /// Where packets arrive. A sub-interface's are seen on its port, with their tags.
    pub ingress: BTreeSet<u32>,
    /// Where the main table can send them.
    pub egress: BTreeSet<u32>,
}

impl RuleHooks {
    pub fn of(kernel: &KernelState) -> Self {
        let is_routed = |interface: &&Interface| {
            interface.master.is_none()
                && !matches!(interface.kind, InterfaceKind::Loopback | InterfaceKind::Vrf)
        };
        let routed = || kernel.interfaces.values().filter(is_routed);
        // A tunnel names the device under it too, but its packets are other ones.
        let is_sub_interface = |it: &Interface| {
            it.parent.is_some() && matches!(it.kind, InterfaceKind::Vlan { .. } | InterfaceKind::Macvlan)
        };
        Self {
            ingress: routed().filter(|it| !is_sub_interface(it)).map(|it| it.index).collect(),
            egress: routed().map(|it| it.index).collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedirectPath {
    pub hop: Option<Path>,
    /// Why packets are forwarded normally instead.
    pub outage: Option<String>,
}

impl RedirectPath {
    pub fn of(target: &Redirect, plan: &Plan, kernel: &KernelState, routes: &dyn RouteTable) -> Self {
        let hop = match target {
            Redirect::NextHop(address) => next_hop(*address, kernel, routes),
            Redirect::Backup(name) => backup(name, plan),
        };
        match hop {
            Ok(hop) => Self { outage: outage(&hop, kernel), hop: Some(hop) },
            Err(cause) => Self { hop: None, outage: Some(cause) },
        }
    }
}

/// Several links may each have a backup of one name. The first that is usable stands for it.
fn backup(name: &str, plan: &Plan) -> Result<Path, String> {
    let named = plan.paths.iter().filter(|path| path.sourced.named && path.sourced.name == name);
    let path = named.min_by_key(|path| path.unusable.is_some()).ok_or("it has no path")?;
    path.resolved()
        .filter(|_| path.unusable.is_none())
        .ok_or_else(|| path.unusable.clone().unwrap_or_default())
}

/// As for any next hop in BGP, a default route does not make it reachable.
fn next_hop(address: IpAddr, kernel: &KernelState, routes: &dyn RouteTable) -> Result<Path, String> {
    let is_specific = |key: &FlowKey| matches!(key, FlowKey::Prefix(prefix) if prefix.prefix_len() > 0);
    let route = routes.lookup(IpNet::from(address).into()).filter(|(key, _)| is_specific(key));
    let (_, flows) = route.ok_or("there is no route to it")?;
    if matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()) {
        return Err("a link-local address does not say on which link it is".to_owned());
    }
    let hops = flows.into_iter().filter_map(|flow| routes.flow(flow)).map(|(_, primary)| Path {
        interface: primary.ifindex,
        via: primary.gateway.unwrap_or(address),
        tunnel: if primary.labels.is_empty() { Tunnel::None } else { Tunnel::Mpls(primary.labels.clone()) },
    });
    let has_carrier = |hop: &Path| kernel.interface(hop.interface).is_some_and(|interface| interface.carrier);
    hops.min_by_key(|hop| !has_carrier(hop))
        .ok_or_else(|| "its route is not an ordinary, live one".to_owned())
}

fn outage(hop: &Path, kernel: &KernelState) -> Option<String> {
    let Some(interface) = kernel.interface(hop.interface) else {
        return Some("its interface is gone".to_owned());
    };
    kernel.outage(interface, hop.via)
}
