//! The PCC, against a PCE that the test plays.

use tte_proto::pcep::ErrorCode;
use tte_proto::pcep::packet::*;

use crate::build::*;

/// R-FLAG, D-flag, OPER-FLAG, PLSP-ID, LSP-ID and ERO, as the amendment lists them.
fn summary(report: &Record) -> (bool, bool, Operational, u32, u16, String) {
    let LspObject { removed, delegated, operational, plsp_id, identifiers, .. } = report.lsp.clone().unwrap();
    (
        removed,
        delegated,
        operational,
        plsp_id,
        identifiers.unwrap().lsp_id,
        report.ero.as_ref().unwrap().to_string(),
    )
}

fn only_request(messages: &[Message]) -> Record {
    let Some(Message::Request(records)) = messages.last() else { panic!("{messages:?}") };
    records[0].clone()
}

fn reply(request: &Record, path: Option<&[u32]>) -> Message {
    let (no_path, ero) = (path.is_none(), path.map(labels));
    Message::Reply(vec![Record { request: request.request, no_path, ero, ..Record::default() }])
}

#[test]
fn the_amendments_stateful_bring_up_needs_no_request_and_reports_no_rro() {
    let mut router = Router::new("", "");
    let sync = router.connect(everything());
    let [first, marker] = &reports(&sync)[..] else { panic!("{sync:?}") };
    assert_eq!(summary(first), (false, true, Operational::DOWN, 1, 0, String::new()));
    assert!(first.lsp.as_ref().is_some_and(|lsp| lsp.synchronising && lsp.name.as_deref() == Some("to-d")));
    assert_eq!(first.exclusions[0].prefix.to_string(), "10.1.4.1/32");
    assert!(marker.lsp.as_ref().is_some_and(|lsp| lsp.plsp_id == 0 && !lsp.synchronising));
    assert_eq!((sync.len(), router.wait(3600)), (2, vec![]));

    let [report] = &reports(&router.update(order(1, &[16_002, 16_004])))[..] else { panic!("no report") };
    assert_eq!(summary(report), (false, true, Operational::UP, 1, 0, "16002 16004".into()));
    assert_eq!((report.srp, &report.rro), (Some(Reference::new(7, SetupType::SR_MPLS)), &None));
    assert_eq!(router.path(), Some(labels(&[16_002, 16_004])));
}

#[test]
fn stateless_bring_up_asks_until_it_has_a_path_and_then_delegates() {
    let mut router = Router::new("bandwidth = '5Mbit'", "bring-up = 'stateless'");
    let sync = router.connect(everything());
    let request = only_request(&sync);
    assert_eq!((reports(&sync).len(), request.exclusions.len()), (1, 1));
    assert_eq!(request.bandwidth.map(|it| it.bps()), Some(5_000_000));
    assert_eq!((router.send(&reply(&request, None)), router.wait(1)), (vec![], vec![]));
    let again = only_request(&router.wait(1));
    assert_eq!(errors(&router.send(&reply(&request, Some(&[16])))), [ErrorCode::UNKNOWN_REQUEST]);
    let answers = router.send(&reply(&again, Some(&[16_004])));
    assert_eq!(summary(&reports(&answers)[0]), (false, true, Operational::UP, 1, 0, "16004".into()));
    assert_eq!(router.wait(3600), []);
}

#[test]
fn a_stateless_pce_is_asked_and_never_sent_a_report() {
    let mut router = Router::new("", "");
    let sync = router.connect(Capabilities::default());
    assert_eq!((sync.len(), router.send(&reply(&only_request(&sync), Some(&[16_004])))), (1, vec![]));
    assert_eq!(router.path(), Some(labels(&[16_004])));
    assert_eq!(errors(&router.update(order(1, &[16]))), [ErrorCode::UPDATE_NOT_ADVERTISED]);
}

#[test]
fn the_old_path_stays_until_the_new_one_works() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    router.head.silent = Some(200);
    assert_eq!((router.update(order(1, &[200])), router.wait(2)), (vec![], vec![]));
    assert_eq!(router.path(), Some(labels(&[100])));
    router.head.silent = None;
    assert_eq!((reports(&router.wait(0)).len(), router.path()), (1, Some(labels(&[200]))));
}

#[test]
fn a_bad_path_is_refused_and_the_old_one_stays() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    router.head.silent = Some(200);
    let srv6 = Route {
        setup: SetupType::SRV6,
        segments: vec![Segment::new(Some(SegmentId::Srv6([1; 16].into())), None); 7],
    };
    let cases = [
        (order(1, &[CROSSING]), ErrorCode::UNACCEPTABLE),
        (order(1, &[200]), ErrorCode::UNACCEPTABLE),
        (order(1, &[16; 9]), ErrorCode::TOO_MANY_LABELS),
        (order(1, &[16, 3]), ErrorCode::BAD_LABEL),
        (Record { ero: None, ..order(1, &[]) }, ErrorCode::NO_ERO),
        (Record { ero: Some(srv6.clone()), ..order(1, &[]) }, ErrorCode::SRV6_NOT_ADVERTISED),
        (
            Record { ero: Some(srv6), srp: Some(Reference::new(7, SetupType::SRV6)), ..order(1, &[]) },
            ErrorCode::TOO_MANY_SRV6_SEGMENTS,
        ),
    ];
    for (update, code) in cases {
        let answers = [router.update(update), router.wait(3)].concat();
        let report = reports(&answers).remove(0);
        assert_eq!((errors(&answers), report.srp.unwrap().id), (vec![code], 7));
        assert_eq!(
            (report.lsp.unwrap().error, report.ero),
            (Some(LspError::UNACCEPTABLE), Some(labels(&[100])))
        );
        assert_eq!(router.path(), Some(labels(&[100])));
    }
}

#[test]
fn a_misaddressed_message_gets_its_error_and_the_session_stays() {
    let mut router = Router::delegating("");
    let removal = |id| Record { srp: Some(Reference { flags: 1, ..Reference::default() }), ..order(id, &[]) };
    let cases = [
        (Message::Update(vec![order(9, &[16])]), ErrorCode::UNKNOWN_LSP),
        (Message::Update(vec![Record { srp: None, ..order(1, &[16]) }]), ErrorCode::NO_SRP),
        (Message::Update(vec![Record { lsp: None, ..order(1, &[16]) }]), ErrorCode::NO_LSP),
        (Message::Initiate(vec![order(1, &[16])]), ErrorCode::NONZERO_PLSP_ID),
        (Message::Initiate(vec![order(0, &[16])]), ErrorCode::NO_NAME),
        (Message::Initiate(vec![creation("to-d", &[16])]), ErrorCode::NAME_IN_USE),
        (Message::Initiate(vec![creation("new", &[CROSSING])]), ErrorCode::UNACCEPTABLE),
        (Message::Initiate(vec![removal(1)]), ErrorCode::NOT_INITIATED),
        (Message::Initiate(vec![removal(9)]), ErrorCode::UNKNOWN_LSP),
        (Message::Report(vec![order(1, &[16])]), ErrorCode::NOT_SUPPORTED),
    ];
    for (message, code) in cases {
        let answers = router.send(&message);
        assert_eq!((errors(&answers), answers.len(), router.pcc.lsps().count()), (vec![code], 1, 1));
    }
}

#[test]
fn a_path_outlives_its_session_by_the_state_timeout() {
    let mut router = Router::new("", "state-timeout = '100s'");
    router.connect(everything());
    router.update(order(1, &[100]));
    for _ in 0..2 {
        router.pcc.disconnect(router.now);
        router.wait(99);
        let sync = router.connect(everything());
        assert_eq!(summary(&reports(&sync)[0]), (false, true, Operational::UP, 1, 0, "100".into()));
    }
    router.pcc.disconnect(router.now);
    router.wait(99);
    assert!(router.path().is_some());
    router.wait(1);
    assert_eq!(router.path(), None);
}

#[test]
fn an_empty_update_first_accepts_the_delegation_and_later_takes_the_path_away() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    router.connect(everything());
    router.update(order(1, &[]));
    assert!(router.path().is_some());
    let answers = router.update(order(1, &[]));
    assert_eq!(summary(&reports(&answers)[0]), (false, true, Operational::DOWN, 1, 0, String::new()));
}

#[test]
fn a_returned_delegation_is_offered_again_after_a_minute() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    let returned = Record { lsp: Some(LspObject { plsp_id: 1, ..LspObject::default() }), ..order(1, &[]) };
    assert_eq!(
        summary(&reports(&router.update(returned))[0]),
        (false, false, Operational::UP, 1, 0, "100".into())
    );
    assert_eq!(errors(&router.update(order(1, &[200]))), [ErrorCode::NOT_DELEGATED]);
    assert!(summary(&reports(&router.wait(60))[0]).1);
}

#[test]
fn an_empty_update_also_accepts_the_delegation_of_a_path_that_was_requested_or_initiated() {
    let mut router = Router::new("", "bring-up = 'stateless'");
    let request = only_request(&router.connect(everything()));
    router.send(&reply(&request, Some(&[100])));
    router.send(&Message::Initiate(vec![creation("new", &[200])]));
    router.send(&Message::Update(vec![order(1, &[]), order(2, &[])]));
    let paths: Vec<_> = router.pcc.lsps().map(|(_, path)| path.cloned()).collect();
    assert_eq!(paths, [Some(labels(&[100])), Some(labels(&[200]))]);
}

#[test]
fn a_path_whose_delegation_is_refused_each_time_ends_at_the_state_timeout() {
    let mut router = Router::new("", "state-timeout = '150s'");
    router.connect(everything());
    router.update(order(1, &[100]));
    for (seconds, has_path) in [(60, true), (60, true), (30, false)] {
        // Its path would be refused, but a return holds whatever it comes with.
        let lsp = Some(LspObject { plsp_id: 1, ..LspObject::default() });
        assert_eq!(errors(&router.update(Record { lsp, ..order(1, &[16; 9]) })), []);
        router.wait(seconds);
        assert_eq!(router.path().is_some(), has_path);
    }
}

#[test]
fn a_path_that_fails_is_reported_down_and_up_again() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    for (silent, state) in [(Some(100), Operational::DOWN), (None, Operational::UP)] {
        router.head.silent = silent;
        assert_eq!(summary(&reports(&router.wait(0))[0]), (false, true, state, 1, 0, "100".into()));
        assert_eq!(router.path().is_some(), silent.is_none());
    }
}

#[test]
fn a_pce_creates_lsps_up_to_the_limit_and_removes_them() {
    let mut router = Router::new("", "max-initiated = 2\nstate-timeout = '9s'");
    router.connect(everything());
    let answers = router.send(&Message::Initiate(["a", "b", "c"].map(|name| creation(name, &[100])).into()));
    assert_eq!((errors(&answers), reports(&answers).len()), (vec![ErrorCode::INITIATED_LIMIT], 2));
    assert!(
        reports(&answers).iter().all(|it| it.lsp.as_ref().is_some_and(|it| it.initiated && it.delegated))
    );

    let srp = Some(Reference { flags: Reference::REMOVE, ..Reference::new(8, SetupType::SR_MPLS) });
    let removed = reports(&router.send(&Message::Initiate(vec![Record { srp, ..order(2, &[]) }]))).remove(0);
    assert_eq!((removed.srp, summary(&removed).0, router.lsp("a")), (srp, true, None));

    let returned = Record { lsp: Some(LspObject { plsp_id: 3, ..LspObject::default() }), ..order(3, &[]) };
    router.update(returned);
    assert!(summary(&reports(&router.send(&Message::Initiate(vec![order(3, &[])])))[0]).1);
    router.wait(60);
    router.pcc.disconnect(router.now);
    assert!(router.lsp("b").is_some());
    router.wait(9);
    assert_eq!(router.lsp("b"), None);
}

#[test]
fn a_reload_reports_only_what_has_changed() {
    let mut router = Router::delegating("");
    router.update(order(1, &[100]));
    let mut reload = |change: fn(&mut Router)| {
        change(&mut router);
        router.pcc.set_lsps(&router.configs, router.now);
        reports(&router.wait(0)).iter().map(summary).map(|it| (it.0, it.3, it.5)).collect::<Vec<_>>()
    };
    assert_eq!(reload(|_| ()), []);
    assert_eq!(reload(|it| it.configs[0].avoid.clear()), [(false, 1, "100".into())]);
    let moved = reload(|it| it.configs[0].backup.endpoint = [10, 255, 0, 5].into());
    assert_eq!(moved, [(true, 1, "100".into()), (false, 2, String::new())]);
}
