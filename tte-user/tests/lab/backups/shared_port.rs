//! The sub-interface draft's example, live.

use std::path::Path;

use anyhow::Result;
use tte_core::backups::Gap;
use tte_lab::{SharedPort, Signal, Split};

use super::router::{backups, until_flow};
use crate::harness::{BINARY, Tte, WATCH, figure, turn};

#[test]
fn a_fills_the_room_on_the_port_of_d_and_gives_it_back() -> Result<()> {
    let _turn = turn(true);
    let lab = SharedPort::start()?;
    let before = lab.until("the link to overflow", WATCH, |split| split.loss() > 0.1)?;
    let igp = "refresh-interval = '1s'\nstale-after = '6s'";
    let [a, _c, mut d] = lab.start_tte(Path::new(BINARY), igp)?.map(Tte::from);

    let is_even = |split: &Split| split.loss() == 0.0 && (split.by_d() - 0.5).abs() < 0.1;
    let settled = lab.until("an even split without loss", 2 * WATCH, is_even)?;
    assert_eq!(backups(&a)?.backups[0].end.as_deref(), Some("d"));

    lab.on_second.set_rate(SharedPort::PORT * 1.1);
    let crowded = lab.until("A to back off", WATCH, |split| split.by_b() > 0.62 && split.by_d() < 0.25)?;
    figure(format!(
        "the draft's example without tte: {before}; with: {settled}; with D's port full: {crowded}"
    ));

    lab.on_second.set_rate(SharedPort::PORT * 0.4);
    lab.until("the room to be used again", WATCH, |split| split.by_d() > 0.3)?;
    d.signal(Signal::SIGSTOP)?;
    until_flow(&a, "10.99.3.0/24", Err(Gap::StaleLoad))?;
    lab.until("traffic to leave a port of unknown load", WATCH, |split| split.by_d() == 0.0)?;
    d.signal(Signal::SIGCONT)
}
