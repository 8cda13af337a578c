//! Policy rules that can take a packet away from the main table.

use std::fmt;

use ipnet::IpNet;

use super::{Family, Interface};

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
    /// The rule applies to the packets that its selectors, taken together, do not match.
    pub invert: bool,
    /// It has a selector besides those above, such as a port or a type of service.
    pub other_selector: bool,
}

/// A `fwmark` selector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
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
            invert: false,
            other_selector: false,
        }
    }

    /// Whether some packet that is forwarded from the interface `ingress` could match.
    pub fn may_match_transit(&self, ingress: Option<&Interface>) -> bool {
        let names_it = |name: &str| ingress.is_some_and(|ingress| ingress.answers_to(name));
        self.invert || (self.output.is_none() && self.input.as_deref().is_none_or(names_it))
    }

    /// Whether some packet for `prefix` could match.
    pub fn may_match_destination(&self, prefix: IpNet) -> bool {
        let overlaps = |own: IpNet| own.contains(&prefix) || prefix.contains(&own);
        self.family == Family::of(prefix.addr()) && (self.invert || self.destination.is_none_or(overlaps))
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
        f.write_str(if self.other_selector { " ...)" } else { ")" })
    }
}
