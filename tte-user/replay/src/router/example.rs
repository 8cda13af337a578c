//! A router and an hour of its traffic, for `tte replay --example`.

use std::fmt::Write;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const CONFIG: &str = r#"
[[link]]
interface = "transit-a"
capacity = "10Gbit"

[[link]]
interface = "transit-b"
capacity = "10Gbit"

[[backup]]
protects = "transit-a"
name = "transit-b"
interface = "transit-b"
via = "192.0.2.1"
"#;

const CAPACITY: f64 = 10e9;
const SECONDS: u32 = 3600;
const STEP: usize = 5;
const FLOWS: u32 = 40;
/// How far a flow strays from its mean in each step.
const NOISE: f64 = 0.15;

/// A rise and fall of load.
struct Surge {
    peak_at: f64,
    seconds: f64,
    /// As a share of the capacity.
    height: f64,
}

impl Surge {
    fn at(&self, time: f64) -> f64 {
        self.height * (-((time - self.peak_at) / self.seconds).powi(4)).exp()
    }
}

/// Every flow grows; later one flow does, while the backup is busy too.
const BUSY_HOUR: Surge = Surge { peak_at: 1100.0, seconds: 450.0, height: 0.7 };
const DOWNLOAD: Surge = Surge { peak_at: 2850.0, seconds: 250.0, height: 0.7 };
const BACKUP_SURGE: Surge = Surge { peak_at: 3000.0, seconds: 200.0, height: 0.45 };

/// CSV, with prefixes from the range for benchmarks (RFC 2544).
pub fn trace(seed: u64) -> String {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut text = String::from("time,flow,link,bps\n");
    let zipf_sum: f64 = (1..=FLOWS).map(|rank| 1.0 / f64::from(rank)).sum();
    for time in (0..SECONDS).step_by(STEP).map(f64::from) {
        let mut row = |flow: u32, link: &str, load: f64| {
            let bps = load * CAPACITY * rng.random_range(1.0 - NOISE..1.0 + NOISE);
            writeln!(text, "{time},198.18.{flow}.0/24,{link},{bps:.0}").expect("a string takes any text");
        };
        for rank in 1..=FLOWS {
            row(rank, "transit-a", (0.45 + BUSY_HOUR.at(time)) / f64::from(rank) / zipf_sum);
        }
        row(100, "transit-a", DOWNLOAD.at(time));
        row(200, "transit-b", 0.2 + BACKUP_SURGE.at(time));
    }
    text
}
