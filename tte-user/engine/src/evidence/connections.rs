//! What each sampled connection has done since the table was last read.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::units::{PathId, Time};
use tte_ebpf::{Egress, Tracked};

/// An entry is freed after this time without a packet, so that a retransmission still finds it. While more entries than
/// `CROWDED` are in use, one that shows no sign of waiting goes sooner.
const WAITING: Duration = Duration::from_secs(4);
const IDLE: Duration = Duration::from_secs(1);
const CROWDED: usize = 512;
/// Half of the timeout of a SYN (RFC 6298 section 2.1). It stands for the pause before a connection was first seen.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// A connection that is new to a path should have an answer after this time, even by satellite. A client may give up
/// before it repeats its SYN.
const ANSWER_DUE: Duration = Duration::from_millis(700);
/// A connection that was answered for this long is busy.
const BUSY: Duration = Duration::from_millis(1900);
/// One that was busy, and has sent nothing for this long since it moved, has been reset. A timeout would have shown.
const RESET_AFTER: Duration = Duration::from_millis(1150);
/// No sender times out more often in a second. A flood of one packet does.
const MOST_TIMEOUTS: f64 = 20.0;

/// Where traffic left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    /// The interface with this meter.
    Link(u8),
    Path(PathId),
}

impl From<Egress> for Place {
    fn from(egress: Egress) -> Self {
        if egress.path() == 0 { Self::Link(egress.meter()) } else { Self::Path(PathId(egress.path())) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It has sent or acknowledged data that it could not have without an answer.
    Answered,
    /// Its handshake has completed.
    Opened,
    /// It waits for an answer, and has retransmitted so many times in a row.
    TimedOut {
        times: u8,
        is_handshake: bool,
    },
    Unknown,
}

/// How a connection that is new to a place has fared there. It is told once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Answered,
    Unanswered,
    /// It was busy in another place, and goes on here.
    Survived,
    /// It was busy in another place, and has stopped here without a FIN or a retransmission.
    Reset,
}

/// One connection in one period.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    /// The hash that chooses its bucket.
    pub connection: u32,
    /// The meter of the link that routing chose.
    pub link: u8,
    pub place: Place,
    pub destination: u32,
    pub port: u16,
    pub progress: Progress,
    pub arrival: Option<Arrival>,
    /// The payload that it sent for the first time, and again.
    pub fresh: u64,
    pub repeated: u64,
    pub packets: u32,
    pub losses: u32,
    /// In packets.
    pub in_flight: u32,
}

/// A connection in one place.
#[derive(Clone, Copy, Default)]
struct Known {
    entry: Tracked,
    since: Time,
    active_at: Time,
    /// The time between its last two changes.
    pause: Duration,
    /// For how long it has been answered, less the time for which it has not.
    answered_for: Duration,
    /// Whether it was busy in the place that it came from.
    was_busy: bool,
    /// Whether it has been seen to open or to advance, in any place. A packet generator repeats one segment.
    is_real: bool,
    has_arrived: bool,
    is_flood: bool,
}

#[derive(Default)]
pub struct Connections(FxHashMap<u32, Known>);

impl Connections {
    /// Takes the entries that are in use, by index, a time `span` after the previous ones. Returns their activity, and the
    /// entries to free.
    pub fn read(&mut self, table: &[(u32, Tracked)], span: Duration, now: Time) -> (Vec<Activity>, Vec<u32>) {
        let before = std::mem::take(&mut self.0);
        // Counts that have fallen are those of another connection, or of an entry that was read while it was being replaced.
        let earlier = |(index, entry): &(u32, Tracked)| {
            before.get(index).filter(|it| it.entry.key == entry.key && it.entry.bytes <= entry.bytes)
        };
        // A connection that has moved leaves an entry behind, whose last packet may have been a retransmission.
        let identity = |entry: &Tracked| (entry.connection(), entry.egress().meter());
        let mut latest = FxHashMap::<_, (Time, bool, bool)>::default();
        for item in table {
            let (active_at, is_busy, is_real) = latest.entry(identity(&item.1)).or_default();
            *active_at =
                earlier(item).filter(|it| it.entry == item.1).map_or(now, |it| it.active_at).max(*active_at);
            *is_busy |= earlier(item).is_some_and(|it| it.answered_for >= BUSY);
            *is_real |= earlier(item).is_some_and(|it| it.is_real);
        }

        let (mut activities, mut freed) = (Vec::new(), Vec::new());
        for item @ (index, entry) in table {
            let (active_at, was_busy, is_real) = latest[&identity(entry)];
            let first = Known {
                since: now,
                active_at: now,
                pause: FIRST_PAUSE,
                was_busy,
                is_real,
                ..Known::default()
            };
            let mut known = earlier(item).copied().unwrap_or(first);
            let activity = known.follow(entry, span, now);
            let may_wait =
                table.len() <= CROWDED || entry.timeouts > 0 || entry.packets <= 2 || known.is_arriving();
            let lifetime = if may_wait { WAITING } else { IDLE };
            let has_ended = now - known.active_at >= lifetime || known.active_at < active_at;
            activities.extend((!has_ended && known.is_real && !known.is_flood).then_some(activity));
            if has_ended || entry.is(Tracked::RESET) {
                freed.push(*index);
            } else {
                self.0.insert(*index, known);
            }
        }
        (activities, freed)
    }
}

impl Known {
    fn is_arriving(&self) -> bool {
        self.was_busy && !self.has_arrived
    }

    fn follow(&mut self, entry: &Tracked, span: Duration, now: Time) -> Activity {
        let before = std::mem::replace(&mut self.entry, *entry);
        if before != *entry && self.since < now {
            self.pause = now - std::mem::replace(&mut self.active_at, now);
        }
        let timeouts = f64::from(entry.timeouts.saturating_sub(before.timeouts));
        self.is_flood =
            timeouts > (MOST_TIMEOUTS * span.as_secs_f64()).max(4.0) || (self.is_flood && entry.timeouts > 0);

        let (bytes, repeated) = (entry.bytes - before.bytes, entry.repeated.saturating_sub(before.repeated));
        let (fresh, packets) = (bytes.saturating_sub(repeated), entry.packets.wrapping_sub(before.packets));
        let has_two_segments =
            entry.bytes.saturating_sub(entry.repeated) > entry.bytes / u64::from(entry.packets.max(1));
        self.is_real |= has_two_segments || entry.is(Tracked::OPENED);
        let progress = self.progress(&before, fresh > 0, span, now);
        self.answered_for = if progress == Progress::Answered {
            (self.answered_for + span).min(BUSY + 2 * span)
        } else {
            self.answered_for.saturating_sub(span)
        };
        let arrival = self.arrival(progress, span, now).filter(|_| !self.has_arrived);
        self.has_arrived |= arrival.is_some();
        let in_flight =
            u64::from(entry.in_flight.wrapping_sub(before.in_flight)) * u64::from(packets) / bytes.max(1);
        Activity {
            connection: entry.connection(),
            link: entry.egress().meter(),
            place: entry.egress().into(),
            destination: entry.destination,
            port: entry.port,
            progress,
            arrival,
            fresh,
            repeated,
            packets,
            losses: entry.losses.wrapping_sub(before.losses),
            in_flight: in_flight as u32,
        }
    }

    fn progress(&self, before: &Tracked, has_sent_more: bool, span: Duration, now: Time) -> Progress {
        let entry = &self.entry;
        let is_handshake = !entry.is(Tracked::ESTABLISHED);
        // A sender that gets no answer retransmits again after twice the time (RFC 6298 section 5.5).
        let may_wait =
            now - self.active_at <= 2 * (self.pause + span.min(FIRST_PAUSE)) && !entry.is(Tracked::RESET);
        let is_overdue = entry.timeouts > 0 || (is_handshake && now - self.since >= ANSWER_DUE);
        // What a connection sends just after a move was allowed by answers on its old path. One packet may be a loss probe.
        let goes_on =
            (has_sent_more && entry.packets.wrapping_sub(before.packets) > 1) || entry.acks != before.acks;
        if entry.is(Tracked::OPENED) && !is_handshake && !before.is(Tracked::ESTABLISHED) {
            Progress::Opened
        } else if is_overdue && may_wait && !has_sent_more {
            Progress::TimedOut { times: entry.timeouts, is_handshake }
        } else if goes_on && self.since < now {
            Progress::Answered
        } else {
            Progress::Unknown
        }
    }

    fn arrival(&self, progress: Progress, span: Duration, now: Time) -> Option<Arrival> {
        let has_stopped = now - self.active_at >= RESET_AFTER
            && self.entry.repeated == 0
            && !self.entry.is(Tracked::FINISHED);
        match progress {
            Progress::Opened => Some(Arrival::Answered),
            // A reset takes a round trip to end it, which may reach into the second period.
            Progress::Answered if self.was_busy => (self.answered_for > span).then_some(Arrival::Survived),
            Progress::Answered => Some(Arrival::Answered),
            Progress::TimedOut { .. } => (now - self.since >= ANSWER_DUE).then_some(Arrival::Unanswered),
            Progress::Unknown => (self.was_busy && has_stopped).then_some(Arrival::Reset),
        }
    }
}

#[cfg(test)]
mod tests {
    use tte_ebpf::Segment;

    use super::*;

    const PERIOD: Duration = Duration::from_millis(250);
    const HOME: Egress = Egress::new(1, 0);
    const BACKUP: Egress = Egress::new(1, 1);

    /// Gives one connection's segments of each period, and returns how it fared on the backup.
    fn arrivals(periods: impl IntoIterator<Item = (Egress, Vec<Segment>)>) -> Vec<Arrival> {
        let (mut connections, mut table, mut now) =
            (Connections::default(), [Tracked::default(); 2], Time::ZERO);
        let mut found = Vec::new();
        for (egress, segments) in periods.into_iter().chain(std::iter::repeat_n((HOME, Vec::new()), 8)) {
            segments.iter().for_each(|segment| table[egress.path() as usize].observe(egress, segment));
            now += PERIOD;
            let used: Vec<_> = (0..).zip(table).filter(|(_, entry)| entry.key != 0).collect();
            let (activities, freed) = connections.read(&used, PERIOD, now);
            freed.into_iter().for_each(|index| table[index as usize].key = 0);
            found
                .extend(activities.iter().filter(|it| it.place == BACKUP.into()).filter_map(|it| it.arrival));
        }
        found
    }

    fn data(number: u32, flags: u8) -> Segment {
        Segment { flags, sequence: 1000 * number, len: 1000, packets: 1, ..Segment::default() }
    }

    /// Three seconds at home, and then these periods on the backup.
    fn moved(periods: &[&[u32]], flags: u8) -> Vec<Arrival> {
        let at_home = (0..12).map(|period| (HOME, vec![data(2 * period, 0), data(2 * period + 1, 0)]));
        let segments = |numbers: &&[u32]| (BACKUP, numbers.iter().map(|&it| data(it, flags)).collect());
        arrivals(at_home.chain(periods.iter().map(segments)))
    }

    #[test]
    fn a_busy_connection_that_moves_survives_times_out_ends_or_is_reset() {
        assert_eq!(moved(&[&[24, 25], &[26, 27], &[28, 29]], 0), [Arrival::Survived]);
        assert_eq!(moved(&[&[24, 25], &[24], &[], &[24]], 0), [Arrival::Unanswered]);
        assert_eq!(moved(&[&[24, 25]], Segment::FIN), []);
        assert_eq!(moved(&[&[24, 25], &[26, 27]], 0), [Arrival::Reset]);
    }

    #[test]
    fn a_generator_that_repeats_one_segment_is_no_evidence() {
        assert_eq!(
            arrivals([HOME, HOME, BACKUP, BACKUP, BACKUP, BACKUP, BACKUP].map(|it| (it, vec![data(1, 0)]))),
            []
        );
    }

    #[test]
    fn a_syn_that_is_not_repeated_is_unanswered_all_the_same() {
        let syn = Segment { flags: Segment::SYN, ..Segment::default() };
        assert_eq!(arrivals([(BACKUP, vec![syn])]), [Arrival::Unanswered]);
        assert_eq!(arrivals([(BACKUP, vec![syn]), (BACKUP, vec![data(1, 0)])]), [Arrival::Answered]);
    }
}
