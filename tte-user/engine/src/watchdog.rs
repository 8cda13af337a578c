//! Which devices XDP may redirect to: those whose drivers can take its frames, until they lose one.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use tte_core::config::Hook;
use tte_core::units::Time;
use tte_ebpf::Loss;

use crate::system::{Interface, InterfaceKind, KernelState, XdpEgress, XdpFeatures, xdp_device, xdp_egress};

/// How long a device is left to tc after an error that may pass. It doubles each time, since every try may lose frames.
const FIRST_HOLD: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 9;
const PASSING_ERRORS: [i32; 4] = [libc::ENOSPC, libc::ENETDOWN, libc::ENOMEM, libc::EBUSY];

/// Why XDP cannot redirect to an interface, as far as can be told without trying.
pub fn known_refusal(kernel: &KernelState, hook: Hook, ifindex: u32) -> Option<String> {
    let device = xdp_device(kernel, ifindex)?;
    match xdp_egress(kernel, device) {
        XdpEgress::Able => None,
        XdpEgress::UpToPeer if hook == Hook::Xdp => None,
        XdpEgress::UpToPeer | XdpEgress::Unknown => {
            Some(message(device, "does not say before Linux 6.3 whether it takes", ""))
        }
        XdpEgress::Unable => Some(message(device, "cannot take", &remedy(device, None))),
    }
}

fn message(device: &Interface, verb: &str, remedy: &str) -> String {
    format!(
        "{} {verb} frames that XDP redirects, so its traffic goes through the kernel{remedy}",
        device.name
    )
}

fn remedy(device: &Interface, error: Option<i32>) -> String {
    let lacks_queue = device.known_driver().is_some_and(|driver| driver.needs_queue_for_cpu);
    match error {
        None | Some(libc::ENXIO | libc::EOPNOTSUPP) if device.kind == InterfaceKind::Veth => {
            "; to use XDP, run `ethtool -K PEER gro on` while its peer is up".to_owned()
        }
        Some(libc::ENXIO | libc::EINVAL) if lacks_queue => {
            "; to use XDP, give it a queue for each CPU with `ethtool -L`, and reload".to_owned()
        }
        Some(libc::ENOSPC) => "; its queue was full".to_owned(),
        Some(error) => format!("; the kernel said: {}", io::Error::from_raw_os_error(error)),
        None => String::new(),
    }
}

/// Remembers the devices that have lost redirected frames.
#[derive(Default)]
pub struct Watchdog {
    /// By device.
    records: BTreeMap<u32, Record>,
    /// Packets that XDP redirected and the kernel dropped.
    pub lost_packets: u64,
}

struct Record {
    /// A change of it earns another try.
    state: State,
    /// Absent while the device has another try.
    error: Option<i32>,
    /// When it gets one. After an error that will not pass, it gets none.
    retry_at: Option<Time>,
    failed_retries: u32,
}

#[derive(PartialEq)]
struct State {
    carrier: bool,
    mtu: u32,
    features: Option<XdpFeatures>,
    has_program: bool,
}

impl State {
    fn of(device: &Interface) -> Self {
        let Interface { carrier, mtu, xdp_features: features, .. } = *device;
        Self { carrier, mtu, features, has_program: device.xdp_program.is_some() }
    }
}

impl Watchdog {
    pub fn retry_changed(&mut self, kernel: &KernelState) {
        self.records.retain(|&ifindex, record| {
            kernel.interface(ifindex).is_some_and(|device| State::of(device) == record.state)
        });
    }

    pub fn retry_all(&mut self) {
        self.records.clear();
    }

    /// Ends the holds that have run out. True if there was one.
    pub fn retry_expired(&mut self, now: Time) -> bool {
        let mut has_ended = false;
        for record in self.records.values_mut().filter(|record| record.retry_at.is_some_and(|at| at <= now)) {
            (record.error, record.retry_at, has_ended) = (None, None, true);
        }
        has_ended
    }

    pub fn refusal(&self, kernel: &KernelState, hook: Hook, ifindex: u32) -> Option<String> {
        known_refusal(kernel, hook, ifindex).or_else(|| {
            let device = xdp_device(kernel, ifindex)?;
            let error = self.records.get(&device.index)?.error?;
            Some(message(device, "lost", &remedy(device, Some(error))))
        })
    }

    /// Takes what a device, which may have gone, has lost. True if XDP has disarmed itself for that.
    pub fn note(&mut self, device: Option<&Interface>, loss: Loss, now: Time) -> bool {
        self.lost_packets += loss.packets;
        if let Some(device) = device.filter(|_| loss.error != 0) {
            let error = loss.error as i32;
            let earlier = self.records.get(&device.index);
            let failed_retries = earlier.map_or(0, |it| it.failed_retries + u32::from(it.error.is_none()));
            let hold = FIRST_HOLD * (1 << failed_retries.min(MAX_DOUBLINGS));
            let retry_at = PASSING_ERRORS.contains(&error).then_some(now + hold);
            let record = Record { state: State::of(device), error: Some(error), retry_at, failed_retries };
            self.records.insert(device.index, record);
        }
        loss.error != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kernel(driver: &str) -> KernelState {
        let driver = Some(driver.to_owned());
        let port =
            Interface { index: 1, name: "eth1".into(), ethernet: true, driver, ..Interface::default() };
        KernelState { interfaces: [(1, port)].into(), ..KernelState::default() }
    }

    fn lose(watchdog: &mut Watchdog, kernel: &KernelState, error: i32, now: Time) -> bool {
        watchdog.note(kernel.interface(1), Loss { packets: 3, error: error as u64 }, now)
    }

    #[test]
    fn device_with_fewer_queues_than_cpus_is_left_to_tc_until_it_changes() {
        let (mut watchdog, mut kernel, now) = (Watchdog::default(), kernel("mlx5_core"), Time::ZERO);
        assert_eq!(watchdog.refusal(&kernel, Hook::Auto, 1), None);
        assert!(lose(&mut watchdog, &kernel, libc::ENXIO, now));
        assert!(!watchdog.retry_expired(now + Duration::from_secs(86_400)));
        watchdog.retry_changed(&kernel);
        assert!(watchdog.refusal(&kernel, Hook::Auto, 1).unwrap().contains("a queue for each CPU"));

        kernel.interfaces.get_mut(&1).unwrap().carrier = true;
        watchdog.retry_changed(&kernel);
        assert_eq!((watchdog.refusal(&kernel, Hook::Auto, 1), watchdog.lost_packets), (None, 3));
    }

    #[test]
    fn full_queue_is_tried_again_at_growing_intervals() {
        let (mut watchdog, kernel, mut now) = (Watchdog::default(), kernel("sfc"), Time::ZERO);
        for seconds in [10, 20, 40] {
            lose(&mut watchdog, &kernel, libc::ENOSPC, now);
            assert!(!watchdog.retry_expired(now + Duration::from_secs(seconds - 1)));
            assert!(watchdog.refusal(&kernel, Hook::Auto, 1).is_some());
            now += Duration::from_secs(seconds);
            assert!(watchdog.retry_expired(now));
            assert_eq!(watchdog.refusal(&kernel, Hook::Auto, 1), None);
        }
    }

    #[test]
    fn loss_without_an_error_is_only_counted() {
        let (mut watchdog, kernel) = (Watchdog::default(), kernel("sfc"));
        assert!(!lose(&mut watchdog, &kernel, 0, Time::ZERO));
        assert_eq!((watchdog.refusal(&kernel, Hook::Auto, 1), watchdog.lost_packets), (None, 3));
    }

    #[test]
    fn without_the_drivers_word_tc_diverts() {
        for driver in ["veth", "new"] {
            assert!(known_refusal(&kernel(driver), Hook::Auto, 1).unwrap().contains("does not say"));
        }
        assert_eq!(known_refusal(&kernel("veth"), Hook::Xdp, 1), None);
        assert!(known_refusal(&kernel("new"), Hook::Xdp, 1).is_some());
    }
}
