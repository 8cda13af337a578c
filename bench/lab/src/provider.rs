//! What a provider does to a link's traffic, out of the router's sight.

use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;

use crate::{Family, Link, Namespace, Rate};

/// How much a link queues, and how much it may send at once to make up for a late timer.
const QUEUE: Duration = Duration::from_millis(50);
const STRICT_QUEUE: Duration = Duration::from_millis(4);
const TWO_FRAMES: f64 = 3028.0;

/// A link's way through the wire namespace, towards the receiver.
///
/// Its carrier and its neighbour are never affected, and the replies are never dropped. Each way of dropping replaces the last.
#[derive(Clone, Copy, Debug)]
pub struct Provider<'a> {
    wire: &'a Namespace,
    link: Link,
}

impl<'a> Provider<'a> {
    pub(crate) fn new(wire: &'a Namespace, link: Link) -> Self {
        Self { wire, link }
    }

    /// Sets the link's true capacity. What exceeds it waits in a queue.
    pub fn shape(self, capacity: Rate) -> Result<()> {
        self.queue("far", capacity, capacity.bytes_in(QUEUE))
    }

    /// The same for the way back.
    pub fn shape_downloads(self, capacity: Rate) -> Result<()> {
        self.queue("near", capacity, capacity.bytes_in(QUEUE))
    }

    /// Sets the link's true capacity, with a bucket and a queue of a few frames, as a strict policer has.
    pub fn police_strictly(self, capacity: Rate) -> Result<()> {
        self.queue("far", capacity, capacity.bytes_in(STRICT_QUEUE).max(TWO_FRAMES))
    }

    fn queue(self, end: &str, capacity: Rate, queue: f64) -> Result<()> {
        let (name, bits) = (self.link.name, capacity.0);
        let tbf = format!("tbf rate {bits:.0}bit burst {queue:.0} limit {queue:.0}");
        self.wire.sh(&format!("tc qdisc replace dev {name}-{end} root {tbf}")).map(drop)
    }

    /// Drops what exceeds a rate, with no queue. The bucket holds a second's worth.
    pub fn police(self, rate: Rate) -> Result<()> {
        self.filter(&format!("limit rate over {:.0} bytes/second drop", rate.0 / 8.0))
    }

    /// Drops a share of the packets at random.
    pub fn lose(self, share: f64) -> Result<()> {
        self.filter(&format!("numgen random mod 1000000 < {:.0} drop", share * 1e6))
    }

    /// Drops the packets to every destination, as a provider without an upstream does.
    pub fn swallow(self) -> Result<()> {
        self.filter("drop")
    }

    /// Drops the packets to some prefixes of one family, as a provider without routes for them does.
    pub fn swallow_for(self, prefixes: &[IpNet]) -> Result<()> {
        self.filter(&prefixes.iter().map(|&prefix| is_to(prefix) + " drop").collect::<Vec<_>>().join("; "))
    }

    /// Ends the dropping.
    pub fn mend(self) -> Result<()> {
        self.filter("accept")
    }

    fn filter(self, rule: &str) -> Result<()> {
        let name = self.link.name;
        let [v4, v6] = Family::ALL.map(|family| is_to(family.destinations()));
        let script = format!(
            "nft -f - <<END
             table netdev {name}
             flush table netdev {name}
             table netdev {name} {{
                 chain transit {{ {rule}; }}
                 chain arriving {{
                     type filter hook ingress device \"{name}-near\" priority 0
                     {v4} goto transit
                     {v6} goto transit
                 }}
             }}\nEND"
        );
        self.wire.sh(&script).map(drop)
    }
}

fn is_to(prefix: IpNet) -> String {
    format!("{} daddr {prefix}", if prefix.addr().is_ipv4() { "ip" } else { "ip6" })
}
