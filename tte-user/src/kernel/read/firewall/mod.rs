//! nftables, iptables-legacy and ebtables-legacy. Only the chains that diverted traffic can reach are read.

mod ebtables;
mod ebtables_socket;
mod encoding;
mod extensions;
mod ipset;
mod iptables;
mod iptables_socket;
mod nftables;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tte_engine::system::Firewall;
use tte_engine::system::ruleset::Table;

use crate::kernel::netlink::{Client, absent_is_empty};

/// The nftables that `client` tells of, and a table of iptables-legacy.
pub fn saved(client: &mut Client, entries: &[u8]) -> io::Result<Firewall> {
    let mut tables = nftables::Follower::default().read(client, Instant::now())?.unwrap_or_default();
    tables.push(iptables::saved(entries).into());
    Ok(Firewall::new(tables))
}

/// The last rule sets that could be read.
#[derive(Default)]
pub struct FirewallReader {
    /// Kept open, because closing a netfilter socket can wait for the kernel to clean up.
    client: Option<Client>,
    follower: Option<nftables::Follower>,
    nftables: Vec<Arc<Table>>,
    poller: iptables::Poller,
    ebtables: ebtables::Poller,
    /// With those of ebtables-legacy.
    iptables: Vec<Arc<Table>>,
    firewall: Firewall,
}

impl FirewallReader {
    /// It asks the kernel nothing if the changes since the last call do not matter.
    pub fn read_nftables(&mut self) -> io::Result<()> {
        if self.client.is_none() {
            self.client = absent_is_empty(Client::open(libc::NETLINK_NETFILTER).map(Some))?;
        }
        let Some(client) = &mut self.client else { return Ok(()) };
        if self.follower.is_none() {
            self.follower = nftables::Follower::start(client)?;
        }
        let Some(follower) = &mut self.follower else { return Ok(()) };
        if let Some(tables) = follower.read(client, Instant::now())?.filter(|tables| *tables != self.nftables)
        {
            self.nftables = tables;
            self.combine();
        }
        Ok(())
    }

    pub fn read_iptables(&mut self) -> io::Result<()> {
        let tables = [self.poller.read(self.client.as_mut())?, self.ebtables.read()?].concat();
        if tables != self.iptables {
            self.iptables = tables;
            self.combine();
        }
        Ok(())
    }

    fn combine(&mut self) {
        self.firewall = Firewall::new([&self.nftables[..], &self.iptables].concat());
    }

    pub fn summary(&self) -> Firewall {
        self.firewall.clone()
    }
}
