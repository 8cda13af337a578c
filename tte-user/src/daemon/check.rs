//! `tte check`: what the daemon would do on this machine. It changes nothing.

use std::collections::BTreeMap;
use std::path::Path;

use tte_core::config::{Config, Hook, Mode, SourceKind};
use tte_core::rules::Rule;
use tte_engine::hooks::HookReport;
use tte_engine::nat::Setup;
use tte_engine::plan::{Ingress, Plan, unrouted_segments};
use tte_engine::watchdog;
use tte_proto::bgp::Family;

use super::hooks::{FOREIGN_PROGRAM, unobservable};
use super::{bgp_check, prerequisites};
use crate::api::{self, CheckReport, Severity};
use crate::dataplane::is_own_program;
use crate::feeds::frr::{Vty, unavailable};
use crate::feeds::{Distrust, ospf};
use crate::kernel::{self, Interface, KernelState, nat};
use crate::monitor;

/// Holds `config` against this machine. `socket` overrides the one that it names.
pub fn check(config: &Config, socket: Option<&Path>) -> CheckReport {
    let mut report = CheckReport::default();
    let group = config.socket_group.as_ref().map_or(Ok(()), |group| api::group_id(group).map(drop));
    let faults =
        [prerequisites::kernel(), group.map_err(Into::into), monitor::check(config).map_err(Into::into)];
    for error in faults.into_iter().filter_map(Result::err) {
        report.add(Severity::Error, error);
    }
    if let Err(error) = prerequisites::privileges() {
        report.add(
            Severity::Warning,
            format!("tte run would fail for this user, and the check sees less: {error}"),
        );
    }
    match kernel::read_state() {
        Ok(kernel) => examine(config, &kernel, &mut report),
        Err(error) => {
            report.add(Severity::Error, format!("cannot read this machine's interfaces: {error:#}"))
        }
    }
    bgp_check::examine(config, socket.unwrap_or(&config.socket), &mut report);
    check_routes(config, &mut report);
    report
}

fn examine(config: &Config, kernel: &KernelState, report: &mut CheckReport) {
    let plan = Plan::new(config, kernel);
    for (link, planned) in config.links.iter().zip(&plan.links).filter(|(_, it)| !it.capacity.is_zero()) {
        let (high, low) =
            (link.settings.high.resolve(planned.capacity), link.settings.low.resolve(planned.capacity));
        let backups: Vec<&str> =
            config.backups_of(&link.interface).map(|backup| backup.name.as_str()).collect();
        let action = match (backups.is_empty(), config.mode) {
            (true, _) => "only measured".to_owned(),
            (false, Mode::Observe) => {
                format!("above {high}, reports what it would move to {}", backups.join(", "))
            }
            (false, Mode::Active) => {
                format!("above {high}, diverts to {}; relaxed below {low}", backups.join(", "))
            }
        };
        let commit = link.terms.iter().map(|it| format!("; is held to its commit of {}", it.commit));
        let action: String = [action].into_iter().chain(commit).collect();
        report.add(
            Severity::Ok,
            format!("{}: {} on port {}, {action}", link.interface, planned.capacity, planned.ports[0]),
        );
    }
    if let Some(igp) = &config.igp {
        let role = if igp.listen_only { "listens to" } else { "speaks" };
        let pair =
            igp.veth_peer.as_ref().map(|peer| format!(", and expects the router on its veth peer {peer}"));
        report.add(Severity::Ok, format!("{}: {role} IS-IS{}", igp.interface, pair.unwrap_or_default()));
    }
    let mut lacks = BTreeMap::new();
    for backup in &config.backups {
        if let Some(source) = backup.source.kind()
            && let Some(lack) = lacks.entry(source).or_insert_with(|| lack_of(source, config))
        {
            report.add(Severity::Warning, backup.error(lack));
        }
    }
    if let Some(pcep) = &config.pcep {
        report.add(
            Severity::Ok,
            format!("PCE {}: is asked for paths, with {} bring-up", pcep.peer, pcep.bring_up),
        );
    }
    for neighbor in config.bgp.iter().flat_map(|bgp| &bgp.neighbors) {
        let families: Vec<_> = neighbor.offered().iter().map(ToString::to_string).collect();
        report.add(
            Severity::Ok,
            format!("{}: BGP with AS {} for {}", neighbor.name(), neighbor.asn, families.join(", ")),
        );
    }
    for rule in &config.rules {
        let when: Vec<_> = rule.when.iter().map(ToString::to_string).collect();
        let when = if when.is_empty() { "always".to_owned() } else { when.join("; ") };
        let Rule { filter, actions, .. } = &rule.timeless;
        report.add(Severity::Ok, format!("rule \"{}\": {filter}: {actions}, {when}", rule.name));
    }
    let predict = |ingress: &Ingress| {
        let interface = kernel.interface(ingress.ifindex)?;
        Some((ingress.ifindex, ingress.xdp().and_then(|kind| predict_xdp(interface).map(|()| kind))))
    };
    let hooks =
        HookReport { ingress: plan.ingress.iter().filter_map(predict).collect(), ..HookReport::default() };
    let severity = if config.dataplane.hook == Hook::Xdp { Severity::Warning } else { Severity::Ok };
    hooks.fallbacks(kernel).for_each(|fallback| report.add(severity, fallback));
    hooks.harms(kernel).for_each(|harm| report.add(Severity::Warning, harm));
    if hooks.uses_xdp() {
        let refusals = plan
            .paths
            .iter()
            .filter_map(|backup| watchdog::known_refusal(kernel, config.dataplane.hook, backup.ifindex?));
        refusals.for_each(|refusal| report.add(Severity::Warning, refusal));
    }
    plan.problems.notes.iter().for_each(|note| report.add(Severity::Ok, note));
    let setup =
        Setup::new(config, &plan, kernel, &Setup::of_routes(nat::slot_routes().unwrap_or_default()), &[]);
    if !setup.choices.is_empty() {
        setup.describe().iter().for_each(|line| report.add(Severity::Ok, format!("adds {line}")));
    }
    plan.problems.warnings.iter().for_each(|warning| report.add(Severity::Warning, warning));
    plan.problems.faults.iter().for_each(|fault| report.add(Severity::Error, fault));
    report.hooks = hooks.statuses(config, &plan, kernel);
}

/// Why a source would have no paths, as far as can be told without a session.
fn lack_of(source: SourceKind, config: &Config) -> Option<String> {
    match source {
        SourceKind::Igp => {
            let mut neighbors = config.bgp.iter().flat_map(|bgp| &bgp.neighbors);
            let has_link_state = neighbors.any(|neighbor| neighbor.families.contains(&Family::LinkState));
            (config.igp.is_none() && !has_link_state).then(|| Distrust::Off.to_string())
        }
        SourceKind::Frr => {
            Vty::connect(&config.frr.directory, "zebra").err().map(|error| unavailable(&error))
        }
        SourceKind::Ospf => ospf::interfaces(&config.frr.directory).err().map(|error| unavailable(&error)),
        SourceKind::Pce | SourceKind::Routes | SourceKind::Bgp => None,
    }
}

/// What the plan does not know about attaching XDP.
fn predict_xdp(interface: &Interface) -> Result<(), String> {
    if interface.xdp_program.is_some_and(|id| !is_own_program(id)) {
        return Err(FOREIGN_PROGRAM.to_owned());
    }
    kernel::offsets().map(drop).map_err(|error| unobservable(&error))
}

fn check_routes(config: &Config, report: &mut CheckReport) {
    let limit = config.dataplane.max_routes as usize;
    let routes = match kernel::read_routes() {
        Ok(routes) => routes,
        Err(error) => {
            return report.add(Severity::Error, format!("cannot read the routing table: {error:#}"));
        }
    };
    unrouted_segments(config, kernel::forwards_to)
        .iter()
        .for_each(|fault| report.add(Severity::Error, fault));
    match routes.iter().filter(|(_, route)| matches!(**route, kernel::Route::Forward(_))).count() {
        count if count > limit => {
            report.add(Severity::Warning, kernel::table_full(config.dataplane.max_routes))
        }
        _ => report.add(Severity::Ok, format!("{} routes to mirror", routes.len())),
    }
}
