//! How fast a TCP sender may send. Windows are in packets.

use super::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// RFC 5681.
    Reno,
    /// RFC 9438.
    Cubic,
    /// Paces at the highest recent delivery rate and ignores loss, like the first version of BBR.
    Bbr,
}

const INITIAL_WINDOW: f64 = 10.0;
const CUBIC_C: f64 = 0.4;
const CUBIC_BETA: f64 = 0.7;
const STARTUP_GAIN: f64 = 2.89;
const PROBING_GAINS: [f64; 8] = [0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.25];
/// How long the least round trip is remembered.
const LEAST_RTT_LIFETIME: Millis = 10_000;

/// What an acknowledgement tells.
pub struct Feedback {
    pub rtt: f64,
    /// Packets a millisecond, since the acknowledged one was sent.
    pub rate: f64,
    pub ends_round: bool,
    /// Whether the sender has had more to send than it may.
    pub is_held_back: bool,
    pub is_recovering: bool,
}

#[derive(Clone, Copy)]
pub struct Congestion {
    algorithm: Algorithm,
    pub window: f64,
    threshold: f64,
    /// The window at the latest loss, and when that was.
    peak: (f64, Millis),
    least_rtt: (f64, Millis),
    /// The highest delivery rate of each of the latest rounds.
    rates: [f64; 10],
    round: usize,
    /// The rate when it last grew by a quarter, and the rounds since.
    plateau: (f64, u32),
}

impl Congestion {
    pub fn new(algorithm: Algorithm) -> Self {
        Self {
            algorithm,
            window: INITIAL_WINDOW,
            threshold: f64::INFINITY,
            peak: (0.0, 0),
            least_rtt: (f64::INFINITY, 0),
            rates: [0.0; 10],
            round: 0,
            plateau: (0.0, 0),
        }
    }

    /// The milliseconds between two packets.
    pub fn gap(&self) -> f64 {
        if self.algorithm != Algorithm::Bbr || self.round < 2 {
            return 0.0;
        }
        let gain = if self.is_starting() { STARTUP_GAIN } else { PROBING_GAINS[self.round % 8] };
        1.0 / (gain * self.rate().max(0.005))
    }

    pub fn acknowledge(&mut self, feedback: &Feedback, now: Millis) {
        if feedback.rtt <= self.least_rtt.0 || now - self.least_rtt.1 > LEAST_RTT_LIFETIME {
            self.least_rtt = (feedback.rtt, now);
        }
        match self.algorithm {
            Algorithm::Bbr => self.follow_rate(feedback),
            _ if !feedback.is_held_back => {}
            _ if self.window < self.threshold => self.window += 1.0,
            _ if feedback.is_recovering => {}
            Algorithm::Reno => self.window += 1.0 / self.window,
            Algorithm::Cubic => {
                let (peak, since) = (self.peak.0, f64::from(now - self.peak.1) / 1000.0);
                let target = peak + CUBIC_C * (since - (peak * (1.0 - CUBIC_BETA) / CUBIC_C).cbrt()).powi(3);
                let like_reno = 3.0 * (1.0 - CUBIC_BETA) / (1.0 + CUBIC_BETA);
                self.window += (target - self.window).max(like_reno).min(self.window / 2.0) / self.window;
            }
        }
    }

    pub fn lose(&mut self, now: Millis) {
        let beta = match self.algorithm {
            Algorithm::Reno => 0.5,
            Algorithm::Cubic => CUBIC_BETA,
            Algorithm::Bbr => return,
        };
        (self.peak, self.threshold) = ((self.window, now), (beta * self.window).max(2.0));
        self.window = self.threshold;
    }

    fn follow_rate(&mut self, feedback: &Feedback) {
        if feedback.ends_round && feedback.is_held_back {
            self.round += 1;
            if self.is_starting() {
                let (rate, (before, rounds)) = (self.rate(), self.plateau);
                self.plateau = if rate >= 1.25 * before { (rate, 0) } else { (before, rounds + 1) };
            }
            self.rates[self.round % 10] = 0.0;
        }
        self.rates[self.round % 10] = self.rates[self.round % 10].max(feedback.rate);
        let target = if self.is_starting() {
            INITIAL_WINDOW.max(STARTUP_GAIN * self.rate() * self.least_rtt.0)
        } else {
            (2.0 * self.rate() * self.least_rtt.0).max(4.0)
        };
        self.window = target.min(self.window + 1.0);
    }

    fn is_starting(&self) -> bool {
        self.plateau.1 < 3
    }

    fn rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }
}
