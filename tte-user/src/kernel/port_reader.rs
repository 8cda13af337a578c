//! The thread that reads the counters of ports and of their queues. The kernel may keep it waiting for a lock.

use std::collections::BTreeSet;
use std::time::Duration;
use std::{io, thread};

use nix::time::{ClockId, clock_gettime};
use tokio::sync::{mpsc, watch};
use tte_core::control::Evidence;
use tte_engine::system::{PortReading, PortReadings};

use super::netlink::{Attributes, Client, Request, absent_is_empty, u64_at};
use super::queues;
use crate::clock::Clock;

/// The time between readings while no port has a queue.
const IDLE_PERIOD: Duration = Duration::from_secs(1);
/// After a reading the thread rests at least so many times as long, which limits it to 1% of a CPU.
const REST: u32 = 100;
const IFLA_STATS_LINK_64: u16 = 1;
/// Of `rx_bytes` in `struct rtnl_link_stats64`.
const RECEIVED_BYTES_OFFSET: usize = 16;

/// The thread ends when this is dropped.
pub struct PortReader {
    ports: watch::Sender<BTreeSet<u32>>,
    readings: mpsc::Receiver<PortReadings>,
}

impl PortReader {
    pub fn start(clock: Clock) -> io::Result<Self> {
        let mut client = Client::open(libc::NETLINK_ROUTE)?;
        let (ports, wanted) = watch::channel(BTreeSet::new());
        let (sender, readings) = mpsc::channel(1);
        thread::Builder::new().name("tte-ports".into()).spawn(move || {
            loop {
                let (ports, began) = (wanted.borrow().clone(), cpu_time());
                let readings = read(&mut client, &ports, clock).unwrap_or_else(|error| {
                    tracing::debug!("cannot read the counters of the ports: {error}");
                    PortReadings::new()
                });
                let is_idle = !readings.is_empty() && readings.values().all(|port| port.queue.is_none());
                let period = if is_idle { IDLE_PERIOD } else { Evidence::PERIOD };
                let rest = period.max(cpu_time().saturating_sub(began) * REST);
                if sender.blocking_send(readings).is_err() {
                    break;
                }
                thread::sleep(rest);
            }
        })?;
        Ok(Self { ports, readings })
    }

    /// Has these interfaces, and no others, read from now on.
    pub fn watch(&self, ports: BTreeSet<u32>) {
        self.ports.send_replace(ports);
    }

    pub async fn readings(&mut self) -> Option<PortReadings> {
        self.readings.recv().await
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

fn read(client: &mut Client, ports: &BTreeSet<u32>, clock: Clock) -> io::Result<PortReadings> {
    let (queues, mut readings) = (queues::read(client, ports, clock)?, PortReadings::new());
    for &ifindex in ports {
        let Some(received_bytes) = received_bytes(client, ifindex)? else { continue };
        let queue = queues.get(&ifindex).copied();
        readings.insert(ifindex, PortReading { at: clock.now(), received_bytes, queue });
    }
    Ok(readings)
}

/// `None` if the interface has gone.
fn received_bytes(client: &mut Client, ifindex: u32) -> io::Result<Option<u64>> {
    // This is `struct if_stats_msg`: no family, the interface, and a bit for each attribute that is wanted.
    let header = [0, ifindex, 1 << (IFLA_STATS_LINK_64 - 1)].map(u32::to_ne_bytes).concat();
    let answers = client.collect(&Request::new(libc::RTM_GETSTATS, &header), |body| {
        u64_at(Attributes::after(header.len(), body).get(IFLA_STATS_LINK_64)?, RECEIVED_BYTES_OFFSET)
    });
    Ok(absent_is_empty(answers)?.pop())
}
