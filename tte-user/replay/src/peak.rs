//! The highest load that a port keeps for longer than tte takes to react.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

/// How long a load must last to count, in a trace of this resolution.
///
/// A step in the traffic overloads a link until tte has measured it and moved flows, perhaps several times. The steps of a
/// coarse trace are larger than those of the real traffic, and so get longer.
pub fn sustained(resolution: Duration) -> Duration {
    Duration::from_secs((resolution.as_secs_f64() / 2.0).round().clamp(3.0, 30.0) as u64)
}

#[derive(Debug, Clone, Default)]
pub struct SustainedPeak {
    pub highest: f64,
    /// Loads above `highest` that it has not fallen below since a time, rising.
    rising: VecDeque<(f64, Duration)>,
}

impl SustainedPeak {
    /// Takes the load in a span that follows the previous one. A load counts once it has lasted for `least`.
    pub fn add(&mut self, span: &Range<Duration>, load: f64, least: Duration) {
        if load <= self.highest {
            return self.rising.clear();
        }
        let mut since = span.start;
        while let Some((_, earlier)) = self.rising.pop_back_if(|(kept, _)| *kept >= load) {
            since = earlier;
        }
        self.rising.push_back((load, since));
        while let Some((kept, _)) = self.rising.pop_front_if(|(_, since)| span.end - *since >= least) {
            self.highest = kept;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_is_the_highest_of_the_lowest_loads_of_all_windows() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..200 {
            let (loads, mut peak) = (rng.random::<[u8; 20]>().map(|load| load % 8), SustainedPeak::default());
            for (at, load) in (0..).map(Duration::from_secs).zip(loads) {
                peak.add(&(at..at + Duration::from_secs(1)), load.into(), Duration::from_secs(3));
            }
            let expected = loads.windows(3).filter_map(|window| window.iter().min()).max().unwrap();
            assert_eq!(peak.highest, f64::from(*expected), "{loads:?}");
        }
    }
}
