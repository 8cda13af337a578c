//! What holds for a while, such as "this backup is unusable". The log tells each once, when it begins.

use std::collections::BTreeSet;

use tte_core::config::Hook;

use super::rules;
use super::view::View;
use crate::api::{EventKind, Note};

pub fn conditions(view: &View<'_>) -> Vec<Note> {
    let View { config, kernel, plan, hooks, .. } = view;
    let mut notes: Vec<Note> = warnings(view).map(|it| EventKind::Warning.note(it)).collect();
    let fallback = if config.dataplane.hook == Hook::Xdp { EventKind::Warning } else { EventKind::Hook };
    notes.extend(hooks.fallbacks(kernel).map(|it| fallback.note(it)));
    let attached = hooks.statuses(config, plan, kernel).into_iter();
    let attached = attached.map(|hook| format!("{}: attached at the {} hook", hook.interface, hook.hook));
    notes.extend(hooks.harms(kernel).chain(attached).map(|it| EventKind::Hook.note(it)));
    notes.extend(plan.links.iter().filter(|link| link.carrier).map(|link| {
        let message = format!("{}: up, with a capacity of {}", link.interface, link.capacity);
        EventKind::Link.note_on(&link.interface, message)
    }));
    notes.extend(plan.backups.iter().map(|backup| {
        let state =
            view.why_unusable(backup).map_or_else(|| "usable".to_owned(), |it| format!("unusable: {it}"));
        let message = format!("{}: backup {} is {state}", backup.protects, backup.name);
        EventKind::Backup.note_on(&backup.protects, message)
    }));
    notes.extend(view.findings.iter().filter_map(|(link, finding)| {
        let unrelieved = finding.unrelieved.as_ref()?;
        let kind = if unrelieved.cause.is_warning() { EventKind::Warning } else { EventKind::Link };
        Some(kind.note_on(link, unrelieved.message(link)))
    }));
    notes.extend(plan.problems.notes.iter().map(|it| EventKind::Backup.note(it.clone())));
    notes
}

fn warnings(view: &View<'_>) -> impl Iterator<Item = String> {
    let View { config, kernel, plan, hooks, .. } = view;
    let usable = plan.paths.iter().filter(|backup| backup.unusable.is_none());
    let links = plan.exits.intersection(&plan.measured).copied();
    let targets: BTreeSet<u32> = usable.filter_map(|backup| backup.ifindex).chain(links).collect();
    let targets = targets.into_iter().filter(|_| hooks.uses_xdp());
    (plan.problems.faults.iter().map(ToString::to_string))
        .chain(plan.problems.warnings.iter().cloned())
        .chain(view.orders.warnings(plan, kernel))
        .chain(hooks.unmeasured.values().cloned())
        .chain(targets.filter_map(|ifindex| view.watchdog.refusal(kernel, config.dataplane.hook, ifindex)))
        .chain(view.probes.warnings())
        .chain(view.nat.warnings(plan))
        .chain(view.billing.warnings())
        .chain(super::billing::unkept_commits(view))
        .chain(view.routes.why_full())
        .chain(view.staleness())
        .chain(rules::warnings(view.rules))
}
