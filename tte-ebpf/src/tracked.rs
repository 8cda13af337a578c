//! Sampled TCP connections. Their sequence numbers show what a path loses, even if no reply comes by this router.

use bytemuck::{Pod, Zeroable};

/// Entries in the table of sampled connections.
pub const TRACKED: u32 = REGIONS * REGION;
/// Links share out half of the regions, and backups the others, so that a busy path leaves room for a trial of another.
const REGIONS: u32 = 8;
const REGION: u32 = 1024;

/// More missing bytes than this have taken another path, and will not be sent again.
const MAX_MISSING: u32 = 1 << 17;

/// A missing byte is forgotten after so many others.
const FORGETTING: u32 = 64;

/// One TCP packet, which an offload may yet divide.
#[derive(Clone, Copy, Debug, Default)]
pub struct Segment {
    /// The hash that chooses its bucket.
    pub connection: u32,
    /// A hash of the destination address.
    pub destination: u32,
    /// The lower of its ports, which is usually the server's.
    pub port: u16,
    pub flags: u8,
    pub sequence: u32,
    pub ack: u32,
    /// The bytes of its payload.
    pub len: u32,
    /// How many packets it is on the wire.
    pub packets: u32,
}

impl Segment {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

/// The meter of the link that routing chose, and the backup path that was taken instead, or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Egress(u32);

impl Egress {
    pub const fn new(meter: u8, path: u32) -> Self {
        Self(path << 8 | meter as u32)
    }

    pub const fn meter(self) -> u8 {
        self.0 as u8
    }

    pub const fn path(self) -> u32 {
        self.0 >> 8
    }

    /// Where a connection that leaves this way lies in the table.
    pub const fn index(self, connection: u32) -> u32 {
        let half = REGIONS / 2;
        let region = if self.path() == 0 { self.meter() as u32 % half } else { half + self.path() % half };
        region * REGION + connection % REGION
    }
}

/// A connection on one path. The counts wrap, so only their differences have meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Tracked {
    /// The connection above its [`Egress`]. The daemon frees the entry by writing 0.
    pub key: u64,
    pub destination: u32,
    pub port: u16,
    pub state: u8,
    /// How often in a row its latest segment has been retransmitted. Timeouts look like this.
    pub timeouts: u8,
    /// The end of the highest segment.
    highest: u32,
    /// The start of the latest segment.
    latest: u32,
    ack: u32,
    /// Bytes below `highest` that have not come by. They were lost before this router, so their retransmission says
    /// nothing of the path.
    missing: u32,
    /// All payload.
    pub bytes: u64,
    /// The payload that had come by before.
    pub repeated: u64,
    /// Packets with payload.
    pub packets: u32,
    /// Runs of retransmissions.
    pub losses: u32,
    /// The sum, over those, of the bytes that were sent between a segment and its retransmission.
    pub in_flight: u32,
    /// How often the acknowledgement number has risen.
    pub acks: u32,
}

impl Tracked {
    /// Its SYN took this path.
    pub const OPENED: u8 = 1 << 0;
    /// It has sent more than SYNs and resets.
    pub const ESTABLISHED: u8 = 1 << 1;
    pub const RESET: u8 = 1 << 2;
    pub const FINISHED: u8 = 1 << 3;
    const RETRANSMITTING: u8 = 1 << 4;

    pub const fn connection(&self) -> u32 {
        (self.key >> 32) as u32
    }

    pub const fn egress(&self) -> Egress {
        Egress(self.key as u32)
    }

    pub const fn is(&self, state: u8) -> bool {
        self.state & state != 0
    }

    /// Takes a segment whose [`Egress::index`] is this entry's. It is ignored if another connection has the entry.
    #[inline(always)]
    pub fn observe(&mut self, egress: Egress, segment: &Segment) {
        let key = u64::from(segment.connection) << 32 | u64::from(egress.0);
        let is_syn = segment.flags & Segment::SYN != 0;
        if self.key != key {
            // Data takes the place of an unanswered SYN, so that a flood of those cannot fill the table.
            let is_free = self.key == 0 || (!self.is(Self::ESTABLISHED) && !is_syn);
            if !is_free || !(is_syn || segment.len != 0) {
                return;
            }
            let Segment { destination, port, sequence: highest, ack, .. } = *segment;
            *self = Self { key, destination, port, highest, latest: highest, ack, ..Self::default() };
        }
        if is_syn {
            self.open(segment.sequence);
        } else if segment.flags & Segment::RST != 0 {
            self.state |= Self::RESET;
        } else {
            self.carry(segment);
        }
    }

    #[inline(always)]
    fn open(&mut self, sequence: u32) {
        let is_repeated = self.state == Self::OPENED && self.latest == sequence;
        self.timeouts = if is_repeated { self.timeouts.saturating_add(1) } else { 0 };
        (self.state, self.latest, self.highest) = (Self::OPENED, sequence, sequence.wrapping_add(1));
        self.missing = 0;
    }

    #[inline(always)]
    fn carry(&mut self, &Segment { flags, sequence, ack, len, packets, .. }: &Segment) {
        if is_after(ack, self.ack) || !self.is(Self::ESTABLISHED) {
            self.acks = self.acks.wrapping_add((ack != self.ack).into());
            (self.ack, self.timeouts) = (ack, 0);
        }
        self.state |= Self::ESTABLISHED | ((flags & Segment::FIN) * Self::FINISHED);
        // A keepalive or a window probe may repeat one byte.
        if len <= 1 {
            return;
        }
        self.bytes += u64::from(len);
        self.packets = self.packets.wrapping_add(packets);
        let (end, latest) = (sequence.wrapping_add(len), core::mem::replace(&mut self.latest, sequence));
        if is_after(end, self.highest) {
            let overlap =
                if is_after(self.highest, sequence) { self.highest.wrapping_sub(sequence) } else { 0 };
            let gap =
                Some(sequence.wrapping_sub(self.highest)).filter(|&gap| gap <= MAX_MISSING).unwrap_or(0);
            self.missing = (self.missing.saturating_sub(len / FORGETTING) + gap).min(MAX_MISSING);
            // A sender may put new data into a retransmission.
            self.repeated += u64::from(overlap);
            (self.highest, self.timeouts) = (end, 0);
            self.state &= !Self::RETRANSMITTING;
        } else if self.missing >= len / 2 {
            self.missing = self.missing.saturating_sub(len);
        } else {
            self.repeated += u64::from(len);
            self.timeouts = match self.timeouts {
                times if sequence == latest => times.saturating_add(1),
                _ => (!is_after(sequence, latest)).into(),
            };
            if !self.is(Self::RETRANSMITTING) {
                self.state |= Self::RETRANSMITTING;
                self.losses = self.losses.wrapping_add(1);
                self.in_flight = self.in_flight.wrapping_add(self.highest.wrapping_sub(sequence));
            }
        }
    }
}

/// Sequence numbers wrap (RFC 9293 section 3.4).
#[inline(always)]
const fn is_after(number: u32, other: u32) -> bool {
    number.wrapping_sub(other).cast_signed() > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: Egress = Egress::new(1, 0);
    /// So near the end that the numbers wrap.
    const START: u32 = u32::MAX - 2500;

    fn data(number: u32) -> Segment {
        let sequence = START.wrapping_add(1000 * number);
        Segment { connection: 7, flags: Segment::ACK, sequence, len: 1000, packets: 1, ..Segment::default() }
    }

    fn syn(connection: u32) -> Segment {
        Segment { connection, flags: Segment::SYN, sequence: START - 1, ..Segment::default() }
    }

    fn after(segments: impl IntoIterator<Item = Segment>) -> Tracked {
        let mut entry = Tracked::default();
        segments.into_iter().for_each(|segment| entry.observe(HOME, &segment));
        entry
    }

    #[test]
    fn a_run_of_retransmissions_is_one_loss() {
        let entry = after([0, 1, 2, 3, 4, 1, 2, 5].map(data));
        assert_eq!((entry.bytes, entry.repeated, entry.losses), (8000, 2000, 1));
        assert_eq!((entry.in_flight, entry.timeouts), (4000, 0));
    }

    #[test]
    fn loss_and_reordering_before_the_router_are_not_the_paths() {
        let entry = after([0, 2, 3, 1, 6, 5, 4].map(data));
        assert_eq!((entry.repeated, entry.losses, entry.timeouts), (0, 0, 0));
    }

    #[test]
    fn timeouts_count_until_the_connection_gets_further() {
        assert_eq!(after([0, 1, 2, 2, 1].map(data)).timeouts, 1);
        assert_eq!(after([0, 1, 2, 2, 0, 0].map(data)).timeouts, 2);
        assert_eq!(after([0, 1, 2, 2, 0, 0, 1].map(data)).timeouts, 0);
        assert_eq!(after([syn(7); 3]).timeouts, 2);
        let opened = after([syn(7), syn(7), Segment { len: 0, ack: 9, ..data(0) }]);
        assert_eq!((opened.timeouts, opened.state), (0, Tracked::OPENED | Tracked::ESTABLISHED));
    }

    #[test]
    fn a_keepalive_is_no_retransmission() {
        assert_eq!(after([data(0), data(1), Segment { len: 1, ..data(1) }]).timeouts, 0);
    }

    #[test]
    fn data_displaces_an_unanswered_syn_and_nothing_displaces_data() {
        assert_eq!(after([syn(1), syn(2)]).connection(), 1);
        assert_eq!(after([syn(1), data(0), syn(2), Segment { connection: 3, ..data(0) }]).connection(), 7);
    }
}
