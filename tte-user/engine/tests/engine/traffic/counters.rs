//! Counts packets as the programs do, and gives the engine its readings.

use std::collections::BTreeMap;

use tte_core::units::{FlowId, PathId};
use tte_ebpf::{BUCKETS, ByBucket, Count, Egress, Meter, Segment, Tracked};
use tte_engine::Event;
use tte_engine::sample::{FlowReading, Reading};

use super::PAYLOAD;
use super::mix::Connection;
use super::sender::Kind;
use crate::router::Router;

const LINK: u32 = 1;
const BACKUP: u32 = 2;

pub struct Counters {
    pub router: Router,
    prefixes: u32,
    tracked: BTreeMap<u32, Tracked>,
    sample: Sample,
}

/// What has been counted since the last reading.
#[derive(Default)]
struct Sample {
    link: Meter,
    tcp: u64,
    paths: BTreeMap<PathId, Count>,
    flows: BTreeMap<FlowId, FlowReading>,
    buckets: BTreeMap<FlowId, ByBucket>,
}

impl Counters {
    /// The destinations are spread over so many of the router's `prefixes`.
    pub fn new(router: Router, prefixes: u32) -> Self {
        Self { router, prefixes, tracked: BTreeMap::new(), sample: Sample::default() }
    }

    /// Counts a frame, and returns whether it is diverted.
    pub fn forward(&mut self, connection: &Connection, kind: Kind, bytes: u32) -> bool {
        let (tables, sample) = (&self.router.tables, &mut self.sample);
        let (flow, bucket) = (FlowId(connection.destination % self.prefixes), (connection.hash >> 24) as u8);
        let path = tables.splits.get(&flow).and_then(|split| split.path_of(bucket));
        let count = Count { bytes: bytes.into(), packets: 1 };
        let of_flow = sample.flows.entry(flow).or_insert(FlowReading::idle(flow));
        let is_kept = path.is_some() && tables.kept.contains(&connection.hash);
        let path = path.filter(|_| !is_kept);
        of_flow.unmovable_bytes += if is_kept { count.bytes } else { 0 };
        of_flow.offered += count;
        if let Some(path) = path {
            of_flow.diverted_bytes += count.bytes;
            sample.link.diverted += count;
            *sample.paths.entry(path).or_default() += count;
        } else {
            sample.link.home += count;
        }
        if let Some(buckets) = sample.buckets.get_mut(&flow).filter(|_| !is_kept) {
            buckets[usize::from(bucket)] += count.bytes;
        }
        if let Some(segment) = segment(connection, kind) {
            sample.tcp += count.bytes;
            let egress = Egress::new(tables.wiring.role(LINK).meter, path.map_or(0, |path| path.0));
            self.tracked.entry(egress.index(segment.connection)).or_default().observe(egress, &segment);
        }
        path.is_some()
    }

    /// Ends a sample, and returns whether the engine has moved traffic.
    pub fn read(&mut self) -> bool {
        let (router, sample) = (&mut self.router, std::mem::take(&mut self.sample));
        router.wait(router.engine.interval());
        let in_use = self.tracked.iter().filter(|(_, it)| it.key != 0).map(|(&index, &it)| (index, it));
        let reading = Reading {
            meters: vec![
                (LINK, sample.link),
                (BACKUP, Meter { arrived: sample.link.diverted, ..Meter::default() }),
            ],
            paths: sample.paths.into_iter().collect(),
            flows: sample.flows.into_values().collect(),
            tcp: vec![(LINK, sample.tcp)],
            buckets: sample.buckets.into_iter().collect(),
            connections: router.engine.wants_connections(router.now).then(|| in_use.collect()),
            ..Reading::default()
        };
        let before = router.tables.splits.clone();
        router.handle(Event::Counters(reading));
        router.tables.freed.drain(..).for_each(|index| _ = self.tracked.remove(&index));
        self.sample.buckets = router.tables.measured.iter().map(|&flow| (flow, [0; BUCKETS])).collect();
        router.tables.splits != before
    }
}

fn segment(&Connection { hash, destination, port, .. }: &Connection, kind: Kind) -> Option<Segment> {
    let (flags, offset, len) = match kind {
        Kind::Syn => (Segment::SYN, 0, 0),
        Kind::Data(number) => (Segment::ACK, 1 + number * PAYLOAD, PAYLOAD),
        Kind::Fin => (Segment::ACK | Segment::FIN, 0, 0),
        Kind::Reset => (Segment::RST, 0, 0),
        Kind::Datagram => return None,
    };
    let (sequence, ack) = (hash.wrapping_add(offset), u32::from(kind != Kind::Syn));
    Some(Segment { connection: hash, destination, port, flags, sequence, ack, len, packets: 1 })
}
