//! Finds devices that lose the frames which XDP redirects to them.
//!
//! A program's verdict is "redirected" even when the driver then drops the frame. Since Linux 6.3 drivers say
//! whether they can take such frames. Where they do not say, and for veth and bonds, whose answer depends on others, the
//! device's own transmit counter is held against what it was given.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tte_ebpf::{Count, Meter};

use crate::dataplane::Wiring;
use crate::kernel::{Interface, InterfaceKind, Machine, XdpFeatures};

/// Fewer redirected packets than this prove nothing.
const FEWEST_PACKETS: u64 = 8;

/// Hardware counters may be updated only every two seconds.
const HARDWARE_LAG: Duration = Duration::from_secs(5);

/// Why XDP cannot redirect to an interface, as far as can be told without trying.
pub fn known_refusal(machine: &Machine, ifindex: u32) -> Option<String> {
    let device = Wiring::xdp_device(machine, ifindex)?;
    device.xdp_features.is_some_and(|features| !features.ndo_xmit).then(|| message(device, "cannot take"))
}

fn message(device: &Interface, verb: &str) -> String {
    let remedy = match device.kind {
        InterfaceKind::Veth => "; to use XDP, run `ethtool -K PEER gro on` while its peer is up",
        _ => "",
    };
    format!(
        "{} {verb} frames that XDP redirects, so its traffic goes through the kernel{remedy}",
        device.name
    )
}

#[derive(Default)]
pub struct Watchdog {
    /// By device.
    audits: BTreeMap<u32, Audit>,
    /// Devices that were caught, with the state in which they were. A change earns another try.
    caught: BTreeMap<u32, (bool, Option<XdpFeatures>)>,
    /// Packets that were redirected to a device in the period in which it was caught.
    pub lost_packets: u64,
}

impl Watchdog {
    pub fn forgive_changed(&mut self, machine: &Machine) {
        self.caught.retain(|&ifindex, state| {
            machine.interface(ifindex).is_some_and(|device| state_of(device) == *state)
        });
        self.audits.retain(|ifindex, _| machine.interfaces.contains_key(ifindex));
    }

    pub fn refusal(&self, machine: &Machine, ifindex: u32) -> Option<String> {
        let caught =
            Wiring::xdp_device(machine, ifindex).filter(|device| self.caught.contains_key(&device.index));
        known_refusal(machine, ifindex).or_else(|| Some(message(caught?, "lost")))
    }

    pub fn needs_watching(device: &Interface) -> bool {
        device.kind != InterfaceKind::Physical || device.xdp_features.is_none()
    }

    /// Takes what a device was given since the last call, and its transmit counter. True if that catches it.
    pub fn audit(
        &mut self,
        machine: &Machine,
        device: &Interface,
        given: &Meter,
        tx_bytes: u64,
        now: Instant,
    ) -> bool {
        let patience = if device.kind != InterfaceKind::Physical && machine.is_virtual(device) {
            Duration::ZERO
        } else {
            HARDWARE_LAG
        };
        let Some(audit) = self.audits.get_mut(&device.index) else {
            // This reading of the counter already includes what was `given`.
            self.audits.insert(device.index, Audit::new(tx_bytes, now));
            return false;
        };
        let Some(lost) = audit.add(given, tx_bytes, now, patience) else { return false };
        self.lost_packets += lost;
        self.caught.insert(device.index, state_of(device)).is_none()
    }
}

fn state_of(device: &Interface) -> (bool, Option<XdpFeatures>) {
    (device.carrier, device.xdp_features)
}

struct Audit {
    since: Instant,
    tx_bytes: u64,
    /// What the device sent beyond what it was given in the previous period. The two counters are read a moment
    /// apart, so that belongs to this one.
    credit: u64,
    given_bytes: u64,
    by_xdp: Count,
    /// The packets that seemed lost in the previous period.
    suspect: Option<u64>,
}

impl Audit {
    fn new(tx_bytes: u64, now: Instant) -> Self {
        Self { since: now, tx_bytes, credit: 0, given_bytes: 0, by_xdp: Count::default(), suspect: None }
    }

    /// Returns how many packets XDP gave the device, if it seems to have sent none of them. Without `patience` that
    /// takes two periods in a row, since those of one may still be in a queue.
    fn add(&mut self, given: &Meter, tx_bytes: u64, now: Instant, patience: Duration) -> Option<u64> {
        self.given_bytes += given.home.bytes + given.arrived.bytes;
        self.by_xdp += given.by_xdp;
        if self.by_xdp.packets != 0 && (self.by_xdp.packets < FEWEST_PACKETS || now - self.since < patience) {
            return None;
        }
        let sent = tx_bytes.saturating_sub(self.tx_bytes) + self.credit;
        // Offloads make the kernel's own traffic look a few percent smaller to the device.
        let tolerance = self.given_bytes.saturating_sub(self.by_xdp.bytes) / 16;
        let missing = self.given_bytes.saturating_sub(sent + tolerance);
        let lost =
            (self.by_xdp.packets != 0 && missing > self.by_xdp.bytes / 2).then_some(self.by_xdp.packets);
        let credit = (sent - self.credit).saturating_sub(self.given_bytes);
        let earlier = if patience.is_zero() { self.suspect } else { Some(0) };
        *self = Self { credit, suspect: lost, ..Self::new(tx_bytes, now) };
        Some(earlier? + lost?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each period has packets from the kernel, packets from XDP, and packets sent, of 1000 bytes each.
    fn verdicts(periods: &[(u64, u64, u64)]) -> Vec<Option<u64>> {
        let count = |packets: u64| Count { bytes: packets * 1000, packets };
        let now = Instant::now();
        let (mut audit, mut tx_bytes) = (Audit::new(0, now), 0);
        let verdict = |&(kernel, xdp, sent): &(u64, u64, u64)| {
            tx_bytes += sent * 1000;
            let given =
                Meter { home: count(kernel), arrived: count(xdp), by_xdp: count(xdp), ..Meter::default() };
            audit.add(&given, tx_bytes, now, Duration::ZERO)
        };
        periods.iter().map(verdict).collect()
    }

    #[test]
    fn device_that_sends_only_the_kernels_traffic_is_caught() {
        assert_eq!(verdicts(&[(500, 0, 500), (500, 100, 500), (500, 100, 500)]), [None, None, Some(200)]);
    }

    #[test]
    fn trickle_is_judged_once_it_adds_up() {
        assert_eq!(verdicts(&[(0, 5, 0); 4]), [None, None, None, Some(20)]);
    }

    #[test]
    fn frames_that_wait_in_a_queue_at_the_start_of_each_burst_are_no_loss() {
        assert_eq!(verdicts(&[(0, 128, 0), (0, 900, 1028), (0, 0, 0), (0, 128, 0)]), [None; 4]);
    }

    #[test]
    fn counter_that_was_read_late_is_no_loss() {
        assert_eq!(verdicts(&[(0, 100, 190), (0, 100, 10), (0, 100, 100)]), [None; 3]);
    }
}
