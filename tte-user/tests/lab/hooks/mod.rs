//! Interfaces on which XDP cannot do the job.

mod containers;
mod filters;
mod losses;
mod others;
mod tags;

use anyhow::{Result, ensure};
use tte_lab::{Family, ForeignXdp, Link, Signal, TcpStreams, hosts, wait_for, xdp_program_id};

use crate::harness::{CAPACITY, FORWARD_CHAIN, Lab, SURGE, Tte, WATCH};

#[test]
fn another_xdp_program_is_left_in_place_and_tc_diverts() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let ingress = Link::INGRESS.name;
    let _foreign = ForeignXdp::attach(&lab.router, ingress)?;
    let (config, id) = (lab.config(), xdp_program_id(&lab.router, ingress)?);
    let mut scene = lab.divert(&config, SURGE)?;

    assert!(!scene.tte.hooks()?.iter().any(|hook| hook.starts_with(ingress)));
    assert_eq!(scene.tte.counter("xdp-redirected")?, 0);
    let log = scene.tte.log();
    assert!(log.lines().any(|line| [ingress, "tc", "XDP program"].iter().all(|word| line.contains(word))));

    assert_eq!(xdp_program_id(&scene.lab.router, ingress)?, id);
    scene.tte.end(Signal::SIGTERM)?;
    assert_eq!(xdp_program_id(&scene.lab.router, ingress)?, id);
    Ok(())
}

#[test]
fn tcp_from_a_veth_with_checksum_offload_keeps_working() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        lab.sender.sh("ethtool -K in0 tx on")?;
        let tte = Tte::start(&lab, &lab.config())?;
        tte.until_xdp(true)?;
        let streams =
            TcpStreams::start(&lab.sender, &lab.receiver, &hosts(&lab.prefixes[..12], 1), CAPACITY * SURGE)?;

        wait_for("every stream to run, at more than one link's rate in all", || {
            let before = streams.received();
            let goodput = streams.goodput(WATCH);
            ensure!(goodput > CAPACITY * 1.1, "the goodput is {goodput}");
            ensure!(
                before.iter().zip(streams.received()).all(|(&before, after)| after > before),
                "one stalled"
            );
            Ok(())
        })?;
        assert_eq!(streams.resets(), 0);
        let errors = lab.receiver.sh("nstat --ignore --noupdate --zeros TcpInCsumErrors")?;
        assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    }
    Ok(())
}

#[test]
fn a_forward_chain_disarms_xdp_and_does_not_detach_it() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;
    let program = || xdp_program_id(&scene.lab.router, Link::INGRESS.name);
    let id = program()?;
    assert!(id.is_some());

    scene.lab.router.sh(FORWARD_CHAIN)?;
    scene.tte.until_xdp(false)?;
    let by_xdp = scene.tte.counter("xdp-redirected")?;
    scene.tte.until_counted("tc-redirected")?;
    assert_eq!((program()?, scene.tte.counter("xdp-redirected")?), (id, by_xdp));

    scene.lab.router.sh("nft flush ruleset")?;
    scene.tte.until_counted("xdp-redirected")?;
    assert_eq!(program()?, id);
    Ok(())
}

/// Its ports take the tags out of their frames, so even generic XDP would not see them.
#[test]
fn what_arrives_on_a_bridge_is_diverted_by_tc_even_if_xdp_is_asked_for() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.bridge_ingress("br0")?;
    let config = lab.config().hook("xdp").dataplane("ingress = ['br0']");
    let scene = lab.divert(&config, SURGE)?;

    scene.tte.until_logged("br0: using the tc hook, because XDP cannot see VLAN tags")?;
    assert_eq!(scene.tte.counter("xdp-redirected")?, 0);
    Ok(())
}
