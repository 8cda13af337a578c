//! Keeps in the kernel what steers new connections behind NAT. It has a thread, since the kernel may keep it waiting for a lock.
//!
//! The rules, the routes and the table stay when the daemon ends, because the connections on a backup need them.

mod chains;
mod expression;
mod netfilter;
mod routing;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use tokio::sync::watch;
use tte_engine::nat::{Diversions, Forgotten, Report, Slot, SlotRoute};

use self::chains::Chain;
use self::netfilter::{Fingerprint, Netfilter};
use self::routing::Routing;

/// The protocol of tte's routes and rules, as `ip` shows it.
pub const PROTOCOL: u8 = 116;
/// How often the kernel is looked at, at most.
const PERIOD: Duration = Duration::from_millis(200);
/// How often the diverted buckets are renewed. Each time, an `nft` that is listing the rule set has to begin again.
const RENEWAL: Duration = Duration::from_millis(900);

enum Order {
    Steer(Diversions),
    Forget(Slot, Forgotten),
    Beat,
}

/// The thread starts with the first diversions, and ends when this is dropped.
#[derive(Default)]
pub struct Steerer {
    orders: Option<Sender<Order>>,
    reports: watch::Sender<Report>,
}

impl Steerer {
    pub fn steer(&mut self, diversions: Diversions) -> io::Result<()> {
        if self.orders.is_none() {
            let ((orders, received), reports) = (channel(), self.reports.clone());
            thread::Builder::new().name("tte-nat".into()).spawn(move || serve(&received, &reports))?;
            self.orders = Some(orders);
        }
        self.send(Order::Steer(diversions));
        Ok(())
    }

    pub fn forget(&self, slot: Slot, which: Forgotten) {
        self.send(Order::Forget(slot, which));
    }

    /// Says that the daemon is alive. Without this, no bucket stays diverted.
    pub fn beat(&self) {
        self.send(Order::Beat);
    }

    pub fn subscribe(&self) -> watch::Receiver<Report> {
        self.reports.subscribe()
    }

    fn send(&self, order: Order) {
        self.orders.iter().zip([order]).for_each(|(orders, order)| _ = orders.send(order));
    }
}

fn serve(orders: &Receiver<Order>, reports: &watch::Sender<Report>) {
    let (mut keeper, mut wanted, mut kept_at) = (None, Diversions::default(), Instant::now());
    while let Ok(first) = orders.recv() {
        let (mut is_due, mut forgotten) = (false, Vec::new());
        for order in [first].into_iter().chain(orders.try_iter()) {
            match order {
                Order::Steer(diversions) => (wanted, is_due) = (diversions, true),
                Order::Forget(slot, which) => forgotten.push((slot, which)),
                Order::Beat => is_due |= kept_at.elapsed() >= PERIOD,
            }
        }
        if is_due {
            kept_at = Instant::now();
            let report = Keeper::keep(&mut keeper, &wanted).unwrap_or_else(|error| Report {
                fault: Some(format!("tte cannot steer connections: {error:#}")),
                ..Report::default()
            });
            reports.send_replace(report);
        }
        for (slot, which) in forgotten {
            if let Some(Err(error)) = keeper.as_mut().map(|it| it.netfilter.forget(slot, which)) {
                tracing::warn!(
                    "cannot remove the connections of a failed backup from connection tracking: {error}"
                );
            }
        }
    }
}

/// The one process of a network namespace that may change tte's tables.
struct Keeper {
    _claim: UnixDatagram,
    netfilter: Netfilter,
    routing: Routing,
    /// What is in the kernel.
    written: Diversions,
    renewed: Instant,
    fingerprint: Option<Fingerprint>,
    owned: Vec<Chain>,
    /// The counts of selective acknowledgements, and when they were read.
    counted: (Vec<u64>, Instant),
}

impl Keeper {
    fn new() -> Result<Self> {
        let claim = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name("tte/nat")?);
        Ok(Self {
            _claim: claim.context("another tte steers connections on this machine; stop it first")?,
            netfilter: Netfilter::open()?,
            routing: Routing::open()?,
            written: Diversions::default(),
            renewed: Instant::now(),
            fingerprint: None,
            owned: Vec::new(),
            counted: (Vec::new(), Instant::now()),
        })
    }

    fn keep(keeper: &mut Option<Self>, wanted: &Diversions) -> Result<Report> {
        let keeper = match keeper {
            Some(keeper) => keeper,
            None => keeper.insert(Self::new()?),
        };
        let is_same_setup = keeper.fingerprint.is_some() && keeper.written.setup == wanted.setup;
        let lacked_rules =
            keeper.routing.write(&wanted.setup).context("the kernel refuses its policy rules or routes")?;
        let (lacked_table, counts) = keeper.write_tables(wanted, is_same_setup).context(
            "the kernel refuses its nftables table, which needs the modules nft_ct, nft_hash and nft_fib_inet",
        )?;
        let (before, read_at) = std::mem::replace(&mut keeper.counted, (counts.clone(), Instant::now()));
        let rates = counts
            .iter()
            .zip(before)
            .map(|(new, old)| new.saturating_sub(old) as f64 / read_at.elapsed().as_secs_f64());
        let sacks = wanted.setup.uplinks.iter().map(|uplink| uplink.ifindex).zip(rates).collect();
        Ok(Report { fault: None, was_restored: is_same_setup && (lacked_rules || lacked_table), sacks })
    }

    /// Returns whether the table had to be written, and its counts.
    fn write_tables(&mut self, wanted: &Diversions, is_same_setup: bool) -> io::Result<(bool, Vec<u64>)> {
        if wanted.is_in_use {
            let owned = chains::of_owned_table(&wanted.setup);
            if owned != self.owned {
                self.netfilter.write_owned_table(&owned)?;
                self.owned = owned;
            }
        }
        let found = match self.netfilter.read_table() {
            // Others' transactions keep interrupting the dump.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.fingerprint.clone().map(|it| (it, Vec::new()))
            }
            found => found?,
        };
        let intact = found.filter(|(it, _)| is_same_setup && Some(it) == self.fingerprint.as_ref());
        let renews = wanted.keys != self.written.keys
            || (!wanted.keys.is_empty() && self.renewed.elapsed() >= RENEWAL);
        // The table may go between the reading and the writing.
        let counts =
            intact.filter(|_| !renews || self.netfilter.write_keys(&wanted.keys).is_ok()).map(|it| it.1);
        if counts.is_none() {
            self.fingerprint = None;
            self.netfilter.write_table(&chains::of_table(&wanted.setup), &wanted.keys)?;
            self.fingerprint = self.netfilter.read_table().ok().flatten().map(|(fingerprint, _)| fingerprint);
        }
        if renews || counts.is_none() {
            self.renewed = Instant::now();
        }
        self.written.clone_from(wanted);
        Ok((counts.is_none(), counts.unwrap_or_default()))
    }
}

/// The routes that an earlier run has left.
pub fn slot_routes() -> io::Result<Vec<SlotRoute>> {
    Routing::open()?.routes()
}

/// What [`clean`] has removed.
#[derive(Debug, serde::Serialize)]
pub struct Removed {
    pub tables: usize,
    pub rules: usize,
    pub routes: usize,
}

/// Removes all that tte has added for NAT.
///
/// # Errors
/// A daemon is steering connections, or the privilege is lacking.
pub fn clean() -> Result<Removed> {
    const REFUSED: &str = "cannot change the kernel's rules; run this as root";
    let mut keeper = Keeper::new()?;
    let tables = usize::from(keeper.netfilter.read_table().context(REFUSED)?.is_some());
    if tables > 0 {
        keeper.netfilter.remove_table().context(REFUSED)?;
    }
    let (rules, routes) = keeper.routing.clear().context(REFUSED)?;
    Ok(Removed { tables, rules, routes })
}
