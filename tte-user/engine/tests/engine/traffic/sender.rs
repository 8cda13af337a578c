//! One end of a connection. Its TCP has selective acknowledgements, a loss probe and Linux's timeouts.

use std::collections::{BTreeSet, VecDeque};

use super::Millis;
use super::congestion::{Algorithm, Congestion, Feedback};

const FIRST_TIMEOUT: f64 = 1000.0;
const LEAST_TIMEOUT: f64 = 200.0;
const LONGEST_TIMEOUT: f64 = 60_000.0;
/// A request fails after this time without progress.
const PATIENCE: Millis = 5000;
/// A packet is lost once one that was sent so many later has arrived.
const REORDERING: u32 = 3;

/// What an application sends. Rates are in packets a millisecond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    Greedy,
    Paced(f64),
    /// So many packets, and then it closes.
    Request(u32),
    Udp(f64),
    /// So many SYNs, which nobody answers.
    Unanswered(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Syn,
    /// With the number of its segment.
    Data(u32),
    Fin,
    Reset,
    Datagram,
}

/// A packet. It comes back to its sender as its own acknowledgement.
#[derive(Clone, Copy)]
pub struct Packet {
    pub kind: Kind,
    /// Counts the sender's packets, with retransmissions.
    serial: u32,
    sent_at: Millis,
    /// The segments that had arrived by then.
    delivered: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Opening,
    Open,
    Finished,
    Failed,
}

pub struct Sender {
    pub state: State,
    /// How many different segments have arrived.
    pub delivered: u32,
    demand: Demand,
    congestion: Congestion,
    /// The state before the latest loss, and how many packets must yet arrive to show that there was none.
    undo: (Congestion, u32),
    /// By segment.
    has_arrived: Vec<bool>,
    in_flight: VecDeque<Packet>,
    lost: BTreeSet<u32>,
    serial: u32,
    /// The serial numbers that end the recovery and the round.
    recovery: u32,
    round: u32,
    is_held_back: bool,
    /// The smoothed round trip and its variation (RFC 6298).
    rtt: Option<(f64, f64)>,
    timeouts: u32,
    has_probed: bool,
    timer: Option<Millis>,
    began: Millis,
    progressed: Millis,
    paced_until: f64,
}

impl Sender {
    pub fn new(demand: Demand, algorithm: Algorithm, now: Millis) -> Self {
        Self {
            state: State::Opening,
            delivered: 0,
            demand,
            congestion: Congestion::new(algorithm),
            undo: (Congestion::new(algorithm), 0),
            has_arrived: Vec::new(),
            in_flight: VecDeque::new(),
            lost: BTreeSet::new(),
            serial: 0,
            recovery: 0,
            round: 0,
            is_held_back: true,
            rtt: None,
            timeouts: 0,
            has_probed: false,
            timer: Some(now),
            began: now,
            progressed: now,
            paced_until: 0.0,
        }
    }

    /// Appends what it sends now, and returns when it next wants to.
    pub fn poll(&mut self, now: Millis, out: &mut Vec<Packet>) -> Option<Millis> {
        let is_due = self.timer.is_some_and(|at| at <= now);
        match (self.state, self.demand) {
            (State::Finished | State::Failed, _) => None,
            (_, Demand::Udp(rate)) => {
                while self.written_at(self.serial, rate) <= now {
                    out.push(self.packet(Kind::Datagram, now));
                }
                Some(self.written_at(self.serial, rate))
            }
            (_, Demand::Unanswered(tries)) if self.serial == tries => None,
            (state, Demand::Request(_)) if now - self.progressed >= PATIENCE => {
                out.extend((state == State::Open).then(|| self.packet(Kind::Reset, now)));
                self.state = State::Failed;
                None
            }
            (_, Demand::Request(segments)) if self.delivered == segments => {
                out.push(self.packet(Kind::Fin, now));
                self.state = State::Finished;
                None
            }
            (State::Opening, _) => {
                if is_due {
                    self.timer = Some(now + self.timeout(self.serial));
                    out.push(self.packet(Kind::Syn, now));
                }
                self.timer
            }
            (State::Open, _) => {
                if is_due {
                    self.expire(now, out);
                }
                let next = self.send(now, out);
                if self.timer.is_none() && !self.in_flight.is_empty() {
                    self.timer = Some(now + self.wait());
                }
                next.into_iter().chain(self.timer).min()
            }
        }
    }

    pub fn acknowledge(&mut self, packet: Packet, now: Millis) {
        match (self.state, packet.kind) {
            (State::Opening, Kind::Datagram) => return self.delivered += 1,
            (State::Opening, Kind::Syn) => (self.state, self.began) = (State::Open, now),
            (State::Open, Kind::Data(segment)) => self.deliver(packet, segment, now),
            _ => return,
        }
        let sample = f64::from(now - packet.sent_at);
        self.rtt = Some(self.rtt.map_or((sample, sample / 2.0), |(mean, variation)| {
            (0.875 * mean + 0.125 * sample, 0.75 * variation + 0.25 * (mean - sample).abs())
        }));
        (self.timer, self.timeouts, self.has_probed, self.progressed) = (None, 0, false, now);
    }

    fn deliver(&mut self, packet: Packet, segment: u32, now: Millis) {
        self.delivered += u32::from(!std::mem::replace(&mut self.has_arrived[segment as usize], true));
        self.lost.remove(&segment);
        match self.in_flight.iter().position(|it| it.serial == packet.serial) {
            Some(at) => _ = self.in_flight.remove(at),
            // A move to a shorter path reorders packets, which is no loss.
            None if self.undo.1 == 1 => (self.congestion, self.undo.1) = (self.undo.0, 0),
            None => self.undo.1 = self.undo.1.saturating_sub(1),
        }
        let rtt = now - packet.sent_at;
        while self.in_flight.front().is_some_and(|it| {
            it.serial + REORDERING <= packet.serial || it.sent_at + rtt / 4 < packet.sent_at
        }) {
            self.lose_oldest(now);
        }
        let feedback = Feedback {
            rtt: rtt.into(),
            rate: f64::from(self.delivered - packet.delivered) / f64::from(rtt),
            ends_round: packet.serial > self.round,
            is_held_back: self.is_held_back,
            is_recovering: packet.serial <= self.recovery,
        };
        if feedback.ends_round {
            self.round = self.serial;
        }
        self.congestion.acknowledge(&feedback, now);
    }

    fn lose_oldest(&mut self, now: Millis) {
        let Some(Packet { kind: Kind::Data(segment), serial, .. }) = self.in_flight.pop_front() else {
            return;
        };
        if self.has_arrived[segment as usize] {
            return;
        }
        if serial > self.recovery && self.timeouts == 0 {
            (self.undo, self.recovery) = ((self.congestion, 0), self.serial);
            self.congestion.lose(now);
        }
        self.undo.1 += 1;
        self.lost.insert(segment);
    }

    fn expire(&mut self, now: Millis, out: &mut Vec<Packet>) {
        self.timer = None;
        if self.has_probed || self.is_recovering() {
            while !self.in_flight.is_empty() {
                self.lose_oldest(now);
            }
            (self.congestion.window, self.recovery, self.has_probed) = (1.0, self.serial, true);
            self.timeouts += 1;
        } else {
            // The probe is new data if there is any, and otherwise the last segment (RFC 8985 section 7.3).
            let next = self.has_arrived.len() as u32;
            self.has_probed = true;
            self.transmit(next - u32::from(self.ready_at(next).is_none_or(|at| at > now)), now, out);
        }
    }

    /// Returns when pacing or the application next lets it send.
    fn send(&mut self, now: Millis, out: &mut Vec<Packet>) -> Option<Millis> {
        self.is_held_back = true;
        while self.in_flight.len() < self.congestion.window as usize {
            let segment = self.lost.first().copied().unwrap_or(self.has_arrived.len() as u32);
            let ready_at = self.ready_at(segment);
            if ready_at.is_none_or(|at| at > now) {
                self.is_held_back = false;
                return ready_at;
            }
            if self.paced_until as Millis > now {
                return Some(self.paced_until as Millis);
            }
            self.paced_until = self.paced_until.max(now.into()) + self.congestion.gap();
            self.lost.remove(&segment);
            self.transmit(segment, now, out);
        }
        None
    }

    fn transmit(&mut self, segment: u32, now: Millis, out: &mut Vec<Packet>) {
        if segment as usize == self.has_arrived.len() {
            self.has_arrived.push(false);
        }
        let packet = self.packet(Kind::Data(segment), now);
        self.in_flight.push_back(packet);
        out.push(packet);
    }

    fn packet(&mut self, kind: Kind, now: Millis) -> Packet {
        self.serial += 1;
        Packet { kind, serial: self.serial, sent_at: now, delivered: self.delivered }
    }

    /// When the application writes a segment, if ever.
    fn ready_at(&self, segment: u32) -> Option<Millis> {
        match self.demand {
            Demand::Paced(rate) => Some(self.written_at(segment, rate)),
            Demand::Request(segments) if segment >= segments => None,
            _ => Some(0),
        }
    }

    fn written_at(&self, segment: u32, rate: f64) -> Millis {
        self.began + (f64::from(segment) / rate) as Millis
    }

    fn is_recovering(&self) -> bool {
        self.in_flight.front().is_some_and(|it| it.serial <= self.recovery)
    }

    /// The time until the loss probe, or until the timeout after that.
    fn wait(&self) -> Millis {
        let timeout = self.timeout(self.timeouts);
        match self.rtt {
            Some((mean, _)) if !self.has_probed && !self.is_recovering() && self.in_flight.len() > 1 => {
                timeout.min((2.0 * mean) as Millis + 2)
            }
            _ => timeout,
        }
    }

    fn timeout(&self, earlier: u32) -> Millis {
        let base =
            self.rtt.map_or(FIRST_TIMEOUT, |(mean, variation)| mean + LEAST_TIMEOUT.max(4.0 * variation));
        (base * f64::from(earlier).exp2()).min(LONGEST_TIMEOUT) as Millis
    }
}
