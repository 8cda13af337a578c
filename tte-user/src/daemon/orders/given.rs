//! The orders that the operator has given and not taken back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tte_core::control::LinkMode;

use crate::kernel::Machine;

/// An order for an interface that is no link at present is kept, and holds again when the link is back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Given {
    all: LinkMode,
    /// The exceptions to `all`, by the name that the link had when they were given.
    links: BTreeMap<String, LinkMode>,
}

impl Given {
    /// An order without a link replaces all others.
    pub fn give(&mut self, link: Option<&str>, mode: LinkMode, machine: &Machine) {
        let Some(link) = link else {
            *self = Self { all: mode, links: BTreeMap::new() };
            return;
        };
        self.links.retain(|name, _| !machine.is_same_interface(name, link));
        if mode != self.all {
            self.links.insert(link.to_owned(), mode);
        }
    }

    pub fn mode_of(&self, link: &str, machine: &Machine) -> LinkMode {
        let by_other_name = || self.links.iter().find(|(name, _)| machine.is_same_interface(name, link));
        self.links.get_key_value(link).or_else(by_other_name).map_or(self.all, |(_, &mode)| mode)
    }

    /// Each order with its link, or `None` for every link.
    pub fn iter(&self) -> impl Iterator<Item = (Option<&str>, LinkMode)> {
        let all = (self.all != LinkMode::Running).then_some((None, self.all));
        all.into_iter().chain(self.links.iter().map(|(name, &mode)| (Some(name.as_str()), mode)))
    }
}

#[cfg(test)]
mod tests {
    use LinkMode::{Draining, Paused, Running};

    use super::*;
    use crate::kernel::Interface;

    #[test]
    fn an_order_holds_under_every_name_of_its_link() {
        let wan =
            Interface { index: 1, name: "eth1".into(), altnames: vec!["wan".into()], ..Default::default() };
        let machine = Machine { interfaces: [(1, wan)].into(), ..Machine::default() };
        let mut given = Given::default();
        given.give(Some("wan"), Draining, &machine);
        assert_eq!(["eth1", "eth2"].map(|link| given.mode_of(link, &machine)), [Draining, Running]);
        given.give(Some("eth1"), Running, &machine);
        assert_eq!(given, Given::default());
    }

    #[test]
    fn an_order_for_every_link_replaces_the_others() {
        let (mut given, machine) = (Given::default(), Machine::default());
        given.give(Some("eth1"), Draining, &machine);
        given.give(None, Paused, &machine);
        given.give(Some("eth2"), Running, &machine);
        assert_eq!(given.iter().collect::<Vec<_>>(), [(None, Paused), (Some("eth2"), Running)]);
    }
}
