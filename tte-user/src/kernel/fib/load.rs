//! Dumping the kernel's routes into the table.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;
use netlink_packet_route::link::LinkHeader;
use tte_core::flow::FlowKey;

use super::candidates::{Candidates, Entry};
use super::objects::{OBJECT_HEADER, Object, Objects, RTM_GETNEXTHOP};
use super::table::{Sink, Table, wide_prefix};
use super::{Space, decode};
use crate::kernel::netlink::{Client, Request, absent_is_empty, emitted};
use crate::kernel::read::sysctl;

const LOOPBACK_INDEX: u32 = 1;

/// Reads nexthop objects and the routes of `spaces`. The table reports what differs from what it held.
pub fn load(client: &mut Client, table: &mut Table<impl Sink>, spaces: &BTreeSet<Space>) -> io::Result<()> {
    await_pending_change(client)?;
    let objects = client.collect(&Request::dump(RTM_GETNEXTHOP, &[0; OBJECT_HEADER]), Object::decode);
    table.set_objects(Objects(absent_is_empty(objects)?.into_iter().collect()));
    let result =
        spaces.iter().try_for_each(|&space| table.reload(space, |table| load_space(client, table, space)));
    table.settle();
    result
}

/// See [`Machine::local_prefixes`](crate::kernel::Machine::local_prefixes).
pub fn read_local_prefixes(client: &mut Client) -> io::Result<Vec<IpNet>> {
    let mut prefixes = Vec::new();
    for space in [Space::Ipv4, Space::Ipv6] {
        prefixes.extend(read_local(client, space)?.into_keys().filter_map(wide_prefix));
    }
    Ok(prefixes)
}

/// The kernel announces that a link is down before it flushes the link's routes, and route dumps do not wait
/// for the lock that it holds meanwhile. A request for a link does.
fn await_pending_change(client: &mut Client) -> io::Result<()> {
    let loopback = LinkHeader { index: LOOPBACK_INDEX, ..LinkHeader::default() };
    client.ask(&Request::new(libc::RTM_GETLINK, &emitted(&loopback)), |_| {})
}

/// A dump lists the routes of a prefix together, so each prefix is complete when the next begins.
fn load_space(client: &mut Client, table: &mut Table<impl Sink>, space: Space) -> io::Result<()> {
    let mut local = read_local(client, space)?;
    let mut commit = |key, candidates: &mut Candidates| {
        local.remove(&key).into_iter().flat_map(|local| local.0).for_each(|entry| candidates.push(entry));
        table.set(key, candidates);
    };
    let (mut current, mut candidates) = (None, Candidates::default());
    dump(client, space, libc::RT_TABLE_MAIN, |key, entry| {
        // The allocations of the finished prefix's entry serve for decoding the next.
        let mut spare = Entry::default();
        if let Some(finished) = current.replace(key).filter(|&previous| previous != key) {
            commit(finished, &mut candidates);
            spare = candidates.0.drain(..).next().unwrap_or_default();
        }
        candidates.push(std::mem::replace(entry, spare));
    })?;
    if let Some(last) = current {
        commit(last, &mut candidates);
    }
    local.iter().for_each(|(&key, candidates)| table.set(key, candidates));
    Ok(())
}

fn read_local(client: &mut Client, space: Space) -> io::Result<BTreeMap<FlowKey, Candidates>> {
    let mut local = BTreeMap::<_, Candidates>::new();
    dump(client, space, libc::RT_TABLE_LOCAL, |key, entry| {
        local.entry(key).or_default().push(entry.clone())
    })?;
    Ok(local)
}

fn dump(
    client: &mut Client,
    space: Space,
    table: u8,
    mut each: impl FnMut(FlowKey, &mut Entry),
) -> io::Result<()> {
    let mut header = [0; decode::ROUTE_HEADER];
    header[0] = space.family();
    let request = Request::dump(libc::RTM_GETROUTE, &header);
    let request = match space {
        // Asked for a family that it lacks, the kernel dumps all the others.
        Space::Mpls if table != libc::RT_TABLE_MAIN || sysctl::mpls()?.is_none() => return Ok(()),
        Space::Mpls => request,
        _ => request.attribute(libc::RTA_TABLE, &u32::from(table).to_ne_bytes()),
    };
    let mut entry = Entry::default();
    absent_is_empty(client.ask(&request, |message| {
        if let Some(key) = decode::route(message.body, &mut entry).filter(|_| entry.space == space) {
            each(key, &mut entry);
        }
    }))
}
