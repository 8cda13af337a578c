//! What a replay has found, in plain sentences, for the terminal and the report.

use std::time::Duration;

use crate::compare::Findings;
use crate::format::{bytes, count, percent, seconds};
use crate::planning::{Failure, Growth};
use crate::{Outcome, Scenario, sustained};

/// A trace that is finer than this shows the bursts that tte reacts to.
const FINE: Duration = Duration::from_secs(1);

/// What tte does about the overload.
pub fn verdict(findings: &Findings) -> String {
    let delivered = findings.outcome.delivered_bytes.zip(findings.baseline.delivered_bytes);
    let delivered = delivered.map(|(with, without)| {
        format!(" Senders deliver {} with tte, and {} without.", bytes(with), bytes(without))
    });
    let intact = if findings.failures.is_some() { " That is before any single failure." } else { "" };
    verdict_on_overload(findings) + &delivered.unwrap_or_default() + intact
}

fn verdict_on_overload(findings: &Findings) -> String {
    let (with, without) = (findings.outcome.overload_bytes, findings.baseline.overload_bytes);
    let moves = count(findings.outcome.moves, "move");
    if with > without {
        return format!("tte adds {} of overload, with {moves}.", bytes(with - without));
    }
    if without == 0.0 {
        return format!("Nothing is overloaded, with or without tte, which makes {moves}.");
    }
    // Rounded down, so that 100% means all.
    let share_of =
        |whole: f64| format!("{}%", ((without - with) / whole * 1000.0).floor().min(1000.0) / 10.0);
    let avoidable = findings.optimum.map(|optimum| without - optimum).filter(|&avoidable| avoidable > 0.0);
    let avoidable = avoidable.map(|whole| format!(" ({} of what is avoidable)", share_of(whole)));
    format!(
        "tte removes {} of the overload{}, with {moves}.",
        share_of(without),
        avoidable.unwrap_or_default()
    )
}

/// What does not fit on the links, without and with tte.
pub fn overload(Findings { outcome, baseline, .. }: &Findings) -> String {
    let overloaded =
        |outcome: &Outcome| match outcome.ports.iter().filter(|port| port.overload_bytes > 0.0).count() {
            0 => "all of it fits".into(),
            links => {
                format!("{} does not fit on {}", bytes(outcome.overload_bytes), count(links as u64, "link"))
            }
        };
    format!(
        "The traffic is {} in all. Without tte {}, and the busiest link reaches {} of its capacity. With tte {}.",
        bytes(outcome.total_bytes),
        overloaded(baseline),
        percent(baseline.peak_utilisation),
        overloaded(outcome),
    )
}

/// What the relief cost, whom it harmed, and the answers to a planner's questions.
pub fn details(scenario: &dyn Scenario, findings: &Findings) -> Vec<String> {
    let Outcome { diverted_bytes, total_bytes, added_hops, unreachable_bytes, .. } = findings.outcome;
    let cost = (diverted_bytes > 0.0).then(|| {
        let hops = added_hops
            .map(|it| format!(" Its detours add {:.1} hops on average, and {:.0} at most.", it.mean, it.max));
        let share = diverted_bytes / total_bytes * 100.0;
        format!(
            "tte diverts {}, which is {share:.1}% of the traffic.{}",
            bytes(diverted_bytes),
            hops.unwrap_or_default()
        )
    });
    let harmed = findings.harmed_ports();
    let harm = harmed.first().map(|worst| {
        format!(
            "tte makes {} worse. The most affected is {}, whose peak goes from {} to {}.",
            count(harmed.len() as u64, "link"),
            worst.with.link,
            percent(worst.without.peak_utilisation),
            percent(worst.with.peak_utilisation)
        )
    });
    let unreachable =
        (unreachable_bytes > 0.0).then(|| format!("{} has no route at all.", bytes(unreachable_bytes)));
    let worst_failure = findings.failures.as_deref().and_then(failures);
    [
        cost,
        harm,
        unreachable,
        findings.growth.map(|it| growth(it, sustained(scenario.resolution()))),
        worst_failure,
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn growth(Growth { growth, baseline_growth, overloading_growth }: Growth, sustained: Duration) -> String {
    let Some((with, without)) = growth.zip(baseline_growth) else {
        return "No link has traffic that lasts, so there is no limit to its growth.".into();
    };
    let factor =
        |factor: f64| format!("{factor:.*}", (2 - factor.max(1e-9).log10().floor() as i32).max(0) as usize);
    format!(
        "A link is overloaded for {} or longer once the traffic is {} times what it is here. With tte that is {}{} times.",
        seconds(sustained.as_secs_f64()),
        factor(without),
        if overloading_growth.is_some() { "" } else { "more than " },
        factor(with)
    )
}

fn failures(all: &[Failure]) -> Option<String> {
    let overloading = |figure: fn(&Failure) -> f64| all.iter().filter(|it| figure(it) > 1.0).count();
    let worst = all.first()?;
    let loss = (worst.lost_bytes > 0.0)
        .then(|| format!(" The worst is {}, which loses {} with tte.", worst.link, bytes(worst.lost_bytes)));
    Some(format!(
        "Of {}, {} without tte and {} with it keep another link overloaded.{}",
        count(all.len() as u64, "single link failure"),
        overloading(|it| it.baseline_sustained_utilisation),
        overloading(|it| it.sustained_utilisation),
        loss.unwrap_or_default()
    ))
}

/// What the trace cannot show, and what was assumed in its place.
pub fn caveats(scenario: &dyn Scenario) -> Vec<String> {
    let resolution = Some(scenario.resolution())
        .filter(|&resolution| resolution.as_secs_f64().round() > FINE.as_secs_f64());
    let resolution = resolution.map(|resolution| {
        format!(
            "At a resolution of {}, the trace has only means, and cannot show shorter bursts. Real traffic has more \
             overload with and without tte, more moves and flaps, and a smaller share of overload that tte removes.",
            seconds(resolution.as_secs_f64().round())
        )
    });
    resolution.into_iter().chain(scenario.assumptions()).collect()
}
