use std::io::{self, Read};
use std::time::Duration;

use tte_core::control::{
    Backup, BackupSet, FlowSample, LinkMode, LinkSample, Path, PathSample, PortSample, PortUse, Sample,
    Settings, SplitMode, Strategy,
};
use tte_core::units::{BackupSetId, Level, Rate, Share, Time};

use super::*;
use crate::input::{InputFile, Notes, Progress};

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

#[test]
fn every_kind_of_input_is_read_as_it_was_recorded() {
    let (mut reader, writer) = io::pipe().unwrap();
    let mut recorder = Recorder::start(writer, 0).unwrap();
    inputs().iter().for_each(|input| recorder.input(input, &[]));
    drop(recorder);
    let (mut bytes, mut read) = (Vec::new(), Vec::new());
    reader.read_to_end(&mut bytes).unwrap();
    let keep = |entry| {
        read.extend(if let Entry::Input(input, _) = entry { Some(input) } else { None });
        Ok(())
    };
    read_entries(&InputFile::from_bytes("r", bytes), &Progress::default(), &mut Notes::default(), keep)
        .unwrap();
    assert_eq!(read, inputs());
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
