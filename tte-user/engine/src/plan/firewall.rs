//! What the firewall means for a backup, and what to tell the operator of it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tte_core::config::Backup;

use crate::system::{Cause, Distinction, Family, Interface, KernelState, Origin, Selector};

/// The traffic that must not take a backup. The tc hook runs after NAT and the firewall have treated a packet as one
/// for the link.
pub(super) fn distinctions(
    config: &Backup,
    backup: &Interface,
    via: IpAddr,
    kernel: &KernelState,
) -> Vec<(Family, Distinction)> {
    let Some(primary) = kernel.interface_named(&config.protects) else { return Vec::new() };
    let families: BTreeSet<Family> =
        config.scope.prefixes.iter().map(|prefix| Family::of(prefix.addr())).collect();
    let of_family = |family| {
        let all = crate::system::distinctions(kernel, primary.index, backup.index, via, family).into_iter();
        let is_binding = |cause: &Cause| cause.is_nat() || matches!(cause, Cause::OuterPackets { .. });
        let kept = all.filter(move |it| is_binding(&it.cause) || !config.ignore_firewall);
        kept.map(move |it| (family, widened_on_a_router(it, kernel, family)))
    };
    families.into_iter().flat_map(of_family).collect()
}

/// A router has little but transit traffic. A backup that may take none of that is refused, rather than shown as usable
/// while it carries nothing.
fn widened_on_a_router(distinction: Distinction, kernel: &KernelState, family: Family) -> Distinction {
    let is_all_transit =
        distinction.selector == Selector { origin: Some(Origin::Transit), ..Selector::default() };
    let is_router = || kernel.interfaces.values().any(|interface| interface.forwarding.get(family));
    if is_all_transit && is_router() {
        Distinction { selector: Selector::default(), ..distinction }
    } else {
        distinction
    }
}

/// The cause, and what to change. It reads well after "because".
pub fn explain(cause: &Cause) -> String {
    match cause {
        Cause::SourceNat { .. } | Cause::ForwardedPort { .. } => {
            format!(
                "{cause}; tte moves translated connections only off the default route in use, to a backup that translates them too"
            )
        }
        Cause::ConnectionMark => format!("{cause}; give that test a mask"),
        Cause::Untranslated { .. } => cause.to_string(),
        Cause::TooIntricate { .. } => {
            format!(
                "{cause}; send both interfaces to one chain, or put the addresses that differ into fewer rules"
            )
        }
        Cause::OuterPackets { .. } => format!("{cause}; exempt the tunnel's remote end from that rule"),
        // What could not be read may hold NAT, so it is never ignored.
        Cause::Unread(_) => cause.to_string(),
        Cause::Rule { .. } => {
            format!(
                "{cause}; treat both alike, or set ignore-firewall = true to let diverted packets escape the rule"
            )
        }
        Cause::TcFilter { .. } => format!("{cause}; set ignore-firewall = true to divert all the same"),
    }
}
