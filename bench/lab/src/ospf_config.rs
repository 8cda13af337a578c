//! FRR's configuration for OSPFv2 and OSPFv3.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

/// The configuration of a router that runs both versions alike, and converges within seconds.
#[derive(Clone, Debug)]
pub struct OspfConfig {
    number: u8,
    interfaces: BTreeMap<String, Interface>,
    routers: [String; 2],
    rest: String,
}

#[derive(Clone, Debug, Default)]
struct Interface {
    area: u32,
    cost: u32,
    is_broadcast: bool,
}

impl OspfConfig {
    /// The router 10.255.0.`number`, with `lo` in the backbone.
    pub fn new(number: u8) -> Self {
        let config =
            Self { number, interfaces: BTreeMap::new(), routers: Default::default(), rest: String::new() };
        config.link("lo", 1).broadcast("lo")
    }

    /// Runs OSPF point-to-point on an interface, in the backbone.
    pub fn link(mut self, interface: &str, cost: u32) -> Self {
        self.interfaces.insert(interface.into(), Interface { cost, ..Interface::default() });
        self
    }

    /// Changes the type of an interface, if the router has it.
    pub fn broadcast(mut self, interface: &str) -> Self {
        self.interfaces.get_mut(interface).into_iter().for_each(|it| it.is_broadcast = true);
        self
    }

    /// Moves those of `interfaces` that the router has to another area.
    pub fn area(mut self, area: u32, interfaces: &[&str]) -> Self {
        let named = self.interfaces.iter_mut().filter(|(name, _)| interfaces.contains(&name.as_str()));
        named.for_each(|(_, it)| it.area = area);
        self
    }

    /// Adds lines under `router ospf` and under `router ospf6`.
    pub fn routers(mut self, lines: &str) -> Self {
        self.routers.iter_mut().for_each(|router| _ = writeln!(router, "{lines}"));
        self
    }

    /// Adds lines under `router ospf`, which take effect before any adjacency forms, as `capability opaque` must.
    pub fn ospfv2(mut self, lines: &str) -> Self {
        let _ = writeln!(self.routers[0], "{lines}");
        self
    }

    /// The lines for a router that runs no ospf6d.
    pub fn for_ospfv2(&self) -> String {
        let all = self.to_string();
        let sections = all.split_inclusive("exit\n").filter(|section| !section.starts_with("router ospf6"));
        sections
            .flat_map(|section| section.split_inclusive('\n'))
            .filter(|line| !line.starts_with("ipv6 "))
            .collect()
    }

    /// Adds lines at the end.
    pub fn lines(mut self, lines: &str) -> Self {
        let _ = writeln!(self.rest, "{lines}");
        self
    }
}

impl fmt::Display for OspfConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { number, interfaces, routers: [v2, v3], rest } = self;
        writeln!(
            f,
            "router ospf\nospf router-id 10.255.0.{number}\ntimers throttle lsa all 0\ntimers lsa min-arrival 0"
        )?;
        writeln!(f, "timers throttle spf 0 50 200\n{v2}exit")?;
        writeln!(f, "router ospf6\nospf6 router-id 10.255.0.{number}\ntimers lsa min-arrival 0")?;
        writeln!(f, "timers throttle spf 0 50 200\n{v3}exit")?;
        for (name, Interface { area, cost, is_broadcast }) in interfaces {
            writeln!(f, "interface {name}")?;
            for protocol in ["ip ospf", "ipv6 ospf6"] {
                // A broadcast network waits for a dead interval before it elects its designated router.
                let (kind, dead) = if *is_broadcast { ("broadcast", 5) } else { ("point-to-point", 20) };
                if name != "lo" {
                    writeln!(
                        f,
                        "{protocol} network {kind}\n{protocol} hello-interval 1\n{protocol} dead-interval {dead}"
                    )?;
                    writeln!(f, "{protocol} retransmit-interval 3\n{protocol} cost {cost}")?;
                }
                writeln!(f, "{protocol} area {area}")?;
            }
            writeln!(f, "exit")?;
        }
        f.write_str(rest)
    }
}
