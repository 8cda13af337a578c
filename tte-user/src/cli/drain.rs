//! `tte drain`.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use serde::Serialize;
use tte_core::control::LinkMode;
use tte_replay::input::parse_duration;

use super::format::{count, rate, warnings};
use super::{Output, orders};
use crate::api::{Client, Left, Order, Ordered};

const POLL: Duration = Duration::from_millis(100);
/// How long a link must stay empty, so that a flow with few packets is not missed.
const QUIET: Duration = Duration::from_secs(1);
/// The default timeout is this, and [`DEFAULT_INTERVALS`] of the link's.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(9);
const DEFAULT_INTERVALS: u32 = 4;

#[derive(Debug, Args)]
pub(super) struct Options {
    /// Its interface
    link: String,
    /// Return when the link is empty, or fail and say what is left
    #[arg(long)]
    wait: bool,
    /// How long to wait: seconds, or a time such as 2min [default: 9 s and four samples]
    #[arg(long, value_name = "TIME", requires = "wait", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

#[derive(Serialize)]
struct Waited {
    #[serde(flatten)]
    ordered: Ordered,
    #[serde(flatten)]
    left: Left,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub(super) fn execute(options: Options, client: &Client, output: &mut Output) -> Result<()> {
    let Options { link, wait, timeout } = options;
    if !wait {
        return orders::execute(Some(link), LinkMode::Draining, client, output);
    }
    let mut ordered = client.order(Order { link: Some(link.clone()), mode: LinkMode::Draining })?;
    let (start, first) = (Instant::now(), client.left(&link)?);
    let usual = DEFAULT_TIMEOUT + Duration::from_millis(first.interval_ms) * DEFAULT_INTERVALS;
    let mut watch = Watch::new(&first, timeout.unwrap_or(usual));
    let left = loop {
        let left = client.left(&link)?;
        if watch.is_over(&left, start.elapsed()) {
            break left;
        }
        thread::sleep(POLL);
    };
    ordered.links = client.status()?.links.into_iter().filter(|it| it.interface == left.interface).collect();
    let waited = Waited { error: failure(&left, watch.timeout), ordered, left };
    output.print(&waited, |Waited { ordered, left, error }| {
        let done = format!("{} is empty, and stays drained until tte resume.", left.interface);
        error.is_none().then_some(done).into_iter().chain(warnings(&ordered.warnings)).collect()
    })?;
    if let Some(error) = waited.error {
        bail!(error);
    }
    Ok(())
}

/// Decides when the waiting ends.
struct Watch {
    timeout: Duration,
    /// The latest time at which the link was not known to be empty, and the number of the sample then.
    busy: (Duration, u64),
}

impl Watch {
    fn new(first: &Left, timeout: Duration) -> Self {
        Self { timeout, busy: (Duration::ZERO, first.samples) }
    }

    fn is_over(&mut self, left: &Left, waited: Duration) -> bool {
        if !left.empty {
            self.busy = (waited, left.samples);
        }
        let (time, sample) = self.busy;
        let stayed_empty = left.samples > sample && waited >= time + QUIET;
        stayed_empty || left.missing || waited >= self.timeout || left.mode != LinkMode::Draining
    }
}

/// What is left and why, unless the link is drained.
fn failure(left: &Left, timeout: Duration) -> Option<String> {
    let link = &left.interface;
    if left.mode != LinkMode::Draining {
        return Some(format!("{link} is {} now, by a later order; drain it again", left.mode));
    }
    if left.missing {
        return Some(format!(
            "{link} is missing: no interface has that name, so tte cannot tell what it carries. If it was renamed, \
             change its [[link]] and reload. The drain stays in force until tte resume"
        ));
    }
    if left.empty {
        return None;
    }
    let head = format!(
        "{link} is not empty after {timeout:?}: {} is left. The drain stays in force until tte resume",
        rate(left.left_bps)
    );
    let flows = left.flows.iter().map(|it| format!("  {} of {}: {}", rate(it.left_bps), it.flow, it.reason));
    let omitted = (left.omitted > 0)
        .then(|| format!("  and {}; see tte show flows", count(left.omitted as u64, "smaller flow")));
    let rest = [
        (left.subnet_bps, "to its own subnet, which never moves"),
        (left.other_bps, "that the main table does not route to it, as of a rule or a device on top of it"),
    ];
    let rest =
        rest.into_iter().filter(|&(bps, _)| bps > 0).map(|(bps, what)| format!("  {} {what}", rate(bps)));
    Some([head].into_iter().chain(flows).chain(omitted).chain(rest).collect::<Vec<_>>().join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn left(empty: bool, samples: u64) -> Left {
        Left { empty, samples, mode: LinkMode::Draining, ..Left::default() }
    }

    #[test]
    fn a_link_must_stay_empty_in_new_samples() {
        let mut watch = Watch::new(&left(true, 7), Duration::from_secs(10));
        let polls = [(true, 7, 1500), (false, 8, 2000), (true, 9, 2900), (true, 10, 3000)];
        let over = polls.map(|(empty, at, ms)| watch.is_over(&left(empty, at), Duration::from_millis(ms)));
        assert_eq!(over, [false, false, false, true]);
    }

    #[test]
    fn a_later_order_ends_the_waiting_with_a_failure() {
        let resumed = Left { mode: LinkMode::Running, ..left(true, 1) };
        assert!(Watch::new(&resumed, Duration::MAX).is_over(&resumed, Duration::ZERO));
        assert!(failure(&resumed, Duration::MAX).unwrap().contains("by a later order"));
    }

    #[test]
    fn a_timeout_is_seconds_or_has_a_unit() {
        assert_eq!(["90", "90s", "1.5min"].map(|text| parse_duration(text).unwrap().as_secs()), [90; 3]);
        assert!(["-1", "-1s", "NaN", "soon"].into_iter().all(|text| parse_duration(text).is_err()));
    }
}
