//! The file of `tte pce`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use super::address::{read_host, read_with_port};
use super::error::{Place, Result};
use super::pcep::{self, PCEP_PORT, PcepTimers};
use super::source::Source;
use super::table::{Section, Table};
use super::value::Value;
use super::{Bgp, BgpFamily, CodePoints, Igp, MAX_LIST_ENTRIES, RemotePort, Secret, SocketGroup};
use super::{auto_bandwidth, bgp, check_version, code_points, igp, remote_port, secret, socket};
use crate::auto_bandwidth::Attributes;
use crate::units::{Level, Share};

/// Where the PCE's control socket is unless `socket` says otherwise.
const DEFAULT_PCE_SOCKET: &str = "/run/tte/pce.sock";
/// The most peers of a PCE. Each has at most one session.
const MAX_PCE_PEERS: usize = 512;
/// The longest name of an LSP.
pub const MAX_LSP_NAME_BYTES: usize = 255;

const MAX_LSPS: usize = 100_000;

const TOP: Section = Section {
    title: "the file of tte pce",
    keys: &[&["version", "socket", "socket-group", "pce", "igp", "bgp", "remote-port", "code-points"]],
};
const SECTION: Section =
    Section { title: "[pce]", keys: &[&["listen", "high", "max-lsps", "peer", "lsp"], pcep::TIMER_KEYS] };
const PEER: Section = Section { title: "[[pce.peer]]", keys: &[&["address", "password", "router"]] };
const LSP: Section = Section { title: "[[pce.lsp]]", keys: &[&["name", "auto-bandwidth"]] };

#[derive(Debug, Clone, PartialEq)]
pub struct PceConfig {
    pub place: Place,
    /// The path of the control socket.
    pub socket: PathBuf,
    /// The group that may use the control socket, besides root.
    pub socket_group: Option<SocketGroup>,
    /// Where PCCs connect.
    pub listen: SocketAddr,
    /// The share of its capacity up to which a port has room.
    pub high: Share,
    /// The most LSPs of one peer.
    pub max_lsps: usize,
    pub timers: PcepTimers,
    /// The PCCs that may connect.
    pub peers: BTreeMap<IpAddr, PcePeer>,
    /// By name: the auto-bandwidth that an LSP is given, where `None` turns it off.
    pub auto_bandwidth: BTreeMap<String, Option<Attributes>>,
    /// The feed from IS-IS, if there is one.
    pub igp: Option<Igp>,
    /// The feed from BGP-LS, if there is one.
    pub bgp: Option<Bgp>,
    /// Ports of routers that do not advertise them.
    pub remote_ports: Vec<RemotePort>,
    /// The numbers that the drafts leave unassigned.
    pub code_points: CodePoints,
}

/// A PCC that may connect.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PcePeer {
    /// The key of TCP MD5.
    pub password: Option<Secret>,
    /// Its system ID or host name. `None` finds it by its addresses.
    pub router: Option<String>,
}

impl PceConfig {
    /// Reads the `bytes` of a file. Messages call it `file`.
    ///
    /// # Errors
    /// The first fault, with its line, key, cause and remedy.
    pub fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        let source = Source::decode(bytes, file)?;
        let document = source.parse()?;
        let top = Table::new(&source, &document, source.whole());
        check_version(&top)?;
        let no_peers = "no router may connect; add a [[pce.peer]] with address = \"192.0.2.1\"";
        if top.get("pce").is_none() {
            return Err(top.error(no_peers));
        }
        let top = top.holding(&TOP)?;
        let pce = top.required("pce", "{}")?.table(&SECTION)?;
        let peers = pce.optional("peer", read_peers)?.filter(|peers| !peers.is_empty());
        Ok(Self {
            place: pce.place().clone(),
            socket: socket::read_path(&top, DEFAULT_PCE_SOCKET)?,
            socket_group: socket::read_group(&top)?,
            listen: (pce.optional("listen", |v| read_with_port(v, PCEP_PORT))?)
                .unwrap_or((Ipv4Addr::LOCALHOST, PCEP_PORT).into()),
            high: pce.read_or("high", Share::from_percent(80), read_high)?,
            max_lsps: pce.read_or("max-lsps", 16_384, |v| v.integer(1..=MAX_LSPS))?,
            timers: pcep::read_timers(&pce)?,
            peers: peers.ok_or_else(|| pce.error(no_peers))?,
            auto_bandwidth: pce.optional("lsp", read_lsps)?.unwrap_or_default(),
            igp: top.optional("igp", igp::read)?,
            bgp: top.optional("bgp", read_bgp)?,
            remote_ports: top.optional("remote-port", remote_port::read_all)?.unwrap_or_default(),
            code_points: top.optional("code-points", code_points::read)?.unwrap_or_default(),
        })
    }

    pub fn has_feed(&self) -> bool {
        self.igp.is_some() || self.bgp.is_some()
    }
}

fn read_bgp(value: Value<'_>) -> Result<Bgp> {
    let bgp = bgp::read(value, None)?;
    match bgp.neighbors.iter().find(|neighbor| neighbor.families != [BgpFamily::LinkState]) {
        Some(neighbor) => Err(value.error(format!(
            "a PCE takes only the topology from {}; give it families = [\"link-state\"]",
            neighbor.name()
        ))),
        None => Ok(bgp),
    }
}

fn read_high(value: Value<'_>) -> Result<Share> {
    match value.rate("80%")? {
        Level::Share(share) if share > Share::ZERO && share <= Share::FULL => Ok(share),
        _ => Err(value.error("write a percentage of a port's capacity, up to \"100%\"")),
    }
}

fn read_peers(value: Value<'_>) -> Result<BTreeMap<IpAddr, PcePeer>> {
    let mut peers = BTreeMap::new();
    for table in value.tables(&PEER, MAX_PCE_PEERS)? {
        let address = table.required("address", "\"192.0.2.1\"")?;
        let peer = PcePeer {
            password: table.optional("password", secret::read_tcp_md5)?,
            router: table.optional("router", remote_port::read_router)?,
        };
        if peers.insert(read_host(address)?, peer).is_some() {
            return Err(address.error("another peer has it too; merge the two"));
        }
    }
    Ok(peers)
}

fn read_lsps(value: Value<'_>) -> Result<BTreeMap<String, Option<Attributes>>> {
    let mut lsps = BTreeMap::new();
    for table in value.tables(&LSP, MAX_LIST_ENTRIES)? {
        let name = table.required("name", "\"to-d\"")?;
        let attributes =
            auto_bandwidth::read(table.required("auto-bandwidth", "{ sample-interval = \"60s\" }")?)?;
        if lsps.insert(name.name("to-d", MAX_LSP_NAME_BYTES)?.to_owned(), attributes).is_some() {
            return Err(name.error("another [[pce.lsp]] has it too; merge the two"));
        }
    }
    Ok(lsps)
}
