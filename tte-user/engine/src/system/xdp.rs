//! What XDP can do on a port, from the table of drivers and from what the driver says.

use super::driver::{Attaching, Driver, Transmits};
use super::interface::{BondMode, Interface, InterfaceKind};
use super::kernel_state::KernelState;

/// Whether a port's driver can run a program that redirects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum XdpSupport {
    /// With the effect of attaching and, for a known driver, the kernel function that shows it.
    Native(Attaching, Option<&'static str>),
    /// The driver is not in the table, and the kernel is too old to ask it.
    Unknown,
    /// Only the kernel's generic XDP would run.
    Missing,
    /// It takes a program, and drops what that redirects.
    DropsRedirects,
}

/// Whether a device sends the frames that XDP redirects to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum XdpEgress {
    Able,
    /// It is a veth, and the kernel is too old to say whether its peer takes them.
    UpToPeer,
    /// The driver is not in the table, and the kernel is too old to ask it.
    Unknown,
    Unable,
}

/// What is known of its driver on this kernel. Drivers report their features from Linux 6.3.
fn xdp_driver(device: &Interface) -> Option<&'static Driver> {
    device.known_driver().filter(|driver| !driver.is_recent || device.xdp_features.is_some())
}

fn device_support(device: &Interface) -> XdpSupport {
    let driver = xdp_driver(device);
    match (driver.and_then(|it| Some((it.attaching?, it.redirects))), device.xdp_features) {
        (_, Some(features)) if !features.basic => XdpSupport::Missing,
        (_, Some(features)) if !features.redirect => XdpSupport::DropsRedirects,
        // nfp reports that it redirects, and does so only to an AF_XDP socket.
        (Some((_, false)), _) => XdpSupport::DropsRedirects,
        (Some(((effect, function), true)), _) => XdpSupport::Native(effect, Some(function)),
        (None, Some(_)) => XdpSupport::Native(Attaching::Resets, None),
        (None, None) if device.known_driver().is_some() || device.kind != InterfaceKind::Physical => {
            XdpSupport::Missing
        }
        (None, None) => XdpSupport::Unknown,
    }
}

fn device_egress(device: &Interface) -> XdpEgress {
    let transmits = xdp_driver(device).map(|driver| driver.transmits.0);
    match (transmits, device.xdp_features.map(|features| features.ndo_xmit)) {
        // qede reports that it can, and without a program divides by its count of zero queues.
        (Some(Transmits::WithProgram), _) if device.xdp_program.is_none() => XdpEgress::Unable,
        (_, Some(false)) | (Some(Transmits::Never), None) | (Some(Transmits::Unobserved), _) => {
            XdpEgress::Unable
        }
        (_, Some(true)) | (Some(Transmits::Always | Transmits::WithProgram), None) => XdpEgress::Able,
        (Some(Transmits::WithPeer), None) => XdpEgress::UpToPeer,
        (None, None) => XdpEgress::Unknown,
    }
}

/// The devices whose drivers do the work of XDP for a port: the members of a bond, or else the port itself.
pub fn xdp_devices<'a>(kernel: &'a KernelState, port: &'a Interface) -> Vec<&'a Interface> {
    match port.kind {
        InterfaceKind::Bond { .. } => kernel.members_of(port.index).collect(),
        _ => vec![port],
    }
}

/// A bond supports only what its worst member does.
pub fn xdp_support(kernel: &KernelState, port: &Interface) -> XdpSupport {
    let worst = xdp_devices(kernel, port).into_iter().map(device_support).max();
    match worst {
        Some(XdpSupport::Native(..)) if is_bond_without_xdp(port) => XdpSupport::Missing,
        worst => worst.unwrap_or(XdpSupport::Missing),
    }
}

/// A bond's worst member decides: `bond_xdp_xmit` calls a member's `ndo_xdp_xmit` even if it has none.
pub fn xdp_egress(kernel: &KernelState, port: &Interface) -> XdpEgress {
    let refuses = is_bond_without_xdp(port) || port.xdp_features.is_some_and(|features| !features.ndo_xmit);
    let worst = xdp_devices(kernel, port).into_iter().map(device_egress).max();
    worst.filter(|_| !refuses).unwrap_or(XdpEgress::Unable)
}

/// Whether detaching or replacing a port's native program could interrupt its traffic.
pub fn is_disturbed_by_xdp(kernel: &KernelState, port: &Interface) -> bool {
    let is_calm = |device: &Interface| {
        matches!(device_support(device), XdpSupport::Native(Attaching::Harmless | Attaching::DegradesPeer, _))
    };
    !xdp_devices(kernel, port).into_iter().all(is_calm)
}

/// The modes that `bond_xdp_check` refuses.
fn is_bond_without_xdp(port: &Interface) -> bool {
    use BondMode::{ActiveBackup, Lacp, RoundRobin, Xor};
    matches!(port.kind, InterfaceKind::Bond { mode, .. } if !matches!(mode, RoundRobin | ActiveBackup | Xor | Lacp))
}

/// The device to which XDP must redirect a frame for it to leave by an interface, if there is one.
pub fn xdp_device(kernel: &KernelState, ifindex: u32) -> Option<&Interface> {
    /// The VLAN tags that an adjacency has room for.
    const MAX_TAGS: usize = 2;
    let is_upper = |device: &&Interface| {
        device.parent.is_some() && matches!(device.kind, InterfaceKind::Macvlan | InterfaceKind::Vlan { .. })
    };
    let tags = kernel.stack_of(ifindex).filter_map(vlan_tag).count();
    let port = kernel.stack_of(ifindex).find(|device| !is_upper(device))?;
    let is_plain = port.ethernet && port.parent.is_none() && vlan_tag(port).is_none();
    let has_fixed_tags = kernel.stack_of(ifindex).all(|device| !device.maps_priorities);
    (is_plain && has_fixed_tags && tags <= MAX_TAGS).then_some(port)
}

/// The tag of a VLAN interface, as on the wire at priority 0.
pub fn vlan_tag(interface: &Interface) -> Option<[u8; 4]> {
    let InterfaceKind::Vlan { id, protocol } = interface.kind else { return None };
    Some((u32::from(protocol) << 16 | u32::from(id)).to_be_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::system::{DRIVERS, XdpFeatures};

    fn nic(driver: &str, xdp_features: Option<XdpFeatures>) -> Interface {
        Interface { driver: Some(driver.to_owned()), xdp_features, ..Interface::default() }
    }

    fn able() -> Option<XdpFeatures> {
        Some(XdpFeatures { basic: true, redirect: true, ndo_xmit: true, ..XdpFeatures::default() })
    }

    #[test]
    fn unknown_driver_is_not_taken_to_be_harmless() {
        assert_eq!(device_support(&nic("new", able())), XdpSupport::Native(Attaching::Resets, None));
        assert_eq!(device_support(&nic("new", None)), XdpSupport::Unknown);
        assert_eq!(device_support(&nic("e1000e", able())), XdpSupport::Native(Attaching::Resets, None));
    }

    #[test]
    fn driver_that_drops_redirects_is_known_whatever_it_says() {
        for driver in ["ixgbevf", "nicvf", "nfp"] {
            for features in [None, able()] {
                assert_eq!(device_support(&nic(driver, features)), XdpSupport::DropsRedirects);
            }
        }
    }

    #[test]
    fn table_says_who_takes_redirected_frames_where_the_driver_does_not() {
        use XdpEgress::{Able, Unable, Unknown, UpToPeer};
        let drivers = ["mlx5_core", "mlx4_en", "e1000e", "ixgbe", "veth", "vmxnet3", "new"];
        let verdicts = drivers.map(|driver| device_egress(&nic(driver, None)));
        assert_eq!(verdicts, [Able, Unable, Unable, Unable, UpToPeer, Unknown, Unknown]);
        assert_eq!(device_egress(&Interface { xdp_program: Some(1), ..nic("ixgbe", None) }), Able);
        assert_eq!(device_egress(&nic("hv_netvsc", able())), Unable);
        assert_eq!(device_egress(&nic("qede", able())), Unable);
    }

    proptest! {
        #[test]
        fn bond_is_no_better_than_any_member(
            drivers in prop::collection::vec(prop::sample::select(DRIVERS), 1..4),
            reports in any::<bool>(),
        ) {
            let kind = InterfaceKind::Bond { mode: BondMode::Lacp, live_members: Vec::new() };
            let bond = Interface { index: 9, kind, ..Interface::default() };
            let member = |(index, driver): (u32, &Driver)| {
                (index, Interface { index, master: Some(9), ..nic(driver.name, able().filter(|_| reports)) })
            };
            let kernel = KernelState { interfaces: (1..).zip(&drivers).map(member).collect(), ..KernelState::default() };
            for member in kernel.interfaces.values() {
                prop_assert!(xdp_support(&kernel, &bond) >= xdp_support(&kernel, member));
                prop_assert!(xdp_egress(&kernel, &bond) >= xdp_egress(&kernel, member));
                prop_assert!(is_disturbed_by_xdp(&kernel, &bond) >= is_disturbed_by_xdp(&kernel, member));
            }
        }
    }
}
