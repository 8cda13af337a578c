//! Real drivers on emulated NICs, with their offloads as they come. QEMU wires the NICs to each other in pairs.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use etherparse::{SlicedPacket, TransportSlice};
use tte_lab::{Family, Link, Namespace, Outcome, Signal, Tap, TcpStreams, hosts, wait_for, xdp_program_id};

use crate::harness::{CAPACITY, FORWARD_CHAIN, GLANCE, Lab, SURGE, Tte};
use crate::support::{Hook, prefix, reload, surge};

const LINKS: [Link; 3] = [Link::INGRESS, Link::PRIMARY, Link::BACKUP];

/// Moves the next pair of a driver's NICs to the router and to `far`.
fn plug(lab: &Lab, driver: &str, name: &str, far: &Namespace, far_name: &str) -> Result<()> {
    for (namespace, name) in [(&lab.router, name), (far, far_name)] {
        // The NICs of a pair are neighbours on the bus.
        let script = format!(
            "modprobe -a virtio_pci {driver}
             nic=$(basename $(ls -d /sys/bus/*/drivers/{driver}/*/net/* | xargs -n 1 realpath | sort | head -n 1))
             ip link set $nic netns {} name {name}",
            namespace.path().display()
        );
        let mut shell = Command::new("sh");
        shell.args(["-ec", &script]);
        Outcome::of(shell)?.success()?;
        namespace.ip(&format!("link set {name} up"))?;
    }
    wait_for("carrier", || {
        ensure!(lab.router.ip(&format!("link show {name}"))?.contains("state UP"), "there is none");
        Ok(())
    })
}

fn plug_ingress(lab: &Lab, driver: &str) -> Result<()> {
    lab.router.ip("link del in0")?;
    plug(lab, driver, "in0", &lab.sender, "in0")?;
    lab.set_up_ingress()
}

/// The lab, with NICs in place of the router's veths.
fn lab_on(driver: &str) -> Result<Lab> {
    let lab = Lab::new(Family::V4)?;
    plug_ingress(&lab, driver)?;
    for link in [Link::PRIMARY, Link::BACKUP] {
        lab.remove_link(link)?;
        plug(&lab, driver, link.name, &lab.wire, &format!("{}-near", link.name))?;
        lab.continue_link(link, CAPACITY)?;
    }
    lab.route(&lab.prefixes, Link::PRIMARY)?;
    Ok(lab)
}

/// How often each port has lost or gained carrier, and its offloads.
fn state_of_ports(lab: &Lab) -> Result<Vec<String>> {
    let state = |Link { name, .. }| format!("cat /sys/class/net/{name}/carrier_changes; ethtool -k {name}");
    LINKS.into_iter().map(|link| lab.router.sh(&state(link))).collect()
}

/// The source ports of the TCP segments that have arrived.
fn connections(tap: &Tap) -> Result<BTreeSet<u16>> {
    let port = |frame: &Vec<u8>| match SlicedPacket::from_ethernet(frame).ok()?.transport? {
        TransportSlice::Tcp(tcp) => Some(tcp.source_port()),
        _ => None,
    };
    Ok(tap.arrivals()?.iter().filter_map(port).collect())
}

fn relieves_tcp_and_disturbs_no_port(driver: &str) -> Result<()> {
    let lab = lab_on(driver)?;
    let before = state_of_ports(&lab)?;
    let mut tte = Tte::start(&lab, &lab.config())?;
    let streams =
        TcpStreams::start(&lab.sender, &lab.receiver, &hosts(&lab.prefixes[..12], 1), CAPACITY * SURGE)?;
    wait_for("relief, with no connection on both links", || {
        let taps = [Tap::open(&lab.receiver, "pri")?, Tap::open(&lab.receiver, "bak")?];
        let goodput = streams.goodput(GLANCE);
        let (home, diverted) = (connections(&taps[0])?, connections(&taps[1])?);
        ensure!(goodput > CAPACITY * 1.1, "the goodput is {goodput}");
        ensure!(home.is_disjoint(&diverted), "{home:?} are home and {diverted:?} diverted");
        Ok(())
    })?;
    assert_eq!((streams.resets(), tte.counter("redirect-failed")?), (0, 0));
    drop(streams);
    assert_eq!(state_of_ports(&lab)?, before);

    reload(&tte, &lab.config().control("high-samples = 4"))?;
    lab.router.sh(FORWARD_CHAIN)?;
    tte.until_logged("XDP would skip")?;
    tte.end(Signal::SIGTERM)?;
    assert_eq!(state_of_ports(&lab)?, before);
    Ok(())
}

#[test]
fn tcp_is_relieved_on_virtio_and_no_port_is_disturbed() -> Result<()> {
    relieves_tcp_and_disturbs_no_port("virtio_net")
}

#[test]
fn tcp_is_relieved_on_an_intel_nic_and_no_port_is_disturbed() -> Result<()> {
    relieves_tcp_and_disturbs_no_port("e1000e")
}

/// Like ixgbe, vmxnet3 stops its port for XDP. In Linux 6.1 it has none, and gets generic XDP.
#[test]
fn driver_that_resets_gets_xdp_only_on_request_and_then_keeps_it() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    plug_ingress(&lab, "vmxnet3")?;
    lab.router.sh("ethtool -K in0 rxvlan off lro off")?;
    let features =
        lab.router.enter(tte::kernel::read_state)?.interface_named("in0").and_then(|nic| nic.xdp_features);
    let (is_native, forced) = (features.is_some(), lab.config().hook("xdp"));
    let changes = || lab.router.sh("cat /sys/class/net/in0/carrier_changes");
    let program = || xdp_program_id(&lab.router, "in0");
    let at_first = changes()?;
    let tte = Tte::start(&lab, &lab.config())?;
    assert_eq!((changes()?, program()?), (at_first.clone(), None));
    let checked = lab.tte(&["check"], &forced)?.to_string();
    let warning = "in0: with hook = \"xdp\", attaching XDP takes its link down";
    assert_eq!(checked.contains(warning), is_native, "{checked}");

    reload(&tte, &forced)?;
    let (bounced, id) = (changes()?, program()?.context("XDP is not attached")?);
    assert_eq!(bounced != at_first, is_native);
    let _traffic = surge(&lab, lab.family)?;
    Hook::Xdp.until_used(&tte)?;

    lab.router.sh(FORWARD_CHAIN)?;
    tte.until_xdp(false)?;
    Hook::Tc.until_used(&tte)?;
    // A first rule replaces the programs.
    let rule = format!("[[rule]]\ndestination = '{}'\nprotocol = 'sctp'\ndiscard = true", prefix(lab.family));
    reload(&tte, &lab.config().in_last_backup(&rule))?;
    assert_eq!((changes()?, program()?), (bounced, is_native.then_some(id)));
    Ok(())
}
