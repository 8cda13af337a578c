//! Several routers that run FRR.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;

use crate::{Frr, FrrRelease, IsisConfig, Namespace, OspfConfig, Rate, veth};

/// How much a shaped link queues.
const QUEUE: Duration = Duration::from_millis(100);

/// Two routers' numbers, the lower first, and the metric between them.
pub type Cable = (u8, u8, u32);

/// Routers that are numbered from 1. Router N has 10.255.0.N and fd00:ff::N, and reaches router M by the interface
/// `toM`, on 10.N.M.0/30.
#[derive(Debug)]
pub struct Network {
    frr: Vec<Frr>,
    routers: Vec<Namespace>,
    cables: Vec<Cable>,
    isis: Vec<IsisConfig>,
    /// The FRR that the routers will run.
    pub release: FrrRelease,
}

impl Network {
    /// The `[igp]` section by which tte joins a router's IS-IS.
    pub const FEED: &str = "[igp]\ninterface = \"tte0\"\nveth-peer = \"isis0\"\n";

    /// Cables the routers, which run no protocol yet.
    pub fn new(routers: u8, cables: &[Cable]) -> Result<Self> {
        let routers = (1..=routers).map(router).collect::<Result<_>>()?;
        let network = Self {
            frr: Vec::new(),
            routers,
            cables: cables.to_vec(),
            isis: Vec::new(),
            release: FrrRelease::Installed,
        };
        for &(a, b, _) in cables {
            veth(network.router(a), &format!("to{b}"), network.router(b), &format!("to{a}"))?;
            for (own, far, host) in [(a, b, 1), (b, a, 2)] {
                // A veth takes frames that XDP redirects only while GRO is on.
                let script = format!(
                    "ip address add 10.{a}.{b}.{host}/30 dev to{far}; ethtool -K to{far} gro on rxvlan off"
                );
                network.router(own).sh(&script)?;
            }
        }
        Ok(network)
    }

    /// Starts IS-IS on every cable. `adapt` adds to the configuration of each router.
    pub fn start_isis(&mut self, adapt: impl Fn(IsisConfig, u8) -> IsisConfig) -> Result<()> {
        for (number, namespace) in (1..).zip(&self.routers) {
            let config = IsisConfig::new(number.into(), &name(number)).link("isis0", 10);
            let links = self.neighbours(number);
            let config = links.fold(config, |config, (far, metric)| config.link(&format!("to{far}"), metric));
            let config = adapt(config, number);
            self.frr.push(Frr::start_with(
                self.release.clone(),
                &["isisd"],
                namespace,
                &name(number),
                &config.to_string(),
            )?);
            self.isis.push(config);
        }
        Ok(())
    }

    /// Kills a router's isisd, which says no goodbye.
    pub fn kill_isisd(&mut self, number: u8) -> Result<()> {
        self.frr[usize::from(number) - 1].kill("isisd")
    }

    /// Starts it again, as it was started at first.
    pub fn restart_isisd(&mut self, number: u8) -> Result<()> {
        let index = usize::from(number) - 1;
        self.frr[index].start_daemon("isisd", &self.routers[index])?;
        self.frr[index].configure(&self.isis[index].to_string())
    }

    /// Starts both versions of OSPF on every cable. `adapt` changes the configuration of each router.
    pub fn start_ospf(&mut self, adapt: impl Fn(OspfConfig, u8) -> OspfConfig) -> Result<()> {
        for (number, namespace) in (1..).zip(&self.routers) {
            let links = self.neighbours(number);
            let config = links
                .fold(OspfConfig::new(number), |config, (far, cost)| config.link(&format!("to{far}"), cost));
            let (config, daemons) = (adapt(config, number).to_string(), ["ospfd", "ospf6d"]);
            self.frr.push(Frr::start_with(
                self.release.clone(),
                &daemons,
                namespace,
                &name(number),
                &config,
            )?);
        }
        Ok(())
    }

    pub fn frr_mut(&mut self, number: u8) -> &mut Frr {
        &mut self.frr[usize::from(number) - 1]
    }

    pub fn router(&self, number: u8) -> &Namespace {
        &self.routers[usize::from(number) - 1]
    }

    pub fn frr(&self, number: u8) -> &Frr {
        &self.frr[usize::from(number) - 1]
    }

    /// A router's neighbours, each with the metric of its cable.
    pub fn neighbours(&self, number: u8) -> impl Iterator<Item = (u8, u32)> + use<> {
        let ends =
            self.cables.clone().into_iter().flat_map(|(a, b, metric)| [(a, b, metric), (b, a, metric)]);
        ends.filter(move |&(own, ..)| own == number).map(|(_, far, metric)| (far, metric))
    }

    /// Changes the IS-IS metric at both ends of a cable.
    pub fn set_metric(&self, (a, b, metric): Cable) -> Result<()> {
        self.frr(a).configure(&format!("interface to{b}\nisis metric {metric}"))?;
        self.frr(b).configure(&format!("interface to{a}\nisis metric {metric}"))
    }

    /// Has a router own and advertise all of 10.99.N.0/24.
    pub fn add_stub(&self, number: u8) -> Result<IpNet> {
        let stub = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(10, 99, number, 1)), 24);
        self.router(number).ip(&format!("address add {stub} dev lo"))?;
        Ok(stub.trunc())
    }

    /// The same on the interface `stub`, since OSPF advertises an address of `lo` as a host route.
    pub fn add_stub_interface(&self, number: u8) -> Result<IpNet> {
        let (router, stub) = (self.router(number), format!("10.99.{number}.0/24"));
        veth(router, "stub", router, "stub-end")?;
        router.ip(&format!("address add 10.99.{number}.254/24 dev stub\nroute add local {stub} dev lo"))?;
        Ok(stub.parse()?)
    }

    /// A host that sends through a router, which no other router has a route back to.
    pub fn add_host(&self, number: u8) -> Result<Namespace> {
        let host = Namespace::new("host")?;
        veth(self.router(number), "in0", &host, "in0")?;
        self.router(number).ip(&format!("address add 192.168.{number}.1/24 dev in0"))?;
        host.ip(&format!(
            "address add 192.168.{number}.2/24 dev in0\nroute add default via 192.168.{number}.1"
        ))?;
        host.sh("ethtool -K in0 tx off")?;
        self.router(number).sh("ethtool -K in0 rxvlan off")?;
        Ok(host)
    }

    /// Limits what a router sends on an interface. XDP would skip that, so tte uses its tc hook there.
    pub fn shape(&self, number: u8, interface: &str, capacity: Rate) -> Result<()> {
        let (bits, queue) = (capacity.0, capacity.bytes_in(QUEUE));
        let shaper = format!("tbf rate {bits:.0}bit burst {queue:.0} limit {queue:.0}");
        self.router(number).sh(&format!("tc qdisc add dev {interface} root {shaper}")).map(drop)
    }

    /// How many IPv4 packets the routers have dropped for their TTL, or for a bad header.
    pub fn expired(&self) -> Result<u64> {
        let of = |router: &Namespace| {
            let table = router.sh("grep ^Ip: /proc/net/snmp")?;
            let rows: Vec<_> = table.lines().map(str::split_whitespace).collect();
            let mut cells = rows[0].clone().zip(rows[1].clone());
            Ok(cells.find(|&(name, _)| name == "InHdrErrors").unwrap_or_default().1.parse::<u64>()?)
        };
        self.routers.iter().map(of).sum()
    }
}

/// `a` for 1, and so on.
fn name(number: u8) -> String {
    char::from(b'a' + number - 1).into()
}

fn router(number: u8) -> Result<Namespace> {
    let router = Namespace::new(&name(number))?;
    router.sysctl("net.ipv4.ip_forward", "1")?;
    router.sysctl("net.ipv6.conf.all.forwarding", "1")?;
    // Namespaces inherit this from the machine, and diverted traffic is asymmetric.
    router.sysctl("net.ipv4.conf.all.rp_filter", "0")?;
    router.sysctl("net.ipv4.conf.default.rp_filter", "0")?;
    router
        .ip(&format!("address add 10.255.0.{number}/32 dev lo\naddress add fd00:ff::{number}/128 dev lo"))?;
    Ok(router)
}
