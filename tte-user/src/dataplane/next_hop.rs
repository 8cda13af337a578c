//! The next hop of a route or of a backup path, and what it resolves to on the machine as it is.

use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_ebpf::{Adjacency, Family, Hop};
use tte_engine::Wiring;

use super::adjacency::adjacency;
use crate::kernel::{Primary, encap};

/// A hop, less the index of its adjacency.
pub(super) struct Resolved {
    pub hop: Hop,
    pub adjacency: Option<Adjacency>,
}

pub(super) fn resolve_primary(primary: &Primary, wiring: &Wiring) -> Resolved {
    let fixed_ttl = encap::fixed_ttl(&wiring.machine);
    let ttl = if primary.family == Family::Label { None } else { primary.label_ttl.or(fixed_ttl) };
    let encap = encap::labels(&primary.labels, ttl);
    // The pipe model's pop is rare enough to leave to the kernel.
    let is_pipe_pop = primary.family == Family::Label && primary.labels.is_empty() && fixed_ttl.is_some();
    let link_mtu = encap::link_mtu(&wiring.machine, primary.ifindex, primary.family);
    let mtu = primary.route_mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu.into()) as u16);
    Resolved {
        hop: Hop {
            adjacency: 0,
            mtu: mtu.saturating_sub(encap.len.into()),
            last_hash: primary.last_hash,
            ifindex: primary.ifindex,
            pushed: encap.len.into(),
            on_link: (primary.gateway.is_none() && !primary.is_labelled()).into(),
            faces_sender: 0,
        },
        adjacency: primary
            .gateway
            .filter(|_| !is_pipe_pop)
            .and_then(|via| adjacency(wiring, primary.ifindex, via, encap)),
    }
}

pub(super) fn resolve_path(path: &Path, wiring: &Wiring) -> Resolved {
    let encap = encap::of_tunnel(&path.tunnel, &wiring.machine, path.interface);
    // A tunnel gets past the neighbour's routing. Where others share the link, the sender's MAC decides.
    let is_via = |(_, mac)| Some(mac) == wiring.machine.mac_of(path.interface, path.via);
    let faces_sender = path.tunnel == Tunnel::None && wiring.machine.stations(path.interface).all(is_via);
    Resolved {
        hop: Hop { ifindex: path.interface, faces_sender: faces_sender.into(), ..Hop::default() },
        adjacency: encap.and_then(|encap| adjacency(wiring, path.interface, path.via, encap)),
    }
}
