//! Uplinks behind NAT with a flowtable, which the machine's own kernel may lack.

use std::time::Instant;

use anyhow::{Result, ensure};
use tte_lab::{
    Daemon, Direction, Family, Installation, Link, Masquerade, NatRouter, Rate, Signal, TransferLoad,
    Transfers, wait_for,
};

use crate::harness::{BINARY, Tte};

const CAPACITY: Rate = Rate::mbit(1.0);

#[test]
fn offloaded_downloads_spill_over_and_outlast_a_reload_of_the_firewall_and_a_kill() -> Result<()> {
    let lab = NatRouter::new(CAPACITY, Masquerade::Nftables)?;
    let rules = NatRouter::FIREWALL
        .replace(
            "chain forward {",
            "flowtable fast { hook ingress priority 0; devices = { in0, pri, bak }; }\nchain forward {",
        )
        .replace(
            "ct state established,related accept",
            "meta l4proto tcp flow add @fast\nct state established,related accept",
        );
    lab.load_firewall(&rules)?;
    lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
    let mut tte =
        Tte::from(Daemon::start(Installation::new(BINARY, &NatRouter::config(CAPACITY))?, &lab.router)?);
    tte.until_backup(true)?;
    let load = TransferLoad { per_second: 6.0, ..TransferLoad::new(Family::V4, Direction::Down, CAPACITY) };
    let traffic = Transfers::start(&lab.sender, &lab.receiver, load)?;
    let until_diverted = || {
        let start = Instant::now();
        wait_for("connections on the backup", || {
            ensure!(traffic.outcomes().by(Link::BACKUP, start) >= 3);
            lab.router.sh("grep OFFLOAD /proc/net/nf_conntrack | grep -q dst=10.3.0.1")
        })
    };
    until_diverted()?;
    lab.load_firewall(&rules)?;
    tte.until_logged("put back")?;
    until_diverted()?;
    tte.end(Signal::SIGKILL)?;
    assert_eq!((traffic.finish()?.broken, lab.leaks()?), (0, 0));
    assert!(
        lab.router.sh(&format!("{BINARY} clean"))?.starts_with("Removed 1 nftables table, 7 policy rules")
    );
    Ok(())
}
