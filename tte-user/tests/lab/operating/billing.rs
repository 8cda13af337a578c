//! The billing windows of a running daemon.

use std::fs;

use anyhow::{Result, ensure};
use tte::api::{Billing, LinkBilling};
use tte_lab::{Family, Signal, wait_for};

use crate::harness::{CALM, CAPACITY, Config, Lab, Tte, error};

fn config() -> Config {
    Config::default()
        .quick()
        .link_with("interface = 'pri'\ncapacity = '10Mbit'\ncommit = '2Mbit'\nbilling.window = '1s'")
}

fn until_measured(tte: &Tte, windows: u64) -> Result<LinkBilling> {
    wait_for("windows to end", || {
        let mut billing: Billing = serde_json::from_value(tte.ask(&["show", "billing", "--json"])?.json()?)?;
        ensure!(billing.links[0].measured_windows >= windows, "{billing:?}");
        Ok(billing.links.remove(0))
    })
}

#[test]
fn the_windows_survive_a_restart_and_a_damaged_file_is_kept_aside() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (_traffic, mut tte) = (lab.send(lab.load(CALM))?, Tte::start(&lab, &config())?);
    let before = until_measured(&tte, 3)?;
    assert!(error(before.p95_bps as f64, (CAPACITY * CALM).0) < 0.3, "{before:?}");
    tte.end(Signal::SIGTERM)?;
    tte.restart(&lab.router)?;
    let after = until_measured(&tte, 0)?;
    assert!(after.measured_windows >= before.measured_windows, "{before:?} {after:?}");

    tte.end(Signal::SIGTERM)?;
    fs::write(tte.installation.socket().with_file_name("billing.json"), "{\"version\": 1, \"links\": {")?;
    tte.restart(&lab.router)?;
    tte.until_logged("cannot read the saved billing windows: the file is damaged")?;
    until_measured(&tte, 1).map(drop)
}
