//! What tte adds to the kernel, and how it goes again.

use tte_lab::{Outcome, Signal, hosts};

use super::*;

fn state(lab: &NatRouter) -> Result<String> {
    lab.router.sh("nft -s list ruleset; ip -4 rule; ip -6 rule; ip route show table all proto 116; cat /proc/sys/net/ipv4/conf/*/src_valid_mark")
}

#[test]
fn check_lists_what_is_added_and_clean_removes_it() -> Result<()> {
    let (mut before, mut checked) = Default::default();
    let mut office = Office::with(Masquerade::Iptables, &NatRouter::config(CAPACITY), |lab| {
        lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
        let installation = Installation::new(BINARY, &NatRouter::config(CAPACITY))?;
        checked = Outcome::of(installation.command(&lab.router, &["check"]))?.success()?;
        before = state(lab)?;
        Ok(())
    })?;
    let traffic = office.send(Family::V4, Direction::Up, 0.2)?;
    office.order(&["drain", "pri"])?;
    until_share(&traffic, "the drain", |share| share == 1.0)?;
    assert!(!checked.contains("warning"), "{checked}");
    let rules = office.lab.router.sh("ip -4 rule show priority 32765")?;
    assert_eq!(rules.lines().count(), 3);
    for rule in rules.lines().filter_map(|line| line.split_once("from all ")?.1.split_once(" proto")) {
        assert!(checked.contains(rule.0), "{rule:?} is not in {checked}");
    }
    assert!(checked.contains("table inet tte") && checked.contains("bak.src_valid_mark"), "{checked}");
    assert_eq!(office.tte.status()?["warnings"], serde_json::json!([]));

    let clean = |lab: &NatRouter| lab.router.sh(&format!("{BINARY} clean"));
    assert!(clean(&office.lab).unwrap_err().to_string().contains("stop it first"));
    office.finish(&traffic)?;
    office.tte.end(Signal::SIGTERM)?;
    assert_eq!(clean(&office.lab)?, "Removed 1 nftables table, 7 policy rules and 4 routes.\n");
    assert_eq!(state(&office.lab)?, before);
    assert_eq!(clean(&office.lab)?, "Removed 0 nftables tables, 0 policy rules and 0 routes.\n");
    Ok(())
}

#[test]
fn what_others_remove_or_change_is_put_back() -> Result<()> {
    let office = Office::new(Masquerade::Nftables)?;
    wait_for("the table", || office.lab.router.sh("nft list table inet tte"))?;
    let whole = state(&office.lab)?;
    for harm in [
        "nft delete table inet tte",
        "nft flush chain inet tte beginning",
        "saved=$(nft list ruleset); printf 'flush ruleset\\n%s\\n' \"$saved\" | nft -f -",
        "ip rule del priority 32765; ip -6 rule del priority 32765",
        "ip route flush table 116102",
    ] {
        office.lab.router.sh(harm)?;
        wait_for(harm, || {
            let now = state(&office.lab)?;
            (now == whole).then_some(()).with_context(|| format!("{now}\nis not\n{whole}"))
        })?;
    }
    Ok(())
}

#[test]
fn a_new_lease_is_followed() -> Result<()> {
    let office = Office::new(Masquerade::Nftables)?;
    office.order(&["drain", "pri"])?;
    office.lab.receiver.ip("address add 10.3.0.9/24 dev bak\naddress del 10.3.0.2/24 dev bak\naddress replace 10.3.0.9/24 dev bak")?;
    office.lab.router.ip("link set bak down\nlink set bak up\nroute add default via 10.3.0.9 metric 20")?;
    wait_for("the new gateway", || office.lab.router.sh("ip route show table 116102 | grep 10.3.0.9"))?;
    let traffic = office.send(Family::V4, Direction::Up, 0.2)?;
    until_share(&traffic, "the drain", |share| share == 1.0)?;
    office.finish(&traffic)
}

#[test]
fn init_proposes_it_and_observing_adds_nothing() -> Result<()> {
    let (_turn, lab) = (turn(false), NatRouter::new(CAPACITY, Masquerade::Nftables)?);
    let (before, proposed) = (state(&lab)?, lab.router.sh(&format!("{BINARY} init"))?);
    assert!(proposed.contains("behind NAT") && proposed.contains("# capacity-in = "), "{proposed}");
    let config = proposed.replace("# capacity-in = \"10 Gbit/s\"", "capacity-in = \"10Mbit\"");
    let tte = Tte::from(Daemon::start(Installation::new(BINARY, &config)?, &lab.router)?);
    let traffic = Transfers::start(
        &lab.sender,
        &lab.receiver,
        TransferLoad::new(Family::V4, Direction::Down, CAPACITY),
    )?;
    tte.until_logged("observing: nothing was moved")?;
    assert_eq!((share_on_backup(&traffic, 40)?, state(&lab)?), (0.0, before));
    Ok(())
}

#[test]
fn a_filter_that_trusts_marks_lets_no_more_through() -> Result<()> {
    let portal = |test: &str| {
        NatRouter::FIREWALL.replace(
            "iifname in0 oifname { pri, bak } accept",
            &format!("{test} accept\nip daddr 10.9.1.0/24 accept"),
        )
    };
    // A connection's mark cannot be hidden from the filter, so there nothing is diverted.
    for (test, diverted) in [("meta mark != 0", 1.0), ("ct mark != 0", 0.0)] {
        let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
            lab.load_firewall(&portal(test))
        })?;
        office.order(&["drain", "pri"])?;
        let load = TransferLoad {
            destinations: hosts(&Family::V4.prefixes(2), 99),
            ..TransferLoad::new(Family::V4, Direction::Up, CAPACITY * 0.1)
        };
        let traffic = Transfers::start(&office.lab.sender, &office.lab.receiver, load)?;
        until_share(&traffic, "the drain", |share| share == diverted)?;
        let allowed = Family::V4.prefixes(2)[1];
        assert!(traffic.outcomes().accepted.iter().all(|(_, _, site)| allowed.contains(site)), "{test}");
    }
    Ok(())
}

#[test]
fn a_rule_that_keeps_all_connections_at_home_is_warned_of() -> Result<()> {
    let office = Office::with(Masquerade::Nftables, &NatRouter::config(CAPACITY), |lab| {
        lab.router.ip("rule add priority 100 table main").map(drop)
    })?;
    office.order(&["drain", "pri"])?;
    let traffic = office.send(Family::V4, Direction::Up, 0.1)?;
    office.tte.until_logged("no connection begins on it")?;
    office.finish(&traffic)
}
