//! Whether a port's driver lets XDP be attached without harm, and lets it see what the kernel would.

use tte_core::config::Hook;

use crate::api::HookKind;
use crate::system::{Attaching, Interface, InterfaceKind, KernelState, XdpSupport, xdp_devices, xdp_support};

pub const NO_NATIVE_XDP: &str = "its driver has no native XDP";

/// How XDP can be attached to a port, or why it cannot. `is_listed` says that `ingress` names the port.
pub fn attachment(
    port: &Interface,
    kernel: &KernelState,
    hook: Hook,
    is_listed: bool,
) -> Result<HookKind, String> {
    let (is_forced, devices) = (hook == Hook::Xdp, xdp_devices(kernel, port));
    let kind = match xdp_support(kernel, port) {
        XdpSupport::Native(Attaching::Harmless, _) => HookKind::XdpNative,
        XdpSupport::Native(..) if is_forced => HookKind::XdpNative,
        // A container's veth has its offloads as they come. One with `rxvlan` off has been set up for XDP.
        XdpSupport::Native(Attaching::DegradesPeer, _)
            if is_listed || devices.iter().all(|device| !device.rx_vlan_offload) =>
        {
            HookKind::XdpNative
        }
        XdpSupport::Native(effect, function) => {
            let remedy = match effect {
                Attaching::DegradesPeer => "name it in ingress",
                _ => "set hook = \"xdp\"",
            };
            return Err(format!("{}; to accept that, {remedy}", describe(effect, function)));
        }
        XdpSupport::DropsRedirects => return Err("its driver drops what XDP redirects".to_owned()),
        // Generic XDP runs after the kernel has built its buffers, and turns GRO off, so it must be asked for.
        XdpSupport::Unknown | XdpSupport::Missing if is_forced => HookKind::XdpGeneric,
        XdpSupport::Unknown => return Err("tte does not know what XDP does to its driver".to_owned()),
        XdpSupport::Missing => return Err(NO_NATIVE_XDP.to_owned()),
    };
    match devices.into_iter().find_map(|device| hidden_tags(device, kind, is_forced)) {
        None => Ok(kind),
        Some(cause) => {
            Err(harm(port, kernel).into_iter().fold(cause, |cause, harm| format!("{cause}, and {harm}")))
        }
    }
}

/// What attaching native XDP does to a port's own traffic.
pub fn harm(port: &Interface, kernel: &KernelState) -> Option<String> {
    match xdp_support(kernel, port) {
        XdpSupport::Native(effect, function) if effect > Attaching::DegradesPeer => {
            Some(describe(effect, function))
        }
        _ => None,
    }
}

fn describe(effect: Attaching, function: Option<&str>) -> String {
    let Some(function) = function else {
        return "attaching XDP may take its link down for a moment, since tte does not know its driver"
            .to_owned();
    };
    let effect = match effect {
        Attaching::Harmless => "does no harm",
        Attaching::DegradesPeer => "turns off the segmentation offload of its peer",
        Attaching::Degrades(how) => how,
        Attaching::Resets => "takes its link down for a moment",
    };
    format!("attaching XDP {effect} ({function})")
}

/// Why a frame's VLAN tag may be beside it, where XDP would take the frame for an untagged one.
fn hidden_tags(device: &Interface, kind: HookKind, is_forced: bool) -> Option<String> {
    const HIDDEN: &str = "XDP cannot see VLAN tags";
    match device.kind {
        InterfaceKind::Veth if device.shows_lifted_tags && kind == HookKind::XdpNative => return None,
        // It is the peer's `txvlan` that decides, which tte cannot see. So the operator must vouch for it.
        InterfaceKind::Veth if !is_forced => return Some(format!("{HIDDEN} on a veth of this kernel")),
        InterfaceKind::Veth | InterfaceKind::Physical | InterfaceKind::Tun => {}
        _ => return Some(format!("{HIDDEN} on a {} device", device.kind)),
    }
    let offloads =
        [(device.rx_vlan_offload, "rxvlan off"), (device.rx_stag_offload, "rx-vlan-stag-hw-parse off")];
    let settings: Vec<_> =
        offloads.into_iter().filter_map(|(is_on, setting)| is_on.then_some(setting)).collect();
    let peer = match device.kind {
        InterfaceKind::Veth => ", and turn off txvlan and tx-vlan-stag-hw-insert on its peer",
        _ => "",
    };
    (!settings.is_empty())
        .then(|| format!("{HIDDEN} until you run `ethtool -K {} {}`{peer}", device.name, settings.join(" ")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::{DRIVERS, XdpFeatures};

    fn nic(driver: &str) -> Interface {
        let xdp_features = Some(XdpFeatures { basic: true, redirect: true, ..XdpFeatures::default() });
        Interface {
            name: "eth0".into(),
            driver: Some(driver.to_owned()),
            xdp_features,
            ..Interface::default()
        }
    }

    fn veth() -> Interface {
        Interface { kind: InterfaceKind::Veth, shows_lifted_tags: true, rx_stag_offload: true, ..nic("veth") }
    }

    fn verdict(port: &Interface, hook: Hook) -> Result<HookKind, String> {
        attachment(port, &KernelState::default(), hook, false)
    }

    #[test]
    fn auto_attaches_to_no_driver_that_would_reset_its_port() {
        for driver in ["ixgbe", "igb", "igc", "i40e", "ice", "bnxt_en", "mlx5_core", "unheard-of"] {
            assert!(verdict(&nic(driver), Hook::Auto).unwrap_err().contains("its link down"), "{driver}");
            assert!(attachment(&nic(driver), &KernelState::default(), Hook::Auto, true).is_err());
            assert_eq!(verdict(&nic(driver), Hook::Xdp), Ok(HookKind::XdpNative));
            assert!(harm(&nic(driver), &KernelState::default()).unwrap().contains("its link down"));
        }
        let attached =
            DRIVERS.iter().map(|it| it.name).filter(|name| verdict(&nic(name), Hook::Auto).is_ok());
        assert_eq!(attached.collect::<Vec<_>>(), ["sfc", "veth"]);
    }

    #[test]
    fn driver_that_drops_redirects_is_left_to_tc_even_on_request() {
        for driver in ["ixgbevf", "nicvf", "nfp"] {
            let on_old_kernel = Interface { xdp_features: None, ..nic(driver) };
            assert_eq!(
                verdict(&on_old_kernel, Hook::Xdp).unwrap_err(),
                "its driver drops what XDP redirects"
            );
        }
    }

    #[test]
    fn port_that_strips_either_kind_of_tag_is_left_to_tc() {
        for (rx_vlan_offload, setting) in [(true, "rxvlan"), (false, "rx-vlan-stag-hw-parse")] {
            let port = Interface { rx_vlan_offload, rx_stag_offload: !rx_vlan_offload, ..nic("sfc") };
            for hook in [Hook::Auto, Hook::Xdp] {
                assert!(verdict(&port, hook).unwrap_err().ends_with(&format!("-K eth0 {setting} off`")));
            }
        }
    }

    #[test]
    fn containers_veth_gets_xdp_only_on_request() {
        let container = Interface { rx_vlan_offload: true, ..veth() };
        assert!(verdict(&container, Hook::Auto).unwrap_err().contains("of its peer"));
        assert_eq!(
            attachment(&container, &KernelState::default(), Hook::Auto, true),
            Ok(HookKind::XdpNative)
        );
        assert_eq!(verdict(&container, Hook::Xdp), Ok(HookKind::XdpNative));
        assert_eq!(verdict(&veth(), Hook::Auto), Ok(HookKind::XdpNative));
    }

    #[test]
    fn veth_whose_tags_cannot_be_read_needs_the_operators_word() {
        let old = Interface { shows_lifted_tags: false, ..veth() };
        assert!(verdict(&old, Hook::Xdp).is_err());
        let old = Interface { rx_stag_offload: false, ..old };
        assert!(verdict(&old, Hook::Auto).is_err());
        assert_eq!(verdict(&old, Hook::Xdp), Ok(HookKind::XdpNative));
    }
}
