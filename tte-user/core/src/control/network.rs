//! The ports, paths and backup sets that the controller has been told of.

use rustc_hash::FxHashMap;

use super::damping::Competition;
use super::delivery::PathGauges;
use super::port::Port;
use super::remote::Diverted;
use super::split::Place;
use super::{BackupSet, InputError, Path, PortUse, Sample};
use crate::units::{BackupSetId, PathId, PortId, Rate, Time};

const MAX_PORTS: usize = 1 << 18;
const MAX_PATHS: usize = 1 << 20;
const MAX_SETS: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Network {
    pub ports: Vec<Port>,
    pub routes: Routes,
    pub gauges: PathGauges,
}

/// Where traffic can go. An identifier that was skipped stands for an unusable path or an empty set.
#[derive(Clone, Debug, Default)]
pub(super) struct Routes {
    pub paths: Vec<KnownPath>,
    sets: Vec<BackupSet>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct KnownPath {
    pub path: Path,
    /// Whether the link by which it leaves is draining.
    pub drained: bool,
    /// Whether the evidence has put it out of use.
    pub failed: bool,
}

/// The entry at `index`, which is added if need be.
pub(super) fn slot<T: Default>(table: &mut Vec<T>, index: usize) -> &mut T {
    if table.len() <= index {
        table.resize_with(index + 1, T::default);
    }
    &mut table[index]
}

fn check_known<T>(kind: &'static str, id: usize, table: &[T]) -> Result<(), InputError> {
    table.get(id).map(drop).ok_or(InputError::Unknown { kind, id })
}

impl Network {
    pub fn check_port(&self, id: PortId) -> Result<(), InputError> {
        check_known("port", id.index(), &self.ports)
    }

    pub fn check_set(&self, id: BackupSetId) -> Result<(), InputError> {
        check_known("backup set", id.index(), &self.routes.sets)
    }

    fn check_ports(&self, uses: &[PortUse]) -> Result<(), InputError> {
        uses.iter().try_for_each(|used| self.check_port(used.port))
    }

    pub fn set_port(&mut self, id: PortId, capacity: Rate, local: bool) -> Result<(), InputError> {
        InputError::check_limit("port", id.index(), MAX_PORTS)?;
        let port = slot(&mut self.ports, id.index());
        if port.local != local {
            *port = Port::default();
        }
        (port.capacity, port.stated, port.local) = (capacity.as_f64(), capacity.as_f64(), local);
        Ok(())
    }

    pub fn set_path(&mut self, id: PathId, path: KnownPath) -> Result<(), InputError> {
        InputError::check_limit("path", id.index(), MAX_PATHS)?;
        self.check_ports(&path.path.ports)?;
        *slot(&mut self.routes.paths, id.index()) = path;
        Ok(())
    }

    pub fn set_backups(&mut self, id: BackupSetId, set: &BackupSet) -> Result<(), InputError> {
        InputError::check_limit("backup set", id.index(), MAX_SETS)?;
        self.check_ports(&set.onward)?;
        for backup in &set.backups {
            check_known("path", backup.path.index(), &self.routes.paths)?;
            self.check_ports(&backup.onward)?;
        }
        slot(&mut self.routes.sets, id.index()).clone_from(set);
        Ok(())
    }

    /// Tells every port how many remote ports are above `high`, a share of their capacity. They are counted again
    /// only after `news`: an input or output that may have changed the number.
    pub fn count_competitors(&mut self, high: f64, sample: &Sample, news: bool) {
        let is_above = |port: &Port, share| port.capacity > 0.0 && port.latest() > share * port.capacity;
        let mut own = sample.ports.iter().filter_map(|measured| self.ports.get(measured.port.index()));
        let dropping = own.any(|port| is_above(port, 1.0));
        if news || self.ports.first().is_some_and(|port| port.damping.competition.dropping != dropping) {
            let congested_ports =
                self.ports.iter().filter(|port| port.advertised && is_above(port, high)).count();
            self.ports
                .iter_mut()
                .for_each(|port| port.damping.competition = Competition { congested_ports, dropping });
        }
    }

    /// How much more the first port of a path is stated to take.
    pub fn room_on(&self, path: PathId) -> f64 {
        self.routes.room_on(path, &self.ports)
    }

    pub fn measure(&mut self, sample: &Sample) {
        for measured in &sample.ports {
            if let Some(port) = self.ports.get_mut(measured.port.index()).filter(|port| port.local) {
                port.measure(measured.load.as_f64());
            }
        }
        for (&id, gauge) in &mut self.gauges {
            gauge
                .port
                .measure(sample.paths.iter().find(|it| it.path == id).map_or(0.0, |it| it.carried.as_f64()));
        }
    }

    /// Counts what has been `diverted` since the time `since` against the remote ports.
    pub fn measure_remote(&mut self, diverted: &FxHashMap<PortId, Diverted>, since: Time) {
        for (id, port) in self.ports.iter_mut().enumerate().filter(|(_, port)| !port.local) {
            port.count_diverted(diverted.get(&PortId::from_index(id)).copied().unwrap_or_default(), since);
        }
    }
}

impl Routes {
    pub fn is_usable(&self, path: PathId) -> bool {
        self.paths.get(path.index()).is_some_and(|known| known.path.usable && !known.drained && !known.failed)
    }

    /// How much more the first port of a path is stated to take.
    pub fn room_on(&self, path: PathId, ports: &[Port]) -> f64 {
        let first = self.paths.get(path.index()).and_then(|known| known.path.ports.first());
        let port = first.map(|used| &ports[used.port.index()]).filter(|port| port.stated > 0.0);
        port.map_or(f64::INFINITY, |port| port.stated - port.load())
    }

    pub fn usable(&self, set: BackupSetId) -> impl Iterator<Item = PathId> + '_ {
        self.sets[set.index()].backups.iter().map(|backup| backup.path).filter(|&path| self.is_usable(path))
    }

    /// The ports that a flow of `set` loads in `place`, if its link is on the port `own`.
    pub fn ports(&self, own: PortId, set: BackupSetId, place: Place) -> impl Iterator<Item = PortUse> + '_ {
        let (own, path, onward) = match place {
            None => (Some(own.into()), &[][..], self.primary_ports(set)),
            Some(path) => (None, &self.paths[path.index()].path.ports[..], self.onward(set, path)),
        };
        own.into_iter().chain(path.iter().chain(onward).copied())
    }

    /// The ports that a flow of `set` loads on its primary, after the link's own.
    pub fn primary_ports(&self, set: BackupSetId) -> &[PortUse] {
        &self.sets[set.index()].onward
    }

    /// The ports that a flow of `set` loads on `path`, and from there to its destination.
    pub fn backup_ports(&self, set: BackupSetId, path: PathId) -> impl Iterator<Item = PortUse> + '_ {
        self.paths[path.index()].path.ports.iter().chain(self.onward(set, path)).copied()
    }

    fn onward(&self, set: BackupSetId, path: PathId) -> &[PortUse] {
        self.sets[set.index()].backups.iter().find(|backup| backup.path == path).map_or(&[], |it| &it.onward)
    }
}
