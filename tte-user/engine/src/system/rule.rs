//! Policy rules that can take a packet away from the main table.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Family, Interface, Machine, Mark};

/// A rule that is tried before the main table's. A missing main rule appears as one that matches everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyRule {
    pub family: Family,
    /// Absent on the rule that stands for a missing main rule.
    pub priority: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    /// `iif`. Packets of the machine itself come from `lo`.
    pub input: Option<String>,
    /// `oif`. It matches only sockets bound to that interface.
    pub output: Option<String>,
    pub mark: Option<Mark>,
    /// `tos` or `dscp`, over the whole byte of the IP header.
    pub tos: Option<Mark>,
    pub protocol: Option<u8>,
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
    /// The rule applies to the packets that its selectors, taken together, do not match.
    pub invert: bool,
    /// It has a selector besides those above, such as a user or a flow label.
    pub other_selector: bool,
    pub action: RuleAction,
}

/// What a rule does with the packets that it selects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleAction {
    /// All of them are left to the kernel.
    Keep,
    /// Those for which another table has a route are left to the kernel. The rest go on to the next rule.
    Lookup(Arc<RuleTable>),
    /// The main table routes them, and later rules do not apply. With `except_default`, as for
    /// `suppress_prefixlength 0`, those that take the default route go on to the next rule.
    Main { except_default: bool },
}

/// The most prefixes of one [`RuleTable`]. A rule that looks up a larger table keeps all that it selects.
pub const MAX_TABLE_ROUTES: usize = 10_000;

/// The routes of one family in a table that a rule looks up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleTable {
    pub id: u32,
    /// Whether each prefix ends the search. A `throw` route does not, nor one that the rule suppresses.
    pub routes: BTreeMap<IpNet, bool>,
}

impl RuleTable {
    /// The longest prefix that holds `address`, if it ends the search.
    pub fn deciding_prefix(&self, address: IpAddr) -> Option<IpNet> {
        let mut around = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        let (prefix, ends) = around.find_map(|prefix| Some((prefix, *self.routes.get(&prefix)?)))?;
        ends.then_some(prefix)
    }

    /// Whether the search ends here for some address of `prefix`.
    fn may_decide(&self, prefix: IpNet) -> bool {
        let mut inside = self.routes.range(prefix..).take_while(|(inner, _)| prefix.contains(*inner));
        inside.any(|(_, &ends)| ends) || self.deciding_prefix(prefix.network()).is_some()
    }
}

/// What policy rules see of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutedPacket {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The index of the interface that it arrived on, which is that of `lo` for the machine's own.
    pub input: u32,
    pub mark: u32,
    pub tos: u8,
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
}

impl Machine {
    /// The rule that may take a packet away from the main table, so that it is left to the kernel. `takes_default`
    /// tells whether the main table may send it by the default route.
    pub fn rule_keeping(&self, packet: &RoutedPacket, takes_default: bool) -> Option<&PolicyRule> {
        let input = self.interface(packet.input);
        let deciding =
            self.rules.iter().filter(|rule| rule.may_select(packet, input)).find(|rule| match &rule.action {
                RuleAction::Keep => true,
                RuleAction::Lookup(table) => table.deciding_prefix(packet.destination).is_some(),
                RuleAction::Main { except_default } => !(*except_default && takes_default),
            });
        deciding.filter(|rule| !rule.leads_to_main())
    }
}

impl PolicyRule {
    /// A rule without selectors.
    pub fn match_all(family: Family, priority: Option<u32>) -> Self {
        Self {
            family,
            priority,
            source: None,
            destination: None,
            input: None,
            output: None,
            mark: None,
            tos: None,
            protocol: None,
            source_ports: None,
            destination_ports: None,
            invert: false,
            other_selector: false,
            action: RuleAction::Keep,
        }
    }

    /// Whether it selects every packet of its family.
    pub fn is_unconditional(&self) -> bool {
        *self == Self { action: self.action.clone(), ..Self::match_all(self.family, self.priority) }
    }

    pub fn leads_to_main(&self) -> bool {
        matches!(self.action, RuleAction::Main { .. })
    }

    fn may_select(&self, packet: &RoutedPacket, input: Option<&Interface>) -> bool {
        let has = |bits: Option<Mark>, own: u32| bits.is_none_or(|bits| (own ^ bits.value) & bits.mask == 0);
        let matches = self.source.is_none_or(|source| source.contains(&packet.source))
            && self.destination.is_none_or(|destination| destination.contains(&packet.destination))
            && self.input.as_deref().is_none_or(|name| input.is_some_and(|input| input.answers_to(name)))
            && self.output.is_none()
            && has(self.mark, packet.mark)
            && has(self.tos, packet.tos.into())
            && self.protocol.is_none_or(|protocol| protocol == packet.protocol)
            && self.source_ports.as_ref().is_none_or(|ports| ports.contains(&packet.source_port))
            && self.destination_ports.as_ref().is_none_or(|ports| ports.contains(&packet.destination_port));
        self.family == Family::of(packet.destination)
            && if self.invert { !matches || self.other_selector } else { matches }
    }

    /// Whether it could keep some packet that is forwarded from the interface `ingress`.
    pub fn may_match_transit(&self, ingress: Option<&Interface>) -> bool {
        let names_it = |name: &str| ingress.is_some_and(|ingress| ingress.answers_to(name));
        !self.leads_to_main()
            && (self.invert || (self.output.is_none() && self.input.as_deref().is_none_or(names_it)))
    }

    /// Whether it could keep some packet for `prefix`.
    pub fn may_match_destination(&self, prefix: IpNet) -> bool {
        let overlaps = |own: IpNet| own.contains(&prefix) || prefix.contains(&own);
        let may_keep = match &self.action {
            RuleAction::Keep => true,
            RuleAction::Lookup(table) => table.may_decide(prefix),
            RuleAction::Main { .. } => false,
        };
        may_keep
            && self.family == Family::of(prefix.addr())
            && (self.invert || self.destination.is_none_or(overlaps))
    }
}

impl fmt::Display for PolicyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(priority) = self.priority else {
            return write!(f, "the {} policy rules, of which none looks up the main table", self.family);
        };
        write!(f, "{} policy rule {priority} ({}", self.family, if self.invert { "not " } else { "" })?;
        match self.source {
            Some(source) => write!(f, "from {source}")?,
            None => f.write_str("from all")?,
        }
        if let Some(destination) = self.destination {
            write!(f, " to {destination}")?;
        }
        if let Some(Mark { value, mask }) = self.mark {
            write!(f, " fwmark {value:#x}/{mask:#x}")?;
        }
        if let Some(input) = &self.input {
            write!(f, " iif {}", input.escape_debug())?;
        }
        if let Some(output) = &self.output {
            write!(f, " oif {}", output.escape_debug())?;
        }
        if let Some(tos) = self.tos {
            write!(f, " tos {:#04x}", tos.value)?;
        }
        if let Some(protocol) = self.protocol {
            write!(f, " ipproto {protocol}")?;
        }
        for (name, ports) in [("sport", &self.source_ports), ("dport", &self.destination_ports)] {
            match ports {
                Some(ports) if ports.start() == ports.end() => write!(f, " {name} {}", ports.start())?,
                Some(ports) => write!(f, " {name} {}-{}", ports.start(), ports.end())?,
                None => {}
            }
        }
        if self.other_selector {
            f.write_str(" ...")?;
        }
        if let RuleAction::Lookup(table) = &self.action {
            write!(f, " lookup {}", table.id)?;
        }
        f.write_str(")")
    }
}
