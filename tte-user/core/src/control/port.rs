//! What is believed of a port's load: measurements, their noise, and moves that they do not show yet.

use super::Commit;
use super::damping::Damping;
use super::price::Curve;
use super::remote::Diverted;
use crate::units::Time;

/// The samples that a local port remembers.
pub(super) const HISTORY: usize = 16;
/// A sample this many times the noise away from the latest belongs to an earlier level.
const STEP_NOISES: f64 = 5.0;
/// The uncertainty of a level, in standard errors.
const DOUBT_ERRORS: f64 = 3.0;
/// Bounds of the doubt, as shares of the capacity. The upper one keeps bursty links from being ignored.
const MIN_DOUBT: f64 = 0.0025;
const MAX_DOUBT: f64 = 0.1;
/// A port whose load is never advertised again keeps no more changes than this apart.
const MAX_UNSEEN: usize = 64;
/// Diverted traffic that has changed by less than this share of the capacity counts as unchanged.
const LEAST_GROWTH: f64 = 1e-4;

/// A port. Loads are in bits a second.
#[derive(Clone, Debug, Default)]
pub(super) struct Port {
    /// The stated capacity, or a lower one that was measured. Zero if unknown.
    pub capacity: f64,
    pub stated: f64,
    pub local: bool,
    /// Whether a remote port's router has advertised its load.
    pub advertised: bool,
    /// The thresholds of this router's links on the port, if it has any.
    pub curve: Option<Curve>,
    pub commit: Option<Commit>,
    /// On a remote port, the effect of the moves that are only modelled.
    pub modelled: f64,
    /// On a remote port, the allowance for other routers that move traffic onto it.
    pub damping: Damping,
    latest: f64,
    /// The newest measurement without its noise.
    level: f64,
    /// The standard error of `level`.
    error: f64,
    /// Newest first.
    history: [f64; HISTORY],
    /// How many entries of `history` are measurements.
    measured: usize,
    /// How many of those came after the last move.
    undisturbed: usize,
    /// Moves since the newest measurement, and their sum.
    unseen: Vec<(Time, f64)>,
    pending: f64,
    /// The sum of all moves, which is what this router's diversions are believed to add to the load.
    added: f64,
    /// When the advertised load was measured.
    advertised_at: Time,
}

impl Port {
    /// Lowers the capacity to a `measured` one. `None` restores the stated one.
    pub fn limit_to(&mut self, measured: Option<f64>) {
        self.capacity = measured.map_or(self.stated, |measured| measured.min(self.capacity));
    }

    /// Takes a sample, which shows every earlier move.
    pub fn measure(&mut self, load: f64) {
        self.history.copy_within(..HISTORY - 1, 1);
        self.history[0] = load;
        self.measured = HISTORY.min(self.measured + 1);
        self.undisturbed = HISTORY.min(self.undisturbed + 1);
        self.unseen.clear();
        (self.latest, self.level, self.error, self.pending) = (load, load, 0.0, 0.0);

        let noise = self.noise();
        if noise > 0.0 {
            let step = (STEP_NOISES * noise).min(2.0 * MAX_DOUBT * self.capacity);
            let recent = &self.history[..self.undisturbed];
            let run = recent.iter().take_while(|earlier| (*earlier - load).abs() <= step).count();
            self.level = recent[..run].iter().sum::<f64>() / run as f64;
            self.error = noise / (run as f64).sqrt();
        }
    }

    /// The median change between samples: close to the standard deviation, and unaffected by steps.
    fn noise(&self) -> f64 {
        let mut changes: [f64; HISTORY - 1] =
            std::array::from_fn(|at| (self.history[at] - self.history[at + 1]).abs());
        let changes = &mut changes[..self.measured - 1];
        if changes.iter().filter(|change| **change > 0.0).count() * 2 <= changes.len() {
            return 0.0;
        }
        *changes.select_nth_unstable_by((changes.len() - 1) / 2, f64::total_cmp).1
    }

    /// Takes a load that shows the moves made before `measured`. Returns whether anything changed.
    pub fn advertise(&mut self, load: f64, measured: Time) -> bool {
        let before = (self.advertised, self.level, self.unseen.len());
        self.advertised_at = measured;
        self.unseen.retain(|&(made, _)| made >= measured);
        let pending = self.unseen.iter().map(|(_, change)| change).sum();
        let shown = std::mem::replace(&mut self.pending, pending) - pending;
        let is_news = before != (true, load, self.unseen.len());
        if is_news {
            self.damping.observe(load - self.level, shown);
        }
        (self.advertised, self.latest, self.level, self.error) = (true, load, load, 0.0);
        is_news
    }

    pub fn awaits_advertisement(&self) -> bool {
        self.advertised && !self.unseen.is_empty()
    }

    /// Replaces the measurement by the mean over a longer interval.
    pub fn assume(&mut self, load: f64) {
        (self.latest, self.level) = (load, load);
    }

    /// Notes a move that changes the load by `change`.
    pub fn shift(&mut self, change: f64, now: Time) {
        self.undisturbed = 0;
        self.added += change;
        self.note_unseen(change, now);
    }

    /// Takes what this router has measured itself to divert over a remote port, from the time `since`.
    ///
    /// That is all that is known of a port without an advertised load. On any other, traffic that has grown since it
    /// was moved counts like a move, and no advertisement can put the load below it.
    pub fn count_diverted(&mut self, Diverted { carried, added }: Diverted, since: Time) {
        if !self.advertised {
            self.added = added;
            return self.measure(carried);
        }
        if self.advertised_at > since {
            self.added = added;
        }
        let growth = (added - self.added).max(carried - self.load());
        if self.modelled == 0.0 && growth.abs() > LEAST_GROWTH * self.capacity {
            self.added = added;
            self.note_unseen(growth, since);
        }
    }

    fn note_unseen(&mut self, change: f64, now: Time) {
        self.pending += change;
        match self.unseen.last_mut() {
            Some((made, sum)) if *made == now => *sum += change,
            _ => self.unseen.push((now, change)),
        }
        if self.unseen.len() > MAX_UNSEEN {
            let (_, oldest) = self.unseen.remove(0);
            self.unseen[0].1 += oldest;
        }
    }

    /// Whether the newest sample is the first since a move.
    pub fn just_disturbed(&self) -> bool {
        self.undisturbed == 1
    }

    pub fn latest(&self) -> f64 {
        self.latest
    }

    pub fn pending(&self) -> f64 {
        self.pending
    }

    /// The factor that takes the port's noise out of a rate in the newest sample.
    pub fn smoothing(&self) -> f64 {
        if self.latest > 0.0 { (self.level / self.latest).clamp(0.8, 1.25) } else { 1.0 }
    }

    /// The best guess at the load now.
    pub fn load(&self) -> f64 {
        self.level + self.modelled + self.pending
    }

    /// Whether it is above its high threshold, or that of `default` if it has none.
    pub fn is_hot(&self, default: &Curve) -> bool {
        self.capacity > 0.0 && self.load() > self.curve.as_ref().unwrap_or(default).high() * self.capacity
    }

    pub fn is_over_commit(&self) -> bool {
        self.commit.is_some_and(|commit| self.load() > commit.ceiling())
    }

    /// The mean price of adding `rate`. `default` applies if the port has no thresholds of its own.
    pub fn price(&self, rate: f64, default: &Curve) -> f64 {
        let curve = self.curve.as_ref().unwrap_or(default);
        let before = self.load_before(1.0) / self.capacity;
        let added = rate.max(1.0) * self.damping() / self.capacity;
        (curve.area(before + added) - curve.area(before)) / added
    }

    /// The factor by which a move counts here.
    pub fn damping(&self) -> f64 {
        if self.local { 1.0 } else { self.damping.factor() }
    }

    /// The load from which a further `change` starts. Unseen moves are damped only if they went the same way, so
    /// that damping never invents room, nor a reason to move back.
    pub fn load_before(&self, change: f64) -> f64 {
        let damped = if change * self.pending > 0.0 { self.damping() - 1.0 } else { 0.0 };
        self.load() + damped * self.pending
    }

    /// How far the true load may be from [`Self::load`].
    pub fn doubt(&self) -> f64 {
        (DOUBT_ERRORS * self.error).clamp(MIN_DOUBT * self.capacity, MAX_DOUBT * self.capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_is_averaged_and_a_step_is_followed_at_once() {
        let mut port = Port { capacity: 100.0, local: true, ..Port::default() };
        [49.0, 51.0].repeat(HISTORY).into_iter().for_each(|load| port.measure(load));
        assert_eq!(port.load(), 50.0);
        port.measure(130.0);
        assert_eq!(port.load(), 130.0);
    }

    #[test]
    fn a_remote_move_counts_thrice_until_an_advertisement_shows_it() {
        let mut port = Port { capacity: 100.0, ..Port::default() };
        port.shift(10.0, Time::from_nanos(5));
        port.advertise(20.0, Time::from_nanos(4));
        assert_eq!((port.load_before(1.0), port.load_before(-1.0)), (50.0, 30.0));
        port.advertise(30.0, Time::from_nanos(6));
        assert_eq!(port.load_before(1.0), 30.0);
    }
}
