//! Qdiscs and tc filters.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use libc::{TCA_KIND, TCA_OPTIONS};
use netlink_packet_core::Parseable;
use netlink_packet_route::tc::{TcHandle, TcHeader, TcMessageBuffer};
use tte_engine::system::Interface;

use super::tc_actions::{Effect, effect};
use super::tcx::{self, OWN_PROGRAM_PREFIX};
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty, emitted};
use crate::kernel::version::has_tcx;

/// Qdiscs that only queue: they set no rate and no priorities of the operator's.
const PLAIN_QDISCS: [&str; 12] = [
    "noqueue",
    "noop",
    "mq",
    "pfifo_fast",
    "pfifo",
    "bfifo",
    "fq",
    "fq_codel",
    "codel",
    "fq_pie",
    "pie",
    "sfq",
];
const INGRESS_FILTERS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_INGRESS };
const EGRESS_FILTERS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_EGRESS };
const TCA_BPF_NAME: u16 = 7;

pub fn add_qdiscs_and_filters(
    interfaces: &mut BTreeMap<u32, Interface>,
    client: &mut Client,
) -> io::Result<()> {
    let qdiscs = client.collect(&Request::dump(libc::RTM_GETQDISC, &emitted(&TcHeader::default())), |body| {
        let (header, attributes) = split(body)?;
        Some((header, attributes.text(TCA_KIND)?))
    });
    for (TcHeader { index, handle, parent, .. }, kind) in absent_is_empty(qdiscs)? {
        let Some(interface) = interfaces.get_mut(&index.cast_unsigned()) else { continue };
        // The qdiscs that the kernel creates by itself have no handle, so only one at the root can be given filters.
        let is_default_root =
            parent == TcHandle::ROOT && matches!(kind.as_str(), "fq_codel" | "sfq" | "cake");
        if is_default_root || (handle != TcHandle::UNSPEC && !matches!(kind.as_str(), "ingress" | "clsact")) {
            let all = qdisc_filters(client, index, handle)?;
            let from = |least| foreign(all.iter().filter(|it| it.effect >= least).cloned().collect());
            interface.qdisc_filters.extend(from(Effect::Assists));
            interface.enforcing_filters.extend(from(Effect::Enforces));
        }
        match kind.as_str() {
            "ingress" => {
                interface.ingress_filters = foreign(filters(client, index, INGRESS_FILTERS)?);
                interface.has_ingress_qdisc = true;
                interface.egress_hook_blocked = !has_tcx();
            }
            "clsact" => {
                let both = clsact_filters(client, index)?;
                interface.own_filters = count_own(&both);
                interface.is_overtaken = has_foreign_ahead(&both[1]);
                [interface.ingress_filters, interface.egress_filters] = both.map(foreign);
            }
            // The root comes first. A shaper may also sit below a plain one, such as `mq`.
            name if interface.shaper.is_none() && !PLAIN_QDISCS.contains(&name) => {
                interface.shaper = Some(kind)
            }
            _ => {}
        }
    }
    Ok(())
}

/// The filters of a qdisc and of its inner classes.
fn qdisc_filters(client: &mut Client, index: i32, qdisc: TcHandle) -> io::Result<Vec<Filter>> {
    let header = TcHeader { index, parent: qdisc, ..TcHeader::default() };
    let parents = client.collect(&Request::dump(libc::RTM_GETTCLASS, &emitted(&header)), |body| {
        split(body).map(|(class, _)| class.parent).filter(|it| it.major == qdisc.major).map(|it| it.minor)
    });
    let mut all = Vec::new();
    for minor in absent_is_empty(parents)?.into_iter().chain([0]).collect::<BTreeSet<_>>() {
        all.extend(filters(client, index, TcHandle { minor, ..qdisc })?);
    }
    Ok(all)
}

/// [`Interface::own_filters`] as it is now.
pub fn count_own_filters(ifindex: u32) -> io::Result<usize> {
    let both = clsact_filters(&mut Client::open(libc::NETLINK_ROUTE)?, ifindex.cast_signed())?;
    Ok(count_own(&both))
}

/// [`Interface::is_overtaken`] as it is now.
pub fn is_overtaken(ifindex: u32) -> io::Result<bool> {
    Ok(tcx::is_overtaken(ifindex)? || has_foreign_ahead(&egress_filters(ifindex)?))
}

pub fn first_foreign_priority(ifindex: u32) -> io::Result<Option<u16>> {
    Ok(egress_filters(ifindex)?.iter().find(|filter| !filter.is_own()).map(|filter| filter.priority))
}

#[derive(Clone)]
struct Filter {
    /// Its kind, or the name of its program.
    name: String,
    priority: u16,
    effect: Effect,
}

impl Filter {
    fn is_own(&self) -> bool {
        self.name.starts_with(OWN_PROGRAM_PREFIX)
    }
}

fn count_own(both: &[Vec<Filter>; 2]) -> usize {
    both.iter().flatten().filter(|filter| filter.is_own()).count()
}

fn has_foreign_ahead(filters: &[Filter]) -> bool {
    filters.iter().position(Filter::is_own).is_some_and(|own| own > 0)
}

fn foreign(filters: Vec<Filter>) -> Vec<String> {
    let mut names: Vec<_> = filters.into_iter().filter(|it| !it.is_own()).map(|it| it.name).collect();
    names.sort();
    names.dedup();
    names
}

fn egress_filters(ifindex: u32) -> io::Result<Vec<Filter>> {
    filters(&mut Client::open(libc::NETLINK_ROUTE)?, ifindex.cast_signed(), EGRESS_FILTERS)
}

fn clsact_filters(client: &mut Client, index: i32) -> io::Result<[Vec<Filter>; 2]> {
    Ok([filters(client, index, INGRESS_FILTERS)?, filters(client, index, EGRESS_FILTERS)?])
}

fn split(body: &[u8]) -> Option<(TcHeader, Attributes<'_>)> {
    let buffer = TcMessageBuffer::new_checked(body).ok()?;
    Some((TcHeader::parse(&buffer).ok()?, Attributes(buffer.payload())))
}

/// In the order in which they run.
fn filters(client: &mut Client, index: i32, parent: TcHandle) -> io::Result<Vec<Filter>> {
    let request =
        Request::dump(libc::RTM_GETTFILTER, &emitted(&TcHeader { index, parent, ..TcHeader::default() }));
    absent_is_empty(client.collect(&request, |body| {
        // A message without a handle only heads the filters of one priority.
        let (header, attributes) = split(body).filter(|(header, _)| header.handle != TcHandle::UNSPEC)?;
        let kind = attributes.text(TCA_KIND)?;
        let options = attributes.nested(TCA_OPTIONS);
        let program = options.text(TCA_BPF_NAME).filter(|_| kind == "bpf");
        let effect = effect(&kind, &options);
        Some(Filter { name: program.unwrap_or(kind), priority: (header.info >> u16::BITS) as u16, effect })
    }))
}
