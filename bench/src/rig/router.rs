//! A router in a namespace, between a generator and a sink.

use std::cell::RefCell;
use std::fmt::Write;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use aya::programs::XdpMode;
use ipnet::IpNet;
use nix::net::if_::if_nametoindex;
use tte_lab::{Daemon, Family, Footprint, Installation, Link, Mac, Namespace};

use super::{Baselines, Generator, Pace, Popularity, Table, Transport};
use crate::{seconds, tte_binary};

/// The neighbours on the primary, over which routes are spread. The MAC of number `n` ends in `n`.
pub const GATEWAYS: std::ops::Range<u8> = 2..6;

pub(super) const INGRESS_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];

/// More than any generator here can fill, so that nothing is diverted.
pub const AMPLE_CAPACITY: &str = "400Gbit";

/// The last byte of the MAC of the backup's neighbour.
const BACKUP_NEIGHBOUR: u8 = 9;

/// Has the kernel send on the queue of the core that it runs on, as XDP does.
const QUEUE_FOR_EACH_CORE: &str = "for link in in0 pri bak; do for core in 0 1; do
    echo $((1 << core)) > /sys/class/net/$link/queues/tx-$core/xps_cpus
done; done";

/// Its veths have a queue for each of two cores. What leaves it is counted in XDP.
pub struct Router {
    /// Holds the far ends of all three links.
    pub outside: Namespace,
    pub namespace: Namespace,
    /// How long `ip -batch` took to load its routes.
    pub load_seconds: f64,
    pub(super) sink: RefCell<Baselines>,
}

impl Router {
    /// A router with `table` on its primary.
    pub fn new(table: &Table) -> Result<Self> {
        let (outside, namespace) = (Namespace::new("outside")?, Namespace::new("router")?);
        namespace.sysctl("net.ipv4.ip_forward", "1")?;
        namespace.sysctl("net.ipv6.conf.all.forwarding", "1")?;
        ["all", "default"]
            .iter()
            .try_for_each(|all| namespace.sysctl(&format!("net.ipv4.conf.{all}.rp_filter"), "0"))?;
        let mut sink = Baselines::load(1)?;
        for link @ Link { name, subnet } in [Link::INGRESS, Link::PRIMARY, Link::BACKUP] {
            const QUEUES: &str = "numtxqueues 2 numrxqueues 2";
            namespace.ip(&format!(
                "link add {name} address {} {QUEUES} type veth peer name {name} {QUEUES} netns {}
                 link set {name} up
                 address add {}/24 dev {name}
                 address add {}/64 dev {name}",
                Mac([2, 0, 0, 0, subnet, 1]),
                outside.path().display(),
                link.router(Family::V4),
                link.router(Family::V6),
            ))?;
            outside.ip(&format!("link set {name} up"))?;
            let program = sink.program("sink")?;
            outside.enter(|| program.attach(name, XdpMode::Driver))?;
        }
        // Without a program or GRO, a veth takes no redirected frames.
        namespace.sh("ethtool -K in0 gro on")?;
        namespace.sh(QUEUE_FOR_EACH_CORE)?;
        let neighbours = GATEWAYS.map(|host| (Link::PRIMARY, host)).chain([(Link::BACKUP, BACKUP_NEIGHBOUR)]);
        namespace.ip(&format!(
            "neighbour add {} lladdr {} dev in0 nud permanent",
            Link::INGRESS.neighbour(Family::V4),
            Mac([2, 0, 0, 0, 1, 0])
        ))?;
        for (Link { name, subnet }, host) in neighbours {
            let entry = format!("lladdr {} dev {name} nud permanent", Mac([2, 0, 0, 0, subnet, host]));
            namespace.ip(&format!(
                "neighbour add 10.{subnet}.0.{host} {entry}\nneighbour add fd00:{subnet}::{host} {entry}"
            ))?;
        }
        let routes = Self::commands("add", &table.0, |index| GATEWAYS.start + (index % GATEWAYS.len()) as u8);
        let load_seconds = seconds(|| namespace.ip(&routes))?;
        Ok(Self { outside, namespace, load_seconds, sink: RefCell::new(sink) })
    }

    /// `ip route VERB` for each prefix, through the gateway that its index picks.
    pub fn commands(verb: &str, prefixes: &[IpNet], gateway: impl Fn(usize) -> u8) -> String {
        prefixes.iter().enumerate().fold(String::new(), |mut lines, (index, prefix)| {
            let subnet = if prefix.addr().is_ipv4() { "10.2.0." } else { "fd00:2::" };
            let _ = writeln!(lines, "route {verb} {prefix} via {subnet}{}", gateway(index));
            lines
        })
    }

    /// A configuration that protects the primary for both families.
    pub fn config(forward: &str, capacity: &str, control: &str) -> String {
        format!(
            "[dataplane]\nforward = '{forward}'\ningress = ['in0']\n[control]\n{control}
             [[link]]\ninterface = 'pri'\ncapacity = '{capacity}'
             [[link]]\ninterface = 'bak'\ncapacity = '{capacity}'
             [[backup]]\nprotects = 'pri'\ninterface = 'bak'\nvia = '10.3.0.{BACKUP_NEIGHBOUR}'
             prefixes = ['0.0.0.0/0', '::/0']"
        )
    }

    /// Starts tte on it.
    ///
    /// # Errors
    /// It does not become ready.
    pub fn start_tte(&self, config: &str) -> Result<Daemon> {
        Daemon::start(Installation::new(tte_binary()?, config)?, &self.namespace)
    }

    /// A generator that sends UDP to its ingress.
    pub fn generator(&self, table: &Table, family: Family, popularity: Popularity) -> Result<Generator> {
        self.generator_of(table, family, popularity, Transport::Udp)
    }

    pub fn generator_of(
        &self,
        table: &Table,
        family: Family,
        popularity: Popularity,
        transport: Transport,
    ) -> Result<Generator> {
        Generator::new(
            &table.sequence(family, popularity),
            transport,
            self.outside.enter(|| if_nametoindex(Link::INGRESS.name))?,
        )
    }

    /// The packets that have reached each of the [`GATEWAYS`], and last the backup's neighbour.
    pub fn delivered(&self) -> Result<Vec<u64>> {
        let arrived = self.sink.borrow().arrived()?;
        Ok(GATEWAYS.chain([BACKUP_NEIGHBOUR]).map(|host| arrived[usize::from(host)]).collect())
    }

    /// Packets a second that it delivers while `generator` runs flat out on `cores` cores.
    pub fn throughput(&self, generator: &mut Generator, cores: u32) -> Result<f64> {
        const WARM_UP: Duration = Duration::from_millis(60);
        const WINDOW: Duration = Duration::from_millis(140);
        let total = || -> Result<(u64, Instant)> { Ok((self.delivered()?.iter().sum(), Instant::now())) };
        self.while_sending(generator, cores, Pace::FlatOut, || {
            thread::sleep(WARM_UP);
            let (before, start) = total()?;
            thread::sleep(WINDOW);
            let (after, end) = total()?;
            Ok((after - before) as f64 / (end - start).as_secs_f64())
        })
    }

    /// Megabytes of a daemon's memory: its own, and its maps.
    ///
    /// # Errors
    /// /proc is not as expected.
    pub fn memory(daemon: &Daemon) -> Result<f64> {
        // The binary is counted whole, however much of it is resident.
        let Footprint { own_bytes, kernel_bytes, .. } = Footprint::of(daemon.id())?;
        Ok((own_bytes + kernel_bytes + fs::metadata(tte_binary()?)?.len()) as f64 / 1e6)
    }
}
