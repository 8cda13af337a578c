//! Dumping the kernel's routes into the table, a datagram at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;
use tte_core::flow::FlowKey;

use super::candidates::Candidates;
use super::entry::Entry;
use super::links::Links;
use super::objects::Objects;
use super::space::Space;
use super::table::{Sink, wide_prefix};
use super::tracker::Tracker;
use super::{barrier, decode};
use crate::kernel::netlink::{Answer, Client, Request, absent_is_empty};
use crate::kernel::sysctl;

/// Reads everything, with nothing in between.
pub fn load(client: &mut Client, tracker: &mut Tracker<impl Sink>) -> io::Result<()> {
    load_links(client, tracker)?;
    for space in Space::ALL {
        tracker.begin_dump(space);
        let mut dump = Dump::request(client, tracker, space)?;
        while dump.step(client, tracker)? == Answer::Continues {}
    }
    tracker.table.settle();
    Ok(())
}

pub fn load_links(client: &mut Client, tracker: &mut Tracker<impl Sink>) -> io::Result<()> {
    barrier::wait(client)?;
    tracker.set_links(Links::read(client)?, Objects::read(client)?);
    Ok(())
}

/// See [`KernelState::local_prefixes`](crate::kernel::Machine::local_prefixes).
pub fn read_local_prefixes(client: &mut Client) -> io::Result<Vec<IpNet>> {
    let mut prefixes = Vec::new();
    for space in Space::IP {
        prefixes.extend(read_local(client, space)?.into_keys().filter_map(wide_prefix));
    }
    Ok(prefixes)
}

/// A running dump of one space. Its client must be asked nothing else until it is complete.
pub struct Dump {
    space: Space,
    /// The kernel has no such space, and was asked nothing.
    is_absent: bool,
    /// The routes that come ahead of the others of their prefix: those of the local table, and those for a source,
    /// which an IPv6 dump lists before the more specific prefixes.
    early: BTreeMap<FlowKey, Candidates>,
    /// The prefixes of `early` that have had their other routes.
    joined: BTreeSet<FlowKey>,
    /// A dump lists the other routes of a prefix together, so each prefix is complete when the next begins.
    current: Option<FlowKey>,
    candidates: Candidates,
}

impl Dump {
    /// To follow [`Tracker::begin_dump`]. The caller ends the dump if this or a step fails.
    pub fn request(client: &mut Client, tracker: &mut Tracker<impl Sink>, space: Space) -> io::Result<Self> {
        // Asked for a family that it lacks, the kernel dumps all the others.
        let is_absent = space == Space::Mpls && sysctl::mpls()?.is_none();
        let early = if space == Space::Mpls { BTreeMap::new() } else { read_local(client, space)? };
        if !is_absent {
            client.send(&request(space, libc::RT_TABLE_MAIN.into()))?;
        }
        tracker.dump_requested();
        Ok(Self {
            space,
            is_absent,
            early,
            joined: BTreeSet::new(),
            current: None,
            candidates: Candidates::default(),
        })
    }

    /// Takes in one datagram.
    pub fn step(&mut self, client: &mut Client, tracker: &mut Tracker<impl Sink>) -> io::Result<Answer> {
        let mut entry = Entry::default();
        let answer = match self.is_absent {
            true => Ok(Answer::Complete),
            false => absent_is_empty(client.receive(|message| self.take(message.body, &mut entry, tracker))),
        };
        match answer {
            Ok(Answer::Continues) => tracker.dump_advanced(false),
            Ok(Answer::Complete) => {
                self.finish_prefix(tracker);
                tracker.dump_advanced(true);
                self.early
                    .iter_mut()
                    .filter(|(key, _)| !self.joined.contains(key))
                    .for_each(|(&key, candidates)| tracker.confirm(key, candidates));
                tracker.end_dump(true);
            }
            Err(_) => {}
        }
        answer
    }

    fn take(&mut self, body: &[u8], entry: &mut Entry, tracker: &mut Tracker<impl Sink>) {
        let Some(key) = decode::route(body, entry).filter(|_| entry.space == self.space && entry.is_main())
        else {
            return;
        };
        if entry.source.is_some() {
            return self.early.entry(key).or_default().push(entry.clone());
        }
        // The allocations of the finished prefix's entry serve for decoding the next.
        let mut spare = Entry::default();
        if self.current != Some(key) {
            self.finish_prefix(tracker);
            spare = self.candidates.0.drain(..).next().unwrap_or_default();
            self.current = Some(key);
        }
        self.candidates.push(std::mem::replace(entry, spare));
    }

    fn finish_prefix(&mut self, tracker: &mut Tracker<impl Sink>) {
        let Some(key) = self.current else { return };
        if let Some(early) = self.early.get(&key) {
            early.0.iter().for_each(|entry| self.candidates.push(entry.clone()));
            self.joined.insert(key);
        }
        tracker.confirm(key, &mut self.candidates);
    }
}

fn read_local(client: &mut Client, space: Space) -> io::Result<BTreeMap<FlowKey, Candidates>> {
    let (mut local, mut entry) = (BTreeMap::<_, Candidates>::new(), Entry::default());
    absent_is_empty(client.ask(&request(space, libc::RT_TABLE_LOCAL.into()), |message| {
        if let Some(key) =
            decode::route(message.body, &mut entry).filter(|_| entry.space == space && entry.is_local())
        {
            local.entry(key).or_default().push(entry.clone());
        }
    }))?;
    Ok(local)
}

/// The request for the routes of a table. Labels have only one.
pub fn request(space: Space, table: u32) -> Request {
    let mut header = [0; decode::ROUTE_HEADER];
    header[0] = space.family();
    let request = Request::dump(libc::RTM_GETROUTE, &header);
    if space == Space::Mpls { request } else { request.attribute(libc::RTA_TABLE, &table.to_ne_bytes()) }
}
