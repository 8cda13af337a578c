//! Between the controller's types and the stored ones. Every pattern names every field, so that a new one does
//! not compile until it is recorded.

use std::time::Duration;

use ipnet::IpNet;
use tte_core::control::{
    Backup, BackupSet, FlowSample, Input, LinkMode, LinkSample, Path, PathSample, PortSample, PortUse,
    Sample, Settings,
};
use tte_core::flow::FlowKey;
use tte_core::units::{BackupSetId, FlowId, Level, LinkId, PathId, PortId, Rate, Share, Time};

use super::stored::{self, Diversion, Load, Setting};
use super::{Entry, Subject};
use crate::input::Timestamp;

const MILLION: f64 = 1e6;

pub(super) fn store_subject(subject: Subject) -> stored::Subject {
    match subject {
        Subject::Port(id) => stored::Subject::Port(id.0),
        Subject::Link(id) => stored::Subject::Link(id.0),
        Subject::Path(id) => stored::Subject::Path(id.0),
        Subject::Flow(id) => stored::Subject::Flow(id.0),
    }
}

pub(super) fn store_input(input: &Input) -> stored::Input {
    use stored::Input as To;
    match input {
        &Input::Port { id, capacity, local } => To::Port { id: id.0, capacity: capacity.bps(), local },
        Input::Advertised { port, load, measured } => {
            To::Advertised { port: port.0, load: load.bps(), measured: measured.as_nanos() }
        }
        Input::Link { id, port, settings } => {
            To::Link { id: id.0, port: port.0, settings: store_settings(settings) }
        }
        Input::LinkRemoved { id } => To::LinkRemoved { id: id.0 },
        Input::LinkMode { id, mode } => {
            let mode = match mode {
                LinkMode::Running => stored::LinkMode::Running,
                LinkMode::Paused => stored::LinkMode::Paused,
                LinkMode::Draining => stored::LinkMode::Draining,
            };
            To::LinkMode { id: id.0, mode }
        }
        Input::Path { id, path: Path { link, ports, usable } } => {
            To::Path { id: id.0, link: link.map(|link| link.0), ports: store_uses(ports), usable: *usable }
        }
        Input::PathRemoved { id } => To::PathRemoved { id: id.0 },
        Input::BackupSet { id, set: BackupSet { backups, onward } } => {
            let backup = |Backup { path, onward }: &Backup| stored::Backup {
                path: path.0,
                onward: store_uses(onward),
            };
            To::BackupSet {
                id: id.0,
                backups: backups.iter().map(backup).collect(),
                onward: store_uses(onward),
            }
        }
        Input::Flow { id, key, link, backups } => {
            To::Flow { id: id.0, key: store_key(key), link: link.0, backups: backups.map(|set| set.0) }
        }
        Input::FlowRemoved { id } => To::FlowRemoved { id: id.0 },
        &Input::Observe(observing) => To::Observe(observing),
        Input::Sample(sample) => store_sample(sample),
    }
}

fn store_sample(Sample { now, links, ports, paths, flows }: &Sample) -> stored::Input {
    let diversion = |id, offered: Rate, diverted: Rate| Diversion {
        id,
        offered: offered.bps(),
        diverted: diverted.bps(),
    };
    let link = |&LinkSample { link, offered, diverted }| diversion(link.0, offered, diverted);
    let flow = |&FlowSample { flow, offered, diverted }| diversion(flow.0, offered, diverted);
    stored::Input::Sample {
        now: now.as_nanos(),
        links: links.iter().map(link).collect(),
        ports: ports.iter().map(|PortSample { port, load }| Load { id: port.0, rate: load.bps() }).collect(),
        paths: paths
            .iter()
            .map(|PathSample { path, carried }| Load { id: path.0, rate: carried.bps() })
            .collect(),
        flows: flows.iter().map(flow).collect(),
    }
}

fn store_settings(settings: &Settings) -> Vec<Setting> {
    let Settings {
        interval,
        high,
        low,
        high_samples,
        low_samples,
        strategy,
        split,
        headroom,
        include,
        exclude,
    } = settings;
    let level = |level: &Level| match *level {
        Level::Share(share) => stored::Level::Share(store_share(share)),
        Level::Rate(rate) => stored::Level::Rate(rate.bps()),
    };
    vec![
        Setting::Interval(interval.as_nanos() as u64),
        Setting::High(level(high)),
        Setting::Low(level(low)),
        Setting::HighSamples(*high_samples),
        Setting::LowSamples(*low_samples),
        Setting::Strategy(strategy.name().into()),
        Setting::Split(split.name().into()),
        Setting::Headroom(*headroom),
        Setting::Include(include.iter().map(store_key).collect()),
        Setting::Exclude(exclude.iter().map(store_key).collect()),
    ]
}

fn store_share(share: Share) -> u32 {
    (share.as_f64() * MILLION).round() as u32
}

fn store_uses(uses: &[PortUse]) -> Vec<stored::PortUse> {
    uses.iter()
        .map(|&PortUse { port, share }| stored::PortUse { port: port.0, share: store_share(share) })
        .collect()
}

fn store_key(key: &FlowKey) -> stored::Key {
    match *key {
        FlowKey::Prefix(IpNet::V4(prefix)) => stored::Key::Ipv4(prefix.addr().octets(), prefix.prefix_len()),
        FlowKey::Prefix(IpNet::V6(prefix)) => stored::Key::Ipv6(prefix.addr().octets(), prefix.prefix_len()),
        FlowKey::Label(label) => stored::Key::Label(label),
    }
}

/// `None` if it holds a value that this program does not know.
pub(super) fn load_entry(entry: stored::Entry) -> Option<Entry> {
    Some(match entry {
        stored::Entry::Seed(seed) => Entry::Seed(seed),
        stored::Entry::Origin { unix_nanos } => {
            Entry::Origin(Timestamp(i64::try_from(unix_nanos).ok()?.into()))
        }
        stored::Entry::Name(subject, name) => Entry::Name(load_subject(subject), name),
        stored::Entry::Input { input, digest } => Entry::Input(load_input(input)?, digest),
    })
}

fn load_subject(subject: stored::Subject) -> Subject {
    match subject {
        stored::Subject::Port(id) => Subject::Port(PortId(id)),
        stored::Subject::Link(id) => Subject::Link(LinkId(id)),
        stored::Subject::Path(id) => Subject::Path(PathId(id)),
        stored::Subject::Flow(id) => Subject::Flow(FlowId(id)),
    }
}

fn load_input(input: stored::Input) -> Option<Input> {
    use stored::Input as From;
    let rate = Rate::from_bps;
    Some(match input {
        From::Port { id, capacity, local } => Input::Port { id: PortId(id), capacity: rate(capacity), local },
        From::Advertised { port, load, measured } => {
            Input::Advertised { port: PortId(port), load: rate(load), measured: Time::from_nanos(measured) }
        }
        From::Link { id, port, settings } => {
            Input::Link { id: LinkId(id), port: PortId(port), settings: load_settings(settings)? }
        }
        From::LinkRemoved { id } => Input::LinkRemoved { id: LinkId(id) },
        From::LinkMode { id, mode } => {
            let mode = match mode {
                stored::LinkMode::Running => LinkMode::Running,
                stored::LinkMode::Paused => LinkMode::Paused,
                stored::LinkMode::Draining => LinkMode::Draining,
            };
            Input::LinkMode { id: LinkId(id), mode }
        }
        From::Path { id, link, ports, usable } => Input::Path {
            id: PathId(id),
            path: Path { link: link.map(LinkId), ports: load_uses(&ports), usable },
        },
        From::PathRemoved { id } => Input::PathRemoved { id: PathId(id) },
        From::BackupSet { id, backups, onward } => {
            let backup = |b: &stored::Backup| Backup { path: PathId(b.path), onward: load_uses(&b.onward) };
            let set = BackupSet { backups: backups.iter().map(backup).collect(), onward: load_uses(&onward) };
            Input::BackupSet { id: BackupSetId(id), set }
        }
        From::Flow { id, key, link, backups } => Input::Flow {
            id: FlowId(id),
            key: load_key(key)?,
            link: LinkId(link),
            backups: backups.map(BackupSetId),
        },
        From::FlowRemoved { id } => Input::FlowRemoved { id: FlowId(id) },
        From::Observe(observing) => Input::Observe(observing),
        From::Sample { now, links, ports, paths, flows } => {
            let link = |d: &Diversion| LinkSample {
                link: LinkId(d.id),
                offered: rate(d.offered),
                diverted: rate(d.diverted),
            };
            let flow = |d: &Diversion| FlowSample {
                flow: FlowId(d.id),
                offered: rate(d.offered),
                diverted: rate(d.diverted),
            };
            Input::Sample(Sample {
                now: Time::from_nanos(now),
                links: links.iter().map(link).collect(),
                ports: ports.iter().map(|l| PortSample { port: PortId(l.id), load: rate(l.rate) }).collect(),
                paths: paths
                    .iter()
                    .map(|l| PathSample { path: PathId(l.id), carried: rate(l.rate) })
                    .collect(),
                flows: flows.iter().map(flow).collect(),
            })
        }
    })
}

fn load_settings(stored: Vec<Setting>) -> Option<Settings> {
    let level = |level| match level {
        stored::Level::Share(share) => Level::Share(load_share(share)),
        stored::Level::Rate(rate) => Level::Rate(Rate::from_bps(rate)),
    };
    let keys = |keys: Vec<stored::Key>| keys.into_iter().map(load_key).collect::<Option<_>>();
    let mut settings = Settings::default();
    for setting in stored {
        match setting {
            Setting::Interval(nanos) => settings.interval = Duration::from_nanos(nanos),
            Setting::High(high) => settings.high = level(high),
            Setting::Low(low) => settings.low = level(low),
            Setting::HighSamples(count) => settings.high_samples = count,
            Setting::LowSamples(count) => settings.low_samples = count,
            Setting::Strategy(name) => settings.strategy = name.parse().ok()?,
            Setting::Split(name) => settings.split = name.parse().ok()?,
            Setting::Headroom(headroom) => settings.headroom = headroom,
            Setting::Include(include) => settings.include = keys(include)?,
            Setting::Exclude(exclude) => settings.exclude = keys(exclude)?,
        }
    }
    Some(settings)
}

fn load_share(millionths: u32) -> Share {
    Share::new(f64::from(millionths) / MILLION)
}

fn load_uses(uses: &[stored::PortUse]) -> Vec<PortUse> {
    uses.iter().map(|used| PortUse { port: PortId(used.port), share: load_share(used.share) }).collect()
}

fn load_key(key: stored::Key) -> Option<FlowKey> {
    match key {
        stored::Key::Ipv4(address, length) => IpNet::new(address.into(), length).ok().map(FlowKey::Prefix),
        stored::Key::Ipv6(address, length) => IpNet::new(address.into(), length).ok().map(FlowKey::Prefix),
        stored::Key::Label(label) => Some(FlowKey::Label(label)),
    }
}
