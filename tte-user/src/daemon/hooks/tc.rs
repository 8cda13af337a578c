//! Attaches the tc programs, and keeps the one that counts ahead of others'.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use tte_engine::hooks::HookReport;
use tte_engine::plan::Plan;
use tte_engine::rules::RuleHooks;

use crate::dataplane::{Attachment, Dataplane, Placement};
use crate::kernel::{
    Interface, KernelState, count_own_filters, current_name, first_foreign_priority, has_tcx, is_overtaken,
};

/// Behind everyone else's filters, and clear of the priorities that operators choose.
const LAST_PRIORITY: u16 = 0xfff0;

/// Each tcx link takes a descriptor. Beyond these, interfaces that are not measured get filters, which take none.
const MAX_LINKS: usize = 64;

pub fn reconcile(
    dataplane: &mut Dataplane,
    plan: &Plan,
    ruled: &RuleHooks,
    kernel: &KernelState,
    report: &mut HookReport,
) {
    let (deleted, overtaken) = (deleted_filters(dataplane, kernel), overtaken(plan, kernel));
    let noted = &plan.labelled | &wires_of_backups(plan, kernel);
    dataplane.retain_hooks(|ifindex, attachment| match attachment {
        Attachment::XdpNative | Attachment::XdpGeneric => true,
        _ if deleted.contains(&ifindex) => false,
        Attachment::Egress if overtaken.contains(&ifindex) => false,
        Attachment::Egress => plan.measured.contains(&ifindex) || ruled.egress.contains(&ifindex),
        Attachment::Rules => ruled.ingress.contains(&ifindex),
        Attachment::Ingress => noted.contains(&ifindex),
    });
    let mut links = dataplane.attached().filter(|(_, it)| it.is_tc()).count() - dataplane.filters().count();
    let wanted = [
        (&plan.measured, Attachment::Egress),
        (&noted, Attachment::Ingress),
        (&ruled.egress, Attachment::Egress),
        (&ruled.ingress, Attachment::Rules),
    ];
    for (&ifindex, attachment) in wanted.iter().flat_map(|&(all, how)| all.iter().map(move |it| (it, how))) {
        let Some(interface) = kernel.interface(ifindex) else { continue };
        if dataplane.is_attached(ifindex, attachment) {
            continue;
        }
        let counts = attachment == Attachment::Egress && plan.measured.contains(&ifindex);
        let placement = if counts { place_first(ifindex) } else { Ok(place_last(interface, links)) };
        let is_crowded = matches!(placement, Ok(Placement::Filter(1)));
        links += usize::from(matches!(placement, Ok(Placement::First | Placement::Last)));
        let Err(error) = placement.and_then(|placement| dataplane.attach(ifindex, attachment, placement))
        else {
            continue;
        };
        // Containers come and go faster than the mirror tells of them.
        if !counts && current_name(ifindex).is_err_and(|error| error.raw_os_error() == Some(libc::ENXIO)) {
            continue;
        }
        let cause = match is_crowded {
            true => {
                "another's egress filter has priority 1, and would hide the load; give it a higher number"
                    .into()
            }
            false => format!("{error:#}"),
        };
        let cause = format!("{}: cannot attach the tc program: {cause}", interface.name);
        if counts && !is_crowded {
            report.fault.get_or_insert_with(|| cause.clone());
        }
        report.unmeasured.insert(ifindex, cause);
    }
}

/// Where a packet may come from a backup's neighbour. The interfaces of learnt backups stay while their paths come and go.
fn wires_of_backups(plan: &Plan, kernel: &KernelState) -> BTreeSet<u32> {
    let backups =
        plan.paths.iter().filter_map(|backup| backup.ifindex).chain(plan.port_names.keys().copied());
    backups.filter_map(|it| kernel.interface(it)).filter(|it| it.ethernet).map(Interface::wire).collect()
}

/// Another's program may end the chain, and the program that counts would then see nothing. Of two BPF filters with one
/// priority, the newer runs first.
fn place_first(ifindex: u32) -> Result<Placement> {
    if has_tcx() {
        return Ok(Placement::First);
    }
    let ahead = first_foreign_priority(ifindex)?.map(|priority| priority.saturating_sub(1));
    Ok(Placement::Filter(ahead.unwrap_or(LAST_PRIORITY).clamp(1, LAST_PRIORITY)))
}

/// What others drop then stays dropped.
fn place_last(interface: &Interface, links: usize) -> Placement {
    // A filter may be left from a crash, and attaching another replaces it.
    let suits_link = (links < MAX_LINKS && interface.own_filters == 0) || interface.has_ingress_qdisc;
    if has_tcx() && suits_link { Placement::Last } else { Placement::Filter(LAST_PRIORITY) }
}

/// Unlike a tcx link, a filter goes with its qdisc, which scripts for shaping delete freely.
fn deleted_filters(dataplane: &Dataplane, kernel: &KernelState) -> BTreeSet<u32> {
    let mut filters = BTreeMap::<u32, usize>::new();
    dataplane.filters().for_each(|ifindex| *filters.entry(ifindex).or_default() += 1);
    // The mirror may lag, so ask the kernel.
    filters.retain(|&ifindex, &mut attached| {
        kernel.interface(ifindex).is_some_and(|interface| interface.own_filters < attached)
            && count_own_filters(ifindex).is_ok_and(|left| left < attached)
    });
    filters.into_keys().collect()
}

fn overtaken(plan: &Plan, kernel: &KernelState) -> BTreeSet<u32> {
    let suspects = plan.measured.iter().filter(|&&it| kernel.interface(it).is_some_and(|it| it.is_overtaken));
    suspects.copied().filter(|&ifindex| is_overtaken(ifindex).unwrap_or(false)).collect()
}
