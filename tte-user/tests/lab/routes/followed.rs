//! Backups that follow the kernel's routes, and the MTU that those routes give.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, ensure};
use serde_json::Value;
use tte_lab::{Family, Link, UdpLoad, wait_for};

use crate::harness::{Config, HOT, Lab, SURGE, Tte, hold, is_home, is_relieved, settle};

const FROM_ROUTES: &str = "from = 'routes'";
const BY_INTERFACE: &str = "interface = 'bak'";

fn config(keys: &str) -> Config {
    let links = Config::default().link(Link::PRIMARY).link(Link::BACKUP);
    links.in_last_backup(&format!("[[backup]]\nprotects = 'pri'\n{keys}")).quick()
}

/// A router whose one default route leaves by the primary.
fn lab(family: Family) -> Result<Lab> {
    let lab = Lab::new(family)?;
    lab.use_default_route()?;
    Ok(lab)
}

fn second_default(family: Family) -> String {
    format!("{} via {} metric 2000", family.default_route(), Link::BACKUP.neighbour(family))
}

/// Waits until `tte show backups` gives a flow these backups, or this gap.
fn expect(tte: &Tte, flow: &str, expected: &str) -> Result<()> {
    wait_for(&format!("{flow} to have {expected}"), || {
        let shown: Value = serde_json::from_str(&tte.ask(&["show", "backups", "--json"])?.success()?)?;
        let mut flows = shown["flows"].as_array().into_iter().flatten();
        let found = flows.find(|it| it["flow"] == flow).unwrap_or(&Value::Null);
        let names = found["backups"].as_array().into_iter().flatten().chain([&found["gap"]]);
        ensure!(names.filter_map(Value::as_str).collect::<Vec<_>>().join(", ") == expected, "{shown}");
        Ok(())
    })
}

#[test]
fn a_withdrawn_route_brings_traffic_home_and_a_new_gateway_is_followed() -> Result<()> {
    for (family, keys, gateway) in
        [(Family::V4, BY_INTERFACE, "10.3.0.77"), (Family::V6, FROM_ROUTES, "fe80::77")]
    {
        let lab = lab(family)?;
        lab.router.ip(&format!("route add {}", second_default(family)))?;
        let scene = lab.divert(&config(keys), HOT)?;
        assert!(!scene.tte.log().contains("no path has been learnt"), "the start must wait for the routes");
        scene.lab.router.ip(&format!("route del {}", second_default(family)))?;
        settle(&scene.traffic, "the traffic to come home", is_home)?;
        scene.tte.until_logged("it has no paths, because")?;

        scene.lab.receiver.ip(&format!("address add {gateway}/24 dev bak"))?;
        scene
            .lab
            .router
            .ip(&format!("route add {} via {gateway} dev bak metric 2000", family.default_route()))?;
        scene.relieved()?;
        assert_eq!(scene.tte.until_backup(true)?["via"], gateway);
    }
    Ok(())
}

#[test]
fn connections_that_exceed_the_mtu_of_the_backups_route_stay_until_it_is_raised() -> Result<()> {
    for (family, mtu) in [(Family::V4, "mtu 1300"), (Family::V6, "mtu lock 1300")] {
        let lab = lab(family)?;
        lab.router.ip(&format!("route add {} {mtu}", second_default(family)))?;
        let tte = Tte::start(&lab, &lab.config())?;
        tte.until_logged("the MTU of a route by bak (1300)")?;
        let traffic = lab.send(UdpLoad { frame_len: 1400, ..lab.load(HOT) })?;
        tte.until_link(Link::PRIMARY, "the MTU to be blamed", |link| link["unrelieved"]["cause"] == "mtu")?;
        hold(&traffic, "all traffic to stay home", is_home)?;
        lab.router.ip(&format!("route replace {}", second_default(family)))?;
        settle(&traffic, "relief", is_relieved)?;
    }
    Ok(())
}

#[test]
fn each_prefix_takes_only_the_routes_that_cannot_lead_back() -> Result<()> {
    const BACKUP: &str = "bak via 10.3.0.2";
    let lab = lab(Family::V4)?;
    let (ip, primary) = (|commands: &str| lab.router.ip(commands), Link::PRIMARY.neighbour(Family::V4));
    let tte = Tte::start(&lab, &config(FROM_ROUTES))?;
    expect(&tte, "0.0.0.0/0", "no-route")?;
    ip(&format!(
        "nexthop add id 7 via 10.3.0.2 dev bak
         route add default nhid 7 metric 200
         route add 198.51.100.0/24 via {primary}
         route add 198.51.100.9/32 via {primary}
         route add 172.16.0.0/16 via {primary}
         route add 203.0.113.0/24 nexthop via {primary} nexthop via 10.3.0.2"
    ))?;
    for flow in ["0.0.0.0/0", "198.51.100.0/24", "203.0.113.0/24"] {
        expect(&tte, flow, BACKUP)?;
    }
    expect(&tte, "198.51.100.9/32", "no-route")?;
    expect(&tte, "172.16.0.0/16", "only-covering")?;

    // A wider blackhole says that what lies within it is not for the default route.
    ip("route add blackhole 198.51.0.0/16")?;
    expect(&tte, "198.51.100.0/24", "only-covering")?;
    ip("route del blackhole 198.51.0.0/16")?;

    for sign_of_the_inside in ["192.168.7.0/24 via 10.3.0.2", "192.0.2.7/32 via 10.3.0.2 proto ospf"] {
        ip(&format!("route add {sign_of_the_inside}"))?;
        expect(&tte, "0.0.0.0/0", "interior")?;
        expect(&tte, "203.0.113.0/24", BACKUP)?;
        ip(&format!("route del {sign_of_the_inside}"))?;
        expect(&tte, "198.51.100.0/24", BACKUP)?;
    }

    ip(
        "route add ::/0 via fe80::2 dev pri metric 10\nroute add ::/0 via fe80::3 dev bak metric 20 expires 3600",
    )?;
    lab.receiver.ip("address add fe80::3/64 dev bak")?;
    ip(
        "route add 192.0.2.0/24 via inet6 fe80::2 dev pri\nroute add 192.0.2.0/24 via inet6 fe80::3 dev bak metric 9",
    )?;
    expect(&tte, "::/0", "bak via fe80::3")?;
    expect(&tte, "192.0.2.0/24", "bak via fe80::3")?;
    ip("route replace ::/0 via fe80::3 dev bak metric 20 expires 1")?;
    expect(&tte, "::/0", "no-route")
}

#[test]
fn check_says_why_a_route_through_an_interior_neighbour_is_not_used() -> Result<()> {
    let lab = lab(Family::V4)?;
    lab.router.ip(&format!("route add {} proto ospf", second_default(Family::V4)))?;
    for keys in [FROM_ROUTES, BY_INTERFACE] {
        let report = lab.tte(&["check"], &config(keys))?.success()?;
        assert!(report.contains("an IGP has routes by bak"), "{report}");
    }
    Ok(())
}

#[test]
fn a_route_without_a_gateway_on_ethernet_is_reported_only_if_there_is_no_other() -> Result<()> {
    let lab = lab(Family::V4)?;
    let is_reported =
        || anyhow::Ok(lab.tte(&["check"], &config(BY_INTERFACE))?.success()?.contains("names no gateway"));
    lab.router.ip("route add default dev bak metric 3000")?;
    assert!(is_reported()?);
    lab.router.ip(&format!("route add {}", second_default(Family::V4)))?;
    assert!(!is_reported()?);
    Ok(())
}

#[test]
fn a_named_interface_follows_a_wider_route_or_the_default_of_its_own_table() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("route add default via 10.3.0.2")?;
    let scene = lab.divert(&config(BY_INTERFACE), SURGE)?;
    scene.lab.router.ip("route del default")?;
    scene.tte.until_backup(false)?;
    scene.lab.router.ip("route add default via 10.3.0.2 table 200\nrule add from 10.3.0.1 lookup 200")?;
    scene.tte.until_backup(true)?;
    scene.relieved().map(drop)
}

/// The far end of a new tun device of the router.
#[allow(unsafe_code, reason = "only an ioctl attaches a file to a tun device")]
fn open_tun(lab: &Lab, name: &str) -> Result<File> {
    lab.router.enter(|| {
        let file =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let mut request = [0_u8; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2]
            .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
        // SAFETY: The buffer has the size of the `ifreq` that the kernel reads and writes, and outlives the call.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        ensure!(status == 0, std::io::Error::last_os_error());
        Ok(file)
    })
}

#[test]
fn a_tunnel_without_a_gateway_takes_both_families() -> Result<()> {
    for (family, protocol_offset) in [(Family::V4, 9), (Family::V6, 6)] {
        let lab = lab(family)?;
        let tunnel = open_tun(&lab, "tun0")?;
        lab.router.ip(
            "link set tun0 up\nroute add 0.0.0.0/0 dev tun0 metric 2000\nroute add ::/0 dev tun0 metric 2000",
        )?;
        let scene = lab.start(&config("interface = 'tun0'"), HOT)?;
        assert_eq!(scene.tte.until_backup(true)?["via"], Value::Null);
        wait_for("diverted UDP in the tunnel", || {
            let mut packet = [0; 2048];
            loop {
                let length = (&tunnel).read(&mut packet)?;
                if length > 400 && i32::from(packet[protocol_offset]) == libc::IPPROTO_UDP {
                    return Ok(());
                }
            }
        })?;
    }
    Ok(())
}
