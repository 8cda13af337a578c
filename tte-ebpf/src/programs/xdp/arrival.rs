//! On which interface the kernel would see a frame: the device, its bond, or a VLAN of either.

use tte_ebpf::{Interface, Reason};

use crate::headers::{Ethernet, ether_type, same_mac, word};
use crate::kernel::{Frame, Packet, any_offset};
use crate::maps::{self, INTERFACES, VLANS, once};
use crate::structures::has_lifted_tag;

const MAX_TAGS: usize = 2;
const TAG_LEN: usize = 4;

#[derive(Clone, Copy)]
pub struct Arrival {
    pub ifindex: u32,
    pub interface: &'static Interface,
    pub ether_type: [u8; 2],
    /// Where the link header ends.
    pub offset: usize,
}

impl Arrival {
    #[inline(always)]
    pub fn read(frame: &Frame) -> Result<Self, Reason> {
        let mut arrival = Self::on_port(frame)?;
        for _ in 0..MAX_TAGS {
            if !matches!(arrival.ether_type, ether_type::VLAN | ether_type::SERVICE_VLAN) {
                break;
            }
            arrival = arrival.untag(frame)?;
        }
        arrival.check_mac(frame)?;
        Ok(Self { offset: any_offset(arrival.offset), ..arrival })
    }

    /// Before any tag is read.
    #[inline(always)]
    pub fn on_port(frame: &Frame) -> Result<Self, Reason> {
        let interface = |ifindex: u32| INTERFACES.get(ifindex).ok_or(Reason::ForwardingOff);
        let ether_type = frame.header::<Ethernet>(0)?.ether_type;
        let ifindex = frame.ifindex();
        let mut arrival = Self { ifindex, interface: interface(ifindex)?, ether_type, offset: Ethernet::LEN };
        if once(&arrival.interface.xdp) == Interface::DISARMED {
            return Err(Reason::ForwardingOff);
        }
        if arrival.interface.lifts_tags != 0 && has_lifted_tag(frame.context()) {
            return Err(Reason::UnknownVlan);
        }
        let bond = once(&arrival.interface.relative);
        if bond != 0 && word(&arrival.interface.tag, 0) == 0 {
            (arrival.ifindex, arrival.interface) = (bond, interface(bond)?);
        }
        Ok(arrival)
    }

    #[inline(always)]
    pub fn check_mac(self, frame: &Frame) -> Result<(), Reason> {
        let is_ours = same_mac(&frame.header::<Ethernet>(0)?.destination, &self.interface.mac);
        if is_ours { Ok(()) } else { Err(Reason::NotOurMac) }
    }

    #[inline(always)]
    fn untag(self, frame: &Frame) -> Result<Self, Reason> {
        let &[id_high, id_low, type_high, type_low] = frame.header::<[u8; TAG_LEN]>(self.offset)?;
        let tag = [self.ether_type[0], self.ether_type[1], id_high & 0x0f, id_low];
        let ifindex = once(maps::get(&VLANS, Interface::vlan_index(self.ifindex, tag))?) as u32;
        let interface = maps::get(&INTERFACES, ifindex)?;
        if interface.relative != self.ifindex || word(&interface.tag, 0) != u32::from_ne_bytes(tag) {
            return Err(Reason::UnknownVlan);
        }
        Ok(Self { ifindex, interface, ether_type: [type_high, type_low], offset: self.offset + TAG_LEN })
    }
}
