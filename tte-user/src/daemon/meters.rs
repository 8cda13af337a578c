//! Which interfaces have a meter, and what depends on one: being a backup, and taking frames from XDP.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use tte_core::config::Forward;
use tte_ebpf::MAX_METERS;

use super::layout::Layout;
use super::router::Router;
use crate::dataplane::{Role, Wiring};

/// Meters that exits leave free for the links and backups that come later.
const SPARE_METERS: usize = 32;

impl Router {
    /// An exit needs a meter too, under which its lost redirects are counted. Where they run out, it is left to the kernel.
    pub(super) fn assign_meters(&mut self) {
        let Layout { measured, exits, problems, .. } = &mut self.layout;
        let room = (MAX_METERS as usize - SPARE_METERS).saturating_sub(measured.len());
        self.meters.update(measured.iter().chain(exits.difference(measured).take(room)).copied());
        let unmetered = measured.iter().filter(|ifindex| self.meters.get(ifindex).is_none());
        for interface in unmetered.filter_map(|&ifindex| self.machine.interface(ifindex)) {
            problems.warnings.push(format!(
                "{}: its load is not known, since only {} interfaces can be measured; name fewer links and backups",
                interface.name,
                MAX_METERS - 1
            ));
        }
    }

    /// A backup whose load is not known would look empty.
    pub(super) fn bar_unmeasured_backups(&mut self) {
        let Layout { backups, ports, measured, .. } = &mut self.layout;
        let is_measured = |ifindex: &u32| {
            measured.contains(ifindex)
                && self.meters.get(ifindex).is_some()
                && !self.hooks.unmeasured.contains_key(ifindex)
        };
        for backup in backups.iter_mut().filter(|backup| backup.unusable.is_none()) {
            let unknown =
                backup.ports.iter().find(|&port| ports[port].ifindex.is_some_and(|it| !is_measured(&it)));
            backup.unusable = unknown.map(|port| format!("the load of {port} cannot be measured"));
        }
    }

    pub(super) fn wiring(&self) -> Wiring {
        let mut roles: BTreeMap<u32, Role> = BTreeMap::new();
        for (&ifindex, meter) in self.meters.iter() {
            let device = Wiring::xdp_device(&self.machine, ifindex);
            let xdp_egress = device.is_some_and(|device| self.meters.get(&device.index).is_some())
                && self.watchdog.refusal(&self.machine, self.config.dataplane.hook, ifindex).is_none();
            roles.insert(ifindex, Role { meter: meter as u8, xdp_egress, xdp_ingress: false });
        }
        for &ifindex in &self.layout.unhindered {
            roles.entry(ifindex).or_default().xdp_ingress = true;
        }
        Wiring {
            machine: Arc::clone(&self.machine),
            roles,
            forward_all: self.config.dataplane.forward == Forward::All,
        }
    }

    /// Counts lost redirects. True if the tables must be written again, to bar a device or to try one again.
    pub(super) fn audit_redirects(&mut self, now: Instant) -> bool {
        let mut is_news = self.watchdog.forgive_expired(now);
        for (meter, loss) in self.dataplane.take_losses() {
            let metered = self.meters.iter().find(|&(_, id)| id == meter);
            is_news |= self.watchdog.note(metered.and_then(|(&it, _)| self.machine.interface(it)), loss, now);
        }
        is_news
    }
}
