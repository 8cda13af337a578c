//! Turns loads and moves into an [`Outcome`], in memory that grows only by a rate for each billing window.

use std::ops::{Add, Range};
use std::time::Duration;

use hdrhistogram::Histogram;
use rustc_hash::FxHashMap;
use tte_core::billing::Terms;
use tte_core::control::{Move, Settings};
use tte_core::units::{FlowId, Rate};

use crate::peak::{SustainedPeak, sustained};
use crate::percentile::Windows;
use crate::{AddedHops, LoggedEvent, Outcome, Overrides, PortOutcome, Relief, Run, Timeline, Utilisation};

const MAX_EVENTS: usize = 200;
const FLAP_WINDOW: Duration = Duration::from_secs(60);
const SIGNIFICANT_DIGITS: u8 = 3;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Port {
    name: String,
    capacity: f64,
    low: f64,
    high: f64,
    /// Those of its commit, if it has one.
    pub terms: Option<Terms>,
}

impl Port {
    /// A port of zero `capacity` is never overloaded. The `settings` should be the scenario's own rather than a
    /// run's, so that all runs are measured against the same thresholds.
    pub fn new(name: impl Into<String>, capacity: Rate, settings: &Settings) -> Self {
        let [low, high] = [settings.low, settings.high].map(|level| level.resolve(capacity).as_f64());
        Self { name: name.into(), capacity: capacity.as_f64(), low, high, terms: None }
    }
}

#[derive(Debug, Clone, Default)]
struct Tally {
    port: Port,
    overload_bits: f64,
    peak: f64,
    sustained: SustainedPeak,
    above: Duration,
    /// How long it has now been above `high`.
    spell: Duration,
    series: Vec<Utilisation>,
    windows: Windows,
}

#[derive(Debug, Clone, Copy, Default)]
struct LastMove {
    at: Duration,
    buckets: usize,
    outward: Option<bool>,
}

/// The traffic that is on backups at one time.
#[derive(Debug, Clone, Copy, Default)]
pub struct Diversion {
    pub bps: f64,
    /// The sum of each rate times the hops that its detour adds.
    pub added_hop_bps: f64,
    /// The most hops that a detour adds, if paths are known.
    pub max_added_hops: Option<f64>,
}

impl Add for Diversion {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bps: self.bps + other.bps,
            added_hop_bps: self.added_hop_bps + other.added_hop_bps,
            max_added_hops: self.max_added_hops.into_iter().chain(other.max_added_hops).reduce(f64::max),
        }
    }
}

/// Measures one run. Times count from the start of the traffic.
#[derive(Debug, Clone)]
pub struct Meter {
    part: Range<Duration>,
    control: Overrides,
    until_overload: bool,
    /// How long a load must last to count as sustained.
    sustained: Duration,
    columns: usize,
    /// Summed over time, so in bits.
    diversion: Diversion,
    tallies: Vec<Tally>,
    spell_millis: Histogram<u64>,
    last_moves: FxHashMap<(usize, FlowId), LastMove>,
    outcome: Outcome,
}

impl Meter {
    /// A meter for a `run` of traffic that lasts `duration` in all.
    pub fn new(
        ports: impl IntoIterator<Item = Port>,
        run: &Run,
        duration: Duration,
        resolution: Duration,
    ) -> Self {
        let timeline =
            run.timeline.map(|columns| Timeline { moves: vec![0; columns], ..Timeline::default() });
        let mut meter = Self {
            part: run.part_of(duration),
            control: run.control.unwrap_or_default(),
            until_overload: run.until_overload,
            sustained: sustained(resolution),
            columns: run.timeline.unwrap_or_default(),
            diversion: Diversion::default(),
            tallies: Vec::new(),
            spell_millis: Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is within 0 to 5"),
            last_moves: FxHashMap::default(),
            outcome: Outcome { timeline, ..Outcome::default() },
        };
        ports.into_iter().enumerate().for_each(|(index, port)| meter.set_port(index, port));
        meter
    }

    pub fn set_port(&mut self, index: usize, port: Port) {
        if self.tallies.len() <= index {
            let series = vec![Utilisation::default(); self.columns];
            self.tallies.resize(index + 1, Tally { series, ..Tally::default() });
        }
        self.tallies[index].port = port;
    }

    /// The ports, in order, carried these `loads` in bit/s throughout `span`, which follows the previous one.
    pub fn carried(&mut self, span: Range<Duration>, loads: impl IntoIterator<Item = f64>) {
        let length = span.end.saturating_sub(span.start);
        if length.is_zero() {
            return;
        }
        let seconds = length.as_secs_f64();
        let (from, to) = (self.position(span.start), self.position(span.end));
        let columns = from as usize..to.ceil() as usize;
        let least = self.sustained.min(self.part.end - self.part.start);
        for (tally, load) in self.tallies.iter_mut().zip(loads).filter(|(t, _)| t.port.capacity > 0.0) {
            let utilisation = load / tally.port.capacity;
            tally.peak = tally.peak.max(utilisation);
            tally.sustained.add(&span, utilisation, least);
            self.outcome.sustained_utilisation =
                self.outcome.sustained_utilisation.max(tally.sustained.highest);
            tally.overload_bits += (load - tally.port.capacity).max(0.0) * seconds;
            tally.windows.add(
                &span,
                load,
                tally.port.terms.as_ref().map_or(Terms::USUAL_WINDOW, |it| it.window),
            );
            if load > tally.port.high {
                tally.above += length;
                tally.spell += length;
            } else {
                tally.end_spell(&mut self.spell_millis);
            }
            for index in columns.clone() {
                let overlap = to.min(index as f64 + 1.0) - from.max(index as f64);
                let column = &mut tally.series[index];
                column.mean += utilisation * overlap;
                column.peak = column.peak.max(utilisation);
            }
        }
    }

    /// Counts a `total` rate for a `length` of time, of which a part was `unreachable`.
    pub fn offered(&mut self, length: Duration, total: f64, unreachable: f64) {
        self.outcome.total_bytes += total * length.as_secs_f64() / 8.0;
        self.outcome.unreachable_bytes += unreachable * length.as_secs_f64() / 8.0;
    }

    pub fn diverted(&mut self, length: Duration, now: Diversion) {
        if !length.is_zero() {
            let seconds = length.as_secs_f64();
            self.diversion = self.diversion
                + Diversion { bps: now.bps * seconds, added_hop_bps: now.added_hop_bps * seconds, ..now };
        }
    }

    /// Whether the run has found out what it was for.
    pub fn has_seen_enough(&self) -> bool {
        self.until_overload && self.outcome.sustained_utilisation > 1.0
    }

    /// The controller of `router` made these `moves`.
    pub fn moved(&mut self, at: Duration, router: usize, moves: &[Move]) {
        for Move { flow, split } in moves {
            let last = self.last_moves.entry((router, *flow)).or_default();
            let buckets = split.diverted_buckets();
            let outward = (buckets != last.buckets).then_some(buckets > last.buckets);
            let reverses = outward.zip(last.outward).is_some_and(|(now, before)| now != before);
            self.outcome.flaps += u64::from(reverses && at.saturating_sub(last.at) < FLAP_WINDOW);
            *last = LastMove { at, buckets, outward: outward.or(last.outward) };
        }
        self.outcome.moves += moves.len() as u64;
        let column = (self.position(at) as usize).min(self.columns.saturating_sub(1));
        if let Some(timeline) = &mut self.outcome.timeline {
            timeline.moves[column] += moves.len() as u64;
        }
    }

    /// A controller told of an event. It is described only if the timeline will show it.
    pub fn told(&mut self, at: Duration, describe: impl FnOnce() -> String) {
        match &mut self.outcome.timeline {
            Some(timeline) if timeline.events.len() < MAX_EVENTS => {
                timeline.events.push(LoggedEvent { at, text: describe() });
            }
            Some(timeline) => timeline.omitted_events += 1,
            None => {}
        }
    }

    /// Senders that back off hide the overload from the ports. It is then the demand that each has not delivered.
    pub fn set_delivery(&mut self, delivered_bits: f64, undelivered_bits: &[f64]) {
        self.outcome.delivered_bytes = Some(delivered_bits / 8.0);
        self.tallies.iter_mut().zip(undelivered_bits).for_each(|(tally, &bits)| tally.overload_bits = bits);
    }

    /// In columns.
    fn position(&self, at: Duration) -> f64 {
        let length = self.part.end.saturating_sub(self.part.start).as_secs_f64();
        let share = at.saturating_sub(self.part.start).as_secs_f64() / length;
        share.min(1.0) * self.columns as f64
    }

    pub fn finish(mut self) -> Outcome {
        self.tallies.iter_mut().for_each(|tally| tally.end_spell(&mut self.spell_millis));
        let mut ports: Vec<_> =
            self.tallies.into_iter().enumerate().map(|(at, t)| t.finish(at, &self.control)).collect();
        ports.sort_by(|a, b| {
            b.overload_bytes
                .total_cmp(&a.overload_bytes)
                .then(b.peak_utilisation.total_cmp(&a.peak_utilisation))
        });
        let spells = &self.spell_millis;
        let seconds = |quantile| spells.median_equivalent(spells.value_at_quantile(quantile)) as f64 / 1e3;
        let total = |figure: fn(&PortOutcome) -> f64| ports.iter().map(figure).fold(0.0, |sum, x| sum + x);
        let Diversion { bps: bits, added_hop_bps, max_added_hops } = self.diversion;
        Outcome {
            diverted_bytes: bits / 8.0,
            added_hops: max_added_hops.map(|max| AddedHops { mean: added_hop_bps / bits, max }),
            overload_bytes: total(|port| port.overload_bytes),
            peak_utilisation: ports.iter().map(|port| port.peak_utilisation).fold(0.0, f64::max),
            time_above_high_s: total(|port| port.time_above_high_s),
            time_to_relief: (!spells.is_empty()).then(|| Relief {
                spells: spells.len(),
                median_s: seconds(0.5),
                p99_s: seconds(0.99),
                max_s: seconds(1.0),
            }),
            ports,
            ..self.outcome
        }
    }
}

impl Tally {
    fn end_spell(&mut self, spell_millis: &mut Histogram<u64>) {
        if !self.spell.is_zero() {
            // The histogram grows as need be, and holds any time up to millions of years.
            let _ = spell_millis.record(std::mem::take(&mut self.spell).as_millis() as u64);
        }
    }

    fn finish(mut self, index: usize, control: &Overrides) -> PortOutcome {
        let Port { name, capacity, low, high, terms } = self.port;
        PortOutcome {
            index,
            link: name,
            capacity_bps: capacity as u64,
            overload_bytes: self.overload_bits / 8.0,
            peak_utilisation: self.peak,
            sustained_utilisation: self.sustained.highest,
            commit_bps: terms.as_ref().map(|terms| terms.commit.bps()),
            p95_bps: self.windows.percentile(terms.map_or(95, |terms| terms.percentile)).bps(),
            p50_bps: self.windows.percentile(50).bps(),
            p99_bps: self.windows.percentile(99).bps(),
            time_above_high_s: self.above.as_secs_f64(),
            thresholds: [(control.low, low), (control.high, high)].map(|(level, configured)| {
                level.map_or(configured, |level| level.resolve(Rate::from_f64(capacity)).as_f64())
                    / capacity.max(1.0)
            }),
            series: self.series,
        }
    }
}

#[cfg(test)]
mod tests {
    use tte_core::control::Split;
    use tte_core::units::PathId;

    use super::*;

    const fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn meter() -> Meter {
        let ports = ["a", "b"].map(|name| Port::new(name, Rate::from_bps(800), &Settings::default()));
        Meter::new(ports, &Run { timeline: Some(Run::COLUMNS), ..Run::default() }, at(10), at(1))
    }

    #[test]
    fn overload_and_spells_are_summed_over_ports() {
        let mut meter = meter();
        meter.carried(at(0)..at(1), [700.0, 1200.0]);
        meter.carried(at(1)..at(2), [0.0, 880.0]);
        meter.carried(at(2)..at(10), [0.0, 400.0]);
        let outcome = meter.finish();
        assert_eq!((outcome.overload_bytes, outcome.peak_utilisation), (60.0, 1.5));
        assert_eq!(outcome.time_above_high_s, 3.0);
        assert_eq!(outcome.time_to_relief, Some(Relief { spells: 2, median_s: 1.0, p99_s: 2.0, max_s: 2.0 }));
        let worst = &outcome.ports[0];
        assert_eq!(
            (&*worst.link, worst.series[0].peak, worst.series[Run::COLUMNS - 1].mean),
            ("b", 1.5, 0.5)
        );
    }

    #[test]
    fn only_a_quick_reversal_is_a_flap() {
        let mut meter = meter();
        for (seconds, place) in
            [(0, Some(PathId(0))), (10, None), (100, Some(PathId(0))), (101, Some(PathId(1)))]
        {
            meter.moved(at(seconds), 0, &[Move { flow: FlowId(0), split: Split::whole(place) }]);
        }
        let outcome = meter.finish();
        assert_eq!((outcome.moves, outcome.flaps), (4, 1));
    }
}
