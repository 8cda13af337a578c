//! What the tests share: a lab with routes, a configuration for it, and ways to wait and to look.

mod config;
mod lab;
mod probe;
mod tte;
mod u_turn;

use std::io::{Write, stderr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tte_lab::{FrrRelease, Link, Rate, Report, UdpTraffic, wait_for};

pub use self::config::Config;
pub use self::lab::{Lab, Scene, turn};
pub use self::probe::{Probe, Prober};
pub use self::tte::{BINARY, Tte, number};
pub use self::u_turn::never_turns_back;

/// The capacity of every link.
pub const CAPACITY: Rate = Rate::mbit(10.0);

/// A load, as a share of [`CAPACITY`], that the primary alone cannot carry.
pub const SURGE: f64 = 1.3;
/// A load above `high` that the primary can carry, so that any loss is tte's doing.
pub const HOT: f64 = 0.92;
/// A load below `low`.
pub const CALM: f64 = 0.4;

/// A firewall that lets everything through, and that XDP may not skip all the same.
pub const FORWARD_CHAIN: &str = "nft 'add table inet lab; add chain inet lab transit { type filter hook forward priority 0; }; \
     add rule inet lab transit tcp dport 23 drop'";

/// Long enough for every connection to send a packet.
pub const GLANCE: Duration = Duration::from_millis(400);
/// Many times what the quick configuration needs to act.
pub const WATCH: Duration = Duration::from_millis(1500);

/// Waits for a window of traffic in which a condition holds.
pub fn settle(traffic: &UdpTraffic, what: &str, holds: impl Fn(&Report) -> bool) -> Result<Report> {
    wait_for(what, || {
        let report = traffic.measure(GLANCE)?;
        ensure!(holds(&report), "{report}");
        Ok(report)
    })
}

/// Checks a condition over the next [`WATCH`].
pub fn hold(traffic: &UdpTraffic, what: &str, holds: impl Fn(&Report) -> bool) -> Result<Report> {
    let report = traffic.measure(WATCH)?;
    ensure!(holds(&report), "expected {what}: {report}");
    Ok(report)
}

/// Waits for a condition, and checks that it lasts.
pub fn settle_and_hold(traffic: &UdpTraffic, what: &str, holds: impl Fn(&Report) -> bool) -> Result<Report> {
    settle(traffic, what, &holds)?;
    hold(traffic, what, &holds)
}

/// Nothing is lost, and the backup has a real part of the traffic.
pub fn is_relieved(report: &Report) -> bool {
    report.loss() == 0.0 && report.share_on(Link::BACKUP) > 0.1
}

/// Everything arrives over the primary.
pub fn is_home(report: &Report) -> bool {
    report.share_on(Link::PRIMARY) == 1.0
}

/// How far `value` is from `expected`, as a share of that.
pub fn error(value: f64, expected: f64) -> f64 {
    (value / expected - 1.0).abs()
}

/// Prints a measurement, past the test harness's capture of `println!`.
pub fn figure(text: String) {
    let _ = stderr().write_all(format!("measured: {text}\n").as_bytes());
}

/// Runs `test` with the FRR that is installed, and then with FRR 10.
pub fn with_each_frr(test: impl Fn(FrrRelease) -> Result<()>) -> Result<()> {
    test(FrrRelease::Installed).context("with the installed FRR")?;
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("frr-10");
    if !root.exists() {
        eprintln!("skipped with FRR 10: `cargo xtask setup` unpacks it, on Debian");
        return Ok(());
    }
    test(FrrRelease::Unpacked(root)).context("with FRR 10")
}
