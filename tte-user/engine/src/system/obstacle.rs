//! What each hook would let a packet escape.

use std::fmt;
use std::net::IpAddr;

use super::{
    Family, Hook, Interface, InterfaceKind, InterfacePattern, Machine, PolicyRule, Selector, Unread,
};

/// Something on the kernel's path that a packet redirected in XDP would miss. It reads well after
/// "XDP would skip".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Firewall {
        chain: String,
    },
    Shaper {
        interface: String,
        qdisc: String,
    },
    TcFilter {
        interface: String,
        filter: String,
    },
    PolicyRule(PolicyRule),
    Ipsec,
    /// It may hold any of the above.
    Unread(Unread),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Firewall { chain } => f.write_str(chain),
            Self::Shaper { interface, qdisc } => write!(f, "the {qdisc} qdisc on {interface}"),
            Self::TcFilter { interface, filter } => write!(f, "the tc filter {filter} on {interface}"),
            Self::PolicyRule(rule) => rule.fmt(f),
            Self::Ipsec => f.write_str("the IPsec policies"),
            Self::Unread(unread) => unread.fmt(f),
        }
    }
}

/// Traffic that the firewall treats differently on a link and on its backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Distinction {
    pub selector: Selector,
    pub cause: Cause,
}

/// Why a packet that the firewall prepared for the primary is not fit to leave by the backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    SourceNat {
        /// The rule in words, with its chain and number.
        rule: String,
        interface: String,
    },
    Rule {
        /// The rule at which the paths part.
        rule: String,
        /// The rule or policy that then drops or changes the packet, if that is another.
        then: Option<String>,
        primary: String,
        backup: String,
    },
    /// Destination NAT, whose answers get the link's address.
    ForwardedPort {
        rule: String,
        interface: String,
    },
    /// The comparison met its bound.
    TooIntricate {
        has_nat: bool,
    },
    TcFilter {
        interface: String,
        filter: String,
    },
    /// It may hold any of the above.
    Unread(Unread),
}

impl Cause {
    /// Whether diverting all the same would send packets with a wrong source address.
    pub fn is_nat(&self) -> bool {
        matches!(
            self,
            Self::SourceNat { .. } | Self::ForwardedPort { .. } | Self::TooIntricate { has_nat: true }
        )
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SourceNat { rule, interface } => write!(
                f,
                "{rule} applies source NAT on {interface}, so diverted packets would leave with the wrong source \
                 address"
            ),
            Self::Rule { rule, then, primary, backup } => {
                write!(f, "{rule} treats {primary} and {backup} differently")?;
                then.iter().try_for_each(|then| write!(f, ", by way of {then}"))
            }
            Self::ForwardedPort { rule, interface } => {
                write!(f, "{rule} is NAT whose answers leave with the address of {interface}")
            }
            Self::TooIntricate { .. } => {
                f.write_str("the firewall has too many rules that depend on the path for tte to compare them")
            }
            Self::TcFilter { interface, filter } => {
                write!(f, "diverted packets would skip the tc filter {filter} on {interface}")
            }
            Self::Unread(unread) => write!(f, "diverted packets may escape {unread}"),
        }
    }
}

impl Machine {
    /// What a packet of `family` would miss if XDP took it from `ingress` straight to `egress`.
    ///
    /// Reverse-path filtering is not listed: see [`Interface::source_check`].
    pub fn xdp_obstacles(&self, ingress: u32, egress: u32, family: Family) -> Vec<Obstacle> {
        let (inward, outward) = (self.devices_under(ingress), self.devices_under(egress));
        let mut obstacles = Vec::new();
        for chain in self.firewall.chains.iter().filter(|chain| chain.families.get(family)) {
            let crossed = match &chain.hook {
                Hook::Ingress(devices) => names_any(devices, &inward),
                Hook::Egress(devices) => names_any(devices, &outward),
                Hook::BridgeInput => has_bridge(&inward),
                Hook::BridgeOutput | Hook::BridgePostrouting => has_bridge(&outward),
                Hook::Prerouting | Hook::Forward | Hook::Postrouting => true,
                Hook::Output => false,
            };
            obstacles.extend(crossed.then(|| Obstacle::Firewall { chain: chain.name.clone() }));
        }
        for device in &inward {
            obstacles.extend(tc_filters(device, &device.ingress_filters));
        }
        for device in &outward {
            let shaper = |qdisc| Obstacle::Shaper { interface: device.name.clone(), qdisc };
            obstacles.extend(device.shaper.clone().map(shaper));
            obstacles.extend(tc_filters(device, &device.egress_filters));
        }
        obstacles.extend(self.transit_rules(ingress, family).cloned().map(Obstacle::PolicyRule));
        obstacles.extend(self.ipsec.then_some(Obstacle::Ipsec));
        obstacles.extend(self.unread.iter().cloned().map(Obstacle::Unread));
        obstacles
    }

    /// The policy rules that could match a packet forwarded from `ingress`.
    pub fn transit_rules(&self, ingress: u32, family: Family) -> impl Iterator<Item = &PolicyRule> {
        let ingress = self.interface(ingress);
        self.rules.iter().filter(move |rule| rule.family == family && rule.may_match_transit(ingress))
    }

    /// The traffic for which NAT, the firewall or a tc filter tells `primary` from `backup`, that for NAT first. The
    /// tc hook runs after the first two, so a packet that it diverts has been treated as one for the primary.
    pub fn distinctions(&self, primary: u32, backup: u32, via: IpAddr, family: Family) -> Vec<Distinction> {
        let (Some(primary), Some(backup)) = (self.interface(primary), self.interface(backup)) else {
            return Vec::new();
        };
        let mut distinctions = self.firewall.compare(self, [primary, backup], via, family);
        let translated = distinctions.iter().take_while(|it| it.cause.is_nat()).count();
        let mut answers = self.firewall.answers_of_forwarded_ports(primary, family);
        answers.retain(|new| {
            primary.index != backup.index
                && !distinctions[..translated]
                    .iter()
                    .any(|old| super::firewall::includes(&old.selector, &new.selector))
        });
        distinctions.splice(translated..translated, answers);
        let unread =
            self.unread.iter().find(|unread| unread.part != Unread::IPSEC && primary.index != backup.index);
        let cause = unread.cloned().map(Cause::Unread).or_else(|| self.skipped_filter(primary, backup));
        distinctions.extend(cause.map(|cause| Distinction { selector: Selector::default(), cause }));
        distinctions
    }

    /// Only a filter's kind is known, so one of the same kind on the backup may do anything else.
    fn skipped_filter(&self, primary: &Interface, backup: &Interface) -> Option<Cause> {
        let (under_primary, under_backup) =
            (self.devices_under(primary.index), self.devices_under(backup.index));
        let mut skipped =
            under_primary.iter().filter(|own| under_backup.iter().all(|it| it.index != own.index));
        skipped.find_map(|device| {
            let filter = device.egress_filters.first()?.clone();
            Some(Cause::TcFilter { interface: device.name.clone(), filter })
        })
    }

    /// Every device that a packet crosses between an interface and the wire.
    pub(super) fn devices_under(&self, index: u32) -> Vec<&Interface> {
        let mut devices: Vec<_> = self.stack_of(index).collect();
        if let Some(port) = devices.last()
            && matches!(port.kind, InterfaceKind::Bond { .. } | InterfaceKind::Bridge)
        {
            devices.extend(self.members_of(port.index).flat_map(|member| self.devices_under(member.index)));
        }
        devices
    }
}

fn names_any(patterns: &[InterfacePattern], devices: &[&Interface]) -> bool {
    patterns.iter().any(|pattern| devices.iter().any(|device| pattern.matches(&device.name)))
}

fn has_bridge(devices: &[&Interface]) -> bool {
    devices.iter().any(|device| device.kind == InterfaceKind::Bridge)
}

fn tc_filters(device: &Interface, filters: &[String]) -> impl Iterator<Item = Obstacle> {
    filters.iter().map(|filter| Obstacle::TcFilter { interface: device.name.clone(), filter: filter.clone() })
}
