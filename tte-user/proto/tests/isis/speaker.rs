//! The speaker beside a scripted router, number 1, whose neighbour on 10.0.0.0/16 is number 2.

use std::time::Duration;

use tte_core::config::{Algorithm, CodePoints, Igp, Place, PortEncoding};
use tte_core::units::{Rate, Time};
use tte_proto::isis::packet::*;
use tte_proto::isis::{
    Direction, Interface, Level, LocalLink, LocalPort, LspId, Rejection, Speaker, SyncState, SystemId, View,
};

use crate::build::*;

const TTE: SystemId = SystemId([0xfe, 0, 0, 0, 0, 1]);
const SAMPLE: Duration = Duration::from_millis(250);

struct Link {
    speaker: Speaker,
    codec: Codec,
    now: Time,
}

impl Link {
    fn new(change: impl FnOnce(&mut Igp)) -> Self {
        let mut igp = Igp::new(Place { file: "tte.toml".into(), line: None }, "tte0".into());
        change(&mut igp);
        let codec = Codec::with_keys_of(&igp);
        Self { speaker: Speaker::new(igp, CodePoints::default(), Interface::default()), codec, now: at(2000) }
    }

    fn synchronised(change: impl FnOnce(&mut Igp)) -> Self {
        let mut link = Self::new(change);
        link.hello(AdjacencyState::Initializing).unwrap();
        link.flood(network());
        link.describe(&[]);
        assert_eq!(link.sync_state(), SyncState::Synchronised);
        link
    }

    fn send(&mut self, pdu: Pdu) -> Result<(), Rejection> {
        self.speaker.receive(&self.codec.encode(&pdu).unwrap(), Direction::Incoming, self.now)
    }

    fn hello(&mut self, state: AdjacencyState) -> Result<(), Rejection> {
        let handshake = ThreeWay { state, circuit: Some(5), neighbor: None, neighbor_circuit: None };
        let tlvs = vec![Tlv::Areas(vec![vec![0x49]]), topologies(false), Tlv::ThreeWay(handshake)];
        let circuit = Circuit::PointToPoint { local_id: 0 };
        self.send(Pdu::Hello(Hello {
            circuit,
            levels: Levels::Two,
            source: system(1),
            holding_time: 30,
            tlvs,
        }))
    }

    fn flood(&mut self, lsps: impl IntoIterator<Item = Lsp>) {
        lsps.into_iter().for_each(|lsp| self.send(Pdu::Lsp(lsp)).unwrap());
    }

    /// A complete SNP of the network, and of `more`.
    fn describe(&mut self, more: &[LspEntry]) {
        let checksummed = |lsp| match self.codec.decode(&self.codec.encode(&Pdu::Lsp(lsp)).unwrap()) {
            Ok(Pdu::Lsp(lsp)) => lsp.entry,
            other => panic!("{other:?}"),
        };
        let tlvs = vec![Tlv::LspEntries([&network().map(checksummed), more].concat())];
        let range = Some(LspId::FIRST..=LspId::LAST);
        self.send(Pdu::Snp(Snp { level: Level::Two, source: node(1), range, tlvs })).unwrap();
    }

    fn poll(&mut self) -> Vec<Pdu> {
        let sent = self.speaker.poll(self.now);
        assert!(sent.iter().all(|pdu| pdu.len() <= 1492) && self.speaker.deadline() > self.now);
        sent.iter().map(|pdu| self.codec.decode(pdu).unwrap()).collect()
    }

    fn poll_lsps(&mut self) -> Vec<Lsp> {
        self.poll()
            .into_iter()
            .filter_map(|pdu| if let Pdu::Lsp(lsp) = pdu { Some(lsp) } else { None })
            .collect()
    }

    fn sync_state(&self) -> SyncState {
        self.speaker.sync_state(self.now)
    }

    /// Samples a port of 100 Mbit/s for a while, and returns the LSPs that were sent and acknowledged.
    fn carry(&mut self, seconds: u32, links: u8, mbps: impl Fn(u32) -> u64) -> Vec<Lsp> {
        let link =
            |n: u8| LocalLink { id: n.into(), addresses: vec![format!("10.0.{n}.1/16").parse().unwrap()] };
        let mut sent = Vec::new();
        for sample in 0..4 * seconds {
            self.now += SAMPLE;
            self.hello(AdjacencyState::Up).unwrap();
            let (capacity, load) = (Rate::from_mbps(100), Rate::from_mbps(mbps(sample)));
            let port = LocalPort { id: 999, capacity, load, links: (1..=links).map(link).collect() };
            self.speaker.measure(&[port], self.now);
            let lsps = self.poll_lsps();
            self.flood(lsps.clone());
            sent.extend(lsps);
        }
        sent
    }
}

fn topologies(overload: bool) -> Tlv {
    Tlv::Topologies([STANDARD_TOPOLOGY, IPV6_TOPOLOGY].map(|id| MultiTopology { id, overload }).into())
}

fn network() -> [Lsp; 2] {
    let tte = tte_proto::isis::NodeId::router(TTE);
    [
        lsp(node(1), vec![link(node(2), 10), link(tte, 10)]),
        lsp(node(2), vec![link(node(1), 10), prefixes("10.0.0.0/16")]),
    ]
}

#[test]
fn the_database_is_trusted_from_when_it_is_whole_until_the_router_falls_silent() {
    let mut link = Link::new(|igp| igp.keys = keyed(Algorithm::HmacSha512, "key").keys);
    assert_eq!(link.send(Pdu::Lsp(lsp(node(1), Vec::new()))), Err(Rejection::NoAdjacency));
    link.hello(AdjacencyState::Down).unwrap();
    assert!(matches!(link.poll()[..], [Pdu::Hello(Hello { source: TTE, .. })]));
    assert_eq!(link.sync_state(), SyncState::NoAdjacency);
    link.hello(AdjacencyState::Initializing).unwrap();
    link.describe(&[]);
    let requests =
        |pdu: &Pdu| matches!(pdu, Pdu::Snp(snp) if snp.entries().filter(|e| e.sequence == 0).count() == 2);
    assert!(link.poll().iter().any(requests));
    let [first, second] = network();
    link.flood([first]);
    assert_eq!(link.sync_state(), SyncState::NotSynchronised);
    link.flood([second]);
    assert_eq!(link.sync_state(), SyncState::Synchronised);
    link.now += Duration::from_secs(30);
    assert_eq!((link.poll(), link.sync_state()), (vec![], SyncState::NoAdjacency));
}

#[test]
fn an_lsp_that_never_arrives_ends_the_trust() {
    let mut link = Link::synchronised(|_| {});
    link.describe(&[lsp(node(7), Vec::new()).entry]);
    assert_eq!(link.sync_state(), SyncState::Synchronised);
    link.now += Duration::from_secs(8);
    assert_eq!(link.sync_state(), SyncState::NotSynchronised);
}

#[test]
fn its_own_lsp_is_overloaded_names_no_prefix_and_is_sent_until_acknowledged() {
    let mut link = Link::synchronised(|_| {});
    let sent = link.poll_lsps();
    let to_router = |topology| Tlv::Neighbors { topology, entries: vec![neighbor(node(1), 0xff_fffe)] };
    let (areas, name) = (Tlv::Areas(vec![vec![0x49]]), Tlv::Hostname("tte-0000.0000.0001".into()));
    assert!(sent[0].overload);
    assert_eq!(
        sent[0].tlvs,
        [areas, topologies(true), Tlv::Alias(system(1)), name, to_router(0), to_router(2)]
    );
    link.now += Duration::from_secs(5);
    assert_eq!(link.poll_lsps(), sent);
    link.flood(sent);
    link.now += Duration::from_secs(5);
    assert_eq!(link.poll_lsps(), []);
}

#[test]
fn what_an_earlier_run_left_is_outbid_or_purged() {
    let mut link = Link::synchronised(|_| {});
    let own = link.poll_lsps().remove(0);
    let left =
        |fragment| with_entry(own.clone(), |entry| (entry.id.fragment, entry.sequence) = (fragment, 70));
    link.flood([left(0), left(1)]);
    link.now += Duration::from_secs(1);
    let sent: Vec<_> =
        link.poll_lsps().iter().map(|lsp| (lsp.entry.sequence, lsp.entry.is_purge())).collect();
    assert_eq!(sent, [(71, false), (71, true)]);
}

#[test]
fn loads_are_advertised_on_significant_change_at_a_bounded_rate_and_now_and_then() {
    let mut link = Link::synchronised(|_| {});
    assert_eq!(link.carry(2, 2, |_| 50).len(), 1);
    assert_eq!(link.carry(20, 2, |sample| 46 + u64::from(sample % 9)).len(), 0);
    assert_eq!(link.carry(90, 2, |_| 50).len(), 3);
    assert_eq!(link.carry(10, 2, |sample| 10 * u64::from(sample)).len(), 10);
}

#[test]
fn a_port_of_many_sub_interfaces_is_spread_over_fragments_in_each_encoding() {
    for encoding in [PortEncoding::Tlv, PortEncoding::SubTlv, PortEncoding::Both] {
        let mut link = Link::synchronised(|igp| igp.advertising.encoding = encoding);
        assert!(link.carry(1, 200, |_| 20).len() > 2);
        let learnt = View::default().learn(link.speaker.databases());
        assert_eq!(learnt.ports[0].members, Vec::from_iter(1..=200), "{encoding}");
        assert_eq!(learnt.topology.ports().next().unwrap().1.load, Some(Rate::from_mbps(20)));
        assert!(link.carry(2, 1, |_| 20).iter().skip(1).all(|lsp| lsp.entry.is_purge()));
    }
}

#[test]
fn a_listener_that_hears_no_summary_says_so_and_trusts_once_every_lsp_has_been_refreshed() {
    let mut link = Link::new(|igp| igp.listen_only = true);
    for second in (0..=1200).step_by(10) {
        link.now = at(2000 + second);
        for (number, direction) in [(1, Direction::Outgoing), (2, Direction::Incoming)] {
            let circuit = Circuit::PointToPoint { local_id: 0 };
            let hello = Hello {
                circuit,
                levels: Levels::Two,
                source: system(number),
                holding_time: 30,
                tlvs: Vec::new(),
            };
            link.speaker
                .receive(&link.codec.encode(&Pdu::Hello(hello)).unwrap(), direction, link.now)
                .unwrap();
        }
        let refreshed = with_entry(lsp(node(1), Vec::new()), |entry| entry.sequence = second as u32 + 1);
        link.send(Pdu::Lsp(refreshed)).unwrap();
        assert!(link.speaker.poll(link.now).is_empty());
        let expected = match second {
            ..20 => SyncState::NotSynchronised,
            1200 => SyncState::Synchronised,
            _ => SyncState::NoSummary(Duration::from_secs(1200)),
        };
        assert_eq!(link.sync_state(), expected, "after {second} s");
    }
}
