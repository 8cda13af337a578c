//! What each sampled connection has done since the table was last read.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::units::{PathId, Time};
use tte_ebpf::{Egress, Tracked};

/// An entry is freed after this time without a packet. One that waits for a timeout is kept for longer.
const IDLE: Duration = Duration::from_secs(1);
const WAITING: Duration = Duration::from_secs(4);
/// Half of the timeout of a SYN (RFC 6298 section 2.1). It stands for the pause before a connection was first seen.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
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
    /// It has only retransmitted, so many times in a row.
    TimedOut {
        times: u8,
        is_handshake: bool,
    },
    Unknown,
}

/// One connection in one period.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    /// The meter of the link that routing chose.
    pub link: u8,
    pub place: Place,
    pub destination: u32,
    pub port: u16,
    pub progress: Progress,
    /// The payload that it sent for the first time, and again.
    pub fresh: u64,
    pub repeated: u64,
    pub packets: u32,
    pub losses: u32,
    /// In packets.
    pub in_flight: u32,
}

struct Known {
    entry: Tracked,
    active_at: Time,
    /// The time between its last two changes.
    pause: Duration,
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
        let earlier = |index: &u32, entry: &Tracked| {
            before.get(index).filter(|it| it.entry.key == entry.key && it.entry.bytes <= entry.bytes)
        };
        let active_at = |(index, entry): &(u32, Tracked)| {
            earlier(index, entry).filter(|it| it.entry == *entry).map_or(now, |it| it.active_at)
        };
        // A connection that has moved leaves an entry behind, whose last packet may have been a retransmission.
        let identity = |entry: &Tracked| (entry.connection(), entry.egress().meter());
        let mut latest = FxHashMap::<_, Time>::default();
        for item in table {
            let time = latest.entry(identity(&item.1)).or_default();
            *time = active_at(item).max(*time);
        }

        let (mut activities, mut freed) = (Vec::new(), Vec::new());
        for item @ (index, entry) in table {
            let (earlier, active_at) = (earlier(index, entry), active_at(item));
            let pause = earlier
                .map_or(FIRST_PAUSE, |it| if active_at == now { now - it.active_at } else { it.pause });
            // A sender that gets no answer retransmits again after twice the time (RFC 6298 section 5.5).
            let has_recovered = now - active_at > 2 * (pause + span.min(FIRST_PAUSE));
            let timeouts = entry.timeouts.saturating_sub(earlier.map_or(0, |it| it.entry.timeouts));
            let is_flood = f64::from(timeouts) > (MOST_TIMEOUTS * span.as_secs_f64()).max(4.0)
                || earlier.is_some_and(|it| it.is_flood && entry.timeouts > 0);
            // A connection that has just come may be in the middle of a long wait.
            let may_wait = entry.timeouts > 1 || entry.packets <= 2;
            let lifetime = if may_wait { WAITING } else { IDLE };
            let has_ended = now - active_at >= lifetime || active_at < latest[&identity(entry)];
            if has_ended || entry.is(Tracked::RESET) {
                freed.push(*index);
            } else {
                self.0.insert(*index, Known { entry: *entry, active_at, pause, is_flood });
            }
            if !has_ended && !is_flood && !has_recovered {
                activities.push(activity(entry, earlier.map(|it| &it.entry)));
            }
        }
        (activities, freed)
    }
}

fn activity(entry: &Tracked, earlier: Option<&Tracked>) -> Activity {
    let before = earlier.copied().unwrap_or_default();
    let (bytes, repeated) =
        (entry.bytes.saturating_sub(before.bytes), entry.repeated.saturating_sub(before.repeated));
    let (fresh, packets) = (bytes.saturating_sub(repeated), entry.packets.wrapping_sub(before.packets));
    let has_opened =
        entry.is(Tracked::OPENED) && entry.is(Tracked::ESTABLISHED) && !before.is(Tracked::ESTABLISHED);
    // What a connection sends just after a move was allowed by answers on its old path. One packet may be a loss probe.
    let goes_on = earlier.is_some() && ((fresh > 0 && packets > 1) || entry.acks != before.acks);
    let progress = match entry.timeouts {
        _ if has_opened => Progress::Opened,
        times @ 1.. if fresh == 0 && !entry.is(Tracked::RESET) => {
            Progress::TimedOut { times, is_handshake: !entry.is(Tracked::ESTABLISHED) }
        }
        _ if goes_on => Progress::Answered,
        _ => Progress::Unknown,
    };
    let in_flight =
        u64::from(entry.in_flight.wrapping_sub(before.in_flight)) * u64::from(packets) / bytes.max(1);
    Activity {
        link: entry.egress().meter(),
        place: entry.egress().into(),
        destination: entry.destination,
        port: entry.port,
        progress,
        fresh,
        repeated,
        packets,
        losses: entry.losses.wrapping_sub(before.losses),
        in_flight: in_flight as u32,
    }
}
