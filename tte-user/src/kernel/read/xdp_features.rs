//! What drivers can do with XDP, from the generic netlink family `netdev`.

use std::collections::BTreeMap;
use std::io;

use tte_engine::system::{Interface, InterfaceKind, XdpFeatures};

use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty, u64_at};
use crate::kernel::structures::offsets;

/// `struct genlmsghdr`.
const HEADER: usize = 4;
const VERSION: u8 = 1;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

const XDP_ACT_BASIC: u64 = 1;
const XDP_ACT_REDIRECT: u64 = 2;
const XDP_ACT_NDO_XMIT: u64 = 4;
const XDP_ACT_RX_SG: u64 = 32;
const XDP_ACT_NDO_XMIT_SG: u64 = 64;

/// The numbers that the kernel has given to the family.
#[derive(Clone, Copy)]
struct Numbers {
    family: u16,
    group: Option<u32>,
}

pub struct Netdev {
    client: Client,
    /// Absent before Linux 6.3.
    numbers: Option<Numbers>,
}

impl Netdev {
    pub fn open() -> io::Result<Self> {
        let mut client = Client::open(libc::NETLINK_GENERIC)?;
        let request =
            Request::new(libc::GENL_ID_CTRL as u16, &[libc::CTRL_CMD_GETFAMILY as u8, VERSION, 0, 0])
                .attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let numbers = absent_is_empty(client.collect(&request, |body| {
            let attributes = Attributes::after(HEADER, body);
            let group = (attributes.list(libc::CTRL_ATTR_MCAST_GROUPS as u16))
                .find(|group| group.get(libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(b"mgmt\0"))
                .and_then(|group| group.u32(libc::CTRL_ATTR_MCAST_GRP_ID as u16));
            Some(Numbers { family: attributes.u16(libc::CTRL_ATTR_FAMILY_ID as u16)?, group })
        }))?;
        Ok(Self { client, numbers: numbers.first().copied() })
    }

    /// The multicast group that announces changes.
    pub fn group(&self) -> Option<u32> {
        self.numbers?.group
    }

    pub fn add_to(&mut self, interfaces: &mut BTreeMap<u32, Interface>) -> io::Result<()> {
        let Some(numbers) = self.numbers else { return Ok(()) };
        let request = Request::dump(numbers.family, &[NETDEV_CMD_DEV_GET, VERSION, 0, 0]);
        let can_read_tags = offsets().is_ok_and(|offsets| offsets.veth_skb != 0);
        for (index, features) in self.client.collect(&request, decode)? {
            if let Some(interface) = interfaces.get_mut(&index) {
                interface.xdp_features = Some(features);
                interface.shows_lifted_tags = interface.kind == InterfaceKind::Veth && can_read_tags;
            }
        }
        Ok(())
    }
}

fn decode(body: &[u8]) -> Option<(u32, XdpFeatures)> {
    let attributes = Attributes::after(HEADER, body);
    let bits = u64_at(attributes.get(NETDEV_A_DEV_XDP_FEATURES)?, 0)?;
    let features = XdpFeatures {
        basic: bits & XDP_ACT_BASIC != 0,
        redirect: bits & XDP_ACT_REDIRECT != 0,
        ndo_xmit: bits & XDP_ACT_NDO_XMIT != 0,
        rx_multi_buffer: bits & XDP_ACT_RX_SG != 0,
        ndo_xmit_multi_buffer: bits & XDP_ACT_NDO_XMIT_SG != 0,
    };
    Some((attributes.u32(NETDEV_A_DEV_IFINDEX)?, features))
}
