//! How far tte's copy of routes, rules and neighbours lags the kernel, on a full table while containers come and go.

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use nix::libc::{RTMGRP_IPV4_ROUTE, RTMGRP_IPV4_RULE, RTMGRP_NEIGH};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt,
};
use tte::kernel::{KernelState, Mirror, RuleAction, Update, read_routes};
use tte_bench::rig::{Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target, seconds};
use tte_core::flow::FlowKey;
use tte_lab::{Namespace, PATIENCE};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "mirror",
    about: "How soon a changed route, rule or neighbour is known, on a full table while containers come and go",
    needs_root: true,
    run,
};

const CONTAINERS: u32 = 1000;
const TRIALS: u16 = 200;
const LIMIT_MS: f64 = 100.0;
const CONTAINER_PAUSE: Duration = Duration::from_millis(50);
/// After this many containers, a member of a multipath route goes down and up, for which the table is read again.
const FLAP_EVERY: u32 = 25;

/// Each change names an address of its own, by which it is recognised. These are the first two bytes of all.
const MARKED: [u8; 2] = [198, 18];

/// A name, and the commands that make the change and undo it.
const CHANGES: [(&str, &str, &str); 4] = [
    ("a route", "route add blackhole ADDRESS", "route del ADDRESS"),
    ("a rule", "rule add pref 9 to ADDRESS blackhole", "rule del pref 9"),
    ("a route of a rule's table", "route add blackhole ADDRESS table 52", "route del ADDRESS table 52"),
    (
        "a neighbour",
        "neighbour add ADDRESS dev bak lladdr 02:00:00:00:00:01",
        "neighbour del ADDRESS dev bak",
    ),
];

type Sighting = (Ipv4Addr, Instant);

fn run() -> Result<Vec<Figure>> {
    let Some(table) = Table::full()? else { return Ok(Vec::new()) };
    let router = Router::new(&table)?;
    (0..CONTAINERS).try_for_each(|number| start_container(&router.namespace, &router.outside, number))?;
    router.namespace.ip("link add flap up type veth peer name flap-peer
         link set flap-peer up
         route add 198.19.0.0/24 nexthop dev flap nexthop dev bak
         route add 198.19.1.0/24 dev bak table 52
         rule add pref 10 lookup 52")?;
    let dump_ms = 1e3 * seconds(|| Ok(router.namespace.enter(read_routes)?))?;
    let (heard, known) = (listen(&router)?, mirror(&router)?);

    let (inside, outside, done) = (&router.namespace, &router.outside, AtomicBool::new(false));
    let lags = thread::scope(|scope| {
        let churn = scope.spawn(|| replace_containers(inside, outside, &done));
        let lags = measure(&router, &heard, &known);
        done.store(true, Ordering::Relaxed);
        churn.join().map_err(|_| anyhow!("the containers' thread panicked"))?.and(lags)
    })?;

    let mut figures = Vec::new();
    for ((change, ..), mut lags) in CHANGES.into_iter().zip(lags) {
        lags.sort_by(f64::total_cmp);
        let at = |percent: usize| {
            Series::exact("the mirror's lag", lags[(lags.len() * percent).div_ceil(100) - 1])
        };
        for (name, percent) in [("p50", 50), ("p99", 99)] {
            let baseline = Series::exact("reading the table", dump_ms);
            figures.push(Figure::new(format!("{change}, {name}"), "ms", at(percent), baseline));
        }
        let worst =
            Figure::new(format!("{change}, max"), "ms", at(100), Series::exact("the limit", LIMIT_MS));
        figures.push(worst.target(Target::AtMost(1.0)));
    }
    Ok(figures)
}

/// For each kind of change, the milliseconds from each notification to the mirror's update.
fn measure(router: &Router, heard: &Receiver<Sighting>, known: &Receiver<Sighting>) -> Result<[Vec<f64>; 4]> {
    let mut lags: [Vec<f64>; 4] = Default::default();
    for (trial, kind) in (0..TRIALS * CHANGES.len() as u16).zip((0..CHANGES.len()).cycle()) {
        let (name, make, undo) = CHANGES[kind];
        let address =
            Ipv4Addr::from_bits(u32::from(u16::from_be_bytes(MARKED)) << u16::BITS | u32::from(trial));
        router.namespace.ip(&make.replace("ADDRESS", &address.to_string()))?;
        let [heard, known] = [heard, known].map(|sightings| {
            let mut all = std::iter::from_fn(|| sightings.recv_timeout(PATIENCE).ok());
            all.find(|&(seen, _)| seen == address)
                .with_context(|| format!("{name} for {address} went unnoticed"))
        });
        lags[kind].push(known?.1.saturating_duration_since(heard?.1).as_secs_f64() * 1e3);
        router.namespace.ip(&undo.replace("ADDRESS", &address.to_string()))?;
    }
    Ok(lags)
}

/// When a socket that does nothing else hears of each change.
fn listen(router: &Router) -> Result<Receiver<Sighting>> {
    let listener = router.namespace.enter(|| -> Result<OwnedFd> {
        let listener = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        )?;
        let groups = RTMGRP_IPV4_ROUTE | RTMGRP_IPV4_RULE | RTMGRP_NEIGH;
        socket::bind(listener.as_raw_fd(), &NetlinkAddr::new(0, groups.cast_unsigned()))?;
        socket::setsockopt(&listener, sockopt::RcvBufForce, &(8 << 20))?;
        Ok(listener)
    })?;
    let (sender, sightings) = channel();
    thread::spawn(move || {
        let mut buffer = [0; 8192];
        while let Ok(length) = socket::recv(listener.as_raw_fd(), &mut buffer, MsgFlags::empty()) {
            report(&sender, buffer[..length].as_chunks::<4>().0.iter().map(|&word| word.into()));
        }
    });
    Ok(sightings)
}

/// When the daemon could take each change from the mirror. It returns once the table has been read.
fn mirror(router: &Router) -> Result<Receiver<Sighting>> {
    let (mirror, mut updates) = router.namespace.enter(Mirror::start)?;
    while !matches!(updates.blocking_recv().context("the mirror has stopped")?, Update::Synced) {}
    let (sender, sightings) = channel();
    thread::spawn(move || {
        let _mirror = mirror;
        while let Some(update) = updates.blocking_recv() {
            match update {
                Update::KernelState(kernel) => report(&sender, addresses_of(&kernel)),
                Update::Routes(changes) => {
                    let address =
                        |key| if let FlowKey::Prefix(prefix) = key { Some(prefix.addr()) } else { None };
                    report(&sender, changes.into_iter().filter_map(|(key, _)| address(key)));
                }
                _ => {}
            }
        }
    });
    Ok(sightings)
}

fn addresses_of(kernel: &KernelState) -> impl Iterator<Item = IpAddr> {
    let prefixes = kernel.rules.iter().flat_map(|rule| match &rule.action {
        RuleAction::Lookup(table) => table.routes.keys().copied().collect(),
        _ => Vec::<IpNet>::from_iter(rule.destination),
    });
    prefixes.map(|prefix| prefix.addr()).chain(kernel.neighbours.keys().map(|&(_, address)| address))
}

fn report(sender: &Sender<Sighting>, addresses: impl Iterator<Item = IpAddr>) {
    let now = Instant::now();
    for address in addresses {
        if let IpAddr::V4(address) = address
            && address.octets().starts_with(&MARKED)
        {
            sender.send((address, now)).ok();
        }
    }
}

/// A veth with an address and a route of each family.
fn start_container(inside: &Namespace, outside: &Namespace, number: u32) -> Result<()> {
    let (high, low) = (64 + number / 256 % 64, number % 256);
    inside.ip(&format!(
        "link add c{number} up type veth peer name c{number} netns {}
         address add 100.{high}.{low}.1/25 dev c{number}
         address add fd01:{number:x}::1/64 dev c{number} nodad
         route add 100.{high}.{low}.128/25 via 100.{high}.{low}.2
         route add fd02:{number:x}::/64 via fd01:{number:x}::2",
        outside.path().display()
    ))?;
    outside.ip(&format!("link set c{number} up")).map(drop)
}

fn replace_containers(inside: &Namespace, outside: &Namespace, done: &AtomicBool) -> Result<()> {
    for oldest in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
        inside.ip(&format!("link del c{oldest}"))?;
        start_container(inside, outside, oldest + CONTAINERS)?;
        if oldest % FLAP_EVERY == 0 {
            inside.ip("link set flap down\nlink set flap up")?;
        }
        thread::sleep(CONTAINER_PAUSE);
    }
    Ok(())
}
