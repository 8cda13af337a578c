//! How much each place loses. Loss on many destinations belongs to the path, and loss on one does not.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::connections::{Activity, Place, Progress};

/// How long it takes to forget half of what a destination has lost.
const HALF_LIFE: Duration = Duration::from_secs(3);
/// Fewer bytes than this are forgotten.
const FORGOTTEN: f64 = 100.0;

/// The loss of one destination in so many is left out, up to a number.
const LEFT_OUT_OF: usize = 10;
const MOST_LEFT_OUT: usize = 8;
/// The loss from which timeouts are common.
const CONGESTED: f64 = 0.04;

/// The sums over the connections of a place that sent data.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sums {
    pub destinations: usize,
    pub packets: u32,
    pub losses: u32,
    pub in_flight: u32,
    bytes: u64,
    repeated: u64,
    fresh: f64,
    fresh_squared: f64,
}

impl Sums {
    pub fn loss(&self) -> f64 {
        self.repeated as f64 / self.bytes.max(1) as f64
    }

    /// Whether connections get new data through, and lose much of it.
    pub fn is_congested(&self) -> bool {
        self.fresh > self.repeated as f64 && self.loss() > CONGESTED
    }

    /// The new data of the connection that an average byte belongs to.
    pub fn connection_bytes(&self) -> u64 {
        (self.fresh_squared / self.fresh.max(1.0)) as u64
    }
}

/// The bytes that each destination has lately lost in each place.
#[derive(Default)]
pub struct Losses(FxHashMap<(Place, u32), f64>);

impl Losses {
    /// Where a place has several destinations, the loss of those that lose most is left out.
    pub fn sum(&mut self, activities: &[Activity], span: Duration) -> BTreeMap<Place, Sums> {
        let kept = 0.5f64.powf(span.div_duration_f64(HALF_LIFE));
        self.0.values_mut().for_each(|lost| *lost *= kept);
        self.0.retain(|_, lost| *lost >= FORGOTTEN);
        // A short connection may have only its last segments left to repeat. One that keeps timing out is no sign of load.
        let is_first_repeat =
            |it: &Activity| it.repeated > 0 && !matches!(it.progress, Progress::TimedOut { times: 2.., .. });
        let busy = || activities.iter().filter(|it| it.fresh > 0 || is_first_repeat(it));
        for it in busy().filter(|it| it.repeated > 0) {
            *self.0.entry((it.place, it.destination)).or_default() += it.repeated as f64;
        }
        let mut destinations = BTreeMap::<Place, Vec<(u64, u32)>>::new();
        for key @ (place, destination) in
            busy().map(|it| (it.place, it.destination)).collect::<FxHashSet<_>>()
        {
            destinations
                .entry(place)
                .or_default()
                .push((self.0.get(&key).map_or(0, |&lost| lost as u64), destination));
        }
        let mut sums = BTreeMap::<Place, Sums>::new();
        for (&place, worst) in &mut destinations {
            sums.entry(place).or_default().destinations = worst.len();
            worst.sort_unstable_by(|a, b| b.cmp(a));
            worst.truncate(if worst.len() == 1 {
                0
            } else {
                worst.len().div_ceil(LEFT_OUT_OF).min(MOST_LEFT_OUT)
            });
            worst.retain(|&(lost, _)| lost > 0);
        }
        for it in busy() {
            let sum = sums.entry(it.place).or_default();
            sum.fresh += it.fresh as f64;
            sum.fresh_squared += (it.fresh as f64).powi(2);
            if destinations[&it.place].iter().all(|&(_, worst)| worst != it.destination) {
                sum.bytes += it.fresh + it.repeated;
                sum.repeated += it.repeated;
                sum.packets = sum.packets.saturating_add(it.packets);
                sum.losses = sum.losses.saturating_add(it.losses);
                sum.in_flight = sum.in_flight.saturating_add(it.in_flight);
            }
        }
        sums
    }
}
