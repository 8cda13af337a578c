//! One connection to ospfd or ospf6d.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::net::if_::if_nametoindex;
use tte_core::backups::NextHop;
use tte_core::ospf::{LsaKind, Neighbor, Version};
use tte_core::units::Time;
use tte_proto::ospf::{AdjacencyLabels, Mirror, Peer, Query, Scope, Status, read_listing, read_peers};

use super::listener::Listener;
use crate::clock::Clock;
use crate::feeds::frr::Vty;

/// No packet tells of a change in this router's own links until a neighbour acknowledges it, seconds later.
const OWN_LINKS_PERIOD: Duration = Duration::from_millis(100);
const AUDIT_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Session {
    version: Version,
    vty: Vty,
    listener: Listener,
    pub mirror: Mirror,
    clock: Clock,
    next_own_links: Time,
    next_audit: Time,
}

/// The name of the daemon that runs `version`.
pub(super) fn daemon(version: Version) -> &'static str {
    if version == Version::V2 { "ospfd" } else { "ospf6d" }
}

/// Connects to a daemon, and checks that it runs OSPF.
pub(super) fn connect(version: Version, directory: &Path) -> Result<(Vty, Status)> {
    let mut vty = Vty::connect(directory, daemon(version))?;
    let status = status(version, &mut vty)?;
    Ok((vty, status))
}

fn status(version: Version, vty: &mut Vty) -> Result<Status> {
    let (answer, _) = vty.try_asking(Status::command(version))?;
    Status::read(version, &answer)
        .with_context(|| format!("{} runs no OSPF in the default VRF", daemon(version)))
}

/// The daemon's neighbours.
pub(super) fn neighbors(version: Version, vty: &mut Vty) -> Result<Vec<Neighbor>> {
    let peers = read_peers(version, &vty.ask(Peer::command(version))?);
    let peers =
        peers.with_context(|| format!("{} lists its neighbours in an unknown way", daemon(version)))?;
    let neighbor = |Peer { router, interface, address }| {
        Some(Neighbor {
            router,
            next_hop: NextHop { ifindex: if_nametoindex(&*interface).ok()?, via: address },
        })
    };
    Ok(peers.into_iter().filter_map(neighbor).collect())
}

impl Session {
    pub fn new(version: Version, vty: Vty, status: &Status) -> Result<Self> {
        let listener =
            Listener::open(version).context("cannot watch OSPF's packets, which needs CAP_NET_RAW")?;
        let (mirror, clock) = (Mirror::new(version, status), Clock::start());
        Ok(Self { version, vty, listener, mirror, clock, next_own_links: Time::ZERO, next_audit: Time::ZERO })
    }

    /// Waits for news, though no longer than `patience`, and asks what is due.
    ///
    /// # Errors
    /// The daemon does not answer, or has become another router.
    pub fn turn(&mut self, patience: Duration) -> Result<()> {
        let due = self.mirror.deadline().min(self.next_own_links);
        let heard = self.listener.receive((due - self.clock.now()).min(patience))?;
        let now = self.clock.now();
        heard.headers.into_iter().for_each(|header| self.mirror.hear(header, now));
        if heard.has_gap {
            self.mirror.miss();
        }
        let mut queries = self.mirror.queries(now);
        let is_busy = queries.iter().filter(|query| query.scope != Scope::All).count() > 1;
        if self.next_own_links <= now {
            self.next_own_links = now + OWN_LINKS_PERIOD;
            queries.push(Query::for_links_of(self.version, self.mirror.router_id()));
        }
        let mut have_links_changed = false;
        for query in queries {
            have_links_changed |= self.ask(query)? && query.kind <= LsaKind::Network;
        }
        // In a storm, the daemon needs its time for routing.
        if is_busy && self.mirror.deadline() <= self.clock.now() {
            thread::sleep(self.clock.now() - now);
        }
        if have_links_changed || self.next_audit <= now {
            self.mirror.set_neighbors(neighbors(self.version, &mut self.vty)?);
        }
        if self.next_audit <= now {
            self.next_audit = now + AUDIT_PERIOD;
            let status = status(self.version, &mut self.vty)?;
            ensure!(
                status.router_id == self.mirror.router_id(),
                "{} has changed its router ID",
                daemon(self.version)
            );
            self.mirror.audit(&status, now);
        }
        Ok(())
    }

    /// Returns whether any LSA has changed.
    fn ask(&mut self, query: Query) -> Result<bool> {
        let asked = self.clock.now();
        let listing = self.vty.ask(&query.command(self.version))?;
        let labels = match AdjacencyLabels::command(&query, &listing) {
            Some(command) => AdjacencyLabels::read(&self.vty.try_asking(&command)?.0),
            None => AdjacencyLabels::default(),
        };
        let listed = read_listing(self.version, query.kind, &listing, &labels);
        Ok(self.mirror.take_answer(query, listed, asked, self.clock.now()))
    }
}
