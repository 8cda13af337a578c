//! The PCE, against tte's own PCC and against ones that the test plays.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use tte_core::auto_bandwidth::Attribute::{MaximumBandwidth, SampleInterval};
use tte_core::config::PceConfig;
use tte_core::units::{Rate, Time};
use tte_proto::pcep::network::Network;
use tte_proto::pcep::packet::*;
use tte_proto::pcep::pce::{ConnectionRefusal, Pce};
use tte_proto::pcep::{CloseReason, Ending, ErrorCode, LspStatus};

use crate::build::*;
use crate::codec::with_sub_tlvs;
use crate::topology::{CABLES, topology};

pub const A: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 255, 0, 1));
const B: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 255, 0, 2));
const SHORT: &[u32] = &[102, 204];
const LONG: &[u32] = &[103, 305, 504];

fn config(keys: &str) -> PceConfig {
    let text = format!("[pce]\n{keys}\n[[pce.peer]]\naddress = '{A}'\n[[pce.peer]]\naddress = '{B}'");
    PceConfig::parse(text.as_bytes(), "pce.toml").unwrap()
}

pub fn pce(keys: &str) -> Pce {
    let mut pce = Pce::new(config(keys));
    pce.learn(Some(Network::new(&topology(&CABLES, true), None)), Vec::new());
    pce
}

/// What the PCE answers, Keepalives aside.
fn tell(pce: &mut Pce, peer: IpAddr, message: &Message) -> Vec<Message> {
    pce.receive(peer, &message.encode().unwrap(), Time::ZERO);
    pce.poll(Time::ZERO);
    messages(&pce.take_output(peer))
}

fn greet(pce: &mut Pce, peer: IpAddr) {
    pce.connect(peer, Time::ZERO).unwrap();
    pce.receive(peer, &greeting(everything()), Time::ZERO);
    pce.take_output(peer);
}

/// With a peer that has no LSPs yet.
pub fn synchronised(mut pce: Pce, peer: IpAddr) -> Pce {
    greet(&mut pce, peer);
    assert_eq!(
        tell(
            &mut pce,
            peer,
            &Message::Report(vec![Record { lsp: Some(LspObject::default()), ..order(0, &[]) }])
        ),
        []
    );
    pce
}

pub fn ends(source: IpAddr) -> Endpoints {
    Endpoints { source, destination: [10, 255, 0, 4].into() }
}

/// Of an LSP from A that is up unless it has no path.
pub fn report(plsp_id: u32, lsp_id: u16, delegated: bool, path: &[u32]) -> Record {
    let lsp = LspObject {
        plsp_id,
        delegated,
        name: Some(format!("lsp-{plsp_id}")),
        operational: if path.is_empty() { Operational::DOWN } else { Operational::UP },
        identifiers: Some(Identifiers { ends: ends(A), lsp_id, tunnel_id: 1 }),
        ..LspObject::default()
    };
    Record { lsp: Some(lsp), ..order(plsp_id, path) }
}

fn only(pce: &Pce) -> &LspStatus {
    pce.lsps().next().unwrap().1
}

/// tte's two ends, joined.
struct Pair {
    router: Router,
    pce: Pce,
    updates: usize,
}

impl Pair {
    fn new(backup: &str, pcep: &str, pce: Pce) -> Self {
        let mut pair = Self { router: Router::new(backup, pcep), pce, updates: 0 };
        pair.connect();
        pair
    }

    fn connect(&mut self) {
        self.pce.connect(A, self.router.now).unwrap();
        self.router.pcc.connect(self.router.now);
        self.run(0, 1);
    }

    fn run(&mut self, mbps: u64, seconds: u64) {
        let Self { router: Router { pcc, head, now, .. }, pce, updates } = self;
        for _ in 0..seconds {
            *now += Duration::from_secs(1);
            pcc.count(|_| mbps * 125_000, *now);
            for _ in 0..8 {
                pcc.poll(head, *now);
                pce.receive(A, &pcc.take_output(), *now);
                pce.poll(*now);
                let bytes = pce.take_output(A);
                *updates += messages(&bytes).iter().filter(|it| matches!(it, Message::Update(_))).count();
                pcc.receive(&bytes);
            }
        }
    }

    fn takes(&self, path: &[u32]) -> bool {
        self.router.path().is_some_and(|it| it.has_ids_of(&labels(path)) && it == only(&self.pce).route)
    }
}

#[test]
fn the_amendments_example_leaves_its_two_tables() {
    let mut pce = synchronised(pce(""), A);
    let row = |pce: &Pce| {
        let LspStatus { plsp_id, lsp_id, delegated, up, route, .. } = only(pce);
        (*plsp_id, *lsp_id, *delegated, *up, route.to_string())
    };
    let answers = tell(&mut pce, A, &Message::Report(vec![report(100, 0, true, &[])]));
    let [Message::Update(updates)] = &answers[..] else { panic!("{answers:?}") };
    assert!(updates[0].ero.as_ref().is_some_and(|ero| ero.has_ids_of(&labels(&[104]))));
    assert_eq!(row(&pce), (100, 0, true, false, String::new()));
    let installed = Record { srp: updates[0].srp, ..report(100, 0, true, &[104]) };
    assert_eq!(tell(&mut pce, A, &Message::Report(vec![installed])), []);
    assert_eq!(row(&pce), (100, 0, true, true, "104".into()));
}

#[test]
fn both_kinds_of_bring_up_end_on_a_path_round_the_protected_link() {
    for (bring_up, updates) in [("stateful", 1), ("stateless", 0)] {
        let mut pair = Pair::new("", &format!("bring-up = '{bring_up}'"), pce(""));
        pair.run(0, 100);
        assert!(pair.takes(SHORT) && only(&pair.pce).delegated && pair.updates == updates, "{bring_up}");
    }
    let pair = Pair::new("setup = 'srv6'", "", pce(""));
    assert!(only(&pair.pce).up && only(&pair.pce).route.to_string() == "fc00:1::2 fc00:2::4 fc00:4::dd");
}

#[test]
fn a_request_is_answered_and_changes_nothing() {
    let mut pce = synchronised(pce(""), A);
    let request = |source| Record {
        request: Some(Reference::new(1, SetupType::SR_MPLS)),
        endpoints: Some(Endpoints { source: A, destination: source }),
        bandwidth: Some(Rate::from_mbps(60)),
        ..Record::default()
    };
    let requests = [[10, 255, 0, 4], [10, 255, 0, 4], [192, 0, 2, 1]].map(|to| request(to.into()));
    let paths = tell(&mut pce, A, &Message::Request(requests.into())).into_iter().map(|answer| {
        let Message::Reply(replies) = answer else { panic!("{answer:?}") };
        (replies[0].no_path, replies[0].ero.as_ref().map(|ero| ero.segments.len()))
    });
    assert_eq!(paths.collect::<Vec<_>>(), [(false, Some(1)), (false, Some(1)), (true, None)]);
    assert_eq!(pce.lsps().count(), 0);
    assert_eq!(pce.peers().next().unwrap().denial, Some("no single router has its endpoint"));
}

#[test]
fn a_request_waits_twenty_seconds_for_the_topology_of_either_feed() {
    let isis = "[igp]\ninterface = 'tte0'";
    let link_state = "[bgp]\nasn = 1\nrouter-id = '10.255.0.9'\n\
        [[bgp.neighbor]]\naddress = '192.0.2.2'\nfamilies = ['link-state']";
    let request = Some(Reference::new(1, SetupType::SR_MPLS));
    let request = Message::Request(vec![Record { request, endpoints: Some(ends(A)), ..Record::default() }]);
    for (feed, comes) in [(isis, true), (isis, false), (link_state, true), (link_state, false)] {
        let mut pce = synchronised(Pce::new(config(feed)), A);
        assert_eq!(tell(&mut pce, A, &request), [], "{feed}");
        let due = if comes { at(0) } else { at(20) };
        pce.learn(comes.then(|| Network::new(&topology(&CABLES, true), None)), Vec::new());
        assert_eq!(pce.deadline(), due);
        pce.poll(due);
        assert!(matches!(&messages(&pce.take_output(A))[..], [Message::Reply(it)] if it[0].no_path != comes));
    }
}

#[test]
fn the_rro_is_the_actual_path_where_there_is_one() {
    let mut pce = synchronised(pce(""), A);
    for (rro, actual) in [(Some(labels(SHORT)), SHORT), (None, &[104])] {
        tell(&mut pce, A, &Message::Report(vec![Record { rro, ..report(1, 0, false, &[104]) }]));
        assert_eq!(only(&pce).route, labels(actual));
    }
}

#[test]
fn removing_a_replaced_instance_leaves_the_lsp() {
    let mut pce = synchronised(pce(""), A);
    let removal = |lsp_id| {
        let mut record = report(1, lsp_id, false, &[]);
        record.lsp.as_mut().unwrap().removed = true;
        record
    };
    // The last word on the old instance may be that it is down, or that it is still up.
    for last in [&[], SHORT] {
        let steps = vec![
            report(1, 1, false, SHORT),
            report(1, 2, false, LONG),
            report(1, 1, false, last),
            removal(1),
        ];
        tell(&mut pce, A, &Message::Report(steps));
        assert_eq!((only(&pce).up, &only(&pce).route), (true, &labels(LONG)));
        tell(&mut pce, A, &Message::Report(vec![removal(2)]));
        assert_eq!(pce.lsps().count(), 0);
    }
}

#[test]
fn an_lsp_with_hops_or_exclusions_of_an_unsupported_kind_is_held_and_handed_back() {
    let unnumbered_ero = "07100010 040c0000 0aff0002 00000007";
    let srlg_xro = "11100010 00000000 2208 0000002a 0002";
    let rsvp = Record { ero: None, srp: None, ..report(1, 0, true, &[]) };
    for (record, object) in [(rsvp, unnumbered_ero), (report(1, 0, true, &[]), srlg_xro)] {
        let mut pce = pce("");
        greet(&mut pce, A);
        pce.receive(A, &with_objects(&Message::Report(vec![record]), &hex(object)), Time::ZERO);
        let marker = Record { lsp: Some(LspObject::default()), ..order(0, &[]) };
        let answers = tell(&mut pce, A, &Message::Report(vec![marker]));
        let [Message::Update(updates)] = &answers[..] else { panic!("{answers:?}") };
        assert!(updates[0].lsp.as_ref().is_some_and(|lsp| !lsp.delegated) && only(&pce).problem.is_some());
    }
}

#[test]
fn a_request_may_lower_the_depth_of_its_session_and_not_raise_it() {
    let request = Some(Reference::new(1, SetupType::SR_MPLS));
    let request = Message::Request(vec![Record { request, endpoints: Some(ends(A)), ..Record::default() }]);
    for (depth, expected) in [(4f32, vec![]), (5f32, vec![ErrorCode::EXCESSIVE_DEPTH])] {
        let (mut pce, sr_mpls) = (pce(""), Some(Depth { most: Some(4), resolves: false }));
        pce.connect(A, Time::ZERO).unwrap();
        pce.receive(A, &greeting(Capabilities { sr_mpls, ..everything() }), Time::ZERO);
        let metric = format!("0612000c 0000010b {:08x}", depth.to_bits());
        pce.receive(A, &with_objects(&request, &hex(&metric)), Time::ZERO);
        assert_eq!(errors(&messages(&pce.take_output(A))), expected);
    }
}

#[test]
fn an_absurd_bandwidth_that_comes_and_goes_leaves_other_bookings_whole() {
    let mut pce = synchronised(pce(""), A);
    let sized = |plsp_id, rate| Record { bandwidth: Some(rate), ..report(plsp_id, 0, false, &[104]) };
    let (absurd, full) = (Rate::from_bps(u64::MAX), Rate::from_mbps(80));
    tell(&mut pce, A, &Message::Report(vec![sized(1, full), sized(2, absurd), sized(2, Rate::ZERO)]));
    let newcomer = Record { bandwidth: Some(Rate::from_mbps(10)), ..report(3, 0, true, &[]) };
    let answers = tell(&mut pce, A, &Message::Report(vec![newcomer]));
    let [Message::Update(updates)] = &answers[..] else { panic!("{answers:?}") };
    assert!(updates[0].ero.as_ref().is_some_and(|ero| ero.has_ids_of(&labels(SHORT))), "{updates:?}");
}

#[test]
fn the_path_follows_the_reported_bandwidth_and_steady_traffic_moves_nothing() {
    let mut pair =
        Pair::new("auto-bandwidth = { sample-interval = '1s', adjustment-interval = '5s' }", "", pce(""));
    for (mbps, path, updates) in [(79, SHORT, 1), (90, LONG, 2), (75, LONG, 2), (10, SHORT, 3)] {
        pair.run(mbps, 60);
        assert!(pair.takes(path) && pair.updates == updates, "{mbps}: {:?}", only(&pair.pce));
    }
}

#[test]
fn the_path_follows_the_topology_the_loads_and_what_others_have_booked() {
    let mut pair = Pair::new("bandwidth = '50Mbit'", "", pce("state-timeout = '20s'"));
    let learn = |pair: &mut Pair, cables: Option<&[_]>| {
        pair.pce.learn(cables.map(|it| Network::new(&topology(it, true), None)), Vec::new());
        pair.run(0, 1);
    };
    learn(&mut pair, Some(&[&CABLES[..2], &CABLES[3..]].concat()));
    assert!(pair.takes(LONG));
    learn(&mut pair, None);
    assert!(pair.takes(LONG));
    learn(&mut pair, Some(&CABLES[..2]));
    assert_eq!((pair.router.path(), only(&pair.pce).problem.is_some()), (None, true));
    learn(&mut pair, Some(&CABLES));
    for (mbps, path) in [(80, SHORT), (81, LONG), (0, SHORT)] {
        pair.pce.measure([0, 0, 0, 0, mbps].map(Rate::from_mbps).into());
        pair.run(0, 6);
        assert!(pair.takes(path), "{mbps}");
    }

    let mut other = Record { bandwidth: Some(Rate::from_mbps(40)), ..report(1, 0, false, &[204]) };
    other.lsp.as_mut().unwrap().identifiers.as_mut().unwrap().ends = ends(B);
    pair.pce = synchronised(pair.pce, B);
    tell(&mut pair.pce, B, &Message::Report(vec![other]));
    pair.pce.disconnect(B, pair.router.now);
    for (seconds, path) in [(19, LONG), (7, SHORT)] {
        pair.run(0, seconds);
        assert!(pair.takes(path), "{seconds}");
    }
}

#[test]
fn a_restarted_pce_leaves_a_good_path_alone_and_a_refused_one_is_offered_slowly() {
    let mut pair = Pair::new("", "", pce(""));
    pair.pce = pce("");
    pair.connect();
    pair.run(0, 20);
    assert!(pair.takes(SHORT) && pair.updates == 1);
    pair.router.head.silent = Some(103);
    pair.pce
        .learn(Some(Network::new(&topology(&[&CABLES[..2], &CABLES[3..]].concat(), true), None)), Vec::new());
    pair.run(0, 60);
    assert!(pair.takes(SHORT) && (5..10).contains(&pair.updates), "{}", pair.updates);
}

#[test]
fn attributes_are_set_and_removed_with_or_without_the_z_flag() {
    for (bit, updates) in [(31, 3), (30, 4)] {
        let with = |value: &str| {
            let mut config = config(&format!("[[pce.lsp]]\nname = 'to-d'\nauto-bandwidth = {value}"));
            config.code_points.pcep_z_flag_bit = bit;
            config
        };
        let mut pce = pce("");
        pce.configure(with("{ sample-interval = '9s', maximum-bandwidth = '1G' }"), Time::ZERO);
        let mut pair = Pair::new("", "", pce);
        let summary = |pair: &Pair| {
            let attributes = &pair.router.lsp("to-d").unwrap().auto_bandwidth;
            assert_eq!(attributes.is_some(), only(&pair.pce).auto_bandwidth.is_some());
            attributes.as_ref().map(|it| (it.seconds(SampleInterval), it.get(MaximumBandwidth).is_some()))
        };
        assert_eq!(summary(&pair), Some((9, true)));
        for (value, expected) in [("true", Some((300, false))), ("false", None)] {
            pair.pce.configure(with(value), pair.router.now);
            pair.run(0, 30);
            assert_eq!(summary(&pair), expected);
        }
        assert!(pair.takes(SHORT) && pair.updates == updates, "{}", pair.updates);
    }
}

#[test]
fn an_update_of_the_path_alone_repeats_the_attributes() {
    let lspa = with_sub_tlvs("00010004 00000009").lspa;
    let empty = Record { lspa: lspa.clone(), ..report(1, 0, true, &[]) };
    let answers = tell(&mut synchronised(pce(""), A), A, &Message::Report(vec![empty]));
    let [Message::Update(updates)] = &answers[..] else { panic!("{answers:?}") };
    assert_eq!(updates[0].lspa, lspa);
}

#[test]
fn only_listed_peers_connect_and_each_only_once() {
    let mut pce = synchronised(pce(""), A);
    assert_eq!(pce.connect([192, 0, 2, 1].into(), Time::ZERO), Err(ConnectionRefusal::Stranger));
    assert_eq!(pce.connect(A, Time::ZERO), Err(ConnectionRefusal::Second));
    assert_eq!(
        (errors(&messages(&ConnectionRefusal::Second.closing_message())), pce.ending(A)),
        (vec![ErrorCode::SECOND_SESSION], None)
    );
}

#[test]
fn a_bad_message_gets_its_error_and_harms_no_other_session() {
    let good = || report(1, 0, false, &[104]);
    let nameless = Record { lsp: Some(LspObject { plsp_id: 1, ..LspObject::default() }), ..good() };
    let request = |setup| Record {
        request: Some(Reference::new(1, setup)),
        endpoints: Some(ends(B)),
        ..Record::default()
    };
    let cases = [
        (Message::Report(vec![Record { lsp: None, ..good() }]), ErrorCode::NO_LSP, true),
        (Message::Report(vec![Record { ero: None, ..good() }]), ErrorCode::NO_ERO, true),
        (Message::Report(vec![nameless]), ErrorCode::NO_NAME, true),
        (
            Message::Request(vec![Record { request: None, ..request(SetupType::SR_MPLS) }]),
            ErrorCode::NO_RP,
            true,
        ),
        (
            Message::Request(vec![Record { endpoints: None, ..request(SetupType::SR_MPLS) }]),
            ErrorCode::NO_ENDPOINTS,
            true,
        ),
        (Message::Request(vec![request(SetupType::RSVP)]), ErrorCode::UNSUPPORTED_SETUP, false),
        (Message::Update(vec![good()]), ErrorCode::NOT_SUPPORTED, true),
    ];
    for (message, code, stays) in cases {
        let mut pair = Pair::new("", "", synchronised(pce(""), B));
        assert_eq!(
            (errors(&tell(&mut pair.pce, B, &message)), pair.pce.ending(B).is_none()),
            (vec![code], stays)
        );
        pair.run(0, 1);
        assert!(pair.takes(SHORT) && pair.pce.lsps().count() == 1);
    }
}

#[test]
fn a_peer_that_asks_and_never_reads_is_cut_off_and_delays_no_other() {
    let mut pair = Pair::new("bandwidth = '50Mbit'", "", synchronised(pce(""), B));
    let request = Some(Reference::new(1, SetupType::SR_MPLS));
    let request = Record { request, endpoints: Some(ends(B)), ..Record::default() };
    let flood = Message::Request(vec![request; 2000]).encode().unwrap();
    (0..10).for_each(|_| pair.pce.receive(B, &flood, pair.router.now));
    pair.pce.measure([0, 0, 0, 0, 81].map(Rate::from_mbps).into());
    pair.run(0, 6);
    assert!(pair.takes(LONG) && pair.pce.ending(B).is_none() && pair.pce.deadline() > pair.router.now);
    (0..60).for_each(|_| pair.pce.receive(B, &flood, pair.router.now));
    assert_eq!((pair.pce.ending(B), pair.pce.ending(A)), (Some(Ending::Stalled), None));
}

#[test]
fn a_peer_with_too_many_lsps_is_told_so_and_half_a_synchronisation_is_forgotten() {
    let mut pce = pce("max-lsps = 2");
    greet(&mut pce, A);
    let answers = tell(&mut pce, A, &Message::Report((1..=3).map(|id| report(id, 0, true, &[])).collect()));
    let note = Notification { code: Notification::RESOURCE_LIMIT, seconds: None };
    assert_eq!(answers, [Message::Notification(vec![note]), Message::Close(CloseReason::UNEXPLAINED)]);
    pce.disconnect(A, Time::ZERO);
    assert_eq!(pce.lsps().count(), 0);
}
