//! Packets of TCP and UDP across a link and its backup, in steps of a millisecond. Nothing here knows how tte decides.

mod congestion;
mod counters;
mod mix;
mod path;
mod sender;
mod simulation;

pub use self::congestion::Algorithm;
pub use self::mix::Mix;
pub use self::path::{Limiter, Path};
pub use self::simulation::{Setup, Simulation, Steering};

/// Milliseconds since the start.
type Millis = u32;

/// The bytes of a full frame, and of its payload.
const FRAME: u32 = 1514;
const PAYLOAD: u32 = 1448;

/// The full frames that a rate in Mbit/s is in a millisecond.
fn frames_per_ms(mbps: f64) -> f64 {
    mbps * 125.0 / f64::from(FRAME)
}
