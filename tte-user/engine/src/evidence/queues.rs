//! What the router's own queues say of its ports.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::control::Delivery;
use tte_core::units::{Rate, Share, Time};

use crate::system::{Discipline, PortReading, PortReadings, Queue};

/// A backlog that takes this long to send is a standing one. It is the target of CoDel (RFC 8289).
const STANDING: Duration = Duration::from_millis(5);
/// A shaper that sends within this share of its top rate is at that rate.
const NEAR_TOP: f64 = 0.1;
/// How long after a class has dropped or delayed packets their retransmissions may still come.
const RETRANSMISSIONS: Duration = Duration::from_secs(2);
/// An older reading says nothing of the present.
const STALE: Duration = Duration::from_secs(5);
/// Some drivers update their counters only once a second.
const RECEIVED_SPAN: Duration = Duration::from_secs(1);

/// What a queue did between two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum State {
    /// It could have sent more.
    #[default]
    Free,
    /// It could have sent more, and yet dropped this share of the packets.
    Dropping(f64),
    /// It sent all that the port or the shaper allows, which is this rate.
    Full(Rate),
    /// It held a class to the operator's limit.
    Enforcing,
}

impl State {
    fn between(old: &Queue, new: &Queue, has_filters: bool) -> Self {
        // Counters fall when the qdisc is replaced.
        let (Some(bytes), Some(drops)) =
            (new.sent_bytes.checked_sub(old.sent_bytes), new.drops.checked_sub(old.drops))
        else {
            return Self::Free;
        };
        let sent = Rate::from_bytes(bytes, new.at - old.at);
        let backlog = old.backlog_bytes.min(new.backlog_bytes);
        let is_standing = backlog > 0 && Rate::from_bytes(backlog.into(), STANDING) >= sent;
        let is_near = |top: Rate| (sent.as_f64() - top.as_f64()).abs() <= NEAR_TOP * top.as_f64();
        let is_at_top = new.top_rate.is_some_and(is_near) && (drops > 0 || backlog > 0);
        let is_overflowing = drops > 0 && backlog > 0 && !has_filters;
        match new.discipline {
            _ if is_at_top => Self::Full(sent),
            Discipline::Plain if is_standing || is_overflowing => Self::Full(sent),
            Discipline::Classes if is_standing || drops > 0 => Self::Enforcing,
            _ if drops == 0 => Self::Free,
            _ if has_filters => Self::Enforcing,
            _ => {
                let packets = new.sent_packets.wrapping_sub(old.sent_packets);
                Self::Dropping(f64::from(drops) / (f64::from(drops) + f64::from(packets)))
            }
        }
    }

    /// Corrects the evidence of traffic that crosses the queue. The port was `offered` so much in all, of which XDP
    /// sent a part `past` the queue.
    pub fn correct(self, delivery: &mut Delivery, offered: Rate, past: Rate) {
        let lose = |delivery: &mut Delivery, share: f64| {
            delivery.loss = Share::new(share.max(delivery.loss.as_f64()));
        };
        match self {
            _ if delivery.sent.is_zero() || offered <= past => {}
            Self::Free => {}
            Self::Dropping(share) => lose(delivery, share * (1.0 - past.as_f64() / offered.as_f64())),
            Self::Full(sent) => {
                let passed = (sent + past).as_f64() / offered.as_f64();
                // A queue that is emptying delivers more than it is offered. The offer is then not its capacity.
                delivery.sent = delivery.sent * passed.max(1.0);
                delivery.is_queued = true;
                lose(delivery, 1.0 - passed);
            }
            Self::Enforcing => {
                *delivery = Delivery { loss: Share::ZERO, packets: 0, losses: 0, in_flight: 0, ..*delivery };
            }
        }
    }
}

#[derive(Default)]
struct Port {
    latest: PortReading,
    /// The queue at the end of the last period.
    reviewed: Option<Queue>,
    state: State,
    enforced_until: Time,
    /// The reading from which `received` is next worked out.
    counted: PortReading,
    received: Rate,
}

/// By interface index.
#[derive(Default)]
pub struct Queues(BTreeMap<u32, Port>);

impl Queues {
    pub fn read(&mut self, readings: PortReadings) {
        self.0.retain(|ifindex, _| readings.contains_key(ifindex));
        for (ifindex, reading) in readings {
            let first = || Port { counted: reading, reviewed: reading.queue, ..Port::default() };
            let port = self.0.entry(ifindex).or_insert_with(first);
            port.latest = reading;
            let span = reading.at - port.counted.at;
            if span >= RECEIVED_SPAN {
                let bytes = reading.received_bytes.saturating_sub(port.counted.received_bytes);
                (port.received, port.counted) = (Rate::from_bytes(bytes, span), reading);
            }
        }
    }

    /// What arrives on an interface.
    pub fn received(&self, ifindex: u32) -> Rate {
        self.0.get(&ifindex).map_or(Rate::ZERO, |port| port.received)
    }

    /// Ends a period. `has_filters` says whether the qdisc of an interface has filters that may drop.
    pub(super) fn review(&mut self, has_filters: impl Fn(u32) -> bool, now: Time) {
        for (&ifindex, port) in &mut self.0 {
            let queue = port.latest.queue.filter(|queue| now - queue.at < STALE);
            let state = match (std::mem::replace(&mut port.reviewed, queue), queue) {
                (Some(old), Some(new)) if old.at == new.at => continue,
                (Some(old), Some(new)) => State::between(&old, &new, has_filters(ifindex)),
                _ => State::Free,
            };
            port.state = match state {
                State::Enforcing => {
                    port.enforced_until = now + RETRANSMISSIONS;
                    state
                }
                State::Free | State::Dropping(_) if now < port.enforced_until => State::Enforcing,
                _ => state,
            };
        }
    }

    pub(super) fn state(&self, ifindex: u32) -> State {
        self.0.get(&ifindex).map_or(State::Free, |port| port.state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_millis(200);

    /// A queue that sends so many Mbit/s in packets of 1,000 bytes, at the end of some periods.
    fn queue(periods: u32, mbps: u32, drops: u32, backlog_bytes: u32) -> Queue {
        let sent_packets = periods * mbps * 25;
        let (at, sent_bytes) = (Time::ZERO + PERIOD * periods, u64::from(sent_packets) * 1000);
        Queue { at, sent_bytes, sent_packets, drops: periods * drops, backlog_bytes, ..Queue::default() }
    }

    #[test]
    fn a_queue_is_full_only_if_neither_pacing_nor_a_class_explains_its_backlog() {
        use Discipline::{Classes, Pacing, Plain};
        let full = State::Full(Rate::from_mbps(6));
        for (discipline, top, drops, backlog, expected) in [
            (Plain, None, 0, 0, State::Free),
            (Plain, None, 0, 1500, State::Free),
            (Plain, None, 0, 9000, full),
            (Plain, None, 50, 1500, full),
            (Plain, None, 50, 0, State::Dropping(0.25)),
            (Plain, Some(6), 0, 1500, full),
            (Plain, Some(6), 0, 0, State::Free),
            (Pacing, None, 0, 90_000, State::Free),
            (Pacing, Some(10), 0, 90_000, State::Free),
            (Pacing, Some(6), 0, 90_000, full),
            (Classes, Some(10), 0, 90_000, State::Enforcing),
            (Classes, Some(10), 50, 0, State::Enforcing),
            (Classes, Some(2), 50, 90_000, State::Enforcing),
            (Classes, None, 50, 90_000, State::Enforcing),
            (Classes, Some(10), 0, 0, State::Free),
            (Classes, Some(6), 50, 90_000, full),
        ] {
            let top_rate = top.map(Rate::from_mbps);
            let [old, new] = [1, 2].map(|at| Queue { discipline, top_rate, ..queue(at, 6, drops, backlog) });
            assert_eq!(State::between(&old, &new, false), expected, "{new:?}");
        }
    }

    #[test]
    fn drops_of_a_filter_and_a_replaced_qdisc_are_no_bottleneck() {
        let [old, new] = [1, 2].map(|at| queue(at, 6, 50, 1500));
        assert_eq!(State::between(&old, &new, true), State::Enforcing);
        assert_eq!(State::between(&old, &Queue { sent_bytes: 9, ..new }, false), State::Free);
    }

    #[test]
    fn a_full_queue_delivers_its_own_rate_whether_it_fills_or_empties() {
        for offered in [2, 6, 9].map(Rate::from_mbps) {
            let mut delivery = Delivery { sent: offered, ..Delivery::default() };
            State::Full(Rate::from_mbps(6)).correct(&mut delivery, offered, Rate::ZERO);
            assert!(delivery.is_queued && (delivery.delivered() - 6e6).abs() < 100.0, "{delivery:?}");
        }
    }

    #[test]
    fn loss_is_put_down_to_a_class_until_its_retransmissions_are_over() {
        let mut queues = Queues::default();
        let states = [0, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9].into_iter().zip(1..).map(|(drops, at)| {
            let queue = Queue { discipline: Discipline::Classes, drops, ..queue(at, 6, 0, 0) };
            queues.read([(1, PortReading { at: queue.at, received_bytes: 0, queue: Some(queue) })].into());
            queues.review(|_| false, queue.at);
            queues.state(1)
        });
        let expected = [&[State::Free][..], &[State::Enforcing; 10], &[State::Free]].concat();
        assert_eq!(states.collect::<Vec<_>>(), expected);
    }
}
