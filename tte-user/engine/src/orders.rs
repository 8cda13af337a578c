//! The orders that the operator has given and not taken back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tte_core::control::LinkMode;

use crate::plan::{Plan, PlannedPath};
use crate::system::KernelState;

/// An order for an interface that is no link at present is kept, and holds again when the link is back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Orders {
    all: LinkMode,
    /// The exceptions to `all`, by the name that the link had when they were orders.
    links: BTreeMap<String, LinkMode>,
}

impl Orders {
    /// An order without a link replaces all others.
    pub fn give(&mut self, link: Option<&str>, mode: LinkMode, kernel: &KernelState) {
        let Some(link) = link else {
            *self = Self { all: mode, links: BTreeMap::new() };
            return;
        };
        self.links.retain(|name, _| !kernel.is_same_interface(name, link));
        if mode != self.all {
            self.links.insert(link.to_owned(), mode);
        }
    }

    pub fn mode_of(&self, link: &str, kernel: &KernelState) -> LinkMode {
        let by_other_name = || self.links.iter().find(|(name, _)| kernel.is_same_interface(name, link));
        self.links.get_key_value(link).or_else(by_other_name).map_or(self.all, |(_, &mode)| mode)
    }

    /// Each order with its link, or `None` for every link.
    pub fn iter(&self) -> impl Iterator<Item = (Option<&str>, LinkMode)> {
        let all = (self.all != LinkMode::Running).then_some((None, self.all));
        all.into_iter().chain(self.links.iter().map(|(name, &mode)| (Some(name.as_str()), mode)))
    }

    /// A warning for each order whose interface is no link at present.
    pub(crate) fn warnings(&self, plan: &Plan, kernel: &KernelState) -> impl Iterator<Item = String> {
        let waiting = self
            .links
            .iter()
            .filter(|&(name, &mode)| mode != LinkMode::Running && plan.link(name, kernel).is_none());
        waiting.map(|(name, mode)| {
            format!("{name} is no link at present, and will be {mode} when it is one again; tte resume {name} ends that order")
        })
    }

    /// Why a backup would send over a drained interface. The controller knows that only if the backup's own interface
    /// is a draining link.
    pub(crate) fn why_barred(
        &self,
        backup: &PlannedPath,
        plan: &Plan,
        kernel: &KernelState,
    ) -> Option<String> {
        self.links.iter().filter(|&(_, &mode)| mode == LinkMode::Draining).find_map(|(name, _)| {
            let drained = kernel.interface_named(name)?.index;
            if backup.beneath.contains(&drained) {
                return Some(format!("{name}, which carries it, is draining"));
            }
            (backup.ifindex == Some(drained) && plan.link_on(drained).is_none())
                .then(|| format!("{name} is draining"))
        })
    }
}

#[cfg(test)]
mod tests {
    use LinkMode::{Draining, Paused, Running};

    use super::*;
    use crate::system::Interface;

    #[test]
    fn an_order_holds_under_every_name_of_its_link() {
        let wan =
            Interface { index: 1, name: "eth1".into(), altnames: vec!["wan".into()], ..Default::default() };
        let kernel = KernelState { interfaces: [(1, wan)].into(), ..KernelState::default() };
        let mut orders = Orders::default();
        orders.give(Some("wan"), Draining, &kernel);
        assert_eq!(["eth1", "eth2"].map(|link| orders.mode_of(link, &kernel)), [Draining, Running]);
        orders.give(Some("eth1"), Running, &kernel);
        assert_eq!(orders, Orders::default());
    }

    #[test]
    fn an_order_for_every_link_replaces_the_others() {
        let (mut orders, kernel) = (Orders::default(), KernelState::default());
        orders.give(Some("eth1"), Draining, &kernel);
        orders.give(None, Paused, &kernel);
        orders.give(Some("eth2"), Running, &kernel);
        assert_eq!(orders.iter().collect::<Vec<_>>(), [(None, Paused), (Some("eth2"), Running)]);
    }
}
