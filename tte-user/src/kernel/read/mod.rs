//! Reading the parts of a [`KernelState`].

mod ethtool;
mod firewall;
mod ipsec;
pub mod links;
pub mod neighbours;
pub mod rules;
pub mod tc;
mod tc_actions;
pub mod tcx;
pub mod xdp_features;

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use tte_engine::system::{KernelState, Unread};

use super::netlink::Client;
use super::{addresses, fib, sysctl};
use crate::error::is_shortage;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// What drivers say. Asking some of them takes milliseconds, so it is remembered until this is read.
    Drivers,
    Interfaces,
    Neighbours,
    Rules,
    Nftables,
    Iptables,
    Ipsec,
}

impl Part {
    pub const ALL: [Self; 7] = [
        Self::Drivers,
        Self::Interfaces,
        Self::Neighbours,
        Self::Rules,
        Self::Nftables,
        Self::Iptables,
        Self::Ipsec,
    ];
}

/// A machine, and what is needed to read parts of it again.
pub struct Reader {
    pub kernel: KernelState,
    client: Client,
    /// Of the last reading of the rules.
    pub rules: rules::Dependencies,
    /// When the kernel last announced what may flush routes of the rules' tables.
    pub last_flush: Option<Instant>,
    ethtool: ethtool::Ethtool,
    xdp_features: xdp_features::Netdev,
    firewall: firewall::FirewallReader,
}

impl Reader {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            kernel: KernelState::default(),
            client: Client::open(libc::NETLINK_ROUTE)?,
            rules: rules::Dependencies::default(),
            last_flush: None,
            ethtool: ethtool::Ethtool::open()?,
            xdp_features: xdp_features::Netdev::open()?,
            firewall: firewall::FirewallReader::default(),
        })
    }

    /// Has the driver of one interface asked again at the next reading of [`Part::Interfaces`].
    pub fn forget_driver(&mut self, index: u32) {
        self.ethtool.forget_one(index);
    }

    /// Reads one part again. The parts that need privileges do not fail, but show in [`KernelState::unread`].
    pub fn read(&mut self, part: Part) -> io::Result<()> {
        match part {
            Part::Drivers => self.ethtool.forget(),
            Part::Interfaces => self.read_interfaces()?,
            Part::Neighbours => self.kernel.neighbours = neighbours::read(&mut self.client)?,
            Part::Rules => {
                (self.kernel.rules, self.rules) = rules::read(&mut self.client, fib::OtherTable::read)?
            }
            Part::Nftables => {
                let result = self.firewall.read_nftables();
                self.kernel.firewall = self.firewall.summary();
                self.note("nftables", result)?;
            }
            Part::Iptables => {
                let result = self.firewall.read_iptables();
                self.kernel.firewall = self.firewall.summary();
                self.note("iptables-legacy", result)?;
            }
            Part::Ipsec => {
                let result = ipsec::has_policies().map(|found| self.kernel.ipsec = found);
                self.note(Unread::IPSEC, result)?;
            }
        }
        Ok(())
    }

    fn read_interfaces(&mut self) -> io::Result<()> {
        self.kernel.mpls = sysctl::mpls()?;
        let mut interfaces: BTreeMap<_, _> = links::read(&mut self.client)?;
        addresses::add_to(&mut interfaces, &mut self.client)?;
        tc::add_qdiscs_and_filters(&mut interfaces, &mut self.client)?;
        self.xdp_features.add_to(&mut interfaces)?;
        for interface in interfaces.values_mut() {
            self.ethtool.add_to(interface);
            interface.mpls_input = self.kernel.mpls.is_some() && sysctl::mpls_input(&interface.name)?;
        }
        let tcx = interfaces.values_mut().try_for_each(tcx::add_programs);
        self.kernel.interfaces = interfaces;
        self.note("the tcx programs", tcx)
    }

    /// Records whether an optional part could be read. Only what is worth another try is an error.
    fn note(&mut self, part: &'static str, result: io::Result<()>) -> io::Result<()> {
        let cause = match result {
            Ok(()) => None,
            Err(error) if error.kind() == io::ErrorKind::Interrupted || is_shortage(&error) => {
                return Err(error);
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Some("permission denied; run as root".to_owned())
            }
            Err(error) => Some(error.to_string()),
        };
        let unread = &mut self.kernel.unread;
        unread.retain(|unread| unread.part != part);
        unread.extend(cause.map(|cause| Unread { part, cause }));
        unread.sort_by_key(|unread| unread.part);
        Ok(())
    }
}

pub fn saved(messages: &[u8]) -> io::Result<KernelState> {
    let client = &mut Client::saved(messages);
    let mut interfaces = links::read(client)?;
    addresses::add_to(&mut interfaces, client)?;
    tc::add_qdiscs_and_filters(&mut interfaces, client)?;
    Ok(KernelState {
        interfaces,
        neighbours: neighbours::read(client)?,
        rules: rules::read(client, |_, _| Ok(None))?.0,
        firewall: firewall::saved(client, messages)?,
        ..KernelState::default()
    })
}

/// Reads the calling thread's network namespace, once. Without privileges, the firewall, IPsec policies and
/// tcx programs are listed in [`KernelState::unread`].
pub fn read_state() -> io::Result<KernelState> {
    let mut reader = Reader::open()?;
    Part::ALL.into_iter().try_for_each(|part| reader.read(part))?;
    reader.kernel.local_prefixes = fib::read_local_prefixes(&mut reader.client)?;
    Ok(reader.kernel)
}
