//! The price of a port's utilisation, by which moves are weighed.

const AT_HIGH: f64 = 0.02;
/// The utilisation from which queues build, and its price.
const NEARLY_FULL: Knot = Knot { at: 0.95, price: 0.1 };
const FULL: Knot = Knot { at: 1.0, price: 1.0 };
/// Beyond full, a bit is dropped wherever it goes. The price rises just enough to share the loss.
const OVERLOAD_SLOPE: f64 = 0.1;
/// The least distance between knots, for thresholds close to 100%.
const MIN_GAP: f64 = 0.01;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Knot {
    at: f64,
    price: f64,
}

/// A rising, piecewise linear price of utilisation: zero up to the target, one at 100%.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Curve([Knot; 4]);

impl Curve {
    /// The curve for a target and a high threshold, as fractions of the capacity.
    pub fn new(target: f64, high: f64) -> Self {
        let high = high.min(FULL.at - 2.0 * MIN_GAP);
        Self([
            Knot { at: target.min(high - MIN_GAP), price: 0.0 },
            Knot { at: high, price: AT_HIGH },
            Knot { at: NEARLY_FULL.at.max(high.midpoint(FULL.at)), ..NEARLY_FULL },
            FULL,
        ])
    }

    pub fn high(&self) -> f64 {
        self.0[1].at
    }

    /// The price of one more bit at `utilisation`.
    pub fn price(&self, utilisation: f64) -> f64 {
        self.price_and_area(utilisation).0
    }

    /// The price of all the bits up to `utilisation`, as a multiple of the capacity.
    pub fn area(&self, utilisation: f64) -> f64 {
        self.price_and_area(utilisation).1
    }

    fn price_and_area(&self, utilisation: f64) -> (f64, f64) {
        let mut from = self.0[0];
        if utilisation <= from.at {
            return (0.0, 0.0);
        }
        let (mut area, mut slope) = (0.0, OVERLOAD_SLOPE);
        for &to in &self.0[1..] {
            if utilisation < to.at {
                slope = (to.price - from.price) / (to.at - from.at);
                break;
            }
            area += (to.at - from.at) * (from.price + to.price) / 2.0;
            from = to;
        }
        let price = from.price + slope * (utilisation - from.at);
        (price, area + (utilisation - from.at) * (from.price + price) / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_price_passes_through_its_knots() {
        let curve = Curve::new(0.65, 0.8);
        for (at, price) in [(0.3, 0.0), (0.65, 0.0), (0.8, 0.02), (0.95, 0.1), (1.0, 1.0), (1.5, 1.05)] {
            assert!((curve.price(at) - price).abs() < 1e-9, "at {at}");
        }
    }

    #[test]
    fn the_area_is_the_integral_of_a_rising_price_for_any_thresholds() {
        for curve in [Curve::new(0.65, 0.8), Curve::new(0.995, 1.0), Curve::new(0.1, 0.2)] {
            let prices: Vec<f64> = (0..1500).map(|step| curve.price((f64::from(step) + 0.5) / 1e3)).collect();
            assert!(prices.is_sorted());
            assert!((prices.iter().sum::<f64>() / 1e3 - curve.area(1.5)).abs() < 1e-6);
        }
    }
}
