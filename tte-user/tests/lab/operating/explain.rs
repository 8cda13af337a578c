//! `tte explain`.

use anyhow::Result;
use serde_json::Value;
use tte_lab::{Family, Link};

use super::until_text;
use crate::harness::{CALM, Lab, Tte, settle};

fn explain(tte: &Tte, query: &str) -> Result<Value> {
    tte.ask(&["explain", query, "--json"])?.json()
}

#[test]
fn each_kind_of_destination_is_told_its_route_and_reason() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("route add blackhole 10.9.3.128/25
                   route add 10.7.0.0/16 nexthop via 10.2.0.2 nexthop via 10.1.0.2
                   route add fd00:7::/32 via fd00:2::2
                   route add default via 10.2.0.2 table 7
                   rule add to 10.9.5.0/24 lookup 7")?;
    let tte = Tte::start(&lab, &lab.config().control("exclude = ['10.9.1.0/24']"))?;
    tte.until_backup(true)?;
    for (query, expected) in [
        ("10.9.3.7", "10.9.3.7/32 takes the route 10.9.3.0/24."),
        ("10.9.3.7/24", "not moved: its link is not congested"),
        ("10.9.3.200", "10.9.3.128/25: it is left to the kernel, since it is a blackhole"),
        ("10.2.0.1", "since it is this machine's own address"),
        ("10.2.0.2", "not moved: it is the link's own subnet"),
        ("10.9.1.0/24", "not moved: it overlaps 10.9.1.0/24, which is excluded"),
        ("10.9.5.1", "(from all to 10.9.5.0/24 lookup 7) are left to the kernel"),
        ("10.7.1.1", "not moved: in0 is not a [[link]]"),
        ("FD00:7::1", "not moved: no [[backup]] covers it"),
        ("192.0.2.1", "no route of the main table covers it"),
        ("16002", "label:16002: no route"),
    ] {
        let text = tte.ask(&["explain", query])?.success()?;
        assert!(text.contains(expected), "{query}: {text}");
    }
    assert_eq!(explain(&tte, "10.7.0.0/16")?["flows"].as_array().map(Vec::len), Some(2));
    let refused = tte.ask(&["explain", "10.9.0.0/33"])?;
    assert!(refused.code == Some(2) && refused.stderr.contains("is not a flow"), "{refused}");
    Ok(())
}

#[test]
fn the_explained_path_is_the_one_that_packets_take() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (config, [moved, stays]) = (lab.config(), [lab.prefixes[0], lab.prefixes[1]]);
    let scene = lab.start(&config.in_last_backup(&format!("prefixes = ['{moved}']")), CALM)?;
    scene.tte.ask(&["drain", "pri"])?.success()?;
    settle(&scene.traffic, "one prefix to move", |report| {
        report.to(moved).share_on(Link::BACKUP) == 1.0 && report.to(stays).share_on(Link::PRIMARY) == 1.0
    })?;
    for (prefix, verdict, path, via) in
        [(moved, "drained", 1, "10.3.0.2"), (stays, "no-backup", 0, "10.2.0.2")]
    {
        let flow = &explain(&scene.tte, &prefix.to_string())?["flows"][0];
        let path = &flow["paths"][path];
        assert!(flow["verdict"] == verdict && path["share"] == 1.0 && path["via"] == via, "{flow}");
        assert_eq!(flow["last_decision"]["kind"], "activate");
    }
    until_text(&["note: more specific routes"], || scene.tte.ask(&["explain", "10.9.0.0/16"])?.success())
        .map(drop)
}
