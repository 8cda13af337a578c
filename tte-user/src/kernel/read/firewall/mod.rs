//! nftables and iptables-legacy. Both are read into [`ruleset::Table`]s, which are then summarised alike.

mod iptables;
mod iptables_socket;
mod nft_rule;
mod nft_set;
mod nftables;
mod ruleset;

use std::io;

use crate::kernel::Firewall;
use crate::kernel::netlink::{Client, absent_is_empty};

/// The nftables that `client` tells of, and a table of iptables-legacy.
pub fn saved(client: &mut Client, entries: &[u8]) -> io::Result<Firewall> {
    let mut tables = nftables::read(client)?;
    tables.push(iptables::saved(entries));
    Ok(ruleset::summarise(&tables))
}

/// The last summaries that could be read.
#[derive(Default)]
pub struct FirewallReader {
    nftables: Firewall,
    /// The kernel's count of changes when `nftables` was read.
    generation: Option<u32>,
    /// Kept open, because closing a netfilter socket can wait for the kernel to clean up.
    client: Option<Client>,
    iptables: Firewall,
}

impl FirewallReader {
    /// It costs one small request if nothing has changed.
    pub fn read_nftables(&mut self) -> io::Result<()> {
        if self.client.is_none() {
            self.client = absent_is_empty(Client::open(libc::NETLINK_NETFILTER).map(Some))?;
        }
        let Some(client) = &mut self.client else { return Ok(()) };
        let generation = nftables::generation(client)?;
        if generation != self.generation {
            self.nftables = ruleset::summarise(&nftables::read(client)?);
            self.generation = generation;
        }
        Ok(())
    }

    pub fn read_iptables(&mut self) -> io::Result<()> {
        self.iptables = ruleset::summarise(&iptables::read()?);
        Ok(())
    }

    pub fn summary(&self) -> Firewall {
        let (nftables, iptables) = (&self.nftables, &self.iptables);
        Firewall {
            chains: [&nftables.chains[..], &iptables.chains].concat(),
            conntrack: nftables.conntrack || iptables.conntrack,
            source_nat: [&nftables.source_nat[..], &iptables.source_nat].concat(),
            output_rules: [&nftables.output_rules[..], &iptables.output_rules].concat(),
        }
    }
}
