//! Interfaces, policy rules and IPsec.

use tte::kernel::{Family, Interface, InterfaceKind, KernelState, PerFamily, RpFilter};
use tte_core::units::Rate;

use crate::mirrored::{Mirrored, read_kernel, router};

fn e1(lab: &Mirrored) -> &Interface {
    &lab.kernel.interfaces[&11]
}

/// What XDP would skip for IPv4 from e1 to `egress`.
pub fn obstacles(kernel: &KernelState, egress: u32) -> Vec<String> {
    tte::kernel::xdp_obstacles(kernel, 11, egress, Family::Ipv4).iter().map(ToString::to_string).collect()
}

#[test]
fn interfaces_are_described() {
    let namespace = router();
    namespace
        .ip("link set e1 address 02:00:00:00:00:01 mtu 9000\nlink add sub index 30 link e1 type macvlan
                  link add br0 index 31 type bridge\nlink set e3 master br0\ntuntap add tun0 mode tun")
        .unwrap();
    let kernel = read_kernel(&namespace);

    let e1 = kernel.interface_named("e1").unwrap();
    assert_eq!((e1.index, e1.mac, e1.mtu, e1.ipv6_mtu), (11, Some([2, 0, 0, 0, 0, 1]), 9000, Some(9000)));
    assert_eq!((&e1.kind, e1.driver.as_deref(), e1.parent), (&InterfaceKind::Veth, Some("veth"), None));
    assert_eq!(e1.addresses, ["10.1.0.1/24".parse().unwrap(), "fd01::1/64".parse().unwrap()]);
    assert!(e1.ethernet && e1.up);
    assert_eq!(kernel.interfaces[&30].kind, InterfaceKind::Macvlan);
    assert_eq!(kernel.port_of(30), Some(e1));
    assert_eq!(kernel.speed_of(30), Some(Rate::from_mbps(10_000)));
    assert_eq!(
        (&kernel.interfaces[&31].kind, kernel.interfaces[&13].master),
        (&InterfaceKind::Bridge, Some(31))
    );
    let tun = kernel.interface_named("tun0").unwrap();
    assert_eq!((&tun.kind, tun.ethernet, tun.mac), (&InterfaceKind::Tun, false, None));
    assert_eq!(kernel.unread, []);
}

#[test]
fn changes_of_an_interface_are_followed() {
    let mut lab = Mirrored::start(router());
    for on in [true, false, true] {
        let (word, state, number) = if on { ("on", "up", "1") } else { ("off", "down", "0") };
        lab.sh(&format!("ip link set p1 {state}; ethtool -K e1 rxvlan {word}; ethtool -K p1 gro {word}"));
        lab.namespace.sysctl("net.ipv4.conf.e1.forwarding", number).unwrap();
        lab.namespace.sysctl("net.ipv6.conf.all.forwarding", number).unwrap();
        lab.expect(|lab| (e1(lab).carrier, e1(lab).rx_vlan_offload), (on, on));
        lab.sh(&format!("ethtool -K e1 rx-vlan-stag-hw-parse {word}"));
        lab.expect(|lab| (e1(lab).rx_stag_offload, e1(lab).parses_checksums), (on, false));
        lab.expect(|lab| e1(lab).forwarding, PerFamily { ipv4: on, ipv6: on });
    }
    lab.namespace.sysctl("net.ipv4.conf.all.rp_filter", "2").unwrap();
    lab.namespace.sysctl("net.ipv6.conf.e1.mtu", "1400").unwrap();
    lab.expect(|lab| (e1(lab).rp_filter, e1(lab).ipv6_mtu), (RpFilter::Loose, Some(1400)));
    lab.ip("link del e1");
    lab.expect(|lab| lab.kernel.interface_named("e1").is_none(), true);
}

#[test]
fn xdp_program_of_another_is_noticed() {
    let mut lab = Mirrored::start(router());
    let _program = tte_lab::ForeignXdp::attach(&lab.namespace, "e1").unwrap();
    let id = tte_lab::xdp_program_id(&lab.namespace, "e1").unwrap().unwrap();
    lab.expect(|lab| e1(lab).xdp_program.map(u64::from), Some(id));
}

#[test]
fn veth_takes_redirected_frames_once_its_peer_has_gro() {
    let mut lab = Mirrored::start(router());
    if e1(&lab).xdp_features.is_none() {
        return eprintln!("skipped: this kernel does not report XDP features");
    }
    for (word, expected) in [("on", true), ("off", false)] {
        lab.sh(&format!("ethtool -K p1 gro {word}"));
        lab.expect(|lab| e1(lab).xdp_features.unwrap().ndo_xmit, expected);
    }
}

#[test]
fn shapers_and_filters_are_obstacles_only_on_the_packets_way() {
    let mut lab = Mirrored::start(router());
    lab.sh("ip link add sub index 30 link e2 type macvlan
            tc qdisc add dev e1 root tbf rate 1mbit burst 10k limit 10k
            tc qdisc add dev e2 root htb
            tc qdisc add dev e3 root pfifo
            tc qdisc add dev e3 ingress
            tc filter add dev e3 ingress u32 match u32 0 0");
    lab.expect(|lab| obstacles(&lab.kernel, 30), vec!["the htb qdisc on e2".to_owned()]);
    lab.expect(|lab| lab.kernel.interfaces[&13].ingress_filters.len(), 1);
    assert_eq!(obstacles(&lab.kernel, 13), [""; 0]);
    lab.sh("tc qdisc add dev e1 clsact; tc filter add dev e1 ingress u32 match u32 0 0");
    lab.expect(|lab| obstacles(&lab.kernel, 13), vec!["the tc filter u32 on e1".to_owned()]);
}

#[test]
fn ipsec_policy_is_an_obstacle_while_it_exists() {
    let mut lab = Mirrored::start(router());
    lab.ip("xfrm policy add dst 20.0.0.0/8 dir fwd action block");
    lab.expect(|lab| obstacles(&lab.kernel, 12), vec!["the IPsec policies".to_owned()]);
    lab.ip("xfrm policy flush");
    lab.expect(|lab| lab.kernel.ipsec, false);
}

#[test]
fn without_privileges_the_rest_is_read_and_the_firewall_is_an_obstacle() {
    let namespace = router();
    let (kernel, routes) = namespace.enter(|| {
        const NOBODY: libc::uid_t = 65534;
        #[allow(unsafe_code, reason = "libc's wrapper would change the user of every thread")]
        // SAFETY: The call takes no pointers, and affects only this thread, which ends with the closure.
        let status = unsafe { libc::syscall(libc::SYS_setresuid, NOBODY, NOBODY, NOBODY) };
        assert_eq!(status, 0);
        (tte::kernel::read_state().unwrap(), tte::kernel::read_routes().unwrap())
    });
    assert_eq!(kernel.speed_of(11), Some(Rate::from_mbps(10_000)));
    assert!(routes.iter().any(|(key, _)| key.to_string() == "10.1.0.0/24"));
    let expected = "nftables, which cannot be read: permission denied; run as root".to_owned();
    assert!(obstacles(&kernel, 12).contains(&expected), "{:?}", kernel.unread);
    let distinction =
        tte::kernel::distinctions(&kernel, 11, 12, [10, 2, 0, 2].into(), Family::Ipv4)[0].cause.to_string();
    assert!(distinction.contains("which cannot be read"), "{distinction}");
}
