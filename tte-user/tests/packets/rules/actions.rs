//! Redirects, limits, time, and the packets that no rule may touch.

use std::time::{Duration, Instant};

use etherparse::{IpDscp, PacketBuilder};
use nix::time::{ClockId, clock_gettime};
use tte::kernel::{Kept, Route};
use tte_core::tunnel::Tunnel;
use tte_ebpf::Reason;
use tte_engine::rules::{OwnSession, RuleId, Timetable};

use super::{TC_ACT_REDIRECT, parse};
use crate::frames::{IP, Udp, V4, V6, patched};
use crate::rig::{BACKUP, Hook, Outcome, Rig, address};

const REDIRECT: &str = "protocol = 'udp'; redirect = 'night'";
const DISCARD_ALL: &str = "length = '>= 0'; discard = true";

#[test]
fn a_redirect_sends_what_a_diversion_would_and_comes_before_it() {
    let srv6 = Tunnel::Srv6 {
        segments: vec!["fc00:2::1".parse().unwrap(); 2],
        reduced: false,
        source: "fc00::1".parse().ok(),
    };
    for hook in [Hook::Xdp, Hook::Tc] {
        let mut rig = Rig::diverting(hook);
        for (tunnel, destination) in [Tunnel::None, Tunnel::Mpls(vec![16, 17]), srv6.clone()]
            .iter()
            .flat_map(|it| [(it, V4), (it, V6)])
        {
            rig.set_tunnel(tunnel.clone());
            let frame = Udp::to(hook, destination).frame();
            rig.enforce(&["protocol = 'tcp'; discard = true"]);
            let diverted = rig.run(&frame);
            assert!(matches!(diverted.reason, Reason::XdpRedirected | Reason::TcRedirected), "{diverted:?}");
            rig.read();

            rig.enforce(&[REDIRECT]);
            assert_eq!(
                rig.run(&frame),
                Outcome { reason: Reason::RuleRedirected, frame: diverted.frame.clone() }
            );
            let reading = rig.read();
            assert_eq!(
                (rig.hits(1), reading.flows.len(), reading.meter(hook.primary())),
                (vec![1], 0, Default::default())
            );
            // After tc, the backup's own hook counts it.
            let arrived = if hook == Hook::Xdp { diverted.frame.len() as u64 } else { 0 };
            assert_eq!(reading.meter(BACKUP).arrived.bytes, arrived);
            if hook == Hook::Xdp {
                assert_eq!(rig.receive(&frame), (TC_ACT_REDIRECT, diverted.frame), "tc ingress, {tunnel}");
            }
        }
    }
}

#[test]
fn a_redirect_needs_no_route_and_falls_back_where_it_cannot_deliver() {
    for (hook, fallback) in [(Hook::Xdp, Reason::RuleMatched), (Hook::Tc, Reason::KernelRoute)] {
        let mut rig = Rig::empty(hook);
        let udp = Udp::to(hook, V4);
        rig.enforce(&[
            "port = 1000; mark = 'ef'; continue = true",
            "port = 2000; mark = 1; redirect = 'night'",
        ]);
        let marked = udp.diverted(hook).frame_with(|ip| ip.dscp = IpDscp::try_new(46).unwrap());
        assert_eq!(rig.run(&udp.frame()), Outcome { reason: Reason::RuleRedirected, frame: marked });

        rig.enforce(&[REDIRECT]);
        rig.change_interface(BACKUP, |backup| backup.mtu = 99);
        rig.assert_leaves(&udp.frame(), fallback);
        rig.change_interface(BACKUP, |backup| (backup.mtu, backup.carrier) = (1500, false));
        rig.assert_leaves(&udp.frame(), fallback);
        rig.change_interface(BACKUP, |backup| backup.carrier = true);
        if hook == Hook::Xdp {
            rig.assert_leaves(&Udp { ttl: 1, ..udp }.frame(), fallback);
            rig.route(V4, Some(Route::Kept(Kept::Local)));
            rig.assert_leaves(&udp.frame(), fallback);
            assert_eq!(rig.hits(1), [0], "the tc hook is yet to count them");
        }
    }
}

#[test]
fn the_tc_ingress_redirects_only_what_the_kernel_would_merely_forward() {
    let mut rig = Rig::empty(Hook::Xdp);
    let udp = Udp::to(Hook::Xdp, V4);
    let is_left = |rig: &mut Rig, frame: Vec<u8>| assert_eq!(rig.admit(&frame), Some(frame));
    rig.enforce(&[REDIRECT]);
    is_left(&mut rig, Udp { ttl: 1, ..udp }.frame());
    assert_eq!(rig.receive(&udp.frame()), (TC_ACT_REDIRECT, udp.diverted(Hook::Xdp).frame()));

    is_left(&mut rig, patched(udp.frame(), 5, &[9]));
    is_left(&mut rig, patched(udp.frame(), IP + 10, &[0, 0]));
    is_left(&mut rig, udp.frame()[..udp.frame().len() - 1].to_vec());
    rig.route(V4, Some(Route::Kept(Kept::Local)));
    is_left(&mut rig, udp.frame());
    rig.route(V4, None);
    rig.change_interface(BACKUP, |backup| backup.mtu = 99);
    is_left(&mut rig, udp.frame());
    rig.roles.get_mut(&Hook::Xdp.ingress()).unwrap().xdp_ingress = false;
    rig.change_interface(BACKUP, |backup| backup.mtu = 1500);
    is_left(&mut rig, udp.frame());
}

#[test]
fn a_limit_passes_its_rate_and_a_tenth_of_a_second_more() {
    let mut rig = Rig::empty(Hook::Xdp);
    let frame = Udp { len: 986, ..Udp::to(Hook::Xdp, V4) }.frame();
    for limit in ["packet-limit = 100", "rate-limit = '800kbit'", "rate-limit = '1Gbit'; packet-limit = 100"]
    {
        rig.enforce(&[&format!("port = 1000; {limit}; continue = true"), "port = 1000"]);
        let (began, mut passed, mut sent, mut early) = (Instant::now(), 0, 0, 0);
        while sent < passed + 500 {
            // As on a router, what XDP does not drop reaches the tc hook.
            let is_dropped = rig.run(&frame).reason == Reason::RuleDropped;
            passed += u64::from(!is_dropped && rig.admit(&frame).is_some());
            (sent, early) = (sent + 1, early + u64::from(is_dropped));
        }
        // The coarse clock may lag by 10 ms, and the packet that crosses the limit still passes.
        let most = 12 + (began.elapsed().as_secs_f64() * 100.0).ceil() as u64;
        assert!((10..=most).contains(&passed) && early > 0, "{limit}: {passed} of at most {most}");
        assert_eq!((rig.hits(2), rig.dataplane.hits(RuleId(0)).dropped.packets), (vec![sent, passed], 500));
    }
}

#[test]
fn an_offloaded_packet_is_matched_and_counted_as_its_segments() {
    let mut rig = Rig::empty(Hook::Xdp);
    rig.enforce(&["length = 1028"]);
    rig.metadata.gso_size = 1000;
    rig.admit(&Udp { len: 2528, ..Udp::to(Hook::Xdp, V4) }.frame());
    let matched = rig.dataplane.hits(RuleId(0)).matched;
    assert_eq!((matched.packets, matched.bytes), (3, 2500 + 3 * 42));
}

#[test]
fn the_programs_cross_the_edge_of_a_slot_by_themselves_and_fail_open() {
    let mut rig = Rig::empty(Hook::Xdp);
    let frame = Udp::to(Hook::Xdp, V4).frame();
    rig.enforce(&[DISCARD_ALL]);
    assert!(rig.admit_without_heartbeat(&frame).is_some());
    assert_ne!(rig.run_without_heartbeat(&frame).reason, Reason::RuleDropped);

    let now = || Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).unwrap());
    let edge = now() + Duration::from_millis(200);
    rig.dataplane.set_timetable(&Timetable {
        before: Vec::new(),
        after: Some((tte_core::units::Time::ZERO + edge, vec![0])),
    });
    // The programs' offset from this clock is measured, and the edge falls on a tick.
    let slack = Duration::from_millis(1);
    loop {
        let (before, is_dropped, after) = (now(), rig.admit(&frame).is_none(), now());
        assert!(if is_dropped { after + slack >= edge } else { before < edge + slack });
        if is_dropped {
            break;
        }
    }
    rig.install(&[], Vec::new(), &[]);
    assert!(!rig.dataplane.programs().unwrap().enforces(), "without rules, their programs must be gone");
    rig.assert_leaves(&frame, Reason::NotDiverted);
}

#[test]
fn no_rule_touches_a_session_or_what_it_needs() {
    let mut rig = Rig::empty(Hook::Xdp);
    let (own, peer, stranger) = ([10, 1, 0, 1], [10, 1, 0, 2], [10, 1, 0, 3]);
    rig.route("10.1.0.1", Some(Route::Kept(Kept::Local)));
    let sessions = [
        OwnSession::To { peer: address("10.1.0.2"), port: 179 },
        OwnSession::From { peer: None, port: 9464 },
    ];
    rig.install(&parse(&[DISCARD_ALL, "ether-type = '>= 0'; discard = true"]), vec![0, 1], &sessions);
    let tcp = |hook: Hook, from, source_port, to, destination_port| {
        let (macs, mut frame) = (hook.macs(), Vec::new());
        let builder = PacketBuilder::ethernet2(macs.source, macs.destination).ipv4(from, to, 64);
        builder.tcp(source_port, destination_port, 0, 0).write(&mut frame, &[0; 8]).unwrap();
        frame
    };
    for (remote, remote_port, local, local_port, is_spared) in [
        (peer, 179, own, 40_000, true),
        (stranger, 40_000, own, 9464, true),
        (stranger, 179, own, 40_000, false),
        (peer, 40_000, own, 179, false),
        (stranger, 9464, own, 22, false),
    ] {
        let arriving = tcp(Hook::Xdp, remote, remote_port, local, local_port);
        rig.hook = Hook::Xdp;
        let by_xdp = rig.run(&arriving).reason != Reason::RuleDropped;
        rig.hook = Hook::Tc;
        let leaves =
            rig.run(&tcp(Hook::Tc, local, local_port, remote, remote_port)).reason != Reason::RuleDropped;
        assert_eq!(
            [by_xdp, rig.admit(&arriving).is_some(), leaves],
            [is_spared; 3],
            "{remote:?}:{remote_port}"
        );
    }
    assert_eq!(
        rig.admit(&tcp(Hook::Xdp, peer, 179, [10, 9, 0, 1], 40_000)),
        None,
        "transit traffic is no session"
    );

    let with_type = |kind: [u8; 2]| patched(Udp::to(Hook::Xdp, V4).frame(), 12, &kind);
    let solicitation = |ttl| {
        patched(patched(Udp { ttl, ..Udp::to(Hook::Xdp, V6) }.frame(), IP + 6, &[58]), IP + 40, &[135, 0])
    };
    let frames = [
        with_type([8, 6]),
        with_type([0, 100]),
        solicitation(255),
        solicitation(254),
        with_type([0x88, 0x47]),
    ];
    assert_eq!(frames.map(|frame| rig.admit(&frame).is_some()), [true, true, true, false, false]);
}
