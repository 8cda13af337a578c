//! `[igp]`: the feed from IS-IS.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;
use std::time::Duration;

use super::error::{Place, Result};
use super::igp_key::{self, Key};
use super::table::{Section, Table};
use super::value::Value;
use crate::text::quoted;
use crate::units::{Level, Share};

/// Keys that mean nothing to a feed that never sends.
const SPEAKING_KEYS: &[&str] = &[
    "veth-peer",
    "system-id",
    "address",
    "hello-interval",
    "advertise",
    "advertise-interval",
    "advertise-threshold",
    "refresh-interval",
];

pub(super) const SECTION: Section = Section {
    title: "[igp]",
    keys: &[
        &[
            "interface",
            "listen-only",
            "router",
            "level",
            "stale-after",
            "max-lsps",
            "authenticate-snp",
            "key",
        ],
        SPEAKING_KEYS,
    ],
};

const MAX_LSPS: u32 = 1_000_000;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// Well within the lifetime of tte's LSPs.
const LONGEST_INTERVAL: Duration = Duration::from_secs(600);
const LONGEST_STALE_AFTER: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone, PartialEq)]
pub struct Igp {
    /// The line that names the interface.
    pub place: Place,
    /// Where tte speaks or listens.
    pub interface: String,
    /// The router's end of a veth pair that tte creates. `interface` is then tte's end.
    pub veth_peer: Option<String>,
    pub listen_only: bool,
    /// This router. `None` means the one whose hellos say so.
    pub router: Option<SystemId>,
    /// tte's own. `None` derives it from the router's.
    pub system_id: Option<SystemId>,
    /// Stated in hellos besides the interface's own addresses.
    pub address: Option<Ipv4Addr>,
    /// `None` means those that the router offers.
    pub level: Option<IsisLevel>,
    pub hello_interval: Duration,
    /// How this router's ports are advertised.
    pub advertising: Advertising,
    /// A port's load is not trusted once it is this old.
    pub stale_after: Duration,
    /// The most LSPs that are held at each level.
    pub max_lsps: u32,
    /// The first that suits a PDU signs it, and any may verify it.
    pub keys: Vec<Key>,
    /// Whether sequence numbers PDUs must be authenticated wherever LSPs are.
    pub authenticate_snp: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Advertising {
    /// In which form.
    pub encoding: PortEncoding,
    /// The shortest time between advertisements.
    pub interval: Duration,
    /// The change of a port's load that is worth one.
    pub threshold: Level,
    /// The longest time between them.
    pub refresh: Duration,
}

/// The forms that the sub-interface draft gives a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum PortEncoding {
    /// A TLV that lists the port's sub-interfaces.
    Tlv,
    /// A sub-TLV on each sub-interface.
    SubTlv,
    /// The TLV and the sub-TLV.
    Both,
    /// Ports are not advertised.
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum IsisLevel {
    /// Within an area.
    One = 1,
    /// Between areas.
    Two = 2,
}

/// What IS-IS calls a router, written as `0000.0000.0001`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SystemId(pub [u8; 6]);

impl From<[u8; 6]> for SystemId {
    fn from(octets: [u8; 6]) -> Self {
        Self(octets)
    }
}

impl fmt::Display for SystemId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(formatter, "{a:02x}{b:02x}.{c:02x}{d:02x}.{e:02x}{f:02x}")
    }
}

impl FromStr for SystemId {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let is_group =
            |group: &&str| group.len() == 4 && group.bytes().all(|digit| digit.is_ascii_hexdigit());
        let group =
            |group: &str| u16::from_str_radix(Some(group).filter(is_group)?, 16).ok().map(u16::to_be_bytes);
        let groups: Option<Vec<_>> = text.split('.').map(group).collect();
        let octets = groups.and_then(|groups| groups.concat().try_into().ok());
        octets
            .map(Self)
            .ok_or_else(|| format!("{} is not a system ID; write it like 0000.0000.0001", quoted(text)))
    }
}

impl Igp {
    /// About 30 MB of LSPs at each level.
    pub const DEFAULT_MAX_LSPS: u32 = 20_000;

    /// The defaults, on `interface`.
    pub fn new(place: Place, interface: String) -> Self {
        Self {
            place,
            interface,
            veth_peer: None,
            listen_only: false,
            router: None,
            system_id: None,
            address: None,
            level: None,
            hello_interval: Duration::from_secs(1),
            advertising: Advertising {
                encoding: PortEncoding::Tlv,
                interval: Duration::from_secs(1),
                threshold: Level::Share(Share::from_percent(5)),
                refresh: Duration::from_secs(30),
            },
            // Three refreshes may be lost.
            stale_after: Duration::from_secs(100),
            max_lsps: Self::DEFAULT_MAX_LSPS,
            keys: Vec::new(),
            authenticate_snp: true,
        }
    }
}

pub(super) fn read(value: Value<'_>) -> Result<Igp> {
    let table = value.table(&SECTION)?;
    let interface = table.required("interface", "\"tte0\"")?;
    let default = Igp::new(interface.place(), interface.interface()?);
    let system_id = |value: Value<'_>| value.parsed("0000.0000.0001");
    let level =
        |value: Value<'_>| Ok(if value.integer(1..=2)? == 1 { IsisLevel::One } else { IsisLevel::Two });
    let igp = Igp {
        veth_peer: table.optional("veth-peer", |v| v.interface())?,
        listen_only: table.read_or("listen-only", default.listen_only, |v| v.boolean())?,
        router: table.optional("router", system_id)?,
        system_id: table.optional("system-id", system_id)?,
        address: table.optional("address", read_address)?,
        level: table.optional("level", level)?,
        hello_interval: table.read_or("hello-interval", default.hello_interval, read_interval)?,
        advertising: read_advertising(&table, default.advertising)?,
        stale_after: table.read_or("stale-after", default.stale_after, |v| {
            v.duration(SHORTEST_INTERVAL..=LONGEST_STALE_AFTER)
        })?,
        max_lsps: table.read_or("max-lsps", default.max_lsps, |v| v.integer(1..=MAX_LSPS))?,
        keys: table.optional("key", igp_key::read_all)?.unwrap_or_default(),
        authenticate_snp: table.read_or("authenticate-snp", default.authenticate_snp, |v| v.boolean())?,
        ..default
    };
    check(&table, &igp).map(|()| igp)
}

fn read_interval(value: Value<'_>) -> Result<Duration> {
    value.duration(SHORTEST_INTERVAL..=LONGEST_INTERVAL)
}

fn read_address(value: Value<'_>) -> Result<Ipv4Addr> {
    let text = value.text("192.0.2.2")?;
    text.parse().map_err(|_| {
        value.error(format!("{} is not an IPv4 address; write it like \"192.0.2.2\"", quoted(text)))
    })
}

fn read_advertising(table: &Table<'_>, default: Advertising) -> Result<Advertising> {
    let encodings = [PortEncoding::Tlv, PortEncoding::SubTlv, PortEncoding::Both, PortEncoding::None];
    Ok(Advertising {
        encoding: table.read_or("advertise", default.encoding, |v| v.one_of(&encodings))?,
        interval: table.read_or("advertise-interval", default.interval, read_interval)?,
        threshold: table.read_or("advertise-threshold", default.threshold, |v| v.rate("5%"))?,
        refresh: table.read_or("refresh-interval", default.refresh, read_interval)?,
    })
}

fn check(table: &Table<'_>, igp: &Igp) -> Result<()> {
    let Advertising { interval, refresh, .. } = igp.advertising;
    let refuse = |keys: &[&'static str], message: &str| Err(table.error_at(keys, message));
    if igp.listen_only {
        let speaking = SPEAKING_KEYS.iter().find(|key| table.get(key).is_some());
        speaking.map_or(Ok(()), |key| {
            refuse(&[key], &format!("{key} has no effect with listen-only; remove one of them"))
        })
    } else if igp.veth_peer.as_ref() == Some(&igp.interface) {
        refuse(&["veth-peer"], "veth-peer is the same as interface; give each end of the pair its own name")
    } else if igp.system_id.is_some() && igp.system_id == igp.router {
        refuse(&["system-id"], "system-id is the router's; give tte one of its own, or remove the key")
    } else if refresh < interval {
        let message =
            format!("refresh-interval ({refresh:?}) must be at least advertise-interval ({interval:?})");
        refuse(&["refresh-interval", "advertise-interval"], &message)
    } else if igp.stale_after < 2 * refresh {
        let message = format!(
            "stale-after ({:?}) must be at least twice refresh-interval ({refresh:?})",
            igp.stale_after
        );
        refuse(&["stale-after", "refresh-interval"], &message)
    } else {
        Ok(())
    }
}
