//! Version 1 of the entries, as they are stored. They use no type of the controller, so that they cannot change
//! with it.
//!
//! postcard stores fields and variants by position. So nothing here may be reordered, removed or given another
//! field: what is new becomes a variant at the end of its enum. Rates are bit/s, times are nanoseconds, and shares
//! are millionths.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Entry {
    Seed(u64),
    Origin { unix_nanos: i128 },
    Name(Subject, String),
    Input { input: Input, digest: u32 },
}

#[derive(Serialize, Deserialize)]
pub enum Subject {
    Port(u32),
    Link(u32),
    Path(u32),
    Flow(u32),
}

#[derive(Serialize, Deserialize)]
pub enum Input {
    Port { id: u32, capacity: u64, local: bool },
    Advertised { port: u32, load: u64, measured: u64 },
    Link { id: u32, port: u32, settings: Vec<Setting> },
    LinkRemoved { id: u32 },
    LinkMode { id: u32, mode: LinkMode },
    Path { id: u32, link: Option<u32>, ports: Vec<PortUse>, usable: bool },
    PathRemoved { id: u32 },
    BackupSet { id: u32, backups: Vec<Backup>, onward: Vec<PortUse> },
    Flow { id: u32, key: Key, link: u32, backups: Option<u32> },
    FlowRemoved { id: u32 },
    Observe(bool),
    Sample { now: u64, links: Vec<Diversion>, ports: Vec<Load>, paths: Vec<Load>, flows: Vec<Diversion> },
}

/// A key that a recording lacks has its default.
#[derive(Serialize, Deserialize)]
pub enum Setting {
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
}

#[derive(Serialize, Deserialize)]
pub enum Level {
    Share(u32),
    Rate(u64),
}

#[derive(Serialize, Deserialize)]
pub enum LinkMode {
    Running,
    Paused,
    Draining,
}

#[derive(Serialize, Deserialize)]
pub enum Key {
    Ipv4([u8; 4], u8),
    Ipv6([u8; 16], u8),
    Label(u32),
}

#[derive(Serialize, Deserialize)]
pub struct PortUse {
    pub port: u32,
    pub share: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Backup {
    pub path: u32,
    pub onward: Vec<PortUse>,
}

#[derive(Serialize, Deserialize)]
pub struct Load {
    pub id: u32,
    pub rate: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Diversion {
    pub id: u32,
    pub offered: u64,
    pub diverted: u64,
}
