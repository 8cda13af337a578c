//! Whether the feed from IS-IS can have its interface.

use tte_core::config::{ConfigError, Igp};

use super::problems::no_such_interface;
use crate::system::KernelState;

pub(super) fn fault(igp: &Igp, kernel: &KernelState) -> Option<ConfigError> {
    let own = kernel.interface_named(&igp.interface);
    let message = match (own, &igp.veth_peer) {
        (_, Some(peer)) if own.is_some() != kernel.interface_named(peer).is_some() => format!(
            "veth-peer: only one of {} and {peer} exists; give the pair two unused names",
            igp.interface
        ),
        (None, Some(peer)) if igp.interface.len().max(peer.len()) >= libc::IFNAMSIZ => format!(
            "veth-peer: tte cannot create the pair with so long a name; use at most {} bytes",
            libc::IFNAMSIZ - 1
        ),
        (Some(own), _) if !own.ethernet => {
            format!("interface: {} is not Ethernet; name one that is", own.name)
        }
        (None, None) => format!("interface: {}", no_such_interface(&igp.interface, kernel)),
        _ => return None,
    };
    Some(igp.place.error(message))
}
