//! Marked traffic that must stay out of a tunnel. The outer packets inherit the mark, and meet the policy rules and
//! the firewall with it.

use std::net::IpAddr;
use std::sync::PoisonError;

use super::egress::path_by;
use super::outer::harmful_marks;
use super::path::Question;
use super::state::MAX_ANSWERS;
use crate::system::distinction::{Cause, Distinction};
use crate::system::family::Family;
use crate::system::interface::{Interface, InterfaceKind};
use crate::system::kernel_state::KernelState;
use crate::system::rule::PolicyRule;
use crate::system::selector::{Mark, Selector};

/// For the backup, and for each tunnel beneath it.
pub fn marked_traffic(kernel: &KernelState, backup: &Interface, via: IpAddr) -> Vec<Distinction> {
    let beneath = kernel.all_under(backup, Some(via)).into_iter().filter_map(|index| kernel.interface(index));
    // WireGuard gives its outer packets a mark of their own.
    let inherits = |it: &&Interface| !matches!(&it.kind, InterfaceKind::Other(kind) if kind == "wireguard");
    let mut found: Vec<Distinction> = Vec::new();
    for tunnel in beneath.chain([backup]).filter(inherits) {
        let by_firewall = Family::ALL.into_iter().flat_map(|family| by_firewall(kernel, tunnel, family));
        for (mark, rule) in by_policy_rules(kernel, tunnel).into_iter().chain(by_firewall) {
            let selector = Selector { mark: Some(mark), ..Selector::default() };
            if found.iter().all(|old| old.selector != selector) {
                found.push(Distinction {
                    selector,
                    cause: Cause::OuterPackets { rule, tunnel: tunnel.name.clone() },
                });
            }
        }
    }
    found
}

/// The marks for which a rule may choose another route to a remote end than it does without a mark.
fn by_policy_rules(kernel: &KernelState, tunnel: &Interface) -> Vec<(Mark, String)> {
    let may_route = |rule: &PolicyRule| {
        (rule.invert || rule.input.as_deref().is_none_or(|input| input == "lo"))
            && tunnel.underlay.remotes.iter().any(|&remote| rule.may_match_destination(remote.into()))
    };
    let mut found = Vec::new();
    for (position, rule) in kernel.rules.iter().enumerate() {
        let skips_a_route = || rule.leads_to_main() && kernel.rules[position..].iter().any(may_route);
        let Some(mark) = rule.mark.filter(|_| may_route(rule) || skips_a_route()) else { continue };
        let marks =
            if mark.value & mark.mask == 0 { Mark::any_bit_of(mark.mask).collect() } else { vec![mark] };
        found.extend(marks.into_iter().map(|mark| (mark, rule.to_string())));
    }
    found
}

fn by_firewall(kernel: &KernelState, tunnel: &Interface, family: Family) -> Vec<(Mark, String)> {
    let remotes: Vec<_> =
        tunnel.underlay.remotes.iter().copied().filter(|&it| Family::of(it) == family).collect();
    if remotes.is_empty() || !kernel.firewall.survey(family).reads_marks {
        return Vec::new();
    }
    let shared = &kernel.firewall.shared;
    let mut answers = shared.harmful_marks.lock().unwrap_or_else(PoisonError::into_inner);
    if answers.len() >= MAX_ANSWERS {
        answers.clear();
    }
    let on_device = |device| {
        let path = path_by(kernel, device, None, family);
        let question = Question { link: path.clone(), backup: path, family, ipsec: kernel.ipsec };
        let answer = answers.entry((question, remotes.clone()));
        answer.or_insert_with_key(|(question, _)| harmful_marks(&shared.tables, question, &remotes)).clone()
    };
    kernel.lower_devices(tunnel, None).into_iter().flat_map(on_device).collect()
}
