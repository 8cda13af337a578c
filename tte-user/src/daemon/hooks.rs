//! Brings the attached programs into line with the layout, and explains the outcome.

use std::collections::BTreeMap;
use std::io;

use tte_core::config::{Config, Hook, Mode};

use super::layout::Layout;
use crate::api::{HookKind, HookStatus};
use crate::dataplane::{Attachment, Dataplane};
use crate::error::os_error;
use crate::kernel::{Interface, Machine, count_own_filters, has_tcx};

pub const FOREIGN_PROGRAM: &str = "another XDP program is attached, and is left in place";
pub const NO_NATIVE_XDP: &str = "its driver has no native XDP";

/// What is attached, and why not elsewhere.
#[derive(Clone, Debug, Default)]
pub struct HookReport {
    /// By ingress interface: how XDP is attached, or why it is not.
    pub ingress: BTreeMap<u32, Result<HookKind, String>>,
    /// The interfaces that a tc program could not be attached to, with the cause.
    pub unmeasured: BTreeMap<u32, String>,
}

impl HookReport {
    pub fn uses_xdp(&self) -> bool {
        self.ingress.values().any(Result::is_ok)
    }

    /// One line for each ingress interface that falls back to tc.
    pub fn fallbacks<'a>(&'a self, machine: &'a Machine) -> impl Iterator<Item = String> + 'a {
        self.ingress.iter().filter_map(|(&ifindex, outcome)| {
            Some(format!(
                "{}: using the tc hook, because {}",
                machine.interface(ifindex)?.name,
                outcome.as_ref().err()?
            ))
        })
    }

    pub fn statuses(&self, config: &Config, layout: &Layout, machine: &Machine) -> Vec<HookStatus> {
        let xdp = self.ingress.iter().filter_map(|(&ifindex, outcome)| {
            Some((ifindex, *outcome.as_ref().ok()?, "diverts transit traffic as it arrives".to_owned()))
        });
        let tc_reason = self.tc_reason(config, machine);
        let measured = layout.measured.iter().filter(|ifindex| !self.unmeasured.contains_key(ifindex));
        xdp.chain(measured.map(|&ifindex| (ifindex, HookKind::Tc, tc_reason.clone())))
            .filter_map(|(ifindex, hook, reason)| {
                Some(HookStatus { interface: machine.interface(ifindex)?.name.clone(), hook, reason })
            })
            .collect()
    }

    fn tc_reason(&self, config: &Config, machine: &Machine) -> String {
        if config.mode == Mode::Observe {
            return "counts only, in observe mode".to_owned();
        }
        if config.dataplane.hook == Hook::Tc {
            return "counts and diverts, as hook = \"tc\" asks".to_owned();
        }
        let fallback = self
            .ingress
            .iter()
            .find_map(|(&ifindex, outcome)| Some((machine.interface(ifindex)?, outcome.as_ref().err()?)));
        match fallback {
            Some((ingress, cause)) => format!("counts and diverts, since on {} {cause}", ingress.name),
            None => "counts, and diverts what XDP does not".to_owned(),
        }
    }
}

/// Remembers refusals, since asking a driver again may reset its queues.
#[derive(Default)]
pub struct Attacher {
    refused: BTreeMap<u32, Refusal>,
}

struct Refusal {
    circumstances: Circumstances,
    cause: String,
}

/// What may change a driver's answer.
#[derive(PartialEq)]
struct Circumstances {
    hook: Hook,
    mtu: u32,
    carrier: bool,
    program: Option<u32>,
}

impl Attacher {
    /// Has every driver asked again.
    pub fn forget_refusals(&mut self) {
        self.refused.clear();
    }

    pub fn reconcile(
        &mut self,
        dataplane: &mut Dataplane,
        hook: Hook,
        layout: &Layout,
        machine: &Machine,
    ) -> HookReport {
        let wants_xdp = |ifindex: u32| {
            layout.ingress.iter().any(|ingress| ingress.ifindex == ifindex && ingress.hindrance.is_none())
        };
        forget_deleted_filters(dataplane, machine);
        dataplane.retain_hooks(|ifindex, attachment| match attachment {
            Attachment::Egress => {
                layout.measured.contains(&ifindex) || layout.ruled.egress.contains(&ifindex)
            }
            Attachment::Rules => layout.ruled.ingress.contains(&ifindex),
            Attachment::Ingress => layout.labelled.contains(&ifindex),
            Attachment::XdpNative => wants_xdp(ifindex),
            Attachment::XdpGeneric => wants_xdp(ifindex) && hook == Hook::Xdp,
        });
        self.refused.retain(|&ifindex, _| wants_xdp(ifindex));

        let mut report = HookReport::default();
        let wanted = [
            (&layout.measured, Attachment::Egress),
            (&layout.labelled, Attachment::Ingress),
            (&layout.ruled.egress, Attachment::Egress),
            (&layout.ruled.ingress, Attachment::Rules),
        ];
        for (&ifindex, attachment) in
            wanted.iter().flat_map(|&(all, how)| all.iter().map(move |it| (it, how)))
        {
            let Some(interface) = machine.interface(ifindex) else { continue };
            if let Err(error) = dataplane.attach(ifindex, &interface.name, attachment) {
                report.unmeasured.insert(
                    interface.index,
                    format!("{}: cannot attach the tc program: {error:#}", interface.name),
                );
            }
        }
        for ingress in &layout.ingress {
            let Some(interface) = machine.interface(ingress.ifindex) else { continue };
            let outcome =
                ingress.hindrance.clone().map_or_else(|| self.ensure_xdp(dataplane, hook, interface), Err);
            report.ingress.insert(ingress.ifindex, outcome);
        }
        report
    }

    fn ensure_xdp(
        &mut self,
        dataplane: &mut Dataplane,
        hook: Hook,
        interface: &Interface,
    ) -> Result<HookKind, String> {
        let is_attached =
            |attachment: Attachment| dataplane.attached().any(|hook| hook == (interface.index, attachment));
        if is_attached(Attachment::XdpGeneric) {
            return Ok(HookKind::XdpGeneric);
        }
        let circumstances = Circumstances {
            hook,
            mtu: interface.mtu,
            carrier: interface.carrier,
            program: interface.xdp_program,
        };
        if let Some(refusal) =
            self.refused.get(&interface.index).filter(|refusal| refusal.circumstances == circumstances)
        {
            return Err(refusal.cause.clone());
        }
        let mut attach = |attachment: Attachment, kind: HookKind| {
            dataplane.attach(interface.index, &interface.name, attachment).map(|()| kind)
        };
        // Generic XDP runs after the kernel has built its buffers, and turns GRO off, so it must be asked for.
        let outcome = attach(Attachment::XdpNative, HookKind::XdpNative)
            .or_else(|error| {
                if hook == Hook::Xdp {
                    attach(Attachment::XdpGeneric, HookKind::XdpGeneric)
                } else {
                    Err(error)
                }
            })
            .map_err(|error| explain(&error));
        match &outcome {
            Ok(_) => self.refused.remove(&interface.index),
            Err(cause) => {
                self.refused.insert(interface.index, Refusal { circumstances, cause: cause.clone() })
            }
        };
        outcome
    }
}

/// Unlike a tcx link, a filter goes with its qdisc, which scripts for shaping delete freely.
fn forget_deleted_filters(dataplane: &mut Dataplane, machine: &Machine) {
    let mut filters = BTreeMap::<u32, usize>::new();
    for (ifindex, _) in dataplane.attached().filter(|&(_, attachment)| attachment.is_tc() && !has_tcx()) {
        *filters.entry(ifindex).or_default() += 1;
    }
    // The mirror may only be behind, so the kernel has the last word.
    filters.retain(|&ifindex, &mut attached| {
        machine.interface(ifindex).is_some_and(|interface| interface.own_filters < attached)
            && count_own_filters(ifindex).is_ok_and(|left| left < attached)
    });
    dataplane.retain_hooks(|ifindex, attachment| !(attachment.is_tc() && filters.contains_key(&ifindex)));
}

fn explain(error: &anyhow::Error) -> String {
    match os_error(error).and_then(io::Error::raw_os_error) {
        Some(libc::EBUSY | libc::EEXIST) => FOREIGN_PROGRAM.to_owned(),
        Some(libc::EOPNOTSUPP) => NO_NATIVE_XDP.to_owned(),
        _ => format!("its driver refused XDP: {error:#}"),
    }
}
