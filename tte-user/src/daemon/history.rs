//! The latest events, packed into memory that is taken at the start, so that a daemon does not grow with its age.

use std::collections::VecDeque;
use std::ops::Range;

use crate::api::Event;

const MAX_EVENTS: usize = 4096;
/// Enough for them all, unless their messages average over 140 bytes.
const MAX_BYTES: usize = 768 << 10;

pub struct History {
    bytes: VecDeque<u8>,
    /// The sequence number of each event, and its span. Spans are not renumbered when older events go.
    index: VecDeque<(u64, Range<u64>)>,
}

impl Default for History {
    fn default() -> Self {
        Self { bytes: resident(MAX_BYTES, 1), index: resident(MAX_EVENTS, (1, 1..1)) }
    }
}

/// An empty queue whose pages have been written, since the kernel gives none before that.
fn resident<T: Clone>(capacity: usize, not_zero: T) -> VecDeque<T> {
    let mut queue = VecDeque::from(std::hint::black_box(vec![not_zero; capacity]));
    queue.clear();
    queue
}

impl History {
    /// Forgets the oldest events to make room. One that is larger than all the room is not kept.
    pub fn push(&mut self, event: &Event) {
        let Ok(packed) = postcard::to_extend(event, Vec::new()) else { return };
        if packed.len() > MAX_BYTES {
            return;
        }
        while (self.index.len() == MAX_EVENTS || self.bytes.len() + packed.len() > MAX_BYTES)
            && let Some((_, oldest)) = self.index.pop_front()
        {
            self.bytes.drain(..(oldest.end - oldest.start) as usize);
        }
        let start = self.index.back().map_or(0, |(_, newest)| newest.end);
        self.index.push_back((event.sequence, start..start + packed.len() as u64));
        self.bytes.extend(packed);
    }

    /// The events with a higher number than `sequence`, oldest first.
    pub fn after(&self, sequence: u64) -> impl DoubleEndedIterator<Item = Event> {
        let first = self.index.partition_point(|&(number, _)| number <= sequence);
        self.index.range(first..).filter_map(|(_, span)| {
            postcard::from_bytes(&self.bytes.range(self.place(span)).copied().collect::<Vec<u8>>()).ok()
        })
    }

    fn place(&self, span: &Range<u64>) -> Range<usize> {
        let origin = self.index.front().map_or(0, |(_, oldest)| oldest.start);
        (span.start - origin) as usize..(span.end - origin) as usize
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::api::EventKind;

    fn event(sequence: u64, message_bytes: usize) -> Event {
        Event {
            sequence,
            time: Timestamp::new(1_800_000_000, sequence as i32).unwrap(),
            link: sequence.is_multiple_of(2).then(|| "eth1".into()),
            kind: [EventKind::Activate, EventKind::Rule, EventKind::Warning][sequence as usize % 3],
            message: "é".repeat(message_bytes / 2),
            moved_flows: sequence,
            moved_bps: sequence * 1_000_000,
        }
    }

    fn history_of(events: &[Event]) -> History {
        let mut history = History::default();
        let capacities = |history: &History| (history.bytes.capacity(), history.index.capacity());
        let at_first = capacities(&history);
        events.iter().for_each(|event| history.push(event));
        assert_eq!(capacities(&history), at_first);
        history
    }

    #[test]
    fn the_latest_events_come_back_as_they_were() {
        let events: Vec<_> = (1..=10_000).map(|sequence| event(sequence, 140)).collect();
        let history = history_of(&events);
        assert!(history.after(0).eq(events[10_000 - MAX_EVENTS..].iter().cloned()));
        assert!(history.after(9_998).eq(events[9_998..].iter().cloned()));
        assert_eq!(history.after(u64::MAX).count(), 0);
    }

    #[test]
    fn long_messages_displace_older_ones_and_take_no_more_memory() {
        let sizes = [10, 10, MAX_BYTES / 2, 10, MAX_BYTES / 2, MAX_BYTES, 10];
        let events: Vec<_> = (1..).zip(sizes).map(|(sequence, bytes)| event(sequence, bytes)).collect();
        assert!(history_of(&events).after(0).eq([3, 4, 6].map(|at| events[at].clone())));
    }
}
