//! tte as a PCC with no topology, against a PCE that the test plays.

use std::io::Write;
use std::net::{IpAddr, Ipv6Addr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tte::api::LspState;
use tte_core::auto_bandwidth::{Attribute, Setting};
use tte_core::units::Rate;
use tte_lab::Family::{V4, V6};
use tte_lab::{LabelSwitch, Link, Signal, Tap, wait_for};
use tte_proto::pcep::packet::*;
use tte_proto::pcep::{CloseReason, ErrorCode};

use super::script::{Script, adjacency, labels, order};
use super::tshark::pcep_types;
use super::{lsps, until_lsp};
use crate::harness::{Config, HOT, Lab, SURGE, hold, is_home, is_relieved, settle};

const LSP: &str = "[[backup]]\nprotects = 'pri'\nfrom = 'pce'\nname = 'to-d'\nendpoint = '10.255.0.4'\n\
                   auto-bandwidth = { sample-interval = '300s' }";

/// `pcep` continues its section.
fn config(pcep: &str) -> Config {
    let links = Config::default().link(Link::PRIMARY).link(Link::BACKUP).quick();
    links.in_last_backup(&format!("{LSP}\n[pcep]\npeer = '127.0.0.1:4189'\n{pcep}"))
}

fn listen(lab: &Lab) -> Result<TcpListener> {
    Ok(lab.router.enter(|| TcpListener::bind("127.0.0.1:4189"))?)
}

fn over(link: Link, stack: &[u32]) -> Route {
    labels(adjacency(link.router(V4), link.neighbour(V4)), stack)
}

#[test]
fn a_delegated_lsp_takes_good_paths_and_keeps_them_against_bad_ones() -> Result<()> {
    let lab = Lab::new(V4)?;
    let (listener, tap) = (listen(&lab)?, Tap::open(&lab.receiver, Link::BACKUP.name)?);
    lab.route(&["10.255.0.2/32".parse()?, "fc00:2::/32".parse()?], Link::BACKUP)?;
    lab.route(&["10.255.0.4/32".parse()?], Link::PRIMARY)?;
    let mut scene = lab.start(&config(""), HOT)?;
    let mut pce = Script::accept(&listener)?;
    let first = pce.report()?;
    assert!(first.lsp.is_some_and(|lsp| lsp.delegated && !lsp.operational.is_up()));
    assert!(first.exclusions.iter().any(|it| it.prefix.addr() == Link::PRIMARY.router(V4)));
    let shown = &scene.tte.ask(&["show", "lsps", "--json"])?.json()?["lsps"][0];
    let keys = ["sample_interval_s", "adjustment_interval_s", "adjustment_threshold_bps"];
    assert_eq!(
        json!([shown["name"], shown["state"], keys.map(|key| &shown["auto_bandwidth"][key])]),
        json!(["to-d", "down", [300, 86_400, null]])
    );

    let node = |address: [u8; 4]| Some(Nai::Node(address.into()));
    let sid: Ipv6Addr = "fc00:2::1".parse()?;
    let srv6 =
        Route { setup: SetupType::SRV6, segments: vec![Segment::new(Some(SegmentId::Srv6(sid)), None)] };
    let until_frame = |holds: &dyn Fn(&[u8]) -> bool| {
        wait_for("a diverted frame", || {
            tap.arrivals()?.into_iter().find(|frame| holds(frame)).context("none")
        })
    };
    let good: [(_, &[u32]); 5] = [
        (over(Link::BACKUP, &[15_000, 101, 102]), &[101, 102]),
        (labels(Some(Nai::Node(Link::BACKUP.neighbour(V4))), &[16_002, 103]), &[103]),
        (labels(node([10, 255, 0, 2]), &[16_002, 104]), &[16_002, 104]),
        (labels(None, &[16_002, 105]), &[16_002, 105]),
        (srv6, &[]),
    ];
    for (route, stack) in good {
        let (error, report) = pce.update(&route)?;
        assert_eq!((error, report.ero, report.rro), (None, Some(route), None));
        match stack {
            [] => until_frame(&|frame| frame.get(38..54) == Some(&sid.octets()))?,
            _ => until_frame(&|frame| LabelSwitch::labels(frame) == stack)?,
        };
    }

    let plain = over(Link::BACKUP, &[15_000]);
    pce.update(&plain)?;
    scene.relieved()?;
    let mut returning = over(Link::BACKUP, &[15_000, 15_001]);
    returning.segments[1].nai = adjacency(Link::BACKUP.neighbour(V4), Link::BACKUP.router(V4));
    let bad = [
        (over(Link::PRIMARY, &[15_000, 16_004]), ErrorCode::UNACCEPTABLE),
        (
            labels(adjacency(Link::PRIMARY.router(V6), Link::PRIMARY.neighbour(V6)), &[16]),
            ErrorCode::UNACCEPTABLE,
        ),
        (labels(node([10, 255, 0, 4]), &[16_004]), ErrorCode::UNACCEPTABLE),
        (returning, ErrorCode::UNACCEPTABLE),
        (over(Link::BACKUP, &[16; 9]), ErrorCode::TOO_MANY_LABELS),
        (labels(node([192, 0, 2, 1]), &[16_009]), ErrorCode::UNKNOWN_SID),
        (
            labels(adjacency(Link::BACKUP.router(V4), IpAddr::from([10, 3, 0, 99])), &[16]),
            ErrorCode::UNACCEPTABLE,
        ),
    ];
    for (route, code) in bad {
        let (error, report) = pce.update(&route)?;
        assert_eq!((error, report.ero.as_ref()), (Some(code), Some(&plain)), "{route}");
    }
    hold(&scene.traffic, "the old path to stay", is_relieved)?;
    let table = scene.tte.ask(&["show", "lsps"])?.success()?;
    assert!(table.contains("up, delegated") && table.contains("10.3.0.99 does not answer on bak"), "{table}");

    pce.send(&Message::Unknown(99))?;
    pce.stream.write_all(&[0x20, 11, 0, 8, 33, 0x10, 0, 0])?;
    while pce.next()? != Message::Close(CloseReason::MALFORMED) {}
    let mut next = Script::accept(&listener)?;
    assert_eq!(next.report()?.ero, Some(plain));
    scene.tte.end(Signal::SIGTERM)?;
    while next.next()? != Message::Close(CloseReason::UNEXPLAINED) {}
    assert_eq!(pcep_types(&[pce.heard, next.heard].concat())?, [1, 2, 6, 7, 10].into());
    Ok(())
}

#[test]
fn an_lsp_that_the_pce_creates_is_measured_and_goes_with_the_state_timeout() -> Result<()> {
    let lab = Lab::new(V4)?;
    let listener = listen(&lab)?;
    let scene = lab.start(&config("bring-up = 'stateless'\nstate-timeout = '2s'"), SURGE)?;
    let mut pce = Script::accept(&listener)?;
    while !matches!(pce.next()?, Message::Request(_)) {}

    let rate = Rate::from_mbps(1000);
    let setting = |attribute: Attribute| match attribute.is_interval() {
        true => Setting::seconds(1),
        false if attribute == Attribute::MinimumBandwidth => Setting::rate(Rate::from_mbps(1)),
        false => Setting {
            seconds: 0,
            rate,
            percent: attribute.is_relative().into(),
            count: attribute.is_counted().into(),
        },
    };
    let mut attributes: tte_core::auto_bandwidth::Changes =
        Attribute::ALL.iter().map(|&it| (it, setting(it))).collect();
    attributes.insert(Attribute::AdjustmentThreshold, Setting::rate(Rate::from_mbps(1)));
    let creation = Record {
        lsp: Some(LspObject { name: Some("made\u{1b}[2J".into()), ..LspObject::default() }),
        endpoints: Some(Endpoints { source: [0; 4].into(), destination: [10, 255, 0, 4].into() }),
        lspa: Some(Lspa { auto_bandwidth: Some(attributes.clone()) }),
        ..order(1, &over(Link::BACKUP, &[15_000]))
    };
    let (error, report) = pce.ask(1, &Message::Initiate(vec![creation]))?;
    assert_eq!((error, report.auto_bandwidth()), (None, Some(&attributes)));
    scene.relieved()?;
    wait_for("the bandwidth that it carries", || {
        let bandwidth = pce.report()?.bandwidth.unwrap_or_default();
        ensure!((3e6..10e6).contains(&bandwidth.as_f64()), "{bandwidth}");
        Ok(())
    })?;
    assert!(
        !scene.tte.ask(&["show", "lsps"])?.success()?.contains('\u{1b}')
            && !scene.tte.log().contains("\u{1b}[2J")
    );
    assert_eq!(pcep_types(&pce.heard)?, [1, 2, 3, 10].into());

    drop((listener, pce));
    settle(&scene.traffic, "the path to be given up", |report| report.share_on(Link::BACKUP) == 0.0)?;
    assert_eq!(lsps(&scene.tte)?.lsps.len(), 1);
    scene.tte.until_logged("PCE 127.0.0.1: cannot connect")
}

#[test]
fn a_pce_that_floods_and_does_not_read_stalls_nothing() -> Result<()> {
    let lab = Lab::new(V4)?;
    let listener = listen(&lab)?;
    let scene = lab.start(&config(""), HOT)?;
    let mut pce = Script::accept(&listener)?;
    let plain = over(Link::BACKUP, &[15_000]);
    pce.update(&plain)?;
    scene.relieved()?;

    let flood = Message::Update(vec![order(9, &plain); 60]).encode()?;
    pce.stream.set_write_timeout(Some(Duration::from_secs(60)))?;
    let flooding = std::thread::spawn(move || (0..5000).find(|_| pce.stream.write_all(&flood).is_err()));
    hold(&scene.traffic, "traffic to go on", is_relieved)?;
    scene.traffic.set_rate(crate::harness::CAPACITY * crate::harness::CALM);
    settle(&scene.traffic, "decisions to go on", is_home)?;
    assert!(flooding.join().is_ok_and(|cut_off| cut_off.is_some()));
    scene.tte.until_logged("the peer does not read")?;
    until_lsp(&scene.tte, "the path to stay", |lsp| lsp.state == LspState::Up)?;

    scene.tte.configure(&scene.lab.config())?;
    scene.tte.ask(&["reload"])?.success()?;
    assert_eq!(lsps(&scene.tte)?, Default::default());
    Ok(())
}
