//! Finds the devices beneath tunnels and bridges.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use libc::{NDA_DST, NDA_IFINDEX, NDA_LLADDR, NDA_MASTER};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::NeighbourHeader;
use tte_engine::system::{Family, Interface, InterfaceKind, Mac, Underlay};

use super::remotes;
use super::tunnel::{Directory, Tunnel};
use crate::error::is_shortage;
use crate::kernel::netlink::{Attributes, Client, Request, emitted, family_number, ip_address, u32_at};
use crate::kernel::read::neighbours;

/// The remote ends of one tunnel whose routes are looked up.
const MAX_REMOTES: usize = 256;
/// The kernel walks a bridge's whole forwarding database once for each member, so that of a larger one is not read.
const MAX_MEMBERS: usize = 64;
/// The sizes of `struct rtmsg` and `struct ndmsg`.
const HEADER: usize = 12;

/// Sets the underlay of each interface that is up. `tunnels` are by index.
pub fn add_to(
    interfaces: &mut BTreeMap<u32, Interface>,
    tunnels: &BTreeMap<u32, Tunnel>,
    client: &mut Client,
) -> io::Result<()> {
    let mut finder = Finder { interfaces, tunnels, client, policies: None };
    let mut found = Vec::new();
    for interface in interfaces.values().filter(|interface| interface.up) {
        match tunnels.get(&interface.index) {
            Some(tunnel) => found.push((interface.index, finder.under_tunnel(interface.index, tunnel)?)),
            None if interface.kind == InterfaceKind::Bridge => {
                found.push((interface.index, finder.under_bridge(interface.index)?));
            }
            None => {}
        }
    }
    // Hosts that are only bridged come and go all the time, and tte sends nothing to them.
    let mut routed_to = BTreeSet::new();
    if found.iter().any(|(_, underlay)| !underlay.stations.is_empty()) {
        routed_to.extend(neighbours::read(client)?.into_values().filter_map(|neighbour| neighbour.mac));
    }
    for (index, mut underlay) in found {
        underlay.stations.retain(|mac, _| routed_to.contains(mac));
        interfaces.entry(index).and_modify(|interface| interface.underlay = underlay);
    }
    Ok(())
}

struct Finder<'a> {
    interfaces: &'a BTreeMap<u32, Interface>,
    tunnels: &'a BTreeMap<u32, Tunnel>,
    client: &'a mut Client,
    /// Read once, for all xfrm interfaces.
    policies: Option<Vec<(u32, IpAddr)>>,
}

/// An entry of a forwarding database.
struct Station {
    mac: Mac,
    /// The bridge's member, or the VXLAN.
    index: u32,
    /// Of a VXLAN: the remote end, and the device that the entry is bound to.
    remote: Option<(IpAddr, Option<u32>)>,
}

impl Finder<'_> {
    fn under_bridge(&mut self, index: u32) -> io::Result<Underlay> {
        let mut members: Vec<_> = self.interfaces.values().filter(|it| it.master == Some(index)).collect();
        if members.iter().any(|member| member.carrier) {
            members.retain(|member| member.carrier);
        }
        let devices: Vec<_> = members.iter().map(|member| member.index).collect();
        let mut stations = BTreeMap::new();
        if (2..=MAX_MEMBERS).contains(&devices.len()) {
            let entries = self.stations(&fdb_request(0).attribute(NDA_MASTER, &index.to_ne_bytes()))?;
            let on_members = entries.into_iter().filter(|entry| devices.contains(&entry.index));
            stations.extend(on_members.map(|entry| (entry.mac, entry.index)));
        }
        Ok(Underlay { devices, stations, ..Underlay::default() })
    }

    fn under_tunnel(&mut self, index: u32, tunnel: &Tunnel) -> io::Result<Underlay> {
        let (mut devices, mut mark, mut entries) = (BTreeSet::new(), tunnel.mark, Vec::new());
        let mut ends = Vec::from_iter(tunnel.remote);
        match tunnel.directory {
            Directory::None => {}
            Directory::Fdb => entries = self.stations(&fdb_request(index))?,
            Directory::WireGuard => (ends, mark) = or_unknown(remotes::of_wireguard(index))?,
            Directory::Ipsec(id) => {
                let policies = self.policies.take().map_or_else(|| or_unknown(remotes::of_ipsec()), Ok)?;
                ends.extend(policies.iter().filter(|(own, _)| *own == id).map(|&(_, remote)| remote));
                self.policies = Some(policies);
            }
            Directory::Pppoe => {
                let units = self.tunnels.values().filter(|it| it.directory == Directory::Pppoe).count();
                let name = or_unknown(remotes::of_pppoe(units))?;
                let named = self.interfaces.values().find(|it| Some(&it.name) == name.as_ref());
                devices.extend(named.map(|device| device.index));
            }
        }
        let ends = ends.into_iter().map(|remote| (remote, tunnel.device));
        let ends: BTreeSet<_> = ends.chain(entries.iter().filter_map(|entry| entry.remote)).collect();
        let mut routes = BTreeMap::new();
        for &(remote, bound) in ends.iter().take(MAX_REMOTES) {
            let request = route_request(remote, tunnel.local, bound, mark);
            let exit = |body: &[u8]| Attributes::after(HEADER, body).u32(libc::RTA_OIF);
            routes.extend(
                or_unknown(self.client.collect(&request, exit))?.first().map(|&it| ((remote, bound), it)),
            );
        }
        devices.extend(routes.values());
        devices.extend(tunnel.device.filter(|_| routes.is_empty()));
        devices.retain(|&device| {
            let kind = self.interfaces.get(&device).map(|device| &device.kind);
            device != index && !matches!(kind, None | Some(InterfaceKind::Loopback | InterfaceKind::Vrf))
        });
        let station = |entry: &Station| Some((entry.mac, *routes.get(&entry.remote?)?));
        let stations =
            entries.iter().filter_map(station).filter(|(_, it)| devices.len() > 1 && devices.contains(it));
        let over_ipv6 = ends.iter().any(|(remote, _)| remote.is_ipv6());
        Ok(Underlay {
            stations: stations.collect(),
            overhead: tunnel.overhead(over_ipv6),
            least_overhead: tunnel.least_overhead(over_ipv6),
            devices: devices.into_iter().collect(),
            remotes: routes.keys().map(|&(remote, _)| remote).collect(),
            // WireGuard does not say in which namespace its outer packets are routed.
            unrouted: routes.is_empty() && !ends.is_empty() && tunnel.directory != Directory::WireGuard,
        })
    }

    fn stations(&mut self, request: &Request) -> io::Result<Vec<Station>> {
        const INDEX_OFFSET: usize = 4;
        or_unknown(self.client.collect(request, |body| {
            let attributes = Attributes::after(HEADER, body);
            let remote = attributes.get(NDA_DST).and_then(ip_address);
            Some(Station {
                mac: attributes.get(NDA_LLADDR)?.try_into().ok()?,
                index: u32_at(body, INDEX_OFFSET)?,
                remote: remote.map(|remote| (remote, attributes.u32(NDA_IFINDEX))),
            })
        }))
    }
}

/// For the entries of one device, or with zero of all.
fn fdb_request(ifindex: u32) -> Request {
    let header = NeighbourHeader { family: AddressFamily::Bridge, ifindex, ..NeighbourHeader::default() };
    Request::dump(libc::RTM_GETNEIGH, &emitted(&header))
}

/// Asks as `ip route get REMOTE from LOCAL oif DEVICE mark MARK` does.
fn route_request(remote: IpAddr, local: Option<IpAddr>, device: Option<u32>, mark: u32) -> Request {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let source = local.filter(|local| local.is_ipv4() == remote.is_ipv4()).map(octets);
    let bits = |address: &Vec<u8>| address.len() as u8 * 8;
    let mut header = [0; HEADER];
    let family = family_number(Family::of(remote));
    header[..3].copy_from_slice(&[family, bits(&octets(remote)), source.as_ref().map_or(0, bits)]);
    let request = Request::new(libc::RTM_GETROUTE, &header)
        .attribute(libc::RTA_DST, &octets(remote))
        .attribute(libc::RTA_OIF, &device.unwrap_or(0).to_ne_bytes())
        .attribute(libc::RTA_MARK, &mark.to_ne_bytes());
    source.iter().fold(request, |request, source| request.attribute(libc::RTA_SRC, source))
}

/// No route, no privilege or a device that has just gone leaves an underlay unknown. Only a shortage is worth a retry.
fn or_unknown<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if is_shortage(&error) { Err(error) } else { Ok(T::default()) })
}
