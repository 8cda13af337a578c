//! Learning how a large flow's traffic lies among its buckets.
//!
//! Buckets are not measured, but each split that a flow has had tells how much lay on either side of it. Without
//! that memory one large connection would be chased from path to path for ever.

use super::split::{BUCKETS, Place, Split};

/// A profile is dropped when the flow's rate or split traffic has changed by this share of the flow.
const STALE: f64 = 0.25;

/// The estimated rate of each bucket, in bits a second.
pub(super) type Weights = [f64; BUCKETS];

#[derive(Clone, Debug)]
pub(super) struct Profile {
    weights: Box<Weights>,
    /// Whether the weights take in a measurement of the flow's present split.
    confirmed: bool,
}

impl Profile {
    /// The weights as they were before the flow's split changed.
    pub fn new(weights: &Weights) -> Self {
        Self { weights: Box::new(*weights), confirmed: false }
    }

    /// The weights given the measured `rate` of each place, or `None` if the flow is no longer what it was.
    pub fn update(&mut self, split: &Split, rate: impl Fn(Place) -> f64) -> Option<Weights> {
        let fitted = fit(*self.weights, split, rate);
        let (was, is): (f64, f64) = (self.weights.iter().sum(), fitted.iter().sum());
        if (is - was).abs() > STALE * was {
            return None;
        }
        if !self.confirmed {
            (*self.weights, self.confirmed) = (fitted, true);
            return Some(fitted);
        }
        let drift: f64 = self.weights.iter().zip(fitted).map(|(old, new)| (old / was - new / is).abs()).sum();
        (drift / 2.0 <= STALE).then_some(fitted)
    }
}

/// The weights of a flow of which nothing is known but the `rate` of each place.
pub(super) fn even(split: &Split, rate: impl Fn(Place) -> f64) -> Weights {
    fit([0.0; BUCKETS], split, rate)
}

/// Scales the weights in each place so that they sum to its rate (iterative proportional fitting).
fn fit(mut weights: Weights, split: &Split, rate: impl Fn(Place) -> f64) -> Weights {
    let table = split.table();
    for place in split.legs().map(|(path, _)| Some(path)).chain([None]) {
        let buckets = || (0..BUCKETS).filter(|&bucket| table[bucket] == place);
        let (prior, rate): (f64, f64) = (buckets().map(|bucket| weights[bucket]).sum(), rate(place));
        let each = rate / split.buckets_in(place).max(1) as f64;
        for bucket in buckets() {
            weights[bucket] = if prior > 0.0 { weights[bucket] * rate / prior } else { each };
        }
    }
    weights
}
