//! Places this router's links on its interfaces, where the routing daemon lists its neighbours.

use super::{Attachment, Exit, LocalInterface, NextHop};
use crate::topology::Topology;
use crate::units::RouterId;

/// A neighbour on one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    pub router: RouterId,
    pub next_hop: NextHop,
}

impl Adjacency {
    /// The attachment of each of `exits`. An edge names its interface by an address, or else by the interface's index.
    pub(super) fn attach(
        adjacencies: &[Self],
        topology: &Topology,
        exits: &[Exit],
        interfaces: &[LocalInterface],
    ) -> Vec<Option<Attachment>> {
        let attach = |exit: &Exit| {
            let edge = topology.edge(exit.edge);
            let on_its_interface = |adjacency: &Self| {
                let interface = interfaces.iter().find(|it| it.ifindex == adjacency.next_hop.ifindex)?;
                let is_named = edge.local_id == Some(interface.ifindex)
                    || interface.addresses.iter().any(|net| edge.local_addresses.contains(&net.addr()));
                is_named.then_some((adjacency.next_hop, interface))
            };
            let mut found =
                adjacencies.iter().filter(|it| it.router == exit.neighbour).filter_map(on_its_interface);
            // Parallel links that borrow one address cannot be told apart.
            let (next_hop, interface) = found.next().filter(|_| found.next().is_none())?;
            let is_shared = edge.to != exit.neighbour
                || adjacencies.iter().filter(|it| it.next_hop.ifindex == next_hop.ifindex).count() > 1;
            let gateways = if is_shared { interface.addresses_of(next_hop.via) } else { Vec::new() };
            Some(Attachment { next_hop, port: interface.port, gateways })
        };
        exits.iter().map(attach).collect()
    }
}
