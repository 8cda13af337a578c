use std::io::{self, Read};
use std::time::Duration;

use tte_core::control::{
    Arrivals, Backup, BackupSet, BucketSample, Commit, Controller, Delivery, Evidence, FlowSample, LinkMode,
    LinkSample, Path, PathSample, PortSample, PortUse, Sample, Settings, Silence, SplitMode, Strategy,
};
use tte_core::units::{BackupSetId, FlowId, Level, LinkId, PortId, Rate, Share, Time};

use super::*;
use crate::input::{InputFile, Notes, Progress};
use crate::router::{Router, Setup};
use crate::{Overrides, Run, Scenario};

/// One of each kind, with no two fields alike.
fn inputs() -> Vec<Input> {
    let (port, link, path, set, flow) = (PortId(1), LinkId(2), PathId(3), BackupSetId(4), FlowId(5));
    let (rate, key) = (Rate::from_bps, |text: &str| text.parse().unwrap());
    let uses = |share| vec![PortUse { port, share: Share::new(share) }];
    let settings = Settings {
        interval: Duration::from_millis(70),
        high: Level::Rate(rate(900)),
        low: Level::Share(Share::from_percent(33)),
        high_samples: 6,
        low_samples: 7,
        strategy: Strategy::MinFit,
        split: SplitMode::Ecmp,
        headroom: false,
        include: vec![key("10.0.0.0/8"), key("label:16")],
        exclude: vec![key("2001:db8::/32")],
        in_order: false,
    };
    let backups = vec![Backup { path, onward: uses(0.25) }];
    vec![
        Input::Port { id: port, capacity: rate(1000), local: false },
        Input::Advertised { port, load: rate(8), measured: Time::from_nanos(9) },
        Input::Link { id: link, port, settings },
        Input::LinkMode { id: link, mode: LinkMode::Draining },
        Input::Path { id: path, path: Path { link: Some(link), ports: uses(1.0 / 3.0), usable: true } },
        Input::BackupSet { id: set, set: BackupSet { backups, onward: uses(0.5) } },
        Input::Flow { id: flow, key: key("10.9.0.0/24"), link, backups: Some(set) },
        Input::Observe(true),
        Input::Sample(Sample {
            now: Time::from_nanos(10),
            links: vec![LinkSample { link, offered: rate(11), diverted: rate(12) }],
            ports: vec![PortSample { port, load: rate(13) }],
            paths: vec![PathSample { path, carried: rate(14) }],
            flows: vec![FlowSample { flow, offered: rate(15), diverted: rate(16) }],
        }),
        Input::FlowRemoved { id: flow },
        Input::PathRemoved { id: path },
        Input::LinkRemoved { id: link },
    ]
}

/// Those that version 2 adds, with no two fields alike.
fn inputs_of_version_2() -> [Input; 2] {
    let (rate, share) = (Rate::from_bps, |millionths: f64| Share::new(millionths / 1e6));
    let delivery = Delivery {
        sent: rate(3),
        tcp: share(4.0),
        loss: share(5.0),
        is_queued: true,
        packets: 6,
        losses: 7,
        in_flight: 8,
        connection_rate: rate(9),
        answering: 10,
        silence: Silence { destinations: 11, answering_elsewhere: 12, connections: 13, timeouts: 200 },
        arrivals: Arrivals { answered: 21, unanswered: 22, survived: 23, reset: 24 },
    };
    let (links, paths) = (vec![(LinkId(2), delivery)], vec![(PathId(15), Delivery::default())]);
    [
        Input::Evidence(Evidence { now: Time::from_nanos(300), links, paths }),
        Input::Buckets(vec![BucketSample { flow: FlowId(16), rates: vec![(255, rate(17))], tcp: vec![18] }]),
    ]
}

/// These bytes pin the layout, and are never changed.
#[test]
fn the_entries_of_version_2_are_read() {
    let block = [
        // An input, evidence, its time, and one link.
        &[3, 12, 0xac, 2, 1, 2][..],
        &[3, 4, 5, 1, 6, 7, 8, 9, 10, 11, 12, 13, 200, 21, 22, 23, 24],
        // One path, and the digest.
        &[1, 15],
        &[0; 17],
        &[0],
        // An input, buckets, one flow with one bucket, and the digest.
        &[3, 13, 1, 16, 1, 255, 17, 1, 18, 0],
    ]
    .concat();
    let numbers = [2, block.len() as u32, crc32fast::hash(&block)].map(u32::to_le_bytes);
    let file = InputFile::from_bytes("r", [MAGIC, numbers.as_flattened(), &block].concat());
    assert_eq!(read_inputs(&file), inputs_of_version_2());
}

/// These bytes pin the layout, and are never changed.
#[test]
fn the_entries_of_version_3_are_read() {
    // A commit with its port, limit and rank. Then a link with its port and one setting. Each has a digest.
    let block = [3, 14, 1, 1, 2, 3, 0, 3, 2, 4, 5, 1, 10, 1, 0];
    let numbers = [3, block.len() as u32, crc32fast::hash(&block)].map(u32::to_le_bytes);
    let file = InputFile::from_bytes("r", [MAGIC, numbers.as_flattened(), &block].concat());
    let commit =
        Input::Commit { port: PortId(1), commit: Some(Commit { limit: Rate::from_bps(2), rank: 3 }) };
    let link = Input::Link {
        id: LinkId(4),
        port: PortId(5),
        settings: Settings { in_order: true, ..Settings::default() },
    };
    assert_eq!(read_inputs(&file), [commit, link]);
}

fn read_inputs(file: &InputFile) -> Vec<Input> {
    let mut read = Vec::new();
    let keep = |entry| {
        read.extend(if let Entry::Input(input, _) = entry { Some(input) } else { None });
        Ok(())
    };
    read_entries(file, &Progress::default(), &mut Notes::default(), keep).unwrap();
    read
}

/// With the moves of today's controller.
fn record(inputs: &[Input]) -> InputFile {
    let mut controller = Controller::new(0);
    let ((mut reader, writer), mut bytes) = (io::pipe().unwrap(), Vec::new());
    let mut recorder = Recorder::start(writer, 0).unwrap();
    inputs.iter().for_each(|input| recorder.input(input, &controller.apply(input).unwrap_or_default().moves));
    drop(recorder);
    reader.read_to_end(&mut bytes).unwrap();
    InputFile::from_bytes("r", bytes)
}

/// The `Recorder` of release 020f263 wrote the file. It pins the layout of every variant, and is never replaced.
#[test]
fn every_kind_of_entry_that_020f263_wrote_is_read() {
    let (file, mut entries) = (InputFile::from_bytes("r", &include_bytes!("020f263.rec")[..]), Vec::new());
    let keep = |entry| {
        entries.push(entry);
        Ok(())
    };
    read_entries(&file, &Progress::default(), &mut Notes::default(), keep).unwrap();
    assert_eq!(entries.extract_if(.., |entry| matches!(entry, Entry::Origin(_))).count(), 1);
    let names = [
        (Subject::Port(PortId(1)), "port"),
        (Subject::Link(LinkId(2)), "link"),
        (Subject::Path(PathId(3)), "path"),
        (Subject::Flow(FlowId(5)), "flow"),
    ];
    let modes = [LinkMode::Paused, LinkMode::Running].map(|mode| Input::LinkMode { id: LinkId(2), mode });
    let mut expected = vec![Entry::Seed(17)];
    expected.extend(names.map(|(subject, name)| Entry::Name(subject, name.into())));
    expected.extend(inputs().into_iter().chain(modes).map(|input| Entry::Input(input, 0)));
    assert_eq!(entries, expected);
}

/// A link that is overloaded for long enough to be relieved. `more` comes before the samples.
fn surge(more: impl IntoIterator<Item = Input>, change: impl Fn(&mut Sample)) -> Vec<Input> {
    let (capacity, offered, none) = (Rate::from_mbps(10), Rate::from_mbps(12), Rate::ZERO);
    let (port, link, flow, set) = (PortId(0), LinkId(0), FlowId(0), BackupSetId(0));
    let declarations = [
        Input::Port { id: port, capacity, local: true },
        Input::Port { id: PortId(1), capacity, local: true },
        Input::Link { id: link, port, settings: Settings::default() },
        Input::Path { id: PathId(0), path: Path { link: None, ports: vec![PortId(1).into()], usable: true } },
        Input::BackupSet { id: set, set: [PathId(0)].into_iter().collect() },
        Input::Flow { id: flow, key: "10.9.0.0/24".parse().unwrap(), link, backups: Some(set) },
    ];
    let samples = (1..10).map(|second| {
        let mut sample = Sample {
            now: Time::ZERO + Duration::from_secs(second),
            links: vec![LinkSample { link, offered, diverted: none }],
            ports: vec![PortSample { port, load: offered }, PortSample { port: PortId(1), load: none }],
            paths: Vec::new(),
            flows: vec![FlowSample { flow, offered, diverted: none }],
        };
        change(&mut sample);
        Input::Sample(sample)
    });
    declarations.into_iter().chain(more).chain(samples).collect()
}

/// The overload that is left, and the least that could be.
fn replay(inputs: &[Input]) -> crate::Result<(f64, f64)> {
    let router = Router::open(&[record(inputs)], Setup::default(), &Progress::default())?;
    let outcome = router.run(&Run { control: Some(Overrides::default()), ..Run::default() })?;
    Ok((outcome.overload_bytes, router.optimum(&Progress::default())?))
}

#[track_caller]
fn assert_refused(inputs: &[Input], cause: &str) {
    let error = replay(inputs).unwrap_err().to_string();
    assert!(error.starts_with("r: ") && error.contains(cause) && error.ends_with("record again"), "{error}");
}

#[test]
fn a_declaration_that_names_something_undeclared_is_refused() {
    let (port, link, key) = (PortId(9), LinkId(9), "10.8.0.0/24".parse().unwrap());
    let set = |backups, onward| Input::BackupSet { id: BackupSetId(1), set: BackupSet { backups, onward } };
    let flow = |link, backups| Input::Flow { id: FlowId(1), key, link, backups };
    for (input, kind) in [
        (Input::Advertised { port, load: Rate::ZERO, measured: Time::ZERO }, "port"),
        (Input::Link { id: LinkId(1), port, settings: Settings::default() }, "port"),
        (Input::LinkMode { id: link, mode: LinkMode::Paused }, "link"),
        (Input::Path { id: PathId(1), path: Path { ports: vec![port.into()], ..Path::default() } }, "port"),
        (set(vec![PathId(9).into()], Vec::new()), "path"),
        (set(vec![Backup { path: PathId(0), onward: vec![port.into()] }], Vec::new()), "port"),
        (set(Vec::new(), vec![port.into()]), "port"),
        (flow(link, None), "link"),
        (flow(LinkId(0), Some(BackupSetId(9))), "backup set"),
    ] {
        assert_refused(&surge([input], |_| ()), &format!("{kind} 9 is used before it is declared"));
    }
}

#[test]
fn an_identifier_beyond_its_limit_is_refused() {
    let (last, key) = (u32::MAX, "10.8.0.0/24".parse().unwrap());
    for input in [
        Input::Port { id: PortId(last), capacity: Rate::ZERO, local: true },
        Input::Link { id: LinkId(last), port: PortId(0), settings: Settings::default() },
        Input::Path { id: PathId(last), path: Path::default() },
        Input::PathRemoved { id: PathId(last) },
        Input::BackupSet { id: BackupSetId(last), set: BackupSet::default() },
        Input::Flow { id: FlowId(last), key, link: LinkId(0), backups: None },
    ] {
        assert_refused(&surge([input], |_| ()), "4294967295 is beyond the limit");
    }
}

#[test]
fn a_sample_with_an_undeclared_port_link_or_path_or_with_anything_twice_is_refused() {
    let refuse = |change: fn(&mut Sample), cause| assert_refused(&surge([], change), cause);
    refuse(|it| it.ports[1].port = PortId(9), "port 9 is used before it is declared");
    refuse(|it| it.links[0].link = LinkId(9), "link 9 is used before it is declared");
    refuse(|it| it.paths.push(PathSample { path: PathId(9), carried: Rate::ZERO }), "path 9 is used before");
    refuse(|it| it.ports.push(it.ports[0]), "at 1s has port 0 twice");
    refuse(|it| it.links.push(it.links[0]), "link 0 twice");
    refuse(|it| it.paths = vec![PathSample { path: PathId(0), carried: Rate::ZERO }; 2], "path 0 twice");
    refuse(|it| it.flows.push(it.flows[0]), "flow 0 twice");
}

#[test]
fn what_a_daemon_may_record_of_unknown_or_removed_things_changes_nothing() {
    let (last, rate) = (u32::MAX, Rate::from_mbps(1));
    let strays = [
        Input::Path { id: PathId(1), path: Path { link: Some(LinkId(last)), ..Path::default() } },
        Input::PathRemoved { id: PathId(1) },
        Input::LinkRemoved { id: LinkId(last) },
        Input::FlowRemoved { id: FlowId(last) },
    ];
    let inputs = surge(strays, |sample| {
        sample.paths.push(PathSample { path: PathId(1), carried: rate });
        sample.flows.push(FlowSample { flow: FlowId(last), offered: rate, diverted: rate });
    });
    assert_eq!(replay(&inputs).unwrap(), replay(&surge([], |_| ())).unwrap());
}

#[test]
fn every_kind_of_input_is_read_as_it_was_recorded() {
    let inputs = [&inputs()[..], &inputs_of_version_2()].concat();
    assert_eq!(read_inputs(&record(&inputs)), inputs);
}

/// The surge, in which the connections on the backup time out from the fifth second.
fn surge_with_a_dead_backup() -> Router {
    let silence = Silence { destinations: 9, answering_elsewhere: 9, connections: 9, timeouts: 3 };
    let with_evidence = |input: Input| {
        let Input::Sample(Sample { now, .. }) = input else { return vec![input] };
        let home = Delivery { sent: Rate::from_mbps(12), answering: 9, ..Delivery::default() };
        let dead =
            (now.as_secs_f64() >= 5.0).then_some((PathId(0), Delivery { silence, ..Delivery::default() }));
        vec![
            Input::Evidence(Evidence {
                now,
                links: vec![(LinkId(0), home)],
                paths: dead.into_iter().collect(),
            }),
            input,
        ]
    };
    let inputs: Vec<_> = surge([], |_| ()).into_iter().flat_map(with_evidence).collect();
    Router::open(&[record(&inputs)], Setup::default(), &Progress::default()).unwrap()
}

fn finds_the_backup_dead(router: &Router, seed: u64) -> bool {
    let run =
        Run { control: Some(Overrides::default()), seed, timeline: Some(Run::COLUMNS), ..Run::default() };
    router
        .run(&run)
        .unwrap()
        .timeline
        .unwrap()
        .events
        .iter()
        .any(|event| event.text.contains("does not deliver"))
}

#[test]
fn recorded_evidence_holds_only_for_the_recorded_moves() {
    let router = surge_with_a_dead_backup();
    assert!(router.notes().is_empty() && finds_the_backup_dead(&router, 0));
    assert!(!finds_the_backup_dead(&router, 1));
}

#[test]
fn reactive_senders_meet_the_failures_that_a_recording_measured() {
    assert!(finds_the_backup_dead(&surge_with_a_dead_backup().with_reactive_senders(&[]).unwrap(), 1));
}

#[test]
fn evidence_of_unknown_things_changes_nothing() {
    let strays = inputs_of_version_2();
    assert_eq!(replay(&surge(strays, |_| ())).unwrap(), replay(&surge([], |_| ())).unwrap());
}

#[test]
fn a_disk_that_hangs_ends_the_recording_and_holds_nobody_up() {
    let (unread, writer) = io::pipe().unwrap();
    let mut recorder = Recorder::start(writer, 0).unwrap();
    let megabyte = "x".repeat(1 << 20);
    for flow in 0..70 {
        recorder.name(Subject::Flow(FlowId(flow)), &megabyte);
        recorder.input(&Input::Sample(Sample::default()), &[]);
    }
    assert!(matches!(recorder.stopped(), Some(Stopped::TooSlow)));
    drop(unread);
}

#[test]
fn a_start_that_fails_after_a_large_table_leaves_the_file_empty() {
    let (mut written, file) = io::pipe().unwrap();
    let mut recorder = Recorder::start(file, 0).unwrap();
    let key = "10.8.0.0/24".parse().unwrap();
    for flow in 0..50_000 {
        recorder.input(&Input::Flow { id: FlowId(flow), key, link: LinkId(0), backups: None }, &[]);
    }
    drop(recorder);
    assert_eq!(io::Read::read(&mut written, &mut [0]).unwrap(), 0);
}
