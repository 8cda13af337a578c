//! The configuration: the bytes of a file go in, a validated [`Config`] comes out.
//!
//! Each section has a file with its types, its keys and its reader. What depends on the machine, such as whether
//! an interface exists, is left to the daemon, which reports it at the [`Place`] that each entry keeps.

mod address;
mod announcing;
mod auto_bandwidth;
mod backup;
mod bgp;
mod bgp_backup;
mod bgp_neighbor;
mod billing;
mod code_points;
mod control;
mod dataplane;
mod error;
mod frr;
mod igp;
mod igp_key;
mod interface;
mod learning;
mod learnt;
mod link;
mod metrics;
mod notify;
mod pce;
mod pcep;
mod prefix;
mod protocol;
mod remote_port;
mod rsvp;
mod rule;
mod scope;
mod secret;
mod socket;
mod source;
mod state;
mod table;
#[cfg(test)]
mod tests;
mod tunnel;
mod value;

use std::collections::BTreeSet;
use std::path::PathBuf;

pub use announcing::Announcing;
pub use backup::{Backup, BackupSource, MAX_BACKUPS};
pub use bgp::{AS_TRANS, Bgp, RouteTarget};
pub use bgp_backup::BgpBackup;
pub use bgp_neighbor::{BgpFamily, Neighbor};
pub use code_points::CodePoints;
pub use dataplane::{Bypass, Dataplane, Forward, Hook, Ingress};
use error::Result;
pub use error::{ConfigError, Place};
pub use frr::Frr;
pub use igp::{Advertising, Igp, IsisLevel, PortEncoding, SystemId};
pub use igp_key::{Algorithm, Key, KeyUse};
pub use interface::{SameInterface, interface_name};
pub use learning::Learning;
pub use learnt::SourceKind;
pub use link::{Link, MAX_LINKS};
pub use metrics::Metrics;
pub use notify::Notify;
pub use pce::{MAX_LSP_NAME_BYTES, PceConfig, PcePeer};
pub use pcep::{BringUp, PceBackup, Pcep, PcepTimers, Segments};
pub use prefix::{is_default_prefix, parse_prefix};
pub use remote_port::RemotePort;
pub use rule::ConfiguredRule;
pub use scope::Scope;
pub use secret::Secret;
use serde::{Deserialize, Serialize};
pub use socket::SocketGroup;
use source::Source;
pub use state::DEFAULT_STATE_DIRECTORY;
use table::{Section, Table};

use crate::bgp::Community;
use crate::control::Settings;

/// Where the control socket is unless `socket` says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/tte/tte.sock";
/// The largest file that is read.
pub const MAX_FILE_BYTES: usize = 1 << 20;
/// The longest list that a key may have.
pub const MAX_LIST_ENTRIES: usize = 4096;

/// The newest format that this program reads.
const VERSION: u32 = 1;

const TOP: Section = Section {
    title: "the top of the file",
    keys: &[
        &["version", "socket", "socket-group", "state-directory", "mode", "seed"],
        &["dataplane", "control", "link", "backup"],
        &["rule"],
        &["metrics", "notify"],
        &["igp", "remote-port", "code-points"],
        &["bgp"],
        &["frr"],
        &["pcep", "rsvp"],
    ],
};

const SECTIONS: &[Section] = &[
    TOP,
    dataplane::SECTION,
    control::SECTION,
    link::SECTION,
    billing::SECTION,
    backup::SECTION,
    rule::SECTION,
    metrics::SECTION,
    notify::SECTION,
    frr::SECTION,
    pcep::SECTION,
    rsvp::SECTION,
    igp::SECTION,
    igp_key::SECTION,
    remote_port::SECTION,
    bgp::SECTION,
    bgp_neighbor::SECTION,
    bgp::REDIRECT,
    code_points::SECTION,
];

/// A configuration whose keys are valid and agree with each other. The default has no links, which no file may.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Config {
    /// The file as a whole.
    pub place: Place,
    /// The path of the control socket.
    pub socket: PathBuf,
    /// The group that may use the control socket, besides root.
    pub socket_group: Option<SocketGroup>,
    /// Where orders are kept. `None` leaves that to the socket.
    pub state_directory: Option<PathBuf>,
    /// Whether decisions move traffic.
    pub mode: Mode,
    /// Makes random choices repeatable.
    pub seed: Option<u64>,
    /// Where and how programs are attached.
    pub dataplane: Dataplane,
    /// The settings of `[control]`, which a link has unless it overrides them.
    pub control: Settings,
    /// The measured links: at least one, each on its own interface.
    pub links: Vec<Link>,
    /// The backups, each of which protects one of `links`.
    pub backups: Vec<Backup>,
    pub rules: Vec<ConfiguredRule>,
    /// Where metrics are served, if anywhere.
    pub metrics: Option<Metrics>,
    /// What runs when congestion begins and ends.
    pub notify: Notify,
    /// How FRR is asked for its backups.
    pub frr: Frr,
    /// The session with a PCE, if there is one.
    pub pcep: Option<Pcep>,
    /// Whether upstream routers are told of congestion by RSVP.
    pub rsvp_alarm: bool,
    /// The feed from IS-IS, if there is one.
    pub igp: Option<Igp>,
    /// Ports of routers that do not advertise them.
    pub remote_ports: Vec<RemotePort>,
    /// The BGP speaker, if there is one.
    pub bgp: Option<Bgp>,
    /// The numbers that the drafts leave unassigned.
    pub code_points: CodePoints,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    /// Traffic moves.
    #[default]
    Active,
    /// Decisions are made and reported, and nothing moves.
    Observe,
}

impl Config {
    /// Reads a configuration from the `bytes` of a file. Messages call it `file`.
    ///
    /// # Errors
    /// The first fault, with its line, key, cause and remedy.
    pub fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        Self::parse_on(bytes, file, &|_, _| false)
    }

    /// Like [`Self::parse`], for a machine whose interfaces may have several names.
    ///
    /// # Errors
    /// As for [`Self::parse`].
    pub fn parse_on(bytes: &[u8], file: &str, same: SameInterface<'_>) -> Result<Self> {
        Self::parse_with(bytes, file, |top| Self::read(top, same))
    }

    /// Reads only `[control]` and `seed`, for the replay of a network, whose links are in its topology.
    ///
    /// # Errors
    /// As for [`Self::parse`].
    pub fn parse_control(bytes: &[u8], file: &str) -> Result<(Settings, Option<u64>)> {
        Self::parse_with(bytes, file, |top| {
            Ok((top.optional("control", control::read)?.unwrap_or_default(), read_seed(top)?))
        })
    }

    /// The sections of a file that name interfaces or rules, and so mean nothing in the replay of a network.
    ///
    /// # Errors
    /// As for [`Self::parse`].
    pub fn local_sections(bytes: &[u8], file: &str) -> Result<Vec<&'static str>> {
        Self::parse_with(bytes, file, |top| {
            Ok(["link", "backup", "rule"].into_iter().filter(|key| top.get(key).is_some()).collect())
        })
    }

    fn parse_with<T>(bytes: &[u8], file: &str, read: impl FnOnce(&Table<'_>) -> Result<T>) -> Result<T> {
        let source = Source::decode(bytes, file)?;
        let document = source.parse()?;
        let top = Table::new(&source, &document, source.whole());
        // A later version would explain any unknown key, so it is examined first.
        check_version(&top)?;
        if top.get("pce").is_some() {
            return Err(top
                .error_at(&["pce"], "[pce] is for the file of `tte pce`; a router names its PCE in [pcep]"));
        }
        read(&top.holding(&TOP)?)
    }

    fn read(top: &Table<'_>, same: SameInterface<'_>) -> Result<Self> {
        let (socket, socket_group) = (socket::read_path(top, DEFAULT_SOCKET)?, socket::read_group(top)?);
        let mode = top.optional("mode", |v| v.one_of(&[Mode::Active, Mode::Observe]))?;
        let seed = read_seed(top)?;
        let dataplane = top.optional("dataplane", dataplane::read)?.unwrap_or_default();
        let control = top.optional("control", control::read)?.unwrap_or_default();
        let mut links = top.optional("link", |v| link::read_all(v, &control))?.unwrap_or_default();
        if links.is_empty() {
            return Err(top.error("there is no link to measure; add a [[link]] with interface = \"NAME\""));
        }
        let backups = top.optional("backup", |v| backup::read_all(v, &links, same))?.unwrap_or_default();
        let rules = top.optional("rule", rule::read_all)?.unwrap_or_default();
        rule::check_backups(&rules, &backups)?;
        let pcep = top.optional("pcep", pcep::read)?;
        pcep::check_backups(&backups, pcep.as_ref())?;
        let bgp = top.optional("bgp", |v| bgp::read(v, Some(&backups)))?;
        bgp_backup::check(&backups, bgp.as_ref())?;
        for link in &mut links {
            let mut own = backups.iter().filter(|backup| backup.protects == link.interface);
            link.settings.in_order = own.any(|backup| backup.source.kind() == Some(SourceKind::Bgp));
        }
        Ok(Self {
            place: top.place().clone(),
            socket,
            socket_group,
            state_directory: top.optional("state-directory", state::read)?,
            mode: mode.unwrap_or_default(),
            seed,
            dataplane,
            control,
            links,
            backups,
            rules,
            metrics: top.optional("metrics", metrics::read)?.flatten(),
            notify: top.optional("notify", notify::read)?.unwrap_or_default(),
            frr: top.optional("frr", frr::read)?.unwrap_or_default(),
            pcep,
            rsvp_alarm: top.read_or("rsvp", false, rsvp::read)?,
            igp: top.optional("igp", igp::read)?,
            remote_ports: top.optional("remote-port", remote_port::read_all)?.unwrap_or_default(),
            bgp,
            code_points: top.optional("code-points", code_points::read)?.unwrap_or_default(),
        })
    }

    pub fn link(&self, interface: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.interface == interface)
    }

    pub fn uses(&self, source: SourceKind) -> bool {
        self.backups.iter().any(|backup| backup.source.kind() == Some(source))
    }

    /// The communities that can keep a path from being a backup. `None` if no backup is from BGP.
    pub fn telling_communities(&self) -> Option<BTreeSet<Community>> {
        let excluded =
            self.backups.iter().filter_map(|it| it.source.bgp()).flat_map(|it| &it.exclude_communities);
        self.uses(SourceKind::Bgp)
            .then(|| excluded.copied().chain(Community::UNUSABLE.map(|it| it.0)).collect())
    }

    /// The backups that protect the link on `interface`, in the order of the file.
    pub fn backups_of(&self, interface: &str) -> impl Iterator<Item = &Backup> {
        self.backups.iter().filter(move |backup| backup.protects == interface)
    }
}

fn read_seed(top: &Table<'_>) -> Result<Option<u64>> {
    top.optional("seed", |v| v.integer(0..=u64::MAX))
}

fn check_version(top: &Table<'_>) -> Result<()> {
    let Some(value) = top.get("version") else { return Ok(()) };
    match value.integer(1..=u32::MAX) {
        Ok(version) if version > VERSION => Err(value.error(format!(
            "the file has version {version}, and this tte reads up to version {VERSION}; upgrade tte"
        ))),
        Ok(_) => Ok(()),
        Err(_) => {
            Err(value.error(format!("this is not a version; write version = {VERSION}, without quotes")))
        }
    }
}
