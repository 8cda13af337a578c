//! The keys of a `[[backup]]` whose paths are learnt.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::error::Result;
use super::table::Table;
use super::{BackupSource, bgp_backup, pcep, tunnel};
use crate::backups::{Options, Rule, Tunnels};

pub(super) const KEYS: &[&str] = &["from", "alternates", "tunnels", "hold-down", "max-detour"];

const LONGEST_HOLD_DOWN: Duration = Duration::from_secs(60);
/// No packet lives for more hops.
const LONGEST_DETOUR: u32 = 255;

/// The list of the sources of backups: each is a value of `from`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, VariantArray)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    /// The kernel's routing table.
    Routes,
    /// tte's own computation, on the topology from IS-IS or BGP-LS.
    Igp,
    /// FRR's fast reroute.
    Frr,
    /// The PCE of `[pcep]`.
    Pce,
    /// The other paths that the router's BGP daemon has.
    Bgp,
    /// tte's own computation, on the databases of FRR's ospfd and ospf6d.
    Ospf,
}

impl fmt::Display for SourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// `None` for a backup that names its interface.
pub(super) fn read(table: &Table<'_>) -> Result<Option<BackupSource>> {
    let source = table.optional("from", |v| v.one_of(SourceKind::VARIANTS))?;
    match source {
        Some(SourceKind::Pce) => {
            refuse_any(table, &["tunnels"], "the PCE is asked for one kind; use setup")?;
            refuse_any(table, &["hold-down"], "it is for from = \"igp\", \"ospf\" or \"frr\"; remove it")?;
        }
        _ => refuse_any(table, pcep::BACKUP_KEYS, "it is for from = \"pce\"; set that, or remove it")?,
    }
    if matches!(source, Some(SourceKind::Pce | SourceKind::Frr)) {
        refuse_any(table, &["max-detour"], "it is for from = \"igp\" or \"ospf\"; remove it")?;
    }
    if source != Some(SourceKind::Bgp) {
        refuse_any(table, bgp_backup::KEYS, "it is for from = \"bgp\"; set that, or remove it")?;
    }
    let Some(source) = source else {
        return refuse_any(table, KEYS, "it is for learnt backups; add from = \"igp\", or remove it")
            .map(|()| None);
    };
    let cause = format!("from = \"{source}\" finds the path; remove one of the two keys");
    refuse_any(table, &[&["interface", "via"], tunnel::KEYS].concat(), &cause)?;
    if matches!(source, SourceKind::Routes | SourceKind::Bgp) {
        refuse_any(table, &KEYS[1..], "it is for backups from an IGP; remove it")?;
    }
    Ok(Some(match source {
        SourceKind::Routes => BackupSource::Routes(None),
        SourceKind::Bgp => BackupSource::Bgp(bgp_backup::read(table)?),
        SourceKind::Pce => BackupSource::Pce(pcep::read_backup(table, read_options(table)?.rule)?),
        kind => BackupSource::Learnt(kind, read_options(table)?),
    }))
}

fn read_options(table: &Table<'_>) -> Result<Options> {
    let tunnels = [Tunnels::Auto, Tunnels::SrMpls, Tunnels::Srv6, Tunnels::None];
    Ok(Options {
        rule: table
            .optional("alternates", |v| v.one_of(&[Rule::Downstream, Rule::LoopFree]))?
            .unwrap_or_default(),
        tunnels: table.optional("tunnels", |v| v.one_of(&tunnels))?.unwrap_or_default(),
        hold_down: table.read_or("hold-down", Options::default().hold_down, |v| {
            v.duration(Duration::ZERO..=LONGEST_HOLD_DOWN)
        })?,
        max_detour: table
            .read_or("max-detour", Options::DEFAULT_MAX_DETOUR, |v| v.integer(0..=LONGEST_DETOUR))?,
    })
}

pub(super) fn refuse_any(table: &Table<'_>, keys: &[&'static str], cause: &str) -> Result<()> {
    keys.iter().find_map(|key| table.get(key)).map_or(Ok(()), |value| Err(value.error(cause)))
}
