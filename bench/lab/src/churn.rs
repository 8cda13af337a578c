//! A small router, and seeded random changes to a few of its prefixes.

use anyhow::Result;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::Namespace;

const LINKS: [&str; 3] = ["e1", "e2", "e3"];

/// A source of `ip` commands for [`Churn::router`], of which the kernel refuses many.
#[derive(Debug)]
pub struct Churn(StdRng);

impl Churn {
    /// A namespace where link `eN` has index N+10, the addresses 10.N.0.1/24 and fd0N::1/64, and the peer `pN`.
    pub fn router() -> Result<Namespace> {
        let namespace = Namespace::new("router")?;
        for (n, link) in (1..).zip(LINKS) {
            namespace.ip(&format!(
                "link add {link} index 1{n} type veth peer name p{n} index 2{n}
                 link set {link} addrgenmode none
                 link set p{n} addrgenmode none
                 {}",
                restore(n)
            ))?;
        }
        Ok(namespace)
    }

    /// The same seed gives the same commands.
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    /// `count` changes of routes and nexthop objects.
    pub fn routes(&mut self, count: usize) -> String {
        self.batch(count, |churn| if churn.0.random_ratio(1, 8) { churn.object() } else { churn.route() })
    }

    /// `count` changes, some of which fail or restore a link or its address.
    pub fn routes_and_links(&mut self, count: usize) -> String {
        self.batch(count, |churn| match churn.0.random_range(0..10) {
            0 => churn.link(),
            1 => churn.object(),
            _ => churn.route(),
        })
    }

    /// `count` changes of routes with rarer attributes, and of the tables 7 and 8.
    pub fn unusual_routes(&mut self, count: usize) -> String {
        self.batch(count, |churn| if churn.0.random() { churn.unusual_route() } else { churn.table_route() })
    }

    /// `count` changes of policy rules, for `ip -6` or `ip -4`. They have either jumps or inverted selectors.
    pub fn rules(&mut self, count: usize, ipv6: bool, jumps: bool) -> String {
        (0..count).map(|_| self.rule(ipv6, jumps) + "\n").collect()
    }

    fn batch(&mut self, count: usize, change: fn(&mut Self) -> String) -> String {
        (0..count).map(|_| change(self) + "\n").collect()
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.0).expect("there are choices")
    }

    fn gateway(&mut self, ipv6: bool) -> String {
        let (link, host) = (self.0.random_range(1..=3), self.0.random_range(2..=3));
        if ipv6 {
            format!("via fd0{link}::{host} dev e{link}")
        } else {
            format!("via 10.{link}.0.{host} dev e{link}")
        }
    }

    fn route(&mut self) -> String {
        let ipv6 = self.0.random();
        let prefixes = prefixes(ipv6);
        let verb = self.pick(&["add", "append", "prepend", "replace", "del", "del", "del"]);
        let route = format!("{} metric {}", self.pick(&prefixes), self.pick(&["10", "20"]));
        match self.0.random_range(0..12) {
            _ if verb == "del" && self.0.random() => format!("route del {route}"),
            0 => format!("route {verb} {} {route}", self.pick(&["blackhole", "unreachable", "throw"])),
            1 => format!("route {verb} {route} dev {}", self.pick(&LINKS)),
            2 => format!("route {verb} {route} nhid {}", self.0.random_range(1..=5)),
            3 | 4 => format!(
                "route {verb} {route} nexthop {} weight 2 nexthop {}",
                self.gateway(ipv6),
                self.gateway(ipv6)
            ),
            5 if !ipv6 => format!(
                "route {verb} {route} {} {}",
                self.gateway(false),
                self.pick(&["mtu 1400", "proto bgp", "src 10.1.0.1"])
            ),
            _ => format!("route {verb} {route} {}", self.gateway(ipv6)),
        }
    }

    fn unusual_route(&mut self) -> String {
        let ipv6 = self.0.random();
        let (prefix, gateway) = (self.pick(&prefixes(ipv6)), self.gateway(ipv6));
        let for_some = if ipv6 { "from fd09::/65" } else { "tos 0x10" };
        let attributes = match ipv6 {
            true => [
                "expires 1",
                "expires 1 pref high",
                "expires 900 pref low",
                "mtu lock 1300",
                "hoplimit 9",
                "onlink",
            ],
            false => ["realm 3", "src 10.2.0.1", "advmss 900", "mtu lock 1300", "hoplimit 9", "onlink"],
        };
        match self.0.random_range(0..12) {
            0 => format!("route replace {prefix} {for_some} {gateway} metric 10"),
            1 => format!("route replace blackhole {prefix} {for_some} metric 10"),
            2..=5 => format!("route del {prefix} {for_some} metric 10"),
            6 => format!("route del {prefix} metric 5"),
            7 if !ipv6 => format!("route replace {prefix} via inet6 fd01::2 dev e1 metric 5"),
            _ => format!("route replace {prefix} {gateway} metric 5 {}", self.pick(&attributes)),
        }
    }

    fn table_route(&mut self) -> String {
        let ipv6 = self.0.random();
        let route = format!("{} table {}", self.pick(&prefixes(ipv6)), self.pick(&["7", "8"]));
        match self.0.random_range(0..8) {
            0..=2 => format!("route del {route}"),
            3 => format!("route replace {} {route}", self.pick(&["throw", "throw", "unreachable"])),
            4 => format!("route replace {route} nhid {}", self.0.random_range(1..=5)),
            5 if ipv6 => format!("route replace {route} {} expires 1", self.gateway(ipv6)),
            _ => format!("route replace {route} {}", self.gateway(ipv6)),
        }
    }

    fn rule(&mut self, ipv6: bool, jumps: bool) -> String {
        let priority = self.0.random_range(1..=6);
        if self.0.random() {
            return format!("rule del pref {priority}");
        }
        let source = if ipv6 { "from fd09::/65" } else { "from 10.9.0.0/25" };
        let destination = format!("to {}", prefixes(ipv6)[2]);
        let selectors = [
            "",
            "",
            source,
            &destination,
            "fwmark 1/1",
            "iif in",
            "iif lo",
            "tos 0x10",
            "ipproto 6 dport 80-90",
            "uidrange 5-9",
        ];
        let selector = selectors.choose(&mut self.0).expect("there are choices");
        let not =
            if !jumps && !selector.starts_with("uid") && self.0.random_ratio(1, 5) { "not" } else { "" };
        let action = match self.0.random_range(0..12) {
            0..=2 if jumps => format!("goto {}", self.pick(&["4", "5", "6", "32766", "32767"])),
            3 => self.pick(&["nop", "prohibit", "lookup local"]).to_owned(),
            4 | 5 => format!(
                "lookup main {}",
                self.pick(&["", "suppress_prefixlength 0", "suppress_prefixlength 1"])
            ),
            6 => format!("lookup 7 {}", self.pick(&["suppress_prefixlength 0", "suppress_prefixlength 32"])),
            _ => format!("lookup {}", self.pick(&["7", "8"])),
        };
        format!("rule add pref {priority} {not} {selector} {action}")
    }

    fn object(&mut self) -> String {
        let id = self.0.random_range(1..=5);
        match id {
            _ if self.0.random_ratio(1, 5) => format!("nexthop del id {id}"),
            1 if self.0.random_ratio(1, 4) => "nexthop replace id 1 blackhole".to_owned(),
            1..=3 => format!("nexthop replace id {id} {}", self.gateway(id != 1)),
            _ => format!("nexthop replace id {id} group {}", self.pick(&["1/2", "2,3/3", "3"])),
        }
    }

    fn link(&mut self) -> String {
        let n: i32 = self.0.random_range(1..=3);
        match self.0.random_range(0..10) {
            0 => format!("link set e{n} down"),
            1 => format!("link set p{n} down"),
            2 => format!("address del 10.{n}.0.1/24 dev e{n}"),
            3 => format!("address del fd0{n}::1/64 dev e{n}"),
            _ => restore(n),
        }
    }
}

/// Each lies within the one before.
fn prefixes(ipv6: bool) -> [&'static str; 3] {
    if ipv6 { ["::/0", "2001:db8::/32", "2001:db8::/48"] } else { ["0.0.0.0/0", "20.0.0.0/8", "20.0.0.0/16"] }
}

fn restore(n: i32) -> String {
    format!(
        "link set e{n} up
         link set p{n} up
         address replace 10.{n}.0.1/24 dev e{n}
         address replace fd0{n}::1/64 dev e{n} nodad"
    )
}
