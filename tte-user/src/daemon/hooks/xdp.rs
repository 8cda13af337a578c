//! Attaches XDP, and disarms it where detaching could disturb a port.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io};

use tte_engine::hooks::HookReport;
use tte_engine::plan::Plan;
use tte_engine::plan::driver::NO_NATIVE_XDP;
use tte_engine::rules::RuleHooks;

use super::tc;
use crate::api::HookKind;
use crate::dataplane::{Attachment, Dataplane, Placement};
use crate::error::{is_shortage, os_error};
use crate::kernel::{Interface, KernelState, is_disturbed_by_xdp};

pub const FOREIGN_PROGRAM: &str = "another XDP program is attached, and is left in place";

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
    kind: HookKind,
    mtu: u32,
    program: Option<u32>,
}

enum Failure {
    /// tte lacked descriptors or memory, so the driver is asked again.
    Shortage(String),
    Refusal(String),
}

impl Attacher {
    /// Has every driver asked again.
    pub fn forget_refusals(&mut self) {
        self.refused.clear();
    }

    /// The ports on which XDP is to act.
    pub fn armed(&self, plan: &Plan) -> BTreeSet<u32> {
        let wanted =
            plan.ingress.iter().filter(|ingress| ingress.hindrance.is_none() && ingress.attachment.is_ok());
        wanted.map(|ingress| ingress.ifindex).filter(|ifindex| !self.refused.contains_key(ifindex)).collect()
    }

    /// Attaches the tc programs, and then XDP.
    pub fn attach(
        &mut self,
        dataplane: &mut Dataplane,
        plan: &Plan,
        ruled: &RuleHooks,
        kernel: &KernelState,
    ) -> HookReport {
        let mut report = HookReport::default();
        tc::reconcile(dataplane, plan, ruled, kernel, &mut report);
        let suited: BTreeMap<u32, Attachment> = (plan.ingress.iter())
            .filter_map(|ingress| Some((ingress.ifindex, attachment(*ingress.attachment.as_ref().ok()?))))
            .collect();
        dataplane.retain_hooks(|ifindex, attached| {
            attached.is_tc() || stays(attached, suited.get(&ifindex).copied(), kernel, ifindex)
        });
        self.refused.retain(|ifindex, _| suited.contains_key(ifindex));
        for ingress in &plan.ingress {
            let Some(port) = kernel.interface(ingress.ifindex) else { continue };
            let outcome =
                ingress.xdp().and_then(|kind| self.ensure(dataplane, port, kind, &mut report).map(|()| kind));
            report.ingress.insert(port.index, outcome);
        }
        dataplane.arm(self.armed(plan));
        report
    }

    fn ensure(
        &mut self,
        dataplane: &mut Dataplane,
        port: &Interface,
        kind: HookKind,
        report: &mut HookReport,
    ) -> Result<(), String> {
        let circumstances = Circumstances { kind, mtu: port.mtu, program: port.xdp_program };
        if let Some(refusal) = self.refused.get(&port.index).filter(|it| it.circumstances == circumstances) {
            return Err(refusal.cause.clone());
        }
        self.refused.remove(&port.index);
        let watched = dataplane.watch_losses().map_err(|error| explain(&error, || unobservable(&error)));
        let outcome = watched.and_then(|()| {
            let attached = dataplane.attach(port.index, attachment(kind), Placement::default());
            attached.map_err(|error| explain(&error, || refusal(&error)))
        });
        outcome.map_err(|failure| match failure {
            Failure::Shortage(cause) => {
                report.was_short = true;
                cause
            }
            Failure::Refusal(cause) => {
                self.refused.insert(port.index, Refusal { circumstances, cause: cause.clone() });
                cause
            }
        })
    }
}

fn attachment(kind: HookKind) -> Attachment {
    if kind == HookKind::XdpGeneric { Attachment::XdpGeneric } else { Attachment::XdpNative }
}

/// A program stays through a hindrance, such as a firewall. Where it is no longer wanted at all, it still stays until
/// tte ends if detaching it would disturb the port.
fn stays(attached: Attachment, suited: Option<Attachment>, kernel: &KernelState, ifindex: u32) -> bool {
    let is_disturbed = || kernel.interface(ifindex).is_some_and(|port| is_disturbed_by_xdp(kernel, port));
    suited == Some(attached) || (attached == Attachment::XdpNative && is_disturbed())
}

/// Why XDP is not used on a kernel whose tracepoints tte cannot use.
pub fn unobservable(cause: &impl fmt::Display) -> String {
    // After the first line may come the whole log of the verifier.
    let cause = format!("{cause:#}");
    format!("tte could not see lost redirects: {}", cause.lines().next().unwrap_or_default())
}

fn explain(error: &anyhow::Error, otherwise: impl FnOnce() -> String) -> Failure {
    match os_error(error).filter(|error| is_shortage(error) && error.raw_os_error() != Some(libc::ENOMEM)) {
        Some(error) => Failure::Shortage(format!("tte has run out of descriptors or buffers: {error}")),
        None => Failure::Refusal(otherwise()),
    }
}

fn refusal(error: &anyhow::Error) -> String {
    match os_error(error).and_then(io::Error::raw_os_error) {
        Some(libc::EBUSY | libc::EEXIST) => FOREIGN_PROGRAM.to_owned(),
        Some(libc::EOPNOTSUPP) => NO_NATIVE_XDP.to_owned(),
        // A driver may have stopped its port before it found that, so it is not asked every second.
        Some(libc::ENOMEM) => "there was no memory for XDP; reload to try again".to_owned(),
        _ => format!("its driver refused XDP: {error:#}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kernel(driver: &str) -> KernelState {
        let port = Interface { index: 1, driver: Some(driver.to_owned()), ..Interface::default() };
        KernelState { interfaces: [(1, port)].into(), ..KernelState::default() }
    }

    #[test]
    fn program_is_detached_only_where_that_is_harmless() {
        let unwanted = |driver| stays(Attachment::XdpNative, None, &kernel(driver), 1);
        assert_eq!(
            ["ixgbe", "virtio_net", "new", "sfc", "veth"].map(unwanted),
            [true, true, true, false, false]
        );
    }

    #[test]
    fn lack_of_descriptors_is_not_blamed_on_the_driver() {
        let error = anyhow::Error::new(io::Error::from_raw_os_error(libc::EMFILE)).context("bpf_link_create");
        let Failure::Shortage(cause) = explain(&error, || refusal(&error)) else { panic!("it is a refusal") };
        assert!(cause.contains("descriptors") && !cause.contains("driver"), "{cause}");
    }
}
