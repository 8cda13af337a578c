//! What every source of backups must answer.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::backups::{Gap, Kind, Traffic};
use tte_core::config::{Backup, SourceKind};
use tte_core::control::BackupSet;
use tte_core::path::Path;
use tte_core::units::{PathId, PortId, Share};

use crate::api::BgpPath;
use crate::system::{KernelState, Primary, RouteHop, RouteSummary};

pub(crate) trait Source {
    /// The paths that `backup` has now. Whether the machine can use them is for the plan to say.
    fn paths(&self, backup: &Backup, kernel: &KernelState) -> Vec<SourcedPath>;

    /// Why `backup` has no paths. The text completes "it has no paths, because".
    fn failure(&self, _backup: &Backup, _kernel: &KernelState) -> Option<String> {
        None
    }

    /// Adds to `facts` what [`Source::choose`] must know of a prefix. Prefixes with equal facts share their backups.
    fn describe(
        &self,
        _backup: &Backup,
        _route: (IpNet, &Primary),
        _routes: &RouteSummary,
        _facts: &mut Facts,
    ) {
    }

    /// The paths that flows with these facts may take.
    fn choose(&self, backup: &Backup, facts: &Facts, known: &Numbering<'_>) -> Result<BackupSet, Gap>;

    /// Every path that it has for a prefix, each with the reason if it can be no backup.
    fn explain(&self, _backup: &Backup, _route: (IpNet, &Primary), _kernel: &KernelState) -> Vec<BgpPath> {
        Vec::new()
    }
}

/// A path as its source gives it.
#[derive(Clone, Debug)]
pub struct SourcedPath {
    pub name: String,
    /// Whether it is the path of its `[[backup]]`, and so has its name and serves all of its scope.
    pub named: bool,
    pub kind: Kind,
    /// The place of a learnt path in its source's list.
    pub place: Option<usize>,
    /// The router at which normal forwarding resumes, if that is known.
    pub end: Option<String>,
    pub path: Path<String>,
    /// The part of its backup's scope that it may serve.
    pub prefixes: Vec<IpNet>,
    /// Other routers' ports, each with the share of this path's traffic that crosses it.
    pub remote_ports: Vec<(String, Share)>,
    /// Why its source knows it to be unsafe.
    pub refusal: Option<String>,
}

impl SourcedPath {
    /// The one path of a backup.
    pub fn new(backup: &Backup, path: Path<String>, kind: Kind) -> Self {
        let (name, prefixes) = (backup.name.clone(), backup.scope.prefixes.clone());
        let (place, end, remote_ports, refusal) = Default::default();
        Self { name, named: true, kind, place, end, path, prefixes, remote_ports, refusal }
    }
}

/// What the sources need to know of a flow's route.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Facts {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    /// What it is to a source that does not list it. Absent if it has only static backups, which need no facts.
    pub traffic: Option<Traffic>,
    /// Its group in each source that lists it.
    pub groups: Vec<(SourceKind, u32)>,
    /// All next hops of its prefix, if there are several.
    pub hops: Option<Arc<[RouteHop]>>,
    /// The longest covering prefix whose routes it may follow.
    pub cover: Option<IpNet>,
    pub is_private: bool,
    /// Those of its other BGP paths that may be backups, the best first.
    pub next_hops: Vec<IpAddr>,
    pub has_refused_paths: bool,
}

/// The controller's identifiers for what a source has given.
pub(crate) struct Numbering<'a> {
    /// Those of one backup, by rising place.
    pub paths: &'a [NumberedPath],
    /// By place in the source's table.
    pub ports: &'a [Option<PortId>],
    pub routes: &'a RouteSummary,
}

#[derive(Debug, PartialEq)]
pub(crate) struct NumberedPath {
    pub id: PathId,
    pub place: Option<usize>,
    pub named: bool,
    /// The index of its interface, if that exists.
    pub ifindex: Option<u32>,
    pub via: IpAddr,
}
