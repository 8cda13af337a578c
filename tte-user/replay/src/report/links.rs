//! The tables of links, flows and failures.

use std::fmt;

use tte_core::units::Rate;

use super::html::table;
use crate::compare::{Findings, Pair};
use crate::format::{bytes, percent, seconds};
use crate::planning::Failure;

/// The rows of a table that show at first.
const SHOWN: usize = 12;

fn rate(bps: u64) -> String {
    Rate::from_bps(bps).to_string()
}

/// A long table ends in a part that opens.
fn folded<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    id: &str,
    headings: &[&str; N],
    mut rows: impl ExactSizeIterator<Item = [String; N]>,
) -> fmt::Result {
    table(f, id, headings, rows.by_ref().take(SHOWN))?;
    if rows.len() > 0 {
        writeln!(f, "<details><summary>{} more</summary>", rows.len())?;
        table(f, &format!("more-{id}"), headings, rows)?;
        writeln!(f, "</details>")?;
    }
    Ok(())
}

pub fn percentiles(f: &mut fmt::Formatter<'_>, findings: &Findings, ports: &[Pair<'_>]) -> fmt::Result {
    writeln!(f, "<h2>Load of each link</h2>")?;
    writeln!(
        f,
        "<p class=\"aside\">Each cell is a share of the capacity, without tte → with tte. The percentiles are of means over \
         five minutes, or over the link's billing window. The peak is the highest load at any moment.</p>"
    )?;
    let row = |&Pair { without, with }: &Pair<'_>| {
        let change = |[without, with]: [f64; 2]| format!("{} → {}", percent(without), percent(with));
        let share = |rates: [u64; 2]| change(rates.map(|bps| bps as f64 / with.capacity_bps as f64));
        [
            with.link.clone(),
            rate(with.capacity_bps),
            share([without.p50_bps, with.p50_bps]),
            share([without.p95_bps, with.p95_bps]),
            share([without.p99_bps, with.p99_bps]),
            change([without.peak_utilisation, with.peak_utilisation]),
        ]
    };
    folded(
        f,
        "loads",
        &["Link", "Capacity", "Median", "95th percentile", "99th percentile", "Peak"],
        ports.iter().map(row),
    )?;
    if ports.iter().any(|it| it.with.commit_bps.is_some()) {
        writeln!(f, "<h2>Billed percentiles</h2>")?;
        table(
            f,
            "percentiles",
            &["Link", "Commit", "Without", "with tte"],
            findings.percentiles().into_iter(),
        )?;
    }
    Ok(())
}

pub fn overloads(f: &mut fmt::Formatter<'_>, id: &str, ports: &[Pair<'_>]) -> fmt::Result {
    let headings = [
        "Link",
        "Overload without",
        "with tte",
        "Peak without",
        "with tte",
        "Above high without",
        "with tte",
    ];
    let row = |&Pair { without, with }: &Pair<'_>| {
        [
            with.link.clone(),
            bytes(without.overload_bytes),
            bytes(with.overload_bytes),
            percent(without.peak_utilisation),
            percent(with.peak_utilisation),
            seconds(without.time_above_high_s),
            seconds(with.time_above_high_s),
        ]
    };
    folded(f, id, &headings, ports.iter().map(row))
}

pub fn failures(f: &mut fmt::Formatter<'_>, failures: &[Failure]) -> fmt::Result {
    writeln!(f, "<h2>If one link fails</h2>")?;
    writeln!(f, "<p class=\"aside\">Each link is down for the whole trace. The worst comes first.</p>")?;
    let headings =
        ["Failed link", "No route", "Overload without", "with tte", "Busiest link without", "with tte"];
    folded(f, "failures", &headings, failures.iter().map(Failure::cells))
}

pub fn flows(f: &mut fmt::Formatter<'_>, findings: &Findings) -> fmt::Result {
    let Some(flows @ [_, ..]) = findings.outcome.flows.as_deref() else { return Ok(()) };
    writeln!(f, "<h2>Largest flows at the end</h2>")?;
    let rows = flows.iter().take(SHOWN).map(|flow| {
        [
            flow.flow.clone(),
            flow.link.clone(),
            rate(flow.offered_bps),
            percent(flow.diverted_share),
            flow.backups.join(", "),
        ]
    });
    table(f, "flows", &["Flow", "Link", "Offered", "Diverted", "Backups"], rows)
}
