//! Policy rules that can take a packet away from the main table.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::family::Family;
use super::interface::Interface;
use super::route::Route;
use super::selector::Mark;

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleAction {
    /// All of them are left to the kernel.
    Keep,
    /// Packets for which another table has a route are left to the kernel. The rest go on to the next rule.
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
    /// Its default route, which a backup may follow.
    pub default_route: Option<Route>,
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

impl PolicyRule {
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

    pub fn is_unconditional(&self) -> bool {
        *self == Self { action: self.action.clone(), ..Self::match_all(self.family, self.priority) }
    }

    pub fn leads_to_main(&self) -> bool {
        matches!(self.action, RuleAction::Main { .. })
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
