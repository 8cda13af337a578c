//! What tte keeps in the kernel for uplinks behind NAT, as plain data.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::config::{Config, Mode};
use tte_core::control::BUCKETS;

use crate::plan::{Plan, PlannedPath, Translated};
use crate::system::{Family, KernelState, Origin, RpFilter, Selector, is_link_local};

/// The nftables table, of the family `inet`.
pub const TABLE: &str = "tte";
/// The copy that a flush of the rule set does not remove has this name, followed by the daemon's process ID. So a saved rule set
/// that holds it cannot clash with the copy of a later run.
pub const OWNED_TABLE: &str = "tte_running_";
/// The bits of the packet's and the connection's mark. WireGuard, Tailscale, mwan3, Docker and kube-proxy use lower ones.
pub const MARK_MASK: u32 = 0xff00_0000;
/// The bits that all of tte's marks have. Read as a DSCP that `ctinfo` has stored, each is unassigned.
pub const SIGNATURE: u32 = 0xd000_0000;
/// A packet with this bit takes its uplink whatever the main table says. Without it, only the default route gives way.
pub const FORCED: u32 = 0x2000_0000;
/// The bits that tell the uplink.
pub const SLOT_MASK: u32 = MARK_MASK & !FORCED;
/// Just before the main table's rule, so that the operator's rules decide first.
pub const RULE_PRIORITY: u32 = 32_765;
pub const MAX_UPLINKS: usize = 15;
const FIRST_TABLE: u32 = 116_100;

/// The number of an uplink. Connections remember it in their marks, so it outlasts the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u8);

impl Slot {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=MAX_UPLINKS as u8).map(Self)
    }

    pub fn mark(self) -> u32 {
        SIGNATURE | u32::from(self.0) << MARK_MASK.trailing_zeros()
    }

    /// The routing table that leads to it.
    pub fn table(self) -> u32 {
        FIRST_TABLE + u32::from(self.0)
    }
}

/// The default route of a slot's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotRoute {
    pub slot: Slot,
    pub family: Family,
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub mtu: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uplink {
    pub slot: Slot,
    pub name: String,
    pub ifindex: u32,
    /// The families for which the main table prefers another uplink. What comes in on this one is marked, to be answered on it.
    pub standby: Vec<Family>,
    /// Its addresses of those families.
    pub addresses: Vec<IpAddr>,
    /// Strict reverse-path filtering would drop what arrives on it, unless that heeds the mark.
    pub needs_source_mark: bool,
    /// See [`Translatable::is_masqueraded`](crate::system::Translatable::is_masqueraded).
    pub is_masqueraded: bool,
    /// The main table has or had a default route by it.
    pub was_routed: bool,
    /// It has no carrier, has lost that route, or gets no answers.
    pub is_lost: bool,
}

/// The new connections of a link that may begin on one backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub link: String,
    pub family: Family,
    pub backup: Slot,
    pub sources: Vec<IpNet>,
    /// Each with the name of its input interface, if it has one.
    pub staying: Vec<(Selector, Option<String>)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    /// Also those that are no longer configured, whose connections go on.
    pub uplinks: Vec<Uplink>,
    pub routes: Vec<SlotRoute>,
    pub choices: Vec<Choice>,
    /// There are IPsec policies, and so the kernel can tell which packets they concern.
    pub has_ipsec: bool,
}

/// A setup, and what is diverted in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diversions {
    pub setup: Arc<Setup>,
    /// Each is the [`Setup::first_key`] of a choice, plus a bucket.
    pub keys: Vec<u32>,
    /// Whether any connection may have begun on a backup, so that a gap in the rules would break it.
    pub is_in_use: bool,
}

impl Setup {
    /// What a plan needs, beside what was there `before`. The `silent` uplinks get no answers.
    pub fn new(config: &Config, plan: &Plan, kernel: &KernelState, before: &Self, silent: &[u32]) -> Self {
        let known = before.routes.iter().filter(|route| kernel.interface(route.ifindex).is_some());
        let mut routes: BTreeMap<_, _> = known.map(|&route| ((route.ifindex, route.family), route)).collect();
        let (mut standby, mut choices) = (Vec::new(), Vec::new());
        let mut route = |ifindex: u32, family: Family, gateway: Option<IpAddr>| {
            let own = routes.values().find(|route| route.ifindex == ifindex).map(|route| route.slot);
            let slot = own.or_else(|| Slot::all().find(|&slot| routes.values().all(|it| it.slot != slot)))?;
            let mtu = kernel
                .routes
                .defaults(family)
                .iter()
                .find(|hop| hop.ifindex == ifindex)
                .and_then(|hop| hop.mtu);
            routes.insert((ifindex, family), SlotRoute { slot, family, ifindex, gateway, mtu });
            if kernel.routes.default_links.iter().any(|&(own, link)| own == family && link != ifindex) {
                standby.push((ifindex, family));
            }
            Some(slot)
        };
        for path in plan.paths.iter().filter(|_| config.mode == Mode::Active) {
            let link = kernel.interface_named(&path.config.protects);
            for ((link, backup), translated) in
                link.zip(path.ifindex).into_iter().cycle().zip(&path.translated)
            {
                let Translated { family, gateway, ref connections } = *translated;
                let home = kernel.routes.defaults(family).iter().find(|it| it.ifindex == link.index);
                route(link.index, family, home.and_then(|hop| hop.gateway));
                let input = |selector: &Selector| match selector.origin {
                    Some(Origin::Interface(index)) => kernel.interface(index).map(|it| it.name.clone()),
                    _ => None,
                };
                choices.extend(route(backup, family, gateway).map(|backup| {
                    Choice {
                        link: link.name.clone(),
                        family,
                        backup,
                        sources: connections.sources.clone(),
                        staying: connections
                            .staying
                            .iter()
                            .map(|it| (it.selector.clone(), input(&it.selector)))
                            .collect(),
                    }
                }));
            }
        }
        let has_ipsec = kernel.ipsec && !routes.is_empty();
        let slots: BTreeMap<_, _> = routes.values().map(|route| (route.slot, route.ifindex)).collect();
        let uplink = |(slot, ifindex): (Slot, u32)| {
            let interface = kernel.interface(ifindex)?;
            let standby: Vec<_> =
                Family::ALL.into_iter().filter(|&it| standby.contains(&(ifindex, it))).collect();
            let addresses = interface.addresses.iter().map(IpNet::addr);
            let old = before.uplinks.iter().find(|it| it.ifindex == ifindex);
            let paths = plan.paths.iter().filter(|path| path.ifindex == Some(ifindex));
            let masquerades = paths.flat_map(|path| &path.translated).map(|it| it.connections.is_masqueraded);
            let is_routed = Family::ALL
                .iter()
                .flat_map(|&it| kernel.routes.defaults(it))
                .any(|hop| hop.ifindex == ifindex);
            let was_routed = is_routed || old.is_some_and(|it| it.was_routed);
            Some(Uplink {
                is_masqueraded: masquerades
                    .reduce(|a, b| a && b)
                    .unwrap_or(old.is_some_and(|it| it.is_masqueraded)),
                was_routed,
                is_lost: !interface.carrier || was_routed != is_routed || silent.contains(&ifindex),
                slot,
                name: interface.name.clone(),
                ifindex,
                addresses: addresses
                    .filter(|it| standby.contains(&Family::of(*it)) && !is_link_local(it))
                    .collect(),
                needs_source_mark: standby.contains(&Family::Ipv4)
                    && interface.source_check() == RpFilter::Strict,
                standby,
            })
        };
        Self {
            uplinks: slots.into_iter().filter_map(uplink).collect(),
            routes: routes.into_values().collect(),
            choices,
            has_ipsec,
        }
    }

    /// What is known of an earlier run's.
    pub fn of_routes(routes: Vec<SlotRoute>) -> Self {
        Self { routes, ..Self::default() }
    }

    pub fn slot_of(&self, ifindex: u32) -> Option<Slot> {
        self.uplinks.iter().find(|uplink| uplink.ifindex == ifindex).map(|uplink| uplink.slot)
    }

    /// The key of bucket zero of the choice at this place.
    pub fn first_key(place: usize) -> u32 {
        (place * BUCKETS) as u32
    }

    /// The first key for a family on a path.
    pub(super) fn key_of(&self, link: &str, path: &PlannedPath, family: Family) -> Option<u32> {
        let backup = self.slot_of(path.ifindex?)?;
        let is_it = |it: &Choice| (&*it.link, it.family, it.backup) == (link, family, backup);
        self.choices.iter().position(is_it).map(Self::first_key)
    }

    /// Each thing that it adds to the kernel, in the words of `ip` and `nft`.
    pub fn describe(&self) -> Vec<String> {
        let Some(first) = self.routes.first() else { return Vec::new() };
        let mut lines = vec![format!(
            "nftables table inet {TABLE}, and inet {OWNED_TABLE}PID once it diverts; they use the bits {MARK_MASK:#x} of marks"
        )];
        let version = |family| if family == Family::Ipv4 { "-4" } else { "-6" };
        let mut families = vec![first.family];
        families.extend(self.routes.iter().map(|it| it.family).find(|&it| it != first.family));
        lines.extend(families.into_iter().map(|family| {
            format!(
                "ip {} rule {RULE_PRIORITY}: fwmark {SIGNATURE:#x}/{:#x} lookup main suppress_prefixlength 0",
                version(family),
                SIGNATURE | FORCED
            )
        }));
        for Uplink { slot, name, needs_source_mark, .. } in &self.uplinks {
            let (mark, table) = (slot.mark(), slot.table());
            for route in self.routes.iter().filter(|route| route.slot == *slot) {
                let via = route.gateway.map(|it| format!(" via {it}")).unwrap_or_default();
                lines.push(format!(
                    "ip {} rule {RULE_PRIORITY}: fwmark {mark:#x}/{SLOT_MASK:#x} lookup {table}, with default{via} dev {name}",
                    version(route.family)
                ));
            }
            lines.extend(
                needs_source_mark
                    .then(|| format!("net.ipv4.conf.{name}.src_valid_mark = 1, for strict rp_filter")),
            );
        }
        lines
    }
}
