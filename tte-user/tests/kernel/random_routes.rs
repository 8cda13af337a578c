//! Seeded random operations on a few prefixes, held against fresh dumps.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::mirrored::{Mirrored, router};

struct Operations(StdRng);

impl Operations {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.0).unwrap()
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
            1 => format!("route {verb} {route} dev {}", self.pick(&crate::mirrored::LINKS)),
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
            1..=3 => format!("nexthop replace id {id} {}", self.gateway(id != 1)),
            _ => format!("nexthop replace id {id} group {}", self.pick(&["1/2", "2,3/3", "3"])),
        }
    }

    fn link(&mut self) -> String {
        let n = self.0.random_range(1..=3);
        let restore =
            format!("address replace 10.{n}.0.1/24 dev e{n}\naddress replace fd0{n}::1/64 dev e{n} nodad");
        match self.0.random_range(0..9) {
            0 => format!("link set e{n} down"),
            1 => format!("link set p{n} down"),
            2 => format!("address del 10.{n}.0.1/24 dev e{n}"),
            _ => format!("link set e{n} up\nlink set p{n} up\n{restore}"),
        }
    }
}

/// Runs rounds of operations, of which the kernel refuses many.
fn hold_against_dumps(seed: u64, compat_mode: &str, mut operation: impl FnMut(&mut Operations) -> String) {
    let mut lab = Mirrored::start(router());
    lab.namespace.sysctl("net.ipv4.nexthop_compat_mode", compat_mode).unwrap();
    let mut operations = Operations(StdRng::seed_from_u64(seed));
    for _ in 0..150 {
        let batch: String = (0..8).map(|_| operation(&mut operations) + "\n").collect();
        println!("{batch}");
        lab.sh(&format!("ip -force -batch - <<END || true\n{batch}END"));
        lab.expect_kernels_routes();
    }
    assert!(lab.route_changes > 100, "only {} changes took effect", lab.route_changes);
}

#[test]
fn random_route_operations_leave_the_mirror_equal_to_a_dump() {
    for (seed, compat_mode) in [(1, "0"), (2, "1")] {
        hold_against_dumps(seed, compat_mode, |random| {
            if random.0.random_ratio(1, 8) { random.object() } else { random.route() }
        });
    }
}

#[test]
fn random_link_failures_leave_the_mirror_equal_to_a_dump() {
    hold_against_dumps(3, "1", |random| match random.0.random_range(0..10) {
        0 => random.link(),
        1 => random.object(),
        _ => random.route(),
    });
}
