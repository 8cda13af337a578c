//! SRv6, with the kernel as the far end and as the measure of each byte.

use anyhow::{Context, Result, ensure};
use tte_lab::{Family, Link, TcpStreams, hosts, wait_for};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte, WATCH};
use crate::oracle::{IP_TTL, Oracle, compare, set_ttl};
use crate::support::{Hook, prefix, reload, surge};

/// The backup's segments, and one that the primary leads to. All are the receiver's.
const SEGMENTS: [&str; 2] = ["fc00:3::1", "fc00:3::2"];
const PRIMARY_SEGMENT: &str = "fc00:2::1";
const OUTER_HEADER: usize = 14;

fn srv6_lab() -> Result<Lab> {
    let lab = Lab::new(Family::V6)?;
    for name in ["all", "lo", "pri", "bak"] {
        lab.receiver.sysctl(&format!("net.ipv6.conf.{name}.seg6_enabled"), "1")?;
    }
    lab.receiver.ip(&format!(
        "address add {PRIMARY_SEGMENT} dev lo\nroute add {} encap seg6local action End dev bak",
        SEGMENTS[0]
    ))?;
    let [primary, backup] = [Link::PRIMARY, Link::BACKUP].map(|link| link.neighbour(Family::V6));
    lab.router.ip(&format!("route add fc00:2::/32 via {primary}\nroute add fc00:3::/32 via {backup}"))?;
    lab.set_mtu(Link::BACKUP, 1600)?;
    Ok(lab)
}

/// Makes the backup's last segment deliver packets of `family`.
fn end_tunnel(lab: &Lab, family: Family) -> Result<()> {
    let action = if family == Family::V4 { "End.DX4 nh4 0.0.0.0" } else { "End.DT6 table local" };
    lab.receiver
        .ip(&format!("route replace {} encap seg6local action {action} dev bak", SEGMENTS[1]))
        .map(drop)
}

fn config(hook: Hook, reduced: bool) -> Config {
    let tunnel = format!("segments = {SEGMENTS:?}\nreduced = {reduced}\nprefixes = ['0.0.0.0/0', '::/0']");
    Config::standard(Family::V6).quick().hook(hook.name()).in_last_backup(&tunnel)
}

#[test]
fn srv6_backups_relieve_the_link_with_the_kernels_own_bytes() -> Result<()> {
    let lab = srv6_lab()?;
    let tte = Tte::start(&lab, &config(Hook::Xdp, false))?;
    let oracle = Oracle::new(&lab)?;
    for (hook, family, reduced) in [
        (Hook::Xdp, Family::V4, false),
        (Hook::Xdp, Family::V6, true),
        (Hook::Tc, Family::V4, true),
        (Hook::Tc, Family::V6, false),
    ] {
        reload(&tte, &config(hook, reduced))?;
        let outcome = encapsulates_as_the_kernel(&lab, &tte, &oracle, hook, family, reduced);
        outcome.with_context(|| format!("{family:?} at the {hook:?} hook, reduced = {reduced}"))?;
    }
    for family in Family::ALL {
        offloaded_tcp_is_delivered(&lab, &tte, family).with_context(|| format!("TCP over {family:?}"))?;
    }
    end_tunnel(&lab, Family::V6)?;
    reload(&tte, &config(Hook::Xdp, false))?;
    route_keeps_its_segments(&lab).context("a route with segments, in a tunnel")?;
    reload(&tte, &lab.config())?;
    route_keeps_its_segments(&lab).context("a route with segments, on a plain backup")
}

fn encapsulates_as_the_kernel(
    lab: &Lab,
    tte: &Tte,
    oracle: &Oracle,
    hook: Hook,
    family: Family,
    reduced: bool,
) -> Result<()> {
    lab.route(&[prefix(family)], Link::PRIMARY)?;
    end_tunnel(lab, family)?;
    let traffic = surge(lab, family)?;
    hook.until_used(tte)?;
    let mut by_tte = oracle.probe(lab, family, &[])?;
    drop(traffic);

    let (mode, segments) = (if reduced { "encap.red" } else { "encap" }, SEGMENTS.join(","));
    lab.router
        .ip(&format!("route replace {} encap seg6 mode {mode} segs {segments} dev bak", prefix(family)))?;
    let mut by_kernel = oracle.probe(lab, family, &[])?;
    // The two differences that the manual names: the flow label, and the hop that RFC 8986 counts inside.
    let inner = OUTER_HEADER + 40 + 8 + 16 * (SEGMENTS.len() - usize::from(reduced));
    by_kernel.values_mut().for_each(|frame| set_ttl(&mut frame[inner..], IP_TTL - 1));
    for frame in by_tte.values_mut().chain(by_kernel.values_mut()) {
        frame[OUTER_HEADER + 1] &= 0xf0;
        frame[OUTER_HEADER + 2..][..2].fill(0);
    }
    compare(&by_tte, &by_kernel)
}

/// The router's own TCP reaches the tc hook in large packets, which the kernel must then cut up inside the tunnel.
fn offloaded_tcp_is_delivered(lab: &Lab, tte: &Tte, family: Family) -> Result<()> {
    lab.route(&[prefix(family)], Link::PRIMARY)?;
    end_tunnel(lab, family)?;
    lab.router.sh("ethtool -K bak tx off")?;
    let streams =
        TcpStreams::start(&lab.router, &lab.receiver, &hosts(&[prefix(family)], 12), CAPACITY * SURGE)?;
    wait_for("more than one link's goodput", || {
        let goodput = streams.goodput(WATCH / 2);
        ensure!(goodput > CAPACITY * 1.1, "it is {goodput}");
        Ok(())
    })?;
    ensure!(streams.resets() == 0 && tte.counter("rewrite-failed")? == 0);
    Ok(())
}

fn route_keeps_its_segments(lab: &Lab) -> Result<()> {
    let family = Family::V4;
    lab.router.ip(&format!(
        "route replace {} encap seg6 mode encap segs {PRIMARY_SEGMENT} dev pri",
        prefix(family)
    ))?;
    let _traffic = surge(lab, family)?;
    let segment = PRIMARY_SEGMENT.parse::<std::net::Ipv6Addr>()?.octets();
    let diverted = Oracle::new(lab)?.probe(lab, family, &[])?;
    // Once as the destination, and once in the list.
    ensure!(diverted.values().all(|frame| frame.windows(16).filter(|bytes| *bytes == segment).count() == 2));
    Ok(())
}
