//! When this router's ports are worth advertising: on significant change, at a bounded rate, and now and then anyway.

use std::collections::BTreeMap;

use tte_core::config::Advertising;
use tte_core::units::{Rate, Time};

use super::ports::{LocalPort, PlacedPort};

#[derive(Clone, Debug, Default)]
pub struct Pacer {
    /// The sum and the number of each port's samples since the last look.
    samples: BTreeMap<u32, (Rate, u32)>,
    next_look: Time,
    pub advertised: Vec<PlacedPort>,
    advertised_at: Time,
}

impl Pacer {
    /// Takes a sample. Once an interval, returns the ports with their mean loads.
    pub fn sample(
        &mut self,
        ports: &[LocalPort],
        settings: &Advertising,
        now: Time,
    ) -> Option<Vec<LocalPort>> {
        for port in ports {
            let (sum, count) = self.samples.entry(port.id).or_default();
            (*sum, *count) = (*sum + port.load, *count + 1);
        }
        if now < self.next_look {
            return None;
        }
        self.next_look = now + settings.interval;
        let samples = std::mem::take(&mut self.samples);
        let mean = |port: &LocalPort| {
            let (sum, count) = samples[&port.id];
            LocalPort { load: sum * f64::from(count).recip(), ..port.clone() }
        };
        Some(ports.iter().map(mean).collect())
    }

    /// Whether `ports` should be advertised. If so, they count as advertised.
    pub fn accept(&mut self, ports: Vec<PlacedPort>, settings: &Advertising, now: Time) -> bool {
        let differs = |(new, old): (&PlacedPort, &PlacedPort)| {
            let change = new.load.max(old.load) - new.load.min(old.load);
            (new.id, new.capacity, &new.members) != (old.id, old.capacity, &old.members)
                || (!change.is_zero() && change >= settings.threshold.resolve(new.capacity))
        };
        let is_due = ports.len() != self.advertised.len()
            || ports.iter().zip(&self.advertised).any(differs)
            || (!ports.is_empty() && now - self.advertised_at >= settings.refresh);
        if is_due {
            (self.advertised, self.advertised_at) = (ports, now);
        }
        is_due
    }
}
