//! Unusual packets, sent while their prefixes are diverted, and compared byte by byte on arrival.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use etherparse::{Icmpv4Type, Icmpv6Type, IpNumber, SlicedPacket, TransportSlice};
use tte_lab::{Family, Mac, wait_for};

use crate::harness::{Lab, Probe, Prober, SURGE, Scene, Tte, number, settle_and_hold};

#[test]
fn a_diverted_packet_changes_only_in_its_ttl_and_checksum() -> Result<()> {
    for (family, hook) in [(Family::V4, "xdp"), (Family::V6, "xdp"), (Family::V4, "tc"), (Family::V6, "tc")] {
        let (_scene, prober) = divert(family, hook)?;
        let probes: Vec<_> = prober.probes().map(|probe| probe.with_ttl(32)).collect();
        let arrivals = prober.exchange(&probes)?;
        assert_eq!(arrivals.all(), forwarded(&probes)?);
        assert!(!arrivals.backup.is_empty());
    }
    Ok(())
}

#[test]
fn a_packet_whose_ttl_runs_out_is_answered_by_the_kernel() -> Result<()> {
    for family in Family::ALL {
        let (scene, prober) = divert(family, "xdp")?;
        let probes: Vec<_> = prober.probes().map(|probe| probe.with_ttl(1)).collect();
        assert_eq!(prober.exchange(&probes)?.all().len(), 0);
        assert!(scene.tte.counter("ttl")? > 0);
        wait_for("the ICMP error that traceroute needs", || {
            // The kernel limits the rate of its errors.
            prober.send(&probes[..1])?;
            ensure!(prober.sender.arrivals()?.iter().any(|frame| is_time_exceeded(frame)));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_later_fragment_takes_the_path_of_the_first() -> Result<()> {
    for family in Family::ALL {
        let (_scene, prober) = divert(family, "xdp")?;
        let datagrams: Vec<_> = prober.probes().map(|probe| probe.in_fragments()).collect();
        let arrivals = prober.exchange(datagrams.as_flattened())?;
        assert_eq!(arrivals.all(), forwarded(datagrams.as_flattened())?);
        assert!(!arrivals.backup.is_empty() && !arrivals.primary.is_empty());
        for [first, second] in &datagrams {
            assert_eq!(
                arrivals.backup.contains(&first.forwarded()?),
                arrivals.backup.contains(&second.forwarded()?)
            );
        }
    }
    Ok(())
}

const OPTIONS: [(Family, IpNumber); 3] = [
    (Family::V4, IpNumber::UDP),
    (Family::V6, IpNumber::IPV6_HEADER_HOP_BY_HOP),
    (Family::V6, IpNumber::IPV6_DESTINATION_OPTIONS),
];

#[test]
fn packets_with_options_or_extension_headers_arrive_intact() -> Result<()> {
    for (family, kind) in OPTIONS {
        let (scene, prober) = divert(family, "xdp")?;
        let probes: Vec<_> = prober.probes().map(|probe| probe.with_options(kind)).collect();
        assert_eq!(prober.exchange(&probes)?.all(), forwarded(&probes)?);
        let routers_must_read_them = kind != IpNumber::IPV6_DESTINATION_OPTIONS;
        assert_eq!(scene.tte.counter("ip-options")? > 0, routers_must_read_them);
    }
    Ok(())
}

#[test]
fn packets_with_options_or_extension_headers_are_counted_for_their_flow() -> Result<()> {
    for (family, kind) in OPTIONS {
        let lab = Lab::new(family)?;
        let (tte, prober) = (Tte::start(&lab, &lab.config())?, Prober::new(&lab)?);
        let probes: Vec<_> = prober.probes().take(1).map(|probe| probe.with_options(kind)).collect();
        let prefix = lab.prefixes[0].to_string();
        wait_for("the flow to have a rate", || {
            prober.send(&probes)?;
            ensure!(
                tte.flows()?.iter().any(|flow| flow["flow"] == prefix && number(&flow["offered_bps"]) > 0.0)
            );
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn frames_for_another_station_or_for_a_group_are_never_redirected() -> Result<()> {
    const STRANGER: Mac = Mac([0x02, 0, 0, 0, 0, 0x42]);
    const MULTICAST: Mac = Mac([0x01, 0x00, 0x5e, 0, 0, 0x42]);
    const BROADCAST: Mac = Mac([0xff; 6]);
    for family in Family::ALL {
        let (scene, mut prober) = divert(family, "xdp")?;
        let probes: Vec<_> = prober.probes().collect();
        for target in [STRANGER, MULTICAST, BROADCAST] {
            prober.target = target;
            assert_eq!(prober.exchange(&probes)?.all().len(), 0, "frames for {target} were forwarded");
        }
        assert!(scene.tte.counter("not-our-mac")? >= 3 * probes.len() as u64);
    }
    Ok(())
}

#[test]
fn multicast_does_not_follow_a_diverted_default_route() -> Result<()> {
    for (family, groups) in [(Family::V4, "239.1.0.0/24"), (Family::V6, "ff0e::/64")] {
        let lab = Lab::new(family)?;
        lab.use_default_route()?;
        let config = lab.config();
        let scene = lab.divert(&config, SURGE)?;
        let probes: Vec<_> = tte_lab::hosts(&[groups.parse()?], 64).into_iter().map(Probe::to).collect();
        assert_eq!(Prober::new(&scene.lab)?.exchange(&probes)?.all().len(), 0);
    }
    Ok(())
}

#[test]
fn nothing_is_redirected_once_forwarding_is_switched_off() -> Result<()> {
    for (family, switch) in
        [(Family::V4, "net.ipv4.conf.in0.forwarding"), (Family::V6, "net.ipv6.conf.all.forwarding")]
    {
        let (scene, _) = divert(family, "xdp")?;
        scene.lab.router.sysctl(switch, "0")?;
        settle_and_hold(&scene.traffic, "nothing to be forwarded", |report| report.loss() == 1.0)?;

        scene.lab.router.sysctl(switch, "1")?;
        scene.relieved()?;
    }
    Ok(())
}

fn divert(family: Family, hook: &str) -> Result<(Scene, Prober)> {
    let lab = Lab::new(family)?;
    let config = lab.config().hook(hook);
    let scene = lab.divert(&config, SURGE)?;
    let prober = Prober::new(&scene.lab)?;
    Ok((scene, prober))
}

fn forwarded(probes: &[Probe]) -> Result<BTreeSet<Vec<u8>>> {
    probes.iter().map(Probe::forwarded).collect()
}

fn is_time_exceeded(frame: &[u8]) -> bool {
    match SlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.transport) {
        Some(TransportSlice::Icmpv4(icmp)) => matches!(icmp.icmp_type(), Icmpv4Type::TimeExceeded(_)),
        Some(TransportSlice::Icmpv6(icmp)) => matches!(icmp.icmp_type(), Icmpv6Type::TimeExceeded(_)),
        _ => false,
    }
}
