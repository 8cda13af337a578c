//! The standard lab: one router with a choice of links to one receiver.

use anyhow::Result;
use ipnet::IpNet;

use crate::{Family, Link, Namespace, Provider, Rate, veth};

/// Four namespaces, with IPv4 and IPv6:
///
/// ```text
///                        +- pri --[ tbf ]-- pri -+
/// sender -- in0 -- router|          wire         |receiver
///                        +- bak --[ tbf ]-- bak -+
/// ```
///
/// Links are shaped in `wire`, because XDP would skip a shaper on the router. There each is a bridge
/// between `NAME-near` and `NAME-far`. Replies return over the primary, which is not shaped that way.
#[derive(Debug)]
pub struct Topology {
    /// The source of transit traffic.
    pub sender: Namespace,
    /// Where tte runs. It starts with no route to the destinations.
    pub router: Namespace,
    /// The cables.
    pub wire: Namespace,
    /// Owns every address in [`Family::destinations`].
    pub receiver: Namespace,
}

impl Topology {
    /// Builds the lab with a primary and a backup of the same capacity.
    pub fn new(capacity: Rate) -> Result<Self> {
        let lab = Self {
            sender: Namespace::new("sender")?,
            router: Namespace::new("router")?,
            wire: Namespace::new("wire")?,
            receiver: Namespace::new("receiver")?,
        };
        lab.wire.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        lab.router.sysctl("net.ipv4.ip_forward", "1")?;
        lab.router.sysctl("net.ipv6.conf.all.forwarding", "1")?;
        for namespace in [&lab.router, &lab.receiver] {
            // Namespaces inherit this from the machine, and diverted traffic is asymmetric.
            namespace.sysctl("net.ipv4.conf.all.rp_filter", "0")?;
            namespace.sysctl("net.ipv4.conf.default.rp_filter", "0")?;
        }
        for family in Family::ALL {
            lab.receiver.ip(&format!("route add local {} dev lo", family.destinations()))?;
        }
        lab.add_ingress()?;
        lab.add_link(Link::PRIMARY, capacity)?;
        lab.add_link(Link::BACKUP, capacity)?;
        Ok(lab)
    }

    /// Connects the sender to the router. [`Self::new`] has done so once.
    pub fn add_ingress(&self) -> Result<()> {
        let link = Link::INGRESS;
        veth(&self.router, link.name, &self.sender, link.name)?;
        // Like a real cable, carry finished checksums and no frame above the MTU.
        self.sender.sh(&format!("ethtool -K {} tx off", link.name))?;
        self.allow_xdp(link)?;
        self.set_up_ingress()
    }

    /// Gives the ends of the ingress, which exist already, their addresses and routes.
    pub fn set_up_ingress(&self) -> Result<()> {
        let link = Link::INGRESS;
        self.number(link, &self.sender)?;
        default_routes(&self.sender, link)
    }

    pub fn add_link(&self, link: Link, capacity: Rate) -> Result<()> {
        let name = link.name;
        veth(&self.router, name, &self.wire, &format!("{name}-near"))?;
        self.allow_xdp(link)?;
        // A veth takes frames that XDP redirects only while GRO is on.
        self.wire.sh(&format!("ethtool -K {name}-near gro on"))?;
        self.continue_link(link, capacity)
    }

    /// Leads a link that reaches from the router to `NAME-near` on to the receiver.
    pub fn continue_link(&self, link: Link, capacity: Rate) -> Result<()> {
        let name = link.name;
        veth(&self.receiver, name, &self.wire, &format!("{name}-far"))?;
        self.wire.ip(&format!(
            "link add {name} up type bridge mcast_snooping 0
             link set {name}-near master {name}
             link set {name}-far master {name}"
        ))?;
        self.provider(link).shape(capacity)?;
        self.receiver.sh(&format!("ethtool -K {name} tx off"))?;
        self.number(link, &self.receiver)?;
        if link == Link::PRIMARY {
            default_routes(&self.receiver, link)?;
        }
        Ok(())
    }

    /// With its offloads as they come, tte would take the router's veth for a container's and keep XDP off it.
    fn allow_xdp(&self, link: Link) -> Result<()> {
        self.router.sh(&format!("ethtool -K {} rxvlan off rx-vlan-stag-hw-parse off", link.name)).map(drop)
    }

    /// Deletes a link's interfaces, and with them its routes.
    pub fn remove_link(&self, link: Link) -> Result<()> {
        let name = link.name;
        self.wire.ip(&format!("link del {name}-near\nlink del {name}-far\nlink del {name}")).map(drop)
    }

    pub fn route(&self, prefixes: &[IpNet], link: Link) -> Result<()> {
        let route = |prefix: &IpNet| {
            let via = link.neighbour(Family::of(prefix.addr()));
            format!("route replace {prefix} via {via} dev {}\n", link.name)
        };
        self.router.ip(&prefixes.iter().map(route).collect::<String>()).map(drop)
    }

    /// Has the kernel spread connections over the primary and the backup, by their addresses and ports.
    pub fn route_over_both(&self, prefixes: &[IpNet]) -> Result<()> {
        // Policy 1 would reuse the sending socket's hash, which a veth keeps and each timeout changes.
        const CUSTOM_FIELDS: &str = "3";
        const ADDRESSES_PROTOCOL_AND_PORTS: &str = "0x37";
        for family in ["ipv4", "ipv6"] {
            let key = |name| format!("net.{family}.fib_multipath_hash_{name}");
            self.router.sysctl(&key("fields"), ADDRESSES_PROTOCOL_AND_PORTS)?;
            self.router.sysctl(&key("policy"), CUSTOM_FIELDS)?;
        }
        let route = |prefix: &IpNet| {
            let family = Family::of(prefix.addr());
            let hop = |link: Link| format!("nexthop via {} dev {}", link.neighbour(family), link.name);
            format!("route replace {prefix} {} {}\n", hop(Link::PRIMARY), hop(Link::BACKUP))
        };
        self.router.ip(&prefixes.iter().map(route).collect::<String>()).map(drop)
    }

    /// The part of a link that the router cannot see.
    pub fn provider(&self, link: Link) -> Provider<'_> {
        Provider::new(&self.wire, link)
    }

    /// Plugs a link's cable in or pulls it out, as the router sees it.
    pub fn set_carrier(&self, link: Link, present: bool) -> Result<()> {
        let state = if present { "up" } else { "down" };
        self.wire.ip(&format!("link set {}-near {state}", link.name)).map(drop)
    }

    pub fn set_mtu(&self, link: Link, mtu: usize) -> Result<()> {
        let set = |namespace: &Namespace, suffix: &str| {
            namespace.ip(&format!("link set {}{suffix} mtu {mtu}", link.name)).map(drop)
        };
        set(&self.router, "")?;
        if link == Link::INGRESS {
            return set(&self.sender, "");
        }
        set(&self.wire, "-near")?;
        set(&self.wire, "-far")?;
        set(&self.receiver, "")
    }

    /// Gives both ends of a link their addresses.
    pub fn number(&self, link: Link, far_end: &Namespace) -> Result<()> {
        for family in Family::ALL {
            for (namespace, address) in
                [(&self.router, link.router(family)), (far_end, link.neighbour(family))]
            {
                namespace.ip(&format!("address add {} dev {}", family.on_link(address), link.name))?;
            }
        }
        Ok(())
    }
}

fn default_routes(host: &Namespace, link: Link) -> Result<()> {
    for family in Family::ALL {
        host.ip(&format!("route replace {} via {}", family.default_route(), link.router(family)))?;
    }
    Ok(())
}
