//! tte computes a backup from OSPF, and keeps off a link that is costed out.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tte_lab::{Daemon, Installation, Link, Network, Rate, Report, UdpLoad, UdpTraffic, hosts, wait_for};

use crate::{heading, show};

const CAPACITY: Rate = Rate::mbit(20.0);
const WINDOW: Duration = Duration::from_secs(2);
/// Where diverted traffic arrives at C.
const FROM_B: Link = Link { name: "to2", subnet: 0 };

pub fn run(tte: &Path) -> Result<()> {
    println!(
        "
Three routers run FRR's plain OSPF, in network namespaces that vanish when this ends:

  A --- {CAPACITY}, cost 15 --- C
  |                            |
  +--- cost 10 --- B --- cost 10
"
    );
    let mut network = Network::new(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
    let stub = network.add_stub_interface(3)?;
    network.shape(1, "to3", CAPACITY)?;
    network.start_ospf(|config, number| if number == 3 { config.link("stub", 1) } else { config })?;
    let host = network.add_host(1)?;
    let traffic =
        UdpTraffic::start(&host, network.router(3), UdpLoad::new(hosts(&[stub], 200), CAPACITY * 1.3))?;

    heading("A sends C 130% of the direct link");
    let before = until(&traffic, "the link to overflow", |report| (0.1..0.3).contains(&report.loss()))?;
    println!("{before}");

    heading("tte starts on A. Nothing changes in OSPF, and this is all that tte is told");
    let link =
        |name| format!("[[link]]\ninterface = \"{name}\"\ncapacity = \"{}Mbit\"\n\n", CAPACITY.0 / 1e6);
    let config = format!("{}{}[[backup]]\nprotects = \"to3\"\nfrom = \"ospf\"\n", link("to3"), link("to2"));
    println!("{config}");
    let config = format!("{config}[frr]\ndirectory = {:?}\n", network.frr(1).vty_directory());
    let daemon = Daemon::start(Installation::new(tte, &config)?, network.router(1))?;
    let after =
        relieve(&network, &daemon, &traffic).with_context(|| format!("tte said:\n{}\n", daemon.log()))?;

    heading("Result");
    for (case, report) in [("without tte", before), ("with tte", after)] {
        println!(
            "{case:12} {:4.1}% lost, {:2.0}% by B",
            100.0 * report.loss(),
            100.0 * report.share_on(FROM_B)
        );
    }
    Ok(())
}

fn relieve(network: &Network, daemon: &Daemon, traffic: &UdpTraffic) -> Result<Report> {
    let relieved = until(traffic, "the loss to vanish", |report| report.loss() == 0.0)?;
    show(daemon, &["show", "backups"])?;

    heading("B costs out its link to A for maintenance");
    network.frr(2).configure("interface to1\nip ospf cost 65535")?;
    until(traffic, "the traffic to leave B", |report| report.share_on(FROM_B) == 0.0)?;
    show(daemon, &["show", "backups", "--uncovered"])?;
    Ok(relieved)
}

fn until(traffic: &UdpTraffic, what: &str, holds: impl Fn(&Report) -> bool) -> Result<Report> {
    wait_for(what, || {
        let report = traffic.measure(WINDOW)?;
        ensure!(holds(&report), "{report}");
        Ok(report)
    })
}
