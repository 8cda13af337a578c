//! `[pcep]`, and the keys of a `[[backup]]` whose path comes from the PCE.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::address::{read_host, read_with_port};
use super::auto_bandwidth;
use super::error::{Place, Result};
use super::table::{Section, Table};
use super::value::Value;
use super::{Backup, Secret, SourceKind, secret};
use crate::auto_bandwidth::Attributes;
use crate::backups::Rule;
use crate::units::Rate;

/// The TCP port of PCEP.
pub(super) const PCEP_PORT: u16 = 4189;
/// The most LSPs that a PCE may be allowed to create on one router.
const MAX_INITIATED: usize = 256;

const LONGEST_STATE_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);

pub(super) const TIMER_KEYS: &[&str] = &["keepalive", "dead-timer", "state-timeout"];
pub(super) const BACKUP_KEYS: &[&str] = &["endpoint", "setup", "bandwidth", "auto-bandwidth"];

pub(super) const SECTION: Section = Section {
    title: "[pcep]",
    keys: &[&["peer", "source", "password", "bring-up", "max-initiated"], TIMER_KEYS],
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pcep {
    /// The line that names the peer.
    pub place: Place,
    /// The PCE.
    pub peer: SocketAddr,
    /// The address to connect from. `None` leaves it to the kernel.
    pub source: Option<IpAddr>,
    /// The key of TCP MD5.
    pub password: Option<Secret>,
    /// How an LSP gets its first path.
    pub bring_up: BringUp,
    /// How many LSPs the PCE may create.
    pub max_initiated: usize,
    pub timers: PcepTimers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PcepTimers {
    /// The most seconds between two messages that are sent.
    pub keepalive: u8,
    /// The seconds of silence after which the peer may give up.
    pub dead_timer: u8,
    /// How long LSPs outlive their session.
    pub state_timeout: Duration,
}

impl Default for PcepTimers {
    fn default() -> Self {
        Self { keepalive: 30, dead_timer: 120, state_timeout: Duration::from_secs(600) }
    }
}

/// How an LSP gets its first path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum BringUp {
    /// The LSP is delegated without a path, and the PCE updates it.
    #[default]
    Stateful,
    /// Its path is requested first.
    Stateless,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Segments {
    /// Labels.
    #[default]
    SrMpls,
    /// IPv6 addresses.
    Srv6,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PceBackup {
    /// Where the path ends, and normal forwarding resumes.
    pub endpoint: IpAddr,
    /// Which flows it may take, where a topology tells.
    pub rule: Rule,
    /// The kind of its segments.
    pub setup: Segments,
    /// The bandwidth that is asked for at first.
    pub bandwidth: Rate,
    /// `None` leaves the bandwidth as it is.
    pub auto_bandwidth: Option<Attributes>,
}

pub(super) fn read(value: Value<'_>) -> Result<Pcep> {
    let table = value.table(&SECTION)?;
    let peer = table.required("peer", "\"192.0.2.9:4189\"")?;
    let pcep = Pcep {
        place: peer.place(),
        peer: read_with_port(peer, PCEP_PORT)?,
        source: table.optional("source", read_host)?,
        password: table.optional("password", secret::read_tcp_md5)?,
        bring_up: (table.optional("bring-up", |v| v.one_of(&[BringUp::Stateful, BringUp::Stateless]))?)
            .unwrap_or_default(),
        max_initiated: table.read_or("max-initiated", 16, |v| v.integer(0..=MAX_INITIATED))?,
        timers: read_timers(&table)?,
    };
    if pcep.peer.ip().is_unspecified() {
        return Err(peer.error("it names no host; write the address of the PCE"));
    }
    if pcep.source.is_some_and(|source| source.is_ipv4() != pcep.peer.is_ipv4()) {
        return Err(table.error_at(&["source"], "source and peer differ in address family; change one"));
    }
    Ok(pcep)
}

pub(super) fn read_backup(table: &Table<'_>, rule: Rule) -> Result<PceBackup> {
    Ok(PceBackup {
        rule,
        endpoint: read_host(table.required("endpoint", "\"192.0.2.4\"")?)?,
        setup: table
            .optional("setup", |v| v.one_of(&[Segments::SrMpls, Segments::Srv6]))?
            .unwrap_or_default(),
        bandwidth: table.optional("bandwidth", |v| v.rate("10Mbit"))?.unwrap_or_default(),
        auto_bandwidth: table.optional("auto-bandwidth", auto_bandwidth::read)?.flatten(),
    })
}

/// An LSP is known by its name alone (RFC 8231 section 7.3.2).
pub(super) fn check_backups(backups: &[Backup], pcep: Option<&Pcep>) -> Result<()> {
    let lsps = || backups.iter().filter(|backup| backup.source.kind() == Some(SourceKind::Pce));
    for (at, backup) in lsps().enumerate() {
        if pcep.is_none() {
            return Err(backup.error("no PCE is named; add a section [pcep] with peer = \"192.0.2.9\""));
        }
        if let Some(Backup { place, .. }) = lsps().take(at).find(|first| first.name == backup.name) {
            return Err(backup.error(format!("name: the LSP at {place} has it too; choose another")));
        }
    }
    Ok(())
}

pub(super) fn read_timers(table: &Table<'_>) -> Result<PcepTimers> {
    /// RFC 5440 section 7.3.
    const KEEPALIVES_TO_DEATH: u8 = 4;
    let default = PcepTimers::default();
    let seconds = |key| table.optional(key, |v| Ok(v.seconds(1..=u8::MAX.into())? as u8));
    let keepalive = seconds("keepalive")?.unwrap_or(default.keepalive);
    let dead_timer = seconds("dead-timer")?.unwrap_or(keepalive.saturating_mul(KEEPALIVES_TO_DEATH));
    if dead_timer <= keepalive {
        let message = format!("dead-timer ({dead_timer}s) must be longer than keepalive ({keepalive}s)");
        return Err(table.error_at(&["dead-timer", "keepalive"], message));
    }
    let state_timeout =
        table.optional("state-timeout", |v| v.duration(Duration::ZERO..=LONGEST_STATE_TIMEOUT))?;
    Ok(PcepTimers { keepalive, dead_timer, state_timeout: state_timeout.unwrap_or(default.state_timeout) })
}
