//! Routes, paths and settings that change while traffic is diverted.

use tte_core::control::*;
use tte_core::units::*;

use crate::model::{PRIMARY, Router, SET, key, mbit};

/// A lone flow with buckets on two backups.
fn diverted() -> Router {
    let mut router = Router::new(0, &Settings::default(), &[100.0, 100.0]).offer(195.0, 1, BUCKETS);
    router.run(10);
    router.assert_loads(&[65.0, 65.0, 65.0], 1.0);
    router
}

fn reconfigure(router: &mut Router, settings: Settings) -> Output {
    router.apply(Input::Link { id: PRIMARY, port: PortId(0), settings })
}

#[test]
fn a_lost_backup_sends_its_own_buckets_home_at_once() {
    let losses: [fn(&mut Router); 5] = [
        |router| router.set_path(0, &[1], false),
        |router| router.set_backups(&[1]),
        |router| drop(router.apply(Input::PathRemoved { id: PathId(0) })),
        |router| drop(router.apply(Input::LinkMode { id: LinkId(1), mode: LinkMode::Draining })),
        |router| {
            let id = BackupSetId(1);
            let _ = router.apply(Input::BackupSet { id, set: [PathId(1)].into_iter().collect() });
            let _ =
                router.apply(Input::Flow { id: FlowId(0), key: key(0), link: PRIMARY, backups: Some(id) });
        },
    ];
    for lose in losses {
        let mut router = diverted();
        let expected = router.flows[0].split.table().map(|place| place.filter(|&path| path != PathId(0)));
        lose(&mut router);
        assert_eq!(router.flows[0].split.table(), expected);
        router.run(20);
        router.assert_loads(&[97.5, 0.0, 97.5], 1.0);
    }
}

#[test]
fn a_flow_that_may_no_longer_move_goes_home_at_once() {
    let exclude = Settings { exclude: vec!["10.0.0.7/32".parse().unwrap()], ..Settings::default() };
    for (input, explanation) in [
        (Input::FlowRemoved { id: FlowId(0) }, None),
        (Input::LinkRemoved { id: PRIMARY }, None),
        (Input::LinkMode { id: PRIMARY, mode: LinkMode::Paused }, Some(Explanation::Paused)),
        (
            Input::Flow { id: FlowId(0), key: key(0), link: PRIMARY, backups: None },
            Some(Explanation::NoBackup),
        ),
        (
            Input::Link { id: PRIMARY, port: PortId(0), settings: exclude.clone() },
            Some(Explanation::Excluded(exclude.exclude[0])),
        ),
    ] {
        let mut router = diverted();
        assert_eq!(router.apply(input).moves, [Move { flow: FlowId(0), split: Split::HOME }]);
        assert_eq!(router.run(20), 0);
        assert_eq!(router.controller.explain(FlowId(0)), explanation);
    }
}

#[test]
fn declaring_everything_again_keeps_the_diversions() {
    let mut router = diverted();
    for input in router.inputs.clone().into_iter().filter(|input| !matches!(input, Input::Sample(_))) {
        assert!(router.apply(input).is_empty());
    }
    assert!(reconfigure(&mut router, Settings { low_samples: 9, ..Settings::default() }).is_empty());
    assert_eq!(router.run(100), 0);
}

#[test]
fn only_included_flows_move() {
    let settings = Settings { include: vec!["10.0.0.0/22".parse().unwrap()], ..Settings::default() };
    let mut router = Router::new(0, &settings, &[100.0]).offer(130.0, 26, 1);
    router.run(20);
    let active: Vec<_> = router.controller.active_flows(PRIMARY).map(|(flow, _)| flow.0).collect();
    assert_eq!(active, [0, 1, 2, 3]);
    assert_eq!(router.controller.link_status(PRIMARY).unwrap().obstacle, Some(Obstacle::NoCandidates));
    assert_eq!(router.controller.explain(FlowId(4)), Some(Explanation::NotIncluded));

    let _ = reconfigure(&mut router, Settings::default());
    router.run(3);
    router.assert_loads(&[65.0, 65.0], 0.01);
}

#[test]
fn draining_moves_idle_flows_too_and_stops_at_the_capacity_of_the_backup() {
    let mut router = Router::new(0, &Settings::default(), &[50.0]).offer(40.0, 4, BUCKETS);
    let _ = router.apply(Input::LinkMode { id: PRIMARY, mode: LinkMode::Draining });
    router.run(1);
    router.add_flow(PRIMARY, 0.0, 0);
    assert_eq!(router.run(100), 1);
    assert!(router.flows.iter().all(|flow| flow.split == Split::whole(Some(PathId(0)))));

    router.add_flow(PRIMARY, 30.0, BUCKETS);
    router.run(100);
    router.assert_loads(&[20.1, 49.9], 0.1);
    assert_eq!(router.controller.link_status(PRIMARY).unwrap().obstacle, Some(Obstacle::NoRoom));

    let _ = router.apply(Input::LinkMode { id: PRIMARY, mode: LinkMode::Running });
    router.run(50);
    assert!(router.all_home());
}

#[test]
fn traffic_that_outgrows_the_backup_of_a_draining_link_spills_home_until_there_is_room_again() {
    let mut router = Router::new(0, &Settings::default(), &[50.0]).offer(40.0, 4, BUCKETS);
    let _ = router.apply(Input::LinkMode { id: PRIMARY, mode: LinkMode::Draining });
    router.run(10);
    router.scale_to(70.0);
    router.run(10);
    router.assert_loads(&[22.5, 47.5], 0.5);
    assert_eq!(router.controller.link_status(PRIMARY).unwrap().obstacle, Some(Obstacle::NoRoom));

    for load in [66.0, 72.0].repeat(20) {
        router.scale_to(load);
        assert_eq!(router.run(1), 0, "at {load}");
    }

    router.scale_to(40.0);
    router.run(10);
    router.assert_loads(&[0.0, 40.0], 0.1);
}

#[test]
fn observing_reports_what_acting_would_do() {
    let run = |observing| {
        let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(128.0, 5, BUCKETS);
        let _ = router.apply(Input::Observe(observing));
        router.observing = observing;
        for load in [128.0, 170.0, 90.0, 30.0] {
            router.scale_to(load);
            router.run(100);
        }
        router.log()
    };
    assert_eq!(run(true), run(false));
    assert!(run(true).len() >= 6);
}

#[test]
fn an_input_about_something_undeclared_or_vast_is_refused() {
    let mut router = diverted();
    let flow = |id, link, backups| Input::Flow { id: FlowId(id), key: key(9), link, backups };
    for input in [
        flow(0, LinkId(9), None),
        flow(0, PRIMARY, Some(BackupSetId(9))),
        flow(u32::MAX, PRIMARY, None),
        Input::Port { id: PortId(u32::MAX), capacity: Rate::ZERO, local: true },
        Input::BackupSet { id: SET, set: [PathId(9)].into_iter().collect() },
        Input::Link { id: PRIMARY, port: PortId(9), settings: Settings::default() },
        Input::Link {
            id: PRIMARY,
            port: PortId(0),
            settings: Settings { high_samples: 0, ..Default::default() },
        },
    ] {
        assert!(router.controller.apply(&input).is_err(), "{input:?}");
    }
    assert_eq!(router.controller.split(FlowId(0)), router.flows[0].split);
    assert_eq!(router.run(100), 0);
}

#[test]
fn what_a_sample_says_of_undeclared_things_changes_no_decision() {
    let mut router = Router::new(0, &Settings::default(), &[100.0, 100.0]).offer(195.0, 1, BUCKETS);
    let (mut twin, rate, mut moves) = (router.controller.clone(), mbit(50.0), 0);
    for _ in 0..10 {
        let (known, told) = (router.inputs.len(), router.moves.len());
        router.run(1);
        let mut made = Vec::new();
        for mut input in router.inputs[known..].iter().cloned() {
            if let Input::Sample(sample) = &mut input {
                sample.links.push(LinkSample { link: LinkId(u32::MAX), offered: rate, diverted: rate });
                sample.ports.push(PortSample { port: PortId(u32::MAX), load: rate });
                sample.paths.push(PathSample { path: PathId(u32::MAX), carried: rate });
                sample.flows.push(FlowSample { flow: FlowId(u32::MAX), offered: rate, diverted: rate });
            }
            made.extend(twin.apply(&input).unwrap().moves);
        }
        assert_eq!(made, router.moves[told..]);
        moves += made.len();
    }
    assert!(moves > 0);
}
