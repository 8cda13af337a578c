//! Why a link that needs relief gets none, and what the operator can change.

use std::collections::{BTreeMap, BTreeSet};

use tte_core::backups::Gap;
use tte_core::config::{Config, Mode};
use tte_core::control::{LinkMode, LinkStatus, Obstacle};
use tte_ebpf::Reason;

use crate::api::{Cause, Unrelieved};
use crate::plan::{Plan, PlannedLink, PlannedPath, firewall};
use crate::system::KernelState;

/// Why some of a port's load stays where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hindrance {
    /// The tc program leaves these packets.
    Packets(Reason),
    /// Their flows have no backup.
    Gap(Gap),
    /// `include` or `exclude` keeps their flows at home.
    Excluded,
    /// Routing sent them to another interface of the port, or diverted them here.
    OtherLinks,
}

/// The bytes of a sample that each hindrance keeps on a port.
pub type Hindrances = BTreeMap<Hindrance, u64>;

/// The hindrance that keeps the most. The `former` one stays while it keeps half as much, so that the log is calm.
pub fn greatest(hindrances: &Hindrances, former: Option<Hindrance>) -> Option<Hindrance> {
    let (&greatest, &bytes) =
        hindrances.iter().max_by_key(|&(_, bytes)| bytes).filter(|(_, bytes)| **bytes > 0)?;
    former.filter(|former| hindrances.get(former).is_some_and(|&own| own >= bytes / 2)).or(Some(greatest))
}

/// A link, with what is needed to say why it is not relieved.
pub struct LinkView<'a> {
    pub config: &'a Config,
    pub kernel: &'a KernelState,
    pub plan: &'a Plan,
    pub link: &'a PlannedLink,
}

impl LinkView<'_> {
    /// `hindrance` is the greatest on its port, and `unusable` says why each of its backups is, if all are.
    /// `slower` names the backups that were measured to carry less than stated.
    pub fn diagnose<'b>(
        &self,
        status: &LinkStatus,
        hindrance: Option<Hindrance>,
        unusable: Option<String>,
        slower: impl Fn() -> BTreeSet<&'b str>,
    ) -> Option<Unrelieved> {
        let name = &self.link.interface;
        let is_observed = self.config.mode == Mode::Observe && status.active_flows > 0;
        let obstacle = status.obstacle.or(hindrance.filter(|_| !is_observed).map(|_| Obstacle::NoCandidates));
        let (cause, reason) = match (status.mode, obstacle) {
            (LinkMode::Paused, _) if status.congested => {
                (Cause::Paused, "it is paused; run tte resume".to_owned())
            }
            (_, None) if is_observed => {
                (Cause::Observing, "tte only observes; set mode = \"active\"".to_owned())
            }
            (_, None) => return None,
            _ if self.config.backups_of(name).next().is_none() => {
                (Cause::NoBackup, "it is only measured; add a [[backup]] that protects it".to_owned())
            }
            (_, Some(obstacle)) => match (obstacle, unusable, hindrance) {
                (Obstacle::NoRoom, ..) if let Some(slower) = describe_slower(slower()) => {
                    (Cause::NoRoom, slower)
                }
                (Obstacle::BackedOff, ..) if let Some(slower) = describe_slower(slower()) => {
                    (Cause::BackedOff, slower)
                }
                (Obstacle::NoRoom, ..) => (
                    Cause::NoRoom,
                    format!("{obstacle}; add a backup, or check the capacity of those that it has"),
                ),
                (Obstacle::OnlyElephants, ..) => (Cause::OnlyElephants, obstacle.to_string()),
                (Obstacle::BackedOff, ..) => {
                    (Cause::BackedOff, format!("it is {obstacle}; see tte show events"))
                }
                (_, Some(unusable), _) => (Cause::UnusableBackup, unusable),
                (_, None, Some(hindrance)) => self.describe(hindrance),
                (_, None, None) => (Cause::Unsteered, obstacle.to_string()),
            },
        };
        Some(Unrelieved { cause, reason })
    }

    /// The cause, and a sentence about "its traffic" that ends with the remedy.
    pub fn describe(&self, hindrance: Hindrance) -> (Cause, String) {
        let (link, port) = (&self.link.interface, &self.link.ports[0]);
        let (cause, reason) = match hindrance {
            Hindrance::Packets(Reason::Mtu) => {
                let advice = self.backups().find_map(|path| path.mtu_advice.as_deref());
                (Cause::Mtu, advice.unwrap_or("its packets are too long for its backups").to_owned())
            }
            Hindrance::Packets(Reason::Gso) => (
                Cause::Offload,
                "its packets are merged, and the kernel cannot segment them under the backup's labels; run \
                 `ethtool -K INGRESS gro off`, or use a backup without labels"
                    .to_owned(),
            ),
            Hindrance::Packets(Reason::UnfinishedChecksum) => (
                Cause::Offload,
                "the backup's NIC cannot finish checksums under labels; run `ethtool -K BACKUP tx off`".to_owned(),
            ),
            Hindrance::Packets(Reason::RewriteFailed) => (
                Cause::Offload,
                "its packets cannot enter the backup's tunnel; add a backup without one".to_owned(),
            ),
            Hindrance::Packets(Reason::Firewall) => {
                let mut causes = self.backups().flat_map(|path| &path.distinctions).map(|(_, it)| &it.cause);
                let cause = causes.next().map(firewall::explain).unwrap_or_default();
                (Cause::Firewall, format!("the firewall keeps its traffic at home, because {cause}"))
            }
            Hindrance::Packets(Reason::TcFilter) => {
                let filtered = self.backups().find(|path| path.ifindex.is_some_and(|it| self.kernel.is_filtered(it)));
                let backup = filtered.map_or("its backup", |path| &path.sourced.path.interface);
                let remedy = "change the filter, or add another backup";
                (Cause::Firewall, format!("a tc filter on or beneath {backup} drops or redirects its traffic; {remedy}"))
            }
            Hindrance::Packets(Reason::Policy) => {
                let mut keeping: Vec<_> = self.kernel.rules.iter().filter(|it| !it.leads_to_main()).collect();
                // Most packets have no mark.
                keeping.sort_by_key(|rule| rule.mark.is_some() && !rule.invert);
                let rules: String = keeping.iter().take(3).map(|rule| format!("{rule}, ")).collect();
                let by = format!("{rules}a VRF or a socket that is bound to {link}");
                (Cause::Policy, format!("its traffic is routed by {by}; tte steers only the main table"))
            }
            Hindrance::Packets(Reason::Stalled) => (
                Cause::UnusableBackup,
                "its connections time out on the backup; check what that provider filters or cannot reach".to_owned(),
            ),
            Hindrance::Packets(Reason::UTurn) => (
                Cause::UTurn,
                "its traffic comes from the backup's own neighbour or returns from it, and would loop; add another backup".to_owned(),
            ),
            Hindrance::Packets(Reason::Unresolved | Reason::Heartbeat) => {
                (Cause::UnusableBackup, "its backups have just been unusable; see tte show events".to_owned())
            }
            Hindrance::Packets(Reason::NotOurMac | Reason::AlreadyDiverted) | Hindrance::OtherLinks => (
                Cause::OtherLinks,
                format!(
                    "{port} is loaded by traffic that is not routed to {link}; give the other interfaces on that \
                     port a [[link]] and a [[backup]]"
                ),
            ),
            Hindrance::Packets(Reason::KernelRoute | Reason::OtherLink) => (
                Cause::Unsteered,
                "its traffic takes routes that tte leaves to the kernel, or routes of another table than main; \
                 see tte explain ADDRESS"
                    .to_owned(),
            ),
            Hindrance::Packets(Reason::Gateway) => (
                Cause::Unsteered,
                "its traffic is for the link's own gateway, which holds the routing sessions".to_owned(),
            ),
            Hindrance::Packets(reason) => (
                Cause::Unsteered,
                format!("tte cannot divert its packets, which tte status counts as {}", reason.name()),
            ),
            Hindrance::Gap(gap) => (
                Cause::Uncovered,
                format!("its busiest flows have no backup ({gap}); see tte show backups --uncovered"),
            ),
            Hindrance::Excluded => {
                (Cause::Excluded, "include or exclude keeps its busiest flows at home; change them".to_owned())
            }
        };
        (cause, reason)
    }

    fn backups(&self) -> impl Iterator<Item = &PlannedPath> {
        self.plan.paths.iter().filter(|path| path.config.protects == self.link.interface)
    }
}

/// It gives no rate, since each new one would be logged.
fn describe_slower(backups: BTreeSet<&str>) -> Option<String> {
    let subject = match Vec::from_iter(backups)[..] {
        [] => return None,
        [only] => format!("backup {only} was"),
        ref several => format!("backups {} were", several.join(", ")),
    };
    Some(format!(
        "{subject} measured to carry less than stated, as tte status shows; check the provider, correct the capacity, \
         or add a backup"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_named_hindrance_changes_only_when_another_is_twice_as_large() {
        let (mtu, excluded) = (Hindrance::Packets(Reason::Mtu), Hindrance::Excluded);
        let of = |bytes: [u64; 2]| Hindrances::from([(mtu, bytes[0]), (excluded, bytes[1])]);
        assert_eq!(greatest(&of([0, 0]), Some(mtu)), None);
        assert_eq!(greatest(&of([60, 100]), None), Some(excluded));
        assert_eq!(greatest(&of([60, 100]), Some(mtu)), Some(mtu));
        assert_eq!(greatest(&of([40, 100]), Some(mtu)), Some(excluded));
    }
}
