//! What tte tells other routers, through FRR's flooding.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use tte_lab::{Rate, Signal, Tap, UdpLoad, UdpTraffic, wait_for};
use tte_proto::isis::frame;
use tte_proto::isis::packet::{Codec, Tlv};

use super::site::{D, SPEAK, pair};
use super::tshark;
use crate::harness::error;

/// Whether a frame has the draft's TLV, and whether it has its sub-TLV.
fn encodings(frame: &[u8]) -> Option<(bool, bool)> {
    let pdu = Codec::default().decode(frame::ethernet_pdu(frame)?).unwrap();
    let has_sub_tlv = |tlv: &Tlv| matches!(tlv, Tlv::NeighborAttributes { entries, .. } if entries[0].attributes.port.is_some());
    Some((pdu.tlvs().iter().any(|tlv| matches!(tlv, Tlv::Port(_))), pdu.tlvs().iter().any(has_sub_tlv)))
}

#[test]
fn a_port_and_its_load_reach_another_router_in_each_encoding() -> Result<()> {
    // Without TE, FRR names its links by neither address nor identifier.
    let (a, d) = pair(|config, _| config)?;
    let mut far = d.tte(&format!("{SPEAK}advertise = 'none'"))?;
    let tap = wait_for("the veth pair", || Tap::open(&d.namespace, "isis0"))?;
    // Only now, so that the tap sees its LSP acknowledged.
    let near = a.tte(SPEAK)?;
    near.until_synchronised()?;
    let load = UdpLoad::new(vec!["10.0.2.1".parse()?], Rate::mbit(1.0));
    let traffic = UdpTraffic::start(&d.namespace, &a.namespace, load)?;
    for (encoding, mbit) in [("tlv", 2.0), ("sub-tlv", 6.0), ("both", 3.0)] {
        far.reload(&format!("{SPEAK}advertise = '{encoding}'\nadvertise-threshold = '1%'"))?;
        traffic.set_rate(Rate::mbit(mbit));
        let port = near.until_port(encoding, |port| {
            port.members.len() == 2 && error(port.utilized_bps.unwrap_or(0) as f64, mbit * 1e6) < 0.15
        })?;
        assert_eq!((port.id, port.max_bps), (Some(d.index_of("port")?), Some(10_000_000)));
        assert_eq!(port.members, [d.index_of("sub1")?, d.index_of("sub2")?]);
        let links = near.topology()?.links;
        assert_eq!(links.iter().filter(|link| link.from == D && link.port_index.is_some()).count(), 2);
    }

    let record = a.frr.show("isis database detail tte-0000.0000.0004.00-00")?;
    assert!(record.contains("0/0/1") && !record.contains("IP Reachability"), "{record}");
    for routes in [d.namespace.ip("route show proto isis")?, d.namespace.sh("ip -6 route show proto isis")?] {
        assert!(!routes.contains("isis0"), "{routes}");
    }

    far.0.end(Signal::SIGTERM)?;
    near.until("the port to be withdrawn", |topology| topology.ports.iter().all(|port| port.router != D))?;
    let frames = tap.arrivals()?;
    let types = tshark::types_without_fault(&frames)?;
    ensure!(["17", "20", "27"].iter().all(|kind| types.contains(*kind)), "{types:?}");
    let sent: BTreeSet<_> = frames.iter().filter_map(|frame| encodings(frame)).collect();
    assert_eq!(sent, [(false, false), (true, false), (false, true), (true, true)].into());
    Ok(())
}

#[test]
fn loads_go_stale_when_their_advertiser_hangs() -> Result<()> {
    let (a, d) = pair(|config, number| {
        config.router(&format!("mpls-te on\nmpls-te router-address 10.255.0.{number}"))
    })?;
    let quick = format!("{SPEAK}refresh-interval = '1s'\nstale-after = '4s'");
    let (near, mut far) = (a.tte(&quick)?, d.tte(&quick)?);
    near.until_port("a fresh load", |port| !port.stale)?;
    far.0.signal(Signal::SIGSTOP)?;
    near.until_port("a stale load", |port| port.stale)?;
    near.until_logged("the loads of d are stale")?;
    near.until_synchronised()?;
    far.0.signal(Signal::SIGCONT)?;
    near.until_port("a fresh load again", |port| !port.stale).map(drop)
}
