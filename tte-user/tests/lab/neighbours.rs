//! The backup's next hop: unknown, silent, changed or remembered wrongly.

use anyhow::Result;
use tte_lab::{Family, Link, Mac};

use crate::harness::{HOT, Lab, Tte, hold, is_home, is_relieved, settle_and_hold};

const OTHER_MAC: Mac = Mac([0x02, 0, 0, 0, 0, 0x42]);

#[test]
fn a_next_hop_that_was_never_used_is_resolved_ahead_of_need() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        let entry = || lab.router.ip(&format!("neighbour show {}", Link::BACKUP.neighbour(family)));
        assert_eq!(entry()?, "");

        Tte::start(&lab, &lab.config())?.until_backup(true)?;
        assert!(entry()?.contains(&Mac::of(&lab.receiver, Link::BACKUP.name)?.to_string()));
    }
    Ok(())
}

#[test]
fn nothing_is_diverted_until_the_next_hop_answers() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let address = format!("{}/24 dev bak", Link::BACKUP.neighbour(lab.family));
    lab.receiver.ip(&format!("address del {address}"))?;
    let config = lab.config();
    let scene = lab.start(&config, HOT)?;
    hold(&scene.traffic, "all traffic to stay home", is_home)?;
    assert!(scene.tte.until_backup(false)?["reason"].is_string());

    scene.lab.receiver.ip(&format!("address add {address}"))?;
    scene.relieved().map(drop)
}

#[test]
fn a_next_hop_that_silently_changes_its_mac_is_found_again() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        shorten_neighbour_timers(&lab)?;
        let config = lab.config();
        let scene = lab.divert(&config, HOT)?;

        scene.lab.receiver.ip(&format!("link set bak address {OTHER_MAC}"))?;
        settle_and_hold(&scene.traffic, "the new MAC to be used", is_relieved)?;
    }
    Ok(())
}

#[test]
fn a_stale_and_wrong_entry_is_corrected() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        shorten_neighbour_timers(&lab)?;
        let next_hop = Link::BACKUP.neighbour(family);
        let mislead = format!("neighbour replace {next_hop} dev bak lladdr {OTHER_MAC} nud stale");
        lab.router.ip(&mislead)?;
        let config = lab.config();
        let scene = lab.divert(&config, HOT)?;

        scene.lab.router.ip(&mislead)?;
        settle_and_hold(&scene.traffic, "the right MAC to be used again", is_relieved)?;
    }
    Ok(())
}

#[test]
fn a_next_hop_that_stops_answering_loses_its_traffic_to_the_primary() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    shorten_neighbour_timers(&lab)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    // The far half of the cable, so that the router keeps its carrier.
    scene.lab.wire.ip("link set bak-far down")?;
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home).map(drop)
}

/// By default the kernel trusts an entry for half a minute.
fn shorten_neighbour_timers(lab: &Lab) -> Result<()> {
    let ip = if lab.family == Family::V4 { "ipv4" } else { "ipv6" };
    for (timer, value) in
        [("base_reachable_time_ms", "1000"), ("delay_first_probe_time", "1"), ("retrans_time_ms", "200")]
    {
        lab.router.sysctl(&format!("net.{ip}.neigh.bak.{timer}"), value)?;
    }
    Ok(())
}
