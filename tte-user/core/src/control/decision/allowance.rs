//! How much the evidence lets one link's decision give to each backup path.

use crate::control::delivery::{PathGauge, PathGauges};
use crate::control::link::Link;
use crate::control::port::Port;
use crate::control::split::Place;
use crate::control::{LinkMode, SplitMode};
use crate::units::{LinkId, PathId, Time};

/// A path that is not proven gets this share of the link's capacity at first.
const FIRST_STEP: f64 = 1.0 / 16.0;
/// A path is worth moving to while it may take this share of the link's capacity.
const LEAST_STEP: f64 = 1.0 / 256.0;
/// Connections change between full paths only for this many times their rate.
const FASTER: f64 = 2.0;
/// The share of a link's load beyond which one connection is not a trial.
const MOST: f64 = 0.75;

/// Rates are in bits a second.
pub(super) struct Allowance<'a> {
    pub gauges: &'a mut PathGauges,
    /// Without any, as in most replays, paths get no gauges and nothing is limited.
    pub has_evidence: bool,
    link: LinkId,
    capacity: f64,
    headroom: bool,
    /// Whether paths must prove themselves before they get much of this link's traffic.
    needs_proof: bool,
    /// The largest bucket that may be the first on a path. If that failed, nothing would be left to fill the link.
    largest_first_bucket: f64,
    /// That of a typical connection on the link, if most of its traffic is TCP.
    connection_rate: Option<f64>,
}

impl<'a> Allowance<'a> {
    /// `is_checked` says whether the link's moves are held against the evidence.
    pub fn new(gauges: &'a mut PathGauges, link: &Link, is_checked: bool) -> Self {
        let needs_proof = is_checked && link.mode == LinkMode::Running && link.gauge.has_feedback();
        let moves_buckets = needs_proof && link.settings.split == SplitMode::Adaptive;
        Self {
            gauges,
            has_evidence: link.gauge.has_evidence(),
            link: link.id,
            capacity: link.limits.capacity,
            headroom: link.settings.headroom,
            needs_proof,
            largest_first_bucket: if moves_buckets {
                MOST * link.window.means.load.as_f64()
            } else {
                f64::INFINITY
            },
            connection_rate: (is_checked && link.gauge.is_mostly_tcp()).then(|| link.gauge.connection_rate()),
        }
    }

    /// A path's own bottleneck, which is priced like a port.
    pub fn port(&self, path: PathId) -> Option<&Port> {
        self.gauges.get(&path).map(|gauge| &gauge.port)
    }

    /// Notes a move that changes the traffic of a path.
    pub fn shift(&mut self, path: PathId, change: f64, now: Time) {
        self.gauges.entry(path).or_default().shift(self.link, change, now);
    }

    /// Whether a path may take `change` more. A `lump` cannot be divided.
    pub fn admits(&self, path: PathId, change: f64, lump: bool) -> bool {
        let admits = |gauge: &PathGauge, first| {
            gauge.admits(change, lump, first)
                && (gauge.is_proven() || !lump || change <= self.largest_first_bucket)
        };
        !self.headroom || change < 0.0 || self.with_gauge(path, admits)
    }

    /// Whether traffic may go from one place to another, whose ports are full if it `overfills`.
    ///
    /// What TCP sends beyond a capacity is retransmissions, which say little of its demand. So it goes to a full place only
    /// if its connections would gain.
    pub fn is_open(&self, from: Place, to: Place, overfills: bool) -> bool {
        let gauge = |place: Place| self.gauges.get(&place?);
        let is_full = overfills || gauge(to).is_some_and(PathGauge::is_losing);
        let would_gain = |at_home: f64| {
            let rate = |place: Place| {
                place.map_or(at_home, |_| gauge(place).map_or(0.0, PathGauge::connection_rate))
            };
            rate(to) == 0.0 || rate(to) > FASTER * rate(from)
        };
        to.is_none_or(|path| self.admits(path, LEAST_STEP * self.capacity, true))
            && (!is_full || self.connection_rate.is_none_or(would_gain))
    }

    /// Whether the next traffic that a place gets is to show if it delivers at all.
    pub fn is_untried(&self, place: Place) -> bool {
        let is_untried =
            |gauge: &PathGauge, _| (self.needs_proof && !gauge.is_proven()) || gauge.is_suspect();
        place.is_some_and(|path| self.with_gauge(path, is_untried))
    }

    /// Whether this decision has given a place so much that it may not take `rate` too.
    pub fn has_had_enough(&self, place: Place, rate: f64) -> bool {
        let has_gained = |path: &PathId| self.port(*path).is_some_and(|port| port.pending() > 0.0);
        place.filter(has_gained).is_some_and(|path| !self.admits(path, rate, true))
    }

    /// How much more a path's trial lets it take. It is infinite for a path that is on none.
    pub fn next_step(&self, path: PathId) -> f64 {
        if self.headroom { self.with_gauge(path, PathGauge::next_step) } else { f64::INFINITY }
    }

    /// Gives `ask` a path's gauge, and the rate with which its trial begins.
    fn with_gauge<T>(&self, path: PathId, ask: impl FnOnce(&PathGauge, f64) -> T) -> T {
        let Some(gauge) = self.gauges.get(&path) else {
            return ask(&PathGauge::default(), self.first_step(false));
        };
        ask(gauge, self.first_step(gauge.is_doubtful()))
    }

    fn first_step(&self, is_doubtful: bool) -> f64 {
        if self.needs_proof || is_doubtful { FIRST_STEP * self.capacity } else { f64::INFINITY }
    }
}
