//! `from = "frr"` in a network that runs OSPF.

use anyhow::Result;
use tte_core::backups::Gap;
use tte_lab::Network;

use super::router::{config, reload, start, until_flow, until_ospfd_has_a_backup};
use crate::harness::turn;

#[test]
fn the_ti_lfa_of_ospfd_is_used_where_it_ends_closer() -> Result<()> {
    let _turn = turn(false);
    let mut network = Network::new(5, &[(1, 2, 10), (2, 3, 10), (3, 4, 10), (4, 5, 10), (1, 5, 10)])?;
    network.router(2).ip("address add 10.99.0.2/32 dev lo")?;
    network.router(3).ip("address add 10.99.0.3/32 dev lo")?;
    network.start_ospf(|config, number| {
        config.ospfv2(&format!(
            "capability opaque\nmpls-te on\nmpls-te router-address 10.255.0.{number}\nrouter-info area\n\
             segment-routing on\nsegment-routing prefix 10.255.0.{number}/32 index {number}\nfast-reroute ti-lfa"
        ))
    })?;
    until_ospfd_has_a_backup(&network, "10.99.0.3/32", 2)?;
    let tte = start(&network, 1, &config(&network, 1, "from = 'frr'", ""))?;
    // Both tunnels end at router 4, which is next to 3, but farther from 2 than this router is.
    let tunnel = "to5 via 10.1.5.2 labels 16004";
    until_flow(&tte, "10.99.0.3/32", Ok(&[tunnel]))?;
    until_flow(&tte, "10.99.0.2/32", Err(Gap::NotDownstream))?;
    reload(&tte, &config(&network, 1, "from = 'frr'\nalternates = 'loop-free'", ""))?;
    until_flow(&tte, "10.99.0.2/32", Ok(&[tunnel]))?;

    let absent = config(&network, 1, "from = 'frr'", "").replace("tte-frr-", "absent-");
    reload(&tte, &absent)?;
    until_flow(&tte, "10.99.0.3/32", Err(Gap::SourceDown))?;
    tte.until_logged("start FRR, or set directory in [frr]")
}
