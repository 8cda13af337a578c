//! Each action, on each hook.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};

use anyhow::{Result, ensure};
use etherparse::{NetHeaders, PacketHeaders};
use ipnet::IpNet;
use tte_lab::{Family, Link, PATIENCE, Report, Tap, UdpLoad, UdpTraffic, hosts, wait_for};

use super::shown;
use crate::harness::{CALM, CAPACITY, Config, Lab, Tte, error, is_home, number, settle};

/// Each of six prefixes gets this share of the capacity.
const EACH: f64 = CALM / 6.0;
const AF11: u8 = 10;

fn with_rules(lab: &Lab, config: Config) -> Config {
    let rules = [
        ("discard", "protocol = 'udp'; discard = true".to_owned()),
        ("limit", format!("rate-limit = '{:.0}kbit'", CAPACITY.0 * EACH / 2e3)),
        ("mark", "mark = 'af11'".to_owned()),
        ("hop", format!("redirect = '{}'", Link::BACKUP.neighbour(lab.family))),
        ("named", "redirect = 'night'".to_owned()),
        ("idle", "discard = true; when = '2020-01-01'".to_owned()),
    ];
    rules.iter().zip(&lab.prefixes).fold(config, |config, ((name, lines), prefix)| {
        config.rule(&format!("name = '{name}'; destination = '{prefix}'; {lines}"))
    })
}

fn is_enforced(report: &Report, prefixes: &[IpNet]) -> bool {
    let to = |index: usize| report.to(prefixes[index]);
    to(0).loss() == 1.0
        && error(to(1).loss(), 0.5) < 0.2
        && [2, 5].map(to).iter().all(is_home)
        && [3, 4].map(to).iter().all(|report| report.share_on(Link::BACKUP) == 1.0)
}

/// The destination and DSCP of each IP packet that has arrived since the last call.
fn marks(tap: &Tap) -> Result<Vec<(IpAddr, u8)>> {
    let mark = |frame: &Vec<u8>| match PacketHeaders::from_ethernet_slice(frame).ok()?.net? {
        NetHeaders::Ipv4(ip, _) => Some((ip.destination.into(), ip.dscp.value())),
        NetHeaders::Ipv6(ip, _) => Some((ip.destination.into(), ip.traffic_class >> 2)),
        NetHeaders::Arp(_) => None,
    };
    Ok(tap.arrivals()?.iter().filter_map(mark).collect())
}

/// Waits until only the packets to `prefix` reach the receiver as AF11.
fn until_marked(lab: &Lab, prefix: IpNet) -> Result<()> {
    let tap = Tap::open(&lab.receiver, Link::PRIMARY.name)?;
    let mut marked = 0;
    wait_for("marked packets", || {
        for (destination, dscp) in marks(&tap)? {
            if lab.family.destinations().contains(&destination) {
                assert_eq!(dscp, if prefix.contains(&destination) { AF11 } else { 0 }, "to {destination}");
            }
            marked += usize::from(dscp == AF11);
        }
        ensure!(marked > 20, "{marked} so far");
        Ok(())
    })
}

fn enforce(hook: &str, family: Family) -> Result<()> {
    let lab = Lab::new(family)?;
    let (plain, prefixes) = (lab.config().hook(hook).in_last_backup("name = 'night'"), &lab.prefixes[..6]);
    let load = || UdpLoad::new(hosts(prefixes, 4), CAPACITY * CALM);
    let tte = Tte::start(&lab, &plain)?;
    let (traffic, attached) = (lab.send(load())?, lab.attached_programs()?);

    tte.configure(&with_rules(&lab, plain.clone()))?;
    tte.ask(&["reload"])?.success()?;
    settle(&traffic, "the rules to act on transit traffic", |report| is_enforced(report, prefixes))?;
    until_marked(&lab, prefixes[2])?;
    let carries = |key: &'static str, prefixes: f64| {
        move |link: &serde_json::Value| error(number(&link[key]), CAPACITY.0 * EACH * prefixes) < 0.1
    };
    tte.until_link(Link::BACKUP, "what is redirected to load the backup", carries("load_bps", 2.0))?;
    tte.until_link(Link::PRIMARY, "only the rest to be offered to the primary", carries("offered_bps", 2.5))?;
    assert_eq!(tte.counter("rule-matched")? > 0, hook == "xdp");

    let (discard, idle) = (shown(&tte, "discard")?, shown(&tte, "idle")?);
    assert!(
        discard["active"] == true && number(&discard["hits"]) > 0.0 && number(&discard["dropped"]) > 0.0,
        "{discard}"
    );
    assert!(idle["active"] == false && idle["hits"] == 0 && idle["next_change"].is_null(), "{idle}");
    let table = tte.ask(&["show", "rules"])?.success()?;
    assert!(table.contains(&format!("destination {} protocol udp", prefixes[0])), "{table}");

    let explained = tte.ask(&["explain", &prefixes[4].to_string()])?.success()?;
    assert_eq!(explained.matches("comes first").count(), 1, "{explained}");
    assert!(explained.contains("rule \"named\" comes first where it matches: redirect to"), "{explained}");

    lab.set_carrier(Link::BACKUP, false)?;
    settle(&traffic, "redirects to fall back", |report| {
        [3, 4].iter().all(|&at| is_home(&report.to(prefixes[at])))
    })?;
    tte.until_logged("is forwarded normally, because bak is down")?;
    lab.set_carrier(Link::BACKUP, true)?;

    drop(traffic);
    let traffic = UdpTraffic::start(&lab.router, &lab.receiver, load())?;
    settle(&traffic, "the rules to act on the router's own traffic", |report| is_enforced(report, prefixes))?;
    until_marked(&lab, prefixes[2])?;
    assert!(number(&shown(&tte, "discard")?["hits"]) > number(&discard["hits"]));

    tte.configure(&plain)?;
    tte.ask(&["reload"])?.success()?;
    settle(&traffic, "all traffic to be home", is_home)?;
    assert_eq!(lab.attached_programs()?, attached);
    Ok(())
}

#[test]
fn rules_drop_limit_mark_and_redirect_with_xdp() -> Result<()> {
    enforce("xdp", Family::V4)
}

#[test]
fn rules_drop_limit_mark_and_redirect_with_tc() -> Result<()> {
    enforce("tc", Family::V6)
}

#[test]
fn a_new_redirect_has_its_path_from_its_first_packet() -> Result<()> {
    const RELOADS: usize = 5;
    let lab = Lab::new(Family::V4)?;
    let without = lab.config().hook("tc").rule("port = 19; discard = true");
    let with = without.clone().rule("destination = '10.9.0.0/16'; mark = 'af11'; redirect = '10.3.0.2'");
    let tte = Tte::start(&lab, &without)?;
    tte.until_backup(true)?;
    // Small packets, so that some fall within each reload.
    let traffic =
        lab.send(UdpLoad { frame_len: 100, ..UdpLoad::new(hosts(&lab.prefixes, 1), CAPACITY * CALM) })?;
    let primary = Tap::open(&lab.receiver, Link::PRIMARY.name)?;
    let reload = |config| tte.configure(config).and_then(|()| tte.ask(&["reload"])?.success());
    for _ in 0..RELOADS {
        reload(&without)?;
        settle(&traffic, "all traffic to be home", is_home)?;
        marks(&primary)?;
        reload(&with)?;
        settle(&traffic, "the redirect", |report| report.share_on(Link::BACKUP) == 1.0)?;
        assert_eq!(marks(&primary)?.iter().filter(|&&(_, dscp)| dscp == AF11).count(), 0);
    }
    Ok(())
}

#[test]
fn a_redirect_does_not_skip_the_firewall() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let blocked = lab.prefixes[0];
    lab.router.sh(&format!(
        "nft 'table inet f {{ chain c {{ type filter hook forward priority 0; ip daddr {blocked} drop; }}; }}'"
    ))?;
    let config = lab.config().rule("source = '10.1.0.0/24'; redirect = '10.3.0.2'");
    let scene = lab.start(&config, CALM)?;
    settle(&scene.traffic, "the rest to be redirected", |report| {
        report.to(blocked).loss() == 1.0 && report.except(blocked).share_on(Link::BACKUP) == 1.0
    })
    .map(drop)
}

#[test]
fn a_rule_that_discards_everything_spares_the_metrics() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    let config = lab
        .config()
        .rule("name = 'all'; ether-type = '>= 0'; discard = true")
        .rule("length = '>= 0'; discard = true");
    let scene = lab.start(&config.in_last_backup("[metrics]\nlisten = '[::]:9464'"), CALM)?;
    settle(&scene.traffic, "everything to be dropped", |report| report.loss() == 1.0)?;
    for family in Family::ALL {
        scene.lab.sender.ip("neighbour flush all")?;
        let server = (Link::INGRESS.router(family), 9464).into();
        let mut stream = scene.lab.sender.enter(|| TcpStream::connect_timeout(&server, PATIENCE))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut answer = [0; 5];
        stream.read_exact(&mut answer)?;
        assert_eq!(&answer, b"HTTP/");
    }
    Ok(())
}
