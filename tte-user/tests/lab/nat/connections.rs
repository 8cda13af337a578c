//! No connection breaks, and no packet has the other uplink's address.

use std::io::ErrorKind;
use std::net::UdpSocket;

use tte_lab::{PATIENCE, Signal, wait_within};

use super::*;

#[test]
fn connections_keep_their_uplink_through_moves_reloads_a_hang_and_a_kill() -> Result<()> {
    let mut office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")
    })?;
    let load = TransferLoad {
        duration: Duration::from_secs(5),
        ..TransferLoad::new(Family::V4, Direction::Up, CAPACITY * 0.4)
    };
    let traffic = Transfers::start(&office.lab.sender, &office.lab.receiver, load)?;
    let (all, none) = (|share| share == 1.0, |share| share == 0.0);
    office.order(&["drain", "pri"])?;
    until_share(&traffic, "the drain", all)?;
    office.order(&["reload"])?;
    office.lab.load_firewall(NatRouter::FIREWALL)?;
    office.tte.until_logged("put back")?;
    until_share(&traffic, "the drain after the firewall's reload", all)?;

    office.tte.signal(Signal::SIGSTOP)?;
    until_share(&traffic, "a hung daemon to divert nothing", none)?;
    office.tte.signal(Signal::SIGCONT)?;
    until_share(&traffic, "the drain after the hang", all)?;
    office.tte.end(Signal::SIGKILL)?;
    until_share(&traffic, "a dead daemon to divert nothing", none)?;

    // Were the uplinks numbered afresh, this order would swap their marks.
    office.tte.installation.configure(&format!(
        "[[backup]]\nprotects = 'bak'\nfrom = 'routes'\n{}",
        NatRouter::config(CAPACITY)
    ))?;
    office.tte.restart(&office.lab.router)?;
    office.order(&["drain", "pri"])?;
    until_share(&traffic, "the drain after the restart", all)?;
    office.order(&["resume"])?;
    office.order(&["pause"])?;
    until_share(&traffic, "the pause", none)?;
    office.finish(&traffic)
}

#[test]
fn what_comes_in_on_an_uplink_is_answered_on_it() -> Result<()> {
    for (forwarding, is_drained) in [("", false), ("iifname { pri, bak } dnat ip to 10.1.0.2", true)] {
        let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
            lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
            lab.load_firewall(&format!("table inet ports {{\nchain in {{\ntype nat hook prerouting priority dstnat\n{forwarding}\n}}\n}}"))
        })?;
        wait_for("the table", || office.lab.router.sh("nft list table inet tte"))?;
        office.order(&[if is_drained { "drain" } else { "resume" }, "pri"])?;
        let server = if forwarding.is_empty() { &office.lab.router } else { &office.lab.sender };
        let load = TransferLoad {
            destinations: [Link::PRIMARY, Link::BACKUP].map(|link| link.router(Family::V4)).into(),
            source: Some("10.9.0.1".parse()?),
            ..TransferLoad::new(Family::V4, Direction::Down, CAPACITY * 0.2)
        };
        let traffic = Transfers::start(&office.lab.receiver, server, load)?;
        wait_for("downloads", || (traffic.outcomes().completed > 20).then_some(()).context("too few"))?;
        office.finish(&traffic)?;
    }
    Ok(())
}

#[test]
fn the_routers_own_connections_leave_by_the_uplink_of_their_address() -> Result<()> {
    let rules = NatRouter::FIREWALL.replace("oifname { pri, bak } masquerade", "iifname in0 masquerade");
    let office =
        Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| lab.load_firewall(&rules))?;
    wait_for("the table", || office.lab.router.sh("nft list table inet tte"))?;
    office.order(&["drain", "pri"])?;
    for (source, share) in [(None, 0.0), (Some(Link::BACKUP.router(Family::V4)), 1.0)] {
        let load = TransferLoad { source, ..TransferLoad::new(Family::V4, Direction::Up, CAPACITY * 0.2) };
        let traffic = Transfers::start(&office.lab.router, &office.lab.receiver, load)?;
        assert_eq!(share_on_backup(&traffic, 50)?, share);
        office.finish(&traffic)?;
    }
    Ok(())
}

#[test]
fn a_firewall_that_copies_or_overwrites_marks_breaks_nothing() -> Result<()> {
    for (before, after) in [
        ("meta mark set ct mark", "ct mark set meta mark"),
        ("ct state established ct mark set 5", ""),
        ("ct mark set meta mark", ""),
        ("", "meta mark set 10"),
        ("", "meta mark set meta mark or 1\nmeta mark != 1 drop"),
        ("", "ct state new ct mark set 1\nct mark != 1 iifname in0 drop"),
        ("", "ct mark set ct mark and 0xff00ffff or 0x40000 meta mark set meta mark or 0x3f00"),
    ] {
        let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
            lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
            let chain = |hook, rule| {
                format!("chain {hook} {{\ntype filter hook {hook} priority mangle\n{rule}\n}}\n")
            };
            lab.load_firewall(&format!(
                "table inet marks {{\n{}{}}}",
                chain("prerouting", before),
                chain("postrouting", after)
            ))
        })?;
        office.order(&["drain", "pri"])?;
        let traffic = office.send(Family::V4, Direction::Up, 0.3)?;
        until_share(&traffic, "the drain", |share| share == 1.0).context(before)?;
        office.finish(&traffic).with_context(|| format!("with `{before}` and `{after}`"))?;
    }
    Ok(())
}

#[test]
fn an_error_about_a_diverted_connection_reaches_its_client() -> Result<()> {
    let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")
    })?;
    office.order(&["drain", "pri"])?;
    until_share(&office.send(Family::V4, Direction::Up, 0.1)?, "the drain", |share| share == 1.0)?;
    let (client, server) = call(&office)?;
    office.order(&["pause"])?;
    drop(server);
    client.send(b"second")?;
    assert_eq!(client.recv(&mut [0; 8]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_eq!(office.lab.leaks()?, 0);
    Ok(())
}

#[test]
fn ipv6_moves_with_prefix_translation_on_the_backup_alone() -> Result<()> {
    let rules = NatRouter::FIREWALL.replace(
        "oifname { pri, bak } masquerade",
        "meta nfproto ipv4 oifname { pri, bak } masquerade
         oifname bak snat ip6 prefix to ip6 saddr map { fd00:1::/64 : fd00:33::/64 }",
    );
    let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.receiver.sh("nft flush chain inet provider arriving; ip route add fd00:33::/64 via fd00:3::1")?;
        lab.load_firewall(&rules)
    })?;
    office.order(&["drain", "pri"])?;
    let traffic = office.send(Family::V6, Direction::Down, 0.2)?;
    wait_for("the backup's prefix", || {
        let last = traffic.outcomes().accepted.last().map(|it| it.1.to_string());
        (last.as_deref() == Some("fd00:33::2"))
            .then_some(())
            .with_context(|| format!("the source is {last:?}"))
    })?;
    office.finish(&traffic)
}

#[test]
fn a_new_route_by_the_link_takes_only_new_connections() -> Result<()> {
    let office = Office::new(Masquerade::Nftables)?;
    office.order(&["drain", "pri"])?;
    let traffic = office.send(Family::V4, Direction::Up, 0.2)?;
    until_share(&traffic, "the drain", |share| share == 1.0)?;
    office.lab.router.ip("route add 10.9.0.0/16 via 10.2.0.2")?;
    until_share(&traffic, "the route to be followed", |share| share == 0.0)?;
    office.finish(&traffic)
}

/// A client and a server that have exchanged UDP by the backup.
fn call(office: &Office) -> Result<(UdpSocket, UdpSocket)> {
    let server = office.lab.receiver.enter(|| UdpSocket::bind("10.9.0.1:0"))?;
    let client = office.lab.sender.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    [&server, &client].into_iter().try_for_each(|socket| socket.set_read_timeout(Some(PATIENCE)))?;
    client.connect(server.local_addr()?)?;
    client.send(b"first")?;
    let (_, peer) = server.recv_from(&mut [0; 8])?;
    server.send_to(b"answer", peer)?;
    ensure!(client.recv(&mut [0; 8])? > 0 && peer.ip() == Link::BACKUP.router(Family::V4));
    Ok((client, server))
}

#[test]
fn udp_begins_again_on_the_link_when_the_backups_route_is_withdrawn() -> Result<()> {
    let office = Office::new(Masquerade::Nftables)?;
    office.order(&["drain", "pri"])?;
    until_share(&office.send(Family::V4, Direction::Up, 0.1)?, "the drain", |share| share == 1.0)?;
    let (client, server) = call(&office)?;
    office.lab.router.ip("route del default dev bak\nroute del ::/0 dev bak")?;
    server.set_nonblocking(true)?;
    wait_within(Duration::from_secs(10), "the link's address", || {
        client.send(b"again")?;
        ensure!(server.recv_from(&mut [0; 8])?.1.ip() == Link::PRIMARY.router(Family::V4));
        Ok(())
    })?;
    assert_eq!(office.lab.leaks()?, 0);
    Ok(())
}
