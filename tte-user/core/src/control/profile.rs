//! Learning how a large flow's traffic lies among its buckets.
//!
//! Where buckets are not measured, as in a trace, each split that a flow has had tells how much lay on either side of
//! it. Without that memory one large connection would be chased from path to path for ever.

use std::time::Duration;

use super::split::{BUCKETS, Place, Split};
use crate::units::Time;

/// A profile is dropped when the flow's rate or its division has changed by this share of the flow.
const STALE: f64 = 0.25;
/// A profile is also dropped when buckets that were empty carry this share of the flow.
const NEW_TRAFFIC: f64 = 0.01;
/// Connections can change without either sign, so a profile this old is dropped if the link is overloaded.
const LIFETIME: Duration = Duration::from_secs(10 * 60);
/// Noise may hide what moved buckets carry, so they keep at least this share of their weight.
const LEAST_KEPT: f64 = 0.05;

/// The estimated rate of each bucket, in bits a second.
pub(super) type Weights = [f64; BUCKETS];

#[derive(Clone, Debug)]
pub(super) struct Profile {
    weights: Box<Weights>,
    /// The split before the last move, until the effect of that move has been measured.
    before: Option<Split>,
    pub expires: Time,
}

impl Profile {
    /// The weights of a flow that had the split `before` and is being moved.
    pub fn new(weights: &Weights, before: Split, now: Time) -> Self {
        Self { weights: Box::new(*weights), before: Some(before), expires: now + LIFETIME }
    }

    /// The rate believed to be in one place of `split`.
    pub fn rate(&self, split: &Split, place: Place) -> f64 {
        sum(&self.weights, |bucket| split.path_of(bucket as u8) == place)
    }

    /// The weights given the measured `rate` of each place, or `None` if the flow is no longer what it was.
    pub fn update(&mut self, split: &Split, rate: impl Fn(Place) -> f64) -> Option<Weights> {
        let (was, is): (f64, f64) = (self.weights.iter().sum(), places(split).map(&rate).sum());
        if (is - was).abs() > STALE * was {
            return None;
        }
        let mut weights = self.weights.map(|weight| weight * is / was);
        let table = split.table();
        let Some(before) = self.before.take() else {
            let believed = |place| sum(&weights, |bucket| table[bucket] == place);
            let drift: f64 = places(split).map(|place| (rate(place) - believed(place)).max(0.0)).sum();
            let woken = places(split).any(|place| believed(place) == 0.0 && rate(place) > NEW_TRAFFIC * is);
            return (drift <= STALE * is && !woken).then(|| fit(weights, split, rate));
        };

        // What a place has lost is what the buckets that left it carry.
        let old = before.table();
        for place in places(&before) {
            let left = |bucket: usize| old[bucket] == place && table[bucket] != place;
            let (believed, had) = (sum(&weights, left), sum(&weights, |bucket| old[bucket] == place));
            if believed > 0.0 {
                let factor = ((had - rate(place)) / believed).max(LEAST_KEPT);
                (0..BUCKETS).filter(|&bucket| left(bucket)).for_each(|bucket| weights[bucket] *= factor);
            }
        }
        *self.weights = fit(weights, split, rate);
        Some(*self.weights)
    }
}

/// The weights of a flow of which nothing is known but the `rate` of each place.
pub(super) fn even(split: &Split, rate: impl Fn(Place) -> f64) -> Weights {
    fit([0.0; BUCKETS], split, rate)
}

fn places(split: &Split) -> impl Iterator<Item = Place> {
    split.legs().map(|(path, _)| Some(path)).chain([None])
}

fn sum(weights: &Weights, among: impl Fn(usize) -> bool) -> f64 {
    (0..BUCKETS).filter(|&bucket| among(bucket)).map(|bucket| weights[bucket]).sum()
}

/// Scales the weights in each place so that they sum to its rate.
pub(super) fn fit(mut weights: Weights, split: &Split, rate: impl Fn(Place) -> f64) -> Weights {
    let table = split.table();
    for place in places(split) {
        let (prior, rate) = (sum(&weights, |bucket| table[bucket] == place), rate(place));
        let each = rate / split.buckets_in(place).max(1) as f64;
        for bucket in (0..BUCKETS).filter(|&bucket| table[bucket] == place) {
            weights[bucket] = if prior > 0.0 { weights[bucket] * rate / prior } else { each };
        }
    }
    weights
}
