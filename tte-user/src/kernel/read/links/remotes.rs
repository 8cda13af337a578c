//! The remote ends of the tunnels whose link messages do not name them.

use std::net::IpAddr;
use std::{fs, io};

use crate::kernel::netlink::{Attributes, Client, Request, array_at, u16_at};

const GENERIC_HEADER: usize = 4;
const WG_CMD_GET_DEVICE: u8 = 0;
const WGDEVICE_A_IFINDEX: u16 = 1;
const WGDEVICE_A_FWMARK: u16 = 7;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_ENDPOINT: u16 = 4;

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_POLICY_OUT: u8 = 1;
const XFRMA_TMPL: u16 = 5;
const XFRMA_IF_ID: u16 = 31;
/// The size of `struct xfrm_userpolicy_info`, and the place of its direction.
const POLICY_HEADER: usize = 168;
const POLICY_DIRECTION: usize = 160;
/// The place of the family in `struct xfrm_user_tmpl`, which begins with the destination.
const TEMPLATE_FAMILY: usize = 24;

/// The endpoints of a WireGuard device's peers, and the mark of its packets.
pub fn of_wireguard(index: u32) -> io::Result<(Vec<IpAddr>, u32)> {
    let mut client = Client::open(libc::NETLINK_GENERIC)?;
    let request = Request::new(libc::GENL_ID_CTRL as u16, &[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0])
        .attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"wireguard\0");
    let families = client.collect(&request, |body| {
        Attributes::after(GENERIC_HEADER, body).u16(libc::CTRL_ATTR_FAMILY_ID as u16)
    })?;
    let Some(&family) = families.first() else { return Ok(Default::default()) };
    let request = Request::dump(family, &[WG_CMD_GET_DEVICE, 1, 0, 0])
        .attribute(WGDEVICE_A_IFINDEX, &index.to_ne_bytes());
    let (endpoints, marks): (Vec<_>, Vec<_>) =
        client.collect(&request, |body| Some(wireguard_peers(body)))?.into_iter().unzip();
    Ok((endpoints.concat(), marks.into_iter().flatten().next().unwrap_or(0)))
}

/// A device with many peers takes several messages, of which only the first has the mark.
fn wireguard_peers(body: &[u8]) -> (Vec<IpAddr>, Option<u32>) {
    let device = Attributes::after(GENERIC_HEADER, body);
    let endpoint = |peer: Attributes| {
        let socket = peer.get(WGPEER_A_ENDPOINT)?;
        let family = u16_at(socket, 0)?;
        address_at(socket, if i32::from(family) == libc::AF_INET { 4 } else { 8 }, family)
    };
    (device.list(WGDEVICE_A_PEERS).filter_map(endpoint).collect(), device.u32(WGDEVICE_A_FWMARK))
}

/// The interface id and the remote end of each outgoing IPsec policy that belongs to an xfrm interface.
pub fn of_ipsec() -> io::Result<Vec<(u32, IpAddr)>> {
    Client::open(libc::NETLINK_XFRM)?.collect(&Request::dump(XFRM_MSG_GETPOLICY, &[]), ipsec_policy)
}

fn ipsec_policy(body: &[u8]) -> Option<(u32, IpAddr)> {
    body.get(POLICY_DIRECTION).filter(|&&direction| direction == XFRM_POLICY_OUT)?;
    let attributes = Attributes::after(POLICY_HEADER, body);
    let template = attributes.get(XFRMA_TMPL)?;
    Some((attributes.u32(XFRMA_IF_ID)?, address_at(template, 0, u16_at(template, TEMPLATE_FAMILY)?)?))
}

fn address_at(bytes: &[u8], offset: usize, family: u16) -> Option<IpAddr> {
    match i32::from(family) {
        libc::AF_INET => array_at::<4>(bytes, offset).map(IpAddr::from),
        libc::AF_INET6 => array_at::<16>(bytes, offset).map(IpAddr::from),
        _ => None,
    }
}

/// The name of the device under all `units` PPP interfaces, if that can be told.
pub fn of_pppoe(units: usize) -> io::Result<Option<String>> {
    Ok(pppoe_device(&fs::read_to_string("/proc/thread-self/net/pppoe")?, units).map(String::from))
}

/// The kernel does not say which session belongs to which interface, so each must have one, and all on one device.
fn pppoe_device(sessions: &str, units: usize) -> Option<&str> {
    let devices: Vec<_> =
        sessions.lines().skip(1).filter_map(|line| line.split_whitespace().nth(2)).collect();
    let first = *devices.first()?;
    (devices.len() == units && devices.iter().all(|&device| device == first)).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nested(kind: u16, value: &[u8]) -> Vec<u8> {
        Request::new(0, &[]).attribute(kind, value).body
    }

    #[test]
    fn peers_of_wireguard_without_an_endpoint_are_left_out() {
        let socket =
            |family: i32, rest: &[u8]| [&(family as u16).to_ne_bytes()[..], &[0xca, 0x6c], rest].concat();
        let v6 = IpAddr::from([0xfd; 16]);
        let peers = [
            nested(WGPEER_A_ENDPOINT, &socket(libc::AF_INET, &[192, 0, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0])),
            Vec::new(),
            nested(WGPEER_A_ENDPOINT, &socket(libc::AF_INET6, &[&[0; 4][..], &[0xfd; 16], &[0; 4]].concat())),
        ];
        let message = Request::new(0, &[0; GENERIC_HEADER])
            .attribute(WGDEVICE_A_FWMARK, &51820_u32.to_ne_bytes())
            .attribute(WGDEVICE_A_PEERS, &peers.map(|peer| nested(0, &peer)).concat());
        assert_eq!(wireguard_peers(&message.body), (vec![[192, 0, 2, 1].into(), v6], Some(51820)));
    }

    #[test]
    fn only_outgoing_policies_name_a_remote_end() {
        let policy = |direction| {
            let (mut header, mut template) = ([0; POLICY_HEADER], [0; 64]);
            header[POLICY_DIRECTION] = direction;
            template[..4].copy_from_slice(&[192, 0, 2, 1]);
            template[TEMPLATE_FAMILY..][..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
            let message = Request::new(0, &header).attribute(XFRMA_TMPL, &template);
            ipsec_policy(&message.attribute(XFRMA_IF_ID, &7_u32.to_ne_bytes()).body)
        };
        assert_eq!([policy(XFRM_POLICY_OUT), policy(0)], [Some((7, [192, 0, 2, 1].into())), None]);
    }

    #[test]
    fn pppoe_has_a_device_only_if_no_other_is_possible() {
        let one = "Id       Address              Device\n00000100 02:00:00:00:00:01   eth0.7\n";
        assert_eq!([pppoe_device(one, 1), pppoe_device(one, 2)], [Some("eth0.7"), None]);
        assert_eq!(pppoe_device(&format!("{one}00000200 02:00:00:00:00:02     eth1\n"), 2), None);
    }
}
