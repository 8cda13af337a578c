//! `tte status`.

use anyhow::Result;
use tte_core::config::Mode;
use tte_core::control::LinkMode;
use tte_ebpf::Reason;

use super::format::{count, mebibytes, percent, rate, uptime, warnings};
use super::table::{Table, list, paragraphs};
use super::{Output, evidence};
use crate::api::{BackupStatus, Client, HookStatus, Latency, LinkStatus, Status};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.status()?, |status| {
        paragraphs([
            summary(status),
            warnings(&status.warnings),
            links(&status.links),
            unrelieved(status),
            backups(&status.backups),
            evidence(status),
            hooks(&status.hooks),
            counters(status, "SENT BY TTE", is_sent),
            counters(status, "LEFT TO THE KERNEL", |reason| !is_sent(reason)),
        ])
    })
}

pub(super) fn headline(status: &Status) -> String {
    let mode = match status.mode {
        Mode::Active => "active",
        Mode::Observe => "observing (nothing is moved)",
    };
    format!("tte {}, {mode}, up {}", status.version, uptime(status.uptime_s))
}

pub(super) fn state(link: &LinkStatus) -> String {
    match link.mode {
        LinkMode::Running => link.state.to_string(),
        mode => format!("{}, {mode}", link.state),
    }
}

/// A measured capacity comes first, since the utilisation is a share of that.
pub(super) fn capacity(link: &LinkStatus) -> String {
    match (link.measured_capacity_bps, link.capacity_bps) {
        (_, 0) => String::new(),
        (None, stated) => rate(stated),
        (Some(measured), stated) => format!("{} of {}", rate(measured), rate(stated)),
    }
}

fn evidence(status: &Status) -> Vec<String> {
    let links = status.links.iter().map(|it| (it.interface.as_str(), &it.evidence));
    evidence::table(links.chain(status.backups.iter().map(|it| (it.name.as_str(), &it.evidence))))
}

/// Those that are not among the warnings.
fn unrelieved(status: &Status) -> Vec<String> {
    let messages = status.links.iter().filter_map(LinkStatus::unrelieved_message);
    messages.filter(|message| !status.warnings.contains(message)).collect()
}

fn summary(status: &Status) -> Vec<String> {
    let latency =
        |Latency { p50_us, p99_us, max_us }| format!("p50 {p50_us} us, p99 {p99_us} us, max {max_us} us");
    vec![
        headline(status),
        format!("{}, {} of tables", count(status.routes, "route"), mebibytes(status.table_bytes)),
        format!(
            "{} ({} missed), {}",
            count(status.samples, "sample"),
            status.missed_samples,
            count(status.moves, "move")
        ),
        format!(
            "sampling: {}; deciding: {}",
            latency(status.sample_latency),
            latency(status.decision_latency)
        ),
    ]
}

fn links(links: &[LinkStatus]) -> Vec<String> {
    Table::new(links)
        .left("LINK", |it| &it.interface)
        .left("PORT", |it| &it.port)
        .left("STATE", state)
        .right("CAPACITY", capacity)
        .right("OFFERED", |it| rate(it.offered_bps))
        .right("PACKETS/S", |it| it.offered_pps)
        .right("DIVERTED", |it| rate(it.diverted_bps))
        .right("LOAD", |it| rate(it.load_bps))
        .right("USE", |it| list(it.utilisation().map(percent)))
        .right("RECEIVED", |it| rate(it.received_bps))
        .right("ACTIVE FLOWS", |it| it.active_flows)
        .lines()
}

fn backups(backups: &[BackupStatus]) -> Vec<String> {
    let state = |backup: &BackupStatus| {
        let state = if backup.usable { "usable" } else { "unusable" };
        backup.reason.as_ref().map_or_else(|| state.into(), |reason| format!("{state}: {reason}"))
    };
    Table::new(backups)
        .left("BACKUP", |it| &it.name)
        .left("PROTECTS", |it| &it.protects)
        .left("INTERFACE", |it| &it.interface)
        .left("VIA", |it| list(it.via))
        .right("CARRIES", |it| rate(it.carried_bps))
        .left("STATE", state)
        .lines()
}

pub(super) fn hooks(hooks: &[HookStatus]) -> Vec<String> {
    Table::new(hooks)
        .left("INTERFACE", |it| &it.interface)
        .left("HOOK", |it| it.hook)
        .left("REASON", |it| &it.reason)
        .lines()
}

fn is_sent(reason: &str) -> bool {
    [Reason::XdpRedirected, Reason::TcRedirected].map(Reason::name).contains(&reason)
}

fn counters(status: &Status, heading: &'static str, belongs: fn(&str) -> bool) -> Vec<String> {
    let seen = status.counters.iter().filter(|(reason, packets)| **packets > 0 && belongs(reason));
    Table::new(seen).left(heading, |(reason, _)| reason).right("PACKETS", |(_, packets)| packets).lines()
}
