//! A link's delay, for kernels without netem.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Link, Tap, Ticker, Topology, veth};

/// Also the jitter of the delay.
const TICK: Duration = Duration::from_millis(2);

/// Holds back the frames that a link carries to the receiver, ahead of its shaper. Replies are not delayed.
///
/// Once this is dropped, the link carries nothing.
#[derive(Debug)]
pub struct Delay {
    _relay: Ticker,
}

impl Delay {
    pub fn insert(lab: &Topology, link: Link, delay: Duration) -> Result<Self> {
        let (name, wire) = (link.name, &lab.wire);
        veth(wire, &format!("{name}-in"), wire, &format!("{name}-out"))?;
        // Without offloads, the kernel splits merged frames and finishes their checksums for the relay.
        wire.sh(&format!(
            "ethtool -K {name}-in tx off
             ip link set {name}-far nomaster
             ip link set {name}-in master {name}
             tc qdisc add dev {name}-far ingress
             tc filter add dev {name}-far ingress u32 match u32 0 0 action mirred egress redirect dev {name}-near"
        ))?;
        let input = Tap::open(wire, &format!("{name}-out"))?;
        let output = Tap::for_sending(wire, &format!("{name}-far"))?;
        let mut held = VecDeque::new();
        let relay = Ticker::start(TICK, move || {
            let now = Instant::now();
            // On average, a frame waits half a tick to be read and half a tick to be sent.
            let due = now + delay.saturating_sub(TICK);
            held.extend(input.arrivals().into_iter().flatten().map(|frame| (due, frame)));
            while let Some((_, frame)) = held.pop_front_if(|(due, _)| *due <= now) {
                // A full shaper refuses the frame, which is the link's loss.
                let _ = output.send(&frame);
            }
        });
        Ok(Self { _relay: relay })
    }
}
