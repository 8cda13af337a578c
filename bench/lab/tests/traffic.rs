//! The instruments, held against links whose behaviour is known.

use std::time::Duration;

use anyhow::{Result, ensure};
use tte_lab::{
    Family, ForeignXdp, Link, Mac, Rate, Tap, TcpStreams, Topology, UdpLoad, UdpTraffic, hosts, wait_for,
    xdp_program_id,
};

const CAPACITY: Rate = Rate::mbit(10.0);
const WINDOW: Duration = Duration::from_millis(500);

#[test]
fn a_link_drops_what_exceeds_its_capacity() -> Result<()> {
    for family in Family::ALL {
        let lab = Topology::new(CAPACITY)?;
        let prefixes = family.prefixes(4);
        lab.route(&prefixes, Link::PRIMARY)?;
        let load = UdpLoad::new(hosts(&prefixes, 4), CAPACITY * 2.0);
        let traffic = UdpTraffic::start(&lab.sender, &lab.receiver, load)?;
        wait_for("half of the traffic to be lost", || {
            let report = traffic.measure(WINDOW)?;
            ensure!((report.loss() - 0.5).abs() < 0.02, "{report}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_report_tells_which_link_each_connection_took() -> Result<()> {
    for family in Family::ALL {
        let lab = Topology::new(CAPACITY)?;
        let prefixes = family.prefixes(2);
        lab.route(&prefixes[..1], Link::PRIMARY)?;
        lab.route(&prefixes[1..], Link::BACKUP)?;
        let load = UdpLoad::new(hosts(&prefixes, 4), CAPACITY * 0.5);
        let report = UdpTraffic::start(&lab.sender, &lab.receiver, load)?.measure(WINDOW)?;
        assert_eq!(report.to(prefixes[0]).share_on(Link::PRIMARY), 1.0, "{report}");
        assert_eq!(report.connections_on(Link::BACKUP), hosts(&prefixes[1..], 4).into_iter().collect());
        assert_eq!(report.path_changes(), 0);
    }
    Ok(())
}

#[test]
fn tcp_streams_fill_a_link_and_notice_a_reset() -> Result<()> {
    let lab = Topology::new(CAPACITY)?;
    let prefixes = Family::V4.prefixes(4);
    lab.route(&prefixes, Link::PRIMARY)?;
    let streams = TcpStreams::start(&lab.sender, &lab.receiver, &hosts(&prefixes, 1), CAPACITY * 2.0)?;
    wait_for("the link to fill", || {
        let goodput = streams.goodput(WINDOW);
        ensure!(CAPACITY * 0.9 < goodput && goodput < CAPACITY, "{goodput}");
        Ok(())
    })?;
    assert_eq!(streams.resets(), 0);

    lab.router.sh(&format!(
        "nft 'add table ip lab; add chain ip lab transit {{ type filter hook forward priority 0; }}'
         nft add rule ip lab transit ip daddr {} meta l4proto tcp reject with tcp reset",
        prefixes[0]
    ))?;
    wait_for("the reset", || {
        ensure!(streams.resets() == 1);
        Ok(())
    })
}

#[test]
fn a_raw_frame_passes_the_foreign_xdp_program() -> Result<()> {
    const EXPERIMENTAL_ETHER_TYPE: [u8; 2] = [0x88, 0xb5];
    let lab = Topology::new(CAPACITY)?;
    let name = Link::INGRESS.name;
    assert_eq!(xdp_program_id(&lab.router, name)?, None);
    let _program = ForeignXdp::attach(&lab.router, name)?;
    assert!(xdp_program_id(&lab.router, name)?.is_some());

    let (to, from) = (Mac::of(&lab.router, name)?, Mac::of(&lab.sender, name)?);
    let frame = [&to.0[..], &from.0, &EXPERIMENTAL_ETHER_TYPE, &[7; 46]].concat();
    let capture = Tap::open(&lab.router, name)?;
    Tap::open(&lab.sender, name)?.send(&frame)?;
    wait_for("the frame", || {
        ensure!(capture.arrivals()?.contains(&frame));
        Ok(())
    })
}
