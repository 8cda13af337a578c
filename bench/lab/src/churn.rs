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
        let prefixes = if ipv6 {
            ["::/0", "2001:db8::/32", "2001:db8::/48"]
        } else {
            ["0.0.0.0/0", "20.0.0.0/8", "20.0.0.0/16"]
        };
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

fn restore(n: i32) -> String {
    format!(
        "link set e{n} up
         link set p{n} up
         address replace 10.{n}.0.1/24 dev e{n}
         address replace fd0{n}::1/64 dev e{n} nodad"
    )
}
