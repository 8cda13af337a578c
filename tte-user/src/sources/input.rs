//! What the sources' threads are told of this router.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use tte_core::backups::{LocalInterface, Protected, Surroundings};
use tte_core::config::{Backup, BackupSource, Config, SourceKind};

use crate::feeds::Snapshot;
use crate::kernel::{Interface, InterfaceKind, KernelState, Mac, NeighbourKey};

/// It costs the loop little to make, since the large parts are shared.
pub struct SourceInput {
    /// Counts the changes of the topology that can make a backup unsafe.
    pub generation: u64,
    pub config: Arc<Config>,
    pub backups: Vec<Arc<Backup>>,
    pub kernel: Arc<KernelState>,
    /// The network by IS-IS or BGP-LS.
    pub snapshot: Arc<Snapshot>,
    pub ospf: Arc<Snapshot>,
    pub gateways: BTreeSet<NeighbourKey>,
}

impl SourceInput {
    /// The network whose ports the table of `source` lists.
    pub fn network_of(&self, source: SourceKind) -> &Arc<Snapshot> {
        let is_ospf =
            source == SourceKind::Ospf || (source == SourceKind::Frr && !self.snapshot.is_trusted());
        if is_ospf { &self.ospf } else { &self.snapshot }
    }

    pub fn surroundings(&self, source: SourceKind) -> Surroundings {
        let protected = |backup: &Arc<Backup>| {
            let BackupSource::Learnt(kind, options) = backup.source else { return None };
            let link = self.kernel.interface_named(&backup.protects).filter(|_| kind == source)?;
            Some(Protected { ifindex: link.index, options })
        };
        let is_routed =
            |it: &&Interface| it.carrier && it.master.is_none() && it.kind != InterfaceKind::Loopback;
        Surroundings {
            interfaces: self.kernel.interfaces.values().filter(is_routed).map(|it| self.local(it)).collect(),
            protected: self.backups.iter().filter_map(protected).collect(),
            stale: self.network_of(source).stale.clone(),
        }
    }

    fn local(&self, interface: &Interface) -> LocalInterface {
        let ifindex = interface.index;
        let mut resolved = BTreeMap::<Mac, Vec<IpAddr>>::new();
        for (address, mac) in self.kernel.stations(ifindex) {
            resolved.entry(mac).or_default().push(address);
        }
        // An idle link has no resolved neighbour, though a route may name it.
        let is_own = |&&(on, address): &&NeighbourKey| on == ifindex && !address.is_multicast();
        let gateways = self.gateways.iter().filter(is_own).map(|&(_, address)| address);
        let unresolved = gateways.filter(|&address| self.kernel.mac_of(ifindex, address).is_none());
        LocalInterface {
            ifindex,
            port: self.kernel.port_of(ifindex).map_or(ifindex, |port| port.index),
            addresses: interface.addresses.clone(),
            stations: resolved.into_values().chain(unresolved.map(|address| vec![address])).collect(),
        }
    }
}

impl PartialEq for SourceInput {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.kernel, &other.kernel)
            && Arc::ptr_eq(&self.snapshot, &other.snapshot)
            && Arc::ptr_eq(&self.ospf, &other.ospf)
            && Arc::ptr_eq(&self.config, &other.config)
            && self.gateways == other.gateways
    }
}
