//! What happens to a packet after it has left the router.

use super::{FRAME, Millis};

/// What a bottleneck does with more than its capacity.
#[derive(Clone, Copy, Debug)]
pub enum Limiter {
    /// Holds so many milliseconds of traffic, and drops at the tail.
    Queue(u32),
    /// Lets a burst of so many milliseconds pass, and delays nothing.
    Policer(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Path {
    /// The true capacity. With 0 it is a black hole.
    pub mbps: f64,
    pub limiter: Limiter,
    /// There and back, without the queue.
    pub round_trip: Millis,
    /// The share of packets that is lost at any load.
    pub loss: f64,
}

impl Path {
    pub fn sound(mbps: f64) -> Self {
        Self { mbps, limiter: Limiter::Queue(50), round_trip: 20, loss: 0.0 }
    }

    /// Returns the milliseconds until a frame is acknowledged, unless the bottleneck drops it. That has work until
    /// `busy_until`.
    pub(super) fn carry(&self, busy_until: &mut f64, bytes: u32, now: f64) -> Option<f64> {
        if self.mbps == 0.0 {
            return None;
        }
        let duration = |bytes: u32| f64::from(bytes) / (125.0 * self.mbps);
        let backlog = (*busy_until - now).max(0.0) + duration(bytes);
        let (depth, wait) = match self.limiter {
            Limiter::Queue(depth) => (depth, backlog),
            Limiter::Policer(burst) => (burst, 0.0),
        };
        // Even the slowest bottleneck holds a few frames.
        (backlog <= f64::from(depth).max(duration(5 * FRAME))).then(|| {
            *busy_until = now + backlog;
            wait + f64::from(self.round_trip)
        })
    }
}
