//! Others' tc programs, which may end the chain before tte's has counted.

use std::any::Any;

use anyhow::Result;
use tte::kernel::has_tcx;
use tte_lab::{Family, ForeignTc, Link};

use crate::harness::{CALM, CAPACITY, Lab, number};

/// Has every packet on the backup accepted by a program that runs first, for as long as the result lives.
fn accept_first(lab: &Lab, priority: u16) -> Result<Box<dyn Any>> {
    if has_tcx() {
        return Ok(Box::new(ForeignTc::attach(&lab.router, Link::BACKUP.name)?));
    }
    let filter = format!("tc filter add dev bak egress prio {priority} u32 match u32 0 0 classid 1:1");
    Ok(Box::new(lab.router.sh(&format!("tc qdisc replace dev bak clsact; {filter}"))?))
}

#[test]
fn load_of_a_backup_is_counted_whenever_anothers_program_comes() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.route(&lab.prefixes, Link::BACKUP)?;
    let _early = accept_first(&lab, 20)?;
    let config = lab.config();
    let scene = lab.start(&config, CALM)?;
    let shows = |share: f64| {
        scene.traffic.set_rate(CAPACITY * share);
        scene.tte.until_link(Link::BACKUP, "its load", |link| {
            (number(&link["load_bps"]) / CAPACITY.0 - share).abs() < 0.1
        })
    };
    shows(CALM)?;
    let _late = accept_first(&scene.lab, 10)?;
    shows(CALM + 0.3).map(drop)
}
