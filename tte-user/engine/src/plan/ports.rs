//! The ports that traffic on an interface loads, through any stack of devices.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tte_core::config::{Config, Link};
use tte_core::units::{Rate, Share};

use crate::system::{BondMode, Interface, InterfaceKind, KernelState, Mac};

/// The kernel's limit on stacked devices. It also ends the descent through tunnels that are routed over each other.
pub(super) const MAX_DEPTH: usize = 8;
/// A bridge or a tunnel that may use more devices than this, such as a bridge of guests, is a port of its own.
const MAX_DEVICES: usize = 16;

/// By the name of the interface.
pub type Ports = BTreeMap<String, Port>;

/// Something with a capacity: a physical port, or a device on it that is limited to less than the port.
#[derive(Clone, Copy, Debug, Default)]
pub struct Port {
    pub ifindex: Option<u32>,
    /// Zero if unknown.
    pub capacity: Rate,
    /// The load above which it is congested.
    pub high: Rate,
}

/// How much of an interface's traffic a port gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weight {
    /// Less than one where a bond spreads the frames.
    part: f64,
    /// The bytes that tunnels have added to each frame by then.
    overhead: u16,
}

impl Weight {
    const FULL: Self = Self { part: 1.0, overhead: 0 };

    /// For traffic whose frames have a mean length of `frame_bytes`.
    pub fn share(self, frame_bytes: f64) -> Share {
        Share::new(self.part * (1.0 + f64::from(self.overhead) / frame_bytes))
    }
}

/// The names of the ports that traffic on an interface loads, the narrowest first. They are added to `all`.
pub(super) fn ports_of(name: &str, config: &Config, kernel: &KernelState, all: &mut Ports) -> Vec<String> {
    weighted_ports_of(name, None, config, kernel, all).0
}

/// Like [`ports_of`], for the traffic to one neighbour if that is given, and with the weight of each port.
pub(super) fn weighted_ports_of(
    name: &str,
    neighbour: Option<IpAddr>,
    config: &Config,
    kernel: &KernelState,
    all: &mut Ports,
) -> (Vec<String>, Vec<Weight>) {
    let Some(interface) = kernel.interface_named(name) else {
        let capacity = config.link(name).and_then(|link| link.capacity).unwrap_or_default();
        all.insert(name.to_owned(), Port { capacity, ..Port::default() });
        return (vec![name.to_owned()], vec![Weight::FULL]);
    };
    let links = config.links.iter().filter_map(|it| Some((kernel.interface_named(&it.interface)?.index, it)));
    let stack = Stack { kernel, links: links.collect() };
    let mac = neighbour.and_then(|neighbour| kernel.mac_of(interface.index, neighbour));
    let entered = |Crossing { device, capacity, weight }: Crossing| {
        let settings = stack.links.get(&device.index).map_or(&config.control, |link| &link.settings);
        let high = settings.high.resolve(capacity);
        all.insert(device.name.clone(), Port { ifindex: Some(device.index), capacity, high });
        (device.name.clone(), weight)
    };
    stack.crossings(interface, mac, &[]).into_iter().map(entered).unzip()
}

struct Crossing<'a> {
    device: &'a Interface,
    capacity: Rate,
    weight: Weight,
}

struct Stack<'a> {
    kernel: &'a KernelState,
    /// By interface index.
    links: BTreeMap<u32, &'a Link>,
}

impl<'a> Stack<'a> {
    /// Never empty. `above` are the devices that the traffic has come through.
    fn crossings(&self, device: &'a Interface, neighbour: Option<Mac>, above: &[u32]) -> Vec<Crossing<'a>> {
        let above = [above, &[device.index]].concat();
        let mut lowers = self.lowers(device, neighbour);
        lowers.retain(|lower| above.len() <= MAX_DEPTH && !above.contains(&lower.index));
        let part = if spreads(device) { 1.0 / lowers.len() as f64 } else { 1.0 };
        let mut crossings: Vec<Crossing> = Vec::new();
        let neighbour = neighbour.filter(|_| !device.is_tunnel());
        for mut next in lowers.iter().flat_map(|lower| self.crossings(lower, neighbour, &above)) {
            next.weight.part *= part;
            next.weight.overhead += device.underlay.overhead;
            match crossings.iter_mut().find(|known| known.device.index == next.device.index) {
                Some(known) => known.weight.part = (known.weight.part + next.weight.part).min(1.0),
                None => crossings.push(next),
            }
        }
        let stated = self.stated(device);
        let own = match (&lowers[..], crossings.first()) {
            // A provider bills the sub-interface, whatever else its port carries.
            ([_], Some(next)) if self.links.get(&device.index).is_some_and(|link| link.terms.is_some()) => {
                stated.or(Some(next.capacity))
            }
            ([_], Some(next)) => stated.filter(|&stated| stated < next.capacity || next.capacity.is_zero()),
            _ => {
                let widest = crossings.iter().map(|crossing| crossing.capacity).max();
                Some(stated.or_else(|| self.kernel.speed_of(device.index)).or(widest).unwrap_or_default())
            }
        };
        let own = own.map(|capacity| Crossing { device, capacity, weight: Weight::FULL });
        own.into_iter().chain(crossings).collect()
    }

    /// The devices that carry an interface's traffic, unless it is a port of its own.
    fn lowers(&self, device: &Interface, neighbour: Option<Mac>) -> Vec<&'a Interface> {
        let mut lowers = self.kernel.lower_devices(device, neighbour);
        let is_link = |lower: &Interface| self.links.contains_key(&lower.index);
        if matches!(device.kind, InterfaceKind::Bond { .. }) {
            // Members that carry nothing but the bond's frames have no more to say than the bond.
            let is_shared = |it: &Interface| is_link(it) || !self.kernel.lower_devices(it, None).is_empty();
            return if self.kernel.members_of(device.index).any(is_shared) { lowers } else { Vec::new() };
        }
        if neighbour.is_none() {
            // A link's traffic goes to its neighbours, and by a wire rather than to a guest.
            let leads_on = |lower: &Interface| device.underlay.stations.values().any(|&it| it == lower.index);
            prefer(&mut lowers, leads_on);
            prefer(&mut lowers, |it| {
                is_link(it) || !matches!(it.kind, InterfaceKind::Veth | InterfaceKind::Tun)
            });
        }
        if lowers.len() > MAX_DEVICES { Vec::new() } else { lowers }
    }

    /// What the configuration says of a device, else the most that it says of those that have its wire.
    fn stated(&self, device: &Interface) -> Option<Rate> {
        let stated = match self.links.get(&device.index) {
            Some(link) => link.capacity,
            None => {
                let is_on_it =
                    |index: u32| self.wire_of(index).is_some_and(|wire| wire.index == device.index);
                self.links
                    .iter()
                    .filter(|&(&index, _)| is_on_it(index))
                    .filter_map(|(_, it)| it.capacity)
                    .max()
            }
        };
        stated.map(|rate| rate * working_share(device, self.kernel))
    }

    /// The device beneath any tags and bridges. The capacity of a tunnel may be that of any link on its way, so it
    /// says nothing of the port.
    fn wire_of(&self, index: u32) -> Option<&'a Interface> {
        let only_lower = |upper: &&'a Interface| match self.lowers(upper, None)[..] {
            [lower] if upper.parent.is_some() || upper.kind == InterfaceKind::Bridge => Some(lower),
            _ => None,
        };
        std::iter::successors(self.kernel.interface(index), only_lower).take(MAX_DEPTH + 1).last()
    }
}

/// Keeps the devices of which `holds` is true, if there are any.
fn prefer(devices: &mut Vec<&Interface>, holds: impl Fn(&Interface) -> bool) {
    if devices.iter().any(|device| holds(device)) {
        devices.retain(|device| holds(device));
    }
}

/// Whether it is a bond whose members each carry a part of its traffic.
fn spreads(device: &Interface) -> bool {
    let InterfaceKind::Bond { mode, .. } = device.kind else { return false };
    !matches!(mode, BondMode::ActiveBackup | BondMode::Broadcast)
}

/// A stated capacity is that of a bond with all of its members live.
fn working_share(port: &Interface, kernel: &KernelState) -> f64 {
    match &port.kind {
        InterfaceKind::Bond { live_members, .. } if spreads(port) => {
            live_members.len() as f64 / kernel.members_of(port.index).count().max(1) as f64
        }
        _ => 1.0,
    }
}
