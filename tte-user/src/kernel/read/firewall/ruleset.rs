//! What tte needs to know of a rule set, and its summary.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use crate::kernel::{self, Firewall, Hook, OutputRule, OutputTest, PerFamily};

pub const BOTH: PerFamily<bool> = PerFamily { ipv4: true, ipv6: true };
pub const IPV4: PerFamily<bool> = PerFamily { ipv4: true, ipv6: false };
pub const IPV6: PerFamily<bool> = PerFamily { ipv4: false, ipv6: true };

/// Beyond this many paths through one table, jumps are followed without their tests. Rules then seem to apply
/// more widely than they do, which is the safe side.
const MAX_PATHS: usize = 50_000;

/// The iptables extensions that need connection tracking. iptables-nft uses them too.
const CONNTRACK_EXTENSIONS: [&str; 15] = [
    "conntrack",
    "state",
    "connmark",
    "connlimit",
    "connbytes",
    "connlabel",
    "helper",
    "CT",
    "CONNMARK",
    "DNAT",
    "REDIRECT",
    "SYNPROXY",
    "SNAT",
    "MASQUERADE",
    "NETMAP",
];
const SOURCE_NAT_EXTENSIONS: [&str; 4] = ["SNAT", "MASQUERADE", "NETMAP", "SNPT"];

pub struct Table {
    /// What goes before a chain's own name, such as `nftables chain inet filter`.
    pub title: String,
    pub families: PerFamily<bool>,
    pub chains: BTreeMap<String, Chain>,
}

#[derive(Default)]
pub struct Chain {
    pub entrance: Entrance,
    pub drops: bool,
    pub rules: Vec<Rule>,
}

/// How packets come to a chain.
#[derive(Clone, Default, PartialEq)]
pub enum Entrance {
    /// By a jump, or on their way to a local socket.
    #[default]
    Other,
    Transit(Hook),
    /// From a local socket. The tc hook diverts these too.
    Output,
}

impl Entrance {
    /// The entrance of one of the `NF_INET_*` hooks that need no device.
    pub fn of_ip_hook(hook: u32) -> Self {
        match hook.cast_signed() {
            libc::NF_INET_PRE_ROUTING => Self::Transit(Hook::Prerouting),
            libc::NF_INET_FORWARD => Self::Transit(Hook::Forward),
            libc::NF_INET_POST_ROUTING => Self::Transit(Hook::Postrouting),
            libc::NF_INET_LOCAL_OUT => Self::Output,
            _ => Self::Other,
        }
    }

    fn knows_output_interface(&self) -> bool {
        matches!(self, Self::Output | Self::Transit(Hook::Forward | Hook::Postrouting | Hook::Egress(_)))
    }
}

#[derive(Clone)]
pub struct Rule {
    pub families: PerFamily<bool>,
    pub tests: Vec<OutputTest>,
    pub jump: Option<String>,
    pub source_nat: bool,
    pub conntrack: bool,
}

impl Default for Rule {
    fn default() -> Self {
        Self { families: BOTH, tests: Vec::new(), jump: None, source_nat: false, conntrack: false }
    }
}

impl Rule {
    /// Takes note of an iptables match or target.
    pub fn note_extension(&mut self, name: &str) {
        self.conntrack |= CONNTRACK_EXTENSIONS.contains(&name);
        self.source_nat |= SOURCE_NAT_EXTENSIONS.contains(&name);
    }
}

pub fn summarise(tables: &[Table]) -> Firewall {
    let mut firewall = Firewall::default();
    for table in tables {
        let mut walk = Walk { table, firewall: &mut firewall, visited: FxHashSet::default() };
        for (name, _) in table.chains.iter().filter(|(_, chain)| chain.entrance.knows_output_interface()) {
            walk.visit(OutputRule { chain: name.clone(), families: table.families, tests: Vec::new() });
        }
        for (name, chain) in &table.chains {
            firewall.conntrack |= chain.rules.iter().any(|rule| rule.conntrack);
            if let Entrance::Transit(hook) = &chain.entrance
                && (chain.drops || !chain.rules.is_empty())
            {
                let name = format!("{} {name}", table.title);
                firewall.chains.push(kernel::Chain { name, families: table.families, hook: hook.clone() });
            }
        }
    }
    for rules in [&mut firewall.source_nat, &mut firewall.output_rules] {
        let mut seen = FxHashSet::default();
        rules.retain(|rule| seen.insert(rule.clone()));
    }
    firewall
}

/// A walk along the jumps of one table.
struct Walk<'a> {
    table: &'a Table,
    firewall: &'a mut Firewall,
    visited: FxHashSet<OutputRule>,
}

impl Walk<'_> {
    /// Visits a base chain and all that it leads to. A path is a chain's own name with what must hold to get there.
    fn visit(&mut self, start: OutputRule) {
        let mut paths = vec![start];
        while let Some(mut path) = paths.pop() {
            if self.visited.len() > MAX_PATHS {
                path.tests.clear();
            }
            let Some(chain) = self.table.chains.get(&path.chain) else { continue };
            if self.visited.insert(path.clone()) {
                paths.extend(chain.rules.iter().filter_map(|rule| self.note(&path, rule)));
            }
        }
    }

    /// Records a rule, and gives the path that its jump opens.
    fn note(&mut self, path: &OutputRule, rule: &Rule) -> Option<OutputRule> {
        let reached = |chain| OutputRule {
            chain,
            families: PerFamily {
                ipv4: path.families.ipv4 && rule.families.ipv4,
                ipv6: path.families.ipv6 && rule.families.ipv6,
            },
            tests: (path.tests.iter().chain(rule.tests.iter().filter(|test| !path.tests.contains(test))))
                .cloned()
                .collect(),
        };
        let here = || reached(format!("{} {}", self.table.title, path.chain));
        if rule.source_nat {
            self.firewall.source_nat.push(here());
        } else if !rule.tests.is_empty() {
            self.firewall.output_rules.push(here());
        }
        rule.jump.clone().map(reached)
    }
}
