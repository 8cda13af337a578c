//! A router that is also a host of containers.

use std::fs;
use std::time::Instant;

use anyhow::Result;
use tte_lab::{Daemon, Family, Installation, Namespace, Signal, xdp_program_id};

use crate::harness::{BINARY, Lab, SURGE, Tte, figure, is_relieved, settle};

const RULE: &str = "[[rule]]\nprotocol = 'sctp'\ndiscard = true";

/// Gives the router veths with addresses and default offloads, whose far ends are in the result.
fn add_containers(lab: &Lab, count: u32) -> Result<Namespace> {
    let far = Namespace::new("containers")?;
    lab.router.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
    let add = |n: u32| {
        let (path, address) = (far.path(), format!("172.20.{}.{}/30", n / 64, n % 64 * 4 + 1));
        format!(
            "link add c{n} up type veth peer name c{n} netns {}\naddress add {address} dev c{n}\n",
            path.display()
        )
    };
    lab.router.ip(&(0..count).map(add).collect::<String>())?;
    Ok(far)
}

#[test]
fn container_keeps_its_offloads() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let container = add_containers(&lab, 1)?;
    let before = container.sh("ethtool -k c0")?;
    let tte = Tte::start(&lab, &lab.config())?;
    tte.until_xdp(true)?;
    assert_eq!((container.sh("ethtool -k c0")?, xdp_program_id(&lab.router, "c0")?), (before, None));
    Ok(())
}

#[test]
fn thousand_containers_need_no_descriptor_each() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let _containers = add_containers(&lab, 1000)?;
    let traffic = lab.send(lab.load(SURGE))?;
    for (case, config) in [
        ("defaults", lab.config()),
        ("XDP everywhere", lab.config().hook("xdp")),
        ("a rule", lab.config().in_last_backup(RULE)),
    ] {
        let (installation, start) = (Installation::new(BINARY, &config.to_string())?, Instant::now());
        let mut tte = Tte::from(Daemon::start(installation.with_max_files(1024), &lab.router)?);
        let ready = start.elapsed();
        tte.until_counted("xdp-redirected")?;
        settle(&traffic, "relief", is_relieved)?;

        let descriptors = fs::read_dir(format!("/proc/{}/fd", tte.id()))?.count();
        assert!(descriptors < 256 && tte.log().lines().count() < 200, "{case}: {descriptors} descriptors");
        assert!(!tte.log().contains("driver") && !tte.log().contains("cannot attach"));
        let filters = || lab.router.sh("tc filter show dev c999 ingress");
        assert_eq!(filters()?.contains("tte_rules_in"), case == "a rule");
        let stop = Instant::now();
        tte.end(Signal::SIGTERM)?;
        assert_eq!(filters()?, "");
        figure(format!(
            "1000 veths, {case}: {descriptors} descriptors, start {ready:.1?}, stop {:.1?}",
            stop.elapsed()
        ));
    }
    Ok(())
}
