//! tte learns a backup, and the port that it shares, from IS-IS.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use tte_lab::{Daemon, SharedPort, Split};

use crate::{heading, show};

const WINDOW: Duration = Duration::from_secs(2);

pub fn run(tte: &Path) -> Result<()> {
    let (primary, port) = (SharedPort::PRIMARY, SharedPort::PORT);
    println!(
        "
Four routers run FRR's IS-IS, in network namespaces that vanish when this ends:

  A --- {primary}, 70% used --- B ------------------------------- C
  |                                                           sub1 | | sub2
  +------------------------------ D === one port, {port}, 40% used
"
    );
    let lab = SharedPort::start()?;
    heading("A sends C another 60% of the first link, and routing takes it all by B");
    let before = lab.until("the link to overflow", WINDOW, |split| split.loss() > 0.1)?;
    println!("{before}");

    heading("tte starts on A, C and D. C and D only advertise their ports; this is all that A is told");
    println!("{}", SharedPort::config_of_a(""));
    let [a, _c, _d] = lab.start_tte(tte, "")?;
    let [settled, crowded] = relieve(&lab, &a).with_context(|| format!("A's tte said:\n{}\n", a.log()))?;

    heading("Result");
    println!("without tte      {before}\nwith tte         {settled}\nD's port filled  {crowded}\n");
    println!("A used the room on D's port and no more, and gave it back when D's other link needed it.");
    Ok(())
}

fn relieve(lab: &SharedPort, a: &Daemon) -> Result<[Split; 2]> {
    let settled = lab.until("the loss to vanish", WINDOW, |split| split.loss() == 0.0)?;
    show(a, &["show", "topology"])?;
    show(a, &["show", "backups"])?;

    heading("Other traffic fills D's second sub-interface, which A's traffic does not cross");
    lab.on_second.set_rate(SharedPort::PORT * 1.1);
    let crowded = lab.until("A to back off", WINDOW, |split| split.by_b() > 0.62 && split.by_d() < 0.25)?;
    show(a, &["show", "events"])?;
    Ok([settled, crowded])
}
