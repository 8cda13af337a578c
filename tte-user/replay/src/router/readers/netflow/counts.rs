//! The bytes of a record, and since when they count. Some exporters report on a long flow again and again from its start.

use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Domain;
use super::template::{Element, Record};
use crate::input::Timestamp;

/// A flow is remembered until at least so many others have been reported.
const GENERATION: usize = 500_000;
/// Values of `firewallEvent`.
const DELETED: u64 = 2;
const UPDATED: u64 = 5;

/// What a record adds to the earlier ones of its flow.
pub struct Count {
    pub start: Timestamp,
    pub length: Duration,
    /// From the source, and back to it.
    pub bytes: [u64; 2],
}

#[derive(Clone, Copy)]
struct Report {
    end: Timestamp,
    totals: [u64; 2],
}

/// The last report of each flow that has running totals or a firewall's updates, by a hash of what names the flow.
#[derive(Default)]
pub struct Counts {
    recent: FxHashMap<u64, Report>,
    older: FxHashMap<u64, Report>,
}

impl Counts {
    /// `None` for a firewall's record of the end of a flow, which repeats what its updates have counted.
    pub fn of(
        &mut self,
        domain: Domain,
        record: &Record<'_>,
        (start, length): (Timestamp, Duration),
    ) -> Option<Count> {
        let other = record.number(Element::OtherBytes);
        let deltas = [
            record.nonzero(Element::Bytes).or(other).or(record.number(Element::Bytes)),
            record.number(Element::ReverseBytes),
        ];
        let totals = [Element::TotalBytes, Element::ReverseTotalBytes]
            .map(|it| record.number(it).filter(|_| deltas[0].is_none()));
        let event = record.number(Element::FirewallEvent);
        let mut count = Count { start, length, bytes: deltas.map(Option::unwrap_or_default) };
        if totals[0].is_none() && !matches!(event, Some(DELETED | UPDATED)) {
            return Some(count);
        }
        let name = [
            Element::FlowId,
            Element::Source,
            Element::Destination,
            Element::SourcePort,
            Element::DestinationPort,
        ];
        let key = FxBuildHasher.hash_one((
            domain,
            name.map(|it| record.bytes(it)),
            event.is_none().then_some(start),
        ));
        let last = self.recent.remove(&key).or_else(|| self.older.remove(&key));
        let report = Report { end: start.after(length), totals: totals.map(Option::unwrap_or_default) };
        if event != Some(DELETED) {
            self.remember(key, report);
        } else if last.is_some() && totals[0].is_none() {
            return None;
        }
        let last = last.filter(|last| last.totals[0] <= report.totals[0]);
        if totals[0].is_some() {
            count.bytes =
                [0, 1].map(|way| report.totals[way].saturating_sub(last.map_or(0, |last| last.totals[way])));
        }
        count.start = last.map_or(start, |last| last.end.min(report.end));
        count.length = report.end.since(count.start);
        Some(count)
    }

    fn remember(&mut self, key: u64, report: Report) {
        if self.recent.len() == GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(key, report);
    }
}
