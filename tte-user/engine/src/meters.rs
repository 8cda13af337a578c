//! Which interfaces have a meter, and so can be a backup or take frames from XDP.

use std::collections::BTreeMap;
use std::sync::Arc;

use tte_core::config::{Config, Forward};
use tte_ebpf::MAX_METERS;

use crate::hooks::HookReport;
use crate::plan::{Plan, PlannedPath};
use crate::pool::Registry;
use crate::system::{KernelState, xdp_device};
use crate::watchdog::Watchdog;

/// Meters that exits leave free for the links and backups that come later.
const SPARE_METERS: usize = 32;

/// The machine, and what tte does on each of its interfaces.
#[derive(Clone, Debug, Default)]
pub struct Wiring {
    pub kernel: Arc<KernelState>,
    /// By interface index. The others have the default role, which is none.
    pub roles: BTreeMap<u32, Role>,
    /// XDP forwards primary traffic too.
    pub forward_all: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// Where its traffic is counted, or 0.
    pub meter: u8,
    /// XDP may forward what arrives here, and so may a rule at the tc ingress.
    pub xdp_ingress: bool,
    pub xdp_egress: bool,
}

impl Wiring {
    pub fn role(&self, ifindex: u32) -> Role {
        self.roles.get(&ifindex).copied().unwrap_or_default()
    }
}

pub struct Meters(Registry<u32>);

impl Default for Meters {
    fn default() -> Self {
        Self(Registry::new(1..MAX_METERS))
    }
}

impl Meters {
    /// Returns a warning for each measured interface that gets none. An exit needs a meter too, for its lost
    /// redirects, and is left to the kernel without one.
    pub fn assign(&mut self, Plan { measured, exits, .. }: &Plan, kernel: &KernelState) -> Vec<String> {
        let room = (MAX_METERS as usize - SPARE_METERS).saturating_sub(measured.len());
        self.0.update(measured.iter().chain(exits.difference(measured).take(room)).copied());
        let unmetered = measured.iter().filter(|ifindex| self.0.get(ifindex).is_none());
        let warnings = unmetered.filter_map(|&ifindex| kernel.interface(ifindex)).map(|interface| {
            format!(
                "{}: its load is not known, since only {} interfaces can be measured; name fewer links and backups",
                interface.name,
                MAX_METERS - 1
            )
        });
        warnings.collect()
    }

    /// Why the load of a backup is not known. Such a backup would look empty.
    pub fn why_unmeasured(&self, backup: &PlannedPath, plan: &Plan, hooks: &HookReport) -> Option<String> {
        let is_unknown = |ifindex: u32| {
            !plan.measured.contains(&ifindex)
                || self.0.get(&ifindex).is_none()
                || hooks.unmeasured.contains_key(&ifindex)
        };
        let port = backup.ports.iter().find(|&port| plan.ports[port].ifindex.is_some_and(is_unknown))?;
        Some(format!("the load of {port} cannot be measured"))
    }

    pub fn interface_of(&self, meter: u32) -> Option<u32> {
        self.0.iter().find(|&(_, id)| id == meter).map(|(&ifindex, _)| ifindex)
    }

    pub fn wiring(
        &self,
        config: &Config,
        kernel: &Arc<KernelState>,
        plan: &Plan,
        watchdog: &Watchdog,
    ) -> Wiring {
        let mut roles: BTreeMap<u32, Role> = BTreeMap::new();
        for (&ifindex, meter) in self.0.iter() {
            let xdp_egress = xdp_device(kernel, ifindex).is_some_and(|it| self.0.get(&it.index).is_some())
                && watchdog.refusal(kernel, config.dataplane.hook, ifindex).is_none();
            roles.insert(ifindex, Role { meter: meter as u8, xdp_egress, xdp_ingress: false });
        }
        for &ifindex in &plan.unhindered {
            roles.entry(ifindex).or_default().xdp_ingress = true;
        }
        Wiring { kernel: Arc::clone(kernel), roles, forward_all: config.dataplane.forward == Forward::All }
    }

    pub fn recycle(&mut self) {
        self.0.recycle();
    }
}
