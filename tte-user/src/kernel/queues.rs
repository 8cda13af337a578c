//! The counters of root qdiscs, and what kind of queue each is.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use libc::{TCA_KIND, TCA_OPTIONS, TCA_STATS2};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use tte_core::units::{Rate, Time};
use tte_engine::system::{Discipline, Queue};

use super::netlink::{Attributes, Client, Request, absent_is_empty, emitted, u32_at, u64_at};
use super::shapers::{qdisc_rate, split, sum_of_classes};
use crate::clock::Clock;

const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_HTB_INIT: u16 = 2;
/// Of `defcls` in `struct tc_htb_glob`.
const HTB_DEFAULT_OFFSET: usize = 8;

const NOT_QUEUES: [&str; 4] = ["noqueue", "noop", "ingress", "clsact"];
const PACING: [&str; 3] = ["fq", "netem", "etf"];
/// The qdiscs that send whenever the port lets them, unless they have a rate.
#[rustfmt::skip]
const PLAIN: [&str; 23] = [
    "bfifo", "cake", "choke", "codel", "drr", "dualpi2", "ets", "fq_codel", "fq_pie", "hhf", "mq", "multiq", "pfifo",
    "pfifo_fast", "pfifo_head_drop", "pie", "prio", "qfq", "red", "sfb", "sfq", "skbprio", "tbf",
];
/// The qdiscs that hand all of their traffic to one child.
const UNDIVIDED: [&str; 2] = ["netem", "tbf"];

struct Qdisc {
    header: TcHeader,
    kind: String,
    /// In bytes a second.
    rate: Option<u64>,
    /// Of an htb: the class of the packets that no filter classifies.
    default_class: Option<u32>,
    counters: Queue,
}

/// The queues of those `ports` that have one.
///
/// It dumps all qdiscs, because the kernel sends the answer about a single one to everyone who watches for changes.
pub fn read(client: &mut Client, ports: &BTreeSet<u32>, clock: Clock) -> io::Result<BTreeMap<u32, Queue>> {
    let request = Request::dump(libc::RTM_GETQDISC, &emitted(&TcHeader::default()));
    let qdiscs = absent_is_empty(client.collect(&request, |body| {
        let (header, attributes) = split(body).filter(|(it, _)| ports.contains(&it.index.cast_unsigned()))?;
        parse(header, &attributes, clock.now())
    }))?;
    let mut queues = BTreeMap::new();
    for port in qdiscs.chunk_by(|one, next| one.header.index == next.header.index) {
        let Some(root) = port.iter().find(|it| it.header.parent == TcHandle::ROOT) else { continue };
        queues.insert(root.header.index.cast_unsigned(), describe(client, root, port)?);
    }
    Ok(queues)
}

fn parse(header: TcHeader, attributes: &Attributes<'_>, at: Time) -> Option<Qdisc> {
    let kind = attributes.text(TCA_KIND).filter(|kind| !NOT_QUEUES.contains(&kind.as_str()))?;
    let (options, statistics) = (attributes.nested(TCA_OPTIONS), attributes.nested(TCA_STATS2));
    // These are `struct gnet_stats_basic` and `struct gnet_stats_queue`.
    let (basic, queue) = (statistics.get(TCA_STATS_BASIC)?, statistics.get(TCA_STATS_QUEUE)?);
    let counters = Queue {
        at,
        sent_bytes: u64_at(basic, 0)?,
        sent_packets: u32_at(basic, 8)?,
        backlog_bytes: u32_at(queue, 4)?,
        drops: u32_at(queue, 8)?,
        ..Queue::default()
    };
    let htb = options.get(TCA_HTB_INIT).filter(|_| kind == "htb");
    let default_class = htb.and_then(|settings| u32_at(settings, HTB_DEFAULT_OFFSET));
    let rate = qdisc_rate(&kind, &options).filter(|&rate| rate > 0);
    Some(Qdisc { header, kind, rate, default_class, counters })
}

/// `all` are the qdiscs of the port whose root is `root`.
fn describe(client: &mut Client, root: &Qdisc, all: &[Qdisc]) -> io::Result<Queue> {
    let only_child = |parent: &&Qdisc| {
        let mut children = all.iter().filter(|_| UNDIVIDED.contains(&parent.kind.as_str()));
        children.find(|child| child.header.parent.major == parent.header.handle.major)
    };
    // These qdiscs see all of the port's traffic.
    let trunk: Vec<_> = std::iter::successors(Some(root), only_child).take(all.len()).collect();
    let discipline = |qdisc: &Qdisc| {
        let limits_a_part = qdisc.rate.is_some() && !trunk.iter().any(|it| std::ptr::eq(*it, qdisc));
        match qdisc.kind.as_str() {
            kind if PACING.contains(&kind) => Discipline::Pacing,
            kind if PLAIN.contains(&kind) && !limits_a_part => Discipline::Plain,
            _ => Discipline::Classes,
        }
    };
    let rates = trunk.iter().map(|qdisc| top_rate(client, qdisc)).collect::<io::Result<Vec<_>>>()?;
    Ok(Queue {
        discipline: all.iter().map(discipline).max().unwrap_or_default(),
        top_rate: rates.into_iter().flatten().min().map(|bytes| Rate::from_f64(bytes as f64 * 8.0)),
        ..root.counters
    })
}

/// In bytes a second.
fn top_rate(client: &mut Client, qdisc: &Qdisc) -> io::Result<Option<u64>> {
    let has_limits = match qdisc.default_class {
        // Without its default class, htb sends what it cannot classify at any rate.
        Some(minor) => has_class(client, &qdisc.header, minor)?,
        None => qdisc.kind == "hfsc",
    };
    Ok(if has_limits { sum_of_classes(client, &qdisc.header)?.filter(|&sum| sum > 0) } else { qdisc.rate })
}

fn has_class(client: &mut Client, qdisc: &TcHeader, minor: u32) -> io::Result<bool> {
    let header = TcHeader { index: qdisc.index, parent: qdisc.handle, ..TcHeader::default() };
    let found = client.collect(&Request::dump(libc::RTM_GETTCLASS, &emitted(&header)), |body| {
        split(body).filter(|(class, _)| u32::from(class.handle.minor) == minor).map(drop)
    });
    Ok(!absent_is_empty(found)?.is_empty())
}
