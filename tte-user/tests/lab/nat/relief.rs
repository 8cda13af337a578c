//! What moves, and when.

use std::collections::BTreeMap;

use super::*;

#[test]
fn uploads_and_downloads_spill_over_and_return() -> Result<()> {
    for (masquerade, family, direction) in [
        (Masquerade::Nftables, Family::V4, Direction::Up),
        (Masquerade::Iptables, Family::V4, Direction::Down),
        (Masquerade::Nftables, Family::V6, Direction::Down),
    ] {
        let config = format!("[control]\nlow-samples = 8\n{}", NatRouter::config(CAPACITY));
        let office = Office::with(masquerade, &config, |_| Ok(()))?;
        let traffic = office.send(family, direction, 0.35)?;
        assert_eq!(share_on_backup(&traffic, 150)?, 0.0);
        traffic.scale(4.0);
        until_rate(&traffic, CAPACITY * 1.25)?;
        let link = office.tte.link("pri")?;
        assert!(link["active_flows"] == 1 && link["capacity_in_bps"] == CAPACITY.0 as u64, "{link}");
        let explained = office.tte.ask(&["explain", &family.destinations().to_string()])?.success()?;
        assert!(explained.contains("behind NAT") && explained.contains("bak"), "{explained}");
        traffic.scale(1.0);
        until_share(&traffic, "all to return", |share| share == 0.0)?;
        office.finish(&traffic)?;
    }
    Ok(())
}

#[test]
fn a_capacity_that_is_not_stated_is_measured_in_both_directions() -> Result<()> {
    for direction in [Direction::Down, Direction::Up] {
        let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY * 10.0), |_| Ok(()))?;
        let traffic = office.send(Family::V4, direction, 1.4)?;
        until_rate(&traffic, CAPACITY * 1.25)?;
        office.tte.until_logged("capacity is measured at")?;
    }
    Ok(())
}

#[test]
fn a_client_has_one_address_towards_a_site() -> Result<()> {
    let config = NatRouter::config(CAPACITY).replacen("\n\n", "\ncommit = \"2Mbit\"\n\n", 1);
    let office = Office::with(Masquerade::Nftables, &config, |_| Ok(()))?;
    let mut load = TransferLoad::new(Family::V4, Direction::Up, CAPACITY * 0.4);
    load.destinations.truncate(50);
    let traffic = Transfers::start(&office.lab.sender, &office.lab.receiver, load)?;
    until_share(&traffic, "the commit to be kept", |share| (0.3..0.9).contains(&share))?;
    wait_for("a time without moves", || {
        let (start, moves) = (Instant::now(), office.tte.status()?["moves"].clone());
        share_on_backup(&traffic, 150)?;
        ensure!(office.tte.status()?["moves"] == moves);
        let mut addresses = BTreeMap::new();
        for (_, peer, site) in
            traffic.outcomes().accepted.into_iter().filter(|it| it.0 > start + Duration::from_millis(500))
        {
            assert_eq!(*addresses.entry(site).or_insert(peer), peer, "towards {site}");
        }
        Ok(())
    })?;
    office.finish(&traffic)
}

#[test]
fn connections_that_a_dead_backup_swallows_begin_again_at_home() -> Result<()> {
    let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.provider(Link::BACKUP).swallow()
    })?;
    let traffic = office.send(Family::V4, Direction::Down, 0.3)?;
    office.order(&["drain", "pri"])?;
    office.tte.until_logged("new connections got no answer")?;
    let outcomes = traffic.finish()?;
    assert_eq!((outcomes.broken, office.lab.leaks()?), (0, 0));
    office.lab.provider(Link::BACKUP).mend()?;
    traffic.scale(1.0);
    until_share(&traffic, "the backup to be used again", |share| share == 1.0)
}

#[test]
fn only_what_the_backup_translates_and_lets_through_moves() -> Result<()> {
    let rules = NatRouter::FIREWALL
        .replace("oifname { pri, bak } masquerade", "ip saddr 10.1.0.0/24 oifname { pri, bak } masquerade")
        .replace("ct status dnat accept", "oifname bak ip daddr 10.9.0.0/24 reject");
    let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.router.ip("route add 10.9.1.0/24 via 10.2.0.2")?;
        lab.router
            .ip("rule add priority 100 to 10.9.2.0/24 lookup 7\nroute add default via 10.2.0.2 table 7")?;
        // Without NAT66 the clients have addresses of the first provider.
        lab.receiver.sh("nft flush chain inet provider arriving")?;
        lab.load_firewall(&rules)
    })?;
    office.order(&["drain", "pri"])?;
    let [v4, v6] = Family::ALL.map(|family| office.send(family, Direction::Up, 0.2));
    let (v4, v6) = (v4?, v6?);
    until_share(&v4, "the drain", |share| share > 0.8)?;
    let start = Instant::now();
    share_on_backup(&v4, 130)?;
    let pinned = Family::V4.prefixes(3);
    for (_, peer, site) in v4.outcomes().accepted.into_iter().filter(|it| it.0 > start) {
        let link = if pinned.iter().any(|it| it.contains(&site)) { Link::PRIMARY } else { Link::BACKUP };
        assert_eq!(peer, link.router(Family::V4), "towards {site}");
    }
    let explained = office.tte.ask(&["explain", "fd00:9::1", "--json"])?.json()?;
    assert_eq!(explained["flows"][0]["diverted_share"], 0.0, "{explained}");
    assert_eq!([v4.finish()?.broken, v6.finish()?.broken], [0, 0]);
    Ok(())
}

#[test]
fn a_recording_replays_to_the_same_moves() -> Result<()> {
    let (_turn, lab) = (turn(false), NatRouter::new(CAPACITY, Masquerade::Nftables)?);
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("office.rec").display().to_string();
    let installation =
        Installation::new(BINARY, &NatRouter::config(CAPACITY))?.run_with(&["--record", &file]);
    let mut tte = Daemon::start(installation, &lab.router)?;
    let load = TransferLoad::new(Family::V4, Direction::Down, CAPACITY * 1.3);
    until_share(&Transfers::start(&lab.sender, &lab.receiver, load)?, "relief", |share| share > 0.2)?;
    tte.ask(&["pause"])?.success()?;
    let moves = tte.status()?["moves"].clone();
    tte.end(tte_lab::Signal::SIGTERM)?;
    let replayed = tte.ask(&["replay", "--trace", &file, "--json"])?.json()?;
    assert_eq!(replayed["moves"], moves, "{replayed}");
    Ok(())
}
