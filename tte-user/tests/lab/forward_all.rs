//! The promises hold when XDP forwards primary traffic too.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use tte_ebpf::MAX_METERS;
use tte_lab::{Family, Link, Signal};

use crate::harness::{
    CALM, CAPACITY, Config, Lab, Probe, Prober, SURGE, Scene, hold, is_home, number, settle, settle_and_hold,
};

/// One checksum in 65,536 looks unfinished, which sends its packet through the kernel.
const STRAYS: u64 = 3;

const FIREWALL: &str = "nft 'add table inet lab; add chain inet lab transit { type filter hook forward priority 0; policy drop; }'";

#[test]
fn traffic_at_home_bypasses_the_kernel_and_follows_its_routes() -> Result<()> {
    for family in Family::ALL {
        let Scene { lab, tte, traffic } = &forwarding(family, CALM)?;
        let by_kernel = kernel_forwarded(lab)?;
        hold(traffic, "all traffic to be home", is_home)?;
        assert!(kernel_forwarded(lab)? <= by_kernel + STRAYS);

        let (dropped, rerouted) = (lab.prefixes[0], lab.prefixes[1]);
        lab.router.ip(&format!(
            "route replace blackhole {dropped}\nroute replace {rerouted} via {}",
            Link::BACKUP.neighbour(family)
        ))?;
        settle_and_hold(traffic, "the new routes to be followed", |report| {
            report.to(dropped).loss() == 1.0
                && report.to(rerouted).share_on(Link::BACKUP) == 1.0
                && is_home(&report.except(dropped).except(rerouted))
        })?;
        assert_eq!((tte.moves()?, &tte.status()?["counters"]["redirect-failed"]), (0.0, &0.into()));
    }
    Ok(())
}

#[test]
fn a_surge_is_relieved_and_packets_on_either_link_change_only_in_their_ttl() -> Result<()> {
    let scene = forwarding(Family::V4, SURGE)?;
    scene.relieved()?;
    let prober = Prober::new(&scene.lab)?;
    let probes: Vec<_> = prober.probes().collect();
    let expiring = prober.probes().map(|probe| probe.with_ttl(1));
    let arrivals = prober.exchange(&expiring.chain(probes.iter().cloned()).collect::<Vec<_>>())?;
    assert_eq!(arrivals.all(), probes.iter().map(Probe::forwarded).collect::<Result<BTreeSet<_>>>()?);
    assert!(!arrivals.primary.is_empty() && !arrivals.backup.is_empty());
    Ok(())
}

#[test]
fn the_kernel_takes_over_without_loss_from_a_daemon_that_hangs_or_is_killed() -> Result<()> {
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        let Scene { lab, tte, traffic } = &mut forwarding(Family::V4, CALM)?;
        let (by_kernel, start) = (kernel_forwarded(lab)?, Instant::now());
        tte.signal(signal)?;
        settle(traffic, "the kernel to forward", |_| {
            kernel_forwarded(lab).is_ok_and(|now| now > by_kernel + STRAYS)
        })?;
        assert_eq!(traffic.since(start)?.loss(), 0.0);
        tte.signal(Signal::SIGCONT)?;
    }
    Ok(())
}

#[test]
fn it_is_refused_with_the_reason_where_xdp_would_skip_a_firewall_or_shaper() -> Result<()> {
    let shaper = "tc qdisc add dev pri root tbf rate 1mbit burst 5k limit 5k";
    for (script, reason) in [(FIREWALL, "nftables chain inet lab transit"), (shaper, "tbf")] {
        let lab = Lab::new(Family::V4)?;
        lab.router.sh(script)?;
        for command in ["check", "run"] {
            let outcome = lab.tte(&[command], &config(&lab))?;
            assert_eq!(outcome.code, Some(2));
            assert!(outcome.stderr.contains("is refused") && outcome.stderr.contains(reason), "{outcome:?}");
        }
    }
    Ok(())
}

#[test]
fn where_xdp_would_do_harm_the_kernel_forwards_and_the_warning_says_why() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("ethtool -K in0 rxvlan on")?;
    let checked = lab.tte(&["check"], &config(&lab))?;
    assert!(
        checked.to_string().contains("in0: forward = \"all\" has no effect there, because attaching"),
        "{checked}"
    );
    let config = config(&lab);
    assert_eq!(lab.divert(&config, SURGE)?.tte.counter("xdp-redirected")?, 0);
    Ok(())
}

#[test]
fn a_firewall_that_appears_later_gets_the_traffic_back() -> Result<()> {
    let Scene { lab, tte, traffic } = &forwarding(Family::V4, CALM)?;
    lab.router.sh(FIREWALL)?;
    settle_and_hold(traffic, "the firewall to drop everything", |report| report.loss() == 1.0)?;
    tte.until_logged("nftables chain inet lab transit")
}

#[test]
fn a_primary_that_takes_no_redirected_frames_is_left_to_the_kernel() -> Result<()> {
    let Scene { lab, tte, traffic } = &forwarding(Family::V4, CALM)?;
    lab.wire.sh("ethtool -K pri-near gro off")?;
    tte.until_logged("frames that XDP redirects")?;
    settle_and_hold(traffic, "all traffic to be home", is_home).map(drop)
}

#[test]
fn more_exits_than_there_are_meters_leave_room_for_a_link_that_is_named_later() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.remove_link(Link::BACKUP)?;
    let exit = |number| format!("link add exit{number} up link {} type macvlan\n", Link::PRIMARY.name);
    lab.router.sh("sysctl -w net.ipv6.conf.default.disable_ipv6=1")?;
    lab.router.ip(&(0..MAX_METERS).map(exit).collect::<String>())?;
    lab.router.sh("sysctl -w net.ipv6.conf.default.disable_ipv6=0")?;
    // Its index is now above theirs.
    lab.add_link(Link::BACKUP, CAPACITY)?;
    let all = |config: Config| config.dataplane("forward = 'all'\ningress = ['in0']");
    let (early, late) = (all(Config::default().link(Link::PRIMARY)), all(lab.config()));
    let scene = lab.start(&early, SURGE)?;

    scene.tte.configure(&late)?;
    let reloaded = scene.tte.ask(&["reload"])?.success()?;
    assert!(!reloaded.contains("can be measured"), "{reloaded}");
    scene.relieved()?;
    scene.tte.until_link(Link::BACKUP, "its load", |link| number(&link["load_bps"]) > 1e6).map(drop)
}

fn config(lab: &Lab) -> Config {
    lab.config().dataplane("forward = 'all'")
}

/// Traffic that XDP has begun to forward.
fn forwarding(family: Family, load: f64) -> Result<Scene> {
    let lab = Lab::new(family)?;
    lab.keep_ingress_queue()?;
    let config = config(&lab);
    let scene = lab.start(&config, load)?;
    scene.tte.until_counted("xdp-redirected")?;
    Ok(scene)
}

/// How many packets the router's kernel has forwarded.
fn kernel_forwarded(lab: &Lab) -> Result<u64> {
    let counter = if lab.family == Family::V4 { "IpForwDatagrams" } else { "Ip6OutForwDatagrams" };
    Ok(lab.router.sh(&format!("nstat -asz {counter} | awk 'NR == 2 {{ print $2 }}'"))?.trim().parse()?)
}
