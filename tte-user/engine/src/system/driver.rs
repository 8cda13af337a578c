//! What each driver does with XDP, as its source in Linux 6.1 and 6.12 shows.

use self::Attaching::{Degrades, DegradesPeer, Harmless, Resets};
use self::Transmits::{Always, Never, Unobserved, WithPeer, WithProgram};

/// A driver, and the kernel functions that show what is said of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Driver {
    /// As `ethtool -i` prints it.
    pub name: &'static str,
    /// Absent if it has no `ndo_bpf`.
    pub attaching: Option<(Attaching, &'static str)>,
    /// Its receive path calls `xdp_do_redirect`. The others take a program, and drop what it redirects.
    pub redirects: bool,
    /// With its `ndo_xdp_xmit`, or with no name if it has none.
    pub transmits: (Transmits, &'static str),
    /// It sends redirected frames only on CPUs whose number is below its count of queues.
    pub needs_queue_for_cpu: bool,
    /// It had no XDP in Linux 6.1.
    pub is_recent: bool,
}

/// What attaching or detaching a program does to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attaching {
    /// The driver only stores a pointer.
    Harmless,
    /// The far end of a veth loses its segmentation offload.
    DegradesPeer,
    /// The link stays up, but the port works worse. The text follows "attaching XDP".
    Degrades(&'static str),
    /// The driver stops the port or its queues, and starts them again.
    Resets,
}

/// When a driver sends the frames that are redirected to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transmits {
    Never,
    /// It reports frames as sent that it then drops, so no tracepoint would show their loss.
    Unobserved,
    /// Its queues for XDP exist only while it has a program.
    WithProgram,
    /// Only while the far end has GRO on or a program.
    WithPeer,
    Always,
}

const fn plain(name: &'static str) -> Driver {
    Driver {
        name,
        attaching: None,
        redirects: false,
        transmits: (Never, ""),
        needs_queue_for_cpu: false,
        is_recent: false,
    }
}

const fn native(name: &'static str, attaching: Attaching, function: &'static str) -> Driver {
    Driver { attaching: Some((attaching, function)), redirects: true, ..plain(name) }
}

impl Driver {
    const fn sends(self, when: Transmits, function: &'static str) -> Self {
        Self { transmits: (when, function), ..self }
    }

    const fn per_cpu(self) -> Self {
        Self { needs_queue_for_cpu: true, ..self }
    }

    const fn drops_redirects(self) -> Self {
        Self { redirects: false, ..self }
    }

    const fn recent(self) -> Self {
        Self { is_recent: true, ..self }
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        DRIVERS.iter().find(|driver| driver.name == name)
    }
}

const GUEST_OFFLOADS: Attaching = Degrades("turns off its receive offloads and pauses its queues");
const GUEST_COPIES: Attaching = Degrades("has each merged packet of its guest copied");
const VIRTUAL_FUNCTION: Attaching = Degrades("needs LRO off, and resets the virtual function under it");

/// A bond is not listed, since it passes programs and frames on to its members.
#[rustfmt::skip]
pub const DRIVERS: &[Driver] = &[
    native("atlantic", Resets, "aq_xdp_setup").sends(Always, "aq_xdp_xmit"),
    plain("bnx2x"),
    native("bnxt_en", Resets, "bnxt_xdp_set").sends(WithProgram, "bnxt_xdp_xmit"),
    plain("e1000"),
    plain("e1000e"),
    native("ena", Resets, "ena_xdp_set").sends(WithProgram, "ena_xdp_xmit"),
    native("gve", Resets, "gve_set_xdp").sends(WithProgram, "gve_xdp_xmit").recent(),
    native("hv_netvsc", VIRTUAL_FUNCTION, "netvsc_bpf").sends(Unobserved, "netvsc_ndoxdp_xmit"),
    native("i40e", Resets, "i40e_xdp_setup").sends(WithProgram, "i40e_xdp_xmit").per_cpu(),
    plain("iavf"),
    native("ice", Resets, "ice_xdp_setup_prog").sends(WithProgram, "ice_xdp_xmit"),
    native("igb", Resets, "igb_xdp_setup").sends(WithProgram, "igb_xdp_xmit"),
    plain("igbvf"),
    native("igc", Resets, "igc_xdp_set_prog").sends(Always, "igc_xdp_xmit"),
    native("ixgbe", Resets, "ixgbe_xdp_setup").sends(WithProgram, "ixgbe_xdp_xmit"),
    native("ixgbevf", Resets, "ixgbevf_xdp_setup").drops_redirects(),
    native("mlx4_en", Resets, "mlx4_xdp_set"),
    native("mlx5_core", Resets, "mlx5e_xdp_set").sends(Always, "mlx5e_xdp_xmit").per_cpu(),
    native("mtk_soc_eth", Resets, "mtk_xdp_setup").sends(Always, "mtk_xdp_xmit"),
    native("mvneta", Resets, "mvneta_xdp_setup").sends(Always, "mvneta_xdp_xmit"),
    native("mvpp2", Resets, "mvpp2_xdp_setup").sends(Always, "mvpp2_xdp_xmit"),
    native("nfp", Resets, "nfp_net_xdp_setup_drv").drops_redirects(),
    native("nfp_netvf", Resets, "nfp_net_xdp_setup_drv").drops_redirects(),
    native("nicvf", Resets, "nicvf_xdp_setup").drops_redirects(),
    native("qede", Resets, "qede_xdp_set").sends(WithProgram, "qede_xdp_transmit"),
    plain("r8169"),
    native("sfc", Harmless, "efx_xdp_setup_prog").sends(Always, "efx_xdp_tx_buffers").per_cpu(),
    native("st_gmac", Resets, "stmmac_xdp_set_prog").sends(Always, "stmmac_xdp_xmit"),
    native("st_mac100", Resets, "stmmac_xdp_set_prog").sends(Always, "stmmac_xdp_xmit"),
    native("st_xgmac", Resets, "stmmac_xdp_set_prog").sends(Always, "stmmac_xdp_xmit"),
    plain("tg3"),
    native("tun", GUEST_COPIES, "tun_get_user").sends(Always, "tun_xdp_xmit"),
    native("veth", DegradesPeer, "veth_xdp_set").sends(WithPeer, "veth_xdp_xmit"),
    native("vif", Resets, "xennet_xdp_set").sends(Always, "xennet_xdp_xmit"),
    native("virtio_net", GUEST_OFFLOADS, "virtnet_xdp_set").sends(WithProgram, "virtnet_xdp_xmit"),
    native("vmxnet3", Resets, "vmxnet3_xdp_set").sends(Always, "vmxnet3_xdp_xmit").recent(),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_driver_is_listed_once() {
        assert!(DRIVERS.is_sorted_by(|a, b| a.name < b.name));
    }

    #[test]
    fn manual_has_each_driver_in_one_row_with_its_functions() {
        let manual = include_str!("../../../../docs/drivers.md");
        for driver in DRIVERS {
            let words = [driver.name, driver.attaching.map_or("", |it| it.1), driver.transmits.1];
            let has_all =
                |row: &str| words.iter().all(|it| it.is_empty() || row.contains(&format!("`{it}`")));
            assert!(manual.lines().any(has_all), "{words:?}");
        }
    }
}
