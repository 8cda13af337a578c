//! The router and its network, prepared for judging paths.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use tte_core::backups::{Attachment, Exit, LocalInterface, attach};
use tte_core::config::{Backup, BackupSource, PceBackup, SourceKind};
use tte_core::units::RouterId;
use tte_proto::pcep::LspStatus;
use tte_proto::pcep::network::{Network, Plane};
use tte_proto::pcep::packet::SetupType;
use tte_proto::pcep::pcc::LspConfig;

use super::shared::Facts;
use crate::kernel::{InterfaceKind, KernelState};

pub(super) struct View {
    pub facts: Arc<Facts>,
    /// Those that are up.
    pub interfaces: Vec<LocalInterface>,
    /// While a feed is trusted, and has this router.
    pub map: Option<Map>,
}

pub(super) struct Map {
    pub generation: u64,
    pub network: Arc<Network>,
    pub own: RouterId,
    /// For SR-MPLS, and for SRv6.
    exits: [Vec<(Exit, Attachment)>; 2],
}

impl Map {
    pub fn plane(&self, setup: SetupType) -> (&Plane, &[(Exit, Attachment)]) {
        (self.network.plane(setup), &self.exits[usize::from(setup == SetupType::SRV6)])
    }
}

impl View {
    /// The shortest paths of an `old` one are kept while they hold.
    pub fn new(facts: Arc<Facts>, old: Option<&Self>) -> Self {
        let (snapshot, interfaces) =
            (&facts.input.snapshot, facts.input.surroundings(SourceKind::Pce).interfaces);
        let map = snapshot.own.filter(|_| snapshot.is_trusted()).map(|own| {
            let generation = snapshot.generation;
            let network =
                match old.and_then(|old| old.map.as_ref()).filter(|old| old.generation == generation) {
                    Some(old) => Arc::clone(&old.network),
                    None => Arc::new(Network::new(snapshot.topology(), snapshot.learnt.ipv6.as_deref())),
                };
            let exits = [snapshot.topology(), snapshot.ipv6_topology()].map(|topology| {
                let exits = Exit::all(topology, own);
                let attached = attach(topology, &exits, &interfaces).into_iter().zip(exits);
                attached.filter_map(|(attachment, exit)| Some((exit, attachment?))).collect()
            });
            Map { generation, network, own, exits }
        });
        Self { facts, interfaces, map }
    }

    pub fn kernel(&self) -> &KernelState {
        &self.facts.input.kernel
    }

    fn backups(&self) -> impl Iterator<Item = (&Arc<Backup>, &PceBackup)> {
        self.facts.input.backups.iter().filter_map(|backup| match &backup.source {
            BackupSource::Pce(lsp) => Some((backup, lsp)),
            _ => None,
        })
    }

    /// The backups that an LSP may serve. A PCE-initiated LSP is matched by endpoint, which the operator has
    /// vouched for.
    pub fn backups_of(&self, lsp: &LspStatus) -> impl Iterator<Item = &Arc<Backup>> {
        let serves = |(backup, wanted): &(&Arc<Backup>, &PceBackup)| match lsp.initiated {
            true => lsp.endpoint == Some(wanted.endpoint),
            false => lsp.name == backup.name,
        };
        self.backups().filter(serves).map(|(backup, _)| backup)
    }

    pub fn lsp_configs(&self) -> Vec<LspConfig> {
        let config_of = |(backup, wanted): (&Arc<Backup>, &PceBackup)| {
            let sharing = self.kernel().interfaces.values().filter(|it| self.shares_port(it.index, backup));
            let avoid: Vec<_> =
                sharing.flat_map(|it| &it.addresses).map(|it| it.addr()).filter(is_global).collect();
            LspConfig {
                name: backup.name.clone(),
                backup: wanted.clone(),
                source: self.source(wanted.endpoint, &avoid),
                avoid,
            }
        };
        self.backups().map(config_of).collect()
    }

    /// The address by which a PCE is most likely to know this router.
    fn source(&self, endpoint: IpAddr, on_link: &[IpAddr]) -> IpAddr {
        let loopback = self.kernel().interfaces.values().filter(|it| it.kind == InterfaceKind::Loopback);
        let own = loopback.flat_map(|it| &it.addresses).map(|net| net.addr());
        let mut all = own.chain(self.facts.settings.source).chain(on_link.iter().copied()).filter(is_global);
        all.find(|address| address.is_ipv4() == endpoint.is_ipv4()).unwrap_or(Ipv4Addr::UNSPECIFIED.into())
    }

    /// Whether traffic on an interface loads the port of the link that `backup` protects.
    pub fn shares_port(&self, ifindex: u32, backup: &Backup) -> bool {
        let port = |ifindex| self.kernel().port_of(ifindex).map(|port| port.index);
        self.kernel().interface_named(&backup.protects).is_some_and(|link| port(link.index) == port(ifindex))
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        self.kernel().interfaces.values().flat_map(|it| &it.addresses).any(|net| net.addr() == address)
    }
}

pub(super) fn is_global(address: &IpAddr) -> bool {
    !address.is_loopback() && !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
