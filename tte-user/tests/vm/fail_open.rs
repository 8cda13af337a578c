//! Before Linux 6.6 the tc programs are clsact filters, which outlive the process.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte::kernel::has_tcx;
use tte_lab::{Family, Link, Signal, UdpTraffic};

use crate::harness::{HOT, Lab, Tte, figure, is_home, is_relieved, settle};
use crate::support::{Hook, prefix, reload, send};

const LIMIT: Duration = Duration::from_secs(5);

/// Checks that a signal soon brings all traffic home, without loss.
fn fails_open(tte: &mut Tte, traffic: &UdpTraffic, signal: Signal) -> Result<()> {
    settle(traffic, "relief", is_relieved)?;
    let sent = Instant::now();
    tte.signal(signal)?;
    settle(traffic, "all traffic to be home", is_home)?;
    let report = traffic.since(sent)?;
    let ended = report.last_on(Link::BACKUP).unwrap_or_default();
    figure(format!("diversion ended {:.1} s after {signal}", ended.as_secs_f64()));
    ensure!(ended < LIMIT && report.loss() == 0.0, "{report}");
    Ok(())
}

#[test]
fn hung_or_killed_it_stops_diverting_and_the_next_start_replaces_what_is_left() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let mut tte = Tte::start(&lab, &lab.config())?;
    let traffic = send(&lab, prefix(lab.family), HOT)?;
    fails_open(&mut tte, &traffic, Signal::SIGSTOP)?;
    tte.signal(Signal::SIGCONT)?;
    fails_open(&mut tte, &traffic, Signal::SIGKILL)?;
    lab.until_attached(if has_tcx() { 0 } else { 2 })?;
    drop(traffic);

    tte.restart(&lab.router)?;
    assert_eq!(lab.attached_programs()?, tte.hooks()?.len());
    reload(&tte, &lab.config().hook("tc"))?;
    larger_tables_replace_the_programs(&lab, &tte)?;
    let traffic = send(&lab, prefix(lab.family), HOT)?;
    Hook::Tc.until_used(&tte)?;
    fails_open(&mut tte, &traffic, Signal::SIGTERM)?;
    lab.until_attached(0)
}

fn larger_tables_replace_the_programs(lab: &Lab, tte: &Tte) -> Result<()> {
    let before = tte.status()?["table_bytes"].take();
    // Each needs a dozen nodes of the trie.
    let routes: String = (0..500).map(|n| format!("route add blackhole fd20:{n:x}::1\n")).collect();
    lab.router.ip(&routes)?;
    tte.until("larger tables", |status| status["table_bytes"] != before)?;
    assert_eq!(lab.attached_programs()?, 2);
    Ok(())
}

/// The kernel would put an egress filter on that qdisc, where it sees what arrives.
#[test]
fn ingress_qdisc_in_the_place_of_clsact_is_refused_with_a_remedy() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("tc qdisc add dev pri ingress")?;
    let outcome = lab.tte(&["check"], &lab.config())?;
    let refused = outcome.code == Some(2) && outcome.to_string().contains("tc qdisc add dev pri clsact");
    assert_eq!(refused, !has_tcx(), "{outcome}");
    Ok(())
}

#[test]
fn a_backup_that_loses_its_hook_is_not_used_until_it_can_be_measured() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config().hook("tc"))?;
    tte.until_backup(true)?;
    // A tcx link needs no qdisc. The stopped daemon cannot put its own back in between.
    let replace =
        "kill -STOP $0; tc qdisc del dev bak clsact || true; tc qdisc add dev bak ingress; kill -CONT $0";
    lab.router.sh(&replace.replace("$0", &tte.id().to_string()))?;
    if !has_tcx() {
        assert_eq!(tte.until_backup(false)?["reason"], "the load of bak cannot be measured");
    }
    lab.router.sh("tc qdisc del dev bak ingress")?;
    settle(&send(&lab, prefix(lab.family), HOT)?, "relief", is_relieved).map(drop)
}

#[test]
fn a_hook_that_is_deleted_with_its_qdisc_comes_back() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("tc qdisc add dev pri clsact")?;
    let tte = Tte::start(&lab, &lab.config().hook("tc"))?;
    lab.router.sh("tc qdisc del dev pri clsact")?;
    let traffic = send(&lab, prefix(lab.family), HOT)?;
    settle(&traffic, "relief", is_relieved)?;
    assert_eq!(lab.attached_programs()?, tte.hooks()?.len());
    Ok(())
}
