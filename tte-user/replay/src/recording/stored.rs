//! The stored form of the controller's inputs.
//!
//! postcard stores fields and variants by position. So neither the types here nor the structs that they contain may
//! be reordered, shortened or given another field: what is new becomes a variant at the end of its enum. The tests
//! read a recording of every variant, and fail if the layout changes.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tte_core::control::{BackupSet, BucketSample, Commit, Evidence, Input, LinkMode, Path, Sample, Settings};
use tte_core::flow::FlowKey;
use tte_core::units::{BackupSetId, FlowId, Level, LinkId, PathId, PortId, Rate, Time};

/// serde checks it against [`Input`], so a new input does not compile until it is recorded.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Input")]
pub enum StoredInput {
    Port {
        id: PortId,
        capacity: Rate,
        local: bool,
    },
    Advertised {
        port: PortId,
        load: Rate,
        measured: Time,
    },
    Link {
        id: LinkId,
        port: PortId,
        #[serde(serialize_with = "Setting::store", deserialize_with = "Setting::load")]
        settings: Settings,
    },
    LinkRemoved {
        id: LinkId,
    },
    LinkMode {
        id: LinkId,
        mode: LinkMode,
    },
    Path {
        id: PathId,
        path: Path,
    },
    PathRemoved {
        id: PathId,
    },
    BackupSet {
        id: BackupSetId,
        set: BackupSet,
    },
    Flow {
        id: FlowId,
        #[serde(serialize_with = "Key::store", deserialize_with = "Key::load")]
        key: FlowKey,
        link: LinkId,
        backups: Option<BackupSetId>,
    },
    FlowRemoved {
        id: FlowId,
    },
    Observe(bool),
    Sample(Sample),
    /// From version 2 on.
    Evidence(Evidence),
    Buckets(Vec<BucketSample>),
    /// From version 3 on.
    Commit {
        port: PortId,
        commit: Option<Commit>,
    },
}

/// [`Settings`] are stored as a list of these. A key that a recording lacks has its default.
#[derive(Serialize, Deserialize)]
enum Setting {
    /// In nanoseconds.
    Interval(u64),
    High(Level),
    Low(Level),
    HighSamples(u32),
    LowSamples(u32),
    /// By its name in the configuration.
    Strategy(String),
    /// By its name in the configuration.
    Split(String),
    Headroom(bool),
    Include(Vec<Key>),
    Exclude(Vec<Key>),
    /// From version 3 on.
    InOrder(bool),
}

impl Setting {
    fn store<S: Serializer>(settings: &Settings, serializer: S) -> Result<S::Ok, S::Error> {
        // The pattern names every field, so that a new one does not compile until it is recorded.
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
            in_order,
        } = settings;
        serializer.collect_seq([
            Self::Interval(interval.as_nanos() as u64),
            Self::High(*high),
            Self::Low(*low),
            Self::HighSamples(*high_samples),
            Self::LowSamples(*low_samples),
            Self::Strategy(strategy.to_string()),
            Self::Split(split.to_string()),
            Self::Headroom(*headroom),
            Self::Include(include.iter().map(Key::of).collect()),
            Self::Exclude(exclude.iter().map(Key::of).collect()),
            Self::InOrder(*in_order),
        ])
    }

    fn load<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Settings, D::Error> {
        let keys = |keys: Vec<Key>| keys.into_iter().map(Key::flow).collect::<Result<_, D::Error>>();
        let mut settings = Settings::default();
        for setting in Vec::deserialize(deserializer)? {
            match setting {
                Self::Interval(nanos) => settings.interval = Duration::from_nanos(nanos),
                Self::High(high) => settings.high = high,
                Self::Low(low) => settings.low = low,
                Self::HighSamples(count) => settings.high_samples = count,
                Self::LowSamples(count) => settings.low_samples = count,
                Self::Strategy(name) => settings.strategy = name.parse().map_err(Error::custom)?,
                Self::Split(name) => settings.split = name.parse().map_err(Error::custom)?,
                Self::Headroom(headroom) => settings.headroom = headroom,
                Self::Include(include) => settings.include = keys(include)?,
                Self::Exclude(exclude) => settings.exclude = keys(exclude)?,
                Self::InOrder(in_order) => settings.in_order = in_order,
            }
        }
        Ok(settings)
    }
}

/// A [`FlowKey`] in binary. Its own serialised form is text.
#[derive(Serialize, Deserialize)]
enum Key {
    Ipv4([u8; 4], u8),
    Ipv6([u8; 16], u8),
    Label(u32),
}

impl Key {
    fn of(key: &FlowKey) -> Self {
        match *key {
            FlowKey::Prefix(IpNet::V4(prefix)) => Self::Ipv4(prefix.addr().octets(), prefix.prefix_len()),
            FlowKey::Prefix(IpNet::V6(prefix)) => Self::Ipv6(prefix.addr().octets(), prefix.prefix_len()),
            FlowKey::Label(label) => Self::Label(label),
        }
    }

    fn flow<E: Error>(self) -> Result<FlowKey, E> {
        let prefix =
            |address: IpAddr, length| IpNet::new(address, length).map(FlowKey::Prefix).map_err(E::custom);
        match self {
            Self::Ipv4(address, length) => prefix(address.into(), length),
            Self::Ipv6(address, length) => prefix(address.into(), length),
            Self::Label(label) => Ok(FlowKey::Label(label)),
        }
    }

    fn store<S: Serializer>(key: &FlowKey, serializer: S) -> Result<S::Ok, S::Error> {
        Self::of(key).serialize(serializer)
    }

    fn load<'de, D: Deserializer<'de>>(deserializer: D) -> Result<FlowKey, D::Error> {
        Self::deserialize(deserializer)?.flow()
    }
}
