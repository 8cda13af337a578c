//! The next hop of a route or of a backup path, and what it resolves to on the machine as it is.

use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_ebpf::{Adjacency, Family, Hop};
use tte_engine::Wiring;

use super::adjacency::adjacency;
use crate::kernel::{Interface, KernelState, Mac, Primary, encap};

/// A hop, less the index of its adjacency.
pub(super) struct Resolved {
    pub hop: Hop,
    pub adjacency: Option<Adjacency>,
}

pub(super) fn resolve_primary(primary: &Primary, wiring: &Wiring) -> Resolved {
    let fixed_ttl = encap::fixed_ttl(&wiring.kernel);
    let ttl = if primary.family == Family::Label { None } else { primary.label_ttl.or(fixed_ttl) };
    let encap = encap::labels(&primary.labels, ttl);
    // The pipe model's pop is rare enough to leave to the kernel.
    let is_pipe_pop = primary.family == Family::Label && primary.labels.is_empty() && fixed_ttl.is_some();
    let link_mtu = encap::link_mtu(&wiring.kernel, primary.ifindex, primary.family);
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
            gateway: (primary.gateway.filter(|via| via.is_ipv4() == (primary.family == Family::V4)))
                .map_or([0; 4], encap::address_words),
        },
        adjacency: primary
            .gateway
            .filter(|_| !is_pipe_pop)
            .and_then(|via| adjacency(wiring, primary.ifindex, via, encap)),
    }
}

pub(super) fn resolve_path(path: &Path, wiring: &Wiring) -> Resolved {
    let encap = encap::of_tunnel(&path.tunnel, &wiring.kernel, path.interface);
    // A tunnel gets past the neighbour's routing.
    let faces_sender = path.tunnel == Tunnel::None && may_be_any_sender(path, &wiring.kernel);
    Resolved {
        hop: Hop { ifindex: path.interface, faces_sender: faces_sender.into(), ..Hop::default() },
        adjacency: encap.and_then(|encap| {
            let mtu = encap::backup_room(&wiring.kernel, path.interface, path.via, &encap);
            Some(Adjacency { mtu, ..adjacency(wiring, path.interface, path.via, encap)? })
        }),
    }
}

/// Whether any packet that arrives on its interface must be taken for the neighbour's. Otherwise the sender's MAC
/// decides.
fn may_be_any_sender(path: &Path, kernel: &KernelState) -> bool {
    let via = kernel.mac_of(path.interface, path.via);
    // Another's filter can overwrite the note of the sender.
    let has_filter = |ifindex| kernel.interface(ifindex).is_some_and(|it| !it.ingress_filters.is_empty());
    let wire = kernel.interface(path.interface).map(Interface::wire);
    kernel.stations(path.interface).all(|(_, mac)| Some(mac) == via)
        || via.is_some_and(is_virtual_router)
        || has_filter(path.interface)
        || wire.is_some_and(has_filter)
}

/// VRRP (RFC 5798 section 7.3), HSRP and GLBP. The router behind such a MAC forwards from one of its own.
fn is_virtual_router(mac: Mac) -> bool {
    matches!(
        mac,
        [0, 0, 0x5e, 0, 1 | 2, _]
            | [0, 0, 0x0c, 0x07, 0xac, _]
            | [0, 0, 0x0c, 0x9f, 0xf0..=0xff, _]
            | [0, 0x05, 0x73, 0xa0, 0..=0x0f, _]
            | [0, 0x07, 0xb4, ..]
    )
}
