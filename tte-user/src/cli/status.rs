//! `tte status`.

use anyhow::Result;
use tte_core::config::Mode;
use tte_core::control::LinkMode;
use tte_ebpf::Reason;

use super::Output;
use super::format::{count, mebibytes, percent, rate, uptime, warnings};
use super::table::Column::{Left, Right};
use super::table::{paragraphs, table};
use crate::api::{BackupStatus, Client, HookStatus, Latency, LinkStatus, Status};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.status()?, |status| {
        paragraphs([
            summary(status),
            warnings(&status.warnings),
            links(&status.links),
            unrelieved(status),
            backups(&status.backups),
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
    let columns = [
        Left("LINK"),
        Left("PORT"),
        Left("STATE"),
        Right("CAPACITY"),
        Right("OFFERED"),
        Right("PACKETS/S"),
        Right("DIVERTED"),
        Right("LOAD"),
        Right("USE"),
        Right("ACTIVE FLOWS"),
    ];
    let row = |link: &LinkStatus| {
        [
            link.interface.clone(),
            link.port.clone(),
            state(link),
            if link.capacity_bps == 0 { String::new() } else { rate(link.capacity_bps) },
            rate(link.offered_bps),
            link.offered_pps.to_string(),
            rate(link.diverted_bps),
            rate(link.load_bps),
            link.utilisation().map(percent).unwrap_or_default(),
            link.active_flows.to_string(),
        ]
    };
    table(columns, links.iter().map(row))
}

fn backups(backups: &[BackupStatus]) -> Vec<String> {
    let columns =
        [Left("BACKUP"), Left("PROTECTS"), Left("INTERFACE"), Left("VIA"), Right("CARRIES"), Left("STATE")];
    let row = |backup: &BackupStatus| {
        let state = if backup.usable { "usable" } else { "unusable" };
        [
            backup.name.clone(),
            backup.protects.clone(),
            backup.interface.clone(),
            backup.via.map(|via| via.to_string()).unwrap_or_default(),
            rate(backup.carried_bps),
            backup.reason.as_ref().map_or_else(|| state.into(), |reason| format!("{state}: {reason}")),
        ]
    };
    table(columns, backups.iter().map(row))
}

pub(super) fn hooks(hooks: &[HookStatus]) -> Vec<String> {
    let rows = hooks.iter().map(|hook| [hook.interface.clone(), hook.hook.to_string(), hook.reason.clone()]);
    table([Left("INTERFACE"), Left("HOOK"), Left("REASON")], rows)
}

fn is_sent(reason: &str) -> bool {
    [Reason::XdpRedirected, Reason::TcRedirected].map(Reason::name).contains(&reason)
}

fn counters(status: &Status, heading: &'static str, belongs: fn(&str) -> bool) -> Vec<String> {
    let seen = status.counters.iter().filter(|(reason, packets)| **packets > 0 && belongs(reason));
    let rows = seen.map(|(reason, packets)| [reason.clone(), packets.to_string()]);
    table([Left(heading), Right("PACKETS")], rows)
}
