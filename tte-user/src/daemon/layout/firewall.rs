//! What the firewall means for a backup, and what to tell the operator of it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tte_core::config::Backup;

use crate::kernel::{Cause, Distinction, Family, Interface, Machine};

/// The traffic that must not take a backup. The tc hook runs after NAT and the firewall have treated a packet as one
/// for the link.
pub(super) fn distinctions(
    config: &Backup,
    backup: &Interface,
    via: IpAddr,
    machine: &Machine,
) -> Vec<(Family, Distinction)> {
    let Some(primary) = machine.interface_named(&config.protects) else { return Vec::new() };
    let families: BTreeSet<Family> =
        config.scope.prefixes.iter().map(|prefix| Family::of(prefix.addr())).collect();
    let of_family = |family| {
        let all = machine.distinctions(primary.index, backup.index, via, family).into_iter();
        all.filter(|it| it.cause.is_nat() || !config.ignore_firewall).map(move |it| (family, it))
    };
    families.into_iter().flat_map(of_family).collect()
}

/// The cause, and what to change. It reads well after "because".
pub fn explain(cause: &Cause) -> String {
    match cause {
        Cause::SourceNat { .. } => format!("{cause}; tte cannot move a translated connection"),
        Cause::TooIntricate { .. } => {
            format!(
                "{cause}; send both interfaces to one chain, or put the addresses that differ into fewer rules"
            )
        }
        // It may hold NAT, which ignoring would break.
        Cause::Unread(_) => cause.to_string(),
        Cause::Rule { .. } => {
            format!(
                "{cause}; treat both alike, or set ignore-firewall = true to let diverted packets escape the rule"
            )
        }
        Cause::TcFilter { .. } => format!("{cause}; set ignore-firewall = true to divert all the same"),
    }
}
