//! Which hook is used where, in words.

use std::collections::BTreeMap;

use tte_core::config::{Config, Hook, Mode};

use crate::api::{HookKind, HookStatus};
use crate::plan::{Plan, driver};
use crate::system::KernelState;

/// How many interfaces get a line of their own for one cause.
const NAMED: usize = 8;

/// What is attached, and why not elsewhere.
#[derive(Clone, Debug, Default)]
pub struct HookReport {
    /// By ingress interface: how XDP is attached, or why it is not.
    pub ingress: BTreeMap<u32, Result<HookKind, String>>,
    /// The interfaces that a tc program could not be attached to, with the cause.
    pub unmeasured: BTreeMap<u32, String>,
    /// A cause that concerns a link or a backup, and so keeps tte from starting.
    pub fault: Option<String>,
    /// Attaching XDP has failed for a reason that may pass.
    pub was_short: bool,
}

impl HookReport {
    pub fn uses_xdp(&self) -> bool {
        self.ingress.values().any(Result::is_ok)
    }

    /// Whether attaching should be tried again soon.
    pub fn is_incomplete(&self) -> bool {
        self.was_short || !self.unmeasured.is_empty()
    }

    /// A line for each ingress interface that falls back to tc. Where many have one cause, the later ones share a line.
    pub fn fallbacks<'a>(&'a self, kernel: &'a KernelState) -> impl Iterator<Item = String> + 'a {
        let mut counts = BTreeMap::<&str, usize>::new();
        self.ingress.iter().filter_map(move |(&ifindex, outcome)| {
            let cause = outcome.as_ref().err()?;
            let name = match *counts.entry(cause).and_modify(|count| *count += 1).or_default() {
                ..NAMED => &kernel.interface(ifindex)?.name,
                NAMED => "further interfaces",
                _ => return None,
            };
            Some(format!("{name}: using the tc hook, because {cause}"))
        })
    }

    /// A line for each port whose traffic native XDP disturbs.
    pub fn harms<'a>(&'a self, kernel: &'a KernelState) -> impl Iterator<Item = String> + 'a {
        let native = self.ingress.iter().filter(|(_, outcome)| **outcome == Ok(HookKind::XdpNative));
        native.filter_map(|(&ifindex, _)| {
            let port = kernel.interface(ifindex)?;
            let harm = driver::harm(port, kernel)?;
            Some(format!("{}: with hook = \"xdp\", {harm}; \"auto\" uses tc there", port.name))
        })
    }

    pub fn statuses(&self, config: &Config, plan: &Plan, kernel: &KernelState) -> Vec<HookStatus> {
        let xdp = self.ingress.iter().filter_map(|(&ifindex, outcome)| {
            Some((ifindex, *outcome.as_ref().ok()?, "diverts transit traffic as it arrives".to_owned()))
        });
        let tc_reason = self.tc_reason(config, kernel);
        let measured = plan.measured.iter().filter(|ifindex| !self.unmeasured.contains_key(ifindex));
        xdp.chain(measured.map(|&ifindex| (ifindex, HookKind::Tc, tc_reason.clone())))
            .filter_map(|(ifindex, hook, reason)| {
                Some(HookStatus { interface: kernel.interface(ifindex)?.name.clone(), hook, reason })
            })
            .collect()
    }

    fn tc_reason(&self, config: &Config, kernel: &KernelState) -> String {
        if config.mode == Mode::Observe {
            return "counts only, in observe mode".to_owned();
        }
        if config.dataplane.hook == Hook::Tc {
            return "counts and diverts, as hook = \"tc\" asks".to_owned();
        }
        let fallback = self
            .ingress
            .iter()
            .find_map(|(&ifindex, outcome)| Some((kernel.interface(ifindex)?, outcome.as_ref().err()?)));
        match fallback {
            Some((ingress, cause)) => format!("counts and diverts, since on {} {cause}", ingress.name),
            None => "counts, and diverts what XDP does not".to_owned(),
        }
    }
}
