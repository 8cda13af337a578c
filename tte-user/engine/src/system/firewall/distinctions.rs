//! Asks the firewall of a machine how a link and its backup differ.

use std::net::IpAddr;
use std::sync::PoisonError;

use super::compare;
use super::egress::{is_link_local, path_by};
use super::path::{Device, Question};
use super::state::{Answer, Firewall, MAX_ANSWERS, Shared};
use super::tunnels;
use super::widening::{hull, includes};
use crate::system::distinction::{Cause, Distinction};
use crate::system::family::Family;
use crate::system::interface::{Interface, InterfaceKind};
use crate::system::kernel_state::KernelState;
use crate::system::selector::{Origin, Selector};
use crate::system::unread::Unread;

/// More addresses of a link than this get one selector for the answers of forwarded ports.
const MAX_ANSWER_SOURCES: usize = 4;

/// The traffic for which NAT, the firewall or a tc filter tells `primary` from `backup`, that for NAT first. The
/// tc hook runs after the first two, so a packet that it diverts has been treated as one for the primary.
pub fn distinctions(
    kernel: &KernelState,
    primary: u32,
    backup: u32,
    via: IpAddr,
    family: Family,
) -> Vec<Distinction> {
    let (Some(primary), Some(backup)) = (kernel.interface(primary), kernel.interface(backup)) else {
        return Vec::new();
    };
    let mut distinctions = compare_paths(kernel, [primary, backup], via, family);
    let translated = distinctions.iter().take_while(|it| it.cause.is_nat()).count();
    let mut answers = answers_of_forwarded_ports(&kernel.firewall, primary, family);
    answers.retain(|new| {
        primary.index != backup.index
            && !distinctions[..translated].iter().any(|old| includes(&old.selector, &new.selector))
    });
    distinctions.splice(translated..translated, answers);
    distinctions.extend(tunnels::marked_traffic(kernel, backup, via));
    let unread =
        kernel.unread.iter().find(|unread| unread.part != Unread::IPSEC && primary.index != backup.index);
    let cause = unread.cloned().map(Cause::Unread).or_else(|| skipped_filter(kernel, primary, backup));
    distinctions.extend(cause.map(|cause| Distinction { selector: Selector::default(), cause }));
    distinctions
}

/// Only a filter's kind is known, so one of the same kind on the backup may do anything else.
fn skipped_filter(kernel: &KernelState, primary: &Interface, backup: &Interface) -> Option<Cause> {
    let (under_primary, under_backup) =
        (kernel.devices_under(primary.index), kernel.devices_under(backup.index));
    let mut skipped = under_primary.iter().filter(|own| under_backup.iter().all(|it| it.index != own.index));
    skipped.find_map(|device| {
        let filter = device.egress_filters.first().or(device.enforcing_filters.first())?.clone();
        Some(Cause::TcFilter { interface: device.name.clone(), filter })
    })
}

/// The answers of forwarded ports. They get an address of the link as their source, with no rule after routing.
fn answers_of_forwarded_ports(firewall: &Firewall, link: &Interface, family: Family) -> Vec<Distinction> {
    let Some(rule) = &firewall.survey(family).forwarding_rule else { return Vec::new() };
    let addresses = link.addresses.iter().map(|address| address.addr());
    let mut selectors: Vec<_> = (addresses.filter(|it| Family::of(*it) == family && !is_link_local(it)))
        .map(|it| Selector { source: Some(it.into()), origin: Some(Origin::Transit), ..Selector::default() })
        .collect();
    if selectors.len() > MAX_ANSWER_SOURCES {
        selectors = Vec::from_iter(selectors.into_iter().reduce(|all, next| hull(&all, &next)));
    }
    let cause = Cause::ForwardedPort { rule: rule.clone(), interface: link.name.clone() };
    selectors.into_iter().map(|selector| Distinction { selector, cause: cause.clone() }).collect()
}

/// The packets that reach the tc hook of `link`, and that the rules would treat otherwise on `backup`.
fn compare_paths(
    kernel: &KernelState,
    [link, backup]: [&Interface; 2],
    via: IpAddr,
    family: Family,
) -> Vec<Distinction> {
    let (Shared { tables, answers, .. }, survey) = (&*kernel.firewall.shared, kernel.firewall.survey(family));
    if !survey.depends_on_path {
        return Vec::new();
    }
    let question = Question {
        // The link's next hop is left unknown, since each route has its own.
        link: path_by(kernel, link, None, family),
        backup: path_by(kernel, backup, survey.reads_next_hop.then_some(via), family),
        family,
        ipsec: kernel.ipsec || !kernel.unread.is_empty(),
    };
    let mut answers = answers.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(answer) = answers.get(&question)
        && answer.inputs.as_ref().is_none_or(|known| *known == inputs(kernel))
    {
        return answer.distinctions.clone();
    }
    let inputs = inputs(kernel);
    let found = compare::distinctions(tables, survey, &question, &inputs);
    if answers.len() >= MAX_ANSWERS {
        answers.clear();
    }
    let is_given_up =
        |it: &Distinction| matches!(it.cause, Cause::TooIntricate { .. }) && it.selector.selects_all();
    let needs_inputs = found.as_ref().is_some_and(|found| !found.iter().any(is_given_up));
    let answer = Answer { inputs: needs_inputs.then_some(inputs), distinctions: found.unwrap_or_default() };
    answers.entry(question).insert_entry(answer).get().distinctions.clone()
}

/// The interfaces from which packets can be routed. What a port of a bond or bridge receives is its master's.
pub fn inputs(kernel: &KernelState) -> Vec<Device> {
    let is_port = |interface: &Interface| {
        let master = interface.master.and_then(|master| kernel.interface(master));
        master.is_some_and(|it| matches!(it.kind, InterfaceKind::Bond { .. } | InterfaceKind::Bridge))
    };
    let routed = kernel.interfaces.values().filter(|it| it.kind != InterfaceKind::Loopback && !is_port(it));
    routed.map(Device::new).collect()
}
