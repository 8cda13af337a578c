//! `tte status`.

use anyhow::Result;
use tte_core::config::Mode;
use tte_core::units::{Rate, Share};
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
            backups(&status.backups),
            hooks(&status.hooks),
            counters(status, "SENT BY TTE", is_sent),
            counters(status, "LEFT TO THE KERNEL", |reason| !is_sent(reason)),
        ])
    })
}

fn summary(status: &Status) -> Vec<String> {
    let mode = match status.mode {
        Mode::Active => "active",
        Mode::Observe => "observing (nothing is moved)",
    };
    let latency =
        |Latency { p50_us, p99_us, max_us }| format!("p50 {p50_us} us, p99 {p99_us} us, max {max_us} us");
    vec![
        format!("tte {}, {mode}, up {}", status.version, uptime(status.uptime_s)),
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
        let if_capacity_is_known = |cell| if link.capacity_bps == 0 { String::new() } else { cell };
        [
            link.interface.clone(),
            link.port.clone(),
            link.state.to_string(),
            if_capacity_is_known(rate(link.capacity_bps)),
            rate(link.offered_bps),
            link.offered_pps.to_string(),
            rate(link.diverted_bps),
            rate(link.load_bps),
            if_capacity_is_known(percent(Share::of(
                Rate::from_bps(link.load_bps),
                Rate::from_bps(link.capacity_bps),
            ))),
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
